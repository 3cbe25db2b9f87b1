import pickle

import keras
import numpy as np
import pytest
import reference
import tensorflow as tf
from support import (
    COLAB_KERAS,
    TARGETS,
    M,
    N,
    P,
    S,
    T,
    assert_close,
    enlarge,
    normal,
    pretend_a_gpu,
    sample,
)

from keras_darnn import DARNN
from keras_darnn.layers.fast import xla


def small(**options):
    return enlarge(DARNN(T, N, encoder_units=M, decoder_units=P, **options), 0.5)


def data(rows=10):
    return [normal(rows, T, N), normal(rows, T - 1, 1)], normal(rows, 1)


def test_the_papers_model_has_76401_weights():
    assert DARNN(10, 81).count_params() == 76_401


def test_output_and_attention_follow_the_equations():
    model = small(n_targets=TARGETS, history_steps=S, horizon=9)
    inputs = sample(batch=5)
    summary, *attention = reference.darnn_layer(model.darnn, *inputs)
    v_y, b_v = model.get_layer("output").get_weights()
    assert_close(model(inputs), (summary @ v_y + b_v).reshape(5, 9, TARGETS))
    assert_close(model.attention(inputs, batch_size=2), attention)


def test_every_history_value_and_the_last_driver_row_affect_the_output():
    model, inputs = small(), [tf.constant(x) for x in data(1)[0]]
    with tf.GradientTape() as tape:
        tape.watch(inputs)
        output = model(inputs)
    of_drivers, of_history = tape.gradient(output, inputs)
    assert np.abs(of_history).min() > 1e-6 and np.abs(of_drivers[0, -1]).min() > 1e-6


def test_compile_defaults_to_the_papers_set_up_and_each_part_can_be_overridden():
    model = small()
    model.compile()
    assert type(model.optimizer) is keras.optimizers.Adam and model.loss == "mse"
    for step, rate in [(0, 0.001), (9_999, 0.001), (10_000, 0.0009), (25_000, 0.00081)]:
        model.optimizer.iterations.assign(step)
        assert float(model.optimizer.learning_rate) == pytest.approx(rate)
    model.compile(loss="mae")
    assert type(model.optimizer) is keras.optimizers.Adam and model.loss == "mae"
    model.compile("sgd")
    assert type(model.optimizer) is keras.optimizers.SGD and model.loss == "mse"


def test_a_plain_rate_lets_reduce_lr_on_plateau_work():
    model = small()
    model.compile("adam")
    reduce = keras.callbacks.ReduceLROnPlateau("loss", factor=0.5, patience=0, min_delta=1e9)
    model.fit(*data(), epochs=2, callbacks=[reduce], verbose=0)
    assert float(model.optimizer.learning_rate) < 0.001


def test_a_dict_is_matched_by_name_even_when_shapes_are_equal():
    model = enlarge(DARNN(T, 1, history_steps=T, encoder_units=M, decoder_units=P))
    drivers, history = normal(2, T, 1), normal(2, T, 1, seed=1)
    assert_close(model({"history": history, "drivers": drivers}), model([drivers, history]), 0)
    assert not np.allclose(model([history, drivers]), model([drivers, history]))


@pytest.mark.parametrize("horizon", [None, 1])
def test_flat_labels_are_not_broadcast(horizon):
    model, (x, y) = small(horizon=horizon), data()
    model.compile(metrics=["mae"])
    errors = np.ravel(model(x)) - y[:, 0]
    assert model.evaluate(x, y[:, 0], verbose=0) == pytest.approx(
        [np.mean(errors**2), np.mean(np.abs(errors))], rel=1e-5
    )


@pytest.mark.parametrize(("horizon", "labels"), [(None, (2, 1)), (2, (1,))])
@pytest.mark.parametrize("loss", ["mse", keras.losses.Huber(), keras.losses.mean_absolute_error])
def test_labels_of_another_horizon_are_refused(horizon, labels, loss):
    model = small(horizon=horizon)
    model.compile(loss=loss)
    with pytest.raises(ValueError, match="`horizon` and `n_targets` of its windows"):
        model.evaluate(data()[0], normal(10, *labels), verbose=0)


@pytest.mark.slow
def test_arrays_tf_data_and_xla_train_alike_with_a_ragged_last_batch():
    (drivers, history), y = data()
    dataset = tf.data.Dataset.from_tensor_slices(
        ({"drivers": drivers, "history": history}, y)
    ).batch(4)
    plain, compiled = small(), small()
    plain.compile("sgd")
    plain.fit([drivers, history], y, batch_size=4, shuffle=False, verbose=0)
    compiled.compile("sgd", jit_compile=True)
    compiled.fit(dataset, shuffle=False, verbose=0)
    assert compiled.jit_compile and not plain.jit_compile
    assert_close(compiled.get_weights(), plain.get_weights())
    assert not np.allclose(plain.darnn.encoder.W, small().darnn.encoder.W)


def test_a_saved_model_resumes_training(tmp_path):
    model = small()
    model.compile()
    model.fit(*data(), verbose=0)
    model.attention(data()[0])
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert not loaded.jit_compile
    for each in (model, loaded):
        each.fit(*data(), shuffle=False, verbose=0)
    assert_close(loaded.get_weights(), model.get_weights(), 1e-6)


class OwnSteps(DARNN):
    pass


def in_numpy(y_true, y_pred):
    return tf.numpy_function(np.median, [y_true - y_pred], tf.float32)


def in_keras(y_true, y_pred):
    return keras.ops.abs(y_true - y_pred)


def test_on_a_gpu_xla_is_left_off_for_a_loss_that_it_cannot_compile(monkeypatch):
    pretend_a_gpu(monkeypatch)
    model = small()
    for loss, compiles in [(in_keras, True), (in_numpy, False)]:
        model.compile(loss=loss)
        assert model.jit_compile == compiles


@pytest.mark.parametrize(
    ("make", "options", "compiles"),
    [
        (lambda: DARNN(10, 3), {}, True),
        (lambda: DARNN(10, 3), {"loss": in_keras, "metrics": [keras.metrics.R2Score()]}, True),
        (lambda: DARNN(10, 3), {"loss": in_numpy}, False),
        (lambda: DARNN(10, 3), {"metrics": [keras.metrics.MeanMetricWrapper(in_numpy)]}, False),
        (lambda: DARNN(10, 3), {"jit_compile": False}, False),
        (lambda: DARNN(10, 3), {"run_eagerly": True}, False),
        (lambda: OwnSteps(10, 3), {}, False),
        (small, {}, False),
    ],
)
def test_compile_turns_xla_on_where_it_pays_and_can_run(make, options, compiles):
    model = make()
    model.compile(**options)
    assert model.jit_compile == compiles


def test_a_loaded_model_makes_its_own_choice_of_xla(tmp_path):
    model = DARNN(10, 3)
    model.compile()
    model.optimizer.build(model.trainable_variables)
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    assert loaded.jit_compile
    assert loaded.get_compile_config()["jit_compile"] == "auto"


def test_it_loads_from_h5(tmp_path):
    model = small(kernel_regularizer="l2", activation="relu")
    model.save(tmp_path / "model.h5")
    assert_close(keras.models.load_model(tmp_path / "model.h5")(data()[0]), model(data()[0]), 0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: DARNN(1, 3), "`window` must be an integer of at least 2. Received: 1"),
        (lambda: DARNN(None, 3), "`window`.*Received: None"),
        (lambda: DARNN(5, 3, units=8), "^DARNN has two sizes"),
        (lambda: DARNN(5, 3, stateful=True), "^DARNN cannot take"),
        (lambda: DARNN(5, 3, use_xla=True), "Unrecognized.*use_xla"),
        (lambda: small().compile(steps_per_execution="auto"), "`steps_per_execution` must be"),
        (lambda: DARNN(5, 0), "`n_drivers`.*Received: 0"),
        (lambda: DARNN(5, 3, horizon=0), "`horizon`.*Received: 0"),
        (lambda: DARNN(5, 3, return_attention=True), "model.attention"),
        (
            lambda: small()([normal(2, T, N), normal(2, T, 1)]),
            # Keras 3.13 leaves the last axis out of what it found.
            r"expected shape=\(None, 5, 1\).*" + (r"\(2, 6\)" if COLAB_KERAS else r"\(2, 6, 1\)"),
        ),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_the_training_loop_is_keras_own():
    for name in ("fit", "evaluate", "predict", "train_step", "distribute_strategy"):
        assert getattr(DARNN, name) is getattr(keras.Model, name)


@pytest.mark.slow
def test_it_fits_under_a_strategy_of_one_device(monkeypatch):
    monkeypatch.setattr(xla, "_MIN_WORK", 0)
    with tf.distribute.MirroredStrategy().scope():
        model = small()
        model.compile()
        assert np.isfinite(model.fit(*data(), verbose=0).history["loss"]).all()


def test_a_clone_fits_and_a_pickle_predicts():
    model = small()
    model.compile()
    assert np.isfinite(
        keras.models.clone_model(model).fit(*data(), verbose=0).history["loss"]
    ).all()
    assert_close(pickle.loads(pickle.dumps(model))(data()[0]), model(data()[0]), 0)
