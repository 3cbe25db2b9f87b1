"""The paper's model and its optimizer."""

from collections.abc import Callable
from typing import Any, Self

import keras
import numpy as np
from keras import ops

from keras_darnn._running import loss_name
from keras_darnn._validation import check_size, resolve_history_steps
from keras_darnn.layers import DARNNLayer, compat
from keras_darnn.layers.base import describe_parts, restore_parts
from keras_darnn.layers.fast import xla
from keras_darnn.layers.tensors import Tensor, full_precision

_ELEMENTWISE_LOSSES = {
    "binary_crossentropy",
    "huber",
    "log_cosh",
    "mean_absolute_error",
    "mean_absolute_percentage_error",
    "mean_squared_error",
    "mean_squared_logarithmic_error",
    "poisson",
}


def paper_optimizer(
    learning_rate: float = 0.001, weight_decay: float | None = None
) -> keras.optimizers.Optimizer:
    """Return Adam with a learning rate that is multiplied by 0.9 every 10,000 steps."""
    schedule = keras.optimizers.schedules.ExponentialDecay(
        learning_rate, 10_000, 0.9, staircase=True
    )
    return keras.optimizers.Adam(schedule, weight_decay=weight_decay)


class AttentionModel(keras.Model):
    """A functional model around a `DARNNLayer` that is named "darnn" and returns its attention."""

    # This holds a method and not its model, which Keras would count among the layers.
    _predict_attention: Callable[..., Any] | None = None

    @property
    def darnn(self) -> DARNNLayer:
        """The `DARNNLayer` inside."""
        return self.get_layer("darnn")

    def attention(self, x: Any, batch_size: int = 256) -> tuple[np.ndarray, np.ndarray]:
        """Return input attention `(batch, T, n)` and temporal attention `(batch, S + 1, T)`."""
        if self._predict_attention is None:
            self._predict_attention = keras.Model(self.inputs, self.darnn.output[1:]).predict
        alpha, beta = self._predict_attention(x, batch_size, verbose=0)
        return alpha, beta

    def compile_from_config(self, config: dict[str, Any]) -> None:
        """Compile a loaded model. Keras requires this of a model that overrides `compile`."""
        config = compat.without_removed_arguments(config)
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None:
            self.optimizer.build(self.trainable_variables)


@keras.saving.register_keras_serializable(package="keras_darnn")
class DARNN(AttentionModel):
    """The dual-stage attention recurrent network of Qin et al. (2017), as a functional model.

    Args:
        window: Time steps of the drivers, `T`.
        n_drivers: Number of driving series, `n`.
        encoder_units: Size `m` of the encoder's states: 64, or that of its `cell`.
        decoder_units: Size `p` of the decoder's states, likewise.
        n_targets: Number of series to predict.
        history_steps: Time steps of the target's history. Defaults to `window - 1`.
        horizon: If given, the number of steps to predict at once.
        name: The model's name.
        trainable: Whether training changes the weights.
        dtype: A dtype or dtype policy. The output is at least float32.
        **layer_options: Given to `DARNNLayer`, such as `scoring`, `cell` or `dropout`.

    Input shape:
        `[drivers (batch, window, n_drivers), history (batch, history_steps, n_targets)]`, or a
        dict with the keys `"drivers"` and `"history"`.

    Output shape:
        `(batch, n_targets)`, or `(batch, horizon, n_targets)` with a horizon.

    Example:
        >>> model = DARNN(window=10, n_drivers=81)
        >>> model.compile()
        >>> model.count_params()
        76401

    Reference:
        Qin et al., 2017, https://arxiv.org/abs/1704.02971
    """

    _decides_on_xla = False

    def __init__(
        self,
        window: int,
        n_drivers: int,
        *,
        encoder_units: int | None = None,
        decoder_units: int | None = None,
        n_targets: int = 1,
        history_steps: int | None = None,
        horizon: int | None = None,
        name: str | None = None,
        trainable: bool = True,
        dtype: Any = None,
        **layer_options: Any,
    ) -> None:
        history_steps = resolve_history_steps(window, history_steps)
        n_drivers = check_size("n_drivers", n_drivers)
        n_targets = check_size("n_targets", n_targets)
        horizon = None if horizon is None else check_size("horizon", horizon)
        if fixed := {"return_attention", "target_columns"} & layer_options.keys():
            raise ValueError(
                f"DARNN has two inputs and one output, and takes no {sorted(fixed)}. "
                "Use `model.attention(...)`, or DARNNLayer in a model of your own."
            )
        changed_parts = layer_options.pop("parts", {})  # from `get_config`

        options = {"return_attention": True, "dtype": dtype, "name": "darnn"} | layer_options
        try:
            layer = DARNNLayer(encoder_units, decoder_units, **options)
        except ValueError as error:
            raise ValueError(str(error).replace("DARNNLayer", type(self).__name__)) from None
        output_dtype = full_precision(layer.compute_dtype)
        drivers = keras.Input((int(window), n_drivers), dtype=output_dtype, name="drivers")
        history = keras.Input((history_steps, n_targets), dtype=output_dtype, name="history")
        summary, _, _ = layer([drivers, history])
        output = keras.layers.Dense(  # v_y and b_v of (22)
            (horizon or 1) * n_targets,
            **layer.weight_options("kernel", "bias"),
            dtype=output_dtype,
            name="output",
        )(summary)
        if horizon is not None:
            by_step = keras.layers.Reshape((horizon, n_targets), dtype=output_dtype, name="steps")
            output = by_step(output)

        super().__init__(inputs=[drivers, history], outputs=output, name=name)
        self.dtype_policy = layer.dtype_policy
        self.trainable = trainable
        self.window, self.n_drivers, self.n_targets = int(window), n_drivers, n_targets
        self.history_steps, self.horizon = history_steps, horizon
        restore_parts(self, changed_parts)

    def parts(self) -> list[keras.Layer]:
        """The layers with weights, each of which can be frozen alone."""
        return [self.darnn, self.get_layer("output")]

    def compile(
        self,
        optimizer: Any = "auto",
        loss: Any = "mse",
        loss_weights: Any = None,
        metrics: Any = None,
        weighted_metrics: Any = None,
        run_eagerly: bool = False,
        steps_per_execution: int = 1,
        jit_compile: bool | str = "auto",
        auto_scale_loss: bool = True,
    ) -> None:
        """As `keras.Model.compile`, with the paper's optimizer and loss as the defaults.

        The paper's learning rate is a schedule, which `ReduceLROnPlateau` cannot change. To use
        that callback, pass an optimizer with a plain rate, such as `optimizer="adam"`.

        On TensorFlow, `jit_compile="auto"` turns XLA on for a CPU too, unless the model is small.
        On any device it leaves XLA off if that cannot compile a loss or a metric.
        """
        super().compile(
            paper_optimizer() if optimizer == "auto" else optimizer,
            loss,
            loss_weights,
            metrics,
            weighted_metrics,
            run_eagerly,
            check_size("steps_per_execution", steps_per_execution),
            jit_compile,
            auto_scale_loss,
        )
        # A subclass's own steps may not compile, so it gets Keras's choice.
        self._decides_on_xla = jit_compile == "auto" and not run_eagerly and type(self) is DARNN
        if self._decides_on_xla:
            xla.decide(self, [loss, metrics, weighted_metrics])

    def get_compile_config(self) -> Any:
        """Save `jit_compile="auto"`, so that the machine that loads the model decides again."""
        config = super().get_compile_config()
        return config | {"jit_compile": "auto"} if self._decides_on_xla else config

    def compute_loss(
        self, x: Any = None, y: Any = None, y_pred: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        return super().compute_loss(x, self._align(y), y_pred, *args, **kwargs)

    def compute_metrics(self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None) -> Any:
        return super().compute_metrics(x, self._align(y), y_pred, sample_weight)

    def _align(self, y: Tensor) -> Tensor:
        """Restore axes of length one that the labels lack, so that the loss does not broadcast."""
        shape = self.output_shape[1:]
        if y is None or None in y.shape[1:]:
            return y
        if np.prod(y.shape[1:]) == np.prod(shape):
            return y if len(y.shape) > len(shape) else ops.reshape(y, (-1, *shape))
        if loss_name(self.loss) in _ELEMENTWISE_LOSSES:  # Another may well take other labels.
            raise ValueError(
                f"{type(self).__name__} forecasts {self.output_shape}, but the labels are shaped "
                f"{tuple(y.shape)}. Give it the `horizon` and `n_targets` of its windows."
            )
        return y

    def get_config(self) -> dict[str, Any]:
        config = self.darnn.get_config()
        del config["return_attention"], config["target_columns"]
        return config | {
            "window": self.window,
            "n_drivers": self.n_drivers,
            "n_targets": self.n_targets,
            "history_steps": self.history_steps,
            "horizon": self.horizon,
            "name": self.name,
            "trainable": self.trainable,
            "parts": describe_parts(self),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        return cls(**compat.without_removed_arguments(config))


# Keras's `.h5` format names a model by its class alone, and not by its registered name.
keras.saving.get_custom_objects().setdefault("DARNN", DARNN)
