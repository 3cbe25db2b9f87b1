"""The public `Forecaster` class."""

import inspect
import os
import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Self

import keras
import numpy as np
import pandas as pd

from keras_darnn import plots
from keras_darnn._columns import as_tuple
from keras_darnn._validation import DataWarning, check_choice, check_rate, check_size
from keras_darnn.explanation import Explanation
from keras_darnn.forecasting import compat, evaluation, saving
from keras_darnn.forecasting.backtesting import Part, parts_of_backtest
from keras_darnn.forecasting.callbacks import backed_up_fingerprint
from keras_darnn.forecasting.cells import as_name_or_tuple
from keras_darnn.forecasting.data.frames import Frame
from keras_darnn.forecasting.data.future import latest_windows
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.schema import Request
from keras_darnn.forecasting.data.splits import starting_at
from keras_darnn.forecasting.data.windows import Windows
from keras_darnn.forecasting.explanation import explain
from keras_darnn.forecasting.export import export, export_inputs
from keras_darnn.forecasting.fitted import Fitted
from keras_darnn.forecasting.progress import Progress
from keras_darnn.forecasting.recipes import RECIPES, TrainableRecipe
from keras_darnn.forecasting.saving import cell_configs, policy_by_name, reporting_damage
from keras_darnn.forecasting.settings import (
    Fingerprint,
    Settings,
    check_bounds,
    check_calendar,
    check_holidays,
    check_learning_rate,
    check_lookback,
    check_quantiles,
    check_seasons,
    check_targets,
    check_units,
    check_weight_decay,
)
from keras_darnn.forecasting.times.text import TimeOptions
from keras_darnn.forecasting.training import TrainingRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecaster:
    """Forecasts columns of a DataFrame from their own past and from other columns.

    Args:
        target: The column to forecast, or a list of them.
        drivers: Past covariates: columns whose future is unknown. `None` means every other usable
            column, and `[]` none.
        known: Future covariates: columns whose values at the forecast steps are available, such as
            prices.
        time: The column of times, or several, such as a date and an hour. By default it is the
            index or column that holds times. With none, or with `[]`, rows are consecutive steps.
        series: The column that identifies each of several series, or a list of them.
        window: How many of the newest rows a forecast reads of every column.
        horizon: How many steps are forecast, all at once.
        quantiles: Quantiles to forecast too, such as `[0.1, 0.9]`.
        seasons: Their lengths in steps, such as `[24, 168]`, or `[]` for none. By default they
            follow from the frequency, or are found in the values if there are no dates.
        lookback: How many steps back the targets and known columns are read. By default, as far
            as the seasons and the horizon need.
        calendar: Whether to add calendar features, such as the time of day and the weekday.
        holidays: A country or region whose holidays to read, such as `"DE"` or `"DE-BY"`.
        bounds: The lowest and highest forecast, with `None` for an open end. By default, they
            are inferred: amounts stay positive, percentages capped, and running totals do not
            fall. `(None, None)` turns that off.
        units: The size of the encoder and the decoder, or a pair `(encoder, decoder)`.
        recipe: `"default"`, or `"paper"` for the bare model on standardized values. That reads
            its window alone, with no seasons or calendar.
        seed: Makes `fit` repeatable.
        dropout: The dropout of the `DARNNLayer`'s encoder and decoder.
        learning_rate: Overrides the recipe's: 0.005 by default, and 0.001 in the paper.
        weight_decay: Overrides the recipe's: 0.2 by default, and none in the paper. Each step
            shrinks the weights by this times the learning rate. Raise it if training overfits.
        max_gap: The longest run of absent steps that is filled in from the past.
        layer_options: More arguments for `DARNNLayer`, such as `{"input_scoring": "none"}`.
        timezone: The zone of times that have none, such as `"Europe/Berlin"`. Others are
            converted to it.
        time_format: The format of the times, as in `read_table`.
        dayfirst: Whether 01/02/2024 is the first of February, where no other date shows it.

    Attributes:
        metadata: A dict of your own, saved with the forecaster as JSON.

    Example:
        >>> from keras_darnn import datasets
        >>> weather = datasets.load_weather().iloc[:600]
        >>> forecaster = Forecaster("temp", horizon=3).fit(weather, epochs=1, verbose=0)
        >>> forecaster.predict(weather)["step"].tolist()
        [1, 2, 3]
    """

    def __init__(
        self,
        target: Hashable | Sequence[Hashable],
        *,
        drivers: Hashable | Sequence[Hashable] | None = None,
        known: Hashable | Sequence[Hashable] = (),
        time: Hashable | Sequence[Hashable] = None,
        series: Hashable | Sequence[Hashable] = None,
        window: int = 10,
        horizon: int = 1,
        quantiles: Sequence[float] | None = None,
        units: int | tuple[int, int] = 64,
        recipe: str = "default",
        seed: int | None = None,
        dropout: float = 0.0,
        learning_rate: float | None = None,
        max_gap: int = 5,
        layer_options: dict[str, Any] | None = None,
        seasons: int | Sequence[int] | None = None,
        lookback: int | None = None,
        calendar: bool = True,
        holidays: str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        timezone: str | None = None,
        time_format: str | None = None,
        dayfirst: bool | None = None,
        weight_decay: float | None = None,
    ) -> None:
        self.target = check_targets(target)
        self.drivers = None if drivers is None else as_tuple(drivers)
        self.known = as_tuple(known)
        self.time = as_name_or_tuple(time)
        self.series = as_name_or_tuple(series)
        self.window = check_size("window", window)
        self.horizon = check_size("horizon", horizon)
        self.quantiles = check_quantiles(quantiles)
        self.units = check_units(units)
        self.recipe = check_choice("recipe", recipe, list(RECIPES))
        self.seed = None if seed is None else check_size("seed", seed, minimum=0)
        self.dropout = check_rate("dropout", dropout)
        self.learning_rate = check_learning_rate(learning_rate)
        self.weight_decay = check_weight_decay(weight_decay)
        self.max_gap = check_size("max_gap", max_gap, minimum=0)
        self.layer_options = dict(layer_options or {})
        self.lookback = check_lookback(lookback, self.window)
        self.seasons = check_seasons(seasons, self.lookback)
        self.calendar = check_calendar(calendar)
        self.holidays = check_holidays(holidays)
        self.bounds = check_bounds(bounds)
        self.timezone, self.time_format, self.dayfirst = timezone, time_format, dayfirst
        # This raises an error if one of them is invalid.
        TimeOptions(time_format, dayfirst, timezone)
        if not RECIPES[recipe].windowing.uses_lookback and (self.seasons or self.lookback):
            raise ValueError(
                f"recipe={recipe!r} reads its window alone, and takes no `seasons` or `lookback`."
            )
        self.metadata: dict[str, Any] = {}
        self._learned: Fitted | None = None
        self._notes = Notes()

    @property
    def model(self) -> keras.Model:
        """The Keras model inside. It works on scaled windows; `export` includes the scaling."""
        return self._fitted.model

    @property
    def history(self) -> dict[str, list[float]]:
        """The losses of each epoch of the last `fit`, before it trained on the held-out rows.

        If `fit` chose not to train the network, they are the losses of the untrained one.
        """
        return self._fitted.history

    @property
    def held_out(self) -> pd.DataFrame | None:
        """The pooled scores of `evaluate` on up to 2,048 held-out forecasts, before any refit.

        It is `None` if no row could be held out, or if its file has no such scores.
        """
        return self._fitted.held_out

    @property
    def channels(self) -> list[tuple[Hashable, str | None]]:
        """The `(column, category)` of each input channel of an export, the `known` ones last."""
        return [
            (column.name, category)
            for column in self._fitted.schema.columns
            for category in column.categories or (None,)
        ]

    def fit(
        self,
        frame: Frame,
        validation: float | None = None,
        epochs: int | None = None,
        verbose: Any = "auto",
        *,
        batch_size: int | None = None,
        patience: int | None = None,
        callbacks: Sequence[keras.callbacks.Callback] | None = None,
        time_limit: float | None = None,
    ) -> Self:
        """Train from scratch or from a backup, and keep the weights of the best epoch.

        Args:
            frame: The data: a DataFrame, a Series, or a Polars or Arrow table. It is not changed.
            validation: The last fraction, or the number of last rows, of each series. They choose
                the best epoch and calibrate the quantiles, and are never trained on. By default
                10% to 20% do that, and are then trained on too, except in the paper's recipe.
            epochs: The most epochs to train for: by default 45, and 100 in the paper's recipe.
                Unless this, `patience` or `callbacks` is given, a network that is unlikely to help
                on a small frame is left untrained, with a warning.
            verbose: As in `keras.Model.fit`.
            batch_size: Windows per training step. By default 128, or in the default recipe 64 if
                each window gives three labels or more.
            patience: Epochs without improvement before stopping. The default is 4 to 20, the more
                the shorter an epoch is.
            callbacks: Keras callbacks. The logs hold `loss`, `mse`, `val_loss` and `val_mse`, of
                scaled values. With a `BackupAndRestore` among them, a killed fit resumes.
            time_limit: In seconds. Training is cut short to meet it. Reading the frame, and fitting
                and calibrating the baseline, can overrun it.
        """
        self._notes, progress = Notes(), Progress(verbose, time_limit)
        recipe = compat.recipe_to_resume(self.recipe, backed_up_fingerprint(callbacks or ()))
        settings = settings_of(self, recipe)
        run = TrainingRun(settings, frame, validation, self._notes, progress)
        run.train(
            epochs=epochs,
            batch_size=batch_size,
            patience=patience,
            callbacks=callbacks,
            may_skip=epochs is None and patience is None and not callbacks,
            verbose=verbose,
        )
        self._learned = run.result()
        return self

    def predict(
        self,
        frame: Frame,
        future: Frame | None = None,
        *,
        from_last_row: bool = False,
        mean: bool = False,
    ) -> pd.DataFrame:
        """Forecast the steps after the last observed target of each series.

        The `known` columns at those steps come from `future`, or from last rows of `frame` whose
        target is empty. The times of `future` are the ones forecast, so it may skip a holiday.
        Returns a long frame of `time`, `step`, `target` and `forecast`, then `series` and the
        quantiles where they apply. `forecast` is the median, and `mean=True` adds a column `mean`.

        With `from_last_row`, empty targets at the end count as missing values instead, and the
        forecast is for the steps after each series' last row.
        """
        latest = self._latest(frame, future, from_last_row)
        forecasts = evaluation.forecast_frame(self._fitted, latest, self.quantiles, mean)
        return evaluation.with_given_times(self._fitted, forecasts)

    def backtest(
        self, frame: Frame, start: Any, *, refit: bool | int | None = None, mean: bool = False
    ) -> pd.DataFrame:
        """Return every forecast whose steps all lie at or after `start`, with the `actual` values.

        Args:
            frame: The data. A forecast needs `window` rows of history, if its series has as many.
            start: A time, or a row position within each series in time order. A negative position
                counts from the end.
            refit: By default, if `fit` saw any row that is forecast, a copy is fitted on the rows
                before `start`, and forecasts in this forecaster's place. `True` always fits one, a
                number fits one every that many origins, and `False` replays the fitted model.
            mean: As in `predict`.
        """
        return evaluation.backtest_frame(self._parts(frame, start, refit), self.quantiles, mean)

    def evaluate(
        self, frame: Frame, start: Any, *, by_step: bool = True, refit: bool | int | None = None
    ) -> pd.DataFrame:
        """Score `backtest(frame, start, refit=refit)` by `target`, `step` and `method`.

        The columns are `rmse`, `mae`, `mape` (in percent, over labels other than zero), `count` and
        `mase`. Quantiles add their mean `pinball` loss and, if there are two or more, the
        `coverage` of the outermost. With `by_step=False`, each row sums up all steps.
        """
        return evaluation.score(self._parts(frame, start, refit), self.quantiles, by_step)

    def explain(self, frame: Frame, start: Any = 0) -> Explanation:
        """Explain the forecasts of `backtest(frame, start, refit=False)`."""
        if not (self.history and self._fitted.recipe.uses_network):
            self._notes.add("has an untrained network, whose attention means nothing")
        schema = self._fitted.schema
        windows = schema.read(schema.sort(frame, self._notes), self._notes)
        self._notes.warn()
        chosen = evaluation.require_labels(starting_at(windows, start, schema.dayfirst))
        return explain(self._fitted, chosen, windows)

    def plot_forecast(
        self,
        frame: Frame,
        start: Any,
        *,
        step: int = 1,
        target: Hashable = None,
        series: Any = None,
        refit: bool | int | None = None,
    ) -> "Figure":
        """Draw one step of the backtest with its band, the actuals and the last-value baseline.

        `target` and `series` default to the first of each.
        """
        parts = self._parts(frame, start, refit)
        return plots.plot_forecast(evaluation.trace(parts, self.quantiles, step, target, series))

    def plot_prediction(
        self,
        frame: Frame,
        future: Frame | None = None,
        *,
        target: Hashable = None,
        series: Any = None,
        from_last_row: bool = False,
    ) -> "Figure":
        """Draw the recent past, and the forecast of `predict` with its band.

        `target` and `series` default to the first of each.
        """
        latest = self._latest(frame, future, from_last_row)
        return plots.plot_prediction(
            *evaluation.past_and_ahead(self._fitted, latest, self.quantiles, target, series)
        )

    def plot_history(self) -> "Figure":
        """Draw the learning curve."""
        return plots.plot_history(self.history, self._fitted.monitor)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.keras` file.

        An existing file is replaced only once the new one is whole, and keeps its permissions. An
        object in `layer_options` must be one of Keras's own, or be registered with Keras.
        """
        saving.save(path, saving.Saved(self.get_config(), self.metadata, self._fitted))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a file written by `save`, in Keras's safe mode."""
        saved = saving.load(path)
        with reporting_damage(path):
            forecaster = cls(**saved.arguments)
        forecaster.metadata, forecaster._learned = saved.metadata, saved.fitted
        return forecaster

    def export(
        self,
        path: str | os.PathLike[str],
        format: str = "tf_saved_model",
        *,
        series: Any = None,
        dtype: str = "float32",
        mean: bool = False,
    ) -> None:
        """Export for serving, as one model that turns `export_inputs` into what `predict` gives.

        The output is `(batch, horizon, targets)` in the data's units. With quantiles or `mean`, a
        second axis holds the forecast, each quantile and then the mean. The network computes in
        float32, whatever its dtype policy.

        Args:
            path: Where to write.
            format: `"tf_saved_model"`, `"onnx"` or `"litert"` (TFLite with built-in ops only).
            series: Builds this series' scaling in, in place of the input `scaling`.
            dtype: The type of the inputs and output. Large values with small changes need float64.
            mean: As in `predict`.
        """
        export(self._fitted, path, format, series, dtype, mean)

    def export_inputs(
        self, frame: Frame, future: Frame | None = None, *, dtype: str = "float32"
    ) -> dict[str, np.ndarray]:
        """By name, the inputs with which an export gives `predict(frame, future)`.

        Each has one row per series, in the order of `predict`. Outliers are found here, and not in
        the exported model.
        """
        return export_inputs(self._fitted.schema, self._latest(frame, future), dtype)

    def get_config(self) -> dict[str, Any]:
        """Return the constructor's arguments."""
        return {name: getattr(self, name) for name in _ARGUMENTS}

    def __getstate__(self) -> dict[str, Any]:
        """Support `pickle` and `copy`. Traced graphs cannot be pickled, so this uses `save`."""
        if self._learned is None:
            return vars(self)
        # The metadata stays outside, where it need not be JSON.
        saved = saving.Saved(self.get_config(), {}, self._learned)
        return vars(self) | {"_learned": saving.to_bytes(saved)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(compat.upgraded_arguments(state))
        if isinstance(state["_learned"], bytes):
            self._learned = saving.from_bytes(state["_learned"]).fitted

    @property
    def _fitted(self) -> Fitted:
        """`_learned`, or an error before `fit`. Pickles hold that name, so it cannot change."""
        if self._learned is None:
            raise RuntimeError("This Forecaster is not fitted yet. Call `fit` or `load` first.")
        return self._learned

    def _latest(self, frame: Frame, future: Frame | None, from_last_row: bool = False) -> Windows:
        windows = latest_windows(self._fitted.schema, frame, future, self._notes, from_last_row)
        self._notes.warn()
        return windows

    def _parts(self, frame: Frame, start: Any, refit: bool | int | None) -> list[Part]:
        return [*parts_of_backtest(self._fitted, frame, start, refit, self._fit_copy, self._notes)]

    def _fit_copy(self, earlier: pd.DataFrame) -> Fitted:
        """Fit as this forecaster was. The last copy is kept, so that scores and plots agree."""
        fitted, copies = self._fitted, self._fitted.last_copy
        digest = Fingerprint(settings_of(self), earlier, None).digest(self.quantiles)
        if digest not in copies:
            self._notes.add("fitted a copy on earlier rows, so as not to forecast rows that it saw")
            self._notes.warn()
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                copy = Forecaster(**self.get_config()).fit(
                    earlier, verbose=0, **fitted.fit_arguments
                )
            fitted.last_copy = copies = {digest: copy._fitted}
        return copies[digest]


_ARGUMENTS = tuple(inspect.signature(Forecaster).parameters)


def settings_of(forecaster: Forecaster, recipe: type[TrainableRecipe] | None = None) -> Settings:
    """Return the settings of a `TrainingRun`. `recipe` overrides the forecaster's own."""
    recipe = recipe or RECIPES[forecaster.recipe]
    weight_decay = forecaster.weight_decay
    request = Request(
        targets=forecaster.target,
        drivers=forecaster.drivers,
        known=forecaster.known,
        time=forecaster.time,
        series=forecaster.series,
        window=forecaster.window,
        horizon=forecaster.horizon,
        max_gap=forecaster.max_gap,
        windowing=recipe.windowing,
        seasons=forecaster.seasons,
        lookback=forecaster.lookback,
        calendar=forecaster.calendar,
        holidays=forecaster.holidays,
        bounds=forecaster.bounds,
        time_options=TimeOptions(forecaster.time_format, forecaster.dayfirst, forecaster.timezone),
    )
    encoder_units, decoder_units = forecaster.units
    layer_options = {"dropout": forecaster.dropout, "dtype": None} | forecaster.layer_options
    layer_options["dtype"] = policy_by_name(layer_options["dtype"])
    if layer_options.get("cell") is not None:
        layer_options["cell"] = cell_configs(layer_options["cell"])
    return Settings(
        request=request,
        recipe=recipe,
        layer_options=dict(
            encoder_units=encoder_units, decoder_units=decoder_units, **layer_options
        ),
        learning_rate=forecaster.learning_rate or recipe.learning_rate,
        weight_decay=recipe.weight_decay if weight_decay is None else weight_decay,
        quantiles=forecaster.quantiles,
        seed=forecaster.seed,
    )


def has_times(forecaster: Forecaster) -> bool:
    """Whether it was fitted on times, and not on rows as consecutive steps."""
    return forecaster._fitted.schema.keys.axis.kind != "rows"


def with_fitted(forecaster: Forecaster, fitted: Fitted) -> Forecaster:
    """Give `forecaster` the result of a run that was made elsewhere, and return it."""
    forecaster._learned = fitted
    return forecaster
