"""All that a recipe may read around the origins of a batch of forecasts."""

from typing import Any, Literal, Protocol

import numpy as np

from keras_darnn.data.geometry import Geometry

# "changes" are the targets' absolute changes from the step before. "dates" are 100 × month + day.
Kind = Literal["targets", "changes", "known", "calendar", "dates"]


class History(Protocol):
    """`Windows` reads it from a table, and an exported model from its inputs.

    An offset counts steps from the origin, which is 0. Offsets are NumPy arrays whose first axis
    is the windows, or 1 for all of them. Results have that shape, and a last axis of channels.
    Targets and changes end at the origin, so no recipe can read a label.
    """

    @property
    def geometry(self) -> Geometry: ...

    @property
    def xp(self) -> Any:
        """The module that works on the results: `numpy` or `keras.ops`."""

    @property
    def zero(self) -> Any:
        """What a target of zero is standardized to: `(windows, 1, targets)`."""

    def inputs(self, ahead: int | None = None) -> Any:
        """The levels of the window and of `ahead` steps after it, filled from the past.

        Only known channels change after the origin. The default is `geometry.span` rows in all.
        """

    def at(self, kind: Kind, offsets: np.ndarray) -> Any:
        """Levels, or the calendar's phases, with NaN where there are none."""

    def total(self, kind: Kind, ends: np.ndarray, spans: np.ndarray | int) -> tuple[Any, Any]:
        """The sum and the count of the levels in the `spans` steps up to the offsets `ends`."""

    def for_season(self, season: int) -> "History":
        """Where earlier cycles are read: here, unless an explanation shuffles them."""


def last_readable(kind: Kind, geometry: Geometry) -> int:
    """The largest offset at which a forecast may read this kind."""
    return 0 if kind in ("targets", "changes") else geometry.horizon


def same_phase(offsets: np.ndarray, season: int) -> np.ndarray:
    """The latest offsets that are whole seasons before these, and not after the origin."""
    return offsets - season * np.maximum(np.ceil(offsets / season).astype(int), 1)
