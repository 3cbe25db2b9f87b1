"""The cell that each stage steps, and the stages that `DARNNLayer` calls."""

import keras
import numpy as np
import pytest
import reference
import tensorflow as tf
from keras.layers import GRUCell, LSTMCell, StackedRNNCells
from support import BATCH, Leaky, M, N, P, T, assert_close, built, enlarge, normal, sample

from keras_darnn import DARNN, DARNNLayer, DARNNPlus, InputAttention, TemporalAttention

X = sample()[0]
REAL = tf.constant([[1, 1, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1], [1, 0, 0, 1, 1, 1]]) > 0


@pytest.mark.parametrize("training", [False, True])
def test_each_stage_calls_its_lstm_cell_in_a_while_loop(training, monkeypatch):
    layer, called, call = built(DARNNLayer(M, P), sample()), [], LSTMCell.call

    def silent_call(cell, inputs, states, training=False):
        called.append(cell)
        h, states = call(cell, inputs, states, training)
        return 0 * h, states

    monkeypatch.setattr(LSTMCell, "call", silent_call)
    traced = tf.function(lambda x: layer(x, training=training)).get_concrete_function(sample())
    assert called == [layer.encoder.cell, layer.decoder.cell]
    assert sum("While" in op.type for op in traced.graph.get_operations()) == 2
    # With no output from either cell, nothing is left but the projection's bias.
    assert_close(traced(sample()), np.tile(layer.projection.bias, (BATCH, 1)))


CELLS = {
    "gru": GRUCell,
    "own": Leaky,
    "stacked": lambda units: StackedRNNCells([GRUCell(3), LSTMCell(units)]),
}


@pytest.mark.parametrize("make", [GRUCell, Leaky])
def test_without_attention_the_encoder_is_keras_rnn_of_that_cell(make):
    options = {"return_sequences": True, "return_state": True}
    rnn = built(keras.layers.RNN(make(M), **options), X)
    ours = built(InputAttention(cell=make(M), scoring="none", **options), X)
    state = normal(BATCH, ours.state_sizes[0])
    call = {"mask": REAL, "initial_state": [tf.constant(state)]}
    assert_close(ours(X, **call), rnn(X, **call))
    assert ours.compute_output_shape(X.shape) == tuple(y.shape for y in ours(X))


def test_the_attention_reads_the_state_of_the_users_cell():
    layer = built(InputAttention(cell=Leaky(M), return_attention=True), X)
    state, states, alphas = np.zeros(M + 2), [], []
    for row in X[0]:
        alphas.append(reference.softmax([reference.score(layer, state, x) for x in X[0].T]))
        state = 0.5 * state + (alphas[-1] * row) @ reference.array(layer.cell.kernel)
        states.append(np.tanh(state[2:]))
    for call in (layer, tf.function(lambda x: layer(x, training=True))):
        assert_close([y[0] for y in call(X)], [np.array(states), np.array(alphas)])


def test_a_given_lstm_cell_computes_the_papers_equations():
    layer = built(DARNNLayer(cell=(LSTMCell(M), LSTMCell(P)), return_attention=True), sample())
    assert_close(layer(sample()), reference.darnn_layer(layer, *sample()))


@pytest.mark.parametrize(
    "layers",
    [
        lambda: [InputAttention(cell=CELLS["stacked"](M)), TemporalAttention(cell=Leaky(P))],
        lambda: [DARNNPlus(cell=GRUCell(M, recurrent_dropout=0.2), target_columns=[0])],
    ],
)
def test_a_model_with_other_cells_trains_and_reloads(layers, tmp_path):
    model = enlarge(keras.Sequential([keras.Input((T, N)), *layers(), keras.layers.Dense(1)]), 0.3)
    before = model.get_weights()
    model.compile("sgd", "mse")
    model.fit(X, normal(BATCH, 1), verbose=0)
    assert not any(np.array_equal(*pair) for pair in zip(before, model.get_weights(), strict=True))
    model.save(tmp_path / "model.keras")
    assert_close(keras.saving.load_model(tmp_path / "model.keras")(X), model(X), 0)


def test_one_cell_goes_to_the_encoder_and_a_copy_to_the_decoder(tmp_path):
    cell = GRUCell(M, activation="relu")
    model = enlarge(DARNN(T, N, cell=cell), 0.3)
    copy, x = model.darnn.decoder.cell, [X, X[:, 1:, :1]]
    assert model.darnn.encoder.cell is cell and copy is not cell
    assert (type(copy), copy.units, copy.activation) == (GRUCell, M, keras.activations.relu)
    model.save(tmp_path / "model.keras")
    assert_close(keras.saving.load_model(tmp_path / "model.keras")(x), model(x), 0)


@pytest.mark.parametrize("wrap", [lambda cell: cell, lambda cell: StackedRNNCells([cell])])
def test_a_cells_own_dropout_is_drawn_anew_for_each_call(wrap):
    layer = built(InputAttention(cell=wrap(GRUCell(M, dropout=0.5))), X)
    train = tf.function(lambda: layer(X, training=True))
    assert not np.allclose(train(), train())
    assert not np.allclose(layer(X, training=True), layer(X, training=True))
    assert_close(layer(X), built(InputAttention(cell=wrap(GRUCell(M))), X)(X), 0)


def test_a_float32_cell_works_under_a_mixed_policy():
    mixed, plain = (InputAttention(cell=GRUCell(M), dtype=x) for x in ("mixed_float16", "float32"))
    assert_close(built(mixed, X)(X, mask=REAL), built(plain, X)(X, mask=REAL), 0.02)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: InputAttention(cell=keras.layers.GRU(M)), "makes one step.*GRUCell"),
        (lambda: InputAttention(cell=GRUCell), "makes one step"),
        (lambda: InputAttention(GRUCell(M)), "`cell=...`"),
        (lambda: InputAttention(), "`units`.*Received: None"),
        (lambda: DARNNLayer(M, P, cell=GRUCell(M)), "given 5 units, and a `cell` of 7"),
        (lambda: DARNNLayer(cell=[GRUCell(M)] * 2), "cannot share one cell"),
        (lambda: DARNNPlus(cell=GRUCell(M), activation="relu"), r"DARNNPlus.*\['activation'\]"),
        (lambda: TemporalAttention(cell=GRUCell(M), recurrent_dropout=0.1), "to the cell"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


class Negated(InputAttention):
    def call(self, drivers, mask=None, training=False):
        return super().call(-drivers, mask, training)


class Doubled(TemporalAttention):
    def call(self, inputs, mask=None, training=False):
        summary, beta = super().call(inputs, mask, training)
        return 2 * summary, beta


def test_the_whole_layer_calls_the_stages_that_it_is_given():
    drivers, history = sample()
    layer, plain = DARNNLayer(M, P), built(DARNNLayer(M, P), sample())
    layer.encoder = Negated(M, return_attention=True)
    layer.decoder = Doubled(P, return_attention=True)
    built(layer, sample())
    for ours, theirs in zip(layer.parts(), plain.parts(), strict=True):
        ours.set_weights(theirs.get_weights())
    bias = plain.projection.bias.numpy()
    assert_close(layer(sample()) - bias, 2 * (plain([-drivers, history]) - bias))


@keras.saving.register_keras_serializable("tests")
class WithOwnDecoder(DARNNLayer):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.decoder = Doubled(cell=GRUCell(self.decoder_units), return_attention=True)


def test_a_subclass_with_a_stage_of_its_own_reloads(tmp_path):
    model = enlarge(keras.Sequential([keras.Input((T, N)), WithOwnDecoder(M, P)]))
    model.save(tmp_path / "model.keras")
    assert_close(keras.saving.load_model(tmp_path / "model.keras")(X), model(X), 0)
