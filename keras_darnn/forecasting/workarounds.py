"""Workarounds for faults in Keras, TensorFlow and JAX. Each says when it can be removed."""

import inspect
import json
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import keras


def without_autotuning(batches: keras.utils.PyDataset) -> Any:
    """Return `batches`, which must all have one shape, in a form that `fit` reads without pauses.

    Keras discards its tf.data iterator after every epoch. TensorFlow 2.21 and 2.22 then often
    sleep until that iterator's autotuner is next due, which can be as long as the epoch took.
    This can go once discarding an iterator wakes its autotuner.
    """
    if keras.backend.backend() != "tensorflow":
        return batches
    import tensorflow as tf

    def generate() -> Iterator[Any]:
        for index in range(len(batches)):
            yield batches[index]

    signature = tf.nest.map_structure(lambda x: tf.TensorSpec(x.shape, x.dtype), batches[0])
    dataset = tf.data.Dataset.from_generator(generate, output_signature=signature)
    options = tf.data.Options()
    options.autotune.enabled = False
    counted = dataset.apply(tf.data.experimental.assert_cardinality(len(batches)))
    return counted.prefetch(2).with_options(options)


def unshare_weights(model: keras.Model) -> None:
    """Give each weight a buffer of its own, after the optimizer has put its average there.

    On JAX the weight and the average are then one buffer, which the next step would free twice.
    This can go once `finalize_variable_values` copies.
    """
    model.set_weights(model.get_weights())


@contextmanager
def readable_by_this_keras(path: Path) -> Iterator[Path]:
    """Yield `path`, or a copy of that `.keras` file which this version of Keras can read.

    Keras 3.13 saves an empty `quantization_config` with every `Dense`, which Keras 3.10 refuses.
    This can go once the package needs Keras 3.13.
    """
    if "quantization_config" in inspect.signature(keras.layers.Dense.__init__).parameters:
        yield path
        return

    def without_entry(config: dict[str, Any]) -> dict[str, Any]:
        if config.get("quantization_config") is None:
            config.pop("quantization_config", None)
        return config

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / path.name
        with zipfile.ZipFile(path) as source, zipfile.ZipFile(copy, "w") as target:
            for name in source.namelist():
                content = source.read(name)
                if name == "config.json":
                    content = json.dumps(json.loads(content, object_hook=without_entry)).encode()
                target.writestr(name, content)
        yield copy
