"""Why a model made one prediction: each input's signed share in it, by lag and series.

`attribute` is in `paths`. It reads one of the model's `outputs` through a `probe`, finds the
`baselines`, shares the change out by `integration`, and returns the `result`. A cell is one number
of a sample's input, such as one series at one lag.
"""

from keras_darnn.attribution.paths import attribute
from keras_darnn.attribution.result import Attribution

__all__ = ["Attribution", "attribute"]
