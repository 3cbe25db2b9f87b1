"""Everything that `Forecaster.fit` learns, and the forecasts that follow from it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from keras_darnn.forecasting.data.schema import Schema
from keras_darnn.forecasting.data.trained_rows import TrainedRows
from keras_darnn.forecasting.data.windows import History, Windows
from keras_darnn.forecasting.devices import Predictor, predictor
from keras_darnn.forecasting.recipes import Recipe
from keras_darnn.forecasting.recipes.base import Forecasts
from keras_darnn.forecasting.recipes.base_forecasts import ORIGIN
from keras_darnn.model import AttentionModel


@dataclass
class Fitted:
    """A schema, a recipe and its network. Forecasts are `(windows, horizon, targets)`, unscaled."""

    schema: Schema
    recipe: Recipe
    model: AttentionModel
    history: dict[str, list[float]] = field(default_factory=dict)
    monitor: str = "val_mse"  # the entry of `history` that chose the best epoch
    held_out: pd.DataFrame | None = None
    trained_rows: TrainedRows | None = None  # unless a file does not say
    fit_arguments: dict[str, Any] = field(default_factory=dict)  # those that a refit repeats

    def __post_init__(self) -> None:
        self.last_copy: dict[str, Fitted] = {}  # of a backtest, by the fingerprint of its fit

    def forecasts(self, windows: Windows, mean: bool = False) -> np.ndarray:
        """Return the point forecast, each quantile and, if asked, the mean, on a new first axis."""
        chunks = [self.forecast_from(chunk, chunk).with_mean(mean) for chunk in windows.chunks()]
        return np.concatenate(chunks, axis=1)

    def with_baselines(self, windows: Windows) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return `forecasts(windows)`, and by name the forecasts of the recipe's simpler parts."""
        chunks = [self.forecast_from(chunk, chunk) for chunk in windows.chunks()]
        values, _, baselines = zip(*chunks, strict=True)
        joined = {name: np.concatenate([each[name] for each in baselines]) for name in baselines[0]}
        return np.concatenate(values, axis=1), joined

    def forecast_from(self, history: History, windows: Windows) -> Forecasts:
        """Forecast one chunk of windows. `history` is theirs, or a shuffled one."""
        values, mean, baselines = self.recipe.forecast(history, self.run_network)
        if not np.isfinite(values).all():
            raise FloatingPointError(
                "The model's forecast is not finite. Look for extreme values in the frame."
            )
        past = windows.to_original_scale(windows.past_targets())
        lasting = windows.at("lasting", ORIGIN)

        def finished(standardized: np.ndarray) -> np.ndarray:
            forecast = windows.to_original_scale(standardized)
            return np.asarray(self.schema.bounded(forecast, past, lasting))

        baselines = {name: finished(each) for name, each in baselines.items()}
        return Forecasts([*map(finished, values)], finished(mean), baselines)

    def run_network(self, inputs: list[np.ndarray]) -> np.ndarray:
        """Run `model` on NumPy arrays. This is the `Network` that a recipe is given."""
        return np.asarray(self._predictor(inputs), "float64")

    def attention(self, windows: Windows) -> list[np.ndarray]:
        """Return the input attention and the temporal attention."""
        maps = self._attention_predictor(self.recipe.encode(windows))
        return [np.asarray(x, "float64") for x in maps]

    @cached_property
    def _predictor(self) -> Predictor:
        model = self.recipe.for_forecasting(self.model)
        return predictor(model.inputs, model.output)

    @cached_property
    def _attention_predictor(self) -> Predictor:
        return predictor(self.model.inputs, self.model.darnn.output[1:])
