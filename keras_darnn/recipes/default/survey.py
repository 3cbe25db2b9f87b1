"""What a long history says about each forecast step, at a cost that ignores its length.

Means come from running totals, and of earlier cycles only the rows at the step's phase are read.
"""

from typing import Any, NamedTuple

import numpy as np

from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import History, same_phase
from keras_darnn.data.seasons import most_cycles
from keras_darnn.recipes.default import missing

_ORIGIN = np.zeros((1, 1), int)
_SPAN_GROWTH = 3
# The longest mean covers so many horizons, or so many cycles of the shortest season.
_HORIZONS_IN_SPAN, _CYCLES_IN_SPAN = 8, 28
_CYCLE_DECAY = 0.8  # each cycle counts this much of the one after it
# In a season this long, a row is also set against the surrounding part of its cycle.
_LONG_SEASON, _PEAKS_PER_CYCLE = 36, 8
# A mean needs this share of its span or of a cycle. Less would show the phase, not the level.
_LEAST_COVERAGE = 0.5
_LARGEST_CONTRAST = 8.0  # in standard deviations; no effect is extrapolated further
# A window's moves are averaged with so many usual ones, and count as at least this share of one.
_USUAL_MOVES, _LEAST_MOVE = 2, 0.05


class Survey(NamedTuple):
    """All are levels but the last. Lists hold one array for each kind of reading."""

    centre: Any  # (windows, steps, targets): the mean of the simple forecasts
    forecasts: Any  # (windows, steps, targets, forecasts): each less `centre`
    as_read: list[Any]  # those forecasts as they were read, with NaN where the history has none
    details: list[Any]  # like `centre`: single rows of earlier cycles, or NaN
    # The next two are (windows, steps, known), and empty lists if nothing is known.
    contrasts: list[Any]  # the known channels at the step, less their values at other rows
    surroundings: list[Any]  # the known channels at the step, and their means around it
    volatility: Any  # (windows, spans, targets): the log of recent moves over the usual move


def survey(history: History, steps: np.ndarray, usual_move: np.ndarray) -> Survey:
    """`steps` is `(windows, steps)`, or has one row for all windows."""
    xp, geometry = history.xp, history.geometry
    spans = spans_of(geometry)
    means = _level(history, _ORIGIN, np.array([spans]))
    levels = {span: means[:, i : i + 1] for i, span in enumerate(spans)}
    zeros = xp.zeros_like(history.at("targets", 0 * steps))

    last_value = geometry.last_targets(history.inputs(ahead=0))
    flat, fallback = _completed(list(levels.values()), last_value, xp)
    forecasts, as_read, details = [level + zeros for level in flat], list(levels.values()), []
    for trend in _trend_forecasts(history, steps, spans):
        forecasts.append(missing.or_else(trend, fallback, xp))
        as_read.append(trend)
    for season in geometry.seasons:
        seasonal, rows = _seasonal_forecasts(history.for_season(season), steps, season, levels)
        as_read += seasonal
        seasonal, fallback = _completed(seasonal, fallback, xp)
        forecasts += seasonal
        details += rows
    stacked = xp.stack(forecasts, axis=-1)
    centre = xp.mean(stacked, axis=-1)

    total, count = history.total("moves", _ORIGIN, np.array([spans]))
    moves = (total / usual_move + _USUAL_MOVES) / (count + _USUAL_MOVES)
    contrasts, surroundings = _known_readings(history, steps) if geometry.known else ([], [])
    volatility = xp.log(moves + _LEAST_MOVE)
    return Survey(
        centre, stacked - centre[..., None], as_read, details, contrasts, surroundings, volatility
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


def _completed(forecasts: list[Any], fallback: Any, xp: Any) -> tuple[list[Any], Any]:
    """Put their mean, or else `fallback`, in place of the missing ones. Return that too."""
    usual = missing.or_else(missing.mean(forecasts, xp), fallback, xp)
    return [missing.or_else(forecast, usual, xp) for forecast in forecasts], usual


def _trend_forecasts(history: History, steps: np.ndarray, spans: list[int]) -> list[Any]:
    """Lines through the means of a short and a longer span: a recent trend, and a lasting one."""
    xp, forecasts = history.xp, []
    for short, long in sorted({(spans[0], spans[:3][-1]), (spans[:2][-1], spans[-1])}):
        if short == long:
            continue
        (near, n_near), (far, n_far) = (history.total("targets", _ORIGIN, x) for x in (short, long))
        level = missing.ratio(near, n_near, xp)
        # The middles of two spans lie half their difference apart.
        slope = 2 * missing.ratio(level - missing.ratio(far, n_far, xp), n_far - n_near, xp)
        forecasts.append(level + slope * ((n_near - 1) / 2 + steps[..., None].astype(float)))
    return forecasts


def _seasonal_forecasts(
    history: History, steps: np.ndarray, season: int, levels: dict[int, Any]
) -> tuple[list[Any], list[Any]]:
    """Forecasts from the rows at each step's phase, and some single rows around them."""
    xp, shortest = history.xp, history.geometry.seasons[0]
    offsets = _same_phase_offsets(history.geometry, steps, season)
    cycles = _by_cycle(history.at("targets", offsets))
    forecasts = [cycles[0]]
    if len(cycles) > 1:
        forecasts.append(missing.mean(cycles, xp, _CYCLE_DECAY))
    if len(cycles) > 2:
        forecasts.append(missing.trimmed_mean(cycles, xp))

    def moved_to_today(rows: list[Any], span: int) -> Any:
        """Today's level, plus how far those rows lay above the level that their cycle had."""
        earlier_origins = -season * np.arange(1, len(rows) + 1)[None, None]
        levels_then = _by_cycle(_level(history, earlier_origins, span))
        rises = [row - then for row, then in zip(rows, levels_then, strict=True)]
        return levels[span] + missing.mean(rises, xp, _CYCLE_DECAY)

    # Only within the shortest season does the last row alone say much about the level.
    spans = [span for span in levels if span <= season]
    first = spans[:2] if season == shortest else [spans[len(spans) // 2]]
    forecasts += [moved_to_today(cycles, span) for span in sorted({*first, *spans[-2:]})]

    width = 3 if season == shortest else shortest
    smoothed = _by_cycle(_level(history, offsets + width // 2, width))
    forecasts.append(moved_to_today(smoothed, spans[-1]))
    if season >= _LONG_SEASON:
        forecasts += _peaks_on_todays_level(history, offsets, cycles, season, levels)
    neighbours = [history.at("targets", offsets[..., 0] + side) for side in (-1, 1)]
    return forecasts, [*cycles[1:], *neighbours]


def _peaks_on_todays_level(
    history: History, offsets: np.ndarray, cycles: list[Any], season: int, levels: dict[int, Any]
) -> list[Any]:
    """A feast's peak comes back each year, even where the slow swing around it does not."""
    shortest = history.geometry.seasons[0]
    whole = 1 if season == shortest else shortest
    width = whole * max(3, season // _PEAKS_PER_CYCLE // whole)
    around = _by_cycle(_level(history, offsets + width // 2, width))
    peaks = [row - level for row, level in zip(cycles, around, strict=True)]
    peak = missing.mean(peaks, history.xp, _CYCLE_DECAY)
    return [level + peak for span, level in levels.items() if span >= whole][:2]


def _known_readings(history: History, steps: np.ndarray) -> tuple[list[Any], list[Any]]:
    xp, geometry = history.xp, history.geometry
    spans = spans_of(geometry)
    middle = min(spans, key=lambda span: abs(np.log(span / max(geometry.horizon / 2, 3))))
    others = [_known_mean(history, _ORIGIN, span) for span in (1, middle, spans[-1])]
    others += [history.at("known", steps + side) for side in (-1, 1)]
    for season in geometry.seasons:
        cycles = _by_cycle(history.at("known", _same_phase_offsets(geometry, steps, season)))
        others.append(cycles[0])
        if len(cycles) > 1:
            others.append(missing.mean(cycles, xp, _CYCLE_DECAY))

    now = history.at("known", steps)
    around = [_known_mean(history, steps, span) for span in spans[1:4]]
    around += [_known_mean(history, steps + span, span) for span in spans[2:3]]
    contrasts = [
        xp.clip(missing.or_zero(now - x, xp), -_LARGEST_CONTRAST, _LARGEST_CONTRAST) for x in others
    ]
    return contrasts, [missing.or_zero(x, xp) for x in (now, *(each - now for each in around))]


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
    return missing.ratio(total, count, history.xp, beyond=least)


def _known_mean(history: History, ends: np.ndarray, span: int) -> Any:
    return missing.ratio(*history.total("known", ends, span), history.xp)
