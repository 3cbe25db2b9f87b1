import pytest

# What pip writes for the entry point, with room for a test's own set-up before it.
SCRIPT = """\
import os, sys
os.environ.pop("TF_CPP_MIN_LOG_LEVEL", None)
{set_up}
from keras_darnn_command import main
sys.exit(main())
"""


@pytest.fixture(scope="session")
def script(tmp_path_factory):
    """Write the command's script to a new folder, and return its path."""

    def write(set_up=""):
        path = tmp_path_factory.mktemp("bin") / "keras-darnn"
        path.write_text(SCRIPT.format(set_up=set_up))
        return path

    return write
