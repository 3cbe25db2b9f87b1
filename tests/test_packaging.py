"""Installs into a clean environment outside the checkout."""

import os
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow
USE = """
import pathlib, keras_darnn, keras_tuner
package = pathlib.Path(keras_darnn.__file__).parent
assert package.parent.name == "site-packages" and (package / "py.typed").exists()
weather = keras_darnn.datasets.load_weather()[:400]
model = keras_darnn.DARNNHyperModel(weather, "temp", units=4, window=3)
tuner = keras_tuner.BayesianOptimization(model, max_trials=2, num_initial_points=1)
tuner.search(epochs=1, verbose=0)
assert [trial.status for trial in tuner.oracle.trials.values()] == ["COMPLETED"] * 2
print(model.best_forecaster(tuner).predict(weather)["time"][0] - weather.index[-1])
"""


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run(
        list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-4000:]
    return result.stdout


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with an environment that holds the wheel, TensorFlow and the `tune` extra."""
    home = tmp_path_factory.mktemp("clean")
    run(sys.executable, "-m", "build", "--outdir", home, ROOT, cwd=home)
    run(sys.executable, "-m", "venv", "env", cwd=home)
    run(
        "env/bin/pip",
        "install",
        f"{next(home.glob('*.whl'))}[tensorflow,tune]",
        cwd=home,
    )
    return home


def test_the_tune_extra_is_all_that_a_search_needs(home):
    assert run("env/bin/python", "-c", USE, cwd=home).splitlines()[-1] == "0 days 01:00:00"


def test_the_command_forecasts_an_untidy_file(data_folder, home):
    data = data_folder / "untidy" / "AirQualityUCI.csv"
    flags = ["--target", "t", "--missing", "-200", "--epochs", "2", "--out", "air.keras"]
    run("env/bin/keras-darnn", "train", data, *flags, cwd=home)
    header, row = run("env/bin/keras-darnn", "predict", "air.keras", data, cwd=home).splitlines()
    assert header == "time,step,target,forecast"
    assert row.startswith("2005-04-04 15:00:00,1,T,") and 25 < float(row.split(",")[-1]) < 32


def test_an_install_from_git_has_the_bundled_data(home):
    run(
        "env/bin/pip",
        "install",
        "--no-deps",
        "--target",
        "from-git",
        f"git+{ROOT.as_uri()}",
        cwd=home,
    )
    code = "import keras_darnn as k; print(len(k.datasets.load_weather(None)), k.__path__[0])"
    assert (
        run(home / "env/bin/python", "-c", code, cwd=home / "from-git")
        == f"26115 {home}/from-git/keras_darnn\n"
    )
