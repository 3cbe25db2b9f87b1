"""Putting a frame's rows in order: by series, then by time."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from keras_darnn.data.clock import instants
from keras_darnn.data.names import find_column

# The UTC offset at the end of an ISO 8601 time, after its minutes or seconds.
_UTC_OFFSET = r":\d\d(?:\.\d+)? ?(Z|[+-]\d\d:?\d\d)$"


@dataclass(frozen=True)
class Rows:
    """A view of the user's frame in sorted order. The frame itself is never changed."""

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
        """The column's cells in sorted order, indexed by time."""
        return lookup(self.frame, name).take(self.order).set_axis(self.times)


def sort_rows(
    frame: Any, time: Hashable, series: Hashable, *, index_has_times: bool | None = None
) -> Rows:
    """Sort by the columns `series` and `time`, either of which may be `None`.

    Without `time`, the times are the index's, or else the rows' positions in their series.
    `index_has_times` demands the one or the other, and `None` takes what the frame has.
    """
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"Expected a pandas DataFrame. Received: {type(frame).__name__}")
    if len(frame) == 0:
        raise ValueError("Too few rows: the frame is empty.")

    codes, series_names = _number_series(frame, series)
    times = _read_times(frame, time, index_has_times)
    # `lexsort` is stable, and sorts by its last key first.
    order = np.lexsort([codes] if times is None else [instants(times), codes])
    codes = codes[order]
    series_start = np.searchsorted(codes, codes)
    position = np.arange(len(frame)) - series_start
    times = pd.Index(position) if times is None else times[order]

    rows = Rows(frame, order, times, codes, series_names, position)
    _refuse_duplicate_times(rows, has_series_column=series is not None)
    return rows


def lookup(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return a column, or a named part of the index."""
    index_names = [each for each in frame.index.names if each is not None and each not in frame]
    found = find_column(name, [*frame.columns, *index_names])
    if found in index_names:
        return pd.Series(frame.index.get_level_values(frame.index.names.index(found)), name=found)
    return frame[found]


def describe_series(name: Any) -> str:
    """The words that place a time in its series in a message, if there are several series."""
    return "" if name is None else f" in series '{name}'"


def _number_series(frame: pd.DataFrame, series: Hashable) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the sorted names of the series, and those names."""
    if series is None:
        return np.zeros(len(frame), np.intp), pd.Index([None])
    codes, names = pd.factorize(lookup(frame, series), sort=True)
    if (codes < 0).any():
        raise ValueError(f"Column {series!r} names no series at row {np.argmax(codes < 0)}.")
    return codes, pd.Index(names)


def _refuse_duplicate_times(rows: Rows, has_series_column: bool) -> None:
    repeated = np.flatnonzero(rows.follows & (rows.times[1:] == rows.times[:-1]))
    if not repeated.size:
        return
    row = repeated[0]
    in_series = describe_series(rows.series_names[rows.series[row]])
    advice = ""
    if not has_series_column:
        advice = "If the frame holds several series, name their column with `series`. "
    raise ValueError(
        f"Duplicate time {rows.times[row]}{in_series}, one of {repeated.size}. {advice}"
        "If the clocks went back, give the times a time zone. "
        "Otherwise drop or average the repeated rows."
    )


def _read_times(
    frame: pd.DataFrame, time: Hashable, index_has_times: bool | None
) -> pd.Index | None:
    """Return the rows' times as dates or numbers, or `None` if they have none."""
    if time is not None:
        return _convert_times(pd.Index(lookup(frame, time)), time)
    if index_has_times is False:
        return None
    for i in range(frame.index.nlevels):
        index = frame.index.get_level_values(i)
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            return _convert_times(index, index.name)
    if index_has_times:
        raise ValueError(
            "This forecaster was fitted on a frame with a DatetimeIndex, and expects one. "
            f"Received a frame with a {type(frame.index).__name__}."
        )
    return None


def _convert_times(times: pd.Index, name: Hashable) -> pd.Index:
    if times.hasnans:
        raise ValueError(f"The time is missing at row {np.argmax(times.isna())}.")
    if isinstance(times, pd.PeriodIndex):
        return times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        return times
    if pd.api.types.is_numeric_dtype(times):
        return pd.Index(times.to_numpy("int64" if times.dtype.kind in "iu" else "float64"))
    return _parse_times(times, name)


def _parse_times(text: pd.Index, name: Hashable) -> pd.DatetimeIndex:
    """Accept ISO 8601 alone: any other spelling may be day first or month first."""
    text = text.astype(str)
    offsets = text.str.extract(_UTC_OFFSET, expand=False)
    offsets_differ = offsets.nunique() > 1  # An index holds one zone, so these need UTC.
    times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=offsets_differ)
    if times.hasnans:
        raise ValueError(
            f"Column {name!r} must hold times, numbers or ISO 8601 text. Received "
            f"{text[times.isna()][0]!r}. Convert it with `pandas.to_datetime`, or use `read_table`."
        )
    return times
