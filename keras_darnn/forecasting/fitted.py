"""Everything that `Forecaster.fit` learns, and the forecasts that follow from it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from keras_darnn.data.schema import Schema
from keras_darnn.data.windows import History, Windows
from keras_darnn.forecasting.devices import Predictor, predictor
from keras_darnn.model import AttentionModel
from keras_darnn.recipes import Recipe


@dataclass
class Fitted:
    """A schema, a recipe and its network. Forecasts are `(windows, horizon, targets)`, unscaled."""

    schema: Schema
    recipe: Recipe
    model: AttentionModel
    history: dict[str, list[float]] = field(default_factory=dict)
    monitor: str = "val_mse"  # the entry of `history` that chose the best epoch
    held_out: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        self._predictors: dict[str | None, Predictor] = {}

    def forecasts(self, windows: Windows) -> np.ndarray:
        """Return the point forecast and then each quantile, along a new first axis."""
        return self.with_baselines(windows)[0]

    def with_baselines(self, windows: Windows) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return `forecasts(windows)`, and by name the forecasts of the recipe's simpler parts."""
        chunks = [self.forecast_from(chunk, chunk) for chunk in windows.chunks()]
        values, baselines = zip(*chunks, strict=True)
        joined = {name: np.concatenate([each[name] for each in baselines]) for name in baselines[0]}
        return np.concatenate(values, axis=1), joined

    def forecast_from(
        self, history: History, windows: Windows
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """As `with_baselines`, for one chunk of windows. `history` may be a shuffled one."""
        values, baselines = self.recipe.forecast(history, self.run_network)
        if not np.isfinite(values).all():
            raise FloatingPointError(
                "The model's forecast is not finite. Look for extreme values in the frame."
            )
        converted = self._postprocess(history, windows, np.stack([*values, *baselines.values()]))
        return converted[: len(values)], dict(zip(baselines, converted[len(values) :], strict=True))

    def run_network(self, inputs: list[np.ndarray], layer: str | None = None) -> np.ndarray:
        """Run `model` on NumPy arrays. This is the `Network` that a recipe is given."""
        if layer not in self._predictors:
            model = self.recipe.for_forecasting(self.model)
            part = model if layer is None else model.get_layer(layer)
            self._predictors[layer] = predictor(model.inputs, part.output)
        return np.asarray(self._predictors[layer](inputs), "float64")

    def attention(self, windows: Windows) -> list[np.ndarray]:
        """Return the input attention and the temporal attention."""
        maps = self._attention_predictor(self.recipe.encode(windows))
        return [np.asarray(x, "float64") for x in maps]

    @cached_property
    def _attention_predictor(self) -> Predictor:
        return predictor(self.model.inputs, self.model.darnn.output[1:])

    def _postprocess(
        self, history: History, windows: Windows, standardized: np.ndarray
    ) -> np.ndarray:
        """Unscale forecasts, multiply them by the effects' factors, and clip them to the bounds."""
        past = windows.to_original_scale(windows.past_targets())
        factors = self.schema.factors(history, windows.to_original_scale)
        return self.schema.bounded(windows.to_original_scale(standardized) * factors, past)
