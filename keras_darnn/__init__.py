"""The dual-stage attention recurrent network (DA-RNN) of Qin et al. (2017) for Keras 3."""

from typing import TYPE_CHECKING, Any

# Keras is checked first, to explain an old version or a missing backend.
try:
    import keras
except ModuleNotFoundError as error:
    if error.name != "tensorflow":
        raise
    raise ImportError(
        "Keras found no TensorFlow. Run `pip install tensorflow`, or set KERAS_BACKEND=jax."
    ) from None

if int(keras.__version__.split(".")[0]) < 3:
    raise ImportError(
        f"keras_darnn needs Keras 3, and found Keras {keras.__version__}. "
        "Run: pip install --upgrade keras tensorflow"
    )

from keras_darnn import datasets
from keras_darnn._validation import DataWarning
from keras_darnn.attribution import Attribution, attribute
from keras_darnn.explanation import Explanation, explain
from keras_darnn.forecasting.forecaster import Forecaster
from keras_darnn.layers import (
    AttentionGate,
    CausalDARNN,
    CausalDARNNCell,
    DARNNLayer,
    DARNNPlus,
    InputAttention,
    Mimic,
    OrderedQuantiles,
    PinballLoss,
    SeasonalLags,
    Stationary,
    StepContext,
    TemporalAttention,
)
from keras_darnn.model import DARNN
from keras_darnn.reading import read_table
from keras_darnn.windows import WindowDataset, forecast_window, make_windows

if TYPE_CHECKING:
    from keras_darnn.hypermodel import HyperDARNN as HyperDARNN
    from keras_darnn.tuning import DARNNHyperModel as DARNNHyperModel

__version__ = "0.1.0"

# The two hypermodels are left out, so that `import *` works without the `tune` extra.
__all__ = [
    "DARNN",
    "AttentionGate",
    "Attribution",
    "CausalDARNN",
    "CausalDARNNCell",
    "DARNNLayer",
    "DARNNPlus",
    "DataWarning",
    "Explanation",
    "Forecaster",
    "InputAttention",
    "Mimic",
    "OrderedQuantiles",
    "PinballLoss",
    "SeasonalLags",
    "Stationary",
    "StepContext",
    "TemporalAttention",
    "WindowDataset",
    "attribute",
    "datasets",
    "explain",
    "forecast_window",
    "make_windows",
    "read_table",
]


def __getattr__(name: str) -> Any:
    if name == "HyperDARNN":
        from keras_darnn.hypermodel import HyperDARNN

        return HyperDARNN
    if name == "DARNNHyperModel":
        from keras_darnn.tuning import DARNNHyperModel

        return DARNNHyperModel
    raise AttributeError(f"module 'keras_darnn' has no attribute {name!r}")
