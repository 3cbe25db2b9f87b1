"""A choice between each channel's levels and its changes."""

from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from keras_darnn.layers.tensors import Tensor


@keras.saving.register_keras_serializable(package="keras_darnn")
class Stationary(keras.layers.Layer):
    """Picks each channel's changes if it trends, and its levels if it does not.

    Args:
        trending: For each channel, whether it trends.
        limit: The largest magnitude passed on, so that an outlier cannot throw a network off.

    Input shape:
        Standardized `[levels, changes]`, each `(batch, T, channels)`.

    Output shape:
        The picked series and then the other ones, each `(batch, T, channels)`.

    Example:
        >>> levels, changes = keras.ops.full((1, 1, 2), 9.0), keras.ops.ones((1, 1, 2))
        >>> picked, others = Stationary([True, False])([levels, changes])
        >>> keras.ops.convert_to_numpy(picked).tolist()
        [[[1.0, 6.0]]]
    """

    def __init__(self, trending: Sequence[bool], limit: float = 6.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.trending = tuple(bool(flag) for flag in trending)
        self.limit = limit

    def call(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        levels, changes = (ops.clip(x, -self.limit, self.limit) for x in inputs)
        trending = ops.convert_to_tensor(self.trending, levels.dtype)
        swap = trending * (changes - levels)
        return levels + swap, changes - swap

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"trending": list(self.trending), "limit": self.limit}
