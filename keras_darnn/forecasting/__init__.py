"""`Forecaster`, which runs `data` and a recipe to get from a DataFrame to forecasts.

- `forecaster` is the public class, and `settings` checks its arguments.
- `training` makes one run, with `callbacks` and `devices`. Its result is a `Fitted`.
- `evaluation`, `explanation`, `saving` and `export` each work on a `Fitted`.
- `backtesting` chooses the `Fitted` for each origin of a backtest.
"""
