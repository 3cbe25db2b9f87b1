"""Two worker processes train one DARNN under MultiWorkerMirroredStrategy.

On a real cluster, run `work` on each machine, with a TF_CONFIG that lists their addresses.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from cluster import free_ports, run_together

BATCH, STEPS = 128, 40


def work(folder):
    import tensorflow as tf

    strategy = tf.distribute.MultiWorkerMirroredStrategy()  # before any other TensorFlow call

    import keras

    from keras_darnn import DARNN, datasets, make_windows
    from keras_darnn.model import paper_optimizer

    weather = datasets.load_weather()[["temp", "dewp", "humid"]].ffill()
    weather = (weather - weather.mean()) / weather.std()
    x, y = make_windows(weather[["dewp", "humid"]], weather["temp"], 6)

    # Keras's own `fit` fails under this strategy, even for Dense. This shows if it still does.
    with strategy.scope():
        dense = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)])
        dense.compile("sgd", "mse")
    try:
        dense.fit(y[:BATCH], y[:BATCH], verbose=0)
        print("model.fit works under this strategy")
    except Exception as error:
        print(f"model.fit fails even for Dense: {type(error).__name__}: {str(error)[:70]}")

    with strategy.scope():
        model, optimizer = DARNN(6, 2, encoder_units=16, decoder_units=16), paper_optimizer(0.01)
        optimizer.build(model.trainable_variables)

    def shard(context):
        windows = tf.data.Dataset.from_tensor_slices((tuple(x), y))
        own = windows.shard(context.num_input_pipelines, context.input_pipeline_id)
        return own.shuffle(len(y)).repeat().batch(context.get_per_replica_batch_size(BATCH))

    def replica_step(inputs, labels):
        with tf.GradientTape() as tape:
            loss = tf.reduce_sum((model(inputs, training=True) - labels) ** 2) / BATCH
        optimizer.apply(tape.gradient(loss, model.trainable_variables), model.trainable_variables)
        return loss

    @tf.function
    def step(batches):
        return strategy.reduce("sum", strategy.run(replica_step, next(batches)), axis=None)

    batches = iter(strategy.distribute_datasets_from_function(shard))
    losses = [float(step(batches)) for _ in range(STEPS)]
    weights = np.concatenate([weight.ravel() for weight in model.get_weights()])
    np.savez(folder / f"worker{strategy.cluster_resolver.task_id}", weights=weights, losses=losses)


def main():
    cluster = {"worker": [f"127.0.0.1:{port}" for port in free_ports(2)]}
    configs = [{"cluster": cluster, "task": {"type": "worker", "index": i}} for i in range(2)]
    with tempfile.TemporaryDirectory() as folder:
        run_together([{"TF_CONFIG": json.dumps(config)} for config in configs], folder)
        first, second = (dict(np.load(f"{folder}/worker{i}.npz")) for i in range(2))
    print(f"Loss: {first['losses'][0]:.3f} -> {first['losses'][-1]:.3f}")
    print("Equal weights:", np.array_equal(first["weights"], second["weights"]))


if __name__ == "__main__":
    work(Path(sys.argv[1])) if "TF_CONFIG" in os.environ else main()
