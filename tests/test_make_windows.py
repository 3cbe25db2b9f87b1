import warnings

import numpy as np
import pandas as pd
import pytest
from support import normal

from keras_darnn import DataWarning, forecast_window, make_windows

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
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


def test_different_indexes_are_reported():
    with pytest.warns(DataWarning, match="different indexes"):
        make_windows(TABLE[1:], pd.Series(normal(8))[:-1], 3)


NOISE, TARGET, CYCLE = normal(60), normal(60, seed=1), np.sin(np.arange(60) * np.pi / 2)


@pytest.mark.parametrize(
    ("driver", "target", "options", "leaks"),
    [
        (TARGET, TARGET, {}, True),
        (1.8 * TARGET + 32, TARGET, {"horizon": 3}, True),
        (np.roll(TARGET, -1), TARGET, {"history_steps": 6}, True),
        (CYCLE, CYCLE, {}, True),
        (TARGET, TARGET, {"history_steps": 6}, False),
        (TARGET, TARGET, {"known": ["noise"]}, False),
        (CYCLE, CYCLE, {"history_steps": 6}, False),
        (TARGET + 0.01 * NOISE, TARGET, {}, False),
        (np.ones(60), np.ones(60), {}, False),
    ],
)
def test_a_label_among_the_inputs_is_reported(driver, target, options, leaks):
    with warnings.catch_warnings(record=True, action="always") as caught:
        make_windows(pd.DataFrame({"noise": NOISE, "suspect": driver}), target, 6, **options)
    found = [(w.category, "drivers ['suspect']" in str(w.message), w.filename) for w in caught]
    assert found == [(DataWarning, True, __file__)] * leaks
