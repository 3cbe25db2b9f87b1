"""What a model does on average: its attention maps, and its inputs' permutation importance."""

import contextlib
import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import keras
import numpy as np
import pandas as pd
from keras import ops, tree

from keras_darnn import plots
from keras_darnn._running import (
    as_tensors,
    check_model,
    compiled,
    fixed_batch_size,
    loss_name,
    state_variables,
    sublayers,
    unchanged,
)
from keras_darnn._samples import (
    Names,
    Samples,
    as_array,
    column_index,
    column_names,
    gather_samples,
    input_names,
    name_series,
)
from keras_darnn._validation import check_size
from keras_darnn.layers import CausalDARNN, CausalDARNNCell, InputAttention, TemporalAttention
from keras_darnn.layers.causal_loop import weights_of_rows
from keras_darnn.layers.recording import Record, recording
from keras_darnn.layers.tensors import Nest, Tensor, full_precision

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BATCH_SIZE, _TRACED_SAMPLES = 256, 32
_MIN_SHUFFLED = 256  # Fewer samples are shuffled several times, to steady the importance.
ATTENDING = (CausalDARNNCell, InputAttention, TemporalAttention)
_NOT_EAGER = (
    "Attention cannot be read inside compiled code, such as a sublayer's `tf.function`. Remove "
    "that decorator, which `fit` does not need, or call `tf.config.run_functions_eagerly(True)`."
)


@dataclass(frozen=True)
class Explanation:
    """What a model attends to, and what its error depends on.

    A lag counts back through the window: 1 is the last observed row. In a `Forecaster`, 0 is the
    first forecast step, and derived inputs count as columns, such as "season of 24 steps".

    Attributes:
        importance: By column, largest first: how much the error rises when that column's windows
            are shuffled among the samples. `None` if there were no labels.
        input_attention: The mean weight on each column, by lag. Rows sum to one.
        temporal_attention: The mean weight on the state at each lag (columns), at each step (rows).
            Rows sum to one, and the last makes the output. For a stage that the model lacks, the
            map is `None`.

    Example:
        >>> from keras_darnn import CausalDARNN
        >>> model = keras.Sequential([keras.Input((5, 2)), CausalDARNN(8)])
        >>> explanation = explain(model, np.ones((4, 5, 2)), names=["price", "visits"])
        >>> explanation.input_attention.index.tolist(), explanation.importance
        ([5, 4, 3, 2, 1], None)
    """

    importance: pd.Series
    input_attention: pd.DataFrame
    temporal_attention: pd.DataFrame

    def plot(self) -> "Figure":
        """Draw the importances and both attention maps."""
        return plots.plot_explanation(
            self.importance, self.input_attention, self.temporal_attention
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


class Column(NamedTuple):
    """One unit of permutation: a series of one of the model's inputs, or a whole flat input."""

    input: int
    series: Any  # an index into its last axis, or `...`
    name: Hashable


def explain(
    model: keras.Model,
    x: Any,
    y: Any = None,
    names: Names | None = None,
    *,
    sample_weight: Any = None,
    layer: keras.Layer | str | None = None,
    max_samples: int = 1024,
) -> Explanation:
    """Return a model's mean attention and, given labels, the permutation importance of its inputs.

    The importance is the rise in the RMSE when one series is shuffled among the samples. For a
    model that was compiled with another loss than the mean squared error, it is the rise in that.
    Labels, masks and sample weights count as they do in the loss.

    Args:
        model: Any Keras model that holds one of this package's attention layers. It is not changed.
        x: Inputs as for `model.fit`: arrays, a `WindowDataset`, or other batches.
        y: The labels, unless the batches hold them.
        names: Of the input's series, in order. With several inputs, a list or a dict of such lists.
            A column of the attention gets a name only if it depends on that series and no other.
        sample_weight: As in `model.fit`, unless the batches hold it.
        layer: The layer to explain or its name, if there are several. By default, the first to run.
        max_samples: At most this many samples are used, evenly spaced. Of batches whose number is
            unknown, the first are used.

    Example:
        >>> from keras_darnn import CausalDARNN
        >>> model = keras.Sequential([keras.Input((5, 2)), CausalDARNN(8), keras.layers.Dense(1)])
        >>> x = np.random.default_rng(0).standard_normal((20, 5, 2))
        >>> explanation = explain(model, x, x[:, -1, 0], names=["price", "visits"])
        >>> list(explanation.input_attention), explanation.temporal_attention.shape
        (['price', 'visits'], (5, 5))
    """
    check_model("explain", model)
    chosen, fixed_size = _choose_layer(model, layer), fixed_batch_size(model)
    limit, batch_size = check_size("max_samples", max_samples), fixed_size or _BATCH_SIZE
    groups = gather_samples(model, Samples(x, y, sample_weight), limit, fixed_size)
    variables = state_variables(model)
    by_group: list[list[Maps]] = []
    states = [each.value for each in variables]
    for group in groups:
        by_group.append([])
        for batch in group.batches(batch_size):
            with unchanged(variables, states):
                by_group[-1] += read_maps(model, batch.x, chosen)
    maps = list(itertools.chain(*by_group))
    weighed = [each for each in maps if each.alpha is not None]

    first = groups[0].take(slice(fixed_size or _TRACED_SAMPLES)).x
    columns = _columns(first, name_series(model, first, names, x))
    attended = column_index(_trace_series(model, first, chosen, columns) if weighed else ())

    importance: Any = None
    if groups[0].y is not None:
        masks = list(map(_real_rows, by_group))
        rises = permutation_importance(model, groups, masks, columns, batch_size)
        importance = pd.Series(rises, column_index([x.name for x in columns]), name="importance")
        importance = importance.sort_values(ascending=False, kind="stable")
    alphas = [each.in_order(each.alpha).sum(axis=0) for each in weighed]
    return Explanation(
        importance,
        _mean_map([_by_lag(each, attended) for each in alphas]),
        _mean_map([_temporal_map(x) for x in maps if x.alpha is None or x.gates is not None]),
    )


def _choose_layer(model: keras.Model, layer: keras.Layer | str | None) -> keras.Layer:
    holders = [
        each for each in sublayers(model) if any(isinstance(x, ATTENDING) for x in sublayers(each))
    ]
    if not holders:
        raise ValueError(
            f"The model {model.name!r} holds no attention layer of this package, such as "
            "`CausalDARNN`, so it has no attention to explain. `attribute` takes any model."
        )
    matches = [each for each in holders if layer is None or layer is each or layer == each.name]
    if not matches:
        known = [x.name for x in holders if not isinstance(x, keras.Model | CausalDARNNCell)]
        raise ValueError(
            f"`layer` must be one of the model's layers with attention, or its name: "
            f"{known}. Received: {layer!r}"
        )
    return matches[0]


def _columns(x: Nest, named: list[list[Hashable] | None]) -> list[Column]:
    columns, names = [], column_names(x, named)
    for number, (array, key) in enumerate(zip(tree.flatten(x), input_names(x), strict=True)):
        if array.ndim > 2 or (array.ndim == 2 and named[number]):
            columns += [Column(number, k, name) for k, name in enumerate(names[number])]
        else:
            columns.append(Column(number, ..., names[number][0] if named[number] else key))
    return columns


def _trace_series(
    model: keras.Model, x: Nest, chosen: keras.Layer, columns: list[Column]
) -> list[Hashable]:
    """Name each series that the layer weighs after the one column that changes it, if there is one.

    Earlier layers may have scaled, reordered or mixed the columns, so this changes some and runs
    the model again. Each column is changed in its own half of a few such runs. A series that moves
    in exactly those runs depends on that column alone.
    """
    runs = next(k for k in itertools.count(2) if math.comb(k, k // 2) >= len(columns))
    halves = dict(zip(itertools.combinations(range(runs), runs // 2), columns, strict=False))
    variables = state_variables(model)

    def weighed(changed: list[Column]) -> Maps:
        arrays = [each.copy() for each in tree.flatten(x)]
        for column in changed:
            if (array := arrays[column.input]).dtype.kind == "f":  # A token stays a valid one.
                array[..., column.series] = 0.9 * array[..., column.series] + 0.26
        with unchanged(variables, [each.value for each in variables]):
            return read_maps(model, tree.pack_sequence_as(x, arrays), chosen)[0]

    before = weighed([])
    real, moves = before.in_order(before.real_rows()), []
    for run in range(runs):
        after = weighed([column for half, column in halves.items() if run in half])
        moves.append((np.nan_to_num(after.series - before.series)[real] != 0).any(axis=0))
    sources = [halves.get(tuple(np.flatnonzero(each))) for each in np.transpose(moves)]
    return [
        source.name
        if source and source.series != ... and sources.count(source) == 1
        else f"feature {k}"
        for k, source in enumerate(sources)
    ]


def _by_lag(weights: np.ndarray, columns: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(weights, pd.Index(range(len(weights), 0, -1), name="lag"), columns)


def _temporal_map(maps: Maps) -> pd.DataFrame:
    queries, length = (weights := maps.temporal_sum()).shape
    table = _by_lag(weights, pd.Index(range(length, 0, -1), name="lag"))
    if maps.gates is not None:
        return table.rename_axis("output lag")
    return table.set_axis(pd.Index(range(queries - 1, -1, -1), name="decoder lag"))


def _mean_map(sums: list[pd.DataFrame]) -> Any:
    """Add up maps, whose windows may differ in length, and leave out lags that are all padding."""
    if not sums:
        return None
    longest = max(sums, key=lambda each: each.size)
    total = sum((each.reindex_like(longest).fillna(0) for each in sums), 0 * longest)
    weight = total.sum(axis=1)
    return total.div(weight, axis=0)[weight > 0]


def _real_rows(maps: list[Maps]) -> np.ndarray:
    """Return `(samples, T)`: which rows are not padding. It is empty if lengths differ."""
    masks = [each.real_rows() for each in maps if each.alpha is not None]
    return np.concatenate(masks) if len({each.shape[1] for each in masks}) == 1 else np.empty(0)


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
        self._variables = state_variables(model) + regularized
        self._has_loss = getattr(model, "loss", None) is not None
        name = loss_name(model.loss) if self._has_loss else "mean_squared_error"
        self.is_squared = name == "mean_squared_error"
        # Keras makes a loss's variables in its first call, which must not be a compiled one.
        x, y, weight = as_tensors(batch)
        with unchanged([], []):
            outputs = model(x, training=False)
        self._of_outputs(x, y, outputs, weight)
        self._of_batch = compiled(model, self._run)

    def mean(self, samples: Samples) -> float:
        states, total = [ops.copy(each.value) for each in self._variables], 0.0
        for batch in samples.batches(self._batch_size):
            loss, states = self._of_batch(*as_tensors(batch), states)
            total += batch.size * float(as_array(loss))
        return total / samples.size

    def _run(self, x: Nest, y: Nest, weight: Nest, states: list[Tensor]) -> tuple[Tensor, list]:
        states = list(states)
        with unchanged(self._variables, states):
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
