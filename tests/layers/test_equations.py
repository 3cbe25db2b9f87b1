import numpy as np
import pytest
import reference
import tensorflow as tf
from support import BATCH, M, N, P, T, assert_close, built, normal, sample

from keras_darnn import DARNNLayer, InputAttention, TemporalAttention

VARIANTS = [
    {},
    {"unroll": True},
    {"scoring": "concat"},
    {"scoring": "linear"},
    {"scoring": "none"},
    {"input_scoring": "none"},
    {"temporal_scoring": "none"},
    {"driver_bias": True, "rescale": True, "encoder_skip": True},
]


@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.parametrize("training", [False, True])
def test_layer_computes_the_equations(options, training):
    layer = built(DARNNLayer(M, P, return_attention=True, **options), sample())
    assert_close(layer(sample(), training=training), reference.darnn_layer(layer, *sample()))


@pytest.mark.parametrize("jit_compile", [False, True])
def test_graph_and_xla_compute_the_equations(jit_compile):
    layer = built(DARNNLayer(M, P, return_attention=True), sample())
    assert_close(
        tf.function(layer, jit_compile=jit_compile)(sample()),
        reference.darnn_layer(layer, *sample()),
    )


def test_without_history_the_decoder_reads_the_context_alone():
    drivers = sample()[0]
    layer = built(DARNNLayer(M, P, return_attention=True), drivers)
    assert_close(layer(drivers), reference.darnn_layer(layer, drivers))


def test_one_table_is_split_into_drivers_and_history():
    table = normal(BATCH, T, 5)
    layer = built(DARNNLayer(M, P, target_columns=[-1, 1], return_attention=True), table)
    assert_close(
        layer(table), reference.darnn_layer(layer, table[..., [0, 2, 3]], table[..., [4, 1]])
    )


def test_a_table_of_the_target_alone_drives_itself():
    table = normal(BATCH, T, 1)
    layer = built(DARNNLayer(M, P, target_columns=[0], return_attention=True), table)
    assert_close(layer(table), reference.darnn_layer(layer, table, table))


def test_encoder_returns_its_last_state():
    x = sample()[0]
    layer = built(
        InputAttention(M, return_sequences=False, return_state=True, return_attention=True), x
    )
    last, h, s, alpha = layer(x)
    assert_close([last, h], [np.array([reference.encode(layer, row)[0][-1] for row in x])] * 2)
    assert alpha.shape == (BATCH, T, N)
    assert np.all(np.abs(np.tanh(s)) >= np.abs(h)) and not np.allclose(s, h)


def test_decoder_takes_any_length():
    layer = TemporalAttention(P, return_attention=True)
    layer.build([tf.TensorShape((None, None, M)), tf.TensorShape((None, None, 1))])
    specs = [tf.TensorSpec((None, None, M)), tf.TensorSpec((None, None, 1))]
    call = tf.function(lambda states, history: layer([states, history]), input_signature=specs)
    for window, steps in [(3, 2), (5, 9)]:
        states, history = normal(1, window, M), normal(1, steps, 1)
        assert_close(
            [x[0] for x in call(states, history)], reference.decode(layer, states[0], history[0])
        )


@pytest.mark.parametrize(
    ("scoring", "moves"), [("additive", True), ("concat", False), ("linear", False)]
)
def test_only_additive_attention_changes_between_steps(scoring, moves):
    layer = built(DARNNLayer(M, P, scoring=scoring, return_attention=True), sample())
    for attention in layer(sample())[1:]:
        assert (np.abs(np.diff(attention, axis=1)).max() > 1e-2) == moves
