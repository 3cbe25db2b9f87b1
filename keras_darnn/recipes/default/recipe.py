"""How the default network is fed, trained and weighed against its linear path."""

from dataclasses import dataclass
from typing import Any, Self

import keras
import numpy as np

from keras_darnn.data.windows import Geometry, Windows
from keras_darnn.layers.core.tensors import Tensor
from keras_darnn.recipes.default.averaging import AverageWeights
from keras_darnn.recipes.default.network import ResidualDARNN, build_network
from keras_darnn.recipes.linear import changes_of, fit_linear_path
from keras_darnn.recipes.losses import huber_error, mse_metric
from keras_darnn.recipes.protocol import WHOLE_NETWORK, Forecast

_LEARNING_RATE = 0.003
# A channel trends if one step moves it by less than this many of its standard deviations.
_TRENDING_MOVE = 0.15
# Below this share of the validation error, the network's gain is more likely luck than skill.
_LEAST_GAIN = 0.02
# Samples of these sizes give steady estimates, at a cost that does not grow with the frame.
_WINDOWS_FOR_MOVES = 50_000
_WINDOWS_FOR_WEIGHING = 4096


@dataclass(frozen=True)
class DefaultRecipe:
    """The network forecasts the change from the last value, in units of the linear path's error."""

    geometry: Geometry
    unit: np.ndarray
    change_gain: np.ndarray  # standardizes each channel's changes

    @classmethod
    def fit(
        cls, training: Windows, validation: Windows, layer_options: dict[str, Any]
    ) -> tuple[Self, ResidualDARNN]:
        origins = training.thinned(_WINDOWS_FOR_MOVES).origins
        moves = training.levels[origins + 1] - training.levels[origins]
        typical_move = np.sqrt(np.mean(moves**2, axis=0))
        varies = typical_move > 0
        change_gain = np.divide(1, typical_move, out=np.zeros_like(typical_move), where=varies)
        trending = varies & (typical_move < _TRENDING_MOVE)

        linear = fit_linear_path(training, validation, change_gain)
        model = build_network(training.geometry, linear, trending, **layer_options)
        return cls(training.geometry, linear.error, change_gain), model

    def encode(self, levels: Any, xp: Any = np) -> list[Any]:
        return [levels, changes_of(levels, self.change_gain, xp)]

    def anchor(self, levels: Any) -> Any:
        return self.geometry.last_targets(levels)

    def compile(self, model: keras.Model, learning_rate: float | None) -> None:
        optimizer = keras.optimizers.AdamW(
            learning_rate or _LEARNING_RATE, weight_decay=0.05, global_clipnorm=1.0, use_ema=True
        )
        model.compile(optimizer, huber_error, weighted_metrics=[mse_metric()])

    def callbacks(self) -> list[keras.callbacks.Callback]:
        return [AverageWeights()]

    def finish(self, model: keras.Model, validation: Windows, forecast: Forecast) -> None:
        """Keep as much of the network's correction as the validation rows bear out."""
        windows = validation.thinned(_WINDOWS_FOR_WEIGHING)
        linear = forecast(windows, "linear")
        residual = windows.labels() - linear
        correction = np.where(np.isnan(residual), 0, forecast(windows, WHOLE_NETWORK) - linear)
        model.use_correction(_useful_shares(correction, np.nan_to_num(residual)))

    def baselines(self, model: keras.Model) -> dict[str, Tensor]:
        return {"linear": model.get_layer("linear").output}

    def get_config(self) -> dict[str, Any]:
        return {"unit": self.unit, "change_gain": self.change_gain}

    @classmethod
    def from_config(cls, geometry: Geometry, config: dict[str, Any]) -> Self:
        return cls(geometry, np.array(config["unit"]), np.array(config["change_gain"]))


def _useful_shares(correction: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """For each target, the least-squares factor on `correction`, or zero if it gains too little."""

    def total(x: np.ndarray) -> np.ndarray:
        return x.sum(axis=(0, 1))

    size = np.maximum(total(correction**2), np.finfo(float).tiny)
    shares = np.clip(total(residual * correction) / size, 0, 1)
    remaining = total((residual - shares * correction) ** 2)
    return np.where(remaining < (1 - _LEAST_GAIN) * total(residual**2), shares, 0)
