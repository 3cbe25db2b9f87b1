"""What a model does on average: its `attention_maps`, and its inputs' `importance`."""

from keras_darnn.explanation.means import Explanation, explain

__all__ = ["Explanation", "explain"]
