"""Adjusting the targets for leading zeros, multiplicative effects, outliers and level shifts."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from keras_darnn.data.effects import MIN_FACTOR, Effects, divisor
from keras_darnn.data.notes import Notes
from keras_darnn.data.outliers import Outliers, find_outliers
from keras_darnn.data.table import Table, date_numbers
from keras_darnn.data.windows import Kind, Timeline, Windows, WindowSpec

# Outliers are left out of the labels only if a target has at most `_RARE_EPISODES +
# _RARE_PER_SERIES * n_series` episodes. More frequent ones are part of its distribution, which the
# quantiles must cover.
_RARE_EPISODES, _RARE_PER_SERIES = 10, 1.5
_NOTED_ZEROS = 10  # Fewer leading zeros are left out without a warning.


@dataclass(frozen=True)
class Adjustment:
    """A table's adjusted targets, on their original scale. Arrays are `(rows, targets)`."""

    outliers: Sequence[Outliers]  # one for each target
    is_label: np.ndarray  # whether the row serves as a training label
    is_outlier: np.ndarray
    # A window and a label form a training sample only if their regimes are equal. Each level shift
    # starts a new regime, and origins inside a rare episode have -1.
    origin_regime: np.ndarray
    label_regime: np.ndarray

    @classmethod
    def find(cls, table: Table, spec: WindowSpec, effects: Effects) -> Self:
        known, labels = table.values[:, spec.first_known :], table.labels_since_launch
        factors = effects.of_known(known) * np.ones_like(labels)
        if len(effects.dates):
            factors *= effects.of_dates(date_numbers(table))
        is_to_fill = (factors < MIN_FACTOR) & ~np.isnan(labels)
        adjusted, is_explained = labels / divisor(factors), effects.is_unusual(known)
        outliers = [
            find_outliers(table, values, spec.seasons, is_explained, to_fill)
            for values, to_fill in zip(adjusted.T, is_to_fill.T, strict=True)
        ]
        is_label = ~np.isnan(labels) & ~is_to_fill
        is_outlier, is_in_episode, starts_regime = np.zeros((3, *labels.shape), bool)
        rare = _RARE_EPISODES + _RARE_PER_SERIES * len(table.series_names)
        for target, found in enumerate(outliers):
            for first, last in found.replaced:
                is_outlier[first : last + 1, target] = True
            if len(found.replaced) + len(found.shifts) <= rare:
                is_label[:, target] &= ~is_outlier[:, target]
                is_in_episode[:, target] = is_outlier[:, target]
                for first, last in found.shifts:
                    starts_regime[first, target] = is_in_episode[first:last, target] = True
        regime = np.cumsum(starts_regime, axis=0, dtype="float32")
        return cls(outliers, is_label, is_outlier, np.where(is_in_episode, -1, regime), regime)

    def stacked(self, name: str) -> np.ndarray:
        return np.column_stack([getattr(found, name) for found in self.outliers])

    def note(self, table: Table, targets: Sequence[Hashable], notes: Notes) -> None:
        """Add the outliers, level shifts and leading zeros to `notes`, the newest first."""

        def place(row: int, last: int, target: Hashable) -> str:
            ends = dict.fromkeys(_as_text(table.times[each]) for each in (row, last))
            name = table.series_names[table.series[row]]
            series = "" if name is None else f" in series {name}"
            return " to ".join(ends) + series + (f" of {target}" if len(targets) > 1 else "")

        for target, found in zip(targets, self.outliers, strict=True):
            for first, last in reversed(found.replaced):
                notes.add("used expected values in place of outliers", place(first, last, target))
            for row, _ in reversed(found.shifts):
                notes.add(
                    "rescaled earlier rows for a level shift that began", place(row, row, target)
                )
        is_dropped = np.isnan(table.labels_since_launch) & (table.labels == 0)
        for target, count in zip(targets, is_dropped.sum(axis=0), strict=True):
            if count >= _NOTED_ZEROS:
                notes.add("left out the zeros before a series' first other value", target, count)


def _as_text(time: Any) -> str:
    return str(time).removesuffix(" 00:00:00")


class _Standardized:
    """An `Adjustment`, standardized with the scaling of `windows`."""

    def __init__(self, adjustment: Adjustment, windows: Windows) -> None:
        table, targets = windows.table, slice(windows.spec.targets)
        mean, inverse_std = (
            x[table.series, targets] for x in (windows.scaling.mean, windows.scaling.inverse_std)
        )
        self.observed, self.expected, cleaned = (
            (adjustment.stacked(name) - mean) * inverse_std
            for name in ("observed", "expected", "cleaned")
        )
        self.gain = adjustment.stacked("gain")
        self.offset = (adjustment.stacked("offset") + (self.gain - 1) * mean) * inverse_std
        self.has_shifts = bool((self.gain != 1).any() or self.offset.any())
        self.n_open = adjustment.stacked("n_open")
        self.uses_expected = adjustment.stacked("uses_expected")
        self.labels = np.where(adjustment.is_label, self.observed, np.nan)
        self.origin_regime, self.label_regime = adjustment.origin_regime, adjustment.label_regime
        self.timeline: Timeline = windows.timeline.with_targets(cleaned)


@dataclass(frozen=True)
class AdjustedWindows(Windows):
    """Windows whose targets are adjusted using only the rows up to each origin. See `Outliers`."""

    adjusted: _Standardized

    @classmethod
    def of(cls, windows: Windows, adjustment: Adjustment) -> Self:
        return cls(**_fields_of(windows), adjusted=_Standardized(adjustment, windows))

    def as_observed(self) -> Windows:
        return Windows(**_fields_of(self))

    def inputs(self, ahead: int | None = None) -> np.ndarray:
        inputs, spec = super().inputs(ahead), self.spec
        targets = self.at("targets", np.arange(1 - spec.window, 1)[None])
        # An unobserved row repeats the last observed one, or else the first in the window.
        is_present, positions = ~np.isnan(targets), np.arange(spec.window)[:, None]
        first = np.argmax(is_present, axis=1, keepdims=True)
        latest = np.maximum.accumulate(np.where(is_present, positions, first), axis=1)
        targets = np.take_along_axis(targets, latest, axis=1)
        own = inputs[:, :, : spec.targets]
        np.copyto(own[:, : spec.window], targets, where=~np.isnan(targets))
        own[:, spec.window :] = own[:, spec.window - 1 : spec.window]
        return inputs

    def at(self, kind: Kind, offsets: np.ndarray) -> np.ndarray:
        if kind not in ("targets", "changes"):
            return super().at(kind, offsets)
        values = self._at_new_level(kind, self._cleaned.at(kind, offsets), 1)
        windows, corrections, _ = self._corrections[kind]
        if len(windows):
            values[windows] += self._at_lags(corrections, windows, offsets)
        return values

    def total(self, kind: Kind, ends: np.ndarray, spans: np.ndarray | int) -> tuple[Any, Any]:
        if kind not in ("targets", "changes"):
            return super().total(kind, ends, spans)
        sums, counts = self._cleaned.total(kind, ends, spans)
        sums = self._at_new_level(kind, sums, counts)
        windows, _, cumulative = self._corrections[kind]
        if len(windows):
            ends, starts = np.broadcast_arrays(ends, ends - spans)
            at_start, at_end = (self._at_lags(cumulative, windows, x) for x in (starts, ends))
            sums[windows] += at_start - at_end
        return sums, counts

    def labels(self, steps: np.ndarray | None = None) -> np.ndarray:
        adjusted = self.adjusted
        regimes = self._labels(adjusted.label_regime, steps)
        is_learned = regimes == adjusted.origin_regime[self.origins, None]
        return np.where(is_learned, self._labels(adjusted.labels, steps), np.nan)

    def next_changes(self) -> np.ndarray:
        changes, targets = super().next_changes(), slice(self.spec.targets)
        labels, regimes = self.adjusted.labels, self.adjusted.label_regime
        is_shift = regimes[self.origins + 1] != regimes[self.origins]
        own = np.nan_to_num(labels[self.origins + 1] - labels[self.origins])
        changes[:, targets] = np.where(is_shift, 0, own)
        return changes

    @cached_property
    def _cleaned(self) -> Windows:
        return replace(self.as_observed(), timeline=self.adjusted.timeline)

    def _at_new_level(self, kind: Kind, sums: np.ndarray, counts: Any) -> np.ndarray:
        if not self.adjusted.has_shifts:
            return sums
        shape = (len(self), *[1] * (sums.ndim - 2), self.spec.targets)
        gain, offset = (
            x[self.origins].reshape(shape) for x in (self.adjusted.gain, self.adjusted.offset)
        )
        return np.asarray(sums * gain + (offset * counts if kind == "targets" else 0))

    @cached_property
    def _corrections(self) -> dict[Kind, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Return the windows in open episodes, their corrections by lag, and the running sums.

        A correction is the value that the origin reads minus the cleaned value. See `Outliers`.
        """
        adjusted = self.adjusted
        windows = np.flatnonzero(adjusted.n_open[self.origins].any(axis=1))
        lookback = self.lookback if isinstance(self.lookback, int) else self.lookback[windows]
        open_windows = self[windows].looking_back(lookback)
        lags = np.arange(adjusted.n_open[open_windows.origins].max(initial=0) + 2)[None]
        cleaned = open_windows._at_new_level(
            "targets", open_windows._cleaned.at("targets", -lags), 1
        )
        rows, _ = open_windows.rows_at(-lags, 0)
        uses_expected, n_open = (
            x[open_windows.origins, None] for x in (adjusted.uses_expected, adjusted.n_open)
        )
        substitutes = np.where(uses_expected, adjusted.expected[rows], adjusted.observed[rows])
        values_read = np.where(
            (lags[..., None] < n_open) & ~np.isnan(cleaned), substitutes, cleaned
        )

        def changes(x: np.ndarray) -> np.ndarray:
            return np.abs(np.diff(x, axis=1, append=np.nan))

        def with_total(correction: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            correction = np.nan_to_num(correction)
            return windows, correction, np.cumsum(correction, axis=1) - correction

        return {
            "targets": with_total(values_read - cleaned),
            "changes": with_total(changes(values_read) - changes(cleaned)),
        }

    @staticmethod
    def _at_lags(by_lag: np.ndarray, windows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        lags = np.clip(
            -(offsets if len(offsets) == 1 else offsets[windows]), 0, by_lag.shape[1] - 1
        )
        return np.asarray(by_lag[np.arange(len(windows)).reshape(-1, *[1] * (lags.ndim - 1)), lags])


def _fields_of(windows: Windows) -> dict[str, Any]:
    return {each.name: getattr(windows, each.name) for each in fields(Windows)}
