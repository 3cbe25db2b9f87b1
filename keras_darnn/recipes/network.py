"""The default recipe's network: two DA-RNNs read the past, and small heads forecast each step.

A `DARNNLayer` reads the window row by row. A `CausalDARNN` reads the whole lookback and then the
known future, in blocks. All steps and targets share the heads, so that every label is a sample.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import keras
import numpy as np
from keras import layers

from keras_darnn._workarounds import plain_silu
from keras_darnn.data.geometry import Geometry
from keras_darnn.layers import (
    AttentionGate,
    CausalDARNN,
    DARNNLayer,
    Mimic,
    OrderedQuantiles,
    Stationary,
    StepContext,
)
from keras_darnn.layers.tensors import Tensor
from keras_darnn.model import AttentionModel
from keras_darnn.recipes.features import INPUTS_BY_STEP, Inputs
from keras_darnn.recipes.uncertainty import DECILES

Range: TypeAlias = tuple[int, int | None]  # the start and stop of a slice

_RECENT_ROWS = 10
_SHORTCUT_UNITS, _MOST_LOOKBACK_UNITS = 128, 32
# Each head has a loss of its own, so they err in different ways and their mean errs less.
_HEADS, _HEAD_UNITS = 4, 64
# Over many steps, the network would memorize each window's labels from its summary.
_CONTEXT_DROPOUT, _LONGEST_WITHOUT_DROPOUT = 0.5, 3
_LOOKBACK_DROPOUT = 0.2
_MIMIC_WEIGHT = 0.01
_ALL: Range = (0, None)
_LAST: Range = (-1, None)
# The inputs and the output keep their precision, whatever the dtype policy.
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
class SeasonalDARNN(AttentionModel):
    """Maps `Inputs` to each head's deciles: `(batch, steps, targets, heads, 9)`."""


def build_network(
    geometry: Geometry, example: Inputs, trending: np.ndarray, dtype: Any, **layer_options: Any
) -> SeasonalDARNN:
    """`example` holds inputs like those of training, which has a few steps of each window."""
    inputs = Inputs(*map(_placeholder, example._fields, example))
    picked, others = Stationary(trending.tolist(), **_FLOAT32)([inputs.levels, inputs.changes])
    summaries, attention = attend(geometry, picked, inputs.linear_change, dtype, layer_options)

    recent = _recent_rows(geometry, picked, others, attention, dtype)
    shortcut = layers.Dense(_SHORTCUT_UNITS, plain_silu, dtype=dtype, name="shortcut")(recent)
    context = _join(*summaries, shortcut)
    if geometry.horizon > _LONGEST_WITHOUT_DROPOUT:
        context = layers.Dropout(_CONTEXT_DROPOUT, dtype=dtype)(context)
    width = _HEADS * _HEAD_UNITS
    context = layers.Dense(width, dtype=dtype, name="context")(context)

    features = layers.Dense(width, dtype=dtype, name="features")(inputs.step_features)
    if geometry.known:
        known = _known_at_steps(geometry, inputs, attention, dtype)
        known = layers.Dense(width, use_bias=False, dtype=dtype, name="known")(known)
        features = layers.Add(dtype=dtype)([features, known])
    if inputs.blocks is not None:
        features = read_lookback(inputs, features, dtype, layer_options)
    hidden = StepContext(dtype=dtype)([features, context, inputs.steps])

    model = SeasonalDARNN(inputs.as_list(), _heads(geometry, hidden, dtype))
    model.dtype_policy = model.get_layer("features").dtype_policy
    return model


def attend(
    geometry: Geometry,
    picked: Tensor,
    linear_change: Tensor,
    dtype: Any,
    layer_options: dict[str, Any],
) -> tuple[list[Tensor], Tensor | None]:
    """The DA-RNN's summary of the window, and its input attention if it has any."""
    attends = (layer_options.get("input_scoring") or layer_options.get("scoring")) != "none"
    additions: dict[str, Any] = {"driver_bias": attends, "rescale": attends, "encoder_skip": True}
    darnn = DARNNLayer(
        return_attention=True, dtype=dtype, name="darnn", **additions | layer_options
    )
    history = _cut(picked, (0, geometry.window), _target_channels(geometry))
    summary, attention, _ = darnn([_cut(picked, _ALL, _driver_channels(geometry)), history])
    # The autoregression leaves its drivers nothing to explain, so the attention would ignore them.
    summary = Mimic(_MIMIC_WEIGHT, dtype=dtype)([summary, linear_change])
    return [summary], attention if attends else None


def read_lookback(
    inputs: Inputs, features: Tensor, dtype: Any, layer_options: dict[str, Any]
) -> Tensor:
    """Add to each step's `features` the output of a `CausalDARNN` at the block of that step."""
    # It has no dropout inside. Keras draws those masks in inference too, which no backup repeats.
    outputs = CausalDARNN(
        min(layer_options["encoder_units"], _MOST_LOOKBACK_UNITS),
        return_sequences=True,
        dtype=dtype,
        name="lookback",
    )(inputs.blocks)
    outputs = layers.Dropout(_LOOKBACK_DROPOUT, dtype=dtype)(outputs)
    at_steps = layers.Dot((2, 1), dtype=dtype)([inputs.step_blocks, outputs])
    width = features.shape[-1]
    at_steps = layers.Dense(width, use_bias=False, dtype=dtype, name="from_lookback")(at_steps)
    return layers.Add(dtype=dtype)(
        [features, layers.Reshape((-1, 1, width), dtype=dtype)(at_steps)]
    )


def with_any_steps(model: keras.Model) -> keras.Model:
    """A model with the same weights, which takes any number of steps."""

    def loosen(x: Tensor) -> Tensor:
        return keras.Input(
            (None if x.name in INPUTS_BY_STEP else x.shape[1], *x.shape[2:]), name=x.name
        )

    def share(layer: keras.Layer) -> keras.Layer:
        # A `Reshape` fixes its number of steps when it is built.
        return layer.from_config(layer.get_config()) if isinstance(layer, layers.Reshape) else layer

    inputs = [loosen(x) for x in model.inputs]
    return keras.models.clone_model(model, clone_function=share, input_tensors=inputs)


def _placeholder(name: str, x: np.ndarray | None) -> Tensor:
    return None if x is None else keras.Input(x.shape[1:], name=name)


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
    return _join(*(layers.Flatten(**_FLOAT32)(x) for x in (drivers, *past)))


def _known_at_steps(
    geometry: Geometry, inputs: Inputs, attention: Tensor | None, dtype: Any
) -> Tensor:
    """`(batch, steps, 1, features)`, each known channel weighed by its share of the attention."""
    known = inputs.known_features
    if attention is not None:
        first = geometry.first_known - geometry.attended.start
        own = _cut(attention, _ALL, (first, first + geometry.known))
        known = AttentionGate(dtype=dtype)([known, layers.UnitNormalization(**_FLOAT32)(own)])
    n_features = known.shape[1] // inputs.steps.shape[1]
    return layers.Reshape((-1, 1, n_features * geometry.known), dtype=dtype)(known)


def _heads(geometry: Geometry, hidden: Tensor, dtype: Any) -> Tensor:
    def dense_in_each_head(units: int, **options: Any) -> layers.Layer:
        shape = (None, geometry.targets, _HEADS, units)
        return layers.EinsumDense("bsthi,hio->bstho", shape, bias_axes="ho", **options)

    hidden = layers.Activation(plain_silu, dtype=dtype)(hidden)
    hidden = layers.Reshape((-1, geometry.targets, _HEADS, _HEAD_UNITS), dtype=dtype)(hidden)
    # Keras would count all heads' inputs as each unit's.
    initializer = keras.initializers.VarianceScaling(_HEADS)
    hidden = dense_in_each_head(
        _HEAD_UNITS, activation=plain_silu, kernel_initializer=initializer, dtype=dtype, name="head"
    )(hidden)
    correction = dense_in_each_head(
        len(DECILES), kernel_initializer="zeros", name="correction", **_FLOAT32
    )(hidden)
    return OrderedQuantiles(DECILES, **_FLOAT32)(correction)


def _target_channels(geometry: Geometry) -> Range:
    return 0, geometry.targets


def _driver_channels(geometry: Geometry) -> Range:
    return geometry.attended.start, None


def _cut(x: Tensor, rows: Range, channels: Range) -> Tensor:
    return Slice(rows, channels, **_FLOAT32)(x)


def _join(*parts: Tensor, axis: int = -1) -> Tensor:
    return layers.Concatenate(axis, **_FLOAT32)(list(parts))
