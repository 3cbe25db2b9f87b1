from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from support import normal

from keras_darnn import forecast_window, make_windows

ROWS = np.arange(8)


def test_the_papers_windows():
    (drivers, history), y = make_windows(np.c_[ROWS, -ROWS], ROWS + 100, window=3)
    assert drivers.shape == (6, 3, 2)
    assert drivers[-1].tolist() == [[5, -5], [6, -6], [7, -7]]
    assert history[-1].tolist() == [[105], [106]]
    assert y.tolist() == [[102], [103], [104], [105], [106], [107]]


def test_drivers_that_stop_with_the_history_and_a_horizon():
    (drivers, history), y = make_windows(
        ROWS, np.c_[ROWS, ROWS + 100], 3, history_steps=3, horizon=2
    )
    assert drivers[-1, :, 0].tolist() == history[-1, :, 0].tolist() == [3, 4, 5]
    assert y.shape == (4, 2, 2) and y[-1].tolist() == [[6, 106], [7, 107]]


@pytest.mark.parametrize(
    ("drivers", "target", "message"),
    [
        (ROWS, ROWS[1:], "same rows. Received 8 and 7"),
        (ROWS[:2], ROWS[:2], "needs 3 rows. Received 2"),
        (ROWS, np.where(ROWS == 4, np.nan, ROWS), "`target` must be finite.*row 4"),
        (ROWS.reshape(2, 2, 2), ROWS, r"`drivers` must be shaped.*\(2, 2, 2\)"),
    ],
)
def test_mistakes_are_named(drivers, target, message):
    with pytest.raises(ValueError, match=message):
        make_windows(drivers, target, 3)


TABLE = pd.DataFrame({"price": ROWS, "visits": ROWS + 50})
TWO_AHEAD = {"window": 4, "history_steps": 2, "known": ["price"]}


@pytest.mark.parametrize("known", [["price"], "price", [0], [-2]])
def test_drivers_that_are_not_known_end_with_the_history(known):
    options = TWO_AHEAD | {"known": known}
    (drivers, history), y = make_windows(TABLE, ROWS + 100, horizon=2, **options)
    assert drivers[0].T.tolist() == [[2, 3, 4, 5], [50, 51, 52, 53]]
    assert history[0, :, 0].tolist() == [102, 103]
    assert y[..., 0].tolist() == [[104, 105], [105, 106], [106, 107]]


@pytest.mark.parametrize("known", [None, [], ["price"]])
@pytest.mark.parametrize(("window", "history_steps"), [(3, 2), (4, 2)])
def test_the_forecast_window_is_the_next_that_training_would_get(known, window, history_steps):
    options = {"window": window, "history_steps": history_steps, "known": known}
    ahead, target = window - history_steps, ROWS + 100.0
    x, _ = make_windows(TABLE, target, horizon=ahead, **options)
    table = TABLE.astype(float)
    if known is not None:
        table.loc[8 - ahead :, [name for name in table if name not in known]] = np.nan
    for so_far in (target[:-ahead], np.where(ROWS < 8 - ahead, target, np.nan)):  # noqa: SIM300
        found = forecast_window(table, so_far, **options)
        assert [part.tolist() for part in found] == [part[-1:].tolist() for part in x]


@pytest.mark.parametrize("options", [{"history_steps": 3}, {"known": []}])
def test_without_known_drivers_the_forecast_window_needs_no_rows_ahead(options):
    drivers, history = forecast_window(ROWS, ROWS + 100, 3, **options)
    assert drivers.ravel().tolist() == [5, 6, 7] and history[0, -1] == 107


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: forecast_window(TABLE, ROWS, 3), r"needs 9 rows.*Received 8.*`known=\[\]`"),
        (lambda: forecast_window(TABLE, ROWS[:3], **TWO_AHEAD), "needs 4 rows of the target"),
        (lambda: forecast_window(TABLE.replace(7, np.nan), ROWS[:7], 3), r"\['price'\].*`known`"),
        (lambda: forecast_window(TABLE.replace(6, np.nan), ROWS[:7], 3), "`drivers`.*row 6"),
        (lambda: make_windows(TABLE.assign(sky="sun"), ROWS, 3), r"columns \['sky'\] do not"),
        (lambda: make_windows(TABLE, "sales", 3), "`target` must hold numbers.*'sales'"),
        (lambda: forecast_window(TABLE, [1, 2, np.nan, 4], 3), "`target`.*row 2"),
        (lambda: make_windows(TABLE, ROWS, 3, known=["cost"]), r"\['price', 'visits'\].*'cost'"),
        (lambda: make_windows(TABLE, ROWS, 3, known=[2]), "among the 2 drivers.*Received: 2"),
        (lambda: make_windows(TABLE, ROWS, 3, known=[True, False]), "Received: True"),
        (lambda: make_windows(TABLE, ROWS, 3, history_steps=3, known=[0]), "below `window`"),
    ],
)
def test_mistakes_with_known_drivers_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


DAYS = pd.date_range("2024-01-01", periods=60)


@pytest.mark.parametrize(
    ("drivers", "target", "message"),
    [
        (TABLE[1:], pd.Series(normal(8))[:-1], "different indexes"),
        (TABLE.set_axis(DAYS[:8]), pd.Series(ROWS, DAYS[:8])[::-1], "different indexes"),
        (TABLE.set_axis(DAYS[:8])[::-1], ROWS + 9, "only 0 windows.*Sort"),
        (TABLE.set_axis(DAYS[:4].repeat(2)), ROWS + 9, "only 0 windows.*Sort"),
        (TABLE, 1e9 + ROWS, r"'target\[0\]' are so large.*float64"),
        (TABLE + 1e9, ROWS, "price.* are so large"),
    ],
)
def test_rows_that_cannot_be_cut_rightly_are_refused(drivers, target, message):
    with pytest.raises(ValueError, match=message):
        make_windows(drivers, target, 3)


def test_large_values_in_float64():
    _, y = make_windows(TABLE, 1e9 + ROWS, 3, dtype="float64")
    assert np.diff(y[:, 0]).tolist() == [1] * 5


TWO_RUNS = np.r_[:20, 30:50]


@pytest.mark.parametrize(
    "index",
    [
        TWO_RUNS,
        TWO_RUNS / 10,
        DAYS[TWO_RUNS],
        DAYS[TWO_RUNS].strftime("%Y-%m-%d"),
        DAYS[TWO_RUNS].date,
        pd.bdate_range("2024-01-01", periods=50)[TWO_RUNS],
        pd.date_range("2024-03-01", periods=50, tz="America/New_York")[TWO_RUNS],
        pd.date_range("2020", periods=50, freq="ME")[TWO_RUNS],
        pd.period_range("2020", periods=50, freq="Q")[TWO_RUNS],
        pd.to_timedelta(TWO_RUNS + 0.05 * normal(40), "s"),
        np.tile(np.arange(20), 2),
        np.repeat(["pump", "fan"], 20),
        pd.MultiIndex.from_arrays([np.repeat([2, 1], 20), np.arange(40)]),
        pd.MultiIndex.from_arrays([DAYS[:40], np.repeat(["pump", "fan"], 20)]),
    ],
)
def test_no_window_spans_a_gap_or_two_series(index):
    rows = pd.Series(np.arange(40.0), index)
    (drivers, _), y = make_windows(rows, rows + 100, 7)
    assert drivers[:, 0, 0].tolist() == [*range(14), *range(20, 34)]
    assert (y[:, 0] == drivers[:, 0, 0] + 106).all()
    assert forecast_window(rows.iloc[:27], rows.iloc[:26] + 100, 7)[0].min() == 20
    with pytest.raises(ValueError, match="spans a gap or two series"):
        forecast_window(rows.iloc[:26], rows.iloc[:25] + 100, 7)


NOISE, TARGET, CYCLE = normal(60), normal(60, seed=1), np.sin(np.arange(60) * np.pi / 2)


@pytest.mark.parametrize(
    ("driver", "target", "options", "leaks"),
    [
        (TARGET, TARGET, {}, True),
        (1.8 * TARGET + 32, TARGET, {"horizon": 3}, True),
        (np.roll(TARGET, -1), TARGET, {"history_steps": 6}, True),
        (CYCLE, CYCLE, {}, True),
        (TARGET > 0, TARGET > 0, {}, True),
        (np.arange(60) == 20, np.arange(60) == 22, {}, False),
        (np.arange(60), 10 * np.arange(60), {}, False),
        (TARGET, TARGET, {"history_steps": 6}, False),
        (TARGET, TARGET, {"known": ["noise"]}, False),
        (CYCLE, CYCLE, {"history_steps": 6}, False),
        (TARGET + 0.01 * NOISE, TARGET, {}, False),
        (np.ones(60), np.ones(60), {}, False),
    ],
)
def test_a_label_among_the_inputs_is_refused(driver, target, options, leaks):
    with pytest.raises(ValueError, match=r"inputs: \['suspect'\]") if leaks else nullcontext():
        make_windows(pd.DataFrame({"noise": NOISE, "suspect": driver}), target, 6, **options)
