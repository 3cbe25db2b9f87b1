"""A table's rows on an unbroken grid of steps, for rolling statistics of all series at once."""

import numpy as np

from keras_darnn.data.table import Table

_VALUES_AT_ONCE = 2_000_000


class Grid:
    """Series lie one after another, with `reach` empty cells around each.

    A longer gap is cut to that length too, so that a lag of up to `reach` is exact or finds NaN.

    Attributes:
        cells: The cell of each of the table's rows.
    """

    def __init__(self, table: Table, reach: int) -> None:
        distances = np.minimum(np.diff(table.steps, prepend=-1), reach + 1)
        distances[np.diff(table.series, prepend=-1) > 0] = reach + 1
        self.cells = np.cumsum(distances)
        self.size = self.cells[-1] + reach + 1

    def spread(self, column: np.ndarray, empty: float = np.nan) -> np.ndarray:
        """Lay one value for each row on the grid."""
        values = np.full(self.size, empty, column.dtype)
        values[self.cells] = column
        return values

    def lagged_median(self, values: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """At each row's cell, the median of the `values` that lie `lags` before it."""
        parts = np.array_split(self.cells, len(self.cells) * len(lags) // _VALUES_AT_ONCE + 1)
        return self.spread(np.concatenate([nan_median(values[x[:, None] - lags]) for x in parts]))


def nan_median(values: np.ndarray) -> np.ndarray:
    """Of each row. `np.nanmedian` is many times slower, and warns of empty rows."""
    ordered, counts = np.sort(values), np.count_nonzero(~np.isnan(values), axis=1)
    rows = np.arange(len(values))
    return np.asarray((ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2)
