"""The network's inputs: the window for the DA-RNN, and features of each forecast step."""

from typing import Any, NamedTuple

import numpy as np

from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import History
from keras_darnn.recipes.default import missing
from keras_darnn.recipes.default.anchor import Anchor, Estimate
from keras_darnn.recipes.default.near_term import with_earlier_cycles
from keras_darnn.recipes.linear import changes_of

# The DA-RNN costs the square of its rows, so it reads only the first steps of a long horizon.
_STEPS_ATTENDED = 3
_HARMONICS = 3  # of each calendar field, at a forecast step
# Longer spans change so slowly that the network would tell its training rows apart by them.
_VOLATILITY_SPANS = 3
# A channel trends if one step moves it by less than this many of its standard deviations.
_TRENDING_MOVE = 0.15


class Inputs(NamedTuple):
    levels: Any  # (windows, rows, channels): the table's, the earlier cycles, the calendar
    changes: Any  # the same, from row to row
    linear_change: Any  # (windows, targets), standardized
    steps: Any  # (windows, steps)
    step_features: Any  # (windows, steps, targets, features)
    known_features: Any  # (windows, steps × features, known), or `None`

    def as_list(self) -> list[Any]:
        return [x for x in self if x is not None]


INPUTS_BY_STEP = ("steps", "step_features", "known_features")


def encode(history: History, steps: np.ndarray, anchor: Anchor, estimate: Estimate) -> Inputs:
    xp, geometry, found = history.xp, history.geometry, estimate.survey
    levels, change_gain = _window(history), _change_gain(geometry, anchor)
    known_features = None
    if geometry.known:
        stacked = xp.stack([*found.contrasts, *found.surroundings], axis=2)
        shape = (-1, stacked.shape[1] * stacked.shape[2], geometry.known)
        known_features = _squash(xp.reshape(stacked, shape) / 2, xp)
    return Inputs(
        levels=levels,
        changes=changes_of(levels, change_gain, xp),
        linear_change=_squash(estimate.linear_change * change_gain[: geometry.targets], xp),
        steps=xp.zeros_like(estimate.forecast[..., 0]) + steps.astype(float),
        step_features=_step_features(history, steps, estimate),
        known_features=known_features,
    )


def trending_channels(geometry: Geometry, anchor: Anchor) -> np.ndarray:
    return _change_gain(geometry, anchor) > 1 / _TRENDING_MOVE


def _window(history: History) -> Any:
    geometry = history.geometry
    knows_ahead = geometry.known or geometry.seasons or geometry.calendar
    ahead = min(geometry.horizon, _STEPS_ATTENDED) if knows_ahead else 0
    levels = with_earlier_cycles(history, ahead)
    if not geometry.calendar:
        return levels
    waves = _calendar_waves(history, np.arange(1 - geometry.window, ahead + 1)[None], 1)
    return history.xp.concatenate([levels, waves], axis=-1)


def _change_gain(geometry: Geometry, anchor: Anchor) -> np.ndarray:
    return np.append(anchor.near_term.change_gain, np.ones(2 * len(geometry.calendar)))


def _step_features(history: History, steps: np.ndarray, estimate: Estimate) -> Any:
    xp, geometry, found = history.xp, history.geometry, estimate.survey
    rows = xp.stack([found.centre, *found.details], axis=-1)
    levels = xp.concatenate([found.centre[..., None] + found.forecasts, rows], axis=-1)
    distances = (levels - estimate.forecast[..., None]) / (2 * estimate.unit[..., None])

    recent = found.volatility[:, :_VOLATILITY_SPANS] - found.volatility[:, -1:]
    position = [steps / geometry.horizon, np.log(steps) / np.log(geometry.horizon + 1), 1 / steps]
    shared = [
        xp.transpose(recent, (0, 2, 1))[:, None],
        np.stack(position, axis=-1)[:, :, None],
        np.eye(geometry.targets),
    ]
    if geometry.calendar:
        shared.append(_calendar_waves(history, steps, _HARMONICS)[:, :, None])
    zeros = xp.zeros_like(estimate.forecast[..., None])
    features = [_squash(missing.or_zero(distances, xp), xp), *(zeros + x for x in shared)]
    return xp.concatenate(features, axis=-1)


def _calendar_waves(history: History, offsets: np.ndarray, harmonics: int) -> Any:
    """For each harmonic, the sines of all fields and then their cosines. Zeros without a time."""
    xp, angles = history.xp, history.at("calendar", offsets) * (2 * np.pi)
    waves = [wave(angles * k) for k in range(1, harmonics + 1) for wave in (xp.sin, xp.cos)]
    return missing.or_zero(xp.concatenate(waves, axis=-1), xp)


def _squash(x: Any, xp: Any) -> Any:
    """The inverse hyperbolic sine, which TFLite lacks: linear near zero, logarithmic beyond."""
    return xp.sign(x) * xp.log(xp.abs(x) + xp.sqrt(x * x + 1))
