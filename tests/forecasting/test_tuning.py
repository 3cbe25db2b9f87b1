import gc
import json

import keras
import keras_tuner
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from tensorboard.plugins.hparams import metadata

from keras_darnn import DARNNHyperModel, DataWarning, Forecaster, datasets
from keras_darnn.forecasting.devices import predictor
from keras_darnn.forecasting.tuning import choose_winner

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
WEATHER = datasets.load_weather()[["temp", "dewp", "humid"]][:700].reset_index(drop=True)


def hypermodel(frame=WEATHER, **arguments):
    return DARNNHyperModel(frame, "temp", **{"validation": 150, "units": 4, "seed": 0} | arguments)


def paper_hypermodel(**arguments):
    """The paper's forecasts depend wholly on the weights, so a test notices any that are lost."""
    return hypermodel(recipe="paper", **arguments)


def windows_from(*sizes):
    space = keras_tuner.HyperParameters()
    space.Choice("window", list(sizes))
    return space


def held_out_errors(forecaster):
    backtest = forecaster.backtest(WEATHER, -150, refit=False)
    return backtest["forecast"] - backtest["actual"]


def rmse(forecaster):
    return np.sqrt((held_out_errors(forecaster) ** 2).mean())


def assert_best_reproduces_its_score(tuner):
    trials = tuner.oracle.trials.values()
    assert {trial.status for trial in trials} == {"COMPLETED"}
    best = tuner.hypermodel.best_forecaster(tuner)
    assert rmse(best) == pytest.approx(min(trial.score for trial in trials), rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "rate", "decay", "batch_size"),
    [({}, 0.005, 0.2, 128), ({"horizon": 3}, 0.005, 0.2, 64), ({"recipe": "paper"}, 0.001, 0, 128)],
)
def test_the_defaults_of_the_space_are_the_forecasters(arguments, rate, decay, batch_size):
    hp = keras_tuner.HyperParameters()
    DARNNHyperModel(WEATHER[:100], "temp", **arguments).build(hp)
    assert hp.values == {
        "window": 10,
        "encoder_units": 64,
        "decoder_units": 64,
        "dropout": 0.0,
        "learning_rate": rate,
        "weight_decay": decay,
        "batch_size": batch_size,
    }


@pytest.mark.slow
def test_a_search_of_one_trial_gives_what_fit_gives(tmp_path):
    arguments = {"horizon": 3, "dropout": 0.1, "quantiles": [0.1, 0.9], "units": 4, "seed": 0}
    model = DARNNHyperModel(WEATHER, "temp", **arguments)
    tuner = keras_tuner.RandomSearch(model, max_trials=1, seed=1, directory=tmp_path)
    tuner.search(epochs=6, verbose=0)
    winner = model.best_forecaster(tuner)
    fitted = Forecaster("temp", **arguments).fit(WEATHER, epochs=6, verbose=0)

    assert winner.get_config() == fitted.get_config() | {
        "learning_rate": 0.005,
        "weight_decay": 0.2,
    }
    np.testing.assert_allclose(winner.history["val_loss"], fitted.history["val_loss"], rtol=1e-5)
    for ours, theirs in zip(winner.model.get_weights(), fitted.model.get_weights(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    pd.testing.assert_frame_equal(winner.held_out, fitted.held_out, rtol=1e-4)
    pd.testing.assert_frame_equal(winner.predict(WEATHER), fitted.predict(WEATHER), rtol=1e-5)


def test_every_window_is_scored_on_the_same_rows_even_after_a_gap():
    gappy = WEATHER.assign(temp=WEATHER["temp"].mask(WEATHER.index.isin(range(600, 620))))
    model, rows = DARNNHyperModel(gappy, "temp", validation=150, units=4, recipe="paper"), []
    for window in (3, 30):
        hp = keras_tuner.HyperParameters()
        hp.Int("window", 3, 30, default=window)
        assert model.build(hp).input_shape[0] == (None, window, 2)
        rows.append(list(model._candidate.run.validation.label_rows.ravel()))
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
    assert not network.jit_compile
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
    """Stops the second trial halfway. It counts on the class, because the tuner copies it."""

    epochs = 0

    def on_epoch_begin(self, epoch, logs=None):
        Interrupt.epochs += 1
        if Interrupt.epochs == 4:
            raise KeyboardInterrupt


@pytest.mark.slow
def test_random_search_resumes_after_an_interruption_on_the_same_data_only(tmp_path):
    def tuner(max_trials=2, **arguments):
        model, space = paper_hypermodel(quantiles=[0.1, 0.9], **arguments), windows_from(2, 3)
        return keras_tuner.RandomSearch(
            model, max_trials=max_trials, hyperparameters=space, directory=tmp_path, seed=1
        )

    with pytest.raises(KeyboardInterrupt):
        tuner().search(epochs=2, callbacks=[Interrupt()], verbose=0)
    resumed = tuner()
    resumed.search(epochs=2, callbacks=[Interrupt()], verbose=0)
    assert Interrupt.epochs == 5, "only the interrupted epoch is begun again"
    assert resumed.oracle.trials["0"].hyperparameters.values == {
        "window": 2,
        "dropout": 0.0,
        "learning_rate": 0.001,
        "weight_decay": 0,
        "batch_size": 128,
    }
    assert_best_reproduces_its_score(resumed)

    swapped = WEATHER.assign(dewp=WEATHER["humid"], humid=WEATHER["dewp"])
    for other in (tuner(frame=swapped), tuner(validation=100), tuner(max_gap=1)):
        with pytest.raises(ValueError, match="overwrite=True"):
            other.hypermodel.best_forecaster(other)
    with pytest.raises(ValueError, match="overwrite=True"):
        tuner(max_trials=3, frame=swapped).search(epochs=1, verbose=0)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (keras_tuner.Objective("val_loss", "max"), "direction must be 'min'"),
        ("val_accuracy", "direction must be 'min'"),
        (["val_loss", "val_mae"], "one `objective`"),
        (keras_tuner.Objective("pinball", "min"), "Give DARNNHyperModel `quantiles`"),
    ],
)
def test_an_objective_that_would_pick_a_wrong_winner_ends_the_search(objective, message, tmp_path):
    tuner = keras_tuner.RandomSearch(paper_hypermodel(), objective, 1, directory=tmp_path)
    with pytest.raises(ValueError, match=message):
        tuner.search(verbose=0)


@pytest.mark.slow
def test_executions_differ_and_the_best_of_them_wins_by_the_named_error(tmp_path):
    model = paper_hypermodel(window=3)
    tuner = keras_tuner.RandomSearch(
        model, "val_mae", max_trials=1, executions_per_trial=2, directory=tmp_path
    )
    tuner.search(epochs=2, verbose=0)

    def mae(forecaster):
        return held_out_errors(forecaster).abs().mean()

    fits = (Forecaster("temp", recipe="paper", window=3, units=4, seed=seed) for seed in (0, 1))
    errors = [mae(each.fit(WEATHER, 150, epochs=2, verbose=0)) for each in fits]
    assert tuner.oracle.trials["0"].score == pytest.approx(np.mean(errors), rel=1e-5)
    assert mae(model.best_forecaster(tuner)) == pytest.approx(min(errors), rel=1e-5)


@pytest.mark.slow
def test_the_tuners_own_compile_arguments(tmp_path):
    model, sgd = hypermodel(window=3, validation=None), keras.optimizers.SGD(0.03)
    options = {"optimizer": sgd, "loss": "mae", "metrics": ["mae"]}
    tuner = keras_tuner.RandomSearch(model, max_trials=1, directory=tmp_path, **options)
    with pytest.warns(DataWarning, match="keeps its own loss"):
        tuner.search(epochs=1, verbose=0)
    winner = model.best_forecaster(tuner)
    assert winner.model.optimizer.get_config() == sgd.get_config() and not sgd.built
    mae = winner.held_out.set_index("method")["mae"]["darnn"]
    assert tuner.oracle.trials["0"].metrics.get_last_value("val_mae") == pytest.approx(mae)


@pytest.mark.slow
def test_hyperband_trains_a_promoted_trial_as_if_it_had_never_paused(tmp_path):
    model = hypermodel(window=3, dropout=0.1, weight_decay=0.2)
    tuner = keras_tuner.Hyperband(
        model, "val_loss", max_epochs=2, factor=2, seed=0, directory=tmp_path
    )
    tuner.search(verbose=0)
    assert_best_reproduces_its_score(tuner)

    trials = tuner.oracle.trials.values()
    promoted = next(trial for trial in trials if trial.hyperparameters["tuner/round"] > 0)
    values = promoted.hyperparameters
    straight = Forecaster(
        "temp", window=3, dropout=0.1, units=4, seed=0, learning_rate=values["learning_rate"]
    ).fit(WEATHER, 150, epochs=2, verbose=0, batch_size=values["batch_size"])
    with open(f"{tuner.get_trial_dir(promoted.trial_id)}/record.json") as file:
        losses = [logs["loss"] for logs in json.load(file)["logs"]]
    np.testing.assert_allclose(losses, straight.history["loss"], rtol=1e-5)
    assert promoted.score == pytest.approx(rmse(straight), rel=1e-5)


def ranked(*trials):
    """Trials as (window, score, epochs). The default window is 10."""
    ranking = []
    for window, score, epochs in trials:
        hp = keras_tuner.HyperParameters()
        hp.Choice("window", [5, 10], default=10)
        hp.values.update({"window": window, "tuner/epochs": epochs})
        ranking.append(keras_tuner.engine.trial.Trial(hp))
        ranking[-1].score = score
    return ranking


@pytest.mark.parametrize(
    ("horizon", "validation", "score", "epochs", "winner"),
    [
        (1, 150, 0.99, 3, 5),
        (1, None, 0.98, 3, 10),
        (1, None, 0.96, 3, 5),
        (48, 150, 0.96, 3, 10),
        (48, 150, 0.94, 3, 5),
        (48, 150, 0.99, 9, 5),
    ],
)
def test_a_lead_that_may_be_luck_is_not_enough(horizon, validation, score, epochs, winner):
    model = hypermodel(horizon=horizon, validation=validation)
    model.build(keras_tuner.HyperParameters())
    ranking = ranked((5, score, epochs), (10, 1.0, 3))
    assert choose_winner(ranking, model._candidate.run).hyperparameters["window"] == winner


@pytest.mark.slow
def test_a_lucky_trial_gives_way_to_the_defaults_unless_it_is_asked_for(tmp_path):
    model = paper_hypermodel(horizon=48)
    tuner = keras_tuner.RandomSearch(model, max_trials=2, seed=1, directory=tmp_path)
    tuner.search(epochs=1, verbose=0)
    default, other = tuner.oracle.trials["0"], tuner.oracle.trials["1"]
    other.score = 0.99 * default.score

    with pytest.warns(DataWarning, match="keeps the defaults"):
        assert rmse(model.best_forecaster(tuner)) == pytest.approx(default.score, rel=1e-5)
    taken = model.best_forecaster(tuner, cautious=False)
    assert taken.learning_rate == other.hyperparameters["learning_rate"] != 0.001


def test_the_dtype_policy_outlives_the_tuners_clearing_of_the_session():
    keras.config.set_dtype_policy("mixed_bfloat16")
    try:
        model = hypermodel()
    finally:
        keras.backend.clear_session()
    assert model.build(keras_tuner.HyperParameters()).darnn.compute_dtype == "bfloat16"


@pytest.mark.slow
def test_a_tuner_with_its_own_run_trial_gets_its_winner_fitted_again(tmp_path):
    class Tuner(keras_tuner.RandomSearch):
        def run_trial(self, trial, **options):
            hp = trial.hyperparameters
            return self.hypermodel.fit(hp, self.hypermodel.build(hp), **options)

    model = DARNNHyperModel(WEATHER[:80], "temp", units=2, window=3, recipe="paper")
    tuner = Tuner(model, max_trials=1, directory=tmp_path)
    tuner.search(epochs=1, verbose=0)
    with pytest.warns(DataWarning, match="saved no weights"):
        forecaster = model.best_forecaster(tuner)
    assert forecaster.learning_rate == tuner.get_best_hyperparameters()[0]["learning_rate"]


def search_once(folder, objective=None, space=None, **arguments):
    model = paper_hypermodel(**arguments)
    tuner = keras_tuner.RandomSearch(model, objective, 1, hyperparameters=space, directory=folder)
    tuner.search(epochs=1, verbose=0)
    return model.best_forecaster(tuner)


@pytest.mark.slow
def test_a_folder_is_refused_whenever_its_scores_mean_something_else(tmp_path):
    pinball = keras_tuner.Objective("val_pinball", "min")
    search_once(tmp_path, pinball, windows_from(3), quantiles=[0.01, 0.99])
    for others in ({"quantiles": [0.4, 0.6]}, {"quantiles": [0.01, 0.99], "window": 10}):
        with pytest.raises(ValueError, match="overwrite=True"):
            search_once(tmp_path, pinball, windows_from(3), **others)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["BayesianOptimization", "Hyperband", "GridSearch"])
def test_the_first_trial_takes_the_defaults_and_is_reported_so(kind, tmp_path, capsys):
    class Stop(keras.callbacks.Callback):
        def on_train_begin(self, logs=None):
            if tuner.oracle.end_order:
                raise KeyboardInterrupt

    tuner = getattr(keras_tuner, kind)(
        paper_hypermodel(), "val_loss", 3, directory=tmp_path, seed=1
    )
    board = keras.callbacks.TensorBoard(tmp_path / "logs", write_graph=False)
    with pytest.raises(KeyboardInterrupt):
        tuner.search(epochs=1, callbacks=[board, Stop()])

    defaults = {"window": 10, "dropout": 0, "learning_rate": 0.001, "batch_size": 128}
    first, second = (trial.hyperparameters for trial in tuner.oracle.trials.values())
    assert {name: first[name] for name in defaults} == defaults
    assert {name: second[name] for name in defaults} != defaults
    assert ("takes the defaults" in capsys.readouterr().out) == (kind != "GridSearch")
    (logged,) = logged_hyperparameters(tmp_path / "logs" / tuner.oracle.end_order[0])
    assert {name: logged[name].number_value for name in defaults} == defaults


def logged_hyperparameters(folder):
    for path in folder.glob("execution0/events*"):
        for event in tf.compat.v1.train.summary_iterator(str(path)):
            for value in event.summary.value:
                if value.tag == metadata.SESSION_START_INFO_TAG:
                    data = value.metadata.plugin_data.content
                    yield metadata.parse_session_start_info_plugin_data(data).hparams


def test_defaults_that_exceed_the_tuners_limit_are_not_trained(tmp_path):
    space = keras_tuner.HyperParameters()
    space.Choice("encoder_units", [2, 3, 4, 5, 64], default=64)
    space.Fixed("decoder_units", 2)
    model = DARNNHyperModel(WEATHER[:100], "temp", recipe="paper")
    tuner = keras_tuner.RandomSearch(
        model, max_trials=1, hyperparameters=space, max_model_size=5000, seed=1, directory=tmp_path
    )
    tuner.search(epochs=1, verbose=0)
    (trial,) = tuner.oracle.trials.values()
    assert trial.status == "FAILED" and trial.hyperparameters["encoder_units"] == 64
