"""Recipes: how a network is built and trained, and how its output becomes a forecast."""

from keras_darnn.forecasting.recipes.base import Recipe, TrainableRecipe
from keras_darnn.forecasting.recipes.default import DefaultRecipe
from keras_darnn.forecasting.recipes.paper import PaperRecipe

RECIPES: dict[str, type[TrainableRecipe]] = {"default": DefaultRecipe, "paper": PaperRecipe}

__all__ = ["RECIPES", "Recipe", "TrainableRecipe"]
