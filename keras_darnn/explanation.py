"""Attention maps and permutation importance, for any Keras model that holds one of the layers."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import keras
import numpy as np
import pandas as pd
from keras import ops, tree

from keras_darnn import plots
from keras_darnn._validation import check_size
from keras_darnn.layers.attention_maps import Maps, has_attention, read_maps, sublayers
from keras_darnn.layers.tensors import Nest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BATCH_SIZE = 256
_MIN_SHUFFLED = 256  # Fewer samples are shuffled several times, to steady the importance.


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


class Samples(NamedTuple):
    """Inputs, and labels or `None`."""

    x: Nest
    y: Nest

    @property
    def size(self) -> int:
        return len(tree.flatten(self.x)[0])

    def take(self, rows: np.ndarray | slice) -> "Samples":
        return tree.map_structure(lambda each: None if each is None else each[rows], self)

    def batches(self, size: int) -> Iterator[Nest]:
        return (self.take(slice(start, start + size)).x for start in range(0, self.size, size))


class _Column(NamedTuple):
    """One unit of permutation: a series of one of the model's inputs, or a whole flat input."""

    input: int
    series: int | slice
    name: Hashable


def explain(
    model: keras.Model,
    x: Any,
    y: Any = None,
    names: Sequence[Hashable] | None = None,
    *,
    layer: keras.Layer | str | None = None,
    max_samples: int = 1024,
) -> Explanation:
    """Return a model's mean attention and, given labels, the permutation importance of its inputs.

    The importance is the rise in the RMSE when one series is shuffled among the samples. For a
    model that was compiled with another loss than the mean squared error, it is the rise in that.

    Args:
        model: Any Keras model that holds one of this package's attention layers. It is not changed.
        x: Inputs as for `model.fit`: arrays, or batches such as a `tf.data.Dataset` gives.
        y: The labels, unless the batches hold them.
        names: Of the input's series, in order; with several inputs, of the first or of them all.
            The attention's columns get these names as far as the layer reads those series.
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
    chosen, fixed_size = _choose_layer(model, layer), _fixed_batch_size(model)
    groups = gather_samples(x, y, check_size("max_samples", max_samples), fixed_size)
    batch_size = fixed_size or _BATCH_SIZE
    with _states_kept(model):
        by_group = [
            [each for x in group.batches(batch_size) for each in read_maps(model, x, chosen)]
            for group in groups
        ]
    maps = list(itertools.chain(*by_group))
    weighed = [each for each in maps if each.alpha is not None]
    columns, attended = _name_columns(groups[0].x, weighed[0] if weighed else None, names)

    importance: Any = None
    if groups[0].y is not None:
        masks = list(map(_real_rows, by_group))
        rises = _permutation_importance(model, groups, masks, columns, batch_size)
        importance = pd.Series(rises, _index([each.name for each in columns]), name="importance")
        importance = importance.sort_values(ascending=False, kind="stable")
    return Explanation(
        importance,
        _mean_map([_by_lag(each.alpha.sum(axis=0), attended) for each in weighed]),
        _mean_map([_temporal_map(each) for each in maps if each.beta_sum is not None]),
    )


def _choose_layer(model: Any, layer: keras.Layer | str | None) -> keras.Layer:
    if not isinstance(model, keras.Model):
        raise ValueError(
            f"`explain` expects a Keras model, and a Forecaster has its own `explain` method. "
            f"Received: {model!r}"
        )
    holders = [each for each in sublayers(model) if any(map(has_attention, sublayers(each)))]
    if not holders:
        raise ValueError(
            f"The model {model.name!r} holds no attention layer of this package, such as "
            "`CausalDARNN`, so it has no attention to explain."
        )
    matches = [each for each in holders if layer is None or layer is each or layer == each.name]
    if not matches:
        known = [each.name for each in holders if not isinstance(each, keras.Model)]
        raise ValueError(
            f"`layer` must be one of the model's layers with attention, or its name: "
            f"{known}. Received: {layer!r}"
        )
    return matches[0]


def _fixed_batch_size(model: keras.Model) -> int | None:
    sizes = [each.states[0].shape[0] for each in _stateful_layers(model) if each.states]
    sizes += [each.shape[0] for each in getattr(model, "inputs", None) or []]
    return next((size for size in sizes if size), None)


def _stateful_layers(model: keras.Model) -> list[keras.layers.RNN]:
    layers = sublayers(model)
    return [each for each in layers if isinstance(each, keras.layers.RNN) and each.stateful]


@contextlib.contextmanager
def _states_kept(model: keras.Model) -> Iterator[None]:
    states = [
        state for each in _stateful_layers(model) for state in tree.flatten(each.states or [])
    ]
    values = [state.numpy().copy() for state in states]
    try:
        yield
    finally:
        for state, value in zip(states, values, strict=True):
            state.assign(value)


def _name_columns(
    x: Nest, maps: Maps | None, names: Sequence[Hashable] | None
) -> tuple[list[_Column], pd.Index]:
    """Return the columns of the model's inputs, and the names of the series that `maps` weighs."""
    inputs, columns, counts = tree.flatten_with_path(x), [], []
    for number, (path, array) in enumerate(inputs):
        source = path[-1] if isinstance(x, dict) else f"input {number}"
        if array.ndim < 3:
            columns.append(_Column(number, slice(None), source))
        else:
            for k in range(array.shape[-1]):
                columns.append(_Column(number, k, f"{source}, {k}" if len(inputs) > 1 else k))
        counts.append(len(columns))

    width = 0 if maps is None else maps.series.shape[-1]
    if names is not None:
        given: list[Hashable] = [names] if isinstance(names, str) else list(names)
        if len(set(given)) != len(given) or len(given) not in {*counts, width}:
            raise ValueError(
                f"`names` must be distinct, and one for each of the {counts[0]} series of the "
                f"model's input. Received {len(given)}: {given}"
            )
        if len(given) not in counts:  # They name the features that an earlier layer makes.
            return columns, _index(given)
        columns[: len(given)] = map(lambda old, name: old._replace(name=name), columns, given)
    return columns, _index([] if maps is None else _match_series(tree.flatten(x), columns, maps))


def _match_series(inputs: list[np.ndarray], columns: list[_Column], maps: Maps) -> list[Hashable]:
    """Give each series that the layer reads the name of the input that it correlates with.

    Earlier layers may have scaled, reordered or dropped the inputs, or made new features of them.
    """
    batch, length, width = maps.series.shape
    if inputs[0].ndim > 3 and inputs[0].shape[-2:] == (length, width):  # in `TimeDistributed`
        return [column.name for column in columns[:width]]
    alike = [each for each in columns if inputs[each.input].shape[1:-1] == (length,)]
    real = maps.alpha.any(axis=-1)
    names: list[Hashable] = [f"feature {k}" for k in range(width)]
    if not alike or len(inputs[alike[0].input]) < batch:
        return names
    values = [inputs[each.input][:batch, :, each.series][real] for each in alike]
    with warnings.catch_warnings(action="ignore"):  # A constant series has no correlation.
        correlation = abs(np.corrcoef(maps.series[real].T, values)[:width, width:])
    if len(alike) >= width and not (np.diag(correlation) < 0.8).any():
        return [column.name for column in alike[:width]]
    for k, row in enumerate(np.nan_to_num(correlation)):
        if row.max() > 0.9999 and alike[row.argmax()].name not in names:
            names[k] = alike[row.argmax()].name
    return names


def _index(names: list[Hashable]) -> pd.Index:
    return pd.Index(names, name="column", tupleize_cols=False)


def _by_lag(weights: np.ndarray, columns: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(weights, pd.Index(range(len(weights), 0, -1), name="lag"), columns)


def _temporal_map(maps: Maps) -> pd.DataFrame:
    queries, length = maps.beta_sum.shape
    table = _by_lag(maps.beta_sum, pd.Index(range(length, 0, -1), name="lag"))
    if maps.is_causal:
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
    masks = [each.alpha.any(axis=-1) for each in maps if each.alpha is not None]
    return np.concatenate(masks) if len({each.shape[1] for each in masks}) == 1 else np.empty(0)


def _permutation_importance(
    model: keras.Model,
    groups: list[Samples],
    masks: list[np.ndarray],
    columns: list[_Column],
    batch_size: int,
) -> list[float]:
    sizes = [group.size for group in groups]
    repeats = max(1, _MIN_SHUFFLED // sum(sizes))
    random = np.random.default_rng(0)
    own = [np.tile(np.arange(size), repeats) for size in sizes]
    replacements = [random.permutation(rows) for rows in own]
    is_squared = _loss_name(getattr(model, "loss", None)) in (None, "mse", "mean_squared_error")

    def error(column: _Column | None) -> float:
        losses = []
        for group, mask, rows, others in zip(groups, masks, own, replacements, strict=True):
            samples = group.take(rows)
            if column is not None:
                array = tree.flatten(samples.x)[column.input]
                swapped = tree.flatten(group.x)[column.input][others][..., column.series]
                if mask.shape == (group.size, *array.shape[1:-1]) and array.ndim == 3:
                    both_real = mask[rows] & mask[others]  # Padding must stay padding.
                    swapped = np.where(both_real, swapped, array[..., column.series])
                array[..., column.series] = swapped
            with _states_kept(model):
                losses.append(_loss(model, samples, batch_size, is_squared))
        mean = float(np.average(losses, weights=sizes))
        return math.sqrt(mean) if is_squared else mean

    unshuffled = error(None)
    return [error(column) - unshuffled for column in columns]


def _loss_name(loss: Any) -> Any:
    return getattr(loss, "name", getattr(loss, "__name__", loss))


def _loss(model: keras.Model, samples: Samples, batch_size: int, is_squared: bool) -> float:
    if not is_squared:
        return model.evaluate(samples.x, samples.y, batch_size, verbose=0, return_dict=True)["loss"]
    outputs = tree.flatten(model.predict(samples.x, batch_size, verbose=0))
    labels = tree.flatten(samples.y)
    if [each.size for each in outputs] != [each.size for each in labels]:
        raise ValueError(
            f"The model's outputs are shaped {[each.shape[1:] for each in outputs]}, and the "
            f"labels {[each.shape[1:] for each in labels]}. For a classifier, compile the model "
            "with its loss first."
        )
    misses = [a.ravel().astype(float) - b.ravel() for a, b in zip(outputs, labels, strict=True)]
    return float(np.mean(np.concatenate(misses) ** 2))


def gather_samples(x: Any, y: Any, limit: int, fixed_size: int | None) -> list[Samples]:
    """Return up to `limit` samples as arrays, in one group for each length of the windows.

    A model with a `fixed_size` of batch may keep states, so it gets whole batches in their order.
    """
    if all(hasattr(each, "shape") for each in tree.flatten(x)):
        groups = [_as_samples(x, y)]
    elif y is not None:
        raise ValueError(
            "`x` must be arrays with labels in `y`, or batches that hold their labels. "
            f"Received a {type(x).__name__} and `y`."
        )
    else:
        by_shape: dict[str, list[Samples]] = {}
        for batch in _some_batches(x, limit, evenly_spaced=not fixed_size):
            shapes = [each.shape[1:] for each in tree.flatten(batch.x)]
            by_shape.setdefault(str(shapes), []).append(batch)
        groups = [tree.map_structure(_joined, *same) for same in by_shape.values()]

    def rows(size: int) -> np.ndarray:
        if fixed_size:
            return np.arange(min(size, max(limit, fixed_size)) // fixed_size * fixed_size)
        return np.linspace(0, size - 1, min(limit, size)).round().astype(int)

    groups = [group.take(rows(group.size)) for group in groups if group.size >= (fixed_size or 1)]
    if not groups:
        raise ValueError(f"`x` has too few samples for a batch of {fixed_size or 1}.")
    return groups


def _some_batches(batches: Any, limit: int, evenly_spaced: bool) -> Iterator[Samples]:
    try:
        count = len(batches)
    except TypeError:  # an endless dataset, or a generator
        count = 0
    if isinstance(batches, keras.utils.PyDataset) and count:
        batches = map(batches.__getitem__, range(count))
    taken, stride = 0, 1
    for number, batch in enumerate(batches):
        if number % stride == 0:
            samples = _as_samples(*keras.utils.unpack_x_y_sample_weight(batch)[:2])
            yield samples
            if (taken := taken + samples.size) >= limit:
                return
            if number == 0 and evenly_spaced:
                stride = max(1, math.ceil(count * samples.size / limit))


def _as_samples(x: Nest, y: Nest) -> Samples:
    def as_array(each: Any) -> np.ndarray | None:
        if each is None:
            return None
        return ops.convert_to_numpy(each) if ops.is_tensor(each) else np.asarray(each)

    is_list_of_numbers = isinstance(y, list) and all(map(np.isscalar, tree.flatten(y)))
    samples = tree.map_structure(as_array, Samples(x, np.array(y) if is_list_of_numbers else y))
    shapes = [each.shape for each in tree.flatten(samples) if each is not None]
    if len({shape[:1] for shape in shapes}) > 1:
        raise ValueError(f"`x` and `y` must hold as many samples. Received shapes: {shapes}")
    return samples


def _joined(*arrays: Any) -> np.ndarray | None:
    return None if arrays[0] is None else np.concatenate(arrays)
