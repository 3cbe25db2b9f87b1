"""Everything that `Forecaster.fit` learns, and the forecasts that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import keras
import numpy as np

from keras_darnn.data.schema import Schema
from keras_darnn.data.windows import Windows
from keras_darnn.forecasting.backends import Predictor, predictor
from keras_darnn.forecasting.intervals import Intervals
from keras_darnn.forecasting.network import ResidualDARNN
from keras_darnn.forecasting.recipes import Recipe
from keras_darnn.pace import PacedModel

_CALIBRATION_WINDOWS = 4096
# Below this share of the validation error, a gain is more likely luck than skill.
_LEAST_GAIN = 0.02


@dataclass
class Fitted:
    """Forecasts here are standardized levels, shaped `(windows, horizon, targets)`."""

    schema: Schema
    recipe: Recipe
    model: PacedModel
    intervals: Intervals | None = None
    history: dict[str, list[float]] = field(default_factory=dict)

    @cached_property
    def _whole(self) -> Predictor:
        return predictor(self.model.inputs, self.model.output)

    @cached_property
    def _attention(self) -> Predictor:
        return predictor(self.model.inputs, self.model.darnn.output[1:])

    @cached_property
    def linear(self) -> Predictor | None:
        if not isinstance(self.model, ResidualDARNN):
            return None
        return predictor(self.model.inputs, self.model.get_layer("linear").output)

    def forecast(self, levels: np.ndarray, part: Predictor | None = None) -> np.ndarray:
        """Forecast with the whole model, or with the given part of it."""
        (output,) = self._run(part or self._whole, levels)
        if not np.isfinite(output).all():
            raise FloatingPointError(
                "The model's forecast is not finite. Look for extreme values in the frame."
            )
        output = output.reshape(len(levels), -1, len(self.recipe.unit))
        return self.recipe.anchor(levels) + output * self.recipe.unit

    def forecast_all(self, windows: Windows, part: Predictor | None = None) -> np.ndarray:
        return np.concatenate([self.forecast(chunk.inputs(), part) for chunk in windows.chunks()])

    def with_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """The forecast and then each quantile, along a new first axis."""
        forecast = self.forecast(levels)
        past = self.schema.geometry.past_targets(levels)
        return np.stack(
            [forecast, *(self.intervals.around(past, forecast) if self.intervals else ())]
        )

    def attention(self, levels: np.ndarray) -> list[np.ndarray]:
        return self._run(self._attention, levels)

    def _run(self, predict: Predictor, levels: np.ndarray) -> list[np.ndarray]:
        outputs = predict([x.astype("float32") for x in self.recipe.encode(levels)])
        return [np.asarray(x, "float64") for x in keras.tree.flatten(outputs)]

    def weigh_network(self, validation: Windows) -> None:
        """Keep as much of the network's correction as the validation rows bear out."""
        if self.linear is None:
            return
        windows = validation.thinned(_CALIBRATION_WINDOWS)
        linear = self.forecast_all(windows, self.linear)
        needed = windows.labels() - linear
        offered = np.where(np.isnan(needed), 0, self.forecast_all(windows) - linear)
        needed = np.nan_to_num(needed)

        def total(x: np.ndarray) -> np.ndarray:
            return x.sum(axis=(0, 1))

        shares = np.clip(total(needed * offered) / np.maximum(total(offered**2), 1e-300), 0, 1)
        helps = total((needed - shares * offered) ** 2) < (1 - _LEAST_GAIN) * total(needed**2)
        self.model.use_correction(shares * helps)

    def calibrate(self, quantiles: Sequence[float], training: Windows, validation: Windows) -> None:
        def outcomes(windows: Windows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            windows = windows.thinned(_CALIBRATION_WINDOWS)
            past = [
                windows.geometry.past_targets(part.inputs()).copy() for part in windows.chunks()
            ]
            return np.concatenate(past), self.forecast_all(windows), windows.labels()

        self.intervals = Intervals.fit(quantiles, outcomes(training), outcomes(validation))
