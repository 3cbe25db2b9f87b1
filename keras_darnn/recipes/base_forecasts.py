"""Simple forecasts of each step, for the baseline to combine.

Their cost does not depend on the lookback: means come from running totals, and of earlier cycles
only the rows at the step's phase are read.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import History, same_phase
from keras_darnn.data.seasons import most_cycles
from keras_darnn.recipes.arithmetic import (
    nan_mean,
    or_else,
    or_zero,
    ratio,
    trimmed_mean,
    where_present,
)
from keras_darnn.recipes.smoothing import Smoothed, damped_steps, smooth

ORIGIN = np.zeros((1, 1), int)
_SPAN_GROWTH = 3
# The longest mean covers so many horizons, or so many cycles of the shortest season.
_HORIZONS_IN_SPAN, _CYCLES_IN_SPAN = 8, 28
_CYCLE_DECAY = 0.8  # each cycle counts this much of the one after it
# In a season this long, a row is also compared with the surrounding part of its cycle.
_LONG_SEASON, _PEAKS_PER_CYCLE = 36, 8
# A mean needs this fraction of its span or of a cycle. Less would show the phase, not the level.
_LEAST_COVERAGE = 0.5
_TREND_DAMPING = 0.97
_LARGEST_GROWTH = 3.0  # of the level, from earlier cycles to now
_LARGEST_CONTRAST = 8.0  # in standard deviations; no effect is extrapolated further
# A window's absolute changes are averaged with so many typical ones, and get this floor.
_TYPICAL_CHANGES, _LEAST_CHANGE = 2, 0.05


class BaseForecasts(NamedTuple):
    mean: Any  # (windows, steps, targets): of the forecasts
    deviations: Any  # (windows, steps, targets, forecasts): each less `mean`
    unfilled: list[Any]  # those forecasts, with NaN where the history is too short for them
    lags: list[Any]  # like `mean`: single rows of earlier cycles, or NaN
    # The next two are (windows, steps, known), and empty lists if nothing is known.
    contrasts: list[Any]  # the known channels at the step, less their values at other rows
    known_features: list[Any]  # the known channels at the step, and their means around it
    volatility: Any  # (windows, spans, targets): log(mean absolute change / the typical one)
    smoothed: Smoothed | None


def base_forecasts(
    history: History, steps: np.ndarray, typical_change: np.ndarray, with_smoothing: bool
) -> BaseForecasts:
    """`steps` is `(windows, steps)`, or has one row for all windows."""
    xp, geometry = history.xp, history.geometry
    spans = spans_of(geometry)
    means = _level(history, ORIGIN, np.array([spans]))
    levels = {span: means[:, i : i + 1] for i, span in enumerate(spans)}
    zeros = xp.zeros_like(history.at("targets", 0 * steps))
    smoothed = smooth(history, steps) if with_smoothing else None

    last_value = geometry.last_targets(history.inputs(ahead=0))
    flat, fallback = _filled(list(levels.values()), last_value, xp)
    forecasts, unfilled, lags = [level + zeros for level in flat], list(levels.values()), []
    for trend in _trend_forecasts(history, steps, spans, damps=with_smoothing):
        forecasts.append(or_else(trend, fallback, xp))
        unfilled.append(trend)
    for season in geometry.seasons:
        own = history.for_season(season)
        seasonal, rows = _seasonal_forecasts(own, steps, season, levels, smoothed)
        if smoothed and season == geometry.seasons[0]:
            # Of intermittent demand without a season, these would only repeat the noise.
            simple = or_else(smoothed.forecasts[0], fallback, xp)
            seasonal = [simple + smoothed.seasonal_strength * (x - simple) for x in seasonal]
        unfilled += seasonal
        seasonal, fallback = _filled(seasonal, fallback, xp)
        forecasts += seasonal
        lags += rows
    if smoothed:
        # They count as missing where they lack the season: the row one cycle back is NaN there.
        cycle_back = history.at("targets", same_phase(steps, min(geometry.seasons, default=1)))
        unfilled += [where_present(x, cycle_back, xp) for x in smoothed.forecasts]
        forecasts += [or_else(x, fallback + zeros, xp) for x in smoothed.forecasts]
    stacked = xp.stack(forecasts, axis=-1)
    mean = xp.mean(stacked, axis=-1)

    total, count = history.total("changes", ORIGIN, np.array([spans]))
    changes = (total / typical_change + _TYPICAL_CHANGES) / (count + _TYPICAL_CHANGES)
    contrasts, known_features = _known_terms(history, steps) if geometry.known else ([], [])
    volatility = xp.log(changes + _LEAST_CHANGE)
    deviations = stacked - mean[..., None]
    return BaseForecasts(
        mean, deviations, unfilled, lags, contrasts, known_features, volatility, smoothed
    )


def spans_of(geometry: Geometry) -> list[int]:
    """The lengths of the recent means: 1, 3, 9... steps, in whole cycles once they near one."""
    cycles = _CYCLES_IN_SPAN * min(geometry.seasons, default=0)
    wanted = max(geometry.window, _HORIZONS_IN_SPAN * geometry.horizon, cycles)
    spans, length = [1], _SPAN_GROWTH
    while length <= 1.5 * min(wanted, geometry.lookback):
        season = max((each for each in geometry.seasons if each <= 1.5 * length), default=1)
        spans.append(season * max(1, round(length / season)))
        length *= _SPAN_GROWTH
    return sorted(set(spans))


def _filled(forecasts: list[Any], fallback: Any, xp: Any) -> tuple[list[Any], Any]:
    """Put their mean, or else `fallback`, in place of the missing ones. Return that too."""
    usual = or_else(nan_mean(forecasts, xp), fallback, xp)
    return [or_else(forecast, usual, xp) for forecast in forecasts], usual


def _trend_forecasts(
    history: History, steps: np.ndarray, spans: list[int], damps: bool
) -> list[Any]:
    """Lines through the means of a short and a longer span: a recent trend, and a lasting one."""
    xp, forecasts, ahead = history.xp, [], steps[..., None].astype(float)
    if damps:
        ahead = damped_steps(ahead, _TREND_DAMPING)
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
    """Forecasts from the rows at each step's phase, and some single rows around them."""
    xp, shortest = history.xp, history.geometry.seasons[0]
    offsets = _same_phase_offsets(history.geometry, steps, season)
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
        """The current level, plus how far those rows lay above the level that their cycle had."""
        rises = [row - then for row, then in zip(rows, earlier_levels(span), strict=True)]
        return levels[span] + nan_mean(rises, xp, _CYCLE_DECAY)

    # Only within the shortest season does the last row alone say much about the level.
    spans = [span for span in levels if span <= season]
    first = spans[:2] if season == shortest else [spans[len(spans) // 2]]
    forecasts += [at_current_level(cycles, span) for span in sorted({*first, *spans[-2:]})]

    width = 3 if season == shortest else shortest
    averaged = _by_cycle(_level(history, offsets + width // 2, width))
    forecasts.append(at_current_level(averaged, spans[-1]))
    if smoothed:
        # A multiplicative season: those rises grow in proportion to the level.
        level, zero = levels[spans[-1]], history.zero
        before = nan_mean(earlier_levels(spans[-1]), xp, _CYCLE_DECAY)
        growth = or_zero((level - zero) / (xp.abs(before - zero) + 1e-9) - 1, xp)
        growth = xp.clip(growth, -1.0, _LARGEST_GROWTH) * smoothed.is_non_negative
        forecasts.append(level + (at_current_level(cycles, spans[-1]) - level) * (1 + growth))
    if season >= _LONG_SEASON:
        forecasts += _peak_forecasts(history, offsets, cycles, season, levels)
    neighbours = [history.at("targets", offsets[..., 0] + side) for side in (-1, 1)]
    return forecasts, [*cycles[1:], *neighbours]


def _peak_forecasts(
    history: History, offsets: np.ndarray, cycles: list[Any], season: int, levels: dict[int, Any]
) -> list[Any]:
    """The current level, plus how far earlier cycles' rows lay above the rows around them."""
    shortest = history.geometry.seasons[0]
    whole = 1 if season == shortest else shortest
    width = whole * max(3, season // _PEAKS_PER_CYCLE // whole)
    around = _by_cycle(_level(history, offsets + width // 2, width))
    peaks = [row - level for row, level in zip(cycles, around, strict=True)]
    peak = nan_mean(peaks, history.xp, _CYCLE_DECAY)
    return [level + peak for span, level in levels.items() if span >= whole][:2]


def _known_terms(history: History, steps: np.ndarray) -> tuple[list[Any], list[Any]]:
    xp, geometry = history.xp, history.geometry
    spans = spans_of(geometry)
    middle = min(spans, key=lambda span: abs(np.log(span / max(geometry.horizon / 2, 3))))
    others = [_known_mean(history, ORIGIN, span) for span in (1, middle, spans[-1])]
    others += [history.at("known", steps + side) for side in (-1, 1)]
    for season in geometry.seasons:
        cycles = _by_cycle(history.at("known", _same_phase_offsets(geometry, steps, season)))
        others.append(cycles[0])
        if len(cycles) > 1:
            others.append(nan_mean(cycles, xp, _CYCLE_DECAY))

    now = history.at("known", steps)
    around = [_known_mean(history, steps, span) for span in spans[1:4]]
    around += [_known_mean(history, steps + span, span) for span in spans[2:3]]
    contrasts = [
        xp.clip(or_zero(now - x, xp), -_LARGEST_CONTRAST, _LARGEST_CONTRAST) for x in others
    ]
    return contrasts, [or_zero(x, xp) for x in (now, *(each - now for each in around))]


def _same_phase_offsets(geometry: Geometry, steps: np.ndarray, season: int) -> np.ndarray:
    """`(windows, steps, cycles)`, newest first."""
    most = most_cycles(list(geometry.seasons).index(season))
    n_cycles = np.clip(geometry.lookback // season - 1, 1, most)
    return same_phase(steps, season)[..., None] - season * np.arange(n_cycles)


def _by_cycle(values: Any) -> list[Any]:
    return [values[:, :, cycle] for cycle in range(values.shape[2])]


def _level(history: History, ends: np.ndarray, spans: np.ndarray | int) -> Any:
    """The targets' mean, or NaN."""
    total, count = history.total("targets", ends, spans)
    cycle = min(history.geometry.seasons, default=1)
    least = _LEAST_COVERAGE * np.minimum(spans, cycle)[..., None]
    return ratio(total, count, history.xp, beyond=least)


def _known_mean(history: History, ends: np.ndarray, span: int) -> Any:
    return ratio(*history.total("known", ends, span), history.xp)
