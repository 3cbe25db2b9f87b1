"""The default recipe: a statistical baseline, and a network that learns the deciles of its errors.

    forecast = baseline + error scale × weight × the network's median

- `base_forecasts` and `smoothing` make simple forecasts of each step.
- `baseline` combines them with each other, and with the ridge regression of `autoregression`.
- `uncertainty` estimates the error scale, and calibrates the network on held-out rows.
- `features` makes the inputs of `network`, and `batches` samples them for training.
- `estimation` has what they share: samples, effective sample sizes and shrinkage.

Arrays have the axes `(windows, steps, targets, ...)`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import keras
import numpy as np

from keras_darnn._progress import Progress
from keras_darnn._workarounds import unshare_weights
from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import History
from keras_darnn.data.notes import Notes, warn
from keras_darnn.data.windowing import AnyHistory, Windowing
from keras_darnn.data.windows import Windows
from keras_darnn.layers import PinballLoss
from keras_darnn.layers.ordered_quantiles import logistic_quantiles
from keras_darnn.layers.tensors import Tensor
from keras_darnn.recipes import batches
from keras_darnn.recipes.baseline import Baseline, Estimate
from keras_darnn.recipes.batches import Batches, DrawnBatches, Draws, Schedule
from keras_darnn.recipes.estimation import (
    Sample,
    boosted_residuals,
    effective_size,
    knots,
    shrinkage_weight,
)
from keras_darnn.recipes.features import Inputs, encode, trending_channels
from keras_darnn.recipes.losses import pinball, squared_error
from keras_darnn.recipes.network import SeasonalDARNN, build_network, with_any_steps
from keras_darnn.recipes.protocol import Network
from keras_darnn.recipes.uncertainty import (
    DECILES,
    MEDIAN,
    Calibration,
    find_intermittent,
    with_zeros,
)

# Samples of these sizes give steady estimates, at a cost that does not grow with the frame.
_VALIDATION_BATCHES, _CALIBRATION_SIZE = 14, 2000
_MOST_USES = 3  # epochs that train on the same batches
# With fewer training forecasts, epochs are too short to repay the compiling of the DA-RNN.
_FORECASTS_WORTH_COMPILING = 2000
# In error scales. A target that never moved in training would give any size.
_LARGEST_LABEL = 1000
# With fewer independent held-out forecasts of a step, the user is told that data is scarce.
_ENOUGH_FORECASTS = 10
# Below this effective sample size, the network is trained only if boosting lowers the absolute
# error by this fraction, and by so many standard errors.
_ALWAYS_TRAINED, _LEAST_GAIN, _LEAST_Z = 1200, 0.03, 2.5
_BOOSTING_LABELS, _BOOSTING_ROWS, _MOST_BOOSTING_COLUMNS = 4000, 4, 1500


@keras.saving.register_keras_serializable(package="keras_darnn")
def median_squared_error(y_true: Tensor, y_pred: Tensor) -> Tensor:
    return squared_error(y_true, keras.ops.mean(y_pred[..., MEDIAN], axis=-1))


@dataclass(frozen=True)
class DefaultRecipe:
    windowing: ClassVar[Windowing] = AnyHistory(adjusts=True)
    identity: ClassVar[str] = "DefaultRecipe of format 4"
    has_baseline: ClassVar[bool] = True
    is_format_3: ClassVar[bool] = False
    default_validation: ClassVar[float | None] = None
    learning_rate: ClassVar[float] = 0.005
    weight_decay: ClassVar[float] = 0.2
    monitor: ClassVar[str] = "val_loss"

    geometry: Geometry
    baseline: Baseline
    calibration: Calibration
    is_intermittent: (
        np.ndarray
    )  # (targets,): whether quantiles below the probability of a zero are zero

    @classmethod
    def fit(
        cls,
        training: Windows,
        validation: Windows,
        layer_options: dict[str, Any],
        progress: Progress,
    ) -> tuple[Self, SeasonalDARNN]:
        geometry = training.geometry
        baseline = Baseline.fit(training, validation, not cls.is_format_3, progress)
        any_window, steps = training.at_rows(np.zeros(1, int)), _first_steps(geometry)
        example = encode(any_window, steps, baseline, baseline.estimate(any_window, steps))
        if len(training) * geometry.horizon < _FORECASTS_WORTH_COMPILING:
            layer_options = {"use_xla": False} | layer_options
        model = build_network(
            geometry, example, trending_channels(geometry, baseline), **layer_options
        )
        calibration = Calibration.untested((), geometry.horizon, geometry.targets)
        is_intermittent = np.zeros(geometry.targets, bool)
        if not cls.is_format_3:
            is_intermittent = find_intermittent(training, lambda *x: baseline.estimate(*x).forecast)
        return cls(geometry, baseline, calibration, is_intermittent), model

    @property
    def uses_network(self) -> bool:
        return self.calibration.uses_network

    def encode(self, history: History) -> list[Any]:
        return self._read(history, _first_steps(self.geometry))[1].as_list()

    def for_forecasting(self, model: keras.Model) -> keras.Model:
        return with_any_steps(model)

    def forecast(self, history: History, network: Network) -> list[Any]:
        xp, steps = history.xp, self.geometry.all_steps
        estimate, inputs = self._read(history, steps)
        deciles = _deciles(network if self.uses_network else None, estimate, inputs, xp)
        median, *quantiles = self.calibration.apply(deciles, steps, self.geometry.horizon, xp)
        forecast = estimate.forecast + estimate.scale * median
        scale = self.baseline.interval_scale(history, steps, estimate)
        forecasts = [forecast, *(forecast + scale * (each - median) for each in quantiles)]
        probabilities = [0.5, *self.calibration.quantiles]
        return with_zeros(forecasts, probabilities, history, steps, self.is_intermittent)

    def baselines(self, history: History, network: Network) -> dict[str, Any]:
        steps = self.geometry.all_steps
        forecast = self.baseline.estimate(history, steps).forecast
        return {"linear": with_zeros([forecast], [0.5], history, steps, self.is_intermittent)[0]}

    def untrained_losses(self, training: Windows, validation: Windows) -> dict[str, float] | None:
        """On little data, boosting on the same inputs stands in for the network."""
        if self.is_format_3 or effective_size(training) > _ALWAYS_TRAINED:
            return None
        (x, errors), (held_x, held_errors) = map(self._as_table, (training, validation))
        if not (len(errors) and len(held_errors)) or x.shape[1] > _MOST_BOOSTING_COLUMNS:
            return None
        # A constant is no pattern, though it lowers the absolute error of a skewed target.
        centred, held_centred = errors - np.median(errors), held_errors - np.median(errors)
        gains = np.abs(held_centred) - np.abs(boosted_residuals(x, centred, held_x, held_centred))
        if gains.mean() > _gain_worth_training(validation, held_centred, gains):
            return None
        logs: dict[str, float] = {}
        for prefix, misses in [("", errors), ("val_", held_errors)]:
            losses = pinball(misses[:, None] - logistic_quantiles(DECILES), np.array(DECILES))
            logs |= {f"{prefix}loss": losses.mean(), f"{prefix}mse": np.mean(misses**2)}
        return logs

    def schedule(self) -> Schedule:
        return batches.default_schedule(self.geometry)

    def optimizer(self, learning_rate: float, weight_decay: float) -> keras.Optimizer:
        return keras.optimizers.AdamW(
            learning_rate, weight_decay, global_clipnorm=1.0, use_ema=True
        )

    def compile(self, model: keras.Model, optimizer: keras.Optimizer, loss: Any = None) -> None:
        if loss is not None:
            warn(f"The default recipe learns deciles, so it keeps its own loss and not {loss!r}.")
        mse = keras.metrics.MeanMetricWrapper(median_squared_error, name="mse")
        model.compile(optimizer, PinballLoss(DECILES), weighted_metrics=[mse])

    def callbacks(self) -> list[keras.callbacks.Callback]:
        return [AverageWeights()]

    def batches(self, windows: Windows, batch_size: int, *, for_training: bool) -> Batches:
        longest_series = int(windows.rows_before().max())

        def examples(batch: Windows, draws: Draws) -> tuple[list[Any], np.ndarray]:
            steps = batches.draw_steps(batch, draws)
            if for_training:
                batch = batches.shorten_some(batch, longest_series, draws)
            estimate, inputs = self._read(batch, steps)
            return inputs.as_list(), _errors(batch, steps, estimate)

        if not for_training:
            windows = windows.thinned(_VALIDATION_BATCHES * max(batch_size, 64))
            return Batches(windows, examples, batch_size, count_repeats=False, keep=True)
        n_batches = batches.batches_per_epoch(windows, batch_size)
        # With several targets, gathering a batch takes longer than training on it.
        uses = 1 if self.is_format_3 else min(math.ceil(self.geometry.targets / 2), _MOST_USES)
        return DrawnBatches(
            windows, examples, batch_size, batches.sampling_weights(windows), n_batches, uses
        )

    def calibrated(
        self,
        network: Network | None,
        training: Windows,
        validation: Windows,
        quantiles: Sequence[float],
        notes: Notes,
    ) -> Self:
        def read(windows: Windows, steps: np.ndarray) -> tuple[np.ndarray, ...]:
            estimate, inputs = self._read(windows, steps)
            return _errors(windows, steps, estimate), _deciles(network, estimate, inputs, np)

        sample = Sample.draw(validation, _CALIBRATION_SIZE)
        _note_scarce_data(training, sample, bool(quantiles), notes)
        if not validation:
            geometry = self.geometry
            calibration = Calibration.untested(quantiles, geometry.horizon, geometry.targets)
        else:
            errors, deciles = sample.gather(read)
            calibration = Calibration.fit(
                quantiles, sample, errors, deciles, training, self.is_intermittent
            )
            if network is None:
                calibration = calibration.without_network()
        return replace(self, calibration=calibration)

    def refitted(self, everything: Windows, progress: Progress) -> Self:
        return replace(self, baseline=self.baseline.refitted(everything, progress))

    def get_config(self) -> dict[str, Any]:
        return {
            "anchor": self.baseline.get_config(),
            "calibration": self.calibration.get_config(),
            "is_intermittent": self.is_intermittent,
        }

    @classmethod
    def from_config(cls, geometry: Geometry, config: dict[str, Any]) -> Self:
        return cls(
            geometry,
            Baseline.from_config(geometry, not cls.is_format_3, config["anchor"]),
            Calibration.from_config(config["calibration"]),
            np.array(config.get("is_intermittent", [False] * geometry.targets)),
        )

    def _read(self, history: History, steps: np.ndarray) -> tuple[Estimate, Inputs]:
        estimate = self.baseline.estimate(history, steps)
        return estimate, encode(history, steps, self.baseline, estimate)

    def _as_table(self, windows: Windows) -> tuple[np.ndarray, np.ndarray]:
        """For a sample of labels, a row of the network's inputs and the error to learn."""
        geometry = self.geometry
        n_labels = batches.steps_per_window(geometry) * geometry.targets
        windows = windows.thinned(_BOOSTING_LABELS // n_labels)
        steps = batches.draw_steps(windows, Draws([0], len(windows), batches.Share()))
        estimate, inputs = self._read(windows, steps)
        errors = _errors(windows, steps, estimate)
        # The window matters less at later steps, as it does in `StepContext`.
        newest = slice(max(geometry.window - _BOOSTING_ROWS, 0), geometry.window + 1)
        recent = inputs.levels[:, newest, geometry.attended].reshape(len(windows), 1, 1, -1)
        parts = [inputs.step_features, recent / steps[..., None, None]]
        if geometry.known:
            parts.append(inputs.known_features.reshape(*steps.shape, 1, -1))
        x = np.concatenate([np.broadcast_to(x, (*errors.shape, x.shape[-1])) for x in parts], -1)
        return x[~np.isnan(errors)], errors[~np.isnan(errors)]


class Format3Recipe(DefaultRecipe):
    """The recipe of formats 2 and 3, for their files, and to resume their backups and searches.

    It has no adjustment of the targets, no exponential smoothing and no `CausalDARNN`.
    """

    windowing = AnyHistory()
    identity = "DefaultRecipe"
    is_format_3 = True


class AverageWeights(keras.callbacks.Callback):
    """Puts the optimizer's average in the model from each validation to the next epoch's start.

    So the average is what validation scores and what later callbacks save or restore.
    """

    def __init__(self) -> None:
        super().__init__()
        self.training_weights: list[np.ndarray] | None = None

    def on_test_begin(self, logs: Any = None) -> None:
        # In float16, Keras wraps the optimizer in one that scales the loss.
        optimizer = getattr(self.model.optimizer, "inner_optimizer", self.model.optimizer)
        if optimizer.use_ema:
            self.training_weights = self.model.get_weights()
            optimizer.finalize_variable_values(self.model.trainable_weights)
            unshare_weights(self.model)

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        if self.training_weights is not None:
            self.model.set_weights(self.training_weights)


def _deciles(network: Network | None, estimate: Estimate, inputs: Inputs, xp: Any) -> Any:
    """The mean of the heads, or else the logistic distribution that an untrained network gives."""
    if network is None:
        return xp.zeros_like(estimate.forecast[..., None]) + logistic_quantiles(DECILES)
    return xp.mean(network(inputs.as_list()), axis=3)


def _gain_worth_training(validation: Windows, errors: np.ndarray, gains: np.ndarray) -> float:
    """By how much boosting must lower the mean absolute held-out error."""
    geometry = validation.geometry
    n = effective_size(validation, math.ceil(geometry.horizon / 2)) * math.sqrt(geometry.targets)
    # As in a t-test, few samples raise the threshold.
    by_chance = _LEAST_Z * (1 + 10 / n) * gains.std() / math.sqrt(n)
    return float(max(_LEAST_GAIN * np.abs(errors).mean(), by_chance))


def _note_scarce_data(
    training: Windows, held_out: Sample, has_quantiles: bool, notes: Notes
) -> None:
    scarce = [group.knot for group in held_out.groups() if group.effective_size < _ENOUGH_FORECASTS]
    effects = ["leans on a simple forecast"] if shrinkage_weight(training) < 0.5 else []
    if has_quantiles:
        effects.append("widened its quantiles")
    if scarce and effects:
        step = knots(held_out.windows.geometry.horizon)[min(scarce)]
        steps = "its forecasts" if step == 1 else f"forecasts {step} or more steps ahead"
        notes.add(f"has little data to check {steps} on, so it {' and '.join(effects)}")


def _first_steps(geometry: Geometry) -> np.ndarray:
    """As many as the network is trained on at once."""
    return geometry.all_steps[:, : batches.steps_per_window(geometry)]


def _errors(windows: Windows, steps: np.ndarray, estimate: Estimate) -> np.ndarray:
    """The baseline's, over their scale: what the network learns the deciles of."""
    errors = (windows.labels(steps) - estimate.forecast) / estimate.scale
    return np.clip(errors, -_LARGEST_LABEL, _LARGEST_LABEL)
