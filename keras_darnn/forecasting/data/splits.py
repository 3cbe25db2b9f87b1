"""Choosing windows: for training, for validation, and for a backtest from a given start."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from keras_darnn._validation import refuse_ambiguous_date, warn
from keras_darnn.forecasting.data.frames import Rows, lookup
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.table import Table, last_of_each
from keras_darnn.forecasting.data.windows import Windows
from keras_darnn.forecasting.times.frequency import as_numbers
from keras_darnn.forecasting.times.numeric import from_numbers, numeric_format
from keras_darnn.forecasting.times.text import TimeOptions, from_text, is_date

# By default `_HORIZONS` horizons of each series are held out, within these fractions of its length.
_DEFAULT_HELD_OUT, _MAX_HELD_OUT, _HORIZONS = 0.1, 0.2, 1.5


class Windowing(ABC):
    """A recipe's choices on which rows can be forecast origins, and how the data is prepared."""

    takes_missing_values: ClassVar[bool]  # whether empty columns and future covariates are allowed
    uses_lookback: ClassVar[bool]  # whether a lookback, seasons, a calendar and bounds are inferred
    keeps_phase: ClassVar[bool]  # whether the hours of a holiday count as steps of a season
    scales_with_mean: ClassVar[bool]  # whether a constant or unseen target's scale follows its mean
    adjusts: ClassVar[bool]  # whether the targets are read as `AdjustedWindows`
    long_gaps: ClassVar[str]  # what happens to long gaps, as a template for the warning

    @abstractmethod
    def split(
        self, windows: Windows, is_training: np.ndarray, longest_window: int
    ) -> tuple[Windows, Windows]:
        """Return the training windows and the validation windows."""

    @abstractmethod
    def for_backtest(self, windows: Windows) -> Windows:
        """Return the windows whose forecast steps lie within the table."""

    @abstractmethod
    def last_origins(self, table: Table, last: np.ndarray, window: int, notes: Notes) -> np.ndarray:
        """Return the rows in `last` that can be forecast from. A series without labels has -1."""


class FixedWindows(Windowing):
    """A forecast reads `window` rows without a long gap, and no more."""

    takes_missing_values = uses_lookback = keeps_phase = scales_with_mean = adjusts = False
    long_gaps = "left out the windows across {}"

    def split(
        self, windows: Windows, is_training: np.ndarray, longest_window: int
    ) -> tuple[Windows, Windows]:
        """Split the windows, leaving out those whose forecast steps straddle the split.

        Validation uses only origins that a window of `longest_window` rows has too, so that
        forecasters with different windows are scored on the same forecasts.
        """
        horizon, windows = windows.spec.horizon, self.for_backtest(windows).labelled()
        longest_window = max(longest_window, windows.spec.window)
        ends_in_training = is_training[windows.origins + horizon]
        starts_after_training = ~is_training[windows.origins + 1]
        fits_longest = np.isin(windows.origins, windows.table.origins(longest_window, horizon))
        training = windows[ends_in_training]
        held_out = windows[starts_after_training & fits_longest]
        if len(training) < 2 or len(held_out) < 1:
            raise ValueError(
                f"Too few rows: {len(is_training)} rows give {len(training)} training and "
                f"{len(held_out)} validation windows, and at least 2 and 1 are needed. A window "
                f"takes {longest_window} + {horizon} rows without a long gap. Add rows, "
                "shorten `window` or `horizon`, or change `validation`."
            )
        return training, held_out

    def for_backtest(self, windows: Windows) -> Windows:
        spec = windows.spec
        return windows.at_rows(windows.table.origins(spec.window, spec.horizon))

    def last_origins(self, table: Table, last: np.ndarray, window: int, notes: Notes) -> np.ndarray:
        segment_start = np.searchsorted(table.segment, table.segment[last])
        n_rows = np.where(last < 0, 0, last - segment_start + 1)
        if n_rows.max() < window:
            raise ValueError(
                f"Too few rows: a forecast reads the last {window} rows up to the last observed "
                f"target, without a long gap. Received {n_rows.max()}."
            )
        for name in table.series_names[n_rows < window]:
            notes.add(f"left out series with fewer than {window} recent rows", name)
        return last[n_rows >= window]


class VariableLookback(Windowing):
    """A forecast reads whatever rows there are within `lookback` steps."""

    takes_missing_values = uses_lookback = keeps_phase = scales_with_mean = adjusts = True
    long_gaps = "read {} as missing values"

    def split(
        self, windows: Windows, is_training: np.ndarray, longest_window: int
    ) -> tuple[Windows, Windows]:
        """Use every row with a label before and after it as an origin. Either part may be empty."""
        everything = with_all_labels(windows)
        last_labels = last_of_each(windows.table.series, windows.table.observed & is_training)
        training = replace(everything, last_labels=last_labels).labelled()
        starts_after_training = ~is_training[everything.origins + 1]
        held_out = everything[starts_after_training & windows.table.observed[everything.origins]]
        return training, held_out

    def for_backtest(self, windows: Windows) -> Windows:
        """Keep the windows with `window` rows of history, and all those of a shorter series."""
        windows = windows.complete()
        is_full = windows.history_length() >= windows.spec.window
        return windows[is_full | ~np.isin(windows.series, windows.series[is_full])]

    def last_origins(self, table: Table, last: np.ndarray, window: int, notes: Notes) -> np.ndarray:
        if not table.observed.any():
            raise ValueError("Too few rows: the frame has no observed target to forecast from.")
        for name in table.series_names[last < 0]:
            notes.add("left out series with no observed target", name)
        origins = last[last >= 0]
        is_short = table.position[origins] + 1 < window
        for name in table.series_names[table.series[origins[is_short]]]:
            notes.add(f"forecast from fewer than {window} rows", name)
        return origins


def count_training_rows(
    rows: Rows, targets: Sequence[Hashable], validation: Any, horizon: int, adjusts: bool
) -> np.ndarray:
    """Return the number of training rows in each series.

    Rows after its last label do not count towards a fraction, nor with `adjusts` do leading zeros.
    """
    has_label = np.any([lookup(rows.frame, name).notna() for name in targets], axis=0)
    last_label = last_of_each(rows.series, has_label[rows.order])
    lengths = np.where(last_label < 0, 0, rows.position[last_label] + 1)
    counted = lengths
    if adjusts:
        is_zero = np.all([lookup(rows.frame, name).isin([0]) for name in targets], axis=0)
        has_begun = pd.Series((has_label & ~is_zero)[rows.order]).groupby(rows.series).cummax()
        counted = np.maximum(lengths - np.bincount(rows.series, ~has_begun), 0)
    if validation is None:
        held_out = np.clip(
            _HORIZONS * horizon, _DEFAULT_HELD_OUT * counted, _MAX_HELD_OUT * counted
        )
        n_training = lengths - np.rint(held_out).astype(int)
    elif isinstance(validation, numbers.Integral) and int(validation) > 0:
        n_training = lengths - int(validation)
    elif isinstance(validation, numbers.Real) and 0 < float(validation) < 1:
        n_training = lengths - np.rint(counted * float(validation)).astype(int)
    else:
        received = repr(validation)
        if pd.api.types.is_list_like(validation):  # as in Keras's `fit(x, y)`
            received = f"a {type(validation).__name__}. One frame holds all columns and rows."
        raise ValueError(
            "`validation` must be a fraction between 0 and 1, or a positive number of rows. "
            f"Received: {received}"
        )
    if lengths.any() and n_training.max() < 1:
        raise ValueError(
            f"Too few rows: validation={validation} leaves none of {lengths.max()} for training."
        )
    return n_training


def with_all_labels(windows: Windows) -> Windows:
    """Return every window of the same table that has a past and a label, however short."""
    table = windows.table
    last_labels = last_of_each(table.series, table.observed)
    windows = replace(windows, last_labels=last_labels).at_rows(np.arange(len(table.series)))
    _, n_labels_behind = windows.total("targets", np.zeros(1, int), windows.spec.lookback)
    return windows[n_labels_behind.any(axis=1)].labelled()


def starting_at(windows: Windows, start: Any, dayfirst: bool | None = None) -> Windows:
    """Return the windows whose steps all lie at or after `start`, a time or a row position.

    A whole number is a position if a series is that long. Otherwise it is a time, such as a year.
    """
    table = windows.table
    first_forecast_rows = windows.origins + 1
    if _is_position(start, table):
        chosen = clock_of(table, start)[first_forecast_rows] >= int(start)
        _warn_if_year(int(start), table.times)
    else:
        if dayfirst is None or not is_date(str(start)):
            refuse_ambiguous_date(start)
        time = _as_time(start, table.times, dayfirst)
        # A position past the last row must not pass for a time before the first.
        if isinstance(start, numbers.Integral) and (time is None or time < _earliest(table.times)):
            chosen = np.zeros(len(windows), bool)
        elif time is None:
            raise ValueError(
                "`start` must be a row position or a time like the frame's, which begins at "
                f"{table.times.min()}. Received: {start!r}"
            )
        else:
            chosen = np.asarray(table.times[first_forecast_rows] >= time)
    if not chosen.any():
        spec = windows.spec
        raise ValueError(
            f"No forecast lies at or after start={start!r}. The frame runs from "
            f"{table.times.min()} to {table.times.max()}, and a forecast takes {spec.window} "
            f"rows before it and {spec.horizon} for its steps, without a long gap."
        )
    return windows[chosen]


def clock_of(table: Table, start: Any) -> np.ndarray:
    """Return each row's position or time, whichever `start` is, as a number."""
    if not _is_position(start, table):
        return as_numbers(table.times)
    return np.asarray(table.position - _series_lengths(table)[table.series] * (start < 0))


def _is_position(start: Any, table: Table) -> bool:
    return isinstance(start, numbers.Integral) and int(start) < _series_lengths(table).max()


def _series_lengths(table: Table) -> np.ndarray:
    """How many rows each series has in the frame."""
    every_row = np.ones(len(table.series), bool)
    return table.position[last_of_each(table.series, every_row)] + 1


def _warn_if_year(position: int, times: pd.Index) -> None:
    if isinstance(times, pd.DatetimeIndex) and times.min().year < position <= times.max().year:
        warn(f"start={position} is a row position. For the year, pass start='{position}-01-01'.")


def _earliest(times: pd.Index) -> Any:
    """The first time, or for dates the start of its year."""
    first = times.min()
    return first.normalize().replace(month=1, day=1) if isinstance(first, pd.Timestamp) else first


def _as_time(start: Any, times: pd.Index, dayfirst: bool | None) -> Any:
    """Return `start` in a form that compares with `times`, or `None` if it has none."""
    time: Any
    try:
        if isinstance(times, pd.DatetimeIndex):
            time = _as_date(start, times, dayfirst)
        elif isinstance(times, pd.TimedeltaIndex):
            time = None if isinstance(start, numbers.Real) else pd.Timedelta(start)
        else:
            time = float(start)
    except (ValueError, TypeError):
        return None
    return None if pd.isna(time) else time


def _as_date(start: Any, times: pd.DatetimeIndex, dayfirst: bool | None) -> pd.Timestamp | None:
    if isinstance(start, numbers.Real):
        number = pd.Series([float(start)])
        time_format = numeric_format(number)
        if time_format is None:
            return None
        time = pd.Timestamp(from_numbers(number, time_format).iloc[0])
    else:
        time = (
            start.start_time if isinstance(start, pd.Period) else _parse_date(str(start), dayfirst)
        )
    if time.tz is not None and times.tz is not None:
        return time
    # If either lacks a zone, `start` is read as the frame's local time.
    return time.tz_localize(times.tz, ambiguous=True, nonexistent="shift_forward")


def _parse_date(start: str, dayfirst: bool | None) -> pd.Timestamp:
    """Parse a date as the frame's own dates are parsed. pandas reads a year or a month."""
    if not is_date(start):
        return pd.Timestamp(start)
    return pd.Timestamp(from_text(pd.Series([start]), TimeOptions(dayfirst=dayfirst)).iloc[0])
