"""A frame as one array of numbers with one row per step."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from keras_darnn.data.clock import Clock
from keras_darnn.data.columns import Column
from keras_darnn.data.notes import Notes
from keras_darnn.data.rows import Rows


@dataclass(frozen=True)
class Table:
    """Every series, one after another, with a row added for each step of a short gap."""

    values: np.ndarray  # (rows, channels), filled from the past; NaN only where there is none
    labels: np.ndarray  # (rows, targets), as observed
    times: pd.Index
    series: np.ndarray  # each row's position in `series_names`
    series_names: pd.Index
    position: np.ndarray  # each row's position among the caller's rows of its series
    stretch: np.ndarray  # a number that changes at every new series and after every long gap

    @property
    def observed(self) -> np.ndarray:
        """Whether each row has a value for any target."""
        return ~np.isnan(self.labels).all(axis=1)

    def origins(self, window: int, horizon: int) -> np.ndarray:
        """The observed rows with `window` rows up to them and `horizon` after, in one stretch."""
        rows = np.arange(window - 1, len(self.values) - horizon)
        whole = self.stretch[rows - window + 1] == self.stretch[rows + horizon]
        return rows[whole & self.observed[rows]]


def build_table(
    rows: Rows, columns: Sequence[Column], clock: Clock, max_gap: int, notes: Notes
) -> Table:
    """Lay `rows` on the clock's steps. A gap of more than `max_gap` steps ends a stretch."""
    distance = np.where(rows.follows, clock.steps_between(rows.times), 1)
    if (uneven := (np.abs(distance - np.rint(distance)) > 0.25) | (distance < 0.5)).any():
        notes.add("rounded unevenly spaced rows to whole steps", count=uneven.sum())
    absent = np.append(np.maximum(np.rint(distance), 1) - 1, 0)
    added = np.where(absent <= max_gap, absent, 0).astype(np.intp)
    if added.any():
        notes.add("filled absent rows from the past", count=added.sum())

    source = np.repeat(np.arange(len(added)), added + 1)  # the caller's row at or before each row
    slots = np.searchsorted(source, np.arange(len(added)))  # where each of the caller's rows goes
    series = rows.series[source]
    is_first = np.append(True, series[1:] != series[:-1])

    values = np.empty((len(source), sum(column.width for column in columns)))
    labels, channel = [], 0
    for column in columns:
        block = np.full((len(source), column.width), np.nan)
        block[slots] = encoded = column.encode(rows.column(column.name), notes)
        if column.role == "target":
            labels.append(block)
        if missing := _count_missing(encoded, column, rows.series):
            action = "filled missing values from the past"
            notes.add(
                action + (", but not as labels" if column.role == "target" else ""),
                column.name,
                missing,
            )
        last_seen = _last_true(~np.isnan(block[:, 0]) | is_first)
        values[:, channel : channel + column.width] = block[last_seen]
        channel += column.width

    # A long run of missing targets is as much a gap as a long run of absent rows.
    observed = ~np.isnan(np.hstack(labels)).all(axis=1)
    step = np.arange(len(source))
    after_gap = np.zeros(len(source), bool)
    after_gap[slots[1:]] = absent[:-1] > max_gap
    last_observed = _last_true(observed | is_first | after_gap)
    starts = is_first | after_gap
    starts[1:] |= observed[1:] & (
        (step[:-1] - last_observed[:-1] > max_gap) | ~observed[last_observed[:-1]]
    )
    gaps = (np.diff(np.cumsum(starts)[observed]) > 0) & (np.diff(series[observed]) == 0)
    if gaps.any():
        notes.add(f"left out the windows across gaps of over {max_gap} steps", count=gaps.sum())

    return Table(
        values=values,
        labels=np.hstack(labels),
        times=_with_added_times(rows.times, added, slots, clock),
        series=series,
        series_names=rows.series_names,
        position=rows.position[source],
        stretch=np.cumsum(starts),
    )


def last_of_each(series: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """The last flagged row of each series, or -1."""
    last = np.full(series[-1] + 1, -1)
    np.maximum.at(last, series[flags], np.flatnonzero(flags))
    return last


def _count_missing(encoded: np.ndarray, column: Column, series: np.ndarray) -> int:
    """Rows after a series' last value do not count: they are there to be forecast."""
    missing = np.isnan(encoded[:, 0])
    if missing.any() and column.role != "known":
        missing &= np.arange(len(missing)) < last_of_each(series, ~missing)[series]
    return int(missing.sum())


def _last_true(flags: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), 0))


def _with_added_times(
    times: pd.Index, added: np.ndarray, slots: np.ndarray, clock: Clock
) -> pd.Index:
    places = [slots]
    before_gaps = times
    for step in range(1, added.max() + 1):
        times = times.append(clock.shift(before_gaps[added >= step], step))
        places.append(slots[added >= step] + step)
    return times[np.argsort(np.concatenate(places))]
