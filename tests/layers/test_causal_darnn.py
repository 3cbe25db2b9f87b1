"""`CausalDARNN` follows its equations, and does what a program expects of an LSTM."""

import inspect

import keras
import numpy as np
import onnxruntime
import pytest
import reference
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from keras import Input, Sequential, layers
from support import (
    BATCH,
    Leaky,
    N,
    T,
    assert_close,
    built,
    enlarge,
    needs_recent_keras,
    normal,
    pretend_a_gpu,
)

from keras_darnn import CausalDARNN, CausalDARNNCell

M = 12  # `c` then keeps two numbers of the row before, so it projects the four series.
X, H, C = normal(BATCH, T, N), normal(BATCH, M), normal(BATCH, M, seed=1)
# Padded at the end, at the start, and in the middle.
REAL = np.array([[1, 1, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1], [1, 0, 0, 1, 1, 1]], bool)
OPEN = tf.TensorSpec((None, None, N))
WITH_GAPS = np.where(normal(BATCH, T, N, seed=2) > 0.7, np.nan, X)
WITH_GAPS[0, 0] = WITH_GAPS[1, 3] = np.nan


def sequences(**options):
    return built(CausalDARNN(M, return_sequences=True, **options), X)


def expected(layer, x=X):
    return np.array([reference.causal(layer.cell, window)[0] for window in x])


def test_the_equations_at_any_length():
    layer = sequences()
    assert_close(layer(X), expected(layer))
    open_length = tf.function(layer, input_signature=[tf.TensorSpec((None, None, N))])
    assert_close(open_length(X[:, :4]), expected(layer)[:, :4])
    assert_close(built(CausalDARNN(M), X)(X), expected(layer)[:, -1])


@pytest.mark.parametrize("units", [1, 3, M, 20])
def test_the_equations_and_both_maps_with_each_way_to_keep_the_row_before(units):
    layer = built(CausalDARNN(units, return_sequences=True, return_attention=True), X)
    results = zip(*(reference.causal(layer.cell, window) for window in X), strict=True)
    outputs, alpha, beta = map(np.array, results)
    assert_close(layer(X), [outputs, alpha, beta])
    last = built(CausalDARNN(units, return_attention=True), X)
    assert_close(last(X), [outputs[:, -1], alpha, beta[:, -1]])


def test_the_maps_follow_the_states_and_skip_padding_in_a_model_of_any_length():
    rows, layer = Input((None, N)), sequences(return_state=True, return_attention=True)
    model = keras.Model(rows, list(layer(layers.Masking()(rows))))
    assert [x.shape[-1] for x in model.outputs] == [M, M, M, N, None]
    run = tf.function(model, input_signature=[tf.TensorSpec((None, None, N))])
    *_, alpha, beta = (x.numpy() for x in run(X * REAL[..., None]))
    for k, real in enumerate(REAL):
        maps = reference.causal(layer.cell, X[k, real])[1:]
        assert_close([alpha[k, real], beta[k][np.ix_(real, real)]], maps)
        assert not alpha[k, ~real].any() and not beta[k][:, ~real].any()


def test_it_steps_an_lstm_cell_in_a_while_loop(monkeypatch):
    layer, called, call = sequences(), [], layers.LSTMCell.call

    def counted(cell, *arguments):
        called.append(cell)
        return call(cell, *arguments)

    monkeypatch.setattr(layers.LSTMCell, "call", counted)
    operations = tf.function(layer).get_concrete_function(X).graph.get_operations()
    assert called == [layer.cell] and sum("While" in op.type for op in operations) == 1


def test_it_takes_the_arguments_of_an_lstm_in_their_order():
    ours, lstm = (
        inspect.signature(kind).parameters.values() for kind in (CausalDARNN, layers.LSTM)
    )
    lstm = [(each.name, each.default) for each in lstm][1:-1]
    assert [(each.name, each.default) for each in ours][1 : len(lstm) + 1] == lstm


def test_padding_is_skipped_even_if_it_is_nan():
    layer, x = sequences(), np.where(REAL[..., None], X, np.nan)
    outputs = layer(x, mask=tf.constant(REAL)).numpy()
    for window, real, output in zip(X, REAL, outputs, strict=True):
        assert_close(output[real], expected(layer, [window[real]])[0])
    assert_close(outputs[0, -1], outputs[0, 3], 0)


def test_both_directions():
    both = layers.Bidirectional(CausalDARNN(M, return_sequences=True))
    model = enlarge(Sequential([Input((T, N)), both]))
    back = expected(both.backward_layer, X[:, ::-1])[:, ::-1]
    assert_close(model(X), np.concatenate([expected(both.forward_layer), back], axis=-1))


def test_a_mask_passes_through_a_stack_and_beside_an_initial_state():
    inputs = [Input((None, N)), Input((M,)), Input((M,))]
    first = CausalDARNN(M, return_sequences=True)(layers.Masking()(inputs[0]), inputs[1:])
    model = enlarge(keras.Model(inputs, CausalDARNN(3)(first)))
    assert_close(model([X * REAL[..., None], H, C])[:1], model([X[:1, :4], H[:1], C[:1]]))


def test_the_states_are_the_output_and_the_cells_and_start_an_lstm():
    layer = sequences(return_state=True)
    outputs, h, c = layer(X)
    rnn = layers.RNN(layer.cell, return_state=True)
    assert_close([h, h, c], [outputs[:, -1], *rnn(X)[1:]], 1e-6)
    assert [x.shape for x in rnn(Input((T, N)))] == [(None, M)] * 3
    _, *states = layer(Input((T, N)))
    assert layers.LSTM(M)(Input((2, 1)), initial_state=states).shape == (None, M)
    assert_close(layer(X, initial_state=[0 * H, 0 * C])[0], outputs, 0)
    assert not np.allclose(layer(X, initial_state=[H, C])[0], outputs, atol=0.01)


@pytest.mark.parametrize("training", [False, True])
def test_a_sample_that_is_all_padding_keeps_its_states_as_in_an_lstm(training):
    def results(layer):
        mask = tf.constant(REAL & np.array([[False], [True], [True]]))
        call = tf.function(lambda: layer(X, initial_state=[H, C], mask=mask, training=training))
        return [each[0] for each in call()]

    lstm = built(layers.LSTM(M, return_sequences=True, return_state=True), X)
    assert_close(results(sequences(return_state=True)), results(lstm), 0)


CELLS = {
    "default": lambda: {"units": M},
    "missing": lambda: {"units": M, "allow_missing": True},
    "gru": lambda: {"cell": layers.GRUCell(M)},
    "stack": lambda: {"cell": layers.StackedRNNCells([layers.GRUCell(3), layers.LSTMCell(M)])},
    "output of another size": lambda: {"cell": Leaky(M)},
}


@pytest.mark.parametrize("kind", CELLS)
def test_one_row_at_a_time_with_the_states_fed_back_equals_one_call(kind):
    x = WITH_GAPS if kind == "missing" else X
    layer = built(CausalDARNN(**CELLS[kind](), return_sequences=True, return_state=True), x)
    whole, *last = layer(x)
    states = None
    for t in range(T):
        output, *states = layer(x[:, t : t + 1], initial_state=states)
        assert_close(output[:, 0], whole[:, t])
    assert_close(states, last)
    assert len(states) == {"gru": 1, "stack": 3}.get(kind, 2)


@pytest.mark.parametrize(("activation", "least"), [("tanh", -1), ("sigmoid", 0)])
def test_the_activation_bounds_the_output(activation, least):
    outputs = sequences(activation=activation)(100 * X).numpy()
    assert least <= outputs.min() < least + 0.1 and 0.9 < outputs.max() <= 1


def test_a_large_initial_state_leaves_the_output_within_the_range_of_tanh():
    assert np.abs(sequences()(X, initial_state=[5 * H, 5 * C])).max() <= 1


@pytest.mark.parametrize("units", [3, M, 20])
def test_missing_cells_get_no_attention_and_leave_gradients_finite(units):
    options = {"return_sequences": True, "return_attention": True}
    layer = built(CausalDARNN(units, allow_missing=True, **options), X)
    x = tf.constant(WITH_GAPS)
    with tf.GradientTape() as tape:
        tape.watch(x)
        results = layer(x, training=True)
    by_window = zip(*(reference.causal(layer.cell, window) for window in WITH_GAPS), strict=True)
    assert_close(results, [np.array(each) for each in by_window])
    assert not results[1].numpy()[np.isnan(WITH_GAPS)].any()
    d_x, *d_weights = tape.gradient(results[0], [x, *layer.trainable_variables])
    assert all(np.isfinite(each).all() for each in (d_x, *d_weights))
    assert np.array_equal(d_x == 0, np.isnan(WITH_GAPS))
    assert_close(layer(X), built(CausalDARNN(units, **options), X)(X))


def test_with_even_scores_a_missing_reading_counts_as_the_one_before():
    layer = built(CausalDARNN(20, use_input_attention=False, allow_missing=True), X)
    gap, filled = X.copy(), X.copy()
    gap[:, 2:4, 1], filled[:, 2:4, 1] = np.nan, X[:, 1:2, 1]
    assert_close(layer(gap), layer(filled))


def test_a_long_run_of_missing_rows_stays_finite():
    x = np.concatenate([X, np.full((BATCH, 300, N), np.nan, "float32")], axis=1)
    layer = enlarge(sequences(allow_missing=True, return_state=True), 3)
    assert all(np.isfinite(each).all() for each in tf.function(layer)(x))


@pytest.mark.parametrize("length", [None, T])
def test_on_a_gpu_only_a_fixed_length_is_compiled(length, monkeypatch):
    pretend_a_gpu(monkeypatch)
    model = Sequential([Input((length, N)), CausalDARNN(M)])
    model.compile("sgd", "mse")
    assert model.jit_compile == (length is not None)


def test_stateful_chunks_and_the_cell_equal_the_whole():
    whole, stream = sequences(), sequences(stateful=True)
    stream.set_weights(whole.get_weights())
    for _ in range(2):
        stream.reset_states()
        assert_close(np.concatenate([stream(X[:, :2]), stream(X[:, 2:])], 1), expected(whole))
    assert_close(stream.states, sequences(return_state=True)(X)[1:])
    assert_close(layers.RNN(whole.cell, return_sequences=True)(X), expected(whole))
    states = whole.cell.get_initial_state(BATCH)
    for t in range(2):
        output, states = whole.cell(X[:, t], states)
    assert_close(output, expected(whole)[:, 1])
    assert_close(whole(X[:, 2:], initial_state=states), expected(whole)[:, 2:])


@pytest.mark.parametrize(
    ("options", "mask", "jit_compile"),
    [
        ({"return_sequences": True, "go_backwards": True}, REAL, False),
        pytest.param(
            {"return_sequences": True, "zero_output_for_mask": True},
            REAL,
            True,
            marks=pytest.mark.slow,
        ),
        ({"zero_output_for_mask": True, "return_state": True}, REAL, False),
        ({"go_backwards": True, "return_state": True}, None, True),
    ],
)
def test_the_loop_for_training_gives_the_results_and_gradients_of_keras(options, mask, jit_compile):
    layer = built(CausalDARNN(M, **options), X)

    def results(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            outputs = layer(x, initial_state=[H, C], mask=mask, training=True)
            loss = sum(tf.reduce_sum(each**3) for each in keras.tree.flatten(outputs)) / 100
        return outputs, tape.gradient(loss, [x, *layer.trainable_variables])

    signature = [tf.TensorSpec((BATCH, T if mask is None else None, N))]
    traced = tf.function(results, input_signature=signature, jit_compile=jit_compile)
    assert_close(traced(X), results(tf.constant(X)), 1e-4)
    operations = {op.type for op in traced.get_concrete_function().graph.get_operations()}
    assert operations & {"While", "StatelessWhile"} and "TensorListReserve" not in operations


@pytest.mark.parametrize(
    "make",
    [
        lambda: CausalDARNN(M, dropout=0.5),
        lambda: layers.RNN(CausalDARNNCell(M, recurrent_dropout=0.5)),
        lambda: CausalDARNN(cell=layers.StackedRNNCells([layers.GRUCell(M, dropout=0.5)])),
    ],
)
def test_dropout_is_drawn_anew_for_each_call_in_training_alone(make):
    layer = built(make(), X)
    training = tf.function(lambda: layer(X, training=True))
    assert not np.allclose(training(), training())
    assert_close(layer(X), layer(X), 0)


def test_a_users_lstm_cell_computes_the_equations():
    layer = built(CausalDARNN(cell=layers.LSTMCell(M), return_sequences=True), X)
    assert_close(layer(X), expected(layer))


def test_dropout_hides_a_series_from_the_whole_layer_for_a_whole_sample():
    x = normal(40, T, 1)
    layer = built(CausalDARNN(M, dropout=0.5), x)
    dropped = layer(x, training=True).numpy()
    is_hidden, is_kept = (np.isclose(dropped, layer(k * x), atol=1e-5).all(axis=1) for k in (0, 2))
    assert (is_hidden ^ is_kept).all() and 8 < is_hidden.sum() < 32


@pytest.mark.parametrize(
    "options",
    [
        {"cell": layers.GRUCell(M), "use_temporal_attention": False},
        {"units": M, "activation": "relu", "use_bias": False, "implementation": 1, "seed": 1}
        | {"dropout": 0.1, "kernel_regularizer": "l2", "recurrent_constraint": "unit_norm"}
        | {"go_backwards": True, "unroll": True, "use_input_attention": False}
        | {"allow_missing": True},
    ],
)
def test_saving(options, tmp_path):
    model = enlarge(Sequential([Input((T, N)), CausalDARNN(**options)]))
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    before, after = (each.layers[0].get_config() | {"cell": None} for each in (model, loaded))
    assert before == after
    assert_close(loaded(X), model(X), 0)


def test_regularizers_and_freezing_reach_the_attention():
    layer = built(CausalDARNN(M, kernel_regularizer=keras.regularizers.L1(1.0)), X)
    kernels = [getattr(layer.cell, name) for name in ["kernel", *"QWUPVS"]]
    assert float(sum(layer.losses)) == pytest.approx(sum(np.abs(w).sum() for w in kernels))
    assert not built(CausalDARNN(cell=layers.GRUCell(M), trainable=False), X).trainable_weights


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("mixed_float16", 0.02), ("mixed_bfloat16", 0.15), ("float64", 1e-6)]
)
def test_precision_in_training(dtype, tolerance):
    layer = sequences(dtype=dtype)
    outputs = tf.function(lambda: layer(X, training=True))()
    assert outputs.dtype == layer.compute_dtype
    assert_close(tf.cast(outputs, "float64"), expected(layer), tolerance)


def test_float16_takes_values_of_ten_thousand():
    assert np.isfinite(CausalDARNN(32, dtype="mixed_float16")(1e4 * normal(64, T, 3))).all()


def test_no_bias_takes_all_the_weight_from_a_series():
    layer = sequences(return_attention=True)
    layer.cell.b.assign(np.broadcast_to([1e4, -1e4, -1e4, -1e4], layer.cell.b.shape))
    assert layer(X)[1].numpy().min() > 0.01


@pytest.mark.slow
def test_gradient_descent_on_unscaled_values_stays_finite():
    x = 500 + 100 * normal(64, T, N)
    model = Sequential([Input((T, N)), CausalDARNN(32), layers.Dense(1)])
    model.compile("sgd", "mse")
    losses = model.fit(x, x[:, -1, 0], batch_size=8, epochs=5, verbose=0).history["loss"]
    assert losses[-1] < losses[0] / 2


@pytest.mark.slow
def test_large_steps_of_gradient_descent_leave_attention_on_every_series_that_matters():
    keras.utils.set_random_seed(0)
    x = normal(1600, 3, N)
    model = Sequential([Input((3, N)), CausalDARNN(16), layers.Dense(1)])
    model.compile(keras.optimizers.SGD(0.05, momentum=0.9), "mse")
    assert model.fit(x, x[:, -1].sum(axis=1) / 2, epochs=4, verbose=0).history["loss"][-1] < 0.05


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: CausalDARNN(), "`units` must be an integer"),
        (lambda: CausalDARNN(M, use_cudnn=True), "cuDNN's LSTM has no attention"),
        (lambda: CausalDARNN(M, target_columns=[0]), "Leave out `target_columns`"),
        (lambda: CausalDARNN(M, version=3), "`version` must be one of"),
        (lambda: CausalDARNN(M, version=1, allow_missing=True), "cannot take `allow_missing"),
        (lambda: tf.function(sequences(unroll=True)).get_concrete_function(OPEN), "fixed number"),
        (lambda: CausalDARNN(layers.GRUCell(M)), "by keyword"),
        (lambda: CausalDARNN(cell=layers.GRUCell(M), dropout=0.1), r"\['dropout'\] to your `cell`"),
        (lambda: CausalDARNN(M)(X[0]), r"\(batch, time, features\)"),
        (lambda: sequences()(X[..., :2]), r"built for.*\(None, None, 4\)"),
        (lambda: sequences()(X, initial_state=[H]), r"\(batch, 12\), \(batch, 12\)"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def run_saved_model(path, inputs):
    loaded = tf.saved_model.load(path)
    return list(loaded.serve(inputs[0] if len(inputs) == 1 else inputs))


def run_onnx(path, inputs):
    session = onnxruntime.InferenceSession(path)
    names = [each.name for each in session.get_inputs()]
    return session.run(None, dict(zip(names, inputs, strict=True)))


def run_litert(path, inputs):
    interpreter = Interpreter(path)
    assert not [op for op in interpreter._get_ops_details() if op["op_name"].startswith("Flex")]
    ((key, signature),) = interpreter.get_signature_list().items()
    named = dict(zip(sorted(signature["inputs"]), inputs, strict=True))
    outputs = interpreter.get_signature_runner(key)(**named)
    return [outputs[name] for name in sorted(outputs)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("format", "name", "run"),
    [
        ("tf_saved_model", "model", run_saved_model),
        ("onnx", "model.onnx", run_onnx),
        pytest.param("litert", "model.tflite", run_litert, marks=needs_recent_keras),
    ],
)
def test_exports_of_a_window_and_of_one_step(format, name, run, tmp_path):
    layer = sequences(return_state=True, unroll=format == "litert")
    window = Input((T, N))
    model, path = keras.Model(window, list(layer(window))), str(tmp_path / name)
    model(X)
    model.export(path, format=format, verbose=False)
    assert_close(run(path, [X])[0], expected(layer), 1e-4)

    sizes = [N, *layer.cell.state_size]
    row, *states = (Input((size,), name=f"input_{i}") for i, size in enumerate(sizes))
    step, path = keras.Model([row, *states], layer.cell(row, states)[1]), str(tmp_path / f"a{name}")
    states = [state.numpy() for state in layer.cell.get_initial_state(BATCH)]
    step([X[:, 0], *states])
    step.export(path, format=format, verbose=False)
    for t in range(3):
        states = run(path, [X[:, t], *states])
    assert_close(states[0], expected(layer)[:, 2], 1e-4)


@pytest.mark.slow
def test_second_gradients_in_training():
    layer = built(CausalDARNN(M, return_sequences=True), X)

    def slope(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = layer(x, training=True) ** 2
        return tape.gradient(y, x)

    def penalty_gradient(x):
        with tf.GradientTape() as tape:
            penalty = tf.reduce_mean(slope(x) ** 2)
        return tape.gradient(penalty, layer.cell.kernel)

    x = tf.constant(X)
    assert_close(tf.function(penalty_gradient)(x), penalty_gradient(x), 1e-4)
