"""A forecaster as one Keras model: raw windows in, the data's units out."""

import os
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_darnn._extras import require
from keras_darnn._validation import check_choice
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.layers.core.tensors import Tensor


class _EndToEnd(keras.layers.Layer):
    """What `Windows` and `Fitted` do in NumPy, for the scaling of one series."""

    def __init__(self, fitted: Fitted, network: keras.Model, series: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.network = network
        self.geometry = fitted.schema.geometry
        self.recipe = fitted.recipe
        self.intervals = fitted.intervals
        self.mean = fitted.schema.scaling.mean[series]
        self.gain = fitted.schema.scaling.gain[series]

    def call(self, past: Tensor, future: Tensor | None = None) -> Tensor:
        values = past if future is None else self._extend(past, future)
        levels = (values - self.mean) * self.gain
        output = self.network([ops.cast(x, "float32") for x in self.recipe.encode(levels, ops)])
        forecast = self.recipe.anchor(levels) + ops.cast(output, levels.dtype) * self.recipe.unit
        if self.intervals:
            bands = self.intervals.around(self.geometry.past_targets(levels), forecast, ops)
            forecast = ops.stack([forecast, *bands], axis=1)
        targets = slice(self.geometry.targets)
        return forecast / self.gain[targets] + self.mean[targets]

    def _extend(self, past: Tensor, future: Tensor) -> Tensor:
        """Append the forecast steps, in which all but the known channels keep their last value."""
        last = past[:, -1:, : self.geometry.first_known]
        held = ops.concatenate([last] * self.geometry.horizon, axis=1)
        return ops.concatenate([past, ops.concatenate([held, future], axis=2)], axis=1)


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
    geometry = fitted.schema.geometry
    network = _unrolled(fitted.model) if unroll else fitted.model
    layer = _EndToEnd(fitted, network, _series_position(fitted, series), dtype=dtype)

    past = keras.Input((geometry.window, geometry.channels), dtype=dtype, name="past")
    if geometry.known:
        future = keras.Input((geometry.horizon, geometry.known), dtype=dtype, name="future")
        model = keras.Model([past, future], layer(past, future), name="forecaster")
    else:
        model = keras.Model(past, layer(past), name="forecaster")
    # Keras exports only a model that has been called.
    model(keras.tree.map_structure(lambda x: np.zeros((1, *x.shape[1:]), dtype), model.input))
    return model


def _series_position(fitted: Fitted, series: Any) -> int:
    names = list(fitted.schema.scaling.series)
    if series is None and len(names) == 1:
        return 0
    if series is None or str(series) not in names:
        raise ValueError(
            f"Each series has its own scaling, so `series` must be one of {names[:20]}. "
            f"Received: {series!r}"
        )
    return names.index(str(series))


def _unrolled(model: keras.Model) -> keras.Model:
    copy = type(model).from_config(model.get_config())
    copy.set_weights(model.get_weights())
    copy.darnn.unroll = True
    return copy
