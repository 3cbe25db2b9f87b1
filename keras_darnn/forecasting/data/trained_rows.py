"""A record of the rows that a forecaster learned from, so that it is never scored on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from keras_darnn.forecasting.cells import find_labels
from keras_darnn.forecasting.data.table import Table
from keras_darnn.forecasting.data.windows import Windows
from keras_darnn.forecasting.times.frequency import as_numbers

# Rows without times are known again by checksums of runs of their labels. A run must change this
# often, since runs that are mostly constant recur by chance.
_RUN, _MIN_CHANGES, _MAX_CHECKSUMS = 16, 6, 1000


@dataclass(frozen=True)
class TrainedRows:
    """With times, each series' first and last. Without, the checksums of some runs of labels."""

    series: Sequence[str] = ()
    spans: Sequence[tuple[float, float]] = ()
    checksums: Sequence[float] = ()

    @classmethod
    def of(cls, table: Table, has_times: bool) -> Self:
        each_series = table.rows_by_series(table.observed)
        if has_times:
            names, times = table.series_names, as_numbers(table.times)
            series = [str(names[table.series[rows[0]]]) for rows in each_series]
            return cls(series, [tuple(times[rows[[0, -1]]].tolist()) for rows in each_series])
        checksums = _checksums(table)
        runs = table.rows_by_series(~np.isnan(checksums))
        every = len(checksums) // _MAX_CHECKSUMS + 1
        return cls(checksums=checksums[np.concatenate([x[::-every] for x in runs])].tolist())

    def include_labels_of(self, windows: Windows) -> bool:
        table, rows = windows.table, np.unique(windows.label_rows)
        if not self.series:
            return bool(np.isin(_checksums(table)[rows], self.checksums).any())
        positions = find_labels(table.series_names, self.series)[table.series[rows]]
        times, (first, last) = as_numbers(table.times[rows]), np.array(self.spans)[positions].T
        return bool(((positions >= 0) & (first <= times) & (times <= last)).any())


def _checksums(table: Table) -> np.ndarray:
    """Return a checksum of the run of labels that ends at each row, or NaN."""
    labels = np.nansum(table.labels, axis=1)
    runs = sliding_window_view(np.r_[np.zeros(_RUN - 1), labels], _RUN)
    changes = np.convolve(np.diff(labels, prepend=0) != 0, np.ones(_RUN))[: len(labels)]
    # In single precision, so that a round trip through a text file does not change them.
    sums = (np.diff(runs) @ np.cos(np.arange(1, _RUN))).astype("float32")
    return np.where((changes >= _MIN_CHANGES) & table.observed, sums, np.nan)
