"""The paper's recipe: `DARNN` on standardized values, with quantiles from its held-out errors."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import keras
import numpy as np

from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.splits import FixedWindows, Windowing
from keras_darnn.forecasting.data.windows import History, Windows, WindowSpec
from keras_darnn.forecasting.files import from_json
from keras_darnn.forecasting.layers import squared_error
from keras_darnn.forecasting.progress import Progress
from keras_darnn.forecasting.recipes.base import Forecasts, Network, mse_metric
from keras_darnn.forecasting.recipes.batches import Batches, Draws, TrainingDefaults
from keras_darnn.model import DARNN, paper_optimizer

_RECENT_CHANGES = 3
# Features are clipped to these quantiles of their training values, to bound the scale.
_FEATURE_RANGE = (0.005, 0.995)
_RIDGE_STRENGTH = 5
# In typical errors. They are added before a logarithm, so that zero gives a finite value.
_ERROR_FLOOR, _CHANGE_FLOOR = 0.1, 0.5
# These keep a perfect forecast and a constant feature from dividing by zero.
_MIN_ERROR, _MIN_RANGE = 1e-12, 1e-6

_CALIBRATION_WINDOWS = 4096


class Outcomes(NamedTuple):
    """Forecasts with their past and their labels, all standardized."""

    past: np.ndarray  # the targets up to the origin: (windows, window, targets)
    forecast: np.ndarray  # (windows, horizon, targets)
    labels: np.ndarray  # the same shape, with NaN where none was observed


@dataclass(frozen=True)
class Intervals:
    """Quantile = forecast + scale × multiplier, all standardized.

    The log of the scale is linear in a few features of the window, fitted on training errors.
    The multipliers are quantiles of the validation errors over their scales, for each step and
    target. They are in order and the scale is positive, so quantiles cannot cross.
    """

    typical_error: np.ndarray  # (targets,): the mean absolute error in training
    bounds: np.ndarray  # (2, features, horizon, targets): each feature's range in training
    slopes: np.ndarray  # (features, horizon, targets)
    multipliers: np.ndarray  # (quantiles, horizon, targets)

    @classmethod
    def fit(cls, quantiles: Sequence[float], training: Outcomes, validation: Outcomes) -> Self:
        errors = np.abs(training.labels - training.forecast)
        typical_error = np.maximum(np.nanmean(errors, axis=(0, 1)), _MIN_ERROR)
        in_training = _scale_features(training.past, training.forecast, typical_error)
        features = np.array(np.broadcast_arrays(*in_training))
        bounds = np.quantile(features, _FEATURE_RANGE, axis=1)
        slopes = _fit_slopes(features, bounds, errors / typical_error)

        held_out = _scale_features(validation.past, validation.forecast, typical_error)
        scale = _error_scale(held_out, bounds, slopes)
        scaled_errors = (validation.labels - validation.forecast) / scale
        multipliers = np.apply_along_axis(_calibrate, 0, scaled_errors, quantiles)
        return cls(typical_error, bounds, slopes, multipliers)

    def around(self, past: Any, forecast: Any, xp: Any = np) -> list[Any]:
        """Return one array like `forecast` for each quantile."""
        features = _scale_features(past, forecast, self.typical_error, xp)
        scale = _error_scale(features, self.bounds, self.slopes, xp)
        return [forecast + scale * multiplier for multiplier in self.multipliers]


def with_quantiles(intervals: Intervals | None, history: History, forecast: Any) -> list[Any]:
    """The forecast, and then each quantile if there are any."""
    if intervals is None:
        return [forecast]
    past = history.spec.past_targets(history.inputs())
    return [forecast, *intervals.around(past, forecast, history.xp)]


def _scale_features(past: Any, forecast: Any, typical_error: np.ndarray, xp: Any = np) -> list[Any]:
    """Return the forecast, its distance from the last value, and the past's absolute changes."""
    sizes = [xp.abs(forecast - past[:, -1:])]
    if past.shape[1] > 1:
        changes = xp.abs(past[:, 1:] - past[:, :-1])
        sizes.append(xp.mean(changes, axis=1, keepdims=True))
        sizes.append(xp.mean(changes[:, -_RECENT_CHANGES:], axis=1, keepdims=True))
    return [forecast, *(xp.log(size / typical_error + _CHANGE_FLOOR) for size in sizes)]


def _fit_slopes(features: np.ndarray, bounds: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Regress the log of `errors` on the clipped features, for each step and target."""
    slopes = np.zeros(bounds.shape[1:])
    ridge = _RIDGE_STRENGTH * np.eye(len(features))
    for step, target in np.ndindex(errors.shape[1:]):
        seen = ~np.isnan(errors[:, step, target])
        x = np.clip(features[:, seen, step, target].T, *bounds[..., step, target])
        if len(x) > 1:
            x -= x.mean(axis=0)
            y = np.log(errors[seen, step, target] + _ERROR_FLOOR)
            slopes[:, step, target] = np.linalg.solve(x.T @ x + ridge, x.T @ y)
    return slopes


def _error_scale(features: list[Any], bounds: np.ndarray, slopes: np.ndarray, xp: Any = np) -> Any:
    log_scale = 0.0
    for feature, low, high, slope in zip(features, *bounds, slopes, strict=True):
        extent = high - low + _MIN_RANGE
        log_scale = xp.clip((feature - low) / extent, 0.0, 1.0) * (slope * extent) + log_scale
    return xp.exp(log_scale)


def _calibrate(scaled_errors: np.ndarray, quantiles: Sequence[float]) -> np.ndarray:
    seen = scaled_errors[~np.isnan(scaled_errors)]
    if not len(seen):
        raise ValueError(
            "Quantiles need validation labels for every target and step, and one has none. "
            "Raise `validation`."
        )
    # Weibull's positions, k / (n + 1), are those at which a new error falls below the k-th.
    return np.quantile(seen, quantiles, method="weibull")


@dataclass(frozen=True)
class PaperRecipe:
    windowing: ClassVar[Windowing] = FixedWindows()
    name: ClassVar[str] = "paper"
    uses_network: ClassVar[bool] = True
    has_baseline: ClassVar[bool] = False
    default_validation: ClassVar[float | None] = 0.1
    learning_rate: ClassVar[float] = 0.001
    weight_decay: ClassVar[float] = 0.0
    monitor: ClassVar[str] = "val_mse"

    spec: WindowSpec
    intervals: Intervals | None = None

    @classmethod
    def fit(
        cls,
        training: Windows,
        validation: Windows,
        layer_options: dict[str, Any],
        progress: Progress,
    ) -> tuple[Self, DARNN]:
        spec = training.spec
        model = DARNN(
            window=spec.span,
            n_drivers=spec.channels - spec.attended.start,
            n_targets=spec.targets,
            history_steps=spec.window,
            horizon=spec.horizon,
            **layer_options,
        )
        return cls(spec), model

    def encode(self, history: History) -> list[Any]:
        standardized = history.inputs()
        return [standardized[:, :, self.spec.attended], self.spec.past_targets(standardized)]

    def for_forecasting(self, model: keras.Model) -> keras.Model:
        return model

    def forecast(self, history: History, network: Network) -> Forecasts:
        mean = network(self.encode(history))
        return Forecasts(with_quantiles(self.intervals, history, mean), mean, {})

    def untrained_losses(self, training: Windows, validation: Windows) -> None:
        return None

    def training_defaults(self) -> TrainingDefaults:
        # A few hundred steps can pass before the attention finds its drivers.
        return TrainingDefaults(epochs=100, batch_size=128, patience_steps=250)

    def optimizer(self, learning_rate: float, weight_decay: float) -> keras.Optimizer:
        return paper_optimizer(learning_rate, weight_decay or None)

    def compile(self, model: keras.Model, optimizer: keras.Optimizer, loss: Any = None) -> None:
        model.compile(optimizer, loss or squared_error, weighted_metrics=[mse_metric()])

    def callbacks(self) -> list[keras.callbacks.Callback]:
        return []

    def batches(self, windows: Windows, batch_size: int, *, for_training: bool) -> Batches:
        def examples(batch: Windows, _: Draws) -> tuple[list[Any], np.ndarray]:
            return self.encode(batch), batch.labels()

        return Batches(windows, examples, batch_size, count_repeats=for_training)

    def calibrated(
        self,
        network: Network | None,
        training: Windows,
        validation: Windows,
        quantiles: Sequence[float],
        notes: Notes,
    ) -> Self:
        if not quantiles or network is None:
            return self
        outcomes = (self._outcomes(windows, network) for windows in (training, validation))
        return replace(self, intervals=Intervals.fit(quantiles, *outcomes))

    def refitted(self, everything: Windows, progress: Progress) -> Self:
        return self

    def get_config(self) -> dict[str, Any]:
        return {"intervals": None if self.intervals is None else asdict(self.intervals)}

    @classmethod
    def from_config(cls, spec: WindowSpec, config: dict[str, Any]) -> Self:
        return cls(spec, from_json(config["intervals"], Intervals | None))

    def _outcomes(self, windows: Windows, network: Network) -> Outcomes:
        windows = windows.subsample(_CALIBRATION_WINDOWS)
        forecasts = [network(self.encode(chunk)) for chunk in windows.chunks()]
        return Outcomes(windows.past_targets(), np.concatenate(forecasts), windows.labels())
