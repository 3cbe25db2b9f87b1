"""The layers under their own XLA. Sizes are shared, so that few programs are compiled."""

import keras
import numpy as np
import pytest
import reference
import tensorflow as tf
from support import M, N, P, S, T, assert_close, built, normal, run_python, sample, uses_xla

from keras_darnn import DARNNLayer, InputAttention, TemporalAttention
from keras_darnn.layers.core import compiling


def twins(inputs, **options):
    """A compiled layer, and one with the same weights that TensorFlow differentiates itself."""
    options = {"return_attention": True, "driver_bias": True} | options
    return [built(DARNNLayer(M, P, **options, **how), inputs) for how in (COMPILED, UNROLLED)]


COMPILED, UNROLLED = {"use_xla": True}, {"unroll": True}


def outputs_and_gradients(layer, inputs, **options):
    inputs = [tf.convert_to_tensor(x) for x in inputs]
    with tf.GradientTape() as tape:
        tape.watch(inputs)
        outputs = layer(inputs, **options)
        loss = sum(tf.reduce_sum(tf.cast(x, "float32") * normal(*x.shape)) for x in outputs)
    return outputs, tape.gradient(loss, [*inputs, *layer.trainable_weights])


@pytest.mark.parametrize("batch", [1, 32, 70])
def test_every_batch_size_computes_the_equations(batch):
    layer, _ = twins(sample())
    assert_close(layer(sample(batch)), reference.darnn_layer(layer, *sample(batch)))


def test_a_window_gets_the_same_digits_in_any_batch():
    layer, x = built(InputAttention(M, use_xla=True), sample()[0]), sample(70)[0]
    assert_close(layer(x[65:66]), layer(x)[65:66], 0)


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("batch", [0, 70])
def test_gradients_add_up_over_blocks(training, batch):
    compiled, unrolled = twins(sample())
    found = outputs_and_gradients(compiled, sample(batch), training=training)
    if batch:
        assert_close(found, outputs_and_gradients(unrolled, sample(batch)), 2e-4)
    else:  # as a replica may get
        assert found[0][0].shape == (0, P) and not any(np.any(d) for d in found[1])


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"input_scoring": "concat", "dtype": "float64"}, 1e-5), ({"dtype": "mixed_float16"}, 0.1)],
    ids=str,
)
def test_masks_dropout_and_other_types(options, tolerance):
    inputs, masks = sample(40), [tf.constant(normal(40, length) > -0.5) for length in (T, S)]
    layers = twins(inputs, dropout=0.2, recurrent_dropout=0.3, seed=1, **options)
    results = [outputs_and_gradients(each, inputs, mask=masks, training=True) for each in layers]
    assert_close(*results, tolerance)


def test_the_static_batch_size_survives():
    layer, _ = twins(sample())
    traced = tf.function(layer).get_concrete_function([tf.constant(x) for x in sample(5)])
    assert [x.shape[0] for x in traced.outputs] == [5, 5, 5]


def test_a_pipeline_may_leave_the_windows_length_open():
    x, mask = normal(3, T, N), normal(3, T) > -0.5
    layer = built(DARNNLayer(M, P, target_columns=[0], use_xla=True), x)
    specs = [tf.TensorSpec((None, None, N)), tf.TensorSpec((None, None), "bool")]
    call = tf.function(lambda x, mask: layer(x, mask=mask), input_signature=specs)
    assert_close(call(x, mask), built(DARNNLayer(M, P, target_columns=[0]), x)(x, mask=mask))
    assert uses_xla(call, x, mask)


def test_inputs_of_different_batch_sizes_are_not_filled_up_to_match():
    layer, _ = twins(sample())
    inputs = [sample(5)[0], sample(3)[1]]
    with pytest.raises(ValueError, match=r"one batch size.*\(5, 6, 4\), \(3, 8, 2\)"):
        layer(inputs)
    specs = [tf.TensorSpec((None, *x.shape[1:])) for x in inputs]
    with pytest.raises(tf.errors.InvalidArgumentError):
        tf.function(lambda *x: layer(list(x)), input_signature=specs)(*inputs)


def test_a_host_may_be_compiled_around_it_even_after_it_was_traced():
    layer, inputs = twins(sample())[0], [tf.constant(x) for x in sample()]
    expected, traced = reference.darnn_layer(layer, *sample()), tf.function(layer)
    assert_close(traced(inputs), expected)
    assert_close(tf.function(lambda x: traced(x), jit_compile=True)(inputs), expected)
    assert_close(tf.function(layer, jit_compile=True)(inputs), expected)


@pytest.mark.parametrize(
    ("layer", "compiles"),
    [
        (lambda: DARNNLayer(), True),
        (lambda: DARNNLayer(8, 8), False),
        (lambda: DARNNLayer(8, 8, use_xla=True), True),
        (lambda: DARNNLayer(use_xla=False), False),
        (lambda: DARNNLayer(use_xla=True, unroll=True), False),
    ],
)
def test_sizes_and_arguments_decide(layer, compiles):
    x = normal(2, 10, N)
    assert uses_xla(built(layer(), x), x) == compiles


def test_a_decoder_compiles_for_the_length_that_it_was_built_for_alone():
    fixed, free = built(TemporalAttention(64), normal(2, 10, M)), TemporalAttention(64)
    free.build((None, None, M))
    assert uses_xla(fixed, normal(2, 10, M)) and not uses_xla(fixed, normal(2, 11, M))
    assert not uses_xla(free, normal(2, 10, M))


def test_with_an_accelerator_the_choice_is_left_to_keras(monkeypatch):
    gpu, x = tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU"), normal(2, 10, N)
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda: [gpu])
    assert not uses_xla(built(DARNNLayer(), x), x)


def test_where_xla_cannot_run_the_plain_loop_does(monkeypatch):
    def missing_compiler(_):
        raise tf.errors.NotFoundError(None, None, "could not find registered compiler")

    layer, _ = twins(sample())
    monkeypatch.setattr(compiling, "_xla_runs", compiling._xla_runs.__wrapped__)
    with monkeypatch.context() as patch:
        patch.setattr(tf, "function", lambda *_, **__: missing_compiler)
        assert_close(layer(sample()), reference.darnn_layer(layer, *sample()))


@pytest.mark.slow
def test_changing_batches_and_new_models_compile_nothing_more_and_repeat_exactly(tmp_path):
    code = """
    import glob, keras, tensorflow as tf
    from support import *
    from keras_darnn import InputAttention

    tf.config.experimental.enable_op_determinism()

    def work(rows):
        keras.utils.set_random_seed(0)
        layer = InputAttention(M, return_sequences=False, dropout=0.1, use_xla=True)
        model = keras.Sequential([keras.Input((T, N)), layer])
        model.compile("adam", "mse")
        model.fit(normal(rows, T, N), normal(rows, M), batch_size=128, verbose=0)
        for size in (1, rows // 3, rows):
            model.predict(normal(size, T, N), verbose=0)
        return model.get_weights(), len(glob.glob("dump/*before_optimizations.txt"))

    (_, first), (weights, _), (repeated, last) = work(128), work(300), work(300)
    assert_close(weights, repeated, 0)
    print(first, last)
    """
    result = run_python(code=code, cwd=tmp_path, XLA_FLAGS="--xla_dump_to=dump")
    # A trial of XLA itself, the two passes of training, and the forward pass of prediction.
    assert result.stdout.split() == ["4", "4"]


def test_an_exported_model_needs_no_xla(tmp_path):
    layer = DARNNLayer(M, P, target_columns=[0], use_xla=True)
    model, x = keras.Sequential([keras.Input((T, N)), layer]), normal(3, T, N)
    model.export(str(tmp_path), verbose=False)
    assert b"_XlaMustCompile" not in (tmp_path / "saved_model.pb").read_bytes()
    loaded = tf.saved_model.load(str(tmp_path))
    assert_close(loaded.serve(x), model(x))
    assert uses_xla(model, x)


def test_a_wide_layer_in_large_blocks_then_a_ragged_batch():
    """From a width of 32 the attention has another layout, and from 128 windows other blocks."""
    layers = [built(TemporalAttention(P, **how), normal(1, T, 32)) for how in (COMPILED, UNROLLED)]
    for batch in (130, 3):
        states = tf.constant(0.3 * normal(batch, T, 32))
        results = []
        for layer in layers:
            with tf.GradientTape() as tape:
                tape.watch(states)
                output = layer(states, training=True)
                loss = tf.reduce_mean(output**2)
            results.append((output, tape.gradient(loss, [states, *layer.trainable_weights])))
        assert_close(*results)
        assert_close(output[0], reference.decode(layer, states[0].numpy(), None)[0])
