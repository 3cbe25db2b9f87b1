"""The input that `attribute` compares each sample with."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import keras
import numpy as np
import pandas as pd
from keras import tree

from keras_darnn._running import sublayers
from keras_darnn._samples import as_array, declared_inputs, input_names
from keras_darnn.attribution.probe import Probe
from keras_darnn.layers.tensors import Nest

_PROBED_SAMPLES = 64
_FEW_SAMPLES = 32  # Fewer say little about what is typical.
_LARGEST_STANDARDIZED = 5


class Reading(NamedTuple):
    """How the model reads one input."""

    has_gradient: np.ndarray  # for each series
    padding: float | None  # the value that fills the rows which it masks

    def padded_rows(self, array: np.ndarray) -> np.ndarray:
        if self.padding is None:
            return np.zeros(array.shape, bool)
        return np.broadcast_to((array == self.padding).all(axis=-1, keepdims=True), array.shape)


def find_readings(model: keras.Model, probe: Probe, arrays: list[np.ndarray]) -> list[Reading]:
    """Find by experiment which series have a gradient, and which rows lose it to a mask."""
    rows = np.unique(np.linspace(0, len(arrays[0]) - 1, _PROBED_SAMPLES).astype(int))
    some = [each[rows] for each in arrays]

    def moves(inputs: list[np.ndarray]) -> list[np.ndarray]:
        gradients = probe.split(probe.with_gradients(probe.join(inputs), rows)[1])
        return [np.nan_to_num(each) != 0 for each in gradients]

    # A model may be saturated at the samples themselves, so it is also tried nearer to zero.
    tried = [moves([x * factor if x.dtype.kind == "f" else x for x in some]) for factor in (1, 0.1)]
    masks = [each.mask_value for each in sublayers(model) if isinstance(each, keras.layers.Masking)]
    readings = []
    for k, (array, moved) in enumerate(zip(some, map(np.logical_or, *tried), strict=True)):
        padding = None  # Every other row is filled with a value, to see if its gradient goes.
        for value in {0, *masks} if array.ndim > 2 and moved[..., ::-2, :].any() else ():
            holed = array.copy()
            holed[..., ::-2, :] = value
            if not moves([*some[:k], holed, *some[k + 1 :]])[k][..., ::-2, :].any():
                padding = value
        readings.append(Reading(moved.any(axis=_all_but_series(array)), padding))
    return readings


def make_baselines(
    model: keras.Model,
    x: Nest,
    given: Any,
    readings: list[Reading],
    names: list[list[Hashable] | None],
    training_means: list[np.ndarray],
) -> list[np.ndarray]:
    """Return a baseline shaped like each array of `x`, with its padding and its NaNs."""
    keys, baselines = input_names(x), []
    for k, (array, own) in enumerate(zip(tree.flatten(x), _for_each(given, x, keys), strict=True)):
        is_kept = readings[k].padded_rows(array) | np.isnan(array)
        default = array if array.dtype == bool else training_means[k] if training_means else None
        if default is None:
            default = _normalization_mean(model, declared_inputs(model, x)[k])
        if default is None:
            default = _typical(array, is_kept, readings[k].has_gradient)
        if isinstance(own, dict) or (isinstance(own, pd.Series) and names[k]):
            own = _by_name(dict(own), names[k] or [], np.broadcast_to(default, array.shape))
        own = as_array(default if own is None else own)
        try:
            baseline = np.where(is_kept, array, np.broadcast_to(own, array.shape))
        except ValueError:
            raise ValueError(
                f"`baseline` must broadcast to {keys[k]}, shaped {array.shape}. Received shape "
                f"{own.shape}. To compare with other samples, pass their `mean(axis=0)`."
            ) from None
        if not np.isfinite(baseline[~is_kept]).all():
            raise ValueError(f"`x` and `baseline` must be finite, and in {keys[k]} one is not.")
        baselines.append(baseline.astype(array.dtype))
    return baselines


def _for_each(given: Any, x: Nest, keys: list[str]) -> list[Any]:
    if given is None or np.isscalar(given) or not tree.is_nested(x):
        return [given] * len(keys)
    if isinstance(x, dict) and isinstance(given, dict) and given.keys() <= x.keys():
        return [given.get(key) for key in keys]
    if isinstance(x, list | tuple) and isinstance(given, list | tuple) and len(given) == len(keys):
        return list(given)
    raise ValueError(
        f"`baseline` must be a number, or a {type(x).__name__} like `x` with an entry for each of "
        f"{keys}. An entry of `None` takes the default."
    )


def _by_name(given: dict[Any, Any], names: list[Hashable], default: np.ndarray) -> np.ndarray:
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"`baseline` has values for {unknown}, but the series' names are {names}.")
    baseline = default.astype(float)
    baseline[..., [names.index(name) for name in given]] = list(given.values())
    return baseline


def _normalization_mean(model: keras.Model, declared: keras.KerasTensor | None) -> Any:
    """Return the training mean, if a `Normalization` layer reads this input directly."""
    for layer in model.layers:
        if isinstance(layer, keras.layers.Normalization) and not layer.invert:
            is_first = isinstance(model, keras.Sequential) and layer is model.layers[0]
            if is_first or getattr(layer, "input", False) is declared:
                return as_array(layer.mean)
    return None


def _typical(array: np.ndarray, is_kept: np.ndarray, has_gradient: np.ndarray) -> np.ndarray:
    """Return zero for each series in which that is an ordinary value, and otherwise its mean."""
    axes, real = _all_but_series(array), np.ma.masked_array(array, is_kept)
    mean, deviation = (f(axes, float).filled(0) for f in (real.mean, real.std))
    is_token = ~has_gradient & (real % 1 == 0).all(axes).filled(True)
    # A few samples say little about the spread, and one without a time axis says nothing.
    is_standardized = len(array) < _FEW_SAMPLES and abs(mean).max() < _LARGEST_STANDARDIZED
    is_alone = len(array) == 1 and not deviation.any()
    return np.where((abs(mean) <= 2 * deviation) | is_token | is_standardized | is_alone, 0, mean)


def _all_but_series(array: np.ndarray) -> tuple[int, ...]:
    return tuple(range(max(array.ndim - 1, 1)))
