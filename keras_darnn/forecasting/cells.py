"""The cells of frames and files: matching labels, codes for missing values, totals, bad cells.

For errors, a column's index holds each row's line in its file, or else its position.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from keras_darnn._columns import plain_name
from keras_darnn._validation import warn

_BOOLEANS = {"false": "0", "true": "1"}

# Numbers that programs use for nothing but a missing value: nines, and the limits of integer types.
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 11) for part in range(5)]
_LIMITS = [32767, 32768, 65535, 2147483647, 2147483648]
MISSING_CODES = [-9.99, -9.999, *(s * x for x in _NINES + _LIMITS for s in (-1, 1) if s * x != 99)]
# These may be true values too.
ROUND_MISSING_CODES = [-x * 10**n for x in range(1, 10) for n in range(2, 7)]
ROUND_MISSING_CODES += [
    -float(d * n + "." + d * k) for d in "78" for n in (3, 4, 5) for k in (0, 1, 2)
]

# A total may be rounded. It must dwarf each row, or a large value could equal it by chance.
_SUM_TOLERANCE, _MIN_SUM_OVER_ROW = 0.002, 4

_LINES_IN_ERROR = 10
_QUOTED_CHARACTERS = 60  # How much of a cell an error shows.


def as_name_or_tuple(one_or_several: Any) -> Hashable:
    is_one = not pd.api.types.is_list_like(one_or_several)
    return one_or_several if is_one else tuple(one_or_several)


def find_labels(given: Iterable[object], labels: Iterable[object]) -> np.ndarray:
    """Return the position in `labels` of each of `given`, or -1 where it is absent.

    Series and categories are saved as text, so they compare as text. Failing an exact match, 6.0
    equals 6, True equals 1, and case and stray spaces are forgiven.
    """
    texts = [str(label) for label in labels]
    exact = {text: position for position, text in enumerate(texts)}
    loose = {_without_type(text): position for position, text in enumerate(texts)}
    found = [
        exact[text] if text in exact else loose.get(_without_type(text), -1)
        for text in map(str, given)
    ]
    return np.array(found, np.intp)


def _without_type(label: str) -> str:
    """Remove a float's trailing ".0", and the quotes around text within a tuple."""
    return re.sub(
        r"(?<=\d)\.0+(?=[,)]|$)|'", "", _BOOLEANS.get(plain_name(label), plain_name(label))
    )


def without_sums(frame: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """Drop a first or last row that holds the sum of the others in one of these columns."""
    chosen = frame.loc[:, frame.columns.isin([*names])].select_dtypes("number")
    for name, column in chosen.items() if len(frame) > _MIN_SUM_OVER_ROW else ():
        values = column.to_numpy("float64", na_value=np.nan)
        for row, others in [(-1, slice(-1)), (0, slice(1, None))]:
            total, rest = values[row], np.nan_to_num(values[others])
            is_sum = np.isclose(rest.sum(), total, _SUM_TOLERANCE, 0)
            if is_sum and abs(total) > _MIN_SUM_OVER_ROW * np.abs(rest).max():
                warn(f"Left out the {'last' if row else 'first'} row, the total of {name!r}.")
                return frame.iloc[others]
    return frame


def map_distinct(cells: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """Like `Series.map`, but with one call for each distinct cell. A missing cell gives `None`."""
    codes, distinct = pd.factorize(cells)
    results = [function(cell) for cell in distinct.tolist()]
    results.append(None)  # The code of a missing cell is -1, which picks the last.
    by_code = pd.Series(results, dtype=object).to_numpy()
    return pd.Series(by_code[codes], cells.index, dtype=object, name=cells.name)


def hash_cells(cells: pd.Index | pd.Series) -> bytes:
    try:
        hashes = pd.util.hash_pandas_object(cells, index=False)
    except TypeError:  # cells such as lists
        hashes = pd.util.hash_pandas_object(cells.map(str), index=False)
    return hashes.to_numpy().tobytes()


def raise_at_first(cells: pd.Series, wrong: pd.Series, problem: str) -> None:
    """Raise an error that names the first wrong cell, if there is one."""
    if not wrong.any():
        return
    line = wrong.index[wrong][0]
    cell = cells.at[line]
    quoted = "the empty cell" if pd.isna(cell) else repr(str(cell)[:_QUOTED_CHARACTERS])
    line_or_row = str(cells.index.name).capitalize()
    raise ValueError(f"{line_or_row} {line}, column {cells.name!r}: {quoted} {problem}")


def refuse_bad_cells(
    cells: pd.Series, wrong: pd.Series, problem: str, arguments: Sequence[str] = ()
) -> None:
    """As `raise_at_first`, adding the advice to fix the cell, skip it, or pass an argument."""
    lines = wrong.index[wrong]
    if cells.index.name == "line" and len(lines) < len(cells) / 2:
        arguments = [*arguments, f"skip_lines={_listed(lines.tolist())}"]
    alternatives = f", or pass {' or '.join(arguments)}" if arguments else ""
    raise_at_first(cells, wrong, f"{problem}. Fix it{alternatives}.")


def _listed(lines: list[int]) -> str:
    is_long_run = _LINES_IN_ERROR < len(lines) == lines[-1] - lines[0] + 1
    return f"range({lines[0]}, {lines[-1] + 1})" if is_long_run else str(lines[:_LINES_IN_ERROR])
