import numpy as np
import pandas as pd
import pytest
from support import shop

DERIVED = ["season of 24 steps", "season of 168 steps", "time of day"]


def test_maps_are_labelled_and_average_over_any_number_of_rows(shop_forecaster):
    frame = shop(300)
    whole = shop_forecaster.explain(frame)
    assert list(whole.input_attention) == ["visits", "noise", "price", *DERIVED]
    assert (
        list(whole.input_attention.index) == list(whole.temporal_attention) == [4, 3, 2, 1, 0, -1]
    )
    assert list(whole.temporal_attention.index) == [4, 3, 2, 1, 0]
    np.testing.assert_allclose(whole.temporal_attention.sum(axis=1), 1, atol=1e-5)

    most, last = shop_forecaster.explain(frame[:-1]), shop_forecaster.explain(frame, -2)
    pd.testing.assert_frame_equal(
        whole.input_attention * 295, most.input_attention * 294 + last.input_attention
    )


def test_importance_sees_what_bypasses_the_attention(shop_forecaster):
    explanation = shop_forecaster.explain(shop(1000))
    assert list(explanation.importance.index[:2]) == ["price", "visits"]
    # Shuffling adds twice the variance of the price's term to errors of variance about 2.
    assert explanation.importance["price"] == pytest.approx(
        np.sqrt(2 + 2 * 9) - np.sqrt(2), rel=0.15
    )
    assert (
        abs(explanation.importance["noise"])
        < 0.05
        < 0.1
        < explanation.input_attention["noise"].mean()
    )
