"""Cutting series into windows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import Kind, last_readable
from keras_darnn.data.scaling import Scaling
from keras_darnn.data.table import Table
from keras_darnn.data.timeline import Timeline

_NUMBERS_PER_CHUNK = 4_000_000  # 32 MB in float64.
# About how many numbers a recipe derives for each forecast value.
_NUMBERS_PER_FORECAST = 200


@dataclass(frozen=True)
class Windows:
    """The `History` of each of `origins`, and its labels. Both are gathered only when asked for."""

    xp: ClassVar[Any] = np

    timeline: Timeline
    scaling: Scaling
    origins: np.ndarray  # rows of the table
    last_labels: np.ndarray  # for each series, the last row that may serve as a label
    lookback: np.ndarray | int  # the steps that may be read, for all windows or for each

    @property
    def table(self) -> Table:
        return self.timeline.table

    @property
    def geometry(self) -> Geometry:
        return self.timeline.geometry

    @property
    def series(self) -> np.ndarray:
        return self.table.series[self.origins]

    @property
    def zero(self) -> np.ndarray:
        where = self.series, None, slice(self.geometry.targets)
        return -self.scaling.mean[where] * self.scaling.gain[where]

    def as_observed(self) -> "Windows":
        """The same windows, with their targets as they were given."""
        return self

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, which: Any) -> Self:
        return self.at_rows(self.origins[which])

    def at_rows(self, origins: np.ndarray) -> Self:
        return replace(self, origins=origins)

    def inputs(self, ahead: int | None = None) -> np.ndarray:
        window, first_known = self.geometry.window, self.geometry.first_known
        ahead = self.geometry.span - window if ahead is None else ahead
        rows, _ = self.rows_at(np.arange(1 - window, ahead + 1)[None], last_offset=ahead)
        levels = self.timeline.levels.take(rows, axis=0)
        at_origin = levels[:, window - 1 : window, :first_known]
        levels[:, window:, :first_known] = at_origin
        return levels

    def past_targets(self) -> np.ndarray:
        """As observed, `(windows, window, targets)`, without holding the other channels."""
        chunks = self.as_observed().chunks()
        return np.concatenate(
            [self.geometry.past_targets(x.inputs(ahead=0)).copy() for x in chunks]
        )

    def at(self, kind: Kind, offsets: np.ndarray) -> np.ndarray:
        rows, is_exact = self.rows_at(offsets, last_readable(kind, self.geometry))
        values = self.timeline.values(kind).take(rows, axis=0)
        values[~is_exact] = np.nan
        return values

    def total(self, kind: Kind, ends: np.ndarray, spans: np.ndarray | int) -> tuple[Any, Any]:
        origin, first, last = self._slots(np.ndim(ends), last_readable(kind, self.geometry))
        # The change at the first step would read the step before it.
        before_first = first if kind == "changes" else first - 1
        after, up_to = (
            np.minimum(np.maximum(origin + offsets, before_first), last)
            for offsets in (ends - spans, ends)
        )
        sums, counts = self.timeline.total(kind, after, up_to)
        return sums, counts

    def for_season(self, season: int) -> Self:
        return self

    def labels(self, steps: np.ndarray | None = None) -> np.ndarray:
        """Levels `(windows, steps, targets)`, with NaN where there is none. The default is all."""
        return self._labels(self.timeline.values("targets"), steps)

    def next_changes(self) -> np.ndarray:
        """`(windows, channels)`: from each origin to the row after it."""
        return self.timeline.levels[self.origins + 1] - self.timeline.levels[self.origins]

    @property
    def label_rows(self) -> np.ndarray:
        """The table's rows at the forecast steps of `complete` windows: `(windows, horizon)`."""
        return self.origins[:, None] + self.geometry.all_steps

    def rows_before(self) -> np.ndarray:
        """How many steps each window's series has up to its origin."""
        return self.timeline.slots[self.origins] - self.timeline.first_slots[self.series] + 1

    def steps_left(self) -> np.ndarray:
        """How far each origin lies before the last usable label of its series."""
        return (
            self.timeline.slots[self.last_labels[self.series]] - self.timeline.slots[self.origins]
        )

    def labelled(self) -> Self:
        """The windows with a label at one or more of their forecast steps."""
        labels_so_far = np.cumsum(self.table.observed)
        last_rows = np.clip(self.last_labels[self.series], self.origins, self._last_steps()[0])
        return self[labels_so_far[last_rows] > labels_so_far[self.origins]]

    def complete(self) -> Self:
        """The windows that have a row at each of their forecast steps."""
        last_rows, is_exact = self._last_steps()
        return self[is_exact & (last_rows == self.origins + self.geometry.horizon)]

    def looking_back(self, steps: np.ndarray | int) -> Self:
        return replace(self, lookback=steps)

    def to_units(self, levels: np.ndarray, channels: slice | None = None) -> np.ndarray:
        """Turn `(..., windows, steps, channels)` into the data's units: by default, targets."""
        where = self.series, None, channels or slice(self.geometry.targets)
        # A channel without gain is ignored, whatever its value.
        gain = np.where(self.scaling.gain[where] == 0, 1, self.scaling.gain[where])
        return np.asarray(levels / gain + self.scaling.mean[where])

    def actual(self) -> np.ndarray:
        """The labels in the data's units, to the digit as they were given."""
        rows, _ = self.rows_at(self.geometry.all_steps, self.geometry.horizon)
        return np.where(np.isnan(self.as_observed().labels()), np.nan, self.table.labels[rows])

    def rmse(self, forecast: np.ndarray) -> float:
        """The error of a forecast in the data's units, over the labels that were observed."""
        return float(np.sqrt(np.nanmean((forecast - self.actual()) ** 2)))

    def chunks(self, numbers: int = _NUMBERS_PER_CHUNK) -> Iterator[Self]:
        """Split into parts whose inputs hold about so many numbers."""
        geometry = self.geometry
        forecasts = geometry.horizon * geometry.targets
        numbers_per_window = geometry.span * geometry.channels + forecasts * _NUMBERS_PER_FORECAST
        size = max(1, numbers // numbers_per_window)
        return (self[start : start + size] for start in range(0, len(self), size))

    def thinned(self, most: int) -> Self:
        """At most `most` of the windows, drawn evenly at random but the same each time."""
        if len(self) <= most:
            return self
        chosen = np.random.default_rng(0).choice(len(self), most, replace=False)
        return self[np.sort(chosen)]

    def _labels(self, values: np.ndarray, steps: np.ndarray | None) -> np.ndarray:
        steps = self.geometry.all_steps if steps is None else steps
        rows, is_exact = self.rows_at(steps, self.geometry.horizon)
        labels = values[rows]
        labels[~is_exact | (rows > self.last_labels[self.series, None])] = np.nan
        return labels

    def _last_steps(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows_at(np.array([self.geometry.horizon]), self.geometry.horizon)

    def rows_at(self, offsets: np.ndarray, last_offset: int) -> tuple[np.ndarray, np.ndarray]:
        """The latest readable row at or before each offset, and whether it lies exactly there."""
        origin, first, last = self._slots(offsets.ndim, last_offset)
        wanted = origin + offsets
        slots = np.minimum(np.maximum(wanted, first), last)
        rows = self.timeline.rows_up_to[slots] - 1
        return rows, (slots == wanted) & (self.timeline.slots[rows] == wanted)

    def _slots(self, ndim: int, last_offset: int) -> list[np.ndarray]:
        """Each origin's slot, and the first and the last that it may read, with `ndim` axes."""
        origin, first, series_end = self._limits
        last = np.minimum(origin + last_offset, series_end)
        return [x.reshape(-1, *[1] * (ndim - 1)) for x in (origin, first, last)]

    @cached_property
    def _limits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        origin = self.timeline.slots[self.origins]
        first = np.maximum(self.timeline.first_slots[self.series], origin - self.lookback + 1)
        return origin, first, self.timeline.last_slots[self.series]
