"""Putting a frame's rows in order: by series, then by time."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from keras_darnn.data.clock import instants
from keras_darnn.data.names import find_column


@dataclass(frozen=True)
class Rows:
    """A view of the caller's frame in sorted order. The frame itself is never changed."""

    frame: pd.DataFrame
    order: np.ndarray  # the frame's row positions, sorted
    times: pd.Index
    series: np.ndarray  # each row's position in `series_names`
    series_names: pd.Index
    position: np.ndarray  # each row's position within its series

    @property
    def follows(self) -> np.ndarray:
        """Whether each row after the first continues the series of the row before it."""
        return self.series[1:] == self.series[:-1]

    def column(self, name: Hashable) -> pd.Series:
        return lookup(self.frame, name).take(self.order).set_axis(self.times)


def sort_rows(frame: Any, time: Hashable, series: Hashable, *, timed: bool | None = None) -> Rows:
    """Sort by `series` and `time`. Without `time`, `timed` says if the index holds the times."""
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"Expected a pandas DataFrame. Received: {type(frame).__name__}")
    if len(frame) == 0:
        raise ValueError("Too few rows: the frame is empty.")

    codes, names = np.zeros(len(frame), np.intp), pd.Index([None])
    if series is not None:
        codes, names = pd.factorize(lookup(frame, series), sort=True)
        if (codes < 0).any():
            raise ValueError(f"Column {series!r} names no series at row {np.argmax(codes < 0)}.")

    times = _read_times(frame, time, timed)
    keys = [codes] if times is None else [instants(times), codes]
    order = np.lexsort(keys)
    codes = codes[order]
    position = np.arange(len(frame)) - np.searchsorted(codes, codes)
    times = pd.Index(position) if times is None else times[order]
    rows = Rows(frame, order, times, codes, pd.Index(names), position)

    repeated = np.flatnonzero(rows.follows & (times[1:] == times[:-1]))
    if repeated.size:
        row = repeated[0]
        advice = "If the frame holds several series, name their column with `series`. "
        raise ValueError(
            f"Duplicate time {times[row]}{describe_series(names[codes[row]])}, one of "
            f"{repeated.size}. {advice if series is None else ''}If the clocks went back, give the "
            "times a time zone. Otherwise drop or average the repeated rows."
        )
    return rows


def lookup(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return a column, or a named level of the index."""
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    found = find_column(name, [*frame.columns, *levels])
    if found in levels:
        return pd.Series(frame.index.get_level_values(frame.index.names.index(found)), name=found)
    return frame[found]


def describe_series(name: Any) -> str:
    return "" if name is None else f" in series '{name}'"


def _read_times(frame: pd.DataFrame, time: Hashable, timed: bool | None) -> pd.Index | None:
    if time is not None:
        times = pd.Index(lookup(frame, time))
    elif timed is False:
        return None
    else:
        levels = (frame.index.get_level_values(i) for i in range(frame.index.nlevels))
        found = [level for level in levels if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)]
        if not found and timed:
            raise ValueError(
                "This forecaster was fitted on a frame with a DatetimeIndex, and expects one. "
                f"Received a frame with a {type(frame.index).__name__}."
            )
        if not found:
            return None
        times = found[0]

    if times.hasnans:
        raise ValueError(f"The time is missing at row {np.argmax(times.isna())}.")
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        return times
    if pd.api.types.is_numeric_dtype(times):
        return pd.Index(times.to_numpy("int64" if times.dtype.kind in "iu" else "float64"))
    return _parse_times(times, time)


def _parse_times(text: pd.Index, name: Hashable) -> pd.DatetimeIndex:
    """Accept ISO 8601 alone: any other spelling may be day first or month first."""
    text = text.astype(str)
    offsets = text.str.extract(r":\d\d(?:\.\d+)? ?(Z|[+-]\d\d:?\d\d)$", expand=False)
    times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=offsets.nunique() > 1)
    if times.hasnans:
        raise ValueError(
            f"Column {name!r} must hold times, numbers or ISO 8601 text. Received "
            f"{text[times.isna()][0]!r}. Convert it with `pandas.to_datetime`, or use `read_table`."
        )
    return times
