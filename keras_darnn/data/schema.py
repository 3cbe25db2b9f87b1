"""All that a forecaster learns about frames, and the one way from a frame to windows."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from keras_darnn.data.adjustment import AdjustedWindows, Adjustment, without_leading_zeros
from keras_darnn.data.bounds import Bounds, clip, clip_unless_disproved, count_outside, infer_bounds
from keras_darnn.data.calendar import calendar_fields
from keras_darnn.data.clocks.clock import Clock
from keras_darnn.data.clocks.days_off import DaysOff
from keras_darnn.data.clocks.learning import learn_clock
from keras_darnn.data.columns import Column, Role, infer_columns, resolve_roles
from keras_darnn.data.effects import Effects, divisor
from keras_darnn.data.frames import as_frame, names_in
from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import History
from keras_darnn.data.keys import Keys
from keras_darnn.data.notes import Notes
from keras_darnn.data.rows import Rows
from keras_darnn.data.scaling import Scaling
from keras_darnn.data.seasons import find_seasons, needed_lookback
from keras_darnn.data.table import Table, build_table, last_of_each
from keras_darnn.data.timeline import Timeline
from keras_darnn.data.times.time_options import TimeOptions
from keras_darnn.data.windowing import FixedWindows, Windowing, count_training_rows
from keras_darnn.data.windows import Windows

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
    windowing: Windowing = field(default_factory=FixedWindows)
    seasons: Sequence[int] | None = None
    lookback: int | None = None
    calendar: bool = True
    holidays: str | None = None
    bounds: Bounds | None = None
    time_options: TimeOptions = field(default_factory=TimeOptions)

    def with_names_in(self, frame: pd.DataFrame) -> Self:
        """Only the frame can show whether a tuple is the name of one column."""
        return replace(
            self,
            targets=names_in(frame, self.targets),
            drivers=None if self.drivers is None else names_in(frame, self.drivers),
            known=names_in(frame, self.known),
        )


@dataclass(frozen=True)
class Schema:
    """How a frame becomes windows: the request, and what the training rows showed."""

    request: Request
    keys: Keys
    columns: Sequence[Column]
    clock: Clock
    scaling: Scaling
    bounds: Sequence[Bounds]  # one for each target
    lookback: int
    seasons: Sequence[int] = ()
    calendar: Sequence[str] = ()
    days_off: DaysOff = field(default_factory=DaysOff)
    effects: Effects | None = None  # if the windowing adjusts the targets

    @classmethod
    def fit(
        cls,
        request: Request,
        frame: Any,
        validation: Any,
        notes: Notes,
        longest_window: int = 1,
    ) -> tuple[Self, Windows, Windows]:
        """Return the schema, and the training and validation windows.

        It learns from the training rows, or from all if `validation` is `None`, since all will
        then be trained on in the end. For `longest_window`, see `FixedWindows.split`.
        """
        frame = as_frame(frame, request.targets)
        request = request.with_names_in(frame)
        keys = Keys.find(
            frame, request.time, request.series, request.targets, request.time_options, notes
        )
        rows = keys.sort(frame, notes)
        roles = resolve_roles(
            frame, request.targets, request.drivers, request.known, keys.columns_in(frame)
        )
        windowing = request.windowing
        n_training_rows = count_training_rows(
            rows, request.targets, validation, request.horizon, windowing.adjusts
        )
        n_seen_rows = n_training_rows + (len(frame) if validation is None else 0)
        is_seen = rows.position < n_seen_rows[rows.series]
        columns = infer_columns(rows, roles, is_seen, notes, not windowing.takes_missing_values)
        if request.holidays is not None:
            columns.append(Column.of_holidays(request.holidays))
        clock = learn_clock(rows.times, rows.follows)

        table = build_table(rows, columns, clock, request.max_gap, notes, windowing.reads_history)
        is_seen = table.position < n_seen_rows[table.series]
        is_training = table.position < n_training_rows[table.series]
        scaling = Scaling.fit(table, is_seen, is_training, in_proportion=windowing.reads_history)
        bounds = [request.bounds or (None, None)] * len(request.targets)
        days_off = DaysOff.learn(clock, rows.times)
        schema = cls(
            request, keys, columns, clock, scaling, bounds, request.window, days_off=days_off
        )
        for name, gain in zip(schema.channel_columns, schema.scaling.gain[0], strict=True):
            if gain == 0:
                notes.add("left out columns that are constant in the training rows", name)
        for name, count in zip(request.targets, count_outside(table.labels, bounds), strict=True):
            if count:
                notes.add("will keep to `bounds`, though the frame does not", name, count)

        if windowing.reads_history:
            schema = schema._with_history(table, is_seen)
        adjustment = None
        if windowing.adjusts:
            schema = schema._with_effects(table, is_seen)
            adjustment = schema._adjustment(table)
        if adjustment is not None and adjustment.is_outlier.any():
            # A mistyped value would set the standard deviation.
            n_targets, values = len(request.targets), table.values.copy()
            values[:, :n_targets][adjustment.is_outlier] = np.nan
            scaling = Scaling.fit(replace(table, values=values), is_seen, is_training, True)
            schema = replace(schema, scaling=scaling)
        windows = schema.windows(table, notes, adjustment)
        return schema, *windowing.split(windows, is_training, longest_window)

    def _with_history(self, table: Table, is_seen: np.ndarray) -> Self:
        """Add what lies beyond the window, wherever the request leaves it open."""
        request = self.request
        seasons = request.seasons
        if seasons is None:
            found = find_seasons(self.clock, table, is_seen)
            seasons = [season for season in found if season <= (request.lookback or season)]
        lookback = request.lookback or needed_lookback(
            seasons, request.horizon, table.longest_series(is_seen)
        )
        calendar = calendar_fields(self.clock, table.times[is_seen]) if request.calendar else []
        return replace(
            self,
            bounds=[request.bounds or infer_bounds(labels) for labels in table.labels[is_seen].T],
            lookback=max(lookback, request.window),
            seasons=tuple(seasons),
            calendar=tuple(calendar),
        )

    def _with_effects(self, table: Table, is_seen: np.ndarray) -> Self:
        labels = np.where(is_seen[:, None], without_leading_zeros(table), np.nan)
        dated = "day of week" in self.calendar and self.clock.days <= 1
        effects = Effects.fit(table, labels, self.geometry.first_known, self.seasons, dated)
        return replace(self, effects=effects)

    def _adjustment(self, table: Table) -> Adjustment | None:
        if self.effects is None:
            return None
        return Adjustment.find(table, self.geometry, self.effects)

    def names(self, role: Role) -> list[Hashable]:
        """The names of the columns that have this role."""
        return [column.name for column in self.columns if column.role == role]

    @property
    def given_known(self) -> list[Column]:
        """The known columns that frames must hold."""
        return [each for each in self.columns if each.role == "known" and each.holidays is None]

    @property
    def geometry(self) -> Geometry:
        return Geometry(
            window=self.request.window,
            horizon=self.request.horizon,
            targets=self._width("target"),
            drivers=self._width("driver"),
            known=self._width("known"),
            lookback=self.lookback,
            seasons=self.seasons,
            calendar=self.calendar,
        )

    @property
    def naive_season(self) -> int:
        """The season of the seasonal naive forecast and of MASE: the shortest, or else one step."""
        return min(self.seasons or self.clock.seasons(), default=1)

    @property
    def channel_columns(self) -> list[Hashable]:
        """The column that each channel comes from."""
        return [column.name for column in self.columns for _ in range(column.width)]

    @property
    def derived_channels(self) -> list[int | str]:
        """What each channel after the table's comes from: a season, or a field of the calendar.

        Each season has one for each target. The calendar's sines come before its cosines.
        """
        lags = [season for season in self.seasons for _ in self.names("target")]
        return [*lags, *self.calendar, *self.calendar]

    def describe(self) -> str:
        """One line on the clock, and on what a forecast reads."""
        parts = [f"up to {self.lookback} rows"]
        if self.seasons:
            parts.append(f"seasons of {', '.join(map(str, self.seasons))} steps")
        reads = f"Each forecast reads {'; '.join([*parts, *self.calendar])}"
        if self.keys.axis.kind == "rows":
            return reads
        zone = f" in {self.clock.zone}" if self.clock.zone else ""
        return f"Found {self.clock.describe()}{zone}. {reads}"

    @property
    def has_special_dates(self) -> bool:
        return self.effects is not None and len(self.effects.dates) > 0

    def factors(self, history: History, to_units: Callable[[Any, slice], Any]) -> Any:
        """By how much to multiply the forecast of the adjusted targets at each step."""
        if self.effects is None:
            return 1.0
        geometry, xp, factors = self.geometry, history.xp, 1.0
        if geometry.known:
            known = history.at("known", geometry.all_steps)
            factors = self.effects.of_known(to_units(known, slice(geometry.first_known, None)), xp)
        if self.has_special_dates:
            factors = self.effects.of_dates(history.at("dates", geometry.all_steps), xp) * factors
        return factors

    def divisor(self, known: Any, xp: Any = np) -> Any:
        """By how much past targets are divided, at rows with these `known` values."""
        return 1.0 if self.effects is None else divisor(self.effects.of_known(known, xp), xp)

    def bounded(self, forecast: Any, past: Any, xp: Any = np) -> Any:
        """Keep forecasts within their bounds. `past` holds the targets of each window."""
        if self.request.bounds is None:
            return clip_unless_disproved(forecast, self.bounds, past, xp)
        return clip(forecast, self.bounds, xp)

    def sort(self, frame: Any, notes: Notes) -> Rows:
        """Sort a frame, and check that its times are like those of training."""
        frame = as_frame(frame, self.request.targets)
        if self.keys.axis.kind == "rows" and self.request.time is None:
            self.keys.note_unused_times(frame, notes)
        rows = self.keys.sort(frame, notes)
        check_spacing(rows, self.clock)
        return rows

    def table(self, rows: Rows, notes: Notes) -> Table:
        max_gap, keep_phase = self.request.max_gap, self.request.windowing.reads_history
        return build_table(rows, self.columns, self.clock, max_gap, notes, keep_phase)

    def read(self, rows: Rows, notes: Notes) -> Windows:
        """Every window whose forecast steps lie within `rows`."""
        return self.request.windowing.for_backtest(self.windows(self.table(rows, notes), notes))

    def windows(self, table: Table, notes: Notes, adjustment: Adjustment | None = None) -> Windows:
        """A window at each observed row, whatever lies before and after it."""
        if n_gaps := table.count_long_gaps():
            gaps = f"gaps of over {self.request.max_gap} steps"
            notes.add(self.request.windowing.long_gaps.format(gaps), count=n_gaps)
        scaling = self.scaling.for_table(table, notes, self.request.windowing.reads_history)
        reach = max(self.lookback, self.naive_season) + self.request.horizon
        timeline = Timeline(table, scaling.standardize(table), self.geometry, reach)
        last_labels = last_of_each(table.series, table.observed)
        origins = np.flatnonzero(table.observed)
        windows = Windows(timeline, scaling, origins, last_labels, self.lookback)
        adjustment = adjustment or self._adjustment(table)
        if adjustment is None:
            return windows
        adjustment.note(table, self.request.targets, notes)
        return AdjustedWindows.of(windows, adjustment)

    def _width(self, role: Role) -> int:
        return sum(column.width for column in self.columns if column.role == role)


def check_spacing(rows: Rows, clock: Clock) -> None:
    spacings = clock.steps_between(rows.times)[rows.follows]
    if len(spacings) < _SPACINGS_TO_JUDGE_BY:
        return
    median = np.median(spacings)
    if median < _TOO_DENSE or spacings.min() > _TOO_SPARSE:
        raise ValueError(
            f"The frame's rows are typically {median:.3g} of the training steps apart, and must be "
            f"1. Resample it to the calendar of training ({clock.describe()})."
        )
