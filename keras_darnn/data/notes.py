"""Telling the user, once, what was filled in or left out."""

import inspect
import warnings
from collections.abc import Hashable


class DataWarning(UserWarning):
    """Part of a frame or file was filled in or left out, or needs a second look."""


class Notes:
    """Collects remarks about a frame, and gives those not yet given as one warning."""

    def __init__(self) -> None:
        self._noted: set[tuple[str, Hashable]] = set()
        self._pending: dict[str, list[str]] = {}  # The details of each action.

    def add(self, action: str, subject: Hashable = None, count: int | None = None) -> None:
        """Note what was done, to which column or series, and how often. A repeat is ignored."""
        if (action, subject) in self._noted:
            return
        self._noted.add((action, subject))
        detail = []
        if subject is not None:
            detail.append(f"'{subject}'")
        if count is not None:
            detail.append(f"×{count}")
        details = self._pending.setdefault(action, [])
        if detail:
            details.append(" ".join(detail))

    def explain(self, action: str, reason: str) -> None:
        """Warn at once of an action that takes sentences of its own. A repeat is ignored."""
        if (action, None) not in self._noted:
            self._noted.add((action, None))
            warn(f"Forecaster {action}. {reason}")

    def tell(self) -> None:
        """Warn of all that was noted since the last call."""
        remarks = [
            f"{action} ({shorten(details)})" if details else action
            for action, details in self._pending.items()
        ]
        self._pending = {}
        if remarks:
            warn(f"Forecaster {'; '.join(remarks)}.")


def warn(message: str) -> None:
    """Point at the user's line, however deep in this package the call comes from."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("keras_darnn."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def shorten(items: list[str], most: int = 8) -> str:
    """List the first `most` items, and say how many more there are."""
    listed = ", ".join(items[:most])
    if len(items) <= most:
        return listed
    return f"{listed} and {len(items) - most} more, up to {items[-1]}"
