"""Choosing how a layer's equations run. Every choice follows from facts known at tracing."""

import functools
import math

import keras

from keras_darnn._workarounds import is_exporting
from keras_darnn.layers.core import recurrence
from keras_darnn.layers.core.recurrence import Equations, Recur
from keras_darnn.layers.core.tensors import Nest, list_tensors

# `use_xla="auto"` compiles from this many weights times steps, which two stages of 32 units reach
# at 10 steps. A smaller layer would rather start at once than wait some seconds.
_WORK_WORTH_COMPILING = 100_000


class Runner:
    """Runs the equations of one layer.

    Args:
        lengths: The time steps of each sequence that the layer was built for.
    """

    def __init__(self, lengths: tuple[int | None, ...]) -> None:
        self.lengths = lengths
        self.block_size: int | None = None

    def run(
        self,
        equations: Equations,
        weights: Nest,
        inputs: Nest,
        masks: Nest,
        *,
        training: bool,
        unroll: bool,
        use_xla: bool | str,
    ) -> Nest:
        if unroll or is_exporting():
            return equations(
                weights, inputs, masks, functools.partial(recurrence.run, unroll=unroll)
            )
        if not self._should_compile(weights, inputs, use_xla):
            return equations(weights, inputs, masks, _plain_loop(training))

        from keras_darnn.layers.core import compiling

        if not training:
            return compiling.infer(equations, weights, inputs, masks)
        # The first batch decides, so that a shorter one later compiles nothing new.
        if self.block_size is None:
            self.block_size = compiling.training_block_size(list_tensors(inputs)[0].shape[0])
        return compiling.train(equations, weights, inputs, masks, self.block_size)

    def _should_compile(self, weights: Nest, inputs: Nest, use_xla: bool | str) -> bool:
        """On JAX, Keras compiles the whole model, and PyTorch has no XLA."""
        if not use_xla or keras.backend.backend() != "tensorflow":
            return False
        from keras_darnn.layers.core import compiling

        shapes = [tuple(x.shape) for x in list_tensors(inputs)]
        if any(None in shape[1:] for shape in shapes):
            return False
        if use_xla == "auto":
            lengths = tuple(shape[1] for shape in shapes if len(shape) == 3)
            work = max(lengths) * sum(math.prod(x.shape) for x in list_tensors(weights))
            # A decoder takes sequences of any length, and each new one would be compiled anew.
            if lengths != self.lengths or work < _WORK_WORTH_COMPILING:
                return False
            # With an accelerator Keras compiles the whole model, unless it is told not to.
            if not compiling.is_cpu_only():
                return False
        return compiling.is_possible()


def _plain_loop(training: bool) -> Recur:
    """In training it has the hand-written gradient, on the backends that take one."""
    if training and keras.backend.backend() == "tensorflow":
        from keras_darnn.layers.core import on_tensorflow

        return on_tensorflow.recur
    if training and keras.backend.backend() == "jax":
        from keras_darnn.layers.core import on_jax

        return on_jax.recur
    return recurrence.run
