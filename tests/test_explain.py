"""`explain` on Keras models that hold the layers in different places."""

import keras
import numpy as np
import pytest
import reference
import tensorflow as tf
from keras import Input, Sequential, layers
from support import M, N, P, T, assert_close, enlarge, normal

from keras_darnn import (
    DARNN,
    CausalDARNN,
    CausalDARNNCell,
    DARNNLayer,
    InputAttention,
    TemporalAttention,
    explain,
)

X, NAMES = normal(12, T, N), ["a", "b", "c", "d"]


def host(*body, **shape):
    return enlarge(Sequential([Input((T, N), **shape), *body]))


def mean_maps(layer, x=X):
    maps = [reference.causal(layer.cell, window)[1:] for window in x]
    return [np.mean(each, axis=0) for each in zip(*maps, strict=True)]


def maps_of(explanation):
    return [explanation.input_attention.to_numpy(), explanation.temporal_attention.to_numpy()]


def test_the_maps_are_means_over_all_batches_and_need_no_labels():
    model, x = host(CausalDARNN(M)), normal(300, T, N)
    explanation = explain(model, x, names=NAMES)
    assert_close(maps_of(explanation), mean_maps(model.layers[0], x))
    assert list(explanation.input_attention) == NAMES and explanation.importance is None
    assert list(explanation.temporal_attention.index) == list(range(T, 0, -1))
    assert len(explanation.plot().axes) == 4  # two maps, each with its colour bar


class Subclassed(keras.Model):
    def __init__(self):
        super().__init__()
        self.blocks = {"only": Sequential([layers.RNN(CausalDARNNCell(M))])}

    @tf.function
    def call(self, x):
        return self.blocks["only"](x)


def test_a_cell_deep_inside_a_compiled_subclass():
    model = Subclassed()
    model(X)
    expected = mean_maps(enlarge(model).blocks["only"].layers[0])
    assert_close(maps_of(explain(model, X)), expected)
    assert not tf.config.functions_run_eagerly()


def test_mixed_precision():
    model = host(CausalDARNN(12, dtype="mixed_float16"))
    assert_close(maps_of(explain(model, X)), mean_maps(model.layers[0]), 0.01)


def test_time_distributed():
    layer = CausalDARNN(M)
    model = enlarge(Sequential([Input((2, T, N)), layers.TimeDistributed(layer)]))
    explanation = explain(model, X.reshape(-1, 2, T, N), names=NAMES)
    assert_close(maps_of(explanation), mean_maps(layer))
    assert list(explanation.input_attention) == NAMES


def test_the_choice_among_layers():
    both = layers.Bidirectional(CausalDARNN(M, return_sequences=True))
    model = host(both, CausalDARNN(P, name="top"))
    assert_close(maps_of(explain(model, X)), mean_maps(both.forward_layer))
    alpha, beta = mean_maps(both.backward_layer, X[:, ::-1])
    backward = explain(model, X, layer=both.backward_layer)
    assert_close(maps_of(backward), [alpha[::-1], beta[::-1, ::-1]])
    top = explain(model, X, names=NAMES, layer="top")
    assert_close(maps_of(top), mean_maps(model.layers[1], both(X).numpy()))
    assert top.input_attention.columns[0] == "feature 0"


def test_padding_has_no_weight_and_a_stateful_model_keeps_its_states():
    model = host(layers.Masking(), CausalDARNN(M, stateful=True), batch_size=12)
    model.layers[1].reset_states()
    x = np.concatenate([0 * X[:, :2], X[:, 2:]], axis=1)
    explanation = explain(model, x, normal(12, M))
    alpha, beta = mean_maps(model.layers[1], X[:, 2:])
    assert_close(maps_of(explanation), [alpha, np.pad(beta, [(0, 0), (2, 0)])])
    assert not any(np.any(state) for state in model.layers[1].states)


def test_the_papers_layers():
    model = enlarge(DARNN(T, N, encoder_units=M, decoder_units=P))
    x = [X, normal(12, T - 1, 1)]
    explanation = explain(model, {"drivers": x[0], "history": x[1]}, normal(12), NAMES)
    assert_close(maps_of(explanation), [each.mean(axis=0) for each in model.attention(x)])
    assert set(explanation.importance.index) == {*NAMES, "history, 0"}

    table = explain(
        host(layers.Rescaling(2.0), DARNNLayer(M, P, target_columns=[1])), X, None, NAMES
    )
    assert list(table.input_attention) == ["a", "c", "d"]
    stages = explain(host(InputAttention(M), TemporalAttention(P)), X)
    assert stages.input_attention.shape == (T, N) and stages.temporal_attention.shape == (T, T)
    assert explain(host(InputAttention(M)), X).temporal_attention is None


def known_function():
    """A model that returns three times the last value of series 2, whatever its layer does."""
    x = Input((None, N))
    return keras.Model(x, 0 * CausalDARNN(1)(x) + 3 * x[:, -1, 2:3])


def test_importance_from_arrays_and_from_a_dataset():
    model, x = known_function(), normal(400, T, N)
    y = 3 * x[:, -1, 2]
    importance = explain(model, x, y, NAMES).importance
    assert importance.index[0] == "c" and not importance.iloc[1:].any()
    assert importance["c"] == pytest.approx(np.sqrt(2) * y.std(), rel=0.1)
    batches = tf.data.Dataset.from_tensor_slices((x, y)).batch(32)
    assert explain(model, batches, names=NAMES).importance.equals(importance)


def test_a_classifier_on_endless_batches_of_two_lengths():
    model, x = known_function(), normal(64, T, N)
    model.compile(loss=keras.losses.BinaryCrossentropy(from_logits=True))
    y = (x[:, -1, 2:3] > 0).astype("float32")
    explanation = explain(model, iter([(x[:, 2:], y), (x, y)] * 1000), max_samples=128)
    assert explanation.importance.index[0] == 2 and explanation.importance.iloc[0] > 0.5
    assert_close(explanation.input_attention.sum(axis=1).to_numpy(), np.ones(T))


@pytest.mark.parametrize(
    ("body", "arguments", "message"),
    [
        (layers.LSTM, {}, "holds no attention layer"),
        (CausalDARNN, {"layer": "missing"}, r"its name: \['mine'\]"),
        (CausalDARNN, {"names": ["a"]}, "each of the 4 series"),
        (CausalDARNN, {"y": np.ones(5)}, "as many samples"),
        (CausalDARNN, {"y": np.ones(12)}, r"outputs are shaped \[\(7,\)\]"),
    ],
)
def test_mistakes_are_named(body, arguments, message):
    with pytest.raises(ValueError, match=message):
        explain(host(body(M, name="mine")), X, **arguments)
