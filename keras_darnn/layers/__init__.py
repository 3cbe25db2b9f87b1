"""The Keras layers. Axes are named `batch`, `T` (window), `n` (drivers) and `m` (encoder units)."""

from keras_darnn.layers.causal_cell import CausalDARNNCell
from keras_darnn.layers.causal_darnn import CausalDARNN
from keras_darnn.layers.darnn_layer import DARNNLayer
from keras_darnn.layers.darnn_plus import DARNNPlus
from keras_darnn.layers.input_attention import InputAttention
from keras_darnn.layers.temporal_attention import TemporalAttention

__all__ = [
    "CausalDARNN",
    "CausalDARNNCell",
    "DARNNLayer",
    "DARNNPlus",
    "InputAttention",
    "TemporalAttention",
]
