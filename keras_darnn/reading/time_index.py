"""Finding the columns that tell the time, and making the index from them."""

import re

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
_PART_NAMES = {
    "year": "year|yr|yyyy|yy",
    "month": "month|mnth|mo|mm",
    "day": "day|dy|dd",
    "hour": "hour|hr|hh|stunde|hora|heure",
    "minute": "minute",
}
_PART_RANGES = {
    "year": (1678, 2261),
    "month": (1, 12),
    "day": (1, 31),
    "hour": (0, 24),
    "minute": (0, 59),
}


def is_time_name(name: str) -> bool:
    return _is_named(name, _TIME_NAMES)


def find_time_columns(frame: pd.DataFrame, options: ReadOptions) -> list[str]:
    """Return the column of dates, then any that add the time of day; or year, month and so on."""
    if options.time is not None:
        return [str(find_column(name, frame.columns)) for name in options.time]

    dates = [name for name in frame.columns if holds_dates(frame[name])]
    named = [name for name in frame.columns if is_time_name(name)]
    if not dates and len(parts := _find_parts(frame, list(_PART_NAMES))) > 1:
        return parts
    dates = dates or [name for name in frame.columns if _may_hold_dates(frame[name], options)]
    if len(dates) > 1 and len(set(dates) & set(named)) != 1:
        raise ValueError(f"Several columns hold times. Pass time= one of {dates}.")
    if not dates:
        if options.time_format:
            raise ValueError("time_format= needs a column to apply to. Name it in time=.")
        return []

    date = next((name for name in dates if name in named), dates[0])
    if _has_time_of_day(frame[date]):
        return [date]
    return [date, *_find_time_of_day(frame, date)]


def set_time_index(frame: pd.DataFrame, names: list[str], options: ReadOptions) -> pd.DataFrame:
    """Index the rows by time, oldest first. Numbers such as an hour also stay as columns."""
    columns = [frame[name] for name in names]
    for column in columns:
        refuse_any(
            column, column.isna(), "leaves a row with no time. Fill it, or pass skip_lines=."
        )

    if len(columns) > 1 and _holds_part(columns[0], "year") and not options.time_format:
        stamps, index_name, used = _assemble(columns), "time", []
    else:
        stamps, index_name = _combine(columns, options), names[0]
        used = [names[0], *(name for name in names[1:] if not is_numeric_dtype(frame[name]))]

    index = pd.DatetimeIndex(times.in_timezone(stamps, options), name=index_name).as_unit("us")
    frame = frame.drop(columns=used).set_axis(index)
    return frame if index.is_monotonic_increasing else frame.sort_index(kind="stable")


def holds_dates(column: pd.Series) -> bool:
    if is_numeric_dtype(column):
        return False
    if is_datetime64_any_dtype(column):
        return True
    # 10.03.04 could be a date or a time of day, but no date has a month 00.
    return mostly(column, times.is_date) and not (
        mostly(column, times.is_clock) and column.str.contains(".00.", regex=False).any()
    )


def _holds_clocks(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and mostly(column, times.is_clock) and not holds_dates(column)


def _is_named(name: str, pattern: str) -> bool:
    """Match a name whatever its case, numbering ("1:Date") and unit or zone ("time (UTC)")."""
    words = re.sub(r"[\W\d_]+|\b(utc|gmt|local)\b", " ", re.sub(r"[(\[].*|_", " ", name.lower()))
    return bool(re.fullmatch(pattern, words.strip()))


def _may_hold_dates(column: pd.Series, options: ReadOptions) -> bool:
    """Whether a column is named like a time, and holds more than a counter or times of day."""
    named = is_time_name(str(column.name))
    if not (named or _is_named(str(column.name), ".*(date|time|day|stamp)")):
        return False
    if not is_numeric_dtype(column) or column.isna().all():
        return named and mostly(column, _may_be_date)
    # A trade_date runs in order, and a response_time does not.
    ordered = column.is_monotonic_increasing or column.is_monotonic_decreasing
    plausible = times.numeric_format(column) or _looks_like_excel_days(column)
    return bool(plausible and (named or ordered)) or (named and options.time_format is not None)


def _may_be_date(cell: str) -> bool:
    return bool(re.search(r"\d\D+\d|\d{4}", cell)) and not times.is_clock(cell)


def _looks_like_excel_days(numbers: pd.Series) -> bool:
    return bool(numbers.min() > 20_000 and numbers.max() < 60_000)


def _has_time_of_day(column: pd.Series) -> bool:
    if is_datetime64_any_dtype(column):
        return bool((column.dropna() != column.dropna().dt.normalize()).any())
    if is_numeric_dtype(column):
        return bool(column.max() > 10**8)
    return bool(column.astype(str).str.contains(r"\d:\d\d|T\d").any())


def _find_time_of_day(frame: pd.DataFrame, date: str) -> list[str]:
    clocks = [name for name in frame.columns if _holds_clocks(frame[name])]
    named = [name for name in clocks if is_time_name(name) or _is_named(name, _PART_NAMES["hour"])]
    if len(named) == 1:
        return named
    if hours := _find_parts(frame, ["hour", "minute"]):
        return hours
    # Beside dates that never repeat, a time of day is something measured, such as a sunrise.
    if not frame[date].duplicated().any():
        return []
    numbers = [name for name in frame.select_dtypes("number") if _is_named(str(name), "time")]
    if doubtful := clocks or numbers:
        raise ValueError(
            f"The dates repeat, and {doubtful} may hold the time of day. "
            f"Pass time={[date, doubtful[0]]} if so, or time={date!r} for the date alone."
        )
    return []


def _find_parts(frame: pd.DataFrame, parts: list[str]) -> list[str]:
    """Return a column for each of the parts, as far as the first that has none."""
    found = []
    for part in parts:
        names = [name for name in frame.columns if _is_named(name, _PART_NAMES[part])]
        names = [name for name in names if _holds_part(frame[name], part)]
        if not names:
            break
        found.append(names[0])
    return found


def _holds_part(column: pd.Series, part: str) -> bool:
    return _is_part(column.dropna(), part).mean() > 0.9


def _is_part(column: pd.Series, part: str) -> pd.Series:
    low, high = _PART_RANGES[part]
    return column.isin(range(low, high + 1)) & (column.dtype.kind in "iuf")


def _checked_parts(columns: list[pd.Series], parts: list[str]) -> dict[str, pd.Series]:
    if len(columns) > len(parts):
        raise ValueError("time= names more columns than a time has parts, down to the minute.")
    checked = dict(zip(parts, columns, strict=False))
    for part, column in checked.items():
        refuse_any(column, ~_is_part(column, part), f"is no {part}. Mend it, or pass other time=.")
    return checked


def _assemble(columns: list[pd.Series]) -> pd.Series:
    parts = pd.DataFrame({"day": 1} | _checked_parts(columns, list(_PART_NAMES)))
    stamps = pd.to_datetime(parts, errors="coerce")
    refuse_any(columns[:3][-1], stamps.isna(), "is not a day of its month. Mend it.")
    return stamps


def _combine(columns: list[pd.Series], options: ReadOptions) -> pd.Series:
    date, *rest = columns
    stamps = _to_stamps(date, options)
    if len(rest) == 1 and not is_numeric_dtype(rest[0]):
        return times.add_clocks(stamps.dt.tz_localize(None), rest[0].astype(str), rest[0])
    if len(rest) == 1 and rest[0].max() >= 100:  # 930 is half past nine.
        return times.add_clocks(stamps, rest[0].astype(str).str.zfill(4), rest[0])
    for part, column in _checked_parts(rest, ["hour", "minute"]).items():
        stamps = stamps + column * pd.Timedelta(f"1 {part}")
    return stamps


def _to_stamps(column: pd.Series, options: ReadOptions) -> pd.Series:
    if is_datetime64_any_dtype(column):
        return column
    if options.time_format:
        return times.formatted_times(column, options.time_format)
    if not is_numeric_dtype(column):
        return times.to_times(column, options.dayfirst)

    spelling = "%Y" if _holds_part(column, "year") else times.numeric_format(column)
    if spelling is None:
        raise ValueError(
            f"Column {column.name!r} holds numbers such as {column.iloc[0]}, not dates. Pass "
            "time_format='excel' for a spreadsheet's day numbers, time_format='s' for Unix "
            "seconds, or time=[] to take the rows as consecutive steps."
        )
    return times.formatted_times(column, spelling)
