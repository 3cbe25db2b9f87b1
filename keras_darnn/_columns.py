"""Finding a frame's columns by name, and sampling their cells."""

import difflib
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import pandas as pd

_COLUMNS_IN_ERROR = 20
_SAMPLE_SIZE = 500  # Enough cells to tell what a column holds, however long it is.


def as_tuple(one_or_several: Any) -> tuple[Any, ...]:
    if one_or_several is None:
        return ()
    return tuple(one_or_several) if pd.api.types.is_list_like(one_or_several) else (one_or_several,)


def find_column(name: Hashable, columns: Iterable[Hashable]) -> Hashable:
    """Return the column that `name` means, forgiving case and stray spaces."""
    columns = list(columns)
    matches = [column for column in columns if column == name]
    if not matches:
        matches = [column for column in columns if plain_name(column) == plain_name(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(f"The name {name!r} matches several columns: {matches}. Rename them.")
    raise ValueError(f"There is no column {name!r}. {_hint(name, columns)}")


def _hint(name: Hashable, columns: list[Hashable]) -> str:
    by_plain_name = {plain_name(column): column for column in columns}
    if nearest := difflib.get_close_matches(plain_name(name), by_plain_name, n=2):
        return f"Did you mean {' or '.join(repr(by_plain_name[each]) for each in nearest)}?"
    more = " and more" if len(columns) > _COLUMNS_IN_ERROR else ""
    return f"The columns are {columns[:_COLUMNS_IN_ERROR]}{more}."


def plain_name(name: Hashable) -> str:
    """Return the name in lower case with single spaces. A tuple's parts become its words."""
    text = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    return " ".join(text.split()).casefold()


def sample(cells: pd.Series) -> pd.Series:
    """Return up to 500 non-empty cells, evenly spaced over the column."""
    filled = cells.dropna() if cells.hasnans else cells
    return filled.iloc[:: len(filled) // _SAMPLE_SIZE + 1]


def mostly(cells: pd.Series, test: Callable[[str], object]) -> bool:
    """Whether half or more of the cells pass, judging by a sample."""
    passed = [bool(test(str(cell))) for cell in sample(cells).tolist()]
    return bool(passed) and sum(passed) >= len(passed) / 2
