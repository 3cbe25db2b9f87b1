"""Attention maps and permutation importance, for any Keras model that holds one of the layers."""

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import keras
import numpy as np
import pandas as pd
from keras import tree

from keras_darnn import _running, plots
from keras_darnn._running import sublayers
from keras_darnn._samples import (
    Names,
    Samples,
    column_index,
    column_names,
    gather_samples,
    input_names,
    name_series,
)
from keras_darnn._validation import check_size
from keras_darnn.explanation.attention_maps import ATTENDING, Maps, read_maps
from keras_darnn.explanation.importance import Column, permutation_importance
from keras_darnn.layers import CausalDARNNCell
from keras_darnn.layers.tensors import Nest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BATCH_SIZE, _TRACED_SAMPLES = 256, 32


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
    _running.check_model("explain", model)
    chosen, fixed_size = _choose_layer(model, layer), _running.fixed_batch_size(model)
    limit, batch_size = check_size("max_samples", max_samples), fixed_size or _BATCH_SIZE
    groups = gather_samples(model, Samples(x, y, sample_weight), limit, fixed_size)
    variables = _running.state_variables(model)
    by_group: list[list[Maps]] = []
    states = [each.value for each in variables]
    for group in groups:
        by_group.append([])
        for batch in group.batches(batch_size):
            with _running.unchanged(variables, states):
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
    variables = _running.state_variables(model)

    def weighed(changed: list[Column]) -> Maps:
        arrays = [each.copy() for each in tree.flatten(x)]
        for column in changed:
            if (array := arrays[column.input]).dtype.kind == "f":  # A token stays a valid one.
                array[..., column.series] = 0.9 * array[..., column.series] + 0.26
        with _running.unchanged(variables, [each.value for each in variables]):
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
