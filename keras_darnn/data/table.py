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
    absent = _absent_steps(rows, clock, notes)
    added = np.where(absent <= max_gap, absent, 0).astype(np.intp)
    if added.any():
        notes.add("filled absent rows from the past", count=added.sum())
    source = np.repeat(np.arange(len(added)), added + 1)  # the caller's row at or before each row
    slots = np.searchsorted(source, np.arange(len(added)))  # where each of the caller's rows goes
    series = rows.series[source]
    is_first = np.append(True, series[1:] != series[:-1])

    def laid_out(column: Column) -> np.ndarray:
        block = np.full((len(source), column.width), np.nan)
        block[slots] = column.encode(rows.column(column.name), notes)
        return block

    labels = np.hstack([laid_out(column) for column in columns if column.role == "target"])
    observed = ~np.isnan(labels).all(axis=1)
    # Rows after a series' last label are there to be forecast, so their blanks go unremarked.
    remarked = slots[slots <= last_of_each(series, observed)[rows.series]]

    values, channel = np.empty((len(source), sum(column.width for column in columns))), 0
    for column in columns:
        block = laid_out(column)
        present = ~np.isnan(block[:, 0])
        if missing := int(np.count_nonzero(~present[remarked])):
            proviso = ", but not as labels" if column.role == "target" else ""
            notes.add(f"filled missing values from the past{proviso}", column.name, missing)
        values[:, channel : channel + column.width] = block[_last_true(present | is_first)]
        channel += column.width

    breaks = is_first.copy()
    breaks[slots[1:]] |= absent[:-1] > max_gap
    stretch = _stretches(breaks, observed, max_gap)
    gaps = (np.diff(stretch[observed]) > 0) & (np.diff(series[observed]) == 0)
    if gaps.any():
        notes.add(f"left out the windows across gaps of over {max_gap} steps", count=gaps.sum())

    times = _with_added_times(rows.times, added, slots, clock)
    return Table(values, labels, times, series, rows.series_names, rows.position[source], stretch)


def last_of_each(series: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """The last flagged row of each series, or -1."""
    last = np.full(series[-1] + 1, -1)
    np.maximum.at(last, series[flags], np.flatnonzero(flags))
    return last


def _absent_steps(rows: Rows, clock: Clock, notes: Notes) -> np.ndarray:
    """How many steps are absent after each row."""
    distance = np.where(rows.follows, clock.steps_between(rows.times), 1)
    steps = np.maximum(np.rint(distance), 1)
    if (uneven := np.abs(distance - steps) > 0.25).any():
        notes.add("rounded unevenly spaced rows to whole steps", count=int(uneven.sum()))
    return np.append(steps - 1, 0)


def _stretches(breaks: np.ndarray, observed: np.ndarray, max_gap: int) -> np.ndarray:
    """Number the stretches. A long run of missing targets is as much a gap as absent rows are."""
    last = _last_true(observed | breaks)[:-1]
    is_stale = (np.arange(len(last)) - last > max_gap) | ~observed[last]
    return np.cumsum(breaks | np.append(False, observed[1:] & is_stale))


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
