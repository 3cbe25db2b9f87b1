"""One seasonal forecast from many simple ones, by a regression that is safe on little data.

Its prior is their average, in which the more accurate count for more. The regression departs from
that, and adds the effects of the known channels, only as far as the labels prove it right.
"""

from typing import Any

import numpy as np

from keras_darnn.data.history import History
from keras_darnn.data.windows import Windows
from keras_darnn.recipes.default import missing
from keras_darnn.recipes.default.evidence import Sample, at_steps, knots
from keras_darnn.recipes.default.survey import Survey, survey

# In the prior, a forecast's weight is its error to the power of minus this.
_ACCURACY_POWER = 5
# The prior's standard deviation of a forecast's weight, and of all known channels' effects.
_WEIGHT_DOUBT, _EFFECT_DOUBT = 0.05, 0.15
_ROUNDS = 4  # of reweighted least squares, which approaches the least absolute error
_LEAST_LABELS = 3
_LEAST_ERROR = 1e-6


def fit_combination(sample: Sample, usual_move: np.ndarray) -> np.ndarray:
    """`(knots, targets, terms)`: weights of the forecasts, then effects of the contrasts."""
    geometry = sample.windows.geometry

    def read(windows: Windows, steps: np.ndarray) -> tuple[np.ndarray, ...]:
        found = survey(windows, steps, usual_move)
        contrasts = np.concatenate([np.empty((*steps.shape, 0)), *found.contrasts], axis=-1)
        # Errors count relative to each window's moves, so that no turbulent spell rules the fit.
        scale = np.exp(found.volatility[:, -1:]) + np.zeros_like(found.centre)
        is_read = ~np.isnan(np.stack(np.broadcast_arrays(scale, *found.as_read)[1:], axis=-1))
        return found.centre, found.forecasts, is_read, contrasts, scale

    centre, forecasts, is_read, contrasts, scale = sample.gather(read)
    n_forecasts, n_effects = forecasts.shape[-1], contrasts.shape[-1]
    effect_doubt = _EFFECT_DOUBT / np.sqrt(max(geometry.known, 1))
    doubts = np.repeat([_WEIGHT_DOUBT, effect_doubt], [n_forecasts, n_effects])

    coefficients = np.zeros((len(knots(geometry.horizon)), geometry.targets, len(doubts)))
    for group in sample.groups():
        if len(group.where[0]) < _LEAST_LABELS:
            continue
        x = np.hstack([group.of(forecasts), contrasts[group.where]]) / group.of(scale)[:, None]
        y = group.of(sample.labels - centre) / group.of(scale)
        weights = _weights_by_accuracy(x[:, :n_forecasts], group.of(is_read), y)
        prior = np.append(weights, np.zeros(n_effects))
        # Steps further than any label keep the last estimate.
        coefficients[group.knot :, group.target] = _regress(x, y, prior, doubts, group.evidence)
    return coefficients


def combine(history: History, found: Survey, steps: np.ndarray, coefficients: np.ndarray) -> Any:
    """The seasonal forecast, `(windows, steps, targets)`."""
    xp, n_forecasts = history.xp, found.forecasts.shape[-1]
    by_step = at_steps(coefficients, steps, history.geometry.horizon)
    forecast = found.centre + xp.sum(found.forecasts * by_step[..., :n_forecasts], axis=-1)
    if not found.contrasts:
        return forecast
    contrasts = xp.concatenate(found.contrasts, axis=-1)[:, :, None]
    return forecast + xp.sum(contrasts * by_step[..., n_forecasts:], axis=-1)


def unread_share(
    history: History, found: Survey, steps: np.ndarray, coefficients: np.ndarray
) -> Any:
    """The share of the weights on simple forecasts that the history was too short for."""
    xp, zeros = history.xp, history.xp.zeros_like(found.centre)
    by_step = at_steps(coefficients[..., : len(found.as_read)], steps, history.geometry.horizon)
    shares = np.abs(by_step) / (np.abs(by_step).sum(axis=-1, keepdims=True) + _LEAST_ERROR)
    as_read = xp.stack([forecast + zeros for forecast in found.as_read], axis=-1)
    return xp.sum((1 - missing.ones_where_present(as_read, xp)) * shares, axis=-1)


def _weights_by_accuracy(forecasts: np.ndarray, is_read: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each is judged against their mean where it was read, and counts less the rarer that is."""
    own = np.sum(np.abs(forecasts - y[:, None]) * is_read, axis=0) + _LEAST_ERROR
    errors = own / (np.abs(y) @ is_read + _LEAST_ERROR)
    weights = (errors.min() / errors) ** _ACCURACY_POWER * (is_read.mean(axis=0) + _LEAST_ERROR)
    return weights / weights.sum()


def _regress(
    x: np.ndarray, y: np.ndarray, prior: np.ndarray, doubts: np.ndarray, evidence: float
) -> np.ndarray:
    """The most plausible coefficients, given Laplace errors and a normal prior."""
    coefficients, unexplained = prior, y - x @ prior
    for _ in range(_ROUNDS):
        errors = np.abs(y - x @ coefficients)
        typical = errors.mean() + _LEAST_ERROR
        weighted = x.T * (evidence / len(y) / typical / np.maximum(errors, typical / 2))
        precision = weighted @ x
        # Beside a nearly perfect fit, the prior alone would vanish in the rounding errors.
        precision += np.diag(doubts**-2.0 + 1e-10 * np.diag(precision))
        coefficients = prior + np.linalg.solve(precision, weighted @ unexplained)
    return coefficients
