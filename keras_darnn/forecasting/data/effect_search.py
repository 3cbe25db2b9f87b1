"""Finding the `Effects` on each target, by forward selection.

Rows are compared with those at the same phase of nearby cycles, so that neither the level nor the
season needs a model. An effect is kept only if it makes these comparisons clearly closer, and
shows as soon as its feature changes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_darnn.forecasting.data.effects import (
    DAY_NUMBERS,
    MIN_FACTOR,
    Effect,
    Effects,
    Feature,
    steps_since,
    time_feature,
)
from keras_darnn.forecasting.data.table import Grid, Table
from keras_darnn.forecasting.times.frequency import as_numbers

_CYCLES_AROUND = 4  # A row is compared with this many cycles on each side,
_LONGEST_REFERENCE_DAYS = 7  # of a season that is no longer than this if steps are days or less.
_MAX_PAIRS, _MAX_TRIES, _ITERATIONS = 40_000, 12, 8
# Many features are tested, so an effect needs this z-score, and this gain in log-likelihood beyond
# one for each of its values.
_MIN_Z, _PENALTY = 4.5, 4
# A curve takes more knots only if that lowers its held-out error by the factor `_BEND_MARGIN`.
_KNOTS, _BEND_MARGIN = (2, 3, 5, 9, 17), 0.97
# An effect must shrink the errors of the rows that it changes, and their jumps, to these fractions.
_ERROR_MARGIN, _JUMP_MARGIN = 0.85, 0.85
# A covariate that is no flag must also beat a straight additive line, which the recipe has anyway.
_LINE_MARGIN = 0.9
_NONZERO_ROWS = 0.1  # In a closure, values other than zero are at most this common, relatively.
_P_VALUE = 0.001
# A special day's effect is at least `_MIN_EFFECT` of the level, and three quarters of its
# occurrences show the fraction `_CONSISTENT` of it.
_MIN_EFFECT, _CONSISTENT = 0.05, 0.4
_FALSE_DISCOVERIES = 0.05
_MIN_YEARS, _MIN_MONTHS, _MIN_CYCLES = 2, 3, 4


def find_effects(
    table: Table,
    labels: np.ndarray,
    first_known: int,
    seasons: Sequence[int],
    with_days: bool,
    with_cycles: bool,
) -> Effects:
    """Estimate the effects. `labels` are the table's, with NaN in the rows to leave out."""
    known = table.values[:, first_known:]
    seen = pd.DataFrame(known[~np.isnan(labels).all(axis=1)])
    moments = np.nan_to_num([seen.mean(), seen.std(), seen.diff().std()]).T.tolist()
    found = Effects((), moments, float(as_numbers(table.times).min()))
    features = _Features(table, known, seasons, found.epoch, with_days, with_cycles)
    for target, y in enumerate(labels.T):
        if np.nansum(np.abs(y)) > 0:
            search = _Search(features, target, y)
            search.add_closures()
            search.add_curves()
            # Rows that an additive effect may explain must not make their day special.
            search.y[replace(found, effects=search.found).is_unusual(known)] = np.nan
            search.add_patterns_in_time()
            found = replace(found, effects=[*found.effects, *search.found])
    return found


class _Features:
    """A table's features, and the rows that each of its rows is compared with."""

    def __init__(
        self,
        table: Table,
        known: np.ndarray,
        seasons: Sequence[int],
        epoch: float,
        with_days: bool,
        with_cycles: bool,
    ) -> None:
        self.table, self.known, self.seasons = table, known, seasons
        self.with_days, self.with_cycles = with_days, with_cycles
        self.steps = steps_since(table, epoch).astype(int) if with_cycles else table.steps
        self._of_time = cache(lambda feature: time_feature(table, feature, epoch))

        length = table.longest_series(np.ones(len(known), bool))
        if isinstance(table.times, pd.DatetimeIndex) and table.frequency.days <= 1:
            longest = (_LONGEST_REFERENCE_DAYS + 0.5) / table.frequency.days
            seasons = [season for season in seasons if season <= longest]
        season = max((x for x in seasons if x * _CYCLES_AROUND <= length), default=1)
        self.lags = season * np.arange(1, _CYCLES_AROUND + 1)
        self.grid = grid = Grid(table, self.lags[-1] + 1)

        # `(2, pairs)`: each pair's row, and that one or two cycles before it.
        rows = grid.scatter(np.arange(len(known)), -1)
        cells = np.hstack([[grid.cells, grid.cells - lag] for lag in self.lags[:2]])
        cells = cells[:, (rows[cells] >= 0).all(axis=0) & (rows[cells - 1] >= 0).all(axis=0)]
        chosen = np.random.default_rng(0).permutation(cells.shape[1])[:_MAX_PAIRS]
        self.pairs = rows[cells[:, chosen]]
        self.pairs = self.pairs[:, np.argsort(table.times[self.pairs[0]], kind="stable")]
        # The series of a panel are correlated, so `k` of them count as `√k`.
        sampled = len(chosen) / max(cells.shape[1], 1)
        self.correlated_series = max(np.sqrt(len(table.series_names)) * sampled, 1)

    def __call__(self, feature: Feature) -> np.ndarray:
        return self.known[:, feature] if isinstance(feature, int) else self._of_time(feature)

    def expected(self, y: np.ndarray) -> np.ndarray:
        """Return the median of each row's phase in the cycles around it."""
        lags = np.append(self.lags, -self.lags)
        return self.grid.lagged_median(self.grid.scatter(y), lags)[self.grid.cells]


class _Search:
    """The effects found so far on one target, and `y`, the target without them."""

    def __init__(self, features: _Features, target: int, y: np.ndarray) -> None:
        self.features, self.target, self.y = features, target, y.copy()
        self.is_non_negative = not (y < 0).any()
        sizes = pd.Series(np.abs(y)).groupby(features.table.series).transform("mean").to_numpy()
        self.sizes = np.where(sizes > 0, sizes, 1)  # so that no series outweighs the others
        self.found: list[Effect] = []

    def add_closures(self) -> None:
        """Add a factor of zero at a channel's lowest or highest value, if `y` is zero there."""
        for channel, x in enumerate(self.features.known.T):
            is_seen = ~np.isnan(x + self.y)
            x, is_zero = x[is_seen], self.y[is_seen] == 0
            varies = len(x) and x.min() < x.max()
            for value, other in [(x.min(), x.max()), (x.max(), x.min())] if varies else ():
                there, elsewhere = is_zero[x == value], is_zero[x != value]
                p_value = ((elsewhere.sum() + 0.5) / (len(elsewhere) + 0.5)) ** there.sum()
                if (~there).mean() <= _NONZERO_ROWS * (~elsewhere).mean() and p_value < _P_VALUE:
                    self._add(Effect.closure(self.target, channel, value, other))

    def add_curves(self) -> None:
        """Try the covariates and their interactions, the most significant first."""
        rejected: list[Effect] = []
        tried: list[Feature] = []
        for _ in range(_MAX_TRIES):
            untried = [each for each in self._curves(tried) if each not in rejected]
            scores = [self._significance(each) for each in untried]
            if max(scores, default=0) < _MIN_Z**2:
                return
            candidate = untried[int(np.argmax(scores))]
            effect = self._fit_curve(candidate)
            tried.append(candidate.feature)
            if effect is not None and self._evidence(effect) > 0:
                self._add(effect)
            else:
                rejected.append(candidate)

    def add_patterns_in_time(self) -> None:
        """Add special days and cycles, each time the one with the most evidence."""
        for _ in range(_MAX_TRIES):
            best = max(filter(None, self._patterns()), key=self._evidence, default=None)
            if best is None or self._evidence(best) <= 0:
                return
            self._add(best)

    def _add(self, effect: Effect) -> None:
        self.found.append(effect)
        self.y = self._without(effect)
        self.is_non_negative &= not (self.y < 0).any()

    def _without(self, effect: Effect) -> np.ndarray:
        values = effect.at(self.features)
        if not effect.multiplies:
            return np.asarray(self.y - values)
        return np.where(values < np.log(MIN_FACTOR), np.nan, self.y / np.exp(values))

    def _errors(self, effect: Effect, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs' errors without the effect and with it."""
        y, values = (self.y / self.sizes)[pairs], effect.at(self.features)[pairs]
        contrast = (values[0] - values[1]) / (1 if effect.multiplies else self.sizes[pairs[0]])
        return (y[0] - y[1]) / 2, _pair_errors(y, contrast, effect.multiplies)

    def _evidence(self, effect: Effect) -> float:
        """Return the effect's gain in Laplace log-likelihood less a penalty, or 0 if it fails."""
        pairs, values = self.features.pairs, effect.at(self.features)
        errors, previous = (np.array(self._errors(effect, x)) for x in (pairs, pairs - 1))
        is_changed = values[pairs[0]] != values[pairs[1]]
        is_jump = (values[pairs] != values[pairs - 1]).any(axis=0)
        jump_margin, penalty = _JUMP_MARGIN, _PENALTY + np.count_nonzero(effect.values)
        if isinstance(effect.feature, float) and effect.flag is None:
            # The period was searched for, so a few rows that happen to fit it are no evidence.
            is_changed[:], jump_margin, penalty = True, 1, penalty + 2 * _PENALTY
        # Dividing by an effect that sets in slowly, or that varies much, would add jumps.
        jumps = (errors - previous)[:, is_jump]
        if not (_shrinks(errors[:, is_changed], _ERROR_MARGIN) and _shrinks(jumps, jump_margin)):
            return 0
        before, after = np.nansum(np.abs(errors), axis=1)
        # Each row is in four pairs.
        n = np.count_nonzero(np.abs(errors[0]) > 0) / 4 / self.features.correlated_series
        return float(n * np.log(before / (after + 1e-9 * before)) - penalty)

    def _gain_per_value(self, effect: Effect) -> float:
        before, after = np.nansum(np.abs(self._errors(effect, self.features.pairs)), axis=1)
        return float((before - after) / np.count_nonzero(effect.values))

    def _curves(self, tried: list[Feature]) -> Iterator[Effect]:
        """Yield the candidates, without knots. A flag that was `tried` alone may also interact."""
        features = self.features
        others: list[Feature] = [x.feature for x in self.found if x.flag is None]
        others += [float(x) for x in features.seasons[:1] if features.with_cycles]
        for channel, x in enumerate(features.known.T):
            x = x[~np.isnan(x + self.y)]
            if len(x) and x.min() < x.max():
                yield Effect(self.target, channel, (), (), self.is_non_negative)
                if channel in tried and np.isin(x, [x.min(), x.max()]).all():
                    absent = x.min() if np.median(x) == x.min() else x.max()
                    flag = channel, float(absent), float(x.min() + x.max() - absent)
                    for other in others:
                        if other != channel or isinstance(other, float):
                            yield Effect(self.target, other, (), (), self.is_non_negative, flag)

    def _regression(self, effect: Effect, n_knots: int) -> "_PairRegression":
        """Return the regression for `effect`, with knots at the quantiles of its feature."""
        pairs = self.features.pairs
        pairs = pairs[:, ~np.isnan((self.y + self.features(effect.feature))[pairs]).any(axis=0)]
        x = self.features(effect.feature)[pairs]
        levels = np.unique(x)
        knots = (
            levels if len(levels) <= n_knots else np.quantile(levels, np.linspace(0, 1, n_knots))
        )
        terms = np.zeros((len(knots), pairs.shape[1]))
        for term, unit in zip(terms, np.eye(len(knots)), strict=True):
            values = replace(effect, knots=knots.tolist(), values=unit.tolist()).at(
                lambda f: self.features(f)[pairs]
            )
            term += values[0] - values[1]
        is_informative = terms.any(axis=0)
        pairs, terms = pairs[:, is_informative], terms[:, is_informative].T
        return _PairRegression(
            replace(effect, knots=knots.tolist()),
            terms if effect.multiplies else terms / self.sizes[pairs[0], None],
            (self.y / self.sizes)[pairs],
        )

    def _significance(self, candidate: Effect) -> float:
        """Return the chi-squared of a quick least-squares fit, in which outliers are capped."""
        regression, y = self._regression(candidate, 5), (self.y / self.sizes)[self.features.pairs]
        if not len(regression.terms):
            return 0
        std = 1.25 * np.nanmean(np.abs(y[0] - y[1])) + 1e-12
        scores = np.clip((regression.y[0] - regression.y[1]) / std, -_MIN_Z, _MIN_Z)
        fitted = regression.terms @ np.linalg.lstsq(regression.terms, scores, rcond=None)[0]
        # Over all pairs, it exceeds 1 for a target that is mostly zero.
        variance = max(np.nanmean(np.minimum(np.abs(y[0] - y[1]) / std, _MIN_Z) ** 2), 1)
        return float(fitted @ fitted / variance / self.features.correlated_series)

    def _fit_curve(self, candidate: Effect) -> Effect | None:
        """Choose between a factor and an offset, and the number of knots, by cross-validation."""
        best, lowest = None, np.inf
        line = self._regression(replace(candidate, multiplies=False), 2)
        for multiplies in [True, False] if self.is_non_negative else [False]:
            for n_knots in _KNOTS:
                regression = self._regression(replace(candidate, multiplies=multiplies), n_knots)
                error = regression.held_out_gain()
                if error < _BEND_MARGIN * lowest - 1e-12 or best is None:
                    best, lowest = regression, error
        assert best is not None
        x = self.features(candidate.feature)[~np.isnan(self.y)]
        is_flag = candidate.flag is not None or np.mean(x == np.nanmedian(x)) >= 0.5
        if lowest >= (_ERROR_MARGIN if is_flag else _LINE_MARGIN * min(line.held_out_gain(), 1)):
            return None
        values = best.solve(slice(None))
        if candidate.flag is None:  # A constant cancels in each pair, so the median gets no effect.
            values -= np.interp(np.nanmedian(x), best.effect.knots, values)
        return replace(best.effect, values=values.tolist())

    def _patterns(self) -> Iterator[Effect | None]:
        features = self.features
        expected = features.expected(self.y)
        if features.with_days:
            times = features.table.frequency.to_local(features.table.times)
            years = times.year.to_numpy()
            months = 12 * years + times.month.to_numpy()
            days = [self._fit_levels("date", years, _MIN_YEARS, expected)]
            days += [
                self._fit_levels(x, months, _MIN_MONTHS, expected)
                for x in DAY_NUMBERS
                if x != "date"
            ]
            # Ranked by total gain, "the 15th and the 31st" would displace "month's end".
            supported = [each for each in days if each and self._evidence(each) > 0]
            yield max(supported, key=self._gain_per_value, default=None)
        if features.with_cycles:
            residuals = pd.Series((self.y - expected) / self.sizes).groupby(features.steps).mean()
            whole, smooth = _periods(residuals.dropna())
            if whole:
                yield self._fit_levels(whole, features.steps // whole, _MIN_CYCLES, expected)
            candidate = Effect(self.target, smooth, (), (), self.is_non_negative)
            if smooth and self._significance(candidate) > _MIN_Z**2:
                yield self._fit_curve(candidate)

    def _fit_levels(
        self, feature: Feature, occurrences: np.ndarray, least: int, expected: np.ndarray
    ) -> Effect | None:
        """Return the effect of the levels that are high, or low, in `least` or more occurrences."""
        levels, multiplies, effect = self.features(feature).astype(int), self.is_non_negative, None
        for _ in range(_CYCLES_AROUND):
            rows = pd.DataFrame({"y": self.y, "usual": expected}).div(self.sizes, axis=0)
            rows["weight"] = rows["usual"] if multiplies else 1 / self.sizes
            sums = rows.assign(level=levels, at=occurrences).dropna().groupby(["level", "at"]).sum()
            sums = sums[sums["weight"] > MIN_FACTOR * sums["weight"].mean()]
            deviations = (sums["y"] - sums["usual"]) / sums["weight"]
            values = _consistent_effects(deviations, least, _MIN_EFFECT * multiplies)
            if values.empty:
                break
            effect = Effect.at_levels(self.target, feature, values + multiplies, multiplies)
            expected = self.features.expected(self._without(effect))
        return effect


def _pair_errors(y: np.ndarray, contrast: np.ndarray, multiplies: bool) -> np.ndarray:
    """Return each pair's first row, minus the part of the pair's sum that `contrast` gives it."""
    if multiplies:
        return np.asarray(y[0] - (y[0] + y[1]) * (1 + np.tanh(contrast / 2)) / 2)
    return np.asarray((y[0] - y[1] - contrast) / 2)


def _shrinks(errors: np.ndarray, margin: float) -> bool:
    """Whether the second row of `errors` is smaller than the first, by this factor."""
    before, after = np.nansum(np.abs(errors), axis=1)
    return bool(after < margin * before)


class _PairRegression(NamedTuple):
    """A regression within pairs of rows: conditional Poisson for factors, linear for offsets."""

    effect: Effect
    terms: np.ndarray  # (pairs, knots): each knot's weight in the first row minus the second
    y: np.ndarray  # (2, pairs), the oldest pair first

    def held_out_gain(self) -> float:
        """Return the error on each half of the pairs, fitted on the other, over that of zero."""
        halves = slice(len(self.terms) // 2), slice(len(self.terms) // 2, None)
        contrasts = [self.terms[a] @ self.solve(b) for a, b in (halves, halves[::-1])]
        errors = _pair_errors(self.y, np.concatenate(contrasts), self.effect.multiplies)
        return float(np.abs(errors).sum() / (np.abs(self.y[0] - self.y[1]).sum() / 2 + 1e-12))

    def solve(self, part: slice) -> np.ndarray:
        """Return Huber's estimate of the values at the knots, by Newton steps."""
        x, y, multiplies = self.terms[part], self.y[:, part], self.effect.multiplies
        values = np.zeros(x.shape[1])
        for _ in range(_ITERATIONS if len(x) else 0):
            errors = _pair_errors(y, x @ values, multiplies)
            limit = 2 * np.quantile(np.abs(errors), 0.75) + 1e-12
            weighted = x.T * (limit / np.maximum(np.abs(errors), limit))
            slopes = (y[0] + y[1]) * (1 - np.tanh(x @ values / 2) ** 2) / 4 if multiplies else 0.5
            step = np.linalg.lstsq((weighted * slopes) @ x, weighted @ errors, rcond=1e-8)[0]
            values += np.clip(step, -2, 2) if multiplies else step
        return values


def _consistent_effects(deviations: pd.Series, least: int, smallest: float) -> pd.Series:
    """Return the significant median `deviations`, which are indexed by level and occurrence."""
    by_level = deviations.groupby("level")
    # The median absolute deviation would be zero for counts that are mostly equal.
    std = by_level.diff().abs().quantile(0.9) / 1.645 / np.sqrt(2) + 1e-9
    median, count = by_level.median(), by_level.count()
    lower = by_level.quantile(0.25, interpolation="lower")
    weakest = lower.where(median > 0, by_level.quantile(0.75, interpolation="higher"))
    is_special = (count >= least) & (weakest / median > _CONSISTENT) & (median.abs() > smallest)
    is_special &= median.abs() * np.sqrt(count) > _MIN_Z * std
    # The median of two occurrences would keep half of an outlier, so the smaller effect is used.
    effects = median.where(count > 2, weakest)[is_special]
    # Where other rows often deviate as much, some level will do so each time by chance.
    others = deviations.drop(effects.index, level="level").to_numpy()[:, None]
    chance = np.sum(others / weakest[is_special].to_numpy() >= 1, axis=0) / max(len(others), 1)
    return effects[chance ** count[is_special] * len(count) < _FALSE_DISCOVERIES]


def _periods(residuals: pd.Series) -> tuple[float, float]:
    """Return the best whole period by epoch folding, and the periodogram's peak, or zeros.

    `residuals` are indexed by step.
    """
    residuals = residuals[residuals.index > residuals.index.max() - _MAX_PAIRS]
    if len(residuals) < 4 * _MIN_CYCLES:
        return 0.0, 0.0
    steps = residuals.index.to_numpy() - residuals.index[0]
    # A typo would hide every period.
    limit = 10 * residuals.abs().quantile(0.99)
    values = residuals.clip(-limit, limit).to_numpy()
    x = np.bincount(steps, values - values.mean())
    size = 2 ** int(np.log2(len(x)) + 5)
    power = np.abs(np.fft.rfft(x, size)) ** 2
    correlations = np.fft.irfft(power)[: len(x)] / (x @ x + 1e-12)
    periods = range(2, len(x) // _MIN_CYCLES + 1)
    # The share of the variance that each period's means explain beyond chance, in standard errors.
    scores = [np.sqrt(p) * correlations[p::p].sum() for p in periods]
    first = -(-size * _MIN_CYCLES // len(x))
    peak = first + int(np.argmax(power[first:]))
    # Fisher's test of the highest peak against white noise.
    is_clear = power[peak] > (x @ x) * np.log(len(x) / _P_VALUE)
    return float(periods[int(np.argmax(scores))]), float(size / peak * is_clear)
