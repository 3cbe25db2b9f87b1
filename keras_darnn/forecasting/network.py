"""The default recipe's network: a linear path, and a DA-RNN that learns what it leaves.

Everything here is a Keras layer, so that it can be reused in other models.
"""

import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import layers, ops

from keras_darnn.data.windows import Geometry
from keras_darnn.forecasting.linear import LinearPath
from keras_darnn.layers import DARNNLayer
from keras_darnn.layers.loop import Tensor
from keras_darnn.pace import PacedModel

_RECENT_ROWS = 10
_HEAD_UNITS = 128
_MIMIC_WEIGHT = 0.03
_ALL, _LAST = (0, None), (-1, None)
# The linear path and the output keep their precision, whatever the dtype policy.
_FLOAT32: dict[str, Any] = {"dtype": "float32"}


@keras.saving.register_keras_serializable(package="keras_darnn")
def plain_silu(x: Tensor) -> Tensor:
    """TensorFlow's own SiLU has a custom gradient, which keeps its graphs in memory for good."""
    return x * ops.sigmoid(x)


@keras.saving.register_keras_serializable(package="keras_darnn")
class Stationary(layers.Layer):
    """Picks each channel's changes if it trends, and its levels if it does not.

    Takes standardized `[levels, changes]`, each `(batch, T, channels)`. Returns the picked series,
    then the other ones, both clipped so that an outlier cannot throw a network off.

    Args:
        trending: For each channel, whether it trends.
        limit: The largest magnitude passed on.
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


@keras.saving.register_keras_serializable(package="keras_darnn")
class AttentionGate(layers.Layer):
    """Weighs each driver by its mean input attention, for a path that goes around the encoder.

    Takes `[drivers (batch, rows, n), attention (batch, T, n)]`, and returns `(batch, rows, n)`.
    Ungated, such a path learns noise from the drivers that the attention has learned to ignore.
    """

    def call(self, inputs: Sequence[Tensor]) -> Tensor:
        drivers, attention = inputs
        return drivers * ops.mean(attention, axis=1, keepdims=True) * math.sqrt(drivers.shape[-1])


@keras.saving.register_keras_serializable(package="keras_darnn")
class Mimic(layers.Layer):
    """Passes `x` of `[x, wanted]` on, and in training adds a loss for not foretelling `wanted`.

    Args:
        weight: The factor on the mean squared error of a linear map from `x` to `wanted`.
    """

    def __init__(self, weight: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.weight = weight

    def build(self, input_shape: Any) -> None:
        x, wanted = input_shape
        self.kernel = self.add_weight(name="kernel", shape=(x[-1], wanted[-1]))

    def call(self, inputs: Sequence[Tensor], training: bool = False) -> Tensor:
        x, wanted = inputs
        if training:
            errors = ops.cast(ops.matmul(x, self.kernel) - wanted, "float32")
            self.add_loss(self.weight * ops.mean(ops.square(errors)))
        return x

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"weight": self.weight}


@keras.saving.register_keras_serializable(package="keras_darnn")
class Slice(layers.Layer):
    """Takes `x[:, rows, channels]`, each a `(start, stop)` pair, and saves without a `Lambda`."""

    def __init__(self, rows: Sequence[Any], channels: Sequence[Any], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.rows, self.channels = tuple(rows), tuple(channels)

    def call(self, x: Tensor) -> Tensor:
        return x[:, slice(*self.rows), slice(*self.channels)]

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"rows": list(self.rows), "channels": list(self.channels)}


@keras.saving.register_keras_serializable(package="keras_darnn")
class ResidualDARNN(PacedModel):
    """Maps `[levels, changes]` to the targets' changes `(batch, horizon, targets)`."""

    def use_correction(self, shares: np.ndarray) -> None:
        """Scale what the network adds to the linear path, by one share for each target."""
        for weight in self.get_layer("correction").weights:
            factors = np.resize(shares, weight.shape[-1])
            weight.assign(ops.convert_to_numpy(weight) * factors)


def build_network(
    geometry: Geometry,
    linear: LinearPath,
    trending: Sequence[bool],
    dtype: Any,
    **layer_options: Any,
) -> ResidualDARNN:
    """The outputs are in units of the linear path's error, so that the loss starts near one."""
    shape = (geometry.span, geometry.channels)
    levels, changes = keras.Input(shape, name="levels"), keras.Input(shape, name="changes")
    baseline, standardized_baseline = _linear_path(linear, levels, changes)
    series, others = Stationary(trending, **_FLOAT32)([levels, changes])

    targets, drivers = (0, geometry.targets), (geometry.attended.start, None)
    has_attention = (layer_options.get("input_scoring") or layer_options.get("scoring")) != "none"
    extras = {"driver_bias": has_attention, "rescale": has_attention, "encoder_skip": True}
    options: dict[str, Any] = extras | layer_options
    darnn = DARNNLayer(return_attention=True, dtype=dtype, name="darnn", **options)
    history = _cut(series, (0, geometry.window), targets)
    summary, attention, _ = darnn([_cut(series, _ALL, drivers), history])
    # The linear path leaves its drivers nothing to explain, so the attention would ignore them.
    summary = Mimic(_MIMIC_WEIGHT, dtype=dtype)([summary, standardized_baseline])

    # A short way from the newest rows to the output, which the decoder's one input would choke.
    first = max(geometry.window + 1 - _RECENT_ROWS, 0)
    recent = _join(_cut(series, (first, None), drivers), _cut(others, _LAST, drivers), axis=1)
    if has_attention:
        recent = AttentionGate(dtype=dtype)([recent, attention])
    past = [_cut(x, (first, geometry.window), targets) for x in (series, others)]
    shortcut = layers.Dense(_HEAD_UNITS, plain_silu, dtype=dtype, name="shortcut")
    head = layers.Dense(_HEAD_UNITS, plain_silu, dtype=dtype, name="head")
    hidden = head(_join(summary, shortcut(_join(*map(_flatten, [recent, *past])))))

    correct = layers.Dense(
        len(linear.bias), kernel_initializer="zeros", name="correction", **_FLOAT32
    )
    total = layers.Add(**_FLOAT32)([baseline, correct(hidden)])
    output = layers.Reshape((geometry.horizon, geometry.targets), **_FLOAT32)(total)
    model = ResidualDARNN([levels, changes], output)
    model.dtype_policy = darnn.dtype_policy
    return model


def _linear_path(linear: LinearPath, levels: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
    """The linear forecast in units of its error, and the same standardized."""
    unit, centre, spread = (
        np.resize(x, len(linear.bias)) for x in (linear.error, linear.centre, linear.spread)
    )
    dense = layers.Dense(len(unit), trainable=False, name="linear", **_FLOAT32)
    forecast = dense(_flatten(_join(changes, _cut(levels, _LAST, _ALL), axis=1)))
    dense.set_weights([linear.kernel / unit, linear.bias / unit])
    scale, offset = (unit / spread).tolist(), (-centre / spread).tolist()
    return forecast, layers.Rescaling(scale, offset, **_FLOAT32)(forecast)


def _cut(x: Tensor, rows: Sequence[Any], channels: Sequence[Any]) -> Tensor:
    return Slice(rows, channels, **_FLOAT32)(x)


def _join(*parts: Tensor, axis: int = -1) -> Tensor:
    return layers.Concatenate(axis, **_FLOAT32)(list(parts))


def _flatten(x: Tensor) -> Tensor:
    return layers.Flatten(**_FLOAT32)(x)
