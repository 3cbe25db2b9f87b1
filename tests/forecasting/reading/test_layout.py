import numpy as np
import pandas as pd
import pytest

NAMES = "date,temp,load\n"
ROWS = "2024-01-13,1.5,10\n2024-01-14,2.5,20\n2024-01-15,3.5,30\n"
FIRST, REST = ROWS[:18], ROWS[18:]
SPACED = ROWS.replace(",", "   ")

FORMS = {
    "clean": NAMES + ROWS,
    "semicolons": (NAMES + ROWS).replace(",", ";"),
    "tabs": (NAMES + ROWS).replace(",", "\t"),
    "pipes": (NAMES + ROWS).replace(",", "|"),
    "aligned": "  date \t temp  load \n" + SPACED,
    "stray spaces": (NAMES + ROWS).replace(",", " , "),
    "declared delimiter": "sep=~\n" + (NAMES + ROWS).replace(",", "~"),
    "title": "Sales, north\n\n" + NAMES + ROWS,
    "title of the same width": "Sales, north, final\n" + NAMES + ROWS,
    "title above spaces": "Readings from the old mill\ndate temp load\n" + SPACED,
    "padded metadata": "Exported,2024-02-01,\nRows,3,\n,,\n" + NAMES + ROWS,
    "long metadata": "".join(f"key{i},{i}\n" for i in range(60)) + NAMES + ROWS,
    "metadata like data": "from,lat,lon\n2024-01-01,52.5,13.4\n\n" + NAMES + ROWS,
    "comments": '# a, b, c\n# 5" pipe\n' + NAMES + FIRST + "# restart, 1\n" + REST + "# end",
    "commented header": "# made by hand\n#  date temp load\n" + SPACED,
    "commented units": "#date temp load\n#UTC degC kW\n" + SPACED,
    "units": NAMES + "UTC,°C,kW\n" + ROWS,
    "sparse units": NAMES + ",°C,\n" + ROWS,
    "dashes for units": NAMES + "-,-,-\n" + ROWS,
    "groups": ",Inside,Inside\n" + NAMES + ROWS,
    "tickers": "Price,temp,load\nTicker,ABC,ABC\ndate,,\n" + ROWS,
    "empty rows": "\n" + NAMES + "\n" + FIRST + ",,\n  \n" + REST + ",,\n\n",
    "empty columns": "".join(f",{x.replace(',', ',,')},\n" for x in (NAMES + ROWS).split()),
    "trailing delimiter in rows": NAMES + ROWS.replace("\n", ",\n"),
    "trailing delimiter in header": NAMES.replace("\n", ",\n") + ROWS,
    "wide empty rows": NAMES + ROWS + ",,,,,,\n" * 2,
    "code fence": "```\n" + NAMES + ROWS + "```\n",
    "totals and notes": NAMES + ROWS + "Total,7.5,60\n\nSource: the mill\n",
    "newest first": NAMES + "".join(reversed(ROWS.splitlines(keepends=True))),
}


def assert_clean(frame):
    index = pd.DatetimeIndex(["2024-01-13", "2024-01-14", "2024-01-15"], name="date")
    expected = pd.DataFrame({"temp": [1.5, 2.5, 3.5], "load": [10, 20, 30]}, index.as_unit("us"))
    pd.testing.assert_frame_equal(frame, expected)


@pytest.mark.parametrize("form", FORMS)
def test_reads_like_the_clean_file(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("a,a,a.1\n1,2,3\n", ["a", "a.2", "a.1"]),
        ("date,0,1\n" + ROWS, ["0", "1"]),
        ("0,1\n5.5,6\n7.5,8\n", ["0", "1"]),
        (",a\n5.5,6\n7.5,8\n", ["column_1", "a"]),
        ("#,a\n1,6\n2,8\n", ["#", "a"]),
        ("Price,Close,Close\nTicker,A,B\nDate,,\n" + ROWS, ["Close A", "Close B"]),
        (",in,out\ndate,temp,temp\n" + ROWS, ["temp in", "temp out"]),
        ('date,"air\ntemp",load\n' + ROWS, ["air temp", "load"]),
    ],
)
def test_names(read, content, names):
    assert list(read(content).columns) == names


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no rows"),
        (NAMES, "no rows"),
        (ROWS, "header_line=0"),
        ("x,y\n1,1\n2,2\n3,3\n4", "Line 5 has fewer"),
        ("x,y\n1,1\n2,2\n3,3\noops,\n", "Line 5, column 'x'"),
        ("x\noops\n2\n3\n4\n", "header_line="),
        ('x,size\n1,"5 in\n2,b\n3,6 in"\n4,c\n', "Line 2 opens a quote"),
        (NAMES + FIRST + "2024-01-20,7\n" + REST, "Line 3 has fewer"),
        (NAMES + FIRST + "2024-01-20,7,5,9\n" + REST, "Line 3 has more"),
        (NAMES + FIRST + "2024-01-20,7,5,9,1\n" + REST, "Line 3 has more"),
        (NAMES + "2024-01-20,7,5,9,1\n" + ROWS, "Line 2 has more"),
        (NAMES + ROWS + '2024-01-20,"7,5\n', "Line 5 opens a quote"),
        (NAMES + "soon,1,2\n" + ROWS, "Line 2, column 'date'"),
        (NAMES + ROWS + NAMES + ROWS, "Line 5"),
        ("air temp load\n1.5 2\n2.5 3\n", "Line 2 has fewer"),
        ("ab,cd\nef,gh\n1,2\n3,4\n", "header_line=1 or header_line=2"),
        ('note,x\n"two\nlines",1\n\nfine,2\nbad,oops\nfine,3\n', "Line 6, column 'x'"),
    ],
)
def test_refusal_names_the_line(refusal, content, words):
    assert words in refusal(content)


def test_arguments_settle_the_layout(read):
    assert_clean(read("x\n" * 700 + NAMES + ROWS, header_line=701))
    assert_clean(read(NAMES + "1,1,1\n" + ROWS + "cut,1", skip_lines=[2, 6]))
    assert_clean(read((NAMES + ROWS).replace(",", "~"), delimiter="~"))
    assert read("0,1\n2,3\n", header_line=0).to_numpy().tolist() == [[0, 1], [2, 3]]


def test_missing_steps_keep_their_place_when_there_is_no_time(read):
    np.testing.assert_equal(read("a,b\n3,1\nNA,NA\n1,2\n")["a"].to_numpy(), [3, np.nan, 1])
    np.testing.assert_equal(read("a\n3\n\n1\n\n")["a"].to_numpy(), [3, np.nan, 1])


def test_data_that_resembles_a_footer_or_comment_is_kept(read):
    assert list(read("shop,date,x\nA,2024-01-01,1\nTotal,2024-01-01,1\n")["shop"]) == ["A", "Total"]
    assert list(read("tag,x\n#a,1\n#b,2\n#c,3\n")["tag"]) == ["#a", "#b", "#c"]
    assert list(read("x,y\n1,1\n#N/A,2\n3,3\n")["y"]) == [1, 2, 3]


@pytest.mark.parametrize(
    "option",
    [
        {"decimal": ";"},
        {"dayfirst": "no"},
        {"delimiter": "ab"},
        {"encoding": "klingon"},
        {"timezone": "Mars/Olympus"},
        {"header_line": -1},
        {"skip_lines": [0]},
        {"skip_lines": [99]},
        {"time_format": "iso"},
    ],
)
def test_a_wrong_argument_is_named(refusal, option):
    assert next(iter(option)) in refusal(NAMES + ROWS, **option)


@pytest.mark.parametrize("units", ["10^6 sq km,Name of the file", "sq km,"])
def test_a_row_of_units_may_hold_placeholders_for_the_date(read, units):
    rows = "".join(f"2020,03,0{day},{day}.5,grid{day}.bin\n" for day in (1, 2, 3))
    frame = read(f"Year,Month,Day,Area,Source\nYYYY,MM,DD,{units}\n{rows}")
    assert frame["Area"].to_dict() == {pd.Timestamp(2020, 3, day): day + 0.5 for day in (1, 2, 3)}
