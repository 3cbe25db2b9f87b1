"""Giving each column its type, and parsing numbers such as 1.234,5 or $1,200 or (15) or 12%."""

import re
import unicodedata
from collections.abc import Iterable, Set
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_float_dtype, is_numeric_dtype

from keras_darnn._columns import find_column, mostly
from keras_darnn.forecasting.cells import map_distinct, raise_at_first, refuse_bad_cells
from keras_darnn.forecasting.reading.options import MISSING_ANYWHERE, ReadOptions
from keras_darnn.forecasting.times.columns import is_time_name
from keras_darnn.forecasting.times.text import is_date

_DECIMAL_MARKS = [".", ","]
_CURRENCY = r"[A-Z]{0,2}\$|[€£¥₹₩₽₺₪฿]|USD|EUR|GBP|CHF|JPY|CNY|INR|zł|Kč|kr"
_SUFFIX_EXPONENTS = {"k": "e3", "K": "e3", "M": "e6", "B": "e9", "bn": "e9"}
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)"
    rf"(?:(?P<currency>{_CURRENCY}) ?)?"
    r"(?P<inner_sign>-?)"  # As in $-4.
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?|(?i:inf(?:inity)?)$)"  # With any separators.
    rf"(?:(?P<exponent>[eE][-+]?\d+)|(?P<suffix>{'|'.join(_SUFFIX_EXPONENTS)}))?"
    rf"(?: ?(?P<unit>%|°[CF]?|{_CURRENCY}))?"
    r"(?P<trailing_sign>-?)"  # As accounting programs write it.
    r"[*#†]{0,3}",  # A footnote's sign.
    re.ASCII,
)
# Where each decimal mark allows separators among the digits.
_GROUPING = {
    ".": re.compile(
        r"(\d*"  # 1234567
        r"|[1-9]\d{0,2}((,\d{3})+|([' ]\d{3})+)"  # 1,234,567 or 1'234'567 or 1 234 567
        r"|[1-9]\d?(,\d\d)+,\d{3})"  # 12,34,567, as in India
        r"(\.\d*)?"
    ),
    ",": re.compile(
        r"(\d*"  # 1234567
        r"|[1-9]\d{0,2}((\.\d{3})+|([' ]\d{3})+))"  # 1.234.567 or 1'234'567 or 1 234 567
        r"(,\d+)?"
    ),
}
# For each decimal mark, what removes the thousands separators and makes the mark a point.
_TO_PLAIN_DIGITS = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}
_TYPOGRAPHY_TO_ASCII = str.maketrans("−–’", "--'")
# The letters that statistical offices add, such as p for provisional.
_FLAG = re.compile(r"(?<=[\d:]) [bcdefnprsuz]{1,3}$")
_WORDS_IN_ERROR = 5

_ZERO_WIDTH = "\u200b\ufeff"  # Invisible, yet not white space to `str.strip`.
_BOOLEANS = {"true": True, "false": False}
_EXACT_INTEGERS = 2**53  # From here on, a float64 cannot hold every whole number.
_QUICK_CHECK_ROWS = 100  # Most columns of fractions show one this early.


class Number(NamedTuple):
    readings: dict[str, float]  # What the cell means under each decimal mark that fits it.
    unit: str


class DecimalEvidence(NamedTuple):
    """What is known about a file's decimal mark before a column is read."""

    given: str | None  # By the user.
    shown: str | None = None  # By the head of all columns.
    point_by_default: bool = True  # whether 1.234 is a fraction unless a cell shows otherwise

    @property
    def known(self) -> str | None:
        return self.given or self.shown


def parse_number(cell: str) -> Number | None:
    """Return the ways to read the cell as a number, or `None` if there is none."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY_TO_ASCII)
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    match = _NUMBER.fullmatch(cell)
    if not match:
        return None
    sign = match["sign"] + match["inner_sign"] + match["trailing_sign"]
    if len(sign) > 1:
        return None

    digits = match["digits"]
    is_infinity = digits.isalpha()
    exponent = match["exponent"] or _SUFFIX_EXPONENTS.get(match["suffix"], "")
    readings = {}
    for mark in _DECIMAL_MARKS:
        if not (is_infinity or _GROUPING[mark].fullmatch(digits)):
            continue
        plain_digits = digits.translate(_TO_PLAIN_DIGITS[mark])
        has_separators = len(plain_digits) < len(digits)
        if has_separators and match["exponent"]:  # Scientific notation has no thousands separators.
            continue
        readings[mark] = float(sign + plain_digits + exponent)
    if not readings:
        return None
    return Number(readings, match["currency"] or match["unit"] or "")


def shown_decimal(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way."""
    for cell in cells:
        if "." in cell or "," in cell:
            number = parse_number(cell)
            if number and len(number.readings) == 1:
                (mark,) = number.readings
                return mark
    return None


def without_flags(cells: pd.Series) -> pd.Series:
    return cells.str.replace(_FLAG, "", regex=True)


def to_numbers(cells: pd.Series, decimal: DecimalEvidence) -> pd.Series:
    """Convert a column of text, or name the cell that prevents it."""
    numbers = map_distinct(cells, parse_number)
    is_other = cells.notna() & numbers.isna()
    if is_other.any():
        arguments = [f"missing={cells[is_other].unique()[:_WORDS_IN_ERROR].tolist()}"]
        arguments.append(f"text={cells.name!r}")
        refuse_bad_cells(cells, is_other, "is not a number like the rest", arguments)
    numbers = numbers.dropna()
    _check_one_unit(cells, numbers)

    readings = pd.DataFrame(
        [number.readings for number in numbers],
        index=numbers.index,
        columns=_DECIMAL_MARKS,
        dtype=float,
    )
    mark = decimal.given or _choose_mark(cells, readings, decimal)
    raise_at_first(
        cells,
        readings[mark].isna(),
        f"is not a number with {mark!r} as the decimal mark. Fix it, or pass another decimal=.",
    )
    return readings[mark].reindex(cells.index)


def _choose_mark(cells: pd.Series, readings: pd.DataFrame, decimal: DecimalEvidence) -> str:
    """Return the mark that fits more cells. If both fit all, the other columns must settle it."""
    with_point, with_comma = readings["."], readings[","]
    if with_point.hasnans or with_comma.hasnans:
        return "." if with_point.count() >= with_comma.count() else ","
    if decimal.shown == ".":
        return "."

    if decimal.point_by_default or decimal.shown:
        # That settles 1.234, but not 1,234: other programs write a thousand so, and only its own
        # column can show it to be a fraction. Such a cell is the larger when read with a point.
        is_ambiguous = with_point.abs() > with_comma.abs()
    else:
        is_ambiguous = with_point != with_comma
    raise_at_first(
        cells,
        is_ambiguous,
        "could have a decimal mark or a thousands separator. Pass decimal='.' or decimal=','.",
    )
    return decimal.shown or "."


def _check_one_unit(cells: pd.Series, numbers: pd.Series) -> None:
    units = pd.Series([number.unit for number in numbers], numbers.index)
    is_bare = units == ""
    if is_bare.all():
        return
    unit = units[~is_bare].mode()[0]
    # A bare 12 among dollars is $12, but a bare 0.12 among percentages could be 12% or 0.12%.
    may_be_bare = is_bare
    if unit == "%":
        is_zero = numbers.map(lambda number: not any(number.readings.values()))
        may_be_bare = is_bare & is_zero
    raise_at_first(
        cells,
        (units != unit) & ~may_be_bare,
        f"is not in {unit} like other cells. Fix it, or name the column in text=.",
    )


def verbatim_columns(names: list[str], options: ReadOptions) -> set[str]:
    """Return the columns to keep as written."""
    wanted = list(options.text)
    if "%" in (options.times.time_format or ""):
        # A format such as %d%m%Y needs the leading zeros that a number would lose.
        time_columns = options.time or [name for name in names if is_time_name(name)]
        wanted += time_columns[:1]
    return {str(find_column(name, names)) for name in wanted}


def convert_column(column: pd.Series, decimal: DecimalEvidence, options: ReadOptions) -> pd.Series:
    """Return numbers, booleans or trimmed text. Dates in text are converted later."""
    if is_numeric_dtype(column):
        return _integers_if_possible(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    if column.dtype.kind in "mM":  # Durations and times.
        return column

    text = to_text(column, MISSING_ANYWHERE | options.missing_words)
    values = text.mask(text.isin(options.markers_among_values))
    if values.isna().all():
        return pd.Series(np.nan, column.index, name=column.name)
    # In a wide table, a whole column of late years may be flagged as provisional.
    if mostly(without_flags(values) if options.wide else values, parse_number):
        values = without_flags(values)
        values = values.mask(values.isin(options.markers_among_values))
        return _integers_if_possible(to_numbers(values, decimal))
    if mostly(values, lambda cell: cell.lower() in _BOOLEANS):
        booleans = map_distinct(values, lambda cell: _BOOLEANS.get(cell.lower()))
        if booleans.count() == values.count():
            return booleans.astype("boolean" if booleans.hasnans else bool)
    return values if mostly(values, is_date) else text


def to_text(column: pd.Series, markers: Set[str]) -> pd.Series:
    """Return the cells trimmed, with NaN for `markers`, in the type that pandas gives to text."""
    codes, distinct = pd.factorize(column)
    trimmed = [trim(str(cell)) for cell in distinct.tolist()]
    by_code = [np.nan if cell in markers else cell for cell in trimmed]
    by_code.append(np.nan)  # The code of a missing cell is -1, which picks the last.
    return pd.Series(by_code, name=column.name).take(codes).set_axis(column.index)


def _integers_if_possible(numbers: pd.Series) -> pd.Series:
    """Return int64 if all values are whole, so that 12.0 and 12 give the same type."""
    if not is_float_dtype(numbers):
        return numbers
    if _all_whole(numbers.iloc[:_QUICK_CHECK_ROWS]) and _all_whole(numbers):
        return numbers.astype("int64")
    return numbers


def _all_whole(numbers: pd.Series) -> bool:
    if numbers.hasnans:
        return False
    is_whole = (numbers.round() == numbers) & (numbers.abs() < _EXACT_INTEGERS)
    return bool(is_whole.all())


def trim(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip().strip(_ZERO_WIDTH))
