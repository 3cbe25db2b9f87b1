"""The shape of a forecaster's windows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Geometry:
    """Channels are targets, then drivers, then known."""

    window: int  # rows up to and including the origin
    horizon: int  # steps after it
    targets: int  # channels, as are the next two
    drivers: int
    known: int
    lookback: int  # steps up to the origin in which targets and known channels may be read
    seasons: Sequence[int] = ()  # their lengths in steps, shortest first
    calendar: Sequence[str] = ()  # the names of its fields

    @property
    def channels(self) -> int:
        return self.targets + self.drivers + self.known

    @property
    def first_known(self) -> int:
        """The position of the first known channel."""
        return self.targets + self.drivers

    @property
    def span(self) -> int:
        """The rows of a window, and the forecast steps too if anything is known there."""
        return self.window + (self.horizon if self.known else 0)

    @property
    def all_steps(self) -> np.ndarray:
        """The offsets of the forecast steps, `(1, horizon)`."""
        return np.arange(1, self.horizon + 1)[None]

    @property
    def attended(self) -> slice:
        """The channels that the encoder attends to: the targets stand in if there are no others."""
        if self.drivers == 0 and self.known == 0:
            return slice(0, None)
        return slice(self.targets, None)

    @property
    def reads_beyond_window(self) -> bool:
        """Whether a forecast reads more than the channels of its `span` rows."""
        return self.lookback > self.window or bool(self.calendar)

    def past_targets(self, levels: Any) -> Any:
        """The targets up to the origin of each window: `(windows, window, targets)`."""
        return levels[:, : self.window, : self.targets]

    def last_targets(self, levels: Any) -> Any:
        """The targets at the origin of each window: `(windows, 1, targets)`."""
        return self.past_targets(levels)[:, -1:]
