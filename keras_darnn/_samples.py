"""From what `model.fit` takes, arrays or batches, to a limited number of samples in NumPy."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops, tree

from keras_darnn.layers.tensors import Nest


class Samples(NamedTuple):
    """Inputs, and labels or `None`."""

    x: Nest
    y: Nest

    @property
    def size(self) -> int:
        return len(tree.flatten(self.x)[0])

    def take(self, rows: np.ndarray | slice) -> "Samples":
        return tree.map_structure(lambda each: None if each is None else each[rows], self)

    def batches(self, size: int) -> Iterator[Nest]:
        return (self.take(slice(start, start + size)).x for start in range(0, self.size, size))


def gather_samples(x: Any, y: Any, most: int, fixed_size: int | None) -> list[Samples]:
    """Return one group for each length of the windows, each of at most `most` samples.

    A model with a `fixed_size` of batch may keep states, so it gets whole batches in their order.
    """
    if all(hasattr(each, "shape") for each in tree.flatten(x)):
        groups = [_as_samples(x, y)]
    elif y is not None:
        raise ValueError(
            "`x` must be arrays with labels in `y`, or batches that hold their labels. "
            f"Received a {type(x).__name__} and `y`."
        )
    else:
        by_shape: dict[str, list[Samples]] = {}
        for batch in _some_batches(x, most, evenly_spaced=not fixed_size):
            shapes = [each.shape[1:] for each in tree.flatten(batch.x)]
            by_shape.setdefault(str(shapes), []).append(batch)
        groups = [tree.map_structure(_joined, *same) for same in by_shape.values()]

    def rows(size: int) -> np.ndarray:
        if fixed_size:
            return np.arange(min(size, max(most, fixed_size)) // fixed_size * fixed_size)
        return np.linspace(0, size - 1, min(most, size)).round().astype(int)

    groups = [group.take(rows(group.size)) for group in groups if group.size >= (fixed_size or 1)]
    if not groups:
        raise ValueError(f"`x` has too few samples for a batch of {fixed_size or 1}.")
    return groups


def _some_batches(batches: Any, most: int, evenly_spaced: bool) -> Iterator[Samples]:
    try:
        count = len(batches)
    except TypeError:  # an endless dataset, or a generator
        count = 0
    if isinstance(batches, keras.utils.PyDataset) and count:
        batches = map(batches.__getitem__, range(count))
    taken, stride = 0, 1
    for number, batch in enumerate(batches):
        if number % stride == 0:
            samples = _as_samples(*keras.utils.unpack_x_y_sample_weight(batch)[:2])
            yield samples
            if (taken := taken + samples.size) >= most:
                return
            if number == 0 and evenly_spaced:
                stride = max(1, math.ceil(count * samples.size / most))


def _as_samples(x: Nest, y: Nest) -> Samples:
    def as_array(each: Any) -> np.ndarray | None:
        if each is None:
            return None
        return ops.convert_to_numpy(each) if ops.is_tensor(each) else np.asarray(each)

    is_list_of_numbers = isinstance(y, list) and all(map(np.isscalar, tree.flatten(y)))
    samples = tree.map_structure(as_array, Samples(x, np.array(y) if is_list_of_numbers else y))
    shapes = [each.shape for each in tree.flatten(samples) if each is not None]
    if len({shape[:1] for shape in shapes}) > 1:
        raise ValueError(f"`x` and `y` must hold as many samples. Received shapes: {shapes}")
    return samples


def _joined(*arrays: Any) -> np.ndarray | None:
    return None if arrays[0] is None else np.concatenate(arrays)
