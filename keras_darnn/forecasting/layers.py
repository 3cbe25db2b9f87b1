"""The default recipe's layers and losses, and all else that Keras needs to open a forecaster.

`import keras_darnn` loads this module alone of the forecaster's, so it imports none of the others.
"""

import math
import sys
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_darnn._validation import check_size
from keras_darnn.layers.tensors import Tensor, full_precision
from keras_darnn.model import AttentionModel

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
MEDIAN = DECILES.index(0.5)
# The softplus of this is one.
_SOFTPLUS_OF_ONE = math.log(math.e - 1)


@keras.saving.register_keras_serializable(package="keras_darnn")
class SeasonalLags(keras.layers.Layer):
    """Shortens a long history to a window, and adds what came next one season earlier.

    Each row gets the value of the row after it, `season` steps before. The last row thus holds the
    seasonal naive forecast, and a `DARNNLayer` can look far back at the cost of a short window.

    Args:
        seasons: Their lengths in steps, such as `[24, 168]`.
        window: The rows to keep.

    Input shape:
        `(batch, rows, columns)`, with at least `window + max(seasons) - 1` rows.

    Output shape:
        `(batch, window, columns * (1 + len(seasons)))`: the columns, then each season's.

    Example:
        >>> history = keras.ops.reshape(keras.ops.arange(6.0), (1, 6, 1))
        >>> keras.ops.convert_to_numpy(SeasonalLags([4], window=2)(history)).tolist()
        [[[4.0, 1.0], [5.0, 2.0]]]
    """

    def __init__(self, seasons: Sequence[int], window: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.seasons = tuple(check_size("seasons", season, minimum=2) for season in seasons)
        self.window = check_size("window", window)

    def call(self, history: Tensor) -> Tensor:
        needed = self.window + max(self.seasons, default=1) - 1
        if len(history.shape) != 3 or (history.shape[1] or needed) < needed:
            raise ValueError(
                f"SeasonalLags expects (batch, rows, columns) with at least {needed} rows. "
                f"Received shape {tuple(history.shape)}."
            )
        lagged = [history[:, 1 - season - self.window : 1 - season] for season in self.seasons]
        return ops.concatenate([history[:, -self.window :], *lagged], axis=-1)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"seasons": list(self.seasons), "window": self.window}


@keras.saving.register_keras_serializable(package="keras_darnn")
class Stationary(keras.layers.Layer):
    """Picks each channel's changes if it trends, and its levels if it does not.

    Args:
        trending: For each channel, whether it trends.
        limit: The largest magnitude passed on, so that an outlier cannot throw a network off.

    Input shape:
        Standardized `[levels, changes]`, each `(batch, T, channels)`.

    Output shape:
        The picked series and then the other ones, each `(batch, T, channels)`.

    Example:
        >>> levels, changes = keras.ops.full((1, 1, 2), 9.0), keras.ops.ones((1, 1, 2))
        >>> picked, others = Stationary([True, False])([levels, changes])
        >>> keras.ops.convert_to_numpy(picked).tolist()
        [[[1.0, 6.0]]]
    """

    def __init__(self, trending: Sequence[bool], limit: float = 6.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.trending = tuple(bool(flag) for flag in trending)
        self.limit = limit

    def call(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        levels, changes = (ops.clip(x, -self.limit, self.limit) for x in inputs)
        trending = ops.convert_to_tensor(self.trending, levels.dtype)
        swap = trending * (changes - levels)
        return levels + swap, changes - swap

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"trending": list(self.trending), "limit": self.limit}


@keras.saving.register_keras_serializable(package="keras_darnn")
class AttentionGate(keras.layers.Layer):
    """Weighs each of `n` drivers by its mean input attention, times `√n`.

    Without it, a skip connection would overfit on the drivers that the attention ignores.

    Input shape:
        `[drivers (batch, rows, n), attention (batch, T, n)]`.

    Output shape:
        `(batch, rows, n)`.

    Example:
        >>> drivers, attention = keras.ops.ones((1, 1, 4)), keras.ops.full((1, 10, 4), 0.25)
        >>> keras.ops.convert_to_numpy(AttentionGate()([drivers, attention])).tolist()
        [[[0.5, 0.5, 0.5, 0.5]]]
    """

    def call(self, inputs: Sequence[Tensor]) -> Tensor:
        drivers, attention = inputs
        return drivers * ops.mean(attention, axis=1, keepdims=True) * math.sqrt(drivers.shape[-1])

    def get_config(self) -> dict[str, Any]:
        """Return the config. Keras's automatic one cannot hold a dtype policy object."""
        return super().get_config()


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


@keras.saving.register_keras_serializable(package="keras_darnn")
class Mimic(keras.layers.Layer):
    """In training, adds the error of a linear prediction of `target` from `x` to the loss.

    Args:
        weight: The factor on that mean squared error.

    Input shape:
        `[x (batch, features), target (batch, outputs)]`.

    Output shape:
        `x`, unchanged.

    Example:
        >>> layer = Mimic(0.5)
        >>> x = layer([keras.ops.zeros((1, 3)), keras.ops.full((1, 1), 2.0)], training=True)
        >>> float(layer.losses[0])
        2.0
    """

    def __init__(self, weight: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.weight = weight

    def build(self, input_shape: Any) -> None:
        x, target = input_shape
        self.kernel = self.add_weight(name="kernel", shape=(x[-1], target[-1]))

    def call(self, inputs: Sequence[Tensor], training: bool = False) -> Tensor:
        x, target = inputs
        if training:
            errors = ops.cast(
                ops.matmul(x, self.kernel) - target, full_precision(keras.config.floatx())
            )
            self.add_loss(self.weight * ops.mean(ops.square(errors)))
        return x

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"weight": self.weight}


def logistic_quantiles(quantiles: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return quantiles of the logistic distribution with mean 0 and mean absolute value 1."""
    probabilities = np.asarray(quantiles, "float64")
    return np.log(probabilities / (1 - probabilities)) / math.log(4)


@keras.saving.register_keras_serializable(package="keras_darnn")
class OrderedQuantiles(keras.layers.Layer):
    """Turns any numbers, such as a `Dense` layer's, into quantiles in rising order.

    One number moves the middle quantile, and each of the others stretches the gap between two
    neighbours. Zeros give a logistic distribution whose mean absolute value is one.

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
        logistic = logistic_quantiles(self.quantiles)
        middle = int(np.argmin(np.abs(logistic)))
        logistic_gaps = ops.convert_to_tensor(np.diff(logistic, prepend=logistic[0]), x.dtype)
        # The first gap is zero, so the first input is free to set the middle quantile.
        heights = ops.cumsum(ops.softplus(x + _SOFTPLUS_OF_ONE) * logistic_gaps, axis=-1)
        return heights + (x[..., :1] + float(logistic[middle]) - heights[..., middle : middle + 1])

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


@keras.saving.register_keras_serializable(package="keras_darnn")
class Slice(keras.layers.Layer):
    """Takes `x[:, rows, channels]`, each a `(start, stop)` pair, and saves without a `Lambda`."""

    def __init__(self, rows: Sequence[Any], channels: Sequence[Any], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.rows, self.channels = tuple(rows), tuple(channels)

    def call(self, x: Tensor) -> Tensor:
        return x[:, slice(*self.rows), slice(*self.channels)]

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"rows": list(self.rows), "channels": list(self.channels)}


@keras.saving.register_keras_serializable(package="keras_darnn")
class SeasonalDARNN(AttentionModel):
    """The default recipe's network, which gives deciles `(batch, steps, targets, heads, 9)`."""


@keras.saving.register_keras_serializable(package="keras_darnn")
def plain_silu(x: Any) -> Any:
    """SiLU without TensorFlow's custom gradient, which keeps every graph in memory.

    Saved files name this function, so it cannot be removed.
    """
    return x * ops.sigmoid(x)


def masked_errors(y_true: Tensor, y_pred: Tensor) -> Tensor:
    return ops.where(
        ops.isnan(y_true), ops.zeros_like(y_pred), y_pred - ops.cast(y_true, y_pred.dtype)
    )


@keras.saving.register_keras_serializable(package="keras_darnn")
def squared_error(y_true: Tensor, y_pred: Tensor) -> Tensor:
    return ops.mean(ops.square(masked_errors(y_true, y_pred)), axis=(1, 2))


@keras.saving.register_keras_serializable(package="keras_darnn")
def median_squared_error(y_true: Tensor, y_pred: Tensor) -> Tensor:
    """Return the mean squared error of the predicted median, in units of the error scale."""
    return squared_error(y_true, ops.mean(y_pred[..., MEDIAN], axis=-1))


# Only older files need the rest. It cannot wait in `compat`, which is loaded on first use.


@keras.saving.register_keras_serializable(package="keras_darnn")
def huber_error(y_true: Tensor, y_pred: Tensor) -> Tensor:
    """Huber's loss with a threshold of one, which Keras needs to open a file of format 1."""
    size = ops.abs(masked_errors(y_true, y_pred))
    inner = ops.minimum(size, 1.0)
    return ops.mean(inner * (size - inner / 2), axis=(1, 2))


@keras.saving.register_keras_serializable(package="keras_darnn")
class ResidualDARNN(AttentionModel):
    """Maps `[levels, changes]` to the targets' changes `(batch, horizon, targets)`."""


# The pickle of a bare network, layer or loss names its module, which was one of these before 0.2.0.
for _name in ("compat", "recipes", "recipes.network", "layers.forecasting_layers"):
    sys.modules[f"keras_darnn.{_name}"] = sys.modules[__name__]
