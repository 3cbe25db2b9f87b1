"""The default recipe: a statistical baseline, and a network that learns the deciles of its errors.

    forecast = baseline + error scale × weight × the network's median

- `base_forecasts` and `smoothing` make simple forecasts of each step.
- `baseline` combines them with each other, and with the ridge regression of `autoregression`.
- `uncertainty` estimates the error scale, and calibrates the network on held-out rows.
- `network` builds the network and its inputs, and `batches` samples those for training.
- `estimation` has what they share: samples, effective sample sizes and shrinkage.
- `weighing` puts `data.effects` back, and weighs the result with simpler forecasts.

`Fitted` then unscales it, and clips it to the bounds. Arrays have the axes
`(windows, steps, targets, ...)`.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Self

import keras
import numpy as np

from keras_darnn._validation import warn
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.splits import VariableLookback, Windowing
from keras_darnn.forecasting.data.windows import History, Windows, WindowSpec
from keras_darnn.forecasting.files import from_json
from keras_darnn.forecasting.layers import (
    DECILES,
    PinballLoss,
    SeasonalDARNN,
    logistic_quantiles,
    median_squared_error,
)
from keras_darnn.forecasting.progress import Progress
from keras_darnn.forecasting.recipes import batches
from keras_darnn.forecasting.recipes.arithmetic import pinball
from keras_darnn.forecasting.recipes.base import Forecasts, Network
from keras_darnn.forecasting.recipes.baseline import Baseline, Estimate
from keras_darnn.forecasting.recipes.batches import Batches, DrawnBatches, Draws, TrainingDefaults
from keras_darnn.forecasting.recipes.estimation import (
    Sample,
    boosted_residuals,
    effective_size,
    knots,
    shrinkage_weight,
)
from keras_darnn.forecasting.recipes.network import (
    Inputs,
    build_network,
    encode,
    trending_channels,
    with_any_steps,
    with_blocks,
)
from keras_darnn.forecasting.recipes.uncertainty import (
    Calibration,
    chance_of_zero,
    find_intermittent,
    mean_with_zeros,
    with_zeros,
)
from keras_darnn.forecasting.recipes.weighing import Weighing
from keras_darnn.forecasting.workarounds import unshare_weights
from keras_darnn.layers import CausalDARNN

# Samples of these sizes give steady estimates, at a cost that does not grow with the frame.
_VALIDATION_BATCHES, _CALIBRATION_SIZE, _SKEW_SIZE, _REPLAY_SIZE = 14, 2000, 600, 64
# Errors are clipped to this many error scales. A constant target has a scale near zero.
_MAX_SCALED_ERROR = 1000
# With fewer independent held-out forecasts of a step, the user is told that data is scarce.
_MIN_FORECASTS = 10
# Below the effective sample size `_ALWAYS_TRAINED`, the network is trained only if boosting lowers
# the absolute error by the fraction `_MIN_IMPROVEMENT` and by `_MIN_Z` standard errors.
_ALWAYS_TRAINED, _MIN_IMPROVEMENT, _MIN_Z = 1200, 0.03, 2.5
_BOOSTING_LABELS, _BOOSTING_ROWS, _MAX_BOOSTING_COLUMNS = 4000, 4, 1500


@dataclass(frozen=True)
class DefaultRecipe:
    windowing: ClassVar[Windowing] = VariableLookback()
    name: ClassVar[str] = "default-5"  # since format 5
    has_baseline: ClassVar[bool] = True
    default_validation: ClassVar[float | None] = None
    learning_rate: ClassVar[float] = 0.005
    weight_decay: ClassVar[float] = 0.2
    monitor: ClassVar[str] = "val_loss"
    baseline_class: ClassVar[type[Baseline]] = Baseline
    lookback_class: ClassVar[Any] = CausalDARNN
    max_epochs_per_draw: ClassVar[int] = 3  # the most epochs that train on the same batches

    spec: WindowSpec
    baseline: Baseline
    calibration: Calibration
    is_intermittent: np.ndarray  # (targets,): whether `with_zeros` applies

    @classmethod
    def fit(
        cls,
        training: Windows,
        validation: Windows,
        layer_options: dict[str, Any],
        progress: Progress,
    ) -> tuple[Self, SeasonalDARNN]:
        spec = training.spec
        baseline = cls.baseline_class.fit(training, validation, progress)
        calibration = Calibration.untested((), spec.horizon, spec.targets)
        is_intermittent = np.zeros(spec.targets, bool)
        if baseline.options.uses_smoothing:
            is_intermittent = find_intermittent(training, lambda *x: baseline.estimate(*x).forecast)
        self = cls(spec, baseline, calibration, is_intermittent)

        _, example = self._read(training.at_rows(np.zeros(1, int)), _first_steps(spec))
        trending = trending_channels(spec, baseline)
        return self, build_network(spec, example, trending, cls.lookback_class, **layer_options)

    @property
    def has_lookback_layer(self) -> bool:
        """Whether the network has a `CausalDARNN`, for the rows before the window."""
        return self.spec.lookback > self.spec.window

    @property
    def uses_network(self) -> bool:
        return self.calibration.uses_network

    def encode(self, history: History) -> list[Any]:
        return self._read(history, _first_steps(self.spec))[1].as_list()

    def for_forecasting(self, model: keras.Model) -> keras.Model:
        return with_any_steps(model)

    def forecast(self, history: History, network: Network) -> Forecasts:
        xp, steps = history.xp, self.spec.all_steps
        estimate, deciles = self._deciles(history, steps, network if self.uses_network else None)
        mean, median, *quantiles = self.calibration.apply(deciles, steps, self.spec.horizon, xp)
        of_zero = chance_of_zero(history, steps, self.is_intermittent)
        linear = with_zeros(estimate.forecast, 0.5, of_zero, history)
        weighing = Weighing(history, self._without_network, linear, estimate.scale)

        point = estimate.forecast + estimate.scale * median
        if quantiles:
            scale = estimate.scale * weighing.recent_errors ** float(self.calibration.recent_power)
            scale = xp.maximum(scale, self.baseline.min_scale(history, steps, estimate.bases))
            quantiles = [point + scale * (each - median) for each in quantiles]
        probabilities = [0.5, *self.calibration.quantiles.tolist()]
        values = [
            weighing.weighed(with_zeros(value, probability, of_zero, history), probability)
            for value, probability in zip([point, *quantiles], probabilities, strict=True)
        ]
        mean = mean_with_zeros(
            estimate.forecast + estimate.scale * mean, estimate.bases, of_zero, xp
        )
        return Forecasts(values, weighing.weighed(mean), {"linear": weighing.weighed(linear)})

    def untrained_losses(self, training: Windows, validation: Windows) -> dict[str, float] | None:
        """On little data, test by boosting whether the inputs predict the baseline's errors."""
        if effective_size(training) > _ALWAYS_TRAINED:
            return None
        (x, errors), (held_x, held_errors) = map(self._as_table, (training, validation))
        if not (len(errors) and len(held_errors)) or x.shape[1] > _MAX_BOOSTING_COLUMNS:
            return None
        # Centre the errors, since a constant alone lowers the absolute error of a skewed target.
        centred, held_centred = errors - np.median(errors), held_errors - np.median(errors)
        gains = np.abs(held_centred) - np.abs(boosted_residuals(x, centred, held_x, held_centred))
        if gains.mean() > _required_improvement(validation, held_centred, gains):
            return None
        logs: dict[str, float] = {}
        for prefix, misses in [("", errors), ("val_", held_errors)]:
            losses = pinball(misses[:, None] - logistic_quantiles(DECILES), np.array(DECILES))
            logs |= {f"{prefix}loss": losses.mean(), f"{prefix}mse": np.mean(misses**2)}
        return logs

    def training_defaults(self) -> TrainingDefaults:
        return batches.training_defaults(self.spec)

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
        longest_series = int(windows.history_length().max())

        def examples(batch: Windows, draws: Draws) -> tuple[list[Any], np.ndarray]:
            steps = batches.draw_steps(batch, draws)
            if for_training:
                batch = batches.truncate_some(batch, longest_series, draws)
            estimate, inputs = self._read(batch, steps)
            return inputs.as_list(), _errors(batch, steps, estimate)

        if not for_training:
            windows = windows.subsample(_VALIDATION_BATCHES * max(batch_size, 64))
            return Batches(windows, examples, batch_size, count_repeats=False, cache=True)
        n_batches = batches.batches_per_epoch(windows, batch_size)
        # With several targets, gathering a batch takes longer than training on it.
        epochs_per_draw = min(math.ceil(self.spec.targets / 2), self.max_epochs_per_draw)
        weights = batches.sampling_weights(windows)
        return DrawnBatches(windows, examples, batch_size, weights, n_batches, epochs_per_draw)

    def calibrated(
        self,
        network: Network | None,
        training: Windows,
        validation: Windows,
        quantiles: Sequence[float],
        notes: Notes,
    ) -> Self:
        def read(windows: Windows, steps: np.ndarray) -> tuple[np.ndarray, ...]:
            estimate, deciles = self._deciles(windows, steps, network)
            return _errors(windows, steps, estimate), deciles

        sample = Sample.draw(validation, _CALIBRATION_SIZE)
        _note_scarce_data(training, sample, bool(quantiles), notes)
        if not validation:
            spec = self.spec
            calibration = Calibration.untested(quantiles, spec.horizon, spec.targets)
        else:
            errors, deciles = sample.gather(read)
            recent_errors = self._recent_errors(validation) if quantiles else np.ones(1)
            calibration = Calibration.fit(
                quantiles, sample, errors, deciles, recent_errors, training, self.is_intermittent
            )
            if network is None:
                calibration = calibration.without_network()

        def read_skew(windows: Windows, steps: np.ndarray) -> tuple[np.ndarray, ...]:
            estimate, deciles = self._deciles(windows, steps, network)
            median = calibration.apply(deciles, steps, self.spec.horizon, np)[0]
            return _errors(windows, steps, estimate) - median, estimate.scale

        if training:  # The held-out rows are too few for a long tail.
            sample = Sample.draw(training, _SKEW_SIZE)
            calibration = calibration.with_skews(sample, *sample.gather(read_skew))
        return replace(self, calibration=calibration)

    def refitted(self, everything: Windows, progress: Progress) -> Self:
        return replace(self, baseline=self.baseline.refitted(everything, progress))

    def get_config(self) -> dict[str, Any]:
        return {
            "baseline": self.baseline.get_config(),
            "calibration": asdict(self.calibration),
            "is_intermittent": self.is_intermittent,
        }

    @classmethod
    def from_config(cls, spec: WindowSpec, config: dict[str, Any]) -> Self:
        return cls(
            spec,
            Baseline.from_config(spec, config["baseline"]),
            from_json(config["calibration"], Calibration),
            from_json(config["is_intermittent"], np.ndarray),
        )

    def _without_network(self, history: History, steps: np.ndarray) -> tuple[Any, Any]:
        estimate = self.baseline.estimate(history, steps)
        of_zero = chance_of_zero(history, steps, self.is_intermittent)
        return with_zeros(estimate.forecast, 0.5, of_zero, history), estimate.scale

    def _recent_errors(self, windows: Windows) -> Any:
        """Return the recent errors over their scale, for a sample of `windows`."""
        sample = windows.subsample(_REPLAY_SIZE)
        forecast, scale = self._without_network(sample, self.spec.all_steps)
        return Weighing(sample, self._without_network, forecast, scale).recent_errors

    def _read(self, history: History, steps: np.ndarray) -> tuple[Estimate, Inputs]:
        estimate = self.baseline.estimate(history, steps)
        inputs = encode(history, steps, self.baseline, estimate)
        if self.has_lookback_layer:
            inputs = with_blocks(inputs, history, steps, self.baseline, estimate)
        return estimate, inputs

    def _deciles(
        self, history: History, steps: np.ndarray, network: Network | None
    ) -> tuple[Estimate, Any]:
        """Return the baseline's estimate, and the deciles of its scaled error.

        They are the mean of the network's heads, or those of a logistic distribution without one.
        """
        xp = history.xp
        if network is None:
            estimate = self.baseline.estimate(history, steps)
            zeros = xp.zeros_like(estimate.forecast[..., None])
            return estimate, zeros + logistic_quantiles(DECILES)
        estimate, inputs = self._read(history, steps)
        return estimate, xp.mean(network(inputs.as_list()), axis=3)

    def _as_table(self, windows: Windows) -> tuple[np.ndarray, np.ndarray]:
        """Return a sample of the network's inputs, one row per label, and the scaled errors."""
        spec = self.spec
        n_labels = batches.steps_per_window(spec) * spec.targets
        windows = windows.subsample(_BOOSTING_LABELS // n_labels)
        steps = batches.draw_steps(windows, Draws([0], len(windows), batches.Shard()))
        estimate, inputs = self._read(windows, steps)
        errors = _errors(windows, steps, estimate)
        # The window matters less at later steps, as it does in `StepContext`.
        newest = slice(max(spec.window - _BOOSTING_ROWS, 0), spec.window + 1)
        recent = inputs.levels[:, newest, spec.attended].reshape(len(windows), 1, 1, -1)
        parts = [inputs.step_features, recent / steps[..., None, None]]
        if spec.known:
            parts.append(inputs.known_features.reshape(*steps.shape, 1, -1))
        x = np.concatenate([np.broadcast_to(x, (*errors.shape, x.shape[-1])) for x in parts], -1)
        return x[~np.isnan(errors)], errors[~np.isnan(errors)]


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


def _required_improvement(validation: Windows, errors: np.ndarray, gains: np.ndarray) -> float:
    """Return how much boosting must lower the mean absolute held-out error."""
    spec = validation.spec
    n = effective_size(validation, math.ceil(spec.horizon / 2)) * math.sqrt(spec.targets)
    # As in a t-test, few samples raise the threshold.
    by_chance = _MIN_Z * (1 + 10 / n) * gains.std() / math.sqrt(n)
    return float(max(_MIN_IMPROVEMENT * np.abs(errors).mean(), by_chance))


def _note_scarce_data(
    training: Windows, held_out: Sample, has_quantiles: bool, notes: Notes
) -> None:
    scarce = [group.knot for group in held_out.groups() if group.effective_size < _MIN_FORECASTS]
    effects = ["relies on a simple forecast"] if shrinkage_weight(training) < 0.5 else []
    if has_quantiles:
        effects.append("widened its quantiles")
    if scarce and effects:
        step = knots(held_out.windows.spec.horizon)[min(scarce)]
        steps = "its forecasts" if step == 1 else f"forecasts {step} or more steps ahead"
        notes.add(f"has little data to check {steps} on, so it {' and '.join(effects)}")


def _first_steps(spec: WindowSpec) -> np.ndarray:
    """Return the first steps, as many as each training window has."""
    return spec.all_steps[:, : batches.steps_per_window(spec)]


def _errors(windows: Windows, steps: np.ndarray, estimate: Estimate) -> np.ndarray:
    """Return the baseline's errors divided by their scale, which the network learns."""
    errors = (windows.labels(steps) - estimate.forecast) / estimate.scale
    return np.clip(errors, -_MAX_SCALED_ERROR, _MAX_SCALED_ERROR)
