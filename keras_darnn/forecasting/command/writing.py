"""A command's output: its report, figures, and CSV that a spreadsheet cannot take for formulas."""

import re
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from keras_darnn.forecasting.evaluation import WHOLE_FORECASTER
from keras_darnn.forecasting.files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMULA_SIGNS = ("=", "+", "-", "@")
_DOTS_PER_INCH = 120

# The "linear" baseline is part of the forecaster, so a lead of under 2% is noise.
_OWN_PART, _OWN_PART_MARGIN = "linear", 1.02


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
    """Return CSV in which text that starts like a formula has a leading apostrophe."""
    safe = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        safe[name] = frame[name].astype(object).map(_escape_formula)
    # The writer quotes only those line breaks in a cell that occur in its line terminator.
    text = safe.rename(columns=_escape_formula).to_csv(index=False, lineterminator="\r\n")
    return re.sub(r'("[^"]*")|\r\n', lambda match: match[1] or "\n", text)


def _escape_formula(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    if cell.lstrip().startswith(_FORMULA_SIGNS) or cell.startswith(("\t", "\r")):
        return f"'{cell}"
    return cell


def print_held_out(scores: pd.DataFrame | None) -> None:
    """Print `Forecaster.held_out`, and warn of each target on which a baseline does better."""
    if scores is None:
        print("keras-darnn: warning: too few rows to hold any out, so the error is unknown.")
        return
    print("\nErrors on the held-out rows, over all steps:")
    shown = scores.drop(columns=["mape", "pinball"], errors="ignore")
    print(shown.to_string(index=False, na_rep="", float_format="{:.4g}".format))
    for target, rows in scores.groupby("target", sort=False):
        errors = rows.set_index("method")["mae"]
        own = errors[WHOLE_FORECASTER]
        margins = np.where(errors.index == _OWN_PART, _OWN_PART_MARGIN, 1)
        winners = errors[errors * margins < own]
        if len(winners):
            print(
                f"keras-darnn: warning: for {target!r}, the baseline {winners.idxmin()!r} beats "
                f"the forecaster on the held-out rows (MAE {winners.min():.4g} against {own:.4g})."
            )
