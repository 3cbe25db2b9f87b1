"""Judging and keeping the moving average of the weights, which is steadier than they are."""

from typing import Any

import keras
import numpy as np

from keras_darnn._workarounds import unshare_weights


class AverageWeights(keras.callbacks.Callback):
    """Puts the optimizer's average in the model from each validation to the next epoch's start.

    So the average is what validation scores and what later callbacks save or restore.
    """

    def __init__(self) -> None:
        super().__init__()
        self.training_weights: list[np.ndarray] | None = None

    def on_test_begin(self, logs: Any = None) -> None:
        # In float16, Keras wraps the optimizer in one that scales the loss.
        optimizer = getattr(self.model.optimizer, "inner_optimizer", self.model.optimizer)
        if optimizer.use_ema:
            self.training_weights = self.model.get_weights()
            optimizer.finalize_variable_values(self.model.trainable_weights)
            unshare_weights(self.model)

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        if self.training_weights is not None:
            self.model.set_weights(self.training_weights)
