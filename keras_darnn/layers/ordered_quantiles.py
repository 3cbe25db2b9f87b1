"""Quantiles that cannot cross, and the loss that trains them."""

import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_darnn.layers.tensors import Tensor

# The softplus of this is one.
_SOFTPLUS_OF_ONE = math.log(math.e - 1)


def logistic_quantiles(quantiles: Sequence[float] | np.ndarray) -> np.ndarray:
    """Those of a logistic distribution around zero whose mean absolute value is one."""
    probabilities = np.asarray(quantiles, "float64")
    return np.log(probabilities / (1 - probabilities)) / math.log(4)


@keras.saving.register_keras_serializable(package="keras_darnn")
class OrderedQuantiles(keras.layers.Layer):
    """Turns any numbers, such as a `Dense` layer's, into quantiles in rising order.

    One number moves the middle quantile, and each of the others stretches the gap between two
    neighbours. Zeros give a bell around zero whose mean absolute value is one.

    Args:
        quantiles: Rising, and strictly between 0 and 1.

    Input and output shape:
        `(..., len(quantiles))`.

    Example:
        >>> output = OrderedQuantiles([0.2, 0.5, 0.8])(keras.ops.zeros((1, 3)))
        >>> keras.ops.convert_to_numpy(output).round(4).tolist()
        [[-1.0, 0.0, 1.0]]
    """

    def __init__(self, quantiles: Sequence[float], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.quantiles = _check_rising(quantiles)

    def build(self, input_shape: Any) -> None:
        if input_shape[-1] != len(self.quantiles):
            raise ValueError(
                f"OrderedQuantiles expects one number for each of its {len(self.quantiles)} "
                f"quantiles on the last axis. Received shape {tuple(input_shape)}."
            )

    def call(self, x: Tensor) -> Tensor:
        bell = logistic_quantiles(self.quantiles)
        middle = int(np.argmin(np.abs(bell)))
        bell_gaps = ops.convert_to_tensor(np.diff(bell, prepend=bell[0]), x.dtype)
        # The first gap is zero, which leaves the first number free to move them all.
        heights = ops.cumsum(ops.softplus(x + _SOFTPLUS_OF_ONE) * bell_gaps, axis=-1)
        return heights + (x[..., :1] + float(bell[middle]) - heights[..., middle : middle + 1])

    def compute_output_shape(self, input_shape: Any) -> Any:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"quantiles": list(self.quantiles)}


@keras.saving.register_keras_serializable(package="keras_darnn")
class PinballLoss(keras.losses.Loss):
    """The mean pinball loss of predicted quantiles. A label that is NaN counts as no error.

    Args:
        quantiles: What the last axis of the prediction holds. The labels lack that axis, or have
            length one there.

    Example:
        >>> round(float(PinballLoss([0.9])(np.array([3.0]), np.array([[1.0]]))), 4)
        1.8
    """

    def __init__(self, quantiles: Sequence[float], name: str = "pinball", **kwargs: Any) -> None:
        super().__init__(name=name, **kwargs)
        self.quantiles = _check_rising(quantiles)

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        while len(y_true.shape) < len(y_pred.shape):
            y_true = ops.expand_dims(y_true, -1)
        errors = ops.where(ops.isnan(y_true), ops.zeros_like(y_pred), y_true - y_pred)
        quantiles = ops.convert_to_tensor(self.quantiles, errors.dtype)
        losses = quantiles * errors + ops.relu(-errors)
        return ops.mean(losses, axis=tuple(range(1, len(losses.shape))))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"quantiles": list(self.quantiles)}


def _check_rising(quantiles: Sequence[float]) -> tuple[float, ...]:
    given = np.asarray(quantiles, "float64")
    if given.ndim != 1 or not given.size or not (np.diff([0, *given, 1]) > 0).all():
        raise ValueError(
            f"`quantiles` must rise, and lie strictly between 0 and 1. Received: {quantiles!r}"
        )
    return tuple(given.tolist())
