"""The attention of a layer inside any model, from what the layers record during one call."""

import contextlib
import itertools
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops, tree

from keras_darnn._running import as_tensors, sublayers
from keras_darnn.layers import CausalDARNN, CausalDARNNCell, InputAttention, TemporalAttention
from keras_darnn.layers.causal_loop import weights_of_rows
from keras_darnn.layers.recording import Record, recording
from keras_darnn.layers.tensors import Nest, Tensor, full_precision

ATTENDING = (CausalDARNNCell, InputAttention, TemporalAttention)
_NOT_EAGER = (
    "Attention cannot be read inside compiled code, such as a sublayer's `tf.function`. Remove "
    "that decorator, which `fit` does not need, or call `tf.config.run_functions_eagerly(True)`."
)


class Maps(NamedTuple):
    """The attention in one call, with the rows in the order of reading, as arrays or `None`."""

    series: Any = None  # what the input attention weighs: (batch, T, n)
    alpha: Any = None  # (batch, T, n), and zero where a row is padding
    beta: Any = None  # a decoder's: (batch, queries, T)
    gates: Any = None  # a causal cell's β: (batch, T, units)
    mask: Any = None  # (batch, T)
    is_backwards: bool = False

    def in_order(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, ::-1] if self.is_backwards else rows

    def real_rows(self) -> np.ndarray:
        return self.in_order(
            np.ones(self.alpha.shape[:2], bool) if self.mask is None else self.mask
        )

    def temporal_sum(self) -> np.ndarray:
        """Return `(queries, T)`, summed over the batch. A causal cell's queries are its rows."""
        if self.gates is None:
            return self.beta.sum(axis=0)
        weights = _array(weights_of_rows(ops.convert_to_tensor(self.gates), True, unroll=False))
        total = np.einsum("bt,bti->ti", self.in_order(self.real_rows()), weights)
        return total[::-1, ::-1] if self.is_backwards else total


def read_maps(model: keras.Model, x: Nest, chosen: keras.Layer) -> list[Maps]:
    """Call `model` on `x`, and return the maps of the first attention to run inside `chosen`.

    An `InputAttention` is completed by the next `TemporalAttention` to run. A layer that runs
    several times, as in `TimeDistributed`, gives maps for each time.
    """
    rnns = [each for each in sublayers(model) if isinstance(each, keras.layers.RNN)]
    records, inside = _run(model, x, rnns), sublayers(chosen)
    onward = list(itertools.dropwhile(lambda each: each not in inside, (r.layer for r in records)))
    if not onward:
        raise ValueError(
            f"The model did not run the attention in {chosen.name!r} on these data. {_NOT_EAGER}"
        )
    decoders = [layer for layer in onward if isinstance(layer, TemporalAttention)]
    wanted = [onward[0], *decoders[:1]] if isinstance(onward[0], InputAttention) else onward[:1]
    loop = next((rnn for rnn in rnns if onward[0] in sublayers(rnn)), onward[0])
    is_backwards = getattr(loop, "go_backwards", False)

    found = [tree.map_structure(_array, r.tensors) for r in records if r.layer in wanted]
    maps = []
    for is_step, group in itertools.groupby(found, lambda tensors: "row" in tensors):
        parts = list(filter(None, group))  # An empty record only ends a sequence.
        maps += (
            [_from_steps(parts[_trial_steps(loop) :])]
            if is_step
            else [Maps(**each) for each in parts]
        )
    return [each._replace(is_backwards=is_backwards) for each in maps]


def _run(model: keras.Model, x: Nest, rnns: list[keras.layers.RNN]) -> list[Record]:
    with contextlib.ExitStack() as scopes:
        records = scopes.enter_context(recording())
        cells = [x for rnn in rnns if not isinstance(rnn, CausalDARNN) for x in sublayers(rnn)]
        if keras.backend.backend() == "jax" and any(isinstance(x, CausalDARNNCell) for x in cells):
            import jax

            scopes.enter_context(jax.disable_jit())  # in this thread, for Keras's own loop
        if hasattr(model.call, "python_function"):  # It is a `tf.function`.
            model.call.python_function(as_tensors(x))
        else:
            model(as_tensors(x), training=False)
    return records


def _trial_steps(loop: keras.Layer) -> int:
    """Return how often a loop calls its cell before the first step, only to find shapes."""
    if not isinstance(loop, keras.layers.RNN):
        return 0
    is_stack = isinstance(loop.cell, keras.layers.StackedRNNCells)
    return is_stack + (keras.backend.backend() != "jax" and not loop.unroll)


def _from_steps(steps: list[dict[str, Any]]) -> Maps:
    """Join the steps of a cell that another loop ran, such as that of `keras.layers.RNN`."""
    rows, alpha, gates, before, after = (
        np.stack([np.hstack(tree.flatten(step[name])) for step in steps], axis=1)
        for name in ("row", "alpha", "gates", "before", "after")
    )
    # The cell is not told of a mask, but the loop discards the states that a padded row gives.
    is_discarded = ((before[:, 1:] == before[:, :-1]) & (before[:, 1:] != after[:, :-1])).any(-1)
    # No step follows the last, which is padding if it equals a row that was.
    padding = np.unique(rows[:, :-1][is_discarded], axis=0)
    ends_padded = [(row == padding).all(axis=-1).any() for row in rows[:, -1]]
    mask = ~np.column_stack([is_discarded, ends_padded])
    alpha, gates = (np.where(mask[..., None], each, 0) for each in (alpha, gates))
    return Maps(rows, alpha, gates=gates, mask=mask)


def _array(x: Tensor | None) -> Any:
    if x is None:
        return None
    if keras.backend.standardize_dtype(x.dtype) != "bool":
        x = ops.cast(x, full_precision(x.dtype))
    try:
        return ops.convert_to_numpy(x)
    except (TypeError, NotImplementedError):  # It is a symbolic tensor.
        raise ValueError(_NOT_EAGER) from None
