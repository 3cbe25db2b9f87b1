"""The files in `saved/` stand for users' own. Never make them again.

530a5a5 wrote version 1, 11de65f version 2, d43be45 version 3, and ec10fdc version 4.
Write new ones under the oldest Keras that is supported, which cannot read a newer one's files.
"""

import pickle
import shutil
import zipfile
from pathlib import Path

import h5py
import keras
import keras_tuner
import numpy as np
import pandas as pd
import pytest
from support import assert_close, needs_recent_keras, run_python

from keras_darnn import CausalDARNN, DARNNHyperModel, Forecaster

SAVED = Path(__file__).parent / "saved"


def weight_paths(path):
    with zipfile.ZipFile(path) as archive, h5py.File(archive.open("model.weights.h5")) as weights:
        names = []
        weights.visit(names.append)
        return [name for name in names if isinstance(weights[name], h5py.Dataset)]


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_a_file_of_format_1_saves_again_whole(recipe, tmp_path):
    frame, old = pd.read_csv(SAVED / "frame.csv"), Forecaster.load(SAVED / f"v1-{recipe}.keras")
    old.save(tmp_path / "again.keras")
    again = Forecaster.load(tmp_path / "again.keras")
    pd.testing.assert_frame_equal(again.evaluate(frame, -9), old.evaluate(frame, -9))
    assert again.history == old.history and again.get_config() == old.get_config()


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_files_of_format_1_still_give_their_forecasts(recipe):
    frame = pd.read_csv(SAVED / "frame.csv")
    forecast = Forecaster.load(SAVED / f"v1-{recipe}.keras").backtest(frame, -3)
    expected = pd.read_csv(SAVED / f"v1-{recipe}.csv")
    numbers = ["forecast", "q0.1", "q0.9"]
    np.testing.assert_allclose(forecast[numbers], expected[numbers], atol=1e-4)


def test_a_file_of_format_2_still_gives_its_forecasts():
    frame = pd.read_csv(SAVED / "frame.csv")
    forecast = Forecaster.load(SAVED / "v2-default.keras").backtest(frame, -3)
    expected = pd.read_csv(SAVED / "v2-default.csv")
    numbers = ["forecast", "q0.1", "q0.9"]
    np.testing.assert_allclose(forecast[numbers], expected[numbers], atol=1e-4)


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_keras_opens_the_network_of_a_saved_forecaster(recipe):
    path = SAVED / f"v1-{recipe}.keras"
    network = keras.saving.load_model(path)
    assert_close(network.get_weights(), Forecaster.load(path).model.get_weights(), 0)


@pytest.mark.filterwarnings("error:Skipping variable loading")
@pytest.mark.parametrize(
    "name",
    [
        "v1-darnn",
        "v1-sequential",
        "v1-stages",
        "v3-plus",
        "v4-stack",
        pytest.param("v4-cells", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:With `version=1`")
def test_keras_files_give_their_outputs_and_resume_training(name, tmp_path):
    model = keras.saving.load_model(SAVED / f"{name}.keras", safe_mode=True)
    kept = np.load(SAVED / f"{name}.npz")
    x = [kept["x0"], kept["x1"]] if "x1" in kept else kept["x0"]
    assert_close(model(x), kept["output"])

    model.save(tmp_path / "again.keras")
    assert weight_paths(tmp_path / "again.keras") == weight_paths(SAVED / f"{name}.keras")

    # The next epoch comes out the same only if the optimizer's state was restored too.
    model.fit(x, kept["y"], batch_size=4, shuffle=False, verbose=0)
    assert_close(model(x), kept["output_after_an_epoch"], 1e-4)


def test_a_file_of_format_3_keeps_its_calendar_and_its_forecasts():
    frame = pd.read_csv(SAVED / "frame.csv")
    frame = frame[pd.to_datetime(frame["when"]).dt.hour.between(6, 11)]
    forecast = Forecaster.load(SAVED / "v3-default.keras").predict(frame)
    assert list(forecast["time"].dt.strftime("%d %H%z")) == ["04 06+0100", "04 07+0100"] * 2
    expected = pd.read_csv(SAVED / "v3-default.csv")
    np.testing.assert_allclose(forecast["forecast"], expected["forecast"], atol=1e-4)


@pytest.mark.parametrize("name", ["v4-default.keras", "v4-default.pickle"])
def test_a_forecaster_of_format_4_and_its_pickle_give_their_forecasts(name):
    path = SAVED / name
    old = Forecaster.load(path) if path.suffix == ".keras" else pickle.loads(path.read_bytes())
    expected, kept = pd.read_csv(SAVED / "v4-default.csv"), np.load(SAVED / "v4-default.npz")
    np.testing.assert_allclose(old.backtest(begun_on(), -4)[list(expected)], expected, atol=1e-4)
    again = pickle.loads(pickle.dumps(old))
    assert_close(again.model.get_layer("lookback")(kept["x0"]), kept["output"])


def test_a_forecaster_of_format_4_keeps_its_closures_promotions_and_special_dates():
    frame, old = pd.read_csv(SAVED / "v4-effects.csv"), Forecaster.load(SAVED / "v4-effects.keras")
    numbers = ["forecast", "q0.1", "q0.9"]
    forecast = old.predict(frame[:-7], frame[-7:])
    np.testing.assert_allclose(forecast[numbers], frame[numbers][-7:], atol=1e-3)


def test_weights_of_format_4_load_with_the_version_that_the_error_names():
    def loaded(**version):
        stack = [CausalDARNN(5, return_sequences=True, **version), CausalDARNN(4, **version)]
        body = [keras.layers.Masking(), *stack, keras.layers.Dense(1)]
        model = keras.Sequential([keras.Input((None, 3)), *body])
        model.load_weights(SAVED / "v4-stack.weights.h5")
        return model

    kept = np.load(SAVED / "v4-stack.npz")
    assert_close(loaded(version=1)(kept["x0"]), kept["output"])
    with pytest.raises(ValueError, match=r"CausalDARNN\(\.\.\., version=1\)"):
        loaded()


def test_a_step_of_format_4_streams_with_its_seven_states_and_saves_again(tmp_path):
    keras.saving.load_model(SAVED / "v4-step.keras").save(tmp_path / "again.keras")
    step, kept = keras.saving.load_model(tmp_path / "again.keras"), np.load(SAVED / "v4-step.npz")
    states = [np.zeros((8, x.shape[1]), "float32") for x in step.inputs[1:]]
    for row in kept["x0"].swapaxes(0, 1):
        states = step([row, *map(np.array, states)])
    assert_close(states[0], kept["output"])


def test_a_frozen_part_of_darnn_plus_stays_frozen():
    layer = keras.saving.load_model(SAVED / "v3-plus.keras").get_layer("plus")
    assert [part.trainable for part in layer.parts()] == [True, True, False]


# The arguments with which the search and the backup were begun.
BEGUN_WITH = {"time": "when", "series": "store", "window": 3, "units": 2, "dropout": 0.1, "seed": 0}


def begun_on():
    """Without negative zeros, which versions of pandas hash differently."""
    frame = pd.read_csv(SAVED / "frame.csv")
    return frame.assign(price=frame["price"] + 0.0, visits=frame["visits"] + 0.0)


def search(folder, trials):
    hypermodel = DARNNHyperModel(begun_on(), "sales", **BEGUN_WITH)
    tuner = keras_tuner.RandomSearch(hypermodel, max_trials=trials, directory=folder, seed=0)
    tuner.search(epochs=2, verbose=0)
    return hypermodel, tuner


def fit_with_backup(folder, callback):
    callbacks = [keras.callbacks.BackupAndRestore(str(folder)), callback]
    frame = begun_on()
    return Forecaster("sales", **BEGUN_WITH).fit(frame, epochs=4, verbose=0, callbacks=callbacks)


def assert_forecasts(forecaster, name):
    forecast = forecaster.backtest(begun_on(), -3, refit=False)["forecast"]
    np.testing.assert_allclose(forecast, pd.read_csv(SAVED / name)["forecast"], atol=1e-3)


@pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
@pytest.mark.slow
@pytest.mark.parametrize("version", ["v3", "v4"])
def test_a_search_folder_gives_its_winner_and_goes_on(version, tmp_path):
    folder = shutil.copytree(SAVED / f"{version}-search", tmp_path / "search")
    hypermodel, tuner = search(folder, trials=1)
    (score,) = (trial.score for trial in tuner.oracle.trials.values())
    assert_forecasts(hypermodel.best_forecaster(tuner), f"{version}-search.csv")
    first, second = search(folder, trials=2)[1].oracle.trials.values()
    assert first.score == score and second.status == "COMPLETED"


@pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
@pytest.mark.slow
@pytest.mark.parametrize("version", ["v3", "v4"])
def test_a_backup_resumes_after_its_second_epoch(version, tmp_path):
    folder, begun = shutil.copytree(SAVED / f"{version}-backup", tmp_path / "backup"), []
    watcher = keras.callbacks.LambdaCallback(on_epoch_begin=lambda epoch, _: begun.append(epoch))
    forecaster = fit_with_backup(folder, watcher)
    assert begun == [2, 3]
    assert_forecasts(forecaster, f"{version}-backup.csv")
    expected = pd.read_csv(SAVED / f"{version}-backup-history.csv")
    np.testing.assert_allclose(forecaster.history["loss"], expected["loss"], rtol=1e-4)


def early_search(name, folder, **arguments):
    """A tuner on a folder of format 1 or 2. Some hold only the best trial's weights."""
    shutil.copytree(SAVED / f"{name}-search", folder, dirs_exist_ok=True)
    given = {"validation": 0.2, "time": "when", "series": "store", "units": 2, "seed": 0}
    hypermodel = DARNNHyperModel(begun_on(), "sales", recipe=name[3:], **given | arguments)
    return hypermodel, keras_tuner.RandomSearch(hypermodel, max_trials=2, directory=folder)


@pytest.mark.filterwarnings("ignore:Forecaster", "error:Trial .* saved no weights")
@pytest.mark.parametrize("name", ["v1-paper", pytest.param("v2-default", marks=pytest.mark.slow)])
def test_an_early_search_folder_gives_the_winner_that_its_release_gave(name, tmp_path):
    hypermodel, tuner = early_search(name, tmp_path)
    before = set(tmp_path.rglob("*"))
    assert_forecasts(hypermodel.best_forecaster(tuner), f"{name}-search.csv")
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.filterwarnings("ignore:Forecaster", "error:Trial .* saved no weights")
@pytest.mark.slow
def test_an_early_search_is_finished_with_the_default_validation_of_its_release(tmp_path):
    shutil.copytree(SAVED / "v2-no-validation-search", tmp_path, dirs_exist_ok=True)
    hypermodel = DARNNHyperModel(begun_on(), "sales", **BEGUN_WITH)
    tuner = keras_tuner.RandomSearch(hypermodel, max_trials=1, directory=tmp_path)
    assert_forecasts(hypermodel.best_forecaster(tuner), "v2-no-validation-search.csv")


@pytest.mark.filterwarnings("ignore:Forecaster")
@pytest.mark.slow
@pytest.mark.parametrize(("name", "validation"), [("v1-default", 0.2), ("v1-paper", 0.3)])
def test_an_early_winner_whose_weights_do_not_serve_is_fitted_again(name, validation, tmp_path):
    hypermodel, tuner = early_search(name, tmp_path, validation=validation)
    with pytest.warns(UserWarning, match="hyperparameters are fitted again"):
        forecaster = hypermodel.best_forecaster(tuner)
    best = tuner.get_best_hyperparameters()[0]
    assert (forecaster.window, forecaster.learning_rate) == (best["window"], best["learning_rate"])
    assert np.isfinite(forecaster.backtest(begun_on(), -3, refit=False)["forecast"]).all()


@pytest.mark.filterwarnings("ignore:Forecaster", "ignore:Trial .* saved no weights")
def test_an_early_folder_does_not_replace_a_bad_validation_with_its_default(tmp_path):
    shutil.copytree(SAVED / "v2-no-validation-search", tmp_path, dirs_exist_ok=True)
    hypermodel = DARNNHyperModel(begun_on(), "sales", validation=0, **BEGUN_WITH)
    tuner = keras_tuner.RandomSearch(hypermodel, max_trials=1, directory=tmp_path)
    with pytest.raises(ValueError, match="`validation` must be a fraction"):
        hypermodel.best_forecaster(tuner)


def test_an_early_folder_that_searched_other_arguments_is_refused(tmp_path):
    _, tuner = early_search("v1-paper", tmp_path)
    other = DARNNHyperModel(begun_on(), "sales", time="when", series="store", recipe="paper")
    with pytest.raises(ValueError, match="overwrite=True"):
        other.best_forecaster(tuner)


@pytest.mark.slow
@needs_recent_keras
def test_the_import_alone_lets_keras_open_every_file_and_loads_no_forecaster():
    code = """
    import glob, sys, keras, keras_darnn
    for path in glob.glob("*.keras"):
        print(keras.saving.load_model(path).count_params())
    print(*(name for name in sys.modules if name.startswith("keras_darnn.forecasting.")))
    """
    *sizes, loaded = run_python(code=code, cwd=SAVED).stdout.splitlines()
    assert len(sizes) == len([*SAVED.glob("*.keras")])
    assert loaded == "keras_darnn.forecasting.layers"


@pytest.mark.slow
def test_pickles_open_in_a_process_that_has_imported_nothing():
    code = """
    import pickle
    for name in ("v4-network", "v4-use-xla"):
        with open(f"{name}.pickle", "rb") as file:
            print(type(pickle.load(file)).__name__)
    """
    assert run_python(code=code, cwd=SAVED).stdout.split() == ["SeasonalDARNN", "Forecaster"]


@pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
@pytest.mark.parametrize("name", ["v3-use-xla.pickle", "v4-use-xla.pickle", "v4-use-xla.keras"])
def test_a_forecaster_that_was_given_use_xla_forecasts_and_fits_again(name):
    path = SAVED / name
    old = Forecaster.load(path) if path.suffix == ".keras" else pickle.loads(path.read_bytes())
    assert_forecasts(old, f"{path.stem}.csv")
    assert old.layer_options == {"scoring": "concat"}
    assert old.fit(begun_on(), epochs=1, verbose=0).model.darnn.scoring == "concat"
