import pytest
from support import run_python


def test_help_does_not_wait_for_keras(script):
    forbid = "sys.modules.update(keras=None, tensorflow=None, pandas=None)"
    assert "--quantiles" in run_python(script(forbid), "train", "--help").stdout


@pytest.mark.parametrize(("level", "is_shown"), [(None, False), ("3", False), ("0", True)])
def test_native_logs_show_only_at_a_lower_log_level(script, level, is_shown):
    path = script(set_up=f"os.environ['TF_CPP_MIN_LOG_LEVEL'] = {level!r}" if level else "")
    (path.parent / "keras.py").write_text("import os; os.write(2, b'native'); __version__ = '2'")
    result = run_python(path, "predict", "model.keras", "data.csv", check=False)
    assert ("native" in result.stderr) == is_shown and "needs Keras 3" in result.stderr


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


def test_a_file_that_a_flag_took_for_a_column_is_explained(script):
    arguments = ["train", "--target", "y", "--out", "m.keras", "--time", "day", "data.csv"]
    (line,) = run_python(script(), *arguments, check=False).stderr.splitlines()
    assert "required: data. Name the files first" in line
