"""Exponential smoothing, fitted afresh to the recent rows of every window.

The rows are seasonally adjusted by classical decomposition. Simple, Theta and damped-trend models
with a grid of smoothing parameters are then averaged by their Akaike weights (Kolassa, 2011). Each
is a linear filter, so all are computed by matrix products, and an export needs no loop.

Rows lie on the last axis here: arrays are `(windows, targets, rows)`.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from keras_darnn.forecasting.data.windows import History, WindowSpec
from keras_darnn.forecasting.recipes.arithmetic import (
    exact_matmul,
    ones_where_positive,
    ones_where_present,
    or_else,
    or_zero,
    ratio,
    where_present,
)

N_SMOOTHED = 4  # forecasts: simple, Theta, damped trend, and the average of all models
# `_FILTERED_ROWS` are smoothed. The one-step errors of the newest `_SCORED_ROWS` weight the models.
_FILTERED_ROWS, _SCORED_ROWS = 72, 48
_ALPHAS = (0.04, 0.12, 0.25, 0.45, 0.7, 1.0)
# Holt's α, β and φ, for a trend that is damped to zero, and for one damped to the overall slope.
_DAMPED = (
    *((0.2, 0.1, 0.99), (0.5, 0.1, 0.99), (1.0, 0.07, 0.99)),
    *((1.0, 0.2, 0.98), (0.7, 0.4, 0.9), (1.0, 0.5, 0.9)),
)
_REVERTING = ((0.5, 0.1, 0.95), (1.0, 0.1, 0.95), (1.0, 0.4, 0.85), (1.0, 0.8, 0.7))
_DRIFT_DAMPING = 0.99
_TREND_PENALTY = 2.0  # in log-likelihood: one for each of the two more parameters
# Seasonal indices are estimated from about `_USUAL_ROWS`, in cycles whose weights decay with age.
_MAX_CYCLES, _USUAL_ROWS, _CYCLE_DECAY = 16, 170, 0.9
_LONG_CYCLES, _MAX_ROWS = 4, 400  # A long season gets `_LONG_CYCLES`, if they fit in `_MAX_ROWS`.
# Seasonal indices are multiplied by the James-Stein weight `1 - c / F`, where `F` is their
# F-statistic and `c = _SHRINKAGE + _SHRINKAGE_PER_CYCLE / cycles`. Intermittent demand has skewed
# noise, which looks seasonal more often, so it gets `_INTERMITTENT_SHRINKAGE` instead.
_SHRINKAGE, _INTERMITTENT_SHRINKAGE, _SHRINKAGE_PER_CYCLE = 1.0, 2.7, 3.0
# Rows are intermittent if they switch to or from zero at this fraction of their steps.
_SWITCHES = 0.15
_RECENT_DECAY = 0.85  # of the weights in `recent_error`, from row to row
_TINY = 1e-12
_ROUNDING = 1e-5  # the relative tolerance within which a standardized value counts as zero


class Smoothed(NamedTuple):
    forecasts: list[Any]  # each (windows, steps, targets), and NaN without any row
    slowest: Any  # one more: simple smoothing with the smallest α, as is usual for rare sales
    # The rest are (windows, 1, targets).
    level: Any  # the mean of the rows
    seasonal_strength: Any  # if intermittent, the shortest season's shrinkage weight; else 1
    is_non_negative: Any  # 1 or 0
    error: Any  # the mean absolute one-step error, or NaN
    recent_error: Any  # the same, weighted to the newest rows
    n_errors: Any


class _Fit(NamedTuple):
    """As in `Smoothed`, but with the steps or rows on the last axis."""

    forecasts: list[Any]  # and then the slowest
    seasonal_strength: Any
    error: Any
    recent_error: Any
    n_errors: Any


def smooth(history: History, steps: np.ndarray) -> Smoothed:
    """Forecast the targets. The season is multiplicative, unless a row is negative."""
    xp, zero = history.xp, _transposed(history.zero, history.xp)
    rows = _recent_rows(history) - zero
    values, present = or_zero(rows, xp), ones_where_present(rows, xp)
    lowest = xp.min(values, axis=-1, keepdims=True)
    is_non_negative = ones_where_positive(lowest + _ROUNDING * xp.abs(zero), xp)
    zeros = _is_zero(values, zero, xp) * present
    switches = _total(xp.abs(zeros - xp.concatenate([zeros[..., :1], zeros[..., :-1]], -1)), xp)
    excess = switches - 1.5 - _SWITCHES * _total(present, xp)
    is_intermittent = ones_where_positive(excess, xp) * is_non_negative

    fit = _fit_with_season(rows, is_non_negative, is_intermittent, steps, history)
    level = ratio(_total(values, xp), _total(present, xp), xp) + zero
    strength = 1 + is_intermittent * (fit.seasonal_strength - 1)
    others = level, strength, is_non_negative, fit.error, fit.recent_error, fit.n_errors
    *forecasts, slowest = (_transposed(x + zero, xp) for x in fit.forecasts)
    return Smoothed(forecasts, slowest, *(_transposed(x, xp) for x in others))


def probability_of_zero(history: History, steps: np.ndarray) -> Any:
    """Return the probability of a zero by the TSB method (Teunter et al., 2011), with a season."""
    xp, zero = history.xp, _transposed(history.zero, history.xp)
    rows = _recent_rows(history) - zero
    indicator = where_present(_is_zero(or_zero(rows, xp), zero, xp), rows, xp)
    fit = _fit_with_season(indicator, xp.zeros_like(zero), xp.ones_like(zero), steps, history)
    probability = fit.forecasts[0]
    last = _transposed(history.spec.last_targets(history.inputs(ahead=0)), xp)
    last_is_zero = _is_zero(last - zero, zero, xp) + xp.zeros_like(probability)
    return _transposed(or_else(probability, last_is_zero, xp), xp)


def _is_zero(rows: Any, zero: Any, xp: Any) -> Any:
    """Return 1 where `rows`, from which `zero` has been subtracted, are zero, and otherwise 0."""
    return ones_where_positive(_ROUNDING * xp.abs(zero) + _TINY - xp.abs(rows), xp)


def _season_and_cycles(spec: WindowSpec) -> tuple[int, int]:
    """Return the shortest season and the number of cycles to decompose, or `(1, 0)` for none."""
    season = min(spec.seasons, default=1)
    cycles = min(max(_USUAL_ROWS // season, _LONG_CYCLES), _MAX_CYCLES)
    cycles = min(cycles, min(spec.lookback, _MAX_ROWS) // season)
    return (season, cycles) if season > 1 and cycles > 1 else (1, 0)


def _recent_rows(history: History) -> Any:
    season, cycles = _season_and_cycles(history.spec)
    count = season * max(cycles, -(-min(history.spec.lookback, _FILTERED_ROWS) // season))
    return _transposed(history.at("targets", np.arange(1 - count, 1)[None]), history.xp)


def _fit_with_season(
    rows: Any, multiplies: Any, is_intermittent: Any, steps: np.ndarray, history: History
) -> _Fit:
    """Seasonally adjust `rows`, smooth them, and add the season to their forecasts."""
    xp, (season, _) = history.xp, _season_and_cycles(history.spec)
    if season == 1:
        return _fit_models(rows, is_intermittent, steps, xp)

    def amplitude(level: Any) -> Any:
        return multiplies * xp.abs(level) + (1 - multiplies)

    trend = _moving_average(rows, season, xp)
    scale = amplitude(trend)
    shrinkage = _SHRINKAGE + is_intermittent * (_INTERMITTENT_SHRINKAGE - _SHRINKAGE)
    indices, strength, inflation = _seasonal_indices(rows - trend, scale, season, shrinkage, xp)
    past = xp.take(indices, np.arange(rows.shape[-1]) % season, axis=-1)
    fit = _fit_models(rows - past * scale, is_intermittent, steps, xp)
    ahead = _at_phases(indices, (steps - 1) % season, xp)
    forecasts = [level + ahead * amplitude(level) for level in fit.forecasts]
    return _Fit(
        forecasts, strength, fit.error * inflation, fit.recent_error * inflation, fit.n_errors
    )


def _at_phases(indices: Any, phases: np.ndarray, xp: Any) -> Any:
    if xp is np:
        return np.take_along_axis(indices, phases[:, None], axis=-1)
    return xp.take(indices, phases[0], axis=-1)  # In an export, all windows have the same steps.


def _moving_average(rows: Any, season: int, xp: Any) -> Any:
    """Return the centred moving average of one cycle, extended by the overall slope at the ends."""
    n_rows, present = rows.shape[-1], ones_where_present(rows, xp)
    lagged = rows[..., season:] - rows[..., :-season]
    slope = _total(or_zero(lagged, xp), xp) / (_total(ones_where_present(lagged, xp), xp) + _TINY)
    line = slope / season * np.arange(1.0 - n_rows, 1)
    # Rows near the start of a series take the mean of its first cycle, which has no season in it.
    is_first_cycle = present * ones_where_positive(season + 0.5 - xp.cumsum(present, axis=-1), xp)
    first_rows = or_zero(rows - line, xp) * is_first_cycle
    line = line + _total(first_rows, xp) / (_total(is_first_cycle, xp) + _TINY)
    starts = np.clip(np.arange(n_rows) - season // 2, 0, n_rows - season)

    def in_cycle(values: Any) -> Any:
        running = xp.cumsum(
            xp.concatenate([xp.zeros_like(values[..., :1]), values], axis=-1), axis=-1
        )
        return xp.take(running, starts + season, axis=-1) - xp.take(running, starts, axis=-1)

    counts = in_cycle(present)
    is_cut = is_first_cycle * ones_where_positive(season - 0.5 - counts, xp)
    return line + (1 - is_cut) * in_cycle(or_zero(rows - line, xp)) / (counts + _TINY)


def _seasonal_indices(
    detrended: Any, amplitude: Any, season: int, shrinkage: Any, xp: Any
) -> tuple[Any, Any, Any]:
    """Least squares for `detrended = index[phase] * amplitude`, with shrinkage.

    Also returns the shrinkage weight, and the factor by which new errors exceed fitted ones.
    """
    shape = (-1, detrended.shape[1], detrended.shape[2] // season, season)
    weights = (_CYCLE_DECAY ** np.arange(shape[2])[::-1])[:, None]
    present = xp.reshape(ones_where_present(detrended, xp), shape)
    y, x = xp.reshape(or_zero(detrended, xp), shape), xp.reshape(amplitude, shape) * present
    moment = xp.sum(x * y * weights, axis=2)
    indices = moment / (xp.sum(x * x * weights, axis=2) + _TINY)

    explained = _total(indices * moment, xp)
    residual = xp.abs(_total(xp.sum(y * y * weights, axis=2), xp) - explained)
    counts = xp.sum(present, axis=2)
    n_rows, n_phases = _total(counts, xp), _total(xp.sign(counts), xp)
    degrees = n_rows - n_phases
    inverse_f = residual / (degrees + _TINY) * n_phases / (explained + _TINY)
    # Phases that were seen once fit exactly, which shows nothing.
    coverage = xp.minimum(2 * degrees / season, xp.ones_like(degrees))
    shrinkage = shrinkage + _SHRINKAGE_PER_CYCLE * n_phases / (n_rows + _TINY)
    strength = xp.clip(1 - shrinkage * inverse_f, 0.0, 1.0) * coverage
    fitted = strength * n_phases
    inflation = xp.sqrt((n_rows + fitted + 1) / (n_rows - fitted + 1))
    return indices * strength, strength * coverage + (1 - coverage), inflation


def _fit_models(rows: Any, is_intermittent: Any, steps: np.ndarray, xp: Any) -> _Fit:
    """Smooth seasonally adjusted rows. The errors are averaged over all models."""
    slope = _slope(rows, xp)
    rows = rows[..., -_FILTERED_ROWS:]
    n_rows, present = rows.shape[-1], ones_where_present(rows, xp)
    # Centred, so that float32 keeps the small changes of large values.
    mean = ratio(_total(or_zero(rows, xp), xp), _total(present, xp), xp)
    rows = rows - mean
    is_after_first = present * ones_where_positive(xp.cumsum(present, axis=-1) - 1.5, xp)
    is_scored = is_after_first[:, :, None, -_SCORED_ROWS:]
    n_errors = xp.sum(is_scored, axis=-1)
    simple = tuple((alpha, 0.0, 0.0) for alpha in _ALPHAS)
    ahead = steps[:, None].astype(float)

    def run(values: Any, models: tuple[tuple[float, float, float], ...]) -> tuple[Any, Any]:
        """Return one-step errors `(..., models, rows)` and forecasts `(..., models, steps)`."""
        filters, filled = _filters(models, n_rows), _interpolated(values, present, xp)
        outputs = exact_matmul(filled, filters.reshape(n_rows, -1), xp)
        outputs = xp.reshape(outputs, (-1, rows.shape[1], *filters.shape[1:]))
        damped = np.stack([damped_steps(ahead, phi) for *_, phi in models], axis=2)
        return outputs[..., :-2] * is_scored, outputs[..., -2:-1] + outputs[..., -1:] * damped

    errors, forecasts = run(rows, simple + _DAMPED)
    detrended = rows - slope * np.arange(1.0 - n_rows, 1)
    drift_errors, drift_forecasts = run(detrended, simple + _REVERTING)
    drift_forecasts = drift_forecasts + (slope * damped_steps(ahead, _DRIFT_DAMPING))[:, :, None]
    errors = xp.concatenate([errors, drift_errors], axis=2)
    forecasts = xp.concatenate([forecasts, drift_forecasts], axis=2)

    n_simple = len(simple)
    n_flat = n_simple + len(_DAMPED)
    penalties = _TREND_PENALTY * (np.arange(errors.shape[2]) >= n_simple)
    sizes = xp.abs(errors)
    # The likelihood is Laplace's, but normal for intermittent rows, where absolute errors would
    # favour the naive forecast.
    laplace = xp.log(xp.sum(sizes, axis=-1) + _TINY)
    normal = xp.log(xp.sum(sizes * sizes, axis=-1) + _TINY) / 2
    scores = -n_errors * (laplace + is_intermittent * (normal - laplace)) - penalties

    def averaged(values: Any, models: slice) -> Any:
        own = scores[..., models]
        weights = xp.exp(own - xp.max(own, axis=-1, keepdims=True))
        weights = weights / _total(weights, xp)
        return exact_matmul(weights[:, :, None], values[:, :, models], xp)[:, :, 0]

    flat, best = averaged(forecasts, slice(n_simple)), averaged(forecasts, slice(None))
    # Theta is simple smoothing with half the drift (Hyndman and Billah, 2003).
    theta = (flat + averaged(forecasts, slice(n_flat, n_flat + n_simple))) / 2
    damped = averaged(forecasts, slice(n_simple, n_flat))
    sizes, is_scored = averaged(sizes, slice(None)), is_scored[:, :, 0]
    decay = _RECENT_DECAY ** np.arange(sizes.shape[-1])[::-1]
    return _Fit(
        [x + mean for x in (flat, theta, damped, best, forecasts[:, :, 0])],
        xp.ones_like(n_errors),
        ratio(_total(sizes, xp), n_errors, xp),
        ratio(_total(sizes * decay, xp), _total(is_scored * decay, xp), xp),
        n_errors,
    )


def _slope(rows: Any, xp: Any) -> Any:
    """Return the least-squares slope, or zero for a single row."""
    present = ones_where_present(rows, xp)
    count, times = _total(present, xp) + _TINY, present * np.arange(1.0 * rows.shape[-1])
    times = (times - _total(times, xp) / count) * present
    centred = or_zero(rows - _total(or_zero(rows, xp), xp) / count, xp)
    return _total(times * centred, xp) / (_total(times * times, xp) + 1e-3)


def _interpolated(rows: Any, present: Any, xp: Any) -> Any:
    """Fill the missing rows with a weighted mean of the nearest ones."""
    positions, values = np.arange(rows.shape[-1]), or_zero(rows, xp)
    kernel = 0.7 ** np.abs(positions[:, None] - positions)
    nearby = exact_matmul(values, kernel, xp) / (exact_matmul(present, kernel, xp) + 1e-20)
    return values + (1 - present) * nearby


@cache
def _filters(models: tuple[tuple[float, float, float], ...], n_rows: int) -> np.ndarray:
    """Return `(rows, models, outputs)`: linear filters for the errors, last level and last trend.

    Holt's recursion is linear, so running it on the rows of an identity matrix gives these.
    """
    alpha, beta, phi = np.transpose(models)
    rows, first = np.eye(n_rows)[..., None], 0.7 ** np.arange(n_rows)
    level, trend = (first / first.sum())[:, None], np.zeros((n_rows, len(models)))
    errors = []
    for row in rows:
        predicted = level + phi * trend
        errors.append(row - predicted)
        level, trend = predicted + alpha * errors[-1], phi * trend + alpha * beta * errors[-1]
    return np.stack([*errors[-_SCORED_ROWS:], level, trend], axis=-1)


def damped_steps(steps: np.ndarray, phi: float) -> np.ndarray:
    """φ + φ² + ... + φ^steps."""
    return phi * (1 - phi**steps) / (1 - phi)


def _total(x: Any, xp: Any) -> Any:
    return xp.sum(x, axis=-1, keepdims=True)


def _transposed(x: Any, xp: Any) -> Any:
    x = xp.transpose(x, (0, 2, 1))
    return np.ascontiguousarray(x) if xp is np else x  # which makes NumPy several times faster
