"""Making TensorFlow use a backward pass of our own.

Only a process on the TensorFlow backend imports this module.
"""

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_darnn._workarounds import let_graph_own_gradient
from keras_darnn.layers.core import gradient, recurrence
from keras_darnn.layers.core.recurrence import (
    Equations,
    Inputs,
    Masks,
    Outputs,
    Record,
    Recur,
    Weights,
)
from keras_darnn.layers.core.tensors import Nest, Tensor, list_tensors, map_tensors, nest_like


def recur(weights: Weights, inputs: Inputs, masks: Masks) -> Outputs:
    """The recurrence, with its hand-written gradient."""
    return run_passes(
        _recurrence_alone, recurrence.forward, gradient.backward, weights, inputs, masks
    )


def _recurrence_alone(weights: Weights, inputs: Inputs, masks: Masks, recur: Recur) -> Outputs:
    return recur(weights, inputs, masks)


def from_record(record: Record, weights: Weights, inputs: Inputs, masks: Masks) -> Outputs:
    """As `recur`, for a forward pass that has run before. It has first derivatives only."""
    backward = functools.partial(gradient.backward, weights, inputs, masks, record)
    return _attach_gradient(record.outputs(), (weights, inputs), backward)


def run_passes(
    equations: Equations,
    forward: Callable[..., tuple[Nest, Any]],
    backward: Callable[..., Nest],
    weights: Nest,
    inputs: Nest,
    masks: Nest,
) -> Nest:
    """Compute `equations` by `forward`, and their gradient by `backward`.

    Both passes run on constants, out of the sight of any tape, and are then given gradients.
    """
    # Reading the variables here gives the backward pass the values that the forward pass saw.
    weights, inputs = arguments = map_tensors(tf.identity, (weights, inputs))
    constants = map_tensors(tf.stop_gradient, arguments)
    outputs, kept = forward(*constants, masks)
    # A compiled pass takes any batch size, but the layers after it may rely on knowing theirs.
    batch_size = list_tensors(inputs)[0].shape[0]
    map_tensors(lambda y: y.set_shape((batch_size, *y.shape[1:])), outputs)

    def first_derivative(d_outputs: Nest) -> Nest:
        d_arguments = backward(*constants, masks, kept, map_tensors(tf.stop_gradient, d_outputs))
        map_tensors(lambda d_x, x: d_x.set_shape(x.shape), d_arguments, arguments)
        second = functools.partial(_second_derivative(equations), weights, inputs, masks, d_outputs)
        return _attach_gradient(d_arguments, (arguments, d_outputs), second)

    return _attach_gradient(outputs, arguments, first_derivative)


@functools.cache
def _second_derivative(equations: Equations) -> Callable[..., Nest]:
    """The gradient of the backward pass, by automatic differentiation of the plain loop."""

    def derive(weights: Nest, inputs: Nest, masks: Nest, d_outputs: Nest, upstream: Nest) -> Nest:
        outputs = equations(weights, inputs, masks, recurrence.run)
        d_arguments = automatic_gradient(outputs, (weights, inputs), d_outputs)
        return automatic_gradient(d_arguments, ((weights, inputs), d_outputs), upstream)

    # A graph, because a tape would record nothing while forward mode is asking for this.
    return tf.function(derive, autograph=False)


def automatic_gradient(y: Nest, x: Nest, d_y: Nest) -> Nest:
    """The gradient of `x`, given that of `y`, within a graph."""
    d_x = tf.gradients(*map(list_tensors, (y, x, d_y)), unconnected_gradients="zero")
    return nest_like(x, d_x)


def _attach_gradient(y: Nest, x: Nest, gradient_of_x: Callable[[Nest], Nest]) -> Nest:
    """Return `y`, declared to be a function of `x` with the gradient `gradient_of_x(d_y)`."""

    def flat_gradient(*d_y: Tensor) -> list[Tensor]:
        dense = [tf.convert_to_tensor(d) for d in d_y]  # a gather's gradient is sparse
        return list_tensors(gradient_of_x(nest_like(y, dense)))

    declare = tf.custom_gradient(lambda *_: (list_tensors(y), flat_gradient))
    attached = declare(*list_tensors(x))
    if not tf.executing_eagerly():
        let_graph_own_gradient(attached[0].op)
    return nest_like(y, attached)
