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
from keras_darnn.reading.splitting import HEAD_LINES, is_value


def sheet_as_csv(content: bytes, options: ReadOptions) -> bytes:
    """Return the sheet with one line for each of its rows, so that line numbers hold."""
    rows: list[list[str]] = []
    width = 0
    try:
        for cells in _sheet_rows(content, options.sheet):
            rows.append([_as_text(cell, options.decimal or ".") for cell in cells])
            width = max(width, len(cells))
            limits.check_shape(len(rows), width)
    except (KeyError, OSError, SyntaxError) as error:  # A missing part, or broken XML.
        raise ValueError(f"The workbook is damaged: {error}. Save it again.") from None

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        padding = [""] * (width - len(row))
        writer.writerow(row + padding)
    return text.getvalue().encode()


def _sheet_rows(content: bytes, sheet: str | None) -> Iterator[tuple[Any, ...]]:
    openpyxl = require("openpyxl", "excel")

    def load(data_only: bool) -> Any:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for worksheet in book.worksheets:
            worksheet.reset_dimensions()  # Some programs declare a wrong size.
        return contextlib.closing(book)

    # openpyxl gives either a formula or its stored result, so the workbook is opened twice.
    with load(data_only=True) as results, load(data_only=False) as formulas:
        name = _choose_sheet(results, sheet)
        for cells, sources in zip(results[name].rows, formulas[name].values, strict=True):
            for cell, source in zip(cells, sources, strict=True):
                # A formula whose result is empty text has no value either, but is typed as text.
                has_no_result = cell.value is None and cell.data_type == "n"
                if has_no_result and source is not None:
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
    with_table = [name for name in names if _shows_table(book[name])]
    if len(with_table) > 1:
        raise ValueError(f"Several sheets hold a table. Pass sheet= one of {with_table}.")
    return with_table[0] if with_table else names[0]


def _shows_table(worksheet: Any) -> bool:
    """Whether the sheet is visible and has rows of values, unlike a cover or a page of notes."""
    head = itertools.islice(worksheet.values, HEAD_LINES)
    rows_with_values = [row for row in head if any(is_value(str(cell)) for cell in row)]
    return worksheet.sheet_state == "visible" and len(rows_with_values) > 1


def _as_text(cell: object, decimal_mark: str) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        text = repr(cell)
        if re.search(r"\.\d{3}$", text):
            text += "0"  # As text, 1.234 could be a thousand, but 1.2340 cannot.
        return text.replace(".", decimal_mark)
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ")
    return " ".join(str(cell).splitlines())
