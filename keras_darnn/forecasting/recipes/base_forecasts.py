"""The base forecasts that the baseline combines: means, trends and seasonal lags.

Their cost does not depend on the lookback: means come from running sums, and in earlier cycles only
the rows at the step's phase are read.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from keras_darnn.forecasting.data.seasons import max_cycles
from keras_darnn.forecasting.data.windows import History, WindowSpec, same_phase
from keras_darnn.forecasting.recipes.arithmetic import (
    nan_mean,
    or_else,
    or_zero,
    ratio,
    trimmed_mean,
    where_present,
)
from keras_darnn.forecasting.recipes.estimation import BaselineOptions
from keras_darnn.forecasting.recipes.smoothing import Smoothed, damped_steps, smooth

ORIGIN = np.zeros((1, 1), int)
_SPAN_GROWTH = 3
# The longest moving average covers this many horizons, or this many cycles of the shortest season.
_HORIZONS_IN_SPAN, _CYCLES_IN_SPAN = 8, 28
_CYCLE_DECAY = 0.8  # the weight of each cycle relative to the next newer one
# From this period on, a row is also compared with the surrounding eighth of its cycle.
_LONG_SEASON, _PEAKS_PER_CYCLE = 36, 8
# A mean needs this fraction of its span or of a cycle. With less, the season would bias it.
_MIN_COVERAGE = 0.5
_MAX_GROWTH = 3.0  # the largest relative rise of the level that seasonal effects are scaled by
_MAX_CONTRAST = 8.0  # in standard deviations; a covariate's effect is not extrapolated further
# A window's mean absolute change is shrunk to the typical one, which counts as `_TYPICAL_CHANGES`
# rows. `_MIN_CHANGE` is added before the logarithm.
_TYPICAL_CHANGES, _MIN_CHANGE = 2, 0.05


class BaseForecasts(NamedTuple):
    mean: Any  # (windows, steps, targets): the mean of the forecasts
    deviations: Any  # (windows, steps, targets, forecasts): each minus `mean`
    unfilled: list[Any]  # those forecasts, with NaN where the history is too short for them
    lags: list[Any]  # shaped like `mean`: seasonal lags, or NaN
    # The next two hold arrays `(windows, steps, known)`, and are empty without future covariates.
    contrasts: list[Any]  # the covariates at the step, minus their values at other rows
    known_features: list[Any]  # the covariates at the step, and their moving averages
    volatility: Any  # (windows, spans, targets): log(mean absolute change / the typical one)
    smoothed: Smoothed | None


def base_forecasts(
    history: History, steps: np.ndarray, typical_change: np.ndarray, options: BaselineOptions
) -> BaseForecasts:
    """Compute the base forecasts. `steps` is `(windows, steps)`, or one row for all windows."""
    xp, spec = history.xp, history.spec
    spans = spans_of(spec)
    means = _level(history, ORIGIN, np.array([spans]))
    levels = {span: means[:, i : i + 1] for i, span in enumerate(spans)}
    zeros = xp.zeros_like(history.at("targets", 0 * steps))
    smoothed = smooth(history, steps) if options.uses_smoothing else None

    last_value = spec.last_targets(history.inputs(ahead=0))
    flat, fallback = _filled(list(levels.values()), last_value, xp)
    forecasts, unfilled, lags = [level + zeros for level in flat], list(levels.values()), []
    for trend in _trend_forecasts(history, steps, spans, options.trend_damping):
        forecasts.append(or_else(trend, fallback, xp))
        unfilled.append(trend)
    for season in spec.seasons:
        own = history.for_season(season)
        seasonal, rows = _seasonal_forecasts(own, steps, season, levels, smoothed)
        if smoothed and season == spec.seasons[0]:
            # For intermittent demand, shrink them to simple smoothing unless the season is clear.
            simple = or_else(smoothed.forecasts[0], fallback, xp)
            seasonal = [simple + smoothed.seasonal_strength * (x - simple) for x in seasonal]
        unfilled += seasonal
        seasonal, fallback = _filled(seasonal, fallback, xp)
        forecasts += seasonal
        lags += rows
    if smoothed:
        # Smoothing counts as unavailable where the series is shorter than one season.
        cycle_back = history.at("targets", same_phase(steps, min(spec.seasons, default=1)))
        unfilled += [where_present(x, cycle_back, xp) for x in smoothed.forecasts]
        forecasts += [or_else(x, fallback + zeros, xp) for x in smoothed.forecasts]
    stacked = xp.stack(forecasts, axis=-1)
    mean = xp.mean(stacked, axis=-1)

    total, count = history.total("changes", ORIGIN, np.array([spans]))
    changes = (total / typical_change + _TYPICAL_CHANGES) / (count + _TYPICAL_CHANGES)
    contrasts, known_features = _known_terms(history, steps) if spec.known else ([], [])
    volatility = xp.log(changes + _MIN_CHANGE)
    deviations = stacked - mean[..., None]
    return BaseForecasts(
        mean, deviations, unfilled, lags, contrasts, known_features, volatility, smoothed
    )


def spans_of(spec: WindowSpec) -> list[int]:
    """Return the moving averages' lengths: 1, 3, 9... steps, rounded to whole cycles when long."""
    cycles = _CYCLES_IN_SPAN * min(spec.seasons, default=0)
    wanted = max(spec.window, _HORIZONS_IN_SPAN * spec.horizon, cycles)
    spans, length = [1], _SPAN_GROWTH
    while length <= 1.5 * min(wanted, spec.lookback):
        season = max((each for each in spec.seasons if each <= 1.5 * length), default=1)
        spans.append(season * max(1, round(length / season)))
        length *= _SPAN_GROWTH
    return sorted(set(spans))


def _filled(forecasts: list[Any], fallback: Any, xp: Any) -> tuple[list[Any], Any]:
    """Replace missing forecasts by the others' mean or `fallback`. Return that value too."""
    usual = or_else(nan_mean(forecasts, xp), fallback, xp)
    return [or_else(forecast, usual, xp) for forecast in forecasts], usual


def _trend_forecasts(
    history: History, steps: np.ndarray, spans: list[int], damping: float | None
) -> list[Any]:
    """Extrapolate a recent and a long-term trend, each through the means of two spans."""
    xp, forecasts, ahead = history.xp, [], steps[..., None].astype(float)
    if damping is not None:
        ahead = damped_steps(ahead, damping)
    for short, long in sorted({(spans[0], spans[:3][-1]), (spans[:2][-1], spans[-1])}):
        if short == long:
            continue
        (near, n_near), (far, n_far) = (history.total("targets", ORIGIN, x) for x in (short, long))
        level = ratio(near, n_near, xp)
        # The middles of two spans lie half their difference apart.
        slope = 2 * ratio(level - ratio(far, n_far, xp), n_far - n_near, xp)
        forecasts.append(level + slope * ((n_near - 1) / 2 + ahead))
    return forecasts


def _seasonal_forecasts(
    history: History,
    steps: np.ndarray,
    season: int,
    levels: dict[int, Any],
    smoothed: Smoothed | None,
) -> tuple[list[Any], list[Any]]:
    """Return the forecasts from each step's seasonal lags, and single lags as features."""
    xp, shortest = history.xp, history.spec.seasons[0]
    offsets = _same_phase_offsets(history.spec, steps, season)
    cycles = _by_cycle(history.at("targets", offsets))
    forecasts = [cycles[0]]
    if len(cycles) > 1:
        forecasts.append(nan_mean(cycles, xp, _CYCLE_DECAY))
    if len(cycles) > 2:
        forecasts.append(trimmed_mean(cycles, xp))

    @cache
    def earlier_levels(span: int) -> list[Any]:
        origins = -season * np.arange(1, len(cycles) + 1)[None, None]
        return _by_cycle(_level(history, origins, span))

    def at_current_level(rows: list[Any], span: int) -> Any:
        """Return the current level, plus the mean of the rows minus their own cycles' levels."""
        rises = [row - then for row, then in zip(rows, earlier_levels(span), strict=True)]
        return levels[span] + nan_mean(rises, xp, _CYCLE_DECAY)

    # The last value serves as the level only for the shortest season.
    spans = [span for span in levels if span <= season]
    first = spans[:2] if season == shortest else [spans[len(spans) // 2]]
    forecasts += [at_current_level(cycles, span) for span in sorted({*first, *spans[-2:]})]

    width = 3 if season == shortest else shortest
    averaged = _by_cycle(_level(history, offsets + width // 2, width))
    forecasts.append(at_current_level(averaged, spans[-1]))
    if smoothed:
        # A multiplicative season: the seasonal differences grow in proportion to the level.
        level, zero = levels[spans[-1]], history.zero
        before = nan_mean(earlier_levels(spans[-1]), xp, _CYCLE_DECAY)
        growth = or_zero((level - zero) / (xp.abs(before - zero) + 1e-9) - 1, xp)
        growth = xp.clip(growth, -1.0, _MAX_GROWTH) * smoothed.is_non_negative
        forecasts.append(level + (at_current_level(cycles, spans[-1]) - level) * (1 + growth))
    if season >= _LONG_SEASON:
        forecasts += _peak_forecasts(history, offsets, cycles, season, levels)
    neighbours = [history.at("targets", offsets[..., 0] + side) for side in (-1, 1)]
    return forecasts, [*cycles[1:], *neighbours]


def _peak_forecasts(
    history: History, offsets: np.ndarray, cycles: list[Any], season: int, levels: dict[int, Any]
) -> list[Any]:
    """Return current levels plus the seasonal lags' mean difference from the rows around them."""
    shortest = history.spec.seasons[0]
    whole = 1 if season == shortest else shortest
    width = whole * max(3, season // _PEAKS_PER_CYCLE // whole)
    around = _by_cycle(_level(history, offsets + width // 2, width))
    peaks = [row - level for row, level in zip(cycles, around, strict=True)]
    peak = nan_mean(peaks, history.xp, _CYCLE_DECAY)
    return [level + peak for span, level in levels.items() if span >= whole][:2]


def _known_terms(history: History, steps: np.ndarray) -> tuple[list[Any], list[Any]]:
    xp, spec = history.xp, history.spec
    spans = spans_of(spec)
    middle = min(spans, key=lambda span: abs(np.log(span / max(spec.horizon / 2, 3))))
    others = [_known_mean(history, ORIGIN, span) for span in (1, middle, spans[-1])]
    others += [history.at("known", steps + side) for side in (-1, 1)]
    for season in spec.seasons:
        cycles = _by_cycle(history.at("known", _same_phase_offsets(spec, steps, season)))
        others.append(cycles[0])
        if len(cycles) > 1:
            others.append(nan_mean(cycles, xp, _CYCLE_DECAY))

    now = history.at("known", steps)
    around = [_known_mean(history, steps, span) for span in spans[1:4]]
    around += [_known_mean(history, steps + span, span) for span in spans[2:3]]
    contrasts = [xp.clip(or_zero(now - x, xp), -_MAX_CONTRAST, _MAX_CONTRAST) for x in others]
    return contrasts, [or_zero(x, xp) for x in (now, *(each - now for each in around))]


def _same_phase_offsets(spec: WindowSpec, steps: np.ndarray, season: int) -> np.ndarray:
    """Return the offsets of the seasonal lags: `(windows, steps, cycles)`, newest first."""
    limit = max_cycles(list(spec.seasons).index(season))
    n_cycles = np.clip(spec.lookback // season - 1, 1, limit)
    return same_phase(steps, season)[..., None] - season * np.arange(n_cycles)


def _by_cycle(values: Any) -> list[Any]:
    return [values[:, :, cycle] for cycle in range(values.shape[2])]


def _level(history: History, ends: np.ndarray, spans: np.ndarray | int) -> Any:
    """Return the targets' mean over `spans` steps up to `ends`, or NaN if too few are present."""
    total, count = history.total("targets", ends, spans)
    cycle = min(history.spec.seasons, default=1)
    least = _MIN_COVERAGE * np.minimum(spans, cycle)[..., None]
    return ratio(total, count, history.xp, beyond=least)


def _known_mean(history: History, ends: np.ndarray, span: int) -> Any:
    return ratio(*history.total("known", ends, span), history.xp)
