"""The time and memory of a training step of `CausalDARNN` on TensorFlow, beside an LSTM's."""

import argparse
from functools import partial

import keras
import numpy as np
from measuring import interleave, peak_gigabytes, spread

from keras_darnn import CausalDARNN

BATCH, SERIES, UNITS = 32, 9, 32
CONTENDERS = {
    "LSTM": (keras.layers.LSTM, False),
    "default": (CausalDARNN, False),
    "jit_compile": (CausalDARNN, True),
}


def training_step(name: str, length: int, sequences: bool) -> partial:
    layer, jit_compile = CONTENDERS[name]
    body = [layer(UNITS, return_sequences=sequences), keras.layers.Dense(1)]
    model = keras.Sequential([keras.Input((length, SERIES)), *body])
    model.compile("adam", "mse", jit_compile=jit_compile)
    x = np.random.default_rng(0).standard_normal((BATCH, length, SERIES), "float32")
    step = partial(model.train_on_batch, x, x[..., :1] if sequences else x[:, -1, :1])
    step()
    return step


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lengths", nargs="+", type=int, default=[120, 365, 1200])
    parser.add_argument("--sequences", action="store_true", help="with a label at each step")
    parser.add_argument("--memory", choices=CONTENDERS, help="the peak at one length, alone")
    arguments = parser.parse_args()
    if arguments.memory:
        training_step(arguments.memory, arguments.lengths[0], arguments.sequences)
        print(f"{arguments.lengths[0]} steps, {arguments.memory}: peak {peak_gigabytes():.3f} GB")
        return

    steps = {
        (name, length): training_step(name, length, arguments.sequences)
        for length in arguments.lengths
        for name in CONTENDERS
    }
    times = interleave(steps, rounds=15)
    for (name, length), each in times.items():
        print(
            f"{length} steps, {name}: {1000 * np.median(each):.1f} ms,",
            f"{spread(each / times['LSTM', length])} the LSTM's,",
            f"{spread(each / times[name, arguments.lengths[0]])} that at {arguments.lengths[0]}",
        )


if __name__ == "__main__":
    main()
