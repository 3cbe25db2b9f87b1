"""Searching for a Forecaster with KerasTuner."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import keras
import pandas as pd

from keras_darnn._extras import require
from keras_darnn.data.notes import Notes
from keras_darnn.data.windows import Windows
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.forecasting.forecaster import Forecaster

if TYPE_CHECKING:
    import keras_tuner
else:
    keras_tuner = require("keras_tuner", "tune")
    if keras.backend.backend() == "tensorflow":
        require("tensorboard", "tune")  # every trial imports it

# The first of each is the default. Windows and units include the paper's grid.
SPACE: dict[str, list[Any]] = {
    "window": [10, 3, 5, 15, 25],
    "encoder_units": [64, 16, 32, 128, 256],
    "decoder_units": [64, 16, 32, 128, 256],
    "dropout": [0.0, 0.1, 0.2],
    "batch_size": [128, 64, 256],
}


@dataclass(frozen=True)
class _Trial:
    forecaster: Forecaster
    fitted: Fitted
    training: Windows
    validation: Windows
    batch_size: int


class DARNNHyperModel(keras_tuner.HyperModel):
    """A search space of forecasters for one frame, for any of KerasTuner's tuners.

    It searches `window`, `encoder_units`, `decoder_units`, `dropout`, `learning_rate` and
    `batch_size`. To fix or replace one, give the tuner `hyperparameters` of the same name. A
    trial's score is its RMSE in the data's units, on the same validation rows for every window.

    Args:
        frame: The training and validation rows.
        target: As in `Forecaster`.
        validation: As in `Forecaster.fit`.
        xla: Lets long trials switch to XLA on TensorFlow and a CPU, as `Forecaster.fit` does. It is
            faster, but TensorFlow keeps what each trial compiled until the process ends.
        **arguments: Other arguments of `Forecaster`. Any that is given is not searched.

    Example:
        ```python
        hypermodel = DARNNHyperModel(frame, "temp", horizon=3)
        tuner = keras_tuner.RandomSearch(hypermodel, max_trials=20)
        tuner.search(epochs=20)
        forecaster = hypermodel.best_forecaster(tuner)
        ```
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        target: Hashable | Sequence[Hashable],
        *,
        validation: float = 0.1,
        xla: bool = False,
        **arguments: Any,
    ) -> None:
        super().__init__()
        self.frame, self.validation, self.xla = frame, validation, xla
        self.arguments = {"target": target, **arguments}
        Forecaster(**self.arguments)  # a bad argument should fail now, not in every trial
        # Each trial clears the session, and with it the global policy.
        self.dtype_policy = keras.config.dtype_policy().name
        self._notes = Notes()
        self._trial: _Trial | None = None

    def build(self, hp: keras_tuner.HyperParameters) -> keras.Model:
        """Window the frame for these hyperparameters, and return the untrained network."""

        def choose(name: str) -> Any:
            return hp.Choice(name, sorted(SPACE[name]), default=SPACE[name][0])

        searched = {
            "window": lambda: choose("window"),
            "units": lambda: (choose("encoder_units"), choose("decoder_units")),
            "dropout": lambda: choose("dropout"),
            "learning_rate": lambda: hp.Float(
                "learning_rate", 3e-4, 1e-2, sampling="log", default=3e-3
            ),
        }
        arguments = {name: pick() for name, pick in searched.items() if name not in self.arguments}
        forecaster = Forecaster(**arguments, **self.arguments)
        forecaster.layer_options.setdefault("dtype", self.dtype_policy)

        self._trial = None  # frees the last trial before this one is made
        longest = forecaster.window if "window" in self.arguments else _largest(hp, "window")
        parts = forecaster._prepare(self.frame, self.validation, self._notes, longest)
        self._trial = _Trial(forecaster, *parts, choose("batch_size"))
        model = self._trial.fitted.model
        if not self.xla:
            model.stay_uncompiled()
        model.optimizer.build(model.trainable_variables)  # so that Hyperband can restore it
        return model

    def fit(
        self,
        hp: keras_tuner.HyperParameters,
        model: keras.Model,
        *args: Any,
        epochs: int = 100,
        callbacks: Sequence[keras.callbacks.Callback] = (),
        **options: Any,
    ) -> float:
        """Train one trial with the options of `tuner.search`, and return its validation RMSE."""
        if args:
            raise ValueError(
                "DARNNHyperModel has its data already, so `tuner.search` expects only options, "
                f"such as epochs=20. Received a {type(args[0]).__name__}."
            )
        trial = self._trial_of(model)
        # The tuner's checkpoint would save each epoch. It must hold the weights that were scored.
        checkpoints = [c for c in callbacks if type(c).__name__ == "SaveBestEpoch"]
        others = [c for c in callbacks if c not in checkpoints]
        options = {"batch_size": trial.batch_size, "epochs": epochs, "callbacks": others} | options
        trial.forecaster._train(trial.fitted, trial.training, trial.validation, **options)

        score = trial.validation.rmse(trial.fitted.forecast_all(trial.validation))
        for checkpoint in checkpoints:
            checkpoint.set_model(model)
            checkpoint.on_epoch_end(epochs, {checkpoint.objective.name: score})
        return score

    def best_forecaster(self, tuner: keras_tuner.Tuner) -> Forecaster:
        """Return the best trial, with the weights that earned its score."""
        trials = [trial for trial in tuner.oracle.get_best_trials() if trial.score is not None]
        if not trials:
            raise RuntimeError("No trial has completed. Call `tuner.search` first.")
        trial = self._trial_of(tuner.load_model(trials[0]))
        trial.forecaster._adopt(trial.fitted, trial.training, trial.validation)
        return trial.forecaster

    def _trial_of(self, model: keras.Model) -> _Trial:
        if self._trial is None or self._trial.fitted.model is not model:
            raise ValueError(
                "Expected the model that this hypermodel built last. Received another."
            )
        return self._trial


def _largest(hp: keras_tuner.HyperParameters, name: str) -> int:
    """The largest value that a `Choice`, an `Int` or a `Fixed` can take."""
    spaces = (space for space in hp.space if space.name == name)
    return max(getattr(space, "max_value", None) or max(space.values) for space in spaces)
