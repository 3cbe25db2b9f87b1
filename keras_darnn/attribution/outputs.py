"""Which of a model's outputs the argument `output` picks, and what that number stands for."""

import math
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import tree

from keras_darnn._samples import as_array
from keras_darnn.layers.tensors import Nest
from keras_darnn.windows import WindowDataset


class Choice(NamedTuple):
    number: int  # among the model's outputs
    position: np.ndarray  # for each sample, in that output when it is flattened
    name: str
    target: np.ndarray | None = None  # for each sample, among a dataset's, if that is certain


def choose_output(
    model: keras.Model, outputs: Nest, output: Any, count: int, dataset: WindowDataset | None
) -> Choice:
    indices = [] if output is None else list(output) if isinstance(output, tuple) else [output]
    number, key, indices = _choose_tensor(model, outputs, indices)
    shape = tuple(tree.flatten(outputs)[number].shape[1:])
    # A dataset's names apply only to an output that is shaped like its labels.
    axes = () if dataset is None else _label_axes(dataset)
    labels = [] if dataset is None else dataset.classes or dataset.targets
    if is_like_labels := len(labels) > 0 and _without_ones(shape)[: len(axes)] == axes:
        indices = [labels.index(x) if isinstance(x, str) and x in labels else x for x in indices]
    position = _position(shape, indices, key, count)

    written = [str(each) for each in indices if np.isscalar(each)]
    name = str(key or "output") + (f"[{', '.join(written)}]" if written else "")
    if dataset is None:
        return Choice(number, position, name)
    targets = dataset.targets
    if key in targets or (len(targets) == 1 and key is None):
        target = np.full(count, targets.index(key) if key in targets else 0)
    elif is_like_labels or shape == (math.prod(axes),):
        target = position // (math.prod(shape) // math.prod(axes)) % len(targets)
    else:
        return Choice(number, position, name)

    if math.prod(shape) == math.prod(axes) and not np.ptp(position):
        step, label = divmod(int(position[0]), len(labels))
        name = f"{targets[0]}={labels[label]}" if dataset.classes else str(targets[target[0]])
        name += f" at step {step + 1}" if dataset.horizon > 1 else ""
    return Choice(number, position, name, target)


def _label_axes(dataset: WindowDataset) -> tuple[int, ...]:
    return _without_ones((*dataset.label_shape, len(dataset.classes)))


def _without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size > 1)


def _choose_tensor(
    model: keras.Model, outputs: Nest, indices: list[Any]
) -> tuple[int, Any, list[Any]]:
    """Return the chosen output's number and name, and the indices that are left."""
    paths, tensors = zip(*tree.flatten_with_path(outputs), strict=True)
    names: list[Any] = list(getattr(model, "output_names", None) or range(len(paths)))
    if isinstance(outputs, dict):
        names = ["/".join(map(str, path)) for path in paths]
    first = indices[0] if indices else None
    if isinstance(first, str) and first in names:
        return names.index(first), first, indices[1:]
    if len(names) == 1:
        return 0, None, indices
    is_position = isinstance(first, int | np.integer) and not isinstance(outputs, dict)
    if is_position and -len(names) <= indices[0] < len(names):
        return indices[0], names[indices[0]], indices[1:]
    shapes = {name: tuple(each.shape[1:]) for name, each in zip(names, tensors, strict=True)}
    raise ValueError(
        f"`output` must pick one of the model's outputs, which are named and shaped {shapes}, as "
        f"in `output={names[0]!r}`. Received: {first!r}"
    )


def _position(shape: tuple[int, ...], indices: list[Any], key: Any, count: int) -> np.ndarray:
    """Return each sample's flat index into `shape`. Axes of length one need no index."""
    sizes = shape if len(indices) == len(shape) else _without_ones(shape)
    arrays = list(map(as_array, indices))
    if len(arrays) == len(sizes) and all(
        each.dtype.kind in "iu"
        and each.shape in ((), (count,))
        and -size <= each.min() <= each.max() < size
        for each, size in zip(arrays, sizes, strict=True)
    ):
        flat = np.ravel_multi_index(arrays, sizes, mode="wrap") if sizes else 0
        return np.broadcast_to(flat, count)

    def written(*numbers: int) -> str:
        parts = numbers if key is None else (key, *numbers)
        return repr(parts[0] if len(parts) == 1 else parts)

    advice = "That is one number, which needs no index"
    if last := [size - 1 for size in _without_ones(shape)]:
        advice = (
            "Pick one number in it, such as a class, a step or a quantile: from "
            f"`output={written(*[0] * len(last))}` to `output={written(*last)}`"
        )
    raise ValueError(
        f"For each sample, the model's output is shaped {shape}. {advice}. "
        f"Received: {indices or None}"
    )
