"""A seeded sample of the situations in `examples/benchmarks/everyday.py`."""

import runpy

import numpy as np
import pandas as pd
from support import ROOT

EVERYDAY = runpy.run_path(str(ROOT / "examples/benchmarks/everyday.py"))


def test_everyday_situations_are_forecast_better_than_by_the_last_season():
    random = np.random.default_rng(0)
    names, frequencies = (random.choice(list(EVERYDAY[x]), 8) for x in ("EVENTS", "FREQUENCIES"))
    alone = [([str(name)], str(each)) for name, each in zip(names, frequencies, strict=True)]
    situations = alone + EVERYDAY["pairs"](8, seed=0)
    outcomes = pd.DataFrame([EVERYDAY["outcome"](*each, seed=0) for each in situations])
    misses = (outcomes[["error", "naive"]] > EVERYDAY["LIMIT"]).sum()
    assert misses["error"] <= 2 < misses["naive"], outcomes.set_axis(map(str, situations))
    assert 0.7 < outcomes["coverage"].mean() < 0.92
