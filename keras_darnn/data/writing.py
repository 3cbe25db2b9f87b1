"""Writing results as CSV that a spreadsheet cannot mistake for formulas."""

from typing import Any

import pandas as pd


def to_csv(frame: pd.DataFrame) -> str:
    """Text that starts like a formula gets a leading apostrophe. Numbers are left alone."""
    safe = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        safe[name] = frame[name].astype(object).map(_as_text)
    return safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    if isinstance(cell, str) and (
        cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r"))
    ):
        return f"'{cell}"
    return cell
