"""Matching the column names that users type to those in their tables."""

import difflib
from collections.abc import Hashable, Iterable


def find_column(name: Hashable, columns: Iterable[Hashable]) -> Hashable:
    """Return the column that `name` means, forgiving case and stray spaces."""
    columns = list(columns)
    matches = [column for column in columns if column == name] or [
        column for column in columns if _plain(column) == _plain(name)
    ]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(f"The name {name!r} matches several columns: {matches}. Rename them.")

    spellings = {_plain(column): column for column in columns}
    if nearest := difflib.get_close_matches(_plain(name), spellings, n=1):
        hint = f"Did you mean {spellings[nearest[0]]!r}?"
    else:
        hint = f"The columns are {columns[:20]}{' and more' if len(columns) > 20 else ''}."
    raise ValueError(f"There is no column {name!r}. {hint}")


def _plain(name: Hashable) -> str:
    return " ".join(str(name).split()).casefold()
