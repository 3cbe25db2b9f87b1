"""A forecaster's arguments as a training run needs them, and telling one run from another."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import keras
import pandas as pd

from keras_darnn.data.frames import Frame, as_frame
from keras_darnn.data.schema import Request
from keras_darnn.recipes import TrainableRecipe


@dataclass(frozen=True)
class Settings:
    request: Request
    recipe: type[TrainableRecipe]
    layer_options: dict[str, Any]  # keyword arguments of `DARNNLayer`
    learning_rate: float
    weight_decay: float
    quantiles: Sequence[float]
    seed: int | None


def fingerprint(settings: Settings, frame: Frame, validation: float | None) -> str:
    """A digest that two runs share only if the weights of one can serve the other."""
    options = {name: value for name, value in settings.layer_options.items() if name != "use_xla"}
    table = as_frame(frame)
    # Saved digests hold the request in this spelling.
    windowing = settings.request.windowing
    request = repr(settings.request).replace(
        f"windowing={windowing!r}", f"whole_windows={not windowing.reads_history}"
    )
    description = [
        request,
        settings.recipe.identity,
        keras.saving.serialize_keras_object(options),
        settings.learning_rate,
        settings.weight_decay,
        settings.seed,
        validation,
        list(table.columns),
    ]
    digest = hashlib.sha256(json.dumps(description, default=str, sort_keys=True).encode())
    digest.update(_hashes(table.index))
    for _, column in table.items():
        digest.update(_hashes(column))
    return digest.hexdigest()


def _hashes(values: pd.Index | pd.Series) -> bytes:
    try:
        hashes = pd.util.hash_pandas_object(values, index=False)
    except TypeError:  # cells such as lists
        hashes = pd.util.hash_pandas_object(values.map(str), index=False)
    return hashes.to_numpy().tobytes()
