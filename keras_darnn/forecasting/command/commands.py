"""What each command does. It takes the parsed flags, and returns the frame to print, if any."""

import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import keras
import pandas as pd

from keras_darnn._columns import as_tuple, plain_name
from keras_darnn._validation import check_size, check_time_limit, require
from keras_darnn.forecasting.files import check_destination
from keras_darnn.forecasting.forecaster import Forecaster, has_times
from keras_darnn.forecasting.reading import read_table
from keras_darnn.forecasting.saving import check_path

from .writing import print_held_out, write_csv, write_figure

# Where a forecaster's metadata keeps the flags that its training file was read with.
_READING_KEY = "read_table"
# The arguments of `read_table` that say where in one file its table is.
_LAYOUT = {"header_line", "skip_lines", "sheet", "wide", "delimiter"}
# Keras's values of `verbose`.
_PROGRESS_BAR, _LINE_PER_EPOCH = 1, 2


def run(flags: Namespace) -> None:
    """Run a command. Its result goes to standard output or `--out`, the rest to standard error."""
    _check_outputs(flags)
    with _progress_on_stderr():
        result = _COMMANDS[flags.command](flags)
    if result is None:
        return
    out_is_the_model = flags.command in ("train", "tune")
    write_csv(result, None if out_is_the_model else flags.out)


def train(flags: Namespace) -> None:
    check_path(flags.out)
    frame = read_table(flags.data, **flags.reading)
    forecaster = Forecaster(**_forecaster_arguments(flags))
    backups = [keras.callbacks.BackupAndRestore(flags.backup_dir)] if flags.backup_dir else []
    forecaster.fit(frame, verbose=_verbosity(), callbacks=backups, **flags.fitting)
    _save(forecaster, flags)


def tune(flags: Namespace) -> pd.DataFrame:
    """Save the best forecaster of a random search, and return the trials, best first."""
    from keras_darnn.forecasting.tuning import (
        DARNNHyperModel,  # Here, because it needs the `tune` extra.
    )

    keras_tuner = require("keras_tuner", "tune")

    check_path(flags.out)
    frame = read_table(flags.data, **flags.reading)
    # Of `fit`'s arguments, the hypermodel takes `validation`, and `batch_size` is a hyperparameter.
    fit_arguments = dict(flags.fitting)
    arguments = _forecaster_arguments(flags)
    if "validation" in fit_arguments:
        arguments["validation"] = fit_arguments.pop("validation")
    batch_size = fit_arguments.pop("batch_size", None)

    hypermodel = DARNNHyperModel(frame, **arguments)
    fixed = keras_tuner.HyperParameters()
    # These are checked now, because the tuner would report a mistake as failed trials.
    if batch_size is not None:
        fixed.Fixed("batch_size", check_size("batch_size", batch_size))
    if flags.epochs is not None:
        check_size("epochs", flags.epochs)
    check_time_limit(flags.time_limit)
    max_trials = check_size("max_trials", flags.max_trials)

    with tempfile.TemporaryDirectory() as scratch:
        tuner = keras_tuner.RandomSearch(
            hypermodel,
            max_trials=max_trials,
            seed=flags.seed,
            hyperparameters=fixed,
            directory=flags.directory or scratch,
            project_name="trials",
        )
        tuner.search(verbose=_verbosity(), **fit_arguments)
        _save(hypermodel.best_forecaster(tuner), flags)
    trials = tuner.oracle.get_best_trials(max_trials)
    return pd.DataFrame([{"rmse": trial.score, **trial.hyperparameters.values} for trial in trials])


def predict(flags: Namespace) -> pd.DataFrame:
    forecaster = Forecaster.load(flags.model)
    frame = read_table(flags.data, **_reading_options(forecaster, flags))
    future = None
    if flags.future is not None:
        future = _read_future(flags.future, forecaster, _reading_options(forecaster, flags))
    forecast = forecaster.predict(frame, future, from_last_row=flags.from_last_row, mean=flags.mean)
    if flags.plot:
        figure = forecaster.plot_prediction(frame, future, from_last_row=flags.from_last_row)
        write_figure(figure, flags.plot)
    return forecast


def evaluate(flags: Namespace) -> pd.DataFrame:
    forecaster = Forecaster.load(flags.model)
    frame = read_table(flags.data, **_reading_options(forecaster, flags))
    start = _position_or_time(flags.start)
    scores = forecaster.evaluate(frame, start, by_step=flags.by_step, refit=flags.refit)
    if flags.plot:
        write_figure(forecaster.plot_forecast(frame, start, refit=flags.refit), flags.plot)
    return scores


def explain(flags: Namespace) -> pd.DataFrame:
    forecaster = Forecaster.load(flags.model)
    frame = read_table(flags.data, **_reading_options(forecaster, flags))
    explanation = forecaster.explain(frame, _position_or_time(flags.start))
    if flags.plot:
        write_figure(explanation.plot(), flags.plot)
    by_column = explanation.importance.to_frame()
    return by_column.assign(input_attention=explanation.input_attention.mean()).reset_index()


_COMMANDS: dict[str, Callable[[Namespace], pd.DataFrame | None]] = {
    "train": train,
    "tune": tune,
    "predict": predict,
    "evaluate": evaluate,
    "explain": explain,
}


def _check_outputs(flags: Namespace) -> None:
    """Refuse an output that cannot or must not be written, before the work and not after it."""
    inputs = (flags.data, flags.model, flags.future)
    in_use = {Path(path).resolve() for path in inputs if path is not None}
    for flag, path in (("--out", flags.out), ("--plot", flags.plot)):
        if path is None:
            continue
        destination = check_destination(path).resolve()
        if destination in in_use:
            raise ValueError(f"{flag} would overwrite {path}, which this command uses.")
        in_use.add(destination)
    if flags.plot is not None:
        require("matplotlib", "plot")


@contextmanager
def _progress_on_stderr() -> Iterator[None]:
    """Keep standard output for the result, and show each warning as a one-line note."""

    def show_note(message: Warning | str, *_: object, **__: object) -> None:
        print(f"keras-darnn: note: {message}")

    with redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.showwarning = show_note
        yield


def _forecaster_arguments(flags: Namespace) -> dict[str, Any]:
    """Return the arguments of `Forecaster`. It gets `time` only to turn times off."""
    has_no_time = flags.reading.get("time") == []
    return flags.forecaster | ({"time": []} if has_no_time else {})


def _save(forecaster: Forecaster, flags: Namespace) -> None:
    forecaster.metadata[_READING_KEY] = flags.reading
    forecaster.save(flags.out)
    print(f"Saved {flags.out}")
    print_held_out(forecaster.held_out)


def _reading_options(forecaster: Forecaster, flags: Namespace) -> dict[str, Any]:
    """Return the arguments of `read_table` from training, updated by the flags given now."""
    remembered = forecaster.metadata.get(_READING_KEY, {})
    if not isinstance(remembered, dict) or remembered.keys() - (read_table.__kwdefaults__ or {}):
        raise ValueError(
            f"{flags.model} is damaged: its metadata[{_READING_KEY!r}] must hold arguments of "
            f"`read_table`. Received: {remembered!r}"
        )
    if not has_times(forecaster):  # It took its rows as consecutive steps.
        remembered = {"time": []} | remembered
    return remembered | flags.reading


def _read_future(path: str, forecaster: Forecaster, options: dict[str, Any]) -> pd.DataFrame:
    """Read a file of future rows, which may have the layout of the data file or a plain one."""
    needed = {plain_name(name) for name in (*forecaster.known, *as_tuple(forecaster.series))}
    options = options | {"text": [x for x in options.get("text", ()) if plain_name(x) in needed]}
    if options.keys() & _LAYOUT:
        with suppress(ValueError):
            frame = read_table(path, **{x: options[x] for x in options.keys() - _LAYOUT})
            if set(map(plain_name, forecaster.known)) <= set(map(plain_name, frame.columns)):
                return frame
    return read_table(path, **options)


def _position_or_time(start: str) -> int | str:
    return int(start) if start.removeprefix("-").isdigit() else start


def _verbosity() -> int:
    return _PROGRESS_BAR if sys.stderr.isatty() else _LINE_PER_EPOCH
