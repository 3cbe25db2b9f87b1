"""A forecaster as one Keras model: raw windows in, the data's units out."""

import os
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_darnn._extras import require
from keras_darnn._validation import check_choice
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.layers.loop import Tensor


class _EndToEnd(keras.layers.Layer):
    """What `Windows` and `Fitted` do in NumPy, for the scaling of one series."""

    def __init__(self, fitted: Fitted, network: keras.Model, series: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.network, self.recipe, self.intervals = network, fitted.recipe, fitted.intervals
        self.mean, self.gain = (
            fitted.schema.scaling.mean[series],
            fitted.schema.scaling.gain[series],
        )

    def call(self, past: Tensor, future: Tensor | None = None) -> Tensor:
        shape = self.recipe.geometry
        if future is not None:
            held = ops.concatenate([past[:, -1:, : shape.first_known]] * shape.horizon, axis=1)
            past = ops.concatenate([past, ops.concatenate([held, future], axis=2)], axis=1)
        levels = (past - self.mean) * self.gain
        output = self.network([ops.cast(x, "float32") for x in self.recipe.encode(levels, ops)])
        forecast = self.recipe.anchor(levels) + ops.cast(output, levels.dtype) * self.recipe.unit
        if self.intervals:
            bands = self.intervals.around(shape.past_targets(levels), forecast, ops)
            forecast = ops.stack([forecast, *bands], axis=1)
        return forecast / self.gain[: shape.targets] + self.mean[: shape.targets]


def export(
    fitted: Fitted, path: str | os.PathLike[str], format: str, series: Any, dtype: str
) -> None:
    check_choice("format", format, ("tf_saved_model", "onnx", "litert"))
    check_choice("dtype", dtype, ("float32",) if format == "litert" else ("float32", "float64"))
    if format == "onnx":
        require("tf2onnx", "export")
    model = _end_to_end(fitted, series, dtype, unroll=format == "litert")
    model.export(os.fspath(path), format=format, verbose=False)


def _end_to_end(fitted: Fitted, series: Any, dtype: str, unroll: bool) -> keras.Model:
    names = list(fitted.schema.scaling.series)
    if (len(names) > 1 or series is not None) and str(series) not in names:
        raise ValueError(
            f"Each series has its own scaling, so `series` must be one of {names[:20]}. "
            f"Received: {series!r}"
        )
    shape = fitted.schema.geometry
    inputs = [keras.Input((shape.window, shape.channels), dtype=dtype, name="past")]
    if shape.known:
        inputs.append(keras.Input((shape.horizon, shape.known), dtype=dtype, name="future"))
    network = _unrolled(fitted.model) if unroll else fitted.model
    layer = _EndToEnd(
        fitted, network, 0 if series is None else names.index(str(series)), dtype=dtype
    )
    model = keras.Model(inputs if shape.known else inputs[0], layer(*inputs), name="forecaster")
    # Keras exports only a model that has been called.
    zeros = [np.zeros((1, *x.shape[1:]), dtype) for x in inputs]
    model(zeros if shape.known else zeros[0])
    return model


def _unrolled(model: keras.Model) -> keras.Model:
    copy = type(model).from_config(model.get_config())
    copy.set_weights(model.get_weights())
    copy.darnn.encoder.unroll = copy.darnn.decoder.unroll = True
    return copy
