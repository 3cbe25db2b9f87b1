"""`HyperDARNN`, a ready KerasTuner search space of `CausalDARNN` models."""

import math
from collections.abc import Sequence
from typing import Any

import keras

from keras_darnn._validation import check_size, require
from keras_darnn.layers import CausalDARNN

require("keras_tuner", "tune")
if keras.backend.backend() == "tensorflow":
    require("tensorboard", "tune")  # Every trial imports it.

import keras_tuner  # noqa: E402


class HyperDARNN(keras_tuner.HyperModel):
    """A search space of compiled models: a `CausalDARNN` and a `Dense`, trained by AdamW.

    It searches `units`, `dropout`, `learning_rate` and `weight_decay`. To fix or replace one, or to
    stack more `layers` than one, give the tuner `hyperparameters` of that name.

    Args:
        input_shape: `(time, series)`, where `time` may be `None`.
        output_shape: The number of values in a label, or its shape. By default it is one value.
        classes: For classification, their number. The labels are then integers from zero, and the
            outputs are probabilities.
        return_sequences: Whether there is a label at each step.
        mask_value: The value that fills padded rows, if there are any.
        loss: By default the mean squared error, or the cross-entropy for `classes`.
        metrics: By default the mean absolute error, or the accuracy for `classes`.
        name: As in `keras_tuner.HyperModel`.
        tunable: Likewise.
        **layer_options: Given to each `CausalDARNN`, such as `allow_missing`. Giving `units` or
            `dropout` takes it out of the search.

    Example:
        >>> model = HyperDARNN((24, 5), classes=3).build(keras_tuner.HyperParameters())
        >>> model.output_shape
        (None, 3)
    """

    def __init__(
        self,
        input_shape: Sequence[int | None],
        output_shape: int | Sequence[int] | None = None,
        *,
        classes: int | None = None,
        return_sequences: bool = False,
        mask_value: float | None = None,
        loss: Any = None,
        metrics: Sequence[Any] | None = None,
        name: str | None = None,
        tunable: bool = True,
        **layer_options: Any,
    ) -> None:
        super().__init__(name=name, tunable=tunable)
        if not isinstance(input_shape, Sequence) or [
            keras.tree.is_nested(x) for x in input_shape
        ] != [False, False]:
            raise ValueError(
                "`input_shape` must be one input's (time, series), without the batch's size. "
                f"Received: {input_shape!r}"
            )
        self.input_shape = (input_shape[0], check_size("the number of series", input_shape[1]))
        sizes = [] if output_shape is None else keras.tree.flatten(output_shape)
        sizes = [check_size("output_shape", size) for size in sizes]
        if output_shape is not None and not sizes and classes is None:
            raise ValueError("Labels shaped () are classes, so pass the number of `classes`.")
        if classes is not None:
            sizes.append(check_size("classes", classes, minimum=2))
        if return_sequences and len(sizes) > 1:
            raise ValueError(
                "With `return_sequences`, a step's label is one class or one row of values. "
                f"Received output_shape={output_shape!r} and classes={classes!r}."
            )
        self.output_shape, self.classes = tuple(sizes or [1]), classes
        self.return_sequences, self.mask_value = return_sequences, mask_value
        self.loss = loss or ("sparse_categorical_crossentropy" if classes else "mse")
        self.metrics = list(["accuracy" if classes else "mae"] if metrics is None else metrics)
        # Each trial clears the session, and with it the global policy.
        self.layer_options = {"dtype": keras.config.dtype_policy().name} | layer_options
        # A mistake fails now, not in each trial.
        CausalDARNN(**dict(self.layer_options, units=self.layer_options.get("units", 1)))

    def build(self, hp: keras_tuner.HyperParameters) -> keras.Model:
        """Return the compiled model that has these hyperparameters."""
        options = dict(self.layer_options)
        if "units" not in options:
            options["units"] = hp.Choice("units", [32, 64, 128], default=32)
        if "dropout" not in options:
            options["dropout"] = hp.Choice("dropout", [0.0, 0.05], default=0.0)
        depth = hp.Fixed("layers", 1)
        optimizer = keras.optimizers.AdamW(
            hp.Float("learning_rate", 7e-4, 8e-3, sampling="log", default=2e-3),
            hp.Choice("weight_decay", [0.0, 0.03, 0.3], default=0.0),
        )

        x = rows = keras.Input(self.input_shape)
        if self.mask_value is not None:
            x = keras.layers.Masking(self.mask_value, dtype=options["dtype"])(x)
        for above in reversed(range(depth)):
            x = CausalDARNN(**options, return_sequences=self.return_sequences or above > 0)(x)
        x = keras.layers.Dense(math.prod(self.output_shape), dtype="float32")(x)
        if len(self.output_shape) > 1:
            x = keras.layers.Reshape(self.output_shape, dtype="float32")(x)
        if self.classes:
            x = keras.layers.Activation("softmax", dtype="float32")(x)
        model = keras.Model(rows, x)
        model.compile(optimizer, self.loss, metrics=self.metrics)
        return model
