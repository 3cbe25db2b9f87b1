"""The dual-stage attention recurrent network (DA-RNN) of Qin et al. (2017) for Keras 3."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

# The command imports what it needs later: `--help` must not wait for Keras, and TensorFlow can only
# be quietened before it starts.
if not sys.argv or Path(sys.argv[0]).name not in ("keras-darnn", "keras-darnn.exe"):
    from keras_darnn import _keras  # noqa: F401  (first, to explain a missing or old Keras)

    # isort: split
    from keras_darnn import datasets
    from keras_darnn.data.arrays import forecast_window, make_windows
    from keras_darnn.data.notes import DataWarning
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

if TYPE_CHECKING:
    from keras_darnn.tuning import DARNNHyperModel as DARNNHyperModel

__version__ = "0.1.0"

# `DARNNHyperModel` is left out, so that `import *` works without the `tune` extra.
__all__ = [
    "DARNN",
    "AttentionGate",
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
    "datasets",
    "explain",
    "forecast_window",
    "make_windows",
    "read_table",
]


def __getattr__(name: str) -> Any:
    if name == "DARNNHyperModel":
        from keras_darnn.tuning import DARNNHyperModel

        return DARNNHyperModel
    raise AttributeError(f"module 'keras_darnn' has no attribute {name!r}")
