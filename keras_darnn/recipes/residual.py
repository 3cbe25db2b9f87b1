"""The default recipe of format 1: the last value, plus a linear path, plus a correction.

Its files still load, forecast and save, but it is no longer trained.
"""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self

import keras
import numpy as np

from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import History
from keras_darnn.data.windowing import FixedWindows, Windowing
from keras_darnn.model import AttentionModel
from keras_darnn.recipes.arithmetic import differences, exact_matmul
from keras_darnn.recipes.intervals import Intervals, intervals_from, with_quantiles
from keras_darnn.recipes.protocol import Network


@keras.saving.register_keras_serializable(package="keras_darnn")
class ResidualDARNN(AttentionModel):
    """Maps `[levels, changes]` to the targets' changes `(batch, horizon, targets)`."""


class _ExactDense(keras.layers.Layer):
    """Computes what `dense` does, at full precision on any device."""

    def __init__(self, dense: keras.layers.Dense) -> None:
        super().__init__(name=dense.name, dtype=dense.dtype_policy)
        self.dense = dense

    def call(self, x: Any) -> Any:
        return exact_matmul(x, self.dense.kernel, keras.ops) + self.dense.bias


@dataclass(frozen=True)
class ResidualRecipe:
    windowing: ClassVar[Windowing] = FixedWindows()
    uses_network: ClassVar[bool] = True

    geometry: Geometry
    unit: np.ndarray  # for each target, the change of level that an output of one stands for
    change_gain: np.ndarray  # standardizes each channel's changes
    intervals: Intervals | None

    def encode(self, history: History) -> list[Any]:
        levels = history.inputs()
        return [levels, differences(levels, self.change_gain, history.xp)]

    def for_forecasting(self, model: keras.Model) -> keras.Model:
        def share(layer: keras.Layer) -> keras.Layer:
            return _ExactDense(layer) if layer.name == "linear" else layer

        return keras.models.clone_model(model, clone_function=share)

    def forecast(self, history: History, network: Network) -> list[Any]:
        return with_quantiles(self.intervals, history, self._levels(history, network, None))

    def baselines(self, history: History, network: Network) -> dict[str, Any]:
        return {"linear": self._levels(history, network, "linear")}

    def get_config(self) -> dict[str, Any]:
        intervals = None if self.intervals is None else asdict(self.intervals)
        return {"unit": self.unit, "change_gain": self.change_gain, "intervals": intervals}

    @classmethod
    def from_config(cls, geometry: Geometry, config: dict[str, Any]) -> Self:
        unit, change_gain = np.array(config["unit"]), np.array(config["change_gain"])
        return cls(geometry, unit, change_gain, intervals_from(config["intervals"]))

    def _levels(self, history: History, network: Network, layer: str | None) -> Any:
        inputs = self.encode(history)
        shape = (-1, self.geometry.horizon, self.geometry.targets)
        changes = history.xp.reshape(network(inputs, layer), shape)
        return self.geometry.last_targets(inputs[0]) + changes * self.unit
