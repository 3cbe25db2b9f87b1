"""An auxiliary loss that keeps information in a hidden layer."""

from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from keras_darnn.layers.tensors import Tensor


@keras.saving.register_keras_serializable(package="keras_darnn")
class Mimic(keras.layers.Layer):
    """In training, adds the error of a linear prediction of `target` from `x` to the loss.

    Args:
        weight: The factor on that mean squared error.

    Input shape:
        `[x (batch, features), target (batch, outputs)]`.

    Output shape:
        `x`, unchanged.

    Example:
        >>> layer = Mimic(0.5)
        >>> x = layer([keras.ops.zeros((1, 3)), keras.ops.full((1, 1), 2.0)], training=True)
        >>> float(layer.losses[0])
        2.0
    """

    def __init__(self, weight: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.weight = weight

    def build(self, input_shape: Any) -> None:
        x, target = input_shape
        self.kernel = self.add_weight(name="kernel", shape=(x[-1], target[-1]))

    def call(self, inputs: Sequence[Tensor], training: bool = False) -> Tensor:
        x, target = inputs
        if training:
            errors = ops.cast(ops.matmul(x, self.kernel) - target, "float32")
            self.add_loss(self.weight * ops.mean(ops.square(errors)))
        return x

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"weight": self.weight}
