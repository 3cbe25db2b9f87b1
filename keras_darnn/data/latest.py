"""The windows that reach past the last observed target."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from keras_darnn.data.calendar import count_holidays
from keras_darnn.data.clocks.clock import put_times
from keras_darnn.data.future import Upcoming, upcoming_steps
from keras_darnn.data.notes import Notes
from keras_darnn.data.schema import Schema
from keras_darnn.data.table import Table, last_of_each
from keras_darnn.data.windows import Windows


def latest_windows(
    schema: Schema, frame: Any, future: Any, notes: Notes, from_last_row: bool = False
) -> Windows:
    """The window at each series' last label or last row, in a table that goes on after it.

    Where steps are skipped, the last ones lie beyond its horizon, and later windows reach them.
    """
    rows = schema.sort(frame, notes)
    table = schema.table(rows, notes)
    last = last_of_each(table.series, table.observed | from_last_row)
    origins = schema.request.windowing.last_origins(table, last, schema.request.window, notes)
    upcoming = upcoming_steps(schema, rows, table, origins, future, notes)
    table, origins = _continued(schema, table, origins, upcoming)
    n_ahead = np.bincount(upcoming.origin)
    return schema.windows(table, notes).at_rows(_reaching(origins, n_ahead, schema.request.horizon))


def first_of_each_series(latest: Windows) -> Windows:
    """The windows at the series' own origins."""
    return latest[np.unique(latest.series, return_index=True)[1]]


def _continued(
    schema: Schema, table: Table, origins: np.ndarray, upcoming: Upcoming
) -> tuple[Table, np.ndarray]:
    """Put the upcoming steps in place of the rows after each origin. Return the origins too."""
    n_rows = len(table.series)
    last_kept = np.full(len(table.series_names), n_rows)
    last_kept[table.series[origins]] = origins
    copies = (np.arange(n_rows) <= last_kept[table.series]).astype(int)
    copies[origins] += np.bincount(upcoming.origin)
    # Each step starts as a copy of its origin.
    source = np.repeat(np.arange(n_rows), copies)
    is_ahead = np.append(False, np.diff(source) == 0)

    values, labels = table.values[source], table.labels[source]
    labels[is_ahead] = np.nan
    known = upcoming.known
    if schema.request.holidays is not None:
        holidays = count_holidays(schema.request.holidays, upcoming.times, schema.clock)
        known = np.column_stack([known, holidays])
    channels = slice(schema.geometry.first_known, None)
    # Empty cells are filled from the past, as they are in the table.
    so_far = pd.DataFrame(known).groupby(upcoming.origin).ffill().to_numpy("float64")
    values[is_ahead, channels] = np.where(np.isnan(so_far), values[is_ahead, channels], so_far)

    continued = replace(
        table,
        values=values,
        labels=labels,
        times=put_times(table.times[source], is_ahead, upcoming.times),
        series=table.series[source],
        position=table.position[source],
        stretch=table.stretch[source],
        steps=table.steps[source] + np.cumsum(is_ahead),
        skipped=np.flatnonzero(is_ahead)[upcoming.is_skipped].tolist(),
    )
    return continued, np.searchsorted(source, origins)


def _reaching(origins: np.ndarray, n_ahead: np.ndarray, horizon: int) -> np.ndarray:
    """The origins, and as few and as early rows after them as reach all the steps ahead."""
    offsets = np.minimum(np.arange(0, n_ahead.max(), horizon), n_ahead[:, None] - horizon)
    return np.unique(origins[:, None] + offsets)
