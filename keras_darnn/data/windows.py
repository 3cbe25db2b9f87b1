"""Cutting series into windows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from keras_darnn._validation import check_size, resolve_history_steps
from keras_darnn.data.scaling import Scaling
from keras_darnn.data.table import Table


def make_windows(
    drivers: ArrayLike,
    target: ArrayLike,
    window: int,
    *,
    history_steps: int | None = None,
    horizon: int | None = None,
    dtype: Any = "float32",
) -> tuple[list[np.ndarray], np.ndarray]:
    """Turn two aligned arrays into `([drivers, history], y)` for `DARNN`.

    Sample `i` reads the drivers at rows `i` to `i + window - 1` and the target at the first
    `history_steps` of those rows. Its label is the target at the row after its history.

    Args:
        drivers: Shaped `(rows, n)`, or `(rows,)` for one driver.
        target: Shaped `(rows,)` or `(rows, targets)`.
        window: Rows of the drivers in a sample, `T`.
        history_steps: Rows of the target in a sample. The default, `window - 1`, lets the drivers
            be seen at the predicted row, as in the paper; `window` does not.
        horizon: If given, the labels are this many rows, shaped `(samples, horizon, targets)`.
        dtype: The type of the arrays returned.

    Example:
        >>> (drivers, history), y = make_windows(np.arange(5), np.arange(5) * 10, window=3)
        >>> drivers[0, :, 0].tolist(), history[0, :, 0].tolist(), y[0].tolist()
        ([0.0, 1.0, 2.0], [0.0, 10.0], [20.0])
    """
    x, y = _as_columns("drivers", drivers, dtype), _as_columns("target", target, dtype)
    steps = resolve_history_steps(window, history_steps)
    ahead = 1 if horizon is None else check_size("horizon", horizon)
    if len(x) != len(y):
        raise ValueError(
            f"`drivers` and `target` must have the same rows. Received {len(x)} and {len(y)}."
        )
    needed = max(window, steps + ahead)
    if len(x) < needed:
        raise ValueError(f"One window needs {needed} rows. Received {len(x)}.")

    first = np.arange(len(x) - needed + 1)[:, None]
    labels = y[first + steps + np.arange(ahead)]
    inputs = [x[first + np.arange(window)], y[first + np.arange(steps)]]
    return inputs, labels[:, 0] if horizon is None else labels


def _as_columns(name: str, values: ArrayLike, dtype: Any) -> np.ndarray:
    array = np.asarray(values, dtype)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"`{name}` must be shaped (rows,) or (rows, columns). Received {array.shape}."
        )
    if not np.isfinite(array).all():
        raise ValueError(
            f"`{name}` must be finite. Received NaN or infinity at row "
            f"{np.argwhere(~np.isfinite(array))[0, 0]}. Fill it in, or use Forecaster, which does."
        )
    return array[:, None] if array.ndim == 1 else array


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
