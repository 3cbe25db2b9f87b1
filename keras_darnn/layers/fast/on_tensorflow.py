"""Making TensorFlow use the gradient in `gradient.py`.

The scores and their arguments pass through an `IdentityN`, whose gradient is replaced.
`tf.custom_gradient` does the same, but keeps every graph that uses it until the process ends,
which is one for each trial of a search. A tool that ignores the replacement gets the automatic
gradient, which is right too.
"""

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_darnn.layers.fast import gradient
from keras_darnn.layers.tensors import Tensor


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """With the direct sigmoid, because a compiled `cond` has no gradient in an uncompiled graph."""
    traced = tf.function(function, jit_compile=True, autograph=False)
    return lambda keys, *args, **kwargs: traced(gradient.Keys(keys.values), *args, **kwargs)


# The forward and the backward pass, by whether they are compiled.
_PASSES: dict[bool, tuple[Callable[..., Any], Callable[..., Any]]] = {
    False: (gradient.forward, gradient.backward),
    True: (_compiled(gradient.forward), _compiled(gradient.backward)),
}


def with_written_gradient(xla: bool) -> Callable[..., Tensor] | None:
    if tf.executing_eagerly():  # Only a graph's gradients can be replaced.
        return None

    def compute(keys: gradient.Keys, query: Tensor, v: Tensor) -> Tensor:
        if query.graph is keys.values.graph:  # Outside the loop, a tape would ignore the gradient.
            return gradient.forward(gradient.Keys(keys.values), query, v)
        result = _PASSES[xla][0](keys, query, v)
        name = _register_gradient(f"DARNNScores {keys.values.shape} {v.dtype.name} {xla=}", xla)
        with result.graph.gradient_override_map({"IdentityN": name}):
            return tf.identity_n([result, *keys, query, v])[0]

    return compute


@functools.cache
def _register_gradient(name: str, xla: bool) -> str:
    """A SavedModel holds one trace for each name, so `name` must tell the shapes apart."""

    @tf.RegisterGradient(name)
    def derive(operation: Any, d_scores: Tensor, *others: Tensor) -> list[Tensor | None]:
        if operation is None:  # A SavedModel is being written, and gets the automatic gradient.
            return [d_scores, *(None for _ in others)]
        _, *keys, query, v = operation.inputs
        d_keys, d_query, d_v = _PASSES[xla][1](gradient.Keys(*keys), query, v, d_scores=d_scores)
        return [None, *d_keys, d_query, d_v]

    return name
