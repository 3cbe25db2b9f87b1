import ast

import pytest
from support import ROOT, run_python

PACKAGE = ROOT / "keras_darnn"
# What each part may import of the others, and libraries that it must not know.
RULES = {
    "layers": (set(), {"pandas"}),
    "times": (set(), {"keras", "tensorflow", "jax"}),
    "data": ({"times"}, {"keras", "tensorflow", "jax"}),
    "reading": ({"times"}, {"keras", "tensorflow", "jax"}),
    "datasets": ({"reading"}, {"keras"}),
    "plots": (set(), {"keras"}),
    "model": ({"layers"}, {"pandas"}),
    "windows": (set(), set()),
    "attribution": ({"layers", "windows", "plots"}, set()),
    "explanation": ({"layers", "plots"}, set()),
    "hypermodel": ({"layers"}, {"pandas"}),
    "recipes": ({"layers", "model", "data"}, {"pandas", "keras_tuner"}),
    "compat": ({"layers", "model", "data", "recipes"}, set()),
    "forecasting": (
        {"layers", "model", "recipes", "compat", "data", "times", "plots", "explanation"},
        {"keras_tuner"},
    ),
    "tuning": ({"forecasting", "recipes", "compat", "data"}, set()),
    "cli": ({"tuning", "forecasting", "reading"}, set()),
}
TUPLE_METHODS = {"_fields", "_asdict", "_replace"}  # public, despite their names


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("part", RULES)
def test_imports_run_one_way(part):
    allowed, banned = RULES[part]
    names = [
        name
        for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
        for name in imported_by(path)
    ]
    assert names
    assert {
        name[1] for name in names if name[0] == "keras_darnn" and not name[1].startswith("_")
    } <= allowed | {part}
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
    for use in (lambda: keras_darnn.DARNNHyperModel, lambda: keras_darnn.plots.plot_history({})):
        try:
            use()
        except ImportError as error:
            print(error)
    """
    tune, plot = run_python(code=code).stdout.splitlines()
    assert tune.endswith('pip install ".[tune]"') and plot.endswith('pip install ".[plot]"')


def test_keras_2_is_refused(tmp_path):
    (tmp_path / "keras.py").write_text('__version__ = "2.15.0"')
    result = run_python(code="import keras_darnn", cwd=tmp_path, check=False)
    assert "needs Keras 3, and found Keras 2.15.0" in result.stderr.splitlines()[-1]
