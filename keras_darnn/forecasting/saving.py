"""The file format: the network's `.keras` archive, with one more member for the rest."""

import json
import os
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_darnn._files import replacing
from keras_darnn.data.clock import Clock
from keras_darnn.data.columns import Column
from keras_darnn.data.scaling import Scaling
from keras_darnn.data.schema import Request, Schema
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.forecasting.intervals import Intervals
from keras_darnn.forecasting.recipes import RECIPES

FORMAT_VERSION = 1
_MEMBER = "forecaster.json"


def check_path(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix != ".keras":
        raise ValueError(f"A forecaster's file name must end in .keras. Received: {str(path)!r}")
    return Path(path)


def save(
    path: str | os.PathLike[str], arguments: dict[str, Any], metadata: Any, fitted: Fitted
) -> None:
    recipe = asdict(fitted.recipe)
    del recipe["geometry"]
    state = {
        "format_version": FORMAT_VERSION,
        "arguments": arguments,
        "metadata": metadata,
        "schema": asdict(fitted.schema),
        "recipe": recipe,
        "intervals": fitted.intervals and asdict(fitted.intervals),
        "history": fitted.history,
    }
    text = json.dumps(state, default=_plain)
    with replacing(check_path(path)) as temporary:
        fitted.model.save(temporary)
        with zipfile.ZipFile(temporary, "a") as archive:
            archive.writestr(_MEMBER, text)


def load(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Any, Fitted]:
    """Return the forecaster's arguments, its metadata and what it learned."""
    state = _read_state(Path(path))
    try:
        parts = state["schema"]
        schema = Schema(
            Request(**_tuples(parts["request"])),
            [Column(**_tuples(column)) for column in parts["columns"]],
            Clock(**parts["clock"]),
            Scaling(**_arrays(parts["scaling"]) | {"series": parts["scaling"]["series"]}),
        )
        recipe = RECIPES[state["arguments"]["recipe"]](schema.geometry, **_arrays(state["recipe"]))
        intervals = state["intervals"] and Intervals(**_arrays(state["intervals"]))
        model = keras.saving.load_model(check_path(path), compile=False, safe_mode=True)
        fitted = Fitted(schema, recipe, model, intervals, state["history"])
        return _tuples(state["arguments"]), state["metadata"], fitted
    except (KeyError, TypeError, OSError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from error


def _read_state(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if _MEMBER not in archive.namelist():
                raise ValueError(
                    f"{path} was not saved by a Forecaster. If it is a plain Keras model, "
                    "open it with keras.saving.load_model."
                )
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(f"{damaged} fails its checksum")
            state = json.loads(archive.read(_MEMBER))
            version = int(state["format_version"])
    except (zipfile.BadZipFile, json.JSONDecodeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is truncated, damaged or not a .keras file ({error}).") from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this keras_darnn reads up to "
            f"{FORMAT_VERSION}. Upgrade keras_darnn to open it."
        )
    return state


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise ValueError(
        f"Cannot save {value!r}: column names, options and metadata must be text, numbers, "
        "or lists and dicts of those."
    )


def _arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(value) for name, value in fields.items()}


def _tuples(value: Any) -> Any:
    """JSON turns tuples into lists, but a column's name must be hashable."""
    if isinstance(value, dict):
        return {key: _tuples(item) for key, item in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
