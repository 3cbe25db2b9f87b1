"""Writing a command's results: figures, and CSV that a spreadsheet cannot mistake for formulas."""

import sys
from typing import TYPE_CHECKING, Any

import pandas as pd

from keras_darnn._files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMULA_SIGNS = ("=", "+", "-", "@")
_DOTS_PER_INCH = 120


def write_csv(frame: pd.DataFrame, path: str | None) -> None:
    """Write to the file, or without one to standard output."""
    if path is None:
        sys.stdout.write(to_csv(frame))
        return
    with replacing(path) as temporary:
        temporary.write_text(to_csv(frame), encoding="utf-8")


def write_figure(figure: "Figure", path: str) -> None:
    """Write an image in the format that the file's suffix names, or as PNG if it has none."""
    with replacing(path) as temporary:
        image_format = temporary.suffix.removeprefix(".") or "png"
        figure.savefig(temporary, dpi=_DOTS_PER_INCH, format=image_format)


def to_csv(frame: pd.DataFrame) -> str:
    """Text that starts like a formula gets a leading apostrophe. Numbers are left alone."""
    safe = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        safe[name] = frame[name].astype(object).map(_escape_formula)
    return safe.rename(columns=_escape_formula).to_csv(index=False, lineterminator="\n")


def _escape_formula(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    if cell.lstrip().startswith(_FORMULA_SIGNS) or cell.startswith(("\t", "\r")):
        return f"'{cell}"
    return cell
