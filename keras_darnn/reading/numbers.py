"""Numbers as people write them: 1.234,5  $1,200  (15)  12%  3.4M."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from keras_darnn.reading.cells import map_distinct, refuse_any

_CURRENCY = r"[A-Z]{0,2}\$|[€£¥₹₩₽₺₪฿]|USD|EUR|GBP|CHF|JPY|CNY|INR|zł|Kč|kr"
_EXPONENTS = {"k": "e3", "K": "e3", "M": "e6", "B": "e9", "bn": "e9"}
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?)(?:(?P<currency>{_CURRENCY}) ?)?(?P<inner_sign>-?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?|(?i:inf(?:inity)?)$)"
    rf"(?P<exponent>[eE][-+]?\d+|{'|'.join(_EXPONENTS)})?"
    rf"(?: ?(?P<unit>%|°[CF]?|{_CURRENCY}))?(?P<trailing_sign>-?)",
    re.ASCII,
)
# The digits that each decimal mark allows. Groups of two are Indian: 12,34,567.
_DIGITS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}((,\d{3})+|([' ]\d{3})+)|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}((\.\d{3})+|([' ]\d{3})+))(,\d+)?"),
}
_WITHOUT_GROUPS = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}
_TYPOGRAPHY = str.maketrans("−–’", "--'")


class Number(NamedTuple):
    values: dict[str, float]  # Under each decimal mark that fits.
    unit: str


def parse_number(cell: str) -> Number | None:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY)
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    if not (match := _NUMBER.fullmatch(cell)):
        return None
    sign = match["sign"] + match["inner_sign"] + match["trailing_sign"]
    exponent = _EXPONENTS.get(match["exponent"], match["exponent"] or "")
    values = {}
    for mark, pattern in _DIGITS.items():
        digits = match["digits"].translate(_WITHOUT_GROUPS[mark])
        # Nobody groups thousands in scientific notation.
        misfit = exponent == match["exponent"] and digits != match["digits"].replace(mark, ".")
        fits = pattern.fullmatch(match["digits"]) or digits.isalpha()  # Or infinity.
        if len(sign) <= 1 and fits and not misfit:
            values[mark] = float(sign + digits + exponent)
    return Number(values, match["currency"] or match["unit"] or "") if values else None


def shown_decimal(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way."""
    numbers = (parse_number(cell) for cell in cells if "." in cell or "," in cell)
    return next((min(n.values) for n in numbers if n and len(n.values) == 1), None)


class DecimalMark(NamedTuple):
    """What is known about a file's decimal mark before a column is read."""

    given: str | None
    shown: str | None = None  # By the first rows of all columns.
    point_by_default: bool = True  # Whether 1.234 needs no proof to be a fraction.

    @property
    def known(self) -> str | None:
        return self.given or self.shown


def to_numbers(cells: pd.Series, decimal: DecimalMark) -> pd.Series:
    """Convert a column of text, or name the cell that prevents it."""
    numbers = map_distinct(cells, parse_number)
    refuse_any(
        cells,
        cells.notna() & numbers.isna(),
        "is not a number like the rest. Mend it, or name it in missing=, "
        "its line in skip_lines= or its column in text=.",
    )
    numbers = numbers.dropna()
    _check_one_unit(cells, numbers)

    readings = pd.DataFrame([number.values for number in numbers], numbers.index, [".", ","], float)
    mark = decimal.given or _choose_mark(cells, readings, decimal)
    refuse_any(
        cells,
        readings[mark].isna(),
        f"is not a number with {mark!r} as the decimal mark. Mend it, or pass another decimal=.",
    )
    return readings[mark].reindex(cells.index)


def _choose_mark(cells: pd.Series, readings: pd.DataFrame, decimal: DecimalMark) -> str:
    point, comma = readings["."], readings[","]
    if point.count() != comma.count() or point.hasnans:
        return "." if point.count() >= comma.count() else ","
    if decimal.shown == ".":
        return "."
    # Only its own column can show that 1,234 is a fraction, as other programs mean a thousand.
    has_comma = point.abs() > comma.abs()
    point_is_clear = decimal.point_by_default or decimal.shown
    refuse_any(
        cells,
        has_comma if point_is_clear else point != comma,
        "could have a decimal mark or a thousands separator. Pass decimal='.' or decimal=','.",
    )
    return decimal.shown or "."


def _check_one_unit(cells: pd.Series, numbers: pd.Series) -> None:
    units = pd.Series([number.unit for number in numbers], numbers.index)
    if not (units != "").any():
        return
    unit = units[units != ""].mode()[0]
    # A bare 12 among dollars is $12, but a bare 0.12 among percentages could be 12% or 0.12%.
    bare = units == ""
    if unit == "%":
        bare &= numbers.map(lambda number: not any(number.values.values()))
    refuse_any(
        cells,
        (units != unit) & ~bare,
        f"is not in {unit} like other cells. Mend it, or name the column in text=.",
    )
