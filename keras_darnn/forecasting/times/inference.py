"""Inferring the frequency: the candidate that best predicts each row's time from the last."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from keras_darnn.forecasting.times.frequency import (
    DAY,
    HOUR,
    JITTER,
    MINUTE,
    NANOSECONDS_PER_MICROSECOND,
    FixedFrequency,
    Frequency,
    Unit,
    to_microseconds,
)
from keras_darnn.forecasting.times.holidays import open_days
from keras_darnn.forecasting.times.schedule_inference import (
    day_schedules,
    month_schedules,
    nearest_nominal_times,
    nominal_times,
    round_coarsely,
)
from keras_darnn.forecasting.times.zones import COMMON_ZONES, has_fixed_offset, zone_name

_SAMPLE_ROWS = 20_000
# The sample must also span several weeks, and for long steps several years.
_MIN_DURATION, _MIN_STEPS = 35 * DAY, 500
_TIME_WITH_BOTH_CLOCK_CHANGES = 400 * DAY
# A common delay of up to this multiple of the typical jitter counts as jitter.
_DELAY_PER_JITTER = 4

# A spacing this close to whole days counts as whole, since summer time shifts it by an hour.
_DAY_TOLERANCE = 0.05
_DAYS_IN_SHORTEST_MONTH = 28
# The commonest spacing is the step if at least this fraction of the spacings equal it.
_COMMON_FRACTION = 0.25
# Names in `pandas.offsets`.
_MONTH_ANCHORS = ("MonthEnd", "BusinessMonthEnd", "MonthBegin", "BusinessMonthBegin")
_MIN_CLOSURE = 5 * MINUTE
_FURTHEST_WEST = 10 * HOUR  # Zones lie from about this far behind UTC to 14 hours ahead.


class Pairs(NamedTuple):
    """The times of consecutive rows within a series."""

    earlier: pd.Index
    later: pd.Index

    def elapsed(self) -> np.ndarray:
        return to_microseconds(self.later) - to_microseconds(self.earlier)


@dataclass(frozen=True)
class TimeSample:
    times: pd.DatetimeIndex  # the newest distinct times
    pairs: Pairs  # a random sample of consecutive rows among them
    pairs_with_pauses: Pairs

    @classmethod
    def gather(cls, times: pd.DatetimeIndex, follows: np.ndarray) -> Self:
        """Sample the newest rows. `follows[i]` says that rows `i` and `i + 1` are of one series."""

        def pairs(rows: np.ndarray) -> Pairs:
            return Pairs(times[rows], times[rows + 1])

        instants, rows = to_microseconds(times), np.flatnonzero(follows)
        elapsed, ends = np.diff(instants)[rows], instants[rows + 1]
        step = float(np.median(_subsample(elapsed)))
        in_order = np.argsort(instants, kind="stable")
        distinct = in_order[np.append(True, np.diff(instants[in_order]) > 0)]
        duration = max(_MIN_DURATION, _MIN_STEPS * step)
        since = min(instants[distinct[-_SAMPLE_ROWS:][0]], ends.max() - duration)

        sample = _subsample(rows[ends >= since])
        is_pause = np.abs(elapsed - step) > JITTER * step
        pauses = rows[is_pause & (ends >= min(since, ends.max() - _TIME_WITH_BOTH_CLOCK_CHANGES))]
        newest = times[distinct[instants[distinct] >= since]]
        return cls(newest, pairs(sample), pairs(np.union1d(sample, _subsample(pauses))))

    @property
    def short_step(self) -> float:
        """The lowest decile of the spacings in microseconds, at most one day."""
        return float(np.clip(np.quantile(self.pairs.elapsed(), 0.1), 1, DAY))

    def error(self, frequency: Frequency) -> float:
        """Count the next times that `frequency` mispredicts. A near miss counts as a fraction."""
        earlier, later = self.pairs_with_pauses
        misses = to_microseconds(frequency.shift(earlier, 1)) - to_microseconds(later)
        # A small delay common to all rows is jitter, and is not counted.
        delay = np.median(misses)
        if abs(delay) <= _DELAY_PER_JITTER * np.median(np.abs(misses - delay)):
            misses = misses - delay
        half_step = max(np.median(self.pairs.elapsed()) / 2, 1)
        return float(np.minimum(np.abs(misses) / half_step, 1).sum())


def _subsample(array: np.ndarray) -> np.ndarray:
    """Sample with a fixed seed. A constant stride could coincide with a period of the calendar."""
    if len(array) <= _SAMPLE_ROWS:
        return array
    return array[np.random.default_rng(0).integers(len(array), size=_SAMPLE_ROWS)]


def infer_frequency(times: pd.Index, follows: np.ndarray) -> Frequency:
    """Return the best candidate. `follows[i]` says that rows `i` and `i + 1` are of one series."""
    if not follows.any():
        raise ValueError("Too few rows: no series has more than one.")
    if not isinstance(times, pd.DatetimeIndex):
        unit: Unit = "duration" if isinstance(times, pd.TimedeltaIndex) else "number"
        return FixedFrequency(unit, _typical(FixedFrequency(unit).steps_between(times)[follows]))

    sample = TimeSample.gather(times, follows)
    errors: dict[Frequency, float] = {}
    for frequency in _candidates(sample):
        errors[frequency] = sample.error(frequency)
        if errors[frequency] == 0:
            break
    return min(errors, key=lambda frequency: errors[frequency])


def _candidates(sample: TimeSample) -> Iterator[Frequency]:
    """Yield the candidate frequencies, the simplest first, since the first wins a tie."""
    own_zone = sample.times.tz
    for frequency in _frequencies_in(sample, zone_name(own_zone)):
        # Dates at a fixed offset may be followed by dates at another, when summer time begins.
        has_no_fixed_zone = (
            isinstance(frequency, FixedFrequency)
            and frequency.days >= 1
            and has_fixed_offset(own_zone)
        )
        yield replace(frequency, zone=None) if has_no_fixed_zone else frequency
    if own_zone is not None and (zone := _hidden_zone(sample) or _zone_of_midnights(sample)):
        yield from _frequencies_in(sample, zone)


def _frequencies_in(sample: TimeSample, zone: str | None) -> Iterator[Frequency]:
    """Yield the frequencies that the rows may follow in the local time of `zone`."""
    local = to_microseconds(FixedFrequency(zone=zone).to_local(sample.times))
    nanoseconds = _typical(_spacings(sample, "nanosecond"))
    if _is_whole_days(nanoseconds / NANOSECONDS_PER_MICROSECOND / DAY):
        yield _calendar_frequency(sample, zone)
    else:
        yield from _subdaily_frequencies(sample, nanoseconds, zone)

    if sample.pairs_with_pauses.elapsed().max() < _MIN_CLOSURE:
        return
    times_of_day = nominal_times(local, DAY, sample.short_step)
    if not len(times_of_day):
        return
    schedules: list[Frequency] = [*day_schedules(local, times_of_day)]
    if len(times_of_day) == 1:
        days, _ = nearest_nominal_times(local, times_of_day)
        schedules += month_schedules(np.unique(days), int(times_of_day[0]))
    for schedule in schedules:
        yield replace(schedule, zone=zone)


def _subdaily_frequencies(
    sample: TimeSample, nanoseconds: float, zone: str | None
) -> Iterator[FixedFrequency]:
    """Yield fixed lengths of time, each as observed and with its jitter rounded off."""
    typical = max(round(nanoseconds / NANOSECONDS_PER_MICROSECOND), 1)
    jitters = np.abs(sample.pairs.elapsed() - typical)
    jitter = np.quantile(np.where(jitters < 2 * JITTER * typical, jitters, 0), 0.9)
    step = int(round_coarsely(np.array([typical]), jitter)[0])

    utc = to_microseconds(sample.times)
    times: list[tuple[Unit, np.ndarray]] = [("nanosecond", utc)]
    if sample.times.tz is not None and step > HOUR:
        local = to_microseconds(FixedFrequency(zone=zone).to_local(sample.times))
        # Both fit until summer time changes. UTC comes first if the steps align with it alone.
        follows_utc = (local % step).all() and not (utc % step).any()
        times.insert(1 if follows_utc else 0, ("wall", local))
    for unit, microseconds in times:
        yield FixedFrequency(unit, nanoseconds, zone=zone)
        if jitter and len(phases := nominal_times(microseconds, step, step)) == 1:
            yield FixedFrequency(
                unit, step * NANOSECONDS_PER_MICROSECOND, phase=int(phases[0]), zone=zone
            )


def _calendar_frequency(sample: TimeSample, zone: str | None) -> FixedFrequency:
    """Return a frequency in days, working days or months."""
    day_spacings = _spacings(sample, "day", zone)
    days = max(_typical(day_spacings), 1)
    dates = FixedFrequency(zone=zone).to_local(sample.times).normalize().unique()
    if days >= _DAYS_IN_SHORTEST_MONTH:
        anchor = _month_anchor(dates)
        on_same_day_of_month = dates.day.nunique() == 1
        # Months differ in length, which tells them from a step such as four weeks.
        is_uneven_in_days = (day_spacings % days).any()
        if anchor or on_same_day_of_month or is_uneven_in_days:
            months = max(_typical(_spacings(sample, "month", zone)), 1)
            return FixedFrequency("month", months, anchor=anchor, zone=zone)
    if days > 1:
        return FixedFrequency("day", days, zone=zone)
    is_open = open_days(to_microseconds(dates) // DAY)
    return FixedFrequency("day", 1, "".join(map(str, is_open.astype(int))), zone=zone)


def _hidden_zone(sample: TimeSample) -> str | None:
    """Return the zone whose summer time the rows follow, if they are stored in another.

    In that zone, the rows after a pause of over an hour fall on the fewest times of day.
    """
    pairs = sample.pairs_with_pauses
    openings = pairs.later[pairs.elapsed() > 1.5 * HOUR].unique()
    if openings.empty:
        return None

    def scores(zone: str | None) -> tuple[int, int]:
        local = to_microseconds(FixedFrequency(zone=zone).to_local(openings))
        # Count by half hours, centred so that jitter around a full hour stays in one bin.
        counts = np.bincount((local + 15 * MINUTE) % DAY // (30 * MINUTE))
        # Zones that change together differ only in which has the rows at midnight.
        return int(np.sum(counts**2)), int(counts[0])

    best = max(COMMON_ZONES, key=scores)
    return best if scores(best)[0] > scores(None)[0] else None


def _zone_of_midnights(sample: TimeSample) -> str | None:
    """Return the UTC offset at which all rows are midnights, if they are stored at another."""
    times_of_day = nominal_times(to_microseconds(sample.times), DAY, sample.short_step)
    if (
        len(times_of_day) != 1
        or times_of_day[0] % (15 * MINUTE)
        or not has_fixed_offset(sample.times.tz)
    ):
        return None
    ahead = (_FURTHEST_WEST - int(times_of_day[0])) % DAY - _FURTHEST_WEST
    return zone_name(datetime.timezone(datetime.timedelta(microseconds=ahead)))


def _spacings(sample: TimeSample, unit: Unit, zone: str | None = None) -> np.ndarray:
    return FixedFrequency(unit, zone=zone).distance(*sample.pairs)


def _typical(spacings: np.ndarray) -> float:
    """Return the commonest spacing, or the median if jitter leaves none common."""
    distinct, counts = np.unique(spacings, return_counts=True)
    if counts.max() >= _COMMON_FRACTION * len(spacings):
        typical = distinct[counts.argmax()]
    else:
        typical = np.median(spacings)
    # Twelve digits drop the rounding error of a difference such as 0.3 - 0.2.
    return float(f"{typical:.12g}")


def _is_whole_days(days: float) -> bool:
    has_part_of_a_day = _DAY_TOLERANCE < days % 1 < 1 - _DAY_TOLERANCE
    return days >= 1 - _DAY_TOLERANCE and not has_part_of_a_day


def _month_anchor(dates: pd.DatetimeIndex) -> str | None:
    """Return the pandas offset on which all the dates fall, such as "MonthEnd", or `None`."""
    for anchor in _MONTH_ANCHORS:
        offset = getattr(pd.offsets, anchor)()
        if all(offset.is_on_offset(date) for date in dates):
            return anchor
    return None
