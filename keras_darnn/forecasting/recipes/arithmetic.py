"""Array arithmetic that skips NaN and works in exports. `xp` is `numpy`, or `keras.ops` there."""

from typing import Any

import numpy as np

_HUGE = 1e30
# Added to a constant factor that may be zero, since TFLite's converter would lose the batch axis.
ALMOST_ZERO = 1e-30


def is_missing(x: Any, xp: Any) -> Any:
    # TFLite has no built-in `isnan`, and ONNX's converter supports only this form of it.
    return xp.not_equal(x, x)


def or_else(x: Any, fallback: Any, xp: Any) -> Any:
    return xp.where(is_missing(x, xp), fallback, x)


def or_zero(x: Any, xp: Any) -> Any:
    return or_else(x, 0.0 if xp is np else xp.zeros_like(x), xp)


def ones_where_present(x: Any, xp: Any) -> Any:
    if xp is np:
        return (x == x).astype(x.dtype)
    return xp.where(is_missing(x, xp), xp.zeros_like(x), xp.ones_like(x))


def ones_where_positive(x: Any, xp: Any) -> Any:
    return xp.sign(xp.abs(x) + x)


def ratio(total: Any, count: Any, xp: Any, beyond: Any = 0.0) -> Any:
    """Return `total / count`, or NaN unless the count exceeds `beyond`."""
    # The NaN comes from 0 / 0, because ONNX's converter would leak one from a `where`.
    is_enough = ones_where_positive(count - beyond, xp)
    with np.errstate(invalid="ignore"):
        return (total * is_enough) / (count * is_enough)


def where_present(x: Any, other: Any, xp: Any) -> Any:
    """`x`, with NaN where `other` has it."""
    present = ones_where_present(other, xp)
    return ratio(x, present, xp)


def nan_mean(parts: list[Any], xp: Any, decay: float = 1.0) -> Any:
    """Return the weighted mean of the parts that are not NaN. Part `k` weighs `decay ** k`."""
    stacked = xp.stack(parts)
    weights = (decay ** np.arange(len(parts))).reshape(-1, *[1] * len(parts[0].shape))
    total = xp.sum(or_zero(stacked, xp) * weights, axis=0)
    return ratio(total, xp.sum(ones_where_present(stacked, xp) * weights, axis=0), xp)


def trimmed_mean(parts: list[Any], xp: Any) -> Any:
    """Return the mean without the largest and smallest part, or NaN if fewer than three exist."""
    stacked = xp.stack(parts)
    zeros = xp.zeros_like(stacked)
    largest = xp.max(or_else(stacked, zeros - _HUGE, xp), axis=0)
    smallest = xp.min(or_else(stacked, zeros + _HUGE, xp), axis=0)
    total = xp.sum(or_else(stacked, zeros, xp), axis=0) - largest - smallest
    return ratio(total, xp.sum(ones_where_present(stacked, xp), axis=0) - 2, xp)


def differences(values: Any, scale: np.ndarray, xp: Any) -> Any:
    """Return first differences along the rows, times `scale`. The first row's is zero."""
    return (values - xp.concatenate([values[:, :1], values[:, :-1]], axis=1)) * scale


def asinh(x: Any, xp: Any) -> Any:
    """The inverse hyperbolic sine, for which TFLite has no built-in op."""
    return xp.sign(x) * xp.log(xp.abs(x) + xp.sqrt(x * x + 1))


def exact_matmul(a: Any, b: Any, xp: Any) -> Any:
    """`a @ b` at full precision on any device.

    GPUs and TPUs round the factors of a matrix product to two or three digits, unless told not
    to. A regression's large terms mostly cancel, so it needs them all. Products of elements are
    not rounded, and neither are sums.
    """
    if xp is not np:
        a, b = (
            xp.array(x, y.dtype) if isinstance(x, np.ndarray) else x for x, y in [(a, b), (b, a)]
        )
        return xp.sum(xp.expand_dims(a, -1) * xp.expand_dims(b, -3), axis=-2)
    if b.ndim == 2:  # One large product is much faster than a stack of small ones.
        return (a.reshape(-1, len(b)) @ b).reshape(*a.shape[:-1], b.shape[1])
    return a @ b


def pinball(misses: np.ndarray, quantile: np.ndarray | float) -> np.ndarray:
    """Return the pinball loss of each forecast. `misses` are actual values minus forecasts."""
    return np.asarray(np.maximum(quantile * misses, (quantile - 1) * misses))
