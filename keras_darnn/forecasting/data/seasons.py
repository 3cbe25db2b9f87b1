"""Seasonal periods, from the frequency or else from the values, and calendar features."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_darnn.forecasting.data.table import Table
from keras_darnn.forecasting.times.frequency import Frequency

# How many earlier cycles a forecast reads of the shortest season, of the next, and of any other.
_CYCLES = (7, 4, 3)
# A longer season is used only if the series covers one cycle plus this fraction of another.
_MIN_REPEAT = 0.2
# The lookback covers up to this many horizons.
_HORIZONS_BACK = 8

# Bounds on the search in the values, which keep its cost from growing with the frame.
_MAX_ROWS, _MAX_SERIES, _LONGEST_SEASON = 20_000, 100, 2000
# A season found in the values needs `(contrast - _MIN_CONTRAST) * √cycles > _MIN_SIGNIFICANCE`.
# About one in a hundred series of noise or random walks passes that test.
_MIN_CONTRAST, _MIN_SIGNIFICANCE = 0.1, 2.5

_DAY = pd.Timedelta(days=1)


def find_seasons(frequency: Frequency, table: Table, is_fit_row: np.ndarray) -> list[int]:
    """Return the seasonal periods that the training rows are long enough for, shortest first."""
    candidates = frequency.seasons()[: len(_CYCLES)]
    if not candidates:
        return _seasons_in_values(table, is_fit_row)
    length = table.longest_series(is_fit_row)
    shortest, *longer = candidates
    if length <= shortest:
        return []
    return [shortest, *(each for each in longer if length >= each * (1 + _MIN_REPEAT))]


def needed_lookback(seasons: Sequence[int], horizon: int, length: int) -> int:
    """Return the default lookback in steps, for series of up to `length` rows."""
    # For a single step, the window shows the level. An export then needs no other rows.
    needs = [min(_HORIZONS_BACK * horizon, length) if horizon > 1 else 1]
    for position, season in enumerate(seasons):
        available = max(1, int(np.ceil(length / season - _MIN_REPEAT)))
        # One more cycle is needed for the level of the oldest.
        needs.append(season * (min(max_cycles(position), available) + 1))
    return max(needs)


def max_cycles(position: int) -> int:
    """Return how many cycles to read of the season at this position, the shortest being 0."""
    return _CYCLES[min(position, len(_CYCLES) - 1)]


def _seasons_in_values(table: Table, is_fit_row: np.ndarray) -> list[int]:
    """Return the most significant period in the variogram, and its most significant multiple."""
    length = min(table.longest_series(is_fit_row), _MAX_ROWS)
    differences = _variogram(table, is_fit_row, min(length // 2, 3 * _LONGEST_SEASON // 2))
    first = _most_significant_dip(differences, length)
    if first is None:
        return []
    multiple = _most_significant_dip(differences[::first], length / first)
    return [first] if multiple is None else [first, first * multiple]


def _variogram(table: Table, is_fit_row: np.ndarray, longest_lag: int) -> np.ndarray:
    """Return, for each lag from zero, the mean squared difference of labels that far apart."""
    sums, counts = np.zeros((2, longest_lag + 1))
    for rows in table.rows_by_series(is_fit_row)[:_MAX_SERIES]:
        steps = table.steps[rows] - table.steps[rows[-1]] + _MAX_ROWS - 1
        rows, steps = rows[steps >= 0], steps[steps >= 0]
        for labels in table.labels[rows].T:
            seen = ~np.isnan(labels)
            if seen.sum() < 3:
                continue
            x, present = np.zeros((2, steps[-1] - steps[0] + 1))
            x[steps[seen] - steps[0]] = _without_trend(steps[seen], labels[seen])
            present[steps[seen] - steps[0]] = 1
            # (a - b)² = a² + b² - 2ab, summed over the pairs in which both are present.
            pairs = [(x**2, present), (present, x**2), (-2 * x, x)]
            sums += sum(_lagged_products(a, b, longest_lag) for a, b in pairs)
            counts += np.rint(_lagged_products(present, present, longest_lag))
    return np.where(counts > 0, np.maximum(sums, 0) / np.maximum(counts, 1), np.nan)


def _without_trend(steps: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the standardized residuals from a linear trend, or zeros if it fits exactly."""
    centred = labels - labels.mean()
    rest = centred - np.polyval(np.polyfit(steps, centred, 1), steps)
    return rest / rest.std() if rest.std() > 1e-6 * centred.std() else np.zeros_like(rest)


def _lagged_products(a: np.ndarray, b: np.ndarray, longest_lag: int) -> np.ndarray:
    """Return the sum of `a[t + lag] * b[t]` for each lag, by FFT."""
    size = 2 ** int(np.ceil(np.log2(len(a) + longest_lag + 1)))
    spectrum = np.fft.rfft(a, size) * np.conj(np.fft.rfft(b, size))
    return np.fft.irfft(spectrum, size)[: longest_lag + 1]


def _most_significant_dip(differences: np.ndarray, length: float) -> int | None:
    """Return the lag of the variogram's most significant dip, or `None`.

    A lag's contrast is the log of the variogram's mean half a period before and after it, over the
    variogram at the lag.
    """
    lags = np.arange(2, 2 * (len(differences) - 1) // 3 + 1)
    if not len(lags):
        return None
    before, after = differences[lags - lags // 2], differences[lags + lags // 2]
    # Without a floor, the rounding errors of an exact season would decide among its multiples.
    floor = 1e-3 * np.nanmax(differences, initial=1e-9)
    contrast = np.log(((before + after) / 2 + floor) / (differences[lags] + floor))
    significance = np.nan_to_num((contrast - _MIN_CONTRAST) * np.sqrt(length / lags))
    best = int(np.argmax(significance))
    if significance[best] < _MIN_SIGNIFICANCE:
        return None
    # A drifting level makes the variogram rise, which biases the dip to a shorter lag.
    slope = (after[best] - before[best]) / (2 * (lags[best] // 2))
    near = lags[np.abs(lags - lags[best]) <= lags[best] // 8]
    return int(near[np.nanargmin(differences[near] - slope * near)])


class _Field(NamedTuple):
    phase: Callable[[pd.DatetimeIndex], Any]  # from 0 up to 1
    longest_step: float  # in days; a longer step always has the same phase
    least_extent: float  # in days; a network would overfit on a shorter frame


_FIELDS = {
    "time of day": _Field(lambda times: (times - times.normalize()) / _DAY, 0.9, 2),
    "day of week": _Field(lambda times: times.day_of_week / 7, 6, 14),
    "day of month": _Field(lambda times: (times.day - 1) / times.days_in_month, 6, 700),
    "day of year": _Field(lambda times: (times.day_of_year - 1) / 366, 200, 700),
}


def calendar_fields(frequency: Frequency, times: pd.Index) -> list[str]:
    """Return the calendar features that vary between steps and repeat within `times`."""
    if not isinstance(times, pd.DatetimeIndex):
        return []
    extent = (times.max() - times.min()) / _DAY
    return [
        name
        for name, field in _FIELDS.items()
        if frequency.days <= field.longest_step and extent >= field.least_extent
    ]


def calendar_phases(frequency: Frequency, times: pd.Index, fields: Sequence[str]) -> np.ndarray:
    """Return `(times, fields)`: each local time's phase, from 0 to 1, in each calendar cycle."""
    phases = np.empty((len(times), len(fields)), "float32")
    for position, name in enumerate(fields):
        phases[:, position] = _FIELDS[name].phase(frequency.to_local(times))
    return phases
