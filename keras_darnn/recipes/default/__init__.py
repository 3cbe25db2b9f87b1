"""The default recipe: a linear path, and a DA-RNN that learns what it leaves."""

from keras_darnn.recipes.default.recipe import DefaultRecipe

__all__ = ["DefaultRecipe"]
