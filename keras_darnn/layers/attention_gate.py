"""Input attention for a path that goes around the encoder."""

import math
from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from keras_darnn.layers.tensors import Tensor


@keras.saving.register_keras_serializable(package="keras_darnn")
class AttentionGate(keras.layers.Layer):
    """Weighs each of `n` drivers by its mean input attention, times `√n`.

    Ungated, a path around the encoder learns noise from the drivers that the attention ignores.

    Input shape:
        `[drivers (batch, rows, n), attention (batch, T, n)]`.

    Output shape:
        `(batch, rows, n)`.

    Example:
        >>> drivers, attention = keras.ops.ones((1, 1, 4)), keras.ops.full((1, 10, 4), 0.25)
        >>> keras.ops.convert_to_numpy(AttentionGate()([drivers, attention])).tolist()
        [[[0.5, 0.5, 0.5, 0.5]]]
    """

    def call(self, inputs: Sequence[Tensor]) -> Tensor:
        drivers, attention = inputs
        return drivers * ops.mean(attention, axis=1, keepdims=True) * math.sqrt(drivers.shape[-1])

    def get_config(self) -> dict[str, Any]:
        """The config that Keras would make by itself cannot hold a dtype policy object."""
        return super().get_config()
