"""The windows that reach past the last observed target."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_darnn.data.clock import Clock
from keras_darnn.data.notes import Notes, shorten
from keras_darnn.data.rows import Rows, describe_series
from keras_darnn.data.schema import Schema
from keras_darnn.data.table import last_of_each
from keras_darnn.data.windows import Windows

_TIMES_IN_ERROR = 24  # A day of hourly steps.
_FLOAT_TIME_DECIMALS = 9  # So that a time of 0.1 + 0.2 finds the row at 0.3.


class LatestWindows(NamedTuple):
    windows: Windows  # The last of each series.
    levels: np.ndarray  # Their inputs, with the known channels filled in at the forecast steps.
    times: pd.Index  # Of the forecast steps: all of the first window's, then the second's.


def latest_windows(
    schema: Schema, frame: pd.DataFrame, future: pd.DataFrame | None, notes: Notes
) -> LatestWindows:
    """Return what is needed to forecast the steps after each series' last label."""
    rows = schema.sort(frame)
    windows = _at_last_labels(schema.read(rows, notes), notes)
    table, geometry = windows.table, windows.geometry
    times = _forecast_times(schema.clock, table.times[windows.origins], geometry.horizon)

    levels = windows.inputs()
    if geometry.known:
        series = np.repeat(table.series[windows.origins], geometry.horizon)
        values = _known_values(schema, rows, future, table.series_names[series], times, notes)
        mean = windows.scaling.mean[series, geometry.first_known :]
        gain = windows.scaling.gain[series, geometry.first_known :]
        known_levels = ((values - mean) * gain).reshape(-1, geometry.horizon, geometry.known)
        levels[:, geometry.window :, geometry.first_known :] = known_levels
    return LatestWindows(windows, levels, times)


def _at_last_labels(windows: Windows, notes: Notes) -> Windows:
    """The window at each series' last label, where its stretch is long enough for one."""
    table, window = windows.table, windows.geometry.window
    last_label = last_of_each(table.series, table.observed)
    stretch_start = np.searchsorted(table.stretch, table.stretch[last_label])
    n_recent_rows = np.where(last_label < 0, 0, last_label - stretch_start + 1)
    if n_recent_rows.max() < window:
        raise ValueError(
            f"Too few rows: a forecast reads the last {window} rows up to the last observed "
            f"target, without a long gap. Received {n_recent_rows.max()}."
        )
    for name in table.series_names[n_recent_rows < window]:
        notes.add(f"left out series with fewer than {window} recent rows", name)
    return replace(windows, origins=last_label[n_recent_rows >= window])


def _forecast_times(clock: Clock, origin_times: pd.Index, horizon: int) -> pd.Index:
    """The times of the steps after each origin, origin by origin."""
    first, *later = (clock.shift(origin_times, step) for step in range(1, horizon + 1))
    step_by_step = first.append(later)
    positions = np.arange(len(step_by_step)).reshape(horizon, len(origin_times))
    return step_by_step[positions.T.ravel()]


def _known_values(
    schema: Schema,
    rows: Rows,
    future: pd.DataFrame | None,
    series_names: pd.Index,
    times: pd.Index,
    notes: Notes,
) -> np.ndarray:
    """Look each step up in `future`, then in the frame's own rows after its last target.

    `series_names` and `times` have one entry for each forecast step, and the result one row.
    """
    values = np.full((len(times), schema.geometry.known), np.nan)
    if future is not None:
        future_times = times
        if schema.request.time is None and schema.clock.unit == "number":
            # Without times, the rows of `future` are the steps themselves, counted from 0.
            future_times = pd.Index(np.arange(len(times)) % schema.request.horizon)
        values = _look_up(schema, _sort_future(schema, future), series_names, future_times, notes)
    from_frame = _look_up(schema, rows, series_names, times, notes)
    values = np.where(np.isnan(values), from_frame, values)

    is_missing = np.isnan(values)
    if is_missing.any():
        raise _missing_values_error(schema, is_missing, series_names, times)
    return values


def _sort_future(schema: Schema, future: pd.DataFrame) -> Rows:
    try:
        return schema.sort(future)
    except ValueError as error:
        raise ValueError(f"In `future`: {error}") from None


def _look_up(
    schema: Schema, source: Rows, series_names: pd.Index, times: pd.Index, notes: Notes
) -> np.ndarray:
    """The known channels of `source` at each series and time, or NaN where it has no such row."""
    source_keys = _keys(source.series_names[source.series], source.times)
    positions = source_keys.get_indexer(_keys(series_names, times))
    known = [column for column in schema.columns if column.role == "known"]
    values = np.hstack([column.encode(source.column(column.name), notes) for column in known])
    is_found = positions >= 0
    return np.where(is_found[:, None], values[positions], np.nan)


def _keys(series_names: pd.Index, times: pd.Index) -> pd.MultiIndex:
    """Pairs of series and time, in a form that is the same whichever frame they come from."""
    if isinstance(times, pd.DatetimeIndex):
        times = times.as_unit("us")
        if times.tz is not None:
            times = times.tz_convert("UTC")
    elif times.dtype.kind == "f":
        times = pd.Index(np.round(times.to_numpy(), _FLOAT_TIME_DECIMALS))
    return pd.MultiIndex.from_arrays([[str(name) for name in series_names], times])


def _missing_values_error(
    schema: Schema, is_missing: np.ndarray, series_names: pd.Index, times: pd.Index
) -> ValueError:
    channels = schema.geometry.first_known + np.flatnonzero(is_missing.any(axis=0))
    names = [repr(schema.channel_columns[channel]) for channel in channels]
    distinct_names = list(dict.fromkeys(names))
    steps = np.flatnonzero(is_missing.any(axis=1)).tolist()
    needed = [f"{times[step]}{describe_series(series_names[step])}" for step in steps]
    return ValueError(
        f"The known columns {shorten(distinct_names)} need future values at these times: "
        f"{shorten(needed, _TIMES_IN_ERROR)}. "
        "Pass them as `future`, or as last rows with an empty target."
    )
