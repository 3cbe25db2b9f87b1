"""Fitting one regression for each target and step."""

from dataclasses import dataclass

import numpy as np

from keras_darnn.data.windows import Windows
from keras_darnn.recipes.linear.ridge import Samples, fit_ridge
from keras_darnn.recipes.linear.terms import Terms

_MOST_WINDOWS = 20_000
# The error and the spread become units, which a perfect fit must not shrink to float32's rounding.
_LEAST_SPREAD = 1e-12
_LEAST_ERROR_OVER_SPREAD = 1e-4


@dataclass(frozen=True)
class LinearPath:
    """`kernel` reads the flattened changes, then the last levels, for every step and target."""

    kernel: np.ndarray  # (span * channels + channels, horizon * targets)
    bias: np.ndarray  # (horizon * targets,)
    # For each target, over the training windows:
    error: np.ndarray  # the root mean squared error
    centre: np.ndarray  # the mean change
    spread: np.ndarray  # the standard deviation of the change


def fit_linear_path(training: Windows, validation: Windows, change_gain: np.ndarray) -> LinearPath:
    geometry = training.geometry
    terms = Terms(geometry)
    x, y = _terms_and_changes(training, terms, change_gain)
    x_validation, y_validation = _terms_and_changes(validation, terms, change_gain)

    kernel = np.zeros((len(terms.kept), geometry.horizon, geometry.targets))
    bias = np.zeros((geometry.horizon, geometry.targets))
    for target in range(geometry.targets):
        priors = terms.priors(target)
        for steps in _step_groups(y[..., target]):
            samples = _labelled(x, y[:, steps, target])
            if len(samples.x) < 2:
                continue
            held_out = _labelled(x_validation, y_validation[:, steps, target])
            solution = fit_ridge(samples, held_out if len(held_out.x) else samples, priors)
            kernel[..., target][np.ix_(terms.kept, steps)] = solution[:-1]
            bias[steps, target] = solution[-1]

    forecasts = np.tensordot(x, kernel[terms.kept], 1) + bias
    error = np.array([_root_mean_square(errors) for errors in (y - forecasts).T])
    spread = np.fmax(np.hypot(forecasts.std(axis=(0, 1)), error), _LEAST_SPREAD)
    return LinearPath(
        kernel=kernel.reshape(len(kernel), -1),
        bias=bias.ravel(),
        error=np.maximum(error, _LEAST_ERROR_OVER_SPREAD * spread),
        centre=forecasts.mean(axis=(0, 1)),
        spread=spread,
    )


def _terms_and_changes(
    windows: Windows, terms: Terms, change_gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`(windows, terms)`, and each label less the last value: `(windows, horizon, targets)`."""
    x, y = [], []
    for chunk in windows.thinned(_MOST_WINDOWS).chunks():
        levels = chunk.inputs()
        x.append(terms.values(levels, change_gain))
        y.append(chunk.labels() - windows.geometry.last_targets(levels))
    return np.concatenate(x), np.concatenate(y)


def _step_groups(y: np.ndarray) -> list[np.ndarray]:
    """Fit all steps together, unless missing labels leave few windows with all of them."""
    steps = np.arange(y.shape[1])
    incomplete = np.isnan(y).any(axis=1)
    return [steps] if incomplete.mean() < 0.5 else [np.array([step]) for step in steps]


def _labelled(x: np.ndarray, y: np.ndarray) -> Samples:
    return Samples(x, y).take(~np.isnan(y).any(axis=1))


def _root_mean_square(errors: np.ndarray) -> float:
    seen = errors[~np.isnan(errors)]
    return float(np.sqrt(np.mean(seen**2))) if seen.size else 0.0
