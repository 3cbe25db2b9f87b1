"""Forecast the temperature at JFK a day ahead, and draw the result."""

from pathlib import Path

from keras_darnn import Forecaster, datasets

weather = datasets.load_weather("JFK")
test_start = "2013-11-01"

forecaster = Forecaster("temp", horizon=24, quantiles=[0.1, 0.9], seed=0)
forecaster.fit(weather[weather.index < test_start], verbose=2)

scores = forecaster.evaluate(weather, test_start, by_step=False).set_index("method")
print(f"\nTest errors in °F from {test_start}, over the next 24 hours:")
print(scores[["rmse", "mae", "coverage"]].round(2).to_string(na_rep=""))

folder = Path("demo-output")
folder.mkdir(exist_ok=True)
forecaster.plot_prediction(weather[:"2013-11-14"]).savefig(folder / "forecast.png")
forecaster.explain(weather, test_start).plot().savefig(folder / "attention.png")
forecaster.plot_history().savefig(folder / "learning-curve.png")
print(f"\nWrote forecast.png, attention.png and learning-curve.png in {folder}/")
