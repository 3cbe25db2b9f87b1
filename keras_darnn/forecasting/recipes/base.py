"""The interface of a recipe, and the squared error that all recipes log.

Nothing outside this folder asks which recipe it has.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import keras

from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.splits import Windowing
from keras_darnn.forecasting.data.windows import History, Windows, WindowSpec
from keras_darnn.forecasting.layers import squared_error
from keras_darnn.forecasting.progress import Progress
from keras_darnn.forecasting.recipes.batches import Batches, TrainingDefaults
from keras_darnn.model import AttentionModel

# From the inputs of a recipe's model to its output, on NumPy arrays or on tensors.
Network: TypeAlias = Callable[[list[Any]], Any]


class Forecasts(NamedTuple):
    values: list[Any]  # the point forecast, and then each quantile
    mean: Any
    baselines: dict[str, Any]  # by name, the forecasts of simpler parts of the recipe

    def with_mean(self, is_wanted: bool) -> list[Any]:
        return [*self.values, self.mean] if is_wanted else self.values


class Recipe(Protocol):
    """What a fitted recipe provides. Forecasts are standardized `(windows, horizon, targets)`.

    These methods run on NumPy in float64, so that small changes of large values survive, and on
    `keras.ops` inside an exported model.
    """

    name: ClassVar[str]  # in saved files and fingerprints, where it never changes its meaning
    windowing: ClassVar[Windowing]

    @property
    def uses_network(self) -> bool:
        """Whether the network has any part in the forecasts."""

    def encode(self, history: History) -> list[Any]:
        """Return the inputs of the model, as it is trained and saved."""

    def for_forecasting(self, model: keras.Model) -> keras.Model:
        """Return `model`, or one that shares its weights, for `forecast` to run as `network`."""

    def forecast(self, history: History, network: Network) -> Forecasts:
        """Return the point forecast, the calibrated quantiles, and the recipe's own baselines."""

    def get_config(self) -> dict[str, Any]:
        """Return what was learned outside the network, for saving."""

    @classmethod
    def from_config(cls, spec: WindowSpec, config: dict[str, Any]) -> Self:
        """Undo `get_config`."""


class TrainableRecipe(Recipe, Protocol):
    """A recipe that can be fitted. `TrainingRun` calls these methods."""

    has_baseline: ClassVar[bool]  # whether it can forecast with an untrained network
    # The default `validation`. With `None`, rows are held out first and trained on in the end.
    default_validation: ClassVar[float | None]
    # The optimizer's defaults.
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
        """Fit the parts outside the network. Return the recipe, and its untrained network."""

    def untrained_losses(self, training: Windows, validation: Windows) -> dict[str, float] | None:
        """Return the untrained network's logs if training is unlikely to help, or else `None`."""

    def training_defaults(self) -> TrainingDefaults:
        """Return the default epochs, batch size and patience."""

    def optimizer(self, learning_rate: float, weight_decay: float) -> keras.Optimizer:
        """Return a new optimizer."""

    def compile(self, model: keras.Model, optimizer: keras.Optimizer, loss: Any = None) -> None:
        """Compile with `optimizer`, the metric "mse", and `loss` if the recipe can use it."""

    def callbacks(self) -> list[keras.callbacks.Callback]:
        """Return new callbacks for one fit. They run before the user's."""

    def batches(self, windows: Windows, batch_size: int, *, for_training: bool) -> Batches:
        """Return one epoch of inputs and labels."""

    def calibrated(
        self,
        network: Network | None,
        training: Windows,
        validation: Windows,
        quantiles: Sequence[float],
        notes: Notes,
    ) -> Self:
        """Return the recipe calibrated on held-out errors. An untrained `network` is `None`."""

    def refitted(self, everything: Windows, progress: Progress) -> Self:
        """Return the recipe with the parts outside the network refitted on all rows."""


def mse_metric() -> keras.metrics.Metric:
    return keras.metrics.MeanMetricWrapper(squared_error, name="mse")
