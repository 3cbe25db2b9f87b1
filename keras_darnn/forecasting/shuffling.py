"""A history in which one input comes from other forecasts, to see how much it matters."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import History, Kind
from keras_darnn.data.windows import Windows


class Shuffle(NamedTuple):
    channels: np.ndarray  # whether each of the table's is shuffled
    derived: int | str | None  # a season, or a field of the calendar, that is


@dataclass(frozen=True)
class Shuffled:
    """The `History` of `own`, but for what `shuffle` takes from `donor`."""

    xp: ClassVar[Any] = np

    own: Windows
    donor: Windows
    shuffle: Shuffle

    @property
    def geometry(self) -> Geometry:
        return self.own.geometry

    @property
    def zero(self) -> np.ndarray:
        return self.own.zero

    def inputs(self, ahead: int | None = None) -> np.ndarray:
        return np.where(self.shuffle.channels, self.donor.inputs(ahead), self.own.inputs(ahead))

    def at(self, kind: Kind, offsets: np.ndarray) -> np.ndarray:
        own, donated = self.own.at(kind, offsets), self.donor.at(kind, offsets)
        return np.where(self._is_shuffled(kind), donated, own)

    def total(self, kind: Kind, ends: np.ndarray, spans: np.ndarray | int) -> tuple[Any, Any]:
        own, donated = self.own.total(kind, ends, spans), self.donor.total(kind, ends, spans)
        sums, counts = np.where(self._is_shuffled(kind), donated, own)
        return sums, counts

    def for_season(self, season: int) -> History:
        return self.donor if season == self.shuffle.derived else self

    def _is_shuffled(self, kind: Kind) -> np.ndarray:
        if kind == "calendar":
            return np.array([field == self.shuffle.derived for field in self.geometry.calendar])
        if kind == "dates":
            return np.array([self.shuffle.derived == "day of year"])
        if kind == "known":
            return self.shuffle.channels[self.geometry.first_known :]
        return self.shuffle.channels[: self.geometry.targets]
