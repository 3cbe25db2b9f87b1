"""The regression's inputs, and what is expected of their coefficients."""

import itertools
from typing import Any

import numpy as np

from keras_darnn.data.geometry import Geometry
from keras_darnn.recipes.linear.ridge import Prior

# A coefficient's variance falls with its term's age by one of these powers.
_AGE_DECAYS = (0, 1.5, 4)
# That of another channel's coefficient is one of these shares of the target's own.
_OTHER_CHANNEL_SHARES = (1, 0.03, 0)
# Levels and other channels must each cut the squared error by this factor to be used. A slight
# gain from them rarely survives a shift of the series, and the loss then has no bound.
_COMPLEXITY_PENALTY = 1.03


def changes_of(levels: Any, gain: np.ndarray, xp: Any) -> Any:
    """Each row less the one before it. `xp` is `numpy`, or `keras.ops` in an exported model."""
    return (levels - xp.concatenate([levels[:, :1], levels[:, :-1]], axis=1)) * gain


class Terms:
    """A window's changes, row by row, and then its last levels.

    Args:
        most_changes: Of targets, and again of other channels. The newest are kept.

    Attributes:
        kept: The positions of the numbers that the regression reads. The others describe these.
        channel: Each term's channel.
        age: How many rows it lies before the newest that the first step can see of its channel.
        is_level: Whether it is a level, not a change.
    """

    def __init__(self, geometry: Geometry, most_changes: int) -> None:
        self.geometry = geometry
        positions = np.arange((geometry.span + 1) * geometry.channels)
        row, channel = np.divmod(positions, geometry.channels)
        is_known, is_target = channel >= geometry.first_known, channel < geometry.targets
        newest_row = np.where(is_known, geometry.window, geometry.window - 1)
        age = np.maximum(newest_row - row, 0)
        is_level = row == geometry.span
        # The first row has no change, and only known channels move after the origin.
        is_change = (row > 0) & ~is_level & (is_known | (row < geometry.window))

        kept = is_level.copy()
        for group in (is_change & is_target, is_change & ~is_target):
            kept |= _newest(group, age, most_changes)
        self.kept = np.flatnonzero(kept)
        self.channel = channel[kept]
        self.age = age[kept]
        self.is_level = is_level[kept]

    def values(self, levels: Any, change_gain: np.ndarray, xp: Any) -> Any:
        """The kept terms of each window: `(windows, terms)`."""
        rows = xp.concatenate([changes_of(levels, change_gain, xp), levels[:, -1:]], axis=1)
        return xp.take(xp.reshape(rows, (-1, rows.shape[1] * rows.shape[2])), self.kept, axis=1)

    def priors(self, target: int) -> list[Prior]:
        """Priors to choose among: with no levels, with the target's own, and with all of them."""
        own, priors = self.channel == target, []
        for decay, share in itertools.product(_AGE_DECAYS, _OTHER_CHANNEL_SHARES):
            variance = np.where(own, 1, share) / (1.0 + self.age) ** decay
            penalty = _COMPLEXITY_PENALTY if share else 1
            penalty_with_levels = penalty * _COMPLEXITY_PENALTY
            priors.append(Prior(variance * ~self.is_level, penalty))
            priors.append(Prior(variance * (own | ~self.is_level), penalty_with_levels))
            if share:
                priors.append(Prior(variance, penalty_with_levels))
        return priors


def _newest(group: np.ndarray, age: np.ndarray, most: int) -> np.ndarray:
    """The terms of `group` of as many whole ages as fit in `most`, and of at least one."""
    count_up_to_age = np.cumsum(np.bincount(age[group], minlength=1))
    return group & (age < max(1, np.sum(count_up_to_age <= most)))
