"""Finding outliers and level shifts in one target, from each row's past alone.

An *episode* starts at a row, or three in a row, far from what running medians expect. If the
series comes back, the episode's rows are outliers and are replaced by the expected values. If it
stays at a new level, the rows before it are moved to that level. Until either is clear the episode
is *open*, so what a forecast reads of a row depends on its origin, and never on later rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_darnn.data.grid import Grid, nan_median
from keras_darnn.data.table import Table

# A row's expected value is the median of so many rows before it, plus the median of how far the
# same phase lay above that in so many cycles.
_LEVEL_ROWS, _CYCLES = 7, 5
# The residuals' scale is their upper decile over three cycles, within these bounds on the rows.
_LEAST_SCALE_ROWS, _MOST_SCALE_ROWS, _LEAST_RESIDUALS = 90, 500, 10
_MOST_MEDIANS = 10  # Among few residuals, outliers themselves could set the decile.
_RECENT_ROWS = 14  # The scale is at least twice their median residual.
_SCALE_WITHOUT_NOISE = 0.05  # of the expected value
# In scales, of which one is 1.6 standard deviations: how far one row, or three, must deviate.
_ONE_ROW, _THREE_ROWS = 4.0, 1.75
_CONFIRMED = {1: 2.7, 3: 1.2}  # the same, once earlier outliers are replaced
_RETURNED = 0.3  # An episode ends at a row with less than this fraction of its mean deviation.
_RECURRING = 0.4  # With this fraction of a residual one season earlier, it is no outlier.
_SHORT = 2  # An episode of up to so many rows counts as outliers, even while it is open.
# A longer one must exceed so many standard deviations of the level's changes, over so many cycles.
_LEVEL_CHANGES, _LEVEL_CYCLES = 6, 20
# A shift is confirmed by three rows, four days, or a day of shorter steps. After so many episodes,
# it takes twice as long.
_FEW_EPISODES = 4
_EXTREME_RESIDUALS = 2  # It must also be so many times the third largest ordinary residual.
_PLATEAU = 0.35  # The deviations of a level shift vary by less than this fraction of their mean.
_LEAST_RATIO = 0.05  # A drop to less cannot be undone by dividing.
_LONGEST_CYCLES, _LONGEST_DAYS, _LONGEST_ROWS = 6, 600, (6, 100)


class Episode(NamedTuple):
    first: int  # a row of the table, as is the next
    last: int


@dataclass
class Outliers:
    """At origin `o`, a forecast reads row `t` as `settled[t] * gain[o] + offset[o]`.

    The last `n_open[o]` steps are the exception. They are read from `expected` if `discounts[o]`,
    and otherwise from `observed`. Each array has one entry for each row.
    """

    observed: np.ndarray
    expected: np.ndarray
    settled: np.ndarray
    gain: np.ndarray
    offset: np.ndarray
    n_open: np.ndarray
    discounts: np.ndarray
    replaced: list[Episode] = field(default_factory=list)
    shifts: list[Episode] = field(default_factory=list)  # each up to the row that confirmed it


_ARRAYS = ("observed", "expected", "settled", "gain", "offset", "n_open", "discounts")


def _longest_episode(table: Table, seasons: Sequence[int]) -> int:
    """The steps after which a deviation is no longer expected to end."""
    steps = float(_LONGEST_CYCLES * max(min(seasons, default=1), 5))
    if isinstance(table.times, pd.DatetimeIndex):
        steps = min(steps, _LONGEST_DAYS / table.clock.days)
    return int(np.clip(steps, *_LONGEST_ROWS))


def find_outliers(
    table: Table,
    values: np.ndarray,
    seasons: Sequence[int],
    is_explained: np.ndarray,
    is_to_fill: np.ndarray,
) -> Outliers:
    """`values` has one for each row, or NaN.

    Rows that are `is_explained` neither start nor end an episode. Those that are `is_to_fill`
    get their expected value.
    """
    search = _Search(table, np.where(is_to_fill, np.nan, values), seasons, is_explained, is_to_fill)
    search.run()
    found, cells = search.found, search.grid.cells

    def in_rows(episodes: list[Episode]) -> list[Episode]:
        return [
            Episode(
                int(np.searchsorted(cells, first)), int(np.searchsorted(cells, last, "right")) - 1
            )
            for first, last in sorted(episodes)
        ]

    arrays = {name: getattr(found, name)[cells] for name in _ARRAYS}
    return Outliers(**arrays, replaced=in_rows(found.replaced), shifts=in_rows(found.shifts))


class _Search:
    """Screens all rows at once, and then follows each candidate. Positions are cells of a grid."""

    def __init__(
        self,
        table: Table,
        values: np.ndarray,
        seasons: Sequence[int],
        is_explained: np.ndarray,
        is_to_fill: np.ndarray,
    ) -> None:
        self.seasons, self.season = seasons, min(seasons, default=0)
        self.longest = _longest_episode(table, seasons)
        scale_rows = int(np.clip(3 * self.season, _LEAST_SCALE_ROWS, _MOST_SCALE_ROWS))
        reach = (
            max(_LEVEL_CYCLES * self.season, scale_rows, self.longest, 2 * max(seasons, default=0))
            + _LEVEL_ROWS
            + 3
        )
        self.grid = grid = Grid(table, reach)
        self.series = grid.spread(table.series, -1)
        self.series_starts = grid.cells[np.flatnonzero(np.diff(table.series, prepend=-1))]
        self.series_ends = grid.cells[np.flatnonzero(np.diff(table.series, append=-1))] + 1
        is_dated = isinstance(table.times, pd.DatetimeIndex)
        days = table.clock.days if is_dated else np.inf
        self.shift_rows = int(np.clip(max(1 / days, 4 * (days < 2)), 3, self.longest // 2))

        y = grid.spread(values)
        level = grid.lagged_median(y, np.arange(1, _LEVEL_ROWS + 1))
        profile = np.zeros_like(y)
        if self.season:
            profile = grid.lagged_median(y - level, self.season * np.arange(1, _CYCLES + 1))
        expected = level + np.nan_to_num(profile)
        self.residuals = y - expected
        age = np.arange(grid.size) - self.series_starts[self.series]
        # A first cycle's residuals hold the season too, so they serve only until there are others.
        seasonal, early = self.residuals + 0 * profile, age < self.season + 2 * _LEAST_RESIDUALS
        scale, early_scale = (
            _scale(x, expected, scale_rows)
            for x in (seasonal, np.where(early, y - expected, np.nan))
        )
        self.scale = np.where(np.isnan(scale), early_scale, scale)
        self.reach, self.ordinary = scale_rows, np.nan_to_num(np.abs(seasonal))
        self.is_ignored = np.isnan(y) | grid.spread(is_explained, True)
        with np.errstate(invalid="ignore", divide="ignore"):
            scores = np.nan_to_num(self.residuals / self.scale, posinf=0, neginf=0)
            differs_from_level = (y - level) / self.residuals > _RETURNED
        # A first cycle cannot tell an outlier from the season.
        scores[self.is_ignored | np.isnan(profile)] = 0
        # A median of two cycles is half of any outlier in them, and makes an ordinary row extreme.
        self.scores = np.where(differs_from_level | (age >= 3 * self.season), scores, 0)
        # So an ordinary row with a large residual, in cycle two, shows an outlier in cycle one.
        is_ordinary = (np.abs(scores) > _ONE_ROW) & ~differs_from_level
        cells = np.flatnonzero(is_ordinary & (age < 2 * self.season))
        self.not_repeated = cells[~self.is_ignored[cells - self.season]]

        y = np.where(grid.spread(is_to_fill, False), expected, y)
        constants = np.ones_like(y), np.zeros_like(y), np.zeros(len(y), np.int16)
        self.found = Outliers(y, y.copy(), y.copy(), *constants, np.zeros(len(y), bool))
        self.free_from = 0  # the first cell after the last episode
        self.lengths: dict[int, list[int]] = {}  # of each series' episodes so far

    def run(self) -> None:
        """Follow the candidates in the order in which they are seen."""
        sides = np.sign(self.scores) * (np.abs(self.scores) > _THREE_ROWS)
        of_three = np.flatnonzero(np.abs(sides[:-2] + sides[1:-1] + sides[2:]) == 3)
        of_one = np.flatnonzero(np.abs(self.scores) > _ONE_ROW)
        candidates = [(cell, 1) for cell in of_one] + [(cell + 2, 3) for cell in of_three]
        for cell, n_rows in sorted(candidates + [(cell, 0) for cell in self.not_repeated]):
            if n_rows:
                self._follow(cell + 1 - n_rows, n_rows)
            else:
                self._replace_in_first_cycle(cell)

    def _replace_in_first_cycle(self, cell: int) -> None:
        """Replace the row one season before `cell`, for the origins from `cell` on."""
        found, earlier = self.found, cell - self.season
        if self.free_from <= earlier:
            found.settled[earlier] += self.residuals[cell] / found.gain[cell]
            found.n_open[earlier:cell] = np.arange(1, self.season + 1)
            found.replaced.append(Episode(earlier, earlier))

    def _follow(self, start: int, n_rows: int) -> None:
        """Record the episode that starts here, if it is one once earlier ones are taken out."""
        if start < self.free_from or self._recurs(start):
            return
        found, series, scale = self.found, self.series[start], self.scale[start]
        cells = np.arange(start, min(start + self.longest, self.series_ends[series]))
        gain, offset = found.gain[start], found.offset[start]
        y, expected = found.observed[cells], self._expected(start, len(cells)) * gain + offset
        # A running median lags a trend, by about as much as it has just done.
        lag = np.nan_to_num(nan_median(self.residuals[None, start - 3 : start]))
        expected += np.clip(lag, -scale, scale)
        deviations = (y - expected) * np.sign(self.residuals[start])
        if not (deviations[:n_rows] > _CONFIRMED[n_rows] * scale).all():
            return

        is_negative = found.observed[start - _LEVEL_ROWS : start + n_rows] < 0
        multiplies = expected[0] > scale and not is_negative.any()
        counts = ~self.is_ignored[cells]
        if multiplies:  # Where little is expected, as at night, a change of level hardly shows.
            relative = expected / expected[0]
            counts &= (relative > 0.8) | (relative * deviations[0] > _ONE_ROW * scale)

        def mean_so_far(x: np.ndarray) -> np.ndarray:
            return np.asarray(np.cumsum(np.where(counts, x, 0)) / np.cumsum(counts))

        # For the origin at each row of the episode: the shift that fits the rows so far.
        n, size = np.arange(1, len(cells) + 1), mean_so_far(deviations)
        x, change = expected if multiplies else np.ones(len(cells)), y - expected
        slope = mean_so_far(x * change) / mean_so_far(x * x)
        variance = mean_so_far(change**2) - slope * mean_so_far(x * change)
        is_large = size > _LEVEL_CHANGES * gain * self._level_change(start)
        # A season that varies much from cycle to cycle, as an epidemic's does, is no outlier.
        is_large &= (
            size > _EXTREME_RESIDUALS * np.sort(self.ordinary[start - self.reach : start])[-3]
        )
        is_large &= start - self.series_starts[series] >= 2 * self.season

        # The lengths of the series' earlier episodes say whether this one is likely to last.
        lengths = self.lengths.setdefault(series, [])
        n_longer = (np.array(lengths)[:, None] > n).sum(axis=0)
        discounts = (np.cumsum(counts) <= _SHORT) & (2 * n_longer <= len(lengths))
        is_shift = is_large & (variance < (_PLATEAU * size) ** 2) & ~discounts
        is_shift &= n >= self.shift_rows * (1 if len(lengths) < _FEW_EPISODES else 2)
        is_shift &= 2 * lengths.count(self.longest) >= n_longer
        slope = np.where(is_shift, slope, 0)
        ratio, step = 1 + slope * multiplies, slope * (not multiplies)

        returns = counts[1:] & (deviations[1:] < _RETURNED * size[:-1]) & (n[1:] > n_rows)
        length = int(np.argmax(returns)) + 1 if returns.any() else len(cells)
        seen, rows = slice(n_rows - 1, length), cells[:length]
        found.expected[rows] = (expected + 0 * y)[:length]  # NaN stays
        found.n_open[cells[seen]], found.discounts[cells[seen]] = n[seen], discounts[seen]
        found.gain[cells[seen]] = gain * ratio[seen]
        found.offset[cells[seen]] = offset * ratio[seen] + step[seen]
        lengths.append(length)
        self.free_from = start + length

        if is_large[length - 1]:
            self.ordinary[start : start + length + _LEVEL_ROWS] = 0
        if returns.any() and (length <= _SHORT or is_large[length - 1]):
            # A long episode's replacement leads up to the row that ended it.
            gap = np.clip(change[length], -scale, scale) * (length > _SHORT)
            replacement = found.expected[rows] + gap * n[:length] / (length + 1)
            found.settled[rows] = (replacement - offset) / gain
            found.replaced.append(Episode(start, rows[-1]))
        elif discounts[-1] and not returns.any():
            found.replaced.append(Episode(start, rows[-1]))
        elif is_shift[-1] and not returns.any():
            found.shifts.append(Episode(start, cells[np.argmax(is_shift)]))
            if ratio[-1] > _LEAST_RATIO:
                self._settle_shift(start, cells[-1], self.series_ends[series])

    def _settle_shift(self, start: int, last: int, end: int) -> None:
        """Keep the gain and offset of origin `last` until `end`."""
        found = self.found
        gain, offset = found.gain[last], found.offset[last]
        found.gain[last:end], found.offset[last:end] = gain, offset
        found.settled[start:end] = (found.observed[start:end] - offset) / gain

    def _recurs(self, cell: int) -> bool:
        """Whether the residual is seasonal: the last two cycles had it, as far as there are two."""
        first = self.series_starts[self.series[cell]]
        for season in self.seasons:
            slack = 2 if season > 31 else 0  # A year of weeks or days may be two steps off.
            earlier = [x for x in (cell - season, cell - 2 * season) if x >= first]
            ratios = [
                self.residuals[x - slack : x + slack + 1] / self.residuals[cell] for x in earlier
            ]
            needed = ratios if season == self.season else ratios[:1]
            if needed and all((x > _RECURRING).any() for x in needed):
                return True
        return False

    def _level_change(self, start: int) -> float:
        """The standard deviation of the changes in the mean from cycle to cycle, before `start`."""
        width = self.season or 3
        rows = self.found.settled[start - _LEVEL_CYCLES * width : start].reshape(-1, width)
        counts = np.count_nonzero(~np.isnan(rows), axis=1)
        changes = np.diff((np.nansum(rows, axis=1) / np.maximum(counts, 1))[counts > 0.8 * width])
        return float(changes.std()) if len(changes) else 0.0

    def _expected(self, start: int, length: int) -> np.ndarray:
        """As in the screening, but from the settled rows before `start` alone."""
        starts = start - self.season * np.arange(_CYCLES + 1)
        levels = nan_median(self.found.settled[starts[:, None] - np.arange(1, _LEVEL_ROWS + 1)])
        if not self.season:
            return np.full(length, levels[0])
        rows = self.found.settled[(np.arange(length) % self.season)[:, None] + starts[1:]]
        return np.asarray(levels[0] + np.nan_to_num(nan_median(rows - levels[1:])))


def _scale(residuals: np.ndarray, expected: np.ndarray, n_rows: int) -> np.ndarray:
    """Of the residuals before each cell. Exact fits, such as the zeros of a night, are left out."""
    sizes = pd.Series(np.abs(residuals)).shift(1)
    has_enough = sizes.rolling(n_rows).count() >= _LEAST_RESIDUALS
    inexact = sizes.where(sizes > 1e-9 * pd.Series(np.abs(expected)).shift(1))
    rolling = inexact.rolling(n_rows, _LEAST_RESIDUALS)
    usual = np.minimum(rolling.quantile(0.9), _MOST_MEDIANS * rolling.median())
    usual = usual.fillna(pd.Series(_SCALE_WITHOUT_NOISE * np.abs(expected)).where(has_enough))
    return np.fmax(usual, 2 * sizes.rolling(_RECENT_ROWS, 1).median()).where(has_enough).to_numpy()
