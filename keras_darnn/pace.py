"""A model that turns on XLA once it has enough work to repay compiling it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import keras
import numpy as np

from keras_darnn.layers import DARNNLayer

# In multiply-adds of the forward pass: about the work that a CPU does, in training or in
# prediction, in the time that XLA takes to compile it.
_WORTH_COMPILING = 4e10
_STEPS_PER_EXECUTION = 16
_FUNCTIONS = ("train_function", "test_function", "predict_function")
_BATCH_HOOKS = ("on_batch_begin", "on_batch_end", "on_train_batch_begin", "on_train_batch_end")


@dataclass
class _Pace:
    """Kept in a plain object, out of the sight of Keras's and TensorFlow's attribute tracking."""

    auto_jit: bool = True
    auto_steps: bool = True
    attend: Any = None
    work: float = 0  # asked of the model since `compile`
    # The steps per execution that are not in use, and the functions traced for them.
    spare: dict[str, Any] = field(
        default_factory=lambda: {
            "steps_per_execution": _STEPS_PER_EXECUTION,
            **dict.fromkeys(_FUNCTIONS),
        }
    )


class PacedModel(keras.Model):
    """A model around a `DARNNLayer` named "darnn", whose "auto" settings weigh the work at hand.

    On TensorFlow and a CPU, Keras's `jit_compile="auto"` means never. Here it means as soon as
    `fit` and `predict` have been asked for more work than compiling costs. From then on,
    `steps_per_execution="auto"` also runs several steps per call, unless a callback or a
    step count needs them one by one.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._pace = _Pace()

    @property
    def darnn(self) -> DARNNLayer:
        return self.get_layer("darnn")

    def attention(self, x: Any, batch_size: int = 256) -> tuple[np.ndarray, np.ndarray]:
        """Return input attention `(batch, T, n)` and temporal attention `(batch, S + 1, T)`."""
        if self._pace.attend is None:
            self._pace.attend = keras.Model(self.inputs, self.darnn.output[1:]).predict
        alpha, beta = self._pace.attend(x, batch_size, verbose=0)
        return alpha, beta

    def compile(
        self,
        *args: Any,
        jit_compile: Any = "auto",
        steps_per_execution: Any = "auto",
        **kwargs: Any,
    ) -> None:
        self._pace = _Pace(jit_compile == "auto", steps_per_execution == "auto")
        steps = 1 if self._pace.auto_steps else steps_per_execution
        super().compile(*args, jit_compile=jit_compile, steps_per_execution=steps, **kwargs)

    def get_compile_config(self) -> Any:
        """Save "auto" itself, not what it came to on this machine."""
        config = super().get_compile_config()
        if config and self._pace.auto_jit:
            config["jit_compile"] = "auto"
        if config and self._pace.auto_steps:
            config["steps_per_execution"] = "auto"
        return config

    def compile_from_config(self, config: dict[str, Any]) -> None:
        """Keras leaves this to any model that has its own `compile`."""
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None:
            self.optimizer.build(self.trainable_variables)

    def fit(
        self,
        x: Any = None,
        y: Any = None,
        batch_size: int | None = None,
        epochs: int = 1,
        verbose: Any = "auto",
        callbacks: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> keras.callbacks.History:
        passes = epochs - kwargs.get("initial_epoch", 0)
        self._expect(passes * _count_windows(x, batch_size, kwargs.get("steps_per_epoch")))
        counted = args or kwargs.get("steps_per_epoch") or kwargs.get("validation_steps")
        with self._grouping_steps(not counted and not _watch_batches(callbacks)):
            return super().fit(x, y, batch_size, epochs, verbose, callbacks, *args, **kwargs)

    def predict(
        self,
        x: Any,
        batch_size: int | None = None,
        verbose: Any = "auto",
        steps: int | None = None,
        callbacks: Any = None,
    ) -> Any:
        self._expect(_count_windows(x, batch_size, steps))
        # Without XLA's inner function, Keras would trace the model once for each step of a group.
        with self._grouping_steps(self.jit_compile and not steps and not callbacks):
            return super().predict(x, batch_size, verbose, steps, callbacks)

    def _expect(self, windows: int) -> None:
        _, window, n_drivers = self.darnn.encoder.drivers_shape
        tanh_count = window * window * (n_drivers + self.darnn.encoder_units)
        self._pace.work += windows * (window * self.darnn.count_params() + 20 * tanh_count + 5e5)
        worthwhile = self._pace.auto_jit and self._pace.work >= _WORTH_COMPILING
        if worthwhile and self._is_plain_tensorflow() and not self.jit_compile:
            self.jit_compile = True
            self.train_function = self.test_function = self.predict_function = None

    def _is_plain_tensorflow(self) -> bool:
        if keras.backend.backend() != "tensorflow" or self.run_eagerly:
            return False
        from tensorflow.python.framework.config import is_op_determinism_enabled

        # Keras refuses XLA across replicas, and where determinism is asked for.
        return (
            self.distribute_strategy.num_replicas_in_sync == 1 and not is_op_determinism_enabled()
        )

    @contextmanager
    def _grouping_steps(self, allowed: bool) -> Iterator[None]:
        busy = self._pace.auto_steps and self._pace.work >= _WORTH_COMPILING
        if not (allowed and busy and self._is_plain_tensorflow()):
            yield
            return
        self._swap_functions()
        try:
            yield
        finally:
            self._swap_functions()

    def _swap_functions(self) -> None:
        for name, spare in self._pace.spare.items():
            self._pace.spare[name] = getattr(self, name)
            setattr(self, name, spare)


def _count_windows(x: Any, batch_size: int | None, steps: int | None) -> int:
    """How many windows one pass over `x` holds, guessing low where `x` does not say."""
    batch_size = batch_size or getattr(x, "batch_size", 32)
    if steps:
        return steps * batch_size
    first = keras.tree.flatten(x)[0] if isinstance(x, list | tuple | dict) and x else x
    try:
        return len(first) * (1 if hasattr(first, "shape") else batch_size)
    except TypeError:
        return 0


def _watch_batches(callbacks: Sequence[keras.callbacks.Callback] | None) -> bool:
    """Whether any callback needs to see every single training batch."""
    return isinstance(callbacks, keras.callbacks.CallbackList) or any(
        getattr(getattr(callback, hook), "__func__", None)
        is not getattr(keras.callbacks.Callback, hook)
        for callback in keras.tree.flatten(callbacks or [])
        for hook in _BATCH_HOOKS
    )
