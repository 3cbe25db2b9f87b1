"""Multiplicative effects of future covariates, and of dates that are special every year.

    target = adjusted target × factor

As with the calendar effects of X-13ARIMA-SEATS, the history is divided by the factors, the adjusted
target is forecast, and that forecast is multiplied by the factors of its steps. A target that is
ever negative has no factors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from keras_darnn.data.table import Grid, Table, date_numbers

# A row with a smaller factor, such as a closed day, is imputed and not divided.
MIN_FACTOR = 0.05
_CYCLES_AROUND = 4  # A row's expected value is the median of this many cycles on each side.
_LONGEST_REFERENCE_DAYS = 7
_MAX_COLUMNS, _SWEEPS, _NEWTON_STEPS = 8, 3, 10
_CAP = 5  # Values are capped at this multiple of the expected value, against outliers.
_MIN_Z = 4.5  # The z-score for significance is high, because many columns and dates are tested.
_MIN_Z_EACH_YEAR = 2
_MIN_EFFECT = 0.05  # the smallest relative effect that makes a date special
# A covariate gets a factor if its absolute error is at most this multiple of an additive effect's.
# An event is a covariate that equals its median in half the rows or more.
_EVENT_MARGIN, _OTHER_MARGIN = 1.05, 0.9
# The factor must also shrink the residual's jumps, where the covariate changes, to this fraction.
_JUMP_MARGIN = 0.8
_MIN_CORRELATION = 0.5  # for a covariate that is not an event
_ZERO_ROWS, _ZERO_P_VALUE = 0.9, 0.001
_TOLERANCE = 1e-4  # Values closer than this fraction of a covariate's range count as equal.
# A covariate is unusual beyond this many standard deviations of its values or of its changes.
_USUAL_VALUES, _USUAL_CHANGES = 3, 4


@dataclass(frozen=True)
class Effects:
    """factor = exp(Σ slope × (x - median)) × the date's factor, or 0 where `x` is `zero_at`."""

    summary: np.ndarray  # (6, known): lowest, median, highest, mean, std, and std of the changes
    slopes: np.ndarray  # (known, targets)
    zero_at: np.ndarray  # (known, targets), or NaN
    dates: np.ndarray  # each as 100 × month + day
    date_factors: np.ndarray  # (dates, targets)

    @classmethod
    def fit(
        cls, table: Table, labels: np.ndarray, first_known: int, seasons: Sequence[int], dated: bool
    ) -> Self:
        """Estimate the effects. `labels` are the table's, with NaN in the rows to leave out."""
        known, n_targets = table.values[:, first_known:], labels.shape[1]
        seen = pd.DataFrame(known[~np.isnan(labels).all(axis=1)])
        statistics = [seen.min(), seen.median(), seen.max(), seen.mean(), seen.std()]
        summary = np.nan_to_num(np.reshape([*statistics, seen.diff().std()], (6, known.shape[1])))
        slopes = np.zeros((known.shape[1], n_targets))
        zero_at = np.full_like(slopes, np.nan)
        by_date = {}
        for target, y in enumerate(labels.T):
            if (y < 0).any() or not (y > 0).any() or not (known.size or dated):
                continue
            y = y / pd.Series(y).groupby(table.series).transform("mean").to_numpy()
            for channel, x in enumerate(known.T):
                zero_at[channel, target] = _value_that_gives_zero(x, y)
            y = np.where((known == zero_at[:, target]).any(axis=1), np.nan, y)
            reference = _Reference(table, seasons)
            deviations = np.nan_to_num(known - summary[1])
            slopes[:, target] = _fit_slopes(deviations, y, reference)
            if dated:
                y = y / np.exp(deviations @ slopes[:, target])
                # Rows with a large additive effect must not make their date special.
                so_far = cls(summary, slopes, zero_at, np.empty(0), np.empty(0))
                y[so_far.is_unusual(known)] = np.nan
                by_date[target] = _fit_dates(table, y, reference.of(y))
        factors = pd.DataFrame(by_date, columns=range(n_targets), dtype=float).fillna(1)
        return cls(summary, slopes, zero_at, factors.index.to_numpy(int), factors.to_numpy())

    @classmethod
    def from_config(cls, config: dict[str, Any], known: int, targets: int) -> Self:
        """Undo `dataclasses.asdict`. JSON loses the shapes of empty arrays."""
        shapes = (6, known), (known, targets), (known, targets), (-1,), (-1, targets)
        fields = zip(cls.__annotations__, shapes, strict=True)
        return cls(*(np.reshape(np.array(config[name], float), shape) for name, shape in fields))

    def of_known(self, known: Any, xp: Any = np) -> Any:
        """Return the factors `(..., targets)` for future covariates `(..., known)`.

        Values are clipped to their range in training, and NaN gives a factor of 1.
        """
        factors = 1.0
        for channel in np.flatnonzero(self._has_factor):
            lowest, median, highest = map(float, self.summary[:3, channel])
            x = known[..., channel : channel + 1]
            x = xp.where(xp.not_equal(x, x), xp.zeros_like(x) + median, x)
            factors = (
                xp.exp((xp.clip(x, lowest, highest) - median) * self.slopes[channel]) * factors
            )
            zero_at = np.nan_to_num(self.zero_at[channel], nan=2 * highest - lowest + 1)
            distance = xp.abs(xp.clip(x, lowest, highest) - zero_at) / (
                _TOLERANCE * (highest - lowest)
            )
            factors = xp.clip(distance - 1, 0.0, 1.0) * factors
        return factors

    def of_dates(self, dates: Any, xp: Any = np) -> Any:
        """Return the factors `(..., targets)` for `dates (..., 1)`, each 100 × month + day."""
        factors = 1.0
        for date, factor in zip(self.dates, self.date_factors, strict=True):
            factors = (1 - xp.clip(xp.abs(dates - float(date)), 0.0, 1.0)) * (factor - 1) + factors
        return factors

    def is_unusual(self, known: np.ndarray) -> np.ndarray:
        """For each row, whether a known channel without a factor may explain an extreme target."""
        is_unusual = np.zeros(len(known), bool)
        for channel in np.flatnonzero(~self._has_factor):
            x, (mean, std, change_std) = known[:, channel], self.summary[3:, channel]
            is_unusual |= np.abs(x - mean) > _USUAL_VALUES * std
            is_unusual[1:] |= np.abs(np.diff(x)) > _USUAL_CHANGES * change_std
        return is_unusual

    @property
    def _has_factor(self) -> np.ndarray:
        return np.asarray(((self.slopes != 0) | ~np.isnan(self.zero_at)).any(axis=1))


def divisor(factors: Any, xp: Any = np) -> Any:
    """Return the factors, with 1 in place of those below `MIN_FACTOR`."""
    if isinstance(factors, float):
        return factors
    return xp.where(factors < MIN_FACTOR, xp.ones_like(factors), factors)


class _Reference:
    """Estimates each row without its effects, as the median of its phase in nearby cycles."""

    def __init__(self, table: Table, seasons: Sequence[int]) -> None:
        length = table.longest_series(np.ones(len(table.series), bool))
        if isinstance(table.times, pd.DatetimeIndex) and table.frequency.days <= 1:
            seasons = [
                x for x in seasons if x * table.frequency.days <= _LONGEST_REFERENCE_DAYS + 0.5
            ]
        season = max((x for x in seasons if x * _CYCLES_AROUND <= length), default=1)
        cycles = np.arange(1, _CYCLES_AROUND + 1)
        self.lags = season * np.append(cycles, -cycles)
        self.n_series = len(table.series_names)
        self.grid = Grid(table, self.lags.max())

    def of(self, y: np.ndarray) -> np.ndarray:
        return self.grid.lagged_median(self.grid.scatter(y), self.lags)[self.grid.cells]


def _value_that_gives_zero(x: np.ndarray, y: np.ndarray) -> float:
    """Return the lowest or highest `x` if `y` is zero there significantly often, or else NaN."""
    is_seen = ~np.isnan(x + y)
    x, is_zero = x[is_seen], y[is_seen] == 0
    for value in (x.min(), x.max()) if len(x) else ():
        there, elsewhere = is_zero[x == value], is_zero[x != value]
        p_value = ((elsewhere.sum() + 0.5) / (len(elsewhere) + 0.5)) ** there.sum()
        if there.mean() >= _ZERO_ROWS and p_value < _ZERO_P_VALUE:
            return float(value)
    return np.nan


def _fit_slopes(deviations: np.ndarray, y: np.ndarray, reference: _Reference) -> np.ndarray:
    """Select multiplicative covariates by forward selection, and return their log-linear slopes."""
    slopes, is_seen = np.zeros(deviations.shape[1]), ~np.isnan(y)
    # An event, such as a promotion, is at its median in half the rows.
    is_event = np.mean(deviations[is_seen] == 0, axis=0) >= 0.5
    untried, expected = np.ones(len(slopes), bool), reference.of(y)
    for _ in range(min(len(slopes), _MAX_COLUMNS)):
        rows = is_seen & (expected > MIN_FACTOR)
        correlations = _correlations(deviations[rows], np.minimum(y[rows] / expected[rows], _CAP))
        # The series of a panel are correlated, so `k` of them count as `√k`.
        is_strong = correlations * np.sqrt(rows.sum() / np.sqrt(reference.n_series)) > _MIN_Z
        is_strong &= untried & (is_event | (correlations > _MIN_CORRELATION))
        if not is_strong.any():
            break
        channel = np.argmax(correlations * is_strong)
        untried[channel], x = False, deviations[:, channel]
        slope, effect, scaled, shifted = 0.0, 0.0, expected, expected
        for _ in range(_SWEEPS):
            rows = is_seen & (scaled > MIN_FACTOR) & ~np.isnan(shifted)
            slope = poisson_slope(x[rows], y[rows], scaled[rows])
            effect = x[rows] @ (y - shifted)[rows] / (x[rows] @ x[rows] + 1e-12)
            scaled, shifted = reference.of(y / np.exp(slope * x)), reference.of(y - effect * x)
        fits = scaled * np.exp(slope * x), shifted + effect * x
        of_factor, of_sum = (np.nansum(np.abs(y - fit)[x != 0]) for fit in fits)
        multiplies = of_factor <= of_sum * (_EVENT_MARGIN if is_event[channel] else _OTHER_MARGIN)
        # Dividing by an effect that sets in slowly, or that varies much, would add jumps.
        jumps = [
            np.nansum(np.abs(np.diff(y - fit))[np.diff(x) != 0]) for fit in (fits[0], expected)
        ]
        if multiplies and jumps[0] < _JUMP_MARGIN * jumps[1]:
            slopes[channel], y, expected = slope, y / np.exp(slope * x), scaled
    return slopes


def _correlations(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each column's absolute correlation with `y`, or zero for a constant column."""
    x, y = (each - each.sum(axis=0) / max(len(y), 1) for each in (x, y))
    return np.asarray(np.abs(y @ x) / (np.linalg.norm(x, axis=0) * np.linalg.norm(y) + 1e-9))


def poisson_slope(x: np.ndarray, y: np.ndarray, expected: np.ndarray) -> float:
    """Return `b` of the Poisson regression `E[y] = expected × exp(a + b × x)`, by Newton steps."""
    size = np.abs(x).max(initial=1e-12)
    terms, coefficients = np.c_[np.ones(len(x)), x / size], np.zeros(2)
    for _ in range(_NEWTON_STEPS):
        fitted = expected * np.exp(terms @ coefficients)
        gradient = terms.T @ (np.minimum(y, _CAP * fitted) - fitted)
        hessian = (terms.T * fitted) @ terms + 1e-9 * np.eye(2)
        coefficients += np.clip(np.linalg.solve(hessian, gradient), -1, 1)
    return float(coefficients[1] / size)


def _fit_dates(table: Table, y: np.ndarray, expected: np.ndarray) -> pd.Series:
    """Return the factor of each date whose `y / expected` was high, or low, in every year."""
    years = table.frequency.to_local(table.times).year
    rows = pd.DataFrame(
        {"y": y, "usual": expected, "year": years, "date": date_numbers(table)[:, 0]}
    )
    days = rows.dropna().groupby(["date", "year"]).sum()
    ratios = (days["y"] / days["usual"])[days["usual"] > MIN_FACTOR * days["usual"].mean()]
    deviations = ratios - ratios.median()
    # The median absolute deviation would be zero for counts that are mostly equal.
    std = deviations.abs().quantile(0.9) / 1.645 + 1e-9
    by_date = deviations.groupby("date")
    median, count = by_date.median(), by_date.count()
    smallest = by_date.min().where(median > 0, -by_date.max())
    is_special = (count > 1) & (smallest > _MIN_Z_EACH_YEAR * std) & (smallest > _MIN_EFFECT)
    is_special &= median.abs() * np.sqrt(count) > _MIN_Z * std
    # The median of two years would keep half of an outlier, so the smaller effect is used.
    factors = ratios.median() + median.where(count > 2, smallest * np.sign(median))
    return factors[is_special].clip(lower=0)
