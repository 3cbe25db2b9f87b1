"""What a host may rely on in `keras.layers.LSTM`."""

import re

import keras
import numpy as np
import pytest
import reference
from support import BATCH, M, N, P, T, assert_close, built, enlarge, needs_recent_keras, normal

from keras_darnn import DARNN, DARNNLayer, DARNNPlus, InputAttention, TemporalAttention

X, STATES = normal(BATCH, T, N), [normal(BATCH, M, seed=seed) for seed in range(4)]
# Padded at the end, at the start, and in the middle.
REAL = np.array([[1, 1, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1], [1, 0, 0, 1, 1, 1]], bool)


def tensors(nest):
    return keras.tree.map_structure(keras.ops.convert_to_tensor, nest)


def assert_same_results(ours, lstm, **call):
    """Without attention the encoder is an LSTM, so Keras's own says what must come out."""
    for layer in (ours, lstm):
        layer.build(X.shape)
    ours.set_weights(enlarge(lstm).get_weights())
    assert_close(ours(X, **tensors(call)), lstm(X, **tensors(call)))


@pytest.mark.parametrize("return_sequences", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"go_backwards": True}, {"zero_output_for_mask": True}], ids=str
)
@pytest.mark.parametrize(
    "call",
    [
        {},
        {"mask": REAL},
        {"initial_state": STATES[:2]},
        {"mask": REAL, "initial_state": STATES[:2]},
    ],
    ids=lambda call: "+".join(call),
)
def test_states_masks_and_directions(return_sequences, options, call):
    options = options | {"return_sequences": return_sequences, "return_state": True}
    ours, lstm = InputAttention(M, scoring="none", **options), keras.layers.LSTM(M, **options)
    assert_same_results(ours, lstm, **call)


@pytest.mark.parametrize("return_sequences", [False, True])
def test_bidirectional(return_sequences):
    options = {"return_sequences": return_sequences, "return_state": True}
    ours, lstm = InputAttention(M, scoring="none", **options), keras.layers.LSTM(M, **options)
    wrapped = map(keras.layers.Bidirectional, (ours, lstm))
    assert_same_results(*wrapped, mask=REAL, initial_state=STATES)


def test_bidirectional_attention_follows_the_equations_trains_and_reloads(tmp_path):
    both = keras.layers.Bidirectional(InputAttention(M))
    model = enlarge(keras.Sequential([keras.Input((T, N)), both, TemporalAttention(P)]))
    onward = [reference.encode(both.forward_layer, row)[0] for row in X]
    back = [reference.encode(both.backward_layer, row[::-1])[0][::-1] for row in X]
    both.forward_layer.reset_states()
    assert_close(both(X), np.concatenate([onward, back], axis=-1))

    before = both.backward_layer.W.numpy()
    model.compile("sgd", "mse")
    model.fit(X, normal(BATCH, P + 2 * M), verbose=0)
    assert not np.allclose(both.backward_layer.W, before)
    model.save(tmp_path / "model.keras")
    assert_close(keras.saving.load_model(tmp_path / "model.keras")(X), model(X), 0)


def test_an_initial_state_steers_the_attention_and_keeps_the_drivers_mask(tmp_path):
    inputs = [keras.Input((T, N)), keras.Input((M,)), keras.Input((M,))]
    layer = InputAttention(M, return_sequences=False, return_attention=True)
    outputs = layer(keras.layers.Masking()(inputs[0]), initial_state=inputs[1:])
    enlarge(keras.Model(inputs, outputs)).save(tmp_path / "model.keras")
    x = X * REAL[..., None]
    last, alpha = keras.saving.load_model(tmp_path / "model.keras")([x, *STATES[:2]])

    states, alphas = reference.encode(layer, x[0], STATES[0][0], STATES[1][0])
    assert_close([last[0], alpha[0, :4]], [states[3], alphas[:4]])
    assert not np.any(alpha[0, 4:])


def test_the_decoder_takes_an_initial_state_too():
    states, history = normal(BATCH, T, P), normal(BATCH, T, 1)
    layer = built(TemporalAttention(M), [states, history])
    expected, _ = reference.decode(layer, states[0], history[0], STATES[0][0], STATES[1][0])
    assert_close(layer([states, history], initial_state=STATES[:2])[0], expected)


def test_the_whole_layer_gives_its_initial_state_to_the_encoder_and_keeps_its_masks():
    inputs = [keras.Input(shape) for shape in [(T, N), (T, 1), (M,), (M,)]]
    layer, history = DARNNLayer(M, P), normal(BATCH, T, 1)
    output = layer([keras.layers.Masking()(inputs[0]), inputs[1]], initial_state=inputs[2:])
    model = enlarge(keras.Model(inputs, output))
    states, _ = layer.encoder(X, mask=tensors(REAL), initial_state=STATES[:2])
    summary, _ = layer.decoder([states, history], mask=[tensors(REAL), None])
    expected = layer.projection(summary)
    assert_close(model([X * REAL[..., None], history, *STATES[:2]]), expected)


def test_the_default_initial_state_can_be_asked_for():
    layer = built(InputAttention(M), X)
    assert_close(layer(X, initial_state=layer.get_initial_state(BATCH)), layer(X), 0)


def test_a_backward_encoder_hands_on_its_mask_in_its_own_order():
    encoder = built(InputAttention(M, go_backwards=True), X)
    decoder = built(TemporalAttention(P), normal(BATCH, T, M))
    states = encoder(keras.layers.Masking()(X * REAL[..., None]))
    assert_close(decoder(states), decoder(states.numpy(), mask=tensors(REAL[:, ::-1])), 0)


def test_time_distributed_and_masks_of_integers():
    layer, x = DARNNLayer(M, P), normal(2, BATCH, T, N)
    outputs = keras.layers.TimeDistributed(layer)(x)
    assert_close(outputs, np.stack([layer(each) for each in x]))
    assert_close(layer(X, mask=tensors(REAL.astype("int32"))), layer(X, mask=tensors(REAL)), 0)


def test_a_stateless_call_reads_the_weights_that_it_is_given():
    layer, other = built(DARNNLayer(M, P), X), enlarge(built(DARNNLayer(M, P), X), 0.3)
    output, _ = layer.stateless_call(other.get_weights(), layer.non_trainable_variables, X)
    assert_close(output, other(X), 0)


def test_an_activity_regularizer_counts_the_output_once():
    layer = built(DARNNLayer(M, P, activity_regularizer=keras.regularizers.L1(1.0)), X)
    output = layer(X[:1])
    assert float(sum(layer.losses)) == pytest.approx(np.abs(output).sum())


@pytest.mark.parametrize("kind", [InputAttention, TemporalAttention, DARNNLayer])
def test_trainable_false_freezes_every_weight_until_it_is_lifted(kind):
    layer = built(kind(M, trainable=False), X)
    model = keras.Sequential([keras.Input((T, N)), layer, keras.layers.Dense(1)])
    assert len(model.trainable_weights) == 2
    layer.trainable = True
    assert len(model.trainable_weights) == len(model.weights)


def host():
    layer = DARNNLayer(M, P, name="darnn")
    return keras.Sequential([keras.Input((T, N)), layer, keras.layers.Dense(1, name="output")]), X


def bare_model():
    return DARNN(T, N, encoder_units=M, decoder_units=P), [X, X[:, 1:, :1]]


def reloaded(model, folder):
    model.save(folder / "model.keras")
    return keras.saving.load_model(folder / "model.keras")


@pytest.mark.parametrize("make", [host, bare_model])
@pytest.mark.parametrize("frozen", ["layer", "encoder", "all but the projection", "output"])
def test_what_was_frozen_stays_frozen_on_load(make, frozen, tmp_path):
    model, _ = make()
    layer = model.get_layer("darnn")
    parts = {"encoder": layer.encoder, "output": model.get_layer("output")}
    parts.get(frozen, layer).trainable = False
    if frozen == "all but the projection":
        layer.projection.trainable = True
    flags = [weight.trainable for weight in model.weights]
    assert any(flags) and not all(flags)
    assert [weight.trainable for weight in reloaded(model, tmp_path).weights] == flags


@pytest.mark.filterwarnings("ignore:.*quantiz")
@pytest.mark.parametrize("make", [host, bare_model])
@pytest.mark.parametrize("mode", ["int8", pytest.param("int4", marks=needs_recent_keras)])
def test_a_quantized_model_loads(make, mode, tmp_path):
    model, x = make()
    model.quantize(mode)
    loaded = reloaded(model, tmp_path)
    assert loaded.get_layer("darnn").projection.quantization_mode == mode
    assert_close(loaded(x), model(x))


@pytest.mark.parametrize(
    "options",
    [
        {"activation": "relu"},
        {"recurrent_activation": keras.activations.hard_sigmoid},
        {"use_bias": False},
        {"implementation": 1},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_cells_arguments(options):
    lstm = keras.layers.LSTM(M, return_sequences=True, **options)
    assert_same_results(InputAttention(M, scoring="none", **options), lstm, mask=REAL)
    ((name, _),) = options.items()
    layer = DARNNLayer.from_config(DARNNLayer(M, P, **options).get_config())
    for stage in (layer.encoder, layer.decoder):
        assert getattr(stage.cell, name) == getattr(lstm.cell, name)


@pytest.mark.parametrize("kind", [InputAttention, TemporalAttention, DARNNLayer, DARNNPlus])
@pytest.mark.parametrize(
    "mistake",
    [
        lambda kind: kind(M, stateful=True),
        lambda kind: kind(cell="gru"),
        lambda kind: kind(M)(X[0]),
        lambda kind: built(kind(M), X)(X[..., :2]),
        lambda kind: built(kind(M), X)([X, X]),
        lambda kind: kind(M)(X, mask=tensors(REAL[0])),
        lambda kind: kind(M)(X, initial_state=STATES[:1]),
        lambda kind: kind(M)(X[:2], initial_state=STATES[:2]),
        lambda kind: kind(M, unroll=True)(keras.Input((None, N))),
    ],
)
def test_errors_name_the_class_that_the_user_wrote_and_no_other(kind, mistake):
    with pytest.raises(ValueError) as error:
        mistake(type("Mine", (kind,), {}))
    assert "Mine" in str(error.value) and not re.search(
        "(?<!Causal)DARNN|Attention", str(error.value)
    )


def test_the_defaults_of_an_lstm_are_accepted():
    defaults = {"activation": "tanh", "use_bias": True, "stateful": False, "use_cudnn": "auto"}
    assert DARNNLayer(M, return_sequences=False, **defaults)(X).shape == (BATCH, 64)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: InputAttention(M, stateful=True), "`stateful=True`: the attention reads a whole"),
        (lambda: DARNNLayer(stateful=True), "`stateful=True`.*`initial_state`"),
        (lambda: DARNNLayer(units=32), "`encoder_units=32, decoder_units=32`"),
        (lambda: DARNNLayer()(keras.Input((None, N))), r"Input\(\(24, 4\)\).*Masking"),
        (lambda: DARNNLayer(use_cudnn=True), "cuDNN's LSTM has no attention"),
        (lambda: DARNNLayer(return_sequences=True), "one summary.*Use `CausalDARNN`"),
        (lambda: keras.layers.Bidirectional(DARNNLayer()), "`go_backwards=True`.*one summary"),
        (lambda: DARNNLayer()(X, initial_state=STATES[:2]), r"\[h, s\].*\(batch, 64\)"),
        (lambda: InputAttention(M)(X, initial_state=STATES[:1]), r"\[h, s\].*\(batch, 7\)"),
        (lambda: InputAttention(M)(X, STATES[:2]), "keyword `initial_state`"),
        (
            lambda: InputAttention(M)(keras.Input((T, N)), initial_state=[keras.Input((P,))] * 2),
            r"\[h, s\].*\(None, 5\)",
        ),
    ],
)
def test_what_cannot_make_sense_is_refused_with_the_reason(mistake, message):
    # `Bidirectional` makes its layers from a config, and wraps their errors in a TypeError.
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
