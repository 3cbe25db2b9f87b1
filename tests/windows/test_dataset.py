"""`WindowDataset`, mostly on frames whose cells say where they came from."""

import pickle

import keras
import numpy as np
import pandas as pd
import pytest
from support import assert_close, normal, shop

from keras_darnn import DARNN, CausalDARNN, DataWarning, WindowDataset, explain, make_windows

DAYS = pd.date_range("2024-01-01", periods=40)


def panel(days=range(40), stores=("north", "south", "west")):
    """A cell is 1000 × its store's number + 100 × its column's + its day's."""
    parts = [
        pd.DataFrame({"store": store, "day": DAYS[days], "size": 10.0 * k}).assign(
            **{
                x: 1000.0 * k + 100 * j + np.array(days)
                for j, x in enumerate(["y", "seen", "plan"])
            }
        )
        for k, store in enumerate(stores)
    ]
    return pd.concat(parts).sample(frac=1, random_state=0)


def dataset(frame=None, window=3, horizon=2, **options):
    roles = {"series": "store", "known": "plan", "static": "size"}
    return WindowDataset(
        panel() if frame is None else frame, "y", window, horizon, **roles | options
    )


def arrays(data):
    batches = [data[k] for k in range(len(data))]
    return keras.tree.map_structure(lambda *parts: np.concatenate(parts), *batches)


def test_each_role_reads_its_own_rows():
    data = dataset(scale=False)
    x, y = arrays(data)
    assert data.names == ["y", "seen", "plan", "size"]
    assert (x.shape[1:], y.shape[1:]) == (data.input_shape, data.label_shape)
    assert (x[36].T - 1000).tolist() == [[0, 1, 2], [100, 101, 102], [202, 203, 204], [-990] * 3]
    assert y[36].tolist() == [1003, 1004] and data.index[36] == ("south", DAYS[3])


@pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
@pytest.mark.parametrize("seed", range(8))
def test_the_windows_are_those_that_a_loop_finds(seed):
    random = np.random.default_rng(seed)
    window, horizon = random.integers(1, 5), seed % 4
    frame = panel().iloc[8:].copy()
    for column in ("y", "seen", "plan"):
        frame[column] = frame[column].mask(random.random(len(frame)) < 0.05)

    expected, present = [], set(frame[["y", "seen", "plan"]].to_numpy().ravel())
    rows = set(zip(frame["size"] * 100, frame["day"].dt.day_of_year - 1, strict=True))
    for base, day in sorted(rows):
        past = base + np.arange(day - window + 1, day + 1)
        labels = base + day + np.arange(min(horizon, 1), horizon + 1)
        cells = [*(past if horizon else []), *past + 100, *past + 200 + horizon, *labels]
        span = {(base, each) for each in range(day - window + 1, day + horizon + 1)}
        if present.issuperset(cells) and rows >= span:
            expected.append(cells)
    power = 1 if horizon else 2  # Without its history, the inputs would give a line away.
    x, y = arrays(dataset(frame.assign(y=frame["y"] ** power), window, horizon, scale=False))
    y = y ** (1 / power)
    assert np.c_[x[..., :-1].transpose(0, 2, 1).reshape(len(x), -1), y].tolist() == expected


def test_the_papers_windows_are_those_of_make_windows():
    frame = shop(50)
    expected = make_windows(frame[["noise", "visits", "price"]], frame["sales"], 5, known=["price"])
    roles = {"past": ["noise", "visits"], "known": "price", "history_steps": 4}
    assert_close(arrays(WindowDataset(frame, "sales", 5, **roles, scale=False)), expected, 0)


@pytest.mark.parametrize(
    ("at", "by", "expected"),
    [
        (("2024-01-21", DAYS[30].date()), "time", [range(3, 20), range(20, 30), range(30, 40)]),
        ((0.5,), "time", [range(3, 22), range(22, 40)]),
    ],
)
def test_parts_in_time_share_no_label(at, by, expected):
    parts = dataset(scale=False).split(*at, by=by)
    assert [set(arrays(part)[1].ravel() % 1000) for part in parts] == list(map(set, expected))


def test_parts_by_series():
    train, test = dataset().split(["south"], by="series")
    assert set(train.index.droplevel(-1)) == {"north", "west"}
    assert set(test.index.droplevel(-1)) == {"south"}
    two_keys = dataset(series=["store", "size"], static=()).split(["south"], by="series")
    assert two_keys[1].index.droplevel("size").equals(test.index)
    stores = [set(part.index.droplevel(-1)) for part in dataset().split(0.4, 0.7, by="series")]
    assert sorted(store for each in stores for store in each) == ["north", "south", "west"]


@pytest.mark.parametrize(("at", "by"), [("2024-01-21", "time"), (["west"], "series")])
def test_only_training_rows_set_the_scale(at, by):
    frame = panel()
    is_training = frame["day"] < at if by == "time" else frame["store"] != "west"
    changed = frame.assign(
        **{x: frame[x].where(is_training, 1e6 * frame[x]) for x in ("y", "seen")}
    )
    (train, test), (twin, _) = (dataset(each).split(at, by=by) for each in (frame, changed))
    assert_close(arrays(train), arrays(twin), 0)
    seen = frame["y"][is_training]
    first = frame.set_index(["store", "day"])["y"][test.index[0]]
    assert test[0][1][0, 0] == pytest.approx((first - seen.mean()) / seen.std(ddof=0))


def test_predictions_return_to_their_times_and_units_from_any_order():
    frame = panel().assign(y=lambda rows: rows["y"] + 1e9)
    train, _ = dataset(frame).split(0.8)
    assert not train.index.is_monotonic_increasing
    found = pickle.loads(pickle.dumps(train)).to_frame(arrays(train)[1])
    assert found["step"].tolist()[:4] == [1, 2, 1, 2] and found.index[0] == ("north", DAYS[3])
    expected = frame.set_index(["store", "day"])["y"][found.index].to_numpy()
    assert_close([found["prediction"], found["actual"]], [expected, expected], 1e-3)
    bands = train.to_frame(arrays(train)[1][..., None] * [0, 1], columns=["mean", "itself"])
    assert bands["mean"].nunique() == 1 and bands["itself"].equals(found["prediction"])


@pytest.mark.parametrize(
    "times",
    [
        pd.RangeIndex(5, 115, 5),
        pd.date_range("2024-01-03", periods=22, freq="B"),
        pd.date_range("2024-02-19", periods=22, tz="America/New_York"),
        pd.date_range("2024-01-01", periods=22, freq="15min"),
        *(
            pd.date_range("2024-01-01", periods=22, freq=step)
            for step in ("ME", "QS", "YS", "BME", "BMS", "4W", "5W", "52W", "30D")
        ),
        pd.date_range("2024-01-01", periods=22, freq="MS") + pd.Timedelta(days=14),
        pd.period_range("2024-01", periods=22, freq="M"),
    ],
)
def test_the_latest_window_forecasts_the_next_times(times):
    frame = pd.DataFrame({"y": np.arange(18.0)}, times[:18])
    latest = WindowDataset(frame, "y", 7, 4, scale=False).latest()
    assert latest[0][0].ravel().tolist() == list(range(11, 18))
    found = latest.to_frame(np.zeros((1, 4)))
    assert found.index.tolist() == times[18:].tolist() and found["actual"].isna().all()


def test_new_frames_keep_the_training_scale():
    frame = panel()
    train, test = dataset(frame).split("2024-02-04")
    assert_close(arrays(train.with_frame(frame[frame["day"] >= "2024-02-01"])), arrays(test), 0)

    ahead = frame.assign(**{x: frame[x].mask(frame["day"] >= DAYS[-2]) for x in ("y", "seen")})
    assert_close(train.latest(ahead)[0][0], arrays(test)[0][4::5], 0)
    with pytest.raises(ValueError, match="`known` columns must go on for 2 rows"):
        test.latest()
    with pytest.warns(DataWarning, match="no last window for west"):
        train.latest(ahead[(ahead["store"] != "west") | (ahead["day"] > DAYS[-4])])


def test_without_a_horizon_the_target_is_no_input():
    frame = (
        panel().rename(columns={"day": "cycle"}).assign(cycle=lambda x: x["cycle"].dt.day_of_year)
    )
    frame["y"] **= 2
    train, test = dataset(frame, horizon=0, time="cycle").split(["west"], by="series")
    assert train.names == ["seen", "plan", "size"]
    assert test.latest().index.tolist() == [("west", 40)]
    assert_close(train.latest(frame.drop(columns="y"))[0][0][2], arrays(test)[0][-1], 0)


def test_categories_flags_and_classes():
    frame = pd.DataFrame(
        {"sky": [*"ssrsrsrrfs"], "open": np.arange(10) % 3 > 0, "y": [*"abbaccabca"]}
    )
    train, test = WindowDataset(frame, "y", 1, 0, past=["sky", "open"]).split(7)
    assert train.names == ["sky=r", "sky=s", "open"] and train.classes == ["a", "b", "c"]
    x, y = test[0]
    assert x[:, 0].tolist() == [[1, 0, 1], [0, 0, 1], [0, 1, 0]] and y.tolist() == [1, 2, 0]
    found = test.to_frame(np.eye(3)[[1, 1, 0]])
    assert [list(found[k]) for k in ("prediction", "actual")] == [[*"bba"], [*"bca"]]
    two = WindowDataset(frame[:4], "y", 1, past=())
    assert list(two.to_frame(np.array([[0.9], [0.1], [0.6]]))["prediction"]) == [*"bab"]
    assert arrays(WindowDataset(frame[["open"]], "open", 1))[1][:3, 0].tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("labels", "is_kept"),
    [([0, 1, 2], True), ([1, 6, 31], True), ([20, 21, 22], False), ([0, 1, 125], False)],
)
def test_labels_that_may_be_class_numbers_are_not_scaled(labels, is_kept):
    y = np.tile(labels, 4)
    data = WindowDataset(pd.DataFrame({"y": y, "x": normal(12)}), "y", 1, 0)
    assert_close(arrays(data)[1][:, 0], y if is_kept else (y - y.mean()) / y.std())
    assert_close(data.to_frame(arrays(data)[1])["prediction"].to_numpy(), y, 1e-4)


def test_skipped_windows_are_reported_and_can_be_kept():
    frame = panel(np.delete(np.arange(40), [10, 20]))
    with pytest.warns(DataWarning, match="24 span a gap"):
        dataset(frame)
    assert len(dataset(frame, known=(), past=(), max_gap="2D").index) == 3 * 34
    frame = panel().assign(seen=lambda rows: rows["seen"].mask(rows["seen"] % 10 == 5))
    with pytest.warns(DataWarning, match="lack a value of 'seen'"):
        dataset(frame)
    assert np.isnan(dataset(frame, allow_missing=True)[0][0][5, 0]).tolist() == [0, 1, 0, 0]


def test_keys_in_the_index_and_dates_as_text():
    expected, frame = arrays(dataset()), panel()
    assert_close(arrays(dataset(frame.set_index(["day", "store"]), series=None)), expected, 0)
    assert_close(arrays(dataset(frame.astype({"day": str}), past="seen")), expected, 0)
    summer = (
        frame["day"]
        .dt.tz_localize("UTC")
        .map(lambda day: str(day.tz_convert("Etc/GMT-2" if day.day > 9 else "Etc/GMT-1")))
    )
    assert_close(arrays(dataset(frame.assign(day=summer))), expected, 0)
    assert_close(arrays(dataset(frame.sort_values("day").drop(columns="day"))), expected, 0)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("history_steps", [None, 2])
def test_it_trains_a_model_and_names_its_explanation(history_steps):
    data = WindowDataset(shop(70), "sales", 4, 2, known="price", history_steps=history_steps)
    train, test = data.split(0.5)
    if history_steps:
        model = DARNN(4, 3, history_steps=2, horizon=2, encoder_units=2, decoder_units=2)
    else:
        model = keras.Sequential([keras.Input(train.input_shape), CausalDARNN(2)])
    model.compile("sgd", "mse")
    losses = model.fit(train, epochs=2, verbose=0).history["loss"]
    assert losses[1] < losses[0]
    explanation = explain(model, test)
    assert set(explanation.importance.index) == {"sales", "price", "visits", "noise"}
    assert list(explanation.input_attention)[-3:] == ["visits", "noise", "price"]


NOISY = pd.DataFrame(normal(50, 2), columns=["y", "x"])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: dataset(series=None, static=(), past="seen"), "several rows at day 2024-01-01"),
        (lambda: dataset(series=None), r"\['store'\] hold text"),
        (lambda: dataset(known="plans"), "Did you mean 'plan'"),
        (lambda: dataset(known="y"), r"\['y'\] have several"),
        (lambda: dataset(static="seen"), "'seen' changes within a series"),
        (lambda: dataset(window=39), "need 41 rows.*longest has 40"),
        (lambda: dataset(time="store", series=None, past=()), "pd.to_datetime"),
        (lambda: dataset(panel().replace(105, np.inf)), "'seen' is infinite"),
        (lambda: dataset(panel().replace("west", None)), "'store' is missing in row"),
        (lambda: dataset(panel().replace(5, "n/a")), r"'y' holds numbers as text.*n/a"),
        (lambda: dataset(panel(range(0, 40, 4))).with_frame(panel()), "are 1 days .* apart"),
        (lambda: dataset(horizon=0), r"inputs: \['seen', 'plan'\]"),
        (lambda: dataset(max_gap=3), "must be a duration"),
        (lambda: dataset().split(0.8, 0.5), "in order"),
        (lambda: dataset().split("04.02.2024"), "its day or its month first"),
        (lambda: dataset().split("north"), "by='series'"),
        (lambda: dataset().split(["east"], by="series"), r"no series \['east'\]"),
        (lambda: dataset().to_frame(np.zeros((108, 3))), r"shaped \(108, 2\)"),
        (lambda: WindowDataset(NOISY.sample(frac=1, random_state=0), "y", 3), "out of order"),
        (lambda: WindowDataset(NOISY.assign(x=NOISY["y"].shift(-1)), "y", 3), r"inputs: \['x'\]"),
        (lambda: WindowDataset(NOISY.assign(x=2 * NOISY["y"]), "y", 3, 0), r"inputs: \['x'\]"),
        (lambda: WindowDataset(NOISY.to_numpy(), 0, 3), "DataFrame"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
