"""What TensorFlow and Keras promise of any layer. Eager execution gives the expected values."""

import keras
import onnxruntime
import pytest
import tensorflow as tf
import tf2onnx
from support import M, N, P, T, assert_close, built, enlarge, normal, sample

from keras_darnn import DARNNLayer, DARNNPlus, InputAttention, TemporalAttention

X = tf.constant(sample()[0])


def host():
    layer = DARNNPlus(M, target_columns=[0])
    return enlarge(keras.Sequential([keras.Input((T, N)), layer, keras.layers.Dense(1)]), 0.4)


def slope(function, x):
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = function(x)
    return tape.gradient(y, x)


def in_training(model):
    return lambda x: model(x, training=True)


def test_a_tape_outside_a_function():
    model = host()
    assert_close(slope(tf.function(in_training(model)), X), slope(model, X), 1e-4)


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.slow
def test_per_example_gradients_by_vectorized_map(training):
    model = host()

    def gradients(window):
        with tf.GradientTape() as tape:
            tape.watch(window)
            y = model(window[None], training=training)
        return tape.gradient(y, [window, *model.trainable_variables])

    assert_close([x[1] for x in tf.vectorized_map(gradients, X)], gradients(X[1]), 1e-4)


@pytest.mark.slow
def test_a_hessian():
    layer = built(InputAttention(M), X)

    def hessian(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            gradient = slope(in_training(layer), x)
        return tf.reshape(tape.jacobian(gradient, x), (T * N, T * N))

    step = 0.01 * normal(1, T, N)
    change = (slope(layer, X[:1] + step) - slope(layer, X[:1] - step)) / 2
    assert_close(hessian(X[:1]) @ step.reshape(-1, 1), tf.reshape(change, (-1, 1)), 1e-4)


def test_a_function_that_was_called_converts_to_onnx():
    model, signature = host(), [tf.TensorSpec((None, T, N), name="x")]
    serve = tf.function(lambda x: model(x), input_signature=signature)
    serve(X)
    converted = tf2onnx.convert.from_function(serve, signature)[0].SerializeToString()
    assert_close(
        onnxruntime.InferenceSession(converted).run(None, {"x": X.numpy()}), model(X), 1e-4
    )


def test_a_pipeline_may_leave_the_windows_length_open():
    layer, mask = built(DARNNLayer(M, P, target_columns=[0]), X), tf.constant(normal(3, T) > -0.5)
    specs = [tf.TensorSpec((None, None, N)), tf.TensorSpec((None, None), "bool")]
    call = tf.function(lambda x, mask: layer(x, mask=mask, training=True), input_signature=specs)
    assert_close(call(X, mask), layer(X, mask=mask))


@pytest.mark.parametrize("training", [False, True])
def test_the_static_batch_size_survives(training):
    layer = built(DARNNLayer(M, P, return_attention=True), sample())
    traced = tf.function(lambda x: layer(x, training=training)).get_concrete_function(sample(5))
    assert [x.shape[0] for x in traced.structured_outputs] == [5, 5, 5]


def test_inputs_of_different_batch_sizes_are_refused():
    layer, inputs = built(DARNNLayer(M, P), sample()), [sample(5)[0], sample(3)[1]]
    with pytest.raises(ValueError, match=r"one batch size.*\(5, 6, 4\), \(3, 8, 2\)"):
        layer(inputs)
    specs = [tf.TensorSpec((None, *x.shape[1:])) for x in inputs]
    with pytest.raises(tf.errors.InvalidArgumentError):
        tf.function(lambda *x: layer(list(x)), input_signature=specs)(*inputs)


KINDS = pytest.mark.parametrize(
    "make",
    [
        lambda: InputAttention(M),
        lambda: TemporalAttention(P),
        lambda: DARNNLayer(M, P, target_columns=[0]),
        lambda: DARNNPlus(M, target_columns=[0]),
    ],
)


@KINDS
def test_counts_may_be_integers(make):
    layer, counts = built(make(), X), (3 * abs(X.numpy())).astype("int32")
    assert_close(layer(counts), layer(counts.astype("float32")), 0)


@KINDS
def test_a_dtype_policy_may_be_set_later(make):
    layer = enlarge(built(make(), X), 0.3)
    before = layer(X)
    layer.dtype_policy = "mixed_float16"
    assert layer(X).dtype == "float16"
    assert {part.compute_dtype for part in layer.parts()} == {"float16"}
    assert_close(layer(X), before, 0.02)


@pytest.mark.filterwarnings("ignore:.*quantiz")
@pytest.mark.parametrize(
    "change",
    [lambda model: model.quantize("int8"), lambda model: model.layers[0].projection.enable_lora(2)],
    ids=["int8", "lora"],
)
def test_a_changed_projection_survives_cloning_and_saving(change, tmp_path):
    model = host()
    change(model)
    clone = keras.models.clone_model(model)
    clone.set_weights(model.get_weights())
    model.save(tmp_path / "model.keras")
    for copy in (clone, keras.saving.load_model(tmp_path / "model.keras")):
        assert [(w.name, w.trainable) for w in copy.weights] == [
            (w.name, w.trainable) for w in model.weights
        ]
        assert_close(copy(X), model(X))
