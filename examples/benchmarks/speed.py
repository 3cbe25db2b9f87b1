"""Speed and memory beside the two models of da-rnn 1.0.2 and two stacked LSTMs.

pip install torch==2.13.0 && pip install --no-deps da-rnn==1.0.2 get-rolling-window
python examples/benchmarks/speed.py [--only throughput start serving memory]
"""

import argparse
import time
from functools import partial

import numpy as np
from contenders import (
    BATCH,
    KERAS_PEER,
    LAYER,
    LSTMS,
    MODEL,
    PEER,
    Shape,
    contender,
    random_windows,
)
from measuring import in_fresh_process, interleave, peak_gigabytes, seconds, spread

SHAPES = [(10, 81, 64), (10, 16, 128), (96, 7, 64)]
LONG_SHAPE = (336, 20, 64)


def throughput(shape: Shape, rounds: int) -> None:
    """Training and prediction, as multiples of the peer's speed in the same round."""
    contenders = {name: contender(name, shape) for name in (PEER, LAYER, MODEL, LSTMS)}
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


def start(shape: Shape, name: str) -> None:
    """The time to the end of the first training step."""
    each = contender(name, shape)
    started = time.perf_counter()
    each.train(random_windows(BATCH, shape))
    print(f"{shape} first step, {name}: {each.last_batch_end - started:.1f} s")


def serving(shape: Shape, rounds: int) -> None:
    """Fifty `predict` calls of sizes not seen before, and the time for a single window."""
    contenders = {name: contender(name, shape) for name in (LSTMS, LAYER, PEER)}
    table = random_windows(BATCH, shape)
    for each in contenders.values():
        each.predict(table)
    times = {name: [] for name in (LSTMS, LAYER)}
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


def cases(part: str) -> list[tuple[Shape, str]]:
    """The shape and the contender of each process that a part needs."""
    if part == "start":
        # The Keras peer writes its loops out, which takes minutes at T=96.
        peers = [(shape, KERAS_PEER) for shape in SHAPES if shape[0] <= 10]
        return sorted([(shape, LAYER) for shape in SHAPES] + peers)
    if part == "memory":
        pairs = [(shape, name) for shape in SHAPES for name in (LAYER, PEER)]
        return [*pairs, (LONG_SHAPE, LAYER), (LONG_SHAPE, MODEL)]
    return [(shape, "all") for shape in SHAPES]


def main() -> None:
    parts = ["throughput", "start", "serving", "memory"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument(
        "--shape", nargs=3, type=int, metavar=("T", "n", "m"), help="measure here, at one shape"
    )
    parser.add_argument("--name", default=LAYER, help="the contender, for start and memory")
    arguments = parser.parse_args()

    for part in arguments.only:
        if arguments.shape is None:
            # Layers share what they compile, so each figure needs a process of its own.
            for shape, name in cases(part):
                flags = ["--shape", *shape, "--name", name, "--rounds", arguments.rounds]
                in_fresh_process("--only", part, *flags)
        elif part in ("throughput", "serving"):
            measure = throughput if part == "throughput" else serving
            measure(tuple(arguments.shape), arguments.rounds)
        else:
            measure = start if part == "start" else memory
            measure(tuple(arguments.shape), arguments.name)


if __name__ == "__main__":
    main()
