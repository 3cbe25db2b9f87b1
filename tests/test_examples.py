import json
import re
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from support import ROOT, run_python

EXAMPLES = ROOT / "examples"
pytestmark = pytest.mark.slow


@pytest.fixture
def example(monkeypatch, tmp_path, capsys):
    """Runs a script in this process, and returns what it printed."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def numbers(line):
    return [float(text) for text in re.findall(r"\d+\.\d+", line)]


def test_sequential(example):
    assert numbers(example("sequential.py").splitlines()[-1])[0] < 2.5


def test_classifier(example):
    accuracy, commonest = numbers(example("classifier.py").splitlines()[-1])
    assert accuracy > commonest


def test_paper_sml2010(example, data_folder):
    *_, model, last_value = example("paper_sml2010.py", "60").splitlines()
    assert numbers(last_value) == [0.1235] and numbers(model)[0] < 0.1


def test_the_demo_picks_the_real_drivers(example, tmp_path):
    *_, errors, _, attention, _, attributions, _ = example("demo.py").splitlines()
    for shares in np.array([numbers(attention), numbers(attributions)]):
        assert shares[[2, 7, 9]].min() > 3 * np.delete(shares, [2, 7, 9]).max()
    assert numbers(errors)[0] < numbers(errors)[1] / 3
    assert (tmp_path / "demo-output" / "attention-maps.png").exists()


def test_the_weather_forecast_beats_the_baselines(example, tmp_path):
    lines = example("forecast_weather.py").splitlines()
    rows = {line.split()[0]: numbers(line) for line in lines if line.strip()}
    assert len(rows["darnn"]) == 3
    assert rows["darnn"][1] < min(rows[method][1] for method in ("last", "window", "seasonal"))
    assert {"forecast.png", "attention.png"} <= {
        path.name for path in (tmp_path / "demo-output").iterdir()
    }


def test_fev_scores_the_adapter_on_local_files(tmp_path):
    # The ids sort differently as text, so a forecast for the wrong series would be far off.
    random, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=70)
    week = np.resize([5, 6, 7, 8, 20, 30, 1], 70)
    table = pd.concat(
        pd.DataFrame({"id": i, "timestamp": times, "y": 10 * i + week + random.normal(size=70)})
        for i in (2, 10)
    )
    table.loc[62, "y"] = np.nan  # the last row before the window
    task = {"horizon": 7, "num_windows": 1, "seasonality": 7, "initial_cutoff": None}
    task |= {"targets": ["y"], "known": [], "past": [], "static": []}
    (tmp_path / "fev").mkdir()
    table.to_csv(tmp_path / "fev" / "shops.csv.gz", index=False)
    (tmp_path / "fev" / "tasks.json").write_text(json.dumps({"shops": task}))

    script, folders = EXAMPLES / "benchmarks" / "fev_bench.py", str(tmp_path)
    output = run_python(script, "--seeds", 0, KERAS_DARNN_DATA=folders, HF_HOME=folders).stdout
    mase, sql, *_ = numbers(output.splitlines()[0])
    assert 0.3 < sql < mase < 1.3


def test_the_device_check_finds_only_rounding_errors_on_jax():
    flags = ["--layers", "CausalDARNN", "--dtypes", "float32", "--lengths"]
    result = run_python(EXAMPLES / "benchmarks" / "device.py", *flags, KERAS_BACKEND="jax")
    *_, reference, errors = result.stdout.splitlines()
    assert reference.endswith("float64")
    assert all(0 < float(error) < 1e-5 for error in errors.split(":")[1].split("/"))


def test_two_workers_end_with_equal_weights():
    *_, losses, verdict = run_python(EXAMPLES / "multi_worker.py").stdout.splitlines()
    first, last = numbers(losses)
    assert last < first / 2 and verdict == "Equal weights: True"


def test_two_workers_fit_the_forecaster_that_one_process_fits():
    *_, together, alone = run_python(EXAMPLES / "two_workers.py", 3).stdout.splitlines()
    assert together.startswith("Two workers") and alone.startswith("One process")
    np.testing.assert_allclose(numbers(together), numbers(alone), rtol=0.002)


def test_two_workers_share_a_search():
    output = run_python(EXAMPLES / "distributed_search.py").stdout
    assert "Best of 4 trials" in output
    assert (
        output.count("finished a trial") == 4
        and "tuner0 finished" in output
        and "tuner1 finished" in output
    )
