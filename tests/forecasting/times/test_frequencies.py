"""The calendar is learned from the rows, and the forecasts continue it."""

import numpy as np
import pandas as pd
import pytest
from calendars import CALENDARS, at_times, draw

from keras_darnn import Forecaster
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.schema import Request, Schema
from keras_darnn.forecasting.data.splits import FixedWindows, VariableLookback
from keras_darnn.forecasting.times.inference import infer_frequency

pytestmark = pytest.mark.filterwarnings("ignore:Forecaster ha(d|s)")

WORKING_DAYS = pd.bdate_range("2024-01-02", periods=40)
SESSIONS = at_times(WORKING_DAYS, "09:30", "15:30", "30min")


def counting(times):
    return pd.DataFrame({"y": np.arange(len(times), dtype=float)}, times)


def following(times, count=3):
    frequency = infer_frequency(times, np.ones(len(times) - 1, bool))
    return list(frequency.shift(times[-1:].repeat(count), np.arange(1, count + 1)))


def assert_same_times(found, expected, past):
    """Jitter that shows no pattern may carry on into the forecast."""
    has_jitter = past.second.to_numpy().any()
    assert abs(pd.DatetimeIndex(found) - expected).max() <= pd.Timedelta(minutes=5 * has_jitter)


@pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
@pytest.mark.parametrize("calendar", CALENDARS)
def test_predict_gives_back_the_times_that_were_cut_off(fit, calendar):
    past, ahead = draw(calendar, seed=list(CALENDARS).index(calendar), horizon=6)
    frame = counting(past)
    assert_same_times(fit(frame, horizon=6).predict(frame)["time"], ahead, past)


@pytest.mark.parametrize("calendar", CALENDARS)
def test_so_does_the_frequency_for_many_more_seeds(calendar):
    for seed in range(100, 112):
        past, ahead = draw(calendar, seed, horizon=6)
        assert_same_times(following(past.sort_values(), 6), ahead, past)


@pytest.mark.parametrize(
    "zone", ["Europe/London", "America/New_York", "Australia/Sydney", "Asia/Tokyo"]
)
@pytest.mark.parametrize(
    "wall",
    [
        pd.bdate_range("2023-01-02", "2024-07-02"),
        pd.date_range("2020-01-01", "2024-07-01", freq="BMS"),
        at_times(pd.bdate_range("2023-09-01", "2024-07-01"), "09:30", "15:30", "1h")[:-5],
    ],
    ids=["dates", "months", "sessions"],
)
def test_local_times_that_are_stored_in_utc(wall, zone):
    times = wall.tz_localize(zone).tz_convert("UTC")
    assert following(times[:-3]) == list(times[-3:])


def test_long_steps_keep_to_the_wall_clock_unless_they_show_otherwise():
    wall = pd.date_range(end="2023-03-26 18:00", periods=100, freq="6h").tz_localize("CET")
    utc = pd.date_range(end="2023-03-26 18:00Z", periods=100, freq="6h").tz_convert("CET")
    elapsed = pd.date_range("2023-10-01", "2024-03-31 18:00", freq="6h", tz="CET")
    for times in (wall, utc, elapsed):
        assert following(times[:-3]) == list(times[-3:])


@pytest.mark.parametrize("last", ["2024-03-31 01:00", "2024-10-27 01:00"])
def test_a_schedule_of_hours_runs_through_a_clock_change(last):
    hours = pd.date_range("2024-01-01", "2024-11-01", freq="h", tz="Europe/Berlin")
    times = hours[hours.day_of_week != 2]
    n_past = np.count_nonzero(times <= pd.Timestamp(last, tz="Europe/Berlin"))
    assert following(times[:n_past]) == list(times[n_past : n_past + 3])


@pytest.mark.parametrize("step", ["min", "h", "D"])
@pytest.mark.parametrize("n_rows", [100, 3000])
@pytest.mark.parametrize("share_lost", [0.02, 0.3])
def test_lost_rows_and_outages_close_nothing(step, n_rows, share_lost):
    every = pd.date_range("2024-01-01", periods=n_rows, freq=step)
    for seed in range(5):
        random = np.random.default_rng(seed)
        is_lost = random.random(n_rows) < share_lost
        is_lost[random.integers(n_rows) :][:30] = True
        times = every[~is_lost]
        count = 7 * 24 * 60
        assert following(times, count) == list(
            pd.date_range(times[-1], periods=count + 1, freq=step)[1:]
        )


def test_each_series_keeps_its_own_weekday(fit):
    weeks = {
        day: pd.date_range("2024-01-01", periods=33, freq=f"W-{day}") for day in ("MON", "THU")
    }
    frame = pd.concat(counting(times[:30].delete(9)).assign(id=day) for day, times in weeks.items())
    with pytest.warns(match="filled absent rows"):
        ahead = fit(frame, series="id").predict(frame)
    assert list(ahead["time"]) == [*weeks["MON"][30:], *weeks["THU"][30:]]


@pytest.mark.parametrize(
    ("times", "seasons"),
    [
        (SESSIONS, (13, 65)),
        (
            SESSIONS.union(
                at_times(WORKING_DAYS[3::5] + pd.Timedelta(days=1), "09:30", "11:00", "30min")
            ),
            (69,),
        ),
        (pd.date_range("2020-01-01", periods=80, freq="SMS"), (24,)),
        (
            pd.Timestamp("2020-01-04") + pd.to_timedelta(np.tile([28, 28, 35], 12).cumsum(), "D"),
            (12,),
        ),
        (pd.date_range("2020", "2022", freq=pd.offsets.CDay(weekmask="Mon Wed Fri")), (3, 156)),
    ],
    ids=["sessions", "short Saturdays", "twice a month", "4-4-5", "three days a week"],
)
def test_seasons_count_in_the_calendars_steps(times, seasons):
    request = Request(["y"], None, [], None, None, 3, 2, 5, VariableLookback())
    schema, training, _ = Schema.fit(request, counting(times), None, Notes())
    assert schema.seasons == seasons
    assert list(training.table.times) == list(times) and training.table.count_long_gaps() == 0


@pytest.mark.parametrize("windowing", [VariableLookback(), FixedWindows()])
@pytest.mark.parametrize("every", [SESSIONS, at_times(WORKING_DAYS, "00:00", "23:00", "1h")])
def test_a_holiday_between_sessions_is_no_gap(every, windowing):
    times = every[every.normalize() != "2024-01-17"]
    notes = Notes()
    request = Request(["y"], None, [], None, None, 3, 2, 5, windowing)
    schema, *_ = Schema.fit(request, counting(times), 0.1, notes)
    windows = schema.read(schema.sort(counting(times), notes), notes)
    assert len(windows) == len(times) - 4
    np.testing.assert_array_equal(windows.actual()[:, 1, 0], np.arange(4, len(times)))


@pytest.mark.filterwarnings("ignore:Forecaster filled absent")
def test_holidays_that_recur_get_no_forecast(fit, tmp_path):
    closed = pd.to_datetime(
        [f"{year}-{day}" for year in range(2019, 2025) for day in ("01-01", "12-25")]
        + ["2019-04-19", "2020-04-10", "2021-04-02", "2022-04-15", "2023-04-07", "2024-03-29"]
        + ["2019-11-28", "2020-11-26", "2021-11-25", "2022-11-24", "2023-11-23", "2024-11-28"]
    )
    frame = counting(pd.bdate_range("2019", "2024-12-31").difference(closed))
    fit(frame[:"2023"]).save(tmp_path / "model.keras")
    forecaster = Forecaster.load(tmp_path / "model.keras")
    for last in ("2024-03-27", "2024-11-26", "2024-12-23", "2024-07-02"):
        ahead = forecaster.predict(frame[:last])
        assert list(ahead["time"]) == list(frame[last:].index[1:4])
        assert list(ahead["step"]) == [1, 2, 3]


@pytest.mark.parametrize(
    "times",
    [
        SESSIONS.tz_localize("America/New_York")[:-11],
        pd.date_range("2020-01-01", periods=80, freq="SME"),
        pd.date_range(
            "2010-01-01",
            periods=50,
            freq=pd.offsets.FY5253Quarter(weekday=5, startingMonth=1, qtr_with_extra_week=4),
        ),
    ],
    ids=["days", "months", "fiscal"],
)
def test_a_saved_forecaster_keeps_its_frequency(fit, times, tmp_path):
    fit(counting(times[:-3])).save(tmp_path / "model.keras")
    # Too few rows to show the calendar, and in another zone.
    recent = counting(times[-13:-3] if times.tz is None else times[-13:-3].tz_convert("UTC"))
    ahead = Forecaster.load(tmp_path / "model.keras").predict(recent)
    assert list(ahead["time"]) == list(times[-3:])
