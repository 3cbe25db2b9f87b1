import numpy as np
import pytest


def column(cells, delimiter=";"):
    return f"id{delimiter}x\n" + "".join(f'{i}{delimiter}"{x}"\n' for i, x in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,5", "-2"], [1.5, -2]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "2.5"], [1234, 2.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1.234,5", "7"], [1234.5, 7]),
        (["1\xa0234,5", "1\u202f000"], [1234.5, 1000]),
        (["4 665,054"], [4665.054]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["12.5%", "-3 %", "0"], [12.5, -3, 0]),
        (["$1,200.50", "-$3", "$-4", "($5)", "6"], [1200.5, -3, -4, -5, 6]),
        (["3,50 €", "4 €"], [3.5, 4]),
        (["1.1K", "2.35M", "4B", "900"], [1100, 2350000, 4e9, 900]),
        (["−1.5", "2.5-", "１２"], [-1.5, -2.5, 12]),
        (["1.609E+03", "1.286E+03"], [1609, 1286]),
        (["1", "n/a", "-", "?", "#DIV/0!", " NULL ", ""], [1, *[np.nan] * 6]),
    ],
)
def test_numbers(read, cells, numbers):
    np.testing.assert_equal(read(column(cells))["x"].to_numpy(), numbers)


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_an_ambiguous_mark_needs_the_argument(read, refusal, cell, point, comma):
    content = column(["7", cell])
    assert "Line 3" in refusal(content) and "decimal=" in refusal(content)
    assert list(read(content, decimal=".")["x"]) == [7, point]
    assert list(read(content, decimal=",")["x"]) == [7, comma]


def test_other_columns_and_the_delimiter_as_evidence(read, refusal):
    assert list(read("a;x\n0,5;1.234\n")["x"]) == [1234]
    assert list(read("a;x\n0.5;1,234\n")["x"]) == [1234]
    assert list(read("a,x\n5,1.234\n")["x"]) == [1.234]
    assert "decimal=" in refusal("a;x\n0,5;1,234\n")


def test_a_late_cell_settles_the_column(read):
    assert read(column(["1.234"] * 900 + ["1.234,5"]))["x"].iloc[0] == 1234


def test_decimal_commas_in_a_lone_column(read):
    assert read("x\n1,5\n2,25\n").to_dict("list") == {"x": [1.5, 2.25]}


@pytest.mark.parametrize(
    "cells",
    [["1", "2", "oops"], ["1.5", "2.5", "3,5"], ["$1", "$2", "€3"], ["1%", "2%", "0.03"]],
)
def test_one_bad_cell_is_named(refusal, cells):
    assert f"Line 4, column 'x': {cells[2]!r}" in refusal(column(cells))


def test_a_bad_cell_past_the_first_chunk_is_named(refusal):
    assert "Line 300002, column 'b'" in refusal("a;b\n" + "1;0,5\n" * 300_000 + "1;oops\n")


@pytest.mark.parametrize("missing", [[-200, "ERR"], ["-200", "ERR"]])
def test_sentinels_match_however_they_are_spelled(read, missing):
    frame = read(column(["ERR", "-200", "-200,0", "1,5"]), missing=missing)
    np.testing.assert_equal(frame["x"].to_numpy(), [np.nan, np.nan, np.nan, 1.5])


def test_booleans(read):
    assert read(column(["TRUE", "false"]))["x"].dtype == bool
    flags = read(column(["True", "", "False"]))["x"]
    assert flags.dtype == "boolean"
    assert flags.isna().tolist() == [False, True, False] and flags.dropna().tolist() == [
        True,
        False,
    ]


def test_text_keeps_words_that_are_gaps_among_numbers(read):
    text = read(column([" EU ", "NA", "None", "N/A"]))["x"]
    assert text.fillna("gap").tolist() == ["EU", "NA", "None", "gap"]


def test_text_argument_keeps_codes(read):
    assert list(read(column(["007", "010", "A1"]), text="X")["x"]) == ["007", "010", "A1"]
