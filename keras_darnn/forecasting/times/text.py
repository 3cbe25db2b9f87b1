"""Parsing dates and times of day from text. All cells of a column must have one format."""

import datetime
import re
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from keras_darnn._columns import sample
from keras_darnn._validation import check_option
from keras_darnn.forecasting.cells import map_distinct, raise_at_first, refuse_bad_cells
from keras_darnn.forecasting.times.numeric import MONTH_NAME, full_years, in_english
from keras_darnn.forecasting.times.zones import at_offsets, is_zone

# +01:00, -0330, GMT+1
_OFFSET = r"(?:UTC|GMT)?(?P<sign>[-+])(?P<offset_hours>\d\d?):?(?P<offset_minutes>\d\d)?(?: UTC)?"
TIME_OF_DAY = re.compile(
    r"(?P<hour>\d\d?)"
    r"(?:[:.h]?(?P<minute>\d\d)"  # 14:30, 14.30, 14h30, 1430
    r"(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<am_pm>[ap])\.?m\.?)?"
    rf"\s*(?P<offset>Z|UTC|GMT|{_OFFSET})?",
    re.IGNORECASE,
)
# The end of "14:00 - 15:00". Without the spaces, it could be an offset.
_END_OF_INTERVAL = re.compile(r"(?<=\d)(?: [-–~] | to |–|~)\d\d?[:.h]\d\d.*")
# What a time of day has and a number lacks: a colon, an h, the m of am or pm, or two points.
_UNLIKE_A_NUMBER = re.compile(r"[:hm]|\.\d\d\.", re.IGNORECASE)
_LONGEST_OFFSET = len("+01:00 UTC")
_MICROSECONDS_PER_SECOND = 10**6

_YEAR = r"(?:1[6-9]|2[01])\d\d"  # 1600 to 2199
_LONG_OR_SHORT_YEAR = rf"(?:{_YEAR}|\d\d)"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_PART_OF_YEAR = r"(?:Q[1-4]|[SH][12])"
_DATE = "|".join(
    [
        rf"{_YEAR}[-/.年년] ?\d\d?[-/.月월] ?\d\d?[.日일]?",  # 2024-03-15, 2024年3月15日
        rf"{_YEAR}[-/]\d\d?|{_YEAR}[年년] ?\d\d?[月월]",  # 2024-03, 2024年3月
        rf"{_YEAR}[-/]{_YEAR}",  # 2023/2024
        rf"{_YEAR}[- ]?M\d\d",  # 2024M03
        rf"{_YEAR}[- ]?W\d\d?(?:-[1-7])?",  # 2024-W11
        rf"{_YEAR}[- ]?{_PART_OF_YEAR}|{_PART_OF_YEAR}[-/ ]{_YEAR}",  # 2024-Q1, H1 2024
        rf"{_YEAR}[01]\d[0-3]\d(?=[T :_])",  # 20240315, if a time of day follows
        rf"\d\d?[-/.] ?\d\d?[-/.] ?{_LONG_OR_SHORT_YEAR}",  # 15.03.2024, 3/15/24
        rf"\d\d?[-/]{_YEAR}",  # 03/2024
        # Before the next, which would read "Mar 15, 2024" as March 2015 at 20:24.
        rf"{MONTH_NAME}[-/. ]+{_DAY}[-/, ]+{_LONG_OR_SHORT_YEAR}(?![:.]?\d)",  # March 15th, 2024
        rf"(?:{_DAY}[-/. ]*)?{MONTH_NAME}[-/., ]*{_LONG_OR_SHORT_YEAR}",  # 15-Mar-24, Mar 2024
        rf"{_YEAR}[-/ ]{MONTH_NAME}(?:[-/ ]\d\d?)?",  # 2024-Mar-15, 2024 Mar
    ]
)
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_TIME = re.compile(
    rf"(?:{_WEEKDAY},? )?"
    rf"(?P<date>{_DATE})"
    r"(?:(?:T|_|:|,?\s+(?:at |- )?)"  # What stands between the date and the time of day.
    rf"(?P<time_of_day>{TIME_OF_DAY.pattern})"
    r"(?: \(?(?P<zone_name>[a-z]{1,3}t)\)?)?)?",
    re.IGNORECASE,
)
# Where an interval's start ends: at a dash or the like, or at the slash of ISO 8601.
_INTERVAL_SEPARATOR = re.compile(r" [-–—] | (?:to|bis) | ?[–~] ?|(?<=[\dZ])/(?=\d{4}-)")
_SPAN_OF_YEARS = rf"({_YEAR})[-/]({_LONG_OR_SHORT_YEAR})"
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_ISO_WITH_OFFSET = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:\d\d)"

# Formats for a date whose parts are joined with dashes.
_DAY_FIRST = ["%d-%m-%Y", "%d-%m-%y"]
_MONTH_FIRST = ["%m-%d-%Y", "%m-%d-%y"]
_UNMISTAKABLE = [
    *("%Y-%m-%d", "%Y%m%d", "%Y-%m", "%m-%Y"),
    *("%Y-%b-%d", "%Y-%b", "%b-%Y", "%d-%b-%Y", "%b-%d-%Y", "%d-%b-%y", "%b-%d-%y"),
]
# Jan-24 and 01/24 could be days too, so these are only ever suggested.
_WITH_MONTH_NAME = ["%b-%y", "%b %y", "%b%y", "%B-%y", "%B %y", "%y-%b"]
_TWO_NUMBERS = ["%m/%y", "%m-%y", "%y/%m", "%y-%m"]


@dataclass(frozen=True)
class TimeOptions:
    time_format: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None

    def __post_init__(self) -> None:
        check_option(self, "dayfirst", self.dayfirst in (None, True, False), "True or False")
        check_option(
            self,
            "time_format",
            self.time_format in (None, "s", "ms", "us", "ns", "excel")
            or "%" in str(self.time_format),
            "a format such as '%d/%m/%Y', or 's', 'ms', 'us', 'ns' or 'excel'",
        )
        check_option(
            self,
            "timezone",
            self.timezone is None or is_zone(self.timezone),
            "a name such as 'Europe/Paris'",
        )


class _TimeOfDay(NamedTuple):
    microseconds: int  # Since midnight.
    offset: int | None  # In minutes ahead of UTC.


def is_time_of_day(cell: str) -> bool:
    """Whether the cell is a time of day, or an interval of two, and could not be a number."""
    start = _END_OF_INTERVAL.sub("", cell)
    return bool(TIME_OF_DAY.fullmatch(start) and _UNLIKE_A_NUMBER.search(start))


def add_times_of_day(dates: pd.Series, times_of_day: pd.Series, cells: pd.Series) -> pd.Series:
    """Add times of day, given as text, to dates. Errors quote `cells`."""
    parsed = map_distinct(times_of_day, _parse_time_of_day)
    refuse_bad_cells(cells, parsed.isna(), "has no valid time of day")
    parts = pd.DataFrame(parsed.tolist(), index=parsed.index, columns=list(_TimeOfDay._fields))
    times = dates + pd.to_timedelta(parts["microseconds"], unit="us")

    offsets = parts["offset"].astype("float64")
    if _are_intervals(parts["microseconds"], offsets):
        return times
    raise_at_first(
        cells,
        offsets.isna() != offsets.isna().mode()[0],
        "cannot be placed, as only some of the times have a UTC offset. Give all or none one.",
    )
    if offsets.hasnans:
        return times
    utc = (times - pd.to_timedelta(offsets, unit="min")).dt.tz_localize("UTC")
    return at_offsets(utc, offsets)


def at_written_offsets(utc: pd.Series, cells: pd.Series) -> pd.Series:
    """Put times that pandas has read in UTC at the offsets with which their cells end."""

    def offset_of(ending: str) -> int:
        match = re.search(f"{_OFFSET}$", ending)
        return _minutes_ahead(match) if match else 0

    return at_offsets(utc, map_distinct(cells.str[-_LONGEST_OFFSET:], offset_of).astype(int))


def _are_intervals(microseconds: pd.Series, offsets: pd.Series) -> bool:
    """Whether the cells are intervals like 13:00-14:00, whose ends were parsed as UTC offsets."""
    ends_in_minutes = -offsets
    lengths = ends_in_minutes - microseconds / (60 * _MICROSECONDS_PER_SECOND)
    return bool(offsets.nunique() > 2 and lengths.nunique() <= 2)


def _parse_time_of_day(text: str) -> _TimeOfDay | None:
    match = TIME_OF_DAY.fullmatch(_END_OF_INTERVAL.sub("", text))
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
    microseconds = round((3600 * hour + 60 * minute + second) * _MICROSECONDS_PER_SECOND)
    return _TimeOfDay(microseconds, _minutes_ahead(match) if match["offset"] else None)


def _minutes_ahead(match: re.Match[str]) -> int:
    if not match["sign"]:
        return 0
    minutes = 60 * int(match["offset_hours"]) + int(match["offset_minutes"] or 0)
    return -minutes if match["sign"] == "-" else minutes


def is_date(cell: str) -> bool:
    """Whether the cell is a date, with or without a time of day, or an interval of two."""
    return bool(_match_date(cell))


def is_iso(cell: str) -> bool:
    """Whether the cell is an ISO 8601 time with no offset."""
    return bool(re.fullmatch(_ISO, cell))


def shown_dayfirst(cells: pd.Series) -> bool | None:
    """Whether the day comes first, if a number past 12 shows it."""
    numbers = sample(cells).astype(str).str.extract(r"^(\d\d?)[-/.] ?(\d\d?)[-/.]").astype(float)
    first_is_day, second_is_day = (numbers > 12).any()
    return None if first_is_day == second_is_day else bool(first_is_day)


def from_text(cells: pd.Series, options: TimeOptions) -> pd.Series:
    """Convert a column in any known format. An interval gives its start."""
    if _are_spans_of_years(cells):
        return pd.to_datetime(cells.str[:4], format="%Y")
    for iso, has_offset in [(_ISO, False), (_ISO_WITH_OFFSET, True)]:  # Common, and quick.
        if re.fullmatch(iso, str(cells.iloc[0])) and cells.str.fullmatch(iso, na=False).all():
            times = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=has_offset)
            if not times.hasnans:
                return at_written_offsets(times, cells) if has_offset else times

    matches = map_distinct(cells, _match_date)
    _refuse_unknown(cells, cells.notna() & matches.isna())
    matches = matches.dropna()
    groups = ["date", "time_of_day", "zone_name"]
    parts = pd.DataFrame([match.group(*groups) for match in matches], matches.index, groups)
    raise_at_first(
        cells,
        parts["zone_name"].notna() & (options.timezone is None),
        "names a zone by letters, which may mean several. Give the place in timezone=.",
    )
    dates = _to_dates(cells, map_distinct(parts["date"], _with_dashes), options.dayfirst)
    times_of_day = parts["time_of_day"].fillna("0")  # A date alone means midnight.
    return add_times_of_day(dates, times_of_day, cells).reindex(cells.index)


def from_format(cells: pd.Series, time_format: str) -> pd.Series:
    """Convert by a `strptime` format, which may describe an interval's start or both its ends."""
    directives = re.findall("%[a-zA-Z]", time_format)
    if len(set(directives)) < len(directives):
        time_format = _INTERVAL_SEPARATOR.split(time_format)[0]
    text = cells.astype(str)
    if not _INTERVAL_SEPARATOR.search(time_format) and _INTERVAL_SEPARATOR.search(text.iloc[0]):
        text = map_distinct(text, lambda cell: _INTERVAL_SEPARATOR.split(cell)[0])
    has_zone = "%z" in time_format.lower()
    try:
        times = pd.to_datetime(text, format=time_format, errors="coerce", utc=has_zone)
    except (re.error, ValueError) as error:
        raise ValueError(f"time_format={time_format!r} is no valid format: {error}.") from None
    if times.hasnans:
        return times
    if "%y" in time_format:
        times = _in_one_century(times)
    return at_written_offsets(times, text) if time_format.endswith("%z") else times


def _are_spans_of_years(cells: pd.Series) -> bool:
    """Whether they are seasons or fiscal years such as 2011-12, which alone could be a month."""
    if not re.fullmatch(_SPAN_OF_YEARS, str(cells.iloc[0])):
        return False
    years = pd.Series(cells.unique()).str.extract(f"^{_SPAN_OF_YEARS}$").astype(float)
    return len(years) > 1 and bool(((years[1] - years[0]) % 100 == 1).all())


def _match_date(cell: str) -> re.Match[str] | None:
    cell = cell.strip()
    if whole := _TIME.fullmatch(cell):
        return whole
    start, *end = _INTERVAL_SEPARATOR.split(cell, maxsplit=1)
    return _TIME.fullmatch(start) if end and re.search(r"\d", end[0]) else None


def _refuse_unknown(cells: pd.Series, is_unknown: pd.Series, proviso: str = "") -> None:
    """Raise an error about the first unparsed cell, or about the format if most are unparsed."""
    if is_unknown.mean() <= 0.5:
        refuse_bad_cells(
            cells, is_unknown, f"{proviso}is not a time, or is in another format than the rest"
        )
        return
    advice = "Pass time=[] to take the rows as consecutive steps"
    examples = sample(cells).astype(str)
    if fitting := _fitting_format(examples):
        advice = f"If these are dates, pass time_format={fitting!r}. {advice}"
    elif re.search(r"\d{4}|\d\W+\w+\W+\d", examples.iloc[0]):  # It has a year, or three parts.
        advice += ", or give their format in time_format="
    raise_at_first(cells, is_unknown, f"{proviso}is not a time in a known format. {advice}.")


def _fitting_format(cells: pd.Series) -> str | None:
    """Return a format that parses all cells, to suggest it. Two bare numbers must be in order."""
    with warnings.catch_warnings(action="ignore"):  # It warns if it finds the day first.
        guess = guess_datetime_format(cells.iloc[0])
    for candidate in filter(None, [*_WITH_MONTH_NAME, *_TWO_NUMBERS, guess]):
        times = from_format(cells, candidate)
        is_in_order = times.is_monotonic_increasing or times.is_monotonic_decreasing
        if not times.hasnans and (is_in_order or candidate not in _TWO_NUMBERS):
            return candidate
    return None


def _to_dates(cells: pd.Series, dashed: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Read dates by the format that fits the most, and refuse them if another fits as well."""
    codes, distinct = pd.factorize(dashed)

    def read(date_format: str) -> pd.Series:
        dates = pd.to_datetime(distinct, format=date_format, errors="coerce")
        return pd.Series(dates[codes], dashed.index, name=date_format)

    readings = [read(date_format) for date_format in _date_formats(dayfirst)]
    best, runner_up, *_ = sorted(readings, key=pd.Series.count, reverse=True)
    _refuse_unknown(cells, best.isna(), "" if dayfirst is None else f"with dayfirst={dayfirst} ")
    # With two digits, the year could also come first. It is the part that changes least.
    year_first = read("%y-%m-%d")
    if not year_first.hasnans and year_first.dt.year.nunique() < best.dt.year.nunique():
        first_cell = str(cells.at[dashed.index[0]])
        written = _format_with_year_first(first_cell)
        raise_at_first(
            cells,
            best != year_first,
            f"could start or end with its year. If it starts so, pass time_format={written!r}.",
        )
    if not runner_up.hasnans:
        raise_at_first(
            cells,
            best != runner_up,
            "could have its day or its month first. Pass dayfirst=True or dayfirst=False.",
        )
    return _in_one_century(best) if "%y" in str(best.name) else best


def _format_with_year_first(cell: str) -> str:
    directives = iter(["%y", "%m", "%d", "%H", "%M", "%S", "%f"])
    return re.sub(r"\d+", lambda number: next(directives, number[0]), cell)


def _date_formats(dayfirst: bool | None) -> list[str]:
    if dayfirst is None:
        return _UNMISTAKABLE + _DAY_FIRST + _MONTH_FIRST
    return _UNMISTAKABLE + (_DAY_FIRST if dayfirst else _MONTH_FIRST)


def _in_one_century(times: pd.Series) -> pd.Series:
    """Correct the centuries of two-digit years: `strptime` reads 65 as 2065 and 70 as 1970."""
    years = times.dt.year.to_numpy(np.int64)
    years_to_add = full_years(years % 100) - years
    for count in set(years_to_add.tolist()) - {0}:
        times = times.mask(years_to_add == count, times + pd.DateOffset(years=count))
    return times


def _with_dashes(date: str) -> str:
    """Turn "March 3rd, 2024" into "mar-3-2024", and a quarter or a week into its start."""
    if week := re.fullmatch(r"(?i)(\d+)[- ]?W(\d+)(?:-(\d))?", date):
        try:
            return str(datetime.date.fromisocalendar(*map(int, week.groups("1"))))
        except ValueError:  # The year has no such week.
            return date
    if part := re.search(r"(?i)(?<![a-z])(?P<letter>[QSH])(?P<number>\d)", date):
        year = date.replace(part[0], "").strip("-/ ")
        n_months = 3 if part["letter"] in "Qq" else 6
        return f"{year}-{n_months * (int(part['number']) - 1) + 1}"
    words = re.findall(rf"(?i)\d+|{MONTH_NAME}", date)
    return "-".join(word if word.isdigit() else in_english(word) for word in words)
