import numpy as np
import pandas as pd

from keras_darnn import Explanation


def test_a_dollar_in_a_name_starts_no_math(tmp_path):
    names = ["a", "b", r"cost $\nonsense_{$"]
    weights = pd.DataFrame(np.eye(3), columns=names)
    figure = Explanation(pd.Series([3, 2, 1], names), weights, pd.DataFrame(np.eye(3))).plot()
    figure.savefig(tmp_path / "plot.png")
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == names
