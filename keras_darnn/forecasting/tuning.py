"""Searching for a `Forecaster` with KerasTuner. Each trial is one `TrainingRun`."""

import json
import math
import os
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import keras

from keras_darnn._validation import require, warn
from keras_darnn.forecasting import compat, files
from keras_darnn.forecasting.callbacks import copy_backup
from keras_darnn.forecasting.data.frames import Frame
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.forecaster import Forecaster, settings_of, with_fitted
from keras_darnn.forecasting.progress import Progress
from keras_darnn.forecasting.recipes import TrainableRecipe
from keras_darnn.forecasting.recipes.estimation import effective_size
from keras_darnn.forecasting.settings import Fingerprint, Settings
from keras_darnn.forecasting.training import TrainingRun

require("keras_tuner", "tune")
if keras.backend.backend() == "tensorflow":
    require("tensorboard", "tune")  # Every trial imports it.

import keras_tuner  # noqa: E402
from keras_tuner.engine.trial import Trial  # noqa: E402
from keras_tuner.engine.tuner import maybe_distribute  # noqa: E402
from keras_tuner.errors import FailedTrialError, FatalValueError  # noqa: E402

_SPACE: dict[str, list[Any]] = {
    "window": [3, 5, 10, 15, 25],
    "encoder_units": [16, 32, 64],
    "decoder_units": [16, 32, 64],
    "dropout": [0.0, 0.1],
    "weight_decay": [0.05, 0.2, 1.0, 3.0],
    "batch_size": [64, 128, 256],
}
# The learning rate is searched within this factor of the recipe's default.
_LEARNING_RATE_FACTOR = 2
_SEARCHED_ARGUMENTS = {"window", "units", "dropout", "weight_decay", "learning_rate"}

# From the names of objectives, without "val_", to the columns of `Forecaster.evaluate`.
_SCORES = {
    "mae": "mae",
    "mean_absolute_error": "mae",
    "mape": "mape",
    "mean_absolute_percentage_error": "mape",
    "mase": "mase",
    "pinball": "pinball",
}

# The best trial replaces the defaults only if it lowers the error by a margin. With few independent
# validation forecasts, the best of many trials leads by some percent by chance.
_FEW_FORECASTS, _MARGIN_ON_FEW_FORECASTS = 10, 0.05
# Another seed, or training on the held-out rows, changes a score by about this much.
_MARGIN_BEFORE_MORE_TRAINING = 0.03

_ALL_TRIALS = 2**31 - 1  # A worker can ask for the best trials, but not how many there are.
_SAME_SCORE = 1e-3  # a relative tolerance


@dataclass(frozen=True)
class _Candidate:
    forecaster: Forecaster
    run: TrainingRun
    batch_size: int
    execution: int  # counts from 0 to the tuner's `executions_per_trial`


class _Finishing(NamedTuple):
    """Set while a finished trial is built again, with what that trial held out."""

    validation: float | None


class DARNNHyperModel(keras_tuner.HyperModel):
    """A search space of forecasters for one frame, for any of KerasTuner's tuners.

    It searches `window`, `encoder_units`, `decoder_units`, `dropout`, `weight_decay`,
    `learning_rate` and `batch_size`. To fix or replace one, give the tuner `hyperparameters` of the
    same name. The first trial has the defaults of `Forecaster`. A trial's score is its RMSE in the
    data's units, or the error that the objective names, on the same rows for every window.

    Args:
        frame: The training and validation rows.
        target: As in `Forecaster`.
        validation: As in `Forecaster.fit`.
        xla: Lets Keras compile each trial's training with XLA, as in `Forecaster.fit`. Long trials
            are then faster, but each starts some seconds later and needs more memory.
        **arguments: Other arguments of `Forecaster`. Any that is given is not searched.

    Example:
        >>> import tempfile
        >>> from keras_darnn import datasets
        >>> weather = datasets.load_weather().iloc[:300]
        >>> hypermodel = DARNNHyperModel(weather, "temp", units=4, recipe="paper")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tuner = keras_tuner.RandomSearch(hypermodel, max_trials=1, directory=folder)
        ...     tuner.search(epochs=1, verbose=0)
        ...     forecaster = hypermodel.best_forecaster(tuner)
        >>> forecaster.window
        10
    """

    def __init__(
        self,
        frame: Frame,
        target: Hashable | Sequence[Hashable],
        *,
        validation: float | None = None,
        xla: bool = False,
        **arguments: Any,
    ) -> None:
        super().__init__()
        self.frame, self.validation, self.xla = frame, validation, xla
        self.arguments = {"target": target, **arguments}
        # A bad argument should fail now, not in every trial.
        self._untuned = Forecaster(**self.arguments)
        # Each trial clears the session, and with it the global policy and distribution.
        self.dtype_policy = keras.config.dtype_policy().name
        self._distribution = keras.distribution.distribution()
        # `build` is not told of the tuner, so the methods that are leave their findings here.
        self._recipe: type[TrainableRecipe] | None = None  # the version that began the search
        self._finishing: _Finishing | None = None
        self._notes = Notes()
        self._candidate: _Candidate | None = None
        # The hyperparameters that were fitted last, and the number of their next execution.
        self._last_hp, self._next_execution = None, 0

    def build(self, hp: keras_tuner.HyperParameters) -> keras.Model:
        """Prepare a run with these hyperparameters, and return its untrained network."""
        self._distribution = keras.distribution.distribution() or self._distribution
        keras.distribution.set_distribution(self._distribution)
        forecaster = Forecaster(**_choose_arguments(hp, self.arguments), **self.arguments)
        execution = self._next_execution if hp is self._last_hp else 0
        is_fixed = "window" in self.arguments
        self._candidate = None  # frees the last one before this one is made
        run = TrainingRun(
            self._settings(forecaster, execution),
            self.frame,
            self._finishing.validation if self._finishing else self.validation,
            self._notes,
            longest_window=forecaster.window if is_fixed else _largest(hp, "window"),
        )
        batch_size = _choose(hp, "batch_size", run.recipe.training_defaults().batch_size)
        self._candidate = _Candidate(forecaster, run, batch_size, execution)
        return run.model

    def fit(
        self,
        hp: keras_tuner.HyperParameters,
        model: keras.Model,
        *args: Any,
        callbacks: Sequence[keras.callbacks.Callback] = (),
        **options: Any,
    ) -> float | dict[str, float]:
        """Train one trial with the options of `tuner.search`, and return its validation error."""
        if args:
            raise ValueError(
                "DARNNHyperModel has its data already, so `tuner.search` expects only options, "
                f"such as epochs=20. Received a {type(args[0]).__name__}."
            )
        by_class = {type(callback).__name__: callback for callback in callbacks}
        # A tuner adds these two callbacks. The first gives access to the tuner and the trial.
        link, checkpoint = by_class.get("TunerCallback"), by_class.get("SaveBestEpoch")
        if link is None or checkpoint is None:
            return _train(self._candidate_of(model), callbacks, options)["rmse"]
        tuner, trial = link.tuner, link.trial
        name, folder = self._score_name(tuner), _SearchFolder(tuner)
        folder.write_fingerprint(self._check_fingerprint(folder))

        candidate, self._recipe = self._candidate_of(model), self._recipe_in(folder)
        changes = _changes_to_defaults(hp) if int(trial.trial_id) == 0 else {}
        if changes or candidate.run.settings.recipe is not self._recipe:
            hp.values.update(changes)  # The oracle records them when the trial ends.
            with maybe_distribute(tuner.distribution_strategy):
                candidate = self._candidate_of(model := self.build(hp))
            if model.count_params() > (tuner.max_model_size or math.inf):
                raise FailedTrialError(f"Oversized model: {model.count_params()} parameters.")
        if changes:
            callbacks = _reporting_defaults(trial, callbacks, options.get("verbose", "auto"))
        _apply_compile_arguments(tuner, candidate.run)
        # The checkpoint would save each epoch, but must hold the weights that were scored.
        callbacks = [
            x for x in callbacks if x not in (checkpoint, by_class.get("BackupAndRestore"))
        ]
        callbacks.append(folder.backup_for(trial, candidate.execution))
        scores = _train(candidate, callbacks, options)

        result = {tuner.oracle.objective.name: scores[name]}
        if scores[name] < checkpoint.best_value:  # the best of this trial's executions
            batch_size = options.get("batch_size") or candidate.batch_size
            record = _TrialRecord(
                candidate.run.epoch_log.logs, batch_size, candidate.run.random_state()
            )
            folder.write_record(trial.trial_id, record)
            checkpoint.set_model(model)
            checkpoint.on_epoch_end(len(candidate.run.epoch_log), result)
        self._last_hp = hp
        self._next_execution = (candidate.execution + 1) % tuner.executions_per_trial
        if tuner.metrics:
            return {f"val_{each}": float(score) for each, score in scores.items()} | result
        return scores[name]

    def best_forecaster(self, tuner: keras_tuner.Tuner, *, cautious: bool = True) -> Forecaster:
        """Return the best trial as a fitted `Forecaster`, from the weights that were scored.

        It is calibrated and, as in `Forecaster.fit`, by default trained on the held-out rows too.
        If the trial saved no usable weights, as with a tuner's own `run_trial`, its hyperparameters
        are fitted again, with a warning.

        Args:
            tuner: The tuner of the search, or a new one on the same folder.
            cautious: Keep the defaults, with a warning, where the best trial's lead may be chance.
                It needs 3% if it goes on to train on the held-out rows, and 5% if their
                effective sample size is under 10.
        """
        trials = tuner.oracle.get_best_trials(_ALL_TRIALS)
        ranking = [trial for trial in trials if trial.status == "COMPLETED"]
        if not ranking:
            raise RuntimeError("No trial has completed. Call `tuner.search` first.")
        folder, best = _SearchFolder(tuner), ranking[0]
        self._check_fingerprint(folder)
        record = folder.read_record(best)
        if record is None:
            return self._without_record(folder, best)
        recipe = self._recipe_in(folder)
        winner = self._load(tuner, best, recipe, self.validation)
        if cautious and (chosen := choose_winner(ranking, winner.run)) is not best:
            record = folder.read_record(chosen)
            if record is None:
                return self._without_record(folder, chosen)
            winner = self._load(tuner, chosen, recipe, self.validation)
        winner.run.resume_from(*record)
        return with_fitted(winner.forecaster, winner.run.result())

    def _without_record(self, folder: "_SearchFolder", trial: Trial) -> Forecaster:
        """Finish a trial that left no record, such as one from a tuner's own `run_trial`.

        Weights that give the trial's score again belong to this frame and these arguments.
        """
        tuner, hp = folder.tuner, trial.hyperparameters
        searched = keras_tuner.HyperParameters()
        _choose_arguments(searched, self.arguments)
        if {"batch_size", *searched.values} - {"weight_decay"} - hp.values.keys():
            raise folder.refusal("trials of another hypermodel, or of one with other arguments")
        batch_size = hp.get("batch_size")
        winner = None
        with suppress(ValueError, OSError):  # The weights are another network's, or are gone.
            winner = self._load(
                tuner, trial, *compat.early_search(self._untuned.recipe, self.validation)
            )
        if winner is not None:
            winner.run.resume_from(
                [winner.run.current_logs()], batch_size, winner.run.random_state()
            )
            if math.isclose(
                winner.run.validation_scores()["rmse"], trial.score, rel_tol=_SAME_SCORE
            ):
                return with_fitted(winner.forecaster, winner.run.result())
        warn(
            f"Trial {trial.trial_id} in {tuner.project_dir} saved no weights that give its score "
            "on this frame. Its hyperparameters are fitted again, so the forecasts will differ "
            "from the trial's."
        )
        forecaster = Forecaster(**_choose_arguments(hp, self.arguments), **self.arguments)
        return forecaster.fit(self.frame, self.validation, verbose=0, batch_size=batch_size)

    def _load(
        self,
        tuner: keras_tuner.Tuner,
        trial: Trial,
        recipe: type[TrainableRecipe],
        validation: float | None,
    ) -> _Candidate:
        self._recipe, self._finishing = recipe, _Finishing(validation)
        try:
            candidate = self._candidate_of(tuner.load_model(trial))
        finally:
            self._finishing = None
        _apply_compile_arguments(tuner, candidate.run)
        return candidate

    def _settings(self, forecaster: Forecaster, execution: int) -> Settings:
        settings = settings_of(forecaster, self._recipe)
        options = settings.layer_options | {
            "dtype": settings.layer_options["dtype"] or self.dtype_policy
        }
        # With one seed, all executions of a trial would be the same.
        seed = None if settings.seed is None else settings.seed + execution
        is_brief = not (
            self.xla or self._finishing
        )  # The winner is one model, and goes on training.
        return replace(settings, layer_options=options, seed=seed, is_brief=is_brief)

    def _candidate_of(self, model: keras.Model) -> _Candidate:
        if self._candidate is None or self._candidate.run.model is not model:
            raise ValueError(
                "Expected the model that this hypermodel built last. Received another."
            )
        return self._candidate

    def _score_name(self, tuner: keras_tuner.Tuner) -> str:
        return _score_name(tuner.oracle.objective, bool(self._untuned.quantiles))

    def _recipe_in(self, folder: "_SearchFolder") -> type[TrainableRecipe]:
        """Return the version of the recipe that the folder's trials were trained with."""
        return compat.recipe_to_resume(self._untuned.recipe, folder.read_fingerprint())

    def _check_fingerprint(self, folder: "_SearchFolder") -> str:
        """Return the folder's fingerprint, or refuse it if its trials are of another search."""
        score = self._score_name(folder.tuner)
        settings = settings_of(self._untuned, self._recipe_in(folder))
        fingerprint = Fingerprint(settings, self.frame, self.validation)
        fixed = sorted(_SEARCHED_ARGUMENTS & self.arguments.keys())
        details = fixed, self._untuned.quantiles if score == "pinball" else ()
        saved = folder.read_fingerprint()
        if saved is None:
            return f"{fingerprint.digest(*details)} {score}"
        digest, _, its_score = saved.partition(" ")
        if its_score != score or not fingerprint.matches(digest, *details):
            raise folder.refusal("a search on other data, or with other arguments or objective")
        return saved


def _train(
    candidate: _Candidate, callbacks: Sequence[keras.callbacks.Callback], options: dict[str, Any]
) -> dict[str, float]:
    """Train a candidate, and return its validation errors."""
    options = {"batch_size": candidate.batch_size} | options
    candidate.run.progress = Progress(time_limit=options.pop("time_limit", None))
    candidate.run.train(callbacks=callbacks, **options)
    return candidate.run.validation_scores()


def _reporting_defaults(
    trial: Trial, callbacks: Sequence[keras.callbacks.Callback], verbose: Any
) -> Sequence[keras.callbacks.Callback]:
    """Correct what the tuner has printed of the first trial, and would give to TensorBoard."""
    values = trial.hyperparameters.values
    if verbose:
        print(f"In place of those values, the first trial takes the defaults: {values}")
    boards = [each for each in callbacks if isinstance(each, keras.callbacks.TensorBoard)]
    if not boards or keras.backend.backend() != "tensorflow":
        return callbacks
    from tensorboard.plugins.hparams.api import KerasCallback

    others = [each for each in callbacks if not isinstance(each, KerasCallback)]
    return others + [KerasCallback(each.log_dir, values, trial.trial_id) for each in boards]


def _apply_compile_arguments(tuner: keras_tuner.Tuner, run: TrainingRun) -> None:
    """Compile again with the tuner's optimizer and loss, to restore the recipe's own metric.

    The tuner's `metrics` are left out, because the network's output is not yet a forecast.
    """
    if tuner.optimizer or tuner.loss or tuner.metrics:
        with maybe_distribute(tuner.distribution_strategy):
            optimizer = keras.optimizers.get(tuner.optimizer)
            if optimizer is not None:  # Each trial needs one of its own.
                optimizer = optimizer.from_config(optimizer.get_config())
            run.compile(optimizer, tuner.loss)


def _choose_arguments(hp: keras_tuner.HyperParameters, given: dict[str, Any]) -> dict[str, Any]:
    """Return a trial's values for the arguments of `Forecaster` that are not `given`."""
    usual, chosen = Forecaster(**given), {}
    if "window" not in given:
        chosen["window"] = _choose(hp, "window", usual.window)
    if "units" not in given:
        encoder, decoder = usual.units
        chosen["units"] = (
            _choose(hp, "encoder_units", encoder),
            _choose(hp, "decoder_units", decoder),
        )
    if "dropout" not in given:
        chosen["dropout"] = _choose(hp, "dropout", usual.dropout)
    if "weight_decay" not in given:
        chosen["weight_decay"] = _choose(hp, "weight_decay", settings_of(usual).weight_decay)
    if "learning_rate" not in given:
        default = settings_of(usual).learning_rate
        bounds = default / _LEARNING_RATE_FACTOR, default * _LEARNING_RATE_FACTOR
        chosen["learning_rate"] = hp.Float(
            "learning_rate", *bounds, sampling="log", default=default
        )
    return chosen


def _choose(hp: keras_tuner.HyperParameters, name: str, default: Any) -> Any:
    return hp.Choice(name, sorted({*_SPACE[name], default}), default=default)


def _largest(hp: keras_tuner.HyperParameters, name: str) -> int:
    """Return the largest value that a `Choice`, an `Int` or a `Fixed` can take."""
    spaces = (space for space in hp.space if space.name == name)
    return max(getattr(space, "max_value", None) or max(space.values) for space in spaces)


def _changes_to_defaults(hp: keras_tuner.HyperParameters) -> dict[str, Any]:
    """Return the default of each of our hyperparameters that now has another value."""
    return {
        space.name: space.default
        for space in hp.space
        if space.name in (*_SPACE, "learning_rate")
        and hp.is_active(space)
        and hp.get(space.name) != space.default
    }


def _score_name(objective: keras_tuner.Objective, has_quantiles: bool) -> str:
    """Return the column of `evaluate` for an objective. Other names, like "val_loss", mean RMSE."""
    if hasattr(objective, "objectives"):
        raise FatalValueError(
            "DARNNHyperModel ranks trials by one error, so it expects one `objective`. "
            f"Received: {[each.name for each in objective.objectives]}"
        )
    if objective.direction != "min":
        raise FatalValueError(
            "A trial's score is an error, so the objective's direction must be 'min'. "
            f"Received: {objective.name!r} with direction {objective.direction!r}"
        )
    name = _SCORES.get(objective.name.removeprefix("val_"), "rmse")
    if name == "pinball" and not has_quantiles:
        raise FatalValueError(
            f"The objective {objective.name!r} scores quantiles. Give DARNNHyperModel `quantiles`."
        )
    return name


def choose_winner(ranking: Sequence[Trial], run: TrainingRun) -> Trial:
    """Return the best trial, whose run is `run`, or the default one if the lead may be chance."""
    best = ranking[0]
    default = next((trial for trial in ranking if _is_default_beside(trial, best)), best)
    lead = _required_margin(run)
    if default is best or best.score <= (1 - lead) * default.score:
        return best
    warn(
        f"The search keeps the defaults. Trial {best.trial_id} scored {best.score:.4g} against "
        f"their {default.score:.4g}, and here a lead of under {lead:.0%} may be chance. "
        "To take it anyway, pass `cautious=False`."
    )
    return default


def _required_margin(run: TrainingRun) -> float:
    if effective_size(run.validation, run.validation.spec.horizon) < _FEW_FORECASTS:
        return _MARGIN_ON_FEW_FORECASTS
    return _MARGIN_BEFORE_MORE_TRAINING if run.learns_all_rows else 0.0


def _is_default_beside(trial: Trial, best: Trial) -> bool:
    """Whether `trial` has the defaults and, under Hyperband, as many epochs as `best`."""
    epochs, best_epochs = (x.hyperparameters.values.get("tuner/epochs") for x in (trial, best))
    return epochs == best_epochs and not _changes_to_defaults(trial.hyperparameters)


class _TrialRecord(NamedTuple):
    """What `TrainingRun.resume_from` needs, beside a trial's weights."""

    logs: list[dict[str, float]]  # of each epoch
    batch_size: int
    random_state: list[list[int]]


class _SearchFolder:
    """The files that the hypermodel keeps in a tuner's folder, beside the tuner's own."""

    def __init__(self, tuner: keras_tuner.Tuner) -> None:
        self.tuner = tuner
        self.fingerprint_path = os.path.join(tuner.project_dir, "keras_darnn.txt")

    def read_fingerprint(self) -> str | None:
        """Return the digest and then the objective of the search that began in this folder."""
        content = files.read(self.fingerprint_path)
        return None if content is None else content.decode(errors="replace")

    def write_fingerprint(self, fingerprint: str) -> None:
        if self.read_fingerprint() is None:
            files.write(self.fingerprint_path, fingerprint.encode())

    def backup_for(self, trial: Trial, execution: int) -> keras.callbacks.Callback:
        """Return the backup from which a killed trial, or one that Hyperband promotes, resumes."""
        name = f"execution{execution}"
        folder = self._path(trial.trial_id, name)
        if (parent := trial.hyperparameters.values.get("tuner/trial_id")) is not None:
            copy_backup(self._path(parent, name), folder)
        return keras.callbacks.BackupAndRestore(folder, delete_checkpoint=False)

    def write_record(self, trial_id: str, record: _TrialRecord) -> None:
        text = json.dumps(record._asdict(), default=float)
        files.write(self._path(trial_id, "record.json"), text.encode())

    def read_record(self, trial: Trial) -> _TrialRecord | None:
        content = files.read(self._path(trial.trial_id, "record.json"))
        return None if content is None else _TrialRecord(**json.loads(content))

    def _path(self, trial_id: str, name: str) -> str:
        return os.path.join(self.tuner.get_trial_dir(trial_id), name)

    def refusal(self, contents: str) -> ValueError:
        return FatalValueError(
            f"{self.tuner.project_dir} holds {contents}. Give the tuner `overwrite=True` to start "
            "afresh, or another `directory` or `project_name`."
        )
