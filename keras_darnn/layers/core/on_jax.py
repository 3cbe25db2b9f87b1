"""The recurrence with its hand-written gradient, as JAX sees it.

JAX gets higher derivatives by differentiating both passes. Only a process on the JAX backend
imports this module.
"""

import jax

from keras_darnn.layers.core import gradient, recurrence
from keras_darnn.layers.core.recurrence import Inputs, Masks, Outputs, Record, Weights

_Kept = tuple[Weights, Inputs, Masks, Record]


@jax.custom_vjp
def recur(weights: Weights, inputs: Inputs, masks: Masks) -> Outputs:
    return recurrence.run(weights, inputs, masks)


def _forward(weights: Weights, inputs: Inputs, masks: Masks) -> tuple[Outputs, _Kept]:
    outputs, record = recurrence.forward(weights, inputs, masks)
    return outputs, (weights, inputs, masks, record)


def _backward(kept: _Kept, d_outputs: Outputs) -> tuple[Weights, Inputs, None]:
    d_weights, d_inputs = gradient.backward(*kept, d_outputs)
    return d_weights, d_inputs, None


recur.defvjp(_forward, _backward)
