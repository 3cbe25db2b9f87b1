"""Telling the user how far to trust a forecaster that was just trained."""

import warnings

import pandas as pd

from keras_darnn.forecasting.scores import WHOLE_FORECASTER

# A part of the forecaster. Its figure is shown, but the whole may rightly come out a little worse.
_OWN_PART = "linear"


def print_held_out(scores: pd.DataFrame | None) -> None:
    """Print `Forecaster.held_out`, and warn of each target on which a baseline does better."""
    if scores is None:
        warnings.warn("Too few rows to hold any out, so the error is unknown.", stacklevel=1)
        return
    print("\nErrors on the held-out rows, over all steps:")
    shown = scores.drop(columns=["mape", "pinball"], errors="ignore")
    print(shown.to_string(index=False, na_rep="", float_format="{:.4g}".format))
    for target, rows in scores.groupby("target", sort=False):
        errors = rows.set_index("method")["mae"].drop(_OWN_PART, errors="ignore").dropna()
        if len(errors) and errors.min() < errors[WHOLE_FORECASTER]:
            warnings.warn(
                f"Warning: for {target!r}, the {errors.idxmin()} beats the forecaster on the "
                f"held-out rows (MAE {errors.min():.4g} against {errors[WHOLE_FORECASTER]:.4g}).",
                stacklevel=1,
            )
