"""A forecaster's whole computation as one Keras layer: raw values in, the data's units out."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import keras
import numpy as np
from keras import ops

from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import Kind, last_readable
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.layers.tensors import Tensor


class EndToEnd(keras.layers.Layer):
    """What `Windows` and `Fitted` do in NumPy, for the scaling of one series.

    It takes a dict of the inputs that `Forecaster.export` describes.
    """

    def __init__(self, fitted: Fitted, network: keras.Model, series: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.network = network
        self.schema, self.recipe = fitted.schema, fitted.recipe
        self.mean = fitted.schema.scaling.mean[series]
        self.gain = fitted.schema.scaling.gain[series]

    def call(self, inputs: dict[str, Tensor]) -> Tensor:
        history = self._history(inputs)
        targets = slice(history.geometry.targets)
        factors, past = self.schema.factors(history, self._to_units), inputs["past"][..., targets]
        point, *bands = (
            self.schema.bounded(self._to_units(levels, targets) * factors, past, ops)
            for levels in self.recipe.forecast(history, self._run_network)
        )
        return ops.stack([point, *bands], axis=1) if bands else point

    def _to_units(self, levels: Tensor, channels: slice) -> Tensor:
        return levels / np.where(self.gain == 0, 1, self.gain)[channels] + self.mean[channels]

    def _run_network(self, inputs: list[Tensor], layer: str | None = None) -> Tensor:
        output = self.network([ops.cast(x, "float32") for x in inputs])
        return ops.cast(output, self.compute_dtype)

    def _history(self, inputs: dict[str, Tensor]) -> "_TensorHistory":
        geometry = self.schema.geometry
        targets, known = slice(geometry.targets), slice(geometry.first_known, None)

        def standardize(values: Tensor, channels: slice) -> Tensor:
            return (values - self.mean[channels]) * self.gain[channels]

        def adjusted(values: Tensor) -> Tensor:
            """The targets, of rows whose last channels are the known ones."""
            divisor = self.schema.divisor(values[..., values.shape[-1] - geometry.known :], ops)
            return standardize(values[..., targets] / divisor, targets)

        window = adjusted(inputs["past"])
        if geometry.channels > geometry.targets:
            others = slice(geometry.targets, None)
            window = ops.concatenate([window, standardize(inputs["past"][..., others], others)], -1)
        rows: dict[Kind, Tensor] = {"targets": adjusted(inputs.get("history", inputs["past"]))}
        zeros = ops.zeros_like(window[:, :1, :1])
        if geometry.known:
            before = window[..., known]
            if "history" in inputs:
                before = standardize(inputs["history"][..., geometry.targets :], known)
            rows["known"] = ops.concatenate([before, standardize(inputs["future"], known)], axis=1)
        if geometry.calendar:
            unknown = zeros + np.full(len(geometry.calendar), np.nan)
            rows["calendar"] = inputs.get("calendar", unknown)
        rows["dates"] = inputs.get("dates", zeros + np.zeros((geometry.horizon, 1)))
        if rows["targets"].shape[1] > 1:
            rows["changes"] = ops.abs(rows["targets"][:, 1:] - rows["targets"][:, :-1])
        else:
            rows["changes"] = rows["targets"] + np.nan
        return _TensorHistory(geometry, standardize(zeros, targets), window, rows)


@dataclass(frozen=True)
class _TensorHistory:
    """A `History` whose offsets are the same for all windows, so that all indices are constants."""

    xp: ClassVar[Any] = ops

    geometry: Geometry
    zero: Tensor
    window: Tensor
    rows: dict[Kind, Tensor]  # each `(batch, rows, channels)`, up to its last readable offset

    def inputs(self, ahead: int | None = None) -> Tensor:
        geometry = self.geometry
        ahead = geometry.span - geometry.window if ahead is None else ahead
        if not ahead:
            return self.window
        steps = ops.concatenate([self.window[:, -1:, : geometry.first_known]] * ahead, axis=1)
        if geometry.known:
            known = self.rows["known"][:, -geometry.horizon :][:, :ahead]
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
        return offsets[0] + self.rows[kind].shape[1] - 1 - last_readable(kind, self.geometry)
