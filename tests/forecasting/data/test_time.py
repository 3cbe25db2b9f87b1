"""Seasons, the calendar, holidays and bounds, as a schema finds them without being told."""

import numpy as np
import pandas as pd
import pytest

from keras_darnn.forecasting.data.future import latest_windows
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.schema import Request, Schema
from keras_darnn.forecasting.data.splits import VariableLookback
from keras_darnn.forecasting.times.frequency import FixedFrequency
from keras_darnn.forecasting.times.holidays import count_holidays


def fit(frame, validation=None, **changes):
    request = {"targets": ["y"], "drivers": None, "known": [], "time": None, "series": None}
    request |= {"window": 3, "horizon": 2, "max_gap": 2, "windowing": VariableLookback()} | changes
    return Schema.fit(Request(**request), frame, validation, Notes())


def counting(index):
    return pd.DataFrame({"y": np.arange(len(index), dtype=float)}, index)


def dated(step, rows, start="2021-01-04"):
    return counting(pd.date_range(start, periods=rows, freq=step))


def values(windows, levels):
    return windows.to_original_scale(levels)[..., 0].round(6)


@pytest.mark.parametrize(
    ("step", "rows", "seasons", "calendar"),
    [
        ("h", 20, (), ()),
        ("h", 100, (24,), ("time of day",)),
        ("15min", 2000, (96, 672), ("time of day", "day of week")),
        ("min", 3000, (60, 1440), ("time of day",)),
        ("D", 30, (7,), ("day of week",)),
        ("D", 800, (7, 364), ("day of week", "day of month", "day of year")),
        ("B", 400, (5, 260), ("day of week",)),
        ("W", 120, (52,), ("day of year",)),
        ("MS", 13, (12,), ()),
        ("QS", 40, (4,), ("day of year",)),
        ("YS", 40, (), ()),
    ],
)
def test_the_frequency_gives_the_seasons_that_the_rows_can_show(step, rows, seasons, calendar):
    schema, *_ = fit(dated(step, rows))
    assert (schema.seasons, schema.calendar) == (seasons, calendar)
    assert schema.lookback >= 2 * max(seasons, default=0)


@pytest.mark.parametrize("seasons", [(4,), (7,), (12,), (30,), (24, 168)], ids=str)
def test_without_dates_the_values_give_them(seasons):
    random = np.random.default_rng(seasons)
    rows = np.arange(20 * seasons[-1])
    y = 0.05 * rows + 0.3 * random.standard_normal(len(rows))
    y += 0.05 * random.standard_normal(len(rows)).cumsum() + 2 * np.sin(
        2 * np.pi * rows / seasons[0]
    )
    y += 2 * (rows % 168 >= 120) if len(seasons) > 1 else 0
    y[random.random(len(rows)) < 0.05] = np.nan
    assert fit(pd.DataFrame({"y": y}))[0].seasons == seasons


def test_noise_and_random_walks_rarely_show_a_season():
    noises = [np.random.default_rng(seed).standard_normal(50 * (seed + 1)) for seed in range(30)]
    found = [fit(pd.DataFrame({"y": y}))[0].seasons for x in noises for y in (x, x.cumsum())]
    assert sum(map(bool, found)) <= 1


def test_arguments_override_and_turn_off():
    frame = dated("h", 500)
    schema, *_ = fit(frame, seasons=(), calendar=False, lookback=3)
    assert not (schema.seasons or schema.calendar) and schema.naive_season == 24
    assert fit(frame, seasons=(12,))[0].seasons == (12,)
    assert fit(frame, lookback=100)[0].seasons == (24,)


def test_rows_that_the_user_holds_out_decide_nothing():
    frame = dated("h", 400)
    changed = frame.assign(y=frame["y"].where(frame["y"] < 150, -0.5))
    schemas = [fit(each, validation=250)[0] for each in (frame, changed)]
    assert {(each.seasons, each.bounds[0]) for each in schemas} == {((24,), (0, None))}
    _, training, _ = fit(frame, validation=250)
    assert np.nanmax(values(training, training.labels())) == 149


def test_history_keeps_its_phase_across_a_long_gap_and_ends_at_the_origin():
    whole = dated("h", 200)
    frame = whole.drop(whole.index[150:180])
    latest = latest_windows(fit(frame)[0], frame, None, Notes())
    read = values(latest, latest.at("targets", np.array([[-72, -48, -19, 0, 1]])))
    np.testing.assert_array_equal(read, [[127, np.nan, 180, 199, np.nan]])

    total, count = latest.total("targets", np.array([[-10]]), 48)
    assert count.item() == 18
    assert values(latest, total / count).item() == pytest.approx(np.r_[142:150, 180:190].mean())
    hours = latest.at("calendar", np.array([[0, 2]]))[0, :, 0] * 24
    np.testing.assert_allclose(hours, [7, 9], atol=1e-5)


def test_no_series_reads_another():
    frame = pd.concat([dated("D", 30).assign(id="a"), dated("D", 3).assign(id="b")])
    latest = latest_windows(fit(frame, series="id")[0], frame, None, Notes())[1:]
    np.testing.assert_array_equal(
        values(latest, latest.at("targets", np.array([[-3, -2]]))), [[np.nan, 0]]
    )
    assert latest.total("targets", np.zeros(1, int), 20)[1].item() == 3


@pytest.mark.parametrize(
    ("step", "last", "region", "expected"),
    [
        ("D", "2023-12-24", "DE", [1, 1]),
        ("D", "2024-01-04", "DE", [0, 0]),
        ("D", "2024-01-04", "de-by", [0, 1]),
        ("h", "2023-07-03 22:00", "US", [0, 1]),
        ("W-MON", "2023-12-18", "DE", [2, 1]),
        ("MS", "2023-10-01", "DE", [0, 2]),
        ("ME", "2023-10-31", "DE", [0, 2]),
    ],
)
def test_holidays_are_known_without_a_future(step, last, region, expected):
    frame = counting(pd.date_range(end=last, periods=60, freq=step, tz="Europe/Berlin"))
    latest = latest_windows(fit(frame, holidays=region)[0], frame, None, Notes())
    assert latest.table.values[-2:, -1].tolist() == expected


def test_holidays_need_a_real_code_and_dates():
    with pytest.raises(ValueError, match=r"`holidays` must be.*'Atlantis'"):
        fit(dated("D", 30), holidays="Atlantis")
    with pytest.raises(ValueError, match="needs dates"):
        fit(counting(range(30)), holidays="DE")


@pytest.mark.parametrize(
    ("y", "lowest"),
    [
        ([3, 9, 4], 0),
        ([0, 0.2, 1.5], 0),
        ([3.5, 0.2, 1.5], 0),
        (list(5.5 + 5 * np.sin(np.arange(60) / 60 * 2 * np.pi)), None),  # as a temperature does
        ([0, -1, 4], None),
    ],
)
def test_counts_and_amounts_are_bounded(y, lowest):
    frame = pd.DataFrame({"y": y * 4})
    assert fit(frame)[0].bounds == [(lowest, None)]
    assert fit(frame, bounds=(None, 5))[0].bounds == [(None, 5)]


def test_held_out_labels_do_not_scale_their_own_series():
    schema, training, _ = fit(dated("D", 100))
    assert schema.scaling.mean[0, 0] == 44.5 and training.last_labels[0] == 89


@pytest.mark.parametrize("region", ["DE-Augsburg", "de-augsburg"])
def test_a_region_may_be_written_in_any_case(region):
    days = pd.date_range("2024-08-07", periods=3)  # The city alone has a holiday on 8 August.
    assert list(count_holidays(region, days, FixedFrequency("day"))) == [0, 1, 0]


def test_years_that_the_holiday_calendar_lacks_are_named():
    with pytest.warns(UserWarning, match=r"known only from 199\d to"):
        count_holidays("DE", pd.date_range("1980-12-24", periods=3), FixedFrequency("day"))
