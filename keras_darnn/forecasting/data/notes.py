"""Collecting what was filled in or left out of a frame, for a single warning."""

from collections.abc import Hashable

from keras_darnn._validation import shorten, warn


class Notes:
    """Collects remarks about a frame. Each is issued once, in the next call of `warn`."""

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
        """Warn at once of an action, with its reason. A repeat is ignored."""
        if (action, None) not in self._noted:
            self._noted.add((action, None))
            warn(f"Forecaster {action}. {reason}")

    def warn(self) -> None:
        """Issue one warning with all remarks added since the last call."""
        remarks = [
            f"{action} ({shorten(details)})" if details else action
            for action, details in self._pending.items()
        ]
        self._pending = {}
        if remarks:
            warn(f"Forecaster {'; '.join(remarks)}.")
