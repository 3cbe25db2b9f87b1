"""The hypermodel: each trial is a training run, and the best one becomes a Forecaster."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import keras
import keras_tuner
from keras_tuner.engine.trial import Trial
from keras_tuner.engine.tuner import maybe_distribute

from keras_darnn._progress import Progress
from keras_darnn.data.frames import Frame
from keras_darnn.data.notes import Notes
from keras_darnn.forecasting.forecaster import Forecaster, adopt, settings_of
from keras_darnn.forecasting.settings import Settings, fingerprint
from keras_darnn.forecasting.training import TrainingRun
from keras_darnn.tuning import space
from keras_darnn.tuning.folder import SearchFolder, TrialRecord, calling_tuner, claim_on
from keras_darnn.tuning.objective import score_name
from keras_darnn.tuning.winner import choose_winner

# A worker of a distributed search can ask for the best trials, but not how many there are.
_ALL_TRIALS = 2**31 - 1


@dataclass(frozen=True)
class _Candidate:
    forecaster: Forecaster
    run: TrainingRun
    batch_size: int
    execution: int  # counts from 0 to the tuner's `executions_per_trial`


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
        ```python
        hypermodel = DARNNHyperModel(frame, "temp", horizon=3)
        tuner = keras_tuner.RandomSearch(hypermodel, max_trials=20)
        tuner.search()
        forecaster = hypermodel.best_forecaster(tuner)
        ```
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
        self._untuned = settings_of(Forecaster(**self.arguments))
        # Each trial clears the session, and with it the global policy.
        self.dtype_policy = keras.config.dtype_policy().name
        self._notes = Notes()
        self._candidate: _Candidate | None = None
        # The hyperparameters that were fitted last, and the number of their next execution.
        self._last_hp, self._next_execution = None, 0

    def build(self, hp: keras_tuner.HyperParameters) -> keras.Model:
        """Window the frame for these hyperparameters, and return the untrained network."""
        forecaster = Forecaster(**space.choose_arguments(hp, self.arguments), **self.arguments)
        execution = self._next_execution if hp is self._last_hp else 0
        is_fixed = "window" in self.arguments
        self._candidate = None  # frees the last one before this one is made
        run = TrainingRun(
            self._settings(forecaster, execution),
            self.frame,
            self.validation,
            self._notes,
            longest_window=forecaster.window if is_fixed else space.largest(hp, "window"),
        )
        batch_size = space.choose(hp, "batch_size", run.recipe.schedule().batch_size)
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
        # A tuner adds these two callbacks. Only through the first can a hypermodel reach it.
        link, checkpoint = by_class.get("TunerCallback"), by_class.get("SaveBestEpoch")
        if link is None or checkpoint is None:
            return _train(self._candidate_of(model), callbacks, options)["rmse"]
        tuner, trial = link.tuner, link.trial
        name, folder = self._score_name(tuner), self._folder(tuner)

        if int(trial.trial_id) == 0:
            model = self._with_defaults(tuner, hp, model, options.get("verbose", "auto"))
        candidate = self._candidate_of(model)
        _apply_compile_arguments(tuner, candidate.run)
        # The checkpoint would save each epoch, but must hold the weights that were scored.
        callbacks = [
            x for x in callbacks if x not in (checkpoint, by_class.get("BackupAndRestore"))
        ]
        callbacks.append(folder.backup_for(trial, candidate.execution))
        scores = _train(candidate, callbacks, options)

        result = {tuner.oracle.objective.name: scores[name]}
        if scores[name] < checkpoint.best_value:  # of this trial's executions
            batch_size = options.get("batch_size") or candidate.batch_size
            record = TrialRecord(
                candidate.run.epochs.logs, batch_size, candidate.run.random_state()
            )
            folder.write_record(trial.trial_id, record)
            checkpoint.set_model(model)
            checkpoint.on_epoch_end(len(candidate.run.epochs), result)
        self._last_hp = hp
        self._next_execution = (candidate.execution + 1) % tuner.executions_per_trial
        if tuner.metrics:
            return {f"val_{each}": float(score) for each, score in scores.items()} | result
        return scores[name]

    def best_forecaster(self, tuner: keras_tuner.Tuner, *, cautious: bool = True) -> Forecaster:
        """Return the best trial, finished from the weights that earned its score as `fit` does.

        It is calibrated and, unless a `validation` was given, learns from the held-out rows too.

        Args:
            cautious: Keep the defaults, with a warning, where the best trial's lead may be luck.
                It needs 3% if it goes on to learn from the held-out rows, and 5% if those amount
                to under ten independent forecasts.
        """
        trials = tuner.oracle.get_best_trials(_ALL_TRIALS)
        ranking = [trial for trial in trials if trial.status == "COMPLETED"]
        if not ranking:
            raise RuntimeError("No trial has completed. Call `tuner.search` first.")
        best = ranking[0]
        winner, record = self._restore(tuner, best)
        chosen = choose_winner(ranking, winner.run) if cautious else best
        if chosen is not best:
            winner, record = self._restore(tuner, chosen)
        _apply_compile_arguments(tuner, winner.run)
        winner.run.take_over(record.logs, record.batch_size, record.random_state)
        return adopt(winner.forecaster, winner.run.result())

    def _restore(self, tuner: keras_tuner.Tuner, trial: Trial) -> tuple[_Candidate, TrialRecord]:
        record = self._folder(tuner).read_record(trial.trial_id)
        xla_in_trials, self.xla = self.xla, True  # One model cannot fill the memory.
        try:
            return self._candidate_of(tuner.load_model(trial)), record
        finally:
            self.xla = xla_in_trials

    def _settings(self, forecaster: Forecaster, execution: int) -> Settings:
        settings = settings_of(forecaster, self._resumes_format_3(calling_tuner()))
        options = settings.layer_options | {
            "dtype": settings.layer_options["dtype"] or self.dtype_policy
        }
        if not self.xla:
            options.setdefault("use_xla", False)
        # With one seed, all executions of a trial would be the same.
        seed = None if settings.seed is None else settings.seed + execution
        return replace(settings, layer_options=options, seed=seed)

    def _with_defaults(
        self,
        tuner: keras_tuner.Tuner,
        hp: keras_tuner.HyperParameters,
        model: keras.Model,
        verbose: Any,
    ) -> keras.Model:
        """Tuners draw even their first trial at random, and record the values that it ends with."""
        changes = space.changes_to_defaults(hp)
        if not changes:
            return model
        hp.values.update(changes)
        if verbose:
            print(f"The first trial takes the defaults instead: {changes}")
        with maybe_distribute(tuner.distribution_strategy):
            return self.build(hp)

    def _candidate_of(self, model: keras.Model) -> _Candidate:
        if self._candidate is None or self._candidate.run.model is not model:
            raise ValueError(
                "Expected the model that this hypermodel built last. Received another."
            )
        return self._candidate

    def _score_name(self, tuner: keras_tuner.Tuner) -> str:
        return score_name(tuner.oracle.objective, bool(self._untuned.quantiles))

    def _folder(self, tuner: keras_tuner.Tuner) -> SearchFolder:
        digest = self._fingerprints[self._resumes_format_3(tuner)]
        return SearchFolder(tuner, f"{digest} {self._score_name(tuner)}")

    def _resumes_format_3(self, tuner: keras_tuner.Tuner | None) -> bool:
        """A search keeps the recipe that it began with, which its trials' weights belong to."""
        claim = None if tuner is None else claim_on(tuner)
        return claim is not None and claim.startswith(self._fingerprints[True])

    @cached_property
    def _fingerprints(self) -> dict[bool, str]:
        """By whether the recipe is that of format 3."""
        older = settings_of(Forecaster(**self.arguments), resumes_format_3=True)
        return {
            is_older: fingerprint(settings, self.frame, self.validation)
            for is_older, settings in [(False, self._untuned), (True, older)]
        }


def _train(
    candidate: _Candidate, callbacks: Sequence[keras.callbacks.Callback], options: dict[str, Any]
) -> dict[str, float]:
    """Return the validation scores."""
    options = {"batch_size": candidate.batch_size} | options
    candidate.run.progress = Progress(time_limit=options.pop("time_limit", None))
    candidate.run.train(callbacks=callbacks, **options)
    return candidate.run.validation_scores()


def _apply_compile_arguments(tuner: keras_tuner.Tuner, run: TrainingRun) -> None:
    """The tuner has compiled the network with these, and so has dropped the recipe's metric.

    Its `metrics` are left out. The network's output is not yet a forecast in the data's units.
    """
    if tuner.optimizer or tuner.loss or tuner.metrics:
        with maybe_distribute(tuner.distribution_strategy):
            optimizer = keras.optimizers.get(tuner.optimizer)
            if optimizer is not None:  # Each trial needs one of its own.
                optimizer = optimizer.from_config(optimizer.get_config())
            run.compile(optimizer, tuner.loss)
