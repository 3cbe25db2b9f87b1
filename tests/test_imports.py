import ast
import configparser

import pytest
from support import ROOT, run_python

PACKAGE = ROOT / "keras_darnn"
NO_KERAS, OF_FORECASTER = {"keras", "tensorflow", "jax"}, {"forecasting.cells", "forecasting.files"}
# What each part may import, beside itself and the `_` helpers, and libraries that it must not know.
RULES = {
    "layers": (set(), {"pandas"}),
    "model": ({"layers"}, {"pandas"}),
    "windows": (set(), set()),
    "attribution": ({"layers", "windows", "plots"}, set()),
    "explanation": ({"layers", "plots"}, set()),
    "hypermodel": ({"layers"}, {"pandas"}),
    "plots": (set(), NO_KERAS),
    "datasets": (set(), set()),
    "forecasting": ({"layers", "model", "explanation", "plots"}, set()),
    "forecasting.layers": ({"layers", "model"}, {"pandas"}),
    "forecasting.cells": (set(), NO_KERAS),
    "forecasting.times": ({"forecasting.cells"}, NO_KERAS),
    "forecasting.data": ({"forecasting.times", *OF_FORECASTER}, NO_KERAS),
    "forecasting.reading": ({"forecasting.times", *OF_FORECASTER}, NO_KERAS),
    "forecasting.recipes": (
        {"layers", "model"}
        | {f"forecasting.{x}" for x in ("data", "layers", "files", "progress", "workarounds")},
        {"pandas", "keras_tuner"},
    ),
}
TUPLE_METHODS = {"_fields", "_asdict", "_replace"}  # public, despite their names


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("part", RULES)
def test_imports_run_one_way(part):
    allowed, banned = RULES[part]
    place = part.replace(".", "/")
    paths = [*PACKAGE.glob(f"{place}.py"), *PACKAGE.glob(f"{place}/**/*.py")]
    names = [name for path in paths for name in imported_by(path)]
    if part == "forecasting":
        names.remove(["keras_darnn"])  # Once, by the command, for the root's check of Keras.
    own = {".".join(name[1:]) + "." for name in names if name[0] == "keras_darnn"}
    prefixes = ("_", *(f"{each}." for each in (part, *allowed)))
    assert names and {name for name in own if not name.startswith(prefixes)} == set()
    assert not {name[0] for name in names} & banned


def test_no_module_uses_anothers_private_names():
    def is_private(name):
        return name.startswith("_") and not name.endswith("__") and name not in TUPLE_METHODS

    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        defined |= {node.attr for node in attributes if ast.unparse(node.value) == "self"}
        used = {node.attr for node in attributes}
        used |= {name[-1] for name in imported_by(path) if len(name) > 2}
        assert {name for name in used - defined if is_private(name)} == set(), path


@pytest.mark.slow
def test_a_layer_needs_no_extra_and_a_missing_extra_is_one_line():
    code = """
    import os, sys
    sys.modules.update(dict.fromkeys(["matplotlib", "keras_tuner", "sklearn"]))
    import keras, tensorflow as tf

    def settings():
        c = tf.config.threading
        threads = c.get_intra_op_parallelism_threads(), c.get_inter_op_parallelism_threads()
        return dict(os.environ), threads, tf.config.optimizer.get_jit()

    before = settings()
    import keras_darnn
    assert keras_darnn.DARNNLayer(2, 3)(tf.ones((1, 4, 2))).shape == (1, 3)
    assert settings() == before
    plot = keras_darnn.Explanation(None, None, None).plot
    for use in (lambda: keras_darnn.HyperDARNN, plot):
        try:
            use()
        except ImportError as error:
            print(error)
    """
    tune, plot = run_python(code=code).stdout.splitlines()
    assert tune.endswith('pip install ".[tune]"') and plot.endswith('pip install ".[plot]"')


def test_every_package_is_installed():
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    found = {".".join(x.parent.relative_to(ROOT).parts) for x in PACKAGE.rglob("__init__.py")}
    installed = found - {"keras_darnn.forecasting.command"} | {"keras_darnn_command"}
    assert set(setup["options"]["packages"].split()) == installed
