"""Training in a graph takes the fast path. Eager execution declines it, and so is the reference."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from support import M, P, S, T, assert_close, built, normal, pretend_a_gpu, run_python, sample

from keras_darnn import DARNNLayer, InputAttention, TemporalAttention

WIDE = 32  # From this size, the keys have another order of axes.


def outputs_and_gradients(layer, inputs, **options):
    inputs = tf.nest.map_structure(tf.convert_to_tensor, inputs)
    with tf.GradientTape() as tape:
        tape.watch(inputs)
        outputs = layer(inputs, training=True, **options)
        loss = sum(tf.reduce_sum(tf.cast(x, "float32") * normal(*x.shape[1:])) for x in outputs)
    return outputs, tape.gradient(loss, [inputs, layer.trainable_weights])


def graph_text(function, *inputs):
    return str(tf.function(function).get_concrete_function(*inputs).graph.as_graph_def())


@pytest.mark.parametrize(
    ("unroll", "training", "is_fast"),
    [(False, True, True), (False, False, False), (True, True, False)],
)
def test_when_it_is_taken_and_that_a_layer_compiles_nothing(unroll, training, is_fast):
    layer = built(InputAttention(64, unroll=unroll), sample()[0])
    graph = graph_text(lambda x: layer(x, training=training), sample()[0])
    assert ("DARNNScores" in graph) == is_fast and "_XlaMustCompile" not in graph


@pytest.mark.parametrize("jit_compile", [False, True])
def test_both_orders_of_axes_with_an_open_batch_size(jit_compile):
    options = {"driver_bias": True, "return_attention": True}
    layer = built(DARNNLayer(WIDE, P, dtype="float64", **options), sample())
    inputs = sample(dtype="float64")
    traced = tf.function(
        lambda *x: outputs_and_gradients(layer, list(x)),
        input_signature=[tf.TensorSpec((None, *x.shape[1:]), "float64") for x in inputs],
        jit_compile=jit_compile,
    )
    assert_close(traced(*inputs), outputs_and_gradients(layer, inputs), 1e-9)


def test_on_a_gpu_the_loop_has_no_branch_and_scatters_no_half_precision(monkeypatch):
    pretend_a_gpu(monkeypatch)
    x = sample()[0]
    layer = built(InputAttention(M, return_attention=True, dtype="mixed_float16"), x)
    traced = tf.function(lambda: outputs_and_gradients(layer, x), autograph=False)
    functions = traced.get_concrete_function().graph.as_graph_def().library.function
    nodes = [node for function in functions for node in function.node_def]
    assert not {node.op for node in nodes} & {"If", "StatelessIf"}
    scattered = {node.attr["T"].type for node in nodes if node.op.startswith("TensorScatter")}
    assert scattered == {tf.float32.as_datatype_enum}
    assert_close(traced(), outputs_and_gradients(layer, x), 0.05)


@pytest.mark.parametrize(("key_size", "query_size"), [(1, 300), (300, 1), (100, 100)])
def test_keys_and_queries_that_would_overflow_the_exponentials(key_size, query_size):
    def scaled(dtype):
        layer = built(TemporalAttention(P, return_attention=True, dtype=dtype), normal(1, T, M))
        layer.U.assign(key_size * layer.U)
        layer.W.assign(query_size * layer.W)
        return layer, normal(40, T, M, dtype=dtype)

    # Such steep attention magnifies rounding, so only float64 can be compared closely.
    traced = tf.function(outputs_and_gradients)
    assert_close(traced(*scaled("float64")), outputs_and_gradients(*scaled("float64")), 1e-4)
    assert all(np.isfinite(x).all() for x in tf.nest.flatten(traced(*scaled("float32"))))


@pytest.mark.slow
def test_masks_dropout_and_half_precision():
    inputs, masks = sample(40), [tf.constant(normal(40, length) > -0.5) for length in (T, S)]
    options = {"dropout": 0.2, "recurrent_dropout": 0.3, "seed": 1, "dtype": "mixed_float16"}
    results = [
        run(built(DARNNLayer(M, P, return_attention=True, **options), inputs), inputs, mask=masks)
        for run in (tf.function(outputs_and_gradients), outputs_and_gradients)
    ]
    assert_close(*results, 0.15)


def test_a_decoder_of_any_length_and_an_empty_batch():
    layer = TemporalAttention(P, return_attention=True)
    layer.build((None, None, M))

    def gradients(x):
        with tf.GradientTape() as tape:
            loss = sum(tf.reduce_sum(y**2) for y in layer(x, training=True))
        return tape.gradient(loss, layer.trainable_weights)

    traced = tf.function(gradients, input_signature=[tf.TensorSpec((None, None, M))])
    for x in (normal(2, 3, M), normal(1, 5, M)):
        assert_close(traced(x), gradients(x), 1e-4)
    assert not any(np.any(d) for d in traced(normal(0, 3, M)))  # as a replica may get


@pytest.mark.slow
def test_a_model_saved_in_training_mode_keeps_its_gradient(tmp_path):
    layer, x = built(DARNNLayer(M, P), sample()[0]), tf.constant(sample()[0])
    archive = keras.export.ExportArchive()
    archive.track(layer)
    archive.add_endpoint("train", lambda x: layer(x, training=True), [tf.TensorSpec(x.shape)])
    archive.write_out(str(tmp_path), verbose=False)
    loaded, results = tf.saved_model.load(str(tmp_path)), []
    for call in (loaded.train, layer):
        with tf.GradientTape() as tape:
            tape.watch(x)
            output = call(x)
        results.append([output, tape.gradient(output, x)])
    assert_close(*results, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["tensorflow", "jax"])
def test_training_gives_the_weights_of_the_unrolled_loop(backend):
    code = """
    import keras
    from support import *
    from keras_darnn import DARNNLayer

    def trained(unroll):
        layer = DARNNLayer(32, P, target_columns=[0], unroll=unroll)
        model = enlarge(keras.Sequential([keras.Input((T, N)), keras.layers.Masking(), layer]), 0.3)
        x = normal(10, T, N)
        x[0, :2], x[-1] = 0, 300 * x[-1]
        model.compile(keras.optimizers.SGD(clipnorm=1), "mse")
        model.fit(x, normal(10, P), batch_size=5, shuffle=False, verbose=0)
        return model.get_weights()

    assert_close(trained(False), trained(True), 1e-4)
    """
    run_python(code=code, KERAS_BACKEND=backend)
