import pandas as pd

from keras_darnn.cli.writing import to_csv


def test_text_stays_text_and_numbers_stay_numbers():
    frame = pd.DataFrame({"@name": ["+1", " =A1", "plain"], "value": [-1.5, 2, 3]})
    assert to_csv(frame) == "'@name,value\n'+1,-1.5\n' =A1,2.0\nplain,3.0\n"
