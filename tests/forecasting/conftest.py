import pytest

from keras_darnn import Forecaster


@pytest.fixture
def fit():
    """Fit a forecaster with no time to train its network, which these tests do not need."""

    def quickly(frame, target="y", **arguments):
        forecaster = Forecaster(target, **{"horizon": 3, "units": 2} | arguments)
        return forecaster.fit(frame, time_limit=0.001, verbose=0)

    return quickly
