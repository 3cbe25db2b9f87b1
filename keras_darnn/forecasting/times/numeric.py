"""Times as numbers: in several columns (year, month, day), or in one (20240315, Unix time)."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_darnn._columns import sample

_MONTH_NAMES = [
    "january januar jänner janvier enero gennaio janeiro januari jan jän janv ene gen",
    "february februar février febrero febbraio fevereiro februari feb févr fév fev",
    "march märz mars marzo março maart mar mär mrz mrt",
    "april avril abril aprile apr avr abr",
    "may mai mayo maggio maio mei mag",
    "june juni juin junio giugno junho jun giu",
    "july juli juillet julio luglio julho jul juil lug",
    "august août agosto augustus aug ago",
    "september septembre septiembre settembre setembro sep sept set",
    "october oktober octobre octubre ottobre outubro oct okt ott out",
    "november novembre noviembre novembro nov",
    "december dezember décembre diciembre dicembre dezembro dec dez déc dic",
]
_MONTH_NUMBERS = {
    name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()
}

# The longest come first, so that a search takes the whole name.
MONTH_NAME = f"(?:{'|'.join(sorted(_MONTH_NUMBERS, key=len, reverse=True))})"


def month_number(name: str) -> int | None:
    return _MONTH_NUMBERS.get(name.lower())


def in_english(name: str) -> str:
    """Return the English abbreviation of a month's name, which `strptime` reads."""
    return _MONTH_NAMES[_MONTH_NUMBERS[name.lower()] - 1][:3]


class Part(NamedTuple):
    name: str
    column_names: str  # A regular expression.
    allowed: range

    def numbers(self, column: pd.Series) -> pd.Series:
        """Return the cells as numbers, with NaN for any outside this part's range."""
        if column.dtype.kind == "O" and self.name in ("month", "quarter"):
            read = month_number if self.name == "month" else _QUARTERS.get
            column = column.map({cell: read(str(cell).upper()) for cell in column.unique()})
        if column.dtype.kind not in "iuf":  # True would pass for 1.
            return pd.Series(np.nan, column.index)
        return column.astype("float64").where(column.isin(self.allowed))


_QUARTERS = {f"Q{number}": number for number in range(1, 5)}

# pandas holds these years in nanoseconds.
YEAR = Part("year", "year|yr|yyyy|yy|jahr|jaar|ann[oé]e?|a[nñ]o|年份?", range(1678, 2262))
QUARTER = Part("quarter", "quarter|qtr|quartal|trimestre", range(1, 5))
MONTH = Part("month", "month|mnth|mo|mon|mm|monat|mois|mes|月份?", range(1, 13))
WEEK = Part("week", "(iso |epi )?week( ?of ?year| number| no)?|wk|kw|woche", range(1, 54))
DAY_OF_YEAR = Part("day of the year", "doy|yday|jday|(julian )?day( ?of ?year)?", range(1, 367))
DAY = Part("day", "day|dy|dd|tag|jour|d[ií]a|日", range(1, 32))
HOUR = Part("hour", "hour|hr|hh|stunde|hora|heure", range(25))  # Some count from 1 to 24.
MINUTE = Part("minute", "minute|mm", range(60))
SECOND = Part("second", "second", range(60))

TIME_OF_DAY_PARTS = (HOUR, MINUTE, SECOND)
_WEEK = np.timedelta64(7, "D")
_LATEST_SHORT_YEAR = 2049


def assemble(parts: Mapping[Part, pd.Series]) -> pd.Series:
    """Return the earliest time with these parts, or NaT where they are invalid."""
    numbers = pd.DataFrame({part.name: part.numbers(column) for part, column in parts.items()})
    is_valid = numbers.notna().all(axis="columns").to_numpy()
    whole = numbers.fillna(1).astype(np.int64)

    def count(part: Part, default: int) -> np.ndarray:
        return whole[part.name].to_numpy() if part in parts else np.array(default)

    years = (count(YEAR, 0) - 1970).astype("datetime64[Y]")
    if WEEK in parts:
        dates, is_within = _week_starts(years, count(WEEK, 1))
    elif DAY_OF_YEAR in parts:
        dates = years.astype("datetime64[D]") + (count(DAY_OF_YEAR, 1) - 1)
        is_within = dates < years + 1
    else:
        months = years.astype("datetime64[M]") + (count(MONTH, 1) + 3 * count(QUARTER, 1) - 4)
        dates = months.astype("datetime64[D]") + (count(DAY, 1) - 1)
        is_within = dates < months + 1
    seconds = 3600 * count(HOUR, 0) + 60 * count(MINUTE, 0) + count(SECOND, 0)
    times = dates.astype("datetime64[us]") + seconds.astype("timedelta64[s]")
    return pd.Series(times, numbers.index).where(is_valid & is_within)


def _week_starts(years: np.ndarray, weeks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each week's first day, and whether its year has that week.

    The first week holds 4 January. Weeks start on Monday, as in ISO 8601, unless only weeks from
    Sunday, as in American health statistics, have all the 53rd weeks.
    """

    def starting_on(weekday: str) -> tuple[np.ndarray, np.ndarray]:
        first, next_first = (
            np.busday_offset(each.astype("datetime64[D]") + 3, 0, "backward", weekday)
            for each in (years, years + 1)
        )
        starts = first + (weeks - 1) * _WEEK
        return starts, starts < next_first

    return max(starting_on("Mon"), starting_on("Sun"), key=lambda reading: reading[1].sum())


def full_years(short_years: np.ndarray) -> np.ndarray:
    """Give years of two digits the centuries that keep them together, and their rows in order."""
    differences = (np.diff(short_years) + 50) % 100 - 50
    if (differences >= 0).all() or (differences <= 0).all():
        years = short_years[0] + np.append(0, np.cumsum(differences))
    else:  # The rows are in no order, so they start after the longest run of years that they lack.
        present = np.unique(short_years)
        first = present[np.diff(present, prepend=present[-1] - 100).argmax()]
        years = first + (short_years - first) % 100
    return years + (_LATEST_SHORT_YEAR - years.max()) // 100 * 100


# The parts that follow the year in each format.
_DIGIT_FORMATS = {
    "%Y": [],
    "%Y%m": [MONTH],
    "%G%V": [WEEK],
    "%Y%j": [DAY_OF_YEAR],
    "%Y%m%d": [MONTH, DAY],
    "%Y%m%d%H": [MONTH, DAY, HOUR],
    "%Y%m%d%H%M": [MONTH, DAY, HOUR, MINUTE],
    "%Y%m%d%H%M%S": [MONTH, DAY, HOUR, MINUTE, SECOND],
}
_UNIX_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
FORMATS = {*_DIGIT_FORMATS, *_UNIX_TICKS_PER_SECOND, "excel"}

# Unless the user gives a format, a number counts as a time only within these bounds.
_EARLIEST_YEAR, _LATEST_YEAR = 1700, 2100
_EARLIEST_UNIX_SECONDS, _LATEST_UNIX_SECONDS = 3e8, 4e9  # 1979 and 2096
_EARLIEST_EXCEL_DAY, _LATEST_EXCEL_DAY = 20_000, 60_000  # 1954 and 2064
# A format fits if it parses more than this fraction of the cells. The rest is reported.
_MIN_FRACTION_VALID = 0.9

_MAX_UNIX_SECONDS = 9e9  # About what pandas can hold in nanoseconds.
_EXCEL_DAY_OF_1970 = 25_569
_SECONDS_PER_DAY = 86_400
_MICROSECONDS_PER_SECOND = 10**6


def numeric_format(numbers: pd.Series) -> str | None:
    """Return the format under which the numbers are times of recent centuries, if there is one."""
    return digit_format(numbers) or _unix_unit(numbers)


def digit_format(numbers: pd.Series) -> str | None:
    """As `numeric_format`, among those that start with the year."""
    numbers = sample(numbers).astype("float64")
    is_named_week = bool(re.search(r"(?i)week|woche", str(numbers.name)))
    for time_format, parts in _DIGIT_FORMATS.items():
        if is_named_week and time_format == "%Y%m":
            continue
        year = numbers.median() / np.prod([_base(part.allowed) for part in parts])
        if not _EARLIEST_YEAR <= year < _LATEST_YEAR:
            continue
        times = from_numbers(numbers, time_format)
        # Within one year, weeks and days look like any counter.
        is_like_a_counter = time_format in ("%G%V", "%Y%j") and times.dt.year.nunique() < 2
        if times.notna().mean() > _MIN_FRACTION_VALID and (is_named_week or not is_like_a_counter):
            return time_format
    return None


def may_be_excel_days(numbers: pd.Series) -> bool:
    return bool(numbers.min() > _EARLIEST_EXCEL_DAY and numbers.max() < _LATEST_EXCEL_DAY)


def from_numbers(numbers: pd.Series, time_format: str) -> pd.Series:
    """Convert by one of `FORMATS`. A number that does not fit gives NaT."""
    numbers = numbers.astype("float64")
    if time_format == "excel":
        # A fraction of a day is seldom exact, so it is rounded to the second.
        seconds = ((numbers - _EXCEL_DAY_OF_1970) * _SECONDS_PER_DAY).round()
        return _from_unix_seconds(seconds, utc=False)
    if time_format in _UNIX_TICKS_PER_SECOND:
        return _from_unix_seconds(numbers / _UNIX_TICKS_PER_SECOND[time_format], utc=True)
    columns = {}
    for part in reversed(_DIGIT_FORMATS[time_format]):
        numbers, columns[part] = divmod(numbers, _base(part.allowed))
    return assemble(columns | {YEAR: numbers})


def to_numbers(times: pd.DatetimeIndex, time_format: str) -> pd.Index:
    """The reverse of `from_numbers`, for whole numbers."""
    if time_format in _UNIX_TICKS_PER_SECOND:
        in_utc = times.tz_convert(None).to_numpy()
        return pd.Index(in_utc.astype(f"datetime64[{time_format}]").astype(np.int64))
    positions, distinct = pd.factorize(times)
    return pd.DatetimeIndex(distinct).strftime(time_format).astype(np.int64)[positions]


def _base(allowed: range) -> int:
    """Return the power of ten that a part occupies, such as 100 for two digits."""
    return int(10 ** len(str(allowed[-1])))


def _unix_unit(numbers: pd.Series) -> str | None:
    typical = sample(numbers).astype("float64").median()
    for unit, ticks_per_second in _UNIX_TICKS_PER_SECOND.items():
        if _EARLIEST_UNIX_SECONDS < typical / ticks_per_second < _LATEST_UNIX_SECONDS:
            return unit
    return None


def _from_unix_seconds(seconds: pd.Series, utc: bool) -> pd.Series:
    in_range = seconds.where(seconds.abs() < _MAX_UNIX_SECONDS)
    return pd.to_datetime((in_range * _MICROSECONDS_PER_SECOND).round(), unit="us", utc=utc)
