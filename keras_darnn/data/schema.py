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
        """Learn from the training rows. Return the schema, and training and validation windows."""
        rows = sort_rows(frame, request.time, request.series)
        keys = (request.time, request.series)
        roles = resolve_roles(frame, request.targets, request.drivers, request.known, keys)
        cut = _training_rows(rows, request.targets, validation)
        columns = infer_columns(rows, roles, rows.position < cut[rows.series], notes)
        clock = Clock.infer(rows.times, rows.follows)
        table = build_table(rows, columns, clock, request.max_gap, notes)
        is_training = table.position < cut[table.series]
        schema = cls(request, columns, clock, Scaling.fit(table, is_training))
        for name, gain in zip(schema.channel_columns, schema.scaling.gain[0], strict=True):
            if gain == 0:
                notes.add("left out columns that are constant in the training rows", name)

        windows = schema._windows(table, notes).labelled()
        training = windows[is_training[windows.origins + request.horizon]]
        longest_window = max(longest_window, request.window)
        shared = np.isin(windows.origins, table.origins(longest_window, request.horizon))
        held_out = windows[shared & ~is_training[windows.origins + 1]]
        if len(training) < 2 or len(held_out) < 1:
            raise ValueError(
                f"Too few rows: {len(frame)} rows give {len(training)} training and "
                f"{len(held_out)} validation windows, and at least 2 and 1 are needed. A window "
                f"takes {longest_window} + {request.horizon} rows without a long gap. Add rows, "
                "shorten `window` or `horizon`, or change `validation`."
            )
        return schema, training, held_out

    def names(self, role: Role) -> list[Hashable]:
        return [column.name for column in self.columns if column.role == role]

    @property
    def geometry(self) -> Geometry:
        widths = (
            sum(column.width for column in self.columns if column.role == role)
            for role in ("target", "driver", "known")
        )
        return Geometry(self.request.window, self.request.horizon, *widths)

    @property
    def channel_columns(self) -> list[Hashable]:
        """The column that each channel comes from."""
        return [column.name for column in self.columns for _ in range(column.width)]

    def sort(self, frame: pd.DataFrame) -> Rows:
        has_dates = self.clock.unit != "number"
        rows = sort_rows(frame, self.request.time, self.request.series, timed=has_dates)
        if isinstance(rows.times, pd.DatetimeIndex) != has_dates:
            raise ValueError(
                f"Column {self.request.time!r} held {'times' if has_dates else 'numbers'} in "
                f"training, and must again. Received {rows.times.dtype} values."
            )
        steps = self.clock.steps_between(rows.times)[rows.follows]
        if len(steps) > 2 and (np.median(steps) < 0.6 or steps.min() > 1.5):
            raise ValueError(
                f"The frame's rows are typically {np.median(steps):.3g} of the training steps "
                "apart, and must be 1. Resample it to the spacing of the training frame."
            )
        return rows

    def read(self, rows: Rows, notes: Notes) -> Windows:
        """Every window whose forecast steps lie within `rows`."""
        table = build_table(rows, self.columns, self.clock, self.request.max_gap, notes)
        return self._windows(table, notes)

    def _windows(self, table: Table, notes: Notes) -> Windows:
        scaling = self.scaling.for_table(table, notes)
        origins = table.origins(self.request.window, self.request.horizon)
        return Windows(table, scaling, scaling.standardize(table), self.geometry, origins)


def starting_at(windows: Windows, start: Any) -> Windows:
    """The windows whose steps all lie at or after `start`, a time or a row position."""
    table, first_steps = windows.table, windows.origins + 1
    if isinstance(start, numbers.Integral):
        lengths = table.position[last_of_each(table.series, np.ones(len(table.series), bool))] + 1
        offset = lengths[table.series[first_steps]] if int(start) < 0 else 0
        chosen = table.position[first_steps] >= offset + int(start)
    else:
        chosen = np.asarray(table.times[first_steps] >= _as_time(start, table.times))
    if not chosen.any():
        geometry = windows.geometry
        raise ValueError(
            f"No forecast lies at or after start={start!r}. The frame runs from "
            f"{table.times.min()} to {table.times.max()}, and a forecast takes {geometry.window} "
            f"rows before it and {geometry.horizon} for its steps."
        )
    return windows[chosen]


def _as_time(start: Any, times: pd.Index) -> Any:
    if not isinstance(times, pd.DatetimeIndex):
        if isinstance(start, numbers.Real):
            return start
        raise ValueError(
            f"The frame has no dates, so `start` must be a row position. Received: {start!r}"
        )
    try:
        time = pd.Timestamp(str(start)) if not isinstance(start, numbers.Real) else None
    except ValueError:
        time = None
    if time is None or pd.isna(time):
        raise ValueError(f"`start` must be a row position or a time. Received: {start!r}")
    return time.tz_localize(times.tz) if time.tz is None or times.tz is None else time


def _training_rows(rows: Rows, targets: Sequence[Hashable], validation: Any) -> np.ndarray:
    """How many of each series' rows are for training. Rows after its last label do not count."""
    observed = np.any([lookup(rows.frame, name).notna() for name in targets], axis=0)[rows.order]
    last = last_of_each(rows.series, observed)
    lengths = np.where(last < 0, 0, rows.position[last] + 1)
    if isinstance(validation, numbers.Integral) and int(validation) > 0:
        cut = lengths - int(validation)
    elif isinstance(validation, numbers.Real) and 0 < float(validation) < 1:
        cut = lengths - np.rint(lengths * float(validation)).astype(int)
    else:
        raise ValueError(
            "`validation` must be a fraction between 0 and 1, or a positive number of rows. "
            f"Received: {validation!r}"
        )
    if lengths.any() and cut.max() < 1:
        raise ValueError(
            f"Too few rows: validation={validation} leaves none of {lengths.max()} for training."
        )
    return cut
