"""The windows that reach past the last observed target."""

from dataclasses import replace

import numpy as np
import pandas as pd

from keras_darnn.data.calendar import count_holidays
from keras_darnn.data.clock import Clock
from keras_darnn.data.notes import Notes, shorten
from keras_darnn.data.rows import Rows, describe_series
from keras_darnn.data.schema import Schema
from keras_darnn.data.table import Table, last_of_each
from keras_darnn.data.windows import Windows

_TIMES_IN_ERROR = 24  # A day of hourly steps.
_FLOAT_TIME_DECIMALS = 9  # So that a time of 0.1 + 0.2 finds the row at 0.3.


def latest_windows(
    schema: Schema,
    frame: pd.DataFrame,
    future: pd.DataFrame | None,
    notes: Notes,
    from_last_row: bool = False,
) -> Windows:
    """The window at each series' last label or last row, in a table that goes on after it."""
    rows = schema.sort(frame)
    table, horizon = schema.table(rows, notes), schema.request.horizon
    origins = _last_origins(schema, table, from_last_row, notes)
    times = _forecast_times(schema.clock, table.times[origins], horizon)
    series_names = table.series_names[np.repeat(table.series[origins], horizon)]
    known = _known_values(schema, rows, future, series_names, times, notes)
    table, origins = _continued(table, origins, times, known)
    return schema.windows(table, notes).at_rows(origins)


def _last_origins(schema: Schema, table: Table, from_last_row: bool, notes: Notes) -> np.ndarray:
    """One for each series that the recipe can forecast."""
    window = schema.request.window
    last = last_of_each(table.series, table.observed | from_last_row)
    if schema.request.whole_windows:
        stretch_start = np.searchsorted(table.stretch, table.stretch[last])
        n_rows = np.where(last < 0, 0, last - stretch_start + 1)
        if n_rows.max() < window:
            raise ValueError(
                f"Too few rows: a forecast reads the last {window} rows up to the last observed "
                f"target, without a long gap. Received {n_rows.max()}."
            )
        for name in table.series_names[n_rows < window]:
            notes.add(f"left out series with fewer than {window} recent rows", name)
        return last[n_rows >= window]

    if not table.observed.any():
        raise ValueError("Too few rows: the frame has no observed target to forecast from.")
    for name in table.series_names[last < 0]:
        notes.add("left out series with no observed target", name)
    origins = last[last >= 0]
    is_short = table.position[origins] + 1 < window
    for name in table.series_names[table.series[origins[is_short]]]:
        notes.add(f"forecast from fewer than {window} rows", name)
    return origins


def _continued(
    table: Table, origins: np.ndarray, times: pd.Index, known: np.ndarray
) -> tuple[Table, np.ndarray]:
    """Put the forecast steps in place of the rows after each origin. Return the origins too."""
    n_rows, horizon = len(table.series), len(times) // len(origins)
    last_kept = np.full(len(table.series_names), n_rows)
    last_kept[table.series[origins]] = origins
    copies = (np.arange(n_rows) <= last_kept[table.series]).astype(int)
    copies[origins] += horizon
    # Each forecast step starts as a copy of its origin.
    source = np.repeat(np.arange(n_rows), copies)
    is_ahead = np.append(False, np.diff(source) == 0)

    values, labels, time_rows = table.values[source], table.labels[source], source.copy()
    labels[is_ahead] = np.nan
    time_rows[is_ahead] = n_rows + np.arange(len(times))
    first_known = values.shape[1] - known.shape[1]
    ahead = known.reshape(len(origins), horizon, -1).copy()
    # Empty cells are filled from the past, as they are in the table.
    previous = table.values[origins, first_known:]
    for step in range(horizon):
        previous = ahead[:, step] = np.where(np.isnan(ahead[:, step]), previous, ahead[:, step])
    values[is_ahead, first_known:] = ahead.reshape(known.shape)

    continued = replace(
        table,
        values=values,
        labels=labels,
        times=table.times.append(times)[time_rows],
        series=table.series[source],
        position=table.position[source],
        stretch=table.stretch[source],
        steps=table.steps[source] + np.cumsum(is_ahead),
    )
    return continued, np.searchsorted(source, origins)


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
    """The known channels at each forecast step, of which `series_names` and `times` have one."""
    values = [np.empty((len(times), 0))]
    if schema.given_known:
        values.append(_given_values(schema, rows, future, series_names, times, notes))
    if schema.request.holidays is not None:
        values.append(count_holidays(schema.request.holidays, times, schema.clock)[:, None])
    return np.hstack(values)


def _given_values(
    schema: Schema,
    rows: Rows,
    future: pd.DataFrame | None,
    series_names: pd.Index,
    times: pd.Index,
    notes: Notes,
) -> np.ndarray:
    """Look each step up in `future`, then in the frame's own rows after its last target."""
    values, has_row = _look_up(schema, rows, series_names, times, notes)
    if future is not None:
        future_times = times
        if schema.request.time is None and schema.clock.unit == "number":
            # Without times, the rows of `future` are the steps themselves, counted from 0.
            future_times = pd.Index(np.arange(len(times)) % schema.request.horizon)
        future_rows = _sort_future(schema, future)
        given, is_given = _look_up(schema, future_rows, series_names, future_times, notes)
        values, has_row = np.where(np.isnan(given), values, given), has_row | is_given

    is_missing = np.isnan(values)
    # A recipe that takes any history takes empty cells here too, but a step needs its row.
    is_refused = is_missing if schema.request.whole_windows else is_missing & ~has_row[:, None]
    if is_refused.any():
        raise _missing_values_error(schema, is_refused, series_names, times)
    for channel in np.flatnonzero(is_missing.any(axis=0)):
        name = schema.channel_columns[schema.geometry.first_known + channel]
        notes.add("filled missing future values from the past", name, is_missing[:, channel].sum())
    return values


def _sort_future(schema: Schema, future: pd.DataFrame) -> Rows:
    try:
        return schema.sort(future)
    except ValueError as error:
        raise ValueError(f"In `future`: {error}") from None


def _look_up(
    schema: Schema, source: Rows, series_names: pd.Index, times: pd.Index, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The known channels of `source` at each series and time, and whether it has such a row."""
    source_keys = _keys(source.series_names[source.series], source.times)
    positions = source_keys.get_indexer(_keys(series_names, times))
    known = schema.given_known
    values = np.hstack([column.encode(source.column(column.name), notes) for column in known])
    is_found = positions >= 0
    return np.where(is_found[:, None], values[positions], np.nan), is_found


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
