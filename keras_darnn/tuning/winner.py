"""Whether the best trial's lead over the defaults is more than luck."""

from collections.abc import Sequence

from keras_tuner.engine.trial import Trial

from keras_darnn.data.notes import warn
from keras_darnn.forecasting.training import TrainingRun
from keras_darnn.recipes.estimation import effective_size
from keras_darnn.tuning import space

# On fewer independent forecasts than this, the best of many trials leads by a few percent anyway.
_ENOUGH_FORECASTS = 10
_LEAD_ON_FEW_FORECASTS = 0.05
# A mere change of seed moves a score about this much, and more training need not preserve that.
_LEAD_BEFORE_MORE_TRAINING = 0.03


def choose_winner(ranking: Sequence[Trial], run: TrainingRun) -> Trial:
    """The first of `ranking`, whose run is `run`, or the defaults if its lead may be luck."""
    best = ranking[0]
    default = next((trial for trial in ranking if _is_default_beside(trial, best)), best)
    lead = _convincing_lead(run)
    if default is best or best.score <= (1 - lead) * default.score:
        return best
    warn(
        f"The search keeps the defaults. Trial {best.trial_id} scored {best.score:.4g} against "
        f"their {default.score:.4g}, and here a lead of under {lead:.0%} may be luck. "
        "To take it anyway, pass `cautious=False`."
    )
    return default


def _convincing_lead(run: TrainingRun) -> float:
    if effective_size(run.validation, run.validation.geometry.horizon) < _ENOUGH_FORECASTS:
        return _LEAD_ON_FEW_FORECASTS
    return _LEAD_BEFORE_MORE_TRAINING if run.learns_all_rows else 0.0


def _is_default_beside(trial: Trial, best: Trial) -> bool:
    """Hyperband gives its trials different numbers of epochs, and only equals can be compared."""
    epochs, best_epochs = (x.hyperparameters.values.get("tuner/epochs") for x in (trial, best))
    return epochs == best_epochs and not space.changes_to_defaults(trial.hyperparameters)
