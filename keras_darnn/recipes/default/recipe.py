"""How the default network is fed, trained and weighed against its anchor."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Self

import keras
import numpy as np

from keras_darnn._progress import Progress
from keras_darnn.data.geometry import Geometry
from keras_darnn.data.history import History
from keras_darnn.data.notes import Notes, warn
from keras_darnn.data.windows import Windows
from keras_darnn.layers import PinballLoss
from keras_darnn.layers.tensors import Tensor
from keras_darnn.recipes.batches import Batches, DrawnBatches, Draws
from keras_darnn.recipes.default import sampling
from keras_darnn.recipes.default.anchor import Anchor, Estimate
from keras_darnn.recipes.default.averaging import AverageWeights
from keras_darnn.recipes.default.calibration import Calibration
from keras_darnn.recipes.default.encoding import encode, trending_channels
from keras_darnn.recipes.default.evidence import Sample, knots, plenty
from keras_darnn.recipes.default.network import (
    DECILES,
    MEDIAN,
    SeasonalDARNN,
    build_network,
    with_any_steps,
)
from keras_darnn.recipes.losses import squared_error
from keras_darnn.recipes.protocol import Network, Schedule

# Samples of these sizes give steady estimates, at a cost that does not grow with the frame.
_VALIDATION_BATCHES, _CALIBRATION_SIZE = 14, 2000
# With fewer training forecasts, epochs are too short to repay the compiling of the DA-RNN.
_FORECASTS_WORTH_COMPILING = 2000
# In units of the anchor's error. A target that never moved in training would give any size.
_LARGEST_LABEL = 1000
# With fewer independent held-out forecasts of a step, the user is told that data is scarce.
_ENOUGH_EVIDENCE = 10


@keras.saving.register_keras_serializable(package="keras_darnn")
def median_squared_error(y_true: Tensor, y_pred: Tensor) -> Tensor:
    return squared_error(y_true, keras.ops.mean(y_pred[..., MEDIAN], axis=-1))


@dataclass(frozen=True)
class DefaultRecipe:
    whole_windows: ClassVar[bool] = False
    default_validation: ClassVar[float | None] = None
    learning_rate: ClassVar[float] = 0.005
    weight_decay: ClassVar[float] = 0.2
    monitor: ClassVar[str] = "val_loss"

    geometry: Geometry
    anchor: Anchor
    calibration: Calibration

    @classmethod
    def fit(
        cls,
        training: Windows,
        validation: Windows,
        layer_options: dict[str, Any],
        progress: Progress,
    ) -> tuple[Self, SeasonalDARNN]:
        geometry = training.geometry
        anchor = Anchor.fit(training, validation, progress)
        any_window, steps = training.at_rows(np.zeros(1, int)), _first_steps(geometry)
        example = encode(any_window, steps, anchor, anchor.estimate(any_window, steps))
        if len(training) * geometry.horizon < _FORECASTS_WORTH_COMPILING:
            layer_options = {"use_xla": False} | layer_options
        model = build_network(
            geometry, example, trending_channels(geometry, anchor), **layer_options
        )
        calibration = Calibration.untested((), geometry.horizon, geometry.targets)
        return cls(geometry, anchor, calibration), model

    def encode(self, history: History) -> list[Any]:
        return self._read(history, _first_steps(self.geometry))[1]

    def for_forecasting(self, model: keras.Model) -> keras.Model:
        return with_any_steps(model)

    def forecast(self, history: History, network: Network) -> list[Any]:
        xp, steps = history.xp, self.geometry.all_steps
        estimate, inputs = self._read(history, steps)
        deciles = xp.mean(network(inputs), axis=3)
        median, *quantiles = self.calibration.apply(deciles, steps, self.geometry.horizon, xp)
        forecast = estimate.forecast + estimate.unit * median
        band_unit = self.anchor.band_unit(history, steps, estimate)
        return [forecast, *(forecast + band_unit * (each - median) for each in quantiles)]

    def baselines(self, history: History, network: Network) -> dict[str, Any]:
        return {"linear": self.anchor.estimate(history, self.geometry.all_steps).forecast}

    def schedule(self) -> Schedule:
        return sampling.schedule(self.geometry)

    def optimizer(self, learning_rate: float, weight_decay: float) -> keras.Optimizer:
        return keras.optimizers.AdamW(
            learning_rate, weight_decay, global_clipnorm=1.0, use_ema=True
        )

    def compile(self, model: keras.Model, optimizer: keras.Optimizer, loss: Any = None) -> None:
        if loss is not None:
            warn(f"The default recipe learns deciles, so it keeps its own loss and not {loss!r}.")
        mse = keras.metrics.MeanMetricWrapper(median_squared_error, name="mse")
        model.compile(optimizer, PinballLoss(DECILES), weighted_metrics=[mse])

    def callbacks(self) -> list[keras.callbacks.Callback]:
        return [AverageWeights()]

    def batches(self, windows: Windows, batch_size: int, *, for_training: bool) -> Batches:
        longest_series = int(windows.rows_before().max())

        def examples(batch: Windows, draws: Draws) -> tuple[list[Any], np.ndarray]:
            steps = sampling.draw_steps(batch, draws)
            if for_training:
                batch = sampling.shorten_some(batch, longest_series, draws)
            estimate, inputs = self._read(batch, steps)
            return inputs, _errors(batch, steps, estimate)

        if not for_training:
            windows = windows.thinned(_VALIDATION_BATCHES * max(batch_size, 64))
            return Batches(windows, examples, batch_size, count_repeats=False)
        n_batches = sampling.batches_per_epoch(windows, batch_size)
        return DrawnBatches(windows, examples, batch_size, sampling.chances(windows), n_batches)

    def calibrated(
        self,
        network: Network,
        training: Windows,
        validation: Windows,
        quantiles: Sequence[float],
        notes: Notes,
    ) -> Self:
        def read(windows: Windows, steps: np.ndarray) -> tuple[np.ndarray, ...]:
            estimate, inputs = self._read(windows, steps)
            return _errors(windows, steps, estimate), network(inputs).mean(axis=3)

        sample = Sample.draw(validation, _CALIBRATION_SIZE)
        _note_scarce_data(training, sample, bool(quantiles), notes)
        if not validation:
            geometry = self.geometry
            calibration = Calibration.untested(quantiles, geometry.horizon, geometry.targets)
        else:
            errors, deciles = sample.gather(read)
            calibration = Calibration.fit(quantiles, sample, errors, deciles, training)
        return replace(self, calibration=calibration)

    def refitted(self, everything: Windows, progress: Progress) -> Self:
        return replace(self, anchor=self.anchor.refitted(everything, progress))

    def get_config(self) -> dict[str, Any]:
        return {"anchor": self.anchor.get_config(), "calibration": asdict(self.calibration)}

    @classmethod
    def from_config(cls, geometry: Geometry, config: dict[str, Any]) -> Self:
        arrays = {name: np.array(values) for name, values in config["calibration"].items()}
        return cls(geometry, Anchor.from_config(geometry, config["anchor"]), Calibration(**arrays))

    def _read(self, history: History, steps: np.ndarray) -> tuple[Estimate, list[Any]]:
        estimate = self.anchor.estimate(history, steps)
        return estimate, encode(history, steps, self.anchor, estimate).as_list()


def _note_scarce_data(
    training: Windows, held_out: Sample, has_quantiles: bool, notes: Notes
) -> None:
    scarce = [group.knot for group in held_out.groups() if group.evidence < _ENOUGH_EVIDENCE]
    effects = ["leans on a simple forecast"] if plenty(training) < 0.5 else []
    if has_quantiles:
        effects.append("widened its quantiles")
    if scarce and effects:
        step = knots(held_out.windows.geometry.horizon)[min(scarce)]
        steps = "its forecasts" if step == 1 else f"forecasts {step} or more steps ahead"
        notes.add(f"has little data to check {steps} on, so it {' and '.join(effects)}")


def _first_steps(geometry: Geometry) -> np.ndarray:
    """As many as the network is trained on at once."""
    return geometry.all_steps[:, : sampling.steps_per_window(geometry)]


def _errors(windows: Windows, steps: np.ndarray, estimate: Estimate) -> np.ndarray:
    """The anchor's, in its unit: what the network learns the deciles of."""
    errors = (windows.labels(steps) - estimate.forecast) / estimate.unit
    return np.clip(errors, -_LARGEST_LABEL, _LARGEST_LABEL)
