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
from support import BATCH, M, N, T, assert_close, built, enlarge, needs_recent_keras, normal

from keras_darnn import CausalDARNN, CausalDARNNCell

X, H, C = normal(BATCH, T, N), normal(BATCH, M), normal(BATCH, M, seed=1)
# Padded at the end, at the start, and in the middle.
REAL = np.array([[1, 1, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1], [1, 0, 0, 1, 1, 1]], bool)
pytestmark = pytest.mark.filterwarnings("ignore:CausalDARNN takes and returns")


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
    _, _, _, cell_c, *_ = layers.RNN(layer.cell, return_state=True)(X)
    assert_close([h, c], [outputs[:, -1], cell_c], 0)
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


def test_feeding_the_two_states_back_gets_a_warning():
    with pytest.warns(UserWarning, match="lack its attention's memory.*`layer.cell`"):
        sequences(return_state=True)(X, initial_state=[H, C])


def test_stateful_chunks_and_the_cell_equal_the_whole():
    whole, stream = sequences(), sequences(stateful=True)
    stream.set_weights(whole.get_weights())
    for _ in range(2):
        stream.reset_states()
        assert_close(np.concatenate([stream(X[:, :2]), stream(X[:, 2:])], 1), expected(whole))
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


def test_a_users_cell_is_stepped_and_its_states_are_returned():
    own = built(CausalDARNN(cell=layers.LSTMCell(M), use_input_attention=False), X)
    default = built(CausalDARNN(M, use_input_attention=False), X)
    for name in ("kernel", "recurrent_kernel", "bias"):
        getattr(default.cell, name).assign(getattr(own.cell.cell, name))
    for name in "gLSVPr":
        getattr(default.cell, name).assign(getattr(own.cell, name))
    assert_close(own(X), default(X))
    output, h = CausalDARNN(cell=layers.GRUCell(M), return_state=True)(X, initial_state=[H])
    assert output.shape == h.shape == (BATCH, M)


def test_without_its_additions_it_is_an_lstm_on_the_values_and_their_changes():
    layer = sequences(use_input_attention=False, use_temporal_attention=False)
    layer.cell.L.assign(0 * layer.cell.L)
    layer.cell.g.assign(np.ones(layer.cell.g.shape))
    features = np.concatenate([X, 2 * np.diff(X, axis=1, prepend=X[:, :1])], axis=-1)
    lstm = built(layers.LSTM(M, return_sequences=True), features)
    lstm.set_weights(layer.get_weights()[:3])
    assert_close(layer(X), lstm(features))


@pytest.mark.parametrize(
    "options",
    [
        {"cell": layers.GRUCell(M), "use_temporal_attention": False},
        {"units": M, "activation": "relu", "use_bias": False, "implementation": 1, "seed": 1}
        | {"dropout": 0.1, "kernel_regularizer": "l2", "recurrent_constraint": "unit_norm"}
        | {"go_backwards": True, "unroll": True, "use_input_attention": False},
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
    kernels = [getattr(layer.cell, name) for name in ["kernel", *"WULSVP"]]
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
        (lambda: CausalDARNN(M, return_attention=True), "`explain` gives its attention"),
        (lambda: CausalDARNN(layers.GRUCell(M)), "by keyword"),
        (lambda: CausalDARNN(cell=layers.GRUCell(M), dropout=0.1), r"\['dropout'\] to your `cell`"),
        (lambda: CausalDARNN(M)(X[0]), r"\(batch, time, features\)"),
        (lambda: sequences()(X[..., :2]), r"built for.*\(None, None, 4\)"),
        (lambda: sequences()(X, initial_state=[H]), r"\(batch, 7\), \(batch, 7\)"),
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
