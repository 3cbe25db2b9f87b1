"""The default recipe's network. Its output is the linear path's, plus a learned correction."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import keras
import numpy as np
from keras import layers, ops

from keras_darnn._workarounds import plain_silu
from keras_darnn.data.windows import Geometry
from keras_darnn.layers import AttentionGate, DARNNLayer, Mimic, Stationary
from keras_darnn.layers.core.tensors import Tensor
from keras_darnn.model import AttentionModel
from keras_darnn.recipes.linear import LinearPath

Bounds: TypeAlias = tuple[int, int | None]  # the start and stop of a slice

_RECENT_ROWS = 10
_HEAD_UNITS = 128
_MIMIC_WEIGHT = 0.03
_ALL: Bounds = (0, None)
_LAST: Bounds = (-1, None)
# The linear path and the output keep their precision, whatever the dtype policy.
_FLOAT32: dict[str, Any] = {"dtype": "float32"}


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
class ResidualDARNN(AttentionModel):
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
    picked, others = Stationary(trending, **_FLOAT32)([levels, changes])

    darnn = _darnn_layer(dtype, layer_options)
    history = _cut(picked, (0, geometry.window), _target_channels(geometry))
    summary, attention, _ = darnn([_cut(picked, _ALL, _driver_channels(geometry)), history])
    # The linear path leaves its drivers nothing to explain, so the attention would ignore them.
    summary = Mimic(_MIMIC_WEIGHT, dtype=dtype)([summary, standardized_baseline])

    gate = None if darnn.encoder.scoring == "none" else attention
    recent = _recent_rows(geometry, picked, others, gate, dtype)
    shortcut = layers.Dense(_HEAD_UNITS, plain_silu, dtype=dtype, name="shortcut")(recent)
    hidden = layers.Dense(_HEAD_UNITS, plain_silu, dtype=dtype, name="head")(
        _join(summary, shortcut)
    )
    correction = layers.Dense(
        len(linear.bias), kernel_initializer="zeros", name="correction", **_FLOAT32
    )(hidden)

    total = layers.Add(**_FLOAT32)([baseline, correction])
    output = layers.Reshape((geometry.horizon, geometry.targets), **_FLOAT32)(total)
    model = ResidualDARNN([levels, changes], output)
    model.dtype_policy = darnn.dtype_policy
    return model


def _darnn_layer(dtype: Any, layer_options: dict[str, Any]) -> DARNNLayer:
    """With every addition to the paper that the user's options allow and do not turn off."""
    input_scoring = layer_options.get("input_scoring") or layer_options.get("scoring")
    attends = input_scoring != "none"
    options: dict[str, Any] = {"driver_bias": attends, "rescale": attends, "encoder_skip": True}
    return DARNNLayer(return_attention=True, dtype=dtype, name="darnn", **options | layer_options)


def _recent_rows(
    geometry: Geometry, picked: Tensor, others: Tensor, attention: Tensor | None, dtype: Any
) -> Tensor:
    """The newest rows, flattened, for a shortcut past the decoder's narrow input."""
    first = max(geometry.window + 1 - _RECENT_ROWS, 0)
    channels = _driver_channels(geometry)
    drivers = _join(_cut(picked, (first, None), channels), _cut(others, _LAST, channels), axis=1)
    if attention is not None:
        drivers = AttentionGate(dtype=dtype)([drivers, attention])
    past = [_cut(x, (first, geometry.window), _target_channels(geometry)) for x in (picked, others)]
    return _join(*(_flatten(x) for x in (drivers, *past)))


def _target_channels(geometry: Geometry) -> Bounds:
    return 0, geometry.targets


def _driver_channels(geometry: Geometry) -> Bounds:
    return geometry.attended.start, None


def _linear_path(linear: LinearPath, levels: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
    """The linear forecast in units of its error, and the same standardized."""
    # The outputs go step by step, so each target's figure is repeated for every step.
    unit, centre, spread = (
        np.resize(x, len(linear.bias)) for x in (linear.error, linear.centre, linear.spread)
    )
    dense = layers.Dense(len(unit), trainable=False, name="linear", **_FLOAT32)
    forecast = dense(_flatten(_join(changes, _cut(levels, _LAST, _ALL), axis=1)))
    dense.set_weights([linear.kernel / unit, linear.bias / unit])
    scale, offset = (unit / spread).tolist(), (-centre / spread).tolist()
    return forecast, layers.Rescaling(scale, offset, **_FLOAT32)(forecast)


def _cut(x: Tensor, rows: Bounds, channels: Bounds) -> Tensor:
    return Slice(rows, channels, **_FLOAT32)(x)


def _join(*parts: Tensor, axis: int = -1) -> Tensor:
    return layers.Concatenate(axis, **_FLOAT32)(list(parts))


def _flatten(x: Tensor) -> Tensor:
    return layers.Flatten(**_FLOAT32)(x)
