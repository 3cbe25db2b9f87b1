"""Arithmetic on values of which some are NaN. `xp` is `numpy`, or `keras.ops` in an export."""

from typing import Any

import numpy as np

_BEYOND_ANY_LEVEL = 1e30


def is_missing(x: Any, xp: Any) -> Any:
    # TFLite has no built-in `isnan`, and ONNX's converter knows only this other spelling of it.
    return xp.not_equal(x, x)


def or_else(x: Any, fallback: Any, xp: Any) -> Any:
    return xp.where(is_missing(x, xp), fallback, x)


def or_zero(x: Any, xp: Any) -> Any:
    return or_else(x, xp.zeros_like(x), xp)


def ratio(total: Any, count: Any, xp: Any, beyond: Any = 0.0) -> Any:
    """NaN unless the count exceeds `beyond`."""
    # Zero over zero gives the NaN: ONNX's converter spreads any that a `where` would put there.
    is_enough = xp.sign(xp.abs(count - beyond) + (count - beyond))
    with np.errstate(invalid="ignore"):
        return (total * is_enough) / (count * is_enough)


def mean(parts: list[Any], xp: Any, decay: float = 1.0) -> Any:
    """The mean of those that are present. Each counts `decay` times as much as the one before."""
    stacked = xp.stack(parts)
    weights = (decay ** np.arange(len(parts))).reshape(-1, *[1] * len(parts[0].shape))
    total = xp.sum(or_zero(stacked, xp) * weights, axis=0)
    return ratio(total, xp.sum(ones_where_present(stacked, xp) * weights, axis=0), xp)


def trimmed_mean(parts: list[Any], xp: Any) -> Any:
    """The mean without the largest and the smallest, or NaN if fewer than three are present."""
    stacked = xp.stack(parts)
    zeros = xp.zeros_like(stacked)
    largest = xp.max(or_else(stacked, zeros - _BEYOND_ANY_LEVEL, xp), axis=0)
    smallest = xp.min(or_else(stacked, zeros + _BEYOND_ANY_LEVEL, xp), axis=0)
    total = xp.sum(or_else(stacked, zeros, xp), axis=0) - largest - smallest
    return ratio(total, xp.sum(ones_where_present(stacked, xp), axis=0) - 2, xp)


def ones_where_present(x: Any, xp: Any) -> Any:
    return xp.where(is_missing(x, xp), xp.zeros_like(x), xp.ones_like(x))
