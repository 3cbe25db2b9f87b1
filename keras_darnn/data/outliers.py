"""Detecting outliers and level shifts in one target, using only each row's past.

A row, or three in a row, with a large residual from seasonal running medians starts an episode. If
the series returns to its level, the episode's rows are outliers and are replaced by their expected
values. If it stays at a new level, the earlier rows are rescaled to that level. Until one of the
two is established the episode is open. So the value that a forecast reads for a row depends on the
forecast's origin, and never on later rows.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_darnn.data.table import Grid, Table, nan_median

# A row's expected value is the median of the `_LEVEL_ROWS` before it, plus the median seasonal
# difference at its phase in the last `_CYCLES`.
_LEVEL_ROWS, _CYCLES = 7, 5
# The scale of the residuals is their upper decile over three cycles, within these bounds on the
# number of rows.
_MIN_SCALE_ROWS, _MAX_SCALE_ROWS, _MIN_RESIDUALS = 90, 500, 10
# The scale is at most this multiple of their median, so that outliers cannot set it.
_MAX_MEDIANS = 10
_RECENT_ROWS = 14  # It is at least twice the median of this many rows, in case the noise has grown.
_SCALE_WITHOUT_NOISE = 0.05  # If all residuals are zero, it is this fraction of the expected value.

# The thresholds for one residual and for three in a row. One scale is 1.6 standard deviations.
_ONE_ROW, _THREE_ROWS = 4.0, 1.75
_CONFIRMED = {1: 2.7, 3: 1.2}  # the same thresholds, after earlier outliers are replaced
_RECURRING = 0.4  # A residual is seasonal if earlier cycles had this fraction of it.
_RETURNED = 0.3  # An episode ends at a row with less than this fraction of its mean deviation.
# An episode that outlasts the shortest of these limits is no longer expected to end.
_LONGEST_CYCLES, _LONGEST_DAYS, _LONGEST_ROWS = 6, 600, (6, 100)

_SHORT = 2  # An episode of up to this many rows counts as outliers, even while it is open.
# A longer one must exceed `_LEVEL_CHANGES` standard deviations of the level's changes over
# `_LEVEL_CYCLES`, and `_EXTREME_RESIDUALS` times the third largest ordinary residual.
_LEVEL_CHANGES, _LEVEL_CYCLES, _EXTREME_RESIDUALS = 6, 20, 2
_PLATEAU = 0.35  # The deviations of a level shift vary by less than this fraction of their mean.
# It takes this long to confirm a level shift, or one day if steps are shorter than a day.
_SHIFT_ROWS, _SHIFT_DAYS = 3, 4
_FEW_EPISODES = 4  # After this many episodes in a series, it takes twice as long.
_MIN_RATIO = 0.05  # After a drop to a smaller fraction of the level, earlier rows are not rescaled.


class Episode(NamedTuple):
    first: int  # Both are rows of the table.
    last: int


@dataclass
class Outliers:
    """At origin `o`, a forecast reads row `t` as `cleaned[t] * gain[o] + offset[o]`.

    The last `n_open[o]` steps are the exception. They are read from `expected` if
    `uses_expected[o]`, and otherwise from `observed`. Each array has one entry for each row.
    """

    observed: np.ndarray
    expected: np.ndarray
    cleaned: np.ndarray
    gain: np.ndarray
    offset: np.ndarray
    n_open: np.ndarray
    uses_expected: np.ndarray
    replaced: list[Episode] = field(default_factory=list)
    shifts: list[Episode] = field(default_factory=list)  # each up to the row that confirmed it


def find_outliers(
    table: Table,
    values: np.ndarray,
    seasons: Sequence[int],
    is_explained: np.ndarray,
    is_to_fill: np.ndarray,
) -> Outliers:
    """Detect the outliers and level shifts in `values`, which has a number or NaN for each row.

    Rows where `is_explained` is true neither start nor end an episode. Rows where `is_to_fill` is
    true get their expected value.
    """
    screening = _Screening(table, np.where(is_to_fill, np.nan, values), seasons, is_explained)
    grid = screening.grid
    observed = np.where(grid.scatter(is_to_fill, False), screening.expected, screening.y)
    found = _Episodes(screening, observed).follow_all()

    def in_rows(episodes: list[Episode]) -> list[Episode]:
        return [Episode(*np.searchsorted(grid.cells, each).tolist()) for each in sorted(episodes)]

    arrays = {name: x[grid.cells] for name, x in vars(found).items() if isinstance(x, np.ndarray)}
    return Outliers(**arrays, replaced=in_rows(found.replaced), shifts=in_rows(found.shifts))


class _Screening:
    """All rows' residuals from seasonal running medians, and their scale, as arrays on `grid`."""

    def __init__(
        self, table: Table, values: np.ndarray, seasons: Sequence[int], is_explained: np.ndarray
    ) -> None:
        self.seasons, self.season = seasons, min(seasons, default=0)
        self.longest, self.shift_rows = _episode_lengths(table, self.season)
        self.scale_rows = int(np.clip(3 * self.season, _MIN_SCALE_ROWS, _MAX_SCALE_ROWS))
        reach = max(_CYCLES * self.season, self.scale_rows, self.longest) + _LEVEL_ROWS
        self.grid = grid = Grid(table, reach)
        self.series = grid.scatter(table.series, -1)
        self.series_starts = grid.cells[np.flatnonzero(np.diff(table.series, prepend=-1))]
        self.series_ends = grid.cells[np.flatnonzero(np.diff(table.series, append=-1))] + 1
        self.age = np.arange(grid.size) - self.series_starts[self.series]

        self.y = y = grid.scatter(values)
        self.is_ignored = np.isnan(y) | grid.scatter(is_explained, True)
        self.level = grid.lagged_median(y, np.arange(1, _LEVEL_ROWS + 1))
        profile = np.zeros_like(y)
        if self.season:
            profile = grid.lagged_median(y - self.level, self.season * np.arange(1, _CYCLES + 1))
        self.expected = self.level + np.nan_to_num(profile)
        self.residuals = y - self.expected
        # Residuals in the first cycle include the season, and set the scale only at the start.
        self.seasonal_residuals = np.where(np.isnan(profile), np.nan, self.residuals)
        scale = self._scale(self.seasonal_residuals)
        is_early = self.age < self.season + 2 * _MIN_RESIDUALS
        early_scale = self._scale(np.where(is_early, self.residuals, np.nan))
        self.scale = np.where(np.isnan(scale), early_scale, scale)

    def candidates(self) -> list[tuple[int, int]]:
        """Return `(cell, n_rows)` for each possible episode, in order.

        `cell` is where `n_rows` extreme residuals, 1 or 3, end. With 0, the outlier lies in the
        first cycle, one season before `cell`.
        """
        with np.errstate(invalid="ignore", divide="ignore"):
            scores = np.nan_to_num(self.seasonal_residuals / self.scale, posinf=0, neginf=0)
            differs_from_level = (self.y - self.level) / self.residuals > _RETURNED
        scores[self.is_ignored] = 0
        # A median of one or two cycles holds their outliers, and makes ordinary rows look extreme.
        # In the second cycle, such a row shows an outlier in the first.
        looks_extreme = (np.abs(scores) > _ONE_ROW) & ~differs_from_level
        of_first_cycle = np.flatnonzero(looks_extreme & (self.age < 2 * self.season))
        scores[~differs_from_level & (self.age < 3 * self.season)] = 0

        sides = np.sign(scores) * (np.abs(scores) > _THREE_ROWS)
        cells = {
            0: of_first_cycle[~self.is_ignored[of_first_cycle - self.season]],
            1: np.flatnonzero(np.abs(scores) > _ONE_ROW),
            3: np.flatnonzero(np.abs(sides[:-2] + sides[1:-1] + sides[2:]) == 3) + 2,
        }
        return sorted((int(cell), n_rows) for n_rows, each in cells.items() for cell in each)

    def recurs(self, cell: int) -> bool:
        """Whether the last cycle had a similar residual. The shortest season needs two."""
        for season in self.seasons:
            slack = 2 if season > 31 else 0  # A year of weeks or days may be two steps off.
            lags = [season, 2 * season] if season == self.season else [season]
            earlier = [cell - lag for lag in lags if lag <= self.age[cell]]
            around = [self.residuals[each - slack : each + slack + 1] for each in earlier]
            if around and all((x / self.residuals[cell] > _RECURRING).any() for x in around):
                return True
        return False

    def _scale(self, residuals: np.ndarray) -> np.ndarray:
        """Return the scale of the residuals before each cell, leaving out those that are zero."""
        sizes, expected = pd.Series(np.abs(residuals)).shift(1), pd.Series(np.abs(self.expected))
        has_enough = sizes.rolling(self.scale_rows).count() >= _MIN_RESIDUALS
        inexact = sizes.where(sizes > 1e-9 * expected.shift(1))
        rolling = inexact.rolling(self.scale_rows, _MIN_RESIDUALS)
        usual = rolling.quantile(0.9).clip(upper=_MAX_MEDIANS * rolling.median())
        usual = usual.fillna(_SCALE_WITHOUT_NOISE * expected)
        recent = 2 * sizes.rolling(_RECENT_ROWS, 1).median()
        return np.where(has_enough, np.fmax(usual, recent), np.nan)


def _episode_lengths(table: Table, season: int) -> tuple[int, int]:
    """Return the longest length of an episode, and the length that confirms a shift, in steps."""
    longest, to_confirm = float(_LONGEST_CYCLES * max(season, 5)), 0.0
    if isinstance(table.times, pd.DatetimeIndex):
        days = table.frequency.days
        longest = min(longest, _LONGEST_DAYS / days)
        to_confirm = max(1 / days, _SHIFT_DAYS * (days < 2))
    longest = np.clip(longest, *_LONGEST_ROWS)
    return int(longest), int(np.clip(to_confirm, _SHIFT_ROWS, longest // 2))


class _EpisodeStatistics(NamedTuple):
    """Running statistics of an episode, with one entry for each of its rows."""

    expected: np.ndarray
    is_counted: np.ndarray  # whether the row counts as evidence on the episode
    deviations: np.ndarray  # from `expected`, with the sign of the first taken as positive
    size: np.ndarray  # the running mean of the deviations
    is_plateau: np.ndarray  # whether one level shift fits the rows so far
    ratio: np.ndarray  # That shift maps `y` to `y * ratio + step`.
    step: np.ndarray


class _Episodes:
    """Examines each candidate in turn, and records outliers and level shifts in `found`."""

    def __init__(self, screening: _Screening, y: np.ndarray) -> None:
        self.screening = screening
        no_episode = np.ones_like(y), np.zeros_like(y), np.zeros(len(y), np.int32)
        self.found = Outliers(y, y.copy(), y.copy(), *no_episode, np.zeros(len(y), bool))
        self.ordinary_residuals = np.nan_to_num(np.abs(screening.seasonal_residuals))
        self.free_from = 0  # the first cell after the last episode
        self.lengths: dict[int, list[int]] = defaultdict(list)  # of each series' episodes so far

    def follow_all(self) -> Outliers:
        for cell, n_rows in self.screening.candidates():
            if n_rows:
                self._follow(cell + 1 - n_rows, n_rows)
            else:
                self._replace_in_first_cycle(cell)
        return self.found

    def _replace_in_first_cycle(self, cell: int) -> None:
        """Replace the row one season before `cell`, for the origins from `cell` on."""
        found, earlier = self.found, cell - self.screening.season
        if self.free_from <= earlier:
            found.cleaned[earlier] += self.screening.residuals[cell] / found.gain[cell]
            found.replaced.append(Episode(earlier, earlier))
            self._keep_open(earlier, cell - earlier)

    def _keep_open(self, start: int, length: int) -> None:
        origins = self.found.n_open[start : start + length]
        np.maximum(origins, np.arange(1, length + 1), out=origins)

    def _follow(self, start: int, n_rows: int) -> None:
        """Record the episode from `start`, if it stays extreme with earlier outliers replaced."""
        screening, found = self.screening, self.found
        if start < self.free_from or screening.recurs(start):
            return
        series, scale = screening.series[start], screening.scale[start]
        cells = np.arange(start, min(start + screening.longest, screening.series_ends[series]))
        statistics, n = self._statistics(cells, n_rows), np.arange(1, len(cells) + 1)
        if not (statistics.deviations[:n_rows] > _CONFIRMED[n_rows] * scale).all():
            return
        returns = statistics.deviations[1:] < _RETURNED * statistics.size[:-1]
        returns &= statistics.is_counted[1:] & (n[1:] > n_rows)
        length = int(np.argmax(returns)) + 1 if returns.any() else len(cells)

        # What each origin in the episode reads.
        is_large = statistics.size > self._min_deviation(start)
        uses_expected, is_shift = self._classify(statistics, is_large, self.lengths[series])
        gain, offset, rows = found.gain[start], found.offset[start], cells[:length]
        ratio = np.where(is_shift, statistics.ratio, 1)
        step = np.where(is_shift, statistics.step, 0)
        found.gain[rows] = gain * ratio[:length]
        found.offset[rows] = (offset * ratio + step)[:length]
        found.uses_expected[rows] = (uses_expected & (n >= n_rows))[:length]
        found.expected[rows] = np.where(
            np.isnan(found.observed[rows]), np.nan, statistics.expected[:length]
        )
        self._keep_open(start, length)
        self.lengths[series].append(length)
        self.free_from = start + length
        if is_large[length - 1]:
            self.ordinary_residuals[start : start + length + _LEVEL_ROWS] = 0

        # What later origins read.
        last = np.flatnonzero(~np.isnan(found.observed[rows]))[-1]
        if returns.any():
            if length <= _SHORT or is_large[length - 1]:
                # A long episode's replacement gets a ramp that meets the row which ended it.
                gap = np.clip(
                    found.observed[cells[length]] - statistics.expected[length], -scale, scale
                )
                ramp = gap * n[:length] / (length + 1) if length > _SHORT else 0
                found.cleaned[rows] = (found.expected[rows] + ramp - offset) / gain
                found.replaced.append(Episode(start, start + last))
        elif uses_expected[last]:
            found.replaced.append(Episode(start, start + last))
        elif is_shift[last]:
            found.shifts.append(Episode(start, start + int(np.argmax(is_shift))))
            if ratio[-1] > _MIN_RATIO:
                self._apply_shift(start, cells[-1], screening.series_ends[series])

    def _statistics(self, cells: np.ndarray, n_rows: int) -> _EpisodeStatistics:
        screening, found, start = self.screening, self.found, cells[0]
        y, scale = found.observed[cells], screening.scale[start]
        expected = self._expected(start, len(cells)) * found.gain[start] + found.offset[start]
        # A running median lags behind a trend, so its recent median residual is added.
        lag = np.nan_to_num(nan_median(screening.residuals[None, start - 3 : start]))
        expected += np.clip(lag, -scale, scale)
        change = y - expected
        deviations = change * np.sign(screening.residuals[start])

        is_negative = found.observed[start - _LEVEL_ROWS : start + n_rows] < 0
        multiplies = expected[0] > scale and not is_negative.any()
        is_counted = ~screening.is_ignored[cells]
        if multiplies:  # Where little is expected, as at night, a change of level hardly shows.
            relative = expected / expected[0]
            is_counted &= (relative > 0.8) | (relative * deviations[0] > _ONE_ROW * scale)

        def mean_so_far(x: np.ndarray) -> np.ndarray:
            return np.asarray(np.cumsum(np.where(is_counted, x, 0)) / np.cumsum(is_counted))

        # Least squares for `change = slope * x`.
        x, size = expected if multiplies else np.ones(len(cells)), mean_so_far(deviations)
        slope = mean_so_far(x * change) / mean_so_far(x * x)
        variance = mean_so_far(change**2) - slope * mean_so_far(x * change)
        shift = 1 + slope * multiplies, slope * (not multiplies)
        return _EpisodeStatistics(
            expected, is_counted, deviations, size, variance < (_PLATEAU * size) ** 2, *shift
        )

    def _classify(
        self, statistics: _EpisodeStatistics, is_large: np.ndarray, lengths: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each row, whether the episode so far counts as outliers, and as a shift.

        The `lengths` of the series' earlier episodes indicate how likely this one is to last.
        """
        n = np.arange(1, len(is_large) + 1)
        n_longer = (np.array(lengths)[:, None] > n).sum(axis=0)
        uses_expected = (np.cumsum(statistics.is_counted) <= _SHORT) & (
            2 * n_longer <= len(lengths)
        )
        is_shift = is_large & statistics.is_plateau & ~uses_expected
        is_shift &= n >= self.screening.shift_rows * (1 if len(lengths) < _FEW_EPISODES else 2)
        is_shift &= 2 * lengths.count(self.screening.longest) >= n_longer
        return uses_expected, is_shift

    def _min_deviation(self, start: int) -> float:
        """Return the mean deviation below which a long episode counts as ordinary variation.

        It allows for a level that drifts, and for a season whose size varies between cycles.
        """
        screening, width = self.screening, self.screening.season or 3
        if screening.age[start] < 2 * screening.season:
            return np.inf
        cycles = min(_LEVEL_CYCLES, screening.age[start] // width + 1)
        rows = self.found.cleaned[start - cycles * width : start].reshape(-1, width)
        counts = np.count_nonzero(~np.isnan(rows), axis=1)
        changes = np.diff((np.nansum(rows, axis=1) / np.maximum(counts, 1))[counts > 0.8 * width])
        drift_std = self.found.gain[start] * changes.std() if len(changes) else 0.0
        extreme = np.sort(self.ordinary_residuals[start - screening.scale_rows : start])[-3]
        return float(max(_LEVEL_CHANGES * drift_std, _EXTREME_RESIDUALS * extreme))

    def _apply_shift(self, start: int, last: int, end: int) -> None:
        """Apply the gain and offset of origin `last` to all origins up to `end`."""
        found = self.found
        gain, offset = found.gain[last], found.offset[last]
        found.gain[last:end], found.offset[last:end] = gain, offset
        found.cleaned[start:end] = (found.observed[start:end] - offset) / gain

    def _expected(self, start: int, length: int) -> np.ndarray:
        """Return the expected values of `length` rows, from the cleaned rows before `start`."""
        season, cleaned = self.screening.season, self.found.cleaned
        starts = start - season * np.arange(_CYCLES + 1)
        levels = nan_median(cleaned[starts[:, None] - np.arange(1, _LEVEL_ROWS + 1)])
        if not season:
            return np.full(length, levels[0])
        rows = cleaned[(np.arange(length) % season)[:, None] + starts[1:]]
        return np.asarray(levels[0] + np.nan_to_num(nan_median(rows - levels[1:])))
