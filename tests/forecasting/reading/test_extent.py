"""What lies below a table, and tables whose times run across."""

import warnings

import pandas as pd
import pytest

from keras_darnn import DataWarning

TABLE = "date,temp,load\n" + "".join(f"2024-01-{day},1.5,{day}\n" for day in range(13, 23))
YEARS = "year,temp\n" + "".join(f"{year},7.5\n" for year in range(2000, 2025))


@pytest.mark.parametrize(
    ("below", "has_numbers"),
    [
        ("\nSeries notes,,\ntemp,In the shade,Mean\nload,At the meter,Sum\n", False),
        ("Note: read daily, at noon, by hand, or not at all\n", False),
        (",,\n" + "A long note, with commas; and more.\n" * 40, False),
        ("\nLegend\n1,provisional\n2,estimated\n", True),
        ("\nMean,1.5,17.5\n", True),
        ("\nBy year\n" + YEARS + "\nA closing note\n", True),
        ("\n" + TABLE, True),
    ],
)
def test_it_is_left_out_with_a_warning_if_it_holds_numbers(read, below, has_numbers):
    with warnings.catch_warnings(record=True, action="always") as caught:
        pd.testing.assert_frame_equal(read(TABLE + below), read(TABLE))
    assert len(caught) == has_numbers


def test_rows_that_go_on_after_an_empty_line_are_never_cut(read, refusal):
    more = "2024-01-23,1.5,23\n2024-01-24,1.5,24\n"
    assert len(read(f"{TABLE}\n{more}")) == 12
    assert "Line 13" in refusal(f"{TABLE}\nRestarted\n{more}")
    assert len(read('x,y,note\n1,2,"a\n\nb,c"\n3,4,d\n')) == 2


def test_remarks_after_aligned_numbers(read):
    frame = read("yyyy mm sun\n2025 1 7.5\n2025 2 8.5*\n2025 3 9.5# Provisional\n")
    assert list(frame["sun"]) == [7.5, 8.5, 9.5]


@pytest.mark.parametrize(
    ("content", "labels", "step"),
    [
        (
            '"Source","A bank",\n\n"Land","2020","2021","2022","2023",\n'
            '"A","1","2","3","4",\n"B","5","","7","8",\n',
            ["Land"],
            "YS",
        ),
        (
            "Land,"
            + ",".join(f"{y} [YR{y}]" for y in range(2020, 2024))
            + "\nA,1,2,3,4\nB,5,..,7,8\n,,,,\nData from: a bank,,,,\n",
            ["Land"],
            "YS",
        ),
        (
            "unit,Land\\TIME_PERIOD\t2020-Q1 \t2020-Q2 \t2020-Q3 \t2020-Q4 \n"
            "PC,A\t1 \t2 \t3 b\t4 p\nPC,B\t5 \t: c\t7 \t8 p\n",
            ["unit", "Land"],
            "QS",
        ),
    ],
)
def test_times_across(read, content, labels, step):
    frame = read(content, wide=True).sort_values("Land", kind="stable")
    assert list(frame.columns) == [*labels, "value"]
    assert list(frame.index) == list(pd.date_range("2020", periods=4, freq=step)) * 2
    assert list(frame["value"].fillna(6)) == list(range(1, 9))


@pytest.mark.parametrize("position", [0, 20])
def test_a_row_of_sums_that_is_labelled_with_a_date_is_left_out(read, position):
    rows = [f"2024-01-{day:02},{day}" for day in range(1, 21)]
    rows.insert(position, "2024-01-01,210")
    with pytest.warns(DataWarning, match="row, the total of 'load'"):
        assert list(read("\n".join(["date,load", *rows]))["load"]) == list(range(1, 21))


def test_months_across_a_year_lose_its_total(read):
    content = "Year,Jan,Feb,Mar,Apr,Total\n2023,1,2,3,4,10\n2024,5,6,7,***,***\n"
    with pytest.warns(DataWarning, match="after the times: Total"):
        frame = read(content, wide=True)
    assert frame["value"]["2024-02-01"] == 6 and "Total" not in frame
