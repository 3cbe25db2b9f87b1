"""Splitting the head of a file into rows, and finding the delimiter that does it best."""

import csv
import io
import itertools
import re
from collections import Counter
from typing import Literal, NamedTuple

from keras_darnn.forecasting.reading import limits
from keras_darnn.forecasting.reading.values import parse_number, trim
from keras_darnn.forecasting.times.text import is_date, is_time_of_day

Kind = Literal["number", "time", "text"]

SPACES = " "  # Any run of spaces and tabs.
ONE_COLUMN = "\x1f"  # A delimiter that no line holds.
_DELIMITERS = ["\t", ";", ",", "|", SPACES]  # The earlier wins a tie.

# The head is long enough to get past any metadata, and short enough to split once per delimiter.
HEAD_LINES = 500
_HEAD_CHARACTERS = 2**22
_SAMPLE_ROWS = 20

_COMMENT_PREFIX = re.compile(
    r"\s*#+"
    r"(?![#,;|]"  # Not a column named "#",
    r"|N/A|[A-Z/0]+[!?]"  # nor a spreadsheet's #N/A, #DIV/0! or #NAME?,
    r"|\d+[,;|\t])"  # nor a cell such as #12.
    r"[ \t]*"
)


class Row(NamedTuple):
    line: int
    end_line: int  # Later than `line` if a quoted cell holds a line break.
    cells: list[str]
    commented: bool

    @property
    def is_empty(self) -> bool:
        return not any(self.cells)

    @property
    def filled_width(self) -> int:
        """The number of cells up to the last filled one."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)


def has_open_quote(line: str) -> bool:
    """Whether the line may be only a part of a row, whose quoted cell holds a line break."""
    return line.count('"') % 2 == 1


def kind_of(cell: str) -> Kind:
    if parse_number(cell):
        return "number"
    return "time" if is_date(cell) or is_time_of_day(cell) else "text"


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a time."""
    return kind_of(cell) != "text"


def head_lines(content: bytes, header_line: int | None) -> list[str]:
    """Return the lines that the layout is judged by, with those above the header left blank."""
    lines: list[str] = []
    n_characters = 0
    first = header_line or 1
    for number, line in enumerate(io.BytesIO(content), start=1):
        lines.append(line.decode() if number >= first else "\n")
        n_characters += len(lines[-1])
        if number >= first + HEAD_LINES or n_characters > _HEAD_CHARACTERS:
            break
    return lines


def split_rows(lines: list[str], delimiter: str) -> list[Row]:
    """Split lines into rows. A comment is split too, since it may be the header."""
    comments = [_comment_text(line) for line in lines]
    lines = [
        line if comment is None else comment for line, comment in zip(lines, comments, strict=True)
    ]
    if delimiter == SPACES:
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]

    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            commented = comments[line - 1] is not None
            rows.append(Row(line, reader.line_num, [trim(cell) for cell in cells], commented))
            line = reader.line_num + 1
    except csv.Error:  # A cell is too long for the csv module, so the rows before it must do.
        pass
    return rows


def sample_data_rows(rows: list[Row]) -> list[Row]:
    """Return rows that are surely data: the last ones of the width that holds the most values."""
    rows = [row for row in rows if not row.is_empty and not row.commented][-_SAMPLE_ROWS:]
    if not rows:
        return []
    digits = {row.line: _digits_in_values(row) for row in rows}
    rows = [row for row in rows if digits[row.line]] or rows

    # Squaring lets a few rows full of values outweigh many metadata lines with one number each.
    votes: Counter[int] = Counter()
    for row in rows:
        votes[len(row.cells)] += digits[row.line] ** 2 + 1
    width, _ = votes.most_common(1)[0]
    return [row for row in rows if len(row.cells) == width]


class _Score(NamedTuple):
    """How well a delimiter splits the head. Scores compare by their first field first."""

    digits_in_values: int
    header_agrees: bool  # "1,5" is one number or two, and the number of names tells which.


_DOES_NOT_SPLIT = _Score(digits_in_values=-1, header_agrees=False)


def find_delimiter(lines: list[str]) -> str:
    """Return the delimiter that leaves the most digits in cells that are numbers or times."""
    scores = {
        delimiter: _score(lines, delimiter)
        for delimiter in _DELIMITERS
        if any(delimiter in line for line in lines)
    }
    if not scores:
        return ONE_COLUMN
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if scores[best].header_agrees:
        return best
    unsplit = _score(lines, ONE_COLUMN)
    return best if scores[best].digits_in_values > unsplit.digits_in_values else ONE_COLUMN


def _score(lines: list[str], delimiter: str) -> _Score:
    rows = split_rows(lines, delimiter)
    sample = sample_data_rows(rows)
    if not sample:
        return _DOES_NOT_SPLIT
    width = len(sample[0].cells)
    gives_one_column = width == 1
    if gives_one_column != (delimiter == ONE_COLUMN):
        return _DOES_NOT_SPLIT

    above_values = itertools.takewhile(lambda row: _digits_in_values(row) == 0, rows)
    headings = [row for row in above_values if row.cells]
    return _Score(
        digits_in_values=sum(_digits_in_values(row) for row in sample),
        header_agrees=not headings or len(headings[-1].cells) == width,
    )


def _comment_text(line: str) -> str | None:
    """Return what follows a comment's "#", or `None` if the line is no comment."""
    prefix = _COMMENT_PREFIX.match(line)
    if not prefix or line.startswith("#\t"):  # The latter is a column named "#".
        return None
    # An unclosed quote in a comment would make the following lines one cell.
    return line[prefix.end() :].replace('"', "")


def _digits_in_values(row: Row) -> int:
    limits.check_shape(1, len(row.cells))
    values = "".join(cell for cell in row.cells if is_value(cell))
    return sum(character.isdigit() for character in values)
