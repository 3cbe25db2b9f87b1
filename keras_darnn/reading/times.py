"""Dates and times of day as people write them. One column keeps to one spelling."""

import re
from typing import NamedTuple

import pandas as pd

from keras_darnn.reading.cells import map_distinct, refuse_any

_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_YEAR = r"(?:1[6-9]|2[01])\d\d"  # 1600 to 2199
_LONG_OR_SHORT_YEAR = rf"(?:{_YEAR}|\d\d)"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_DATE = "|".join(
    [
        rf"{_YEAR}[-/.年] ?\d\d?[-/.月] ?\d\d?[.日]?",  # 2024-03-15, 2024年3月15日
        rf"{_YEAR}[-/]\d\d?",  # 2024-03
        rf"{_YEAR}M\d\d",  # 2024M03
        rf"{_YEAR}[- ]?Q[1-4]",  # 2024-Q1
        rf"{_YEAR}[01]\d[0-3]\d(?=[T ])",  # 20240315, if a time of day follows
        rf"\d\d?[-/.] ?\d\d?[-/.] ?{_LONG_OR_SHORT_YEAR}",  # 15.03.2024, 3/15/24
        rf"\d\d?/{_YEAR}",  # 03/2024
        rf"Q[1-4][- ]{_YEAR}",  # Q1 2024
        rf"(?:{_DAY}[-/. ]*)?{_MONTH}[-/., ]*{_LONG_OR_SHORT_YEAR}",  # 15-Mar-24, Mar 2024
        rf"{_MONTH}[-/. ]+{_DAY}[-/, ]+{_LONG_OR_SHORT_YEAR}",  # March 15th, 2024
        rf"{_YEAR}[-/ ]{_MONTH}(?:[-/ ]\d\d?)?",  # 2024-Mar-15, 2024 Mar
    ]
)
_UTC_OFFSET = (
    r"Z|UTC|GMT"
    # +01:00, -0330, GMT+1
    r"|(?:UTC|GMT)?(?P<offset_sign>[-+])(?P<offset_hours>\d\d?):?(?P<offset_minutes>\d\d)?(?: UTC)?"
)
_TIME_OF_DAY = re.compile(
    r"(?P<hour>\d\d?)"
    r"(?:[:.h]?(?P<minute>\d\d)"  # 14:30, 14.30, 14h30, 1430
    r"(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<am_pm>[ap])\.?m\.?)?"
    rf"\s*(?P<offset>{_UTC_OFFSET})?",
    re.IGNORECASE,
)
# What a time of day has and a number lacks: a colon, an h, the m of am or pm, or two points.
_UNLIKE_A_NUMBER = re.compile(r"[:hm]|\.\d\d\.", re.IGNORECASE)
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_ZONE_NAME = "[a-z]{1,3}t"  # Matched only to be refused: CST and IST each mean several offsets.
_TIME = re.compile(
    rf"(?:{_WEEKDAY},? )?"
    rf"(?P<date>{_DATE})"
    r"(?:(?:T|_|,?\s+(?:at )?)"  # What stands between the date and the time of day.
    rf"(?P<time_of_day>{_TIME_OF_DAY.pattern}(?: {_ZONE_NAME})?))?",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_ISO_WITH_OFFSET = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:\d\d)"

# Formats for a date whose parts are joined with dashes.
_DAY_FIRST = ["%d-%m-%Y", "%d-%m-%y"]
_MONTH_FIRST = ["%m-%d-%Y", "%m-%d-%y"]
_UNMISTAKABLE = [
    *("%Y-%m-%d", "%Y%m%d", "%Y-%m", "%m-%Y"),
    *("%Y-%b-%d", "%Y-%b", "%b-%Y", "%d-%b-%Y", "%b-%d-%Y", "%d-%b-%y", "%b-%d-%y"),
]
_SHORT_YEARS_END = 2050  # Two digits mean a year from 1950 to 2049.

# Times written as one number. Each format comes with how many digits follow the year.
_DIGIT_FORMATS = {"%Y%m": 2, "%Y%m%d": 4, "%Y%m%d%H": 6, "%Y%m%d%H%M": 8, "%Y%m%d%H%M%S": 10}
_UNIX_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# A number is taken for a time unasked only within these bounds.
_EARLIEST_YEAR, _LATEST_YEAR = 1850, 2100
_EARLIEST_UNIX_SECONDS, _LATEST_UNIX_SECONDS = 3e8, 4e9  # 1979 and 2096

_MAX_UNIX_SECONDS = 9e9  # About what pandas can hold in nanoseconds.
_EXCEL_DAY_OF_1970 = 25_569
_SECONDS_PER_DAY = 86_400
_MICROSECONDS_PER_SECOND = 10**6

_NOT_A_TIME = (
    "is not a time in a known spelling, or is spelled unlike the rest. Mend it, name its line in "
    "skip_lines=, or give the spelling as in time_format='%b-%y'."
)


class _TimeOfDay(NamedTuple):
    microseconds: int  # Since midnight.
    in_utc: bool  # Whether it had an offset, which has been taken off.


def is_date(cell: str) -> bool:
    """Whether the cell is a date, with or without a time of day."""
    return bool(_TIME.fullmatch(cell))


def is_time_of_day(cell: str) -> bool:
    """Whether the cell is a time of day and could not be a number."""
    return bool(_TIME_OF_DAY.fullmatch(cell) and _UNLIKE_A_NUMBER.search(cell))


def is_iso(cell: str) -> bool:
    """Whether the cell is an ISO 8601 time with no offset."""
    return bool(_ISO.fullmatch(cell))


def to_times(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Convert a column of text. Times with an offset come out in UTC."""
    if cells.str.fullmatch(_ISO_WITH_OFFSET, na=False).all():  # Common, and quick in pandas.
        times = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        if not times.hasnans:
            return times

    matches = map_distinct(cells, _TIME.fullmatch)
    refuse_any(cells, cells.notna() & matches.isna(), _NOT_A_TIME)
    matches = matches.dropna()
    parts = pd.DataFrame(
        [match.group("date", "time_of_day") for match in matches],
        index=matches.index,
        columns=["date", "time_of_day"],
    )
    dates = _to_dates(cells, map_distinct(parts["date"], _with_dashes), dayfirst)
    times_of_day = parts["time_of_day"].fillna("0")  # A date alone means midnight.
    return add_times_of_day(dates, times_of_day, cells).reindex(cells.index)


def add_times_of_day(dates: pd.Series, times_of_day: pd.Series, cells: pd.Series) -> pd.Series:
    """Add times of day, given as text, to dates. Errors quote `cells`."""
    parsed = map_distinct(times_of_day, _parse_time_of_day)
    refuse_any(cells, parsed.isna(), _NOT_A_TIME)
    parts = pd.DataFrame(parsed.tolist(), index=parsed.index, columns=list(_TimeOfDay._fields))
    in_utc = parts["in_utc"]
    refuse_any(
        cells,
        in_utc != in_utc.mode()[0],
        "cannot be placed, as only some of the times have a UTC offset. Give all or none one.",
    )
    times = dates + pd.to_timedelta(parts["microseconds"], unit="us")
    return times.dt.tz_localize("UTC") if in_utc.all() else times


def formatted_times(cells: pd.Series, time_format: str) -> pd.Series:
    """Convert a column by a `strptime` format, a unit of Unix time, or "excel"."""
    if time_format == "excel":
        days = pd.to_numeric(cells, errors="coerce") - _EXCEL_DAY_OF_1970
        # A fraction of a day is seldom exact, so it is rounded to the second.
        times = _from_unix_seconds((days * _SECONDS_PER_DAY).round(), utc=False)
    elif time_format in _UNIX_TICKS_PER_SECOND:
        ticks = pd.to_numeric(cells, errors="coerce")
        times = _from_unix_seconds(ticks / _UNIX_TICKS_PER_SECOND[time_format], utc=True)
    else:
        has_zone = "%z" in time_format.lower()
        times = pd.to_datetime(cells.astype(str), format=time_format, errors="coerce", utc=has_zone)
    advice = "Mend it, or pass another time_format= or time=."
    refuse_any(cells, times.isna(), f"does not fit the format {time_format!r}. {advice}")
    return times


def numeric_format(numbers: pd.Series) -> str | None:
    """Return the format under which the numbers are recent times, such as 20240131."""
    typical = numbers.median()
    for time_format, digits_after_year in _DIGIT_FORMATS.items():
        if _EARLIEST_YEAR <= typical / 10**digits_after_year < _LATEST_YEAR:
            return time_format
    for unit, ticks_per_second in _UNIX_TICKS_PER_SECOND.items():
        if _EARLIEST_UNIX_SECONDS < typical / ticks_per_second < _LATEST_UNIX_SECONDS:
            return unit
    return None


def in_timezone(times: pd.Series, timezone: str | None) -> pd.Series:
    if timezone is None:
        return times
    if times.dt.tz is None:
        raise ValueError("timezone= converts times that have a UTC offset, and these have none.")
    return times.dt.tz_convert(timezone)


def _from_unix_seconds(seconds: pd.Series, utc: bool) -> pd.Series:
    in_range = seconds.where(seconds.abs() < _MAX_UNIX_SECONDS)
    return pd.to_datetime((in_range * _MICROSECONDS_PER_SECOND).round(), unit="us", utc=utc)


def _to_dates(cells: pd.Series, dashed: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Read dates by the format that fits the most, and refuse them if another fits as well."""
    codes, distinct = pd.factorize(dashed)

    def read(date_format: str) -> pd.Series:
        dates = pd.to_datetime(distinct, format=date_format, errors="coerce")
        if "%y" in date_format:  # strptime would put 1965 in 2065.
            dates = dates.where(dates.year < _SHORT_YEARS_END, dates - pd.DateOffset(years=100))
        return pd.Series(dates[codes], dashed.index, name=cells.name)

    readings = [read(date_format) for date_format in _date_formats(dayfirst)]
    best, runner_up, *_ = sorted(readings, key=pd.Series.count, reverse=True)
    refuse_any(
        cells,
        best.isna(),
        _NOT_A_TIME if dayfirst is None else f"with dayfirst={dayfirst} {_NOT_A_TIME}",
    )
    # With two digits, the year could also come first. It is the part that changes least.
    year_first = read("%y-%m-%d")
    if not year_first.hasnans and year_first.dt.year.nunique() < best.dt.year.nunique():
        refuse_any(
            cells,
            best != year_first,
            "could start or end with its year. Give the spelling, as in time_format='%y/%m/%d'.",
        )
    if not runner_up.hasnans:
        refuse_any(
            cells,
            best != runner_up,
            "could have its day or its month first. Pass dayfirst=True or dayfirst=False.",
        )
    return best


def _date_formats(dayfirst: bool | None) -> list[str]:
    if dayfirst is None:
        return _UNMISTAKABLE + _DAY_FIRST + _MONTH_FIRST
    return _UNMISTAKABLE + (_DAY_FIRST if dayfirst else _MONTH_FIRST)


def _with_dashes(date: str) -> str:
    """Turn "March 3rd, 2024" into "Mar-3-2024", and a quarter into its first month."""
    if quarter := re.search(r"(?i)Q(?P<number>\d)", date):
        year = date.replace(quarter[0], "").strip("- ")
        first_month = 3 * (int(quarter["number"]) - 1) + 1
        return f"{year}-{first_month}"
    parts = re.findall(rf"(?i)\d+|{_MONTH}", date)
    return "-".join(part if part.isdigit() else part[:3] for part in parts)


def _parse_time_of_day(text: str) -> _TimeOfDay | None:
    match = _TIME_OF_DAY.fullmatch(text)
    if not match:
        return None
    hour = int(match["hour"])
    minute = int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["am_pm"]:
        if hour > 12:
            return None
        hour %= 12  # 12 am is midnight.
        if match["am_pm"].lower() == "p":
            hour += 12
    if minute >= 60 or second >= 60 or (hour, minute, second) > (24, 0, 0):
        return None

    seconds = 3600 * hour + 60 * (minute - _offset_in_minutes(match)) + second
    return _TimeOfDay(round(seconds * _MICROSECONDS_PER_SECOND), in_utc=bool(match["offset"]))


def _offset_in_minutes(match: re.Match[str]) -> int:
    """How far a time of day is ahead of UTC."""
    if not match["offset_sign"]:
        return 0
    minutes = 60 * int(match["offset_hours"]) + int(match["offset_minutes"] or 0)
    return -minutes if match["offset_sign"] == "-" else minutes
