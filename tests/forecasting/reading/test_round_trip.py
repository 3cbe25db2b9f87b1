"""Write a frame in a random mix of forms, and read it back."""

import csv
import datetime
import gzip
import io

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

SEEDED = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=80,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
# Each spelling, and whether it puts the day first.
DATES = {"%Y-%m-%d": None, "%d/%m/%Y": True, "%m/%d/%Y": False, "%d.%m.%Y": True, "%d-%b-%Y": None}


@st.composite
def frames(draw):
    n_rows = draw(st.integers(2, 12))

    def column(cells):
        return draw(st.lists(cells, min_size=n_rows, max_size=n_rows))

    start = draw(st.dates(datetime.date(1990, 1, 1), datetime.date(2040, 1, 1)))
    step = draw(st.sampled_from(["15min", "h", "D", "7D"]))
    columns = {
        "level": column(st.integers(-(10**9), 10**9).map(lambda n: n / 1000) | st.just(np.nan)),
        "count": column(st.integers(0, 10**5)),
        "site": column(st.sampled_from(["Köln", "New York", "a;b", 'x, "y"'])),
    }
    index = pd.date_range(start, periods=n_rows, freq=step, unit="us", name="date")
    return pd.DataFrame(columns, index)


@st.composite
def saved_files(draw):
    """Return a frame, a file that holds it, and the arguments that remove all doubt."""

    def one_of(*choices):
        return draw(st.sampled_from(choices))

    frame = draw(frames())
    decimal, thousands = one_of((".", ""), (".", ","), (",", ""), (",", "."), (",", "\xa0"))
    marks = str.maketrans({".": decimal, ",": thousands})
    date, frequency = one_of(*DATES), one_of("%H:%M", "%H:%M:%S", "%I:%M %p")
    time_formats = one_of([f"{date} {frequency}"], [date, frequency])
    gap, currency = one_of("", "NA", "n/a", "-"), one_of("", "$")

    rows = [
        [
            *(time.strftime(spelling) for spelling in time_formats),
            gap if np.isnan(level) else f"{level:,}".translate(marks),
            currency + f"{count:,}".translate(marks),
            site,
        ]
        for time, level, count, site in frame.itertuples()
    ][:: one_of(1, -1)]
    names = ["date", "time"][: len(time_formats)] + list(frame.columns)
    above = one_of([], [["Report"], []], [["Station", "12"], ["Exported", "2024-05-01"]])
    units = one_of([], [[""] * len(time_formats) + ["m", "kWh", ""]])
    below = one_of([], [[""] * len(names)] * 2)

    text = io.StringIO()
    csv.writer(
        text,
        delimiter=one_of(",", ";", "\t", "|"),
        lineterminator=one_of("\n", "\r\n", "\r"),
        quoting=one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    ).writerows([*above, names, *units, *rows, *below])
    content = text.getvalue().encode(one_of("utf-8", "utf-8-sig", "utf-16"))
    content = gzip.compress(content) if one_of(False, True) else content
    return frame, content, {"decimal": decimal, "dayfirst": DATES[date]}


@SEEDED
@given(saved=saved_files())
def test_a_file_reads_back_or_asks_for_the_argument_that_makes_it(read, saved):
    frame, content, settling = saved
    try:
        result = read(content)
    except ValueError as error:
        assert "Pass decimal=" in str(error) or "Pass dayfirst=" in str(error)
        result = read(content, **settling)
    pd.testing.assert_frame_equal(result, frame, check_dtype=False, check_freq=False, rtol=1e-12)


@SEEDED
@given(content=st.text('ab1230,;.-/:#" \t\n', max_size=40))
def test_scrambled_text_gives_a_table_or_one_clear_line(read, content):
    try:
        assert len(read(content))
    except ValueError as error:
        assert str(error).startswith(("Line ", "The ", "Several ")) and "\n" not in str(error)
