"""The ways from a history to a network, and from its output to a forecast."""

from keras_darnn.recipes.default import DefaultRecipe, Format3Recipe
from keras_darnn.recipes.paper import PaperRecipe
from keras_darnn.recipes.protocol import Recipe, TrainableRecipe
from keras_darnn.recipes.residual import ResidualRecipe

# By the name that `Forecaster` takes.
RECIPES: dict[str, type[TrainableRecipe]] = {"default": DefaultRecipe, "paper": PaperRecipe}
# By the name that saved files hold, which never changes its meaning.
SAVED_RECIPES: dict[str, type[Recipe]] = {
    "default": DefaultRecipe,
    "seasonal": Format3Recipe,
    "paper": PaperRecipe,
    "residual": ResidualRecipe,
}
# For backups and searches that began with format 3.
FORMAT_3_RECIPES: dict[str, type[TrainableRecipe]] = {**RECIPES, "default": Format3Recipe}

__all__ = ["FORMAT_3_RECIPES", "RECIPES", "SAVED_RECIPES", "Recipe", "TrainableRecipe"]
