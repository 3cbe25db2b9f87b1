"""Which columns of a frame hold its times and name its series, and in which form."""

import contextlib
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from keras_darnn._columns import mostly
from keras_darnn.forecasting.cells import refuse_bad_cells
from keras_darnn.forecasting.data.frames import (
    Rows,
    SeriesNumbers,
    lookup,
    names_in,
    number_series,
    sort_rows,
    without_arrow,
)
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.times import numeric
from keras_darnn.forecasting.times.columns import (
    NAMES_OF_ANY_TIME,
    Columns,
    as_numbers,
    consumed_columns,
    find_time_columns,
    holds_dates,
    holds_numbers,
    in_plain_type,
    in_timezone,
    is_named,
    to_times,
)
from keras_darnn.forecasting.times.frequency import JITTER, instants
from keras_darnn.forecasting.times.text import TimeOptions, shown_dayfirst

Kind = Literal["rows", "numbers", "durations", "dates"]

# How `pandas.Timedelta` and a stopwatch write a duration.
_DURATION = re.compile(r"(\d+ days?,? )?\d+:\d\d:\d\d(\.\d+)?")
_DAY = pd.Timedelta(days=1)
_MIN_JUMP_AT_MIDNIGHT = 4 * 3600  # in seconds; a smaller step back means unsorted rows
UNNAMED_INDEX = "index"

CONSECUTIVE = "took the rows as consecutive steps"
_COUNTER_NAMES = "t|step|elapsed( time)?|time elapsed|week|quarter|season|.*(date|year)"
# A time column that the user did not name is used only if this fraction of its spacings is even.
_MIN_FRACTION_EVEN = 0.4


@dataclass(frozen=True)
class TimeAxis:
    """Where the training frame had its times and in which form, for reading later frames."""

    kind: Kind = "rows"  # "rows" have no times, and are consecutive steps
    columns: Sequence[Hashable] = ()  # none if the index tells the time
    numeric_format: str | None = None  # if the dates are numbers, which the results then use too
    options: TimeOptions = field(default_factory=TimeOptions)

    @classmethod
    def of(cls, cells: Sequence[pd.Series], options: TimeOptions, named: bool = True) -> Self:
        """Describe the times in `cells`. Unless `named`, they are levels of the index."""
        names = tuple(column.name for column in cells) if named else ()
        first = cells[0]
        if options.dayfirst is None and first.dtype.kind == "O":
            # A later frame may be too short to show this.
            options = replace(options, dayfirst=shown_dayfirst(first))
        if len(cells) > 1 or options.time_format:
            return cls("dates", names, None, options)
        if _holds_durations(first):
            return cls("durations", names, None, options)
        if not holds_numbers(first):
            return cls("dates", names, None, options)
        time_format = _numeric_format(first.dropna())
        return cls("dates" if time_format else "numbers", names, time_format, options)

    def cells_in(self, frame: pd.DataFrame, reserved: Sequence[Hashable]) -> list[pd.Series]:
        """Return a later frame's time columns: those of training, or else any that it has."""
        if self.columns:
            with contextlib.suppress(ValueError):
                return [time_cells(frame, name) for name in self.columns]
        in_index = index_cells(frame, reserved)
        return (
            typed_as_times(in_index)
            or [cells for cells in in_index.values() if self._fits_numeric_format(cells)][:1]
            or find_cells(in_index, self.options)
            or find_cells(column_cells(frame, reserved), self.options)
        )

    def read(
        self, cells: Sequence[pd.Series], series: np.ndarray, frame: pd.DataFrame
    ) -> pd.Series:
        """Return the times, indexed by row position. `series` numbers each row's series."""
        if cells[0].hasnans:  # A row that is wholly empty needs no time.
            is_kept = cells[0].notna().to_numpy() | frame.notna().any(axis="columns").to_numpy()
            cells, series, frame = [x[is_kept] for x in cells], series[is_kept], frame[is_kept]
        first = cells[0]
        if self.kind == "dates" and not _holds_durations(first):
            options = replace(self.options, time_format=self._format_of(first))
            times = to_times(cells, options)
            if options.timezone is None:
                return times
            labels = [pd.Series(series, first.index)]
            return in_timezone(times, options.timezone, labels, frame)

        refuse_bad_cells(first, first.isna(), "leaves a row with no time")
        if self.kind == "numbers" and holds_numbers(first):
            return first.astype("int64" if first.dtype.kind in "iu" else "float64")
        if self.kind == "durations" and _holds_durations(first):
            written = first if first.dtype.kind == "m" else first.astype(str)
            durations = pd.to_timedelta(written, errors="coerce")
            refuse_bad_cells(first, durations.isna(), "is no duration")
            return durations if first.dtype.kind == "m" else _past_midnight(durations, series)
        raise ValueError(
            f"Column {first.name!r} held {self.kind} in training, and must again. "
            f"Received {first.dtype} values, such as {first.iloc[0]}."
        )

    def as_given(self, times: pd.Index) -> pd.Index:
        """Convert times to the form in which the frames have them, such as 20240315."""
        if self.numeric_format is None:
            return times
        return numeric.to_numbers(pd.DatetimeIndex(times), self.numeric_format)

    def _fits_numeric_format(self, cells: pd.Series) -> bool:
        """Whether the cells are numbers in the format of the training frame's dates."""
        if self.numeric_format is None or not holds_numbers(cells):
            return False
        return numeric.numeric_format(cells) == self.numeric_format

    def _format_of(self, cells: pd.Series) -> str | None:
        is_numeric = self.numeric_format is not None and holds_numbers(cells)
        return self.numeric_format if is_numeric else self.options.time_format


def time_cells(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    return _by_position(lookup(frame, name))


def index_cells(frame: pd.DataFrame, reserved: Sequence[Hashable]) -> Columns:
    """Return the index's levels as columns, except the `reserved` ones."""
    cells: dict[Hashable, pd.Series] = {}
    for level, name in enumerate(frame.index.names):
        if name not in reserved:
            name = name if name is not None else f"{UNNAMED_INDEX}{f' {level}' if level else ''}"
            values = frame.index.get_level_values(level)
            cells[name] = _by_position(pd.Series(values, dtype=values.dtype, name=name))
    return cells


def column_cells(frame: pd.DataFrame, reserved: Sequence[Hashable]) -> Columns:
    return {name: _by_position(column) for name, column in frame.items() if name not in reserved}


def typed_as_times(columns: Columns) -> list[pd.Series]:
    """Return a list of the first datetime column, or else timedelta column, if there is one."""
    return [cells for kind in "Mm" for cells in columns.values() if cells.dtype.kind == kind][:1]


def find_cells(columns: Columns, options: TimeOptions) -> list[pd.Series]:
    """Return the columns that hold the time, if any. A frame's times may be durations too."""
    if options.time_format and len(columns) == 1:
        (only,) = columns.values()
        if only.dtype.kind == "O":
            return [only]
    judged = {name: _with_digits_as_numbers(column) for name, column in columns.items()}
    names = find_time_columns(judged, has_format=options.time_format is not None)
    if names:
        return [columns[name] for name in names]
    return [column for column in columns.values() if _holds_durations(column)][:1]


def _by_position(column: pd.Series) -> pd.Series:
    by_position = column.set_axis(pd.RangeIndex(len(column), name="row"))
    return in_plain_type(without_arrow(by_position))


def _with_digits_as_numbers(column: pd.Series) -> pd.Series:
    """Convert text such as "2024" to numbers. In an unnamed index, such text counts as years."""
    numbers = as_numbers(column) if column.dtype.kind == "O" else None
    if numbers is None:
        return column
    return numbers.rename("year") if column.name == UNNAMED_INDEX else numbers


def _holds_durations(column: pd.Series) -> bool:
    kind = column.dtype.kind
    return kind == "m" or (kind == "O" and mostly(column, _DURATION.fullmatch))


def _past_midnight(durations: pd.Series, series: np.ndarray) -> pd.Series:
    """Add a day to times of day whenever they wrap past midnight, if the rows are in order."""
    differences = durations.groupby(series).diff().dt.total_seconds().fillna(0)
    direction = np.sign(np.sign(differences).sum())
    is_new_day = differences * direction < 0
    if durations.max() >= _DAY or (differences[is_new_day].abs() < _MIN_JUMP_AT_MIDNIGHT).any():
        return durations
    days = is_new_day.groupby(series).cumsum() * int(direction)
    later: pd.Series = durations + (days - days.groupby(series).transform("min")) * _DAY
    return later


def _numeric_format(numbers: pd.Series) -> str | None:
    """Return the format in which all the numbers are dates, or `None`. Years stay numbers."""
    time_format = numeric.numeric_format(numbers)
    if time_format is None or time_format == "%Y" or (numbers % 1).any():
        return None
    times = numeric.from_numbers(numbers, time_format)
    # A count of ticks from zero passes through the range of Unix times, but starts in 1970.
    is_count = times.dt.tz is not None and times.min().year == 1970
    return None if times.hasnans or is_count else time_format


def choose_axis(
    frame: pd.DataFrame,
    series: SeriesNumbers,
    reserved: Sequence[Hashable],
    options: TimeOptions,
    notes: Notes,
) -> tuple[TimeAxis, Rows]:
    """Choose the times, and return them with the sorted rows.

    The index comes first, then a column that clearly holds times, and then the order of the rows.
    `reserved` columns have another role.
    """
    in_index = index_cells(frame, reserved)
    if found := typed_as_times(in_index):
        axis = TimeAxis.of(found, options, named=False)
        return axis, sort_rows(frame, series, axis.read(found, series.of_rows, frame))

    in_columns, times = column_cells(frame, reserved), None
    try:
        if found := find_cells(in_index, options):
            axis = TimeAxis.of(found, options, named=False)
            times = axis.read(found, series.of_rows, frame)
            # If years repeat, the error here leads to consecutive steps.
            if axis.kind == "numbers":
                return axis, sort_rows(frame, series, times)
        elif found := find_cells(in_columns, options):
            return _axis_in_columns(found, series, frame, options, notes)
        else:
            _refuse_counters(in_index, in_columns, series.of_rows)
    except ValueError as ambiguity:
        if options != TimeOptions():  # The user expects times.
            raise
        confirmation = (
            "" if "time=[]" in str(ambiguity) else " Pass time=[] if the rows are in order."
        )
        notes.explain(CONSECUTIVE, f"{ambiguity}{confirmation}")
        times = None
    # Duplicate dates in the index are an error, so this is outside the `try`.
    if times is not None:
        return axis, sort_rows(frame, series, times)
    if options != TimeOptions():
        raise ValueError(
            "time_format=, dayfirst= and timezone= need times to apply to. Name them in time=."
        )
    return TimeAxis(), sort_rows(frame, series, None)


def _axis_in_columns(
    cells: list[pd.Series],
    series: SeriesNumbers,
    frame: pd.DataFrame,
    options: TimeOptions,
    notes: Notes,
) -> tuple[TimeAxis, Rows]:
    """Use these columns as the time only if they are distinct, in order and evenly spaced."""
    axis = TimeAxis.of(cells, options)
    times = axis.read(cells, series.of_rows, frame)
    names = axis.columns[0] if len(cells) == 1 else list(axis.columns)
    has_time_name = len(cells) > 1 or is_named(cells[0].name, NAMES_OF_ANY_TIME)
    try:
        rows = sort_rows(frame, series, times)
    except ValueError as error:
        raise ValueError(f"It cannot use time={names!r} as it is. {error}") from None
    if problem := _times_problem(rows, needs_order=not has_time_name):
        raise ValueError(
            f"The times in {names!r} {problem}. Pass time={names!r} to use them anyway."
        )
    notes.add(f"took its times from {names!r} (pass time={names!r} to confirm, or time=[])")
    return axis, rows


def _times_problem(rows: Rows, needs_order: bool) -> str | None:
    differences = np.diff(rows.order)[rows.follows]
    if needs_order and (differences > 0).any() and (differences < 0).any():
        return "are in no order"
    spacings = np.diff(instants(rows.times))[rows.follows].astype("float64")
    if not len(spacings):
        return None
    typical = np.median(spacings)
    is_even = np.abs(spacings - typical) <= JITTER * typical
    return "are unevenly spaced" if is_even.mean() < _MIN_FRACTION_EVEN else None


def _differences(numbers: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return the change from each row to the next within its series."""
    order = np.argsort(series, kind="stable")
    return np.diff(numbers[order])[np.diff(series[order]) == 0]


def _refuse_counters(in_index: Columns, in_columns: Columns, series: np.ndarray) -> None:
    """Raise an error that names a column which may be the time, such as "step" or "week".

    `choose_axis` turns it into a warning. Such a column is used only if the user names it.
    """
    for name, cells in [*in_index.items(), *in_columns.items()]:
        has_numbers = holds_numbers(cells)
        if name == UNNAMED_INDEX and has_numbers and numeric.digit_format(cells) == "%Y":
            raise ValueError("The index may hold years. If so, pass frame.rename_axis('year').")
        if not is_named(name, f"{NAMES_OF_ANY_TIME}|{_COUNTER_NAMES}"):
            continue
        if pd.MultiIndex.from_arrays([series, cells]).has_duplicates:
            continue
        if not has_numbers:
            raise ValueError(
                f"{name!r} may hold times. Pass time={name!r} and their format in time_format=."
            )
        differences = _differences(cells.to_numpy("float64", na_value=np.nan), series)
        # An index that counts the rows says nothing new.
        counts_rows = name in in_index and (differences == 1).all()
        is_like_time = (
            (differences > 0).all() or (differences < 0).all() or cells.dtype.kind in "iu"
        )
        if is_like_time and not counts_rows:
            raise ValueError(f"{name!r} may hold times. Pass time={name!r} to use them.")


@dataclass(frozen=True)
class Keys:
    """The columns that identify a row: its series and its time."""

    series: Sequence[Hashable]
    axis: TimeAxis

    @classmethod
    def find(
        cls,
        frame: pd.DataFrame,
        time: Any,
        series: Any,
        targets: Sequence[Hashable],
        options: TimeOptions,
        notes: Notes,
    ) -> tuple[Self, Rows]:
        """Return the keys and the sorted rows. `time` and `series` are the user's arguments."""
        series_columns = tuple(lookup(frame, name).name for name in names_in(frame, series))
        numbers = number_series(frame, series_columns)
        if time is None:
            reserved = [*series_columns, *(lookup(frame, name).name for name in targets)]
            axis, rows = choose_axis(frame, numbers, reserved, options, notes)
            return cls(series_columns, axis), rows.note_dropped_rows(notes)
        cells = [time_cells(frame, name) for name in names_in(frame, time)]
        axis = TimeAxis.of(cells, options) if cells else TimeAxis()
        times = axis.read(cells, numbers.of_rows, frame) if cells else None
        return cls(series_columns, axis), sort_rows(frame, numbers, times).note_dropped_rows(notes)

    def columns_in(self, frame: pd.DataFrame) -> set[Hashable]:
        """Return the time and series columns that must not become drivers."""
        cells = [time_cells(frame, name) for name in self.axis.columns]
        return {*self.series, *consumed_columns(cells, self.axis.options)}

    def has_times(self, frame: pd.DataFrame) -> bool:
        return bool(self.axis.cells_in(frame, self.series))

    def note_unused_times(self, frame: pd.DataFrame, notes: Notes) -> None:
        """Warn if a forecaster that was fitted without times gets a frame indexed by them."""
        in_index = index_cells(frame, self.series)
        if any(holds_dates(cells) for cells in in_index.values()):
            reason = "Its training frame had no times. To use those of the index, fit it again."
            notes.explain(CONSECUTIVE, reason)

    def sort(self, frame: pd.DataFrame, notes: Notes) -> Rows:
        numbers = number_series(frame, self.series)
        if self.axis.kind == "rows":
            return sort_rows(frame, numbers, None)
        cells = self.axis.cells_in(frame, self.series)
        if not cells:
            where = f"in {list(self.axis.columns)}" if self.axis.columns else "as its index"
            example = ", such as a DatetimeIndex" if self.axis.kind == "dates" else ""
            raise ValueError(
                f"This forecaster was fitted on a frame with {self.axis.kind} {where}, and expects "
                f"times again{example}. Received a frame with a {type(frame.index).__name__} and "
                "no column of times."
            )
        times = self.axis.read(cells, numbers.of_rows, frame)
        return sort_rows(frame, numbers, times).note_dropped_rows(notes)
