"""Cutting series into windows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from keras_darnn.data.scaling import Scaling
from keras_darnn.data.table import Table


@dataclass(frozen=True)
class Geometry:
    """The shape of a forecaster's windows. Channels are targets, then drivers, then known."""

    window: int
    horizon: int
    targets: int
    drivers: int
    known: int

    @property
    def channels(self) -> int:
        return self.targets + self.drivers + self.known

    @property
    def first_known(self) -> int:
        return self.targets + self.drivers

    @property
    def span(self) -> int:
        """The rows that a forecast reads: the forecast steps too, if anything is known there."""
        return self.window + (self.horizon if self.known else 0)

    @property
    def attended(self) -> slice:
        """The channels that the encoder attends to: the targets stand in if there are no others."""
        return slice(self.targets, None) if self.drivers + self.known else slice(0, None)

    def past_targets(self, levels: Any) -> Any:
        """The targets up to the origin of each window: `(windows, window, targets)`."""
        return levels[:, : self.window, : self.targets]

    def last_targets(self, levels: Any) -> Any:
        return self.past_targets(levels)[:, -1:]


@dataclass(frozen=True)
class Windows:
    """The windows that end at `origins`. They are gathered when asked for, never all stored."""

    table: Table
    scaling: Scaling
    levels: np.ndarray  # the table's values, standardized
    geometry: Geometry
    origins: np.ndarray

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, which: Any) -> Self:
        return replace(self, origins=self.origins[which])

    @property
    def label_rows(self) -> np.ndarray:
        return self.origins[:, None] + np.arange(1, self.geometry.horizon + 1)

    def labelled(self) -> Self:
        """Those with at least one observed label."""
        count = np.cumsum(self.table.observed)
        return self[count[self.origins + self.geometry.horizon] > count[self.origins]]

    def inputs(self) -> np.ndarray:
        """Levels `(windows, span, channels)`. After the origin, only known channels move."""
        window, first_known = self.geometry.window, self.geometry.first_known
        rows = self.origins[:, None] + np.arange(self.geometry.span) - window + 1
        levels = self.levels.take(rows, axis=0, mode="clip")
        levels[:, window:, :first_known] = levels[:, window - 1 : window, :first_known]
        return levels

    def labels(self) -> np.ndarray:
        """Levels `(windows, horizon, targets)`, with NaN where none was observed."""
        rows = self.label_rows
        missing = np.isnan(self.table.labels[rows])
        return np.where(missing, np.nan, self.levels[rows, : self.geometry.targets])

    def to_units(self, levels: np.ndarray) -> np.ndarray:
        """Turn target levels `(..., windows, horizon, targets)` back into the data's units."""
        targets = (self.table.series[self.origins], None, slice(self.geometry.targets))
        return levels / self.scaling.gain[targets] + self.scaling.mean[targets]

    def rmse(self, forecast: np.ndarray) -> float:
        """The error of forecast levels in the data's units, over the labels that were observed."""
        errors = self.to_units(forecast) - self.table.labels[self.label_rows]
        return float(np.sqrt(np.nanmean(errors**2)))

    def chunks(self, numbers: int = 4_000_000) -> Iterator[Self]:
        """Split into parts whose inputs hold about so many numbers."""
        size = max(1, numbers // (self.geometry.span * self.geometry.channels))
        return (self[start : start + size] for start in range(0, len(self), size))

    def thinned(self, most: int) -> Self:
        """At most `most` of the windows, drawn evenly at random but the same each time."""
        if len(self) <= most:
            return self
        return self[np.sort(np.random.default_rng(0).choice(len(self), most, replace=False))]
