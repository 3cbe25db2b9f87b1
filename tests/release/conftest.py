import pytest
from support import KERAS_VERSION

# These open a file of Keras 3.13 with Keras's own `load_model`, and the file holds a `Dense`.
NEED_THE_KERAS_THAT_SAVED_THEM = {
    "test_keras_opens_the_network_of_a_saved_forecaster[default]",
    "test_keras_files_give_their_outputs_and_resume_training[v1-sequential]",
    "test_keras_files_give_their_outputs_and_resume_training[v1-stages]",
}


def pytest_runtest_setup(item):
    if KERAS_VERSION < (3, 13) and item.name in NEED_THE_KERAS_THAT_SAVED_THEM:
        pytest.skip("an older Keras cannot read the Dense layers of Keras 3.13")
