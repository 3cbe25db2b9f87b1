"""A frame as one array with a row for each step, in which missing values are forward-filled."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from keras_darnn.forecasting.data.frames import Column, Rows
from keras_darnn.forecasting.data.mistakes import refuse_absent_zeros
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.times.frequency import JITTER, Frequency, put_times
from keras_darnn.forecasting.times.holidays import count_holidays

_VALUES_AT_ONCE = 2_000_000
_NOTED_ZEROS = 10  # Fewer leading zeros are left out without a warning.


@dataclass(frozen=True)
class Table:
    """Every series, one after another, with a row added for each absent step of a short gap."""

    values: np.ndarray  # (rows, channels), filled from the past; NaN only where there is none
    labels: np.ndarray  # (rows, targets), as observed
    times: pd.Index
    series: np.ndarray  # each row's position in `series_names`
    series_names: pd.Index
    position: np.ndarray  # each row's position among the frame's rows of its series
    segment: np.ndarray  # a number that changes with each series and after each long gap
    steps: np.ndarray  # the number of steps since the first row, long gaps included
    frequency: Frequency
    skipped: Sequence[int] = ()  # future rows that get no forecast, such as holidays

    @cached_property
    def observed(self) -> np.ndarray:
        """Whether each row has a label for any target."""
        return _has_label(self.labels)

    def since_launch(self, notes: Notes, targets: Sequence[Hashable]) -> Self:
        """Return the table without the labels of zero before each series' first other value."""
        is_other = pd.DataFrame(np.abs(self.labels) > 0).groupby(self.series)
        is_dropped = (~is_other.cummax() & is_other.transform("any")).to_numpy() & (
            self.labels == 0
        )
        for target, count in zip(targets, is_dropped.sum(axis=0), strict=True):
            if count >= _NOTED_ZEROS:
                notes.add("did not learn from the zeros before a series' first other value", target)
        return replace(self, labels=np.where(is_dropped, np.nan, self.labels))

    def origins(self, window: int, horizon: int) -> np.ndarray:
        """Return the observed rows whose `window` and `horizon` lie within one segment."""
        candidates = np.arange(window - 1, len(self.values) - horizon)
        first_rows, last_rows = candidates - window + 1, candidates + horizon
        in_one_segment = self.segment[first_rows] == self.segment[last_rows]
        return candidates[in_one_segment & self.observed[candidates]]

    def count_long_gaps(self) -> int:
        segment, series = self.segment[self.observed], self.series[self.observed]
        return int(np.count_nonzero((np.diff(segment) > 0) & (np.diff(series) == 0)))

    def rows_by_series(self, chosen: np.ndarray) -> list[np.ndarray]:
        """Return the chosen rows, split by series."""
        rows = np.flatnonzero(chosen)
        return np.split(rows, np.flatnonzero(np.diff(self.series[rows])) + 1)

    def longest_series(self, chosen: np.ndarray) -> int:
        """Return the longest distance in steps between two chosen rows of a series, plus one."""
        return max(int(np.ptp(self.steps[rows])) + 1 for rows in self.rows_by_series(chosen))


class _Layout:
    """Where the frame's rows go in the table, once `n_added` rows are put after each."""

    def __init__(self, rows: Rows, n_added: np.ndarray, frequency: Frequency) -> None:
        self.rows, self.frequency = rows, frequency
        frame_rows = np.arange(len(n_added))
        # For each of the table's rows, the frame's row at or before it.
        self.frame_row = np.repeat(frame_rows, n_added + 1)
        # For each of the frame's rows, its place in the table.
        self.table_row = np.searchsorted(self.frame_row, frame_rows)
        self.series = rows.series[self.frame_row]
        self.starts_series = np.append(True, self.series[1:] != self.series[:-1])

    def __len__(self) -> int:
        return len(self.frame_row)

    def channels_of(self, column: Column, notes: Notes) -> np.ndarray:
        """The column as `(rows, width)` values, with NaN in the added rows."""
        if column.holidays is not None:
            return count_holidays(column.holidays, self.times, self.frequency)[:, None]
        channels = np.full((len(self), column.width), np.nan)
        channels[self.table_row] = column.encode(self.rows, notes)
        return channels

    @cached_property
    def times(self) -> pd.Index:
        """The time of each of the table's rows."""
        steps_after = np.arange(len(self)) - self.table_row[self.frame_row]
        is_added = steps_after > 0
        if not is_added.any():
            return self.rows.times
        times = self.rows.times[self.frame_row]
        return put_times(
            times, is_added, self.frequency.shift(times[is_added], steps_after[is_added])
        )


def build_table(
    rows: Rows,
    columns: Sequence[Column],
    frequency: Frequency,
    max_gap: int,
    notes: Notes,
    keep_phase: bool,
) -> Table:
    """Put `rows` on the frequency's steps, and forward-fill gaps of up to `max_gap` steps.

    A longer gap ends a segment. Closed sessions are no gap, but with `keep_phase` their steps are
    counted, so that the seasons stay in phase.
    """
    # As a step, a stray Saturday would put all earlier rows out of phase.
    if (is_stray := frequency.is_closed(rows.times) & (rows.position > 0)).any():
        action = "left out rows on days of the week that are usually closed"
        notes.add(action, rows.times[is_stray][-1], int(is_stray.sum()))
        rows = rows.take(~is_stray)
    n_absent = _absent_steps(rows, frequency, notes)
    closed = np.flatnonzero(n_absent)
    closed = closed[frequency.is_reopening(rows.times[closed], rows.times[closed + 1])]
    n_closed = np.zeros_like(n_absent)
    if keep_phase:
        n_closed[closed] = frequency.steps_to_keep_phase(n_absent[closed])
    n_absent[closed] = 0
    n_added = np.where(n_absent <= max_gap, n_absent, 0).astype(np.intp)
    if n_added.any():
        notes.add("filled absent rows from the past", count=n_added.sum())
    layout = _Layout(rows, n_added, frequency)

    targets = [column for column in columns if column.role == "target"]
    labels = np.hstack([layout.channels_of(column, notes) for column in targets])
    n_gaps, is_daily = int(np.count_nonzero(n_absent)), frequency.days >= 1
    for column, own in zip(targets, labels.T, strict=True):
        refuse_absent_zeros(column.name, own, layout.series, n_gaps, is_daily)
    observed = _has_label(labels)
    values = _filled_values(layout, columns, observed, notes)

    # A segment ends with its series, and at a long run of absent steps.
    after_cut = layout.starts_series.copy()
    after_cut[layout.table_row[1:]] |= n_absent[:-1] > max_gap
    steps_left_out = np.append(0, np.cumsum(n_closed + n_absent - n_added)[:-1]).astype(np.int64)

    return Table(
        values=values,
        labels=labels,
        times=layout.times,
        series=layout.series,
        series_names=rows.series_names,
        position=rows.position[layout.frame_row],
        segment=_number_segments(after_cut, observed, max_gap),
        steps=np.arange(len(layout)) + steps_left_out[layout.frame_row],
        frequency=frequency,
    )


def last_of_each(series: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """Return the last flagged row of each series, or -1. `series` must be sorted."""
    n_series = series[-1] + 1
    last = np.full(n_series, -1)
    np.maximum.at(last, series[flags], np.flatnonzero(flags))
    return last


def _has_label(labels: np.ndarray) -> np.ndarray:
    return ~np.isnan(labels).all(axis=1)


def _absent_steps(rows: Rows, frequency: Frequency, notes: Notes) -> np.ndarray:
    """Return the number of absent steps after each row."""
    distance = np.where(rows.follows, frequency.steps_between(rows.times), 1)
    whole_steps = np.maximum(np.rint(distance), 1)
    is_uneven = np.abs(distance - whole_steps) > JITTER
    if is_uneven.any():
        notes.add("rounded unevenly spaced rows to whole steps", count=int(is_uneven.sum()))
    return np.append(whole_steps - 1, 0)


def _filled_values(
    layout: _Layout, columns: Sequence[Column], observed: np.ndarray, notes: Notes
) -> np.ndarray:
    """Return all channels, forward-filled within each series."""
    # Rows after a series' last label are there to be forecast, so their blanks need no note.
    last_label = last_of_each(layout.series, observed)[layout.rows.series]
    should_be_complete = layout.table_row[layout.table_row <= last_label]

    values = np.empty((len(layout), sum(column.width for column in columns)))
    first_channel = 0
    for column in columns:
        channels = layout.channels_of(column, notes)
        is_present = ~np.isnan(channels[:, 0])
        n_missing = int(np.count_nonzero(~is_present[should_be_complete]))
        if n_missing:
            proviso = ", but not as labels" if column.role == "target" else ""
            notes.add(f"filled missing values from the past{proviso}", column.name, n_missing)
        # A series' first row stops the search, so that no value comes from another series.
        source_rows = _latest_flagged(is_present | layout.starts_series)
        values[:, first_channel : first_channel + column.width] = channels[source_rows]
        first_channel += column.width
    return values


def _number_segments(after_cut: np.ndarray, observed: np.ndarray, max_gap: int) -> np.ndarray:
    """Number the segments. A long run of missing targets starts a new one, as absent rows do."""
    # For each row but the first: the nearest row before it that has a label or follows a cut.
    previous = _latest_flagged(observed | after_cut)[:-1]
    rows_between = np.arange(len(previous)) - previous
    has_recent_label = observed[previous] & (rows_between <= max_gap)
    resumes = np.append(False, observed[1:] & ~has_recent_label)
    return np.cumsum(after_cut | resumes)


def _latest_flagged(flags: np.ndarray) -> np.ndarray:
    """Return, for each row, the nearest flagged row at or before it."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), 0))


class Grid:
    """A table's rows on a regular grid, for rolling statistics of all series at once.

    Series lie one after another, with `reach` empty cells around each. A longer gap is cut to that
    length too, so that a lag of up to `reach` is exact or finds NaN.

    Attributes:
        cells: The cell of each of the table's rows.
    """

    def __init__(self, table: Table, reach: int) -> None:
        distances = np.minimum(np.diff(table.steps, prepend=-1), reach + 1)
        distances[np.diff(table.series, prepend=-1) > 0] = reach + 1
        self.cells = np.cumsum(distances)
        self.size = self.cells[-1] + reach + 1

    def scatter(self, column: np.ndarray, empty: float = np.nan) -> np.ndarray:
        """Return the grid with each row's value in its cell, and `empty` in the others."""
        values = np.full(self.size, empty, column.dtype)
        values[self.cells] = column
        return values

    def lagged_median(self, values: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Return, at each row's cell, the median of the `values` at these `lags`."""
        parts = np.array_split(self.cells, len(self.cells) * len(lags) // _VALUES_AT_ONCE + 1)
        return self.scatter(np.concatenate([nan_median(values[x[:, None] - lags]) for x in parts]))


def nan_median(values: np.ndarray) -> np.ndarray:
    """Return each row's median. `np.nanmedian` is many times slower, and warns of empty rows."""
    ordered, counts = np.sort(values), np.count_nonzero(~np.isnan(values), axis=1)
    rows = np.arange(len(values))
    return np.asarray((ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2)
