"""The ways from windows of levels to a network, and from its output to a forecast."""

from keras_darnn.recipes.default import DefaultRecipe
from keras_darnn.recipes.paper import PaperRecipe
from keras_darnn.recipes.protocol import Recipe

RECIPES: dict[str, type[Recipe]] = {"default": DefaultRecipe, "paper": PaperRecipe}

__all__ = ["RECIPES", "Recipe"]
