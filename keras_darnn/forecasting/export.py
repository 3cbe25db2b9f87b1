"""Exporting a forecaster for serving, as one Keras model from raw values to forecasts."""

import os
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import keras
import numpy as np
from keras import ops

from keras_darnn._validation import check_choice, require
from keras_darnn.forecasting.cells import as_name_or_tuple, find_labels
from keras_darnn.forecasting.data.adjustment import filled
from keras_darnn.forecasting.data.effects import MIN_FACTOR, Effects
from keras_darnn.forecasting.data.schema import Schema
from keras_darnn.forecasting.data.windows import (
    Entries,
    History,
    Kind,
    Replayed,
    Windows,
    WindowSpec,
    last_readable,
)
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.forecasting.recipes.arithmetic import ones_where_positive, or_else, ratio
from keras_darnn.layers.tensors import Tensor

# TFLite's built-in ops have none of these, and ONNX Runtime has only some.
_OTHER_PRECISIONS = ("mixed_bfloat16", "mixed_float16", "bfloat16", "float16", "float64")
# The exported copy drops these options, so they need not be registered with Keras.
_FOR_TRAINING = ("_initializer", "_regularizer", "_constraint")


def export(
    fitted: Fitted, path: str | os.PathLike[str], format: str, series: Any, dtype: str, mean: bool
) -> None:
    check_choice("format", format, ("tf_saved_model", "onnx", "litert"))
    check_choice("dtype", dtype, ("float32",) if format == "litert" else ("float32", "float64"))
    if format == "onnx":
        require("tf2onnx", "export")
    shapes, position = _input_shapes(fitted.schema), 0
    if series is not None:
        position = _series_position(fitted, series)
        shapes.pop("scaling", None)
    network = fitted.recipe.for_forecasting(_portable(fitted.model, unroll=format == "litert"))
    layer = EndToEnd(fitted, network, position, mean, dtype=dtype)

    inputs = {name: keras.Input(shape, dtype=dtype, name=name) for name, shape in shapes.items()}
    in_order = list(inputs.values()) if len(inputs) > 1 else inputs["past"]
    model = keras.Model(in_order, layer(inputs), name="forecaster")
    # Keras exports only a model that has been called.
    model(keras.tree.map_structure(lambda x: np.ones((1, *x.shape[1:]), dtype), model.input))
    model.export(os.fspath(path), format=format, verbose=False)


def export_inputs(schema: Schema, latest: Windows, dtype: str) -> dict[str, np.ndarray]:
    """Return the inputs of an export that forecasts from these windows."""
    if len(skipped := latest.table.skipped):
        raise ValueError(
            f"An export forecasts consecutive steps, but `predict` would skip "
            f"{latest.table.times[skipped[0]]}. Pass a `future` that has every step."
        )
    spec, shapes = latest.spec, _input_shapes(schema)
    every, known = slice(None), slice(spec.first_known, None)
    latest = latest.looking_back(spec.lookback + int(spec.replay_lags.max()))
    given = latest.as_observed()

    def last(name: str, offset: int = 0) -> np.ndarray:
        """Return the offsets of this input's rows, which end at `offset`."""
        return np.arange(offset + 1 - shapes[name][0], offset + 1)[None]

    def past() -> np.ndarray:
        rows, _ = given.rows_at(last("past"), 0)
        return np.asarray(given.to_original_scale(given.timeline.standardized[rows], every))

    def history() -> np.ndarray:
        targets = given.to_original_scale(given.at("targets", last("history")))
        others = given.to_original_scale(given.at("known", last("history")), known)
        return np.concatenate([targets, others], axis=-1)

    def cleaned() -> np.ndarray:
        factors, offsets = latest.effects_at(last("cleaned"))
        adjusted = latest.at("targets", last("cleaned"))
        restored = np.where(factors < MIN_FACTOR, adjusted, adjusted * factors + offsets)
        return np.asarray(latest.to_original_scale(restored))

    arrays = {
        "past": past,
        "future": lambda: given.to_original_scale(given.at("known", spec.all_steps), known),
        "history": history,
        "cleaned": cleaned,
        "lasting": lambda: latest.at("lasting", last("lasting")),
        "calendar": lambda: latest.at("calendar", last("calendar", spec.horizon)),
        "times": lambda: latest.at("times", last("times", spec.horizon)),
        "scaling": lambda: np.concatenate(latest.scale(every), axis=1),
    }
    return {name: arrays[name]().astype(dtype) for name in shapes}


def _input_shapes(schema: Schema) -> dict[str, tuple[int, int]]:
    """Return the rows and channels of each input. One without channels is left out."""
    spec, effects = schema.spec, schema.effects
    looks_back, adjusts = schema.request.windowing.uses_lookback, effects is not None
    replayed = spec.replay_lags.max() if looks_back else 0
    rows = spec.lookback + replayed
    shapes = {
        "past": (spec.window + replayed, spec.channels),
        "future": (spec.horizon, spec.known),
        "history": (rows, (spec.targets + spec.known) * looks_back),
        "cleaned": (rows, spec.targets * adjusts),
        "lasting": (1, spec.targets * adjusts),
        "calendar": (spec.window + spec.horizon, len(spec.calendar)),
        "times": (rows + spec.horizon, len(effects.time_features) if effects else 0),
        "scaling": (2, spec.channels * bool(schema.keys.series)),
    }
    return {name: (int(n_rows), width) for name, (n_rows, width) in shapes.items() if width}


def _series_position(fitted: Fitted, series: Any) -> int:
    names = list(fitted.schema.scaling.series)
    (position,) = find_labels([as_name_or_tuple(series)], names)
    if position < 0:
        raise ValueError(f"`series` must be one of {names[:20]}. Received: {series!r}")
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
    """The scaling, the recipe and the network as one layer.

    It repeats on tensors what `Windows` and `Fitted` do in NumPy. It takes a dict of the inputs
    that `export_inputs` makes. Without `scaling`, it uses that of the series at this position.
    """

    def __init__(
        self, fitted: Fitted, network: keras.Model, series: int, mean: bool, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.network, self.schema, self.recipe = network, fitted.schema, fitted.recipe
        scaling = fitted.schema.scaling
        self.scaling = np.stack([scaling.mean[series], scaling.inverse_std[series]])
        self.with_mean = mean

    def call(self, inputs: dict[str, Tensor]) -> Tensor:
        history = self._history(inputs)
        forecasts, spec = self.recipe.forecast(history, self._run_network), history.spec
        past = inputs["past"][:, -spec.window :, : spec.targets]
        lasting = history.rows["lasting"]
        point, *others = (
            self.schema.bounded(history.to_original_scale(standardized), past, lasting, ops)
            for standardized in forecasts.with_mean(self.with_mean)
        )
        return ops.stack([point, *others], axis=1) if others else point

    def _run_network(self, inputs: list[Tensor]) -> Tensor:
        output = self.network(
            [ops.cast(x, each.dtype) for x, each in zip(inputs, self.network.inputs, strict=True)]
        )
        return ops.cast(output, self.compute_dtype)

    def _history(self, inputs: dict[str, Tensor]) -> "_TensorHistory":
        spec, zeros = self.schema.spec, ops.zeros_like(inputs["past"][:, :1, :1])
        targets, known = slice(spec.targets), slice(spec.first_known, None)
        scaling = inputs.get("scaling", zeros + self.scaling)

        def standardize(values: Tensor, channels: slice) -> Tensor:
            return (values - scaling[:, :1, channels]) * scaling[:, 1:, channels]

        past = standardize(inputs["past"], slice(None))
        history = inputs["history" if "history" in inputs else "past"]
        rows: dict[Kind, Tensor] = {"lasting": zeros + np.zeros(spec.targets)}
        rows["targets"] = rows["with outliers"] = standardize(history[..., targets], targets)
        rows |= {kind: inputs[kind] for kind in ("calendar", "times") if kind in inputs}
        # Only future covariates change after the origin.
        ahead = past[:, -1:, : spec.first_known] + np.zeros((spec.horizon, 1))
        if spec.known:
            future = standardize(inputs["future"], known)
            before = standardize(history[..., -spec.known :], known)
            rows["known"] = ops.concatenate([before, future], axis=1)
            ahead = ops.concatenate([ahead, future], axis=2)
        given = _TensorHistory(spec, scaling, ops.concatenate([past, ahead], axis=1), rows)
        if self.schema.effects is None:
            return given

        whole = replace(given, window_spec=replace(spec, lookback=history.shape[1]))
        factors, offsets = replace(whole, taken_out=self.schema.effects).effects_at(
            np.arange(1 - history.shape[1], 1)[None]
        )
        cleaned = standardize(inputs["cleaned"], targets)
        is_open = ones_where_positive(factors - MIN_FACTOR, ops)
        rows = rows | {
            "targets": (cleaned - offsets * is_open) / (factors * is_open + (1 - is_open)),
            "with outliers": ratio(rows["targets"] - offsets, factors, ops, beyond=MIN_FACTOR),
            "lasting": inputs["lasting"],
        }
        return replace(given, rows=rows, taken_out=self.schema.effects, given=given.rows["targets"])


@dataclass(frozen=True)
class _TensorHistory(History):
    """A `History` whose offsets are the same for all windows, so that all indices are constants."""

    xp: ClassVar[Any] = ops

    window_spec: WindowSpec
    scaling: Tensor  # (batch, 2, channels): the means, and the inverse standard deviations
    channels: Tensor  # all of them, forward-filled, up to the end of the horizon
    rows: dict[Kind, Tensor]  # each `(batch, rows, channels)`, up to its last readable offset
    taken_out: Effects | None = None
    given: Tensor = None  # the targets before any adjustment

    @property
    def spec(self) -> WindowSpec:
        return self.window_spec

    @property
    def effects(self) -> Effects:
        return self.taken_out or Effects()

    def as_observed(self) -> Self:
        if self.taken_out is None:
            return self
        return replace(self, rows=self.rows | {"targets": self.given}, taken_out=None)

    def scale(self, channels: slice) -> tuple[Tensor, Tensor]:
        return self.scaling[:, :1, channels], self.scaling[:, 1:, channels]

    def inputs(self, ahead: int | None = None) -> Tensor:
        spec = self.spec
        offsets = np.arange(
            1 - spec.window, 1 + (spec.span - spec.window if ahead is None else ahead)
        )
        origin = self.channels.shape[1] - spec.horizon - 1
        past = ops.take(self.channels, origin + np.minimum(offsets, 0), axis=1)
        parts = [past[..., : spec.targets]]
        if self.taken_out is not None:
            adjusted = filled(self.at("targets", np.minimum(offsets, 0)[None]), ops)
            parts = [or_else(adjusted, parts[0], ops)]
        if spec.drivers:
            parts.append(past[..., spec.targets : spec.first_known])
        if spec.known:
            parts.append(ops.take(self.channels[..., spec.first_known :], origin + offsets, axis=1))
        return ops.concatenate(parts, axis=-1)

    def at(self, kind: Kind, offsets: np.ndarray) -> Tensor:
        rows = self._readable(kind)
        positions = self._positions(kind, rows, offsets)
        inside = np.clip(positions, 0, rows.shape[1] - 1)
        return ops.take(rows, inside, axis=1) + np.where(inside == positions, 0, np.nan)[..., None]

    def total(self, kind: Kind, ends: np.ndarray, spans: np.ndarray | int) -> tuple[Any, Any]:
        rows = self._readable(kind)
        zeros = ops.zeros_like(rows)
        after, up_to = (
            np.clip(self._positions(kind, rows, offsets) + 1, 0, rows.shape[1])
            for offsets in np.broadcast_arrays(ends - spans, ends)
        )

        def between(values: Tensor) -> Tensor:
            present = ops.where(ops.not_equal(rows, rows), zeros, values)
            running = ops.cumsum(ops.concatenate([zeros[:, :1], present], axis=1), axis=1)
            return ops.take(running, up_to, axis=1) - ops.take(running, after, axis=1)

        return between(rows), between(zeros + 1)

    def replay(self, function: Replayed, lags: np.ndarray, entries: Entries) -> Tensor:
        """Run `function` once, on a batch in which each window is followed by its earlier ones."""

        def earlier(x: Tensor, shifts: np.ndarray = lags) -> Tensor:
            positions = np.arange(shifts.max(), x.shape[1]) - shifts[:, None]
            return ops.reshape(ops.take(x, positions, axis=1), (-1, positions.shape[1], x.shape[2]))

        # The calendar serves only the network, which is not replayed.
        rows: dict[Kind, Tensor] = {
            x: earlier(self.rows[x]) for x in self.rows if x not in ("calendar", "lasting")
        }
        results = function(
            replace(
                self,
                scaling=earlier(self.scaling, 0 * lags),
                channels=earlier(self.channels),
                rows=rows,
                given=None if self.given is None else earlier(self.given),
            )
        )
        n_steps, *others = results.shape[1:]
        results = ops.reshape(results, (-1, len(lags) * n_steps, *others))
        return ops.take(results, entries[0] * n_steps + entries[1], axis=1)

    def _readable(self, kind: Kind) -> Tensor:
        """Return the rows of this kind within the lookback."""
        if kind != "changes":
            return self.rows[kind][:, -self.spec.lookback - last_readable(kind, self.spec) :]
        targets = self._readable("targets")
        return (
            ops.abs(targets[:, 1:] - targets[:, :-1]) if targets.shape[1] > 1 else targets + np.nan
        )

    def _positions(self, kind: Kind, rows: Tensor, offsets: np.ndarray) -> np.ndarray:
        return np.asarray(offsets[0] + rows.shape[1] - 1 - last_readable(kind, self.spec))
