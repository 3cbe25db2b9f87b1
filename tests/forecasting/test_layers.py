import keras
import numpy as np
import pytest
from sklearn.metrics import mean_pinball_loss
from support import as_array, assert_close, normal

from keras_darnn import (
    AttentionGate,
    DARNNLayer,
    OrderedQuantiles,
    PinballLoss,
    SeasonalLags,
    StepContext,
)

QUANTILES = [0.1, 0.4, 0.95]


def test_quantiles_rise_whatever_the_input():
    output = as_array(OrderedQuantiles(QUANTILES)(30 * normal(200, 3)))
    assert (np.diff(output) >= 0).all() and output.std() > 10


def test_the_pinball_loss_is_scikit_learns_and_skips_missing_labels():
    labels, predictions = normal(20), normal(20, 3)
    expected = [
        mean_pinball_loss(labels, predictions[:, i], alpha=q) for i, q in enumerate(QUANTILES)
    ]
    for shaped in (labels, labels[:, None]):
        assert float(PinballLoss(QUANTILES)(shaped, predictions)) == pytest.approx(
            np.mean(expected)
        )
    assert float(PinballLoss(QUANTILES)(labels * np.nan, predictions)) == 0


def test_each_row_gets_what_followed_it_a_season_earlier():
    history = np.arange(12.0).reshape(1, 12, 1)
    assert_close(
        SeasonalLags([4, 10], window=3)(history)[0], np.array([[9, 6, 0], [10, 7, 1], [11, 8, 2]])
    )
    with pytest.raises(ValueError, match="at least 13 rows"):
        SeasonalLags([11], window=3)(history)


def test_they_make_a_model_of_ones_own_that_saves(tmp_path):
    history, steps = keras.Input((30, 2)), keras.Input((5,))
    context = DARNNLayer(3, 4, target_columns=[0])(SeasonalLags([24], window=4)(history))
    features = keras.layers.Dense(4)(keras.layers.Reshape((5, 1))(steps))
    hidden = StepContext()([features, context, steps])
    model = keras.Model(
        [history, steps], OrderedQuantiles(QUANTILES)(keras.layers.Dense(3)(hidden))
    )
    model.compile("adam", PinballLoss(QUANTILES))
    model.save(tmp_path / "own.keras")
    loaded = keras.saving.load_model(tmp_path / "own.keras")
    x = [normal(2, 30, 2), np.tile(np.arange(1.0, 6), (2, 1))]
    assert_close(loaded(x), model(x))
    assert loaded.output_shape == (None, 5, 3) and loaded.loss.quantiles == tuple(QUANTILES)


@pytest.mark.parametrize("quantiles", [[], [0.9, 0.1], [0, 0.5]], ids=str)
def test_bad_quantiles_are_named(quantiles):
    with pytest.raises(ValueError, match="`quantiles` must rise"):
        OrderedQuantiles(quantiles)


def test_an_attention_gate_with_a_policy_object_saves(tmp_path):
    inputs = [keras.Input((2, 4)), keras.Input((6, 4))]
    gate = AttentionGate(dtype=keras.DTypePolicy("mixed_float16"))
    keras.Model(inputs, gate(inputs)).save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert loaded([np.ones((1, 2, 4)), np.ones((1, 6, 4))]).dtype == "float16"
