"""Cutting series into windows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from keras_darnn.data.scaling import Scaling
from keras_darnn.data.table import Table

_NUMBERS_PER_CHUNK = 4_000_000  # 32 MB in float64.


@dataclass(frozen=True)
class Geometry:
    """The shape of a forecaster's windows. Channels are targets, then drivers, then known."""

    window: int  # rows up to and including the origin
    horizon: int  # steps after it
    targets: int  # channels, as are the next two
    drivers: int
    known: int

    @property
    def channels(self) -> int:
        return self.targets + self.drivers + self.known

    @property
    def first_known(self) -> int:
        """The position of the first known channel."""
        return self.targets + self.drivers

    @property
    def span(self) -> int:
        """The rows that a forecast reads: the forecast steps too, if anything is known there."""
        return self.window + (self.horizon if self.known else 0)

    @property
    def attended(self) -> slice:
        """The channels that the encoder attends to: the targets stand in if there are no others."""
        if self.drivers == 0 and self.known == 0:
            return slice(0, None)
        return slice(self.targets, None)

    def past_targets(self, levels: Any) -> Any:
        """The targets up to the origin of each window: `(windows, window, targets)`."""
        return levels[:, : self.window, : self.targets]

    def last_targets(self, levels: Any) -> Any:
        """The targets at the origin of each window: `(windows, 1, targets)`."""
        return self.past_targets(levels)[:, -1:]


@dataclass(frozen=True)
class Windows:
    """One window for each of `origins`. They are gathered when asked for, never all stored."""

    table: Table
    scaling: Scaling
    levels: np.ndarray  # the table's values, standardized
    geometry: Geometry
    origins: np.ndarray  # rows of the table

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, which: Any) -> Self:
        return replace(self, origins=self.origins[which])

    @property
    def label_rows(self) -> np.ndarray:
        """The table's rows at the forecast steps: `(windows, horizon)`."""
        return self.origins[:, None] + np.arange(1, self.geometry.horizon + 1)

    def labelled(self) -> Self:
        """The windows with a label at one or more of their forecast steps."""
        labels_so_far = np.cumsum(self.table.observed)
        n_labels = labels_so_far[self.origins + self.geometry.horizon] - labels_so_far[self.origins]
        return self[n_labels > 0]

    def inputs(self) -> np.ndarray:
        """Levels `(windows, span, channels)`. Only known channels change after the origin."""
        window, first_known = self.geometry.window, self.geometry.first_known
        first_rows = self.origins - window + 1
        rows = first_rows[:, None] + np.arange(self.geometry.span)
        # The latest windows run past the table's end. `future` fills in their known channels.
        levels = self.levels.take(rows, axis=0, mode="clip")
        at_origin = levels[:, window - 1 : window, :first_known]
        levels[:, window:, :first_known] = at_origin
        return levels

    def labels(self) -> np.ndarray:
        """Levels `(windows, horizon, targets)`, with NaN where none was observed."""
        rows = self.label_rows
        missing = np.isnan(self.table.labels[rows])
        return np.where(missing, np.nan, self.levels[rows, : self.geometry.targets])

    def to_units(self, levels: np.ndarray) -> np.ndarray:
        """Turn target levels `(..., windows, horizon, targets)` back into the data's units."""
        series = self.table.series[self.origins]
        gain = self.scaling.gain[series, None, : self.geometry.targets]
        mean = self.scaling.mean[series, None, : self.geometry.targets]
        return levels / gain + mean

    def rmse(self, forecast: np.ndarray) -> float:
        """The error of forecast levels in the data's units, over the labels that were observed."""
        errors = self.to_units(forecast) - self.table.labels[self.label_rows]
        return float(np.sqrt(np.nanmean(errors**2)))

    def chunks(self, numbers: int = _NUMBERS_PER_CHUNK) -> Iterator[Self]:
        """Split into parts whose inputs hold about so many numbers."""
        numbers_per_window = self.geometry.span * self.geometry.channels
        size = max(1, numbers // numbers_per_window)
        return (self[start : start + size] for start in range(0, len(self), size))

    def thinned(self, most: int) -> Self:
        """At most `most` of the windows, drawn evenly at random but the same each time."""
        if len(self) <= most:
            return self
        chosen = np.random.default_rng(0).choice(len(self), most, replace=False)
        return self[np.sort(chosen)]
