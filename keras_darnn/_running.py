"""Running and differentiating a user's model on any backend, without changing it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import keras
from keras import ops, tree

from keras_darnn.layers.tensors import Nest, Tensor


def check_model(function: str, model: Any) -> None:
    if not isinstance(model, keras.Model):
        raise ValueError(
            f"`{function}` expects a Keras model, and a Forecaster has its own `explain` method. "
            f"Received: {model!r}"
        )


def loss_name(loss: Any) -> str | None:
    """Return the name of a loss's function in `keras.losses`, however it was given to `compile`."""
    if isinstance(loss, list | tuple | dict):  # one for each output
        names = set(map(loss_name, tree.flatten(loss)))
        return names.pop() if len(names) == 1 else None
    loss = keras.losses.get(loss) if isinstance(loss, str) else loss
    return getattr(getattr(loss, "fn", loss), "__name__", None)


def sublayers(layer: keras.Layer) -> list[keras.Layer]:
    """Return `layer` and all layers inside it. Keras lists only a `Model`'s direct children."""
    found, queue = {}, [layer]
    for each in queue:
        if isinstance(each, keras.Layer) and id(each) not in found:
            found[id(each)] = each
            queue += vars(each).values()
        elif isinstance(each, list | tuple):
            queue += [inner for inner in each if isinstance(inner, keras.Layer)]
    return list(found.values())


def state_variables(model: keras.Model) -> list[keras.Variable]:
    """Return the states that the model's stateful layers keep between batches."""
    layers = [each for each in sublayers(model) if isinstance(each, keras.layers.RNN)]
    return [state for each in layers if each.stateful for state in tree.flatten(each.states or [])]


def fixed_batch_size(model: keras.Model) -> int | None:
    shaped = [*state_variables(model), *(getattr(model, "inputs", None) or [])]
    return next((each.shape[0] for each in shaped if each.shape[0]), None)


@contextmanager
def unchanged(variables: Sequence[keras.Variable], values: list[Tensor]) -> Iterator[None]:
    """Run with these `values` of the `variables`. Updates go into that list, and nowhere else."""
    with keras.StatelessScope(list(zip(variables, values, strict=True))) as scope:
        yield
    values[:] = map(scope.get_current_value, variables)


def as_tensors(arrays: Nest) -> Nest:
    return tree.map_structure(lambda x: None if x is None else ops.convert_to_tensor(x), arrays)


def compiled(model: keras.Model, function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a `function` that calls `model`, as far as Keras would for `predict`."""
    if keras.backend.backend() == "torch" or model.run_eagerly:
        return function
    if keras.backend.backend() == "jax":
        import jax

        return jax.jit(function)
    import tensorflow as tf

    return tf.function(function, jit_compile=bool(model.jit_compile))


def value_and_gradients(
    function: Callable[[list[Tensor]], Tensor], inputs: list[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """Return `function(inputs)`, and the gradients of its sum. Where there is none, it is zero."""
    if keras.backend.backend() == "jax":
        import jax

        value, backward = jax.vjp(function, inputs)
        return value, backward(ops.ones_like(value))[0]
    if keras.backend.backend() == "tensorflow":
        import tensorflow as tf

        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(inputs)
            value = function(inputs)
        gradients = tape.gradient(value, inputs, unconnected_gradients="zero")
        return value, [tf.convert_to_tensor(each) for each in gradients]
    import torch

    inputs = [each.detach().requires_grad_() for each in inputs]
    # cuDNN's recurrent layers have a gradient only in training.
    with torch.enable_grad(), torch.backends.cudnn.flags(enabled=False):
        value = function(inputs)
        if not (inputs and value.requires_grad):
            return value.detach(), [torch.zeros_like(each) for each in inputs]
        gradients = torch.autograd.grad(value.sum(), inputs, materialize_grads=True)
    return value.detach(), list(gradients)
