"""The ways from a history to a network, and from its output to a forecast."""

from keras_darnn.recipes.default import DefaultRecipe
from keras_darnn.recipes.paper import PaperRecipe
from keras_darnn.recipes.protocol import Recipe, TrainableRecipe
from keras_darnn.recipes.residual import ResidualRecipe

# By the name that `Forecaster` takes.
RECIPES: dict[str, type[TrainableRecipe]] = {"default": DefaultRecipe, "paper": PaperRecipe}
# By the name that saved files hold, which never changes its meaning.
SAVED_RECIPES: dict[str, type[Recipe]] = {
    "seasonal": DefaultRecipe,
    "paper": PaperRecipe,
    "residual": ResidualRecipe,
}

__all__ = ["RECIPES", "SAVED_RECIPES", "Recipe", "TrainableRecipe"]
