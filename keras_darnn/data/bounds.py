"""The range that each target's forecasts are kept in."""

from collections.abc import Sequence
from typing import Any

import numpy as np

# A target rests at zero if at least this share of its labels, and more than one, are zero.
_RESTING_SHARE = 0.01
_ROUNDING = 1e-6  # Of a zero that was standardized and turned back.

Bounds = Sequence[float | None]  # the lowest and the highest value; `None` leaves that end open


def infer_bounds(labels: np.ndarray) -> Bounds:
    """From zero upwards for counts and for a target that rests at zero, and otherwise none."""
    seen = labels[~np.isnan(labels)]
    are_counts = (seen % 1 == 0).all()
    rests_at_zero = np.count_nonzero(seen == 0) >= max(2, _RESTING_SHARE * len(seen))
    is_non_negative = (seen >= 0).all() and (are_counts or rests_at_zero)
    return (0.0 if is_non_negative else None), None


def count_outside(labels: np.ndarray, bounds: Sequence[Bounds]) -> np.ndarray:
    """For each target, how many of its `labels (rows, targets)` break its bounds."""
    lowest, highest = limits(bounds)
    return np.asarray(np.sum((labels < lowest) | (labels > highest), axis=0))


def clip(forecast: Any, bounds: Sequence[Bounds], xp: Any) -> Any:
    """`forecast` is `(..., windows, horizon, targets)`, and each target has its `bounds`."""
    lowest, highest = (xp.array(x, forecast.dtype) for x in limits(bounds))
    return xp.maximum(xp.minimum(forecast, highest), lowest)


def clip_unless_disproved(forecast: Any, bounds: Sequence[Bounds], past: Any, xp: Any) -> Any:
    """For inferred bounds. One that a window's `past` lies below was wrong, and is lifted there."""
    lowest = xp.array(limits(bounds)[0], forecast.dtype)
    is_disproved = xp.min(past, axis=1, keepdims=True) < lowest - _ROUNDING
    return xp.where(is_disproved, forecast, clip(forecast, bounds, xp))


def limits(bounds: Sequence[Bounds]) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest value of each target, infinite at an open end."""
    lowest, highest = np.array(bounds, "float64").T
    return np.where(np.isnan(lowest), -np.inf, lowest), np.where(np.isnan(highest), np.inf, highest)
