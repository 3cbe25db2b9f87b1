"""What one step of a series is: a length of time, a working day, a month, or just a row."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

Unit = Literal["number", "nanosecond", "day", "month"]

_NANOSECONDS_PER_DAY = 86_400e9
# A spacing within this many days of a whole number of them is one: a clock change shifts it by 1 h.
_DAY_TOLERANCE = 0.05
_DAYS_IN_SHORTEST_MONTH = 28
_DAYS_PER_UNIT = {"nanosecond": 1 / _NANOSECONDS_PER_DAY, "day": 1, "month": 365.25 / 12}
_DAYS_PER_WEEK = 7
_EVERY_DAY = "1111111"
# A weekday counts unless the commonest has this many times its rows, as with a stray Saturday.
_RARE_WEEKDAY_RATIO = 10
# The commonest spacing is the step if at least this share of the spacings have it.
_COMMON_SHARE = 0.25
# Names in `pandas.offsets`.
_MONTH_ANCHORS = ("MonthEnd", "BusinessMonthEnd", "MonthBegin", "BusinessMonthBegin")


@dataclass(frozen=True)
class Clock:
    """A step is `size` of `unit`.

    Days and months follow the wall clock and the rest elapsed time, so that neither daily nor
    hourly data has a gap where the clocks change.
    """

    unit: Unit = "number"
    size: float = 1
    weekmask: str = _EVERY_DAY  # the days that count, Monday first
    anchor: str | None = None  # where in its month a monthly row falls

    @classmethod
    def infer(cls, times: pd.Index, follows: np.ndarray) -> Self:
        """Find the step. `follows[i]` says that row `i + 1` continues the series of row `i`."""

        def spacings_in(unit: Unit) -> np.ndarray:
            return cls(unit).steps_between(times)[follows]

        if not follows.any():
            raise ValueError("Too few rows: no series has more than one.")
        if not isinstance(times, pd.DatetimeIndex):
            return cls("number", _typical(spacings_in("number")))

        nanoseconds = _typical(spacings_in("nanosecond"))
        if not _is_whole_days(nanoseconds):
            return cls("nanosecond", nanoseconds)

        day_spacings = spacings_in("day")
        days = _typical(day_spacings)
        if days >= _DAYS_IN_SHORTEST_MONTH:
            dates = times.tz_localize(None).normalize().unique()
            anchor = _month_anchor(dates)
            on_same_day_of_month = dates.day.nunique() == 1
            # Months differ in length, which tells them from a step such as four weeks.
            is_uneven_in_days = (day_spacings % days).any()
            if anchor or on_same_day_of_month or is_uneven_in_days:
                return cls("month", _typical(spacings_in("month")), anchor=anchor)
        if days == 1 and day_spacings.sum() >= _DAYS_PER_WEEK:
            return cls("day", 1, _weekmask(times))
        return cls("day", days)

    @property
    def days(self) -> float:
        """About how many days a step of dates lasts."""
        return self.size * _DAYS_PER_UNIT[self.unit]

    def steps_between(self, times: pd.Index) -> np.ndarray:
        """The distance from each time to the next, in steps."""
        return self._units_between(times) / self.size

    def shift(self, times: pd.Index, steps: int) -> pd.Index:
        """The times `steps` steps later."""
        n_units = self.size * steps
        if not isinstance(times, pd.DatetimeIndex):
            # Adding a whole number as an int keeps integer times integers.
            return times + (int(n_units) if n_units % 1 == 0 else n_units)
        if self.unit == "nanosecond":
            # Microseconds, so that the times keep their resolution and with it their range.
            return times + pd.Timedelta(round(n_units / 1000), "us")
        offset = self._calendar_offset(int(n_units))
        # The series of a panel share their times, and an offset is slow to add.
        positions, distinct = pd.factorize(times.tz_localize(None))
        wall_times = pd.DatetimeIndex([time + offset for time in distinct])[positions]
        # Of an hour that occurs twice, take the first: the one in summer time.
        is_summer = np.ones(len(wall_times), bool)
        return wall_times.tz_localize(times.tz, ambiguous=is_summer, nonexistent="shift_forward")

    def _units_between(self, times: pd.Index) -> np.ndarray:
        if not isinstance(times, pd.DatetimeIndex):
            return np.diff(times.to_numpy())
        if self.unit == "nanosecond":
            return np.diff(instants(times)) / np.timedelta64(1, "ns")
        if self.unit == "day":
            dates = times.tz_localize(None).to_numpy().astype("datetime64[D]")
            day_numbers = np.busday_count(np.datetime64(0, "D"), dates, weekmask=self.weekmask)
            return np.diff(day_numbers)
        month_numbers = np.asarray(times.year * 12 + times.month)
        return np.diff(month_numbers)

    def _calendar_offset(self, n_units: int) -> Any:
        if self.unit == "day":
            return pd.offsets.CustomBusinessDay(n_units, weekmask=self.weekmask)
        if self.anchor:
            return getattr(pd.offsets, self.anchor)(n_units)
        return pd.DateOffset(months=n_units)


def instants(times: pd.Index) -> np.ndarray:
    """Times as a plain array, in UTC if they have a zone."""
    if isinstance(times, pd.DatetimeIndex) and times.tz is not None:
        times = times.tz_convert(None)
    return times.to_numpy()


def _typical(spacings: np.ndarray) -> float:
    """The commonest spacing, or the median where jitter leaves none common."""
    distinct, counts = np.unique(spacings, return_counts=True)
    if counts.max() >= _COMMON_SHARE * len(spacings):
        typical = distinct[counts.argmax()]
    else:
        typical = np.median(spacings)
    # Twelve digits drop the rounding error of a difference such as 0.3 - 0.2.
    return float(f"{typical:.12g}")


def _is_whole_days(nanoseconds: float) -> bool:
    days = nanoseconds / _NANOSECONDS_PER_DAY
    has_part_of_a_day = _DAY_TOLERANCE < days % 1 < 1 - _DAY_TOLERANCE
    return days >= 1 - _DAY_TOLERANCE and not has_part_of_a_day


def _month_anchor(dates: pd.DatetimeIndex) -> str | None:
    """The place in the month on which all the dates fall, if there is one."""
    for anchor in _MONTH_ANCHORS:
        offset = getattr(pd.offsets, anchor)()
        if all(offset.is_on_offset(date) for date in dates):
            return anchor
    return None


def _weekmask(times: pd.DatetimeIndex) -> str:
    """The weekdays that have rows, such as "1111100" for Monday to Friday."""
    counts = np.bincount(times.day_of_week, minlength=_DAYS_PER_WEEK)
    is_usual = counts > counts.max() / _RARE_WEEKDAY_RATIO
    return "".join("1" if usual else "0" for usual in is_usual)
