"""Quantiles around a forecast: a spread that follows the window, calibrated on held-out rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

_RECENT_MOVES = 3


@dataclass(frozen=True)
class Intervals:
    """Quantile = forecast + spread × multiplier, in standardized levels.

    The log of the spread is linear in a few signs of a hard forecast, fitted on training errors.
    The multipliers are quantiles of the validation errors over their spreads, for each step and
    target. They are in order and the spread is positive, so quantiles cannot cross.
    """

    unit: np.ndarray  # (targets,): the typical error
    bounds: np.ndarray  # (2, signs, horizon, targets): each sign's range in training
    slopes: np.ndarray  # (signs, horizon, targets)
    multipliers: np.ndarray  # (quantiles, horizon, targets)

    @classmethod
    def fit(
        cls,
        quantiles: Sequence[float],
        training: tuple[np.ndarray, np.ndarray, np.ndarray],
        validation: tuple[np.ndarray, np.ndarray, np.ndarray],
    ) -> Self:
        """Each part is the targets' past levels, the forecasts and the labels."""
        past, forecast, labels = training
        errors = np.abs(labels - forecast)
        unit = np.maximum(np.nanmean(errors, axis=(0, 1)), 1e-12)
        signs = np.array(np.broadcast_arrays(*_signs(past, forecast, unit, np)))
        bounds = np.quantile(signs, [0.005, 0.995], axis=1)
        slopes = np.zeros(bounds.shape[1:])
        for step, target in np.ndindex(slopes.shape[1:]):
            seen = ~np.isnan(errors[:, step, target])
            x = np.clip(signs[:, seen, step, target].T, *bounds[..., step, target])
            if len(x) > 1:
                x -= x.mean(axis=0)
                y = np.log(errors[seen, step, target] / unit[target] + 0.1)
                slopes[:, step, target] = np.linalg.solve(x.T @ x + 5 * np.eye(len(signs)), x.T @ y)

        past, forecast, labels = validation
        scores = (labels - forecast) / cls(unit, bounds, slopes, slopes)._spread(past, forecast, np)
        multipliers = np.empty((len(quantiles), *slopes.shape[1:]))
        for step, target in np.ndindex(slopes.shape[1:]):
            multipliers[:, step, target] = _calibrate(scores[:, step, target], quantiles)
        return cls(unit, bounds, slopes, multipliers)

    def around(self, past: Any, forecast: Any, xp: Any = np) -> list[Any]:
        """One array like `forecast` per quantile. `xp` is `numpy` or `keras.ops`."""
        spread = self._spread(past, forecast, xp)
        return [forecast + spread * multiplier for multiplier in self.multipliers]

    def _spread(self, past: Any, forecast: Any, xp: Any) -> Any:
        low, width = self.bounds[0], self.bounds[1] - self.bounds[0] + 1e-6
        terms = (
            xp.clip((sign - low[i]) / width[i], 0.0, 1.0) * (self.slopes[i] * width[i])
            for i, sign in enumerate(_signs(past, forecast, self.unit, xp))
        )
        return xp.exp(sum(terms))


def _signs(past: Any, forecast: Any, unit: np.ndarray, xp: Any) -> list[Any]:
    """The forecast's level, its distance from the last value, and how much the past moved."""
    sizes = [xp.abs(forecast - past[:, -1:])]
    if past.shape[1] > 1:
        moves = xp.abs(past[:, 1:] - past[:, :-1])
        parts = (moves, moves[:, -_RECENT_MOVES:])
        sizes += [xp.mean(part, axis=1, keepdims=True) for part in parts]
    return [forecast, *(xp.log(size / unit + 0.5) for size in sizes)]


def _calibrate(scores: np.ndarray, quantiles: Sequence[float]) -> np.ndarray:
    scores = scores[~np.isnan(scores)]
    if not len(scores):
        raise ValueError(
            "Quantiles need validation labels for every target and step, and one has none. "
            "Raise `validation`."
        )
    # Weibull's positions, k / (n + 1), are those at which a new score falls below the k-th.
    return np.quantile(scores, quantiles, method="weibull")
