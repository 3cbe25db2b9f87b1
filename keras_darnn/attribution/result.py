"""The result of `attribute`, as arrays, tables and a plot."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from keras import tree

from keras_darnn import plots
from keras_darnn._samples import column_index

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Layout(NamedTuple):
    """How one input's cells form a table of lags by columns."""

    names: list[Hashable]
    last_lags: np.ndarray | None  # of each column's last row, unless the input has no time axis


class Units(NamedTuple):
    """Means and standard deviations: of each input's series, and of each sample's output."""

    inputs: list[tuple[np.ndarray, np.ndarray]]
    output: tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, repr=False, eq=False)
class Attribution:
    """The result of `attribute`. Lag 1 is the last observed row, and 0 the first forecast one.

    Attributes:
        values: Shaped like `x`. A positive value raised the output, and a sample's values add up
            to `output - baseline_output`.
        inputs: `x` itself, as arrays.
        baseline: What `x` was compared with, shaped like it.
        output: The chosen output, for each sample.
        baseline_output: That of its baseline.
        index: Each sample's number or, from a `WindowDataset`, its series and first predicted time.
        name: The output's name.

    Example:
        >>> import keras
        >>> from keras_darnn import attribute
        >>> rows = keras.Input((2, 2))
        >>> model = keras.Model(rows, 3 * rows[:, -1, 0] - rows[:, 0, 1])
        >>> result = attribute(model, np.ones((1, 2, 2)), baseline=0, names=["price", "rain"])
        >>> result.mean(absolute=False).round(3).to_dict()
        {'price': 3.0, 'rain': -1.0}
    """

    values: Any
    inputs: Any
    baseline: Any
    output: np.ndarray
    baseline_output: np.ndarray
    index: pd.Index
    name: str
    _layouts: list[Layout]
    _units: Units | None = None

    def __repr__(self) -> str:
        return f"<Attribution of {self.name!r} for {len(self.index)} samples>"

    def unscaled(self) -> Self:
        """Return the same in the units of the frame, if `x` was a `WindowDataset`."""
        if self._units is None:
            raise ValueError(
                "`unscaled` needs the scaled result of a `WindowDataset`, for an output that is "
                "shaped like its labels or named after a target."
            )
        of_inputs, (mean, deviation) = self._units

        def restored(x: Any) -> Any:
            pairs = zip(tree.flatten(x), of_inputs, strict=True)
            return tree.pack_sequence_as(x, [m + s * array for array, (m, s) in pairs])

        return replace(
            self,
            values=tree.map_structure(lambda each: each * deviation[:, None, None], self.values),
            inputs=restored(self.inputs),
            baseline=restored(self.baseline),
            output=mean + deviation * self.output,
            baseline_output=mean + deviation * self.baseline_output,
            _units=None,
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each input value, with its `column`, `lag`, `input` and `attribution`.

        The index is the samples'. An input without a time axis has no lag.
        """
        cells, count = self._cells(), len(self.index)
        frame = cells.iloc[np.tile(np.arange(len(cells)), count)]
        frame = frame.assign(
            input=_flat(self.inputs).ravel(), attribution=_flat(self.values).ravel()
        )
        return frame.set_axis(self.index.repeat(len(cells)))

    def mean(self, by: Any = None, *, absolute: bool = True) -> Any:
        """Return each column's mean attribution, largest first, after adding up its lags.

        Args:
            by: Makes a DataFrame with a row for each group. It is a label for each sample, a level
                of `index`, or a field of its times, such as `"hour"`. `"lag"` keeps lags apart.
            absolute: Whether to average the attributions' sizes. Signed ones can cancel.
        """
        cells, values = self._cells(), _flat(self.values)
        totals = pd.DataFrame(values.T).groupby(cells["column"], sort=False).sum().T
        totals = totals.abs() if absolute else totals
        order = totals.mean().abs().sort_values(ascending=False, kind="stable").index
        if by is None:
            return totals.mean()[order].rename("attribution")
        if isinstance(by, str) and by == "lag":
            return _by_lag(cells, (abs(values) if absolute else values).mean(axis=0))[order]
        return totals.groupby(self._groups(by), observed=True).mean()[order]

    def plot(self, sample: Any = 0, *, columns: int = 8) -> "Figure":
        """Draw one prediction: its series, above a signed map of their attributions by lag.

        Args:
            sample: Its position, or its entry in `index` as a tuple or a time.
            columns: How many series to show, by how much they mattered. A row adds up the rest.
        """
        if not isinstance(sample, int | np.integer):
            found = pd.Series(range(len(self.index)), self.index).loc[sample]
            if np.size(found) != 1:
                raise ValueError(f"{sample!r} matches {np.size(found)} samples. Name one of them.")
            sample = np.ravel(found)[0]
        if not -len(self.index) <= sample < len(self.index):
            raise ValueError(f"There are {len(self.index)} samples, and none at position {sample}.")
        cells, rows = self._cells(), np.array([sample])
        inputs, values = (_by_lag(cells, _flat(x, rows)[0]) for x in (self.inputs, self.values))
        where = ", ".join(f"{key} {at[0]}" for key, at in self._levels(rows).items())
        title = (
            f"{self.name}, for {where}: {self.output[sample]:.4g}, "
            f"against {self.baseline_output[sample]:.4g} at the baseline"
        )
        return plots.plot_attribution(inputs, values, title, columns)

    def _levels(self, rows: np.ndarray | slice = slice(None)) -> dict[Hashable, pd.Index]:
        index = self.index[rows]
        return {name: index.get_level_values(k) for k, name in enumerate(index.names)}

    def _groups(self, by: Any) -> pd.Index:
        levels = self._levels()
        times = levels[self.index.names[-1]]
        if isinstance(by, pd.Series) and self.index.names != ["sample"]:
            if not (by.index.is_unique and self.index.isin(by.index).all()):
                raise ValueError("A Series in `by` needs one label for each entry of `index`.")
            by = by.reindex(self.index)
        if np.ndim(by) == 0 and by in levels:
            return levels[by]
        if isinstance(by, str) and isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
            by = pd.Index(getattr(times, by), name=by) if np.ndim(getattr(times, by, 0)) else by
        if np.shape(by) != times.shape:
            raise ValueError(
                f"`by` must be 'lag', one of {list(levels)}, a field of the samples' times, or "
                f"{len(times)} labels. Received: {by if np.ndim(by) == 0 else np.shape(by)!r}"
            )
        return pd.Index(by)

    def _cells(self) -> pd.DataFrame:
        """Return the column and the lag of each of a sample's cells."""
        names, lags = [], []
        for array, (own, last_lags) in zip(tree.flatten(self.values), self._layouts, strict=True):
            rows = array[0].size // len(own)
            names += own * rows
            last_lags = np.full(len(own), np.nan) if last_lags is None else last_lags
            lags.append((np.arange(rows)[::-1, None] + last_lags).ravel())
        lag = pd.array(np.concatenate(lags)).astype("Int64")
        return pd.DataFrame({"column": column_index(names), "lag": lag})


def _flat(x: Any, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    return np.hstack([each.reshape(len(each), -1)[rows] for each in tree.flatten(x)])


def _by_lag(cells: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """Lay one value for each cell out as lags, the oldest first, by columns."""
    rows, lags = pd.factorize(cells["lag"], use_na_sentinel=False)
    places, names = pd.factorize(cells["column"])
    table = np.full((len(lags), len(names)), np.nan)
    table[rows, places] = values
    return pd.DataFrame(table, lags.rename("lag"), column_index(names)).sort_index(ascending=False)
