"""The two ways from a window of standardized levels to a network, and back.

A recipe's `encode` and `anchor` run on NumPy in float64, so that small moves on large values
survive, and on `keras.ops` inside an exported model.
"""

from dataclasses import dataclass
from typing import Any, Self

import keras
import numpy as np

from keras_darnn.data.windows import Geometry, Windows
from keras_darnn.forecasting.linear import changes_of, fit_linear_path
from keras_darnn.forecasting.losses import huber_error, squared_error
from keras_darnn.forecasting.network import ResidualDARNN, build_network
from keras_darnn.model import DARNN, paper_optimizer

# A channel trends if one step moves it by less than this many of its standard deviations.
_TRENDING = 0.15


@dataclass(frozen=True)
class PaperRecipe:
    """The bare model on standardized levels. Forecast = anchor + unit × the network's output."""

    geometry: Geometry
    unit: np.ndarray

    @classmethod
    def fit(cls, training: Windows, validation: Windows, **options: Any) -> tuple[Self, DARNN]:
        shape = training.geometry
        model = DARNN(
            shape.span,
            shape.channels - shape.attended.start,
            n_targets=shape.targets,
            history_steps=shape.window,
            horizon=shape.horizon,
            **options,
        )
        return cls(shape, np.ones(shape.targets)), model

    @staticmethod
    def compile(model: keras.Model, learning_rate: float | None) -> None:
        optimizer = paper_optimizer(learning_rate or 0.001)
        model.compile(optimizer, squared_error, weighted_metrics=[_mse()])

    def encode(self, levels: Any, xp: Any = np) -> list[Any]:
        return [levels[:, :, self.geometry.attended], self.geometry.past_targets(levels)]

    def anchor(self, levels: Any) -> Any:
        return 0.0


@dataclass(frozen=True)
class DefaultRecipe:
    """A linear path and a network, which together forecast the change from the last value."""

    geometry: Geometry
    unit: np.ndarray
    change_gain: np.ndarray  # standardizes each channel's changes

    @classmethod
    def fit(
        cls, training: Windows, validation: Windows, **options: Any
    ) -> tuple[Self, ResidualDARNN]:
        origins = training.thinned(50_000).origins
        moves = training.levels[origins + 1] - training.levels[origins]
        size = np.sqrt(np.mean(moves**2, axis=0))
        change_gain = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
        linear = fit_linear_path(training, validation, change_gain)
        model = build_network(training.geometry, linear, (size > 0) & (size < _TRENDING), **options)
        return cls(training.geometry, linear.error, change_gain), model

    @staticmethod
    def compile(model: keras.Model, learning_rate: float | None) -> None:
        optimizer = keras.optimizers.AdamW(
            learning_rate or 0.003, weight_decay=0.05, global_clipnorm=1.0, use_ema=True
        )
        model.compile(optimizer, huber_error, weighted_metrics=[_mse()])

    def encode(self, levels: Any, xp: Any = np) -> list[Any]:
        return [levels, changes_of(levels, self.change_gain, xp)]

    def anchor(self, levels: Any) -> Any:
        return self.geometry.last_targets(levels)


Recipe = PaperRecipe | DefaultRecipe
RECIPES: dict[str, type[Recipe]] = {"default": DefaultRecipe, "paper": PaperRecipe}


def _mse() -> keras.metrics.Metric:
    return keras.metrics.MeanMetricWrapper(squared_error, name="mse")
