"""How the layers hand their attention to `explain`, from anywhere inside a model."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import keras

from keras_darnn.layers.tensors import Nest


class Record(NamedTuple):
    layer: keras.Layer
    tensors: dict[str, Nest]


class _OfThread(threading.local):
    records: list[Record] | None = None


_thread = _OfThread()


@contextmanager
def recording() -> Iterator[list[Record]]:
    """Collect what the layers record in this thread, in the order in which they run."""
    records = _thread.records = []
    try:
        yield records
    finally:
        _thread.records = None


def is_recording() -> bool:
    return _thread.records is not None


def record(layer: keras.Layer, **tensors: Nest) -> None:
    if _thread.records is not None:
        _thread.records.append(Record(layer, tensors))
