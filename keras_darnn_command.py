"""The arguments of the `keras-darnn` command.

This module is outside the package because importing the package imports Keras, to register the
layers. From here `--help` answers at once, and TensorFlow can be quietened before it starts.
"""

import argparse
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NoReturn

_NAMES: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}

READING: dict[str, dict[str, Any]] = {
    "time": {"help": "the column of times, if it is not recognised", "metavar": "COLUMN"},
    "time_format": {"help": "how times are written, such as %%d.%%m.%%Y"},
    "dayfirst": {"help": "whether 01/02 is 1 February", "action": argparse.BooleanOptionalAction},
    "timezone": {"help": "such as Europe/Rome"},
    "missing": {"help": "values that mean missing, such as -200", **_NAMES, "metavar": "VALUE"},
    "text": {"help": "columns to keep as text", **_NAMES},
    "decimal": {"help": "the decimal mark", "choices": [".", ","], "metavar": "MARK"},
    "delimiter": {"help": "what separates the cells"},
    "encoding": {"help": "such as cp1250"},
    "header_line": {"help": "the line of the column names, or 0 for none", "type": int},
    "skip_lines": {"help": "lines to ignore", **_NAMES, "type": int, "metavar": "LINE"},
    "sheet": {"help": "the sheet of a workbook"},
}
FORECASTER: dict[str, dict[str, Any]] = {
    "target": {"help": "what to forecast", "required": True, **_NAMES},
    "drivers": {"help": "columns seen as far as the target (default: all)", **_NAMES, "nargs": "*"},
    "known": {"help": "columns whose future values are available", **_NAMES},
    "series": {"help": "the column that tells several series apart", "metavar": "COLUMN"},
    "window": {"help": "past rows that a forecast reads (default: 10)", "type": int},
    "horizon": {"help": "steps to forecast (default: 1)", "type": int},
    "quantiles": {"help": "such as 0.1 0.9", **_NAMES, "type": float, "metavar": "Q"},
    "units": {"help": "size of the encoder and decoder (default: 64)", "type": int},
    "recipe": {"help": "paper is the bare model", "choices": ["default", "paper"]},
    "seed": {"help": "makes training repeatable", "type": int},
    "dropout": {"help": "default: 0", "type": float},
    "learning_rate": {"help": "default: the recipe's", "type": float},
    "max_gap": {"help": "longest run of absent steps to fill in (default: 5)", "type": int},
}


def _number(text: str) -> float:
    return int(text) if text.isdigit() else float(text)


FITTING: dict[str, dict[str, Any]] = {
    "validation": {"help": "last fraction or number of rows (default: 0.1)", "type": _number},
    "epochs": {"help": "the most epochs (default: 100)", "type": int},
    "batch_size": {"help": "default: 128", "type": int},
    "patience": {"help": "epochs without improvement before stopping", "type": int},
}
_START = "a time such as 2024-05-01, or a row position (negative: from the end)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _add_flags(
    parser: argparse.ArgumentParser, title: str, flags: dict[str, dict[str, Any]]
) -> None:
    group = parser.add_argument_group(title)
    for name, options in flags.items():
        group.add_argument(f"--{name.replace('_', '-')}", **options)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(prog="keras-darnn", description="Forecast a table's columns with a DA-RNN.")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, trains: bool = False) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        if not trains:
            sub.add_argument("model", help="a .keras file from train or tune")
        sub.add_argument("data", help="a CSV, TSV, text, Parquet or xlsx file")
        if trains:
            sub.add_argument("--out", required=True, help="the .keras file to write")
            _add_flags(sub, "the forecaster", FORECASTER)
            _add_flags(sub, "training", FITTING)
        else:
            sub.add_argument("--out", help="a CSV file to write instead of standard output")
        _add_flags(
            sub, "reading the data" + ("" if trains else " (default: as in training)"), READING
        )
        return sub

    command("train", "Train a forecaster and save it.", trains=True)
    predict = command("predict", "Forecast the steps after the last observed target.")
    predict.add_argument("--future", help="a file with the known columns at the forecast steps")
    evaluate = command("evaluate", "Score forecasts beside the baselines.")
    evaluate.add_argument("--start", required=True, help=_START)
    evaluate.add_argument("--plot", help="an image file to draw the forecasts in")
    explain = command("explain", "Measure how much the forecasts depend on each column.")
    explain.add_argument("--start", default="0", help=_START)
    explain.add_argument("--plot", help="an image file to draw importance and attention in")
    tune = command(
        "tune", "Search the settings not given, and save the best forecaster.", trains=True
    )
    tune.add_argument("--max-trials", type=int, default=20, help="default: 20")
    tune.add_argument(
        "--directory", help="a folder that keeps the trials, so that a search can resume"
    )
    return parser.parse_args(argv)


@contextmanager
def _native_logs_hidden() -> Iterator[None]:
    """Discard what native libraries write to standard error. Python's own writes get through."""
    original = sys.stderr
    original.flush()
    with (
        open(os.dup(2), "w", buffering=1, errors="replace") as real,
        tempfile.TemporaryFile() as sink,
    ):
        os.dup2(sink.fileno(), 2)
        sys.stderr = real
        try:
            yield
        finally:
            sys.stderr = original
            os.dup2(real.fileno(), 2)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    # Some of TensorFlow's start-up lines ignore its log level. Setting the level shows them all.
    quiet = "TF_CPP_MIN_LOG_LEVEL" not in os.environ
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("MPLBACKEND", "Agg")
    try:
        with _native_logs_hidden() if quiet else nullcontext():
            from keras_darnn import cli

            cli.run(arguments.command, _given(arguments))
    except (ValueError, OSError, ImportError, FloatingPointError) as error:
        print(f"keras-darnn: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _given(arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments that were given, with the library's grouped by where they go."""
    rest = {name: value for name, value in vars(arguments).items() if value is not None}
    del rest["command"]
    groups = {"reading": READING} | (
        {} if "model" in rest else {"forecaster": FORECASTER, "fitting": FITTING}
    )
    grouped = {
        group: {name: rest.pop(name) for name in flags if name in rest}
        for group, flags in groups.items()
    }
    return rest | grouped


if __name__ == "__main__":
    sys.exit(main())
