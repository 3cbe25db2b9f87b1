"""What a recipe must provide. Nothing outside this package asks which recipe it has."""

from collections.abc import Sequence
from typing import Any, ClassVar, Protocol, Self

import keras

from keras_darnn._progress import Progress
from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import History
from keras_darnn.data.notes import Notes
from keras_darnn.data.windowing import Windowing
from keras_darnn.data.windows import Windows
from keras_darnn.model import AttentionModel
from keras_darnn.recipes.batches import Batches, Schedule


class Network(Protocol):
    def __call__(self, inputs: list[Any], layer: str | None = None) -> Any:
        """The output of the recipe's model, or of one of its layers, in the type of `inputs`."""


class Recipe(Protocol):
    """Forecasts are standardized, and shaped `(windows, horizon, targets)`.

    These methods run on NumPy in float64, so that small changes of large values survive, and on
    `keras.ops` inside an exported model.
    """

    windowing: ClassVar[Windowing]

    @property
    def uses_network(self) -> bool:
        """Whether the network has any part in the forecasts."""

    def encode(self, history: History) -> list[Any]:
        """Inputs for the model as it is trained and saved."""

    def for_forecasting(self, model: keras.Model) -> keras.Model:
        """That model, or one that shares its weights, for `forecast` to run as its `network`."""

    def forecast(self, history: History, network: Network) -> list[Any]:
        """The forecast, and then each quantile that the recipe was calibrated for."""

    def baselines(self, history: History, network: Network) -> dict[str, Any]:
        """By name, the forecasts of simpler parts of the recipe."""

    def get_config(self) -> dict[str, Any]:
        """What was learned outside the network, for saving."""

    @classmethod
    def from_config(cls, geometry: Geometry, config: dict[str, Any]) -> Self:
        """Undo `get_config`."""


class TrainableRecipe(Recipe, Protocol):
    """A training run calls these in their order."""

    identity: ClassVar[str]  # for the fingerprints of backups and searches
    has_baseline: ClassVar[bool]  # whether it can forecast with an untrained network
    # What to hold out unless the user says. `None` is for choosing, and trains on all in the end.
    default_validation: ClassVar[float | None]
    # The optimizer's settings, unless the user says.
    learning_rate: ClassVar[float]
    weight_decay: ClassVar[float]
    monitor: ClassVar[str]  # the entry of the logs by which epochs are compared

    @classmethod
    def fit(
        cls,
        training: Windows,
        validation: Windows,
        layer_options: dict[str, Any],
        progress: Progress,
    ) -> tuple[Self, AttentionModel]:
        """Learn what needs no gradient. Return the recipe, and its untrained network."""

    def untrained_losses(self, training: Windows, validation: Windows) -> dict[str, float] | None:
        """The logs of the untrained network if training is unlikely to help, and else `None`."""

    def schedule(self) -> Schedule:
        """How to train, where the user does not say."""

    def optimizer(self, learning_rate: float, weight_decay: float) -> keras.Optimizer:
        """A new one."""

    def compile(self, model: keras.Model, optimizer: keras.Optimizer, loss: Any = None) -> None:
        """Set the optimizer, the metric "mse", and the recipe's loss unless `loss` can serve."""

    def callbacks(self) -> list[keras.callbacks.Callback]:
        """New callbacks for one fit. They run before the user's."""

    def batches(self, windows: Windows, batch_size: int, *, for_training: bool) -> Batches:
        """One epoch of inputs and labels."""

    def calibrated(
        self,
        network: Network | None,
        training: Windows,
        validation: Windows,
        quantiles: Sequence[float],
        notes: Notes,
    ) -> Self:
        """The recipe, adjusted to its errors. `network` is `None` if it was not trained."""

    def refitted(self, everything: Windows, progress: Progress) -> Self:
        """The recipe, once what needs no gradient has learned from the held-out rows too."""
