"""Installs into a clean environment outside the checkout."""

import os
import re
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


@pytest.fixture(scope="session")
def home(tmp_path_factory):
    """A folder with an environment that holds the wheel and the README's extras."""
    home = tmp_path_factory.mktemp("clean")
    run(sys.executable, "-m", "build", "--outdir", home, ROOT, cwd=home)
    run(sys.executable, "-m", "venv", "env", cwd=home)
    run(
        "env/bin/pip",
        "install",
        f"{next(home.glob('*.whl'))}[tensorflow,plot,tune]",
        cwd=home,
    )
    return home


def test_the_tune_extra_is_all_that_a_search_needs(home):
    assert run("env/bin/python", "-c", USE, cwd=home).splitlines()[-1] == "0 days 01:00:00"


def assert_first_example_runs(python, folder):
    example = re.search(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"))[1]
    output = run(python, "-c", f"{example}print(sorted(why.mean().index[:2]))", cwd=folder)
    assert output.splitlines()[-1] == "[2, 7]" and (folder / "why.png").exists()


def test_the_wheel_runs_the_readmes_first_example(home):
    assert_first_example_runs(home / "env/bin/python", home)


def test_the_command_forecasts_an_untidy_file(data_folder, home):
    data = data_folder / "untidy" / "AirQualityUCI.csv"
    flags = ["--target", "t", "--missing", "-200", "--epochs", "2", "--out", "air.keras"]
    run("env/bin/keras-darnn", "train", data, *flags, cwd=home)
    header, row = run("env/bin/keras-darnn", "predict", "air.keras", data, cwd=home).splitlines()
    assert header == "time,step,target,forecast"
    assert row.startswith("2005-04-04 15:00:00,1,T,") and 25 < float(row.split(",")[-1]) < 32


def test_an_install_from_git_has_the_bundled_data_and_runs_the_first_example(home):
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
    assert_first_example_runs(home / "env/bin/python", home / "from-git")
