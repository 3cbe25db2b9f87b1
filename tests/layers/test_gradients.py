import gc
import weakref

import numpy as np
import pytest
import tensorflow as tf
from support import BATCH, M, N, P, S, T, assert_close, built, enlarge, normal, sample

from keras_darnn import DARNNLayer, InputAttention

MASKS = [normal(BATCH, T) > -0.5, normal(BATCH, S) > -0.5]


def loss_of(layer, inputs, **options):
    """Weighs every output differently, attention included."""
    outputs = layer(inputs, training=True, **options)
    return sum(tf.reduce_sum(x * normal(*x.shape, dtype=layer.dtype)) for x in outputs)


def gradients(layer, inputs, **options):
    inputs = tf.nest.map_structure(tf.convert_to_tensor, inputs)
    with tf.GradientTape() as tape:
        tape.watch(inputs)
        loss = loss_of(layer, inputs, **options)
    return tape.gradient(loss, [*tf.nest.flatten(inputs), *layer.trainable_weights])


@pytest.mark.parametrize("scoring", ["additive", "concat"])
def test_gradients_agree_with_finite_differences(scoring):
    inputs = sample(dtype="float64")
    layer = DARNNLayer(
        M, P, scoring=scoring, driver_bias=True, return_attention=True, dtype="float64"
    )
    values = [*inputs, *built(layer, inputs).get_weights()]
    found = tf.function(gradients)(layer, inputs)

    @tf.function
    def loss(inputs):
        return loss_of(layer, inputs)

    def loss_at(index, shift):
        moved = [x + shift if i == index else x for i, x in enumerate(values)]
        layer.set_weights(moved[2:])
        return float(loss(moved[:2]))

    for index, gradient in enumerate(found):
        direction = normal(*gradient.shape, seed=1, dtype="float64")
        slope = (loss_at(index, 1e-6 * direction) - loss_at(index, -1e-6 * direction)) / 2e-6
        assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("jit_compile", [False, True])
def test_written_gradient_agrees_with_the_automatic_one_under_masks(jit_compile):
    inputs = sample(dtype="float64")
    options = {"mask": [tf.constant(mask) for mask in MASKS]}
    fast, plain = (
        built(
            DARNNLayer(
                M, P, unroll=unroll, driver_bias=True, return_attention=True, dtype="float64"
            ),
            inputs,
        )
        for unroll in (False, True)
    )
    run = tf.function(gradients, jit_compile=jit_compile)
    assert_close(run(fast, inputs, **options), gradients(plain, inputs, **options), 1e-9)


def test_written_gradient_agrees_under_dropout():
    options = {"dropout": 0.3, "recurrent_dropout": 0.4, "seed": 1, "return_attention": True}
    fast, plain = (
        built(DARNNLayer(M, P, unroll=unroll, **options), sample()) for unroll in (False, True)
    )
    assert_close(tf.function(gradients)(fast, sample()), gradients(plain, sample()), 1e-4)


def test_written_gradient_reaches_back_from_the_cell_state():
    x = sample()[0]
    fast, plain = (
        built(InputAttention(M, return_state=True, unroll=unroll), x) for unroll in (False, True)
    )
    assert_close(tf.function(gradients)(fast, x), gradients(plain, x), 1e-4)


def test_a_traced_gradient_lives_as_long_as_its_graph_and_no_longer():
    x = [tf.constant(part) for part in sample()]
    layer = built(DARNNLayer(M, P), x)
    forward = tf.function(lambda x: layer(x, training=True))
    graph = weakref.ref(forward.get_concrete_function(x).graph)
    gc.collect()

    def gradient(call):
        with tf.GradientTape() as tape:
            tape.watch(x)
            output = call(x)
        return tape.gradient(output, x)

    assert_close(gradient(forward), gradient(layer), 1e-4)
    del forward
    gc.collect()
    assert graph() is None


def encoders():
    """An encoder with the written gradient, and its twin with the automatic one."""
    x = sample()[0]
    return built(InputAttention(M), x), built(InputAttention(M, unroll=True), x)


def test_written_gradient_reaches_the_initial_state():
    state = [tf.Variable(normal(BATCH, M))] * 2

    @tf.function
    def of(layer):
        with tf.GradientTape() as tape:
            output = layer(sample()[0], initial_state=state, training=True)
        return tape.gradient(output, state)

    assert_close(*map(of, encoders()), 1e-4)


def test_gradients_pass_through_cond_and_map_fn():
    x = tf.constant(normal(2, BATCH, T, N))

    def of(layer):
        def run(batch):
            return layer(batch, training=True)

        with tf.GradientTape() as tape:
            chosen = tf.cond(tf.reduce_sum(x) > 0, lambda: run(x[0]), lambda: run(x[1]))
            output = chosen + tf.map_fn(run, x)
        return tape.gradient(output, layer.trainable_weights)

    written, automatic = encoders()
    assert_close(tf.function(of)(written), of(automatic), 1e-4)


def test_the_gradient_uses_the_weights_of_its_forward_pass():
    layer, _ = encoders()
    with tf.GradientTape(persistent=True) as tape:
        output = layer(sample()[0], training=True)
    before = tape.gradient(output, layer.trainable_weights)
    enlarge(layer, 1.2)
    assert_close(tape.gradient(output, layer.trainable_weights), before, 0)


@pytest.mark.parametrize("mode", ["eager", "graph"])
def test_a_gradient_penalty_is_right_in_training(mode):
    x = tf.constant(sample()[0])

    def of(layer):
        with tf.GradientTape() as outer:
            with tf.GradientTape() as inner:
                inner.watch(x)
                loss = layer(x, training=True) ** 2
            penalty = tf.reduce_sum(inner.gradient(loss, x) ** 2)
        return outer.gradient(penalty, layer.trainable_weights)

    written, automatic = encoders()
    assert_close((of if mode == "eager" else tf.function(of))(written), of(automatic), 1e-4)


def test_jacobians_and_forward_mode():
    x = tf.constant(sample(1)[0])

    def of(layer):
        with tf.GradientTape() as tape:
            tape.watch(x)
            output = layer(x)[:, -1]
        with tf.autodiff.ForwardAccumulator(x, tf.ones_like(x)) as accumulator:
            again = layer(x)
        return tape.jacobian(output, x), accumulator.jvp(again)

    assert_close(*map(of, encoders()), 1e-4)
