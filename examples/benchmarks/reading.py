"""Compare `read_table` with `pandas.read_csv` on a clean CSV.

python examples/benchmarks/reading.py [--megabytes 200] [--rounds 5]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from keras_darnn import read_table

CHUNK_ROWS = 20_000


def write_sample(path: Path, megabytes: int) -> None:
    """Write a row a minute: its time, a site's name and 20 readings."""
    rng = np.random.default_rng(0)
    chunk = pd.DataFrame(rng.normal(50, 20, (CHUNK_ROWS, 20)).round(4)).add_prefix("sensor_")
    chunk.insert(0, "site", rng.choice(["north", "south", "east"], CHUNK_ROWS))
    chunk.index = pd.date_range("2020-01-01", periods=CHUNK_ROWS, freq="min", name="time")
    chunk.to_csv(path)
    while path.stat().st_size < megabytes * 10**6:
        chunk.index += pd.Timedelta(minutes=CHUNK_ROWS)
        chunk.to_csv(path, mode="a", header=False)


def with_pandas(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, parse_dates=["time"], index_col="time")


def seconds(read: Callable[[Path], pd.DataFrame], path: Path) -> np.ndarray:
    """Return CPU time and elapsed time, which differ where pandas uses several threads."""
    start = np.array([time.process_time(), time.perf_counter()])
    read(path)
    return np.array([time.process_time(), time.perf_counter()]) - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "clean.csv")
        write_sample(path, arguments.megabytes)
        pd.testing.assert_frame_equal(read_table(path), with_pandas(path), check_index_type=False)
        print(f"{path.stat().st_size / 10**6:.0f} MB, pandas {pd.__version__}")

        # The readers take turns, so that a busy machine slows both alike.
        ratios = []
        for _ in range(arguments.rounds):
            theirs, ours = seconds(with_pandas, path), seconds(read_table, path)
            ratios.append(ours / theirs)
            print(f"CPU and elapsed seconds: read_csv {theirs.round(2)}, ours {ours.round(2)}")
    cpu, elapsed = np.median(ratios, axis=0)
    print(f"median ratio: {cpu:.2f} in CPU time, {elapsed:.2f} in elapsed time")


if __name__ == "__main__":
    main()
