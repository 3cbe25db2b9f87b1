"""The dual-stage attention recurrent network (DA-RNN) of Qin et al. (2017) for Keras 3."""

import importlib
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

from keras_darnn._validation import DataWarning
from keras_darnn.forecasting.layers import (
    AttentionGate,
    Mimic,
    OrderedQuantiles,
    PinballLoss,
    SeasonalLags,
    Stationary,
    StepContext,
)
from keras_darnn.layers import (
    CausalDARNN,
    CausalDARNNCell,
    DARNNLayer,
    DARNNPlus,
    InputAttention,
    TemporalAttention,
)
from keras_darnn.model import DARNN

if TYPE_CHECKING:
    from keras_darnn import datasets
    from keras_darnn.attribution import Attribution, attribute
    from keras_darnn.explanation import Explanation, explain
    from keras_darnn.forecasting.forecaster import Forecaster
    from keras_darnn.forecasting.reading import read_table
    from keras_darnn.forecasting.tuning import DARNNHyperModel as DARNNHyperModel
    from keras_darnn.hypermodel import HyperDARNN as HyperDARNN
    from keras_darnn.windows import WindowDataset, forecast_window, make_windows

__version__ = "0.2.0"

# The two hypermodels are left out, so that `import *` works without the `tune` extra.
__all__ = [  # noqa: RUF022
    # The paper
    "InputAttention",
    "TemporalAttention",
    "DARNNLayer",
    "DARNN",
    "DARNNPlus",
    # In place of an LSTM
    "CausalDARNN",
    "CausalDARNNCell",
    # Data for either
    "make_windows",
    "forecast_window",
    "WindowDataset",
    "DataWarning",
    "datasets",
    # Why a model predicts what it does
    "attribute",
    "Attribution",
    "explain",
    "Explanation",
    # The forecaster, and the layers of its network
    "Forecaster",
    "read_table",
    "AttentionGate",
    "Mimic",
    "OrderedQuantiles",
    "PinballLoss",
    "SeasonalLags",
    "Stationary",
    "StepContext",
]

# What Keras need not have registered is loaded on first use, from the module named.
_LAZY = {
    "make_windows": "windows",
    "forecast_window": "windows",
    "WindowDataset": "windows",
    "datasets": "datasets",
    "attribute": "attribution",
    "Attribution": "attribution",
    "explain": "explanation",
    "Explanation": "explanation",
    "HyperDARNN": "hypermodel",
    "Forecaster": "forecasting.forecaster",
    "read_table": "forecasting.reading",
    "DARNNHyperModel": "forecasting.tuning",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'keras_darnn' has no attribute {name!r}")
    module = importlib.import_module(f"keras_darnn.{_LAZY[name]}")
    return module if name == _LAZY[name] else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
