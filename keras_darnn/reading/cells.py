"""What all columns of text share: trimming, marks for a gap, and naming a cell in an error.

While a table is being read, its index holds each row's line in the file.
"""

import unicodedata
from collections.abc import Callable
from typing import Any

import pandas as pd

_GAPS = "N/A NaN NaT NULL <NA> \\N #N/A #NV #DIV/0! #VALUE! #REF! #NUM! #NAME? #NULL!"
# These are gaps among numbers, but real answers among words: NA is also North America.
_GAPS_AMONG_VALUES = "NA N.A. None nil missing -nan - -- --- – — ? . .. ..."


def _spellings(marks: str) -> frozenset[str]:
    cases = (str, str.lower, str.upper, str.capitalize)
    return frozenset(case(mark) for mark in marks.split() for case in cases) | {""}


GAPS = _spellings(_GAPS)
GAPS_AMONG_VALUES = GAPS | _spellings(_GAPS_AMONG_VALUES)


def trim(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip().strip("\u200b\ufeff"))


def map_distinct(cells: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """Like `Series.map`, but with one call for each distinct cell, and none for gaps."""
    codes, distinct = pd.factorize(cells)
    results = pd.Series([*map(function, distinct.tolist()), None], dtype=object).to_numpy()
    return pd.Series(results[codes], cells.index, dtype=object, name=cells.name)


def mostly(cells: pd.Series, test: Callable[[str], object]) -> bool:
    """Whether half or more of the cells pass, judging by a sample from the whole column."""
    filled = cells.dropna()
    sample = filled.iloc[:: len(filled) // 500 + 1].tolist()
    return bool(sample) and 2 * sum(bool(test(str(cell))) for cell in sample) >= len(sample)


def refuse_any(cells: pd.Series, wrong: pd.Series, problem: str) -> None:
    """Raise an error that names the first wrong cell, if there is one."""
    if wrong.any():
        line = wrong.index[wrong][0]
        cell = "the gap" if pd.isna(cells.at[line]) else repr(str(cells.at[line])[:60])
        place = f"{str(cells.index.name).capitalize()} {line}, column {cells.name!r}"
        raise ValueError(f"{place}: {cell} {problem}")
