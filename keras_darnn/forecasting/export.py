"""Exporting a forecaster for serving, as one Keras model from raw values to forecasts."""

import os
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import keras
import numpy as np
from keras import ops

from keras_darnn._columns import as_name_or_tuple, find_labels
from keras_darnn._validation import check_choice, require, warn
from keras_darnn.data.schema import Schema
from keras_darnn.data.windows import Kind, Windows, WindowSpec, last_readable
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.layers.tensors import Tensor

# TFLite's built-in ops have none of these, and ONNX Runtime has only some.
_OTHER_PRECISIONS = ("mixed_bfloat16", "mixed_float16", "bfloat16", "float16", "float64")
# The exported copy drops these options, so they need not be registered with Keras.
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
    spec = fitted.schema.spec
    network = _portable(fitted.model, unroll=format == "litert")
    layer = EndToEnd(
        fitted,
        fitted.recipe.for_forecasting(network),
        _series_position(fitted, series),
        dtype=dtype,
    )
    if spec.reads_beyond_window and not full_history:
        calendar = " and the calendar" if spec.calendar else ""
        warn(
            f"The forecaster reads {spec.lookback} rows{calendar}, and this export only the "
            f"last {spec.window} rows, so it will be less accurate than `predict`. Pass "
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
    """Return the inputs of a `full_history` export that forecasts from these windows."""
    spec = latest.spec
    targets, known = slice(spec.targets), slice(spec.first_known, None)

    def to_values(standardized: np.ndarray, known_standardized: np.ndarray) -> np.ndarray:
        """Return raw targets. The export divides them by the covariates' factors itself."""
        return latest.to_original_scale(standardized) * schema.divisor(
            latest.to_original_scale(known_standardized, known)
        )

    window, back = latest.inputs(ahead=0), np.arange(1 - spec.lookback, 1)[None]
    past = latest.to_original_scale(window, slice(None))
    past[..., targets] = to_values(window[..., targets], window[..., known])
    known_before = latest.at("known", back)
    history = to_values(latest.at("targets", back), known_before)
    arrays = {
        "past": past,
        "future": latest.to_original_scale(latest.at("known", spec.all_steps), known),
        "history": np.concatenate(
            [history, latest.to_original_scale(known_before, known)], axis=-1
        ),
        "calendar": latest.at("calendar", np.arange(1 - spec.window, spec.horizon + 1)[None]),
    }
    if schema.has_special_dates:
        arrays["dates"] = latest.at("dates", spec.all_steps)
    return {name: arrays[name].astype(dtype) for name in _input_shapes(schema, full_history=True)}


def _input_shapes(schema: Schema, full_history: bool) -> dict[str, tuple[int, int]]:
    spec = schema.spec
    shapes = {"past": (spec.window, spec.channels)}
    if spec.known:
        shapes["future"] = (spec.horizon, spec.known)
    if full_history:
        shapes["history"] = (spec.lookback, spec.targets + spec.known)
    if full_history and spec.calendar:
        shapes["calendar"] = (spec.window + spec.horizon, len(spec.calendar))
    if full_history and schema.has_special_dates:
        shapes["dates"] = (spec.horizon, 1)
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
    """Return the network, or a copy of it, in float32 and, if asked, with its loops unrolled."""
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


class EndToEnd(keras.layers.Layer):
    """The scaling, the recipe and the network as one layer, for one series.

    It repeats on tensors what `Windows` and `Fitted` do in NumPy. It takes a dict of the inputs
    that `Forecaster.export` describes.
    """

    def __init__(self, fitted: Fitted, network: keras.Model, series: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.network = network
        self.schema, self.recipe = fitted.schema, fitted.recipe
        self.mean = fitted.schema.scaling.mean[series]
        self.inverse_std = fitted.schema.scaling.inverse_std[series]

    def call(self, inputs: dict[str, Tensor]) -> Tensor:
        history = self._history(inputs)
        targets = slice(history.spec.targets)
        factors = self.schema.factors(history, self._to_original_scale)
        past = inputs["past"][..., targets]
        point, *bands = (
            self.schema.bounded(self._to_original_scale(standardized, targets) * factors, past, ops)
            for standardized in self.recipe.forecast(history, self._run_network).values
        )
        return ops.stack([point, *bands], axis=1) if bands else point

    def _to_original_scale(self, standardized: Tensor, channels: slice) -> Tensor:
        return (
            standardized / np.where(self.inverse_std == 0, 1, self.inverse_std)[channels]
            + self.mean[channels]
        )

    def _run_network(self, inputs: list[Tensor], layer: str | None = None) -> Tensor:
        output = self.network(
            [ops.cast(x, each.dtype) for x, each in zip(inputs, self.network.inputs, strict=True)]
        )
        return ops.cast(output, self.compute_dtype)

    def _history(self, inputs: dict[str, Tensor]) -> "_TensorHistory":
        spec = self.schema.spec
        targets, known = slice(spec.targets), slice(spec.first_known, None)

        def standardize(values: Tensor, channels: slice) -> Tensor:
            return (values - self.mean[channels]) * self.inverse_std[channels]

        def adjusted(values: Tensor) -> Tensor:
            """Adjust and standardize the targets of rows whose last channels are the known ones."""
            divisor = self.schema.divisor(values[..., values.shape[-1] - spec.known :], ops)
            return standardize(values[..., targets] / divisor, targets)

        window = adjusted(inputs["past"])
        if spec.channels > spec.targets:
            others = slice(spec.targets, None)
            window = ops.concatenate([window, standardize(inputs["past"][..., others], others)], -1)
        rows: dict[Kind, Tensor] = {"targets": adjusted(inputs.get("history", inputs["past"]))}
        zeros = ops.zeros_like(window[:, :1, :1])
        if spec.known:
            before = window[..., known]
            if "history" in inputs:
                before = standardize(inputs["history"][..., spec.targets :], known)
            rows["known"] = ops.concatenate([before, standardize(inputs["future"], known)], axis=1)
        if spec.calendar:
            unknown = zeros + np.full(len(spec.calendar), np.nan)
            rows["calendar"] = inputs.get("calendar", unknown)
        rows["dates"] = inputs.get("dates", zeros + np.zeros((spec.horizon, 1)))
        if rows["targets"].shape[1] > 1:
            rows["changes"] = ops.abs(rows["targets"][:, 1:] - rows["targets"][:, :-1])
        else:
            rows["changes"] = rows["targets"] + np.nan
        return _TensorHistory(spec, standardize(zeros, targets), window, rows)


@dataclass(frozen=True)
class _TensorHistory:
    """A `History` whose offsets are the same for all windows, so that all indices are constants."""

    xp: ClassVar[Any] = ops

    spec: WindowSpec
    zero: Tensor
    window: Tensor
    rows: dict[Kind, Tensor]  # each `(batch, rows, channels)`, up to its last readable offset

    def inputs(self, ahead: int | None = None) -> Tensor:
        spec = self.spec
        ahead = spec.span - spec.window if ahead is None else ahead
        if not ahead:
            return self.window
        steps = ops.concatenate([self.window[:, -1:, : spec.first_known]] * ahead, axis=1)
        if spec.known:
            known = self.rows["known"][:, -spec.horizon :][:, :ahead]
            steps = ops.concatenate([steps, known], axis=2)
        return ops.concatenate([self.window, steps], axis=1)

    def at(self, kind: Kind, offsets: np.ndarray) -> Tensor:
        rows, positions = self.rows[kind], self._positions(kind, offsets)
        inside = np.clip(positions, 0, rows.shape[1] - 1)
        return ops.take(rows, inside, axis=1) + np.where(inside == positions, 0, np.nan)[..., None]

    def total(self, kind: Kind, ends: np.ndarray, spans: np.ndarray | int) -> tuple[Any, Any]:
        rows, zeros = self.rows[kind], ops.zeros_like(self.rows[kind])
        after, up_to = (
            np.clip(self._positions(kind, offsets) + 1, 0, rows.shape[1])
            for offsets in np.broadcast_arrays(ends - spans, ends)
        )

        def between(values: Tensor) -> Tensor:
            present = ops.where(ops.not_equal(rows, rows), zeros, values)
            running = ops.cumsum(ops.concatenate([zeros[:, :1], present], axis=1), axis=1)
            return ops.take(running, up_to, axis=1) - ops.take(running, after, axis=1)

        return between(rows), between(zeros + 1)

    def for_season(self, season: int) -> Self:
        return self

    def _positions(self, kind: Kind, offsets: np.ndarray) -> np.ndarray:
        return offsets[0] + self.rows[kind].shape[1] - 1 - last_readable(kind, self.spec)
