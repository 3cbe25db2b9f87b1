"""Checking a forecast against what just happened.

The candidates are the baseline on the adjusted history, the baseline on the history as it was
given, and simple forecasts from the last few cycles. Each is made again from a few earlier origins,
and scored on the rows since. The first keeps all the weight unless another was clearly better.

Candidates lie on the last axis: arrays are `(windows, steps, targets, candidates)`.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from keras_darnn.forecasting.data.outliers import SHORT
from keras_darnn.forecasting.data.windows import History, Kind, same_phase
from keras_darnn.forecasting.layers import logistic_quantiles
from keras_darnn.forecasting.recipes.arithmetic import (
    ALMOST_ZERO,
    ones_where_positive,
    ones_where_present,
    or_else,
    or_zero,
    ratio,
    where_present,
)
from keras_darnn.forecasting.recipes.base_forecasts import ORIGIN

# Returns the baseline's forecast of some steps and its error scale, without the history's effects.
Model: TypeAlias = Callable[[History, np.ndarray], tuple[Any, Any]]

# A candidate's cost is `n ** _POWER * log(RMSE + _ERROR_FLOOR)` for `n` errors in units of the
# error scale, plus a handicap. Its weight falls to zero as that exceeds the lowest by `_RANGE`.
_POWER, _ERROR_FLOOR, _RANGE = 1 / 3, 0.1, 0.8
# The handicaps of the history as given, of the last cycles, and of those with their outliers.
_AS_GIVEN, _CYCLES, _WITH_OUTLIERS = 1.4, 2.6, 3.1
# The winner's recent errors understate its next ones, so they are shrunk to the error scale.
_OWN_ERRORS_POWER, _PRIOR_ERRORS = 0.7, 3
_TINY = 1e-9


class Weighing:
    """How the recipe's forecast of the adjusted targets is weighed with the other candidates.

    `forecast` and `scale` are the result of `model` for all steps.
    """

    def __init__(self, history: History, model: Model, forecast: Any, scale: Any) -> None:
        xp, steps = history.xp, history.spec.all_steps
        factors, offsets = history.effects_at(steps)
        weights, errors, n = _evidence(history, model, scale)
        others = xp.sum((_candidates(history, model, steps, forecast) * weights)[..., 1:], axis=-1)
        self.xp, self.own_weight = xp, weights[..., 0] * factors
        self.others = others + weights[..., 0] * offsets
        self.spread = xp.sum((errors**_OWN_ERRORS_POWER * weights)[..., 1:], -1) * scale * factors
        self.change = _change_to_newest_level(history, forecast) * factors
        self.lasting = history.at("lasting", ORIGIN)
        # The recipe's recent errors over their scale, shrunk to 1 if they are few.
        self.recent_errors = (errors[..., 0] * n + _PRIOR_ERRORS) / (n + _PRIOR_ERRORS)

    def weighed(self, quantile: Any, probability: float = 0.5) -> Any:
        """Weigh one of the recipe's quantiles. The result includes the effects."""
        # While the newest rows may be outliers or a new level, a quantile lies at one of the two.
        xp, change = self.xp, self.change
        if_rise, if_fall = (
            ones_where_positive(self.lasting - needed, xp)
            for needed in (1 - probability, probability)
        )
        moved = change * xp.where(change > 0, if_rise, if_fall)
        (distance,) = (logistic_quantiles([probability]) + ALMOST_ZERO).tolist()
        return quantile * self.own_weight + self.others + self.spread * distance + moved


def _candidates(history: History, model: Model, steps: np.ndarray, forecast: Any) -> Any:
    """Return all candidates, with the effects. The first is `forecast`, the result of `model`."""
    xp, (factors, offsets) = history.xp, history.effects_at(steps)
    cleaned = _from_last_cycles(history, "targets", steps)
    cleaned = or_else(cleaned, forecast[..., None] + xp.zeros_like(cleaned), xp)
    with_outliers = or_else(_from_last_cycles(history, "with outliers", steps), cleaned, xp)
    adjusted = xp.concatenate([forecast[..., None], cleaned, with_outliers], axis=-1)
    as_given = history.if_adjusted(lambda given: model(given, steps)[0], forecast)
    restored = adjusted * factors[..., None] + offsets[..., None]
    return xp.concatenate([restored, as_given[..., None]], axis=-1)


def _evidence(history: History, model: Model, scale: Any) -> tuple[Any, Any, Any]:
    """Return the candidates' weights, their mean absolute errors over `scale`, and how many.

    The first two are `(windows, 1, targets, candidates)`.
    """
    xp, lags = history.xp, history.spec.replay_lags
    steps = history.spec.all_steps[:, : lags.max()]

    def with_scale(earlier: History) -> Any:
        forecast, scale = model(earlier, steps)
        return xp.concatenate([scale[..., None], _candidates(earlier, model, steps, forecast)], -1)

    # Only the forecasts of rows up to the origin can be scored.
    lag, step = np.nonzero(steps <= lags[:, None])
    replayed = history.replay(with_scale, lags, (lag, step))
    lag, age = lags[lag][None], (lags[lag] - step - 1)[None]
    given = history.as_observed()
    actual = where_present(given.at("targets", -age), given.at("targets", -lag), xp)
    errors = xp.abs(or_zero(replayed[..., 1:] - actual[..., None], xp))

    # Rows that may be typos are no evidence yet, and rows that no candidate foresaw are little.
    is_in_doubt = ones_where_positive(history.at("lasting", ORIGIN), xp)
    counts = ones_where_present(actual, xp) * (1 - is_in_doubt * (age < SHORT)[..., None] * 1.0)
    inverse_scale = counts / (or_zero(replayed[..., 0], xp) + xp.min(errors, axis=-1) + _TINY)
    errors = errors * inverse_scale[..., None]

    def total(x: Any) -> Any:
        return xp.sum(x, axis=1, keepdims=True)

    n, n_cycles = total(counts)[..., None], errors.shape[-1] // 2 - 1
    handicaps = np.array([0, *np.repeat([_CYCLES, _WITH_OUTLIERS], n_cycles), _AS_GIVEN])
    rmse = xp.sqrt(total(errors * errors) / (n + _TINY))
    costs = n**_POWER * xp.log(rmse + _ERROR_FLOOR) + handicaps
    weights = xp.min(costs, axis=-1, keepdims=True) + _RANGE - costs
    weights = xp.maximum(weights, xp.zeros_like(weights))
    expected = total(xp.take(scale, step, axis=1) * inverse_scale)[..., None]
    weights = weights / xp.sum(weights, axis=-1, keepdims=True)
    return weights, total(errors) / (expected + _TINY), n[..., 0]


def _from_last_cycles(history: History, kind: Kind, steps: np.ndarray) -> Any:
    """Return simple forecasts from the newest rows of this kind, or NaN where they lack a row."""
    xp, zero, seasons = history.xp, history.zero, history.spec.short_seasons
    season = min(seasons, default=1)

    def median_of_three(offsets: np.ndarray, period: int) -> Any:
        a, b, c = (history.at(kind, offsets - cycle * period) for cycle in range(3))
        median = xp.maximum(xp.minimum(a, b), xp.minimum(xp.maximum(a, b), c))
        return where_present(median, a + b + c, xp)

    def mean(rows: Any) -> Any:
        return xp.mean(rows, axis=1, keepdims=True)

    forecasts = [median_of_three(0 * steps, 1)] if seasons else []
    for period in sorted({season, 2 * season, *seasons}):
        lags = same_phase(steps, period)
        forecasts += [history.at(kind, lags), median_of_three(lags, period)]

    # The season of the cycles before the last, shifted and scaled to the newest rows.
    profile = median_of_three(same_phase(steps, season) - season, season)
    for span in (1, min(3, season)) if seasons else ():
        newest = np.arange(1 - span, 1)[None]
        now, then = mean(history.at(kind, newest)), mean(median_of_three(newest - season, season))
        growth = ratio(xp.abs(now - zero), then - zero, xp, beyond=xp.abs(now - zero) / 100)
        forecasts += [profile + (now - then), zero + (profile - zero) * growth]

    # The last cycle, with its change from the one before.
    span = season if seasons else 3
    now, then = (mean(history.at(kind, np.arange(1 - span, 1)[None] - lag)) for lag in (0, span))
    cycles = np.ceil(steps / season)[..., None] * season / span
    forecasts.append(history.at(kind, same_phase(steps, season)) + (now - then) * cycles)
    return xp.stack(forecasts, axis=-1)


def _change_to_newest_level(history: History, forecast: Any) -> Any:
    """Return how `forecast` changes if the last row is no outlier, but shows a new level."""
    xp, zero = history.xp, history.zero
    expected, observed = history.at("targets", ORIGIN), history.at("with outliers", ORIGIN)
    window = history.spec.past_targets(history.inputs(ahead=0))
    lowest = xp.minimum(xp.min(window, axis=1, keepdims=True), observed)
    multiplies = ones_where_positive(lowest - zero + 1e-5 * xp.abs(zero), xp)
    # In proportion to the season, unless so little was expected that the ratio means nothing.
    size = xp.abs(forecast - zero)
    relative = or_else(ratio(size, expected - zero, xp, size / 2), xp.ones_like(size), xp)
    return or_zero((observed - expected) * (1 + multiplies * (relative - 1)), xp)
