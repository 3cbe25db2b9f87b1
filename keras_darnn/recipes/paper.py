"""The paper's recipe: the bare model on levels, with the paper's optimizer."""

from dataclasses import dataclass
from typing import Any, Self

import keras
import numpy as np

from keras_darnn.data.windows import Geometry, Windows
from keras_darnn.layers.core.tensors import Tensor
from keras_darnn.model import DARNN, paper_optimizer
from keras_darnn.recipes.losses import mse_metric, squared_error
from keras_darnn.recipes.protocol import Forecast


@dataclass(frozen=True)
class PaperRecipe:
    geometry: Geometry

    @property
    def unit(self) -> np.ndarray:
        return np.ones(self.geometry.targets)

    @classmethod
    def fit(
        cls, training: Windows, validation: Windows, layer_options: dict[str, Any]
    ) -> tuple[Self, DARNN]:
        geometry = training.geometry
        model = DARNN(
            window=geometry.span,
            n_drivers=geometry.channels - geometry.attended.start,
            n_targets=geometry.targets,
            history_steps=geometry.window,
            horizon=geometry.horizon,
            **layer_options,
        )
        return cls(geometry), model

    def encode(self, levels: Any, xp: Any = np) -> list[Any]:
        return [levels[:, :, self.geometry.attended], self.geometry.past_targets(levels)]

    def anchor(self, levels: Any) -> Any:
        return 0.0

    def compile(self, model: keras.Model, learning_rate: float | None) -> None:
        optimizer = paper_optimizer() if learning_rate is None else paper_optimizer(learning_rate)
        model.compile(optimizer, squared_error, weighted_metrics=[mse_metric()])

    def callbacks(self) -> list[keras.callbacks.Callback]:
        return []

    def finish(self, model: keras.Model, validation: Windows, forecast: Forecast) -> None:
        """The paper uses its network as trained."""

    def baselines(self, model: keras.Model) -> dict[str, Tensor]:
        return {}

    def get_config(self) -> dict[str, Any]:
        return {"unit": self.unit}

    @classmethod
    def from_config(cls, geometry: Geometry, config: dict[str, Any]) -> Self:
        return cls(geometry)
