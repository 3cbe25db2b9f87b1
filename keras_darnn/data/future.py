"""The windows that reach past the last observed target."""

from dataclasses import replace

import numpy as np
import pandas as pd

from keras_darnn.data.notes import Notes, shorten
from keras_darnn.data.rows import Rows, describe_series
from keras_darnn.data.schema import Schema
from keras_darnn.data.table import last_of_each
from keras_darnn.data.windows import Windows


def latest_windows(
    schema: Schema, frame: pd.DataFrame, future: pd.DataFrame | None, notes: Notes
) -> tuple[Windows, np.ndarray, pd.Index]:
    """Return each series' last window, its input levels, and its steps' times, window by window."""
    rows = schema.sort(frame)
    windows = _last_windows(schema.read(rows, notes), notes)
    table, geometry = windows.table, windows.geometry
    steps = [
        schema.clock.shift(table.times[windows.origins], k + 1) for k in range(geometry.horizon)
    ]
    by_window = np.arange(len(windows) * geometry.horizon).reshape(geometry.horizon, -1).T.ravel()
    times = steps[0].append(steps[1:])[by_window]

    levels = windows.inputs()
    if geometry.known:
        series = np.repeat(table.series[windows.origins], geometry.horizon)
        values = _known_values(schema, rows, future, table.series_names[series], times, notes)
        known = (series, slice(geometry.first_known, None))
        scaled = (values - windows.scaling.mean[known]) * windows.scaling.gain[known]
        shape = (len(windows), geometry.horizon, geometry.known)
        levels[:, geometry.window :, geometry.first_known :] = scaled.reshape(shape)
    return windows, levels, times


def _last_windows(windows: Windows, notes: Notes) -> Windows:
    table, window = windows.table, windows.geometry.window
    last = last_of_each(table.series, table.observed)
    available = np.where(
        last < 0, 0, last - np.searchsorted(table.stretch, table.stretch[last]) + 1
    )
    if available.max() < window:
        raise ValueError(
            f"Too few rows: a forecast reads the last {window} rows up to the last observed "
            f"target, without a long gap. Received {available.max()}."
        )
    for name in table.series_names[available < window]:
        notes.add(f"left out series with fewer than {window} recent rows", name)
    return replace(windows, origins=last[available >= window])


def _known_values(
    schema: Schema,
    rows: Rows,
    future: pd.DataFrame | None,
    series: pd.Index,
    times: pd.Index,
    notes: Notes,
) -> np.ndarray:
    """Look each step up in `future`, then in the frame's own rows after its last target."""
    columns = [column for column in schema.columns if column.role == "known"]
    values = np.full((len(times), schema.geometry.known), np.nan)
    sources = [(rows, times)]
    if future is not None:
        # Without times, the rows of `future` are the steps themselves.
        counted = schema.request.time is None and schema.clock.unit == "number"
        steps = pd.Index(np.arange(len(times)) % schema.request.horizon)
        sources.insert(0, (_sort_future(schema, future), steps if counted else times))
    for source, wanted in sources:
        found = _keys(source.series_names[source.series], source.times).get_indexer(
            _keys(series, wanted)
        )
        encoded = np.hstack(
            [column.encode(source.column(column.name), notes) for column in columns]
        )
        values = np.where(np.isnan(values) & (found >= 0)[:, None], encoded[found], values)

    absent = np.isnan(values)
    if absent.any():
        channels = np.flatnonzero(absent.any(axis=0)) + schema.geometry.first_known
        names = list(dict.fromkeys(repr(schema.channel_columns[channel]) for channel in channels))
        needed = [
            f"{times[i]}{describe_series(series[i])}"
            for i in np.flatnonzero(absent.any(axis=1)).tolist()
        ]
        raise ValueError(
            f"The known columns {shorten(names)} need future values at these times: "
            f"{shorten(needed, 24)}. Pass them as `future`, or as last rows with an empty target."
        )
    return values


def _sort_future(schema: Schema, future: pd.DataFrame) -> Rows:
    try:
        return schema.sort(future)
    except ValueError as error:
        raise ValueError(f"In `future`: {error}") from None


def _keys(series: pd.Index, times: pd.Index) -> pd.MultiIndex:
    if isinstance(times, pd.DatetimeIndex):
        times = times.as_unit("us") if times.tz is None else times.as_unit("us").tz_convert("UTC")
    elif times.dtype.kind == "f":
        times = pd.Index(np.round(times.to_numpy(), 9))
    return pd.MultiIndex.from_arrays([[str(name) for name in series], times])
