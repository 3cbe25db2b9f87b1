"""The network's inputs: the window, the whole lookback in blocks, and features of each step."""

from typing import Any, NamedTuple

import numpy as np

from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import History
from keras_darnn.recipes.arithmetic import asinh, differences, ones_where_positive, or_zero, ratio
from keras_darnn.recipes.autoregression import with_earlier_cycles
from keras_darnn.recipes.baseline import Baseline, Estimate

# The DA-RNN costs the square of its rows, so it reads only the first steps of a long horizon.
_STEPS_ATTENDED = 3
_HARMONICS = 3  # of each calendar field, at a forecast step
# Longer spans change so slowly that the network would tell its training rows apart by them.
_VOLATILITY_SPANS = 3
# A channel trends if one step moves it by less than this many of its standard deviations.
_TRENDING_CHANGE = 0.15
# The lookback and the horizon are each cut into at most so many blocks, which grow geometrically.
_PAST_BLOCKS, _FUTURE_BLOCKS = 16, 8


class Inputs(NamedTuple):
    levels: Any  # (windows, rows, channels): the table's, the earlier cycles, the calendar
    changes: Any  # the same, from row to row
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
    xp, geometry, bases = history.xp, history.geometry, estimate.bases
    levels, change_gain = _window(history), _change_gain(geometry, baseline)
    known_features = None
    if geometry.known:
        stacked = xp.stack([*bases.contrasts, *bases.known_features], axis=2)
        shape = (-1, stacked.shape[1] * stacked.shape[2], geometry.known)
        known_features = asinh(xp.reshape(stacked, shape) / 2, xp)
    inputs = Inputs(
        levels=levels,
        changes=differences(levels, change_gain, xp),
        linear_change=asinh(estimate.ridge_change * change_gain[: geometry.targets], xp),
        steps=xp.zeros_like(estimate.forecast[..., 0]) + steps.astype(float),
        step_features=_step_features(history, steps, estimate),
        known_features=known_features,
    )
    if not baseline.with_smoothing or geometry.lookback == geometry.window:
        return inputs
    edges = _block_edges(geometry)
    is_in_block = (edges[:-1] < steps[..., None]) & (steps[..., None] <= edges[1:])
    return inputs._replace(
        blocks=_block_features(history, edges, estimate, baseline.typical_change),
        step_blocks=xp.zeros_like(estimate.forecast[..., :1]) + is_in_block.astype(float),
    )


def trending_channels(geometry: Geometry, baseline: Baseline) -> np.ndarray:
    return _change_gain(geometry, baseline) > 1 / _TRENDING_CHANGE


def _block_edges(geometry: Geometry) -> np.ndarray:
    """The offsets at which blocks end, after the start of the first. Long ones are whole cycles."""

    def distances(furthest: int, count: int) -> np.ndarray:
        edges, season = np.rint(np.geomspace(1, furthest, count)), min(geometry.seasons, default=1)
        edges = np.where(edges > season, np.ceil(edges / season) * season, edges)
        return np.unique(np.minimum(edges, furthest)).astype(int)

    past = distances(geometry.lookback, _PAST_BLOCKS)
    return np.concatenate([-past[::-1], [0], distances(geometry.horizon, _FUTURE_BLOCKS)])


def _block_features(
    history: History, edges: np.ndarray, estimate: Estimate, typical_change: np.ndarray
) -> Any:
    """Each block's mean targets, absolute changes and known channels, and where it lies."""
    xp, bases, ends, lengths = history.xp, estimate.bases, edges[None, 1:], np.diff(edges)[None]
    own_change = xp.exp(bases.volatility[:, -1:]) * typical_change
    total, count = history.total("targets", ends, lengths)
    last_value = history.geometry.last_targets(history.inputs(ahead=0))
    changes = ratio(*history.total("changes", ends, lengths), xp) / own_change
    means = [(ratio(total, count, xp) - last_value) / (4 * own_change), changes - 1]
    if history.geometry.known:
        means.append(ratio(*history.total("known", ends, lengths), xp))
    has_rows = ones_where_positive(xp.sum(count, axis=-1, keepdims=True) + 0.0, xp)
    position = np.stack([ends > 0, np.log(lengths) / 4], axis=-1)
    features = [asinh(or_zero(x, xp), xp) for x in means]
    return xp.concatenate([*features, has_rows, xp.zeros_like(has_rows) + position], axis=-1)


def _window(history: History) -> Any:
    geometry = history.geometry
    knows_ahead = geometry.known or geometry.seasons or geometry.calendar
    ahead = min(geometry.horizon, _STEPS_ATTENDED) if knows_ahead else 0
    levels = with_earlier_cycles(history, ahead)
    if not geometry.calendar:
        return levels
    waves = _calendar_waves(history, np.arange(1 - geometry.window, ahead + 1)[None], 1)
    return history.xp.concatenate([levels, waves], axis=-1)


def _change_gain(geometry: Geometry, baseline: Baseline) -> np.ndarray:
    return np.append(baseline.autoregression.change_gain, np.ones(2 * len(geometry.calendar)))


def _step_features(history: History, steps: np.ndarray, estimate: Estimate) -> Any:
    xp, geometry, bases = history.xp, history.geometry, estimate.bases
    rows = xp.stack([bases.mean, *bases.lags], axis=-1)
    levels = xp.concatenate([bases.mean[..., None] + bases.deviations, rows], axis=-1)
    distances = (levels - estimate.forecast[..., None]) / (2 * estimate.scale[..., None])

    recent = bases.volatility[:, :_VOLATILITY_SPANS] - bases.volatility[:, -1:]
    position = [steps / geometry.horizon, np.log(steps) / np.log(geometry.horizon + 1), 1 / steps]
    shared = [
        xp.transpose(recent, (0, 2, 1))[:, None],
        np.stack(position, axis=-1)[:, :, None],
        np.eye(geometry.targets),
    ]
    if geometry.calendar:
        shared.append(_calendar_waves(history, steps, _HARMONICS)[:, :, None])
    zeros = xp.zeros_like(estimate.forecast[..., None])
    features = [asinh(or_zero(distances, xp), xp), *(zeros + x for x in shared)]
    return xp.concatenate(features, axis=-1)


def _calendar_waves(history: History, offsets: np.ndarray, harmonics: int) -> Any:
    """For each harmonic, the sines of all fields and then their cosines. Zeros without a time."""
    xp, angles = history.xp, history.at("calendar", offsets) * (2 * np.pi)
    waves = [wave(angles * k) for k in range(1, harmonics + 1) for wave in (xp.sin, xp.cos)]
    return or_zero(xp.concatenate(waves, axis=-1), xp)
