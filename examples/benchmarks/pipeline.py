"""What the Forecaster's windowing costs: throughput, and time and memory on a large frame."""

import argparse
import time

import keras
import numpy as np
import pandas as pd
from measuring import in_fresh_process, interleave, peak_gigabytes, spread

from keras_darnn import Forecaster
from keras_darnn.forecasting.data.notes import Notes
from keras_darnn.forecasting.forecaster import settings_of
from keras_darnn.forecasting.training import TrainingRun
from keras_darnn.forecasting.workarounds import without_autotuning


def random_frame(rows: int, columns: int) -> pd.DataFrame:
    values = np.random.default_rng(0).standard_normal((rows, columns))
    times = pd.date_range("2020-01-01", periods=rows, freq="min")
    return pd.DataFrame(values, times, [f"c{i}" for i in range(columns)], copy=False)


def throughput() -> None:
    """Epochs of the paper's shape, fed as `Forecaster.fit` feeds them and from arrays in memory."""
    frame = random_frame(9000, 82)
    forecaster = Forecaster("c0", known=frame.columns[1:], window=9)
    run = TrainingRun(settings_of(forecaster), frame, 0.08, Notes())
    batches = run.recipe.batches(run.training, 128, for_training=True)
    batches.shuffle(np.random.default_rng(0))
    gathered = [batches[index] for index in range(len(batches))]
    as_fit_feeds, from_memory = without_autotuning(batches), without_autotuning(gathered)
    runs = {
        "forecaster": lambda: run.model.fit(as_fit_feeds, shuffle=False, verbose=0),
        "arrays": lambda: run.model.fit(from_memory, shuffle=False, verbose=0),
    }
    interleave(runs, 1)
    times = interleave(runs, 7)
    print("throughput against arrays in memory:", spread(times["arrays"] / times["forecaster"]))


class StopSoon(keras.callbacks.Callback):
    def on_train_begin(self, logs: object = None) -> None:
        self.prepared = time.perf_counter()

    def on_train_batch_end(self, batch: int, logs: object = None) -> None:
        if batch == 2:
            raise TimeoutError


def scale(rows: int) -> None:
    frame, stop, started = random_frame(rows, 50), StopSoon(), time.perf_counter()
    try:
        Forecaster("c0", window=96).fit(frame, callbacks=[stop], verbose=0)
    except TimeoutError:
        print(
            f"{rows:,} rows: prepared in {stop.prepared - started:.1f} s, three steps done "
            f"at {time.perf_counter() - started:.1f} s, peak {peak_gigabytes():.2f} GB"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rows", type=int, help="measure one size of frame; 0 for throughput alone"
    )
    rows = parser.parse_args().rows
    if rows is None:
        for size in (0, 100_000, 300_000, 1_000_000):
            in_fresh_process("--rows", size)
    elif rows:
        scale(rows)
    else:
        throughput()
