"""The statistical baseline, whose errors the network learns.

A Bayesian regression combines the base forecasts and the effects of the future covariates. Its
prior mean is their average, weighted by accuracy, so it stays near that average on little data. The
baseline is a weighted mean of this combination and a ridge autoregression.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from keras_darnn.forecasting.data.windows import History, Windows, WindowSpec
from keras_darnn.forecasting.files import from_json
from keras_darnn.forecasting.progress import Progress
from keras_darnn.forecasting.recipes.arithmetic import exact_matmul, ones_where_present
from keras_darnn.forecasting.recipes.autoregression import Autoregression
from keras_darnn.forecasting.recipes.base_forecasts import BaseForecasts, base_forecasts
from keras_darnn.forecasting.recipes.estimation import (
    BaselineOptions,
    Group,
    Sample,
    at_steps,
    correction_weights,
    knots,
    shrinkage_weight,
)
from keras_darnn.forecasting.recipes.smoothing import N_SMOOTHED
from keras_darnn.forecasting.recipes.uncertainty import (
    error_scale,
    fit_error_scale,
    prior_error_scale,
    raise_to_held_out_errors,
    scale_features,
)

_SAMPLE_SIZE, _INFLATION_SAMPLE_SIZE = 6000, 300
_WINDOWS_FOR_CHANGES = 50_000
_PRIOR_RIDGE_WEIGHT = 0.15  # the prior mean of the autoregression's weight, given unlimited data
_RIDGE_CLIP = 3  # in error scales

# A forecast's prior weight is proportional to `error ** -power`. At the effective sample size `n`,
# `power = _MAX_POWER * n / (n + _POWER_PRIOR_SIZE)`.
_MAX_POWER, _POWER_PRIOR_SIZE = 20, 60
# Few samples suffice to show a large difference, so `_EXTRA_POWER * log(error / lowest) ** 2` is
# added to the power.
_EXTRA_POWER = 2
_POOLING_PRIOR_SIZE = 50
# The fraction of the prior that goes to exponential smoothing, whatever its errors.
_SMOOTHING_WEIGHT = 0.2
_EFFECT_STD = 0.15  # the prior standard deviation of all future covariates' effects together
_ITERATIONS = 4  # of iteratively reweighted least squares, for the least absolute error
_MIN_LABELS = 3
_MIN_ERROR = 1e-6


class Estimate(NamedTuple):
    """The baseline's result. `forecast` and `scale` are `(windows, steps, targets)`."""

    forecast: Any
    scale: Any  # the forecast's expected absolute error
    bases: BaseForecasts
    ridge_change: Any  # (windows, targets): the autoregression's first step


@dataclass(frozen=True)
class Baseline:
    default_options: ClassVar[BaselineOptions] = BaselineOptions()

    options: BaselineOptions
    typical_change: np.ndarray  # (targets,): the mean absolute change from row to row
    combination: np.ndarray  # (knots, targets, terms): weights of the forecasts, then effects
    autoregression: Autoregression
    ridge_weights: np.ndarray  # (knots, targets)
    scale_coefficients: np.ndarray  # (knots, targets, features + 1)

    @classmethod
    def fit(cls, training: Windows, validation: Windows, progress: Progress) -> Self:
        spec, options = training.spec, cls.default_options
        progress.announce("Combining the base forecasts")
        typical_change, inverse_change_std = _typical_changes(training)
        sample = _sample_after_first_cycle(training)
        self = cls(
            options,
            typical_change,
            np.empty(0),
            Autoregression.unfitted(spec, inverse_change_std),
            np.zeros((len(knots(spec.horizon)), spec.targets)),
            prior_error_scale(spec, options),
        )
        self = replace(self, combination=self._fit_combination(sample))
        autoregression = self.autoregression.fitted(
            training, validation, self._combined, np.arange(spec.targets), progress
        )
        self = replace(self, autoregression=autoregression)
        self = replace(self, ridge_weights=self._fit_ridge_weights(training, validation))
        self = replace(self, scale_coefficients=self._fit_error_scale(sample))
        return replace(self, scale_coefficients=self._inflate_error_scale(validation))

    def refitted(self, everything: Windows, progress: Progress) -> Self:
        """Refit the coefficients on all rows. The ridge weights and the error scale are kept."""
        sample = _sample_after_first_cycle(everything)
        self = replace(self, combination=self._fit_combination(sample))
        in_use = np.flatnonzero(self.ridge_weights.any(axis=0))
        refitted = self.autoregression.fitted(everything, None, self._combined, in_use, progress)
        return replace(self, autoregression=refitted)

    def estimate(self, history: History, steps: np.ndarray) -> Estimate:
        xp, bases = history.xp, self._bases(history, steps)
        combined = self._combine(history, bases, steps)
        changes = self.autoregression.changes(history)
        weights = at_steps(self.ridge_weights, steps, history.spec.horizon)
        features = scale_features(history, bases, self.typical_change)
        scale = error_scale(history, features, steps, self.scale_coefficients) * self.typical_change
        # One outlier can inflate the ridge correction, so clip it to `3 * scale / (1 - weight)**2`.
        limit = scale * (_RIDGE_CLIP / np.maximum(1 - weights, 0.001) ** 2)
        correction = self._ridge_correction(history, steps, combined, changes)
        forecast = combined + xp.minimum(xp.maximum(correction, -limit), limit) * weights
        return Estimate(forecast, scale, bases, changes[:, 0])

    def min_scale(self, history: History, steps: np.ndarray, bases: BaseForecasts) -> Any:
        """Return a lower bound on the error scale, for a series too short for some base forecasts.

        It is the series' mean absolute change times the weight of those forecasts.
        """
        xp, horizon = history.xp, history.spec.horizon
        weights = np.abs(at_steps(self.combination[..., : len(bases.unfilled)], steps, horizon))
        weights /= weights.sum(axis=-1, keepdims=True) + _MIN_ERROR
        weights *= 1 - at_steps(self.ridge_weights, steps, horizon)[..., None]
        lacking = xp.sum((1 - _availability(bases, xp)) * weights, axis=-1)
        own_change = xp.exp(bases.volatility[:, -1:]) * self.typical_change
        return lacking * own_change

    def get_config(self) -> dict[str, Any]:
        return {
            "options": asdict(self.options),
            "typical_change": self.typical_change,
            "combination": self.combination,
            "inverse_change_std": self.autoregression.inverse_change_std,
            "ridge_solution": self.autoregression.solution,
            "ridge_weights": self.ridge_weights,
            "scale_coefficients": self.scale_coefficients,
        }

    @classmethod
    def from_config(cls, spec: WindowSpec, config: dict[str, Any]) -> Self:
        saved = dict(config)
        options = from_json(saved.pop("options"), BaselineOptions)
        saved = from_json(saved, dict[str, np.ndarray])
        unfitted = Autoregression.unfitted(spec, saved["inverse_change_std"][: spec.channels])
        return cls(
            options,
            saved["typical_change"],
            saved["combination"],
            replace(unfitted, solution=saved["ridge_solution"]),
            saved["ridge_weights"],
            saved["scale_coefficients"],
        )

    def _bases(self, history: History, steps: np.ndarray) -> BaseForecasts:
        return base_forecasts(history, steps, self.typical_change, self.options)

    def _combined(self, history: History, steps: np.ndarray) -> Any:
        return self._combine(history, self._bases(history, steps), steps)

    def _combine(self, history: History, bases: BaseForecasts, steps: np.ndarray) -> Any:
        coefficients = at_steps(self.combination, steps, history.spec.horizon)
        return bases.mean + history.xp.sum(_terms(history, bases) * coefficients, axis=-1)

    def _fit_combination(self, sample: Sample) -> np.ndarray:
        spec = sample.windows.spec

        def read(windows: Windows, steps: np.ndarray) -> tuple[np.ndarray, ...]:
            bases = self._bases(windows, steps)
            # Relative to each window's changes, so that volatile periods do not dominate.
            scale = np.exp(bases.volatility[:, -1:])
            x, y = _terms(windows, bases) / scale[..., None], windows.labels(steps) - bases.mean
            return x, y / scale, _availability(bases, np) > 0

        x, y, is_available = sample.gather(read)
        n_forecasts = is_available.shape[-1]
        stds = self.options.weight_std, _EFFECT_STD / np.sqrt(max(spec.known, 1))
        prior_std = np.repeat(stds, [n_forecasts, x.shape[-1] - n_forecasts])
        groups = [each for each in sample.groups() if len(each.where[0]) >= _MIN_LABELS]
        priors = self._prior_weights(groups, x[..., :n_forecasts], y, is_available)

        coefficients = np.zeros((len(knots(spec.horizon)), spec.targets, len(prior_std)))
        for group, weights in zip(groups, priors, strict=True):
            prior = np.append(weights, np.zeros(len(prior_std) - n_forecasts))
            # Knots beyond the furthest label keep the last estimate.
            coefficients[group.knot :, group.target] = laplace_regression(
                group.of(x), group.of(y), prior, prior_std, group.effective_size
            )
        return coefficients

    def _prior_weights(
        self, groups: list[Group], deviations: np.ndarray, y: np.ndarray, is_available: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield each group's prior weights: `error ** -power`, times the availability."""

        def log_errors(group: Group) -> np.ndarray:
            """Return the log of each forecast's absolute error over that of their mean."""
            labels, counts = group.of(y), group.of(is_available)
            own = np.sum(np.abs(group.of(deviations) - labels[:, None]) * counts, axis=0)
            return np.asarray(np.log((own + _MIN_ERROR) / (np.abs(labels) @ counts + _MIN_ERROR)))

        errors, knot_of = np.array([*map(log_errors, groups)]), np.array([x.knot for x in groups])
        for group, own in zip(groups, errors, strict=True):
            weights = self.weights_by_error(
                own, errors[knot_of == group.knot], group.effective_size
            )
            weights *= group.of(is_available).mean(axis=0) + _MIN_ERROR
            weights /= weights.sum()
            if self.options.uses_smoothing:
                weights *= 1 - _SMOOTHING_WEIGHT
                weights[-N_SMOOTHED:] += _SMOOTHING_WEIGHT / N_SMOOTHED
            yield weights

    def weights_by_error(self, own: np.ndarray, peers: np.ndarray, n: float) -> np.ndarray:
        """From a target's log errors, and all targets' at the same knot, to `error ** -power`."""
        # Shrink the errors to the mean of all targets, and lower the power on few samples.
        pooled = peers.mean(axis=0)
        own = pooled + (own - pooled) * n / (n + _POOLING_PRIOR_SIZE)
        power = _MAX_POWER / (1 + _POWER_PRIOR_SIZE / (n * np.sqrt(len(peers))))
        power += _EXTRA_POWER * (own - own.min()) ** 2
        return np.exp(-power * (own - own.min()))

    def _ridge_correction(
        self, history: History, steps: np.ndarray, combined: Any, changes: Any
    ) -> Any:
        """Return the autoregression's forecast minus the combination's, or 0 past its steps."""
        last_value = history.spec.last_targets(history.inputs(ahead=0))
        choice = (steps[..., None] == self.autoregression.steps).astype(float)
        ridge = last_value + exact_matmul(choice, changes, history.xp)
        return (ridge - combined) * choice.sum(axis=-1, keepdims=True)

    def _fit_ridge_weights(self, training: Windows, validation: Windows) -> np.ndarray:
        if not validation:
            return self.ridge_weights

        def read(windows: Windows, steps: np.ndarray) -> tuple[np.ndarray, ...]:
            bases, changes = self._bases(windows, steps), self.autoregression.changes(windows)
            combined = self._combine(windows, bases, steps)
            correction = self._ridge_correction(windows, steps, combined, changes)
            scale = np.exp(bases.volatility[:, -1:])
            return (windows.labels(steps) - combined) / scale, correction / scale

        sample = Sample.draw(validation, _SAMPLE_SIZE)
        errors, corrections = sample.gather(read)
        prior = _PRIOR_RIDGE_WEIGHT * shrinkage_weight(training)
        weights = correction_weights(sample, errors, corrections, prior, untested=0)
        return weights * self.autoregression.is_fitted

    def _fit_error_scale(self, sample: Sample) -> np.ndarray:
        def read(windows: Windows, steps: np.ndarray) -> tuple[np.ndarray, ...]:
            estimate = self.estimate(windows, steps)
            errors = (windows.labels(steps) - estimate.forecast) / self.typical_change
            return errors, scale_features(windows, estimate.bases, self.typical_change)

        errors, features = sample.gather(read)
        return fit_error_scale(sample, errors, features, self.options)

    def _inflate_error_scale(self, validation: Windows) -> np.ndarray:
        if not validation:
            return self.scale_coefficients

        def read(windows: Windows, steps: np.ndarray) -> tuple[np.ndarray, ...]:
            estimate = self.estimate(windows, steps)
            return ((windows.labels(steps) - estimate.forecast) / estimate.scale,)

        (scaled_errors,) = Sample.draw(validation, _INFLATION_SAMPLE_SIZE).gather(read)
        return raise_to_held_out_errors(self.scale_coefficients, scaled_errors)


def laplace_regression(
    x: np.ndarray, y: np.ndarray, prior: np.ndarray, prior_std: np.ndarray, n: float
) -> np.ndarray:
    """Return the posterior mode of the coefficients, given Laplace errors and a normal prior.

    The samples count as `n` independent ones.
    """
    coefficients, unexplained = prior, y - x @ prior
    for _ in range(_ITERATIONS):
        errors = np.abs(y - x @ coefficients)
        typical = errors.mean() + _MIN_ERROR
        weighted = x.T * (n / len(y) / typical / np.maximum(errors, typical / 2))
        precision = weighted @ x
        # The second term keeps the matrix invertible when the fit is nearly perfect.
        precision += np.diag(prior_std**-2.0 + 1e-10 * np.diag(precision))
        coefficients = prior + np.linalg.solve(precision, weighted @ unexplained)
    return coefficients


def _terms(history: History, bases: BaseForecasts) -> Any:
    """Return the combination's regressors, `(windows, steps, targets, terms)`."""
    if not bases.contrasts:
        return bases.deviations
    xp = history.xp
    contrasts = xp.concatenate(bases.contrasts, axis=-1)[:, :, None]
    terms = [bases.deviations, contrasts + xp.zeros_like(bases.mean[..., None])]
    if bases.smoothed:
        # Interactions with the level, which is coded as 0 at the series' mean and 1 at twice that.
        excess = xp.clip(bases.mean / (xp.abs(history.zero) + _MIN_ERROR), -1.0, 3.0)
        terms.append(contrasts * (excess * bases.smoothed.is_non_negative)[..., None])
    return xp.concatenate(terms, axis=-1)


def _availability(bases: BaseForecasts, xp: Any) -> Any:
    """Return 1 where the history is long enough for a base forecast, and otherwise 0."""
    zeros = xp.zeros_like(bases.mean)
    return ones_where_present(xp.stack([x + zeros for x in bases.unfilled], axis=-1), xp)


def _sample_after_first_cycle(windows: Windows) -> Sample:
    """Sample windows after their series' first cycle, where seasonal forecasts exist."""
    has_cycle = windows.history_length() >= min(windows.spec.seasons, default=1)
    return Sample.draw(windows[has_cycle] or windows, _SAMPLE_SIZE)


def _typical_changes(training: Windows) -> tuple[np.ndarray, np.ndarray]:
    """Return each target's mean absolute change, and 1 / RMS of each channel's changes."""
    changes = training.subsample(_WINDOWS_FOR_CHANGES).next_changes()
    count = max(len(changes), 1)
    mean_size = np.abs(changes[:, : training.spec.targets]).sum(axis=0) / count
    size = np.sqrt((changes**2).sum(axis=0) / count)
    gain = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    return np.where(mean_size > 0, mean_size, 1), gain
