"""Tables whose times run across the page, as names of columns."""

import re
from collections.abc import Sequence

import pandas as pd

from keras_darnn._validation import shorten, warn
from keras_darnn.forecasting.reading import limits
from keras_darnn.forecasting.times.numeric import month_number
from keras_darnn.forecasting.times.text import is_date

_MIN_TIMES = 4
_YEAR = re.compile(r"(?:1[789]|20)\d\d")
_LONGEST_STEP_IN_YEARS = 10


def times_across(names: Sequence[str]) -> list[int]:
    """Return the positions of the names that are dates, months or years, if four or more are."""
    times = [_without_code(name) for name in names]
    for is_time in (is_date, month_number, _YEAR.fullmatch):
        positions = [i for i, time in enumerate(times) if is_time(time)]
        is_one_run = bool(positions) and positions[-1] - positions[0] == len(positions) - 1
        if is_one_run and len(positions) >= _MIN_TIMES:
            found = [times[i] for i in positions]
            return positions if not found[0].isdigit() or _are_years(found) else []
    return []


def warn_if_wide(frame: pd.DataFrame) -> None:
    if positions := times_across(list(frame.columns)):
        first, last = frame.columns[positions[0]], frame.columns[positions[-1]]
        warn(
            f"The columns from {first!r} to {last!r} are named like times. "
            "Pass wide=True for a row at each of them, or wide=False to keep them."
        )


def to_long(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str] | None]:
    """Melt the table to long form. Also return its time column, unless that holds months."""
    positions = times_across(list(frame.columns))
    if not positions:
        raise ValueError(
            f"wide=True needs {_MIN_TIMES} or more columns named by dates, years or months. "
            f"The columns are {shorten(list(frame.columns))}."
        )
    labels, values = _split_labels(frame.iloc[:, : positions[0]]), frame.iloc[:, positions]
    limits.check_shape(values.size, labels.shape[1] + 2)
    # Repeated beside each month, a year's total would leak its later months.
    if totals := list(frame.columns[positions[-1] + 1 :]):
        warn(f"Left out the columns after the times: {shorten(totals)}.")

    times = [_without_code(name) for name in values.columns]
    time_name = "month" if month_number(times[0]) else "time"
    long = labels.loc[labels.index.repeat(len(times))].reset_index(drop=True)
    long.insert(0, time_name, times * len(frame), allow_duplicates=True)
    long.insert(long.shape[1], "value", values.to_numpy().ravel(), allow_duplicates=True)
    if long.columns.has_duplicates:
        raise ValueError(
            f"wide=True makes the columns {time_name!r} and 'value'. Rename the file's."
        )
    long.index = pd.RangeIndex(1, len(long) + 1, name="row")
    return long.infer_objects(), None if time_name == "month" else [time_name]


def _without_code(name: str) -> str:
    """Remove a suffix in brackets, as in the World Bank's "1980 [YR1980]"."""
    return name.partition(" [")[0]


def _are_years(numbers: list[str]) -> bool:
    steps = pd.Series(numbers).astype(int).diff().dropna()
    is_in_order = (steps > 0).all() or (steps < 0).all()
    return bool(is_in_order and steps.abs().max() <= _LONGEST_STEP_IN_YEARS)


def _split_labels(labels: pd.DataFrame) -> pd.DataFrame:
    """Eurostat packs its labels into one column, named as in "unit,geo\\\\TIME_PERIOD"."""
    if labels.shape[1] != 1 or "\\" not in labels.columns[0]:
        return labels
    names = labels.columns[0].partition("\\")[0].split(",")
    split = labels.iloc[:, 0].astype(str).str.split(",", expand=True)
    return split.set_axis(names, axis="columns") if split.shape[1] == len(names) else labels
