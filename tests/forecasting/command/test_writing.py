import csv
import io

import pandas as pd

from keras_darnn.forecasting.command.writing import to_csv


def test_text_stays_text_and_numbers_stay_numbers():
    frame = pd.DataFrame({"@name": ["+1", " =A1", "plain"], "value": [-1.5, 2, 3]})
    assert to_csv(frame) == "'@name,value\n'+1,-1.5\n' =A1,2.0\nplain,3.0\n"


def test_a_line_break_in_a_name_starts_no_new_row():
    names = ["a\r=1+1", "b\n=2", 'c"\r\n=3']
    text = to_csv(pd.DataFrame({"series": names}))
    assert list(csv.reader(io.StringIO(text, newline=""))) == [["series"], *([x] for x in names)]
