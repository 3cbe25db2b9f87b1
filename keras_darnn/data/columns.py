"""Which columns a forecaster reads, in which role, and how each becomes numbers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from keras_darnn.data.notes import Notes
from keras_darnn.data.rows import Rows, lookup

Role = Literal["target", "driver", "known"]
MAX_CATEGORIES = 50


@dataclass(frozen=True)
class Column:
    """A numeric column is one channel of the model's input; a text column is one per category."""

    name: Hashable
    role: Role
    categories: Sequence[str] | None = None

    @property
    def width(self) -> int:
        return 1 if self.categories is None else len(self.categories)

    def encode(self, cells: pd.Series, notes: Notes) -> np.ndarray:
        """Return `(rows, width)` floats, with NaN where a cell is missing."""
        if self.categories is None:
            return _numbers(cells)[:, None]
        codes, missing = (
            pd.Index(self.categories).get_indexer(_text(cells)),
            cells.isna().to_numpy(),
        )
        if (unseen := (codes < 0) & ~missing).any():
            notes.add(
                "read categories unseen in training as none of the others", self.name, unseen.sum()
            )
        return np.where(missing[:, None], np.nan, codes[:, None] == np.arange(self.width))


def resolve_roles(
    frame: pd.DataFrame,
    targets: Sequence[Hashable],
    drivers: Sequence[Hashable] | None,
    known: Sequence[Hashable],
    keys: Sequence[Hashable],
) -> dict[Hashable, Role | None]:
    """Map the frame's own names to roles. `None` marks a column to use if it is usable."""
    roles: dict[Hashable, Role | None] = {}
    given: list[tuple[Role, Sequence[Hashable]]] = [
        ("target", targets),
        ("driver", drivers or ()),
        ("known", known),
    ]
    for role, names in given:
        for name in (lookup(frame, name).name for name in names):
            if roles.get(name) == "target":
                raise ValueError(
                    f"Column {name!r} is a target, and cannot be listed again as {role}."
                )
            roles[name] = role
    if drivers is None:
        taken = {*roles, *(lookup(frame, key).name for key in keys if key is not None)}
        roles |= {name: None for name in frame.columns if name not in taken}
    return roles


def infer_columns(
    rows: Rows, roles: dict[Hashable, Role | None], training: np.ndarray, notes: Notes
) -> list[Column]:
    """Describe the columns from the training rows: targets first, then drivers, then known."""
    columns = []
    for name, role in roles.items():
        cells = rows.column(name)
        seen = cells[training].dropna()
        categories = None if _is_numeric(cells) else sorted(_text(seen).unique())
        if seen.empty:
            flaw = "has no values in the training rows"
        elif cells.dtype.kind in "mMc" or isinstance(cells.dtype, pd.PeriodDtype):
            flaw = f"holds {cells.dtype} values (a column of times belongs in `time`)"
        elif categories and role == "target":
            flaw = "holds class labels (classify with DARNNLayer and a softmax head instead)"
        elif categories and len(categories) > MAX_CATEGORIES:
            flaw = f"has {len(categories)} different texts, over the limit of {MAX_CATEGORIES}"
        else:
            columns.append(Column(name, role or "driver", categories))
            continue
        if role is not None:
            raise ValueError(f"Column {name!r} cannot be used as {role}: it {flaw}.")
        notes.add(f"left out a column that {flaw}", name)
    return sorted(columns, key=lambda column: ("target", "driver", "known").index(column.role))


def _is_numeric(cells: pd.Series) -> bool:
    """Text that is mostly numbers counts, so that a bad cell is reported, not made a category."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return False
    if pd.api.types.is_numeric_dtype(cells) or cells.dtype.kind in "mM":
        return True
    return bool(pd.to_numeric(cells.dropna(), errors="coerce").notna().mean() > 0.5)


def _numbers(cells: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(cells, errors="coerce").to_numpy("float64", na_value=np.nan)
    bad = ~np.isfinite(numbers) & cells.notna().to_numpy()
    if bad.any():
        row = int(bad.argmax())
        kind = "an infinite value" if np.isinf(numbers[row]) else "a value that is not a number"
        raise ValueError(
            f"Column {cells.name!r} has {kind} at time {cells.index[row]}: '{cells.iloc[row]}'. "
            "Correct it, or replace it with NaN to have it treated as missing."
        )
    return numbers


def _text(cells: pd.Series) -> pd.Index:
    return pd.Index(cells.astype(str).str.strip())
