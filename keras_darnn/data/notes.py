"""Telling the user, once, what was filled in or left out."""

import warnings
from collections.abc import Hashable


class DataWarning(UserWarning):
    """Part of a frame was filled in or left out."""


class Notes:
    """Collects remarks about a frame, and gives those not yet given as one warning."""

    def __init__(self) -> None:
        self._told: set[tuple[str, Hashable]] = set()
        self._pending: dict[str, list[str]] = {}

    def add(self, action: str, subject: Hashable = None, count: int | None = None) -> None:
        if (action, subject) in self._told:
            return
        self._told.add((action, subject))
        parts = [
            None if subject is None else f"'{subject}'",
            None if count is None else f"×{count}",
        ]
        self._pending.setdefault(action, []).append(" ".join(part for part in parts if part))

    def tell(self) -> None:
        pending, self._pending = self._pending, {}
        remarks = [f"{action} ({shorten(details)})" for action, details in pending.items()]
        if remarks:
            warnings.warn(f"Forecaster {'; '.join(remarks)}.", DataWarning, stacklevel=3)


def shorten(items: list[str], most: int = 8) -> str:
    more = f" and {len(items) - most} more, up to {items[-1]}" if len(items) > most else ""
    return ", ".join(items[:most]) + more
