"""Standardizing each channel in float64."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from keras_darnn.forecasting.cells import find_labels
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.table import Table

# A driver is scaled per series if its standard deviations differ by more than this ratio.
_MAX_STD_RATIO = 4
# If a mean lies this many standard deviations above zero, the standard deviation is assumed to be
# proportional to it.
_MIN_MEAN_OVER_STD = 1.5

# Values that differ by less than this fraction of their size differ only by rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Scaling:
    """`standardized = (value - mean) * inverse_std`, with one row of each array per series.

    Targets are scaled per series. Drivers have one scale for all series where possible, so that a
    static covariate still tells the series apart. A driver that was constant in training has an
    `inverse_std` of zero, because the model has learned nothing about it.
    """

    series: Sequence[str]
    mean: np.ndarray  # (series, channels)
    inverse_std: np.ndarray  # (series, channels)
    per_series: np.ndarray  # (channels,)

    @classmethod
    def fit(
        cls, table: Table, is_fit_row: np.ndarray, is_training: np.ndarray, scale_with_mean: bool
    ) -> Self:
        """Estimate the scaling on the fit rows, or for a target on its training rows.

        A mean that included the held-out labels would leak their level. With `scale_with_mean`, a
        constant target takes a standard deviation in proportion to its mean.
        """
        series = table.series[is_fit_row]
        trained_series = np.unique(series)
        n_targets = table.labels.shape[1]
        channels = []
        for channel in range(table.values.shape[1]):
            values = pd.Series(table.values[is_fit_row, channel])
            if channel < n_targets:
                in_training = values.where(is_training[is_fit_row])
                values = in_training.where(
                    in_training.groupby(series).transform("count") > 0, values
                )
            is_target = channel < n_targets
            channels.append(_fit_channel(values, series, is_target, scale_with_mean and is_target))
        return cls(
            series=[str(name) for name in table.series_names[trained_series]],
            mean=np.transpose([channel.mean for channel in channels]),
            inverse_std=np.transpose([channel.inverse_std for channel in channels]),
            per_series=np.array([channel.per_series for channel in channels]),
        )

    def for_table(self, table: Table, notes: Notes, scale_with_mean: bool) -> Self:
        """Return the scaling of `table`'s series, in the table's order.

        A series unseen in training is centred on its first row, which precedes every forecast. It
        takes the standard deviations of the training series whose first target has the nearest
        mean. With `scale_with_mean`, those of its targets are multiplied by the ratio of the means.
        """
        names = [str(name) for name in table.series_names]
        positions = find_labels(names, self.series)
        mean, inverse_std = self.mean[positions], self.inverse_std[positions]
        starts = np.searchsorted(table.series, np.arange(len(names) + 1))
        for unseen in np.flatnonzero(positions < 0):
            rows = slice(starts[unseen], starts[unseen + 1])
            observed_values = table.values[rows][table.observed[rows]]
            centre = observed_values[0] if len(observed_values) else self.mean[0]
            distances = np.abs(self.mean[:, 0] - centre[0])
            nearest = np.argmin(np.nan_to_num(distances))
            has_own_centre = self.per_series & ~np.isnan(centre)
            mean[unseen] = np.where(has_own_centre, centre, self.mean[nearest])
            inverse_std[unseen] = self.inverse_std[nearest]
            if scale_with_mean:
                targets = slice(table.labels.shape[1])
                sizes = _size_ratio(mean[unseen], self.mean[nearest], self.inverse_std[nearest])
                inverse_std[unseen, targets] /= sizes[targets]
            notes.add("scaled series unseen in training like the nearest one seen", names[unseen])
        return type(self)(names, mean, inverse_std, self.per_series)

    def standardize(self, table: Table) -> np.ndarray:
        """Return the standardized values. A value that is still missing becomes zero."""
        standardized = np.empty_like(table.values)
        starts = np.searchsorted(table.series, np.arange(len(self.series) + 1))
        for series in range(len(self.series)):
            rows = slice(starts[series], starts[series + 1])
            # In place, so that a large table is not copied again.
            np.subtract(table.values[rows], self.mean[series], out=standardized[rows])
            standardized[rows] *= self.inverse_std[series]
        standardized[np.isnan(standardized)] = 0
        return standardized


def _stds_by_size(means: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """Interpolate the missing standard deviations from the series with the nearest means."""
    is_known = ~np.isnan(stds)
    order = np.flatnonzero(is_known)[np.argsort(means[is_known])]
    nearby = np.interp(means, means[order], stds[order])
    nearest_means = np.clip(means, means[order[0]], means[order[-1]])
    return np.where(is_known, stds, nearby * _size_ratio(means, nearest_means, 1 / nearby))


def _size_ratio(own_mean: np.ndarray, mean: np.ndarray, inverse_std: np.ndarray) -> np.ndarray:
    """Return `own_mean / mean` where both are clearly positive, and otherwise 1."""
    is_amount = (own_mean > 0) & (mean * inverse_std > _MIN_MEAN_OVER_STD)
    return np.divide(own_mean, mean, out=np.ones_like(mean), where=is_amount)


class _ChannelScaling(NamedTuple):
    mean: np.ndarray  # (series,)
    inverse_std: np.ndarray  # (series,)
    per_series: bool


def _fit_channel(
    values: pd.Series, series: np.ndarray, is_target: bool, scale_with_mean: bool
) -> _ChannelScaling:
    """Scale one channel, given its training values and the series that each belongs to."""
    by_series = values.groupby(series)

    def differ(lowest: Any, highest: Any) -> Any:
        # A covariate such as `sin(πk)` is rounding alone, so its size counts as at least one.
        size = np.maximum(np.maximum(abs(lowest), abs(highest)), not is_target)
        return highest - lowest > _ROUNDING * size

    varies = differ(by_series.min(), by_series.max())
    stds = by_series.std(ddof=0).where(varies).to_numpy()
    known_stds = stds[~np.isnan(stds)]
    stds_differ = len(known_stds) > 1 and known_stds.max() > _MAX_STD_RATIO * known_stds.min()

    if is_target or stds_differ:
        # A series without a mean or a standard deviation takes them from the others.
        means = by_series.mean().fillna(values.mean()).to_numpy()
        if scale_with_mean and len(known_stds):
            stds = _stds_by_size(means, stds)
        median_std = float(np.median(known_stds)) if len(known_stds) else 1
        inverse_stds = 1 / np.nan_to_num(stds, nan=median_std)
        return _ChannelScaling(means, inverse_stds, per_series=True)

    n_series = len(stds)
    inverse_std = 1 / values.std(ddof=0) if differ(values.min(), values.max()) else 0
    return _ChannelScaling(
        np.full(n_series, values.mean()), np.full(n_series, inverse_std), per_series=False
    )
