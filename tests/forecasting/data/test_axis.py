"""Frames as people have them. Each series rises by one a row, so a backward forecast shows."""

import warnings

import numpy as np
import pandas as pd
import pytest

from keras_darnn import DataWarning, Forecaster
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.time_axis import Keys
from keras_darnn.forecasting.times.text import TimeOptions

pytestmark = pytest.mark.filterwarnings("ignore:Forecaster ha(d|s)")

DAYS = pd.date_range("2023-09-10", periods=50)
MONTHS = pd.date_range("2019-01-01", periods=50, freq="MS")
YEARS = pd.date_range("1974-01-01", periods=50, freq="YS")
HOURS = pd.date_range("2023-10-28", periods=50, freq="h", tz="Europe/Berlin")
SECONDS = pd.timedelta_range("0s", periods=50, freq="10s")
BERLIN = {"timezone": "Europe/Berlin"}


def rising(index=None, **columns):
    return pd.DataFrame({"y": np.arange(50.0), **columns}, index)


def in_order(frame, time=None, series=None, **options):
    """The times and the target as the forecaster sorts them, and what it warns of."""
    notes = Notes()
    with warnings.catch_warnings(record=True, action="always") as caught:
        _, rows = Keys.find(frame, time, series, ["y"], TimeOptions(**options), notes)
        notes.warn()
    return list(rows.times), list(rows.column("y")), " ".join(str(x.message) for x in caught)


FORMS = {
    "ISO text": (DAYS.strftime("%Y-%m-%d"), DAYS),
    "day first": (DAYS.strftime("%d/%m/%Y"), DAYS),
    "month names": (DAYS.strftime("%b %d, %Y"), DAYS),
    "text with offsets": (HOURS.astype(str), HOURS),
    "categories": (pd.CategoricalIndex(DAYS.astype(str)), DAYS),
    "date objects": (pd.Index(DAYS.date), DAYS),
    "datetime objects": (HOURS.astype(object), HOURS),
    "periods": (MONTHS.to_period("M"), MONTHS),
    "intervals": (pd.interval_range(DAYS[0], periods=50), DAYS),
    "written intervals": (DAYS.strftime("%d.%m.%Y 00:00 - %d.%m.%Y 23:59"), DAYS),
    "durations": (SECONDS, SECONDS),
    "written durations": (SECONDS.astype(str), SECONDS),
    "fiscal years": (pd.Index([f"{year}-{(year + 1) % 100:02}" for year in YEARS.year]), YEARS),
    "years as text": (YEARS.strftime("%Y"), YEARS),
    "202403": (MONTHS.strftime("%Y%m").astype(int), MONTHS),
    "20240315": (DAYS.strftime("%Y%m%d").astype(int), DAYS),
    "20240315.0": (DAYS.strftime("%Y%m%d").astype(float), DAYS),
    "2024031500": (DAYS.strftime("%Y%m%d%H").astype(int), DAYS),
    "two-digit years": (YEARS.strftime("31/12/%y"), YEARS + pd.offsets.YearEnd()),
}


@pytest.mark.parametrize("form", FORMS)
def test_times_are_recognised_in_the_index_and_in_a_column(form):
    cells, times = FORMS[form]
    expected = list(times), list(range(50))
    assert in_order(rising(cells)[::-1]) == (*expected, "")
    frame = rising(date=cells)[::-1].reset_index(drop=True)
    assert in_order(frame, time="date") == (*expected, "")
    *found, warning = in_order(frame)
    assert tuple(found) == expected and "time='date'" in warning


@pytest.mark.parametrize(
    "parts",
    [
        {"Year": DAYS.year, "DOY": DAYS.day_of_year},
        {"year": DAYS.year, "month": DAYS.month_name(), "day": DAYS.day},
    ],
    ids=str,
)
def test_so_are_their_parts(parts):
    frame = rising(**parts)[::-1]
    for each in (frame, frame.set_index(list(parts))):
        assert in_order(each)[:2] == (list(DAYS), list(range(50)))


@pytest.mark.parametrize(
    "index", [range(50), range(7000, 7050), np.arange(50)[::-1] * 3, 200001 + np.arange(50)]
)
def test_a_plain_integer_index_means_consecutive_rows(index):
    assert in_order(rising(index)) == (list(range(50)), list(range(50)), "")


@pytest.mark.parametrize(
    ("frame", "named", "arguments"),
    [
        (rising(MONTHS.strftime("%d/%m/%Y")), "dayfirst=True", {"dayfirst": True}),
        (rising(MONTHS.strftime("%b-%y")), "time_format='%b-%y'", {"time_format": "%b-%y"}),
        (rising(year=2000 + np.arange(50) / 12), "time='year'", {"time": "year"}),
        (
            rising(date=DAYS.strftime("%y%m%d")),
            "time_format=",
            {"time": "date", "time_format": "%y%m%d"},
        ),
        (rising(time=np.arange(50) / 2), "time='time'", {"time": "time"}),
        (rising(pd.Index(np.arange(50) * 2, name="t")), "time='t'", {"time": "t"}),
        (rising(ordered=DAYS, shipped=DAYS), "time= one of ['ordered'", {"time": "ordered"}),
        (
            rising(seen=DAYS[0] + pd.to_timedelta(np.arange(50) ** 3, "h")),
            "time='seen'",
            {"time": "seen"},
        ),
    ],
)
def test_times_that_are_passed_over_are_named_with_an_argument_that_works(frame, named, arguments):
    _, values, warning = in_order(frame[::-1], series=None)
    assert values == list(range(50))[::-1] and "consecutive" in warning and named in warning
    assert in_order(frame[::-1], **arguments)[1:] == (list(range(50)), "")
    assert in_order(frame[::-1], time=[])[1:] == (values, "")


def test_times_that_were_not_asked_for_and_conflict_are_passed_over():
    for frame in (
        rising(date=DAYS[1:].insert(0, DAYS[1])),
        rising(YEARS.year[:25].repeat(2).rename("year")),
    ):
        _, values, warning = in_order(frame)
        assert values == list(range(50)) and "Duplicate time" in warning


def test_times_of_day_go_on_past_midnight():
    times = pd.date_range("2024-01-01 22:00", periods=50, freq="10min")
    frame = rising(times.strftime("%H:%M:%S"))
    for each in (frame, frame[::-1]):
        assert in_order(each) == (list(times - times[0].normalize()), list(range(50)), "")


def test_numbers_named_week_are_no_months():
    times, *_ = in_order(rising(week=202401 + np.arange(50))[:9], time="week")
    assert times == list(pd.date_range("2024-01-01", periods=9, freq="7D"))


def test_wholly_empty_rows_need_no_time():
    assert in_order(rising(date=DAYS).reindex(range(52)), time="date")[0] == list(DAYS)


def test_start_is_read_as_the_frames_dates_are(fit):
    frame = rising(DAYS.strftime("%d/%m/%Y"))
    assert fit(frame).backtest(frame, "01/10/2023")["time"].min() == pd.Timestamp("2023-10-01")
    frame = pd.DataFrame({"y": np.arange(2100.0)}, pd.date_range("2018", periods=2100))
    forecaster = fit(frame)
    assert forecaster.backtest(frame, "22.07.2023")["time"].min() == pd.Timestamp("2023-07-22")
    with pytest.raises(ValueError, match="its day or its month first"):
        forecaster.backtest(frame, "01.07.2023")
    with pytest.warns(DataWarning, match="is a row position"):
        forecaster.backtest(frame, 2023)


def test_a_count_of_ticks_is_no_unix_time():
    ticks = np.arange(50) * 40_000_000
    assert in_order(rising(time=ticks), time="time")[0] == list(ticks)


def test_dates_that_are_not_the_rows_own_leave_the_order_alone():
    _, values, warning = in_order(rising(serviced=np.random.default_rng(0).permutation(DAYS)))
    assert values == list(range(50)) and "'serviced' are in no order" in warning


@pytest.mark.parametrize(
    ("index", "start", "expected"),
    [
        (pd.Index(range(1974, 2024), name="year"), 2015, [2024, 2025, 2026]),
        (YEARS, 2015, list(pd.date_range("2024", periods=3, freq="YS"))),
        (DAYS.strftime("%Y%m%d").astype(int), 20231021, [20231030, 20231031, 20231101]),
        (SECONDS, "410s", list(pd.to_timedelta([500, 510, 520], "s"))),
    ],
    ids=["years", "yearly dates", "numerals", "durations"],
)
def test_results_and_start_are_in_the_frames_own_form(fit, tmp_path, index, start, expected):
    frame = rising(index)[::-1]
    fit(frame).save(tmp_path / "model.keras")
    forecaster = Forecaster.load(tmp_path / "model.keras")
    ahead = forecaster.predict(frame)
    assert list(ahead["time"]) == expected and ahead["forecast"].min() > 45
    assert forecaster.backtest(frame, start)["time"].min() == index[41]
    assert forecaster.backtest(frame, 41)["time"].min() == index[41]
    with pytest.raises(ValueError, match="No forecast lies at or after start=60"):
        forecaster.backtest(frame, 60)


def test_a_repeated_row_is_dropped_and_a_conflicting_one_refused():
    frame = rising(DAYS, note=[None, "text"] * 25)
    times, values, warning = in_order(pd.concat([frame, frame[4:6]]))
    assert (times, values) == (list(DAYS), list(range(50))) and "repeat another exactly" in warning
    with pytest.raises(ValueError, match="Duplicate time 2023-09-14"):
        in_order(pd.concat([frame, frame[4:5].assign(note="other")]))


@pytest.mark.parametrize("step", ["h", "15min"])
@pytest.mark.parametrize(
    "arrange", [lambda x: x, lambda x: x[::-1], lambda x: x.sort_index(kind="stable")]
)
def test_a_zone_tells_the_two_autumn_hours_apart(step, arrange):
    times = pd.date_range("2023-10-29", periods=50, freq=step, tz="Europe/Berlin")
    frame = arrange(pd.concat(rising(times.tz_localize(None), id=name) for name in "ab"))
    with pytest.raises(ValueError, match="timezone="):
        in_order(frame, series="id")
    assert in_order(frame, series="id", **BERLIN) == (list(times) * 2, list(range(50)) * 2, "")


def test_an_hour_that_the_clocks_skip_may_only_be_empty():
    frame = rising(pd.date_range("2023-03-26", periods=50, freq="h"))
    with pytest.raises(ValueError, match="02:00:00' never was in Europe/Berlin"):
        in_order(frame, **BERLIN)
    times, *_ = in_order(frame.mask(frame == 2), **BERLIN)
    assert times == list(pd.date_range("2023-03-26", periods=49, freq="h", tz="Europe/Berlin"))


def test_several_columns_name_a_series(fit, tmp_path):
    frame = pd.concat(
        (rising(DAYS) * shop).assign(shop=shop, item=item) for shop in (1, 9) for item in "xy"
    )
    fit(frame, series=["shop", "item"]).save(tmp_path / "model.keras")
    forecaster = Forecaster.load(tmp_path / "model.keras")
    with warnings.catch_warnings(action="error"):
        ahead = forecaster.predict(frame.astype({"shop": float})).query("step == 1")
    assert list(ahead["series"]) == [(1, "x"), (1, "y"), (9, "x"), (9, "y")]
    assert list(ahead["item"]) == ["x", "y", "x", "y"]
    np.testing.assert_allclose(ahead["forecast"], 50 * ahead["shop"], rtol=0.05)
    assert forecaster.channels == [("y", None)]


def test_a_tuple_is_one_name_if_a_column_has_it(fit):
    frame = rising(DAYS, z=np.arange(50) % 3)
    assert set(fit(frame, ("y", "z")).predict(frame)["target"]) == {"y", "z"}
    frame.columns = pd.MultiIndex.from_tuples([("Close", "A"), ("Open", "A")])
    forecaster = fit(frame, ("Close", "A"), drivers=("Open", "A"))
    assert list(forecaster.predict(frame)["target"]) == [("Close", "A")] * 3
    assert forecaster.channels[1] == (("Open", "A"), None)


def test_other_kinds_of_table_give_the_same_forecast(fit):
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    frame = rising(time=HOURS, sky=["rain", "sun"] * 25)[::-1]
    forecaster = fit(frame, time="time")
    expected = forecaster.predict(frame)
    tables = [
        polars.from_pandas(frame).cast({"sky": polars.Categorical}),
        arrow.Table.from_pandas(frame),
        frame.convert_dtypes(dtype_backend="pyarrow"),
    ]
    for table in tables:
        pd.testing.assert_frame_equal(forecaster.predict(table), expected, check_dtype=False)
    with pytest.raises(ValueError, match="collect"):
        forecaster.predict(tables[0].lazy())


def test_a_series_is_a_frame_of_one_column(fit):
    frame = rising(DAYS)
    ahead = fit(frame["y"]).predict(frame["y"].rename(None))
    pd.testing.assert_frame_equal(ahead, fit(frame).predict(frame))


def test_a_forecaster_without_times_says_when_a_frame_has_them(fit):
    with pytest.warns(DataWarning, match="training frame had no times"):
        assert list(fit(rising()).predict(rising(DAYS))["time"]) == [50, 51, 52]


def test_a_series_key_may_be_partly_empty(fit):
    keys = [("A", None), ("B", "north"), ("B", "south")]
    frame = pd.concat(rising(DAYS, country=c, region=r) for c, r in keys)
    forecast = fit(frame, series=["country", "region"]).predict(frame)
    assert list(forecast["series"].unique()) == keys
    assert list(forecast["region"].isna()) == [name == keys[0] for name in forecast["series"]]
    with pytest.raises(ValueError, match="names no series at row 0"):
        fit(
            frame.assign(country=frame["country"].where(frame["region"].notna())),
            series=["country", "region"],
        )
