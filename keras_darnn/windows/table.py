"""A DataFrame as one array, sorted by series and time, and the scaling of its columns."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_darnn._columns import as_tuple, find_column, mostly
from keras_darnn.windows.gaps import Step, as_times, number_runs, time_level

_CONSTANT = 1e-12  # A column that varies by less, relative to its size, only has rounding errors.
_MOST_CLASSES = 32


class Keys(NamedTuple):
    """The columns or index levels that name a row's series, and give its time."""

    series: tuple[Hashable, ...]
    time: Hashable | None  # `None` for the index, or for the rows' order

    @classmethod
    def find(cls, frame: pd.DataFrame, series: Any, time: Hashable | None) -> "Keys":
        index, levels = frame.index, [each for each in frame.index.names if each is not None]
        if index.nlevels > len(levels) and index.nlevels > 1:
            raise ValueError("Give the index's levels names, as with `frame.rename_axis([...])`.")
        available = list(dict.fromkeys([*frame.columns, *levels]))
        named = tuple(find_column(name, available) for name in as_tuple(series))
        dates = [name for name, cells in frame.items() if name not in named and _has_dates(cells)]
        if time is not None:
            time = find_column(time, available)
        elif len(dates) == 1 and not isinstance(index, pd.DatetimeIndex | pd.MultiIndex):
            time = dates[0]
        elif index.names[time_level(index)] not in named:
            time = index.names[time_level(index)]
        if series is None and index.nlevels > 1:
            named = tuple(name for name in levels if name != time)
        return cls(named, time)

    def read(self, frame: pd.DataFrame) -> tuple[list[pd.Index], pd.Index]:
        """Return each row's series, and its time."""
        keys = [_column_or_level(frame, name) for name in self.series]
        if self.time is not None:
            given = _column_or_level(frame, self.time)
            if (times := as_times(given)) is None:
                raise ValueError(
                    f"The times in {self.time!r} must be numbers or dates, and the first is "
                    f"{given[0]!r}. Convert them with `pd.to_datetime`, or name another `time`."
                )
        elif (times := as_times(frame.index)) is None or (keys and times.dtype.kind in "iu"):
            places = pd.Series(0, range(len(frame))).groupby(keys or np.zeros(len(frame)))
            times = pd.Index(places.cumcount())
        elif times.dtype.kind in "iu" and not times.is_monotonic_increasing:
            raise ValueError(
                "The rows have no times, and their index is out of order. Name their `time` or "
                "their `series`. If they are in order, pass `frame.reset_index(drop=True)`."
            )
        times = times.rename("time" if self.time is None else self.time)
        for key in [*keys, times]:
            if key.hasnans:
                raise ValueError(f"{key.name!r} is missing in row {key.isna().argmax()}.")
        return keys, times


def _has_dates(cells: pd.Series) -> bool:
    if cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype):
        return True
    return cells.dtype.kind == "O" and mostly(cells, re.compile(r"\d+([-/.])\d+\1\d+").match)


def _column_or_level(frame: pd.DataFrame, name: Any) -> pd.Index:
    if name in frame.index.names and name not in frame.columns:
        return frame.index.get_level_values(name)
    return pd.Index(frame[find_column(name, frame.columns)], name=name, tupleize_cols=False)


def find_categories(frame: pd.DataFrame, columns: Sequence[Hashable]) -> dict[Hashable, pd.Index]:
    """Return the labels of each of `columns` that does not hold numbers."""
    cells = {name: _column_or_level(frame, name) for name in columns}
    if dates := [name for name, each in cells.items() if each.dtype.kind in "mM"]:
        raise ValueError(f"{dates} hold times. Turn them into numbers, such as the hour.")
    for name, each in cells.items():
        if holds_numbers(each) or isinstance(each, pd.CategoricalIndex):
            continue
        labels = each.dropna().unique()
        if (is_text := np.isnan(pd.to_numeric(labels.to_numpy(), errors="coerce"))).mean() < 0.5:
            raise ValueError(
                f"{name!r} holds numbers as text, beside {list(labels[is_text][:3])}. Convert it "
                "with `pd.to_numeric(..., errors='coerce')`, or with `astype('category')`."
            )
    return {
        name: pd.Categorical(each).categories
        for name, each in cells.items()
        if not holds_numbers(each)
    }


def holds_numbers(cells: pd.Index | pd.Series) -> bool:
    kinds = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")
    return pd.api.types.infer_dtype(cells) in kinds


@dataclass(frozen=True)
class Table:
    """Rows in order of series and time. A category is its number, or -1 if it is a new one."""

    values: np.ndarray
    keys: list[pd.Index]
    times: pd.Index
    series: np.ndarray  # each row's, numbered
    runs: np.ndarray
    step: Step

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        keys: Keys,
        columns: Sequence[Hashable],
        categories: dict[Hashable, pd.Index],
        max_gap: Any,
        step: Step | None = None,
    ) -> "Table":
        if frame.empty:
            raise ValueError("The frame has no rows.")
        labels, times = keys.read(frame)
        codes = [pd.factorize(each, sort=True)[0] for each in [*labels, times]]
        order = np.lexsort(codes[::-1])
        labels, times = [each[order] for each in labels], times[order]
        changes = np.diff(np.array(codes)[:, order], axis=1) != 0
        follows = ~changes[:-1].any(axis=0)
        if (repeats := follows & ~changes[-1]).any():
            where = ", ".join(f"{x.name} {x[repeats.argmax()]}" for x in [*labels, times])
            raise ValueError(
                f"There are several rows at {where}. Name all columns that tell series apart in "
                "`series`, make the `time` more exact, or keep one of those rows."
            )

        values = np.empty((len(frame), len(columns)))
        for k, name in enumerate(columns):
            cells = _column_or_level(frame, name)[order]
            if name in categories:
                values[:, k] = np.where(cells.isna(), np.nan, categories[name].get_indexer(cells))
            elif holds_numbers(cells):
                values[:, k] = pd.Series(cells).to_numpy(float, na_value=np.nan)
            else:
                raise ValueError(f"{name!r} must hold numbers, as it did in training.")
            if np.isinf(values[:, k]).any():
                raise ValueError(f"{name!r} is infinite in some rows. Replace those by NaN.")
        own = Step.infer(times, follows)
        if step and step.size is not None and own.size is not None and own.size < step.size / 2:
            raise ValueError(f"These rows are {own.size} apart, and the training rows {step.size}.")
        step = step or own
        series = number_runs(follows)
        return cls(values, labels, times, series, step.runs(times, follows, max_gap), step)

    def has_row(self, origins: np.ndarray, steps: int) -> np.ndarray:
        """Whether the run of each origin goes on for that many steps."""
        rows = np.minimum(origins + steps, len(self.runs) - 1)
        return (rows == origins + steps) & (self.runs[rows] == self.runs[origins])

    def ahead(self, origins: np.ndarray, steps: int) -> np.ndarray:
        """Return the row that many steps after each origin, or NaN where there is none."""
        has_row = self.has_row(origins, steps)
        return np.where(has_row[:, None], self.values[(origins + steps) * has_row], np.nan)

    def names(self) -> pd.Index:
        """Return each series' key, or its tuple of them."""
        keys = [each[np.unique(self.series, return_index=True)[1]] for each in self.keys]
        if len(keys) > 1:
            return pd.MultiIndex.from_arrays(keys)
        return keys[0] if keys else pd.Index(["the frame"])

    def index(self, origins: np.ndarray, steps: int) -> pd.Index:
        """Return the series and the time that many steps after each origin."""
        has_row = self.has_row(origins, steps)
        times = self.times[origins[has_row] + steps]
        if not has_row.all():
            ahead = self.step.after(self.times[origins[~has_row]], steps)
            times = times.append(ahead) if has_row.any() else ahead
            times = times[np.argsort(np.argsort(~has_row, kind="stable"))]
        times = times.rename(self.times.name)
        keys = [each[origins] for each in self.keys]
        return pd.MultiIndex.from_arrays([*keys, times]) if keys else times


class Scaling(NamedTuple):
    """For each column that a model reads or predicts. A category is one, and is 0 or 1."""

    names: list[Hashable]
    category: np.ndarray  # its number, or NaN
    offset: np.ndarray
    scale: np.ndarray
    mean: np.ndarray  # after scaling

    def apply(self, values: np.ndarray) -> np.ndarray:
        if not (is_number := np.isnan(self.category)).all():
            values = np.where(is_number | np.isnan(values), values, values == self.category)
        return np.divide(values - self.offset, self.scale, dtype="float32")


def may_be_classes(cells: np.ndarray) -> bool:
    """Whether a target holds small whole numbers from 0 or 1, which may be classes or counts."""
    cells = cells[~np.isnan(cells)]
    return bool(np.isin(cells, range(_MOST_CLASSES)).all() and (cells <= 1).any())


def fit_scaling(
    cells: np.ndarray, name: Hashable, labels: pd.Index | None, standardize: bool
) -> list[tuple[Hashable, float, float, float, float]]:
    """Return the entries of a `Scaling` for one column, from its `cells` in the training rows."""
    cells = cells[~np.isnan(cells)]
    if not len(cells):
        raise ValueError(f"{name!r} has no value in the training rows. Leave it out.")
    if labels is not None:
        seen = zip(*np.unique(cells, return_counts=True), strict=True)
        return [(f"{name}={labels[int(k)]}", k, 0, 1, count / len(cells)) for k, count in seen]
    if not standardize or np.isin(cells, (0, 1)).all():
        return [(name, np.nan, 0, 1, cells.mean())]
    is_constant = np.ptp(cells) <= _CONSTANT * abs(cells[0])
    return [(name, np.nan, cells.mean(), 1 if is_constant else cells.std(), 0)]
