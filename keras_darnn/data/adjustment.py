"""Windows whose targets are free of leading zeros, multiplicative effects and outliers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from keras_darnn.data.effects import LEAST_FACTOR, Effects, date_numbers, divisor
from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import Kind
from keras_darnn.data.notes import Notes
from keras_darnn.data.outliers import Outliers, find_outliers
from keras_darnn.data.table import Table
from keras_darnn.data.timeline import Timeline
from keras_darnn.data.windows import Windows

# A target with more episodes than the first number, plus the second for each series, keeps them as
# labels. They are then part of its distribution, which the quantiles must cover.
_RARE_EPISODES, _RARE_PER_SERIES = 10, 1.5
_NOTED_ZEROS = 10  # Fewer leading zeros are left out without a warning.


@dataclass(frozen=True)
class Adjustment:
    """What is made of a table's targets, in the data's units. Arrays are `(rows, targets)`."""

    outliers: Sequence[Outliers]  # one for each target
    is_label: np.ndarray  # whether `observed` is to be learned from
    is_outlier: np.ndarray
    # A forecast is learned from only if its origin and its label have the same number here. Each
    # level shift starts a new one, and origins within rare episodes have -1.
    origin_regime: np.ndarray
    label_regime: np.ndarray

    @classmethod
    def find(cls, table: Table, geometry: Geometry, effects: Effects) -> Self:
        known, labels = table.values[:, geometry.first_known :], without_leading_zeros(table)
        factors = effects.of_known(known) * np.ones_like(labels)
        if len(effects.dates):
            factors *= effects.of_dates(date_numbers(table))
        is_to_fill = (factors < LEAST_FACTOR) & ~np.isnan(labels)
        adjusted, is_explained = labels / divisor(factors), effects.is_unusual(known)
        outliers = [
            find_outliers(table, values, geometry.seasons, is_explained, to_fill)
            for values, to_fill in zip(adjusted.T, is_to_fill.T, strict=True)
        ]
        is_label = ~np.isnan(labels) & ~is_to_fill
        is_outlier, is_unsettled, starts_regime = np.zeros((3, *labels.shape), bool)
        rare = _RARE_EPISODES + _RARE_PER_SERIES * len(table.series_names)
        for target, found in enumerate(outliers):
            for first, last in found.replaced:
                is_outlier[first : last + 1, target] = True
            if len(found.replaced) + len(found.shifts) <= rare:
                is_label[:, target] &= ~is_outlier[:, target]
                is_unsettled[:, target] = is_outlier[:, target]
                for first, last in found.shifts:
                    starts_regime[first, target] = is_unsettled[first:last, target] = True
        regime = np.cumsum(starts_regime, axis=0, dtype="float32")
        return cls(outliers, is_label, is_outlier, np.where(is_unsettled, -1, regime), regime)

    def stacked(self, name: str) -> np.ndarray:
        return np.column_stack([getattr(found, name) for found in self.outliers])

    def note(self, table: Table, targets: Sequence[Hashable], notes: Notes) -> None:
        """Name the rows, the newest first."""

        def place(row: int, last: int, target: Hashable) -> str:
            ends = dict.fromkeys(_spelled(table.times[each]) for each in (row, last))
            name = table.series_names[table.series[row]]
            series = "" if name is None else f" in series {name}"
            return " to ".join(ends) + series + (f" of {target}" if len(targets) > 1 else "")

        for target, found in zip(targets, self.outliers, strict=True):
            for first, last in reversed(found.replaced):
                notes.add("discounted rows as outliers", place(first, last, target))
            for row, _ in reversed(found.shifts):
                notes.add("moved earlier rows to a new level that began", place(row, row, target))
        is_dropped = np.isnan(without_leading_zeros(table)) & (table.labels == 0)
        for target, count in zip(targets, is_dropped.sum(axis=0), strict=True):
            if count >= _NOTED_ZEROS:
                notes.add("left out the zeros before a series' first other value", target, count)


def without_leading_zeros(table: Table) -> np.ndarray:
    """The labels, with NaN before each series' first value other than zero."""
    has_begun = pd.DataFrame(np.abs(table.labels) > 0).groupby(table.series).cummax()
    return np.where(has_begun, table.labels, np.nan)


def _spelled(time: Any) -> str:
    return str(time).removesuffix(" 00:00:00")


class _Standardized:
    """An `Adjustment` in the units of some windows."""

    def __init__(self, adjustment: Adjustment, windows: Windows) -> None:
        table, targets = windows.table, slice(windows.geometry.targets)
        mean, gain = (
            x[table.series, targets] for x in (windows.scaling.mean, windows.scaling.gain)
        )
        self.observed, self.expected, settled = (
            (adjustment.stacked(name) - mean) * gain for name in ("observed", "expected", "settled")
        )
        self.gain = adjustment.stacked("gain")
        self.offset = (adjustment.stacked("offset") + (self.gain - 1) * mean) * gain
        self.has_shifts = bool((self.gain != 1).any() or self.offset.any())
        self.n_open, self.discounts = adjustment.stacked("n_open"), adjustment.stacked("discounts")
        self.labels = np.where(adjustment.is_label, self.observed, np.nan)
        self.origin_regime, self.label_regime = adjustment.origin_regime, adjustment.label_regime
        self.timeline: Timeline = windows.timeline.with_targets(settled)


@dataclass(frozen=True)
class AdjustedWindows(Windows):
    """Targets and labels are adjusted, as far as each origin can know. See `Outliers`."""

    adjusted: _Standardized

    @classmethod
    def of(cls, windows: Windows, adjustment: Adjustment) -> Self:
        return cls(**_fields_of(windows), adjusted=_Standardized(adjustment, windows))

    def as_observed(self) -> Windows:
        return Windows(**_fields_of(self))

    def inputs(self, ahead: int | None = None) -> np.ndarray:
        inputs, geometry = super().inputs(ahead), self.geometry
        targets = self.at("targets", np.arange(1 - geometry.window, 1)[None])
        # An unobserved row repeats the last observed one, or else the first in the window.
        is_present, positions = ~np.isnan(targets), np.arange(geometry.window)[:, None]
        first = np.argmax(is_present, axis=1, keepdims=True)
        latest = np.maximum.accumulate(np.where(is_present, positions, first), axis=1)
        targets = np.take_along_axis(targets, latest, axis=1)
        own = inputs[:, :, : geometry.targets]
        np.copyto(own[:, : geometry.window], targets, where=~np.isnan(targets))
        own[:, geometry.window :] = own[:, geometry.window - 1 : geometry.window]
        return inputs

    def at(self, kind: Kind, offsets: np.ndarray) -> np.ndarray:
        if kind not in ("targets", "changes"):
            return super().at(kind, offsets)
        values = self._at_new_level(kind, self._settled.at(kind, offsets), 1)
        windows, corrections, _ = self._corrections[kind]
        if len(windows):
            values[windows] += self._by_age(corrections, windows, offsets)
        return values

    def total(self, kind: Kind, ends: np.ndarray, spans: np.ndarray | int) -> tuple[Any, Any]:
        if kind not in ("targets", "changes"):
            return super().total(kind, ends, spans)
        sums, counts = self._settled.total(kind, ends, spans)
        sums = self._at_new_level(kind, sums, counts)
        windows, _, newer = self._corrections[kind]
        if len(windows):
            ends, starts = np.broadcast_arrays(ends, ends - spans)
            sums[windows] += self._by_age(newer, windows, starts) - self._by_age(
                newer, windows, ends
            )
        return sums, counts

    def labels(self, steps: np.ndarray | None = None) -> np.ndarray:
        adjusted = self.adjusted
        regimes = self._labels(adjusted.label_regime, steps)
        is_learned = regimes == adjusted.origin_regime[self.origins, None]
        return np.where(is_learned, self._labels(adjusted.labels, steps), np.nan)

    def next_changes(self) -> np.ndarray:
        changes, targets = super().next_changes(), slice(self.geometry.targets)
        labels, regimes = self.adjusted.labels, self.adjusted.label_regime
        is_shift = regimes[self.origins + 1] != regimes[self.origins]
        own = np.nan_to_num(labels[self.origins + 1] - labels[self.origins])
        changes[:, targets] = np.where(is_shift, 0, own)
        return changes

    @cached_property
    def _settled(self) -> Windows:
        return replace(self.as_observed(), timeline=self.adjusted.timeline)

    def _at_new_level(self, kind: Kind, sums: np.ndarray, counts: Any) -> np.ndarray:
        if not self.adjusted.has_shifts:
            return sums
        shape = (len(self), *[1] * (sums.ndim - 2), self.geometry.targets)
        gain, offset = (
            x[self.origins].reshape(shape) for x in (self.adjusted.gain, self.adjusted.offset)
        )
        return np.asarray(sums * gain + (offset * counts if kind == "targets" else 0))

    @cached_property
    def _corrections(self) -> dict[Kind, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The windows in open episodes, what to add to their rows by age, and its running total."""
        adjusted = self.adjusted
        windows = np.flatnonzero(adjusted.n_open[self.origins].any(axis=1))
        lookback = self.lookback if isinstance(self.lookback, int) else self.lookback[windows]
        own = self[windows].looking_back(lookback)
        ages = np.arange(adjusted.n_open[own.origins].max(initial=0) + 2)[None]
        settled = own._at_new_level("targets", own._settled.at("targets", -ages), 1)
        rows, _ = own.rows_at(-ages, 0)
        discounts, n_open = (x[own.origins, None] for x in (adjusted.discounts, adjusted.n_open))
        newest = np.where(discounts, adjusted.expected[rows], adjusted.observed[rows])
        read = np.where((ages[..., None] < n_open) & ~np.isnan(settled), newest, settled)

        def changes(x: np.ndarray) -> np.ndarray:
            return np.abs(np.diff(x, axis=1, append=np.nan))

        def with_total(correction: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            correction = np.nan_to_num(correction)
            return windows, correction, np.cumsum(correction, axis=1) - correction

        return {
            "targets": with_total(read - settled),
            "changes": with_total(changes(read) - changes(settled)),
        }

    @staticmethod
    def _by_age(table: np.ndarray, windows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        ages = np.clip(-(offsets if len(offsets) == 1 else offsets[windows]), 0, table.shape[1] - 1)
        return np.asarray(table[np.arange(len(windows)).reshape(-1, *[1] * (ages.ndim - 1)), ages])


def _fields_of(windows: Windows) -> dict[str, Any]:
    return {each.name: getattr(windows, each.name) for each in fields(Windows)}
