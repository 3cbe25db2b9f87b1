import gc
import os
import re
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_collection_finish():
    """Tracing makes much garbage. Spare its collector the millions of objects that imports made."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def data_folder():
    if not os.environ.get("KERAS_DARNN_DATA"):
        pytest.skip("KERAS_DARNN_DATA is not set")
    return Path(os.environ["KERAS_DARNN_DATA"])


@pytest.fixture
def run_code_blocks(monkeypatch, tmp_path):
    """Run a page's `python` blocks. A `py` block needs hardware or files, and is only compiled."""
    import keras

    from keras_darnn import Forecaster

    # The pages train for as long as a user should. One short epoch shows that the code works.
    fit, keras_fit, short = Forecaster.fit, keras.Model.fit, {"epochs": 1}
    monkeypatch.setattr(Forecaster, "fit", lambda self, x, **kw: fit(self, x[-400:], **kw | short))
    monkeypatch.setattr(keras.Model, "fit", lambda *args, **kw: keras_fit(*args, **kw | short))
    monkeypatch.chdir(tmp_path)

    def run(page):
        namespace = {}
        blocks = re.findall(r"(?ms)^```(python|py)\n(.*?)^```", page.read_text("utf-8"))
        assert blocks
        for language, code in blocks:
            compiled = compile(code, page.name, "exec")
            if language == "python":
                exec(compiled, namespace)

    return run


@pytest.fixture(scope="session")
def shop_forecaster():
    """One small trained forecaster, for the tests that only read it."""
    from support import normal, shop

    from keras_darnn import Forecaster

    forecaster = Forecaster(
        "sales", known="price", window=4, horizon=2, quantiles=[0.1, 0.9], units=8, seed=0
    )
    forecaster.fit(shop(), validation=100, epochs=2, verbose=0)
    # On linear data the network's correction is next to nothing, which would hide its faults.
    forecaster._fitted.recipe.calibration.median_weights[:] = 1
    kernel = forecaster.model.get_layer("correction").kernel
    kernel.assign(0.05 * normal(*kernel.shape))
    return forecaster
