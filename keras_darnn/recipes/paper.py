"""The paper's recipe: the bare model on standardized values, with the paper's optimizer."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Self

import keras
import numpy as np

from keras_darnn._progress import Progress
from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import History
from keras_darnn.data.notes import Notes
from keras_darnn.data.windowing import FixedWindows, Windowing
from keras_darnn.data.windows import Windows
from keras_darnn.model import DARNN, paper_optimizer
from keras_darnn.recipes.batches import Batches, Draws, Schedule
from keras_darnn.recipes.intervals import Intervals, Outcomes, intervals_from, with_quantiles
from keras_darnn.recipes.losses import mse_metric, squared_error
from keras_darnn.recipes.protocol import Network

_CALIBRATION_WINDOWS = 4096


@dataclass(frozen=True)
class PaperRecipe:
    windowing: ClassVar[Windowing] = FixedWindows()
    identity: ClassVar[str] = "PaperRecipe"
    uses_network: ClassVar[bool] = True
    has_baseline: ClassVar[bool] = False
    default_validation: ClassVar[float | None] = 0.1
    learning_rate: ClassVar[float] = 0.001
    weight_decay: ClassVar[float] = 0.0
    monitor: ClassVar[str] = "val_mse"

    geometry: Geometry
    intervals: Intervals | None = None

    @classmethod
    def fit(
        cls,
        training: Windows,
        validation: Windows,
        layer_options: dict[str, Any],
        progress: Progress,
    ) -> tuple[Self, DARNN]:
        geometry = training.geometry
        model = DARNN(
            window=geometry.span,
            n_drivers=geometry.channels - geometry.attended.start,
            n_targets=geometry.targets,
            history_steps=geometry.window,
            horizon=geometry.horizon,
            **layer_options,
        )
        return cls(geometry), model

    def encode(self, history: History) -> list[Any]:
        levels = history.inputs()
        return [levels[:, :, self.geometry.attended], self.geometry.past_targets(levels)]

    def for_forecasting(self, model: keras.Model) -> keras.Model:
        return model

    def forecast(self, history: History, network: Network) -> list[Any]:
        return with_quantiles(self.intervals, history, network(self.encode(history)))

    def baselines(self, history: History, network: Network) -> dict[str, Any]:
        return {}

    def untrained_losses(self, training: Windows, validation: Windows) -> None:
        return None

    def schedule(self) -> Schedule:
        # A few hundred steps can pass before the attention finds its drivers.
        return Schedule(epochs=100, batch_size=128, patience_steps=250)

    def optimizer(self, learning_rate: float, weight_decay: float) -> keras.Optimizer:
        return paper_optimizer(learning_rate, weight_decay or None)

    def compile(self, model: keras.Model, optimizer: keras.Optimizer, loss: Any = None) -> None:
        model.compile(optimizer, loss or squared_error, weighted_metrics=[mse_metric()])

    def callbacks(self) -> list[keras.callbacks.Callback]:
        return []

    def batches(self, windows: Windows, batch_size: int, *, for_training: bool) -> Batches:
        def examples(batch: Windows, _: Draws) -> tuple[list[Any], np.ndarray]:
            return self.encode(batch), batch.labels()

        return Batches(windows, examples, batch_size, count_repeats=for_training)

    def calibrated(
        self,
        network: Network | None,
        training: Windows,
        validation: Windows,
        quantiles: Sequence[float],
        notes: Notes,
    ) -> Self:
        if not quantiles or network is None:
            return self
        outcomes = (self._outcomes(windows, network) for windows in (training, validation))
        return replace(self, intervals=Intervals.fit(quantiles, *outcomes))

    def refitted(self, everything: Windows, progress: Progress) -> Self:
        return self

    def get_config(self) -> dict[str, Any]:
        return {"intervals": None if self.intervals is None else asdict(self.intervals)}

    @classmethod
    def from_config(cls, geometry: Geometry, config: dict[str, Any]) -> Self:
        return cls(geometry, intervals_from(config["intervals"]))

    def _outcomes(self, windows: Windows, network: Network) -> Outcomes:
        windows = windows.thinned(_CALIBRATION_WINDOWS)
        forecasts = [network(self.encode(chunk)) for chunk in windows.chunks()]
        return Outcomes(windows.past_targets(), np.concatenate(forecasts), windows.labels())
