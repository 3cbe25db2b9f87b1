"""Effects of future covariates, of days of the month or year, and of cycles.

    target = adjusted target × factor + offset

As with the calendar effects of X-13ARIMA-SEATS, they are taken out of the history, the adjusted
target is forecast, and they are put back at the forecast steps. `effect_search` finds them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from keras_darnn.forecasting.data.table import Table
from keras_darnn.forecasting.times.frequency import from_microseconds

# A row with a smaller factor, such as a closed day, is imputed and not divided.
MIN_FACTOR = 0.05
LOG_OF_ZERO = -30.0
_TOLERANCE = 1e-4  # Values closer than this fraction of a covariate's range count as equal.
# A covariate is unusual beyond this many standard deviations of its values or of its changes.
_USUAL_VALUES, _USUAL_CHANGES = 3, 4


def _working_days(times: pd.DatetimeIndex, to_end: bool) -> np.ndarray:
    """Count the month's Mondays to Fridays up to each day, or from it on. A weekend has 0."""
    days = times.to_numpy().astype("datetime64[D]")
    month = days.astype("datetime64[M]")
    counts = np.busday_count(days, month + 1) if to_end else np.busday_count(month, days + 1)
    return np.asarray(counts * np.is_busday(days))


# Each numbers the days of a year or a month. Saved files hold these names.
DAY_NUMBERS: dict[str, Callable[[pd.DatetimeIndex], Any]] = {
    "date": lambda times: 100 * times.month + times.day,
    "day of month": lambda times: times.day,
    "day from month's end": lambda times: times.days_in_month - times.day + 1,
    "working day of month": lambda times: _working_days(times, to_end=False),
    "working day from month's end": lambda times: _working_days(times, to_end=True),
    "weekday of month": lambda times: 10 * ((times.day + 6) // 7) + times.day_of_week,
}

# The position of a known channel, a name in `DAY_NUMBERS`, or the period of a cycle in steps.
Feature = int | str | float


@dataclass(frozen=True)
class Effect:
    """A piecewise linear function of one feature, which is constant beyond its outermost knots."""

    target: int
    feature: Feature
    knots: Sequence[float]
    values: Sequence[float]  # at the knots: the logs of factors, or offsets
    multiplies: bool = True
    # For an interaction: a known channel, and its values at which the effect is absent and present.
    flag: tuple[int, float, float] | None = None

    @classmethod
    def closure(cls, target: int, channel: int, closed: float, other: float) -> "Effect":
        """A factor of zero where a channel is `closed`. `other` is its range's other end."""
        knots = closed + (other - closed) * _TOLERANCE * np.array([1, 2])
        order = np.argsort(knots)
        return cls(target, channel, knots[order].tolist(), [(LOG_OF_ZERO, 0.0)[i] for i in order])

    @classmethod
    def at_levels(
        cls, target: int, feature: Feature, values: pd.Series, multiplies: bool = True
    ) -> "Effect":
        """An effect at the whole numbers that index these factors or offsets, and at no others."""
        if multiplies:
            values = np.log(values.clip(lower=np.exp(LOG_OF_ZERO)))
        knots = np.unique(np.add.outer(values.index.to_numpy(int), [-1, 0, 1]))
        at_knots = values.reindex(knots, fill_value=0.0)
        return cls(target, feature, knots.tolist(), at_knots.tolist(), multiplies)

    def at(self, column: Callable[[Feature], Any], xp: Any = np) -> Any:
        """Return the effect, given each feature's values. It is 0 where those are NaN."""
        value = _interpolated(column(self.feature), self.knots, self.values, xp)
        if self.flag is not None:
            channel, absent, present = self.flag
            value = value * xp.clip((column(channel) - absent) / (present - absent), 0.0, 1.0)
        return xp.where(xp.not_equal(value, value), xp.zeros_like(value), value)


@dataclass(frozen=True)
class Effects:
    """All effects on a forecaster's targets, in the order in which they are taken out."""

    effects: Sequence[Effect] = ()
    # For each known channel: its mean, its standard deviation, and that of its changes.
    moments: Sequence[Sequence[float]] = ()
    epoch: float = 0  # the time from which cycles are counted; for dates, in microseconds

    @property
    def time_features(self) -> list[Feature]:
        """The features that follow from the times alone."""
        used = dict.fromkeys(x.feature for x in self.effects if not isinstance(x.feature, int))
        return list(used)

    def time_values(self, table: Table) -> np.ndarray:
        """Return `(rows, time features)`."""
        columns = [time_feature(table, each, self.epoch) for each in self.time_features]
        return np.reshape(columns, (-1, len(table.series))).T

    def at(self, known: Any, times: Any, ones: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return the factors and the offsets, shaped like `ones (..., targets)`.

        `known` are the future covariates in their own units, and `times` the time features.
        """

        def column(feature: Feature) -> Any:
            if isinstance(feature, int):
                return known[..., feature : feature + 1]
            return times[..., self.time_features.index(feature), None]

        factors, offsets = ones, xp.zeros_like(ones)
        for effect in self.effects:
            value = effect.at(column, xp) * np.eye(ones.shape[-1])[effect.target]
            if effect.multiplies:
                factors = factors * xp.exp(value)
            else:
                offsets = offsets + factors * value
        is_open = xp.cast(factors > 1e-9, ones.dtype) if xp is not np else factors > 1e-9
        return factors * is_open, offsets * is_open

    def is_unusual(self, known: np.ndarray) -> np.ndarray:
        """For each row, whether a known channel without an effect may explain an extreme target."""
        is_unusual, used = np.zeros(len(known), bool), [x.feature for x in self.effects]
        for channel, (mean, std, change_std) in enumerate(self.moments):
            if not any(isinstance(each, int) and each == channel for each in used):
                x = known[:, channel]
                is_unusual |= np.abs(x - mean) > _USUAL_VALUES * std
                is_unusual[1:] |= np.abs(np.diff(x)) > _USUAL_CHANGES * change_std
        return is_unusual


def time_feature(table: Table, feature: Feature, epoch: float) -> np.ndarray:
    """Return each row's day number, or its phase in a cycle."""
    if isinstance(feature, str):
        return np.asarray(DAY_NUMBERS[feature](table.frequency.to_local(table.times)), float)
    return steps_since(table, epoch) % feature


def steps_since(table: Table, epoch: float) -> np.ndarray:
    times, starts = table.times, pd.Index(np.full(len(table.times), epoch))
    if isinstance(times, pd.DatetimeIndex):
        starts = from_microseconds(starts.to_numpy(np.int64))
        starts = starts if times.tz is None else starts.tz_localize("UTC").tz_convert(times.tz)
    elif isinstance(times, pd.TimedeltaIndex):
        starts = pd.to_timedelta(starts, "us")
    return np.asarray(np.rint(table.frequency.distance(starts, times)))


def _interpolated(x: Any, knots: Sequence[float], values: Sequence[float], xp: Any) -> Any:
    """`np.interp` of `x (..., 1)`, in ops that every export has."""
    if xp is np:
        return np.interp(x, knots, values)
    passed = xp.clip((x - np.array(knots[:-1], float)) / np.diff(knots), 0.0, 1.0)
    result = xp.sum(passed * np.diff(values), axis=-1, keepdims=True) + values[0]
    return xp.where(xp.not_equal(x, x), x, result)
