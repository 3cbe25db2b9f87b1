"""A KerasTuner chief and two workers share one search.

On a real cluster, run `search` on each machine, with the chief's address and a shared folder.
"""

import os
import sys
import tempfile

from cluster import free_ports, run_together


def make_tuner(folder):
    import keras_tuner

    from keras_darnn import DARNNHyperModel, datasets

    weather = datasets.load_weather()[["temp", "dewp", "humid"]][:2000].ffill()
    hypermodel = DARNNHyperModel(weather, "temp", units=16, seed=0)
    return keras_tuner.RandomSearch(hypermodel, max_trials=4, directory=folder, seed=0)


def search(folder):
    import keras

    name = os.environ["KERASTUNER_TUNER_ID"]

    class Announce(keras.callbacks.Callback):
        def on_train_end(self, logs=None):
            print(f"{name} finished a trial", flush=True)

    make_tuner(folder).search(epochs=2, verbose=0, callbacks=[Announce()])


def main():
    chief = {"KERASTUNER_ORACLE_IP": "127.0.0.1", "KERASTUNER_ORACLE_PORT": str(free_ports(1)[0])}
    with tempfile.TemporaryDirectory() as folder:
        roles = [chief | {"KERASTUNER_TUNER_ID": name} for name in ("chief", "tuner0", "tuner1")]
        run_together(roles, folder)
        tuner = make_tuner(folder)  # reads the finished search from the folder
        forecaster = tuner.hypermodel.best_forecaster(tuner)
        print(f"Best of {len(tuner.oracle.trials)} trials: window {forecaster.window}")


if __name__ == "__main__":
    search(sys.argv[1]) if "KERASTUNER_TUNER_ID" in os.environ else main()
