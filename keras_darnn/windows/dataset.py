"""`WindowDataset`: batches of scaled windows, cut from a DataFrame as they are needed."""

import copy
import datetime
import math
from collections.abc import Hashable, Sequence
from typing import Any, Self

import keras
import numpy as np
import pandas as pd

from keras_darnn._columns import as_tuple, find_column
from keras_darnn._validation import check_choice, check_size, refuse_ambiguous_date, shorten, warn
from keras_darnn.windows.spans import Span, check_leaks, check_precision, find_origins, reach
from keras_darnn.windows.table import (
    Keys,
    Scaling,
    Table,
    find_categories,
    fit_scaling,
    holds_numbers,
    may_be_classes,
)

Columns = Hashable | Sequence[Hashable]
_SKIPPED_WITHOUT_WARNING = 0.1


class WindowDataset(keras.utils.PyDataset):
    """Batches of windows and labels from a DataFrame, for `CausalDARNN`, an `LSTM` or `DARNN`.

    A window ends at the last observed row, and its labels are the target's next `horizon` rows.
    None spans two series or a gap, and those that lack a label or an input are skipped. Numbers
    are standardized by the training rows, except for flags and for labels that may be class
    numbers. Text and categories get a column of 0 or 1 for each label, or as a target become the
    numbers of `classes`.

    Args:
        frame: The rows, in any order.
        target: The column or columns to predict.
        window: Rows in a window.
        horizon: Rows to predict. With 0, the label is at the window's last row and the target is
            not an input, as for a soft sensor or a machine's remaining life.
        time: The column with each row's time, as dates or numbers. By default it is the index, or
            the only column of dates. Failing those, each series' rows are taken in order.
        series: The column or columns that name each row's series.
        known: Inputs that are known ahead (future covariates). Their rows end with the horizon.
        past: Inputs that are known only up to the last observed row. By default, all other columns.
        static: Inputs that are constant within a series. They are repeated in each row.
        target_history: Whether the target's own past is an input, if `horizon` is 1 or more.
        history_steps: If given, the inputs are the two of `DARNN`: the other columns, and this
            many rows of the target.
        max_gap: The longest distance between rows that is no gap, such as `"4D"`. By default it is
            1.5 times the usual one. In daily rows, weekdays that never occur are no gap.
        allow_missing: Whether to keep NaN in the inputs, for `CausalDARNN(allow_missing=True)`.
        scale: Whether to standardize.
        batch_size: Windows in a batch.
        shuffle: Whether the windows are in a random order, which is fixed so that `to_frame` can
            undo it. `fit` then shuffles the batches. `split` always shuffles the training part.
        seed: For that order, and for a split of the series by fractions.
        **kwargs: As in `keras.utils.PyDataset`, such as `workers`.

    Example:
        >>> frame = pd.DataFrame({"sales": [3, 1, 4, 1, 5, 9], "price": [2, 7, 1, 8, 2, 8]})
        >>> data = WindowDataset(frame, "sales", window=2, known="price", scale=False)
        >>> x, y = data[0]
        >>> data.names, x[0].T.tolist(), y[0].tolist()
        (['sales', 'price'], [[3.0, 1.0], [7.0, 1.0]], [4.0])
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        target: Columns,
        window: int,
        horizon: int = 1,
        *,
        time: Hashable | None = None,
        series: Columns | None = None,
        known: Columns = (),
        past: Columns | None = None,
        static: Columns = (),
        target_history: bool = True,
        history_steps: int | None = None,
        max_gap: Any = None,
        allow_missing: bool = False,
        scale: bool = True,
        batch_size: int = 32,
        shuffle: bool = False,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.window, self.horizon = check_size("window", window), check_size("horizon", horizon, 0)
        self.batch_size = check_size("batch_size", batch_size)
        self._max_gap, self._allow_missing = max_gap, allow_missing
        self._scale, self._seed = scale, seed
        self._keys = Keys.find(_check_frame(frame), series, time)
        roles = _roles(frame, self._keys, target=target, past=past, known=known, static=static)
        self._columns = [name for names in roles.values() for name in names]
        self.targets = roles["target"]
        self._categories = find_categories(frame, self._columns)
        if len(self.targets) > 1 and self._categories.keys() & self.targets:
            raise ValueError(f"A target of classes must be the only one. Received: {self.targets}")

        leads = np.array([horizon * (name in roles["known"]) for name in self._columns])
        targets, others = np.split(np.arange(len(self._columns)), [len(self.targets)])
        has_history = target_history and horizon > 0
        if history_steps is None:
            read = np.append(targets, others) if has_history else others
            self._reads = [Span.of(window, read, leads[read])]
        elif has_history:
            history = Span.of(check_size("history_steps", history_steps), targets)
            self._reads = [Span.of(window, others, leads[others]), history]
        else:
            raise ValueError(
                "`history_steps` needs `target_history`, and a `horizon` of 1 or more."
            )
        if not len(self._reads[0].columns):
            raise ValueError(f"The windows need an input, and there is only {self.targets}.")
        self._labels = Span.of(max(horizon, 1), targets, horizon)
        self._has_labels = True

        table = self._table = self._read(frame)
        self._rows = np.ones(len(table.values), bool)  # those that it may take labels from
        for name in roles["static"]:
            cells = pd.Series(table.values[:, self._columns.index(name)])
            if cells.groupby(table.series).nunique().max() > 1:
                raise ValueError(f"{name!r} changes within a series, so it is not `static`.")
        self._origins = self._labelled_origins()
        drivers = Span.of(window, others, leads[others])
        check_leaks(table.values, self._columns, self._origins, drivers, self._labels, has_history)
        self._fit_scaling()
        if shuffle:
            self._shuffle()

    @property
    def num_batches(self) -> int:
        return len(self)

    def __len__(self) -> int:
        return math.ceil(len(self._origins) / self.batch_size)

    def __getitem__(self, index: int) -> Any:
        start = range(len(self))[index] * self.batch_size
        origins, values = self._origins[start : start + self.batch_size], self._table.values
        x = self._as_inputs([s.apply(span.cut(values, origins)) for span, s in self._inputs])
        if not self._has_labels:
            return (x,)
        y = self._label_scaling.apply(self._labels.cut(values, origins))
        return x, y.reshape(-1, *self.label_shape).astype("int32" if self.classes else "float32")

    @property
    def names(self) -> Any:
        """The input's columns, in order. With `history_steps`, a pair of such lists."""
        return self._as_inputs([list(scaling.names) for _, scaling in self._inputs])

    @property
    def input_shape(self) -> Any:
        """`(window, columns)`, for `keras.Input`. With `history_steps`, a pair of shapes."""
        return self._as_inputs([(span.length, len(span.columns)) for span, _ in self._inputs])

    @property
    def label_shape(self) -> tuple[int, ...]:
        """`(targets,)` for one row. For several, `(horizon,)` or `(horizon, targets)`."""
        count = len(self.targets)
        if self.horizon > 1:
            return (self.horizon, count) if count > 1 else (self.horizon,)
        return () if self.classes else (count,)

    @property
    def classes(self) -> list[Hashable]:
        """The label that each number stands for, if the target is text or categorical."""
        return list(self._categories.get(self.targets[0], ()))

    @property
    def index(self) -> pd.Index:
        """Each window's series, and the time of its first label, in the order of the batches."""
        return self._table.index(self._origins, min(self.horizon, 1))

    def split(self, *at: Any, by: str = "time") -> list[Self]:
        """Split into parts that share no label, all scaled by the rows of the first.

        The first part is for training, and is shuffled. By time, the windows of a later part read
        back into the rows before it, as they will in use.

        Args:
            *at: Where each later part begins, as a fraction such as 0.8, or as a time. By series,
                it is a fraction of them, drawn at random, or a list of those in that part.
            by: `"time"` or `"series"`.
        """
        by_time = check_choice("by", by, ("time", "series")) == "time"
        part_of_row = self._parts_by_time(at) if by_time else self._parts_by_series(at)
        first_label = self._origins + min(self.horizon, 1)
        parts: list[Self] = []
        for number in range(len(at) + 1):
            part, is_own = copy.copy(parts[0] if parts else self), part_of_row == number
            part._rows = self._rows & is_own
            part._origins = np.sort(
                self._origins[is_own[first_label] & is_own[self._origins + self.horizon]]
            )
            if not (at and len(part._origins)):
                times = self._table.times[self._rows]
                raise ValueError(
                    f"Splitting by {by} at {list(at)} must leave windows in two or more parts, and "
                    "in each. Give the cuts in order, as in `split(0.7, 0.85)`. The times run from "
                    f"{times.min()} to {times.max()}."
                )
            if not parts:
                part._fit_scaling()
                part._shuffle()
            parts.append(part)
        return parts

    def with_frame(self, frame: pd.DataFrame) -> Self:
        """Return the windows and labels of another frame, with this dataset's scaling."""
        other = self._on(frame)
        other._origins, other._has_labels = other._labelled_origins(), True
        return other

    def latest(self, frame: pd.DataFrame | None = None) -> Self:
        """Return the last window of each series, without labels, and with this dataset's scaling.

        If the target is an input, the window ends at its last value. Columns that are `known` must
        go on for `horizon` more rows, in which the others may be NaN.

        Args:
            frame: The rows to read, with only the inputs' columns. By default they are this
                dataset's own, which for a part of a split in time end where that part does.
        """
        reads_target = any(0 in span.columns for span in self._reads)
        if frame is not None and not reads_target:
            absent = [name for name in self.targets if name not in _check_frame(frame)]
            frame = frame.reindex(columns=[*frame.columns, *absent])
        other = copy.copy(self) if frame is None else self._on(frame)
        table, (first, last) = other._table, reach(self._reads)
        can_end = other._rows & table.has_row(np.arange(len(table.runs)), last)
        if reads_target:
            can_end = other._rows & ~np.isnan(table.values[:, self._labels.columns]).all(axis=1)
        rows = np.flatnonzero(can_end)
        ends = rows[np.diff(table.series[rows], append=-1) != 0]
        origins = other._complete(np.intersect1d(ends, find_origins(table.runs, self._reads)))
        if len(lacking := np.setdiff1d(table.series[other._rows], table.series[origins])):
            message = (
                f"There is no last window for {shorten(list(map(str, table.names()[lacking])))}: "
                f"it needs {last - first + 1} rows without a gap or a missing input."
            )
            if last:
                message += f" The `known` columns must go on for {last} rows after the target."
            if not len(origins):
                raise ValueError(message)
            warn(message)
        other._origins, other._has_labels = origins, False
        return other

    def to_frame(self, predictions: Any, columns: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """Turn `model.predict(self)` into a frame in the target's units, by series and time.

        It has a row for each `step` and `target`, with the `prediction` and the `actual` value.
        For classes, the prediction is the likeliest.

        Args:
            predictions: Shaped like the labels, or with one more axis, such as quantiles.
            columns: Names for the entries on that last axis.
        """
        names, table = as_tuple(columns) or ("prediction",), self._table
        if (
            len(self.classes) == 2
            and np.size(predictions) == len(self._origins) * self._labels.length
        ):
            if not 0 <= np.min(predictions) <= np.max(predictions) <= 1:
                raise ValueError("One output for two classes must be a probability, not a logit.")
            chance = np.reshape(predictions, (-1, *self.label_shape))
            predictions = np.stack([1 - chance, chance], axis=-1)
        count, width = len(self._origins), len(self.classes or names)
        shape, wanted = np.shape(predictions), (count, *self.label_shape, *[width] * (width > 1))
        if [size for size in shape if size > 1] != [size for size in wanted if size > 1] and (
            width > 1 or shape != (count, math.prod(self.label_shape))
        ):
            raise ValueError(
                f"The predictions for this dataset must be shaped {wanted}. Received {shape}. If "
                "the last axis has quantiles or the like, name them in `columns`."
            )
        steps = range(min(self.horizon, 1), self.horizon + 1)
        values = np.reshape(predictions, (count, len(steps), len(self.targets), width))
        values = values * self._label_scaling.scale[:, None] + self._label_scaling.offset[:, None]
        frames = []
        for step, of_step in zip(steps, values.swapaxes(0, 1), strict=True):
            index, actual = table.index(self._origins, step), table.ahead(self._origins, step)
            for k, target in enumerate(self.targets):
                found = [*of_step[:, k].T, actual[:, k]]
                if self.classes:
                    classes = pd.Series(self.classes, dtype=object)
                    codes = [of_step[:, k].argmax(axis=-1), actual[:, k]]
                    found = [classes.reindex(each).to_numpy() for each in codes]
                cells = dict(zip([*names, "actual"], found, strict=True))
                frames.append(pd.DataFrame({"step": step, "target": target} | cells, index))
        order = np.argsort(np.tile(self._origins, len(frames)), kind="stable")
        return pd.concat(frames).iloc[order]

    def scalings(self) -> tuple[list[tuple[Span, Scaling]], Scaling]:
        """Return how each input is cut and scaled, and how the labels are. `attribute` reads it."""
        return self._inputs, self._label_scaling

    def _as_inputs(self, each: list[Any]) -> Any:
        return each[0] if len(each) == 1 else tuple(each)

    def _read(self, frame: pd.DataFrame, like: Table | None = None) -> Table:
        step = None if like is None else like.step
        table = Table.read(frame, self._keys, self._columns, self._categories, self._max_gap, step)
        if self.classes and (table.values[:, 0] < 0).any():
            raise ValueError(f"{self.targets[0]!r} has a class that is not among {self.classes}.")
        if not self._scale:
            check_precision(table.values, "float32", self._columns, "Leave `scale` on.")
        return table

    def _on(self, frame: pd.DataFrame) -> Self:
        other = copy.copy(self)
        other._table = self._read(_check_frame(frame), self._table)
        other._rows = np.ones(len(frame), bool)
        return other

    def _complete(self, origins: np.ndarray) -> np.ndarray:
        for span in () if self._allow_missing else self._reads:
            origins = origins[span.is_complete(self._table.values, origins)]
        return origins

    def _labelled_origins(self) -> np.ndarray:
        table, spans = self._table, [*self._reads, self._labels]
        wanted = find_origins(table.series, spans)
        wanted = wanted[self._labels.is_complete(table.values, wanted)]
        unbroken = np.intersect1d(wanted, find_origins(table.runs, spans), assume_unique=True)
        origins, (first, last) = self._complete(unbroken), reach(spans)
        if not len(wanted):
            raise ValueError(
                f"A window and its labels need {last - first + 1} rows of one series, with a value "
                f"of the target at their end. The longest has {np.bincount(table.series).max()}."
            )
        if len(origins) >= (1 - _SKIPPED_WITHOUT_WARNING) * len(wanted):
            return origins
        message = f"{len(wanted) - len(origins)} of {len(wanted)} windows are skipped."
        if gaps := len(wanted) - len(unbroken):
            message += f" {gaps} span a gap in time, which a larger `max_gap` would bridge."
        if missing := len(unbroken) - len(origins):
            lacks = np.isnan(table.values).any(axis=0)
            names = [self._columns[k] for span in self._reads for k in span.columns if lacks[k]]
            message += (
                f" {missing} lack a value of {shorten(list(map(repr, names)))}. Fill those in, as "
                "with `ffill`, or use `allow_missing=True`."
            )
        if not len(origins):
            raise ValueError(message)
        warn(message)
        return origins

    def _fit_scaling(self) -> None:
        def fit(k: int, labels: pd.Index | None, standardize: bool) -> list[Any]:
            cells = self._table.values[self._rows, k]
            return fit_scaling(cells, self._columns[k], labels, standardize)

        def joined(entries: list[list[Any]]) -> Scaling:
            names, *numbers = zip(*(entry for each in entries for entry in each), strict=True)
            return Scaling(list(names), *(np.array(each, float) for each in numbers))

        self._inputs = []
        for span in self._reads:
            found = [
                fit(k, self._categories.get(self._columns[k]), self._scale) for k in span.columns
            ]
            columns, leads = (
                np.repeat(x, list(map(len, found))) for x in (span.columns, span.leads)
            )
            self._inputs.append((Span(span.length, columns, leads), joined(found)))
        # Scaling would ruin class numbers, and small counts do without it.
        cells = self._table.values[self._rows, : len(self.targets)]
        standardize = self._scale and not (self.classes or may_be_classes(cells))
        self._label_scaling = joined([fit(k, None, standardize) for k in self._labels.columns])

    def _shuffle(self) -> None:
        self._origins = np.random.default_rng(self._seed).permutation(self._origins)

    def _parts_by_time(self, at: Sequence[Any]) -> np.ndarray:
        times, parts = self._table.times, np.zeros(len(self._rows), int)
        of_labels = times[self._origins + self.horizon].sort_values()
        for number, cut in enumerate(at, 1):
            cut = of_labels[int(cut * len(of_labels))] if _is_fraction(cut) else cut
            cut = str(cut) if type(cut) is datetime.date else cut
            refuse_ambiguous_date(cut)
            try:
                parts[times >= cut] = number
            except (TypeError, ValueError):
                raise ValueError(
                    f"A cut must be a fraction, or a time such as {times[-1]}. Received: {cut!r}. "
                    "To split the series, pass `by='series'`."
                ) from None
        return parts

    def _parts_by_series(self, at: Sequence[Any]) -> np.ndarray:
        table = self._table
        if not table.keys:
            raise ValueError(
                "To split by series, name the columns that tell them apart in `series`."
            )
        parts = np.zeros(table.series[-1] + 1, int)
        drawn = np.random.default_rng(self._seed).permutation(
            np.unique(table.series[self._origins])
        )
        keys = table.names()
        for number, cut in enumerate(at, 1):
            if _is_fraction(cut):
                parts[drawn[min(round(cut * len(drawn)), len(drawn) - 1) :]] = number
            elif unknown := [key for key in as_tuple(cut) if key not in keys]:
                raise ValueError(
                    f"There are no series {unknown}. The first is {keys.tolist()[0]!r}."
                )
            else:
                for key in as_tuple(cut):  # Of several keys, the first ones may stand alone.
                    parts[keys.get_loc(key)] = number
        return parts[table.series]


def _is_fraction(cut: Any) -> bool:
    return isinstance(cut, float | np.floating) and 0 < float(cut) < 1


def _check_frame(frame: Any) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"Expected a pandas DataFrame. Received a {type(frame).__name__}.")
    return frame


def _roles(frame: pd.DataFrame, keys: Keys, **given: Any) -> dict[str, list[Hashable]]:
    """Return the columns that have each role, with the default for `past`."""
    available = list(dict.fromkeys([*frame.columns, *keys.series, keys.time]))
    roles = {
        role: [find_column(name, available) for name in as_tuple(names)]
        for role, names in given.items()
    }
    if not roles["target"]:
        raise ValueError("`target` must name a column.")
    if given["past"] is None:
        taken = {*keys.series, keys.time, *(name for names in roles.values() for name in names)}
        others = {name: frame[find_column(name, frame)] for name in frame if name not in taken}
        roles["past"] = [name for name, cells in others.items() if _can_be_input(cells)]
        if text := [x for x in others if x not in roles["past"] and others[x].nunique() > 1]:
            raise ValueError(
                f"The columns {text} hold text or times. Drop them, or give them a role: `time`, "
                "`series`, or for categories `past`, `known` or `static`."
            )
    roles["past"] = [name for name in roles["past"] if name not in roles["target"]]
    listed = [name for names in roles.values() for name in names]
    if twice := list(dict.fromkeys(name for name in listed if listed.count(name) > 1)):
        raise ValueError(f"A column can have one role, and {twice} have several.")
    return roles


def _can_be_input(cells: pd.Series) -> bool:
    return holds_numbers(cells) or isinstance(cells.dtype, pd.CategoricalDtype)
