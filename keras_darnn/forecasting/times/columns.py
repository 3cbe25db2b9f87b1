"""Finding the columns that hold the time, and converting them to one column of timestamps."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence

import pandas as pd
from pandas.api.types import infer_dtype, is_datetime64_any_dtype

from keras_darnn._columns import mostly, plain_name, sample
from keras_darnn.forecasting.cells import refuse_bad_cells
from keras_darnn.forecasting.times import numeric
from keras_darnn.forecasting.times.numeric import Part
from keras_darnn.forecasting.times.text import (
    TimeOptions,
    add_times_of_day,
    from_format,
    from_text,
    is_date,
    is_time_of_day,
)
from keras_darnn.forecasting.times.zones import localize

Columns = Mapping[Hashable, pd.Series]

_TIME_NAMES = (
    "date|time|date ?time|time ?stamp|ts|ds|dt|epoch|unix ?time|day|month|(time )?period"
    "|datum|zeit|uhrzeit|zeitstempel|fecha|hora|heure|日期|时间|時間|日付|日時|날짜|일시"
)
_ENDS_LIKE_A_TIME_NAME = ".*(date|time|day|stamp|datum)"
NAMES_OF_ANY_TIME = f"{_TIME_NAMES}|{numeric.YEAR.column_names}"
_START_NAMES = r".*(start|begin|\b(from|von|open|début|inicio)\b).*"
_END_NAMES = r".*(end|stop|\b(to|bis|close|fin)\b).*"
# What readers call a first column that has no name, as is usual for times.
_NO_NAME = "column|unnamed"

# What may follow a year, the finest first.
_AFTER_A_YEAR = [
    (numeric.MONTH, numeric.DAY),
    (numeric.DAY_OF_YEAR,),
    (numeric.WEEK,),
    (numeric.MONTH,),
    (numeric.QUARTER,),
]
# A column holds years, months or the like if over this fraction is valid. The rest is reported.
_MIN_FRACTION_VALID = 0.9
# With this many distinct numbers that are all valid dates, the column's name does not matter.
_MIN_DATES_WITHOUT_NAME = 8
_MAX_NUMERIC_DATE = 10**8  # 20240315 has eight digits. More must hold a time of day.

_MIN_HOUR_WITH_MINUTES = 100  # 930 is half past nine.


def find_time_columns(columns: Columns, has_format: bool) -> list[Hashable]:
    """Return the time columns: a date and any time of day, or a year, a month and so on.

    With `has_format`, the user has given the times' format, so a fitting name is enough.
    """
    constant: _Alternatives = []
    for choice in _alternatives(columns, has_format):
        if varying := _varying(choice, columns):
            return _with_time_of_day(_choose(varying), columns)
        constant = constant or choice
    # A date that never changes, such as that of the export, is the last resort.
    return _with_time_of_day(_choose(constant), columns) if constant else []


def is_time_name(name: Hashable) -> bool:
    return is_named(name, _TIME_NAMES)


def is_named(name: Hashable, pattern: str) -> bool:
    """Match a name whatever its case, numbering ("1:Date") and unit or zone ("time (UTC)")."""
    without_brackets = re.sub(r"[(\[].*", " ", plain_name(name))
    words = without_brackets.replace("_", " ")
    without_digits_or_zone = re.sub(r"[\W\d]+|\b(utc|gmt|local)\b", " ", words)
    return bool(re.fullmatch(pattern, without_digits_or_zone.strip()))


def holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return is_datetime64_any_dtype(column)
    if not mostly(column, is_date):
        return False
    if mostly(column, is_time_of_day):
        # 10.03.04 could be a date or a time of day, but no date has a month 00.
        return not column.astype(str).str.contains(".00.", regex=False).any()
    return True


def holds_times_of_day(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and mostly(column, is_time_of_day) and not holds_dates(column)


def holds_part(column: pd.Series, part: Part) -> bool:
    return bool(part.numbers(sample(column)).notna().mean() > _MIN_FRACTION_VALID)


def is_in_order(column: pd.Series) -> bool:
    return column.is_monotonic_increasing or column.is_monotonic_decreasing


_Alternatives = list[list[Hashable]]


def _alternatives(columns: Columns, has_format: bool) -> Iterator[_Alternatives]:
    """Yield groups of candidates for the time columns, the most reliable group first."""
    yield [[name] for name, column in columns.items() if holds_dates(column)]
    yield _find_parts(columns)
    with_numbers = {
        name: each for name, each in columns.items() if holds_numbers(each) and len(sample(each))
    }
    yield [
        [name]
        for name, column in columns.items()
        if (
            _are_named_numeric_dates(column, has_format)
            if name in with_numbers
            else _may_be_dates(column)
        )
    ]
    yield [[name] for name, column in with_numbers.items() if _are_numeric_dates(column)]
    yield [[name] for name, column in with_numbers.items() if _are_years(column)][:1]


def _varying(choice: _Alternatives, columns: Columns) -> _Alternatives:
    def varies(column: pd.Series) -> bool:
        return sample(column).nunique() > 1 or column.nunique(dropna=False) > 1

    return [names for names in choice if any(varies(columns[name]) for name in names)]


def _choose(choice: _Alternatives) -> list[Hashable]:
    """Return the only candidate, the only one named like a time, or an interval's start."""
    rivals = [names[0] for names in choice]
    is_interval = len(rivals) == 2 and is_named(rivals[1], _END_NAMES)
    for pattern in [".*", _TIME_NAMES, *([_START_NAMES] if is_interval else [])]:
        named = [names for names in choice if is_named(names[0], pattern)]
        if len(named) == 1:
            return named[0]
    raise ValueError(f"Several columns hold times. Pass time= one of {rivals}.")


def _may_be_dates(column: pd.Series) -> bool:
    """Whether the column is named like a time, and most cells hold two numbers or a year."""

    def may_be_date(cell: str) -> bool:
        return bool(re.search(r"\d\D+\d|\d{4}", cell)) and not is_time_of_day(cell)

    return column.dtype.kind == "O" and is_time_name(column.name) and mostly(column, may_be_date)


def _are_named_numeric_dates(numbers: pd.Series, has_format: bool) -> bool:
    if is_time_name(numbers.name):
        if has_format:
            return True
    # A trade_date runs in order, and a response_time does not.
    elif not (is_named(numbers.name, _ENDS_LIKE_A_TIME_NAME) and is_in_order(numbers)):
        return False
    is_finer_than_years = numeric.numeric_format(numbers) not in (None, "%Y")
    return is_finer_than_years or numeric.may_be_excel_days(numbers)


def _are_numeric_dates(numbers: pd.Series) -> bool:
    """Whether all numbers are valid and closely spaced dates, whatever the column's name."""
    time_format = numeric.digit_format(numbers)
    if time_format in (None, "%Y") or numbers.nunique() < _MIN_DATES_WITHOUT_NAME:
        return False
    times = numeric.from_numbers(numbers, str(time_format))
    # Unlike codes or amounts, dates follow each other closely, whatever the order of their rows.
    spacings = times.drop_duplicates().sort_values().diff().dropna()
    return not times.hasnans and bool((spacings <= 4 * spacings.min()).mean() > _MIN_FRACTION_VALID)


def _are_years(numbers: pd.Series) -> bool:
    name = numbers.name
    may_be_so = is_named(name, f"{_NO_NAME}|.*year") and is_in_order(numbers)
    has_fitting_name = is_named(name, NAMES_OF_ANY_TIME) or may_be_so
    return has_fitting_name and numeric.digit_format(numbers) == "%Y"


def _find_parts(columns: Columns) -> _Alternatives:
    year = _part_columns(columns, [numeric.YEAR])
    for chain in _AFTER_A_YEAR if year else []:
        names = _part_columns(columns, chain)
        if len(names) < len(chain) or _is_ambiguous(chain[0], columns[names[0]], columns[year[0]]):
            continue
        if chain[-1] in (numeric.DAY, numeric.DAY_OF_YEAR):
            others = {name: column for name, column in columns.items() if name not in names}
            names += _part_columns(others, numeric.TIME_OF_DAY_PARTS)
        return [year + names]
    return []


def _is_ambiguous(part: Part, column: pd.Series, years: pd.Series) -> bool:
    if part == numeric.DAY_OF_YEAR:  # A plain "day" may be a day of the month.
        return is_named(column.name, numeric.DAY.column_names) and holds_part(column, numeric.DAY)
    # Week numbers that fit no known convention are not used, and are not an error.
    return part == numeric.WEEK and numeric.assemble({numeric.YEAR: years, part: column}).hasnans


def _part_columns(columns: Columns, wanted: Sequence[Part]) -> list[Hashable]:
    """Return a column for each of the parts, as far as the first that has none."""
    found = []
    for part in wanted:
        named = [name for name in columns if is_named(name, part.column_names)]
        fitting = [name for name in named if holds_part(columns[name], part)]
        if not fitting:
            break
        found.append(fitting[0])
    return found


def _with_time_of_day(names: list[Hashable], columns: Columns) -> list[Hashable]:
    dates = columns[names[0]]
    if len(names) > 1 or holds_part(dates, numeric.YEAR) or _includes_time_of_day(dates):
        return names

    candidates = [name for name, column in columns.items() if holds_times_of_day(column)]
    named = [
        name for name in candidates if is_named(name, f"{_TIME_NAMES}|{numeric.HOUR.column_names}")
    ]
    if len(named) == 1:
        return names + named
    if part_columns := _part_columns(columns, numeric.TIME_OF_DAY_PARTS):
        return names + part_columns
    # Beside dates that never repeat, a time of day is something measured, such as a sunrise.
    if not dates.duplicated().any():
        return names

    candidates = candidates or [
        name for name, column in columns.items() if holds_numbers(column) and is_named(name, "time")
    ]
    if rivals := [name for name in candidates if name not in names]:
        raise ValueError(
            f"The dates repeat, and {rivals} may hold the time of day. "
            f"Pass time={[*names, rivals[0]]} if so, or time={names[0]!r} for the date alone."
        )
    return names


def _includes_time_of_day(dates: pd.Series) -> bool:
    if is_datetime64_any_dtype(dates):
        filled = dates.dropna()
        return bool((filled != filled.dt.normalize()).any())
    if holds_numbers(dates):
        return bool(dates.max() > _MAX_NUMERIC_DATE)
    return bool(dates.astype(str).str.contains(r"\d:\d\d|T\d").any())  # 14:30 or T1430


def in_plain_type(column: pd.Series) -> pd.Series:
    """Bring categories, periods, intervals and Python's objects to pandas's own types for times."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype == object:
        column = column.infer_objects()
    if column.dtype == object and infer_dtype(column) == "date":
        return pd.to_datetime(column)
    if isinstance(column.dtype, pd.IntervalDtype):
        return pd.Series(pd.IntervalIndex(column.tolist()).left, column.index, name=column.name)
    return column.dt.start_time if isinstance(column.dtype, pd.PeriodDtype) else column


def are_parts(columns: Sequence[pd.Series], options: TimeOptions) -> bool:
    """Whether the columns are a year, a month and so on, and not dates with a time of day."""
    return len(columns) > 1 and not options.time_format and holds_part(columns[0], numeric.YEAR)


def consumed_columns(columns: Sequence[pd.Series], options: TimeOptions) -> list[Hashable]:
    """Return the time columns to drop once converted. Numeric parts, such as an hour, stay."""
    if are_parts(columns, options):
        return []
    return [each.name for i, each in enumerate(columns) if i == 0 or not holds_numbers(each)]


def to_times(columns: Sequence[pd.Series], options: TimeOptions) -> pd.Series:
    """Combine the columns into timestamps, which have a zone only if the cells give one."""
    for column in columns:
        refuse_bad_cells(column, column.isna(), "leaves a row with no time")
    if are_parts(columns, options):
        return _from_parts(columns)
    return _add_time_of_day(_from_column(columns[0], options), columns[1:])


def in_timezone(
    times: pd.Series, timezone: str | None, labels: Sequence[pd.Series], rows: pd.DataFrame
) -> pd.Series:
    """Convert or localize the times. An empty row for an hour that the clocks skip is left out.

    `labels` are the columns that tell several series apart, and `rows` are those of the times.
    """
    if timezone is None:
        return times
    if times.dt.tz is not None:
        return times.dt.tz_convert(timezone)
    local = localize(times, timezone, labels)
    if not local.hasnans:
        return local
    # A column with an empty cell holds floats. Where there is none, no row is empty.
    measured = rows.loc[:, [dtype.kind == "f" for dtype in rows.dtypes]]
    has_values = measured.notna().any(axis="columns").to_numpy() | measured.columns.empty
    refuse_bad_cells(
        times,
        local.isna() & has_values,
        f"never was in {timezone}, whose clocks skipped it",
        ["timezone=None if the times keep to one offset all year"],
    )
    return local.dropna()


def _from_column(column: pd.Series, options: TimeOptions) -> pd.Series:
    if is_datetime64_any_dtype(column):
        return column
    time_format = options.time_format
    numbers = as_numbers(column)
    if time_format is None and numbers is None:
        return from_text(column.astype(str), options)
    if time_format is None and numbers is not None:
        is_years = holds_part(numbers, numeric.YEAR)
        time_format = "%Y" if is_years else numeric.numeric_format(numbers)
    if time_format is None:
        raise ValueError(
            f"Column {column.name!r} holds numbers such as {column.iloc[0]}, not dates. Pass "
            "time_format='excel' for a spreadsheet's day numbers, time_format='s' for Unix "
            "seconds, or time=[] to take the rows as consecutive steps."
        )

    if time_format in numeric.FORMATS:
        times = numeric.from_numbers(pd.to_numeric(column, errors="coerce"), time_format)
    else:
        times = from_format(column, time_format)
    problem = f"does not fit the format {time_format!r}"
    refuse_bad_cells(column, times.isna(), problem, ["another time_format=", "time=[]"])
    return pd.Series(times, name=column.name)


def as_numbers(column: pd.Series) -> pd.Series | None:
    """Return the column as numbers if it holds numbers or digits, and otherwise `None`."""
    if holds_numbers(column):
        return column
    is_digits = str(column.iloc[0]).strip().isdecimal()
    numbers = pd.to_numeric(column, errors="coerce") if is_digits else None
    return None if numbers is None or numbers.hasnans else numbers


def _from_parts(columns: Sequence[pd.Series]) -> pd.Series:
    """Assemble times from a year and later parts. The second column determines which follow."""
    second = columns[1]
    chain = [numeric.MONTH, numeric.DAY, *numeric.TIME_OF_DAY_PARTS]
    if is_named(second.name, numeric.QUARTER.column_names):
        chain = [numeric.QUARTER]
    elif is_named(second.name, numeric.WEEK.column_names):
        chain = [numeric.WEEK]
    elif is_named(second.name, numeric.DAY_OF_YEAR.column_names) or (
        not holds_part(second, numeric.MONTH) and holds_part(second, numeric.DAY_OF_YEAR)
    ):
        chain = [numeric.DAY_OF_YEAR, *numeric.TIME_OF_DAY_PARTS]
    by_part = _by_part(columns, [numeric.YEAR, *chain])
    times = numeric.assemble(by_part)
    last_of_date = by_part.get(numeric.DAY, second)
    refuse_bad_cells(last_of_date, times.isna(), "lies past the end of its month or year")
    return pd.Series(times, name=last_of_date.name)


def _by_part(columns: Sequence[pd.Series], chain: Sequence[Part]) -> dict[Part, pd.Series]:
    """Pair the columns with the first parts, and refuse a cell that does not fit."""
    if len(columns) > len(chain):
        raise ValueError(f"time= names columns after that of the {chain[-1].name}, its last part.")
    by_part = dict(zip(chain, columns, strict=False))
    for part, column in by_part.items():
        refuse_bad_cells(
            column, part.numbers(column).isna(), f"is no {part.name}", ["another time="]
        )
    return by_part


def _add_time_of_day(dates: pd.Series, columns: Sequence[pd.Series]) -> pd.Series:
    """Add what `columns` hold: nothing, text such as 9:30, 930, or an hour and perhaps a minute."""
    if len(columns) == 1:
        (column,) = columns
        if column.dtype.kind == "m":
            return dates + column
        if not holds_numbers(column):
            return add_times_of_day(dates.dt.tz_localize(None), column.astype(str), column)
        if column.max() >= _MIN_HOUR_WITH_MINUTES:
            return add_times_of_day(dates, column.astype(int).astype(str).str.zfill(4), column)
    for part, counts in _by_part(columns, numeric.TIME_OF_DAY_PARTS).items():
        dates = dates + counts * pd.Timedelta(f"1 {part.name}")
    return dates
