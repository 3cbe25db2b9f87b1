"""What all columns of text share: trimming, markers of a missing cell, and errors that name a cell.

While a table is being read, its index holds each row's line in the file.
"""

import unicodedata
from collections.abc import Callable
from typing import Any

import pandas as pd

_SAMPLE_SIZE = 500  # Enough cells to tell what a column holds, however long it is.
_QUOTED_CHARACTERS = 60  # How much of a cell an error shows.
_ZERO_WIDTH = "\u200b\ufeff"  # Invisible, yet not white space to `str.strip`.


def _in_every_case(markers: str) -> frozenset[str]:
    spellings: set[str] = set()
    for marker in markers.split():
        spellings |= {marker, marker.lower(), marker.upper(), marker.capitalize()}
    return frozenset(spellings)


MISSING_ANYWHERE = _in_every_case(
    "N/A NaN NaT NULL <NA> \\N #N/A #NV #DIV/0! #VALUE! #REF! #NUM! #NAME? #NULL!"
) | {""}
# The further ones are real answers among words: NA is also North America.
MISSING_AMONG_VALUES = MISSING_ANYWHERE | _in_every_case(
    "NA N.A. None nil missing -nan - -- --- – — ? . .. ..."
)


def trim(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip().strip(_ZERO_WIDTH))


def map_distinct(cells: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """Like `Series.map`, but with one call for each distinct cell. A missing cell gives `None`."""
    codes, distinct = pd.factorize(cells)
    results = [function(cell) for cell in distinct.tolist()]
    results.append(None)  # The code of a missing cell is -1, which picks the last.
    by_code = pd.Series(results, dtype=object).to_numpy()
    return pd.Series(by_code[codes], cells.index, dtype=object, name=cells.name)


def mostly(cells: pd.Series, test: Callable[[str], object]) -> bool:
    """Whether half or more of the cells pass, judging by a sample from the whole column."""
    filled = cells.dropna()
    if filled.empty:
        return False
    stride = len(filled) // _SAMPLE_SIZE + 1
    sample = filled.iloc[::stride].tolist()
    passed = [cell for cell in sample if test(str(cell))]
    return len(passed) >= len(sample) / 2


def refuse_any(cells: pd.Series, wrong: pd.Series, problem: str) -> None:
    """Raise an error that names the first wrong cell, if there is one."""
    if not wrong.any():
        return
    line = wrong.index[wrong][0]
    cell = cells.at[line]
    quoted = "the gap" if pd.isna(cell) else repr(str(cell)[:_QUOTED_CHARACTERS])
    line_or_row = str(cells.index.name).capitalize()  # Parquet has no lines, and counts rows.
    raise ValueError(f"{line_or_row} {line}, column {cells.name!r}: {quoted} {problem}")
