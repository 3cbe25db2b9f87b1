"""The usual step between rows, and where a series has a gap."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_GAP = 1.5  # steps, which allows for months, summer time and jitter
_DAY = pd.Timedelta(days=1)
_SHORTEST_MONTH, _MEAN_MONTH = 28, 30.44  # in days
_ROWS_TO_SEE_EACH_WEEKDAY = 14


def as_times(values: Any) -> pd.Index | None:
    """Return numbers, durations, periods or dates, or `None` for other labels."""
    index = pd.Index(values)
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    if index.dtype.kind in "iufmM" or isinstance(index, pd.PeriodIndex):
        return index
    texts = index.astype(str)
    offsets = texts.str.extract(r"\d:\d\d.*(Z|[+-]\d\d:?\d\d)$", expand=False)
    with contextlib.suppress(ValueError, TypeError):
        return pd.to_datetime(texts, format="ISO8601", utc=offsets.nunique() > 1)
    return None


def time_level(index: pd.Index) -> int:
    """Return the level that holds dates or else the last. The others name the series."""
    kinds = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
    dates = [k for k, level in enumerate(getattr(index, "levels", ())) if isinstance(level, kinds)]
    return dates[-1] if dates else index.nlevels - 1


class Step(NamedTuple):
    """The usual distance between rows. Daily rows may skip some weekdays, as working days do."""

    size: Any
    offset: Any = None  # the same on the calendar, if it is whole days or months
    weekdays: str | None = None

    @classmethod
    def infer(cls, times: pd.Index, follows: np.ndarray) -> "Step":
        """`follows[i]` says that rows `i` and `i + 1` are of one series."""
        distances = _distances(times)[follows]
        distances = distances[distances > 0 * distances].sort_values()
        if distances.empty:
            return cls(None)
        size = distances[len(distances) // 4]  # low, since gaps may be many
        if not isinstance(times, pd.DatetimeIndex):
            return cls(size)
        days = round(size / _DAY)
        if not days or abs(size / _DAY - days) > 0.1:
            return cls(size)
        seen = "".join(str(int(day in times.day_of_week)) for day in range(7))
        is_sure = len(times) >= _ROWS_TO_SEE_EACH_WEEKDAY or seen == "1111100"
        if days == 1 and is_sure and "0" in seen:
            return cls(size, pd.offsets.CustomBusinessDay(weekmask=seen), seen)
        return cls(size, _calendar_offset(times, days, np.rint(distances / _DAY)))

    def runs(self, times: pd.Index, follows: np.ndarray, max_gap: Any = None) -> np.ndarray:
        """Number each row's run. One ends with its series, at a gap, and where time turns back."""
        distances = _distances(times)
        goes_on = follows & np.asarray(distances > 0 * distances)
        if max_gap is not None:
            is_duration = isinstance(distances, pd.TimedeltaIndex)
            if is_duration == isinstance(max_gap, int | float | np.number):
                wanted = "a duration, such as '4D'" if is_duration else "a number"
                raise ValueError(
                    f"For these times, `max_gap` must be {wanted}. Received {max_gap!r}"
                )
            goes_on &= distances <= (pd.Timedelta(max_gap) if is_duration else max_gap)
        elif self.weekdays:
            days = pd.DatetimeIndex(times).tz_localize(None).to_numpy().astype("datetime64[D]")
            goes_on &= np.busday_count(days[:-1], days[1:], self.weekdays) <= 1
        elif self.size is not None:
            goes_on &= distances <= _GAP * self.size
        return number_runs(goes_on)

    def after(self, times: Any, steps: int) -> pd.Index:
        """Return the times that are `steps` later."""
        if self.offset is None:
            return times + steps * self.size
        return pd.DatetimeIndex([time + steps * self.offset for time in times], dtype=times.dtype)


def _calendar_offset(times: pd.DatetimeIndex, days: int, distances: np.ndarray) -> Any:
    """Return a step of about `days` as months, if the times follow those, and otherwise as days."""
    if days < _SHORTEST_MONTH:
        return pd.DateOffset(days=days)
    months = round(days / _MEAN_MONTH)
    if times.day.nunique() > 1 or times.is_month_end.all():
        for kind in (pd.offsets.MonthEnd, pd.offsets.BMonthEnd, pd.offsets.BMonthBegin):
            if all(map(kind().is_on_offset, times.unique())):
                return kind(months)
        if not np.any(distances % days):  # such as every five weeks
            return pd.DateOffset(days=days)
    return pd.DateOffset(months=months)


def number_runs(goes_on: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(~goes_on))


def _distances(times: Any) -> Any:
    if isinstance(times, pd.PeriodIndex):
        times = pd.Index(times.asi8)  # type: ignore[attr-defined]
    elif times.dtype.kind == "u":
        times = times.astype("int64")
    return times[1:] - times[:-1]


def runs_of_index(index: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Number each row's series, and its run, with the rows in the order in which they are."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    last = levels.pop(time_level(index))
    if (times := as_times(last)) is None and not levels and not last.is_unique:
        levels = [last]  # Labels that repeat name the series.
    follows = np.ones(len(index) - 1, bool)
    for level in levels:
        follows &= np.diff(pd.factorize(level)[0]) == 0
    series = number_runs(follows)
    return series, series if times is None else Step.infer(times, follows).runs(times, follows)
