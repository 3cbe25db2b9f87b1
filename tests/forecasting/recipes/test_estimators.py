"""Each of the default recipe's estimators alone, on data whose true parameters are known."""

import numpy as np
import pandas as pd
import pytest

from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.schema import Request, Schema
from keras_darnn.forecasting.data.splits import VariableLookback, with_all_labels
from keras_darnn.forecasting.layers import DECILES, logistic_quantiles
from keras_darnn.forecasting.progress import Progress
from keras_darnn.forecasting.recipes.autoregression import Autoregression
from keras_darnn.forecasting.recipes.base_forecasts import base_forecasts
from keras_darnn.forecasting.recipes.baseline import laplace_regression
from keras_darnn.forecasting.recipes.estimation import (
    BaselineOptions,
    Sample,
    at_steps,
    boosted_residuals,
    correction_weights,
    effective_size,
    knots,
)
from keras_darnn.forecasting.recipes.smoothing import probability_of_zero, smooth
from keras_darnn.forecasting.recipes.uncertainty import Calibration, scale_regression

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
STEPS = np.arange(1, 7)[None]


def windows_of(y, seasons=(), horizon=6, series=None, **drivers):
    frame = pd.DataFrame({"y": y, **drivers} | ({} if series is None else {"id": series}))
    key = None if series is None else "id"
    request = Request(["y"], None, [], [], key, 4, horizon, 5, VariableLookback(), seasons, 96)
    return with_all_labels(Schema.fit(request, frame, None, Notes())[1])


def last_of(y, seasons=()):
    return windows_of(y, seasons).at_rows(np.array([len(y) - 1]))


def smoothed(y, seasons=()):
    """Simple, Theta, damped and averaged, in the data's units."""
    window = last_of(y, seasons)
    return [window.to_original_scale(x)[0, :, 0] for x in smooth(window, STEPS).forecasts]


def test_smoothing_of_a_line_keeps_none_half_or_all_of_its_slope():
    simple, theta, _, averaged = smoothed(5 + 2.0 * np.arange(40))
    rise = 2 * np.cumsum(0.99 ** STEPS[0])
    np.testing.assert_allclose(
        [simple, theta, averaged], [83 + k * rise for k in (0, 0.5, 1)], 1e-3
    )


@pytest.mark.parametrize("alpha", [0.12, 0.45, 1.0])
def test_smoothing_is_nearly_as_good_as_the_true_filter(alpha):
    errors = np.random.default_rng(0).normal(size=1500)
    level = alpha * np.cumsum(errors)
    windows = windows_of(np.r_[0, level[:-1]] + errors)[100:]
    result = smooth(windows, STEPS[:, :1])
    forecasts = windows.to_original_scale(result.forecasts[0])[:, 0, 0]
    assert np.sqrt(np.mean((forecasts - level[windows.origins]) ** 2)) < 0.25
    mean_error = np.mean(result.error / windows.scaling.inverse_std[0, 0])
    assert mean_error == pytest.approx(np.sqrt(2 / np.pi), rel=0.06)


@pytest.mark.parametrize("rows", [41, 96])
def test_a_season_multiplies_a_positive_level_and_adds_to_any_other(rows):
    t = np.arange(rows + 6)
    line, wave = 100 + 4 * t, np.sin(2 * np.pi * t / 12)
    for y in (line * (1 + 0.3 * wave), line - 300 + 60 * wave):
        assert np.abs(smoothed(y[:rows], [12])[3] - y[rows:]).max() < 0.025 * line[-1]


def test_noise_gets_no_season():
    windows = windows_of(np.random.default_rng(0).normal(50, 1, 1000), [7])[100:]
    simple = windows.to_original_scale(smooth(windows, STEPS).forecasts[0])
    assert simple.std(axis=1).mean() < 0.05  # Unshrunk indices would have 0.3.


def test_the_probability_of_zero_is_by_phase_only_where_phases_differ():
    draws = np.random.default_rng(0).random(700)
    flat, weekly = np.full(700, 0.7), np.resize([0.05] * 5 + [0.95] * 2, 700)
    for truth in (flat, weekly):
        windows = windows_of(3.0 * (draws > truth), [7])[100:-6]
        errors = probability_of_zero(windows, STEPS)[..., 0] - truth[windows.label_rows]
        assert np.abs(errors).mean() < 0.08


def test_the_base_forecasts_of_a_ramp():
    window = last_of(np.arange(90.0), [6])
    bases = base_forecasts(window, STEPS, np.ones(1), BaselineOptions(trend_damping=None))
    first_step = [window.to_original_scale(x)[0, 0, 0] for x in bases.unfilled]
    # Means of 1, 3, 12, 24 and 84 rows, two trend lines, and the last cycle.
    np.testing.assert_allclose(first_step[:8], [89, 88, 83.5, 77.5, 47.5, 90, 90, 84])


def test_laplace_regression_recovers_coefficients_or_keeps_its_prior():
    random, truth, prior = np.random.default_rng(0), np.array([0.6, -0.3, 0]), np.full(3, 0.2)
    x = random.normal(size=(4000, 3))
    y = x @ truth + random.laplace(0, 0.5, 4000)
    y[:20] += 50
    np.testing.assert_allclose(laplace_regression(x, y, prior, np.ones(3), 4000), truth, atol=0.03)
    np.testing.assert_allclose(laplace_regression(x, y, prior, prior / 9, 2), prior, atol=0.01)


def test_the_autoregression_recovers_a_lagged_effect():
    x, noise = np.random.default_rng(0).normal(size=(2, 1500))
    windows = windows_of(np.cumsum(2 * np.roll(x, 2) + 0.1 * noise), horizon=1, x=np.cumsum(x))[5:]
    gain = 1 / windows.next_changes().std(axis=0)
    model = Autoregression.unfitted(windows.spec, gain)
    model = model.fitted(windows, None, None, np.array([0]), Progress(0))
    changes = model.changes(windows)[:, 0, 0] / windows.scaling.inverse_std[0, 0]
    np.testing.assert_allclose(changes, 2 * x[windows.origins - 1], atol=0.1)


def test_scale_regression_recovers_slopes_and_intercept():
    random = np.random.default_rng(0)
    x = random.normal(size=(8000, 2))
    sizes = random.exponential(np.exp(x @ [0.8, -0.2] + 0.5))
    found = scale_regression(x, sizes, np.zeros(2), weight=1000)
    np.testing.assert_allclose(found, [0.8, -0.2, 0.5], atol=0.04)


def test_a_correction_gets_the_weight_that_the_errors_bear_out():
    random = np.random.default_rng(0)
    sample = Sample.draw(windows_of(random.normal(size=4000), horizon=1), 4000)
    corrections, noise = random.normal(size=(2, *sample.labels.shape))
    weights = correction_weights(sample, 0.3 * corrections + noise, corrections, 0.8, untested=0)
    assert weights.item() == pytest.approx(0.3, abs=0.06)


@pytest.mark.parametrize("recent", [1.0, 0.5])
def test_calibration_finds_the_quantiles_of_the_errors(recent):
    random = np.random.default_rng(0)
    windows = windows_of(random.normal(size=5000), horizon=1)
    sample = Sample.draw(windows, 5000)
    errors = random.normal(0, 3, sample.labels.shape)
    deciles = np.zeros((*errors.shape, 1)) + logistic_quantiles(DECILES)
    recent_errors, is_skewed = np.full((1, 1, 1), recent), np.array([False])
    fitted = Calibration.fit(
        [0.1, 0.975], sample, errors, deciles, recent_errors, windows, is_skewed
    )
    _, _, *band = fitted.apply(deciles[:1], sample.steps[:1], 1, np)
    band = np.ravel(band) * recent**fitted.recent_power
    np.testing.assert_allclose(band, [-1.2816 * 3, 1.96 * 3], rtol=0.06)


def test_boosting_finds_an_interaction_and_nothing_in_noise():
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(1500, 20)), random.normal(0, 0.5, 1500)
    for signal in (x[:, 3] * x[:, 11], 0):
        y = signal + noise
        residuals = boosted_residuals(x[:1000], y[:1000], x[1000:], y[1000:])
        assert residuals.std() == pytest.approx(0.5, rel=0.12)


def test_knots_interpolation_and_effective_size():
    assert list(knots(24)) == [1, 3, 9, 24]
    by_step = at_steps(np.log(knots(24)), np.arange(1, 25), 24)
    np.testing.assert_allclose(by_step, np.log(np.arange(1, 25)), atol=1e-12)
    panel = windows_of(np.arange(1.0, 405), series=np.repeat(range(4), 101))
    assert effective_size(panel) == 400 / 2
