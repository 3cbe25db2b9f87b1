"""Two processes fit one Forecaster: python examples/two_workers.py [epochs]

They stand in for two machines. On a real cluster, run `work` once on each machine, with the
address of the first. For comparison, one process then makes the same fit alone.
"""

import os
import sys
import tempfile
from pathlib import Path

from cluster import free_ports, run_together

os.environ["KERAS_BACKEND"] = "jax"
WORKERS = 2


def fit(epochs, verbose):
    from keras_darnn import Forecaster, datasets

    weather = datasets.load_weather()[["temp", "dewp", "humid"]].ffill()[:2000]
    forecaster = Forecaster("temp", horizon=6, units=16, seed=0)
    # Workers wait for each other at every step, so a few large batches suit them.
    return forecaster.fit(weather, epochs=epochs, batch_size=256, verbose=verbose), weather


def work(address, worker, epochs, path):
    import jax

    jax.config.update("jax_cpu_collectives_implementation", "gloo")  # GPUs and TPUs need none
    jax.distributed.initialize(address, WORKERS, worker)  # before any other use of JAX

    import keras

    keras.distribution.set_distribution(keras.distribution.DataParallel())
    is_chief = worker == 0
    forecaster, _ = fit(epochs, verbose=2 if is_chief else 0)
    if is_chief:
        forecaster.save(path)


def main(epochs):
    from keras_darnn import Forecaster

    address = f"127.0.0.1:{free_ports(1)[0]}"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "forecaster.keras"
        shared = {"CHIEF_ADDRESS": address, "MODEL_PATH": str(path)}
        run_together([shared | {"WORKER": str(i)} for i in range(WORKERS)], epochs)
        together = Forecaster.load(path)
    alone, weather = fit(epochs, verbose=0)

    for name, forecaster in {"Two workers": together, "One process": alone}.items():
        loss = min(forecaster.history["val_loss"])
        rmse = forecaster.held_out.set_index("method")["rmse"]["darnn"]
        ahead = forecaster.predict(weather)["forecast"].iloc[-1]
        print(f"{name}: validation loss {loss:.5f}, RMSE {rmse:.4f}, in six hours {ahead:.2f} °F")


if __name__ == "__main__":
    epochs = int(sys.argv[1]) if len(sys.argv) > 1 else 8
    if "WORKER" in os.environ:
        work(
            os.environ["CHIEF_ADDRESS"], int(os.environ["WORKER"]), epochs, os.environ["MODEL_PATH"]
        )
    else:
        main(epochs)
