"""Speed and memory beside the two models of da-rnn 1.0.2 and two stacked LSTMs.

pip install torch==2.13.0 && pip install --no-deps da-rnn==1.0.2 get-rolling-window
python examples/benchmarks/speed.py [--only throughput gradient start serving memory search]
"""

import argparse
import tempfile
import time
from functools import partial

import numpy as np
from contenders import (
    BATCH,
    COMPILED,
    KERAS_PEER,
    LAYER,
    LSTM,
    LSTMS,
    MODEL,
    PEER,
    PLAIN,
    Shape,
    contender,
    random_windows,
)
from measuring import in_fresh_process, interleave, peak_gigabytes, seconds, spread

SHAPES = [(10, 81, 64), (10, 16, 128), (96, 7, 64)]
LONG_SHAPE, SEARCH_SHAPE = (336, 20, 64), (24, 7, 128)


def throughput(shape: Shape, rounds: int) -> None:
    """Training and prediction, as multiples of the peer's speed in the same round."""
    contenders = {name: contender(name, shape) for name in (PEER, LAYER, COMPILED, MODEL, LSTMS)}
    peer_batches, least_batches = (10, 64) if shape[0] <= 10 else (1, 10)
    table = random_windows(2 * least_batches * BATCH, shape)
    # tf.data's pause rounds an epoch's time up to a power of two. Epochs of one length would
    # always gain or always lose by it, so the lengths cover a whole doubling.
    lengths = np.geomspace(least_batches, 2 * least_batches, rounds, endpoint=False).astype(int)

    for task in ("train", "predict"):
        whole = {name: [] for name in contenders}
        steps_only = {name: [] for name in contenders}
        for each in contenders.values():
            getattr(each, task)(table[: 2 * BATCH])
        for length in lengths:
            for name, each in contenders.items():
                batches = peer_batches if name == PEER else length
                started = time.perf_counter()
                getattr(each, task)(table[: batches * BATCH])
                whole[name].append((time.perf_counter() - started) / batches)
                steps_only[name].append((each.last_batch_end - started) / batches)
        for name in contenders:
            print(
                f"{shape} {task}, {name}: {spread(np.divide(whole[PEER], whole[name]))};",
                f"without the pause {spread(np.divide(whole[PEER], steps_only[name]))},",
                f"{1000 * np.median(steps_only[name]):.1f} ms a batch",
            )


def gradient(shape: Shape, rounds: int) -> None:
    """The time of training with the hand-written gradient, over that with the automatic one."""
    table = random_windows((32 if shape[0] <= 10 else 4) * BATCH, shape)
    for name in (LAYER, COMPILED):
        pair, times = [contender(name + how, shape) for how in ("", PLAIN)], []
        for each in pair * (rounds + 1):
            started = time.perf_counter()
            each.train(table)
            times.append(each.last_batch_end - started)
        print(
            f"{shape} fast path over plain, {name}: {spread(np.divide(times[2::2], times[3::2]))}"
        )


def start(shape: Shape, name: str) -> None:
    """The time to the end of the first training step."""
    each = contender(name, shape)
    started = time.perf_counter()
    each.train(random_windows(BATCH, shape))
    print(f"{shape} first step, {name}: {each.last_batch_end - started:.1f} s")


def serving(shape: Shape, rounds: int) -> None:
    """Fifty `predict` calls of sizes not seen before, and the time for a single window."""
    contenders = {name: contender(name, shape) for name in (LSTMS, LAYER, COMPILED, PEER)}
    table = random_windows(BATCH, shape)
    for each in contenders.values():
        each.predict(table)
    times = {name: [] for name in (LSTMS, LAYER, COMPILED)}
    for size in range(1, 51):
        for name in times:
            times[name].append(seconds(partial(contenders[name].predict, table[:size])))
    totals = ", ".join(f"{name} {sum(each):.1f} s" for name, each in times.items())
    print(f"{shape} 50 sizes: {totals}, ratio {sum(times[LAYER]) / sum(times[LSTMS]):.2f}")

    runs = {name: partial(each.predict_one_batch, table[:1]) for name, each in contenders.items()}
    for name, each in interleave(runs, 3 * rounds).items():
        print(f"{shape} one window, {name}: {1000 * np.median(each):.1f} ms")


def memory(shape: Shape, name: str) -> None:
    contender(name, shape).train(random_windows(4 * BATCH, shape))
    print(f"{shape} peak memory, {name}: {peak_gigabytes():.2f} GB")


def search(shape: Shape, name: str) -> None:
    """The growth of memory and the time, over a search of 30 sizes from 16 units to `m`."""
    import keras_tuner
    import psutil

    window, n, most = shape
    table, memory = random_windows(2 * BATCH, shape), psutil.Process().memory_info

    def build(hp: keras_tuner.HyperParameters) -> object:
        return contender(name, (window, n, hp.Int("units", 16, most))).model

    with tempfile.TemporaryDirectory() as folder:
        tuner = keras_tuner.RandomSearch(build, "loss", max_trials=30, seed=0, directory=folder)
        before = memory().rss
        duration = seconds(partial(tuner.search, table, table[:, -1, -1], epochs=2, verbose=0))
    print(f"{shape} 30 trials, {name}: {(memory().rss - before) / 1e6:.0f} MB, {duration:.0f} s")


def cases(part: str) -> list[tuple[Shape, str]]:
    """The shape and the contender of each process that a part needs."""
    if part == "start":
        # The Keras peer writes its loops out, which takes minutes at T=96.
        peers = [(shape, KERAS_PEER) for shape in SHAPES if shape[0] <= 10]
        return sorted(
            [(shape, name) for shape in SHAPES for name in (LSTM, LAYER, COMPILED)] + peers
        )
    if part == "memory":
        names = [name + how for name in (LAYER, COMPILED) for how in ("", PLAIN)]
        return [(SHAPES[-1], PEER), *((LONG_SHAPE, name) for name in [*names, MODEL])]
    if part == "search":
        return [(SEARCH_SHAPE, name) for name in (LSTM, LAYER)]
    if part == "serving":
        return [(SHAPES[0], "all")]
    return [(shape, "all") for shape in SHAPES]


def main() -> None:
    in_turns = {"throughput": throughput, "gradient": gradient, "serving": serving}
    alone = {"start": start, "memory": memory, "search": search}
    parts = [*in_turns, *alone]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument(
        "--shape", nargs=3, type=int, metavar=("T", "n", "m"), help="measure here, at one shape"
    )
    parser.add_argument("--name", default=LAYER, help="the contender, where it is measured alone")
    arguments = parser.parse_args()

    for part in arguments.only:
        if arguments.shape is None:
            # Memory and the first step depend on what ran before, so each needs a new process.
            for shape, name in cases(part):
                flags = ["--shape", *shape, "--name", name, "--rounds", arguments.rounds]
                in_fresh_process("--only", part, *flags)
        elif part in in_turns:
            in_turns[part](tuple(arguments.shape), arguments.rounds)
        else:
            alone[part](tuple(arguments.shape), arguments.name)


if __name__ == "__main__":
    main()
