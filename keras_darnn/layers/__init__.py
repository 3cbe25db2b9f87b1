"""The Keras layers. Axes are named `batch`, `T` (window), `n` (drivers) and `m` (encoder units)."""

from keras_darnn.layers.darnn_layer import DARNNLayer
from keras_darnn.layers.input_attention import InputAttention
from keras_darnn.layers.temporal_attention import TemporalAttention

__all__ = ["DARNNLayer", "InputAttention", "TemporalAttention"]
