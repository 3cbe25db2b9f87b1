"""Reading delimited text: infer the layout from the first lines, then let pandas parse the rows.

pandas converts plain numbers and ISO times, and leaves all other cells as text.
"""

import io
import itertools
import re
import warnings
from collections.abc import Set
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from keras_darnn.forecasting.reading import limits
from keras_darnn.forecasting.reading.cleaning import (
    blank_comments,
    blank_lines,
    cut_below_table,
    cut_empty_end,
    keep_data_rows,
    up_to_first_table,
    wrong_length,
)
from keras_darnn.forecasting.reading.header import Header, find_header, unique_names
from keras_darnn.forecasting.reading.limits import count_breaks
from keras_darnn.forecasting.reading.options import ReadOptions, declared_markers
from keras_darnn.forecasting.reading.rows import (
    SPACES,
    Row,
    find_delimiter,
    head_lines,
    is_value,
    split_rows,
)
from keras_darnn.forecasting.reading.values import DecimalEvidence, shown_decimal, verbatim_columns
from keras_darnn.forecasting.times.text import is_iso

# Excel's way to declare the delimiter: a first line such as `sep=;`, perhaps quoted or padded.
_DECLARED_DELIMITER = re.compile(rb'"?sep=(?P<delimiter>[ -~\t])"?[,;]*\n')

_NO_MARK = "\x01"  # As the decimal mark, it makes pandas leave both 1.234 and 1,234 as text.


class Parsed(NamedTuple):
    """The rows of data under their column names, and what the file says about its numbers."""

    frame: pd.DataFrame  # Many columns are still text.
    decimal: DecimalEvidence
    declared: list[str]  # markers of a missing value


def read_delimited(content: bytes, options: ReadOptions) -> Parsed:
    """Parse UTF-8 text into a frame whose rows are indexed by their line numbers."""
    delimiter, skip_lines = options.delimiter, options.skip_lines
    if declaration := _DECLARED_DELIMITER.match(content):
        delimiter = delimiter or declaration["delimiter"].decode()
        skip_lines = [*skip_lines, 1]
    content = blank_lines(content, skip_lines)
    limits.check_lines(content)
    head = head_lines(content, options.header_line)
    head = up_to_first_table(head, delimiter, is_first=options.header_line is not None)
    delimiter = delimiter or find_delimiter(head)

    rows = split_rows(head, delimiter)
    header = find_header(rows, options.markers_among_values, options.header_line)
    n_columns = max(len(header.names), header.width)
    limits.check_shape(count_breaks(content) - header.first_data_line + 1, n_columns)
    content, below = cut_below_table(content, header, delimiter)
    above = itertools.islice(io.BytesIO(content), header.first_data_line - 1)
    declared = declared_markers([*(line.decode() for line in above), *below])
    markers = replace(options, declared=declared).markers_among_values
    names = unique_names(header.names + [""] * (n_columns - len(header.names)))

    verbatim_names = verbatim_columns(names, options)
    verbatim = {i for i, name in enumerate(names) if name in verbatim_names}
    samples = {
        i: _sample_column(rows, i, header, markers)
        for i in range(header.width)
        if i not in verbatim
    }
    decimal = _gather_decimal_evidence(samples, delimiter, options.decimal)
    as_text = verbatim | _with_ambiguous_commas(samples, options.decimal)
    left_to_pandas = {i: sample for i, sample in samples.items() if sample and i not in as_text}
    plan = ParsePlan(
        delimiter=delimiter,
        spaces_follow_delimiter=any(delimiter + " " in line for line in head),
        decimal=decimal,
        markers=markers,
        text_columns=as_text,
        number_columns={i for i in left_to_pandas if header.kinds[i] == "number"},
        iso_columns={i for i, sample in left_to_pandas.items() if all(map(is_iso, sample))},
    )

    content = cut_empty_end(content, delimiter)
    content = blank_comments(content, header, delimiter)
    frame = parse_rows(content, header, plan)
    frame = keep_data_rows(frame, content, header, delimiter)

    named_or_filled = [i for i, name in enumerate(header.names) if name or frame[i].notna().any()]
    frame = frame[named_or_filled].set_axis([names[i] for i in named_or_filled], axis="columns")
    return Parsed(frame, decimal, declared)


def _sample_column(rows: list[Row], position: int, header: Header, markers: Set[str]) -> list[str]:
    """Return the filled cells that a column has in the head's rows of data."""
    data_rows = (row for row in rows if row.line >= header.first_data_line and not row.commented)
    cells = (row.cells[position] for row in data_rows if position < len(row.cells))
    return [cell for cell in cells if cell not in markers]


def _gather_decimal_evidence(
    samples: dict[int, list[str]], delimiter: str, given: str | None
) -> DecimalEvidence:
    marks = {shown_decimal(sample) for sample in samples.values()} - {None}
    columns_agree = len(marks) == 1
    return DecimalEvidence(
        given=given,
        shown=next(iter(marks)) if columns_agree else None,
        # Spreadsheets in countries that write 1.234 for a thousand save with these delimiters.
        point_by_default=delimiter not in (";", "\t") and "," not in marks,
    )


def _with_ambiguous_commas(samples: dict[int, list[str]], given_mark: str | None) -> set[int]:
    """Return the columns whose commas could be decimal marks or thousands separators."""
    if given_mark:
        return set()
    with_commas = {i for i, sample in samples.items() if "," in "".join(sample)}
    return {i for i in with_commas if shown_decimal(samples[i]) is None}


@dataclass(frozen=True)
class ParsePlan:
    """How to parse a file, as judged by its head. Columns are given by position."""

    delimiter: str
    spaces_follow_delimiter: bool
    decimal: DecimalEvidence
    markers: Set[str]  # Of a missing cell among numbers or times.
    text_columns: set[int]
    number_columns: set[int]
    iso_columns: set[int]

    def markers_in(self, column: int) -> list[str]:
        if column in self.iso_columns:
            # pandas would read these two as the present moment.
            return [*self.markers, "now", "today"]
        if column in self.number_columns:
            return list(self.markers)
        return [""]

    @property
    def decimal_mark(self) -> str:
        if self.decimal.known:
            return self.decimal.known
        return "." if self.decimal.point_by_default else _NO_MARK


def parse_rows(content: bytes, header: Header, plan: ParsePlan) -> pd.DataFrame:
    """Return all rows under the header, indexed by line, with columns numbered from 0.

    The frame has one column more than the table, which catches the surplus of a row too long.
    """
    columns = range(max(len(header.names), header.width) + 1)
    try:
        # pandas warns of columns that mix types or UTC offsets. Those are read again below.
        with warnings.catch_warnings(action="ignore"):
            frame = _read_csv(content, header, columns, plan)
        # pandas works in chunks, so one odd cell leaves its column part numbers, part text.
        mixed = {i for i in columns if i not in plan.text_columns and _is_mixed(frame[i])}
        if mixed:
            plan = replace(plan, text_columns=plan.text_columns | mixed)
            frame = _read_csv(content, header, columns, plan)
    except pd.errors.ParserError as error:
        raise _explain_parser_error(str(error), header) from None
    if not isinstance(frame.index, pd.RangeIndex):  # pandas took the surplus for an index.
        raise wrong_length(header.first_data_line, "more", header)
    return _index_by_line(frame, content, header, plan.delimiter)


def _read_csv(content: bytes, header: Header, columns: range, plan: ParsePlan) -> pd.DataFrame:
    stream = io.BytesIO(content)
    for _ in range(header.first_data_line - 1):
        stream.readline()
    markers: dict[Any, list[str]] = {i: plan.markers_in(i) for i in columns}
    frame: pd.DataFrame = pd.read_csv(
        stream,
        names=columns,
        sep=r"\s+" if plan.delimiter == SPACES else plan.delimiter,
        # This slows pandas by half, so it is on only where it is needed.
        skipinitialspace=plan.spaces_follow_delimiter,
        skip_blank_lines=False,
        decimal=plan.decimal_mark,
        dtype=dict.fromkeys(plan.text_columns, str) or None,
        parse_dates=sorted(plan.iso_columns - plan.text_columns),
        date_format="ISO8601",
        na_values=markers,
        keep_default_na=False,
    )
    return frame


def _is_mixed(column: pd.Series) -> bool:
    return column.dtype == object and infer_dtype(column) != "string"


def _index_by_line(
    frame: pd.DataFrame, content: bytes, header: Header, delimiter: str
) -> pd.DataFrame:
    """Index the rows by the lines that they start on."""
    first_line = header.first_data_line
    frame.index = pd.RangeIndex(first_line, first_line + len(frame), name="line")
    # Only a quoted cell can hold a line break, and then the file has more lines than rows.
    if b'"' not in content or first_line + len(frame) > _count_lines(content):
        return frame

    text = frame.select_dtypes(exclude=["number", "datetime"]).fillna("").astype(str)
    breaks = text.map(lambda cell: cell.count("\n"))
    breaks_in_row = breaks.sum(axis="columns")
    breaks_above = breaks_in_row.cumsum() - breaks_in_row
    lines = pd.Index(frame.index + breaks_above, name="line")

    for row, column in np.argwhere(breaks.to_numpy()):
        if _spans_rows(str(text.iat[row, column]), header, delimiter):
            raise ValueError(f"Line {lines[row]} opens a quote that runs over later rows. Fix it.")
    return frame.set_axis(lines)


def _count_lines(content: bytes) -> int:
    n_breaks = count_breaks(content)
    return n_breaks if content.endswith(b"\n") else n_breaks + 1


def _spans_rows(cell: str, header: Header, delimiter: str) -> bool:
    """Whether a quoted cell holds whole rows of values, because of two stray quotes."""
    pieces = re.split(f"[\n{re.escape(delimiter)}]", cell)
    is_whole_rows = (len(pieces) - 1) % header.width == 0
    return is_whole_rows and any(map(is_value, pieces))


def _explain_parser_error(message: str, header: Header) -> ValueError:
    """Restate pandas's error with the file's line. pandas counts lines from 1 and rows from 0."""
    if match := re.search(r"fields in line (\d+)", message):
        return wrong_length(header.first_data_line + int(match[1]) - 1, "more", header)
    if match := re.search(r"inside string starting at row (\d+)", message):
        line = header.first_data_line + int(match[1])
        return ValueError(f"Line {line} opens a quote that is never closed. Fix it.")
    return ValueError(f"The file is not a table: {' '.join(message.split())}")
