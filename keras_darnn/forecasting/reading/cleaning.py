"""Removing what is not data: comments, empty rows, totals, and notes or tables below the first.

Before parsing, lines are emptied instead of removed, so that the others keep their numbers.
"""

import io
import itertools
import re
from collections.abc import Iterator
from typing import Literal

import pandas as pd

from keras_darnn._validation import warn
from keras_darnn.forecasting.reading.header import Header
from keras_darnn.forecasting.reading.limits import lines_within
from keras_darnn.forecasting.reading.options import MISSING_AMONG_VALUES
from keras_darnn.forecasting.reading.rows import (
    SPACES,
    Row,
    find_delimiter,
    has_open_quote,
    is_value,
    kind_of,
    split_rows,
)

_FILLERS = ',;|\t "'  # An empty line may still hold these.
_EMPTY_LINES = re.compile(f"(?:[{_FILLERS}]*\n)+".encode())
_FILLED = re.compile(f"[^{_FILLERS}\n]".encode())
# How far below an empty line rows of data are looked for, and how many lines of notes are read.
_LINES_TO_JUDGE_BY = 200
_MAX_BLOCKS = 20
# The first table is metadata if another has this many times its rows.
_METADATA_RATIO = 4
_MIN_ROWS = 3

_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt|average|mean):?")
_HASH_LINE = re.compile(rb"^#.*", re.MULTILINE)


def up_to_first_table(head: list[str], delimiter: str | None, is_first: bool) -> list[str]:
    """Cut the head after its first table, so that later lines do not affect the layout.

    With `is_first`, the user has named its header line, so it cannot be metadata.
    """
    blocks = list(itertools.islice(_blocks(head), _MAX_BLOCKS))
    if len(blocks) < 2:
        return head
    n_rows = [_count_data_rows(head[block], delimiter) for block in blocks]
    least = _MIN_ROWS if is_first else max(_MIN_ROWS, max(n_rows) / _METADATA_RATIO)
    for block, count in zip(blocks, n_rows, strict=True):
        if count >= least:
            return head[: block.stop]
    return head


def cut_below_table(content: bytes, header: Header, delimiter: str) -> tuple[bytes, list[str]]:
    """Return the content up to the table's end, and the first lines of what follows it."""
    start = sum(map(len, itertools.islice(io.BytesIO(content), header.first_data_line - 1)))
    end = _end_of_data(content, start, header, delimiter)
    if "time" in header.kinds:
        end = _end_of_values(content, start, end, delimiter)

    below = list(itertools.islice(_lines_from(content, end), _LINES_TO_JUDGE_BY))
    rows = [row for row in split_rows(below, delimiter) if not row.is_empty and not row.commented]
    if any(kind_of(cell) == "number" for row in rows for cell in row.cells):
        n_above = content.count(b"\n", 0, end)
        message = f"Left out the numbers below the table, from line {n_above + rows[0].line} on."
        for names, row in itertools.pairwise(rows):
            if _could_be_names(names, width=row.filled_width) and any(map(is_value, row.cells)):
                message += f" To read them instead, pass header_line={n_above + names.line}."
                break
        warn(message)
    return content[:end], below


def _blocks(lines: list[str]) -> Iterator[slice]:
    """Yield the runs of lines between empty ones."""
    start = 0
    for is_empty, run in itertools.groupby(lines, lambda line: not line.strip(f"{_FILLERS}\n")):
        stop = start + len(list(run))
        if not is_empty:
            yield slice(start, stop)
        start = stop


def _count_data_rows(lines: list[str], delimiter: str | None) -> int:
    """Count the rows with two or more values. A line of metadata has only one."""
    rows = split_rows(lines, delimiter or find_delimiter(lines))
    return sum(sum(map(is_value, row.cells)) >= 2 for row in rows if not row.commented)


def _end_of_data(content: bytes, start: int, header: Header, delimiter: str) -> int:
    """Return the offset of the first empty line after which the same table does not continue."""
    if header.width == 1 or set(header.kinds) == {"text"}:  # Such rows cannot be told from notes.
        return len(content)
    first_filled = _FILLED.search(content, start)
    judged_to = first_filled.end() if first_filled else len(content)
    n_quotes = content.count(b'"', start, judged_to)
    for line_start in lines_within(content, _FILLERS.encode()):
        gap = _EMPTY_LINES.match(content, line_start) if line_start >= judged_to else None
        if gap is None:
            continue
        n_quotes, judged_to = n_quotes + content.count(b'"', judged_to, gap.end()), gap.end()
        is_within_a_cell = n_quotes % 2 == 1
        if not is_within_a_cell and not _data_goes_on(content, gap.end(), header, delimiter):
            return line_start
    return len(content)


def _data_goes_on(content: bytes, start: int, header: Header, delimiter: str) -> bool:
    for line in itertools.islice(_lines_from(content, start), _LINES_TO_JUDGE_BY):
        for row in split_rows([line], delimiter):
            if row.commented:
                continue
            if _is_like_data(row, header):
                return True
            if _could_be_names(row, width=2):
                return False
    return False


def _is_like_data(row: Row, header: Header) -> bool:
    """Whether the row has times where the table has them, or else numbers where it has those."""
    kind = "time" if "time" in header.kinds else "number"
    cells = [cell for cell, each in zip(row.cells, header.kinds, strict=False) if each == kind]
    are_alike = [kind_of(cell) == kind for cell in cells if cell not in MISSING_AMONG_VALUES]
    return bool(are_alike) and all(are_alike) and len(row.cells) > header.width / 2


def _could_be_names(row: Row, width: int) -> bool:
    """Whether the row holds only words, and fills `width` columns or more."""
    words = [cell for cell in row.cells if cell not in MISSING_AMONG_VALUES]
    return bool(words) and row.filled_width >= max(width, 2) and not any(map(is_value, words))


def _end_of_values(content: bytes, start: int, end: int, delimiter: str) -> int:
    """Return `end` moved back over final lines without any value, which are notes."""
    for _ in range(_LINES_TO_JUDGE_BY):
        line_start = content.rfind(b"\n", start, end - 1) + 1
        line = content[line_start:end].decode()
        cells = [cell for row in split_rows([line], delimiter) for cell in row.cells]
        if line_start <= start or has_open_quote(line) or any(map(is_value, cells)):
            break
        end = line_start
    return end


def _lines_from(content: bytes, start: int) -> Iterator[str]:
    stream = io.BytesIO(content)
    stream.seek(start)
    return (line.decode() for line in stream)


def blank_lines(content: bytes, numbers: list[int]) -> bytes:
    """Empty the lines with these numbers."""
    if not numbers:
        return content
    lines = content.split(b"\n", max(numbers))
    if max(numbers) > len(lines):
        raise ValueError(f"skip_lines names line {max(numbers)}, past the end of the file.")
    for number in numbers:
        lines[number - 1] = b""
    return b"\n".join(lines)


def cut_empty_end(content: bytes, delimiter: str) -> bytes:
    """Cut off final rows of bare delimiters, which may be wider than the table."""
    separator = delimiter.encode()
    if not content.endswith((separator, separator + b"\n")):
        return content
    end_of_last_cell = len(content.rstrip(separator + b"\n"))
    end_of_its_line = content.find(b"\n", end_of_last_cell)
    return content[:end_of_its_line] if end_of_its_line > 0 else content


def blank_comments(content: bytes, header: Header, delimiter: str) -> bytes:
    """Empty the lines that are comments."""
    if b"#" not in content:  # Much quicker than the search below.
        return content

    def blank_if_comment(match: re.Match[bytes]) -> bytes:
        line = match[0]
        return b"" if _is_comment(line.decode(), header, delimiter) else line

    return _HASH_LINE.sub(blank_if_comment, content)


def keep_data_rows(
    frame: pd.DataFrame, content: bytes, header: Header, delimiter: str
) -> pd.DataFrame:
    """Drop empty rows and the footer, and refuse a row whose values may have shifted."""
    empty_lines, short_lines = _find_empty_and_short_lines(frame, content, header, delimiter)
    frame = _drop_empty_rows(frame, empty_lines, header)
    frame = _drop_footer(frame, header)

    # A short row that is gone by now was part of the footer.
    if short_lines and short_lines[0] in frame.index:
        raise wrong_length(short_lines[0], "fewer", header)
    surplus = frame.iloc[:, len(header.names) :].dropna(how="all")
    if delimiter == SPACES and set(header.kinds[: len(header.names)]) <= {"number", "time"}:
        # After aligned numbers, a word such as "Provisional" is a remark and has shifted nothing.
        surplus = surplus[surplus.map(lambda cell: is_value(str(cell))).any(axis="columns")]
    if len(surplus):
        raise wrong_length(surplus.index[0], "more", header)
    return frame


def wrong_length(line: int, comparison: Literal["more", "fewer"], header: Header) -> ValueError:
    return ValueError(
        f"Line {line} has {comparison} cells than the header's {len(header.names)}. "
        f"Fix it, or pass skip_lines=[{line}], another delimiter= or another header_line=."
    )


def _is_comment(line: str, header: Header, delimiter: str) -> bool:
    row = split_rows([line], delimiter)[0]
    if not row.commented or has_open_quote(line):
        return False
    # A full row with values is data whose first cell happens to start with "#".
    is_full = len(row.cells) == header.width
    is_data = header.kinds[0] == "text" and is_full and any(map(is_value, row.cells[1:]))
    return not is_data


def _find_empty_and_short_lines(
    frame: pd.DataFrame, content: bytes, header: Header, delimiter: str
) -> tuple[list[int], list[int]]:
    """Return the numbers of empty lines and of short ones. pandas pads both with NaN."""
    named_columns = [i for i, name in enumerate(header.names) if name]
    last_column = named_columns[-1] if named_columns else len(header.names) - 1
    suspects = frame.index[frame[last_column].isna()].tolist()

    lines = content.split(b"\n", max(suspects, default=0))
    empty, short = [], []
    for number in suspects:
        line = lines[number - 1].decode()
        if not line.replace(delimiter, "").replace('"', "").strip():
            empty.append(number)
        elif not has_open_quote(line) and _count_cells(line, delimiter) <= last_column:
            short.append(number)
    return empty, short


def _count_cells(line: str, delimiter: str) -> int:
    if '"' in line:
        return sum(len(row.cells) for row in split_rows([line], delimiter))
    return len(line.split(None if delimiter == SPACES else delimiter))


def _drop_empty_rows(frame: pd.DataFrame, empty_lines: list[int], header: Header) -> pd.DataFrame:
    if header.kinds == ["number"]:
        # In a lone column, an empty line between values is a missing value.
        filled_lines = frame.index.difference(empty_lines)
        first, last = filled_lines.min(), filled_lines.max()
        empty_lines = [line for line in empty_lines if not first < line < last]
    return frame.drop(index=empty_lines) if empty_lines else frame


def _drop_footer(frame: pd.DataFrame, header: Header) -> pd.DataFrame:
    n_rows = len(frame)
    while n_rows > 1 and _is_footer(frame, n_rows - 1, header):
        n_rows -= 1
    return frame.iloc[:n_rows]


def _is_footer(frame: pd.DataFrame, position: int, header: Header) -> bool:
    """Whether the row at `position` is a note or a row of totals."""
    row = frame.iloc[position].dropna()
    cells = {column: str(cell).strip() for column, cell in row.items()}
    kinds = {kind_of(cell) for cell in cells.values()}

    is_lone_text = list(cells) == [0] and kinds == {"text"}
    if is_lone_text and header.width > 1:
        is_in_place_of_time = header.kinds[0] == "time"
        is_set_apart = bool(frame.index[position] - frame.index[position - 1] > 1)
        is_ruled_line = not re.search(r"\w", cells[0])
        return is_in_place_of_time or is_set_apart or is_ruled_line

    # A series may be called Total too, but then it has a time, or more rows than one.
    if "time" in kinds:
        return False
    total_columns = [column for column, cell in cells.items() if _TOTAL.fullmatch(cell)]
    return any((frame[column] == row.get(column)).sum() == 1 for column in total_columns)
