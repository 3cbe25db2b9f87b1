"""What one step of a series is: a length of time, a working day, a month, or just a row."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

_DAY = 86_400e9  # in nanoseconds
_EVERY_DAY = "1111111"
_MONTH_ANCHORS = ("MonthEnd", "BusinessMonthEnd", "MonthBegin", "BusinessMonthBegin")


@dataclass(frozen=True)
class Clock:
    """A step is `size` of `unit`.

    Days and months follow the wall clock and the rest elapsed time, so that neither daily nor
    hourly data has a gap where the clocks change.
    """

    unit: Literal["number", "nanosecond", "day", "month"] = "number"
    size: float = 1
    weekmask: str = _EVERY_DAY  # the days that count, Monday first
    anchor: str | None = None  # where in its month a monthly row falls

    @classmethod
    def infer(cls, times: pd.Index, follows: np.ndarray) -> Self:
        """Find the step. `follows[i]` says that row `i + 1` continues the series of row `i`."""

        def spacings(clock: Clock) -> np.ndarray:
            return clock.steps_between(times)[follows]

        if not follows.any():
            raise ValueError("Too few rows: no series has more than one.")
        if not isinstance(times, pd.DatetimeIndex):
            return cls("number", _typical(spacings(cls())))
        elapsed = _typical(spacings(cls("nanosecond")))
        days = spacings(cls("day"))
        if elapsed < 0.95 * _DAY or 0.05 < (elapsed / _DAY) % 1 < 0.95:
            return cls("nanosecond", elapsed)

        if _typical(days) >= 28:
            dates = times.tz_localize(None).normalize().unique()
            anchor = next((name for name in _MONTH_ANCHORS if _all_on(name, dates)), None)
            if anchor or dates.day.nunique() == 1 or (days % _typical(days)).any():
                return cls("month", _typical(spacings(cls("month"))), anchor=anchor)
        if _typical(days) == 1 and days.sum() >= 7:
            counts = np.bincount(times.day_of_week, minlength=7)
            return cls("day", 1, "".join("1" if n > counts.max() / 10 else "0" for n in counts))
        return cls("day", _typical(days))

    def steps_between(self, times: pd.Index) -> np.ndarray:
        """The distance from each time to the next, in steps."""
        if not isinstance(times, pd.DatetimeIndex):
            ordinals = times.to_numpy()
        elif self.unit == "nanosecond":
            return np.diff(instants(times)) / np.timedelta64(1, "ns") / self.size
        elif self.unit == "day":
            dates = times.tz_localize(None).to_numpy().astype("datetime64[D]")
            ordinals = np.busday_count(np.datetime64(0, "D"), dates, weekmask=self.weekmask)
        else:
            ordinals = np.asarray(times.year * 12 + times.month)
        return np.diff(ordinals) / self.size

    def shift(self, times: pd.Index, steps: int) -> pd.Index:
        """The times `steps` steps later."""
        count = self.size * steps
        if not isinstance(times, pd.DatetimeIndex):
            return times + (int(count) if count % 1 == 0 else count)
        if self.unit == "nanosecond":
            return times + pd.Timedelta(round(count / 1000), "us")
        wall = times.tz_localize(None)
        offset = self._offset(int(count))
        later = pd.DatetimeIndex([time + offset for time in wall])
        is_summer = np.ones(len(later), bool)
        return later.tz_localize(times.tz, ambiguous=is_summer, nonexistent="shift_forward")

    def _offset(self, count: int) -> Any:
        if self.unit == "day":
            return pd.offsets.CustomBusinessDay(count, weekmask=self.weekmask)
        return (
            getattr(pd.offsets, self.anchor)(count) if self.anchor else pd.DateOffset(months=count)
        )


def instants(times: pd.Index) -> np.ndarray:
    """Times as a plain array, in UTC if they have a zone."""
    is_zoned = isinstance(times, pd.DatetimeIndex) and times.tz is not None
    return (pd.DatetimeIndex(times).tz_convert(None) if is_zoned else times).to_numpy()


def _typical(spacings: np.ndarray) -> float:
    """The commonest spacing, or the median where jitter leaves none common."""
    values, counts = np.unique(spacings, return_counts=True)
    typical = values[counts.argmax()] if counts.max() * 4 >= len(spacings) else np.median(spacings)
    return float(f"{typical:.12g}")


def _all_on(anchor: str, dates: pd.DatetimeIndex) -> bool:
    offset = getattr(pd.offsets, anchor)()
    return all(offset.is_on_offset(date) for date in dates)
