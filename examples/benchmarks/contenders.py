"""The models that `speed.py` compares, each trained and asked as its users would."""

import time
from contextlib import nullcontext
from unittest import mock

import numpy as np

BATCH = 128
PEER, KERAS_PEER = "PyTorch peer", "Keras peer"
LAYER, COMPILED = "DARNNLayer in a Sequential", "DARNNLayer with jit_compile=True"
MODEL, LSTM, LSTMS = "DARNN", "one LSTM", "two LSTMs"
# Appended to the name of a layer, this turns the fast path off.
PLAIN = ", without the fast path"
Shape = tuple[int, int, int]  # (T, n, m)


def random_windows(count: int, shape: Shape) -> np.ndarray:
    """Tables of `n` drivers and then the target."""
    window, n, _ = shape
    return np.random.default_rng(0).standard_normal((count, window, n + 1), "float32")


class KerasContender:
    """Goes through `fit` and `predict` with default settings, unless its name says otherwise.

    Attributes:
        last_batch_end: When the last batch was done. tf.data may then pause before Keras returns.
    """

    def __init__(self, name: str, window: int, n: int, m: int) -> None:
        import keras

        from keras_darnn import DARNN, DARNNLayer

        self.has_two_inputs, self.is_plain = name == MODEL, name.endswith(PLAIN)
        if name == MODEL:
            self.model = DARNN(window, n, encoder_units=m, decoder_units=m)
        elif name == KERAS_PEER:
            from da_rnn.keras import DARNN as KerasPeer

            self.model = KerasPeer(window, m, m)
        else:
            body = [DARNNLayer(m, m, target_columns=[-1])]
            if name in (LSTM, LSTMS):
                below = [keras.layers.LSTM(m, return_sequences=True)] if name == LSTMS else []
                body = [*below, keras.layers.LSTM(m)]
            table = keras.Input((window, n + 1))
            self.model = keras.Sequential([table, *body, keras.layers.Dense(1)])
        self.model.compile("adam", "mse", jit_compile=name.startswith(COMPILED) or "auto")
        self.last_batch_end = 0.0
        self.stopwatch = keras.callbacks.LambdaCallback(
            on_train_batch_end=self._note_time, on_predict_batch_end=self._note_time
        )

    def _note_time(self, batch: int, logs: object) -> None:
        self.last_batch_end = time.perf_counter()

    def _inputs(self, table: np.ndarray) -> object:
        return [table[..., :-1], table[:, :-1, -1:]] if self.has_two_inputs else table

    def train(self, table: np.ndarray) -> None:
        labels = table[:, -1, -1:]
        declining = mock.patch("keras_darnn.layers.stage.additive_scorer", return_value=None)
        with declining if self.is_plain else nullcontext():
            self.model.fit(
                self._inputs(table), labels, BATCH, verbose=0, callbacks=[self.stopwatch]
            )

    def predict(self, table: np.ndarray) -> None:
        self.model.predict(self._inputs(table), BATCH, verbose=0, callbacks=[self.stopwatch])

    def predict_one_batch(self, table: np.ndarray) -> None:
        self.model.predict_on_batch(self._inputs(table))


class TorchContender:
    """Goes through a plain loop."""

    def __init__(self, window: int, n: int, m: int) -> None:
        import torch
        from da_rnn.torch import DARNN

        self.torch = torch
        self.model = DARNN(n, window, m)
        self.optimizer = torch.optim.Adam(self.model.parameters())
        self.last_batch_end = 0.0

    def train(self, table: np.ndarray) -> None:
        for batch in self.torch.from_numpy(table).split(BATCH):
            self.optimizer.zero_grad()
            self.torch.nn.functional.mse_loss(self.model(batch), batch[:, -1, -1:]).backward()
            self.optimizer.step()
        self.last_batch_end = time.perf_counter()

    def predict(self, table: np.ndarray) -> None:
        with self.torch.no_grad():
            for batch in self.torch.from_numpy(table).split(BATCH):
                self.model(batch)
        self.last_batch_end = time.perf_counter()

    predict_one_batch = predict


def contender(name: str, shape: Shape) -> KerasContender | TorchContender:
    return TorchContender(*shape) if name == PEER else KerasContender(name, *shape)
