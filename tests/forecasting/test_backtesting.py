"""No score comes from rows that the model was trained on."""

import numpy as np
import pandas as pd
import pytest

from keras_darnn import DataWarning, Forecaster

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
NOISE = pd.DataFrame(
    np.random.default_rng(0).normal(size=(80, 4)),
    pd.date_range("2024-01-01", periods=80),
    ["y", "a", "b", "c"],
)


def fit(frame, **arguments):
    forecaster = Forecaster("y", known=["a", "b", "c"], horizon=2, units=2, seed=0, **arguments)
    return forecaster.fit(frame, verbose=0, time_limit=0.001)


@pytest.mark.parametrize("frame", [NOISE, NOISE.reset_index(drop=True)], ids=["times", "rows"])
def test_a_start_among_the_training_rows_gives_the_scores_of_a_fit_before_it(frame, tmp_path):
    fit(frame).save(tmp_path / "model.keras")
    forecaster, honest = Forecaster.load(tmp_path / "model.keras"), fit(frame[:-30])
    replayed = forecaster.backtest(frame, -30, refit=False)
    with pytest.warns(DataWarning, match="fitted a copy on earlier rows"):
        pd.testing.assert_frame_equal(forecaster.evaluate(frame, -30), honest.evaluate(frame, -30))
    backtest = forecaster.backtest(frame, -30)
    pd.testing.assert_frame_equal(backtest, honest.backtest(frame, -30))
    assert not np.allclose(backtest["forecast"], replayed["forecast"])
    pd.testing.assert_frame_equal(forecaster.backtest(frame, -30, refit=False), replayed)


@pytest.mark.parametrize("frame", [NOISE, NOISE.reset_index(drop=True)], ids=["times", "rows"])
def test_later_rows_are_forecast_by_the_fitted_model(frame):
    forecaster = fit(frame[:40])
    for later in (frame, frame[35:]):
        replayed = forecaster.backtest(later, -20, refit=False)
        pd.testing.assert_frame_equal(forecaster.backtest(later, -20), replayed)


def test_a_number_fits_again_every_so_many_origins():
    backtest = fit(NOISE[:30]).backtest(NOISE, 70, refit=5)
    expected = [fit(NOISE[:70]).backtest(NOISE[:76], 70), fit(NOISE[:75]).backtest(NOISE, 75)]
    pd.testing.assert_frame_equal(backtest, pd.concat(expected, ignore_index=True))


def test_a_copy_sees_no_series_rows_from_start_on():
    frame = pd.concat([NOISE.assign(id="long"), 2 * NOISE[20:70]]).fillna("short")
    honest = fit(frame[frame.index < "2024-03"], series="id").backtest(frame, "2024-03-01")
    pd.testing.assert_frame_equal(fit(frame, series="id").backtest(frame, "2024-03-01"), honest)


@pytest.mark.parametrize("refit", [0, "yes", 1.5])
def test_a_bad_refit_is_refused(refit):
    with pytest.raises(ValueError, match="`refit`"):
        fit(NOISE).backtest(NOISE, 70, refit=refit)
