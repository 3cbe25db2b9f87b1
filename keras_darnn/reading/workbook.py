"""An xlsx sheet as CSV, so that titles, units and typed-in numbers are handled in one place."""

import contextlib
import csv
import datetime
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

from keras_darnn._extras import require
from keras_darnn.reading import limits
from keras_darnn.reading.read_options import ReadOptions
from keras_darnn.reading.splitting import HEAD_LINES, kind_of


def sheet_as_csv(content: bytes, options: ReadOptions) -> bytes:
    """Return the sheet with one line for each of its rows, so that line numbers hold."""
    rows: list[list[str]] = []
    width = 0
    try:
        for values in _sheet_rows(content, options.sheet):
            rows.append([_as_text(value, options.decimal or ".") for value in values])
            width = max(width, len(values))
            limits.check_shape(len(rows), width)
    except (KeyError, OSError, SyntaxError) as error:  # A missing part, or broken XML.
        raise ValueError(f"The workbook is damaged: {error}. Save it again.") from None

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().encode()


def _sheet_rows(content: bytes, sheet: str | None) -> Iterator[tuple[Any, ...]]:
    openpyxl = require("openpyxl", "excel")

    def load(data_only: bool) -> Any:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for worksheet in book.worksheets:
            worksheet.reset_dimensions()  # Some programs declare a wrong size.
        return contextlib.closing(book)

    with load(data_only=True) as results, load(data_only=False) as formulas:
        name = _choose_sheet(results, sheet)
        for cells, sources in zip(results[name].rows, formulas[name].values, strict=True):
            for cell, source in zip(cells, sources, strict=True):
                if cell.value is None and source is not None and cell.data_type == "n":
                    raise ValueError(
                        f"Cell {cell.coordinate} holds a formula that was never calculated. "
                        "Open the workbook in a spreadsheet program and save it."
                    )
            yield tuple(cell.value for cell in cells)


def _choose_sheet(book: Any, sheet: str | None) -> str:
    names: list[str] = [worksheet.title for worksheet in book.worksheets]
    if sheet is not None:
        if sheet not in names:
            raise ValueError(f"There is no sheet {sheet!r}. Pass sheet= one of {names}.")
        return sheet
    tables = [name for name in names if _shows_table(book[name])]
    if len(tables) > 1:
        raise ValueError(f"Several sheets hold a table. Pass sheet= one of {tables}.")
    return (tables or names)[0]


def _shows_table(worksheet: Any) -> bool:
    """Whether the sheet is visible and has rows of values, unlike a cover or a page of notes."""
    cells = (map(str, row) for row in itertools.islice(worksheet.values, HEAD_LINES))
    with_values = sum(any(kind_of(cell) != "text" for cell in row) for row in cells)
    return bool(worksheet.sheet_state == "visible" and with_values > 1)


def _as_text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        # A stored 1.234 is not in doubt, and a fourth decimal says so.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value)).replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return "" if value is None else " ".join(str(value).splitlines())
