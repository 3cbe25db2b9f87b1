"""What `attribute` and `explain` take: samples as arrays or batches, and their series' names."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import keras
import numpy as np
import pandas as pd
from keras import ops, tree

from keras_darnn.layers.tensors import Nest
from keras_darnn.windows import WindowDataset

# Of one input's series, or a list or a dict of such lists.
Names: TypeAlias = Sequence[Any] | Mapping[str, Sequence[Hashable]] | pd.Index


class Samples(NamedTuple):
    """Inputs, labels and sample weights, as arrays. The last two may be `None`."""

    x: Nest
    y: Nest = None
    weight: Nest = None

    @property
    def size(self) -> int:
        return len(tree.flatten(self.x)[0])

    def take(self, rows: np.ndarray | slice) -> "Samples":
        return tree.map_structure(lambda each: None if each is None else each[rows], self)

    def batches(self, size: int) -> Iterator["Samples"]:
        return (self.take(slice(start, start + size)) for start in range(0, self.size, size))


def gather_samples(
    model: keras.Model, given: Samples, limit: float = math.inf, fixed_size: int | None = None
) -> list[Samples]:
    """Return up to `limit` samples as arrays, in one group for each length of the windows.

    A model with a `fixed_size` of batch may keep states, so it gets whole batches in their order.
    """
    if all(hasattr(each, "shape") for each in tree.flatten(given.x)):
        groups = [_as_samples(*given)]
    elif given.y is not None or given.weight is not None:
        raise ValueError(
            "`x` must be arrays with labels in `y`, or batches that hold their labels and weights. "
            f"Received a {type(given.x).__name__}, and `y` or `sample_weight`."
        )
    else:
        by_shape: dict[str, list[Samples]] = {}
        for batch in _some_batches(given.x, limit, evenly_spaced=not fixed_size):
            shapes = [each.shape[1:] for each in tree.flatten(batch.x)]
            by_shape.setdefault(str(shapes), []).append(batch)
        groups = [tree.map_structure(_joined, *same) for same in by_shape.values()]

    def rows(size: int) -> np.ndarray | slice:
        if fixed_size:
            return slice(int(min(size, max(limit, fixed_size))) // fixed_size * fixed_size)
        if size <= limit:
            return slice(size)
        return np.linspace(0, size - 1, int(limit)).round().astype(int)

    groups = [group.take(rows(group.size)) for group in groups if group.size >= (fixed_size or 1)]
    if not groups:
        raise ValueError(f"`x` has too few samples for a batch of {fixed_size or 1}.")
    return [group._replace(x=_as_declared(model, group.x)) for group in groups]


def _some_batches(batches: Any, limit: float, evenly_spaced: bool) -> Iterator[Samples]:
    count, is_endless = 0, False
    if isinstance(batches, keras.utils.PyDataset):
        count = batches.num_batches or 0
        is_endless = not count
    elif hasattr(batches, "cardinality"):  # tf.data's is -1 if it is endless, and -2 if unknown.
        count, is_endless = max(int(batches.cardinality()), 0), batches.cardinality() == -1
    elif isinstance(batches, list | tuple | dict):
        raise ValueError("`x` must hold arrays, and not lists of numbers. Use `np.array(x)`.")
    elif hasattr(batches, "__len__"):
        count = len(batches)
    if is_endless and math.isinf(limit):
        raise ValueError("`x` is an endless dataset. Pass some of its batches, as with `take(10)`.")

    is_indexed = isinstance(batches, keras.utils.PyDataset) and count
    taken, stride = 0, 1
    for number, batch in enumerate(range(count) if is_indexed else batches):
        if number % stride == 0:
            batch = batches[number] if is_indexed else batch
            samples = _as_samples(*keras.utils.unpack_x_y_sample_weight(batch))
            yield samples
            if (taken := taken + samples.size) >= limit:
                return
            if number == 0 and evenly_spaced:
                stride = max(1, math.ceil(count * samples.size / limit))


def as_array(values: Any) -> np.ndarray:
    return ops.convert_to_numpy(values) if ops.is_tensor(values) else np.asarray(values)


def _as_samples(x: Nest, y: Nest, weight: Nest) -> Samples:
    def as_one(part: Nest) -> Nest:
        is_list_of_numbers = isinstance(part, list) and all(map(np.isscalar, tree.flatten(part)))
        return np.array(part) if is_list_of_numbers else part

    samples = tree.map_structure(
        lambda each: None if each is None else as_array(each), Samples(x, as_one(y), as_one(weight))
    )
    shapes = [each.shape for each in tree.flatten(samples) if each is not None]
    if len({shape[:1] for shape in shapes}) > 1:
        raise ValueError(
            f"`x` and `y` must hold as many samples, so a dataset must be batched. "
            f"Received shapes: {shapes}"
        )
    return samples


def _joined(*arrays: Any) -> np.ndarray | None:
    return None if arrays[0] is None else np.concatenate(arrays)


def declared_inputs(model: keras.Model, x: Nest) -> list[keras.KerasTensor | None]:
    """Return the model's `Input` for each array of `x`, as Keras pairs them, or `None`s."""
    count, inputs = len(tree.flatten(x)), list(getattr(model, "inputs", None) or [])
    if len(inputs) != count:
        return [None] * count
    by_name = {each.name: each for each in inputs}
    if isinstance(x, dict) and x.keys() == by_name.keys() and not _takes_a_dict(model):
        return tree.flatten(type(x)({key: by_name[key] for key in x}))
    return inputs


def _takes_a_dict(model: keras.Model) -> bool:
    return isinstance(getattr(model, "input", None), dict)


def _as_declared(model: keras.Model, x: Nest) -> Nest:
    """Give each array the type in which the model reads it."""
    arrays, inputs = [], getattr(model, "inputs", None)
    if inputs and not isinstance(x, dict) and len(inputs) != len(tree.flatten(x)):
        raise ValueError(
            f"The model takes {len(inputs)} inputs, and `x` holds {len(tree.flatten(x))} arrays. "
            "Leave any labels out of `x`."
        )
    for array, declared in zip(tree.flatten(x), declared_inputs(model, x), strict=True):
        if declared is None:
            arrays.append(array.astype(model.variable_dtype) if array.dtype.kind == "f" else array)
            continue
        # Keras itself adds a last axis of one.
        if array.ndim != len(declared.shape) and (array.ndim + 1, 1) != (
            len(declared.shape),
            declared.shape[-1],
        ):
            raise ValueError(
                f"The model takes {declared.name!r} shaped {declared.shape}. Received "
                f"{array.shape}. One sample needs the first axis too, as in `x[:1]`."
            )
        dtype = "float32" if declared.dtype.endswith("float16") else declared.dtype
        arrays.append(array if dtype == "string" else array.astype(dtype, copy=False))
    return tree.pack_sequence_as(x, arrays)


def input_names(x: Nest) -> list[str]:
    """Return what each array of `x` is called: its key in a dict, or its place in a list."""
    paths = [path for path, _ in tree.flatten_with_path(x)]
    if isinstance(x, dict):
        return [", ".join(map(str, path)) for path in paths]
    return [f"input {number}" for number in range(len(paths))]


def name_series(
    model: keras.Model, x: Nest, names: Names | None, source: Any
) -> list[list[Hashable] | None]:
    """Return the names along the last axis of each array of `x`, or `None` where it has none.

    Args:
        source: What the samples came from. A `WindowDataset` brings its own names.
    """
    if names is None and isinstance(source, WindowDataset):
        names = source.names
    if names is None:
        return [None] * len(tree.flatten(x))
    widths = [each.shape[-1] if each.ndim > 1 else 1 for each in tree.flatten(x)]
    keys, declared = input_names(x), declared_inputs(model, x)
    order, given = list(range(len(widths))), [names] if isinstance(names, str) else list(names)
    has_order = not isinstance(x, dict) or (declared[0] is not None and not _takes_a_dict(model))
    if has_order and declared[0] is not None:
        places = [id(each) for each in model.inputs]
        order.sort(key=lambda number: places.index(id(declared[number])))

    by_input: dict[int, Any] = {}
    if isinstance(names, Mapping):
        numbers = {each.name: number for number, each in enumerate(declared) if each is not None}
        numbers |= {key: number for number, key in enumerate(keys)}
        if unknown := [key for key in names if key not in numbers]:
            raise ValueError(f"`names` has the keys {unknown}, but the inputs are {list(numbers)}.")
        by_input = {numbers[key]: each for key, each in names.items()}
    elif all(each is None or isinstance(each, list | pd.Index | np.ndarray) for each in given):
        by_input = dict(zip(order, given, strict=True)) if len(given) == len(order) else {}
    elif has_order and len(given) in (ends := np.cumsum([widths[number] for number in order])):
        for number, end in zip(order, ends[ends <= len(given)], strict=False):
            by_input[number] = given[end - widths[number] : end]
    elif widths.count(len(given)) == 1:
        by_input = {widths.index(len(given)): given}

    found = [by_input.get(number) for number in range(len(widths))]
    found = [[each] if isinstance(each, str) else each for each in found]
    if not by_input or any(
        each is not None and not len(each) == len(set(each)) == width
        for each, width in zip(found, widths, strict=True)
    ):
        several = (
            f" With several inputs, pass a dict of lists. Their numbers of series are "
            f"{dict(zip(keys, widths, strict=True))}."
        )
        raise ValueError(
            f"`names` must be distinct, and one for each of the {widths[order[0]]} series of the "
            f"model's input.{several if len(widths) > 1 else ''} Received: {names!r}"
        )
    return [None if each is None else list(each) for each in found]


def column_names(x: Nest, named: list[list[Hashable] | None]) -> list[list[Hashable]]:
    """Complete the result of `name_series`, and tell equal names in different inputs apart."""
    given, columns = [name for each in named for name in each or []], []
    for array, key, own in zip(tree.flatten(x), input_names(x), named, strict=True):
        names = own or range(array.shape[-1] if array.ndim > 1 else 1)
        is_clear = len(named) == 1 or (own and all(given.count(name) == 1 for name in own))
        columns.append([name if is_clear else f"{key}, {name}" for name in names])
    return columns


def column_index(names: Iterable[Hashable]) -> pd.Index:
    return pd.Index(list(names), name="column", tupleize_cols=False)
