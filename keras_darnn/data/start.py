"""Choosing the windows from a time or a row position onwards."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from keras_darnn.data.table import Table, last_of_each
from keras_darnn.data.windows import Windows


def starting_at(windows: Windows, start: Any) -> Windows:
    """The windows whose steps all lie at or after `start`, a time or a row position."""
    table = windows.table
    first_forecast_rows = windows.origins + 1
    if isinstance(start, numbers.Integral):
        positions = table.position[first_forecast_rows]
        if int(start) < 0:  # Count from the end of each series.
            positions = positions - _series_lengths(table)[table.series[first_forecast_rows]]
        chosen = positions >= int(start)
    else:
        chosen = np.asarray(table.times[first_forecast_rows] >= _as_time(start, table.times))
    if not chosen.any():
        geometry = windows.geometry
        raise ValueError(
            f"No forecast lies at or after start={start!r}. The frame runs from "
            f"{table.times.min()} to {table.times.max()}, and a forecast takes {geometry.window} "
            f"rows before it and {geometry.horizon} for its steps, without a long gap."
        )
    return windows[chosen]


def _series_lengths(table: Table) -> np.ndarray:
    """How many rows each series has in the frame."""
    every_row = np.ones(len(table.series), bool)
    return table.position[last_of_each(table.series, every_row)] + 1


def _as_time(start: Any, times: pd.Index) -> Any:
    """Return `start` in a form that compares with `times`."""
    if not isinstance(times, pd.DatetimeIndex):
        if isinstance(start, numbers.Real):
            return start
        raise ValueError(
            f"The frame has no dates, so `start` must be a row position. Received: {start!r}"
        )
    time = _parse_timestamp(start)
    if time is None:
        raise ValueError(f"`start` must be a row position or a time. Received: {start!r}")
    if time.tz is not None and times.tz is not None:
        return time
    # Where either has no zone, `start` means that time on the frame's own wall clock.
    return time.tz_localize(times.tz)


def _parse_timestamp(start: Any) -> pd.Timestamp | None:
    if isinstance(start, numbers.Real):
        return None
    try:
        time = pd.Timestamp(str(start))
    except ValueError:
        return None
    return None if pd.isna(time) else time
