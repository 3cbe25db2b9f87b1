"""What exists only for speed, and changes no result. `xla` says when to compile.

In the paper's stages, `tanh(keys + query)` has a number for each item and unit at every step, so in
a long window it outweighs all else. Automatic differentiation stores them all. `additive_scorer`
computes them again for the gradient instead, by a cheaper formula.

For `CausalDARNN`, `training_loop` has a cheaper gradient than the plain loop.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import keras
from keras import ops, tree

from keras_darnn.layers.fast import gradient
from keras_darnn.layers.tensors import Nest, Tensor, full_precision


def additive_scorer(
    attended: Tensor, W: Tensor, U: Tensor, v: Tensor, *, state_sizes: list[int]
) -> Callable[[Nest], Tensor] | None:
    """Return the function from a cell's states to equation 8 or 12, or `None` to decline.

    Since `tanh(z) = 2 sigmoid(2z) - 1`, its scores are `2v · sigmoid(2 key + 2 query)`. They lack
    the constant `-Σv`, which cancels in the softmax.

    Args:
        attended: The items to score, shaped `(batch, items, size)`.
    """
    if keras.backend.backend() == "tensorflow":
        from keras_darnn.layers.fast.on_tensorflow import has_accelerator, with_custom_gradient
    elif keras.backend.backend() == "jax":
        from keras_darnn.layers.fast.on_jax import has_accelerator, with_custom_gradient
    else:
        return None
    if (compute := with_custom_gradient()) is None:
        return None

    dtype = full_precision(v.dtype)  # The exponentials would overflow in 16 bits.
    keys = gradient.make_keys(ops.cast(attended, dtype), 2 * ops.cast(U, dtype), has_accelerator())
    doubled_v = 2 * ops.cast(v, dtype)
    # A product for each state, because the gradient would store their concatenation.
    edges = itertools.pairwise(itertools.accumulate(state_sizes, initial=0))
    W_by_state = [2 * W[start:stop] for start, stop in edges]

    def score(states: Nest) -> Tensor:
        first, *others = map(ops.matmul, tree.flatten(states), W_by_state)
        return ops.cast(compute(keys, ops.cast(sum(others, first), dtype), doubled_v), v.dtype)

    return score


def training_loop(
    step: Callable[..., Any],
    states: list[Tensor],
    by_time: list[Tensor],
    output_sizes: Sequence[int],
) -> tuple[list[Tensor], list[Tensor]]:
    """The loop of `stage.scan` on TensorFlow or JAX, with a cheaper gradient."""
    if keras.backend.backend() == "tensorflow":
        from keras_darnn.layers.fast.on_tensorflow import stack_loop

        return stack_loop(step, states, by_time, output_sizes)
    import jax

    # Computing a step again for its gradient is faster than storing all that it computed.
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), states, by_time)
