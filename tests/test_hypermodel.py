import keras
import keras_tuner
import numpy as np
import pytest
from support import N, T, assert_close, normal

from keras_darnn import CausalDARNN, HyperDARNN


def built(space, **values):
    hp = keras_tuner.HyperParameters()
    for name, value in values.items():
        hp.Fixed(name, value)
    return space.build(hp), hp


@pytest.mark.parametrize(
    ("arguments", "shape", "loss"),
    [
        ({}, (1,), "mse"),
        ({"output_shape": (3, 2), "loss": "mae"}, (3, 2), "mae"),
        ({"classes": 3, "return_sequences": True}, (None, 3), "sparse_categorical_crossentropy"),
    ],
)
def test_the_head_fits_the_labels(arguments, shape, loss):
    model, _ = built(HyperDARNN((None, N), **arguments))
    assert model.output_shape[1:] == shape and model.loss == loss


def test_hyperparameters_and_options_reach_every_layer():
    space = HyperDARNN((None, N), classes=2, mask_value=-1, units=5, allow_missing=True)
    model, hp = built(space, layers=2, dropout=0.3, learning_rate=0.25)
    stack = [each for each in model.layers if isinstance(each, CausalDARNN)]
    assert [(x.units, x.dropout, x.cell.allow_missing) for x in stack] == [(5, 0.3, True)] * 2
    assert "units" not in hp.values and float(model.optimizer.learning_rate) == 0.25
    x = normal(2, T, N)
    assert_close(model(np.concatenate([x, -np.ones_like(x)], axis=1)), model(x))
    assert_close(np.sum(model(x), axis=-1), np.ones(2))


def test_a_search_learns_and_keeps_the_dtype_policy(tmp_path):
    keras.config.set_dtype_policy("mixed_bfloat16")
    space, x = HyperDARNN((2, N), classes=2, units=8), normal(320, 2, N)
    keras.backend.clear_session()
    keras.utils.set_random_seed(0)
    fixed = keras_tuner.HyperParameters()
    fixed.Fixed("layers", 1), fixed.Fixed("learning_rate", 0.02)
    tuner = keras_tuner.RandomSearch(space, "accuracy", 1, 1, fixed, directory=tmp_path)
    tuner.search(x, x[:, -1, 0] > 0, epochs=4, verbose=0)
    assert tuner.oracle.get_best_trials()[0].score > 0.8
    assert tuner.get_best_models()[0].layers[1].compute_dtype == "bfloat16"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"input_shape": (None, T, N)}, "without the batch"),
        ({"output_shape": ()}, "number of `classes`"),
        ({"classes": 1}, "at least 2"),
        ({"unit": 3}, "unit"),
        ({"classes": 2, "output_shape": 3, "return_sequences": True}, "one class or one row"),
    ],
)
def test_mistakes_fail_before_the_search(arguments, message):
    with pytest.raises(ValueError, match=message):
        HyperDARNN(**{"input_shape": (T, N)} | arguments)
