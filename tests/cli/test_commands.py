import io

import pandas as pd
import pytest
from support import run_python, shop

from keras_darnn import Forecaster, read_table
from keras_darnn.cli.main import main


@pytest.fixture(autouse=True)
def native_logs_left_alone(monkeypatch):
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", "3")


@pytest.fixture(scope="module")
def folder(tmp_path_factory, script):
    """Holds a spreadsheet's export, and a model that the real command trained on it."""
    folder = tmp_path_factory.mktemp("cli")
    frame = shop(200).round(2).rename(columns={"sales": "=Sales $"})
    frame.iloc[50, 1] = -200
    frame.rename_axis("when").to_csv(
        folder / "data.csv", sep=";", decimal=",", encoding="utf-8-sig"
    )
    flags = [
        "--target",
        " =sales $",
        "--missing",
        "-200",
        "--units",
        "4",
        "--window",
        "3",
        "--epochs",
        "1",
    ]
    result = run_python(script(), "train", "data.csv", "--out", "model.keras", *flags, cwd=folder)
    (folder / "stdout").write_text(result.stdout)
    (folder / "stderr").write_text(result.stderr)
    return folder


@pytest.fixture
def command(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line):
        code = main(line.split())
        return code, *capsys.readouterr()

    return run


def test_training_reports_on_standard_error_without_noise(folder):
    assert (folder / "stdout").read_text() == ""
    lines = (folder / "stderr").read_text().splitlines()
    assert (
        lines[0]
        == "keras-darnn: note: Forecaster filled missing values from the past ('price' ×1)."
    )
    assert "val_mse" in lines[1] + lines[2] and lines[-1] == "Saved model.keras" and len(lines) <= 4


def test_predict_reads_the_file_as_training_did(command):
    code, out, err = command("predict model.keras data.csv")
    (row,) = pd.read_csv(io.StringIO(out)).itertuples()
    assert (code, row.time, row.target) == (0, "2024-01-09 08:00:00", "'=Sales $")
    with pytest.warns(UserWarning):
        expected = Forecaster.load("model.keras").predict(read_table("data.csv", missing=-200))
    assert row.forecast == pytest.approx(expected["forecast"][0])
    assert "'price' ×1" in err


def test_evaluate_and_explain(command, folder):
    assert command("evaluate model.keras data.csv --start -20 --out scores.csv --plot f.png")[
        :2
    ] == (0, "")
    scores = pd.read_csv("scores.csv").set_index("method")
    assert scores.loc["darnn", "rmse"] < scores.loc["last value", "rmse"] and set(
        scores["count"]
    ) == {20}
    _, out, _ = command("explain model.keras data.csv --start 2024-01-03 --plot e.png")
    assert list(pd.read_csv(io.StringIO(out))["column"]) == ["price", "visits", "noise"]
    assert all((folder / name).read_bytes().startswith(b"\x89PNG") for name in ("f.png", "e.png"))


def test_tune(command):
    code, out, _ = command(
        "tune data.csv --target visits --out tuned.keras --max-trials 1 "
        "--epochs 1 --units 4 --batch-size 50"
    )
    trials = pd.read_csv(io.StringIO(out))
    assert code == 0 and list(trials["batch_size"]) == [50]
    assert Forecaster.load("tuned.keras").window == trials["window"][0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train data.csv --target visit --out model.keras", "Did you mean 'visits'?"),
        ("train data.csv --target visits --out model.h5", "must end in .keras"),
        ("train data.csv --target visits --out nowhere/model.keras", "no folder nowhere"),
        ("train data.csv --target visits --window 0 --out model.keras", "`window`"),
        ("tune data.csv --target visit --out model.keras", "Did you mean 'visits'?"),
        ("train absent.csv --target visits --out model.keras", "absent.csv"),
        ("predict data.csv model.keras", "not a .keras file"),
        ("predict model.keras data.csv --out data.csv", "would overwrite data.csv"),
        ("evaluate model.keras data.csv --start 2030-01-01", "No forecast lies"),
    ],
)
def test_a_mistake_is_one_line_and_changes_no_file(command, folder, line, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code, out, err = command(line)
    assert (code, out) == (1, "")
    *notes, error = err.splitlines()
    assert message in error and all(note.startswith("keras-darnn: note: ") for note in notes)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_script_opens_a_model_though_it_skips_the_packages_imports(folder, script):
    result = run_python(script(), "predict", "model.keras", "data.csv", cwd=folder)
    assert result.stdout.startswith("time,step,target,forecast\n")
