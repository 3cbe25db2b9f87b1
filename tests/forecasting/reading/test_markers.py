import numpy as np
import pytest

from keras_darnn import DataWarning

pytestmark = pytest.mark.filterwarnings("error")


def table(cells):
    return "date,x\n" + "".join(f"2024-01-{day:02},{x}\n" for day, x in enumerate(cells, 13))


@pytest.mark.parametrize(
    ("note", "marker"),
    [
        ("Value for missing data: -999", "-999.00"),
        ("# Missing values are denoted by -99.99 or -999", "-99.99"),
        ("# Missing data are\n# written as 9999", "9999"),
        ("-200 = no data", "-200"),
        ("NODATA_value -9999", "-9999"),
        ("_FillValue = 1e20", "1e+20"),
        ("Fehlwerte: -777", "-777"),
        ("Missing values are coded as 0", "0"),
        ("M = missing", "M"),
        ("[x] = not available", "[x]"),
        ("Missing readings are marked 'bad'", "bad"),
    ],
)
def test_a_declared_marker_is_honoured_above_or_below(read, note, marker):
    rows = table([1.5, marker, 2.5])
    for content in (f"{note}\n{rows}", f"{rows}\n{note}\n"):
        np.testing.assert_equal(read(content)["x"].to_numpy(), [1.5, np.nan, 2.5])


@pytest.mark.parametrize(
    "note",
    [
        "Missing values: 0",
        "3 missing days",
        "Missing in 1990-3",
        "No data is missing\nUTC offset: -3",
    ],
)
def test_other_numbers_in_notes_mark_nothing(read, note):
    assert list(read(f"{note}\n{table([0, 3, -3])}")["x"]) == [0, 3, -3]


@pytest.mark.parametrize(
    ("cells", "advice"),
    [
        ([24.1, -999, 25], "missing=[-999]"),
        ([0, 30000, -9999], "missing=[-9999]"),
        ([-5, 9999.9, -99.9, 8], "missing=[-99.9, 9999.9]"),
        ([2.6, -200, -200, 1], "missing=[-200]"),
    ],
)
def test_an_undeclared_one_is_kept_with_a_warning(read, cells, advice):
    with pytest.warns(DataWarning, match="'x'") as caught:
        assert list(read(table(cells))["x"]) == cells
    assert advice in str(caught[0].message)


@pytest.mark.parametrize("cells", [[500, 999, 900], [-1500, -999, 700], [5, 7, 99], [999, 999]])
def test_numbers_among_their_like_draw_no_warning(read, cells):
    assert list(read(table(cells))["x"]) == cells
