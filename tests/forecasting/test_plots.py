import numpy as np
import pytest
from support import shop


def test_the_forecast_plot_shows_the_band_and_the_last_value(shop_forecaster):
    frame = shop()
    (axes,) = shop_forecaster.plot_forecast(frame, -20, step=2, refit=False).axes
    actual, forecast, last = axes.lines
    np.testing.assert_array_equal(actual.get_ydata(), frame["sales"].iloc[-19:])
    np.testing.assert_array_equal(last.get_ydata(), frame["sales"].iloc[-21:-2])
    np.testing.assert_array_equal(
        forecast.get_ydata(), shop_forecaster.backtest(frame, -20, refit=False)["forecast"][1::2]
    )
    assert last.get_label().startswith("last value")
    assert [band.get_label() for band in axes.collections] == ["q0.1 to q0.9"]
    with pytest.raises(ValueError, match="`step` must be from 1 to 2"):
        shop_forecaster.plot_forecast(frame, -20, step=3, refit=False)


def test_the_prediction_plot_shows_the_recent_past_and_the_band_ahead(shop_forecaster):
    past, future = shop()[:-2], shop()[-2:]
    (axes,) = shop_forecaster.plot_prediction(past, future).axes
    observed, forecast = axes.lines
    expected = shop_forecaster.predict(past, future)
    np.testing.assert_array_equal(observed.get_ydata(), past["sales"][-72:])
    np.testing.assert_array_equal(forecast.get_xdata(), future.index)
    np.testing.assert_array_equal(forecast.get_ydata(), expected["forecast"])
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights) == {*expected["q0.1"], *expected["q0.9"]}


def test_the_learning_curve(shop_forecaster):
    validation = shop_forecaster.plot_history().axes[0].lines[1]
    assert list(validation.get_ydata()) == shop_forecaster.history["val_mse"]
