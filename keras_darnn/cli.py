"""What the `keras-darnn` commands do. Their arguments are in `keras_darnn_command`."""

import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from keras_darnn._extras import require
from keras_darnn._files import check_destination, replacing
from keras_darnn._validation import check_size
from keras_darnn.data.writing import to_csv
from keras_darnn.forecasting.forecaster import Forecaster
from keras_darnn.forecasting.saving import check_path
from keras_darnn.reading import read_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Options = dict[str, Any]


def run(command: str, arguments: Options) -> None:
    """Run a command. Its result goes to standard output or `out`, the rest to standard error."""
    _check_outputs(arguments)
    out = None if command in ("train", "tune") else arguments.pop("out", None)
    with redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"keras-darnn: note: {message}")
        result = _COMMANDS[command](**arguments)
    if result is None:
        return
    if out is None:
        sys.stdout.write(to_csv(result))
        return
    with replacing(out) as temporary:
        temporary.write_text(to_csv(result), encoding="utf-8")


def train(data: str, out: str, reading: Options, forecaster: Options, fitting: Options) -> None:
    check_path(out)
    frame = read_table(data, **reading)
    _save(Forecaster(**forecaster).fit(frame, verbose=_verbosity(), **fitting), out, reading)


def tune(
    data: str,
    out: str,
    max_trials: int,
    reading: Options,
    forecaster: Options,
    fitting: Options,
    directory: str | None = None,
) -> pd.DataFrame:
    from keras_darnn.tuning import DARNNHyperModel, keras_tuner

    check_path(out)
    validation = fitting.pop("validation", 0.1)
    hypermodel = DARNNHyperModel(read_table(data, **reading), validation=validation, **forecaster)
    fixed = keras_tuner.HyperParameters()
    if "batch_size" in fitting:
        fixed.Fixed("batch_size", check_size("batch_size", fitting.pop("batch_size")))
    check_size("epochs", fitting.get("epochs", 1))
    with tempfile.TemporaryDirectory() as scratch:
        tuner = keras_tuner.RandomSearch(
            hypermodel,
            max_trials=check_size("max_trials", max_trials),
            seed=forecaster.get("seed"),
            hyperparameters=fixed,
            directory=directory or scratch,
            project_name="trials",
        )
        tuner.search(verbose=_verbosity(), **fitting)
        _save(hypermodel.best_forecaster(tuner), out, reading)
    trials = tuner.oracle.get_best_trials(max_trials)
    return pd.DataFrame([{"rmse": trial.score, **trial.hyperparameters.values} for trial in trials])


def predict(model: str, data: str, reading: Options, future: str | None = None) -> pd.DataFrame:
    forecaster, read = _load(model, reading)
    return forecaster.predict(read(data), None if future is None else read(future))


def evaluate(
    model: str, data: str, start: str, reading: Options, plot: str | None = None
) -> pd.DataFrame:
    forecaster, read = _load(model, reading)
    frame = read(data)
    scores = forecaster.evaluate(frame, _position_or_time(start))
    if plot:
        _save_figure(forecaster.plot_forecast(frame, _position_or_time(start)), plot)
    return scores


def explain(
    model: str, data: str, start: str, reading: Options, plot: str | None = None
) -> pd.DataFrame:
    forecaster, read = _load(model, reading)
    explanation = forecaster.explain(read(data), _position_or_time(start))
    if plot:
        _save_figure(explanation.plot(), plot)
    table = explanation.importance.to_frame()
    return table.assign(input_attention=explanation.input_attention.mean()).reset_index()


_COMMANDS: dict[str, Callable[..., pd.DataFrame | None]] = {
    command.__name__: command for command in (train, tune, predict, evaluate, explain)
}


def _check_outputs(arguments: Options) -> None:
    """Fail before the work, not after it."""
    taken = {
        Path(arguments[name]).resolve() for name in ("data", "model", "future") if name in arguments
    }
    for name in ("out", "plot"):
        if name in arguments:
            path = check_destination(arguments[name]).resolve()
            if path in taken:
                raise ValueError(
                    f"--{name} would overwrite {arguments[name]}, which this command uses."
                )
            taken.add(path)
    if "plot" in arguments:
        require("matplotlib", "plot")


def _save(forecaster: Forecaster, path: str, reading: Options) -> None:
    forecaster.metadata["read_table"] = reading
    forecaster.save(path)
    print(f"Saved {path}")


def _load(path: str, reading: Options) -> tuple[Forecaster, Callable[[str], pd.DataFrame]]:
    """Return the forecaster, and a reader that reads files as its training file was read."""
    forecaster = Forecaster.load(path)
    options = forecaster.metadata.get("read_table", {}) | reading
    return forecaster, lambda data: read_table(data, **options)


def _save_figure(figure: "Figure", path: str) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=120, format=temporary.suffix[1:] or "png")


def _position_or_time(start: str) -> int | str:
    return int(start) if start.removeprefix("-").isdigit() else start


def _verbosity() -> int:
    return 1 if sys.stderr.isatty() else 2
