"""How large the anchor's error is likely to be, in usual moves.

Its log is linear in the log of the recent moves over each span, with slopes that are fitted. A
calm spell then narrows the forecast only on data where calm spells last.
"""

from typing import Any

import numpy as np

from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import History
from keras_darnn.recipes.default.evidence import Sample, at_steps, knots
from keras_darnn.recipes.default.survey import spans_of

# The prior gives the longest span this slope, and weighs as much as so many forecasts.
_EXPECTED_SLOPE, _PRIOR_WEIGHT = 0.7, 5
_LEAST_GROWTH, _RANDOM_WALK = 0.1, 0.5  # powers of the step by which an error grows
_ROUNDS = 6
_LARGEST_SURPRISE = 8  # in expected errors; a larger one counts as this
_OUTLIER = 10  # times the error that one in twenty exceed; a larger one counts as this
# In expected errors, the most that the held-out errors' upper quartile may be.
_LARGEST_QUARTILE = 4
_LEAST_ERROR = 1e-7


def unknown_spread(geometry: Geometry) -> np.ndarray:
    """That of a random walk: `(knots, targets, spans + 1)`, the slopes and then the intercept."""
    steps = knots(geometry.horizon)
    spread = np.zeros((len(steps), geometry.targets, len(spans_of(geometry)) + 1))
    spread[..., -2], spread[..., -1] = _EXPECTED_SLOPE, _RANDOM_WALK * np.log(steps)[:, None]
    return spread


def fit_spread(sample: Sample, errors: np.ndarray, volatility: np.ndarray) -> np.ndarray:
    unknown = unknown_spread(sample.windows.geometry)
    spread, log_steps = unknown.copy(), np.log(knots(sample.windows.geometry.horizon))
    for group in sample.groups():
        if group.evidence < 1:
            continue
        sizes = np.abs(group.of(errors)) + _LEAST_ERROR
        sizes = np.minimum(sizes, _OUTLIER * np.quantile(sizes, 0.95))
        x = volatility[group.where[0], :, group.target]
        fitted = _regress(x, sizes, unknown[0, 0, :-1], group.evidence)
        spread[group.knot :, group.target] = fitted
        # Beyond the furthest label, the error goes on growing as it has so far.
        rise, run = fitted[-1] - spread[0, group.target, -1], log_steps[group.knot]
        power = np.clip(rise / run, _LEAST_GROWTH, _RANDOM_WALK) if run else _RANDOM_WALK
        spread[group.knot :, group.target, -1] += power * (log_steps[group.knot :] - run)
    return spread


def raised_to_fit(spread: np.ndarray, surprises: np.ndarray) -> np.ndarray:
    """Raise a spread that the held-out errors dwarf, as when a series lay still in training.

    `surprises` are those errors over their expected size: `(windows, steps, targets)`.
    """
    raised = spread.copy()
    for target, own in enumerate(np.abs(surprises.T)):
        if not np.isnan(own).all():
            raised[:, target, -1] += np.log(max(np.nanquantile(own, 0.75) / _LARGEST_QUARTILE, 1))
    return raised


def _regress(x: np.ndarray, sizes: np.ndarray, prior: np.ndarray, evidence: float) -> np.ndarray:
    """The most plausible slopes and intercept for Laplace errors, by Fisher scoring."""
    centred, slopes = x - x.mean(axis=0), prior
    weighted = centred.T * (evidence / len(x))
    precision = weighted @ centred + _PRIOR_WEIGHT * np.eye(len(prior))
    for _ in range(_ROUNDS):
        ratios = sizes / np.exp(x @ slopes)
        surprises = np.minimum(ratios / ratios.mean(), _LARGEST_SURPRISE)
        gradient = weighted @ surprises - _PRIOR_WEIGHT * (slopes - prior)
        slopes = slopes + np.linalg.solve(precision, gradient)
    return np.append(slopes, np.log(np.mean(sizes / np.exp(x @ slopes))))


def unit_of(history: History, volatility: Any, steps: np.ndarray, spread: np.ndarray) -> Any:
    """`(windows, steps, targets)`."""
    xp, by_step = history.xp, at_steps(spread, steps, history.geometry.horizon)
    by_target = xp.transpose(volatility, (0, 2, 1))[:, None]
    return xp.exp(xp.sum(by_target * by_step[..., :-1], axis=-1) + by_step[..., -1])
