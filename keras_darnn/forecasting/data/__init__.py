"""From a DataFrame to windows of standardized values. Nothing here imports Keras.

`Schema.fit` runs the other modules, roughly in this order:

- `time_axis` finds the time and series columns, and `frames` sorts and encodes the rows.
- `table` puts them on the steps of the inferred frequency, and fills gaps from the past.
- `scaling` standardizes each channel, and `seasons` finds the seasonal periods.
- `mistakes` finds what would be misread, such as -999, and `bounds` the range of each target.
- `effect_search` finds `effects`. With `outliers`, `adjustment` takes them out of the targets.
- `windows` gathers the rows around each forecast origin, and `splits` holds some out.

`future` makes the windows for `predict`, and `trained_rows` records what a backtest must not score.

A channel is one numeric input: a numeric column gives one, and a text column one for each category.
Drivers are past covariates, and known columns are future covariates. A label is a target's value
that was observed and not filled in.
"""
