"""The two ways of cutting a table into windows, and of splitting those for training."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from keras_darnn.data.frames import lookup
from keras_darnn.data.notes import Notes
from keras_darnn.data.rows import Rows
from keras_darnn.data.table import Table, last_of_each
from keras_darnn.data.windows import Windows

# Unless the user says otherwise, the first share of each series is held out. More is, up to the
# second, where that would be less than so many horizons.
_USUAL_SHARE, _LARGEST_SHARE, _HORIZONS = 0.1, 0.2, 1.5


@dataclass(frozen=True)
class Windowing(ABC):
    """Which rows can be the origins of forecasts, and how the rows around them are read."""

    takes_missing_values: ClassVar[bool]  # in whole columns, and in known values ahead
    reads_history: ClassVar[bool]  # beyond the window: seasons, the calendar, a series' bounds
    long_gaps: ClassVar[str]  # what becomes of them, for a warning

    adjusts: bool = False  # whether the targets are read as `AdjustedWindows`

    @abstractmethod
    def split(
        self, windows: Windows, is_training: np.ndarray, longest_window: int
    ) -> tuple[Windows, Windows]:
        """The training and the validation windows."""

    @abstractmethod
    def for_backtest(self, windows: Windows) -> Windows:
        """The windows whose forecast steps lie within the table."""

    @abstractmethod
    def last_origins(self, table: Table, last: np.ndarray, window: int, notes: Notes) -> np.ndarray:
        """Of each series' `last` row, or -1 if it has none, those that can be forecast from."""


class FixedWindows(Windowing):
    """A forecast reads `window` rows without a long gap, and no more."""

    takes_missing_values = reads_history = False
    long_gaps = "left out the windows across {}"

    def split(
        self, windows: Windows, is_training: np.ndarray, longest_window: int
    ) -> tuple[Windows, Windows]:
        """A window whose forecast steps lie on both sides of the split belongs to neither.

        Validation keeps to the origins that a window of `longest_window` rows has too, so that
        forecasters with different windows are scored on the same forecasts.
        """
        horizon, windows = windows.geometry.horizon, self.for_backtest(windows).labelled()
        longest_window = max(longest_window, windows.geometry.window)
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
        geometry = windows.geometry
        return windows.at_rows(windows.table.origins(geometry.window, geometry.horizon))

    def last_origins(self, table: Table, last: np.ndarray, window: int, notes: Notes) -> np.ndarray:
        stretch_start = np.searchsorted(table.stretch, table.stretch[last])
        n_rows = np.where(last < 0, 0, last - stretch_start + 1)
        if n_rows.max() < window:
            raise ValueError(
                f"Too few rows: a forecast reads the last {window} rows up to the last observed "
                f"target, without a long gap. Received {n_rows.max()}."
            )
        for name in table.series_names[n_rows < window]:
            notes.add(f"left out series with fewer than {window} recent rows", name)
        return last[n_rows >= window]


class AnyHistory(Windowing):
    """A forecast reads whatever rows there are within `lookback` steps."""

    takes_missing_values = reads_history = True
    long_gaps = "read {} as missing values"

    def split(
        self, windows: Windows, is_training: np.ndarray, longest_window: int
    ) -> tuple[Windows, Windows]:
        """Any row with a label behind it and one ahead is an origin. Either part may be empty."""
        everything = with_all_labels(windows)
        last_labels = last_of_each(windows.table.series, windows.table.observed & is_training)
        training = replace(everything, last_labels=last_labels).labelled()
        starts_after_training = ~is_training[everything.origins + 1]
        held_out = everything[starts_after_training & windows.table.observed[everything.origins]]
        return training, held_out

    def for_backtest(self, windows: Windows) -> Windows:
        """Those with `window` rows behind them, and all of a series too short to have any."""
        windows = windows.complete()
        is_full = windows.rows_before() >= windows.geometry.window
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
    """How many of each series' rows are for training.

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
        held_out = np.clip(_HORIZONS * horizon, _USUAL_SHARE * counted, _LARGEST_SHARE * counted)
        n_training = lengths - np.rint(held_out).astype(int)
    elif isinstance(validation, numbers.Integral) and int(validation) > 0:
        n_training = lengths - int(validation)
    elif isinstance(validation, numbers.Real) and 0 < float(validation) < 1:
        n_training = lengths - np.rint(counted * float(validation)).astype(int)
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


def with_all_labels(windows: Windows) -> Windows:
    """Every window of the same table that can be learned from, however few rows it has."""
    table = windows.table
    last_labels = last_of_each(table.series, table.observed)
    windows = replace(windows, origins=np.arange(len(table.series)), last_labels=last_labels)
    _, n_labels_behind = windows.total("targets", np.zeros(1, int), windows.geometry.lookback)
    return windows[n_labels_behind.any(axis=1)].labelled()
