import gc
import os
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
