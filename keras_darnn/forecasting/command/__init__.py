"""The entry point of the `keras-darnn` command: its flags, and errors as one line.

`setup.cfg` installs this folder as the top-level package `keras_darnn_command`, because importing
`keras_darnn` imports Keras. `--help` must not wait for that, and TensorFlow's log level can only be
set beforehand. `commands` does the work.
"""

import os
import re
import sys
import tempfile
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NoReturn

_STDERR_DESCRIPTOR = 2
_EXIT_INTERRUPTED = 130  # The shell's convention: 128 plus the number of SIGINT.


@dataclass(frozen=True)
class Flag:
    """A flag that stands for the library's argument `name`. The other fields are argparse's.

    It has no default, so that the library's own applies when the flag is not given.
    """

    name: str
    help: str
    type: Callable[[str], object] = str
    nargs: str | None = None
    metavar: str | None = None
    choices: Sequence[str] | None = None
    required: bool = False


def fraction_or_count(text: str) -> float:
    """Keep 100 an integer, since it counts rows where 0.1 is a fraction of them."""
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise ArgumentTypeError(f"expected a fraction or a number of rows, got {text!r}") from None


def bound(text: str) -> float | None:
    return None if text.lower() == "none" else float(text)


# The arguments of `read_table`.
READING = (
    Flag("time", "the columns of the time, or nothing for none", nargs="*", metavar="COLUMN"),
    Flag("time_format", "how times are written, such as %%d.%%m.%%Y"),
    Flag("dayfirst", "whether 01/02 is 1 February", type=bool),
    Flag("timezone", "the zone of the times, such as Europe/Rome"),
    Flag("missing", "values that mean missing, such as -200", nargs="+", metavar="VALUE"),
    Flag("text", "columns to keep as text", nargs="+", metavar="COLUMN"),
    Flag("decimal", "the decimal mark", choices=[".", ","], metavar="MARK"),
    Flag("delimiter", "what separates the cells"),
    Flag("encoding", "such as cp1250"),
    Flag("header_line", "the line of the column names, or 0 for none", type=int),
    Flag("skip_lines", "lines to ignore", type=int, nargs="+", metavar="LINE"),
    Flag("sheet", "the sheet of a workbook"),
    Flag("wide", "whether the times run across, as names of columns", type=bool),
)
# The arguments of `Forecaster`.
FORECASTER = (
    Flag("target", "what to forecast", nargs="+", metavar="COLUMN", required=True),
    Flag("drivers", "past covariates (default: all other columns)", nargs="*", metavar="COLUMN"),
    Flag(
        "known",
        "future covariates: columns known at the forecast steps",
        nargs="+",
        metavar="COLUMN",
    ),
    Flag("series", "the columns that identify each series", nargs="+", metavar="COLUMN"),
    Flag("window", "newest rows that a forecast reads of every column (default: 10)", type=int),
    Flag("horizon", "steps to forecast (default: 1)", type=int),
    Flag("quantiles", "such as 0.1 0.9", type=float, nargs="+", metavar="Q"),
    Flag("units", "size of the encoder and decoder (default: 64)", type=int),
    Flag("recipe", "paper is the bare model", choices=["default", "paper"]),
    Flag("seed", "makes training repeatable", type=int),
    Flag("dropout", "default: 0", type=float),
    Flag("learning_rate", "default: the recipe's", type=float),
    Flag("weight_decay", "default: the recipe's", type=float),
    Flag("max_gap", "longest run of absent steps to fill in (default: 5)", type=int),
    Flag(
        "seasons",
        "their steps, or nothing for none (default: found)",
        type=int,
        nargs="*",
        metavar="STEPS",
    ),
    Flag("lookback", "steps of history to read (default: as the seasons need)", type=int),
    Flag("calendar", "whether to add features such as the time of day and the weekday", type=bool),
    Flag("holidays", "a country or region, such as DE or DE-BY", metavar="CODE"),
    Flag(
        "bounds",
        "the lowest and highest forecast; none leaves an end open",
        type=bound,
        nargs="+",
        metavar="VALUE",
    ),
)
# The arguments of `Forecaster.fit`.
FITTING = (
    Flag(
        "validation",
        "last fraction or number of rows, which are then never trained on",
        type=fraction_or_count,
    ),
    Flag("epochs", "the most epochs (default: the recipe's)", type=int),
    Flag("batch_size", "default: the recipe's", type=int),
    Flag("patience", "epochs without improvement before stopping", type=int),
    Flag("time_limit", "for the fit, or for each trial's training", type=float, metavar="SECONDS"),
)

_DATA_HELP = "a CSV, TSV, text, Parquet or xlsx file"
_START_HELP = "a time such as 2024-05-01, or a row position (negative: from the end)"


def _given(flags: Namespace, group: Sequence[Flag]) -> dict[str, Any]:
    """The flags of `group` that the user gave, as keyword arguments for the library."""
    values = {flag.name: getattr(flags, flag.name, None) for flag in group}
    if values.get("time") == ["[]"]:  # As the library's messages write it.
        values["time"] = []
    return {name: value for name, value in values.items() if value is not None}


class _OneLineParser(ArgumentParser):
    """Reports a mistake without the usage text before it."""

    def error(self, message: str) -> NoReturn:
        if re.search(r"required: (model|data)", message):
            message += ". Name the files first, since a flag that takes a list would take them too"
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _build_parser() -> ArgumentParser:
    parser = _OneLineParser(
        prog="keras-darnn", description="Forecast a table's columns with a DA-RNN."
    )
    # Only some commands take these files, but all check that they would overwrite none.
    parser.set_defaults(model=None, future=None, plot=None)
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    train = add_command("train", "Train a forecaster and save it.")
    _add_training_flags(train)
    train.add_argument(
        "--backup-dir", help="a folder for a backup, from which a fit that was killed resumes"
    )

    predict = add_command("predict", "Forecast the steps after the last observed target.")
    _add_saved_model_flags(predict)
    predict.add_argument("--future", help="a file with the known columns at the forecast steps")
    predict.add_argument("--plot", help="an image file to draw the recent past and the forecast in")
    predict.add_argument(
        "--from-last-row", action="store_true", help="read empty targets at the end as missing"
    )
    predict.add_argument("--mean", action="store_true", help="add the mean beside the median")

    evaluate = add_command("evaluate", "Score forecasts beside the baselines.")
    _add_saved_model_flags(evaluate)
    evaluate.add_argument("--start", required=True, help=_START_HELP)
    refit = evaluate.add_mutually_exclusive_group()
    refit.add_argument(
        "--refit",
        type=int,
        nargs="?",
        const=True,
        metavar="N",
        help="fit a copy on the earlier rows, and again every N origins (default: once, if needed)",
    )
    refit.add_argument(
        "--no-refit",
        dest="refit",
        action="store_const",
        const=False,
        help="replay the saved model, even on rows that it was trained on",
    )
    evaluate.add_argument("--plot", help="an image file to draw the forecasts in")
    evaluate.add_argument(
        "--by-step", action=BooleanOptionalAction, default=True, help="or sum up over all steps"
    )

    explain = add_command("explain", "Measure how much the forecasts depend on each column.")
    _add_saved_model_flags(explain)
    explain.add_argument("--start", default="0", help=_START_HELP)
    explain.add_argument("--plot", help="an image file to draw importance and attention in")

    tune = add_command("tune", "Search the settings not given, and save the best forecaster.")
    _add_training_flags(tune)
    tune.add_argument("--max-trials", type=int, default=20, help="default: 20")
    tune.add_argument(
        "--directory", help="a folder that keeps the trials, so that a search can resume"
    )
    return parser


def _add_training_flags(command: ArgumentParser) -> None:
    """Add what the commands that make a forecaster share."""
    command.add_argument("data", help=_DATA_HELP)
    command.add_argument("--out", required=True, help="the .keras file to write")
    _add_group(command, "the forecaster", FORECASTER)
    _add_group(command, "training", FITTING)
    _add_group(command, "reading the data", READING)


def _add_saved_model_flags(command: ArgumentParser) -> None:
    """Add what the commands that load a forecaster share."""
    command.add_argument("model", help="a .keras file from train or tune")
    command.add_argument("data", help=_DATA_HELP)
    command.add_argument("--out", help="a CSV file to write instead of standard output")
    _add_group(command, "reading the data (default: as in training)", READING)


def _add_group(command: ArgumentParser, title: str, group: Sequence[Flag]) -> None:
    section = command.add_argument_group(title)
    for flag in group:
        spelling = "--" + flag.name.replace("_", "-")
        if flag.type is bool:
            section.add_argument(spelling, help=flag.help, action=BooleanOptionalAction)
            continue
        section.add_argument(
            spelling,
            help=flag.help,
            action="extend" if flag.nargs else "store",  # A flag that takes a list may be repeated.
            type=flag.type,
            nargs=flag.nargs,
            metavar=flag.metavar,
            choices=flag.choices,
            required=flag.required,
        )


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or else on the command line, and return its exit status."""
    flags = _build_parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "Agg")
    try:
        with _quiet_tensorflow():
            _import_and_run(flags)
    except (ValueError, OSError, ImportError, FloatingPointError) as error:
        one_line = " ".join(str(error).split())
        print(f"keras-darnn: error: {one_line}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _EXIT_INTERRUPTED
    return 0


def _import_and_run(flags: Namespace) -> None:
    """Import Keras only now that the flags are known to be right and TensorFlow is quiet."""
    import keras_darnn  # noqa: F401  # It explains a Keras that is old or lacks its backend.

    from . import commands

    flags.reading, flags.forecaster, flags.fitting = (
        _given(flags, group) for group in (READING, FORECASTER, FITTING)
    )
    commands.run(flags)


@contextmanager
def _quiet_tensorflow() -> Iterator[None]:
    """Hide TensorFlow's messages, unless the user asks for some or Keras has started already."""
    if "keras" in sys.modules or os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") != "3":
        yield
        return
    # Some of TensorFlow's start-up lines ignore its log level.
    with _native_logs_hidden():
        yield


@contextmanager
def _native_logs_hidden() -> Iterator[None]:
    """Discard what native libraries write to standard error. Python's own writes get through."""
    original = sys.stderr
    original.flush()
    with (
        open(os.dup(_STDERR_DESCRIPTOR), "w", buffering=1, errors="replace") as real_stderr,
        tempfile.TemporaryFile() as sink,
    ):
        os.dup2(sink.fileno(), _STDERR_DESCRIPTOR)
        sys.stderr = real_stderr
        try:
            yield
        finally:
            sys.stderr = original
            os.dup2(real_stderr.fileno(), _STDERR_DESCRIPTOR)
