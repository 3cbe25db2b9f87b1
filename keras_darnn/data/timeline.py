"""Finding a table's rows by their distance in steps, however long the gaps between them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from keras_darnn.data.calendar import calendar_phases
from keras_darnn.data.effects import date_numbers
from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import Kind
from keras_darnn.data.table import Table


class Timeline:
    """Gives every step a *slot*, counted from 1 through one series after another.

    Args:
        reach: The longest distance that will be looked up. Longer gaps are cut to save memory.
    """

    def __init__(self, table: Table, levels: np.ndarray, geometry: Geometry, reach: int) -> None:
        self.table, self.levels, self.geometry = table, levels, geometry
        self.slots = np.cumsum(np.minimum(np.diff(table.steps, prepend=-1), reach + 1))
        # For each slot, how many rows lie at or before it.
        self.rows_up_to = np.cumsum(np.bincount(self.slots), dtype=np.int32)
        starts = np.searchsorted(table.series, np.arange(len(table.series_names) + 1))
        self.first_slots, self.last_slots = self.slots[starts[:-1]], self.slots[starts[1:] - 1]
        self._channels: dict[Kind, _Channels] = {}

    def with_targets(self, targets: np.ndarray) -> Self:
        """The same rows with other targets."""
        other = copy.copy(self)
        other._channels = {"targets": _Channels(targets)}
        return other

    def values(self, kind: Kind) -> np.ndarray:
        """`(rows, channels)`, with NaN where there is none."""
        return self._of(kind).values

    def total(self, kind: Kind, after: np.ndarray, up_to: np.ndarray) -> Sequence[np.ndarray]:
        """The sum and the count of the values between two slots, however many, in one look."""
        first, last = self.rows_up_to[after], self.rows_up_to[up_to]
        return [x.take(last, 0) - x.take(first, 0) for x in self._of(kind).running_totals()]

    def _of(self, kind: Kind) -> "_Channels":
        if kind not in self._channels:
            self._channels[kind] = _Channels(self._compute(kind))
        return self._channels[kind]

    def _compute(self, kind: Kind) -> np.ndarray:
        table, geometry = self.table, self.geometry
        if kind == "known":
            return self.levels[:, geometry.first_known :]
        if kind == "calendar":
            return calendar_phases(table.clock, table.times, geometry.calendar)
        if kind == "dates":
            return date_numbers(table)
        if kind == "targets":
            return np.where(np.isnan(table.labels), np.nan, self.levels[:, : geometry.targets])
        changes = np.abs(np.diff(self.values("targets"), axis=0, prepend=np.nan))
        changes[1:][(np.diff(table.steps) > 1) | (np.diff(table.series) > 0)] = np.nan
        return changes


@dataclass
class _Channels:
    values: np.ndarray
    totals: list[np.ndarray] = field(default_factory=list)

    def running_totals(self) -> list[np.ndarray]:
        """The sums and the counts of the first 0, 1, 2... rows."""
        if not self.totals:
            is_present = ~np.isnan(self.values)
            sums = np.zeros((len(self.values) + 1, self.values.shape[1]))
            np.copyto(sums[1:], self.values, where=is_present)
            counts = np.zeros(sums.shape, np.int32)
            counts[1:] = is_present
            self.totals = [np.cumsum(x, axis=0, dtype=x.dtype, out=x) for x in (sums, counts)]
        return self.totals
