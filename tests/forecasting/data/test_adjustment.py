"""Outliers and effects, without any recipe."""

import numpy as np
import pandas as pd
import pytest

from keras_darnn import DataWarning
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.data.schema import Request, Schema
from keras_darnn.forecasting.data.splits import VariableLookback

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
CALENDARS = {"D": (300, 7), "h": (600, 24), "MS": (96, 12), "W": (200, 52), "QS": (60, 4)}


def usual_and_noisy(freq="D", rows=None, seed=0):
    length, season = CALENDARS[freq]
    t = np.arange(rows or length)
    usual = 200 * (1 + 0.25 * np.sin(2 * np.pi * t / season))
    y = usual * np.random.default_rng(seed).lognormal(0, 0.02, len(t))
    return usual, pd.DataFrame({"y": y}, pd.date_range("2015-01-05", periods=len(t), freq=freq))


def fit(frame, notes=None):
    targets, known = (list(frame.filter(regex=f"^{start}")) for start in "yk")
    request = Request(targets, [], known, None, None, 3, 12, 5, VariableLookback())
    return Schema.fit(request, frame, None, notes or Notes())[0]


def windows_of(schema, frame):
    return schema.windows(schema.table(schema.sort(frame, Notes()), Notes()), Notes())


def read(windows, rows):
    """The last `rows` values that each window reads, oldest first."""
    return windows.to_original_scale(windows.at("targets", np.arange(1 - rows, 1)[None]))[..., 0]


def read_at_the_end(frame, rows):
    return read(windows_of(fit(frame), frame)[-1:], rows)[0]


@pytest.mark.parametrize("freq", CALENDARS)
@pytest.mark.parametrize(
    ("rows", "factor"),
    [(slice(-1, None), 10), (slice(-3, -2), 1000), (slice(-2, -1), 0), (slice(-8, -3), 0.3)],
    ids=["last row", "typo", "zero", "dip"],
)
def test_outliers_are_replaced_by_the_usual_values(freq, rows, factor):
    usual, frame = usual_and_noisy(freq)
    frame.iloc[rows] *= factor
    np.testing.assert_allclose(read_at_the_end(frame, 12), usual[-12:], rtol=0.12)


@pytest.mark.parametrize("freq", CALENDARS)
def test_ordinary_rows_are_read_as_they_are(freq):
    _, frame = usual_and_noisy(freq)
    np.testing.assert_allclose(read_at_the_end(frame, 24), frame["y"][-24:])


def test_a_random_walk_steady_growth_and_sparse_demand_are_left_alone():
    random, (_, frame) = np.random.default_rng(0), usual_and_noisy(rows=2000)
    for y in (random.normal(size=2000).cumsum(), np.exp(0.002 * np.arange(2000))):
        windows = windows_of(fit(frame.assign(y=y)), frame.assign(y=y))
        assert np.mean(np.isclose(read(windows, 1)[:, 0], y)) > 0.995
    sparse = frame.assign(y=np.r_[1, (random.random(1999) < 0.05) * random.integers(1, 6, 1999)])
    np.testing.assert_allclose(
        read(windows_of(fit(sparse), sparse), 1)[:, 0], sparse["y"], atol=1e-9
    )


def test_an_outlier_in_the_first_cycle_is_replaced_once_the_second_shows_it():
    usual, frame = usual_and_noisy("MS", rows=30)
    frame.iloc[10] *= 20
    windows = windows_of(fit(frame), frame)
    assert read(windows[21:22], 12)[0, 0] == pytest.approx(frame["y"].iloc[10])
    assert read(windows[22:23], 13)[0, 0] == pytest.approx(usual[10], rel=0.15)


@pytest.mark.parametrize(("freq", "rows"), [("D", 5), ("D", 70), ("h", 30), ("MS", 4), ("QS", 4)])
def test_a_new_level_and_the_rows_before_it_are_read_as_they_are(freq, rows):
    _, frame = usual_and_noisy(freq)
    frame.iloc[-rows:] *= 2
    np.testing.assert_allclose(read_at_the_end(frame, rows + 12), frame["y"][-rows - 12 :])


@pytest.mark.parametrize("factor", [0, 10])
def test_a_typo_is_replaced_and_the_new_level_around_it_is_kept(factor):
    usual, frame = usual_and_noisy()
    frame.iloc[-30:] *= 1.7
    frame.iloc[-4] *= factor
    np.testing.assert_allclose(read_at_the_end(frame, 30), 1.7 * usual[-30:], rtol=0.12)


def troubled(seed):
    random, (_, frame) = np.random.default_rng(seed), usual_and_noisy("D", 260, seed)
    for start in random.integers(3, 255, 8):
        frame.iloc[start : start + random.choice([1, 2, 4, 9, 300])] *= random.choice([0.4, 1.2, 3])
    frame.iloc[random.integers(0, 260, 8)] = np.nan
    return frame


@pytest.mark.parametrize("seed", range(4))
def test_no_later_row_changes_what_an_origin_reads(seed):
    frame = troubled(seed)
    schema = fit(frame)
    windows = windows_of(schema, frame)
    assert not np.allclose(read(windows, 30), read(windows.as_observed(), 30), equal_nan=True)
    for position in range(seed + 5, len(windows), 4):
        cut = windows_of(schema, frame[: windows.origins[position] + 1])[-1:]
        np.testing.assert_allclose(read(cut, 50), read(windows[position : position + 1], 50))


@pytest.mark.parametrize("seed", range(4))
def test_totals_and_changes_are_those_of_the_rows_that_are_read(seed):
    frame = troubled(seed)
    windows, offsets = windows_of(fit(frame), frame), np.arange(-40, 1)[None]
    rows = windows.at("targets", offsets)
    for kind, values in [("targets", rows[:, 1:]), ("changes", np.abs(np.diff(rows, axis=1)))]:
        sums, _ = windows.total(kind, np.array([[0, -2]]), np.array([[40, 3]]))
        expected = [np.nansum(values, axis=1), np.nansum(values[:, -5:-2], axis=1)]
        np.testing.assert_allclose(sums, np.stack(expected, axis=1), atol=1e-9)


def test_the_warning_names_the_rows_and_scores_keep_the_actual_values():
    _, frame = usual_and_noisy()
    frame.loc["2015-06-03"] *= 10
    frame.loc["2015-08-10":"2015-08-14"] = 0
    schema = fit(frame, notes := Notes())
    with pytest.warns(DataWarning, match=r"outliers \('2015-08-10 to 2015-08-14', '2015-06-03'\)"):
        notes.warn()
    before = windows_of(schema, frame)[[frame.index.get_loc("2015-06-02")]]
    assert np.isnan(before.labels()[0, 0, 0])
    assert before.actual()[0, 0, 0] == frame.loc["2015-06-03", "y"]


def effects_on(frame):
    """The factors and the offsets that were found for each row of the first target."""
    schema = fit(frame)
    table = windows_of(schema, frame).table
    known, times = table.values[:, schema.spec.first_known :], schema.effects.time_values(table)
    return [x[:, 0] for x in schema.effects.at(known, times, np.ones_like(table.labels))]


def test_columns_that_multiply_get_their_factors_and_noise_gets_none():
    random, (_, frame) = np.random.default_rng(1), usual_and_noisy(rows=600)
    offer, closed = random.random((2, 600)) < 0.1
    price, noise = random.uniform(8, 12, (2, 600))
    truth = (1 + offer) * np.exp(-0.3 * (price - np.median(price))) * ~closed
    frame = frame.assign(y=frame["y"] * truth, k0=offer, k1=price, k2=~closed, k3=noise)
    np.testing.assert_allclose(effects_on(frame)[0], truth, rtol=0.06)
    assert {effect.feature for effect in fit(frame).effects.effects} == {0, 1, 2}


def test_a_column_that_adds_with_a_bend_gets_its_offsets():
    temperature = np.random.default_rng(0).uniform(0, 30, 600)
    frame, heating = usual_and_noisy(rows=600)[1], 20 * np.maximum(12 - temperature, 0)
    factors, offsets = effects_on(frame.assign(y=frame["y"] + heating, k=temperature))
    assert (factors == 1).all()
    np.testing.assert_allclose(offsets, heating, atol=15)


def test_an_effect_that_sets_in_slowly_gets_no_factor():
    _, frame = usual_and_noisy(rows=900)
    rain = pd.Series(np.repeat(np.random.default_rng(0).random(300) < 0.2, 3), frame.index)
    frame = frame.assign(y=frame["y"] * (1 - 0.5 * rain.rolling(4, 1).mean()), k=rain)
    assert not fit(frame).effects.effects


@pytest.mark.parametrize(("freq", "rows"), [("D", 800), ("h", 24 * 560)])
def test_a_date_is_special_only_if_it_was_so_each_year(freq, rows):
    _, frame = usual_and_noisy(freq, rows)
    days = frame.index.strftime("%m-%d")
    frame["y"] *= (truth := np.select([days == "02-14", days == "05-01"], [1.8, 0], 1))
    frame.loc["2015-03-20":"2015-03-20"] *= 3
    np.testing.assert_allclose(effects_on(frame)[0], truth, atol=0.08)


@pytest.mark.parametrize(
    "is_high",
    [
        lambda days: days.day == 15,
        lambda days: days.is_month_end,
        lambda days: days.is_month_end | (days.day == 15),
        lambda days: days.isin(pd.date_range(days[0], days[-1], freq="BME")),
        lambda days: days.isin(pd.date_range(days[0], days[-1], freq="WOM-1FRI")),
        lambda days: np.arange(len(days)) % 10 == 3,
    ],
    ids=["the 15th", "month's end", "both", "last working day", "first Friday", "every ten days"],
)
def test_days_of_the_month_and_cycles_are_found_in_the_values(is_high):
    _, frame = usual_and_noisy(rows=420)
    truth = np.where(is_high(frame.index), 2.5, 1)
    np.testing.assert_allclose(effects_on(frame.mul(truth, axis=0))[0], truth, rtol=0.1)


@pytest.mark.parametrize("freq", CALENDARS)
def test_noise_and_random_walks_have_no_effects(freq):
    random, (_, frame) = np.random.default_rng(1), usual_and_noisy(freq)
    x, steps = random.normal(size=(2, len(frame)))
    assert not fit(frame.assign(y_walk=steps.cumsum(), k=x, k_flag=x > 1)).effects.effects


@pytest.mark.parametrize("chance", [0.02, 0.05, 0.2])
def test_rare_sales_get_no_closure_or_cycle_by_chance(chance):
    random, (_, frame) = np.random.default_rng(3), usual_and_noisy(rows=1500)
    sales = (random.random((3, 1500)) < chance) * random.integers(1, 6, (3, 1500))
    frame = frame.assign(y=sales[0], y1=sales[1], y2=sales[2], k=random.random(1500) < 0.2)
    assert not fit(frame).effects.effects
