"""Making JAX use the gradient in `scores`."""

from collections.abc import Callable

import jax

from keras_darnn.layers.fast import scores
from keras_darnn.layers.tensors import Tensor

_scores = jax.custom_vjp(scores.forward)
_scores.defvjp(lambda *x: (scores.forward(*x), x), lambda x, d_y: scores.backward(*x, d_y))


def with_written_gradient(xla: bool) -> Callable[..., Tensor] | None:
    """Keras compiles the whole model on JAX, whatever `xla` says."""
    return _scores
