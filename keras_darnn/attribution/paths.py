"""`attribute`, and the paths from the baselines to the samples."""

import time
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np
import pandas as pd
from keras import tree

from keras_darnn._running import check_model
from keras_darnn._samples import Names, Samples, column_names, gather_samples, name_series
from keras_darnn.attribution.baselines import Reading, find_readings, make_baselines
from keras_darnn.attribution.integration import integrated_gradients, shapley_values
from keras_darnn.attribution.probe import Probe
from keras_darnn.attribution.result import Attribution, Layout, Units
from keras_darnn.windows import WindowDataset

_CELLS_PER_CHUNK, _LARGEST_CHUNK = 100_000, 128
_SECONDS_WITHOUT_PROGRESS = 5
_ALLOWED_MISS = 0.008  # of the outputs' range
_FIRST_REAL_POINT = 1e-4  # on the path from a baseline that the model would mask


def attribute(
    model: keras.Model,
    x: Any,
    *,
    baseline: Any = None,
    output: Any = None,
    names: Names | None = None,
    verbose: int | str = "auto",
) -> Attribution:
    """Share each prediction's difference from a baseline's among the values of its input.

    The method is integrated gradients: the model's gradient, integrated along the line from the
    baseline to the sample. The integral is refined until the values add up. Series that have no
    gradient, such as tokens, get Shapley values instead, and so does a sample whose output jumps on
    the way. Padding and NaNs get zero.

    Args:
        model: Any Keras model. It is not changed.
        x: Inputs as for `model.predict`: arrays, a `WindowDataset`, or other batches.
        baseline: A number, an array that broadcasts to `x`, or a dict by the series' names. With
            several inputs, one for each. By default it is the training mean, if a `WindowDataset`
            or a first `Normalization` layer knows that. Otherwise it is zero for each series in
            which that is an ordinary value, as in standardized data, and the mean for the others.
        output: Which number to explain, if a sample has several: an index such as a class or a
            step, the name of an output, or a tuple such as `("price", 0, 2)`. An index may be an
            array, with an entry for each sample.
        names: Of the input's series, in order. With several inputs, a list or a dict of such lists.
        verbose: 1 shows a progress bar and 0 does not. By default, it appears after five seconds.

    Example:
        >>> model = keras.Sequential([keras.Input((5, 2)), keras.layers.LSTM(1)])
        >>> result = attribute(model, np.ones((1, 5, 2)), verbose=0)
        >>> np.allclose(result.values.sum(), result.output - result.baseline_output, atol=0.01)
        True

    Reference:
        Sundararajan, Taly and Yan, 2017, https://arxiv.org/abs/1703.01365
    """
    check_model("attribute", model)
    if not model.built:
        raise ValueError(f"The model {model.name!r} has no weights yet. Fit it or load it first.")
    dataset = x if isinstance(x, WindowDataset) else None
    groups = gather_samples(model, Samples(x))
    if len(groups) > 1:
        raise ValueError(
            "The batches differ in length, so their values would not form one array. Pad them to "
            "one length, or pass one batch at a time."
        )
    x, arrays = groups[0].x, tree.flatten(groups[0].x)
    named, probe = name_series(model, x, names, dataset), Probe(model, x, output, dataset)
    readings = find_readings(model, probe, arrays)
    means = [] if dataset is None else [scaling.mean for _, scaling in dataset.scalings()[0]]
    baselines = make_baselines(model, x, baseline, readings, named, means)
    values, after, before = _share_out(probe, arrays, baselines, readings, verbose)

    columns = column_names(x, named)
    layouts, units = list(map(_layout, arrays, columns, named, readings)), None
    if dataset is not None:
        inputs, labels = dataset.scalings()
        layouts = list(map(Layout, columns, [1 - span.leads for span, _ in inputs]))
        if (target := probe.choice.target) is not None:
            of_inputs = [(scaling.offset, scaling.scale) for _, scaling in inputs]
            units = Units(of_inputs, (labels.offset[target], labels.scale[target]))
    return Attribution(
        tree.pack_sequence_as(x, values),
        x,
        tree.pack_sequence_as(x, baselines),
        after,
        before,
        pd.Index(range(len(after)), name="sample") if dataset is None else dataset.index,
        probe.choice.name,
        layouts,
        units,
    )


def _share_out(
    probe: Probe,
    arrays: list[np.ndarray],
    baselines: list[np.ndarray],
    readings: list[Reading],
    verbose: int | str,
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Return the values for each input, the outputs, and the baselines' outputs."""
    count, cells = len(arrays[0]), sum(each[0].size for each in arrays)
    size = int(np.clip(_CELLS_PER_CHUNK // cells, 1, _LARGEST_CHUNK))
    chunks = np.split(np.arange(count), range(size, count, size))

    def points(inputs: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
        return probe.join([each[rows] for each in inputs])

    after, before = (
        np.concatenate([probe.values(points(inputs, rows), rows) for rows in chunks])
        for inputs in (arrays, baselines)
    )
    if not np.isfinite(after + before).all():
        raise ValueError(
            f"The model's output is not finite for sample {np.isfinite(after + before).argmin()}, "
            "or for its baseline. Fill in its NaNs, or use `CausalDARNN(allow_missing=True)`."
        )
    scale = float(np.ptp(after) or abs(after - before).max())
    noise = probe.rounding * abs(np.concatenate([after, before])).max()
    values = [np.zeros(each.shape, np.promote_types(each.dtype, "float32")) for each in arrays]
    for rows in _with_progress(chunks, count, verbose):
        paths = _Paths(probe, readings, rows, scale, noise)
        found = paths.values(points(baselines, rows), points(arrays, rows))
        for whole, part in zip(values, probe.split(found), strict=True):
            whole[rows] = part
    return values, after, before


class _Paths(NamedTuple):
    """The ways from their baselines to some samples, which are these `rows` of `x`."""

    probe: Probe
    readings: list[Reading]
    rows: np.ndarray
    scale: float
    noise: float

    def values(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The cells without a gradient switch first or last, and the two orders are averaged."""
        pairs = zip(self.readings, self.probe.split(end), strict=True)
        is_smooth = self.probe.join([np.broadcast_to(r.has_gradient, x.shape) for r, x in pairs])
        switched, slid = np.where(is_smooth, start, end), np.where(is_smooth, end, start)
        if is_smooth.all() or all(  # There are none, or the model ignores them.
            np.array_equal(self._at(a), self._at(b)) for a, b in [(start, switched), (slid, end)]
        ):
            return self._integrate(switched, end)
        if not is_smooth.any():
            return self._switch(start, end)
        first = self._switch(start, switched) + self._integrate(switched, end)
        return (first + self._integrate(start, slid) + self._switch(slid, end)) / 2

    def _at(self, points: np.ndarray) -> np.ndarray:
        return self.probe.values(points, self.rows)

    def _switch(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return shapley_values(lambda x, k: self.probe.values(x, self.rows[k]), start, end)

    def _integrate(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        # Where the baseline's rows are padding, the output jumps as they become real. No gradient
        # shows that jump, so their cells share it evenly.
        pairs = zip(self.readings, self.probe.split(start), strict=True)
        appears = self.probe.join([r.padded_rows(x) for r, x in pairs]) * (start != end)
        jumps: Any = 0
        if appears.any():
            masked, start = (
                start,
                np.where(appears, start + _FIRST_REAL_POINT * (end - start), start),
            )
            jump = (self._at(start) - self._at(masked)) / np.maximum(appears.sum(axis=1), 1)
            jumps = appears * jump[:, None]

        def function(points: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.probe.with_gradients(points, self.rows[samples])

        values = integrated_gradients(function, start, end, self.scale, self.noise)
        # Where the output jumps on the way, its gradient falls short, and Shapley values do not.
        miss = abs(values.sum(axis=1) - self._at(end) + self._at(start))
        if (is_short := ~(miss <= _ALLOWED_MISS * self.scale + 4 * self.noise)).any():
            others = self._replace(rows=self.rows[is_short])
            values[is_short] = others._switch(start[is_short], end[is_short])
        return jumps + values


def _with_progress(chunks: list[np.ndarray], count: int, verbose: int | str) -> Iterator[Any]:
    bar, started = keras.utils.Progbar(count, unit_name="sample"), time.monotonic()
    for rows in chunks:
        yield rows
        is_long = time.monotonic() - started > _SECONDS_WITHOUT_PROGRESS
        if is_long if verbose == "auto" else verbose:
            bar.update(int(rows[-1]) + 1)


def _layout(array: np.ndarray, names: list[Hashable], given: Any, reading: Reading) -> Layout:
    if array.ndim == 2 and len(names) > 1 and given is None and not reading.has_gradient.any():
        return Layout([str(names[0]).removesuffix("0") + "token"], np.ones(1))
    return Layout(names, np.ones(len(names)) if array.ndim > 2 else None)
