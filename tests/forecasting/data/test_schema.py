"""From frames as they come to windows. Values are row numbers, so windows show their indices."""

import warnings

import numpy as np
import pandas as pd
import pytest

from keras_darnn import DataWarning
from keras_darnn.forecasting.data.future import latest_windows
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.schema import Request, Schema
from keras_darnn.forecasting.data.splits import starting_at


def counting(rows=40, index=None):
    row = np.arange(rows if index is None else len(index), dtype=float)
    return pd.DataFrame({"y": row, "x": row + 100, "k": row + 200}, index)


def fit(frame, validation=10, notes=None, **changes):
    request = {"targets": ["y"], "drivers": None, "known": [], "time": None, "series": None}
    request |= {"window": 3, "horizon": 2, "max_gap": 2} | changes
    return Schema.fit(Request(**request), frame, validation, notes or Notes())


def read(schema, frame):
    return schema.read(schema.sort(frame, Notes()), Notes())


def raw_inputs(windows):
    series = windows.table.series[windows.origins, None]
    return (
        windows.inputs() / windows.scaling.inverse_std[series] + windows.scaling.mean[series]
    ).round(6)


def raw_labels(windows):
    return windows.to_original_scale(windows.labels())[..., 0].round(6)


def next_times(frame, **changes):
    schema, *_ = fit(frame, **changes)
    latest = latest_windows(schema, frame, None, Notes())
    return latest.table.times[latest.label_rows[0]]


def test_only_known_columns_are_read_past_the_origin():
    _, training, _ = fit(counting(), known=["k"])
    assert raw_inputs(training)[0].T.tolist() == [
        [0, 1, 2, 2, 2],
        [100, 101, 102, 102, 102],
        [200, 201, 202, 203, 204],
    ]
    assert raw_labels(training)[0].tolist() == [3, 4]


def test_training_and_validation_share_no_label_and_scaling_sees_training_alone():
    schema, training, validation = fit(counting(), validation=0.25)
    assert set(raw_labels(training).ravel()) == set(range(3, 30))
    assert set(raw_labels(validation).ravel()) == set(range(30, 40))
    assert schema.scaling.mean[0].tolist() == [14.5, 114.5, 214.5]
    assert schema.scaling.inverse_std[0] == pytest.approx(1 / np.arange(30).std())


@pytest.mark.parametrize(
    "start", [30, -10, "2024-01-31", pd.Timestamp("2024-01-31 05:00", tz="UTC")]
)
def test_start_is_a_position_or_a_time(start):
    frame = counting(index=pd.date_range("2024-01-01", periods=40, tz="America/New_York"))
    labels = raw_labels(starting_at(read(fit(frame)[0], frame), start))
    assert labels[0].tolist() == [30, 31] and labels[-1].tolist() == [38, 39]


def test_unsorted_rows_give_the_same_windows_and_the_frame_is_untouched():
    frame = counting().assign(when=pd.date_range("2024-01-01", periods=40).astype(str))
    frame.loc[7, "x"] = np.nan
    shuffled = frame.sample(frac=1, random_state=0)
    before = shuffled.copy()
    np.testing.assert_array_equal(
        fit(shuffled, time="when")[1].inputs(), fit(frame, time=" WHEN")[1].inputs()
    )
    pd.testing.assert_frame_equal(shuffled, before)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(
    "step",
    ["15min", "h", "D", "2D", "B", "W-WED", "4W", "MS", "ME", "BME", "BMS", "QE", "QS", "YS", "YE"],
)
def test_calendars_have_no_gaps_and_continue(step, zone):
    for start in ("2024-03-30", "2024-02-22", "2024-10-26 16:00"):  # clock changes inside and ahead
        times = pd.date_range(start, periods=42, freq=step, tz=zone)
        frame = counting(index=times[:40])
        assert len(read(fit(frame)[0], frame)) == 36
        assert list(next_times(frame)) == list(times[40:])


def test_other_kinds_of_time_continue():
    mid_month = pd.date_range("2020-01-01", periods=42, freq="MS") + pd.Timedelta(days=14)
    assert list(next_times(counting(index=mid_month[:40]))) == list(mid_month[40:])
    periods = pd.period_range("2020-01", periods=42, freq="M")
    assert list(next_times(counting(index=periods[:40]))) == list(periods[40:].to_timestamp())
    assert list(next_times(counting().assign(year=1800 + 5 * np.arange(40)), time="year")) == [
        2000,
        2005,
    ]
    assert list(next_times(counting())) == [40, 41]


def test_a_short_gap_is_filled_from_the_past_and_is_no_label():
    frame = counting(index=pd.date_range("2024-01-01", periods=40, freq="h"))
    absent, blank = frame.drop(frame.index[[10, 11]]), frame.mask(frame["y"].isin([10, 11]), axis=0)
    for gappy in (absent, blank):
        windows = read(fit(gappy)[0], gappy)
        assert list(windows.table.times) == list(frame.index)
        assert raw_inputs(windows[windows.origins == 12])[0, :, :2].T.tolist() == [
            [9, 9, 12],
            [109, 109, 112],
        ]
        np.testing.assert_array_equal(raw_labels(windows[windows.origins == 8]), [[9, np.nan]])
        assert not {10, 11} & set(windows.origins)


def test_no_window_crosses_a_long_gap():
    frame = counting(index=pd.date_range("2024-01-01", periods=40, freq="h"))
    lost = frame["y"].between(10, 12)
    for gappy in (frame[~lost], frame.assign(y=frame["y"].mask(lost))):
        windows = read(fit(gappy)[0], gappy)
        for past, labels in zip(raw_inputs(windows)[..., 0], raw_labels(windows), strict=True):
            assert (np.diff(past) == 1).all()
            assert np.all(np.isnan(labels) | (labels == past[-1] + [1, 2]))
        assert [13, 14, 15] in raw_inputs(windows)[..., 0].tolist()


def test_series_are_kept_apart_and_their_constant_values_survive():
    small, large = (
        counting().assign(shop="a", area=1.0),
        (counting() * 1000).assign(shop="b", area=3.0),
    )
    _, training, validation = fit(pd.concat([small, large]).sort_index(), series="shop")
    assert len(training) == 2 * 26 and len(validation) == 2 * 9
    levels = training.inputs()
    np.testing.assert_allclose(levels[:26, :, :3], levels[26:, :, :3], atol=1e-12)
    assert (levels[:26, :, 3] == -1).all() and (levels[26:, :, 3] == 1).all()


def test_a_new_series_is_scaled_like_the_nearest():
    schema, *_ = fit(
        pd.concat([counting().assign(shop="a"), (counting() * 1000).assign(shop="b")]),
        series="shop",
    )
    windows = read(schema, (counting() * 1000 + 12_000).assign(shop="c"))
    assert np.abs(windows.inputs()[..., 0]).max() < 5
    assert raw_labels(windows)[0].tolist() == [15_000, 16_000]


def test_text_boolean_and_constant_columns():
    frame = counting().assign(
        sky=["rain", "sun", None, "sun "] * 10, open=[True, False] * 20, flat=0.1
    )
    frame.loc[35:, ["flat", "sky"]] = 9.0, "snow"
    schema, training, validation = fit(frame, drivers=["sky", "open", "flat"])
    assert schema.channel_columns == ["y", "sky", "sky", "open", "flat"]
    assert training.table.values[:4, 1:4].tolist() == [[1, 0, 1], [0, 1, 0], [0, 0, 1], [0, 1, 0]]
    assert training.table.values[-1, 1:3].tolist() == [0, 0]
    assert not validation.inputs()[..., 4].any()


def test_what_was_filled_or_left_out_is_said_once():
    frame = counting(100).assign(id=[f"row {i}" for i in range(100)], empty=np.nan, flat=1)
    frame.loc[[5, 6], "x"] = np.nan
    notes = Notes()
    schema, *_ = fit(frame, notes=notes)
    with pytest.warns(
        DataWarning, match=r"texts.*'id'.*no values.*'empty'.*filled.*'x' ×2.*constant.*'flat'"
    ) as caught:
        notes.warn()
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        schema.read(schema.sort(frame, Notes()), notes)
        notes.warn()


@pytest.mark.parametrize("index", [None, pd.date_range("2024-01-01", periods=40, tz="Asia/Tokyo")])
def test_future_values_come_from_a_frame_or_from_last_rows(index):
    frame = counting(index=index)
    schema, *_ = fit(frame, known=["k"])
    expected = read(schema, frame)[-1:].inputs()
    future = frame[["k"]].iloc[38:] if index is None else frame[["k"]].tz_convert("UTC").iloc[::-1]
    for history, ahead in [
        (frame.iloc[:38], future),
        (frame.assign(y=frame["y"].where(frame["y"] < 38)), None),
    ]:
        np.testing.assert_array_equal(
            latest_windows(schema, history, ahead, Notes()).inputs(), expected
        )


def test_absent_future_values_are_named():
    frame = counting(index=pd.date_range("2024-01-01", periods=40))
    with pytest.raises(
        ValueError, match=r"'k' need future values at these times: 2024-02-09 00:00:00\. "
    ):
        latest_windows(fit(frame, known=["k"])[0], frame.iloc[:38], frame.iloc[38:39], Notes())


@pytest.mark.parametrize(
    ("frame", "changes", "message"),
    [
        (counting().assign(t=np.arange(40) // 2), {"time": "t"}, "Duplicate time 0.*`series`"),
        (counting().replace(105, np.inf), {}, "'x' has an infinite value at time 5"),
        (
            counting().astype({"x": object}).replace(105, "n.a."),
            {},
            "'x'.*not a number at time 5: 'n.a.'",
        ),
        (counting(14), {}, "Too few rows: 14 rows give 0 training"),
        (counting(8), {}, "Too few rows"),
        (counting(0), {}, "Too few rows"),
        (counting().rename(columns={"y": "sales"}), {"targets": ["sale"]}, "Did you mean 'sales'"),
        (counting().assign(y=["up", "down"] * 20), {}, "class labels.*softmax"),
        (counting().assign(y=np.nan), {}, "'y'.*no values"),
        (counting(), {"known": ["y"]}, "'y' is a target"),
        (counting(), {"validation": counting()}, "Received: a DataFrame. One frame holds all"),
        (counting().assign(time=1, temp=2), {"targets": ["tmep"]}, "mean 'time' or 'temp'"),
        (counting(), {"validation": 1.5}, "`validation`.*Received: 1.5"),
        (counting().assign(t="01/02/2024"), {"time": "t"}, "'01/02/2024'.*dayfirst="),
        (counting().set_axis(["y", "x", "x"], axis=1), {}, "several columns"),
        (counting().to_numpy(), {}, "DataFrame. Received: ndarray"),
    ],
)
def test_mistakes_are_named(frame, changes, message):
    with pytest.raises(ValueError, match=message):
        fit(frame, **changes)


def test_a_later_frame_must_be_like_the_first():
    frame = counting(index=pd.date_range("2024-01-01", periods=40, freq="h"))
    schema, *_ = fit(frame)
    for later, message in [
        (frame.reset_index(drop=True), "DatetimeIndex"),
        (frame.iloc[::3], "3 of the training steps apart"),
        (frame.drop(columns="x"), "no column 'x'"),
        (frame.iloc[:2], "last 3 rows.*Received 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            latest_windows(schema, later, None, Notes())
