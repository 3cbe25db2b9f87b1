"""All that a forecaster learns about frames, and the one way from a frame to windows."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from keras_darnn.data.clock import Clock
from keras_darnn.data.columns import Column, Role, infer_columns, resolve_roles
from keras_darnn.data.notes import Notes
from keras_darnn.data.rows import Rows, lookup, sort_rows
from keras_darnn.data.scaling import Scaling
from keras_darnn.data.table import Table, build_table, last_of_each
from keras_darnn.data.windows import Geometry, Windows

# A later frame is on another clock if its spacings, in training steps, are beyond these.
_TOO_DENSE = 0.6  # For the median.
_TOO_SPARSE = 1.5  # For the smallest, since absent rows alone can raise the median.
_SPACINGS_TO_JUDGE_BY = 3  # Fewer could all be gaps.


@dataclass(frozen=True)
class Request:
    """What the user asks to have read from frames."""

    targets: Sequence[Hashable]
    drivers: Sequence[Hashable] | None
    known: Sequence[Hashable]
    time: Hashable
    series: Hashable
    window: int
    horizon: int
    max_gap: int


@dataclass(frozen=True)
class Schema:
    """How a frame becomes windows: the request, and what the training rows showed."""

    request: Request
    columns: Sequence[Column]
    clock: Clock
    scaling: Scaling

    @classmethod
    def fit(
        cls,
        request: Request,
        frame: pd.DataFrame,
        validation: Any,
        notes: Notes,
        longest_window: int = 1,
    ) -> tuple[Self, Windows, Windows]:
        """Learn from the training rows. Return the schema, and training and validation windows.

        Validation keeps to the origins that a window of `longest_window` rows has too, so that
        forecasters with different windows are scored on the same forecasts.
        """
        rows = sort_rows(frame, request.time, request.series)
        keys = (request.time, request.series)
        roles = resolve_roles(frame, request.targets, request.drivers, request.known, keys)
        n_training_rows = _count_training_rows(rows, request.targets, validation)
        columns = infer_columns(rows, roles, rows.position < n_training_rows[rows.series], notes)
        clock = Clock.infer(rows.times, rows.follows)

        table = build_table(rows, columns, clock, request.max_gap, notes)
        is_training = table.position < n_training_rows[table.series]
        schema = cls(request, columns, clock, Scaling.fit(table, is_training))
        for name, gain in zip(schema.channel_columns, schema.scaling.gain[0], strict=True):
            if gain == 0:
                notes.add("left out columns that are constant in the training rows", name)

        # A window whose forecast steps lie on both sides of the split belongs to neither.
        windows = schema._windows(table, notes).labelled()
        ends_in_training = is_training[windows.origins + request.horizon]
        starts_after_training = ~is_training[windows.origins + 1]
        longest_window = max(longest_window, request.window)
        fits_longest = np.isin(windows.origins, table.origins(longest_window, request.horizon))
        training = windows[ends_in_training]
        held_out = windows[starts_after_training & fits_longest]
        if len(training) < 2 or len(held_out) < 1:
            raise ValueError(
                f"Too few rows: {len(frame)} rows give {len(training)} training and "
                f"{len(held_out)} validation windows, and at least 2 and 1 are needed. A window "
                f"takes {longest_window} + {request.horizon} rows without a long gap. Add rows, "
                "shorten `window` or `horizon`, or change `validation`."
            )
        return schema, training, held_out

    def names(self, role: Role) -> list[Hashable]:
        """The names of the columns that have this role."""
        return [column.name for column in self.columns if column.role == role]

    @property
    def geometry(self) -> Geometry:
        return Geometry(
            window=self.request.window,
            horizon=self.request.horizon,
            targets=self._width("target"),
            drivers=self._width("driver"),
            known=self._width("known"),
        )

    @property
    def channel_columns(self) -> list[Hashable]:
        """The column that each channel comes from."""
        return [column.name for column in self.columns for _ in range(column.width)]

    def sort(self, frame: pd.DataFrame) -> Rows:
        """Sort a frame, and check that its times are like those of training."""
        has_dates = self.clock.unit != "number"
        rows = sort_rows(frame, self.request.time, self.request.series, index_has_times=has_dates)
        if isinstance(rows.times, pd.DatetimeIndex) != has_dates:
            raise ValueError(
                f"Column {self.request.time!r} held {'times' if has_dates else 'numbers'} in "
                f"training, and must again. Received {rows.times.dtype} values."
            )
        _check_spacing(rows, self.clock)
        return rows

    def read(self, rows: Rows, notes: Notes) -> Windows:
        """Every window whose forecast steps lie within `rows`."""
        table = build_table(rows, self.columns, self.clock, self.request.max_gap, notes)
        return self._windows(table, notes)

    def _width(self, role: Role) -> int:
        return sum(column.width for column in self.columns if column.role == role)

    def _windows(self, table: Table, notes: Notes) -> Windows:
        scaling = self.scaling.for_table(table, notes)
        origins = table.origins(self.request.window, self.request.horizon)
        return Windows(table, scaling, scaling.standardize(table), self.geometry, origins)


def starting_at(windows: Windows, start: Any) -> Windows:
    """The windows whose steps all lie at or after `start`, a time or a row position."""
    table = windows.table
    first_forecast_rows = windows.origins + 1
    if isinstance(start, numbers.Integral):
        positions = table.position[first_forecast_rows]
        if int(start) < 0:  # Count from the end of each series.
            positions = positions - _series_lengths(table)[table.series[first_forecast_rows]]
        chosen = positions >= int(start)
    else:
        chosen = np.asarray(table.times[first_forecast_rows] >= _as_time(start, table.times))
    if not chosen.any():
        geometry = windows.geometry
        raise ValueError(
            f"No forecast lies at or after start={start!r}. The frame runs from "
            f"{table.times.min()} to {table.times.max()}, and a forecast takes {geometry.window} "
            f"rows before it and {geometry.horizon} for its steps."
        )
    return windows[chosen]


def _check_spacing(rows: Rows, clock: Clock) -> None:
    spacings = clock.steps_between(rows.times)[rows.follows]
    if len(spacings) < _SPACINGS_TO_JUDGE_BY:
        return
    median = np.median(spacings)
    if median < _TOO_DENSE or spacings.min() > _TOO_SPARSE:
        raise ValueError(
            f"The frame's rows are typically {median:.3g} of the training steps "
            "apart, and must be 1. Resample it to the spacing of the training frame."
        )


def _series_lengths(table: Table) -> np.ndarray:
    """How many rows each series has in the frame."""
    every_row = np.ones(len(table.series), bool)
    return table.position[last_of_each(table.series, every_row)] + 1


def _as_time(start: Any, times: pd.Index) -> Any:
    """Return `start` in a form that compares with `times`."""
    if not isinstance(times, pd.DatetimeIndex):
        if isinstance(start, numbers.Real):
            return start
        raise ValueError(
            f"The frame has no dates, so `start` must be a row position. Received: {start!r}"
        )
    time = _parse_timestamp(start)
    if time is None:
        raise ValueError(f"`start` must be a row position or a time. Received: {start!r}")
    if time.tz is not None and times.tz is not None:
        return time
    # Where either has no zone, `start` means that time on the frame's own wall clock.
    return time.tz_localize(times.tz)


def _parse_timestamp(start: Any) -> pd.Timestamp | None:
    if isinstance(start, numbers.Real):
        return None
    try:
        time = pd.Timestamp(str(start))
    except ValueError:
        return None
    return None if pd.isna(time) else time


def _count_training_rows(rows: Rows, targets: Sequence[Hashable], validation: Any) -> np.ndarray:
    """How many of each series' rows are for training. Rows after its last label do not count."""
    has_label = np.any([lookup(rows.frame, name).notna() for name in targets], axis=0)
    last_label = last_of_each(rows.series, has_label[rows.order])
    lengths = np.where(last_label < 0, 0, rows.position[last_label] + 1)
    if isinstance(validation, numbers.Integral) and int(validation) > 0:
        n_training = lengths - int(validation)
    elif isinstance(validation, numbers.Real) and 0 < float(validation) < 1:
        n_training = lengths - np.rint(lengths * float(validation)).astype(int)
    else:
        raise ValueError(
            "`validation` must be a fraction between 0 and 1, or a positive number of rows. "
            f"Received: {validation!r}"
        )
    if lengths.any() and n_training.max() < 1:
        raise ValueError(
            f"Too few rows: validation={validation} leaves none of {lengths.max()} for training."
        )
    return n_training
