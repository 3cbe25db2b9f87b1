"""Everything that `Forecaster.fit` learns, and the forecasts that follow from it."""

from dataclasses import dataclass, field
from functools import cached_property

import keras
import numpy as np

from keras_darnn.data.schema import Schema
from keras_darnn.data.windows import Windows
from keras_darnn.forecasting.devices import Predictor, predictor
from keras_darnn.forecasting.intervals import Intervals
from keras_darnn.model import AttentionModel
from keras_darnn.recipes import Recipe
from keras_darnn.recipes.protocol import WHOLE_NETWORK


@dataclass
class Fitted:
    """Forecasts here are levels, shaped `(windows, horizon, targets)`.

    A `method` is the whole network, or one of the recipe's baselines inside it.
    """

    schema: Schema
    recipe: Recipe
    model: AttentionModel
    intervals: Intervals | None = None
    history: dict[str, list[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._predictors: dict[str, Predictor] = {}

    @property
    def baselines(self) -> list[str]:
        return list(self.recipe.baselines(self.model))

    def forecast(self, levels: np.ndarray, method: str = WHOLE_NETWORK) -> np.ndarray:
        (output,) = self._run(self._predictor(method), levels)
        if not np.isfinite(output).all():
            raise FloatingPointError(
                "The model's forecast is not finite. Look for extreme values in the frame."
            )
        output = output.reshape(len(levels), -1, self.schema.geometry.targets)
        return self.recipe.anchor(levels) + output * self.recipe.unit

    def forecast_all(self, windows: Windows, method: str = WHOLE_NETWORK) -> np.ndarray:
        return np.concatenate([self.forecast(chunk.inputs(), method) for chunk in windows.chunks()])

    def with_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """The forecast and then each quantile, along a new first axis."""
        forecast = self.forecast(levels)
        if self.intervals is None:
            return forecast[None]
        past = self.schema.geometry.past_targets(levels)
        return np.stack([forecast, *self.intervals.around(past, forecast)])

    def attention(self, levels: np.ndarray) -> list[np.ndarray]:
        """The input attention and the temporal attention."""
        return self._run(self._attention_predictor, levels)

    def _predictor(self, method: str) -> Predictor:
        if method not in self._predictors:
            outputs = {WHOLE_NETWORK: self.model.output} | self.recipe.baselines(self.model)
            self._predictors[method] = predictor(self.model.inputs, outputs[method])
        return self._predictors[method]

    @cached_property
    def _attention_predictor(self) -> Predictor:
        return predictor(self.model.inputs, self.model.darnn.output[1:])

    def _run(self, predict: Predictor, levels: np.ndarray) -> list[np.ndarray]:
        outputs = predict([x.astype("float32") for x in self.recipe.encode(levels)])
        return [np.asarray(x, "float64") for x in keras.tree.flatten(outputs)]
