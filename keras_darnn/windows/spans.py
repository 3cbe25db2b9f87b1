"""Which rows a window and its labels hold, and the checks that none gives a label away.

A sample is known by its origin, the last row that has been observed. A run is a stretch of one
series without a gap.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

_MOST_COMPARED = 500
_FEWEST_COMPARED = 10  # With fewer labels that stand out, a column can match them by chance.
_LEAK_CORRELATION = 1 - 1e-8  # Such columns are equal, up to scaling and float32's rounding.


class Span(NamedTuple):
    """`length` rows of some `columns`, each of which ends `leads` rows after the origin."""

    length: int
    columns: np.ndarray
    leads: np.ndarray

    @classmethod
    def of(cls, length: int, columns: Any, leads: Any = 0) -> "Span":
        columns = np.asarray(columns, int)
        return cls(length, columns, np.broadcast_to(leads, columns.shape))

    def cut(self, values: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """From `(rows, all columns)` to `(origins, length, columns)`."""
        rows = origins[:, None] + np.arange(1 - self.length, 1)
        usual = next(iter(self.leads), 0)  # Whole rows are the quickest to gather.
        windows = values.take(rows + usual, axis=0).take(self.columns, axis=-1)
        for lead in set(self.leads) - {usual}:
            chosen = self.leads == lead
            windows[..., chosen] = values[rows[..., None] + lead, self.columns[chosen]]
        return windows

    def is_complete(self, values: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Whether each origin's window is free of NaN."""
        is_complete, is_missing = np.ones(len(origins), bool), np.isnan(values)
        for lead in np.unique(self.leads):
            lacks = is_missing[:, self.columns[self.leads == lead]].any(axis=1)
            so_far, ends = np.append(0, np.cumsum(lacks)), origins + lead + 1
            is_complete &= so_far[ends] == so_far[ends - self.length]
        return is_complete


def reach(spans: Sequence[Span]) -> tuple[int, int]:
    """Return the first and the last row that the spans read, counted from the origin."""
    ends = [(span.length, lead) for span in spans for lead in span.leads.tolist()]
    return min(0, *(lead - length + 1 for length, lead in ends)), max(0, *(e[1] for e in ends))


def find_origins(runs: np.ndarray, spans: Sequence[Span]) -> np.ndarray:
    """Return the origins whose spans lie in one run. `runs` numbers each row's run, in order."""
    first, last = reach(spans)
    origins = np.arange(-first, len(runs) - last)
    return origins[runs[origins + first] == runs[origins + last]]


def check_leaks(
    values: np.ndarray,
    names: Sequence[Hashable],
    origins: np.ndarray,
    inputs: Span,
    labels: Span,
    has_history: bool = True,
) -> None:
    """Refuse columns of `inputs` that hold a label, even if it is scaled or shifted.

    Args:
        names: Of the columns of `values`.
        has_history: Whether the target's own past is an input too.
    """
    first = labels.leads[0] - labels.length + 1
    own_past = Span.of(max(inputs.length - 1, 1), labels.columns, first - 1)
    origins = origins[origins + reach([own_past])[0] >= 0]
    origins = origins[:: len(origins) // _MOST_COMPARED + 1]
    if not len(origins):
        return
    x, y = inputs.cut(values, origins), labels.cut(values, origins)[:, 0]
    y = y[:, np.ptp(y, axis=0) > 0]

    def matches(windows: np.ndarray, label: np.ndarray) -> np.ndarray:
        """Whether each cell correlates perfectly with a label, in the samples that have it."""
        cells, label = windows.reshape(len(origins), -1).astype(float), label.astype(float)
        is_seen, label = ~np.isnan(cells), label - label.mean(axis=0)
        count = np.maximum(is_seen.sum(axis=0), 1)
        cells = np.where(is_seen, cells - np.nansum(cells, axis=0) / count, 0)
        spread = is_seen.T @ label**2 - (is_seen.T @ label) ** 2 / count[:, None]
        bound = _LEAK_CORRELATION**2 * (cells**2).sum(axis=0)[:, None] * spread
        is_match = ((cells.T @ label) ** 2 > bound) & (bound > 0)
        return (is_match.any(axis=1) & (count >= _FEWEST_COMPARED)).reshape(windows.shape[1:])

    is_ahead = np.arange(1 - inputs.length, 1)[:, None] + inputs.leads >= first
    leaks = is_ahead & (x[..., None] == y[:, None, None]).all(axis=0).any(axis=-1)
    # A line or an exact cycle follows from its history, so another such column adds nothing.
    if not (has_history and matches(own_past.cut(values, origins), y).any()):
        leaks |= matches(x, y[:, (y != np.median(y, axis=0)).sum(axis=0) >= _FEWEST_COMPARED])
    if found := [names[k] for k in inputs.columns[leaks.any(axis=0)]]:
        raise ValueError(
            f"The label is among the inputs: {found} hold the target's value at a predicted row, "
            "so a model would only copy it. Leave them out. The target's own past needs no such "
            "column, and only columns in `known` are read beyond it."
        )


def check_precision(values: np.ndarray, dtype: Any, names: Sequence[Hashable], remedy: str) -> None:
    """Refuse a column whose usual change from row to row would be lost in `dtype`."""
    for name, column in zip(names, values.T, strict=True):
        column = column[np.isfinite(column)]
        changes = abs(np.diff(column))
        changes = changes[changes > 1e-13 * abs(column[1:])]
        if len(changes) and np.median(abs(column - column.astype(dtype))) > np.median(changes) / 2:
            raise ValueError(
                f"The values of {name!r} are so large, beside their changes, that "
                f"{np.dtype(dtype)} would round those away. {remedy}"
            )
