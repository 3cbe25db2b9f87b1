"""Adjusting the targets for effects and outliers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from keras_darnn.forecasting.data.effects import MIN_FACTOR, Effects
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.outliers import Outliers, find_outliers
from keras_darnn.forecasting.data.table import Table
from keras_darnn.forecasting.data.windows import Kind, Replayed, Timeline, Windows, WindowSpec

# Outliers are left out of the labels only if a target has at most `_RARE_EPISODES +
# _RARE_PER_SERIES * n_series` episodes. More frequent ones are part of its distribution, which the
# quantiles must cover.
_RARE_EPISODES, _RARE_PER_SERIES = 10, 1.5


@dataclass(frozen=True)
class Adjustment:
    """A table's adjusted targets, on their original scale. Arrays are `(rows, targets)`."""

    effects: Effects
    times: np.ndarray  # the time features of the effects
    outliers: Sequence[Outliers]  # one for each target
    is_imputed: np.ndarray  # whether the row is closed, and so shows nothing of the adjusted target
    is_outlier: np.ndarray
    is_label: np.ndarray  # whether the row serves as a training label
    is_origin: np.ndarray  # and whether as the origin of a training sample

    @classmethod
    def find(cls, table: Table, spec: WindowSpec, effects: Effects) -> Self:
        known, labels = table.values[:, spec.first_known :], table.labels
        times = effects.time_values(table)
        factors, offsets = effects.at(known, times, np.ones_like(labels))
        is_to_fill = (factors < MIN_FACTOR) & ~np.isnan(labels)
        adjusted = (labels - offsets) / np.maximum(factors, MIN_FACTOR)
        is_explained = effects.is_unusual(known)
        outliers = [
            find_outliers(table, values, spec, is_explained, to_fill)
            for values, to_fill in zip(adjusted.T, is_to_fill.T, strict=True)
        ]
        is_outlier = np.zeros(labels.shape, bool)
        for target, found in enumerate(outliers):
            for first, last in found.replaced:
                is_outlier[first : last + 1, target] = True
        rare = _RARE_EPISODES + _RARE_PER_SERIES * len(table.series_names)
        is_kept = ~(is_outlier & [len(found.replaced) <= rare for found in outliers])
        is_label = is_kept & ~np.isnan(labels) & ~is_to_fill
        is_origin = is_kept & (np.column_stack([found.lasting for found in outliers]) == 0)
        return cls(effects, times, outliers, is_to_fill, is_outlier, is_label, is_origin)

    def stacked(self, name: str) -> np.ndarray:
        return np.column_stack([getattr(found, name) for found in self.outliers])

    def note(self, table: Table, targets: Sequence[Hashable], notes: Notes) -> None:
        """Add the outliers to `notes`, the newest first."""
        for target, found in zip(targets, self.outliers, strict=True):
            for first, last in reversed(found.replaced):
                place = " to ".join(dict.fromkeys(_as_text(table.times[x]) for x in (first, last)))
                name = table.series_names[table.series[first]]
                place += "" if name is None else f" in series {name}"
                place += f" of {target}" if len(targets) > 1 else ""
                notes.add("used expected values in place of outliers", place)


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
        self.adjustment = adjustment
        self.n_open, self.lasting = adjustment.stacked("n_open"), adjustment.stacked("lasting")
        # How many of the first 0, 1, 2... rows are replaced from some origin.
        is_changed = (adjustment.is_outlier | (self.n_open > 0)).any(axis=1)
        self.n_changed = np.append(0, np.cumsum(is_changed))
        self.labels = np.where(adjustment.is_label, self.observed, np.nan)
        values: dict[Kind, np.ndarray] = {
            "targets": cleaned,
            "with outliers": np.where(adjustment.is_imputed, np.nan, self.observed),
            "lasting": self.lasting,
            "times": adjustment.times,
        }
        self.timeline: Timeline = windows.timeline.with_values(values)


@dataclass(frozen=True)
class AdjustedWindows(Windows):
    """Windows whose targets are adjusted using only the rows up to each origin. See `Outliers`."""

    adjusted: _Standardized
    # For each window, the origin whose open episodes it reads: its own, or in a replay the later
    # one's. With -1 it reads none.
    seen_from: np.ndarray

    @classmethod
    def of(cls, windows: Windows, adjustment: Adjustment) -> Self:
        adjusted = _Standardized(adjustment, windows)
        return cls(**_fields_of(windows), adjusted=adjusted, seen_from=windows.origins)

    @property
    def effects(self) -> Effects:
        return self.adjusted.adjustment.effects

    def as_observed(self) -> Windows:
        return Windows(**_fields_of(self))

    def if_adjusted(self, function: Replayed, unchanged: np.ndarray) -> np.ndarray:
        first_rows, _ = self.rows_at(np.array([-self.spec.lookback]), 0)
        n_changed = self.adjusted.n_changed
        is_adjusted = n_changed[self.origins + 1] > n_changed[first_rows]
        is_adjusted |= bool(self.effects.effects)
        results = unchanged.copy()
        if is_adjusted.any():
            results[is_adjusted] = function(self[is_adjusted].as_observed())
        return results

    def __getitem__(self, which: Any) -> Self:
        return replace(self, origins=self.origins[which], seen_from=self.seen_from[which])

    def at_rows(self, origins: np.ndarray) -> Self:
        return replace(self, origins=origins, seen_from=origins)

    def inputs(self, ahead: int | None = None) -> np.ndarray:
        inputs, spec = super().inputs(ahead), self.spec
        targets = filled(self.at("targets", np.arange(1 - spec.window, 1)[None]), np)
        own = inputs[:, :, : spec.targets]
        np.copyto(own[:, : spec.window], targets, where=~np.isnan(targets))
        own[:, spec.window :] = own[:, spec.window - 1 : spec.window]
        return inputs

    def at(self, kind: Kind, offsets: np.ndarray) -> np.ndarray:
        if kind in ("known", "calendar"):
            return super().at(kind, offsets)
        values = self._cleaned.at(kind, offsets)
        if kind in self._corrections:
            windows, corrections, _ = self._corrections[kind]
            values[windows] += self._at_lags(corrections, windows, offsets)
        return values

    def total(self, kind: Kind, ends: np.ndarray, spans: np.ndarray | int) -> tuple[Any, Any]:
        if kind == "known":
            return super().total(kind, ends, spans)
        sums, counts = self._cleaned.total(kind, ends, spans)
        if kind in self._corrections:
            windows, _, cumulative = self._corrections[kind]
            ends, starts = np.broadcast_arrays(ends, ends - spans)
            at_start, at_end = (self._at_lags(cumulative, windows, x) for x in (starts, ends))
            sums[windows] += at_start - at_end
        return sums, counts

    def labels(self, steps: np.ndarray | None = None) -> np.ndarray:
        is_origin = self.adjusted.adjustment.is_origin[self.origins, None]
        return np.where(is_origin, self._labels(self.adjusted.labels, steps), np.nan)

    def next_changes(self) -> np.ndarray:
        changes, labels = super().next_changes(), self.adjusted.labels
        own = labels[self.origins + 1] - labels[self.origins]
        changes[:, : self.spec.targets] = np.nan_to_num(own)
        return changes

    def _distinct(self, rows: np.ndarray) -> tuple[Self, np.ndarray]:
        seen_from = np.broadcast_to(self.seen_from[:, None], rows.shape)
        seen_from = np.where(self._n_open(rows, seen_from).any(axis=-1), seen_from, -1)
        size = len(self.table.series) + 1
        keys, positions = np.unique(
            rows.astype(np.int64) * size + seen_from + 1, return_inverse=True
        )
        distinct = replace(self, origins=keys // size, seen_from=keys % size - 1)
        return distinct, positions.reshape(rows.shape)

    def _n_open(self, origins: np.ndarray, seen_from: np.ndarray) -> np.ndarray:
        """Return how many steps up to `origins` lie in episodes that are open at `seen_from`."""
        steps = self.timeline.step_numbers
        n_open = self.adjusted.n_open[seen_from] - (steps[seen_from] - steps[origins])[..., None]
        return np.asarray(np.maximum(n_open, 0) * (seen_from >= 0)[..., None])

    @cached_property
    def _cleaned(self) -> Windows:
        return replace(self.as_observed(), timeline=self.adjusted.timeline)

    @cached_property
    def _corrections(self) -> dict[Kind, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Return the windows in open episodes, their corrections by lag, and the running sums.

        A correction is the value that the origin reads minus the cleaned value. See `Outliers`.
        """
        adjusted, n_open = self.adjusted, self._n_open(self.origins, self.seen_from)
        windows = np.flatnonzero(n_open.any(axis=1))
        if not len(windows):
            return {}
        lookback = self.lookback if isinstance(self.lookback, int) else self.lookback[windows]
        open_windows = self[windows].looking_back(lookback)
        lags = np.arange(n_open.max() + 2)[None]
        cleaned = open_windows._cleaned.at("targets", -lags)
        rows, _ = open_windows.rows_at(-lags, 0)
        uses_expected = adjusted.lasting[open_windows.seen_from, None] > 0
        substitutes = np.where(uses_expected, adjusted.expected[rows], adjusted.observed[rows])
        is_open = (lags[..., None] < n_open[windows, None]) & ~np.isnan(cleaned)
        values_read = np.where(is_open, substitutes, cleaned)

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


def filled(rows: Any, xp: Any) -> Any:
    """Fill each NaN in `(windows, rows, targets)` from the row before, or else the row after."""
    positions = np.arange(rows.shape[1])
    for direction in (-1, 1):
        for distance in 2 ** np.arange(len(positions).bit_length()):
            sources = np.clip(positions + direction * distance, 0, positions[-1])
            if xp is not np or np.isnan(rows).any():
                rows = xp.where(xp.not_equal(rows, rows), xp.take(rows, sources, axis=1), rows)
    return rows


def _fields_of(windows: Windows) -> dict[str, Any]:
    return {each.name: getattr(windows, each.name) for each in fields(Windows)}
