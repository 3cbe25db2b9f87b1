"""Forecast the temperature at JFK three hours ahead, and draw the result."""

from pathlib import Path

import numpy as np

from keras_darnn import Forecaster, datasets

weather = datasets.load_weather("JFK")
angle = 2 * np.pi * weather.index.hour / 24
weather = weather.assign(hour_sin=np.sin(angle), hour_cos=np.cos(angle))
test_start = "2013-11-01"

forecaster = Forecaster(
    "temp", known=["hour_sin", "hour_cos"], window=12, horizon=3, quantiles=[0.1, 0.9], seed=0
)
forecaster.fit(weather[weather.index < test_start], epochs=20)

scores = forecaster.evaluate(weather, test_start)
print(f"\nTest RMSE in °F from {test_start}, by hours ahead:")
print(scores.pivot(index="method", columns="step", values="rmse").round(2))

folder = Path("demo-output")
folder.mkdir(exist_ok=True)
forecaster.plot_forecast(weather, "2013-12-21", step=3).savefig(folder / "forecast.png")
forecaster.explain(weather, test_start).plot().savefig(folder / "attention.png")
forecaster.plot_history().savefig(folder / "learning-curve.png")
print(f"\nWrote forecast.png, attention.png and learning-curve.png in {folder}/")
