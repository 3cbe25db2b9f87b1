"""The interface of a frequency, and the fixed frequencies, such as every 15 minutes or month."""

import calendar
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

SECOND = 10**6
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
DAYS_PER_WEEK = 7
DAYS_PER_YEAR = 365.25
# For seasons a year is 52 weeks, so that a row a year ago falls on the same weekday.
DAYS_IN_52_WEEKS = 364
# A row within this many steps of a whole step is jittered. A further one is irregular.
JITTER = 0.25

Unit = Literal["number", "duration", "nanosecond", "wall", "day", "month"]

EVERY_DAY = "1111111"
NANOSECONDS_PER_MICROSECOND = 1000
# A minute or an hour is a season only if it has this many steps.
_MIN_STEPS_IN_HOUR = 30
# A time of day that moves back by this much has crossed midnight, as from 23:59 to 00:01.
_JUMP_AT_MIDNIGHT = 22 * HOUR


@dataclass(frozen=True)
class Frequency(ABC):
    """Counts the steps between times, and finds the times of steps."""

    # The zone whose local time the steps follow. With `None`, it is that of the given times.
    zone: str | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def days(self) -> float:
        """The approximate length of a step in days."""

    @property
    @abstractmethod
    def marks_ends(self) -> bool:
        """Whether a row's time is the end of the period that it stands for, as a month's end is."""

    @abstractmethod
    def distance(self, earlier: pd.Index, later: pd.Index) -> np.ndarray:
        """Return the number of steps from each of `earlier` to its counterpart in `later`."""

    @abstractmethod
    def shift(self, times: pd.Index, steps: int | np.ndarray) -> pd.Index:
        """Return the times `steps` steps later."""

    @abstractmethod
    def seasons(self) -> list[int]:
        """Return the seasonal periods in steps: those of a minute, hour, day, week and year."""

    @abstractmethod
    def describe(self) -> str:
        """Describe a step in words."""

    def is_closed(self, times: pd.Index) -> np.ndarray:
        """Whether each time lies on a day of the week that is no step."""
        return np.zeros(len(times), bool)

    def is_reopening(self, earlier: pd.Index, later: pd.Index) -> np.ndarray:
        """Whether each of `later` opens a session after a holiday or an early close."""
        return np.zeros(len(later), bool)

    def steps_to_keep_phase(self, n_closed: np.ndarray) -> np.ndarray:
        """Return how many of a holiday's closed steps must count, to keep the seasons in phase."""
        return n_closed

    def steps_between(self, times: pd.Index) -> np.ndarray:
        """The distance from each time to the next."""
        return self.distance(times[:-1], times[1:])

    def to_local(self, times: pd.Index) -> pd.DatetimeIndex:
        dates = pd.DatetimeIndex(times)
        if dates.tz is not None and self.zone is not None:
            dates = dates.tz_convert(self.zone)
        return dates.tz_localize(None)

    def from_local(
        self, local: pd.DatetimeIndex, like: pd.Index, in_summer: bool = True
    ) -> pd.DatetimeIndex:
        """Give naive local times the zone of `like`. `in_summer` resolves a repeated hour."""
        zone = pd.DatetimeIndex(like).tz
        if zone is None:
            return local
        is_summer = np.full(len(local), in_summer)
        local = local.tz_localize(self.zone or zone, is_summer, nonexistent="shift_forward")
        return local.tz_convert(zone)


def instants(times: pd.Index) -> np.ndarray:
    """Times as a plain array, in UTC if they have a zone."""
    if isinstance(times, pd.DatetimeIndex) and times.tz is not None:
        times = times.tz_convert(None)
    return times.to_numpy()


def put_times(times: pd.Index, where: np.ndarray, new: pd.Index) -> pd.Index:
    """Replace the flagged times by `new`, in order. The finer of the two resolutions is kept."""
    if new.empty:  # pandas 2 warns of appending nothing
        return times
    sources = np.arange(len(times))
    sources[where] = len(times) + np.arange(len(new))
    return times.append(new)[sources]


def to_microseconds(times: pd.Index) -> np.ndarray:
    return instants(times).astype("datetime64[us]").view(np.int64)


def as_numbers(times: pd.Index) -> np.ndarray:
    """Return times that are numbers as floats, and others as microseconds."""
    return np.asarray(times if times.dtype.kind in "iuf" else to_microseconds(times), "float64")


def from_microseconds(microseconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(microseconds.astype("datetime64[us]"))


def in_words(microseconds: float) -> str:
    """A length of time in its largest whole unit, such as "15 minutes"."""
    for unit, length in [("day", DAY), ("hour", HOUR), ("minute", MINUTE)]:
        if microseconds % length == 0:
            return counted(microseconds / length, unit)
    return counted(microseconds / SECOND, "second")


def counted(count: float, unit: str) -> str:
    return f"{count:g} {unit}" if count == 1 else f"{count:g} {unit}s"


@dataclass(frozen=True)
class FixedFrequency(Frequency):
    """A step is `size` times `unit`.

    Three units count nanoseconds: "duration" those of timedeltas, "nanosecond" elapsed ones between
    timestamps, and "wall" those of local time. "day" and "month" follow local time too.
    """

    unit: Unit = "number"
    size: int | float = 1
    weekmask: str = EVERY_DAY  # the days that count, Monday first
    anchor: str | None = None  # the name in `pandas.offsets` of a monthly row's day
    # for jittered rows, the microseconds by which the nominal times are offset
    phase: int | None = None

    @property
    def days(self) -> float:
        days_per_unit = {"day": 1, "month": DAYS_PER_YEAR / 12}
        return self.size * days_per_unit.get(self.unit, 1 / DAY / NANOSECONDS_PER_MICROSECOND)

    @property
    def marks_ends(self) -> bool:
        return self.anchor is not None and self.anchor.endswith("End")

    def distance(self, earlier: pd.Index, later: pd.Index) -> np.ndarray:
        if self.unit == "number":
            return (later.to_numpy() - earlier.to_numpy()) / self.size
        if self.unit in ("wall", "day", "month"):
            earlier, later = self.to_local(earlier), self.to_local(later)
        if self.unit == "day":
            return self._days_between(to_microseconds(earlier), to_microseconds(later)) / self.size
        if self.unit == "month":
            first, last = (instants(each).astype("datetime64[M]") for each in (earlier, later))
            return (last - first).astype(np.int64) / self.size
        return (instants(later) - instants(earlier)) / np.timedelta64(1, "ns") / self.size

    def shift(self, times: pd.Index, steps: int | np.ndarray) -> pd.Index:
        n_units = np.broadcast_to(self.size * steps, len(times))
        if self.unit == "number":
            # Adding whole numbers as such keeps integer times integers.
            return times + (n_units.astype(np.int64) if self.size % 1 == 0 else n_units)
        if self.unit in ("duration", "nanosecond"):
            return self._add_time(times, n_units)
        add = {"wall": self._add_time, "day": self._add_days, "month": self._add_months}[self.unit]
        return self.from_local(pd.DatetimeIndex(add(self.to_local(times), n_units)), like=times)

    def seasons(self) -> list[int]:
        if self.unit in ("number", "duration"):
            return []
        if self.unit == "month":
            units = [12]
        elif self.unit == "day":
            week = self.weekmask.count("1")
            units = [week, week * DAYS_IN_52_WEEKS // DAYS_PER_WEEK]
        else:
            least = _MIN_STEPS_IN_HOUR * self.size / NANOSECONDS_PER_MICROSECOND
            short = [each for each in (MINUTE, HOUR) if each >= least]
            long = [DAY, DAYS_PER_WEEK * DAY, DAYS_IN_52_WEEKS * DAY]
            units = [each * NANOSECONDS_PER_MICROSECOND for each in short + long]
        lengths = [each / self.size for each in units]
        return [int(each) for each in lengths if each > 1 and each % 1 == 0]

    def describe(self) -> str:
        if self.unit == "number":
            return f"steps of {self.size:g}"
        if self.unit not in ("day", "month"):
            return f"steps of {in_words(self.size / NANOSECONDS_PER_MICROSECOND)}"
        closed = [calendar.day_abbr[day] for day, mark in enumerate(self.weekmask) if mark == "0"]
        exceptions = f", except {' and '.join(closed)}" if closed else ""
        anchor = f" ({self.anchor})" if self.anchor else ""
        return f"steps of {counted(self.size, self.unit)}{anchor}{exceptions}"

    def is_closed(self, times: pd.Index) -> np.ndarray:
        if self.weekmask == EVERY_DAY:
            return super().is_closed(times)
        return np.array([mark == "0" for mark in self.weekmask])[self.to_local(times).day_of_week]

    def _days_between(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        change = later % DAY - earlier % DAY  # of the time of day
        carry = np.where(np.abs(change) > _JUMP_AT_MIDNIGHT, np.sign(change), 0)
        first, last = (
            days.astype("datetime64[D]") for days in (earlier // DAY, later // DAY + carry)
        )
        return np.busday_count(first, last, weekmask=self.weekmask)

    def _add_time(self, times: pd.Index, nanoseconds: np.ndarray) -> pd.Index:
        microseconds = np.rint(nanoseconds / NANOSECONDS_PER_MICROSECOND).astype(np.int64)
        if self.phase is not None:
            step = round(self.size / NANOSECONDS_PER_MICROSECOND)
            jitter = (to_microseconds(times) - self.phase + step // 2) % step - step // 2
            microseconds -= jitter
        return times + pd.TimedeltaIndex(microseconds.astype("timedelta64[us]"))

    def _add_days(self, local: pd.Index, n_days: np.ndarray) -> pd.Index:
        days, time_of_day = np.divmod(to_microseconds(local), DAY)
        dates = np.busday_offset(
            days.astype("datetime64[D]"), n_days.astype(np.int64), "backward", self.weekmask
        )
        return from_microseconds(dates.astype(np.int64) * DAY + time_of_day)

    def _add_months(self, local: pd.Index, n_months: np.ndarray) -> pd.Index:
        shifted = to_microseconds(local)
        for count in np.unique(n_months).astype(int).tolist():
            offset = pd.DateOffset(months=count)
            if self.anchor:
                offset = getattr(pd.offsets, self.anchor)(count)
            shifted[n_months == count] = to_microseconds(local[n_months == count] + offset)
        return from_microseconds(shifted)
