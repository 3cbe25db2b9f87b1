"""Fitting candidate schedules to timestamps, which may be jittered or have rows missing."""

import itertools
from dataclasses import replace

import numpy as np

from keras_darnn.forecasting.times.frequency import (
    DAY,
    DAYS_PER_WEEK,
    DAYS_PER_YEAR,
    HOUR,
    MINUTE,
    SECOND,
)
from keras_darnn.forecasting.times.holidays import SATURDAY, are_closed, day_of_period, open_days
from keras_darnn.forecasting.times.schedules import (
    ALL_RULES,
    DATE_RULES,
    DayRule,
    DaySchedule,
    FiscalSchedule,
    MonthSchedule,
    Schedule,
    YearSchedule,
    months_of,
)

# What people round times to, coarsest first.
_ROUND_UNITS = [
    *(DAY, HOUR),
    *(count * unit for unit in (MINUTE, SECOND) for count in (30, 15, 10, 5, 1)),
    *(SECOND // 10**digits for digits in range(1, 7)),
]
# Times form one cluster while the gaps between them are under this fraction of a step.
_CLUSTER_GAP = 0.45
# A time is isolated if it has under this fraction of the median number of neighbours.
_MIN_DENSITY = 0.1

_MAX_OPEN_DAYS = 14
_MIN_PERIODS = 3
_MIN_SESSION = 0.01  # as a fraction of a day
# A longer period must be whole weeks. Otherwise it is months, whose lengths differ.
_MAX_PERIOD_IN_DAYS = 27
# The fraction of the days with rows that must recur one period later. Holidays break the rest.
_MIN_FRACTION_REPEATED = 0.7
# A longer period must be clearly better, since it can overfit holidays.
_LONGER_PERIOD_MARGIN = 0.05
# If fewer slots have rows, the rows are events at random times and follow no schedule.
_MIN_FRACTION_FILLED = 0.5

_MAX_ROWS_PER_MONTH = 7
# A rule must pick a day with a row in this fraction of the months, and in at least `_MIN_MONTHS`.
_MIN_FRACTION_OF_MONTHS, _MIN_MONTHS = 0.6, 3
# The same for the slots of a yearly schedule, on average.
_MIN_FRACTION_OF_YEARS, _MIN_YEARS = 0.9, 1.5
_MIN_FISCAL_PERIOD = 4 * DAYS_PER_WEEK


def nominal_times(times: np.ndarray, period: int, step: float) -> np.ndarray:
    """Cluster the times modulo `period`, and return each cluster's rounded median, in order.

    Consecutive rows are at least about `step` apart. If the times form no clusters, the result is
    empty.
    """
    phases = _without_isolated(np.sort(times % period), period, step)
    is_break = np.diff(phases, prepend=phases[-1] - period) > _CLUSTER_GAP * step
    if not is_break.any():
        return np.zeros(0, np.int64)
    # The phases before the first break belong to the last cluster, which wraps around.
    first = is_break.argmax()
    phases = np.append(phases[first:], phases[:first] + period)
    starts = np.flatnonzero(is_break) - first
    sizes = np.diff(starts, append=len(phases))
    medians = phases[starts + sizes // 2]
    jitter = np.quantile(np.abs(phases - np.repeat(medians, sizes)), 0.95)
    # Rows that are always late have their nominal time at the cluster's edge, or just outside it.
    return np.unique(round_coarsely(medians, min(1.5 * jitter, _CLUSTER_GAP * step)) % period)


def round_coarsely(times: np.ndarray, tolerance: float) -> np.ndarray:
    """Round to the coarsest unit that moves 90% of the times by at most `tolerance`."""
    for unit in _ROUND_UNITS:
        rounded = (times + unit // 2) // unit * unit
        if np.quantile(np.abs(rounded - times), 0.9) <= tolerance:
            break
    return rounded


def nearest_nominal_times(
    times: np.ndarray, times_of_day: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each time, the day and the index of the nearest of `times_of_day`."""
    around = np.concatenate([times_of_day - DAY, times_of_day, times_of_day + DAY])
    nearest = np.searchsorted((around[:-1] + around[1:]) // 2, times % DAY)
    days_later, which = np.divmod(nearest, len(times_of_day))
    return times // DAY + days_later - 1, which


def _without_isolated(phases: np.ndarray, period: int, step: float) -> np.ndarray:
    around = np.concatenate([phases - period, phases, phases + period])
    reach = int(step // 8)
    first = np.searchsorted(around, phases - reach)
    n_neighbours = np.searchsorted(around, phases + reach, "right") - first
    return phases[n_neighbours >= _MIN_DENSITY * np.median(n_neighbours)]


def day_schedules(local: np.ndarray, times_of_day: np.ndarray) -> list[DaySchedule]:
    """Return a weekly schedule, and one for any other period after which the days repeat."""
    if np.diff(times_of_day, append=times_of_day[0] + DAY).min() < SECOND:
        return []  # It would be too long to list.
    times_of_day = _with_unseen(times_of_day)
    days, which = nearest_nominal_times(local, times_of_day)
    distinct_days = np.unique(days)
    if len(distinct_days) * len(times_of_day) * _MIN_SESSION > len(local):
        return []
    # Rows are numbered as if every day had every time, and the series of a panel count once.
    rows = np.unique(days * len(times_of_day) + which)
    periods = dict.fromkeys([DAYS_PER_WEEK, _repeating_period(distinct_days)])
    schedules = [_day_schedule(rows, times_of_day, n_days) for n_days in periods if n_days > 1]
    return [each for each in schedules if each is not None]


def _with_unseen(times_of_day: np.ndarray) -> np.ndarray:
    """Fill the rest of the day with slots at the usual step, to be tested for closure."""
    spacings = np.diff(times_of_day, append=times_of_day[0] + DAY)
    step = np.sort(spacings)[(len(spacings) - 1) // 2]
    n_steps = np.maximum(np.rint(spacings / step).astype(int), 1)
    steps_after = np.arange(n_steps.sum()) - np.repeat(np.cumsum(n_steps) - n_steps, n_steps)
    return np.sort((np.repeat(times_of_day, n_steps) + steps_after * step) % DAY)


def _repeating_period(days: np.ndarray) -> int:
    """Return the shortest number of days after which most days with rows recur, or else 1."""
    best_fraction, best_period = _MIN_FRACTION_REPEATED, 1
    for n_rows in range(1, min(_MAX_OPEN_DAYS, len(days) // _MIN_PERIODS) + 1):
        n_days = int(np.median(days[n_rows:] - days[:-n_rows]))
        fraction = np.isin(days[:-n_rows] + n_days, days).mean()
        is_period = n_days <= _MAX_PERIOD_IN_DAYS or n_days % DAYS_PER_WEEK == 0
        if is_period and fraction >= best_fraction:
            best_fraction, best_period = fraction + _LONGER_PERIOD_MARGIN, n_days
    return best_period


def _day_schedule(rows: np.ndarray, times_of_day: np.ndarray, n_days: int) -> DaySchedule | None:
    n_times = len(times_of_day)
    days = np.unique(rows // n_times)
    is_open_day = open_days(days, n_days)
    # Only days with rows count, so that a holiday or an outage makes no slot look closed.
    possible = np.add.outer(days * n_times, np.arange(n_times)).ravel()
    possible = possible[(possible >= rows[0]) & (possible <= rows[-1])]

    def count(numbers: np.ndarray) -> np.ndarray:
        slots = day_of_period(numbers // n_times, n_days) * n_times + numbers % n_times
        counts = np.bincount(slots, minlength=n_days * n_times).reshape(n_days, n_times)
        return counts * is_open_day[:, None]

    n_rows, n_possible = count(rows), count(possible)
    rows_by_time = n_rows.sum(axis=0)
    if np.median(rows_by_time[rows_by_time > 0]) < 2:  # Nothing repeats.
        return None
    # A night that takes most of the day need only be seen once.
    min_possible = 1 if np.mean(rows_by_time == 0) > 0.5 else 2
    is_open_time = ~are_closed(rows_by_time, n_possible.sum(axis=0), min_possible)
    if n_days == DAYS_PER_WEEK and not is_open_time.all():
        # What closes at night is taken to close at weekends, until a row says otherwise.
        is_open_day[SATURDAY:] &= n_rows[SATURDAY:].any(axis=1)

    is_open = np.outer(is_open_day, is_open_time)
    is_open[is_open] = ~are_closed(n_rows[is_open], n_possible[is_open])
    is_open |= (n_rows >= 2) & (2 * n_rows > n_possible)  # Such as one day's late opening.
    if n_rows[is_open].sum() < _MIN_FRACTION_FILLED * n_possible[is_open].sum():
        return None
    slots = np.add.outer(np.arange(n_days) * DAY, times_of_day)[is_open]
    return DaySchedule(n_days, tuple(slots.tolist()))


def month_schedules(days: np.ndarray, time_of_day: int) -> list[Schedule]:
    """Return the monthly and yearly schedules that `days`, distinct and sorted, may follow."""
    months = np.unique(months_of(days))
    if len(months) < _MIN_MONTHS or len(days) > _MAX_ROWS_PER_MONTH * len(months):
        return []
    schedules: list[Schedule] = [
        MonthSchedule(rules, _open_months(days, rules), time_of_day)
        for rules in (_exact_rules(days, months), _nearest_date(days))
        if rules
    ]
    from_new_year = _with_slots(YearSchedule(()), days, time_of_day)
    return schedules + _fiscal_schedules(days, time_of_day) + _if_repeated(from_new_year, days)


def _exact_rules(days: np.ndarray, months: np.ndarray) -> tuple[DayRule, ...]:
    """Greedily select the rules that pick the most days not yet explained."""
    picks = np.array([rule.days_in(months) for rule in ALL_RULES])
    rules: list[DayRule] = []
    while True:
        n_hits = np.isin(picks, days).sum(axis=1)
        best = n_hits.argmax()
        if n_hits[best] < max(_MIN_FRACTION_OF_MONTHS * len(months), _MIN_MONTHS):
            return tuple(rules)
        rules.append(ALL_RULES[best])
        days = np.setdiff1d(days, picks[best])


def _nearest_date(days: np.ndarray) -> tuple[DayRule]:
    """Return the day of the month that the rows lie nearest to, as for a meter's readings."""
    return (min(DATE_RULES, key=lambda rule: _nearest_months(days, rule)[1].sum()),)


def _nearest_months(days: np.ndarray, rule: DayRule) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each day, the month in which the rule picks the nearest day, and its distance."""
    around = np.add.outer([-1, 0, 1], months_of(days))
    distances = np.abs(rule.days_in(around) - days)
    return months_of(days) + distances.argmin(axis=0) - 1, distances.min(axis=0)


def _open_months(days: np.ndarray, rules: tuple[DayRule, ...]) -> tuple[int, ...]:
    by_rule, distances = zip(*(_nearest_months(days, rule) for rule in rules), strict=True)
    months = np.unique(np.choose(np.argmin(distances, axis=0), by_rule))
    n_rows, n_possible = (
        np.bincount(each % 12, minlength=12)
        for each in (months, np.arange(months[0], months[-1] + 1))
    )
    # Where most months are empty, as in quarters, once is enough to show it.
    min_possible = 0 if 2 * n_rows.sum() < n_possible.sum() else 2
    return tuple(np.flatnonzero(~are_closed(n_rows, n_possible, min_possible)).tolist())


def _fiscal_schedules(days: np.ndarray, time_of_day: int) -> list[Schedule]:
    """Return the 52-53-week year in which the rows fall on the fewest distinct days, if it fits."""
    spacings = np.diff(days)
    if np.median(spacings) < _MIN_FISCAL_PERIOD or np.mean(spacings % DAYS_PER_WEEK > 0) > 0.2:
        return []
    weekday = int(np.bincount(day_of_period(days)).argmax())
    days = days[day_of_period(days) == weekday]

    # A row is dated by its period's last day, or by its first.
    last_weekdays = (weekday, (weekday - 1) % DAYS_PER_WEEK)
    years = [
        _with_slots(FiscalSchedule((), last_weekday, month, variation), days, time_of_day)
        for last_weekday, month in itertools.product(last_weekdays, range(1, 13))
        for variation in ("nearest", "last")
    ]
    return _if_repeated(min(years, key=lambda year: len(year.slots)), days)


def _with_slots(year: YearSchedule, days: np.ndarray, time_of_day: int) -> YearSchedule:
    starts = year.year_starts(days[0], days[-1])
    days_into_year = days - starts[np.searchsorted(starts, days, "right") - 1]
    return replace(year, slots=tuple((np.unique(days_into_year) * DAY + time_of_day).tolist()))


def _if_repeated(year: YearSchedule, days: np.ndarray) -> list[Schedule]:
    """Return `[year]` if its slots recur. A schedule that merely lists the rows always fits."""
    n_years = (days[-1] - days[0]) / DAYS_PER_YEAR
    rows_per_slot = len(days) / len(year.slots)
    return [year] if rows_per_slot >= max(_MIN_YEARS, _MIN_FRACTION_OF_YEARS * n_years) else []
