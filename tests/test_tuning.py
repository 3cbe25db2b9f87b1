import gc

import keras
import keras_tuner
import numpy as np
import pytest
import tensorflow as tf

from keras_darnn import DARNNHyperModel, DARNNLayer, datasets, make_windows
from keras_darnn.forecasting.devices import predictor

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
WEATHER = datasets.load_weather()[["temp", "dewp", "humid"]][:700].reset_index(drop=True)


def hypermodel(**arguments):
    return DARNNHyperModel(WEATHER, "temp", validation=150, **{"units": 4, "seed": 0} | arguments)


def windows_from(*sizes):
    space = keras_tuner.HyperParameters()
    space.Choice("window", list(sizes))
    return space


def assert_best_reproduces_its_score(tuner):
    trials = tuner.oracle.trials.values()
    assert {trial.status for trial in trials} == {"COMPLETED"}
    backtest = tuner.hypermodel.best_forecaster(tuner).backtest(WEATHER, -150)
    rmse = np.sqrt(((backtest["forecast"] - backtest["actual"]) ** 2).mean())
    assert rmse == pytest.approx(min(trial.score for trial in trials), rel=1e-5)


def test_the_default_space_holds_the_papers_grid():
    hp = keras_tuner.HyperParameters()
    DARNNHyperModel(WEATHER, "temp").build(hp)
    space = {each.name: each for each in hp.space}
    assert set(space) == {
        "window",
        "encoder_units",
        "decoder_units",
        "dropout",
        "learning_rate",
        "batch_size",
    }
    assert space["window"].values == [3, 5, 10, 15, 25]
    assert space["encoder_units"].values == space["decoder_units"].values == [16, 32, 64, 128, 256]


def test_every_window_is_scored_on_the_same_rows_even_after_a_gap():
    gappy = WEATHER.assign(temp=WEATHER["temp"].mask(WEATHER.index.isin(range(600, 620))))
    model, rows = DARNNHyperModel(gappy, "temp", validation=150, units=4, recipe="paper"), []
    for window in (3, 30):
        hp = keras_tuner.HyperParameters()
        hp.Int("window", 3, 30, default=window)
        assert model.build(hp).input_shape[0] == (None, window, 2)
        rows.append(list(model._trial.run.validation.label_rows.ravel()))
    assert rows[0] == rows[1] == [*range(550, 600), *range(650, 700)]


@pytest.mark.slow
def test_a_trial_leaves_no_graph_or_compiled_code_behind():
    def graphs():
        keras.backend.clear_session()
        return sum(issubclass(type(each), tf.Graph) for each in gc.get_objects())

    def fit_dense():
        dense = keras.Sequential([keras.layers.Dense(1)])
        dense.compile("adam", "mse")
        dense.fit(tf.ones((2, 1)), tf.ones((2, 1)), verbose=0)

    start = graphs()
    fit_dense()
    model = hypermodel(window=3, units=64)
    before, hp = graphs(), keras_tuner.HyperParameters()
    network = model.build(hp)
    model.fit(hp, network, epochs=2, verbose=0)
    assert not network.jit_compile and network.darnn.use_xla is False
    if before > start:
        pytest.skip("This Keras keeps the training graph of any model.")
    del model, network
    assert graphs() <= before


def test_many_trials_draw_no_warning_about_retracing(caplog):
    inputs = keras.Input((1,))
    for _ in range(6):
        predictor([inputs], keras.layers.Dense(1)(inputs))([tf.ones((1, 1))])
    assert "retracing" not in caplog.text


class Interrupt(keras.callbacks.Callback):
    """Counts on the class, because the tuner copies its callbacks."""

    fits = 0

    def on_train_begin(self, logs=None):
        Interrupt.fits += 1
        if Interrupt.fits == 2:
            raise KeyboardInterrupt


def test_random_search_resumes_after_an_interruption(tmp_path):
    def tuner():
        model = hypermodel(quantiles=[0.1, 0.9])
        return keras_tuner.RandomSearch(
            model, max_trials=2, hyperparameters=windows_from(2, 3), directory=tmp_path
        )

    with pytest.raises(KeyboardInterrupt):
        tuner().search(epochs=2, callbacks=[Interrupt()], verbose=0)
    resumed = tuner()
    resumed.search(epochs=2, callbacks=[Interrupt()], verbose=0)
    assert Interrupt.fits == 3 and len(resumed.oracle.trials) == 2
    assert_best_reproduces_its_score(resumed)


@pytest.mark.slow
def test_hyperband_goes_past_its_first_round(tmp_path):
    # With the paper's recipe, a score depends wholly on the weights that are handed on.
    model = hypermodel(recipe="paper", window=3, dropout=0.0)
    tuner = keras_tuner.Hyperband(
        model, "val_loss", max_epochs=2, factor=2, seed=0, directory=tmp_path
    )
    tuner.search(verbose=0)
    trials = tuner.oracle.trials
    promoted = [trial for trial in trials.values() if trial.hyperparameters["tuner/round"] > 0]
    assert promoted
    assert all(
        trial.score < trials[trial.hyperparameters["tuner/trial_id"]].score for trial in promoted
    )
    assert_best_reproduces_its_score(tuner)


@pytest.mark.slow
def test_bayesian_optimization(tmp_path):
    tuner = keras_tuner.BayesianOptimization(
        hypermodel(horizon=2),
        max_trials=3,
        num_initial_points=2,
        hyperparameters=windows_from(2, 4),
        directory=tmp_path,
    )
    tuner.search(epochs=1, verbose=0)
    assert len(tuner.oracle.trials) == 3
    assert_best_reproduces_its_score(tuner)


def test_the_dtype_policy_outlives_the_tuners_clearing_of_the_session():
    keras.config.set_dtype_policy("mixed_bfloat16")
    try:
        model = hypermodel()
    finally:
        keras.backend.clear_session()
    assert model.build(keras_tuner.HyperParameters()).darnn.compute_dtype == "bfloat16"


@pytest.mark.slow
def test_the_layers_in_a_users_own_build(tmp_path):
    def build(hp):
        inputs = [keras.Input((4, 2)), keras.Input((3, 1))]
        layer = DARNNLayer(hp.Choice("units", [3, 5]), 4, scoring=hp.Fixed("scoring", "concat"))
        model = keras.Model(inputs, keras.layers.Dense(1)(layer(inputs)))
        model.compile("adam", "mse")
        return model

    x, y = make_windows(WEATHER[["dewp", "humid"]] / 50, WEATHER["temp"] / 50, 4)
    tuner = keras_tuner.RandomSearch(build, "loss", max_trials=1, directory=tmp_path)
    tuner.search(x, y, verbose=0)
    assert (
        tuner.get_best_models()[0].evaluate(x, y, verbose=0)
        < tuner.oracle.get_best_trials()[0].score
    )
