"""The size of the baseline's errors, and the quantiles that follow from it.

The error scale is the expected absolute error. Its log is linear in the logs of the series' own
recent errors and changes. The network gives deciles in units of that scale, and `Calibration`
adjusts them to the errors on held-out rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from keras_darnn.forecasting.data.windows import History, Windows, WindowSpec
from keras_darnn.forecasting.layers import DECILES, MEDIAN, logistic_quantiles
from keras_darnn.forecasting.recipes.arithmetic import (
    ALMOST_ZERO,
    ones_where_present,
    or_else,
    or_zero,
    pinball,
)
from keras_darnn.forecasting.recipes.base_forecasts import BaseForecasts, spans_of
from keras_darnn.forecasting.recipes.estimation import (
    BaselineOptions,
    Sample,
    at_steps,
    correction_weights,
    knots,
    posterior_mode,
    shrinkage_weight,
)
from keras_darnn.forecasting.recipes.smoothing import probability_of_zero

_MIN_GROWTH, _RANDOM_WALK = 0.1, 0.5  # bounds on `p`, where the error grows as `step ** p`
_ITERATIONS = 6
_MAX_RATIO = 8  # Errors are capped at this multiple of the expected error.
_OUTLIER = 10  # They are also capped at this multiple of their 95th percentile.
_MAX_QUARTILE = 4  # The scale is raised until the held-out errors' upper quartile is at most this.
_MIN_ERROR = 1e-7
_SEASONAL_CHANGES = 48  # The mean of this many newest seasonal differences is a feature.
# The feature of `n` errors is `log(mean / typical change + floor) * n / (n + prior size)`.
_ERROR_FLOOR, _ERROR_PRIOR_SIZE = 0.003, 2
_RELATIVE_LEVEL_FLOOR = 0.03

_PRIOR_NETWORK_WEIGHT = 0.8  # the prior mean of the network's weight, given unlimited data
_SHAPE_PRIOR_SIZE = 600  # A distribution's width takes less data to learn than its median.
# The prior on the log of a quantile's factor. New errors tend to exceed past ones, and a calm
# held-out period proves little, so narrowing takes more evidence than widening.
_PRIOR_FACTOR, _PRIOR_STD_BELOW, _PRIOR_STD_ABOVE = 1.05, 0.1, 0.25
_UNTESTED_FACTOR = 1.575
_LOG_FACTORS = np.linspace(-2, 6, 201)
# At effective sample size `n`, a factor grows by `1 + _WIDENING / (1 + n / _WIDENING_SIZE)`.
_WIDENING, _WIDENING_SIZE = 0.32, 40
_RECENT_POWER = 0.6
# A target is intermittent if the fraction `_ZERO_LABELS` of its labels is zero, unless `with_zeros`
# raises its error on a sample by more than the factor `_ZERO_MARGIN`.
_ZERO_LABELS, _ZERO_MARGIN, _ZERO_SAMPLE_SIZE = 0.02, 1.01, 500
_ZERO_RAMP = 0.05  # the range of probability over which a quantile falls to zero
_OFTEN_ZERO = 0.2  # From this probability of a zero on, the mean is that of smoothing.


def scale_features(history: History, bases: BaseForecasts, typical_change: np.ndarray) -> Any:
    """Return the regressors of the log error scale: `(windows, steps, targets, features)`."""
    xp, smoothed = history.xp, bases.smoothed
    features = [bases.volatility[:, i : i + 1] for i in range(bases.volatility.shape[1])]

    def shrunk_log(error: Any, count: Any) -> Any:
        log = or_zero(xp.log(error / typical_change + _ERROR_FLOOR), xp)
        return log * count / (count + _ERROR_PRIOR_SIZE)

    if smoothed:
        offsets = np.arange(1 - _SEASONAL_CHANGES, 1)[None]
        for season in history.spec.seasons:
            changes = history.at("targets", offsets) - history.at("targets", offsets - season)
            count = xp.sum(ones_where_present(changes, xp), axis=1, keepdims=True)
            total = xp.sum(xp.abs(or_zero(changes, xp)), axis=1, keepdims=True)
            # The smoothing error counts as one more seasonal difference, in case there are none.
            mean = (total + or_zero(smoothed.error, xp)) / (count + 1)
            features.append(shrunk_log(mean, smoothed.n_errors))
        # Where seasons multiply the level, errors are larger at their peaks.
        level = xp.abs(bases.mean - history.zero)
        relative = level / (xp.abs(smoothed.level - history.zero) + _MIN_ERROR)
        relative = xp.clip(or_zero(relative - 1, xp) + 1, _RELATIVE_LEVEL_FLOOR, 5.0)
        features.append(xp.log(relative) * smoothed.is_non_negative)
        features.append(shrunk_log(smoothed.recent_error, smoothed.n_errors))
        features.append(shrunk_log(smoothed.error, smoothed.n_errors))
    return xp.stack([x + xp.zeros_like(bases.mean) for x in features], axis=-1)


def prior_error_scale(spec: WindowSpec, options: BaselineOptions) -> np.ndarray:
    """Return a random walk's slopes and then intercept: `(knots, targets, features + 1)`."""
    steps = knots(spec.horizon)
    n_features = len(spans_of(spec)) + (len(spec.seasons) + 3 if options.uses_smoothing else 0)
    coefficients = np.zeros((len(steps), spec.targets, n_features + 1))
    coefficients[..., -2] = options.scale_prior_slope
    coefficients[..., -1] = _RANDOM_WALK * np.log(steps)[:, None]
    return coefficients


def error_scale(history: History, features: Any, steps: np.ndarray, coefficients: Any) -> Any:
    """Return the expected absolute error `(windows, steps, targets)`, in typical changes."""
    xp, by_step = history.xp, at_steps(coefficients, steps, history.spec.horizon)
    return xp.exp(xp.sum(features * by_step[..., :-1], axis=-1) + by_step[..., -1])


def fit_error_scale(
    sample: Sample, errors: np.ndarray, features: np.ndarray, options: BaselineOptions
) -> np.ndarray:
    prior = prior_error_scale(sample.windows.spec, options)
    coefficients, log_steps = prior.copy(), np.log(knots(sample.windows.spec.horizon))
    for group in sample.groups():
        if group.effective_size < 1:
            continue
        sizes = np.abs(group.of(errors)) + _MIN_ERROR
        sizes = np.minimum(sizes, _OUTLIER * np.quantile(sizes, 0.95))
        weight = group.effective_size / options.scale_prior_size
        fitted = scale_regression(group.of(features), sizes, prior[0, 0, :-1], weight)
        coefficients[group.knot :, group.target] = fitted
        # Beyond the furthest label, extrapolate the error's growth as a power of the step.
        rise, run = fitted[-1] - coefficients[0, group.target, -1], log_steps[group.knot]
        power = np.clip(rise / run, _MIN_GROWTH, _RANDOM_WALK) if run else _RANDOM_WALK
        coefficients[group.knot :, group.target, -1] += power * (log_steps[group.knot :] - run)
    return coefficients


def scale_regression(
    x: np.ndarray, sizes: np.ndarray, prior: np.ndarray, weight: float
) -> np.ndarray:
    """Return the slopes and intercept of `log E[sizes]`, for Laplace errors.

    They are the posterior mode, found by Fisher scoring. The samples together weigh `weight` times
    as much as the prior.
    """
    centred, slopes = x - x.mean(axis=0), prior
    weighted = centred.T * (weight / len(x))
    precision = weighted @ centred + np.eye(len(prior))
    for _ in range(_ITERATIONS):
        ratios = sizes / np.exp(x @ slopes)
        ratios = np.minimum(ratios / ratios.mean(), _MAX_RATIO)
        gradient = weighted @ ratios - (slopes - prior)
        slopes = slopes + np.linalg.solve(precision, gradient)
    return np.append(slopes, np.log(np.mean(sizes / np.exp(x @ slopes))))


def raise_to_held_out_errors(coefficients: np.ndarray, scaled_errors: np.ndarray) -> np.ndarray:
    """Raise a scale that the held-out errors far exceed, as when a series was constant in training.

    `scaled_errors` are those errors over their scale: `(windows, steps, targets)`.
    """
    raised = coefficients.copy()
    for target, own in enumerate(np.abs(scaled_errors.T)):
        if not np.isnan(own).all():
            raised[:, target, -1] += np.log(max(np.nanquantile(own, 0.75) / _MAX_QUARTILE, 1))
    return raised


@dataclass(frozen=True)
class Calibration:
    """From the network's deciles to the forecast and its quantiles, in units of the error scale."""

    quantiles: np.ndarray
    median_weights: np.ndarray  # (knots, targets): the shrinkage weight of the network's median
    shape_weight: np.ndarray  # a scalar: the shrinkage weight of the shape of its deciles
    factors: np.ndarray  # (knots, targets, quantiles): multipliers of the distance from the median
    # (knots, targets, 2): where errors are skewed, what is added to give the median and the mean
    skews: np.ndarray
    # The distances are also multiplied by this power of the recent errors over their scale.
    recent_power: np.ndarray = field(default_factory=lambda: np.array(_RECENT_POWER))

    @classmethod
    def untested(cls, quantiles: Sequence[float], horizon: int, targets: int) -> Self:
        """Return the calibration without held-out rows: no correction, and wide quantiles."""
        shape = (len(knots(horizon)), targets)
        factors = np.full((*shape, len(quantiles)), _UNTESTED_FACTOR)
        skews = np.zeros((*shape, 2))
        return cls(np.array(quantiles), np.zeros(shape), np.array(0.0), factors, skews)

    @classmethod
    def fit(
        cls,
        quantiles: Sequence[float],
        sample: Sample,
        errors: np.ndarray,
        deciles: np.ndarray,
        recent_errors: np.ndarray,
        training: Windows,
        is_skewed: np.ndarray,
    ) -> Self:
        """Calibrate on the baseline's `errors` and the network's `deciles` for a held-out `sample`.

        A forecast's interval is multiplied by a power of its recent errors over their scale. The
        factors allow for the mean of that multiplier, given the `recent_errors` of some held-out
        windows. `is_skewed` says for each target whether its two tails are fitted separately.
        """
        spec, median = sample.windows.spec, deciles[..., MEDIAN]
        prior = _PRIOR_NETWORK_WEIGHT * shrinkage_weight(training)
        median_weights = correction_weights(sample, errors, median, prior, untested=prior / 2)
        shape_weight = shrinkage_weight(training, _SHAPE_PRIOR_SIZE)
        residuals = errors - at_steps(median_weights, sample.steps, spec.horizon) * median
        self = cls.untested(quantiles, spec.horizon, spec.targets)
        knot_steps, shape = knots(spec.horizon), _shape(deciles, shape_weight)
        shape = shape * np.mean(recent_errors**self.recent_power, axis=0)[..., None]
        for group in sample.groups():
            if not group.effective_size:
                continue
            misses, own_shape = group.of(residuals), group.of(shape)
            mirrored = not is_skewed[group.target]
            best = [
                _best_factor([q, 1 - q][: 1 + mirrored], misses, own_shape, group.effective_size)
                for q in quantiles
            ]
            # Knots beyond the furthest label keep this factor, and count as smaller samples.
            n = group.effective_size * (knot_steps[group.knot] / knot_steps[group.knot :]) ** 2
            widening = 1 + _WIDENING / (1 + n / _WIDENING_SIZE)
            self.factors[group.knot :, group.target] = np.outer(widening, best)
        return replace(self, median_weights=median_weights, shape_weight=np.array(shape_weight))

    def with_skews(self, sample: Sample, errors: np.ndarray, scales: np.ndarray) -> Self:
        """Estimate the skews from the forecast's `errors`, which are in units of their `scales`."""
        skews = self.skews.copy()
        for group in sample.groups():
            if group.effective_size:
                own = group.of(errors)
                median, mean = (
                    np.median(own),
                    np.average(own, weights=group.of(scales) + _MIN_ERROR),
                )
                # A bias that both share need not last, so neither moves by more than they differ.
                to_median = np.median([0, median, median - mean])
                to_mean = np.median([0, mean, mean - median])
                # A network learns the median itself.
                by_chance = np.inf if self.uses_network else 1 / np.sqrt(group.effective_size)
                to_median -= np.clip(to_median, -by_chance, by_chance)
                skews[group.knot :, group.target] = to_median, to_mean
        return replace(self, skews=skews)

    @property
    def uses_network(self) -> bool:
        return bool(self.median_weights.any() or self.shape_weight)

    def without_network(self) -> Self:
        return replace(self, median_weights=0 * self.median_weights, shape_weight=np.array(0.0))

    def apply(self, deciles: Any, steps: np.ndarray, horizon: int, xp: Any) -> list[Any]:
        """Return the mean, the median and then each quantile, each `(windows, steps, targets)`."""
        centre = deciles[..., MEDIAN] * at_steps(self.median_weights + ALMOST_ZERO, steps, horizon)
        median, mean = (centre + at_steps(self.skews[..., i], steps, horizon) for i in range(2))
        shape = _shape(deciles, float(self.shape_weight))
        factors = at_steps(self.factors, steps, horizon)
        results = [median] * len(self.quantiles)
        # Outwards from the median, so that no factor can make two quantiles cross.
        below, above = median, median
        for i in np.argsort(np.abs(self.quantiles - 0.5)):
            value = centre + _distance(shape, self.quantiles[i]) * factors[..., i]
            if self.quantiles[i] < 0.5:
                results[i] = below = xp.minimum(value, below)
            elif self.quantiles[i] > 0.5:
                results[i] = above = xp.maximum(value, above)
        return [mean, median, *results]


def _shape(deciles: Any, weight: float) -> Any:
    """Return the deciles minus their median, shrunk towards those of a logistic distribution."""
    learned, logistic = deciles - deciles[..., MEDIAN, None], logistic_quantiles(DECILES)
    return learned * (weight + ALMOST_ZERO) + logistic * (1 - weight)


def _distance(shape: Any, quantile: float) -> Any:
    """Return a quantile minus the median, interpolating the deciles on the logit scale."""
    positions, (position,) = logistic_quantiles(DECILES), logistic_quantiles([quantile])
    lower = int(np.clip(np.searchsorted(positions, position) - 1, 0, len(DECILES) - 2))
    beyond = float((position - positions[lower]) / (positions[lower + 1] - positions[lower]))
    gap = shape[..., lower + 1] - shape[..., lower]
    return shape[..., lower] + gap * beyond


def _best_factor(quantiles: list[float], errors: np.ndarray, shape: np.ndarray, n: float) -> float:
    """Return the posterior mode of one factor for all `quantiles`, under the pinball loss."""
    losses = np.zeros(len(_LOG_FACTORS))
    for each in quantiles:
        misses = errors - np.exp(_LOG_FACTORS)[:, None] * _distance(shape, each)
        losses += pinball(misses, each).mean(axis=1)
    prior = np.log(_PRIOR_FACTOR)
    prior_std = np.where(prior > _LOG_FACTORS, _PRIOR_STD_BELOW, _PRIOR_STD_ABOVE)
    return np.exp(posterior_mode(_LOG_FACTORS, losses, n, prior, prior_std))


def find_intermittent(
    training: Windows, forecast: Callable[[Windows, np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return, for each target, whether it is often zero and `with_zeros` keeps its accuracy."""
    has_zeros = np.asarray(np.mean(training.table.labels == 0, axis=0) >= _ZERO_LABELS)
    if not (has_zeros.any() and training):
        return has_zeros

    def read(windows: Windows, steps: np.ndarray) -> tuple[np.ndarray, ...]:
        plain = forecast(windows, steps)
        return plain, with_zeros(plain, 0.5, chance_of_zero(windows, steps, has_zeros), windows)

    sample = Sample.draw(training, _ZERO_SAMPLE_SIZE)
    plain, zeroed = (np.nansum(np.abs(x - sample.labels), axis=(0, 1)) for x in sample.gather(read))
    return np.asarray(has_zeros & (zeroed <= _ZERO_MARGIN * plain))


def chance_of_zero(history: History, steps: np.ndarray, is_intermittent: np.ndarray) -> Any:
    """Return the intermittent targets' probability of a zero, or `None` if there are none."""
    if not is_intermittent.any():
        return None
    return probability_of_zero(history, steps) * is_intermittent.astype(float)


def with_zeros(quantile: Any, probability: float, of_zero: Any, history: History) -> Any:
    """Lower a quantile to zero where its `probability` is below that of a zero."""
    if of_zero is None:
        return quantile
    xp, excess = history.xp, quantile - history.zero
    weight = xp.clip((of_zero - float(probability)) / _ZERO_RAMP, 0.0, 1.0)
    return quantile - weight * xp.maximum(excess, xp.zeros_like(excess))


def mean_with_zeros(mean: Any, bases: BaseForecasts, of_zero: Any, xp: Any) -> Any:
    """Where zeros are common the median says little of the mean, so use simple smoothing's."""
    if of_zero is None or bases.smoothed is None:
        return mean
    smoothed = or_else(bases.smoothed.slowest, mean, xp)
    return mean + (smoothed - mean) * xp.clip(of_zero / _OFTEN_ZERO, 0.0, 1.0)
