"""`Schema`: what a forecaster learns about its frames, and the pipeline from frame to windows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from keras_darnn.forecasting.cells import without_sums
from keras_darnn.forecasting.data.adjustment import AdjustedWindows, Adjustment
from keras_darnn.forecasting.data.bounds import (
    Bounds,
    clip,
    clip_unless_violated,
    count_outside,
    infer_bounds,
    is_running_total,
    never_falling,
)
from keras_darnn.forecasting.data.effect_search import find_effects
from keras_darnn.forecasting.data.effects import Effects
from keras_darnn.forecasting.data.frames import (
    Column,
    Role,
    Rows,
    as_frame,
    infer_columns,
    names_in,
    resolve_roles,
)
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.scaling import Scaling
from keras_darnn.forecasting.data.seasons import calendar_fields, find_seasons, needed_lookback
from keras_darnn.forecasting.data.splits import FixedWindows, Windowing, count_training_rows
from keras_darnn.forecasting.data.table import Table, build_table, last_of_each
from keras_darnn.forecasting.data.time_axis import Keys
from keras_darnn.forecasting.data.windows import Timeline, Windows, WindowSpec
from keras_darnn.forecasting.times.frequency import Frequency
from keras_darnn.forecasting.times.holidays import RecurringHolidays
from keras_darnn.forecasting.times.inference import infer_frequency
from keras_darnn.forecasting.times.text import TimeOptions

# A later frame has another frequency if its spacings, in training steps, are beyond these.
_TOO_DENSE = 0.6  # For the median.
_TOO_SPARSE = 1.5  # For the smallest, since absent rows alone can raise the median.
_SPACINGS_TO_JUDGE_BY = 3  # Fewer could all be gaps.


@dataclass(frozen=True)
class Request:
    """The user's arguments that say which columns to read, and how."""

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
        """Resolve each tuple to one column name or several, which only the frame can decide."""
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
    frequency: Frequency
    scaling: Scaling
    bounds: Sequence[Bounds]  # one for each target
    lookback: int
    seasons: Sequence[int] = ()
    calendar: Sequence[str] = ()
    recurring_holidays: RecurringHolidays = field(default_factory=RecurringHolidays)
    effects: Effects | None = None  # if the windowing adjusts the targets
    is_total: Sequence[bool] = ()  # for each target, whether it is a running total

    @classmethod
    def fit(
        cls,
        request: Request,
        frame: Any,
        validation: Any,
        notes: Notes,
        longest_window: int = 1,
    ) -> tuple[Self, Windows, Windows]:
        """Return the schema, the training windows and the validation windows.

        The columns, scaling, seasons and effects are estimated on the fit rows. Those are the
        training rows, or all rows if `validation` is `None`, because all are then trained on in the
        end. The targets' scaling always uses the training rows, and the frequency all rows. For
        `longest_window`, see `FixedWindows.split`.
        """
        frame = as_frame(frame, request.targets)
        request = request.with_names_in(frame)
        frame = without_sums(frame, request.targets)
        keys, rows = Keys.find(
            frame, request.time, request.series, request.targets, request.time_options, notes
        )
        roles = resolve_roles(
            frame, request.targets, request.drivers, request.known, keys.columns_in(frame)
        )
        windowing = request.windowing
        n_training_rows = count_training_rows(
            rows, request.targets, validation, request.horizon, windowing.adjusts
        )
        n_fit_rows = (
            np.full_like(n_training_rows, len(frame)) if validation is None else n_training_rows
        )
        is_fit_row = rows.position < n_fit_rows[rows.series]
        columns = infer_columns(rows, roles, is_fit_row, notes, not windowing.takes_missing_values)
        if request.holidays is not None:
            columns.append(Column.of_holidays(request.holidays))
        frequency = infer_frequency(rows.times, rows.follows)

        table = build_table(rows, columns, frequency, request.max_gap, notes, windowing.keeps_phase)
        is_fit_row = table.position < n_fit_rows[table.series]
        is_training = table.position < n_training_rows[table.series]

        def fit_scaling(table: Table) -> Scaling:
            return Scaling.fit(table, is_fit_row, is_training, windowing.scales_with_mean)

        schema = cls(
            request,
            keys,
            columns,
            frequency,
            fit_scaling(table),
            bounds=[request.bounds or (None, None)] * len(request.targets),
            lookback=request.window,
            recurring_holidays=RecurringHolidays.learn(frequency, rows.times),
        )
        schema._note_constants_and_bounds(table, notes)

        if windowing.uses_lookback:
            schema = schema._with_seasons_and_bounds(table, is_fit_row)
        adjustment = None
        if windowing.adjusts:
            table = table.since_launch(notes, request.targets)
            schema = schema._with_effects(table, is_fit_row)
            adjustment = schema._adjustment(table)
        if adjustment is not None and adjustment.is_outlier.any():
            # Scale again without the outliers, which would dominate the standard deviation.
            n_targets, values = len(request.targets), table.values.copy()
            values[:, :n_targets][adjustment.is_outlier] = np.nan
            schema = replace(schema, scaling=fit_scaling(replace(table, values=values)))
        windows = schema.windows(table, notes, adjustment)
        return schema, *windowing.split(windows, is_training, longest_window)

    def _note_constants_and_bounds(self, table: Table, notes: Notes) -> None:
        """Note the constant columns, and the labels that lie outside the user's `bounds`."""
        for channel in np.flatnonzero(self.scaling.inverse_std[0] == 0):
            name = self.channel_columns[channel]
            notes.add("left out columns that are constant in the training rows", name)
        n_outside = count_outside(table.labels, self.bounds)
        for name, count in zip(self.request.targets, n_outside, strict=True):
            if count:
                notes.add("will keep to `bounds`, though the frame does not", name, count)

    def _with_seasons_and_bounds(self, table: Table, is_fit_row: np.ndarray) -> Self:
        """Infer the seasons, lookback, calendar and bounds that the request leaves open."""
        request = self.request
        seasons = request.seasons
        if seasons is None:
            found = find_seasons(self.frequency, table, is_fit_row)
            seasons = [season for season in found if season <= (request.lookback or season)]
        lookback = request.lookback or needed_lookback(
            seasons, request.horizon, table.longest_series(is_fit_row)
        )
        calendar = (
            calendar_fields(self.frequency, table.times[is_fit_row]) if request.calendar else []
        )
        targets, series = table.labels[is_fit_row].T, table.series[is_fit_row]
        return replace(
            self,
            bounds=[request.bounds or infer_bounds(labels, series) for labels in targets],
            is_total=[is_running_total(labels, series) for labels in targets],
            lookback=max(lookback, request.window),
            seasons=tuple(seasons),
            calendar=tuple(calendar),
        )

    def _with_effects(self, table: Table, is_fit_row: np.ndarray) -> Self:
        labels = np.where(is_fit_row[:, None], table.labels, np.nan)
        with_days = "day of week" in self.calendar and self.frequency.days <= 1
        # Without times, a later frame would not show where in a cycle it starts.
        with_cycles = self.request.seasons is None and self.keys.axis.kind != "rows"
        first_known = self.spec.first_known
        effects = find_effects(table, labels, first_known, self.seasons, with_days, with_cycles)
        return replace(self, effects=effects)

    def _adjustment(self, table: Table) -> Adjustment | None:
        if self.effects is None:
            return None
        return Adjustment.find(table, self.spec, self.effects)

    def names(self, role: Role) -> list[Hashable]:
        """The names of the columns that have this role."""
        return [column.name for column in self.columns if column.role == role]

    @property
    def given_known(self) -> list[Column]:
        """The future covariates that the user supplies: all but the holidays."""
        return [each for each in self.columns if each.role == "known" and each.holidays is None]

    @property
    def spec(self) -> WindowSpec:
        return WindowSpec(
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
    def dayfirst(self) -> bool | None:
        return self.keys.axis.options.dayfirst

    @property
    def naive_season(self) -> int:
        """The season of the seasonal naive forecast and of MASE: the shortest, or else one step."""
        return min(self.seasons or self.frequency.seasons(), default=1)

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
        """Return one line on the frequency, and on what a forecast reads."""
        parts = [f"up to {self.lookback} rows"]
        if self.seasons:
            parts.append(f"seasons of {', '.join(map(str, self.seasons))} steps")
        reads = f"Each forecast reads {'; '.join([*parts, *self.calendar])}"
        if self.keys.axis.kind == "rows":
            return reads
        zone = f" in {self.frequency.zone}" if self.frequency.zone else ""
        return f"Found {self.frequency.describe()}{zone}. {reads}"

    def bounded(self, forecast: Any, past: Any, lasting: Any, xp: Any = np) -> Any:
        """Keep forecasts within their bounds. `past` and `lasting` are those of each window."""
        if self.request.bounds is None:
            forecast = never_falling(forecast, self.is_total, past, lasting, xp)
            return clip_unless_violated(forecast, self.bounds, past, xp)
        return clip(forecast, self.bounds, xp)

    def sort(self, frame: Any, notes: Notes) -> Rows:
        """Sort a frame, and check that its times are like those of training."""
        frame = without_sums(as_frame(frame, self.request.targets), self.request.targets)
        if self.keys.axis.kind == "rows" and self.request.time is None:
            self.keys.note_unused_times(frame, notes)
        rows = self.keys.sort(frame, notes)
        check_spacing(rows, self.frequency)
        return rows

    def table(self, rows: Rows, notes: Notes) -> Table:
        max_gap, keep_phase = self.request.max_gap, self.request.windowing.keeps_phase
        return build_table(rows, self.columns, self.frequency, max_gap, notes, keep_phase)

    def read(self, rows: Rows, notes: Notes) -> Windows:
        """Return every window whose forecast steps lie within `rows`."""
        return self.request.windowing.for_backtest(self.windows(self.table(rows, notes), notes))

    def windows(self, table: Table, notes: Notes, adjustment: Adjustment | None = None) -> Windows:
        """Standardize and adjust the table, and return a window at each observed row."""
        if n_gaps := table.count_long_gaps():
            gaps = f"gaps of over {self.request.max_gap} steps"
            notes.add(self.request.windowing.long_gaps.format(gaps), count=n_gaps)
        scaling = self.scaling.for_table(table, notes, self.request.windowing.scales_with_mean)
        reach = max(self.lookback, self.naive_season) + self.spec.replay_lags.max()
        reach += self.request.horizon
        timeline = Timeline(table, scaling.standardize(table), self.spec, reach)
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


def check_spacing(rows: Rows, frequency: Frequency) -> None:
    spacings = frequency.steps_between(rows.times)[rows.follows]
    if len(spacings) < _SPACINGS_TO_JUDGE_BY:
        return
    median = np.median(spacings)
    if median < _TOO_DENSE or spacings.min() > _TOO_SPARSE:
        raise ValueError(
            f"The frame's rows are typically {median:.3g} of the training steps apart, and must be "
            f"1. Resample it to the frequency of training ({frequency.describe()})."
        )
