import io

import pandas as pd
import pytest
from support import run_python, shop

from keras_darnn import Forecaster, read_table
from keras_darnn.forecasting.command import main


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
    assert lines[0].startswith("Reading the frame")
    assert lines[1].endswith("note: Forecaster filled missing values from the past ('price' ×1).")
    assert "seasons of 24 steps" in lines[2] and any("val_mse" in line for line in lines)
    saved = lines.index("Saved model.keras")
    assert saved < 16 and lines[saved + 2] == "Errors on the held-out rows, over all steps:"
    methods = ["darnn", "last value", "window mean", "seasonal naive", "linear"]
    assert all(method in line for method, line in zip(methods, lines[saved + 4 :], strict=True))


def test_training_warns_when_a_baseline_wins(command, tmp_path):
    # The bounds keep every forecast far from the truth.
    code, _, err = command(
        f"train data.csv --target visits --out {tmp_path}/m.keras --bounds 50 none "
        "--seasons --no-calendar --lookback 12 --holidays DE --time-limit 0.001"
    )
    assert (
        code == 0
        and "warning: for 'visits', the baseline 'window mean' beats" in err.splitlines()[-1]
    )
    config = Forecaster.load(tmp_path / "m.keras").get_config()
    names = ["bounds", "seasons", "calendar", "lookback", "holidays"]
    assert [config[name] for name in names] == [(50, None), (), False, 12, "DE"]


def test_predict_reads_the_file_as_training_did(command, folder):
    code, out, err = command("predict model.keras data.csv --plot p.png")
    assert (folder / "p.png").read_bytes().startswith(b"\x89PNG")
    (row,) = pd.read_csv(io.StringIO(out)).itertuples()
    assert (code, row.time, row.target) == (0, "2024-01-09 08:00:00", "'=Sales $")
    with pytest.warns(UserWarning):
        expected = Forecaster.load("model.keras").predict(read_table("data.csv", missing=-200))
    assert row.forecast == pytest.approx(expected["forecast"][0])
    assert "'price' ×1" in err


def test_evaluate_replays_only_on_request_and_predict_gives_the_mean(command, tmp_path):
    command(f"train data.csv --target visits --out {tmp_path}/m.keras --time-limit 0.001")
    _, copied, note = command(f"evaluate {tmp_path}/m.keras data.csv --start -20")
    _, replayed, silence = command(f"evaluate {tmp_path}/m.keras data.csv --start -20 --no-refit")
    assert copied != replayed and "fitted a copy" in note and "fitted a copy" not in silence
    assert "mean" in pd.read_csv(
        io.StringIO(command(f"predict {tmp_path}/m.keras data.csv --mean")[1])
    )


def test_evaluate_and_explain(command, folder):
    assert command(
        "evaluate model.keras data.csv --start -20 --no-refit --out scores.csv --plot f.png"
    )[:2] == (0, "")
    scores = pd.read_csv("scores.csv").set_index("method")
    assert scores.loc["darnn", "rmse"] < scores.loc["last value", "rmse"] and set(
        scores["count"]
    ) == {20}
    _, out, _ = command("explain model.keras data.csv --start 2024-01-03 --plot e.png")
    assert set(pd.read_csv(io.StringIO(out))["column"]) >= {"price", "season of 24 steps"}
    assert all((folder / name).read_bytes().startswith(b"\x89PNG") for name in ("f.png", "e.png"))


@pytest.mark.slow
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
    assert message in error
    assert all(note.startswith(("keras-darnn: note: ", "Reading the frame")) for note in notes)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.slow
def test_the_script_opens_a_model_in_a_new_process(folder, script):
    result = run_python(script(), "predict", "model.keras", "data.csv", cwd=folder)
    assert result.stdout.startswith("time,step,target,forecast\n")


def test_several_columns_name_a_series_and_one_may_stand_before_the_file(command, tmp_path):
    rows = [
        f"{shop},{item},{year},{year % 7}"
        for shop in "ab"
        for item in (1, 2)
        for year in range(1990, 2020)
    ]
    (tmp_path / "d.csv").write_text("\n".join(["Shop,Item,Year,Sales", *rows]))
    training = f"--target Sales --out {tmp_path}/m.keras --time-limit 0.001"
    assert command(f"train {tmp_path}/d.csv --series Shop Item {training}")[0] == 0
    _, out, _ = command(f"predict {tmp_path}/m.keras {tmp_path}/d.csv")
    ahead = pd.read_csv(io.StringIO(out))[["time", "Shop", "Item"]]
    assert ahead.to_numpy().tolist() == [[2020, shop, item] for shop in "ab" for item in (1, 2)]

    code, _, err = command(f"train {tmp_path}/d.csv --time Year --series Shop {training}")
    assert code == 1 and "Duplicate time 1990-01-01 00:00:00 in series 'a'" in err


@pytest.mark.parametrize("flag", ["--time", "--time []"])
def test_the_time_can_be_turned_off(command, tmp_path, flag):
    (tmp_path / "d.csv").write_text(
        "Month,Sales\n" + "".join(f"1-{i:02},{i}\n" for i in range(1, 13))
    )
    training = f"train {tmp_path}/d.csv --target Sales --out {tmp_path}/m.keras --time-limit 0.001"
    assert "time=[]" in command(training)[2]
    assert "time=[]" not in command(f"{training} {flag}")[2]
    assert "\n12,1,Sales" in command(f"predict {tmp_path}/m.keras {tmp_path}/d.csv")[1]


def test_a_damaged_model_is_one_line(command, folder, tmp_path):
    content = bytearray((folder / "model.keras").read_bytes())
    content[content.rindex(b"PK\x01\x02") + 6] = 255  # a version of zip that does not exist
    (tmp_path / "m.keras").write_bytes(content)
    code, out, err = command(f"predict {tmp_path}/m.keras data.csv")
    (line,) = err.splitlines()
    assert (code, out) == (1, "") and "is truncated, damaged or not a .keras file" in line


def test_a_future_file_may_have_the_layout_of_the_data_or_none(command, tmp_path):
    data, future, model = (tmp_path / name for name in ("data.csv", "future.csv", "m.keras"))
    frame = shop(61).rename_axis("when").assign(code="007")
    data.write_text("Sales\nof the shop\n" + frame[:60].to_csv())
    flags = "--target sales --known price --header-line 3 --text code --time-limit 0.001"
    assert command(f"train {data} {flags} --out {model}")[0] == 0
    outputs = set()
    for title in ("", "Prices\nof the shop\n"):
        future.write_text(title + frame[60:][["price"]].to_csv())
        code, out, _ = command(f"predict {model} {data} --future {future}")
        assert code == 0 and "2024-01-03 12:00:00,1,sales" in out
        outputs.add(out)
    assert len(outputs) == 1
