"""Names and small tools for tensors of any backend."""

from collections.abc import Callable
from typing import Any, TypeAlias

import keras
from keras import ops, tree

Tensor: TypeAlias = Any
Shape: TypeAlias = tuple[int | None, ...]
# A tensor, or tuples of them to any depth. `None` may stand for a tensor that is not needed.
Nest: TypeAlias = Any


def map_tensors(function: Callable[..., Any], *nests: Nest) -> Nest:
    """Apply `function` to the tensors at each place in `nests`, and leave every `None` alone."""
    return tree.map_structure(lambda *xs: None if xs[0] is None else function(*xs), *nests)


def list_tensors(nest: Nest) -> list[Tensor]:
    return [x for x in tree.flatten(nest) if x is not None]


def nest_like(nest: Nest, tensors: list[Tensor]) -> Nest:
    """Undo `list_tensors`: put `tensors` in the places of those in `nest`."""
    remaining = iter(tensors)
    places = [None if x is None else next(remaining) for x in tree.flatten(nest)]
    return tree.pack_sequence_as(nest, places)


def swap_axes(x: Tensor) -> Tensor:
    """Swap the first two axes, as from `(batch, time, features)` to `(time, batch, features)`."""
    return ops.transpose(x, (1, 0, *range(2, len(x.shape))))


def as_matrix(x: Tensor) -> Tensor:
    """Merge all axes but the last."""
    return ops.reshape(x, (-1, x.shape[-1]))


def times_matrix(x: Tensor, matrix: Tensor) -> Tensor:
    """`x @ matrix` for three axes, as one large product instead of many small ones."""
    first, second, _ = ops.shape(x)
    return ops.reshape(ops.matmul(as_matrix(x), matrix), (first, second, matrix.shape[1]))


def zero_padding(x: Tensor, mask: Tensor | None) -> Tensor:
    """Zero the padded steps of `(batch, time, features)`, even if they hold NaN."""
    if mask is None:
        return x
    return ops.where(ops.expand_dims(mask, -1), x, ops.zeros_like(x))


def full_precision(dtype: Any) -> str:
    """The type for sums and softmaxes: `dtype`, but at least float32."""
    return "float64" if keras.backend.standardize_dtype(dtype) == "float64" else "float32"
