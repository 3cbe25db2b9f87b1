import re

import keras
import numpy as np
import pytest
import tensorflow as tf
from support import (
    BATCH,
    COLAB_KERAS,
    TARGETS,
    M,
    N,
    P,
    S,
    T,
    as_array,
    assert_close,
    built,
    enlarge,
    normal,
    run_python,
    sample,
)

from keras_darnn import DARNN, DARNNLayer, InputAttention, TemporalAttention

SHARED = {
    "scoring": "concat",
    "return_attention": True,
    "dropout": 0.1,
    "recurrent_dropout": 0.2,
    "unroll": True,
    "seed": 3,
    "unit_forget_bias": False,
    "kernel_initializer": "he_normal",
    "recurrent_initializer": "glorot_normal",
    "bias_initializer": "ones",
    **{f"{role}_regularizer": "l2" for role in ("kernel", "recurrent", "bias")},
    **{f"{role}_constraint": "non_neg" for role in ("kernel", "recurrent", "bias")},
}
ENCODER = {"driver_bias": True, "rescale": True}
WHOLE = {"input_scoring": "additive", "temporal_scoring": "linear", "encoder_skip": True}
ARGUMENTS = {
    InputAttention: SHARED
    | ENCODER
    | {"units": M, "return_sequences": False, "return_state": True}
    | {"go_backwards": True, "zero_output_for_mask": True},
    TemporalAttention: SHARED | {"units": P},
    DARNNLayer: SHARED
    | ENCODER
    | WHOLE
    | {"encoder_units": M, "decoder_units": P, "target_columns": [1]},
}

SUBCLASSED_HOST = """
import keras, keras_darnn

@keras.saving.register_keras_serializable("tests")
class Host(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.darnn = keras_darnn.DARNNLayer(7, 5, target_columns=[0])

    def call(self, x):
        return self.darnn(x)
"""


@pytest.mark.parametrize("kind", ARGUMENTS)
def test_config_holds_every_argument(kind):
    config = kind.from_config(kind(**ARGUMENTS[kind]).get_config()).get_config()
    for name, value in ARGUMENTS[kind].items():
        if isinstance(config[name], dict):
            assert config[name]["class_name"].lower() == value.replace("_", "")
        else:
            assert config[name] == value


@pytest.mark.filterwarnings("ignore:`build")
@pytest.mark.slow
def test_every_host_reloads_in_a_fresh_process(tmp_path):
    x, namespace = sample()[0], {}
    exec(SUBCLASSED_HOST, namespace)
    table = keras.Input((T, N))
    outputs = [kind(**arguments)(table) for kind, arguments in ARGUMENTS.items()]
    options = (
        {name: value for name, value in SHARED.items() if name != "return_attention"}
        | ENCODER
        | WHOLE
    )
    hosts = {
        "sequential": (
            keras.Sequential([keras.Input((T, N)), InputAttention(M), TemporalAttention(P)]),
            x,
        ),
        "functional": (keras.Model(table, keras.tree.flatten(outputs)), x),
        "subclassed": (namespace["Host"](), x),
        "darnn": (
            DARNN(
                T,
                N,
                encoder_units=M,
                decoder_units=P,
                n_targets=TARGETS,
                history_steps=S,
                horizon=3,
                **options,
            ),
            sample(),
        ),
    }
    for name, (model, inputs) in hosts.items():
        model(inputs)
        enlarge(model).save(tmp_path / f"{name}.keras")
        np.savez(tmp_path / name, *keras.tree.flatten(model(inputs)))
    check = """
import numpy as np
from support import assert_close, sample
for name in ("sequential", "functional", "subclassed", "darnn"):
    model = keras.saving.load_model(f"{name}.keras", safe_mode=True)
    outputs = model(sample() if name == "darnn" else sample()[0])
    assert_close(outputs, list(np.load(f"{name}.npz").values()), 1e-6)
assert type(model) is keras_darnn.DARNN
"""
    run_python(code=SUBCLASSED_HOST + check, cwd=tmp_path)


def test_two_instances_share_a_model_and_show_in_its_summary():
    table = keras.Input((T, N))
    first, second = DARNNLayer(M, M), DARNNLayer(M, M)
    lines = []
    keras.Model(table, [first(table), second(table)]).summary(
        print_fn=lambda text, **_: lines.append(text)
    )
    assert not re.search(r"\?|unbuilt", "".join(lines))
    assert not np.allclose(first.encoder.U, second.encoder.U)
    assert not np.allclose(first.encoder.cell.recurrent_kernel, first.decoder.cell.recurrent_kernel)


@pytest.mark.parametrize("kind", ARGUMENTS)
def test_symbolic_shapes_are_the_real_ones(kind):
    layer, x = kind(**ARGUMENTS[kind]), sample()[0]
    symbolic = layer(keras.Input(batch_shape=x.shape))
    assert [y.shape for y in symbolic] == [tuple(y.shape) for y in layer(x)]


def test_regularizers_and_constraints_cover_every_weight():
    layer = built(DARNNLayer(**ARGUMENTS[DARNNLayer]), sample()[0])
    assert all(weight.constraint is not None for weight in layer.weights)
    assert float(sum(layer.losses)) == pytest.approx(
        0.01 * sum(np.sum(w**2) for w in layer.get_weights()), rel=1e-5
    )


@pytest.mark.parametrize("kind", [InputAttention, TemporalAttention])
@pytest.mark.parametrize("rate", ["dropout", "recurrent_dropout"])
def test_dropout_changes_between_calls_and_only_in_training(kind, rate):
    x = normal(16, T, N)
    layer = built(kind(M, **{rate: 0.5}), x)
    train = tf.function(lambda: layer(x, training=True))
    assert not np.allclose(train(), train())
    assert not np.allclose(layer(x, training=True), layer(x, training=True))
    assert_close(layer(x), built(kind(M), x)(x), 0)


@pytest.mark.parametrize(
    "policy",
    [
        "mixed_float16",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("mixed_bfloat16", "float64")),
    ],
)
def test_dtype_policies_train_with_masks_and_dropout(policy):
    x = normal(8, T, N)
    x[0], x[1, :2] = 0, 0

    def host(dtype):
        layer = DARNNLayer(
            M,
            P,
            target_columns=[0],
            recurrent_dropout=0.1,
            dropout=0.1,
            driver_bias=True,
            dtype=dtype,
        )
        # The mask must survive the cast from float32, except where Keras itself drops it.
        masking = keras.layers.Masking(dtype=dtype if COLAB_KERAS else "float32")
        return enlarge(keras.Sequential([keras.Input((T, N)), masking, layer]), 0.3)

    model = host(policy)
    assert model(x).dtype == policy.removeprefix("mixed_")
    assert_close(model(x), host("float32")(x), 1e-5 if policy == "float64" else 0.05)
    model.compile("adam", "mse")
    # Judged without dropout, whose noise can hide what a few steps gain.
    before = np.mean(as_array(model(x)) ** 2)
    model.fit(x, np.zeros((8, P)), epochs=12, verbose=0)
    assert np.mean(as_array(model(x)) ** 2) < 0.95 * before


def test_a_custom_loop_traces_once_for_all_batch_sizes():
    layer, optimizer = built(DARNNLayer(M, P), sample()), keras.optimizers.SGD(0.01)
    optimizer.build(layer.trainable_weights)

    @tf.function(input_signature=[tf.TensorSpec((None, T, N)), tf.TensorSpec((None, S, TARGETS))])
    def step(drivers, history):
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean(layer([drivers, history], training=True) ** 2)
        optimizer.apply(tape.gradient(loss, layer.trainable_weights), layer.trainable_weights)
        return loss

    losses = [step(*sample(batch)) for batch in (BATCH, 1, 9, BATCH)]
    assert losses[-1] < losses[0]
    assert step.experimental_get_tracing_count() == 1


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: InputAttention(0), "`units` must be an integer of at least 1. Received: 0"),
        (lambda: DARNNLayer(8, 2.5), "`decoder_units`.*Received: 2.5"),
        (lambda: TemporalAttention(8, scoring="dot"), "one of.*'additive'.*Received: 'dot'"),
        (lambda: InputAttention(8, dropout=1.5), "`dropout`.*below 1. Received: 1.5"),
        (lambda: InputAttention(8, scoring="none", rescale=True), "Received: scoring='none'"),
        (lambda: InputAttention(8)(keras.Input((None, 3))), r"fixed number.*\(None, None, 3\)"),
        (lambda: DARNNLayer()(keras.Input((None, 3))), r"fixed number.*\(None, None, 3\)"),
        (lambda: InputAttention(8)(np.ones((2, 3))), r"\(batch, time, features\).*\(2, 3\)"),
        (
            lambda: built(InputAttention(8), normal(2, 3, 4))(normal(2, 5, 4)),
            r"\(None, 3, 4\).*\(2, 5, 4\)",
        ),
        (lambda: built(DARNNLayer(), sample())(sample()[0]), "built with a history"),
        (lambda: TemporalAttention(8)([normal(2, 3, 4), normal(2, 3)]), r"history.*\(2, 3\)"),
        (lambda: TemporalAttention(8)([normal(2, 3, 4)] * 3), "Received 3 inputs"),
        (lambda: TemporalAttention(8, unroll=True)(keras.Input((None, 3))), "to unroll"),
        (lambda: DARNNLayer(target_columns=[4])(normal(2, 3, 4)), r"4 columns. Received: \[4\]"),
        (lambda: DARNNLayer(target_columns="y"), "column positions.*'y'"),
        (lambda: DARNNLayer(target_columns=[0])(sample()), "expects one table"),
    ],
)
def test_mistakes_say_what_was_expected_and_what_came(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
