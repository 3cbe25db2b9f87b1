"""Regular closures and holidays, inferred from absent rows or taken from a country's calendar."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from keras_darnn._validation import require, warn
from keras_darnn.forecasting.times.frequency import (
    DAY,
    DAYS_PER_WEEK,
    Frequency,
    from_microseconds,
    to_microseconds,
)
from keras_darnn.forecasting.times.schedules import (
    DATE_RULES,
    FIRST_MONDAY,
    WEEKDAY_RULES,
    DayRule,
    months_of,
)

SATURDAY = 5
# A slot is rare if it has under this fraction of the rows that a typical slot has.
_RARE_FRACTION = 0.1
# the smallest assumed probability that a row is lost at random
_MIN_LOSS_RATE = 1e-3
# the probability that random losses make some slot look closed
_SIGNIFICANCE_LEVEL = 0.02

# From Maundy Thursday to Corpus Christi.
_DAYS_AFTER_EASTER = (-3, -2, -1, 0, 1, 39, 49, 50, 60)
_MIN_TIMES_ABSENT = 2
_DAYS_IN_LEAP_YEAR = 366
_ONE_DAY = pd.Timedelta(days=1)


def are_closed(
    n_rows: np.ndarray, n_possible: np.ndarray, min_possible: np.ndarray | int = 2
) -> np.ndarray:
    """Return which slots of a period are closed, given how many rows each had and could have had.

    A run of slots is closed if it rarely has rows, and random losses cannot explain that.
    """
    fractions = n_rows / np.maximum(n_possible, 1)
    n_expected = n_possible * np.median(np.repeat(fractions, n_rows))
    # A single row where four or more were expected is rare too.
    is_rare = n_rows <= np.maximum(_RARE_FRACTION * n_expected, n_expected >= 4)
    is_rare &= n_possible >= min_possible

    # The last run wraps around into the first.
    run = np.cumsum(~is_rare) % max(np.count_nonzero(~is_rare), 1)
    # One outage can lose a whole run, so only its repetitions count as evidence.
    n_repeats = n_possible - n_rows - np.greater(min_possible, 1)
    n_lost = np.bincount(run, n_repeats * is_rare)[run]
    is_closed = is_rare
    while True:  # Each run that is put down to random losses raises the loss rate for the others.
        loss_rate = 1 - n_rows[~is_closed].sum() / max(n_possible[~is_closed].sum(), 1)
        is_still_closed = is_closed & is_significant_absence(n_lost, loss_rate, len(n_rows))
        if (is_still_closed == is_closed).all():
            return is_closed
        is_closed = is_still_closed


def is_significant_absence(n_lost: np.ndarray, loss_rate: float, n_tries: int) -> np.ndarray:
    """Whether `n_lost` random losses are unlikely, with a Bonferroni correction for `n_tries`."""
    return n_tries * max(loss_rate, _MIN_LOSS_RATE) ** n_lost < _SIGNIFICANCE_LEVEL


def open_days(days: np.ndarray, n_days: int = DAYS_PER_WEEK) -> np.ndarray:
    """Return which days of a period are open. `days` are those with rows, distinct and sorted."""
    n_rows, n_possible = (
        np.bincount(day_of_period(each, n_days), minlength=n_days)
        for each in (days, np.arange(days[0], days[-1] + 1))
    )
    min_possible = np.full(n_days, 2)
    if n_days == DAYS_PER_WEEK:
        # One empty weekend is enough, whereas a weekday may be a holiday.
        min_possible[SATURDAY:] = 1
    # A day that had a row in both of the last two periods has opened, whatever came before.
    n_newest = np.bincount(day_of_period(days[days > days[-1] - 2 * n_days], n_days), None, n_days)
    return np.asarray(~are_closed(n_rows, n_possible, min_possible) | (n_newest == 2))


def day_of_period(days: np.ndarray, n_days: int = DAYS_PER_WEEK) -> np.ndarray:
    """Return each day's position in a period of `n_days`. In a week, Monday is 0."""
    return (days - FIRST_MONDAY) % n_days


@dataclass(frozen=True)
class RecurringHolidays:
    """Holidays that have no rows in any year. They get no forecast, but count as steps."""

    in_months: Sequence[tuple[int, DayRule]] = ()  # January is 0.
    after_easter: Sequence[int] = ()

    @classmethod
    def learn(cls, frequency: Frequency, times: pd.Index) -> Self:
        if not isinstance(times, pd.DatetimeIndex) or frequency.days > 1:
            return cls()
        days = np.sort(pd.unique(_days_of(frequency, times)))
        usual = np.arange(days[0], days[-1] + 1)
        usual = usual[open_days(days)[day_of_period(usual)]]
        absent = np.setdiff1d(usual, days)
        if len(absent) < _MIN_TIMES_ABSENT:
            return cls()

        candidates = [
            *(cls([(month, rule)]) for rule in DATE_RULES + WEEKDAY_RULES for month in range(12)),
            *(cls(after_easter=[days_after]) for days_after in _DAYS_AFTER_EASTER),
        ]
        found, n_absent = [], []
        for candidate in candidates:
            picked = np.intersect1d(candidate.days_between(days[0], days[-1]), usual)
            if len(picked) >= _MIN_TIMES_ABSENT and np.isin(picked, absent).all():
                found.append(candidate)
                n_absent.append(len(picked))
                absent = np.setdiff1d(absent, picked)
        # The absences that no rule explains show how often a rule could fit by chance.
        is_significant = is_significant_absence(
            np.array(n_absent), len(absent) / len(usual), _DAYS_IN_LEAP_YEAR
        )
        significant = [each for each, keep in zip(found, is_significant, strict=True) if keep]
        return cls(
            tuple(rule for each in significant for rule in each.in_months),
            tuple(days_after for each in significant for days_after in each.after_easter),
        )

    def covers(self, frequency: Frequency, times: pd.Index) -> np.ndarray:
        """Whether each time falls on one of the holidays."""
        if not (self.in_months or self.after_easter):
            return np.zeros(len(times), bool)
        days = _days_of(frequency, times)
        return np.isin(days, self.days_between(days.min(), days.max()))

    def days_between(self, first_day: int, last_day: int) -> np.ndarray:
        """Return the holidays in all years from that of `first_day` to that of `last_day`."""
        first_year, last_year = months_of(np.array([first_day, last_day])) // 12
        januaries = 12 * np.arange(first_year, last_year + 1)
        days = [DayRule(*rule).days_in(januaries + month) for month, rule in self.in_months]
        if self.after_easter:
            new_years = from_microseconds(DayRule(1).days_in(januaries) * DAY)
            easters = pd.DatetimeIndex([day + pd.offsets.Easter() for day in new_years])
            days += [to_microseconds(easters) // DAY + later for later in self.after_easter]
        return np.concatenate(days)


def _days_of(frequency: Frequency, times: pd.Index) -> np.ndarray:
    return to_microseconds(frequency.to_local(times)) // DAY


def count_holidays(region: str, times: pd.Index, frequency: Frequency) -> np.ndarray:
    """Count a region's holidays on each time's day or, for longer steps, in its period.

    A time starts its period, unless it is the last day of a month.
    """
    if not isinstance(times, pd.DatetimeIndex):
        raise ValueError(
            f"holidays={region!r} needs dates, and the frame has none. Name their column as `time`."
        )
    local = frequency.to_local(times)
    days = local.normalize()
    ends = days + _ONE_DAY
    if frequency.marks_ends:
        days = frequency.to_local(frequency.shift(local, -1)).normalize() + _ONE_DAY
    elif frequency.days > 1:
        ends = frequency.to_local(frequency.shift(local, 1)).normalize()
    dates = _holiday_dates(region, range(days.min().year, (ends.max() - _ONE_DAY).year + 1))
    first, last = (np.searchsorted(dates, x.to_numpy("datetime64[D]")) for x in (days, ends))
    return (last - first).astype("float64")


def _holiday_dates(region: str, years: range) -> np.ndarray:
    country_holidays = require("holidays", "holidays").country_holidays
    country, _, subdivision = region.upper().partition("-")
    try:
        by_capitals = {name.upper(): name for name in country_holidays(country).subdivisions}
        subdivision = by_capitals.get(subdivision, region.partition("-")[2])
        found = country_holidays(country, subdiv=subdivision or None, years=years)
    except NotImplementedError as error:
        raise ValueError(
            '`holidays` must be a country\'s code, such as "DE", or a region\'s, such as "DE-BY". '
            f"Received: {region!r} ({error})"
        ) from None
    first, last = getattr(found, "start_year", years[0]), getattr(found, "end_year", years[-1])
    if years[0] < first or years[-1] > last:
        warn(
            f"The holidays of {region!r} are known only from {first} to {last}, so other years "
            "count as having none. To mark them there, add a column and list it in `known`."
        )
    return np.array(sorted(found), "datetime64[D]")
