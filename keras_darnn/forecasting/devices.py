"""Running a network on one device, on several, or in several processes.

Several processes, the workers, use `jax.distributed` and `keras.distribution`. Each runs the whole
fit on the same frame and feeds its own shard of every batch. JAX averages their gradients and
losses, so all take the same decisions and end with the same forecaster.
"""

import math
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from hashlib import sha256
from typing import Any, TypeAlias

import keras
import numpy as np

from keras_darnn.forecasting.recipes.batches import Shard

# From a model's inputs, of any number of rows, to its outputs.
Predictor: TypeAlias = Callable[[Sequence[np.ndarray]], Any]

_BATCH_SIZE = 256


def replica_count(model: keras.Model) -> int:
    """Return the number of parts that each batch is split into, one for each model replica."""
    if keras.backend.backend() == "tensorflow":
        return model.distribute_strategy.num_replicas_in_sync
    distribution = keras.distribution.distribution()
    if distribution is None:
        return 1
    mesh = distribution.device_mesh
    return mesh.shape[mesh.axis_names.index(distribution.batch_dim_name)]


def predictor(inputs: Any, outputs: Any) -> Predictor:
    """Return a function from `inputs` to `outputs` whose results do not depend on earlier calls."""
    model = keras.Model(inputs, outputs)
    predict, dtypes = _predictor_for_backend(model), [x.dtype for x in model.inputs]
    return lambda arrays: predict(list(map(np.asarray, arrays, dtypes)))


def _predictor_for_backend(model: keras.Model) -> Predictor:
    if has_several_workers():
        return _predictor_of_one_worker(model)
    if keras.backend.backend() != "tensorflow":
        return partial(_predict_evenly, model)
    import tensorflow as tf

    # `model.predict` traces for the batch sizes that it meets, and each graph rounds differently.
    # Tracing up front also spares a search TensorFlow's warnings about retracing.
    signature = [tf.TensorSpec(x.shape, x.dtype) for x in model.inputs]
    graph = tf.function(lambda *x: model(x), autograph=False).get_concrete_function(*signature)
    return partial(_in_batches, graph)


def _predictor_of_one_worker(model: keras.Model) -> Predictor:
    """Return a predictor that runs on this worker alone. `model.predict` needs all at once."""
    import jax

    @jax.jit
    def run(weights: Any, *arrays: Any) -> Any:
        return model.stateless_call(*weights, arrays)[0]

    def predict(arrays: Sequence[np.ndarray]) -> Any:
        variables = model.trainable_variables, model.non_trainable_variables
        weights = [[variable.numpy() for variable in group] for group in variables]
        return _in_batches(partial(run, weights), arrays)

    return predict


def _in_batches(function: Callable[..., Any], arrays: Sequence[np.ndarray]) -> Any:
    starts = range(0, len(arrays[0]), _BATCH_SIZE)
    batches = [function(*(x[i : i + _BATCH_SIZE] for x in arrays)) for i in starts]
    return keras.tree.map_structure(lambda *parts: np.concatenate(parts), *batches)


def _predict_evenly(model: keras.Model, arrays: Sequence[np.ndarray]) -> Any:
    """Predict with the rows padded to a multiple of the number of replicas."""
    count, replicas = len(arrays[0]), replica_count(model)
    rows = np.arange(math.ceil(count / replicas) * replicas) % count
    outputs = model.predict(tuple(x[rows] for x in arrays), _BATCH_SIZE * replicas, verbose=0)
    return keras.tree.map_structure(lambda x: x[:count], outputs)


def own_shard() -> Shard:
    if keras.backend.backend() != "jax" or keras.distribution.distribution() is None:
        return Shard()
    import jax

    return Shard(jax.process_index(), jax.process_count())


def has_several_workers() -> bool:
    return own_shard().workers > 1


def is_chief() -> bool:
    return own_shard().position == 0


def check_data_parallel() -> None:
    """Raise an error unless each worker holds whole replicas, as feeding by shards requires."""
    distribution = keras.distribution.distribution()
    mesh = distribution.device_mesh.backend_mesh
    replicas = np.moveaxis(mesh.devices, mesh.axis_names.index(distribution.batch_dim_name), 0)
    if any(len({x.process_index for x in np.ravel(devices)}) > 1 for devices in replicas):
        raise ValueError(
            "Forecaster cannot split one copy of its network between processes. Use "
            "`DataParallel`, or a mesh in which only the batch axis spans the processes."
        )


def common_seed() -> int:
    """Return a random seed that is the same for all workers."""
    return int(_gather(secrets.randbits(31))[0])


def check_agreement(value: object, complaint: str) -> None:
    """Raise `complaint` unless all workers pass the same `value`. They would deadlock later."""
    digests = _gather(int.from_bytes(sha256(repr(value).encode()).digest()[:3]))
    if len(set(digests)) > 1:
        raise ValueError(complaint)


@contextmanager
def feeding_own_shards() -> Iterator[None]:
    """Keep Keras from dividing the batches among the workers once more."""
    if not has_several_workers():
        yield
        return
    distribution = keras.distribution.distribution()
    if not hasattr(distribution, "auto_shard_dataset"):
        raise RuntimeError(
            f"Training across processes needs Keras 3.13 or later. Found: {keras.__version__}"
        )
    before, distribution.auto_shard_dataset = distribution.auto_shard_dataset, False
    try:
        yield
    finally:
        distribution.auto_shard_dataset = before


@contextmanager
def without_distribution() -> Iterator[None]:
    """Turn the distribution off, so that one worker can save or load without the others."""
    distribution = keras.distribution.distribution()
    if has_several_workers():
        keras.distribution.set_distribution(None)
    try:
        yield
    finally:
        keras.distribution.set_distribution(distribution)


def _gather(number: int) -> list[int]:
    """Return every worker's `number`, the chief's first."""
    from jax.experimental import multihost_utils

    return list(multihost_utils.process_allgather(np.int32(number)).ravel())
