"""Standardizing each channel, in float64, by what the training rows show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from keras_darnn.data.notes import Notes
from keras_darnn.data.table import Table

# Series whose spreads in a driver differ by more than this each get their own scale for it.
_SPREAD_RATIO = 4


@dataclass(frozen=True)
class Scaling:
    """`level = (value - mean) * gain`, with one row of each per series.

    Targets are scaled per series. Drivers share one scale where they can, so that a value that is
    constant within a series still tells the series apart. A driver that never varied in training
    has no gain: the model has learned nothing of it.
    """

    series: Sequence[str]
    mean: np.ndarray  # (series, channels)
    gain: np.ndarray  # (series, channels)
    per_series: np.ndarray  # (channels,)

    @classmethod
    def fit(cls, table: Table, training: np.ndarray) -> Self:
        series = table.series[training]
        present = np.unique(series)
        means, gains, per_series = [], [], []
        for channel in range(table.values.shape[1]):
            values = pd.Series(table.values[training, channel])
            groups = values.groupby(series)
            spreads = groups.std(ddof=0).where(groups.max() > groups.min()).to_numpy()
            varied = spreads[~np.isnan(spreads)]
            is_target = channel < table.labels.shape[1]
            own = is_target or (len(varied) > 1 and varied.max() > _SPREAD_RATIO * varied.min())
            if own:
                mean = groups.mean().fillna(values.mean()).to_numpy()
                gain = 1 / np.nan_to_num(
                    spreads, nan=float(np.median(varied)) if len(varied) else 1
                )
            else:
                mean = np.full(len(present), values.mean())
                gain = np.full(len(present), 1 / values.std(ddof=0) if values.nunique() > 1 else 0)
            means.append(mean)
            gains.append(gain)
            per_series.append(own)
        names = [str(name) for name in table.series_names[present]]
        return cls(names, np.transpose(means), np.transpose(gains), np.array(per_series))

    def for_table(self, table: Table, notes: Notes) -> Self:
        """The scaling of `table`'s series, in its order.

        A series unseen in training is centred on its first row, which precedes every forecast,
        and borrows the gains of the training series that is nearest to it in level.
        """
        names = [str(name) for name in table.series_names]
        index = pd.Index(self.series).get_indexer(pd.Index(names))
        mean, gain = self.mean[index], self.gain[index]
        for new in np.flatnonzero(index < 0):
            first = table.values[(table.series == new) & table.observed][:1]
            centre = first[0] if len(first) else self.mean[0]
            nearest = np.argmin(np.nan_to_num(np.abs(self.mean[:, 0] - centre[0])))
            mean[new] = np.where(self.per_series & ~np.isnan(centre), centre, self.mean[nearest])
            gain[new] = self.gain[nearest]
            notes.add("scaled series unseen in training like the nearest one seen", names[new])
        return type(self)(names, mean, gain, self.per_series)

    def standardize(self, table: Table) -> np.ndarray:
        """Return the table's levels. A value with no past to be filled from gets the mean."""
        levels = np.empty_like(table.values)
        bounds = np.searchsorted(table.series, np.arange(len(self.series) + 1))
        for series, rows in enumerate(map(slice, bounds[:-1], bounds[1:])):
            np.subtract(table.values[rows], self.mean[series], out=levels[rows])
            levels[rows] *= self.gain[series]
        levels[np.isnan(levels)] = 0
        return levels
