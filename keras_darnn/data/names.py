"""Matching the column names that users type to those in their data."""

import difflib
from collections.abc import Hashable, Iterable

_COLUMNS_IN_ERROR = 20


def find_column(name: Hashable, columns: Iterable[Hashable]) -> Hashable:
    """Return the column that `name` means, forgiving case and stray spaces."""
    columns = list(columns)
    matches = [column for column in columns if column == name]
    if not matches:
        matches = [column for column in columns if _plain(column) == _plain(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(f"The name {name!r} matches several columns: {matches}. Rename them.")
    raise ValueError(f"There is no column {name!r}. {_hint(name, columns)}")


def _hint(name: Hashable, columns: list[Hashable]) -> str:
    by_plain_name = {_plain(column): column for column in columns}
    if nearest := difflib.get_close_matches(_plain(name), by_plain_name, n=1):
        return f"Did you mean {by_plain_name[nearest[0]]!r}?"
    more = " and more" if len(columns) > _COLUMNS_IN_ERROR else ""
    return f"The columns are {columns[:_COLUMNS_IN_ERROR]}{more}."


def _plain(name: Hashable) -> str:
    return " ".join(str(name).split()).casefold()
