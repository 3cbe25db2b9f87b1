"""MASE, SQL and coverage on tasks of fev-bench, as the `fev` package scores them.

KERAS_DARNN_DATA=folder python examples/benchmarks/fev_bench.py [--tasks ...] [--without-darnn]
python examples/benchmarks/fev_bench.py --benchmark tasks.yaml --tasks epf_np  # the originals
"""

import argparse
import json
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import datasets
import fev
import numpy as np
import pandas as pd
from fev_adapter import evaluate
from measuring import peak_gigabytes

from keras_darnn import DataWarning
from keras_darnn.forecasting.recipes import network
from keras_darnn.layers.fast import xla

QUANTILES = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]


def local_tasks(folder: Path, names: list[str] | None, scratch: Path) -> list[fev.Task]:
    """From each `*tasks.json`, and a long table per task. `fev` wants a row of lists per series."""
    specifications, tasks = {}, []
    for path in sorted(folder.glob("*tasks.json"), reverse=True):
        specifications |= json.loads(path.read_text())
    for name in names or specifications:
        spec = specifications[name]
        table = pd.read_csv(folder / f"{name}.csv.gz", parse_dates=["timestamp"], dtype={"id": str})
        how = {column: "first" if column in spec["static"] else list for column in table}
        del how["id"]
        table.groupby("id").agg(how).reset_index().to_parquet(scratch / f"{name}.parquet")
        task = fev.Task(
            dataset_path=str(scratch / f"{name}.parquet"),
            task_name=name,
            target=spec["targets"] if len(spec["targets"]) > 1 else spec["targets"][0],
            known_dynamic_columns=spec["known"],
            past_dynamic_columns=spec["past"],
            static_columns=spec["static"],
            eval_metric="SQL",
            extra_metrics=["MASE"],
            quantile_levels=QUANTILES,
            **{
                key: spec[key]
                for key in ("horizon", "num_windows", "seasonality", "initial_cutoff")
            },
        )
        tasks.append(task)
    return tasks


def original_tasks(benchmark: str, names: list[str] | None) -> list[fev.Task]:
    tasks = fev.Benchmark.from_yaml(benchmark).tasks
    return [task for task in tasks if names is None or task.task_name in names]


def seasonal_naive(task: fev.Task) -> dict[str, float]:
    """The published figures, if the folder has them. The summary is a ratio to these."""
    path = Path(os.environ.get("KERAS_DARNN_DATA", "")) / "fev" / "published.csv"
    if not path.exists():
        return {"MASE": np.nan, "SQL": np.nan}
    published = pd.read_csv(path, index_col=["model_name", "task_name"]).loc["Seasonal Naive"]
    return published[["MASE", "SQL"]].reindex([task.task_name]).iloc[0].to_dict()


def measure(task: fev.Task, seed: int) -> dict[str, float | str]:
    summary, naive = evaluate(task, seed), seasonal_naive(task)
    figures = {name: summary[name] for name in ("MASE", "SQL", "coverage", "longest_fit")}
    figures |= {f"{name} ratio": summary[name] / naive[name] for name in naive}
    text = ", ".join(f"{name} {value:.4g}" for name, value in figures.items())
    print(f"{task.task_name} seed {seed}: {text}, peak {peak_gigabytes():.2f} GB", flush=True)
    return {"task": task.task_name, **figures}


@contextmanager
def without_darnn() -> Iterator[None]:
    """Leave both recurrent layers out of the network. The rest is too small to need XLA."""
    with (
        mock.patch.object(network, "encode_window", lambda *_: ([], None)),
        mock.patch.object(network, "read_lookback", lambda _, features, *__: features),
        mock.patch.object(xla, "decide"),
    ):
        yield


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", help="default: all")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--benchmark", help="the path or address of a benchmark's YAML file")
    parser.add_argument("--without-darnn", action="store_true", help="keep the rest of the network")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    datasets.disable_progress_bars()

    with (
        tempfile.TemporaryDirectory() as scratch,
        without_darnn() if arguments.without_darnn else nullcontext(),
    ):
        if arguments.benchmark:
            tasks = original_tasks(arguments.benchmark, arguments.tasks)
        elif "KERAS_DARNN_DATA" in os.environ:
            folder = Path(os.environ["KERAS_DARNN_DATA"]) / "fev"
            tasks = local_tasks(folder, arguments.tasks, Path(scratch))
        else:
            raise SystemExit(
                "Pass --benchmark, or set KERAS_DARNN_DATA to a folder that holds fev/."
            )
        results = pd.DataFrame([measure(task, seed) for task in tasks for seed in arguments.seeds])

    table = results.groupby("task", sort=False).mean()
    print(table.round(3).to_string())
    overall = np.exp(np.log(table[["MASE ratio", "SQL ratio"]]).mean(skipna=False))
    print("Geometric means:", overall.round(3).to_dict())


if __name__ == "__main__":
    main()
