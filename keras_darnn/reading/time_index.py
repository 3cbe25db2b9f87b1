"""Finding the columns that tell the time, and making the index from them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from keras_darnn.data.names import find_column
from keras_darnn.reading import times
from keras_darnn.reading.cells import mostly, refuse_any
from keras_darnn.reading.read_options import ReadOptions

_TIME_NAMES = (
    "date|time|date ?time|time ?stamp|ts|ds|dt|epoch|unix ?time|day|month|period"
    "|datum|zeit|uhrzeit|zeitstempel|fecha|hora|heure"
)
_ENDS_LIKE_A_TIME_NAME = ".*(date|time|day|stamp)"


class _Part(NamedTuple):
    """A part of a time that may have a column of numbers to itself."""

    name: str
    column_names: str  # A regular expression.
    allowed: range


_YEAR = _Part("year", "year|yr|yyyy|yy", range(1678, 2262))  # What pandas holds in nanoseconds.
_MONTH = _Part("month", "month|mnth|mo|mm", range(1, 13))
_DAY = _Part("day", "day|dy|dd", range(1, 32))
_HOUR = _Part("hour", "hour|hr|hh|stunde|hora|heure", range(25))  # Some count from 1 to 24.
_MINUTE = _Part("minute", "minute", range(60))
_DATE_PARTS = (_YEAR, _MONTH, _DAY)
_TIME_OF_DAY_PARTS = (_HOUR, _MINUTE)
_ALL_PARTS = _DATE_PARTS + _TIME_OF_DAY_PARTS

# A column is a part if more than this share of it fits, so that a few bad cells get reported.
_SHARE_THAT_FITS = 0.9
_EARLIEST_EXCEL_DAY, _LATEST_EXCEL_DAY = 20_000, 60_000  # 1954 and 2064
_LARGEST_NUMERIC_DATE = 10**8  # 20240315 has eight digits. More must hold a time of day.
_SMALLEST_HOUR_WITH_MINUTES = 100  # 930 is half past nine.


def is_time_name(name: str) -> bool:
    return _is_named(name, _TIME_NAMES)


def find_time_columns(frame: pd.DataFrame, options: ReadOptions) -> list[str]:
    """Return the column of dates, then any that add the time of day; or year, month and so on."""
    if options.time is not None:
        return [str(find_column(name, frame.columns)) for name in options.time]

    date_columns = [name for name in frame.columns if holds_dates(frame[name])]
    if not date_columns:
        part_columns = _find_part_columns(frame, _ALL_PARTS)
        if len(part_columns) > 1:
            return part_columns
        date_columns = [name for name in frame.columns if _may_hold_dates(frame[name], options)]
    if not date_columns:
        if options.time_format:
            raise ValueError("time_format= needs a column to apply to. Name it in time=.")
        return []

    date_column = _choose_date_column(date_columns)
    if _includes_time_of_day(frame[date_column]):
        return [date_column]
    return [date_column, *_find_time_of_day_columns(frame, date_column)]


def set_time_index(frame: pd.DataFrame, names: list[str], options: ReadOptions) -> pd.DataFrame:
    """Index the rows by time, oldest first. Numbers such as an hour also stay as columns."""
    columns = [frame[name] for name in names]
    for column in columns:
        refuse_any(
            column, column.isna(), "leaves a row with no time. Fill it, or pass skip_lines=."
        )

    if len(columns) > 1 and _holds_part(columns[0], _YEAR) and not options.time_format:
        row_times = _times_from_parts(columns)
        index_name = "time"
        dropped = []
    else:
        row_times = _add_time_of_day(_column_to_times(columns[0], options), columns[1:])
        index_name = names[0]
        dropped = [names[0], *(name for name in names[1:] if not is_numeric_dtype(frame[name]))]

    row_times = times.in_timezone(row_times, options.timezone)
    index = pd.DatetimeIndex(row_times, name=index_name).as_unit("us")
    frame = frame.drop(columns=dropped).set_axis(index)
    return frame if index.is_monotonic_increasing else frame.sort_index(kind="stable")


def holds_dates(column: pd.Series) -> bool:
    if is_numeric_dtype(column):
        return False
    if is_datetime64_any_dtype(column):
        return True
    if not mostly(column, times.is_date):
        return False
    if mostly(column, times.is_time_of_day):
        # 10.03.04 could be a date or a time of day, but no date has a month 00.
        return not column.str.contains(".00.", regex=False).any()
    return True


def _holds_times_of_day(column: pd.Series) -> bool:
    is_text = column.dtype.kind == "O"
    return is_text and mostly(column, times.is_time_of_day) and not holds_dates(column)


def _is_named(name: str, pattern: str) -> bool:
    """Match a name whatever its case, numbering ("1:Date") and unit or zone ("time (UTC)")."""
    without_brackets = re.sub(r"[(\[].*", " ", name.lower())
    words = without_brackets.replace("_", " ")
    without_digits_or_zone = re.sub(r"[\W\d]+|\b(utc|gmt|local)\b", " ", words)
    return bool(re.fullmatch(pattern, without_digits_or_zone.strip()))


def _choose_date_column(date_columns: list[str]) -> str:
    """Return the only one, or the only one that is named like a time."""
    if len(date_columns) == 1:
        return date_columns[0]
    named = [name for name in date_columns if is_time_name(name)]
    if len(named) != 1:
        raise ValueError(f"Several columns hold times. Pass time= one of {date_columns}.")
    return named[0]


def _may_hold_dates(column: pd.Series, options: ReadOptions) -> bool:
    """Whether a column is named like a time, and holds more than a counter or times of day."""
    name = str(column.name)
    holds_numbers = is_numeric_dtype(column) and not column.isna().all()
    if is_time_name(name):
        if not holds_numbers:
            return mostly(column, _may_be_date)
        return _are_plausible_times(column) or options.time_format is not None
    if holds_numbers and _is_named(name, _ENDS_LIKE_A_TIME_NAME):
        # A trade_date runs in order, and a response_time does not.
        in_order = column.is_monotonic_increasing or column.is_monotonic_decreasing
        return in_order and _are_plausible_times(column)
    return False


def _may_be_date(cell: str) -> bool:
    """Whether the cell has two numbers or a year, as a date in an unknown spelling would."""
    return bool(re.search(r"\d\D+\d|\d{4}", cell)) and not times.is_time_of_day(cell)


def _are_plausible_times(numbers: pd.Series) -> bool:
    if times.numeric_format(numbers):
        return True
    return bool(numbers.min() > _EARLIEST_EXCEL_DAY and numbers.max() < _LATEST_EXCEL_DAY)


def _includes_time_of_day(dates: pd.Series) -> bool:
    if is_datetime64_any_dtype(dates):
        filled = dates.dropna()
        return bool((filled != filled.dt.normalize()).any())
    if is_numeric_dtype(dates):
        return bool(dates.max() > _LARGEST_NUMERIC_DATE)
    return bool(dates.astype(str).str.contains(r"\d:\d\d|T\d").any())  # 14:30 or T1430


def _find_time_of_day_columns(frame: pd.DataFrame, date_column: str) -> list[str]:
    candidates = [name for name in frame.columns if _holds_times_of_day(frame[name])]
    named = [
        name for name in candidates if is_time_name(name) or _is_named(name, _HOUR.column_names)
    ]
    if len(named) == 1:
        return named
    if part_columns := _find_part_columns(frame, _TIME_OF_DAY_PARTS):
        return part_columns
    # Beside dates that never repeat, a time of day is something measured, such as a sunrise.
    if not frame[date_column].duplicated().any():
        return []

    if not candidates:
        numeric_columns = frame.select_dtypes("number").columns
        candidates = [name for name in numeric_columns if _is_named(name, "time")]
    if candidates:
        raise ValueError(
            f"The dates repeat, and {candidates} may hold the time of day. "
            f"Pass time={[date_column, candidates[0]]} if so, "
            f"or time={date_column!r} for the date alone."
        )
    return []


def _find_part_columns(frame: pd.DataFrame, parts: Sequence[_Part]) -> list[str]:
    """Return a column for each of the parts, as far as the first that has none."""
    found = []
    for part in parts:
        named = [name for name in frame.columns if _is_named(name, part.column_names)]
        fitting = [name for name in named if _holds_part(frame[name], part)]
        if not fitting:
            break
        found.append(fitting[0])
    return found


def _holds_part(column: pd.Series, part: _Part) -> bool:
    return _fits_part(column.dropna(), part).mean() > _SHARE_THAT_FITS


def _fits_part(column: pd.Series, part: _Part) -> pd.Series:
    """Whether each cell is a number that the part allows."""
    if column.dtype.kind not in "iuf":  # True would pass for 1.
        return pd.Series(False, column.index)
    return column.isin(part.allowed)


def _by_part(columns: list[pd.Series], parts: Sequence[_Part]) -> dict[str, pd.Series]:
    """Pair the columns with the first parts, by name, and refuse a cell that does not fit."""
    if len(columns) > len(parts):
        raise ValueError("time= names more columns than a time has parts, down to the minute.")
    by_part = {}
    for part, column in zip(parts, columns, strict=False):
        problem = f"is no {part.name}. Mend it, or pass other time=."
        refuse_any(column, ~_fits_part(column, part), problem)
        by_part[part.name] = column
    return by_part


def _times_from_parts(columns: list[pd.Series]) -> pd.Series:
    """Make times from a year, a month and so on. A month with no day means its first."""
    parts = pd.DataFrame({"day": 1} | _by_part(columns, _ALL_PARTS))
    row_times = pd.to_datetime(parts, errors="coerce")
    date_columns = columns[: len(_DATE_PARTS)]
    refuse_any(date_columns[-1], row_times.isna(), "is not a day of its month. Mend it.")
    return row_times


def _add_time_of_day(dates: pd.Series, columns: list[pd.Series]) -> pd.Series:
    """Add what `columns` hold: nothing, text such as 9:30, 930, or an hour and perhaps a minute."""
    if len(columns) == 1:
        (column,) = columns
        if not is_numeric_dtype(column):
            return times.add_times_of_day(dates.dt.tz_localize(None), column.astype(str), column)
        if column.max() >= _SMALLEST_HOUR_WITH_MINUTES:
            return times.add_times_of_day(dates, column.astype(str).str.zfill(4), column)
    for unit, counts in _by_part(columns, _TIME_OF_DAY_PARTS).items():
        dates = dates + counts * pd.Timedelta(f"1 {unit}")
    return dates


def _column_to_times(column: pd.Series, options: ReadOptions) -> pd.Series:
    if is_datetime64_any_dtype(column):
        return column
    if options.time_format:
        return times.formatted_times(column, options.time_format)
    if not is_numeric_dtype(column):
        return times.to_times(column, options.dayfirst)

    time_format = "%Y" if _holds_part(column, _YEAR) else times.numeric_format(column)
    if time_format is None:
        raise ValueError(
            f"Column {column.name!r} holds numbers such as {column.iloc[0]}, not dates. Pass "
            "time_format='excel' for a spreadsheet's day numbers, time_format='s' for Unix "
            "seconds, or time=[] to take the rows as consecutive steps."
        )
    return times.formatted_times(column, time_format)
