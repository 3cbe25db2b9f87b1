"""Handing one summary of the past to every forecast step."""

from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from keras_darnn.layers.tensors import Tensor


@keras.saving.register_keras_serializable(package="keras_darnn")
class StepContext(keras.layers.Layer):
    """Adds a context, such as a `DARNNLayer`'s output, to the features of each forecast step.

    The context fades as `step ** -rate`, with a learned rate for each unit that starts at one.
    All steps can then share the layers that follow, so a long horizon costs no more weights.

    Input shape:
        `[features (batch, steps, ..., units), context (batch, units), steps (batch, steps)]`,
        where `steps` says how far ahead each lies, from 1.

    Output shape:
        That of `features`.

    Example:
        >>> features, context = keras.ops.zeros((1, 2, 1)), keras.ops.ones((1, 1))
        >>> output = StepContext()([features, context, keras.ops.array([[1.0, 4.0]])])
        >>> keras.ops.convert_to_numpy(output).round(4).tolist()
        [[[1.0], [0.25]]]
    """

    def build(self, input_shape: Any) -> None:
        features, context, _ = input_shape
        if features[-1] != context[-1]:
            raise ValueError(
                "StepContext expects features and a context with as many units. "
                f"Received shapes {tuple(features)} and {tuple(context)}."
            )
        self.rate = self.add_weight(
            name="rate", shape=context[-1:], initializer=keras.initializers.Ones()
        )

    def call(self, inputs: Sequence[Tensor]) -> Tensor:
        features, context, steps = inputs
        log_steps = ops.log(ops.cast(steps, context.dtype))
        faded = context[:, None] * ops.exp(-log_steps[..., None] * self.rate)
        for _ in range(len(features.shape) - 3):
            faded = ops.expand_dims(faded, 2)
        return features + faded

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape[0]
