"""The default recipe: a regression of simple forecasts, and a DA-RNN that learns what it leaves.

    forecast = anchor + unit × share × network

- `survey` reads the history: simple forecasts of each step, and how the known channels differ.
- `combination` weighs those into one seasonal forecast, and `near_term` fits the linear path.
- `anchor` blends the two, and judges the size of their errors, the *unit*.
- `encoding` makes the inputs of `network`, which gives deciles of the anchor's error in that unit.
- `calibration` decides on held-out rows what share of the network's correction to keep, and how
  far to widen its quantiles. `evidence` says how much such rows can prove.

Arrays have the axes `(windows, steps, targets, ...)`. All steps and targets share the network's
weights, so that every label is a sample, and a few steps of a window can be trained on alone.
"""

from keras_darnn.recipes.default.recipe import DefaultRecipe

__all__ = ["DefaultRecipe"]
