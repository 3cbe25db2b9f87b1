"""Tensor operations and input checks that the layers share, for any backend."""

from typing import Any, TypeAlias

import keras
from keras import ops, tree

Tensor: TypeAlias = Any
Shape: TypeAlias = tuple[int | None, ...]
# A tensor, or lists and tuples of them to any depth.
Nest: TypeAlias = Any


def swap_axes(x: Tensor) -> Tensor:
    """Swap the first two axes, as from `(batch, time, features)` to `(time, batch, features)`."""
    return ops.transpose(x, (1, 0, *range(2, len(x.shape))))


def zero_masked_steps(x: Tensor, mask: Tensor | None) -> Tensor:
    """Zero the padded steps of `(batch, time, features)`, even if they hold NaN."""
    if mask is None:
        return x
    return ops.where(ops.expand_dims(mask, -1), x, ops.zeros_like(x))


def full_precision(dtype: Any) -> str:
    """The type for sums and softmaxes: `dtype`, but at least float32."""
    return "float64" if keras.backend.standardize_dtype(dtype) == "float64" else "float32"


def softmax(scores: Tensor, offsets: Tensor | None = None) -> Tensor:
    """The softmax of `scores + offsets` over the last axis, computed in at least float32."""
    logits = ops.cast(scores, full_precision(scores.dtype))
    if offsets is not None:
        logits = logits + offsets
    # `ops.softmax` warns of a single score, but one driver or one step is no mistake here.
    weights = 1 + 0 * logits if logits.shape[-1] == 1 else ops.softmax(logits)
    return ops.cast(weights, scores.dtype)


def shapes_of(tensors: Nest) -> Nest:
    return tree.map_structure(lambda x: tuple(x.shape), tensors)


def is_nested(shapes: Any) -> bool:
    """Tell a list of input shapes from one shape."""
    return isinstance(shapes, list | tuple) and any(hasattr(s, "__len__") for s in shapes)


def check_sequence(owner: str, name: str, shape: Any, built: Shape = (None, None, None)) -> None:
    """Require `(batch, time, features)`, with the sizes in `built` where that has them."""
    is_one_tensor = not isinstance(shape, dict) and not is_nested(shape)
    if not is_one_tensor or len(shape) != 3 or shape[1] == 0 or shape[2] in (0, None):
        raise ValueError(
            f"{owner} expects {name} as one tensor shaped (batch, time, features), with at least "
            f"one time step and a known number of features. Received input shape {shape}."
        )
    for size, built_size in zip(shape[1:], built[1:], strict=True):
        if size is not None and built_size is not None and size != built_size:
            raise ValueError(
                f"{owner} was built for {name} shaped {(None, *built[1:])}. "
                f"Received input shape {tuple(shape)}."
            )


def check_fixed_length(owner: str, shape: Shape) -> None:
    if shape[1] is None:
        raise ValueError(
            f"{owner} needs a fixed number of time steps, because it scores each driver's whole "
            f"window. Received input shape {tuple(shape)}. Give the model a length, as in "
            f"`keras.Input((24, {shape[2]}))`. If your sequences differ in length, pad them to "
            "the longest, and put `keras.layers.Masking()` before this layer. Or use "
            "`CausalDARNN`, which takes any length."
        )


def with_known_length(sequence: Tensor, length: int | None) -> Tensor:
    """Give the time axis its static length, which a tf.data pipeline may leave unknown."""
    if sequence.shape[1] is not None:
        return sequence
    return ops.reshape(sequence, (ops.shape(sequence)[0], length, sequence.shape[2]))


def check_mask(owner: str, mask: Any, sequence: Tensor) -> Tensor | None:
    """Return `mask` as booleans, one for each window and step of `sequence`."""
    if mask is None:
        return None
    if isinstance(mask, list | tuple) or len(mask.shape) != 2:
        raise ValueError(
            f"{owner} expects a mask shaped (batch, time). Received shape {shapes_of(mask)}. "
            "States to start from go in the keyword `initial_state`."
        )
    if tuple(mask.shape) != tuple(sequence.shape[:2]):
        mask = ops.broadcast_to(mask, ops.shape(sequence)[:2])
    return ops.cast(mask, "bool")


def check_one_batch(owner: str, inputs: Nest) -> None:
    """Require as many windows in every input, as far as their numbers are known."""
    shapes = [tuple(x.shape) for x in tree.flatten(inputs) if x is not None]
    if len({shape[0] for shape in shapes} - {None}) > 1:
        raise ValueError(f"{owner} expects inputs of one batch size. Received shapes: {shapes}")


def check_initial_state(owner: str, state: Any, sizes: list[int]) -> None:
    """Require `None`, or a `(batch, size)` tensor for each of the cell's `sizes`."""
    if state is None:
        return
    shapes = [tuple(x.shape) for x in tree.flatten(state)]
    if [shape[1:] for shape in shapes] != [(size,) for size in sizes]:
        expected = ", ".join(f"(batch, {size})" for size in sizes)
        raise ValueError(
            f"{owner} expects `initial_state` to be its cell's states, such as an LSTM's [h, s], "
            f"shaped {expected}. Received shapes: {shapes}"
        )


def split_pair(owner: str, names: str, shapes: Any) -> tuple[Any, Any]:
    """Return the shapes of `[first, second]`, or of a lone input and `None`."""
    if not is_nested(shapes):
        return shapes, None
    if len(shapes) != 2:
        raise ValueError(
            f"{owner} expects {names}. Received {len(shapes)} inputs, shaped {list(shapes)}."
        )
    return shapes[0], shapes[1]


def unpack(inputs: Any) -> tuple[Any, Any]:
    """Return the two tensors or masks of a pair, or a lone one and `None`."""
    first, second = inputs if isinstance(inputs, list | tuple) else (inputs, None)
    return first, second
