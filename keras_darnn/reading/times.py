"""Dates and times of day as people write them. One column keeps to one spelling."""

import re

import pandas as pd

from keras_darnn.reading.cells import map_distinct, refuse_any
from keras_darnn.reading.read_options import ReadOptions

_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_YEAR = r"(?:1[6-9]|2[01])\d\d"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_DATE = "|".join(
    [
        rf"{_YEAR}(?:[-/.年] ?\d\d?[-/.月] ?\d\d?[.日]?|[-/]\d\d?|M\d\d|[- ]?Q[1-4])",
        rf"{_YEAR}[01]\d[0-3]\d(?=[T ])",
        rf"\d\d?[-/.] ?\d\d?[-/.] ?(?:{_YEAR}|\d\d)|\d\d?/{_YEAR}|Q[1-4][- ]{_YEAR}",
        rf"(?:{_DAY}[-/. ]*)?{_MONTH}[-/., ]*(?:{_YEAR}|\d\d)",
        rf"{_MONTH}[-/. ]+{_DAY}[-/, ]+(?:{_YEAR}|\d\d)|{_YEAR}[-/ ]{_MONTH}(?:[-/ ]\d\d?)?",
    ]
)
_OFFSET = r"Z|UTC|GMT|(?:UTC|GMT)?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?: UTC)?"
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    rf"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<offset>{_OFFSET})?",
    re.IGNORECASE,
)
_ZONE_NAME = "[a-z]{1,3}t"  # Matched only to be refused: CST and IST each mean several offsets.
_TIME = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})"
    rf"(?:(?:T|_|,?\s+(?:at )?)(?P<clock>{_CLOCK.pattern}(?: {_ZONE_NAME})?))?",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_ISO_WITH_OFFSET = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:\d\d)"

# Formats for a date whose parts are joined with dashes.
_DAY_FIRST = ["%d-%m-%Y", "%d-%m-%y"]
_MONTH_FIRST = ["%m-%d-%Y", "%m-%d-%y"]
_UNMISTAKABLE = ["%Y-%m-%d", "%Y%m%d", "%Y-%m", "%m-%Y", "%Y-%b-%d", "%Y-%b", "%b-%Y"]
_UNMISTAKABLE += ["%d-%b-%Y", "%b-%d-%Y", "%d-%b-%y", "%b-%d-%y"]

_EPOCH_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_NOT_A_TIME = (
    "is not a time in a known spelling, or is spelled unlike the rest. Mend it, name its line in "
    "skip_lines=, or give the spelling as in time_format='%b-%y'."
)


def is_date(cell: str) -> bool:
    """Whether the cell is a date, with or without a time of day."""
    return bool(_TIME.fullmatch(cell))


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day and could not be a number."""
    return bool(_CLOCK.fullmatch(cell) and re.search(r"(?i)[:hm]|\.\d\d\.", cell))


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
    parts = pd.DataFrame(
        [match.group("date", "clock") for match in matches.dropna()],
        matches.dropna().index,
        ["date", "clock"],
    )
    dates = _to_dates(cells, map_distinct(parts["date"], _with_dashes), dayfirst)
    return add_clocks(dates, parts["clock"].fillna("0"), cells).reindex(cells.index)


def add_clocks(dates: pd.Series, clocks: pd.Series, cells: pd.Series) -> pd.Series:
    """Add times of day to dates. Errors quote `cells`."""
    parsed = map_distinct(clocks, _parse_clock)
    refuse_any(cells, parsed.isna(), _NOT_A_TIME)
    parts = pd.DataFrame(parsed.tolist(), parsed.index, ["microseconds", "in_utc"])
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
    if time_format in _EPOCH_UNITS or time_format == "excel":
        numbers = pd.to_numeric(cells, errors="coerce")
        # Excel counts days, and 25569 is its 1970.
        excel = time_format == "excel"
        seconds = (numbers - 25569) * 86400 if excel else numbers / _EPOCH_UNITS[time_format]
        ticks = (seconds.round() if excel else seconds).where(seconds.abs() < 9e9) * 10**6
        times = pd.to_datetime(ticks.round(), unit="us", utc=not excel)
    else:
        aware = "%z" in time_format.lower()
        times = pd.to_datetime(cells.astype(str), format=time_format, errors="coerce", utc=aware)
    advice = "Mend it, or pass another time_format= or time=."
    refuse_any(cells, times.isna(), f"does not fit the format {time_format!r}. {advice}")
    return times


def numeric_format(numbers: pd.Series) -> str | None:
    """Return the format under which the numbers are recent times, such as 20240131."""
    typical = numbers.median()
    for spelling in ["%Y%m", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"]:
        if 1850 <= typical / 10 ** (len(spelling) - 2) < 2100:
            return spelling
    return next((unit for unit, per in _EPOCH_UNITS.items() if 3e8 < typical / per < 4e9), None)


def in_timezone(times: pd.Series, options: ReadOptions) -> pd.Series:
    if options.timezone is None:
        return times
    if times.dt.tz is None:
        raise ValueError("timezone= converts times that have a UTC offset, and these have none.")
    return times.dt.tz_convert(options.timezone)


def _to_dates(cells: pd.Series, dashed: pd.Series, dayfirst: bool | None) -> pd.Series:
    codes, distinct = pd.factorize(dashed)

    def read(spelling: str) -> pd.Series:
        dates = pd.to_datetime(distinct, format=spelling, errors="coerce")
        if "%y" in spelling:  # strptime would put 1965 in 2065.
            dates = dates.where(dates.year < 2050, dates - pd.DateOffset(years=100))
        return pd.Series(dates[codes], dashed.index, name=cells.name)

    orders = {None: _DAY_FIRST + _MONTH_FIRST, True: _DAY_FIRST, False: _MONTH_FIRST}[dayfirst]
    readings = sorted(map(read, _UNMISTAKABLE + orders), key=pd.Series.count, reverse=True)
    best, rival = readings[:2]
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
    if not rival.hasnans:
        refuse_any(
            cells,
            best != rival,
            "could have its day or its month first. Pass dayfirst=True or dayfirst=False.",
        )
    return best


def _with_dashes(date: str) -> str:
    """Turn "March 3rd, 2024" into "Mar-3-2024", and a quarter into its first month."""
    if quarter := re.search(r"(?i)Q(\d)", date):
        return f"{date.replace(quarter[0], '').strip('- ')}-{3 * int(quarter[1]) - 2}"
    parts = re.findall(rf"(?i)\d+|{_MONTH}", date)
    return "-".join(part if part.isdigit() else part[:3] for part in parts)


def _parse_clock(clock: str) -> tuple[int, bool] | None:
    """Return the microseconds since midnight, and whether an offset has brought them to UTC."""
    if not (match := _CLOCK.fullmatch(clock)):
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["half"] in "pP" else 0)
    if minute >= 60 or second >= 60 or (hour, minute, second) > (24, 0, 0):
        return None
    if match["sign"]:
        minute -= int(match["sign"] + "1") * (60 * int(match["hours"]) + int(match["minutes"] or 0))
    return round((3600 * hour + 60 * minute + second) * 10**6), bool(match["offset"])
