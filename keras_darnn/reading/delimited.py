"""Reading delimited text. pandas parses plain numbers and ISO times, and the rest stays text."""

import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from keras_darnn.reading import limits
from keras_darnn.reading.cells import GAPS_AMONG_VALUES
from keras_darnn.reading.column_types import verbatim_columns
from keras_darnn.reading.header import Header, find_header, unique_names
from keras_darnn.reading.numbers import DecimalMark, shown_decimal
from keras_darnn.reading.read_options import ReadOptions
from keras_darnn.reading.splitting import SPACES, find_delimiter, head_lines, kind_of, split_rows
from keras_darnn.reading.tidying import keep_data_rows, wrong_length
from keras_darnn.reading.times import is_iso

_NO_MARK = "\x01"  # As the decimal mark, it makes pandas leave both 1.234 and 1,234 as text.


def read_delimited(content: bytes, options: ReadOptions) -> tuple[pd.DataFrame, DecimalMark]:
    """Return the rows of data, indexed by line, and what is known of the decimal mark."""
    # Excel's way to declare the delimiter.
    declared = re.match(rb'"?sep=([ -~\t])"?[,;]*\n', content)
    content = _blank_lines(content, options.skip_lines + ([1] if declared else []))
    lines = head_lines(content, options.header_line)
    delimiter = options.delimiter or (declared[1].decode() if declared else find_delimiter(lines))

    rows = split_rows(lines, delimiter)
    gaps = GAPS_AMONG_VALUES | options.missing_words
    header = find_header(rows, gaps, options.header_line)
    names = unique_names(header.names + [""] * (len(header.kinds) - len(header.names)))
    verbatim = verbatim_columns(names, options)
    body = [row.cells for row in rows if row.line >= header.first_line and not row.commented]
    samples = {
        i: [cells[i] for cells in body if i < len(cells) and cells[i] not in gaps]
        for i, kind in enumerate(header.kinds)
        if names[i] not in verbatim
    }
    decimal, doubtful = _judge_decimal(samples, delimiter, options.decimal)
    as_text = doubtful | {i for i, name in enumerate(names) if name in verbatim}
    plain = {i: cells for i, cells in samples.items() if cells and i not in as_text}
    numbers = {i for i in plain if header.kinds[i] == "number"}
    dates = {i for i, cells in plain.items() if all(map(is_iso, cells))}

    content = _blank_comments(_cut_empty_end(content, delimiter), header, delimiter)
    frame = _parse(
        content,
        header,
        as_text,
        dates,
        # pandas would read "now" and "today" as the present moment.
        marks={i: list(gaps) for i in numbers} | {i: [*gaps, "now", "today"] for i in dates},
        sep=r"\s+" if delimiter == SPACES else delimiter,
        decimal=decimal.known or ("." if decimal.point_by_default else _NO_MARK),
        # This slows pandas by half, so it is on only where it is needed.
        skipinitialspace=any(delimiter + " " in line for line in lines),
    )
    frame = _number_lines(frame, content, header, delimiter)
    frame = keep_data_rows(frame, content, header, delimiter)

    kept = [i for i, name in enumerate(header.names) if name or frame[i].notna().any()]
    frame = frame if len(kept) == frame.shape[1] else frame[kept]
    return frame.set_axis([names[i] for i in kept], axis="columns"), decimal


def _judge_decimal(
    samples: dict[int, list[str]], delimiter: str, given: str | None
) -> tuple[DecimalMark, set[int]]:
    """Return what the first rows say of the mark, and the columns with doubtful commas."""
    shown = {i: shown_decimal(sample) for i, sample in samples.items()}
    marks = set(shown.values()) - {None}
    decimal = DecimalMark(
        given=given,
        shown=next(iter(marks)) if len(marks) == 1 else None,
        # Spreadsheets in countries that write 1.234 for a thousand save with these delimiters.
        point_by_default=delimiter not in ";\t" and "," not in marks,
    )
    with_commas = {i for i, sample in samples.items() if "," in "".join(sample)}
    return decimal, {i for i in with_commas if not (given or shown[i])}


def _blank_lines(content: bytes, numbers: list[int]) -> bytes:
    """Empty lines instead of removing them, so that the others keep their numbers."""
    if not numbers:
        return content
    lines = content.split(b"\n", max(numbers))
    if max(numbers) > len(lines):
        raise ValueError(f"skip_lines names line {max(numbers)}, past the end of the file.")
    for number in numbers:
        lines[number - 1] = b""
    return b"\n".join(lines)


def _cut_empty_end(content: bytes, delimiter: str) -> bytes:
    """Cut off final rows of bare delimiters, which may be wider than the table."""
    mark = delimiter.encode()
    if not content.endswith((mark, mark + b"\n")):
        return content
    end = content.find(b"\n", len(content.rstrip(mark + b"\n")))
    return content[:end] if end > 0 else content


def _blank_comments(content: bytes, header: Header, delimiter: str) -> bytes:
    if b"#" not in content:  # Much quicker than the search below.
        return content

    def blank(match: re.Match[bytes]) -> bytes:
        row = split_rows([match[0].decode()], delimiter)[0]
        # A full row with values is data whose first cell happens to start with "#".
        holds_values = any(kind_of(cell) != "text" for cell in row.cells[1:])
        is_data = header.kinds[0] == "text" and len(row.cells) == len(header.kinds) and holds_values
        return b"" if row.commented and not is_data and match[0].count(b'"') % 2 == 0 else match[0]

    return re.sub(rb"(?m)^#.*", blank, content)


def _parse(
    content: bytes,
    header: Header,
    as_text: set[int],
    dates: set[int],
    marks: dict[int, list[str]],
    **settings: Any,
) -> pd.DataFrame:
    """Run pandas on the data. `marks` holds the marks for a gap in each column of values."""
    # One column more than expected catches the surplus of a row that is too long.
    columns: Any = range(max(len(header.names), len(header.kinds)) + 1)
    limits.check_shape(content.count(b"\n") - header.first_line + 1, len(columns) - 1)

    def read(as_text: set[Any]) -> pd.DataFrame:
        stream = io.BytesIO(content)
        for _ in range(header.first_line - 1):
            stream.readline()
        frame: pd.DataFrame = pd.read_csv(
            stream,
            names=columns,
            dtype=dict.fromkeys(as_text, str) or None,
            parse_dates=sorted(dates - as_text),
            date_format="ISO8601",
            na_values={i: marks.get(i, [""]) for i in columns},
            keep_default_na=False,
            skip_blank_lines=False,
            **settings,
        )
        return frame

    try:
        # pandas warns of columns that mix types or UTC offsets. Those are read again below.
        with warnings.catch_warnings(action="ignore"):
            frame = read(as_text)
        # pandas works in chunks, so one odd cell leaves its column part numbers, part text.
        objects = {i for i in columns if frame[i].dtype == object} - as_text
        if mixed := {i for i in objects if infer_dtype(frame[i]) != "string"}:
            frame = read(as_text | mixed)
    except pd.errors.ParserError as error:
        raise _parser_error(str(error), header) from None
    if not isinstance(frame.index, pd.RangeIndex):  # pandas took the surplus for an index.
        raise wrong_length(header.first_line, "more", header)
    return frame


def _number_lines(
    frame: pd.DataFrame, content: bytes, header: Header, delimiter: str
) -> pd.DataFrame:
    """Index the rows by the lines that they start on."""
    frame.index = pd.RangeIndex(header.first_line, header.first_line + len(frame), name="line")
    n_lines = content.count(b"\n") + (not content.endswith(b"\n")) if b'"' in content else 0
    if header.first_line + len(frame) > n_lines:
        return frame

    # Quoted cells hold line breaks.
    text = frame.select_dtypes(exclude=["number", "datetime"]).fillna("").astype(str)
    breaks = text.map(lambda cell: cell.count("\n"))
    per_row = breaks.sum(axis="columns")
    lines = pd.Index(frame.index + per_row.cumsum() - per_row, name="line")

    for row, column in np.argwhere(breaks.to_numpy()):
        pieces = re.split(f"[\n{re.escape(delimiter)}]", str(text.iat[row, column]))
        # Two stray quotes swallow a whole number of rows into one cell.
        whole_rows = (len(pieces) - 1) % len(header.kinds) == 0
        if whole_rows and any(kind_of(piece) != "text" for piece in pieces):
            raise ValueError(f"Line {lines[row]} opens a quote that swallows rows. Mend it.")
    return frame.set_axis(lines)


def _parser_error(message: str, header: Header) -> ValueError:
    if match := re.search(r"fields in line (\d+)", message):
        return wrong_length(header.first_line + int(match[1]) - 1, "more", header)
    if match := re.search(r"inside string starting at row (\d+)", message):
        line = header.first_line + int(match[1])
        return ValueError(f"Line {line} opens a quote that is never closed. Mend it.")
    return ValueError(f"The file is not a table: {' '.join(message.split())}")
