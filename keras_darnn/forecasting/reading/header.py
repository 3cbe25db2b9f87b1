"""Finding the row of column names among titles, notes and rows of units."""

import itertools
import re
from collections import Counter
from collections.abc import Set
from typing import NamedTuple

from keras_darnn.forecasting.reading.rows import Kind, Row, is_value, kind_of, sample_data_rows
from keras_darnn.forecasting.reading.wide import times_across
from keras_darnn.forecasting.times.columns import is_named, is_time_name
from keras_darnn.forecasting.times.numeric import (
    DAY,
    DAY_OF_YEAR,
    HOUR,
    MINUTE,
    MONTH,
    SECOND,
    WEEK,
)

_UNIT = re.compile(
    r"[(\[].*[)\]]"  # Anything in brackets,
    r"|.*[°%/²³^µ$€£].*"  # anything with a unit's symbol,
    r"|[-=:]+"  # a ruled line,
    r"|(?i:units?|utc|deg ?[cf]?|ppm|ppb|volts?|usd|eur)"  # a common word,
    r"|(?i:yy.*)|TS|RN"  # a format like yyyy-mm, a logger's time stamp and record number,
    r"|[kMGmch]?(?:Wh?|Pa|V|A|Hz|m|g|s|bar)"  # or a metric unit with its prefix.
)
# These are names too, as in "YY MM DD hh", so they count as units only under the name of a time.
_DATE_PLACEHOLDER = re.compile(r"(?i)(mm|dd+|doy|ww|hh|ss)([-:. ]?(mm|dd|ss|yy+))*")
_TIME_PART_NAMES = "|".join(
    part.column_names for part in (MONTH, WEEK, DAY_OF_YEAR, DAY, HOUR, MINUTE, SECOND)
)
# A cell that starts with a word, as "temp °C" does, is a name with its unit.
_LEADING_WORD = re.compile(r"\w{3,}[ _]")
_ROWS_ABOVE_TIMES = 20  # How far down a row that names the columns by times is looked for.


class Header(NamedTuple):
    names: list[str]  # Empty where a column has none.
    first_data_line: int
    kinds: list[Kind]  # What each column holds in the head.

    @property
    def width(self) -> int:
        """The number of cells in a row of data, which may differ from the number of names."""
        return len(self.kinds)


class _Body:
    """A sample of the data rows, with tests of how another row compares with them."""

    def __init__(self, rows: list[Row], markers: Set[str]) -> None:
        sample = sample_data_rows(rows)
        if not sample:
            raise ValueError("The file holds no rows of data.")
        sample = sample[len(sample) // 3 :]  # In a short file, the first may be metadata.
        self.markers = markers
        self.width = len(sample[0].cells)
        self.columns = [
            [row.cells[i] for row in sample if row.cells[i] not in markers]
            for i in range(self.width)
        ]
        self.filled_columns = [i for i, column in enumerate(self.columns) if column]
        self.kinds = [_commonest_kind(column) for column in self.columns]

    @property
    def is_all_text(self) -> bool:
        return set(self.kinds) == {"text"}

    def is_data(self, row: Row) -> bool:
        """Whether the row has times and numbers where the data has them."""
        if row.commented or len(row.cells) < self.width / 2 or _numbers_the_columns(row):
            return False
        found: set[Kind] = set()
        for kind, cell in zip(self.kinds, row.cells, strict=False):
            if kind == "text" or cell in self.markers:
                continue
            if kind_of(cell) != kind:
                return False
            found.add(kind)
        if "time" in self.kinds:
            return "time" in found
        return bool(found)

    def is_heading(self, row: Row) -> bool:
        """Whether the row holds only words, none of which occurs in its column's data."""
        filled = {i: cell for i, cell in enumerate(row.cells) if cell not in self.markers}
        for i, cell in filled.items():
            is_repeated_in_data = i < self.width and cell in self.columns[i]
            if is_value(cell) or is_repeated_in_data:
                return False
        return bool(filled)

    def is_extra_header(self, row: Row, name_row: Row) -> bool:
        """Whether a row under the names holds units or the like. A dash means no unit."""
        if row.commented or not "".join(row.cells).strip("-"):
            return True
        # With no time column to tell, other words could be bad cells in the first row of data.
        return self.is_heading(row) and ("time" in self.kinds or _is_units(row, name_row))

    def is_wide(self, row: Row) -> bool:
        """Whether the row fills half the data's columns, as names do. The first may go unnamed."""
        columns = self.filled_columns[1:] or self.filled_columns
        named = [i for i in columns if i < len(row.cells) and row.cells[i]]
        return len(named) >= len(columns) / 2

    def fits(self, row: Row) -> bool:
        """Whether the row has a cell for each column with data, and fills none beyond the data."""
        last_filled_column = max(self.filled_columns, default=0)
        return len(row.cells) > last_filled_column and row.filled_width <= self.width


def find_header(rows: list[Row], markers: Set[str], header_line: int | None) -> Header:
    """Find the column names, and the line where the data starts, among the rows of the head."""
    body = _Body(rows, markers)
    if header_line == 0:
        return Header([""] * body.width, 1, body.kinds)

    names_of_times = _row_of_times(rows)
    if names_of_times and header_line in (None, names_of_times.line):
        return Header(names_of_times.cells, names_of_times.end_line + 1, body.kinds)

    above_data = [row for row in rows[: _data_start(rows, body)] if not row.is_empty]
    if header_line:
        name_row = _row_at(rows, header_line)
    elif body.is_all_text:
        wide_rows = (row for row in above_data if body.is_wide(row) and not row.commented)
        name_row = next(wide_rows, above_data[0])
    else:
        name_row = _choose_name_row(above_data, body)

    extra_rows = _extra_header_rows(name_row, above_data, body)
    just_above = [row for row in above_data if row.end_line == name_row.line - 1]
    qualifiers = [row for row in just_above + extra_rows if body.fits(row)]
    names = _qualify_repeats(name_row, qualifiers)

    last_row = extra_rows[-1] if extra_rows else name_row
    if len(extra_rows) > 1 and last_row.filled_width == 1 and not last_row.commented:
        names[0] = last_row.cells[0]  # pandas writes the index's name on a line of its own.
    return Header(names, last_row.end_line + 1, body.kinds)


def unique_names(names: list[str]) -> list[str]:
    """Name blank columns by their position, and number repeats as pandas does: a, a.1, a.2."""
    written = set(names)
    unique: list[str] = []
    taken: set[str] = set()
    repeats: Counter[str] = Counter()
    for position, name in enumerate(names, start=1):
        stem = name or f"column_{position}"
        candidate = stem
        # A made-up name must not be one that the file gives to a later column.
        while candidate in taken or (candidate != name and candidate in written):
            repeats[stem] += 1
            candidate = f"{stem}.{repeats[stem]}"
        unique.append(candidate)
        taken.add(candidate)
    return unique


def _commonest_kind(cells: list[str]) -> Kind:
    if not cells:
        return "text"
    kind, _ = Counter(map(kind_of, cells)).most_common(1)[0]
    return kind


def _row_of_times(rows: list[Row]) -> Row | None:
    """Return the header row of a wide table, whose names are times and so look like data."""
    filled = (row for row in rows if not row.is_empty and not row.commented)
    for row, below in itertools.pairwise(itertools.islice(filled, _ROWS_ABOVE_TIMES)):
        if times_across(row.cells):
            is_heading = not times_across(below.cells) and not is_value(row.cells[0])
            return row if is_heading and any(map(is_value, below.cells)) else None
    return None


def _numbers_the_columns(row: Row) -> bool:
    """Whether the first line is 0,1,2..., as pandas writes for unnamed columns."""
    cells = [cell for cell in row.cells if cell]
    return row.line == 1 and len(cells) > 1 and cells == [str(i) for i in range(len(cells))]


def _data_start(rows: list[Row], body: _Body) -> int:
    """Return the position of the first row of data."""
    for i, row in enumerate(rows):
        if body.is_data(row) and not _starts_new_table(rows[i + 1 :], body):
            return i
    return len(rows)


def _starts_new_table(rows: list[Row], body: _Body) -> bool:
    """Whether these are an empty row, new names and more. Values just above them are metadata."""
    if len(rows) < 3:
        return False
    first, second = rows[:2]
    are_names = body.is_heading(second) and body.is_wide(second) and not second.commented
    return first.is_empty and are_names


def _row_at(rows: list[Row], header_line: int) -> Row:
    for row in rows:
        if row.line == header_line and not row.is_empty:
            return row
    raise ValueError(f"header_line={header_line} points at an empty line.")


def _choose_name_row(above_data: list[Row], body: _Body) -> Row:
    """Pick the row of names among those above the data."""
    uncommented = [row for row in above_data if not row.commented]
    wide_rows = [row for row in uncommented if body.is_wide(row)]
    if not wide_rows:
        comments = [row for row in above_data if row.commented]
        wide_rows = [row for row in comments if body.fits(row) and body.is_wide(row)]
    if not wide_rows:
        raise ValueError(
            "The file has no line of column names that fits its data. Pass header_line=0 if there "
            "is none, or else that line's number in header_line= or another delimiter=."
        )

    headings = [row for row in wide_rows if body.is_heading(row)]
    any_heading_fits = any(body.fits(row) for row in headings)
    if not headings or (body.fits(wide_rows[-1]) and not any_heading_fits):
        return wide_rows[-1]  # Some names are numbers, as in "date,0,1,2".

    block = _last_block(headings)
    candidates = [row for row in block if body.fits(row)] or [block[-1]]
    first, *later = candidates
    # pandas writes a MultiIndex of columns as several rows, and under them the index's name alone.
    ends_with_index_name = bool(uncommented) and uncommented[-1].filled_width == 1
    if later and ends_with_index_name and body.width > 1:
        return first
    return _most_like_names([first, *(row for row in later if not _is_units(row, first))], body)


def _last_block(rows: list[Row]) -> list[Row]:
    """Return the last of the rows that follow one another with no line between."""
    start = len(rows) - 1
    while start > 0 and rows[start - 1].end_line == rows[start].line - 1:
        start -= 1
    return rows[start:]


def _most_like_names(candidates: list[Row], body: _Body) -> Row:
    """Prefer a row that names the time column as such, and then the most different names."""

    def score(row: Row) -> tuple[bool, int]:
        above_times = [
            cell for cell, kind in zip(row.cells, body.kinds, strict=False) if kind == "time"
        ]
        return any(map(is_time_name, above_times)), len(set(row.cells) - {""})

    best, *others = sorted(candidates, key=score, reverse=True)
    if others and score(others[0]) == score(best):
        raise ValueError(
            f"Line {best.line} or line {others[0].line} could hold the column names. "
            f"Pass header_line={best.line} or header_line={others[0].line}."
        )
    return best


def _extra_header_rows(name_row: Row, above_data: list[Row], body: _Body) -> list[Row]:
    """Return the rows of units, tickers and the like right under the names."""
    if body.is_all_text:  # Such rows could not be told from data.
        return []
    below_names = [row for row in above_data if row.line > name_row.line]
    return list(itertools.takewhile(lambda row: body.is_extra_header(row, name_row), below_names))


def _is_units(row: Row, name_row: Row) -> bool:
    def is_unit(cell: str, name: str) -> bool:
        if _DATE_PLACEHOLDER.fullmatch(cell) and (
            is_time_name(name) or is_named(name, _TIME_PART_NAMES)
        ):
            return True
        return bool(_UNIT.fullmatch(cell) and not _LEADING_WORD.match(cell))

    pairs = itertools.zip_longest(row.cells, name_row.cells, fillvalue="")
    are_units = [is_unit(cell, name) for cell, name in pairs if cell]
    return sum(are_units) >= len(are_units) / 2


def _qualify_repeats(name_row: Row, qualifiers: list[Row]) -> list[str]:
    """Tell repeated names apart by another header row, as in "Close AAPL" and "Close MSFT"."""
    names = [" ".join(cell.split()) for cell in name_row.cells]
    counts = Counter(names)
    for row in qualifiers:
        qualified = list(names)
        suffix = ""
        for i, (name, cell) in enumerate(zip(names, row.cells, strict=False)):
            # A merged cell above the names is written once, in the first of its columns.
            suffix = cell or (suffix if row.line < name_row.line else "")
            if name and counts[name] > 1:
                qualified[i] = f"{name} {suffix}".strip()
        if len(set(qualified)) > len(set(names)):
            return qualified
    return names
