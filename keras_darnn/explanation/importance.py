"""Permutation importance: how much a model's loss rises when a series is shuffled."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops, tree

from keras_darnn import _running
from keras_darnn._samples import Samples, as_array
from keras_darnn.layers.tensors import Nest, Tensor

_MIN_SHUFFLED = 256  # Fewer samples are shuffled several times, to steady the importance.


class Column(NamedTuple):
    """One unit of permutation: a series of one of the model's inputs, or a whole flat input."""

    input: int
    series: Any  # an index into its last axis, or `...`
    name: Hashable


def permutation_importance(
    model: keras.Model,
    groups: list[Samples],
    masks: list[np.ndarray],
    columns: list[Column],
    batch_size: int,
) -> list[float]:
    """Return the rise for each column. `masks` says which rows of each group are not padding."""
    sizes = [group.size for group in groups]
    if max(sizes) < 2:
        raise ValueError(
            "Importance shuffles series among samples, so it needs two or more of one length. "
            "For one prediction, use `attribute`."
        )
    repeats, random = max(1, _MIN_SHUFFLED // sum(sizes)), np.random.default_rng(0)
    own = [np.tile(np.arange(size), repeats) for size in sizes]
    replacements = [  # No sample gets its own series back.
        (rows + random.integers(1, max(size, 2), len(rows))) % size
        for rows, size in zip(own, sizes, strict=True)
    ]
    loss = _Loss(model, groups[0].take(slice(batch_size)), batch_size)

    def error(column: Column | None) -> float:
        losses = []
        for group, mask, rows, others in zip(groups, masks, own, replacements, strict=True):
            samples = group.take(rows)
            if column is not None:
                array = tree.flatten(samples.x)[column.input]
                swapped = tree.flatten(group.x)[column.input][others]
                if mask.shape == (group.size, *array.shape[1:2]) and array.ndim == 3:
                    both_real = mask[rows] & mask[others]  # Padding must stay padding.
                    swapped = np.where(both_real[..., None], swapped, array)
                index = column.series if column.series is ... else (..., column.series)
                array[index] = swapped[index]
            losses.append(loss.mean(samples))
        mean = float(np.average(losses, weights=sizes))
        return math.sqrt(max(mean, 0)) if loss.is_squared else mean

    unshuffled = error(None)
    return [error(column) - unshuffled for column in columns]


class _Loss:
    """The model's loss without its regularizers or, if it has none, the mean squared error."""

    def __init__(self, model: keras.Model, batch: Samples, batch_size: int) -> None:
        self._model, self._batch_size = model, batch_size
        # In a stateless call, Keras's regularizers read only the weights that are passed in.
        regularized = [each for each in model.weights if each.regularizer]
        self._variables = _running.state_variables(model) + regularized
        self._has_loss = getattr(model, "loss", None) is not None
        name = _running.loss_name(model.loss) if self._has_loss else "mean_squared_error"
        self.is_squared = name == "mean_squared_error"
        # Keras makes a loss's variables in its first call, which must not be a compiled one.
        x, y, weight = _running.as_tensors(batch)
        with _running.unchanged([], []):
            outputs = model(x, training=False)
        self._of_outputs(x, y, outputs, weight)
        self._of_batch = _running.compiled(model, self._run)

    def mean(self, samples: Samples) -> float:
        states, total = [ops.copy(each.value) for each in self._variables], 0.0
        for batch in samples.batches(self._batch_size):
            loss, states = self._of_batch(*_running.as_tensors(batch), states)
            total += batch.size * float(as_array(loss))
        return total / samples.size

    def _run(self, x: Nest, y: Nest, weight: Nest, states: list[Tensor]) -> tuple[Tensor, list]:
        states = list(states)
        with _running.unchanged(self._variables, states):
            loss = self._of_outputs(x, y, self._model(x, training=False), weight)
        return loss, states

    def _of_outputs(self, x: Nest, y: Nest, outputs: Nest, weight: Nest) -> Tensor:
        if self._has_loss:
            loss = self._model.compute_loss(x, y, outputs, weight)
            return loss - sum(ops.cast(each, loss.dtype) for each in self._model.losses)

        names = getattr(self._model, "output_names", None) or []
        names = (
            [path[0] for path, _ in tree.flatten_with_path(outputs)]
            if isinstance(outputs, dict)
            else names
        )

        def for_each_output(given: Nest) -> list[Tensor]:
            if not isinstance(given, dict) or len(given) == 1:
                return tree.flatten(given)
            if given.keys() != set(names):
                raise ValueError(f"The model's outputs are named {names}. Received {list(given)}.")
            return [given[name] for name in names]

        predicted, labels, weights = tree.flatten(outputs), *map(for_each_output, (y, weight))
        shapes = [[tuple(each.shape[1:]) for each in part] for part in (predicted, labels)]
        if list(map(math.prod, shapes[0])) != list(map(math.prod, shapes[1])):
            raise ValueError(
                f"The model's outputs are shaped {shapes[0]}, and the labels {shapes[1]}. For a "
                "classifier, compile the model with its loss first."
            )
        weights = weights * len(labels) if len(weights) == 1 else weights
        return sum(
            keras.losses.MeanSquaredError()(ops.reshape(label, output.shape), output, own)
            for output, label, own in zip(predicted, labels, weights, strict=True)
        )
