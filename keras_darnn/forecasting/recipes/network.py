"""The default recipe's network and its inputs.

A `DARNNLayer` reads the window row by row. A `CausalDARNN` reads the whole lookback and then the
future covariates, averaged in blocks. Small dense heads, shared by all steps and targets, turn
both into the deciles of the baseline's error.
"""

from typing import Any, NamedTuple, TypeAlias

import keras
import numpy as np
from keras import layers

from keras_darnn.forecasting.data.windows import History, WindowSpec
from keras_darnn.forecasting.layers import (
    DECILES,
    AttentionGate,
    Mimic,
    OrderedQuantiles,
    SeasonalDARNN,
    Slice,
    Stationary,
    StepContext,
    plain_silu,
)
from keras_darnn.forecasting.recipes.arithmetic import (
    asinh,
    differences,
    ones_where_positive,
    or_zero,
    ratio,
)
from keras_darnn.forecasting.recipes.autoregression import with_earlier_cycles
from keras_darnn.forecasting.recipes.baseline import Baseline, Estimate
from keras_darnn.layers import CausalDARNN, DARNNLayer
from keras_darnn.layers.tensors import Tensor, full_precision

# The DA-RNN's cost is quadratic in its rows, so it reads only this many steps of the horizon.
_STEPS_ATTENDED = 3
_HARMONICS = 3  # of each calendar field, at a forecast step
# Longer spans change so slowly that the network would overfit on them.
_VOLATILITY_SPANS = 3
# A channel trends if one step moves it by less than this many of its standard deviations.
_TRENDING_CHANGE = 0.15
# The lookback and the horizon are cut into at most this many blocks, which grow geometrically.
_PAST_BLOCKS, _FUTURE_BLOCKS = 16, 8

Range: TypeAlias = tuple[int, int | None]  # the start and stop of a slice

_RECENT_ROWS = 9  # of the window, which the skip connection reads
_SHORTCUT_UNITS, _MAX_LOOKBACK_UNITS = 128, 32
# The heads form an ensemble: each has its own loss, and forecasts use their mean.
_HEADS, _HEAD_UNITS = 4, 64
# With a longer horizon, the network would memorize each window's labels without this dropout.
_CONTEXT_DROPOUT, _LONGEST_WITHOUT_DROPOUT = 0.5, 3
_LOOKBACK_DROPOUT = 0.2
_MIMIC_WEIGHT = 0.01
_ALL: Range = (0, None)
_LAST: Range = (-1, None)
# The inputs and the output keep their precision, whatever the dtype policy.
_FLOAT32: dict[str, Any] = {"dtype": "float32"}


class Inputs(NamedTuple):
    levels: Any  # (windows, rows, channels): standardized columns, seasonal lags, calendar
    changes: Any  # the first differences of `levels`
    linear_change: Any  # (windows, targets): the autoregression's first step, standardized
    steps: Any  # (windows, steps)
    step_features: Any  # (windows, steps, targets, features)
    known_features: Any  # (windows, steps × features, known), or `None`
    blocks: Any = None  # (windows, blocks, features): the lookback and then the horizon
    step_blocks: Any = None  # (windows, steps, blocks): one-hot, the block of each step

    def as_list(self) -> list[Any]:
        return [x for x in self if x is not None]


INPUTS_BY_STEP = ("steps", "step_features", "known_features", "step_blocks")


def encode(history: History, steps: np.ndarray, baseline: Baseline, estimate: Estimate) -> Inputs:
    """Return the inputs of the `DARNNLayer` and the heads."""
    xp, spec, bases = history.xp, history.spec, estimate.bases
    levels, inverse_change_std = _window_inputs(history), _inverse_change_std(spec, baseline)
    known_features = None
    if spec.known:
        stacked = xp.stack([*bases.contrasts, *bases.known_features], axis=2)
        shape = (-1, stacked.shape[1] * stacked.shape[2], spec.known)
        known_features = asinh(xp.reshape(stacked, shape) / 2, xp)
    return Inputs(
        levels=levels,
        changes=differences(levels, inverse_change_std, xp),
        linear_change=asinh(estimate.ridge_change * inverse_change_std[: spec.targets], xp),
        steps=xp.zeros_like(estimate.forecast[..., 0]) + steps.astype(float),
        step_features=_step_features(history, steps, estimate),
        known_features=known_features,
    )


def with_blocks(
    inputs: Inputs, history: History, steps: np.ndarray, baseline: Baseline, estimate: Estimate
) -> Inputs:
    """Add the inputs of the `CausalDARNN`, which a network has only if it is given them."""
    xp, edges = history.xp, _block_edges(history.spec)
    is_in_block = (edges[:-1] < steps[..., None]) & (steps[..., None] <= edges[1:])
    return inputs._replace(
        blocks=_block_features(history, edges, estimate, baseline.typical_change),
        step_blocks=xp.zeros_like(estimate.forecast[..., :1]) + is_in_block.astype(float),
    )


def trending_channels(spec: WindowSpec, baseline: Baseline) -> np.ndarray:
    return _inverse_change_std(spec, baseline) > 1 / _TRENDING_CHANGE


def _block_edges(spec: WindowSpec) -> np.ndarray:
    """Return the offsets of the blocks' edges. Long blocks are whole cycles."""

    def distances(furthest: int, count: int) -> np.ndarray:
        edges, season = np.rint(np.geomspace(1, furthest, count)), min(spec.seasons, default=1)
        edges = np.where(edges > season, np.ceil(edges / season) * season, edges)
        return np.unique(np.minimum(edges, furthest)).astype(int)

    past = distances(spec.lookback, _PAST_BLOCKS)
    return np.concatenate([-past[::-1], [0], distances(spec.horizon, _FUTURE_BLOCKS)])


def _block_features(
    history: History, edges: np.ndarray, estimate: Estimate, typical_change: np.ndarray
) -> Any:
    """Return each block's position, and its mean targets, absolute changes and covariates."""
    xp, bases, ends, lengths = history.xp, estimate.bases, edges[None, 1:], np.diff(edges)[None]
    own_change = xp.exp(bases.volatility[:, -1:]) * typical_change
    total, count = history.total("targets", ends, lengths)
    last_value = history.spec.last_targets(history.inputs(ahead=0))
    changes = ratio(*history.total("changes", ends, lengths), xp) / own_change
    means = [(ratio(total, count, xp) - last_value) / (4 * own_change), changes - 1]
    if history.spec.known:
        means.append(ratio(*history.total("known", ends, lengths), xp))
    has_rows = ones_where_positive(xp.sum(count, axis=-1, keepdims=True) + 0.0, xp)
    position = np.stack([ends > 0, np.log(lengths) / 4], axis=-1)
    features = [asinh(or_zero(x, xp), xp) for x in means]
    return xp.concatenate([*features, has_rows, xp.zeros_like(has_rows) + position], axis=-1)


def _window_inputs(history: History) -> Any:
    spec = history.spec
    knows_ahead = spec.known or spec.seasons or spec.calendar
    ahead = min(spec.horizon, _STEPS_ATTENDED) if knows_ahead else 0
    levels = with_earlier_cycles(history, ahead)
    if not spec.calendar:
        return levels
    waves = _calendar_waves(history, np.arange(1 - spec.window, ahead + 1)[None], 1)
    return history.xp.concatenate([levels, waves], axis=-1)


def _inverse_change_std(spec: WindowSpec, baseline: Baseline) -> np.ndarray:
    return np.append(baseline.autoregression.inverse_change_std, np.ones(2 * len(spec.calendar)))


def _step_features(history: History, steps: np.ndarray, estimate: Estimate) -> Any:
    xp, spec, bases = history.xp, history.spec, estimate.bases
    rows = xp.stack([bases.mean, *bases.lags], axis=-1)
    levels = xp.concatenate([bases.mean[..., None] + bases.deviations, rows], axis=-1)
    distances = (levels - estimate.forecast[..., None]) / (2 * estimate.scale[..., None])

    recent = bases.volatility[:, :_VOLATILITY_SPANS] - bases.volatility[:, -1:]
    position = [steps / spec.horizon, np.log(steps) / np.log(spec.horizon + 1), 1 / steps]
    shared = [
        xp.transpose(recent, (0, 2, 1))[:, None],
        np.stack(position, axis=-1)[:, :, None],
        np.eye(spec.targets),
    ]
    if spec.calendar:
        shared.append(_calendar_waves(history, steps, _HARMONICS)[:, :, None])
    zeros = xp.zeros_like(estimate.forecast[..., None])
    features = [asinh(or_zero(distances, xp), xp), *(zeros + x for x in shared)]
    return xp.concatenate(features, axis=-1)


def _calendar_waves(history: History, offsets: np.ndarray, harmonics: int) -> Any:
    """Return Fourier terms: for each harmonic, all fields' sines and then their cosines."""
    xp, angles = history.xp, history.at("calendar", offsets) * (2 * np.pi)
    waves = [wave(angles * k) for k in range(1, harmonics + 1) for wave in (xp.sin, xp.cos)]
    return or_zero(xp.concatenate(waves, axis=-1), xp)


def build_network(
    spec: WindowSpec,
    example: Inputs,
    trending: np.ndarray,
    lookback_class: Any,
    dtype: Any,
    **layer_options: Any,
) -> SeasonalDARNN:
    """Build the untrained network for inputs shaped like `example`, a training batch."""
    inputs = Inputs(*map(_placeholder, example._fields, example))
    # The differences of trending channels and the values of the rest, and then the reverse.
    stationary, complement = Stationary(trending.tolist(), **_FLOAT32)(
        [inputs.levels, inputs.changes]
    )
    summaries, attention = encode_window(
        spec, stationary, inputs.linear_change, dtype, layer_options
    )

    recent = _recent_rows(spec, stationary, complement, attention, dtype)
    shortcut = layers.Dense(_SHORTCUT_UNITS, plain_silu, dtype=dtype, name="shortcut")(recent)
    context = _join(*summaries, shortcut)
    if spec.horizon > _LONGEST_WITHOUT_DROPOUT:
        context = layers.Dropout(_CONTEXT_DROPOUT, dtype=dtype)(context)
    width = _HEADS * _HEAD_UNITS
    context = layers.Dense(width, dtype=dtype, name="context")(context)

    features = layers.Dense(width, dtype=dtype, name="features")(inputs.step_features)
    if spec.known:
        known = _known_at_steps(spec, inputs, attention, dtype)
        known = layers.Dense(width, use_bias=False, dtype=dtype, name="known")(known)
        features = layers.Add(dtype=dtype)([features, known])
    if inputs.blocks is not None:
        units = min(layer_options["encoder_units"], _MAX_LOOKBACK_UNITS)
        layer = lookback_class(units, return_sequences=True, dtype=dtype, name="lookback")
        features = read_lookback(inputs, features, layer, dtype)
    hidden = StepContext(dtype=dtype)([features, context, inputs.steps])

    model = SeasonalDARNN(inputs.as_list(), _heads(spec, hidden, dtype))
    model.dtype_policy = model.get_layer("features").dtype_policy
    return model


def encode_window(
    spec: WindowSpec,
    stationary: Tensor,
    linear_change: Tensor,
    dtype: Any,
    layer_options: dict[str, Any],
) -> tuple[list[Tensor], Tensor | None]:
    """Return the `DARNNLayer`'s summary of the window, and its input attention or `None`.

    The summary is in a list, which the ablation in `examples/benchmarks/fev_bench.py` leaves empty.
    """
    attends = (layer_options.get("input_scoring") or layer_options.get("scoring")) != "none"
    additions: dict[str, Any] = {"driver_bias": attends, "rescale": attends, "encoder_skip": True}
    darnn = DARNNLayer(
        return_attention=True, dtype=dtype, name="darnn", **additions | layer_options
    )
    history = _cut(stationary, (0, spec.window), _target_channels(spec))
    summary, attention, _ = darnn([_cut(stationary, _ALL, _driver_channels(spec)), history])
    # The baseline has removed the drivers' linear effects, so the attention would ignore them. This
    # auxiliary loss makes the summary predict the autoregression too.
    summary = Mimic(_MIMIC_WEIGHT, dtype=dtype)([summary, linear_change])
    return [summary], attention if attends else None


def read_lookback(inputs: Inputs, features: Tensor, layer: CausalDARNN, dtype: Any) -> Tensor:
    """Add to each step's `features` the output of `layer` at the block of that step."""
    outputs = layers.Dropout(_LOOKBACK_DROPOUT, dtype=dtype)(layer(inputs.blocks))
    at_steps = layers.Dot((2, 1), dtype=dtype)([inputs.step_blocks, outputs])
    width = features.shape[-1]
    at_steps = layers.Dense(width, use_bias=False, dtype=dtype, name="from_lookback")(at_steps)
    return layers.Add(dtype=dtype)(
        [features, layers.Reshape((-1, 1, width), dtype=dtype)(at_steps)]
    )


def with_any_steps(model: keras.Model) -> keras.Model:
    """Return a model with the same weights that takes any number of steps."""

    def new_input(x: Tensor) -> Tensor:
        return keras.Input(
            (None if x.name in INPUTS_BY_STEP else x.shape[1], *x.shape[2:]),
            dtype=x.dtype,
            name=x.name,
        )

    def reuse(layer: keras.Layer) -> keras.Layer:
        # A `Reshape` fixes its number of steps when it is built.
        return layer.from_config(layer.get_config()) if isinstance(layer, layers.Reshape) else layer

    inputs = [new_input(x) for x in model.inputs]
    return keras.models.clone_model(model, clone_function=reuse, input_tensors=inputs)


def _placeholder(name: str, x: np.ndarray | None) -> Tensor:
    return None if x is None else keras.Input(x.shape[1:], name=name, **_FLOAT32)


def _recent_rows(
    spec: WindowSpec, stationary: Tensor, complement: Tensor, attention: Tensor | None, dtype: Any
) -> Tensor:
    """Return the newest rows, flattened, for a skip connection around the DA-RNN."""
    first = max(spec.window - _RECENT_ROWS, 0)
    channels = _driver_channels(spec)
    drivers = _join(
        _cut(stationary, (first, None), channels), _cut(complement, _LAST, channels), axis=1
    )
    if attention is not None:
        drivers = AttentionGate(dtype=dtype)([drivers, attention])
    past = [_cut(x, (first, spec.window), _target_channels(spec)) for x in (stationary, complement)]
    return _join(*(layers.Flatten(**_FLOAT32)(x) for x in (drivers, *past)))


def _known_at_steps(
    spec: WindowSpec, inputs: Inputs, attention: Tensor | None, dtype: Any
) -> Tensor:
    """Return `(batch, steps, 1, features)`: the future covariates, gated by the input attention."""
    known = inputs.known_features
    if attention is not None:
        first = spec.first_known - spec.attended.start
        own = _cut(attention, _ALL, (first, first + spec.known))
        known = AttentionGate(dtype=dtype)([known, layers.UnitNormalization(**_FLOAT32)(own)])
    n_features = known.shape[1] // inputs.steps.shape[1]
    return layers.Reshape((-1, 1, n_features * spec.known), dtype=dtype)(known)


def _heads(spec: WindowSpec, hidden: Tensor, dtype: Any) -> Tensor:
    def dense_in_each_head(units: int, **options: Any) -> layers.Layer:
        shape = (None, spec.targets, _HEADS, units)
        return layers.EinsumDense("bsthi,hio->bstho", shape, bias_axes="ho", **options)

    hidden = layers.Activation(plain_silu, dtype=dtype)(hidden)
    hidden = layers.Reshape((-1, spec.targets, _HEADS, _HEAD_UNITS), dtype=dtype)(hidden)
    # Keras counts the inputs of all heads as each unit's fan-in, so the variance is scaled back.
    initializer = keras.initializers.VarianceScaling(_HEADS)
    hidden = dense_in_each_head(
        _HEAD_UNITS, activation=plain_silu, kernel_initializer=initializer, dtype=dtype, name="head"
    )(hidden)
    correction = dense_in_each_head(
        len(DECILES),
        kernel_initializer="zeros",
        dtype=full_precision(hidden.dtype),
        name="correction",
    )(hidden)
    return OrderedQuantiles(DECILES, **_FLOAT32)(correction)


def _target_channels(spec: WindowSpec) -> Range:
    return 0, spec.targets


def _driver_channels(spec: WindowSpec) -> Range:
    return spec.attended.start, None


def _cut(x: Tensor, rows: Range, channels: Range) -> Tensor:
    return Slice(rows, channels, **_FLOAT32)(x)


def _join(*parts: Tensor, axis: int = -1) -> Tensor:
    return layers.Concatenate(axis, **_FLOAT32)(list(parts))
