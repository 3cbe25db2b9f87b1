"""From the network's deciles to the forecast and the quantiles that were asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from keras_darnn.data.windows import Windows
from keras_darnn.layers.ordered_quantiles import logistic_quantiles
from keras_darnn.recipes.default.evidence import (
    Sample,
    at_steps,
    knots,
    most_plausible,
    plenty,
    useful_shares,
)
from keras_darnn.recipes.default.network import DECILES, MEDIAN
from keras_darnn.recipes.losses import pinball

_EXPECTED_SHARE = 0.8  # of the network's median, given plenty of data
# A spread is easier to learn than a median: this many independent origins earn half the trust.
_HALFWAY_FOR_SHAPE = 600
# New errors tend to be larger than those that a model has seen: the prior on the log of a factor.
# A calm spell in the held-out rows proves little, so it takes more to narrow than to widen.
_EXPECTED_FACTOR, _DOUBT_BELOW, _DOUBT_ABOVE = 1.05, 0.1, 0.25
_LOG_FACTORS = np.linspace(-2, 6, 201)
# A factor that no forecast has confirmed is raised by this share, and less with more evidence.
_CAUTION = 0.5


@dataclass(frozen=True)
class Calibration:
    """All is in the anchor's unit, as the network's output is."""

    quantiles: np.ndarray
    shares: np.ndarray  # (knots, targets): how much of the network's median is kept
    shape_share: np.ndarray  # one number: how much of the shape of its deciles is kept
    factors: np.ndarray  # (knots, targets, quantiles): on each one's distance from the median

    @classmethod
    def untested(cls, quantiles: Sequence[float], horizon: int, targets: int) -> Self:
        """For a network that no held-out row has judged: no correction, and wide quantiles."""
        shape = (len(knots(horizon)), targets)
        factors = np.full((*shape, len(quantiles)), _EXPECTED_FACTOR * (1 + _CAUTION))
        return cls(np.array(quantiles), np.zeros(shape), np.array(0.0), factors)

    @classmethod
    def fit(
        cls,
        quantiles: Sequence[float],
        sample: Sample,
        errors: np.ndarray,
        deciles: np.ndarray,
        training: Windows,
    ) -> Self:
        """`errors` are the anchor's on the held-out `sample`, and `deciles` the network's."""
        geometry, median = sample.windows.geometry, deciles[..., MEDIAN]
        prior = _EXPECTED_SHARE * plenty(training)
        shares = useful_shares(sample, errors, median, prior, untested=prior / 2)
        shape_share = plenty(training, _HALFWAY_FOR_SHAPE)
        remaining = errors - at_steps(shares, sample.steps, geometry.horizon) * median
        factors = cls.untested(quantiles, geometry.horizon, geometry.targets).factors
        knot_steps, shape = knots(geometry.horizon), _shape(deciles, shape_share)
        for group in sample.groups():
            if not group.evidence:
                continue
            misses, own_shape = group.of(remaining), group.of(shape)
            best = [_best_factor(each, misses, own_shape, group.evidence) for each in quantiles]
            # Steps further than any label keep this factor, but it is less sure there.
            evidence = group.evidence * (knot_steps[group.knot] / knot_steps[group.knot :]) ** 2
            caution = 1 + _CAUTION / np.sqrt(1 + evidence)
            factors[group.knot :, group.target] = np.outer(caution, best)
        return cls(np.array(quantiles), shares, np.array(shape_share), factors)

    def apply(self, deciles: Any, steps: np.ndarray, horizon: int, xp: Any) -> list[Any]:
        """The median, and then each quantile: `(windows, steps, targets)`."""
        median = deciles[..., MEDIAN] * at_steps(self.shares, steps, horizon)
        shape = _shape(deciles, float(self.shape_share))
        factors = at_steps(self.factors, steps, horizon)
        results = [median] * len(self.quantiles)
        # Outwards from the median, so that no factor can make two quantiles cross.
        below, above = median, median
        for i in np.argsort(np.abs(self.quantiles - 0.5)):
            value = median + _distance(shape, self.quantiles[i]) * factors[..., i]
            if self.quantiles[i] < 0.5:
                results[i] = below = xp.minimum(value, below)
            elif self.quantiles[i] > 0.5:
                results[i] = above = xp.maximum(value, above)
        return [median, *results]


def _shape(deciles: Any, share: float) -> Any:
    """The deciles less their median, moved towards the bell that the network started from."""
    learned, bell = deciles - deciles[..., MEDIAN, None], logistic_quantiles(DECILES)
    return learned * share + bell * (1 - share)


def _distance(shape: Any, quantile: float) -> Any:
    """A quantile less the median. Between and beyond the deciles, it follows a logistic's shape."""
    positions, (position,) = logistic_quantiles(DECILES), logistic_quantiles([quantile])
    lower = int(np.clip(np.searchsorted(positions, position) - 1, 0, len(DECILES) - 2))
    beyond = float((position - positions[lower]) / (positions[lower + 1] - positions[lower]))
    gap = shape[..., lower + 1] - shape[..., lower]
    return shape[..., lower] + gap * beyond


def _best_factor(quantile: float, errors: np.ndarray, shape: np.ndarray, evidence: float) -> float:
    """By the pinball loss of the quantile and its mirror image, so as to learn no chance bias."""
    losses = np.zeros(len(_LOG_FACTORS))
    for each in (quantile, 1 - quantile):
        misses = errors - np.exp(_LOG_FACTORS)[:, None] * _distance(shape, each)
        losses += pinball(misses, each).mean(axis=1)
    prior = np.log(_EXPECTED_FACTOR)
    doubt = np.where(prior > _LOG_FACTORS, _DOUBT_BELOW, _DOUBT_ABOVE)
    return np.exp(most_plausible(_LOG_FACTORS, losses, evidence, prior, doubt))
