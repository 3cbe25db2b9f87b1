"""Detecting outliers in one target, using only each row's past.

A row, or three in a row, with a large residual from seasonal running medians starts an episode. If
the series returns to its level, the episode's rows are outliers and are replaced by their expected
values. Until then the episode is open. So the value that a forecast reads for a row depends on the
forecast's origin, and never on later rows. `recipes.weighing` checks whether that helped.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_darnn.forecasting.data.table import Grid, Table, nan_median
from keras_darnn.forecasting.data.windows import WindowSpec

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
_CONFIRMED = {True: 2.7, False: 1.2}  # the same thresholds, after earlier outliers are replaced
_RECURRING = 0.4  # A residual is seasonal if earlier cycles had this fraction of it.
_RETURNED = 0.3  # An episode ends at a row with less than this fraction of its mean deviation.
# An episode that outlasts the shortest of these limits is no longer expected to end.
_LONGEST_CYCLES, _LONGEST_DAYS, _LONGEST_ROWS = 6, 600, (6, 100)

SHORT = 2  # An episode of up to this many rows counts as outliers, even while it is open.
# A longer one must exceed `_LEVEL_CHANGES` standard deviations of the level's changes over
# `_LEVEL_CYCLES`, and `_EXTREME_RESIDUALS` times the third largest ordinary residual.
_LEVEL_CHANGES, _LEVEL_CYCLES, _EXTREME_RESIDUALS = 6, 20, 2
# The prior probability that one extreme row is a new level: in noise and in a random walk, and in
# a running total. A jump of over `_MAX_JUMP` times the largest recent value gets the first.
_LASTING, _LASTING_IN_TOTAL, _MAX_JUMP = (0.2, 0.45), 0.95, 2
_MOSTLY = 2 / 3
_SIMILAR = 2  # Episodes are alike if their sizes differ by less than this factor.


class Episode(NamedTuple):
    first: int  # Both are rows of the table.
    last: int


@dataclass
class Outliers:
    """At origin `o`, a forecast reads `cleaned`, except in the last `n_open[o]` steps.

    Those are read from `expected` if `lasting[o]` is positive, and otherwise from `observed`. Each
    array has one entry for each row.
    """

    observed: np.ndarray
    expected: np.ndarray
    cleaned: np.ndarray
    n_open: np.ndarray
    lasting: np.ndarray  # in a short open episode, the probability that it is a new level; else 0
    replaced: list[Episode] = field(default_factory=list)


def find_outliers(
    table: Table,
    values: np.ndarray,
    spec: WindowSpec,
    is_explained: np.ndarray,
    is_to_fill: np.ndarray,
) -> Outliers:
    """Detect the outliers in `values`, which has a number or NaN for each row.

    Rows where `is_explained` is true neither start nor end an episode. Rows where `is_to_fill` is
    true get their expected value.
    """
    screening = _Screening(table, np.where(is_to_fill, np.nan, values), spec.seasons, is_explained)
    grid = screening.grid
    observed = np.where(grid.scatter(is_to_fill, False), screening.expected, screening.y)
    found = _Episodes(screening, observed, spec.horizon).follow_all()
    arrays = {name: x[grid.cells] for name, x in vars(found).items() if isinstance(x, np.ndarray)}
    replaced = [Episode(*np.searchsorted(grid.cells, x).tolist()) for x in sorted(found.replaced)]
    return Outliers(**arrays, replaced=replaced)


class _Screening:
    """All rows' residuals from seasonal running medians, and their scale, as arrays on `grid`."""

    def __init__(
        self, table: Table, values: np.ndarray, seasons: Sequence[int], is_explained: np.ndarray
    ) -> None:
        self.seasons, self.season = seasons, min(seasons, default=0)
        self.longest = _longest_episode(table, self.season)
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

        `cell` is where `n_rows` large residuals, 1 or 3, end. With 0, the outlier lies in the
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
            1: np.flatnonzero(sides),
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


def _longest_episode(table: Table, season: int) -> int:
    longest = float(_LONGEST_CYCLES * max(season, 5))
    if isinstance(table.times, pd.DatetimeIndex):
        longest = min(longest, _LONGEST_DAYS / table.frequency.days)
    return int(np.clip(longest, *_LONGEST_ROWS))


class _Episodes:
    """Examines each candidate in turn, and records the outliers in `found`."""

    def __init__(self, screening: _Screening, y: np.ndarray, horizon: int) -> None:
        self.screening = screening
        # An episode of this length has lasted, as far as a forecast is concerned.
        self.long = min(SHORT + max(horizon, screening.season, _LEVEL_ROWS), screening.longest)
        self.found = Outliers(y, y.copy(), y.copy(), np.zeros(len(y), np.int32), np.zeros(len(y)))
        self.ordinary_residuals = np.nan_to_num(np.abs(screening.seasonal_residuals))
        self.free_from = 0  # the first cell after the last episode
        # The length and the first deviation of each series' episodes so far.
        self.earlier: dict[int, list[tuple[int, float]]] = defaultdict(list)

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
            found.cleaned[earlier] += self.screening.residuals[cell]
            found.replaced.append(Episode(earlier, earlier))
            self._keep_open(earlier, cell - earlier)

    def _keep_open(self, start: int, length: int) -> None:
        origins = self.found.n_open[start : start + length]
        np.maximum(origins, np.arange(1, length + 1), out=origins)

    def _follow(self, start: int, n_rows: int) -> None:
        """Record the episode from `start`, if it stays extreme with earlier outliers replaced."""
        screening, found = self.screening, self.found
        series, scale = screening.series[start], screening.scale[start]
        residual = abs(screening.residuals[start])
        is_extreme = n_rows == 1 and residual > _ONE_ROW * scale
        # Where such jumps have mostly been new levels, one need not be extreme, or wait for more.
        is_clear = is_extreme or n_rows == 3 or self._has_shifted(start, residual)
        if start < self.free_from or not is_clear or screening.recurs(start):
            return
        cells = np.arange(start, min(start + screening.longest, screening.series_ends[series]))
        expected, deviations, is_counted = self._deviations(cells, n_rows)
        if not (deviations[:n_rows] > _CONFIRMED[is_extreme] * scale).all():
            return
        n, n_counted = np.arange(1, len(cells) + 1), np.cumsum(is_counted)
        size = np.cumsum(np.where(is_counted, deviations, 0)) / n_counted

        # It ends when the series returns, or at an outlier from the episode's own level.
        later, near = deviations[1:], _RETURNED * size[:-1]
        returns = (later < near) & (-later < np.maximum(near, _ONE_ROW * scale))
        returns &= is_counted[1:]
        breaks = np.abs(screening.residuals[cells[1:]]) > _ONE_ROW * screening.scale[cells[1:]]
        breaks &= (np.abs(later - size[:-1]) > size[:-1]) & (n[1:] > _LEVEL_ROWS)
        ends = (returns | breaks & ~screening.is_ignored[cells[1:]]) & (n[1:] > n_rows)
        length = int(np.argmax(np.append(ends, True))) + 1
        has_returned = length < len(cells) and returns[length - 1]

        # What each origin in the episode reads.
        rows, is_short = cells[:length], (n_counted <= SHORT) & (n >= n_rows)
        found.lasting[rows] = (self._lasting(start, deviations[0], n_counted) * is_short)[:length]
        found.expected[rows] = np.where(np.isnan(found.observed[rows]), np.nan, expected[:length])
        self._keep_open(start, length)
        self.earlier[series].append((length, deviations[0]))
        self.free_from = start + length
        is_large = size[length - 1] > self._min_deviation(start)
        if is_large:
            self.ordinary_residuals[start : start + length + _LEVEL_ROWS] = 0

        # What later origins read.
        last = np.flatnonzero(~np.isnan(found.observed[rows]))[-1]
        if has_returned and (length <= SHORT or is_large):
            # A long episode's replacement gets a ramp that meets the row which ended it.
            gap = np.clip(found.observed[cells[length]] - expected[length], -scale, scale)
            ramp = gap * n[:length] / (length + 1) if length > SHORT else 0
            found.cleaned[rows] = found.expected[rows] + ramp
            found.replaced.append(Episode(start, start + last))
        elif not has_returned and 0 < found.lasting[start + last] <= 0.5:
            found.replaced.append(Episode(start, start + last))

    def _deviations(self, cells: np.ndarray, n_rows: int) -> tuple[np.ndarray, ...]:
        """Return the expected values, the deviations, and which rows count as evidence.

        A deviation is positive if it has the sign of the first.
        """
        screening, found, start = self.screening, self.found, cells[0]
        scale = screening.scale[start]
        # A running median lags behind a trend, so its recent median residual is added.
        lag = np.nan_to_num(nan_median(screening.residuals[None, start - 3 : start]))
        expected = self._expected(start, len(cells)) + np.clip(lag, -scale, scale)
        deviations = (found.observed[cells] - expected) * np.sign(screening.residuals[start])

        is_negative = found.observed[start - _LEVEL_ROWS : start + n_rows] < 0
        is_counted = ~screening.is_ignored[cells]
        if expected[0] > scale and not is_negative.any():
            # Where little is expected, as at night, a change of level hardly shows.
            relative = expected / expected[0]
            is_counted &= (relative > 0.8) | (relative * deviations[0] > _ONE_ROW * scale)
        return expected, deviations, is_counted

    def _prior(self, start: int, size: float) -> float:
        """Return the probability of a new level after one row, judged by the ordinary rows."""
        before = slice(start - self.screening.scale_rows, start)
        rows, signs = (
            self.screening.y[before],
            np.sign(np.nan_to_num(self.screening.residuals[before])),
        )
        if size > _MAX_JUMP * np.abs(np.nan_to_num(rows)).max():
            return _LASTING[0]
        changes = np.diff(self.screening.y[before.start : start + 1])
        if not (changes < 0).any() and (changes > 0).sum() > _MIN_RESIDUALS:
            return _LASTING_IN_TOTAL
        persistence = signs[1:] @ signs[:-1] / max(signs @ signs, 1)
        return float(np.interp(persistence, [0, 0.5], _LASTING))

    def _lasting(self, start: int, size: float, n_rows: np.ndarray) -> np.ndarray:
        """Return the probability that an episode of `n_rows` so far is a new level.

        It is the rule of succession over the series' earlier episodes of a similar `size`. Where
        most of them went on and many then ended, they are bursts: it is 0, and the rows are kept.
        """
        screening, prior = self.screening, 1 - (1 - self._prior(start, size)) ** n_rows
        lengths, sizes = np.reshape(self.earlier[screening.series[start]], (-1, 2)).T
        lengths = lengths[np.abs(np.log(sizes / size)) < np.log(_SIMILAR), None]
        goes_on, lasts = (
            ((lengths >= x).sum() + 2 * prior) / ((lengths >= n_rows).sum(axis=0) + 2)
            for x in (SHORT + 1, self.long)
        )
        return np.where((goes_on > 0.5) & (lasts < _MOSTLY * goes_on), 0, lasts)

    def _has_shifted(self, start: int, size: float) -> bool:
        has_lasted = any(n >= self.long for n, _ in self.earlier[self.screening.series[start]])
        return has_lasted and self._lasting(start, size, np.ones(1))[0] > _MOSTLY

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
        drift_std = changes.std() if len(changes) else 0.0
        extreme = np.sort(self.ordinary_residuals[start - screening.scale_rows : start])[-3]
        return float(max(_LEVEL_CHANGES * drift_std, _EXTREME_RESIDUALS * extreme))

    def _expected(self, start: int, length: int) -> np.ndarray:
        """Return the expected values of `length` rows, from the cleaned rows before `start`."""
        season, cleaned = self.screening.season, self.found.cleaned
        starts = start - season * np.arange(_CYCLES + 1)
        levels = nan_median(cleaned[starts[:, None] - np.arange(1, _LEVEL_ROWS + 1)])
        if not season:
            return np.full(length, levels[0])
        rows = cleaned[(np.arange(length) % season)[:, None] + starts[1:]]
        return np.asarray(levels[0] + np.nan_to_num(nan_median(rows - levels[1:])))
