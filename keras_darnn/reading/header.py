"""Telling the column names from the titles, notes and units around them."""

import itertools
import re
from collections import Counter
from collections.abc import Set
from typing import NamedTuple

from keras_darnn.reading.splitting import Row, kind_of, sample_body
from keras_darnn.reading.time_index import is_time_name

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³µ$€£].*|[-=:]+|(?i:units?|utc|yy.*|deg ?[cf]?|ppm|ppb|usd|eur)"
    r"|[kMGmch]?(?:Wh?|Pa|V|A|Hz|m|g|s|bar)"
)


class Header(NamedTuple):
    names: list[str]  # Empty where a column has none.
    first_line: int  # Of the data.
    kinds: list[str]  # What each column holds in the first rows.


class _Body:
    """What the rows of data look like."""

    def __init__(self, rows: list[Row], gaps: Set[str]) -> None:
        sample = sample_body(rows)
        if not sample:
            raise ValueError("The file holds no rows of data.")
        sample = sample[len(sample) // 3 :]  # In a short file, the first may be metadata.
        self.gaps = gaps
        self.width = len(sample[0].cells)
        self.columns = [
            [cell for cell in column if cell not in gaps]
            for column in zip(*(row.cells for row in sample), strict=True)
        ]
        self.used = [i for i, column in enumerate(self.columns) if column]
        self.kinds: list[str] = [
            Counter(map(kind_of, column)).most_common(1)[0][0] if column else "text"
            for column in self.columns
        ]

    def is_data(self, row: Row) -> bool:
        """Whether the row has times and numbers where the data has them."""
        if row.commented or len(row.cells) < self.width / 2 or _counts_columns(row):
            return False
        pairs = [
            (kind, "gap" if cell in self.gaps else kind_of(cell))
            for kind, cell in itertools.zip_longest(
                self.kinds, row.cells[: self.width], fillvalue=""
            )
            if kind != "text"
        ]
        if "time" in self.kinds and ("time", "time") not in pairs:
            return False
        return {found == kind for kind, found in pairs if found != "gap"} == {True}

    def is_label(self, row: Row) -> bool:
        """Whether the row has words alone, and none that the data repeats."""
        words = [(i, cell) for i, cell in enumerate(row.cells) if cell not in self.gaps]
        return bool(words) and not any(
            kind_of(cell) != "text" or (i < self.width and cell in self.columns[i])
            for i, cell in words
        )

    def is_extra_header(self, row: Row) -> bool:
        """Whether a row under the names holds units or the like. A dash means no unit."""
        if row.commented or not "".join(row.cells).strip("-"):
            return True
        # With no time column to tell, other words could be bad cells in the first row of data.
        return self.is_label(row) and ("time" in self.kinds or _is_units(row))

    def is_wide(self, row: Row) -> bool:
        """Whether the row fills enough cells to be the header. The first may go unnamed."""
        columns = self.used[1:] or self.used
        return 2 * sum(i < len(row.cells) and bool(row.cells[i]) for i in columns) >= len(columns)

    def fits(self, row: Row) -> bool:
        return row.reach <= self.width and len(row.cells) > max(self.used, default=0)


def find_header(rows: list[Row], gaps: Set[str], header_line: int | None) -> Header:
    body = _Body(rows, gaps)
    if header_line == 0:
        return Header([""] * body.width, 1, body.kinds)

    above = [row for row in rows[: _data_start(rows, body)] if row.reach]
    if header_line:
        chosen = next((row for row in rows if row.line == header_line and row.reach), None)
        if chosen is None:
            raise ValueError(f"header_line={header_line} points at an empty line.")
    elif set(body.kinds) == {"text"}:
        chosen = next((row for row in above if body.is_wide(row) and not row.commented), above[0])
    else:
        chosen = _choose_names(above, body)

    below = [row for row in above if row.line > chosen.line and set(body.kinds) != {"text"}]
    extra = list(itertools.takewhile(body.is_extra_header, below))
    groups = [row for row in above if row.end_line == chosen.line - 1 and body.fits(row)]
    names = _qualify(chosen, groups + [row for row in extra if body.fits(row)])
    if extra and extra[-1].reach == 1 and not extra[-1].commented and len(extra) > 1:
        names[0] = extra[-1].cells[0]  # pandas writes the index's name on a line of its own.
    return Header(names, [chosen, *extra][-1].end_line + 1, body.kinds)


def unique_names(names: list[str]) -> list[str]:
    """Name blank columns by their position, and number repeats as pandas does: a, a.1, a.2."""
    written = set(names)
    unique: dict[str, None] = {}
    repeats: Counter[str] = Counter()
    for position, name in enumerate(names, start=1):
        candidate = stem = name or f"column_{position}"
        while candidate in unique or (candidate != name and candidate in written):
            repeats[stem] += 1
            candidate = f"{stem}.{repeats[stem]}"
        unique[candidate] = None
    return list(unique)


def _counts_columns(row: Row) -> bool:
    """Whether the first line is 0,1,2, as pandas names columns that have no names."""
    cells = [cell for cell in row.cells if cell]
    return row.line == 1 and len(cells) > 1 and cells == list(map(str, range(len(cells))))


def _data_start(rows: list[Row], body: _Body) -> int:
    for i, row in enumerate(rows):
        if body.is_data(row):
            # One row of values before a blank line and new names is a block of metadata.
            after = rows[i + 1 : i + 4]
            if len(after) < 3 or after[0].reach or not body.is_label(after[1]):
                return i
            if after[1].commented or not body.is_wide(after[1]):
                return i
    return len(rows)


def _choose_names(above: list[Row], body: _Body) -> Row:
    """Pick the row of names among those above the data."""
    plain = [row for row in above if not row.commented]
    wide = list(filter(body.is_wide, plain)) or [
        row for row in above if row.commented and body.fits(row) and body.is_wide(row)
    ]
    if not wide:
        raise ValueError(
            "The file has no line of column names that fits its data. Pass header_line=0 if there "
            "is none, or else that line's number in header_line= or another delimiter=."
        )

    labels = [row for row in wide if body.is_label(row)]
    if not labels or (body.fits(wide[-1]) and not any(map(body.fits, labels))):
        return wide[-1]  # Some names are numbers, as in "date,0,1,2".

    # Only the last unbroken run of labels can be the header.
    run = [labels.pop()]
    while labels and labels[-1].end_line == run[0].line - 1:
        run.insert(0, labels.pop())
    run = [row for row in run if body.fits(row)] or run[-1:]
    if len(run) > 1 and plain and plain[-1].reach == 1 < body.width:
        return run[0]  # Levels of names, as pandas writes them.
    run = run[:1] + [row for row in run[1:] if not _is_units(row)]

    def merit(row: Row) -> tuple[bool, int]:
        pairs = zip(row.cells, body.kinds, strict=False)
        names_time = any(kind == "time" and is_time_name(cell) for cell, kind in pairs)
        return names_time, len(set(row.cells) - {""})

    best, *others = sorted(run, key=merit, reverse=True)
    if others and merit(others[0]) == merit(best):
        raise ValueError(
            f"Line {best.line} or line {others[0].line} could hold the column names. "
            f"Pass header_line={best.line} or header_line={others[0].line}."
        )
    return best


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row.cells if cell]
    units = [cell for cell in cells if _UNIT.fullmatch(cell) and not re.match(r"\w{3,}[ _]", cell)]
    return 2 * len(units) >= len(cells)


def _later_or_earlier(earlier: str, later: str) -> str:
    return later or earlier


def _qualify(chosen: Row, others: list[Row]) -> list[str]:
    """Tell repeated names apart by another header row, as in "Close AAPL" and "Close MSFT"."""
    names = [" ".join(cell.split()) for cell in chosen.cells]
    counts = Counter(names)
    for row in others:
        # A merged cell is written once, above the first of its columns.
        spread = list(itertools.accumulate(row.cells, _later_or_earlier))
        qualified = [
            f"{name} {label}".strip() if name and counts[name] > 1 else name
            for name, label in zip(names, spread + [""] * len(names), strict=False)
        ]
        if len(set(qualified)) > len(counts):
            return qualified
    return names
