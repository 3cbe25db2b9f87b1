"""Everything that `Forecaster.fit` learns, and the forecasts that follow from it."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from keras_darnn.data.history import History
from keras_darnn.data.schema import Schema
from keras_darnn.data.windows import Windows
from keras_darnn.forecasting.devices import Predictor, predictor
from keras_darnn.model import AttentionModel
from keras_darnn.recipes import Recipe


@dataclass
class Fitted:
    """Forecasts here are in the data's units, shaped `(windows, horizon, targets)`."""

    schema: Schema
    recipe: Recipe
    model: AttentionModel
    history: dict[str, list[float]] = field(default_factory=dict)
    monitor: str = "val_mse"  # the entry of `history` that chose the best epoch
    held_out: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        self._predictors: dict[str | None, Predictor] = {}

    def forecasts(self, windows: Windows) -> np.ndarray:
        """The forecast and then each quantile, along a new first axis."""
        return np.concatenate([self.forecast_from(chunk, chunk) for chunk in windows.chunks()], 1)

    def forecast_from(self, history: History, windows: Windows) -> np.ndarray:
        """As `forecasts`, of one chunk of windows whose history may have been tampered with."""
        levels = np.stack(self.recipe.forecast(history, self.network))
        if not np.isfinite(levels).all():
            raise FloatingPointError(
                "The model's forecast is not finite. Look for extreme values in the frame."
            )
        return self._to_units(history, windows, levels)

    def baselines(self, windows: Windows) -> dict[str, np.ndarray]:
        """The forecasts of the recipe's simpler parts."""
        parts = defaultdict(list)
        for chunk in windows.chunks():
            for name, levels in self.recipe.baselines(chunk, self.network).items():
                parts[name].append(self._to_units(chunk, chunk, levels))
        return {name: np.concatenate(chunks) for name, chunks in parts.items()}

    def network(self, inputs: list[np.ndarray], layer: str | None = None) -> np.ndarray:
        if layer not in self._predictors:
            model = self.recipe.for_forecasting(self.model)
            part = model if layer is None else model.get_layer(layer)
            self._predictors[layer] = predictor(model.inputs, part.output)
        return np.asarray(self._predictors[layer](_as_float32(inputs)), "float64")

    def attention(self, windows: Windows) -> list[np.ndarray]:
        """The input attention and the temporal attention."""
        maps = self._attention_predictor(_as_float32(self.recipe.encode(windows)))
        return [np.asarray(x, "float64") for x in maps]

    @cached_property
    def _attention_predictor(self) -> Predictor:
        return predictor(self.model.inputs, self.model.darnn.output[1:])

    def _to_units(self, history: History, windows: Windows, levels: np.ndarray) -> np.ndarray:
        past = windows.to_units(windows.past_targets())
        factors = self.schema.factors(history, windows.to_units)
        return self.schema.bounded(windows.to_units(levels) * factors, past)


def _as_float32(arrays: list[Any]) -> list[np.ndarray]:
    return [x.astype("float32") for x in arrays]
