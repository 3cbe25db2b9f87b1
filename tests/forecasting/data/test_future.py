"""`future` says which times come next."""

import numpy as np
import pandas as pd
import pytest
from calendars import at_times

from keras_darnn import DataWarning
from keras_darnn.forecasting.data.future import latest_windows
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.schema import Request, Schema
from keras_darnn.forecasting.data.splits import FixedWindows, VariableLookback

pytestmark = pytest.mark.filterwarnings("ignore:Forecaster ha(d|s)")

WORKING_DAYS = pd.bdate_range(end="2023-12-22", periods=60)
AFTER_CHRISTMAS = pd.bdate_range("2023-12-26", periods=3)
SESSIONS = at_times(WORKING_DAYS, "09:30", "15:30", "30min")
HOURS = pd.date_range("2023-06-01", periods=63, freq="h", tz="Europe/Berlin")
SECONDS = pd.to_timedelta([-20, 30, 1], "s")


def known(times, **columns):
    return pd.DataFrame({"k": np.arange(len(times)) + 1.0, **columns}, times)


def ahead(past, future, windowing=None, **changes):
    """The time and the known value of each step that is forecast."""
    frame = known(past, y=np.arange(len(past)), **changes)
    request = Request(
        ["y"], [], ["k"], None, next(iter(changes), None), 3, 3, 5, windowing or VariableLookback()
    )
    schema, *_ = Schema.fit(request, frame, 0.2, Notes())
    windows = latest_windows(schema, frame, future, Notes())
    rows = np.setdiff1d(windows.label_rows, windows.table.skipped)
    return list(windows.table.times[rows]), list(windows.table.values[rows, -1])


@pytest.mark.parametrize("windowing", [VariableLookback(), FixedWindows()])
@pytest.mark.parametrize(
    ("past", "given", "expected"),
    [
        (WORKING_DAYS, AFTER_CHRISTMAS, AFTER_CHRISTMAS),
        (WORKING_DAYS[:-1], AFTER_CHRISTMAS.insert(0, WORKING_DAYS[-1]), None),
        (SESSIONS, at_times(AFTER_CHRISTMAS, "09:30", "15:30", "30min"), None),
        (HOURS[:-3], HOURS[-3:] + SECONDS, None),
        (WORKING_DAYS, AFTER_CHRISTMAS + SECONDS, None),
        (HOURS[:-3], HOURS[-3:].tz_localize(None), HOURS[-3:]),
        (HOURS[:-3].tz_localize(None), HOURS[-3:], HOURS[-3:].tz_localize(None)),
        (
            WORKING_DAYS + pd.Timedelta("16h"),
            AFTER_CHRISTMAS,
            AFTER_CHRISTMAS + pd.Timedelta("16h"),
        ),
        (
            WORKING_DAYS.strftime("%d/%m/%Y"),
            pd.Index(["01/01/2024", "02/01/2024", "03/01/2024"]),
            pd.date_range("2024", periods=3),
        ),
        (HOURS[:-3], range(3), HOURS[-3:]),
    ],
    ids=[
        "holiday first",
        "holiday within",
        "closed session",
        "jitter",
        "jitter at midnight",
        "no zone",
        "a zone too many",
        "bare dates",
        "day first",
        "no times",
    ],
)
def test_its_rows_are_the_steps(past, given, expected, windowing):
    expected = given if expected is None else expected
    assert ahead(past, known(given), windowing) == (list(expected[:3]), [1, 2, 3])


def test_rows_off_the_calendar_are_passed_over():
    times, values = ahead(WORKING_DAYS, known(pd.date_range("2023-12-21", periods=9)))
    assert (times, values) == (list(pd.date_range("2023-12-25", periods=3)), [5, 6, 7])


@pytest.mark.parametrize(
    ("future", "cause"),
    [
        (
            known(AFTER_CHRISTMAS + pd.Timedelta(weeks=52), id=1),
            "262 steps after the last target",
        ),
        (known(WORKING_DAYS[:3], id=1), "the targets already reach 2023-12-22"),
        (known(AFTER_CHRISTMAS[:2], id=1), "only 2 of the 3 steps"),
        (
            known(pd.date_range("2023-12-23", periods=3), id=1),
            "2023-12-23 00:00:00, which is not on the steps",
        ),
        (known(AFTER_CHRISTMAS, id=2), "no row in series '1', only 2"),
        (
            known(AFTER_CHRISTMAS.repeat(2)),
            "It lacks .'id'., and so holds for all series. Duplicate",
        ),
        (known(AFTER_CHRISTMAS, id=1).drop(columns="k"), "In `future`: There is no column 'k'"),
        (known(range(9), id=1), "this has none"),
    ],
)
def test_a_mismatch_names_its_cause(future, cause):
    with pytest.raises(ValueError, match=cause):
        ahead(WORKING_DAYS, future, id=1)


def test_each_weekday_keeps_its_level_across_a_skipped_holiday(fit):
    days = pd.bdate_range(end="2023-12-21", periods=200)
    frame = pd.DataFrame({"y": 10.0 * (days.day_of_week + 1)}, days)
    wanted = pd.to_datetime(["2023-12-22", "2023-12-27", "2023-12-28"])
    forecast = fit(frame).predict(frame, future=wanted)
    assert list(forecast["time"]) == list(wanted) and list(forecast["step"]) == [1, 2, 3]
    np.testing.assert_allclose(forecast["forecast"], [50, 30, 40], atol=1)


def test_one_that_is_not_needed_may_be_of_no_use(fit):
    frame = known(WORKING_DAYS)
    forecaster = fit(frame, "k")
    for future, cause in [(frame, "targets already reach"), (frame[:0], "empty")]:
        with pytest.warns(DataWarning, match=f"from the frequency.*{cause}"):
            assert forecaster.predict(frame, future)["time"][0] == pd.Timestamp("2023-12-25")


@pytest.mark.parametrize("future", [["2023-12-26", "2023-12-28"], [20231226, 20231228]])
def test_a_list_of_times_holds_for_all_series(fit, future):
    frame = pd.concat(known(WORKING_DAYS.strftime("%Y%m%d").astype(int), id=each) for each in "ab")
    forecast = fit(frame, "k", series="id").predict(frame, future)
    assert list(forecast["time"]) == [20231226, 20231228, 20231229] * 2


@pytest.mark.parametrize(
    ("trained", "given"), [([5, 6], [6.0, 5.0]), ([5.0, 6.0], ["6", "5"]), ([False, True], [1, 0])]
)
def test_category_codes_match_whatever_their_type(trained, given):
    frame = pd.DataFrame({"y": np.arange(20), "k": pd.Categorical(trained * 10)})
    schema, *_ = Schema.fit(Request(["y"], [], ["k"], None, None, 3, 2, 5), frame, 5, Notes())
    windows = latest_windows(schema, frame, pd.DataFrame({"k": given}), Notes())
    assert windows.table.values[-2:, 1:].tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(("first_day", "first_value"), [("2023-12-26", 121), ("2023-12-29", 124)])
def test_a_trend_goes_on_where_skipped_steps_pass_the_horizon(fit, first_day, first_value):
    frame = pd.DataFrame({"y": np.arange(120.0)}, pd.bdate_range(end="2023-12-22", periods=120))
    forecast = fit(frame, horizon=3).predict(frame, pd.bdate_range(first_day, periods=3))
    np.testing.assert_allclose(forecast["forecast"], first_value + np.arange(3), atol=0.2)
