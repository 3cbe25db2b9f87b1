"""Cutting a batch into blocks of one size, and running a function on them side by side.

Only a process on the TensorFlow backend imports this module.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_darnn.layers.core.tensors import Nest, Tensor, list_tensors, map_tensors, nest_like


def cut(batch: Nest, size: int) -> Nest:
    """From `(batch, ...)` to `(blocks, size, ...)`. The last block is filled up with zeros."""
    batch_size = _length(batch)
    lacking = -batch_size % size

    def cut_one(x: Tensor) -> Tensor:
        filled = tf.pad(x, [(0, lacking)] + [(0, 0)] * (x.shape.rank - 1))
        return tf.reshape(filled, ((batch_size + lacking) // size, size, *x.shape[1:]))

    return map_tensors(cut_one, batch)


def join(blocks: Nest, like: Nest) -> Nest:
    """Undo `cut`, for a batch as long as `like`."""
    batch_size = _length(like)
    return map_tensors(lambda x: tf.reshape(x, (-1, *x.shape[2:]))[:batch_size], blocks)


def run_each(function: Callable[..., Nest], blocks: tuple) -> Nest:
    """Stack `function(*block)` for each block. In a graph, several of them run at once."""
    traced = trace(function, map_tensors(lambda x: tf.TensorSpec(x.shape[1:], x.dtype), blocks))
    results = specs_of(traced.structured_outputs)

    def run(index: Tensor) -> list[Tensor]:
        return list_tensors(traced(*map_tensors(lambda x: x[index], blocks)))

    indices = tf.range(_length(blocks))
    return nest_like(results, tf.map_fn(run, indices, fn_output_signature=list_tensors(results)))


def _length(tensors: Nest) -> Tensor:
    return tf.shape(list_tensors(tensors)[0])[0]


def box(tensors: Nest) -> Tensor:
    """Hold `tensors` by reference in one scalar, so that stacking the blocks copies nothing."""
    return tf.raw_ops.OptionalFromValue(components=list_tensors(tensors))


def unbox(box: Tensor, specs: Nest) -> Nest:
    flat = list_tensors(specs)
    tensors = tf.raw_ops.OptionalGetValue(
        optional=box, output_types=[x.dtype for x in flat], output_shapes=[x.shape for x in flat]
    )
    return nest_like(specs, tensors)


def trace(function: Callable[..., Nest], specs: tuple, jit_compile: bool = False) -> Any:
    """The one graph of `function` for arguments like `specs`."""
    # The lambda hides arguments that have defaults, which the graph would demand.
    traced = tf.function(lambda *x: function(*x), jit_compile=jit_compile, autograph=False)
    return traced.get_concrete_function(*specs)


def specs_of(tensors: Nest) -> Nest:
    return map_tensors(lambda x: tf.TensorSpec(x.shape, x.dtype), tensors)


def with_batch_size(tensors: Nest, size: int | None) -> Nest:
    """The specs of `tensors`, with another length of the first axis."""
    return map_tensors(lambda x: tf.TensorSpec((size, *x.shape[1:]), x.dtype), tensors)
