"""A character seq2seq that reverses strings, trained with teacher forcing and then sampled."""

import argparse

import keras
import numpy as np
from keras import layers

from keras_darnn import CausalDARNN

LETTERS, LENGTH, UNITS, STEPS, BATCH = 10, 6, 64, 2500, 32
ONE_HOT = np.eye(LETTERS + 1, dtype="float32")  # The last character starts the decoder.


def right_strings(kind: type[keras.Layer], seed: int) -> tuple[float, float]:
    """The share of new strings that are wholly right, with teacher forcing and when sampled."""
    keras.utils.set_random_seed(seed)
    strings = np.random.default_rng(seed).integers(LETTERS, size=(1000 + STEPS * BATCH, LENGTH))
    answers = strings[:, ::-1]
    fed = np.pad(answers[:, :-1], [(0, 0), (1, 0)], constant_values=LETTERS)
    x = [ONE_HOT[strings], ONE_HOT[fed]]

    source, before = (keras.Input((None, LETTERS + 1)) for _ in range(2))
    decoder, head = kind(UNITS, return_sequences=True, return_state=True), layers.Dense(LETTERS)
    _, *summary = kind(UNITS, return_state=True)(source)
    model = keras.Model([source, before], head(decoder(before, initial_state=summary)[0]))
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(0.003), loss)
    model.fit([each[1000:] for each in x], answers[1000:], BATCH, verbose=0)

    forced = model.predict_on_batch([each[:1000] for each in x]).argmax(axis=-1)
    states = keras.Model(source, summary).predict_on_batch(x[0][:1000])
    sampled = [fed[:1000, :1]]
    for _ in range(LENGTH):
        output, *states = decoder(ONE_HOT[sampled[-1]], initial_state=states)
        sampled.append(keras.ops.convert_to_numpy(head(output)).argmax(axis=-1))
    found = forced, np.hstack(sampled[1:])
    return tuple((each == answers[:1000]).all(axis=1).mean() for each in found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    seeds = parser.parse_args().seeds
    for kind in (layers.LSTM, CausalDARNN):
        forced, sampled = np.mean([right_strings(kind, seed) for seed in seeds], axis=0)
        print(f"{kind.__name__}: {forced:.1%} with teacher forcing, {sampled:.1%} sampled")


if __name__ == "__main__":
    main()
