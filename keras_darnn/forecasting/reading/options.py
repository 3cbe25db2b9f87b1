"""The options of `read_table`, and the markers of missing values: usual, declared and suspected."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from keras_darnn._validation import check_option, shorten, warn
from keras_darnn.forecasting.cells import MISSING_CODES, ROUND_MISSING_CODES
from keras_darnn.forecasting.times.columns import holds_numbers
from keras_darnn.forecasting.times.text import TimeOptions


def _in_every_case(markers: str) -> frozenset[str]:
    spellings: set[str] = set()
    for marker in markers.split():
        spellings |= {marker, marker.lower(), marker.upper(), marker.capitalize()}
    return frozenset(spellings)


MISSING_ANYWHERE = _in_every_case(
    "N/A NaN NaT NULL <NA> \\N #N/A #NV #DIV/0! #VALUE! #REF! #NUM! #NAME? #NULL!"
) | {""}
# These count as missing only among numbers and times. Among words, NA may be North America.
MISSING_AMONG_VALUES = MISSING_ANYWHERE | _in_every_case(
    "NA N.A. N/E MM None nil missing unavailable unknown undefined -nan"
    " - -- --- – — ? . .. ... … : *** **** *****"
)

_SAYS_MISSING = (
    r"(?:missing|no[ _]?data|fill[ _]?value|(?:not |un)available|invalid"
    r"|fehl(?:wert|kennung|end)|manquant|faltante|mancant|ontbrek|缺[测失測]|欠[測損]|결측)"
)
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"
# Anything in quotes or brackets, a negative number, a short word in capitals, or a few signs.
_MARKER = (
    rf"""(?:"[^",;]+"|'[^',;]+'|\[\w+\]|(?=-){_NUMBER}|(?-i:[A-Z]{{1,4}})|[*#/xX?_-]{{1,6}})"""
)
_DECLARATIONS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        # Missing value: -200
        rf"{_SAYS_MISSING}[^:=\d]*?(?:[:=,;\t]|\b(?:as|by|with|is|are|to|marked)\b)"
        rf"\s*(?P<marker>{_MARKER})(?![\w/])",
        # M = missing
        rf"(?<![\w-])(?P<marker>{_MARKER})\s*(?:[:=,;\t]|means|marks|denotes|indicates)"
        rf"\s*(?:an? |data |value )?{_SAYS_MISSING}",
        # Missing values are coded as 0, but not "Missing values: 0", which counts them.
        rf"{_SAYS_MISSING}\D*?\b(?:as|by|with|code|marker|flag)\b[\s:=]*(?P<marker>{_NUMBER})",
    )
]
_HUGE = 1e20  # NetCDF and others mark a missing value by a number as large as this.


def declared_markers(notes: Iterable[str]) -> list[str]:
    """Return the markers that the lines above and below a table say are missing values."""
    lines = list(notes)
    markers = []
    for line, next_line in zip(lines, [*lines[1:], ""], strict=False):
        if not re.search(_SAYS_MISSING, line, re.IGNORECASE):
            continue
        for declaration in _DECLARATIONS:
            markers += [match["marker"].strip("\"'") for match in declaration.finditer(line)]
        # These need no exact wording, and the sentence may go on in the next line.
        numbers = re.findall(rf"(?<![\w.]){_NUMBER}", f"{line} {next_line}")
        markers += [each for each in numbers if _is_sentinel(float(each.replace(",", ".")))]
    return list(dict.fromkeys(markers))


def mask_missing_numbers(frame: pd.DataFrame, missing_numbers: list[float]) -> pd.DataFrame:
    """Replace the numbers that stand for a missing value, such as -200, with NaN."""
    if not missing_numbers:
        return frame
    for name, column in frame.items():
        if holds_numbers(column) and (is_missing := column.isin(missing_numbers)).any():
            frame[name] = column.mask(is_missing)
    return frame


def warn_of_suspect_numbers(frame: pd.DataFrame) -> None:
    """Warn of numbers that look like missing-value codes. They stay, since they may be real."""
    suspects = {
        repr(name): found
        for name, column in frame.items()
        if holds_numbers(column) and (found := _suspects(column))
    }
    if not suspects:
        return
    numbers = sorted({number for found in suspects.values() for number in found})
    listed = ", ".join(repr(number).removesuffix(".0") for number in numbers)
    warn(
        f"Far from the other values of {shorten(list(suspects))} lies {listed}. "
        f"If that marks a missing value, pass missing=[{listed}]."
    )


def _suspects(column: pd.Series) -> list[float]:
    """Return the column's extreme numbers that look like markers and lie far from the rest."""
    values = column.to_numpy("float64", na_value=np.nan)
    suspects: list[float] = []
    while len(values):
        ends = {float(np.fmin.reduce(values)), float(np.fmax.reduce(values))}
        found = [end for end in ends if _may_be_marker(end, values)]
        if not found:
            break
        suspects += found
        values = values[~np.isin(values, found) & ~np.isnan(values)]
    if not len(values):
        return [number for number in suspects if number < 0]
    if not suspects:
        return []
    lowest, highest = values.min(), values.max()
    width = highest - lowest
    # In a non-negative column, any negative number is far.
    floor = 0 if lowest >= 0 else lowest - width
    return [number for number in suspects if number < floor or number > highest + width]


def _may_be_marker(number: float, values: np.ndarray) -> bool:
    is_round = number in ROUND_MISSING_CODES and np.count_nonzero(values == number) > 1
    return _is_sentinel(number) or bool(is_round)


def _is_sentinel(number: float) -> bool:
    return float(f"{number:.10g}") in MISSING_CODES or _HUGE <= abs(number) < np.inf


@dataclass(frozen=True)
class ReadOptions:
    """The checked arguments of `read_table`. Those that take one item or several are lists."""

    time: list[str] | None
    times: TimeOptions
    missing: list[str | float]
    text: list[str]
    decimal: str | None
    delimiter: str | None
    encoding: str | None
    header_line: int | None
    skip_lines: list[int]
    sheet: str | None
    wide: bool | None
    declared: Sequence[str] = ()  # the markers that the file itself names

    def __post_init__(self) -> None:
        check_option(self, "wide", self.wide in (None, True, False), "True or False")
        check_option(self, "decimal", self.decimal in (None, ".", ","), "'.' or ','")
        check_option(self, "delimiter", _is_delimiter(self.delimiter), "one ASCII character")
        check_option(self, "encoding", _is_encoding(self.encoding), "a name such as 'cp1252'")
        check_option(
            self,
            "header_line",
            self.header_line in (None, 0) or _is_line(self.header_line),
            "a line number, or 0 for no header",
        )
        check_option(self, "skip_lines", all(map(_is_line, self.skip_lines)), "line numbers from 1")

    @property
    def missing_words(self) -> set[str]:
        return {str(marker).strip() for marker in self.missing if _as_number(marker) is None}

    @property
    def markers_among_values(self) -> set[str]:
        declared_words = {marker for marker in self.declared if _as_number(marker) is None}
        return {*MISSING_AMONG_VALUES, *self.missing_words, *declared_words}

    @property
    def missing_numbers(self) -> list[float]:
        numbers = map(_as_number, [*self.missing, *self.declared])
        return [number for number in numbers if number is not None]


def _as_number(marker: str | float) -> float | None:
    try:
        return float(str(marker).replace(",", "."))
    except ValueError:
        return None


def _is_line(number: object) -> bool:
    return isinstance(number, int) and number >= 1


def _is_delimiter(text: str | None) -> bool:
    return text is None or (len(text) == 1 and text.isascii() and text not in '"\r\n')


def _is_encoding(name: str | None) -> bool:
    try:
        "a".encode(name or "utf-8")
    except LookupError:
        return False
    return True
