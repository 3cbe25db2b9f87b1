import copy
import datetime
import functools
import json
import operator
import os
import pickle
import re
import struct
import zipfile
from pathlib import Path

import joblib
import keras
import pandas as pd
import pytest
from support import ROOT, run_python, shop

from keras_darnn import DARNN, Forecaster
from keras_darnn.forecasting import saving

pytestmark = pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")

# The smallest network at hand, for the tests that load many times.
SMALL = ROOT / "tests/release/saved/v1-paper.keras"
STATE, CONFIG, WEIGHTS = "forecaster.json", "config.json", "model.weights.h5"


def members_of(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def write_zip(path, members, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", method) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return path


def edited(members, name, place, value):
    """Set one value of a JSON member. Its place is written as in "schema.columns.0"."""
    *parents, last = (int(key) if key.isdigit() else key for key in place.split("."))
    content = json.loads(members[name])
    functools.reduce(operator.getitem, parents, content)[last] = value
    return members | {name: json.dumps(content)}


def assert_damaged(path):
    with pytest.raises(ValueError) as caught:
        Forecaster.load(path)
    assert re.fullmatch(
        rf"{re.escape(str(path))} is (truncated, )?damaged.{{,300}}", str(caught.value)
    )


def untrained(recipe="paper", **layer_options):
    forecaster = Forecaster("sales", window=2, units=2, recipe=recipe, layer_options=layer_options)
    return forecaster.fit(shop(60), verbose=0, time_limit=0.001)


@pytest.fixture(scope="module")
def members(shop_forecaster, tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "model.keras"
    shop_forecaster.save(path)
    return members_of(path)


@pytest.fixture
def saved(members, tmp_path):
    return write_zip(tmp_path / "model.keras", members)


@pytest.mark.slow
def test_a_fresh_process_forecasts_identically(shop_forecaster, saved):
    code = """
    from support import shop
    from keras_darnn import Forecaster
    Forecaster.load("model.keras").backtest(shop(), 10, refit=False).to_pickle("backtest.pkl")
    """
    run_python(code=code, cwd=saved.parent)
    loaded = pd.read_pickle(saved.parent / "backtest.pkl")
    pd.testing.assert_frame_equal(
        loaded, shop_forecaster.backtest(shop(), 10, refit=False), check_exact=True
    )
    assert {Path(name).suffix for name in zipfile.ZipFile(saved).namelist()} == {".json", ".h5"}


def test_a_loaded_forecaster_is_whole_and_saves_again(shop_forecaster, saved):
    loaded = Forecaster.load(saved)
    loaded.metadata["owner"] = "me"
    loaded.save(saved)
    again = Forecaster.load(saved)
    assert again.get_config() == shop_forecaster.get_config()
    assert again.history == shop_forecaster.history and again.metadata == {"owner": "me"}
    pd.testing.assert_frame_equal(again.held_out, shop_forecaster.held_out)
    pd.testing.assert_frame_equal(
        again.evaluate(shop(), 10, refit=False), shop_forecaster.evaluate(shop(), 10, refit=False)
    )


def test_an_interrupted_save_leaves_the_old_file(shop_forecaster, saved, monkeypatch):
    def interrupt(*_):
        assert list(saved.parent.iterdir()) == [saved], "A kill would leave something behind."
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(zipfile.ZipFile, "writestr", interrupt)
    with pytest.raises(KeyboardInterrupt):
        shop_forecaster.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_truncated_and_corrupted_files(saved):
    content = saved.read_bytes()
    middle = len(content) // 2
    for broken in (
        content[:middle],
        b"",
        b"a,b\n1,2\n",
        content[:middle] + b"damage" + content[middle + 6 :],
    ):
        saved.write_bytes(broken)
        with pytest.raises(ValueError, match=r"truncated, damaged or not a \.keras file"):
            Forecaster.load(saved)


def test_foreign_and_newer_files(tmp_path):
    path = tmp_path / "other.keras"
    DARNN(3, 2).save(path)
    with pytest.raises(ValueError, match="not saved by a Forecaster"):
        Forecaster.load(path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("forecaster.json", json.dumps({"format_version": 6}))
    with pytest.raises(ValueError, match=r"format version 6.*Upgrade"):
        Forecaster.load(path)


def test_keras_opens_the_network_inside(shop_forecaster, saved):
    assert keras.saving.load_model(saved).count_params() == shop_forecaster.model.count_params()


def test_a_fitted_forecaster_pickles_with_any_metadata():
    forecaster, frame = Forecaster.load(SMALL), pd.read_csv(SMALL.parent / "frame.csv")
    forecaster.metadata["trained"] = {datetime.date(2024, 1, 2)}
    expected = forecaster.backtest(frame, -3, refit=False)
    again = pickle.loads(pickle.dumps(forecaster))
    pd.testing.assert_frame_equal(
        again.backtest(frame, -3, refit=False), expected, check_exact=True
    )
    assert again.metadata == {"trained": {datetime.date(2024, 1, 2)}}
    assert again.get_config() == forecaster.get_config() and again.history == forecaster.history


def test_an_unfitted_forecaster_pickles():
    options = {"kernel_regularizer": keras.regularizers.L2(0.25)}
    again = pickle.loads(pickle.dumps(Forecaster("sales", window=7, layer_options=options)))
    assert again.window == 7 and again.layer_options["kernel_regularizer"].l2 == 0.25
    with pytest.raises(RuntimeError, match="not fitted"):
        again.predict(shop())


@pytest.mark.slow
def test_deepcopy_and_joblib_give_forecasters_of_their_own(shop_forecaster, tmp_path):
    shop_forecaster.explain(shop(), -20)
    expected = shop_forecaster.backtest(shop(), -20, refit=False)
    joblib.dump(shop_forecaster, tmp_path / "model.joblib")
    for other in (copy.deepcopy(shop_forecaster), joblib.load(tmp_path / "model.joblib")):
        pd.testing.assert_frame_equal(
            other.backtest(shop(), -20, refit=False), expected, check_exact=True
        )
        other.model.set_weights([0 * weight for weight in other.model.get_weights()])
        assert not other.backtest(shop(), -20, refit=False).equals(expected)
    pd.testing.assert_frame_equal(shop_forecaster.backtest(shop(), -20, refit=False), expected)


def test_saving_through_a_link_to_a_private_file_of_another_suffix(tmp_path):
    target, link = tmp_path / "blob.bin", tmp_path / "latest.keras"
    target.touch(0o600)
    link.symlink_to(target.name)
    Forecaster.load(SMALL).save(link)
    assert os.readlink(link) == "blob.bin" and target.stat().st_mode & 0o777 == 0o600
    assert STATE in members_of(target)


@pytest.mark.parametrize("recipe", ["paper", pytest.param("default", marks=pytest.mark.slow)])
def test_keras_objects_come_back_as_objects(recipe, tmp_path):
    untrained(
        recipe,
        kernel_regularizer=keras.regularizers.L2(0.25),
        bias_regularizer=keras.regularizers.L1,
        recurrent_regularizer="l2",
        bias_initializer=keras.initializers.Constant(0.5),
        kernel_initializer={"class_name": "HeNormal", "config": {"seed": 3}},
        recurrent_constraint=keras.constraints.MaxNorm(3, axis=[0, 1]),
        dtype=keras.DTypePolicy("mixed_float16"),
    ).save(tmp_path / "model.keras")
    loaded = Forecaster.load(tmp_path / "model.keras")
    options = loaded.layer_options
    assert options["kernel_regularizer"].l2 == loaded.model.darnn.kernel_regularizer.l2 == 0.25
    assert isinstance(options["bias_regularizer"], keras.regularizers.L1)
    assert options["recurrent_regularizer"] == "l2" and options["bias_initializer"].value == 0.5
    assert options["kernel_initializer"] == {"class_name": "HeNormal", "config": {"seed": 3}}
    assert options["recurrent_constraint"].axis == [0, 1]
    assert options["dtype"].compute_dtype == "float16"


class Pull(keras.regularizers.Regularizer):
    def __init__(self, strength):
        self.strength = strength

    def __call__(self, x):
        return self.strength * keras.ops.sum(x * x)

    def get_config(self):
        return {"strength": self.strength}


def all_ones(shape, dtype=None):
    return keras.ops.ones(shape, dtype)


@pytest.mark.parametrize("custom", [Pull(0.5), all_ones, lambda x: x, functools.partial(all_ones)])
def test_an_object_that_could_not_be_loaded_is_not_saved(
    shop_forecaster, saved, custom, monkeypatch
):
    monkeypatch.setattr(shop_forecaster, "layer_options", {"bias_regularizer": custom})
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=r"\['bias_regularizer'\].*register_keras_serializable"):
        shop_forecaster.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.slow
def test_a_custom_object_saves_once_it_is_registered(tmp_path):
    path, registry = tmp_path / "model.keras", keras.saving.get_custom_objects()
    forecaster = untrained(kernel_regularizer=Pull(0.5), bias_initializer=all_ones)
    with pytest.raises(ValueError, match="Cannot save"):
        forecaster.save(path)
    for custom in (Pull, all_ones):
        keras.saving.register_keras_serializable("mine")(custom)
    try:
        forecaster.save(path)
        Forecaster.load(path).fit(shop(60), epochs=1, verbose=0).save(path)
        options = Forecaster.load(path).layer_options
        assert (
            options["kernel_regularizer"].strength == 0.5
            and options["bias_initializer"] is all_ones
        )
    finally:
        del registry["mine>Pull"], registry["mine>all_ones"]
    with pytest.raises(ValueError, match=r"needs 'mine>\w+', which is not registered"):
        Forecaster.load(path)


def test_an_unknown_class_is_named_and_not_called_damage(members, tmp_path):
    config = members[CONFIG].replace(b"keras_darnn>Mimic", b"theirs>Mimic")
    with pytest.raises(ValueError, match=r"keras needs 'theirs>Mimic', which is not registered"):
        Forecaster.load(write_zip(tmp_path / "model.keras", members | {CONFIG: config}))


def test_code_in_the_options_is_not_loaded(tmp_path):
    with pytest.warns(UserWarning, match="lambda"):
        code = keras.saving.serialize_keras_object(lambda x: x) | {"registered_name": None}
    members = edited(members_of(SMALL), STATE, "arguments.layer_options", {"bias_constraint": code})
    with pytest.raises(ValueError, match=r"is damaged.*lambda"):
        Forecaster.load(write_zip(tmp_path / "model.keras", members))


def test_a_file_of_a_newer_keras_says_so_if_it_fails(tmp_path):
    members = edited(members_of(SMALL), "metadata.json", "keras_version", "3.100.0")
    members = edited(members, CONFIG, "config.new_option", 1)
    with pytest.raises(ValueError, match="needs a newer Keras"):
        Forecaster.load(write_zip(tmp_path / "model.keras", members))


def test_a_missing_file_is_not_called_damaged(tmp_path):
    with pytest.raises(FileNotFoundError):
        Forecaster.load(tmp_path / "absent.keras")


def still_holds(path, members):
    """Some bytes do not matter, such as a date, or the place from which zeros are repeated."""
    try:
        return members_of(path) == members
    except Exception:
        return False


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_flipped_bytes(method, tmp_path):
    members = members_of(SMALL)
    path = write_zip(tmp_path / "model.keras", members, method)
    whole = path.read_bytes()
    entry = whole.rindex(b"PK\x01\x02")
    # In the directory: the version, the flags, the method, the checksum, a size, a place, a name.
    fields = [entry + offset for offset in (0, 6, 8, 10, 16, 24, 42, 46)]
    for position in [0, *range(50, entry, entry // 40), *fields]:
        broken = bytearray(whole)
        broken[position] ^= 0xFF
        path.write_bytes(broken)
        if not still_holds(path, members):
            assert_damaged(path)


@pytest.mark.parametrize("name", [STATE, CONFIG, WEIGHTS])
def test_a_member_that_is_missing_or_makes_no_sense(name, tmp_path):
    members = members_of(SMALL)
    half = members.pop(name)[:1000]
    assert_damaged(write_zip(tmp_path / "model.keras", members))
    for content in (half, b"\x80\x81", b"[]", b"[" * 100_000):
        assert_damaged(write_zip(tmp_path / "model.keras", members | {name: content}))


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ("format_version", "new"),
        ("arguments.window", "4"),
        ("arguments.layer_options", [1]),
        ("arguments.quantiles", [0.5]),
        ("metadata", [1]),
        ("schema.request.window", 3),
        ("schema.request.horizon", 10**15),
        ("schema.columns.1.role", "other"),
        ("schema.scaling.mean", [[0]]),
        ("schema.bounds", []),
        ("recipe.baseline.ridge_solution", [1, 2]),
        ("recipe.calibration.factors", None),
    ],
)
def test_json_of_the_wrong_type_or_shape(
    shop_forecaster, members, place, value, tmp_path, monkeypatch
):
    # The network is whole, and slow to load.
    monkeypatch.setattr(keras.saving, "load_model", lambda *_, **__: shop_forecaster.model)
    assert_damaged(write_zip(tmp_path / "model.keras", edited(members, STATE, place, value)))


def declare_last_size(path, size):
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, size)
    path.write_bytes(content)


def test_a_file_that_would_grow_too_much_is_not_expanded(tmp_path, monkeypatch):
    path = write_zip(tmp_path / "model.keras", members_of(SMALL), zipfile.ZIP_DEFLATED)
    declare_last_size(path, 2**28)
    monkeypatch.setattr(zipfile.ZipFile, "open", lambda *_, **__: pytest.fail("It was expanded."))
    with pytest.raises(ValueError, match="over the limit of 268,435,456"):
        Forecaster.load(path)


def test_a_member_cannot_hide_its_size(tmp_path):
    members = members_of(SMALL)
    path = write_zip(
        tmp_path / "model.keras", members | {"extra": bytes(2**20)}, zipfile.ZIP_DEFLATED
    )
    declare_last_size(path, 0)
    content = bytearray(path.read_bytes())
    # Zero is the checksum of no bytes.
    struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 16, 0)
    path.write_bytes(content)
    assert zipfile.ZipFile(path).testzip() is None
    assert_damaged(path)
    assert_damaged(write_zip(path, members, zipfile.ZIP_BZIP2))


def test_the_limit_spares_an_uncompressed_file_of_any_size(tmp_path, monkeypatch):
    deflated = write_zip(tmp_path / "model.keras", members_of(SMALL), zipfile.ZIP_DEFLATED)
    assert Forecaster.load(deflated).recipe == "paper"
    monkeypatch.setattr(saving, "MAX_GROWTH_BYTES", 0)
    assert Forecaster.load(SMALL).recipe == "paper"
    with pytest.raises(ValueError, match="over the limit"):
        Forecaster.load(deflated)


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ("schema.request.max_gap", "5"),
        ("schema.request.calendar", "no"),
        ("schema.columns.0.role", "other"),
        ("schema.clock.size", None),
        ("schema.scaling.per_series.0", "True"),
        ("history.loss.0", "0.1"),
    ],
)
def test_a_value_of_the_wrong_type_is_damage(place, value, tmp_path):
    path = write_zip(tmp_path / "model.keras", edited(members_of(SMALL), STATE, place, value))
    with pytest.raises(ValueError, match=r"is damaged.*ValidationError"):
        Forecaster.load(path)


@pytest.mark.filterwarnings("ignore::keras_darnn.DataWarning")
@pytest.mark.slow
def test_the_forecaster_takes_a_cell_and_leaves_it_untrained(tmp_path):
    cell = keras.layers.GRUCell(2)
    options = {"window": 2, "units": 2, "recipe": "paper", "layer_options": {"cell": cell}}
    forecaster = Forecaster("sales", **options).fit(shop(40), epochs=1, verbose=0)
    forecaster.save(tmp_path / "model.keras")
    loaded = Forecaster.load(tmp_path / "model.keras")
    assert not cell.built and isinstance(loaded.model.darnn.decoder.cell, keras.layers.GRUCell)
    assert loaded.predict(shop(40)).equals(forecaster.predict(shop(40)))
