"""A model that turns on XLA once it has done enough work to repay compiling it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import keras
import numpy as np

from keras_darnn._autotune import WithoutAutotuning, is_pipeline
from keras_darnn.layers import DARNNLayer

# Work is counted in multiply-adds of the forward pass. This is about what a CPU does, in training
# or in prediction, in the time that XLA takes to compile it.
_WORTH_COMPILING = 3e10
# Steps are grouped up to about half a second's work, so that progress and Ctrl-C stay prompt.
_WORK_PER_GROUP = 4e9
_LARGEST_GROUP = 16
_FUNCTIONS = ("train_function", "test_function", "predict_function")
_BATCH_HOOKS = ("on_batch_begin", "on_batch_end", "on_train_batch_begin", "on_train_batch_end")


@dataclass
class _Pace:
    """Kept in a plain object, out of the sight of Keras's and TensorFlow's attribute tracking."""

    auto_jit: bool = True
    auto_steps: bool = True
    work: float = 0  # since `compile`
    traced: dict[int, list[Any]] = field(default_factory=dict)  # `_FUNCTIONS`, by size of group
    attend: Any = None
    autotune: bool = True


class PacedModel(keras.Model):
    """A model around a `DARNNLayer` named "darnn", whose "auto" settings weigh the work at hand.

    On TensorFlow and a CPU, Keras's `jit_compile="auto"` means never. Here it means once the model
    has worked for about as long as compiling takes, so a fit starts at once and a short one never
    compiles. `steps_per_execution="auto"` runs several steps per call, unless a callback or a step
    count needs them one by one.
    """

    jit_compile: bool
    steps_per_execution: int

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._pace = _Pace()

    @property
    def darnn(self) -> DARNNLayer:
        return self.get_layer("darnn")

    @property
    def distribute_strategy(self) -> Any:
        strategy = super().distribute_strategy
        return strategy if self._pace.autotune else WithoutAutotuning(strategy)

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

    def stay_uncompiled(self) -> None:
        """Never switch to XLA. Where Keras itself chose XLA, as on a GPU or JAX, that stands."""
        self._pace.auto_jit = False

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
        if not self._is_paced() or isinstance(callbacks, keras.callbacks.CallbackList):
            return super().fit(x, y, batch_size, epochs, verbose, callbacks, *args, **kwargs)
        callbacks, step_work = keras.tree.flatten(callbacks or []), self._step_work(x, batch_size)
        counted = args or kwargs.get("steps_per_epoch") or kwargs.get("validation_steps")
        # Tracing a group takes a second, which a few batches do not repay.
        grouped = not counted and not _watch_batches(callbacks) and _count_steps(x, batch_size) >= 8
        with self._grouping(step_work, grouped), self._feeding(x, *args, *kwargs.values()):
            callbacks = [*callbacks, _Meter(step_work), *[_Progress()] * bool(grouped and verbose)]
            return super().fit(x, y, batch_size, epochs, verbose, callbacks, *args, **kwargs)

    def evaluate(self, x: Any = None, *args: Any, **kwargs: Any) -> Any:
        with self._feeding(x) if self._is_paced() else nullcontext():
            return super().evaluate(x, *args, **kwargs)

    def predict(
        self,
        x: Any,
        batch_size: int | None = None,
        verbose: Any = "auto",
        steps: int | None = None,
        callbacks: Any = None,
    ) -> Any:
        if not self._is_paced():
            return super().predict(x, batch_size, verbose, steps, callbacks)
        step_work = self._step_work(x, batch_size)
        self._add_work(step_work * (steps or _count_steps(x, batch_size)))
        # Without XLA's inner function, Keras would trace the model once for each step of a group.
        grouped = self.jit_compile and not steps and not callbacks
        with self._grouping(step_work, grouped), self._feeding(x):
            callbacks = [_Progress()] if grouped and verbose else callbacks
            return super().predict(x, batch_size, verbose, steps, callbacks)

    def _is_paced(self) -> bool:
        if keras.backend.backend() != "tensorflow" or self.run_eagerly:
            return False
        from tensorflow.python.framework.config import is_op_determinism_enabled

        # Keras refuses XLA across replicas, and where determinism is asked for.
        return (
            self.distribute_strategy.num_replicas_in_sync == 1 and not is_op_determinism_enabled()
        )

    def _step_work(self, x: Any, batch_size: int | None) -> float:
        _, window, n_drivers = self.darnn.encoder.drivers_shape
        tanh_count = window * window * (n_drivers + self.darnn.encoder_units)
        per_window = window * self.darnn.count_params() + 20 * tanh_count + 5e5
        return per_window * (batch_size or getattr(x, "batch_size", 32))

    def _add_work(self, work: float) -> bool:
        """Count `work`, and say whether it tipped the model over into XLA."""
        self._pace.work += work
        if not self._pace.auto_jit or self._pace.work < _WORTH_COMPILING or self.jit_compile:
            return False
        self.jit_compile = True
        self._pace.traced.clear()
        self.train_function = self.test_function = self.predict_function = None
        return True

    @contextmanager
    def _grouping(self, step_work: float, allowed: bool) -> Iterator[None]:
        original = self.steps_per_execution
        if allowed and self._pace.auto_steps:
            self._set_group(int(np.clip(_WORK_PER_GROUP // step_work, 1, _LARGEST_GROUP)))
        try:
            yield
        finally:
            self._set_group(original)

    @contextmanager
    def _feeding(self, *data: Any) -> Iterator[None]:
        original, self._pace.autotune = self._pace.autotune, any(map(is_pipeline, data))
        try:
            yield
        finally:
            self._pace.autotune = original

    def _set_group(self, size: int) -> None:
        self._pace.traced[self.steps_per_execution] = [getattr(self, name) for name in _FUNCTIONS]
        self.steps_per_execution = size
        functions = self._pace.traced.get(size, [None] * len(_FUNCTIONS))
        self.train_function, self.test_function, self.predict_function = functions


class _Meter(keras.callbacks.Callback):
    """Reports the steps of a fit to its model."""

    def __init__(self, step_work: float) -> None:
        super().__init__()
        self.step_work = step_work

    def on_train_begin(self, logs: Any = None) -> None:
        self.steps = int(self.model.optimizer.iterations)

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        if self.model.jit_compile:
            return
        before, self.steps = self.steps, int(self.model.optimizer.iterations)
        if self.model._add_work((self.steps - before) * self.step_work):
            self.model.make_train_function()

    def on_train_end(self, logs: Any = None) -> None:
        self.model._pace.work += (
            int(self.model.optimizer.iterations) - self.steps
        ) * self.step_work


class _Progress(keras.callbacks.ProgbarLogger):
    """Keras counts a short last group of steps as a whole one, and would show "64/52"."""

    def on_train_batch_end(self, batch: int, logs: Any = None) -> None:
        super().on_train_batch_end(self._within_epoch(batch), logs)

    def on_predict_batch_end(self, batch: int, logs: Any = None) -> None:
        super().on_predict_batch_end(self._within_epoch(batch), logs)

    def _within_epoch(self, batch: int) -> int:
        return batch if self.target is None else min(batch, self.target - 1)


def _count_steps(x: Any, batch_size: int | None) -> int:
    """How many batches `x` holds, or 0 if it does not say."""
    first = keras.tree.flatten(x)[0] if isinstance(x, list | tuple | dict) and x else x
    try:
        return -(-len(first) // (batch_size or 32)) if hasattr(first, "shape") else len(first)
    except TypeError:
        return 0


def _watch_batches(callbacks: Sequence[keras.callbacks.Callback]) -> bool:
    """Whether any callback needs to see every single training batch."""
    return any(
        getattr(getattr(callback, hook), "__func__", None)
        is not getattr(keras.callbacks.Callback, hook)
        for callback in callbacks
        for hook in _BATCH_HOOKS
    )
