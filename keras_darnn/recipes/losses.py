"""Losses. Those for training skip missing labels, which are NaN."""

import keras
import numpy as np
from keras import ops

from keras_darnn.layers.tensors import Tensor


@keras.saving.register_keras_serializable(package="keras_darnn")
def squared_error(y_true: Tensor, y_pred: Tensor) -> Tensor:
    return ops.mean(ops.square(_errors(y_true, y_pred)), axis=(1, 2))


@keras.saving.register_keras_serializable(package="keras_darnn")
def huber_error(y_true: Tensor, y_pred: Tensor) -> Tensor:
    """Squared up to one, and linear beyond. Files of format 1 name it."""
    size = ops.abs(_errors(y_true, y_pred))
    inner = ops.minimum(size, 1.0)
    return ops.mean(inner * (size - inner / 2), axis=(1, 2))


def pinball(misses: np.ndarray, quantile: np.ndarray | float) -> np.ndarray:
    """The loss of each forecast of a quantile. A miss is the actual value less the forecast."""
    return np.asarray(np.maximum(quantile * misses, (quantile - 1) * misses))


def mse_metric() -> keras.metrics.Metric:
    return keras.metrics.MeanMetricWrapper(squared_error, name="mse")


def _errors(y_true: Tensor, y_pred: Tensor) -> Tensor:
    return ops.where(ops.isnan(y_true), ops.zeros_like(y_pred), y_pred - y_true)
