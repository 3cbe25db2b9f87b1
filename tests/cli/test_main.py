import pytest
from support import run_python


@pytest.mark.parametrize("name", ["keras-darnn", "keras-darnn.exe"])
def test_help_does_not_wait_for_keras(script, name):
    forbid = "sys.modules.update(keras=None, tensorflow=None, pandas=None)"
    assert "--quantiles" in run_python(script(name, forbid), "train", "--help").stdout


@pytest.mark.slow
def test_a_users_script_of_the_same_name_gets_the_whole_package(tmp_path):
    path = tmp_path / "keras-darnn.py"
    path.write_text("import keras_darnn; print(keras_darnn.Forecaster.__name__)")
    assert run_python(path).stdout == "Forecaster\n"


@pytest.mark.parametrize(
    ("keras", "message"),
    [
        ('__version__ = "2.15.0"', "keras_darnn needs Keras 3, and found Keras 2.15.0"),
        ('raise ModuleNotFoundError(name="tensorflow")', "Keras found no TensorFlow"),
        ("raise ModuleNotFoundError(\"No module named 'keras'\")", "No module named 'keras'"),
    ],
)
def test_an_unusable_keras_is_one_line(script, keras, message):
    path = script()
    (path.parent / "keras.py").write_text(keras)
    result = run_python(path, "predict", "model.keras", "data.csv", check=False)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and line.startswith(f"keras-darnn: error: {message}")
