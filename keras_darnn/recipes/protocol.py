"""What a recipe must provide. Nothing outside this package asks which recipe it has."""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeAlias

import keras
import numpy as np

from keras_darnn.data.windows import Geometry, Windows
from keras_darnn.layers.core.tensors import Tensor
from keras_darnn.model import AttentionModel

# The name of the whole network's forecasts, beside those of its baselines.
WHOLE_NETWORK = "darnn"
# Forecasts windows, as levels `(windows, horizon, targets)`, by the method of that name.
Forecast: TypeAlias = Callable[[Windows, str], np.ndarray]


class Recipe(Protocol):
    """A forecast is `anchor(levels) + unit * network(encode(levels))`.

    `levels` are windows of standardized values, `(windows, span, channels)`. `encode` and `anchor`
    run on NumPy in float64, so that small moves on large values survive, and on `keras.ops`
    inside an exported model.
    """

    @property
    def unit(self) -> np.ndarray:
        """For each target, the change of level that an output of one stands for."""

    @classmethod
    def fit(
        cls, training: Windows, validation: Windows, layer_options: dict[str, Any]
    ) -> tuple[Self, AttentionModel]:
        """Learn what needs no gradient. Return the recipe, and its untrained network."""

    def encode(self, levels: Any, xp: Any = np) -> list[Any]:
        """The network's inputs. `xp` is `numpy` or `keras.ops`."""

    def anchor(self, levels: Any) -> Any:
        """The forecast that an output of zero stands for."""

    def compile(self, model: keras.Model, learning_rate: float | None) -> None:
        """Set the optimizer, the loss, and the metric "mse" by which epochs are compared."""

    def callbacks(self) -> list[keras.callbacks.Callback]:
        """New callbacks for one fit. They run before all others."""

    def finish(self, model: keras.Model, validation: Windows, forecast: Forecast) -> None:
        """Adjust the trained network."""

    def baselines(self, model: keras.Model) -> dict[str, Tensor]:
        """By name, tensors inside the network that can be read as its output is."""

    def get_config(self) -> dict[str, Any]:
        """What `fit` learned, for saving."""

    @classmethod
    def from_config(cls, geometry: Geometry, config: dict[str, Any]) -> Self:
        """Undo `get_config`."""
