import pandas as pd
import pytest


def table(cells, name="when"):
    return f"{name};x\n" + "".join(f"{cell};{i}\n" for i, cell in enumerate(cells))


def stamps(frame):
    return [str(time) for time in frame.index]


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2024-03-15T14:30", "2024-03-15 14:30"),
        ("2024-03-15 14:30:05.25", "2024-03-15 14:30:05.25"),
        ("2024/3/15 2:30 PM", "2024-03-15 14:30"),
        ("3/15/2024 12:05:00 am", "2024-03-15 00:05"),
        ("15.03.2024 14.30.00", "2024-03-15 14:30"),
        ("15/03/24", "2024-03-15"),
        ("15/03/65", "1965-03-15"),
        ("15-Mar-24", "2024-03-15"),
        ("15MAR2024", "2024-03-15"),
        ("Friday, March 15th, 2024", "2024-03-15"),
        ("Mar 15, 2024", "2024-03-15"),
        ("Mar 15, 2024 14:30", "2024-03-15 14:30"),
        ("15. März 2024", "2024-03-15"),
        ("2024-W11", "2024-03-11"),
        ("2024-S2", "2024-07-01"),
        ("2024年3月", "2024-03-01"),
        ("20240315:1430", "2024-03-15 14:30"),
        ("2024-03-15 to 2024-03-21", "2024-03-15"),
        ("2024-03-15T14:00Z/2024-03-15T15:00Z", "2024-03-15 14:00Z"),
        ("1 Sept 2024", "2024-09-01"),
        ("Fri, 15 Mar 2024 14:30:00 GMT", "2024-03-15 14:30Z"),
        ("2024-03-15T14:30:00-03:30", "2024-03-15 18:00Z"),
        ("20240315T143000Z", "2024-03-15 14:30Z"),
        ("2024-03-15 24:00", "2024-03-16"),
        ("2024年3月15日", "2024-03-15"),
        ("2024-03", "2024-03-01"),
        ("Mar 2024", "2024-03-01"),
        ("2024-Q3", "2024-07-01"),
        ("20240315", "2024-03-15"),
        ("202403151430", "2024-03-15 14:30"),
        ("1710513000", "2024-03-15 14:30Z"),
        ("1710513000123", "2024-03-15 14:30:00.123Z"),
    ],
)
def test_spellings(read, cell, expected):
    assert list(read(table([cell], "Date")).index) == [pd.Timestamp(expected)]


def test_day_or_month_first(read, refusal):
    doubtful = ["01/02/2024", "01/03/2024"]
    assert "Line 2" in refusal(table(doubtful)) and "dayfirst=" in refusal(table(doubtful))
    assert read(table(doubtful), dayfirst=True).index[0] == pd.Timestamp(2024, 2, 1)
    assert read(table(doubtful), dayfirst=False).index[0] == pd.Timestamp(2024, 1, 2)
    assert read(table([*doubtful, "13/03/2024"])).index[0] == pd.Timestamp(2024, 2, 1)
    assert read(table([*doubtful, "03/13/2024"])).index[0] == pd.Timestamp(2024, 1, 2)


@pytest.mark.parametrize(
    ("cells", "options", "words"),
    [
        (["13/01/2024", "14/01/2024", "01/15/2024"], {}, "Line 4"),
        (["13/01/2024"], {"dayfirst": False}, "dayfirst=False"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], {}, "Line 4"),
        (["2024-02-28", "2024-02-29", "today"], {}, "Line 4"),
        (["2024-02-28", "", "2024-02-29"], {}, "Line 3"),
        (["2024-02-28 10:00", "2024-02-28 25:00"], {}, "Line 3"),
        (["2024-01-01T00:00Z", "2024-01-01T01:00Z", "2024-01-01T02:00"], {}, "Line 4"),
        (["24/01/13", "24/01/14"], {}, "time_format="),
        (["2024-01-01 10:00 CST"], {}, "timezone="),
        (["45321", "45322"], {}, "time_format='excel'"),
        (["3 marca 2024", "4 marca 2024"], {}, "time_format="),
        (["2024-01-01"], {"time": "dat"}, "Did you mean 'date'"),
    ],
)
def test_refusals(refusal, cells, options, words):
    assert words in refusal(table(cells, "date"), **options)


@pytest.mark.parametrize(
    ("cell", "time_format", "expected"),
    [
        ("24/01/13", "%y/%m/%d", "2024-01-13"),
        ("45321.75", "excel", "2024-01-30 18:00"),
        ("86400", "s", "1970-01-02 00:00Z"),
        ("01022024", "%d%m%Y", "2024-02-01"),
        ("1112024", "%j%Y", "2024-04-20"),
    ],
)
def test_time_format(read, cell, time_format, expected):
    frame = read(table([cell], "date"), time_format=time_format)
    assert list(frame.index) == [pd.Timestamp(expected)]


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        ("2024-01-01 00:00", "2024-01-02 00:00Z"),
        ("2024-01-01 00:00Z", "2024-01-02 00:00"),
        ("2024-01-01", "today"),
        ("2024-01-01", "2024-01-32"),
    ],
)
def test_an_odd_time_far_down_is_named(refusal, usual, odd):
    assert "Line 602" in refusal(table([usual] * 600 + [odd, usual]))


def test_an_offset_that_changes_far_down(read):
    frame = read(table(["2024-03-31 00:00+00:00"] * 600 + ["2024-03-31 02:00+01:00"]))
    assert stamps(frame)[-2:] == ["2024-03-31 00:00:00+00:00", "2024-03-31 01:00:00+00:00"]


def test_offsets_across_a_clock_change(read):
    content = table(["2024-10-27 02:30+02:00", "2024-10-27 02:30+01:00"])
    assert stamps(read(content)) == ["2024-10-27 00:30:00+00:00", "2024-10-27 01:30:00+00:00"]
    local = read(content, timezone="Europe/Berlin")
    assert stamps(local) == ["2024-10-27 02:30:00+02:00", "2024-10-27 02:30:00+01:00"]


@pytest.mark.parametrize(
    ("content", "options", "kept"),
    [
        ("Date,Time,x\n15/03/2024,14:00,1\n", {}, ["x"]),
        ("Time;Date;x\n14.00.00;15.03.24;1\n", {}, ["x"]),
        ("day,hr,x\n2024-03-15,14,1\n", {}, ["hr", "x"]),
        ("date,hour,x\n20240315,14,1\n", {}, ["hour", "x"]),
        ("a,b,x\n2024-03-15,14,1\n", {"time": ["a", "b"]}, ["b", "x"]),
        ("year,month,day,hour\n2024,3,15,14\n", {}, ["year", "month", "day", "hour"]),
        ("date,hour\n2024-03-15 14:00,14\n", {}, ["hour"]),
    ],
)
def test_time_in_several_columns(read, content, options, kept):
    frame = read(content, **options)
    assert stamps(frame) == ["2024-03-15 14:00:00"]
    assert list(frame.columns) == kept


def test_measurements_are_not_taken_for_the_time_of_day(read):
    frame = read("date,sunrise,HR\n2024-03-15,06:21,72\n2024-03-16,06:19,68\n")
    assert stamps(frame) == ["2024-03-15 00:00:00", "2024-03-16 00:00:00"]


def test_an_unclear_time_of_day_needs_naming(read, refusal):
    content = "Date,Time,x\n2024-03-15,0,1\n2024-03-15,930,2\n"
    assert "time=['Date', 'Time']" in refusal(content)
    frame = read(content, time=["Date", "Time"])
    assert stamps(frame) == ["2024-03-15 00:00:00", "2024-03-15 09:30:00"]


def test_several_date_columns(read, refusal):
    content = "ordered,shipped,x\n2024-01-01,20/01/2024,1\n2024-01-02,,2\n"
    assert "time=" in refusal(content)
    frame = read(content, time=" Ordered")
    assert frame.index.name == "ordered"
    assert list(frame["shipped"]) == [pd.Timestamp(2024, 1, 20), pd.NaT]


def test_repeated_times_keep_the_order_of_the_file(read):
    frame = read(table(["2024-01-02", "2024-01-01"] * 20))
    assert list(frame["x"]) == [*range(1, 40, 2), *range(0, 40, 2)]


def test_no_time_keeps_the_order_of_the_file(read):
    for frame in (
        read(table([3, 1, 2], "time")),
        read(table([45323, 45321, 45322], "date"), time=[]),
    ):
        assert isinstance(frame.index, pd.RangeIndex)
        assert frame["x"].to_dict() == {0: 0, 1: 1, 2: 2}


@pytest.mark.parametrize(
    ("content", "first"),
    [
        ("Year,x\n2024,1\n2023,0\n", "2023-01-01"),
        ("id,MESS_DATUM,x\n7,2023051423,0\n7,2023051424,1\n", "2023-05-14 23:00"),
        (",x\n" + "".join(f"2015{month:02},{month - 1}\n" for month in range(1, 13)), "2015-01"),
        ("YEAR,DOY,x\n2023,1,1\n2022,365,0\n", "2022-12-31"),
        ("year,quarter,x\n2023,Q4,0\n2024,Q1,1\n", "2023-10-01"),
        ("YEAR,WEEK,x\n2020,53,0\n2021,1,1\n", "2020-12-28"),
        ("YEAR,WEEK,x\n2014,53,0\n2015,1,1\n", "2014-12-28"),
        ("YY MM DD hh mm x\n2024 09 15 23 30 1\n2024 09 15 23 00 0\n", "2024-09-15 23:00"),
        (
            "Date,Time,x\n2024-03-15,13:00 - 14:00,0\n2024-03-15,14:00 - 15:00,1\n",
            "2024-03-15 13:00",
        ),
        (
            "Date,Time,x\n"
            + "".join(f"2024-03-15,{13 + i}:00-{14 + i}:00,{i}\n" for i in range(3)),
            "2024-03-15 13:00",
        ),
        ("Datum von;Datum bis;x\n13.01.2025;14.01.2025;0\n14.01.2025;15.01.2025;1\n", "2025-01-13"),
        ("LAST UPDATE,TIME_PERIOD,x\n15/03/24 23:00:00,2021,0\n15/03/24 23:00:00,2022,1\n", "2021"),
    ],
)
def test_more_places_for_the_time(read, content, first):
    frame = read(content)
    assert frame.index[0] == pd.Timestamp(first) and list(frame["x"]) == list(range(len(frame)))


def test_years_that_repeat_and_codes_that_resemble_dates_stay_columns(read):
    codes = [200101, 201003, 190512, 180007, 200102, 204411, 199909, 170303, 188808]
    for content in (table([2020, 2020, 2021], "year"), table(codes, "zip")):
        assert isinstance(read(content).index, pd.RangeIndex)


@pytest.mark.parametrize(
    "years", [range(1965, 1971), range(1945, 1961), range(1930, 2021), range(1900, 2021)]
)
@pytest.mark.parametrize("direction", [1, -1])
def test_two_digit_years_keep_the_rows_in_order(read, years, direction):
    for spelling, options in [("Jan-{:02}", {"time_format": "%b-%y"}), ("15-Jan-{:02}", {})]:
        cells = [spelling.format(year % 100) for year in years][::direction]
        assert list(read(table(cells, "date"), **options).index.year) == list(years)


@pytest.mark.parametrize("time_format", [None, "%d.%m.%Y %H:%M", "%d.%m.%Y %H:%M - %d.%m.%Y %H:%M"])
def test_an_interval_is_its_start(read, time_format):
    content = table(["14.05.2023 23:00 - 15.05.2023 00:00"], "Time (CET/CEST)")
    assert stamps(read(content, time_format=time_format)) == ["2023-05-14 23:00:00"]


@pytest.mark.parametrize(
    "zone", ["Europe/London", "Asia/Tokyo", "America/Denver", "America/Havana"]
)
def test_local_midnights_keep_their_dates(read, zone):
    days = pd.bdate_range("2023-10-02", periods=40, tz=zone)
    index = read(table(days)).index
    assert list(index) == list(days) and list(index.date) == list(days.date)


@pytest.mark.parametrize("by_series", [True, False])
def test_a_zone_tells_the_two_autumn_hours_apart(read, by_series):
    times = pd.date_range("2023-10-29", periods=12, freq="30min", tz="Europe/Berlin")
    rows = [(shop, i) for shop in (7, 8) for i in range(12)]
    rows.sort(key=lambda row: row if by_series else row[::-1])
    lines = [f"{times[i]:%Y-%m-%d %H:%M},{shop},{i}\n" for shop, i in rows]
    frame = read("time,shop,x\n" + "".join(lines), timezone="Europe/Berlin")
    assert list(frame.index) == list(times.repeat(2)) == list(times[frame["x"]])
