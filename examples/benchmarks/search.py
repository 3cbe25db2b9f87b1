"""A 20-trial search on the bike task: its test error, and the memory after each trial."""

import argparse
import tempfile

import keras_tuner
import psutil
from accuracy import overall_rmse
from tasks import bike

from keras_darnn import DARNNHyperModel


class ReportingSearch(keras_tuner.RandomSearch):
    def on_trial_end(self, trial: object) -> None:
        super().on_trial_end(trial)
        memory = psutil.Process().memory_info().rss / 1e9
        done = self.oracle.get_trial(trial.trial_id)
        print(
            f"trial {len(self.oracle.trials)}: {memory:.2f} GB, RMSE {done.score}",
            done.hyperparameters.values,
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=12)
    parser.add_argument("--small", action="store_true", help="windows up to 15, and up to 64 units")
    parser.add_argument("--xla", action="store_true", help="let the trials' layers compile")
    arguments = parser.parse_args()

    task, space = bike(), keras_tuner.HyperParameters()
    if arguments.small:
        space.Choice("window", [3, 5, 10, 15])
        space.Choice("encoder_units", [16, 32, 64])
        space.Choice("decoder_units", [16, 32, 64])
    given = {name: value for name, value in task.arguments.items() if name != "window"}
    hypermodel = DARNNHyperModel(
        task.seen, validation=task.validation, xla=arguments.xla, seed=0, **given
    )
    with tempfile.TemporaryDirectory() as folder:
        tuner = ReportingSearch(
            hypermodel, max_trials=20, seed=0, hyperparameters=space, directory=folder
        )
        tuner.search(epochs=arguments.epochs, verbose=0)
        best = hypermodel.best_forecaster(tuner)
    print("best:", tuner.get_best_hyperparameters()[0].values)
    print(f"test RMSE: {overall_rmse(best.evaluate(task.frame, task.test_start))['darnn']:.2f}")


if __name__ == "__main__":
    main()
