"""`explain` on Keras models that hold the layers in different places."""

from concurrent.futures import ThreadPoolExecutor

import keras
import numpy as np
import pytest
import reference
import tensorflow as tf
from keras import Input, Sequential, layers
from support import M, N, P, T, as_array, assert_close, enlarge, normal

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


@pytest.mark.parametrize("options", [{}, {"go_backwards": True}, {"unroll": True}])
def test_a_cell_in_keras_own_loop_has_the_layers_maps(options):
    layer, x = CausalDARNN(8, **options), X.copy()
    x[0, :2] = x[1, -2:] = x[2, 3] = x[3, -1] = x[4, 0] = 0
    expected = maps_of(explain(host(layers.Masking(), layer), x))
    stack = layers.RNN([layer.cell, layers.LSTMCell(3)], **options)
    assert_close(
        maps_of(explain(Sequential([Input((T, N)), layers.Masking(), stack]), x)), expected
    )


def test_threads_do_not_see_each_others_calls():
    model, inputs = host(CausalDARNN(M)), [X, 5 + 3 * X, -X]
    with ThreadPoolExecutor() as pool:
        for x, found in zip(inputs, pool.map(lambda x: explain(model, x), inputs), strict=True):
            assert_close(maps_of(found), mean_maps(model.layers[0], x))


def test_a_compiled_sublayer_is_refused():
    class Outer(keras.Model):
        def __init__(self):
            super().__init__()
            self.inner = Subclassed()

        def call(self, x):
            return self.inner(x)

    with pytest.raises(ValueError, match=r"tf\.function"):
        explain(Outer(), X)


@pytest.mark.parametrize(
    ("before", "expected"),
    [
        (lambda x: 2 * x[..., ::-1] + 1, ["d", "c", "b", "a"]),
        (lambda x: x[..., 1:], ["b", "c", "d"]),
        (lambda x: x + [0.01, 0, 0, 0] * x[..., 1:2], ["feature 0", "b", "c", "d"]),
        (lambda x: tf.concat([x[..., :2], x[..., :1] ** 2], -1), ["feature 0", "b", "feature 2"]),
        (lambda x: x - tf.reduce_mean(x, -1, True), [f"feature {k}" for k in range(N)]),
    ],
)
def test_a_series_is_named_only_after_its_one_source(before, expected):
    twins = np.repeat(X[..., :1], N, axis=-1)  # No correlation could tell these apart.
    model = host(layers.Lambda(before), CausalDARNN(M))
    assert list(explain(model, twins, names=NAMES).input_attention) == expected


def two_inputs(as_dict):
    inputs = {name: Input((T, 2), name=name) for name in ("weather", "calendar")}
    output = 0 * CausalDARNN(1)(inputs["calendar"]) + inputs["weather"][:, -1, 1:]
    return keras.Model(inputs if as_dict else list(inputs.values()), output)


PAIR = {"calendar": X[..., :2], "weather": X[..., 2:]}


@pytest.mark.parametrize(
    ("as_dict", "names", "attended"),
    [
        (False, ["temp", "rain"], ["calendar, 0", "calendar, 1"]),
        (False, ["temp", "rain", "day", "hour"], ["day", "hour"]),
        (False, [["temp", "rain"], ["day", "hour"]], ["day", "hour"]),
        (True, {"weather": ["temp", "rain"], "calendar": ["day", "hour"]}, ["day", "hour"]),
    ],
)
def test_names_for_several_inputs(as_dict, names, attended):
    explanation = explain(two_inputs(as_dict), PAIR, X[:, -1, 3], names)
    assert list(explanation.input_attention) == attended
    assert list(explanation.importance[explanation.importance > 0].index) == ["rain"]


def test_a_list_of_names_is_refused_where_the_inputs_have_no_order():
    with pytest.raises(ValueError, match="dict of lists"):
        explain(two_inputs(as_dict=True), PAIR, names=["temp", "rain"])


@pytest.mark.parametrize("loss", [None, "mse", "mae"])
def test_labels_masks_and_weights_count_as_in_the_loss(loss):
    rows = Input((T, N))
    real = layers.Masking()(rows)
    states = CausalDARNN(2, return_sequences=True, kernel_regularizer="l2")(real)
    model = keras.Model(rows, [layers.Dense(1, name=name)(states) for name in ("price", "demand")])
    if loss:
        model.compile(loss=[loss, loss])
    x = X[:2].copy()
    x[:, -2:] = 0
    price, demand = map(as_array, model(x))

    # Of two samples, each can only get the other's series.
    swapped = np.concatenate([x[::-1, :, :1], x[..., 1:]], axis=-1)
    misses = (np.array([*map(as_array, model(swapped))]) - [price, demand])[:, :, :-2, 0]
    weights = np.array([[3.0], [0.0]]) * np.ones(T)
    expected = (3 * abs(misses[:, 0]) ** (1 if loss == "mae" else 2)).mean(-1).sum() / 2

    price[:, -2:] = demand[:, -2:] = price[1] = -99
    labels = {"demand": demand, "price": price}
    importance = explain(model, x, labels, sample_weight=weights).importance
    assert importance[0] == pytest.approx(expected if loss == "mae" else expected**0.5, rel=0.01)


def test_a_py_dataset_is_sampled_evenly():
    class Batches(keras.utils.PyDataset):
        num_batches = 100

        def __getitem__(self, index):
            seen.append(index)
            return (X[:4],)

    seen = []
    explain(host(CausalDARNN(M)), Batches(), max_samples=16)
    assert seen == [0, 25, 50, 75]


def test_one_sample_has_no_importance():
    with pytest.raises(ValueError, match="use `attribute`"):
        explain(known_function(), X[:1], np.ones(1))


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
