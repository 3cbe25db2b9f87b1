"""Writing a forecaster for another runtime, and making the inputs that it takes there."""

import os
from typing import Any

import keras
import numpy as np

from keras_darnn._extras import require
from keras_darnn._validation import check_choice
from keras_darnn.data.names import find_labels
from keras_darnn.data.notes import warn
from keras_darnn.data.schema import Schema
from keras_darnn.data.windows import Windows
from keras_darnn.forecasting.arguments import as_name_or_tuple
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.forecasting.serving import EndToEnd

# TFLite's built-in ops have none of these, and ONNX Runtime has only some.
_OTHER_PRECISIONS = ("mixed_bfloat16", "mixed_float16", "bfloat16", "float16", "float64")
# A copy does without these, so they need not be registered with Keras.
_FOR_TRAINING = ("_initializer", "_regularizer", "_constraint")


def export(
    fitted: Fitted,
    path: str | os.PathLike[str],
    format: str,
    series: Any,
    dtype: str,
    full_history: bool,
) -> None:
    check_choice("format", format, ("tf_saved_model", "onnx", "litert"))
    check_choice("dtype", dtype, ("float32",) if format == "litert" else ("float32", "float64"))
    if format == "onnx":
        require("tf2onnx", "export")
    geometry = fitted.schema.geometry
    network = _portable(fitted.model, unroll=format == "litert")
    layer = EndToEnd(
        fitted,
        fitted.recipe.for_forecasting(network),
        _series_position(fitted, series),
        dtype=dtype,
    )
    if geometry.reads_beyond_window and not full_history:
        calendar = " and the calendar" if geometry.calendar else ""
        warn(
            f"The forecaster reads {geometry.lookback} rows{calendar}, and this export only the "
            f"last {geometry.window} rows, so it will be less accurate than `predict`. Pass "
            "`full_history=True` to export the same model."
        )

    shapes = _input_shapes(fitted.schema, full_history)
    inputs = {name: keras.Input(shape, dtype=dtype, name=name) for name, shape in shapes.items()}
    in_order = list(inputs.values()) if len(inputs) > 1 else inputs["past"]
    model = keras.Model(in_order, layer(inputs), name="forecaster")
    # Keras exports only a model that has been called.
    model(keras.tree.map_structure(lambda x: np.zeros((1, *x.shape[1:]), dtype), model.input))
    model.export(os.fspath(path), format=format, verbose=False)


def export_inputs(schema: Schema, latest: Windows, dtype: str) -> dict[str, np.ndarray]:
    """What an export with the full history takes, to forecast from these windows."""
    geometry = latest.geometry
    targets, known = slice(geometry.targets), slice(geometry.first_known, None)

    def to_values(levels: np.ndarray, known_levels: np.ndarray) -> np.ndarray:
        """The export divides the targets by the known channels' factors itself."""
        return latest.to_units(levels) * schema.divisor(latest.to_units(known_levels, known))

    window, back = latest.inputs(ahead=0), np.arange(1 - geometry.lookback, 1)[None]
    past = latest.to_units(window, slice(None))
    past[..., targets] = to_values(window[..., targets], window[..., known])
    known_before = latest.at("known", back)
    history = to_values(latest.at("targets", back), known_before)
    arrays = {
        "past": past,
        "future": latest.to_units(latest.at("known", geometry.all_steps), known),
        "history": np.concatenate([history, latest.to_units(known_before, known)], axis=-1),
        "calendar": latest.at(
            "calendar", np.arange(1 - geometry.window, geometry.horizon + 1)[None]
        ),
    }
    if schema.has_special_dates:
        arrays["dates"] = latest.at("dates", geometry.all_steps)
    return {name: arrays[name].astype(dtype) for name in _input_shapes(schema, full_history=True)}


def _input_shapes(schema: Schema, full_history: bool) -> dict[str, tuple[int, int]]:
    geometry = schema.geometry
    shapes = {"past": (geometry.window, geometry.channels)}
    if geometry.known:
        shapes["future"] = (geometry.horizon, geometry.known)
    if full_history:
        shapes["history"] = (geometry.lookback, geometry.targets + geometry.known)
    if full_history and geometry.calendar:
        shapes["calendar"] = (geometry.window + geometry.horizon, len(geometry.calendar))
    if full_history and schema.has_special_dates:
        shapes["dates"] = (geometry.horizon, 1)
    return shapes


def _series_position(fitted: Fitted, series: Any) -> int:
    names = list(fitted.schema.scaling.series)
    if series is None and len(names) == 1:
        return 0
    (position,) = find_labels([as_name_or_tuple(series)], names)
    if series is None or position < 0:
        raise ValueError(
            f"Each series has its own scaling, so `series` must be one of {names[:20]}. "
            f"Received: {series!r}"
        )
    return int(position)


def _portable(model: keras.Model, unroll: bool) -> keras.Model:
    """The network in float32 and, if asked, without its loop. It is copied to be changed."""
    if not unroll and model.darnn.compute_dtype == "float32":
        return model
    copy = type(model).from_config(_in_float32(model.get_config()))
    copy.set_weights(model.get_weights())
    if unroll:
        copy.darnn.encoder.unroll = copy.darnn.decoder.unroll = True
        for layer in copy.layers:
            if isinstance(layer, keras.layers.RNN):
                layer.unroll = True
    return copy


def _in_float32(config: Any) -> Any:
    if isinstance(config, dict):
        kept = [key for key in config if not key.endswith(_FOR_TRAINING)]
        return {key: _in_float32(config[key]) for key in kept}
    if isinstance(config, list | tuple):
        return type(config)(map(_in_float32, config))
    return "float32" if config in _OTHER_PRECISIONS else config
