"""The optional `Forecaster`, from a DataFrame or a file to forecasts.

`import keras_darnn` runs this file on its way to `layers`, so it must import nothing.

- `forecaster` is the public class, and `settings` checks its arguments.
- `reading` turns a file into a frame, `times` finds its frequency, and `data` cuts it into windows.
- `recipes` build a network from `layers`, and turn its output into forecasts.
- `training` makes one run, with `callbacks` and `devices`. Its result is a `Fitted`.
- `backtesting`, `evaluation`, `explanation`, `saving` and `export` each work on a `Fitted`.
- `tuning` searches over runs, and `command` is `keras-darnn`.
- `compat` has what only the files of earlier releases need.
"""
