"""The advice in errors and warnings works: each argument in it is passed as written."""

import re
import warnings

import pytest

ARGUMENT = re.compile(r"\b([a-z_]+)=(\[.*?\]|'.*?'|range\(.*?\)|True|False|None|\d+)")
ROWS = "".join(f"2024-01-{day},{day}.5\n" for day in range(13, 29))


def dated(*cells):
    return "date,x\n" + "".join(f"{cell},1\n" for cell in cells)


CASES = {
    "a counter": (dated("1-01", "1-02", "2-01"), {}),
    "short years": (dated("Jan-65", "Feb-65"), {}),
    "short years in digits": (dated("12/19", "01/20"), {}),
    "year first": (dated("24/01/13 10:00", "24/01/14 10:00"), {}),
    "day or month": (dated("01/02/2024", "01/03/2024"), {}),
    "a bad date": (f"date,x\n{ROWS}soon,1\nlater,1\n{ROWS}", {}),
    "no date": (f"date,x\n,1\n{ROWS}", {}),
    "day numbers": (dated(45321, 45322), {}),
    "a wrong format": (dated("2024-01-13"), {"time_format": "%d.%m.%Y"}),
    "a skipped hour": (dated(*(f"2023-03-26 0{i}:00" for i in range(5))), {"timezone": "CET"}),
    "a time of day": ("Date,Time,x\n2024-03-15,0,1\n2024-03-15,930,2\n", {}),
    "words among numbers": (f"date,x\n{ROWS}2024-01-29,Ice\n2024-01-30,Eqp\n", {}),
    "a decimal mark": ("id;x\n1;1.234\n", {}),
    "a long row": (f"date,x\n{ROWS}2024-01-29,1,2\n{ROWS}", {}),
    "no header": (ROWS, {}),
    "a code page": ("日期,x\n2024-01-13,1\n".encode("gbk"), {}),
    "a Western code page": ("date,Größe\n2024-01-13,1\n".encode("cp1252"), {}),
    "a marker": (f"date,x\n{ROWS}2024-01-29,-999\n", {}),
    "a second table": (f"date,x\n{ROWS}\nyear,y\n2021,1\n2022,2\n2023,3\n", {}),
    "times across": ("land,2020,2021,2022,2023\nA,1,2,3,4\nB,5,6,7,8\n", {}),
}


def complaint(read, content, options):
    try:
        with warnings.catch_warnings(action="error"):
            assert len(read(content, **options))
    except (ValueError, UserWarning) as error:
        return str(error)
    return None


@pytest.mark.parametrize("case", CASES)
def test_following_it_settles_the_matter(read, case):
    content, options = CASES[case]
    advice = ARGUMENT.findall(complaint(read, content, options))
    assert advice
    for name, value in advice:
        assert complaint(read, content, options | {name: eval(value)}) is None, f"{name}={value}"


def test_no_format_is_advised_where_none_fits(refusal):
    assert "time_format" not in refusal(CASES["a counter"][0])
