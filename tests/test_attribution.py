"""`attribute`, against closed forms and the model's own outputs. It runs on every backend."""

import itertools

import keras
import numpy as np
import pandas as pd
import pytest
from keras import Input, Sequential, layers, ops
from support import M, N, T, as_array, assert_close, enlarge, normal, shop

from keras_darnn import DARNN, CausalDARNN, WindowDataset, attribute

X, NAMES = normal(40, T, N), ["a", "b", "c", "d"]


def host(*body, shape=(T, N), **options):
    return enlarge(Sequential([Input(shape, **options), *body]), 0.4)


def linear(outputs=1):
    return host(layers.Flatten(), layers.Dense(outputs))


def kernel(model, output=0):
    return model.get_weights()[-2][:, output].reshape(T, N)


def assert_adds_up(model, x, result, share=0.01):
    after, before = (as_array(model(each)).ravel() for each in (x, result.baseline))
    sums = sum(each.reshape(len(after), -1).sum(1) for each in keras.tree.flatten(result.values))
    assert_close(sums, after - before, share * np.ptp(after))


@pytest.mark.parametrize("baseline", [0, np.arange(N), normal(T, N), X[::-1]], ids=np.ndim)
def test_a_linear_model_gives_weight_times_distance(baseline):
    model = linear()
    assert_close(attribute(model, X, baseline=baseline).values, kernel(model) * (X - baseline))


def test_a_steep_curve_and_a_product_have_their_closed_forms():
    rows = Input((T, N))
    model = keras.Model(rows, ops.tanh(200 * (rows[:, 0, 0] - 0.3)) + rows[:, 1, 1] * rows[:, 2, 2])
    expected = np.zeros_like(X)
    expected[:, 0, 0] = np.tanh(200 * (X[:, 0, 0] - 0.3)) + 1
    expected[:, 1, 1] = expected[:, 2, 2] = X[:, 1, 1] * X[:, 2, 2] / 2
    assert_close(attribute(model, X, baseline=0).values, expected, 0.02)


@pytest.mark.parametrize(
    "layer",
    [
        lambda: layers.LSTM(M),
        lambda: layers.Bidirectional(CausalDARNN(8, dropout=0.5)),
    ],
    ids=["lstm", "causal"],
)
def test_recurrent_models_add_up(layer):
    model = host(layer(), layers.Dense(1))
    assert_adds_up(model, 3 * X, attribute(model, 3 * X))


def test_mixed_precision():
    model = host(layers.LSTM(M, dtype="mixed_float16"), layers.Dense(1))
    assert_adds_up(model, X, attribute(model, X))


def test_the_default_baseline():
    model, raw = linear(), 1000 + 10 * X
    for x, expected in [(X[:1], 0), (X + 1, 0), (raw, raw.mean((0, 1))), (raw[:1], raw[0].mean(0))]:
        assert_close(attribute(model, x).baseline, np.broadcast_to(expected, x.shape), 1e-3)
    scaled = Sequential([Input((T, N)), layers.Normalization(mean=990, variance=100), model])
    assert_close(attribute(scaled, raw[:1]).values, kernel(model) * (X[:1] + 1), 1e-4)


@pytest.mark.parametrize(("padding", "baseline"), [(0, None), (0, 0), (-9, 0.5)])
def test_padding_gets_nothing_and_changes_nothing(padding, baseline):
    model = host(layers.Masking(padding), layers.LSTM(M), layers.Dense(1), shape=(None, N))
    x = X.copy()
    x[:, -2:] = padding
    result = attribute(model, x, baseline=baseline)
    assert not result.values[:, -2:].any()
    assert_adds_up(model, x, result)
    assert_close(result.values[:, :-2], attribute(model, x[:, :-2], baseline=baseline).values, 2e-3)


def test_rows_of_zeros_are_data_where_nothing_masks_them():
    model, x = linear(), X * (np.arange(T) > 1)[:, None].astype("float32")
    assert_close(attribute(model, x, baseline=1).values, kernel(model) * (x - 1))


def test_a_mask_as_an_input_and_missing_readings():
    rows, real = Input((T, N)), Input((T,), dtype="bool")
    summary = CausalDARNN(8, allow_missing=True)(rows, mask=real)
    model = enlarge(keras.Model([rows, real], layers.Dense(1)(summary)), 0.4)
    x = [np.where(X > 1, np.nan, X), np.tile(np.arange(T) < 4, (len(X), 1))]
    result = attribute(model, x)
    assert not result.values[0][X > 1].any() and not result.values[0][:, 4:].any()
    assert not result.values[1].any()
    assert_adds_up(model, x, result)


TOKENS = np.array([[3, 1, 3, 0], [2, 4, 0, 0], [4, 4, 1, 2]])


class Words(keras.Model):
    def __init__(self):
        super().__init__()
        self.embed = layers.Embedding(5, 1)

    def call(self, tokens):
        x = self.embed(tokens)[..., 0]
        return x[:, 0] * x[:, 1] + 2 * x[:, 2]


def test_tokens_in_a_subclass_get_their_shapley_values():
    model = Words()
    model(TOKENS)
    table = enlarge(model).get_weights()[0][:, 0]
    x, zero = table[TOKENS], table[0]
    pair = (x[:, :2] - zero) * (x[:, 1::-1] + zero) / 2
    result = attribute(model, TOKENS)
    assert_close(result.values, np.c_[pair, 2 * (x[:, 2] - zero), np.zeros(3)])
    assert result.to_frame().loc[0, ["column", "lag"]].values[0].tolist() == ["token", 4]


def test_masked_tokens_beside_a_series():
    words, rows = Input((4,), name="words"), Input((T, N), name="rows")
    text = layers.LSTM(3)(layers.Embedding(5, 2, mask_zero=True)(words))
    model = enlarge(keras.Model([words, rows], layers.Dense(1)(text) * rows[:, -1, :1]))
    x = {"words": TOKENS, "rows": X[:3]}
    result = attribute(model, x, baseline={"rows": 1}, names={"rows": NAMES})
    assert ((result.values["words"] != 0) == (TOKENS != 0)).all()
    assert set(result.mean().index[:2]) == {"a", "words, token"}
    assert_adds_up(model, x, result)


def test_the_papers_model_with_a_horizon():
    model = enlarge(DARNN(T, N, encoder_units=3, decoder_units=3, horizon=2))
    x = [X, normal(40, T - 1, 1)]
    result = attribute(model, x, output=-1, names=[NAMES, ["y"]])
    assert_adds_up(lambda x: model(x)[:, 1], x, result)
    assert set(result.mean().index) == {*NAMES, "y"}


def test_a_stateful_model_starts_afresh_and_keeps_its_states():
    model = host(layers.LSTM(1, stateful=True), batch_size=4)
    model.layers[0].reset_states()
    fresh = as_array(model(X[:4]))
    states = [as_array(each) for each in model.layers[0].states]
    result = attribute(model, X[:5])
    assert_close(result.output[:4], fresh[:, 0])
    assert_close(model.layers[0].states, states, 0)


def test_choosing_an_output():
    rows, body = Input((T, N)), linear(6)
    outputs = {"price": ops.reshape(body(rows), (-1, 2, 3)), "demand": rows[:, 0, :1]}
    model, classes = keras.Model(rows, outputs), np.arange(len(X)) % 6
    assert_close(
        attribute(model, X, baseline=0, output=("price", 1, -1)).values, kernel(body, 5) * X
    )
    assert_close(attribute(model, X, output="demand").output, X[:, 0, 0])
    expected = np.array([kernel(body, k) for k in classes]) * X
    assert_close(attribute(body, X, baseline=0, output=classes).values, expected)
    with pytest.raises(ValueError, match=r"'demand': \(1,\), 'price': \(2, 3\)"):
        attribute(model, X)
    with pytest.raises(ValueError, match=r"\('price', 0, 0\)` to `output=\('price', 1, 2\)"):
        attribute(model, X, output=("price", 2, 0))


def test_batches_give_what_arrays_give(capsys):
    model = linear()
    batches = ((X[start : start + 16], X[start : start + 16, 0, 0]) for start in (0, 16, 32))
    assert_close(attribute(model, batches, verbose=1).values, attribute(model, X).values)
    assert "40/40" in capsys.readouterr().out


def test_the_tables_and_the_plot():
    model = linear()
    result, values = attribute(model, X, baseline=0, names=NAMES), kernel(model) * X
    frame = result.to_frame().set_index(["column", "lag"], append=True)
    for sample, row, column in itertools.product([0, 7], [0, T - 1], range(N)):
        cell = frame.loc[sample, NAMES[column], T - row].to_numpy()
        assert_close(cell, np.array([X, values])[:, sample, row, column])

    assert_close(result.mean()[NAMES].to_numpy(), abs(values.sum(1)).mean(0))
    assert result.mean().is_monotonic_decreasing
    assert_close(result.mean("lag")[NAMES].to_numpy(), abs(values).mean(0))
    by_half = result.mean(np.arange(40) < 20, absolute=False)
    assert_close(by_half.loc[True, NAMES].to_numpy(), values[:20].sum(1).mean(0))

    first, _, below, _ = result.plot(7, columns=2).axes
    order = np.argsort(-abs(values[7]).sum(0))
    order[:2] = sorted(order[:2], key=lambda k: -abs(values[7, :, k].sum()))
    assert first.get_ylabel() == NAMES[order[0]]
    assert_close(first.lines[0].get_ydata(), X[7, :, order[0]])
    drawn = np.asarray(below.images[0].get_array())
    assert_close(drawn, np.vstack([values[7].T[order[:2]], values[7].T[order[2:]].sum(0)]))


def test_a_window_dataset_brings_its_names_times_lags_and_units():
    frame = shop(100)
    train, test = WindowDataset(frame, ["sales", "noise"], 3, 2, known="price").split(0.5)
    rows = Input(train.input_shape)  # sales, noise, visits and price
    model = keras.Model(
        rows, ops.tile((2 * rows[:, -1, 3] - rows[:, -1, 2])[:, None, None], (1, 2, 2))
    )
    result = attribute(model, test, output=(1, "sales")).unscaled()

    seen, time = frame[: test.index[0]][:-1], test.index[5]
    cells = result.to_frame().loc[time].set_index(["column", "lag"])
    price = frame["price"].shift(-1)[time]
    raised = 2 * (price - seen["price"].mean()) * seen["sales"].std() / seen["price"].std()
    assert_close(cells.loc["price", -1].to_numpy(), np.array([price, raised]), 1e-4)
    assert cells.loc["visits", 1]["input"] == pytest.approx(frame["visits"].shift(1)[time])
    assert_close(result.baseline_output, np.full(len(test.index), seen["sales"].mean()), 1e-4)
    assert result.mean("hour").index.tolist() == list(range(24))
    assert result.plot(str(time)).get_suptitle().startswith(f"sales at step 2, for time {time}")
    shuffled = attribute(model, train, output=(0, 0))
    assert shuffled.mean(pd.Series(frame.index.hour, frame.index)).equals(shuffled.mean("hour"))


def test_a_class_is_picked_by_name_only_where_it_has_an_output():
    data = WindowDataset(shop(9).assign(sales=[*"nyynynnyy"]), "sales", 2, 0)
    one, two = (host(layers.Flatten(), layers.Dense(k), shape=(2, 3)) for k in (1, 2))
    result = attribute(two, data, output="y")
    assert result.name == "sales=y"
    assert_close(result.output, two(data[0][0])[:, 1])
    with pytest.raises(ValueError, match="needs no index"):
        attribute(one, data, output="n")


def test_a_model_without_weights_is_left_alone():
    with pytest.raises(ValueError, match="no weights yet"):
        attribute(Sequential([layers.Dense(1)]), X)


@pytest.mark.parametrize(
    ("x", "arguments", "message"),
    [
        (X[0], {}, r"as in `x\[:1\]`"),
        ((X, X[:, 0]), {}, "Leave any labels out"),
        (X, {"baseline": {"e": 0}, "names": NAMES}, r"values for \['e'\]"),
        (X.tolist(), {}, "np.array"),
        (np.where(X > 2, np.nan, X), {}, "not finite"),
        (X, {"baseline": X[:5]}, r"mean\(axis=0\)"),
        (X, {"names": ["a", "a", "b", "c"]}, "distinct"),
        (X, {"output": "price"}, "needs no index"),
        (iter([X, X[:, :2]]), {}, "differ in length"),
    ],
)
def test_mistakes_are_named(x, arguments, message):
    with pytest.raises(ValueError, match=message):
        attribute(linear(), x, **arguments)


@pytest.mark.parametrize("rough", [ops.stop_gradient, lambda x: ops.floor(3 * x)])
def test_a_change_that_the_gradient_misses_still_goes_to_its_cell(rough):
    rows, expected = Input((T, N)), np.zeros_like(X[:8])
    model = keras.Model(rows, rows[:, 0, 0] + rows[:, 1, 1] + rough(rows[:, 0, 0]))
    expected[:, 0, 0], expected[:, 1, 1] = (
        X[:8, 0, 0] + as_array(rough(ops.array(X[:8, 0, 0]))),
        X[:8, 1, 1],
    )
    assert_close(attribute(model, X[:8], baseline=0).values, expected)


def test_a_chaotic_model_adds_up():
    rows = Input((T, N))
    value = ops.sigmoid(rows[:, 0, 0])
    for _ in range(12):  # the logistic map
        value = 4 * value * (1 - value)
    model, result = keras.Model(rows, value), attribute(keras.Model(rows, value), X[:8])
    assert_adds_up(model, X[:8], result)
    assert np.count_nonzero(result.values) == np.count_nonzero(result.values[:, 0, 0])


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_baseline_by_name(kind):
    result = attribute(linear(), X, baseline=kind({"d": 4, "b": 2}), names=NAMES)
    assert result.baseline[0, 0].tolist() == [0, 2, 0, 4]
