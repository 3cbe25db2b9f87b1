"""The linear path: a ridge regression of the target's change, fitted in closed form.

It reads every channel's recent changes and its last level. Changes carry a trend past the training
range, and levels pull a stationary series back. How far to trust each is left to validation rows.
"""

from keras_darnn.recipes.linear.path import LinearPath, fit_linear_path
from keras_darnn.recipes.linear.terms import changes_of

__all__ = ["LinearPath", "changes_of", "fit_linear_path"]
