"""Making JAX use the gradient in `gradient.py`."""

from collections.abc import Callable

import jax

from keras_darnn.layers.fast import gradient
from keras_darnn.layers.tensors import Tensor

_scores = jax.custom_vjp(gradient.forward)
_scores.defvjp(
    lambda *arguments: (gradient.forward(*arguments), arguments),
    lambda arguments, d_scores: gradient.backward(*arguments, d_scores=d_scores),
)


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def with_custom_gradient() -> Callable[..., Tensor] | None:
    return _scores
