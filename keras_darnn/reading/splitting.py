"""Splitting the first lines of a file into rows, and finding the delimiter that does it best."""

import csv
import io
import itertools
import re
from collections import Counter
from typing import Literal, NamedTuple

from keras_darnn.reading import limits
from keras_darnn.reading.cells import trim
from keras_darnn.reading.numbers import parse_number
from keras_darnn.reading.times import is_clock, is_date

SPACES = " "  # Any run of spaces and tabs.
ONE_COLUMN = "\x1f"  # A delimiter that no line holds.

_DELIMITERS = ["\t", ";", ",", "|", SPACES]  # The earlier wins a tie.
HEAD_LINES = 500
_HEAD_BYTES = 2**22
_SAMPLE_ROWS = 20


class Row(NamedTuple):
    line: int
    end_line: int  # Later than `line` if a quoted cell holds a line break.
    cells: list[str]
    commented: bool

    @property
    def reach(self) -> int:
        """The number of cells up to the last filled one."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)


def kind_of(cell: str) -> Literal["number", "time", "text"]:
    if parse_number(cell):
        return "number"
    return "time" if is_date(cell) or is_clock(cell) else "text"


def head_lines(content: bytes, header_line: int | None) -> list[str]:
    """Return the lines that the layout is judged by, with those above the header left blank."""
    lines: list[str] = []
    size = 0
    first = header_line or 1
    for number, line in enumerate(io.BytesIO(content), start=1):
        limits.check_line(number, line)
        lines.append(line.decode() if number >= first else "\n")
        size += len(lines[-1])
        if number >= first + HEAD_LINES or size > _HEAD_BYTES:
            break
    return lines


def split_rows(lines: list[str], delimiter: str) -> list[Row]:
    """Split lines into rows. A comment is split too, since it may be the header."""
    # "#N/A" is a value, and a "#" before the delimiter is the name of a column.
    comment = re.compile(r"\s*#+(?![#,;|]|N/A|[A-Z/0]+[!?]|\d+[,;|\t])[ \t]*")
    marks = [None if line.startswith("#\t") else comment.match(line) for line in lines]
    lines = [
        line[mark.end() :].replace('"', "") if mark else line
        for line, mark in zip(lines, marks, strict=True)
    ]
    if delimiter == SPACES:
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]

    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    try:
        for cells in reader:
            line = rows[-1].end_line + 1 if rows else 1
            rows.append(Row(line, reader.line_num, list(map(trim, cells)), bool(marks[line - 1])))
    except csv.Error:  # A cell too long for the csv module: judge by the rows before it.
        pass
    return rows


def sample_body(rows: list[Row]) -> list[Row]:
    """Return rows that are surely data: the last ones of the width that holds the most values."""
    rows = [row for row in rows if any(row.cells) and not row.commented][-_SAMPLE_ROWS:]
    digits = {row.line: _digits_in_values(row) for row in rows}
    rows = [row for row in rows if digits[row.line]] or rows
    weights: Counter[int] = Counter()
    for row in rows:
        weights[len(row.cells)] += digits[row.line] ** 2 + 1
    width = max(weights, key=weights.__getitem__, default=0)
    return [row for row in rows if len(row.cells) == width]


def find_delimiter(lines: list[str]) -> str:
    """Return the delimiter that leaves the most digits in cells that are numbers or times."""

    def merit(delimiter: str) -> tuple[int, bool]:
        rows = split_rows(lines, delimiter)
        body = sample_body(rows)
        if not body or (len(body[0].cells) == 1) != (delimiter == ONE_COLUMN):
            return -1, False
        # "1,5" is one number or two, and the number of names tells which.
        labels = itertools.takewhile(lambda row: not _digits_in_values(row), rows)
        widths = [len(row.cells) for row in labels if row.cells]
        return sum(map(_digits_in_values, body)), widths[-1:] in ([], [len(body[0].cells)])

    merits = {mark: merit(mark) for mark in _DELIMITERS if any(mark in line for line in lines)}
    best = max(merits, key=merits.__getitem__, default=ONE_COLUMN)
    digits, named = merits.get(best, (-1, False))
    return best if named or digits > merit(ONE_COLUMN)[0] else ONE_COLUMN


def _digits_in_values(row: Row) -> int:
    limits.check_shape(1, len(row.cells))
    values = "".join(cell for cell in row.cells if kind_of(cell) != "text")
    return sum(map(str.isdigit, values))
