"""Check every layer against float64 on the CPU, and time it beside an LSTM, on this machine.

KERAS_BACKEND=jax python examples/benchmarks/device.py  # or tensorflow, or torch

It uses the device that the backend finds, and exits with an error if a check fails.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import keras
import numpy as np
from keras import layers, ops
from measuring import interleave

from keras_darnn import CausalDARNN, DARNNLayer, DARNNPlus, InputAttention, TemporalAttention

BATCH, SERIES, UNITS, CHECKED_STEPS = 32, 8, 32, 12
LAYERS: dict[str, Callable[..., keras.Layer]] = {
    "LSTM": partial(layers.LSTM, UNITS),
    "LSTM, no cuDNN": partial(layers.LSTM, UNITS, use_cudnn=False),
    "CausalDARNN": partial(CausalDARNN, UNITS),
    "allow_missing": partial(CausalDARNN, UNITS, allow_missing=True),
    "InputAttention": partial(InputAttention, UNITS, return_sequences=False),
    "TemporalAttention": partial(TemporalAttention, UNITS),
    "DARNNLayer": partial(DARNNLayer, UNITS, UNITS, target_columns=[0]),
    "DARNNPlus": partial(DARNNPlus, UNITS, target_columns=[0]),
}
# The largest relative error. By default, GPUs round float32 products to about three digits.
TOLERANCES = {"float32": 5e-3, "mixed_float16": 2e-2, "mixed_bfloat16": 1e-1}
# Keras computes in float64 on JAX and PyTorch only from version 3.16, and only when asked to.
FLOAT64_ON_THE_CPU = {
    "CUDA_VISIBLE_DEVICES": "",
    "JAX_ENABLE_X64": "1",  # Keras warns of it, but cannot draw initial weights without it.
    "JAX_PLATFORMS": "cpu",
    "KERAS_TORCH_DEVICE": "cpu",
    "KERAS_X64_MODE": "explicit_x64",
}


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape, "float32")


def output_and_gradient(name: str, dtype: str) -> list[np.ndarray]:
    """On padded windows and with fixed weights. A step of descent at rate 1 gives the gradient."""
    x = noise(BATCH, CHECKED_STEPS, SERIES)
    if name == "allow_missing":
        x[x > 1] = np.nan
    x[::2, -3:] = 0
    body = [layers.Masking(dtype=dtype), LAYERS[name](dtype=dtype)]
    model = keras.Sequential([keras.Input(x.shape[1:]), *body])
    before = [0.2 * noise(*weight.shape) for weight in model.weights]
    model.set_weights(before)
    model.compile(keras.optimizers.SGD(1.0), "mse", auto_scale_loss=False)
    output = model.predict_on_batch(x)
    model.train_on_batch(x, 10 * noise(*output.shape))
    steps = [(old - new).ravel() for old, new in zip(before, model.get_weights(), strict=True)]
    return [output, np.concatenate(steps)]


def check(names: list[str], dtypes: list[str]) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "float64.pickle"
        command = [sys.executable, __file__, "--reference", str(path), "--layers", *names]
        subprocess.run(command, check=True, env=os.environ | FLOAT64_ON_THE_CPU)
        reference = pickle.loads(path.read_bytes())
    print(f"Relative error of the output / the gradient, against {reference[names[0]][0].dtype}")
    passed = True
    for name in names:
        for dtype in dtypes:
            errors = [
                np.linalg.norm(found.astype(float) - exact) / np.linalg.norm(exact)
                for found, exact in zip(
                    output_and_gradient(name, dtype), reference[name], strict=True
                )
            ]
            is_close = all(error <= TOLERANCES[dtype] for error in errors)
            passed &= is_close
            verdict = "" if is_close else " FAILED"
            print(f"{name}, {dtype}: {errors[0]:.0e} / {errors[1]:.0e}{verdict}", flush=True)
    return passed


def time_steps(names: list[str], length: int, arguments: argparse.Namespace) -> None:
    x, runs = noise(BATCH, length, SERIES), {}
    jit_compile = {"auto": "auto", "on": True, "off": False}[arguments.xla]
    options = {"return_sequences": True} if arguments.sequences else {}
    y = x[..., :1] if arguments.sequences else x[:, -1, :1]
    for name in names:
        body = [LAYERS[name](**options), layers.Dense(1)]
        model = keras.Sequential([keras.Input(x.shape[1:]), *body])
        model.compile("adam", "mse", jit_compile=jit_compile)
        # Both return NumPy values, so they wait for the device.
        runs[name, "training"] = partial(model.train_on_batch, x, y)
        runs[name, "prediction"] = partial(model.predict_on_batch, x)
    interleave(runs, rounds=2)
    times = interleave(runs, arguments.rounds)
    for name in names:
        figures = (
            f"{kind} {1000 * np.median(times[name, kind]):.2f} ms"
            f" ({np.median(times[name, kind] / times[names[0], kind]):.2f}×)"
            for kind in ("training", "prediction")
        )
        print(f"{length} steps, {name}:", ", ".join(figures), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", nargs="+", choices=LAYERS, default=list(LAYERS))
    parser.add_argument("--dtypes", nargs="*", choices=TOLERANCES, default=list(TOLERANCES))
    parser.add_argument("--lengths", nargs="*", type=int, default=[24, 120, 365])
    parser.add_argument("--rounds", type=int, default=31)
    parser.add_argument("--xla", choices=["auto", "on", "off"], default="auto")
    parser.add_argument("--sequences", action="store_true", help="time with a label at each step")
    parser.add_argument("--reference", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.reference:
        results = {name: output_and_gradient(name, "float64") for name in arguments.layers}
        arguments.reference.write_bytes(pickle.dumps(results))
        return

    print(f"Keras {keras.__version__} on {keras.backend.backend()}, {ops.ones(1).device}")
    passed = not arguments.dtypes or check(arguments.layers, arguments.dtypes)
    for length in arguments.lengths:
        time_steps(arguments.layers, length, arguments)
    sys.exit(0 if passed else "Some checks failed.")


if __name__ == "__main__":
    main()
