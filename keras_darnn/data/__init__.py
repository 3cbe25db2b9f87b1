"""From a DataFrame to windows of standardized numbers. Nothing here knows of the network.

`schema` runs the other modules in order: the user's *frame* is sorted (`Rows`), laid on the clock's
steps and filled (`Table`), standardized (`Scaling`), and cut into `Windows` as the
recipe's `Windowing` says. That may have the targets adjusted for `Effects` and `Outliers`.

Words, as this package uses them:

- A *column* is one of the frame's, and a *cell* is its entry in one row, as the user gave it.
- A *channel* is one of the table's columns of numbers. A text column gives one per category.
- A *value* is a number in the data's units, and a *level* is a standardized value.
- A *label* is a target's value that was observed, not filled in.
- A *step* is the clock's distance between two rows. A *gap* is a run of steps with no label.
- A *stretch* is a run of one series' rows with no gap of more than `max_gap` steps.
- An *origin* is the row that a forecast is made from: the last whose target it may read.
- A *window* is the newest rows of all channels that a forecast reads, `window` of them up to its
  origin. Its *history* goes further back, `lookback` steps, in the targets and known channels.
- A *season* is a number of steps after which a series tends to repeat. A *cycle* is one turn of it.
"""
