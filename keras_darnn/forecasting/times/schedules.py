"""Frequencies with uneven steps, such as trading hours or the third Friday of each month.

A schedule lists its slots, the times at which rows are expected, within a period that repeats.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from keras_darnn.forecasting.times.frequency import (
    DAY,
    DAYS_IN_52_WEEKS,
    DAYS_PER_WEEK,
    DAYS_PER_YEAR,
    EVERY_DAY,
    HOUR,
    Frequency,
    counted,
    from_microseconds,
    to_microseconds,
)

LAST_DAY = 31
_WORKING_DAYS = "1111100"
_WEEKDAYS = ["0" * day + "1" + "0" * (DAYS_PER_WEEK - 1 - day) for day in range(DAYS_PER_WEEK)]

FIRST_MONDAY = 4  # 5 January 1970, the day from which periods are counted
# With a weekend on either side, Christmas can close a place for this long. More is a gap.
_LONGEST_CLOSURE = 7 * DAY
_MAX_SEASONAL_PERIOD = 4 * DAYS_PER_WEEK
_WORKING_DAYS_PER_WEEK = 5


class DayRule(NamedTuple):
    """Start at `day` of the month, roll to a day of `weekmask`, and go `further` such days on.

    This one form covers pandas's monthly offsets and their variants, and works on whole arrays.
    """

    day: int  # In a shorter month, it is the last.
    weekmask: str = EVERY_DAY
    roll: Literal["forward", "backward"] = "forward"
    further: int = 0

    def days_in(self, months: np.ndarray) -> np.ndarray:
        """Return the day that the rule picks in each month. Both are counted from 1970."""
        first, following = (
            each.astype("datetime64[M]").astype("datetime64[D]") for each in (months, months + 1)
        )
        start = np.minimum(first + (self.day - 1), following - 1)
        return np.busday_offset(start, self.further, self.roll, self.weekmask).astype(np.int64)


def months_of(days: np.ndarray) -> np.ndarray:
    """Return the month of each day. Both are counted from 1970."""
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


# Where two rules fit the same rows, the earlier is taken, so the commoner come first.
_DAYS = [LAST_DAY, *range(1, LAST_DAY)]
DATE_RULES = [DayRule(day) for day in _DAYS]
WEEKDAY_RULES = [
    *(DayRule(LAST_DAY, weekday, "backward") for weekday in _WEEKDAYS),
    *(DayRule(1, weekday, "forward", week) for week in range(4) for weekday in _WEEKDAYS),
]
ALL_RULES = [
    *DATE_RULES,
    *(DayRule(day, _WORKING_DAYS, roll) for day in _DAYS for roll in ("backward", "forward")),
    *WEEKDAY_RULES,
    *(DayRule(1, _WORKING_DAYS, "forward", further) for further in range(1, 15)),
    *(
        DayRule(LAST_DAY, weekmask, "backward", -before)
        for weekmask in (_WORKING_DAYS, EVERY_DAY)
        for before in range(1, 6)
    ),
]


@dataclass(frozen=True)
class Schedule(Frequency):
    """A frequency whose step leads from one slot to the next, however far apart they lie."""

    @property
    @abstractmethod
    def _days_per_period(self) -> float: ...

    @abstractmethod
    def _local_slots(self, first_day: int, last_day: int) -> np.ndarray:
        """Return the slots between two days as local times, in order, and perhaps some more."""

    @property
    def days(self) -> float:
        return float(np.median(self._spacings)) / DAY

    def distance(self, earlier: pd.Index, later: pd.Index) -> np.ndarray:
        slots = self._slots_around(earlier.append(later), steps=0)
        first, last = self._locate(earlier, slots), self._locate(later, slots)
        # A fraction shows that a time is off its slot, but must not round to another slot.
        fraction = (to_microseconds(later) - slots[last]) / (self.days * DAY)
        return last - first + np.clip(fraction, -0.49, 0.49)

    def shift(self, times: pd.Index, steps: int | np.ndarray) -> pd.Index:
        slots = self._slots_around(times, int(np.max(np.abs(steps), initial=0)))
        shifted = from_microseconds(slots[self._locate(times, slots) + steps])
        zone = pd.DatetimeIndex(times).tz
        return shifted if zone is None else shifted.tz_localize("UTC").tz_convert(zone)

    @cached_property
    def _spacings(self) -> np.ndarray:
        """The times between the slots of at least two periods."""
        return np.diff(self._local_slots(0, int(2 * self._days_per_period)))

    def _locate(self, times: pd.Index, slots: np.ndarray) -> np.ndarray:
        """Return each time's nearest slot or, in a closed period, the slot before it."""
        half_step = self._spacings.min() // 2
        return np.searchsorted(slots, to_microseconds(times) + half_step) - 1

    def _slots_around(self, times: pd.Index, steps: int) -> np.ndarray:
        """Return the slots that cover `times`, and more than `steps` on either side."""
        days = to_microseconds(times) // DAY if len(times) else np.zeros(1, int)
        # A quarter more allows for periods of unequal length, and for slots lost to summer time.
        margin = int(1.25 * (steps * self._spacings.mean() / DAY + self._days_per_period)) + 2
        local = from_microseconds(self._local_slots(days.min() - margin, days.max() + margin))
        slots = to_microseconds(self.from_local(local, like=times))
        if pd.DatetimeIndex(times).tz is None or self.days * DAY > HOUR:
            return slots
        # Short steps run through the hour that is repeated in autumn twice.
        in_winter = to_microseconds(self.from_local(local, times, in_summer=False))
        slots = np.sort(np.append(slots, in_winter[in_winter != slots]), kind="stable")
        # Slots in spring's skipped hour are now duplicates.
        return slots[np.append(True, np.diff(slots) > 0)]


@dataclass(frozen=True)
class DaySchedule(Schedule):
    """A period of whole days, most often a week: trading sessions, opening hours or shifts."""

    n_days: int
    slots: Sequence[int]  # microseconds into the period

    @property
    def marks_ends(self) -> bool:
        return False

    def seasons(self) -> list[int]:
        n_slots, lengths = len(self.slots), []
        if n_slots % self._slots_per_day == 0:
            lengths.append(self._slots_per_day)
        if self.n_days <= _MAX_SEASONAL_PERIOD:
            lengths.append(n_slots)
        if DAYS_IN_52_WEEKS % self.n_days == 0:
            lengths.append(n_slots * DAYS_IN_52_WEEKS // self.n_days)
        return sorted(set(lengths) - {1})

    def describe(self) -> str:
        return f"{counted(len(self.slots), 'step')} in every {counted(self.n_days, 'day')}"

    def is_reopening(self, earlier: pd.Index, later: pd.Index) -> np.ndarray:
        if self._slots_per_day == 1:
            return super().is_reopening(earlier, later)
        slots = self._slots_around(later, steps=1)
        slot = self._locate(later, slots)
        is_opening = slots[slot] - slots[slot - 1] > 1.25 * self.days * DAY
        elapsed = to_microseconds(later) - to_microseconds(earlier)
        # Where a session takes the whole day, the next opens at midnight.
        before, after = (self.to_local(self.shift(later, steps)) for steps in (-1, 0))
        is_opening |= (before.day != after.day) & (elapsed > DAY)
        return is_opening & (elapsed <= _LONGEST_CLOSURE)

    def steps_to_keep_phase(self, n_closed: np.ndarray) -> np.ndarray:
        """Drop whole days if all open days are alike, since only the daily phase then matters."""
        per_day = self._slots_by_day
        is_working_week = len(per_day) <= _WORKING_DAYS_PER_WEEK and np.ptp(per_day) == 0
        return n_closed % per_day[0] if is_working_week and per_day[0] > 1 else n_closed

    @property
    def _days_per_period(self) -> float:
        return self.n_days

    @cached_property
    def _slots_by_day(self) -> np.ndarray:
        """The number of slots on each open day."""
        return np.unique(np.array(self.slots) // DAY, return_counts=True)[1]

    @property
    def _slots_per_day(self) -> int:
        return int(np.bincount(self._slots_by_day).argmax())

    def _local_slots(self, first_day: int, last_day: int) -> np.ndarray:
        first_day -= (first_day - FIRST_MONDAY) % self.n_days
        starts = np.arange(first_day, last_day + 1, self.n_days) * DAY
        return np.add.outer(starts, self.slots).ravel()


@dataclass(frozen=True)
class MonthSchedule(Schedule):
    """The days that `rules` pick in each of `months`."""

    rules: Sequence[DayRule]
    months: Sequence[int]  # January is 0.
    time_of_day: int

    @property
    def marks_ends(self) -> bool:
        return any(DayRule(*rule).day == LAST_DAY for rule in self.rules)

    def seasons(self) -> list[int]:
        return sorted({len(self.rules) * len(self.months)} - {1})

    def describe(self) -> str:
        return f"{counted(len(self.rules) * len(self.months), 'step')} a year"

    @property
    def _days_per_period(self) -> float:
        return DAYS_PER_YEAR

    def _local_slots(self, first_day: int, last_day: int) -> np.ndarray:
        first, last = months_of(np.array([first_day, last_day]))
        months = np.arange(first, last + 1)
        months = months[np.isin(months % 12, self.months)]
        days = np.unique([DayRule(*rule).days_in(months) for rule in self.rules])
        return days * DAY + self.time_of_day


@dataclass(frozen=True)
class YearSchedule(Schedule):
    """Days that are counted from each New Year, such as every eighth."""

    slots: Sequence[int]  # microseconds into the year

    @property
    def marks_ends(self) -> bool:
        return False

    def seasons(self) -> list[int]:
        return sorted({len(self.slots)} - {1})

    def describe(self) -> str:
        return f"{counted(len(self.slots), 'step')} a year"

    def year_starts(self, first_day: int, last_day: int) -> np.ndarray:
        """Return the days from which the slots count, from `first_day`'s year to `last_day`'s."""
        first, last = months_of(np.array([first_day, last_day])) // 12
        return DayRule(1).days_in(12 * np.arange(first, last + 1))

    @property
    def _days_per_period(self) -> float:
        return DAYS_PER_YEAR

    def _local_slots(self, first_day: int, last_day: int) -> np.ndarray:
        return np.add.outer(self.year_starts(first_day, last_day) * DAY, self.slots).ravel()


@dataclass(frozen=True)
class FiscalSchedule(YearSchedule):
    """Periods of whole weeks, such as 4-4-5, in years of 52 or 53. See `pandas.offsets.FY5253`.

    Its slots count from the last day of the year before.
    """

    weekday: int
    month: int
    variation: Literal["nearest", "last"]

    @property
    def marks_ends(self) -> bool:
        return self.slots[0] < DAY

    def describe(self) -> str:
        return f"{super().describe()} of 52 or 53 weeks"

    def year_starts(self, first_day: int, last_day: int) -> np.ndarray:
        year = pd.offsets.FY5253(1, False, self.weekday, self.month, self.variation)
        first, last = from_microseconds(np.array([first_day, last_day]) * DAY)
        return to_microseconds(pd.date_range(first - year, last, freq=year, unit="us")) // DAY
