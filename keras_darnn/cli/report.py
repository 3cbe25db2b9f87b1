"""Telling the user how far to trust a forecaster that was just trained."""

import numpy as np
import pandas as pd

from keras_darnn.forecasting.scores import WHOLE_FORECASTER

# The forecaster stays so close to its own part that a smaller lead for it is mere chance.
_OWN_PART, _LEAD_BY_CHANCE = "linear", 1.02


def print_held_out(scores: pd.DataFrame | None) -> None:
    """Print `Forecaster.held_out`, and warn of each target on which a baseline does better."""
    if scores is None:
        print("keras-darnn: warning: too few rows to hold any out, so the error is unknown.")
        return
    print("\nErrors on the held-out rows, over all steps:")
    shown = scores.drop(columns=["mape", "pinball"], errors="ignore")
    print(shown.to_string(index=False, na_rep="", float_format="{:.4g}".format))
    for target, rows in scores.groupby("target", sort=False):
        errors = rows.set_index("method")["mae"]
        own = errors[WHOLE_FORECASTER]
        handicaps = np.where(errors.index == _OWN_PART, _LEAD_BY_CHANCE, 1)
        winners = errors[errors * handicaps < own]
        if len(winners):
            print(
                f"keras-darnn: warning: for {target!r}, the baseline {winners.idxmin()!r} beats "
                f"the forecaster on the held-out rows (MAE {winners.min():.4g} against {own:.4g})."
            )
