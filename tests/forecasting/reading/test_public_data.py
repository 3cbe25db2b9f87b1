import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from keras_darnn.forecasting.reading import read_table

DATA = Path(os.environ.get("KERAS_DARNN_DATA", ""))
pytestmark = pytest.mark.skipif(not DATA.name, reason="KERAS_DARNN_DATA is not set")


def test_air_quality():
    path = DATA / "untidy/AirQualityUCI.csv"
    frame = read_table(path, missing=[-200])
    assert list(frame.index) == list(pd.date_range("2004-03-10 18:00", periods=9357, freq="h"))
    expected = pd.read_csv(path, sep=";", decimal=",").iloc[:9357, 2:15]
    assert list(frame.columns) == list(expected.columns)
    np.testing.assert_array_equal(frame, expected.mask(expected == -200))


def test_open_meteo():
    frame = read_table(DATA / "untidy/open_meteo.csv")
    assert list(frame.index) == list(pd.date_range("2025-05-16", "2025-05-30 23:00", freq="h"))
    assert frame.iloc[1].to_dict() == {"temperature_2m (°C)": 9.2, "rain (mm)": 0.1}


@pytest.mark.parametrize(("part", "start"), [(1, "2012-03-13 11:45"), (2, "2012-04-18")])
def test_sml2010(part, start):
    path = DATA / f"sml2010/NEW-DATA-{part}.T15.txt"
    frame = read_table(path)
    assert frame.index[0] == pd.Timestamp(start)
    assert frame.columns[1] == "4:Temperature_Habitacion_Sensor"
    np.testing.assert_allclose(frame, np.loadtxt(path, usecols=range(2, 24)))


def test_bike_rentals_are_hourly():
    frame = read_table(DATA / "hour.csv")
    assert frame.index.is_unique
    assert list(frame.index.hour) == list(frame["hr"])
    assert list(frame["instant"]) == list(range(1, 17380))


def test_nasdaq_has_no_time():
    path = DATA / "nasdaq100_first4517.csv"
    pd.testing.assert_frame_equal(read_table(path), pd.read_csv(path))
