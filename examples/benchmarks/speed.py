"""Speed and memory beside the two models of da-rnn 1.0.2 and two stacked LSTMs.

pip install torch==2.13.0 && pip install --no-deps da-rnn==1.0.2 get-rolling-window
python examples/benchmarks/speed.py
"""

import argparse
from functools import partial

import numpy as np
from measuring import in_fresh_process, interleave, peak_gigabytes, seconds, spread

BATCH = 128
SHAPES = [(10, 81, 64), (10, 16, 128), (96, 7, 64)]  # (T, n, m)
LONG_SHAPE = (336, 20, 64)
PEER = "PyTorch peer"


class KerasContender:
    """Trains and predicts as a user would, through `fit` and `predict` with default settings."""

    def __init__(self, name: str, window: int, n: int, m: int) -> None:
        import keras

        from keras_darnn import DARNN, DARNNLayer

        self.split = name == "DARNN"
        if name == "DARNN":
            self.model = DARNN(window, n, encoder_units=m, decoder_units=m)
            self.model.compile()
            return
        if name == "Keras peer":
            from da_rnn.keras import DARNN as Peer

            self.model = Peer(window, m, m)
        else:
            lstms = [keras.layers.LSTM(m, return_sequences=True), keras.layers.LSTM(m)]
            body = lstms if name == "two LSTMs" else [DARNNLayer(m, m, target_columns=[-1])]
            self.model = keras.Sequential(
                [keras.Input((window, n + 1)), *body, keras.layers.Dense(1)]
            )
        self.model.compile("adam", "mse")

    def _inputs(self, table: np.ndarray) -> object:
        return [table[..., :-1], table[:, :-1, -1:]] if self.split else table

    def train(self, table: np.ndarray) -> None:
        self.model.fit(self._inputs(table), table[:, -1, -1:], BATCH, verbose=0)

    @property
    def is_warm(self) -> bool:
        """DARNN turns on XLA by itself after some seconds of work."""
        return self.model.jit_compile or not self.split

    def predict(self, table: np.ndarray) -> None:
        if len(table) == 1:
            self.model.predict_on_batch(self._inputs(table))
        else:
            self.model.predict(self._inputs(table), BATCH, verbose=0)


class TorchContender:
    is_warm = True

    def __init__(self, name: str, window: int, n: int, m: int) -> None:
        import torch
        from da_rnn.torch import DARNN

        self.torch, self.model = torch, DARNN(n, window, m)
        self.optimizer = torch.optim.Adam(self.model.parameters())

    def train(self, table: np.ndarray) -> None:
        for batch in self.torch.from_numpy(table).split(BATCH):
            self.optimizer.zero_grad()
            self.torch.nn.functional.mse_loss(self.model(batch), batch[:, -1, -1:]).backward()
            self.optimizer.step()

    def predict(self, table: np.ndarray) -> None:
        with self.torch.no_grad():
            for batch in self.torch.from_numpy(table).split(BATCH):
                self.model(batch)


def contender(name: str, shape: tuple[int, int, int]) -> KerasContender | TorchContender:
    return (TorchContender if name == PEER else KerasContender)(name, *shape)


def windows(batches: int, shape: tuple[int, int, int]) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(
        (batches * BATCH, shape[0], shape[1] + 1), "float32"
    )


def warm(each: KerasContender | TorchContender, table: np.ndarray) -> None:
    while not each.is_warm:
        each.train(table)
    each.train(table)


def race(shape: tuple[int, int, int], rounds: int) -> None:
    # The Keras peer writes its loops out, which takes a minute at T=10 and grows with T.
    names = [
        PEER,
        "DARNN",
        "DARNNLayer in a Sequential",
        "two LSTMs",
        *["Keras peer"] * (shape[0] <= 10),
    ]
    contenders = {name: contender(name, shape) for name in names}
    # Rounds last a few seconds each, and times are compared per batch.
    slow, fast = (8, 96) if shape[0] <= 10 else (1, 8)
    batches = {
        name: slow if "peer" in name else fast if name == "DARNN" else fast // 3 for name in names
    }
    data = {name: windows(batches[name], shape) for name in names}

    print(f"\n(T, n, m) = {shape}")
    for name, each in contenders.items():
        print(f"  first step, {name}: {seconds(partial(each.train, data[name][:BATCH])):.1f} s")
    for name, each in contenders.items():
        warm(each, data[name])
    training = interleave(
        {name: partial(each.train, data[name]) for name, each in contenders.items()}, rounds
    )
    report("training", training, batches)

    for task, rows, counts in [
        ("prediction", slice(None), batches),
        ("one window", slice(1), dict.fromkeys(names, 1)),
    ]:
        runs = {
            name: partial(each.predict, data[name][rows])
            for name, each in contenders.items()
            if name != "Keras peer"
        }
        interleave(runs, 1)
        report(task, interleave(runs, rounds), counts)


def report(task: str, times: dict[str, np.ndarray], batches: dict[str, int]) -> None:
    for name, each in times.items():
        per_batch = each / batches[name]
        speed = spread(times[PEER] / batches[PEER] / per_batch)
        print(f"  {task}, {name}: {speed}, {1000 * np.median(per_batch):.1f} ms", flush=True)


def memory(name: str, shape: tuple[int, int, int]) -> None:
    warm(contender(name, shape), windows(2, shape))
    print(f"peak memory, {name} at {shape}: {peak_gigabytes():.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--shape", nargs=3, type=int, metavar=("T", "n", "m"), help="race one shape"
    )
    parser.add_argument(
        "--memory", metavar="NAME", help="measure one contender's memory at --shape"
    )
    parser.add_argument("--only", choices=["speed", "memory"])
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    if arguments.shape and arguments.memory:
        memory(arguments.memory, tuple(arguments.shape))
    elif arguments.shape:
        race(tuple(arguments.shape), arguments.rounds)
    else:
        for shape in SHAPES * (arguments.only != "memory"):
            in_fresh_process("--shape", *shape, "--rounds", arguments.rounds)
        cases = [(name, shape) for shape in SHAPES for name in ("DARNN", PEER)]
        cases += [(name, LONG_SHAPE) for name in ("DARNN", "DARNNLayer in a Sequential")]
        for name, shape in cases * (arguments.only != "speed"):
            in_fresh_process("--shape", *shape, "--memory", name)


if __name__ == "__main__":
    main()
