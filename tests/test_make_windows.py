import numpy as np
import pytest

from keras_darnn import make_windows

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
