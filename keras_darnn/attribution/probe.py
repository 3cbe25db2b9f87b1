"""One output of a model as a function of a flat row of cells, which is what `attribute` splits."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
from keras import ops, tree

from keras_darnn import _running
from keras_darnn._samples import as_array
from keras_darnn.attribution.outputs import choose_output
from keras_darnn.layers.tensors import Nest, Tensor, full_precision
from keras_darnn.windows import WindowDataset

_CELLS_PER_BATCH, _SMALLEST_BATCH, _LARGEST_BATCH = 2**17, 16, 256
_ROUNDING = {"bfloat16": 2**-8, "float16": 2**-11, "float32": 2**-22, "float64": 2**-51}


class Probe:
    """Evaluates the chosen `output` of `model`, and its gradient, at points shaped like `x`.

    Attributes:
        choice: Which number that is.
        rounding: The relative error of an output, from the model's precision.
    """

    def __init__(
        self, model: keras.Model, x: Nest, output: Any, dataset: WindowDataset | None
    ) -> None:
        self._model, self._x, self._arrays = model, x, tree.flatten(x)
        if any(each.dtype.kind not in "biuf" for each in self._arrays):
            raise ValueError(
                "`x` must hold numbers. For text, pass the tokens to the part of the model that "
                "follows `TextVectorization`."
            )
        self._ends = np.cumsum([math.prod(each.shape[1:]) for each in self._arrays])
        self._batch_size = _running.fixed_batch_size(model) or int(
            np.clip(_CELLS_PER_BATCH // self._ends[-1], _SMALLEST_BATCH, _LARGEST_BATCH)
        )
        self._floats = [k for k, each in enumerate(self._arrays) if each.dtype.kind == "f"]
        self._states = _running.state_variables(model)
        types = [layer.compute_dtype for layer in _running.sublayers(model)]
        self.rounding = max(_ROUNDING.get(each, 0) for each in types)

        self._forward = _running.compiled(model, self._outputs)
        self._backward = _running.compiled(model, self._value_and_gradients)
        outputs = self._forward(self._tensors(self.join([each[:1] for each in self._arrays])))
        self.choice = choose_output(model, outputs, output, len(self._arrays[0]), dataset)

    def join(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """From an array for each input to `(samples, cells)`."""
        return np.hstack([each.reshape(len(each), -1) for each in arrays], dtype=float)

    def split(self, points: np.ndarray) -> list[np.ndarray]:
        parts = zip(np.split(points, self._ends[:-1], axis=1), self._arrays, strict=True)
        return [part.reshape(-1, *array.shape[1:]) for part, array in parts]

    def values(self, points: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Return the output at `points`, each of which stands for one of the `samples` of `x`."""

        def run(inputs: list[Tensor], position: np.ndarray) -> list[np.ndarray]:
            output = _precise(tree.flatten(self._forward(inputs))[self.choice.number])
            return [as_array(output).reshape(len(position), -1)[range(len(position)), position]]

        return self._in_batches(run, points, samples)[0].astype(float)

    def with_gradients(self, points: np.ndarray, samples: np.ndarray) -> tuple[Any, Any]:
        def run(inputs: list[Tensor], position: np.ndarray) -> list[np.ndarray]:
            value, found = self._backward(inputs, ops.convert_to_tensor(position, "int32"))
            gradients = dict(zip(self._floats, map(as_array, found), strict=True))
            by_input = [gradients.get(k, np.zeros(each.shape)) for k, each in enumerate(inputs)]
            return [as_array(value), self.join(by_input)]

        value, gradient = self._in_batches(run, points, samples)
        return value.astype(float), gradient

    def _in_batches(
        self, run: Callable[..., list[np.ndarray]], points: np.ndarray, samples: np.ndarray
    ) -> list[np.ndarray]:
        results = []
        for start in range(0, len(points), self._batch_size):
            rows = slice(start, start + self._batch_size)
            position = np.resize(self.choice.position[samples[rows]], self._batch_size)
            results.append(run(self._tensors(points[rows]), position))
        return [np.concatenate(each)[: len(points)] for each in zip(*results, strict=True)]

    def _tensors(self, points: np.ndarray) -> list[Tensor]:
        """All batches have one size, so that the model is compiled once."""
        parts = self.split(np.resize(points, (self._batch_size, points.shape[1])))
        typed = [part.astype(array.dtype) for part, array in zip(parts, self._arrays, strict=True)]
        return _running.as_tensors(typed)

    def _outputs(self, inputs: list[Tensor]) -> Nest:
        with _running.unchanged(self._states, [ops.zeros(x.shape) for x in self._states]):
            return self._model(tree.pack_sequence_as(self._x, inputs), training=False)

    def _value_and_gradients(self, inputs: list[Tensor], position: Tensor) -> Any:
        def value(floats: list[Tensor]) -> Tensor:
            replaced = dict(enumerate(inputs)) | dict(zip(self._floats, floats, strict=True))
            output = _precise(
                tree.flatten(self._outputs(list(replaced.values())))[self.choice.number]
            )
            flat = ops.reshape(output, (self._batch_size, -1))
            return ops.take_along_axis(flat, position[:, None], axis=1)[:, 0]

        return _running.value_and_gradients(value, [inputs[k] for k in self._floats])


def _precise(output: Tensor) -> Tensor:
    return ops.cast(output, full_precision(output.dtype))
