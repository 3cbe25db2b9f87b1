"""Pictures of forecasts, attention, importance and training. Each function returns its figure."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ParamSpec

import numpy as np
import pandas as pd

from keras_darnn._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 25
_BLUE, _ORANGE = "#1f6fb2", "#e08a1e"
_STYLE = {
    "text.parse_math": False,  # a "$" in a user's column name starts no formula
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "date.converter": "concise",
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
}
P = ParamSpec("P")


def _styled(draw: Callable[P, "Figure"]) -> Callable[P, "Figure"]:
    @functools.wraps(draw)
    def styled(*args: P.args, **kwargs: P.kwargs) -> "Figure":
        with _pyplot().rc_context(_STYLE):
            return draw(*args, **kwargs)

    return styled


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plot")


@_styled
def plot_forecast(trace: pd.DataFrame) -> "Figure":
    """Draw one step, target and series of a backtest that has a column `last` for the baseline."""
    figure, axes = _pyplot().subplots(figsize=(10, 4))
    times, first = pd.Index(trace["time"]), trace.iloc[0]
    if isinstance(times, pd.DatetimeIndex):
        times = times.tz_localize(None)
    if len(bands := [name for name in trace.columns if name.startswith("q")]) > 1:
        low, high = bands[0], bands[-1]
        axes.fill_between(
            times, trace[low], trace[high], color=_BLUE, alpha=0.2, lw=0, label=f"{low} to {high}"
        )
    axes.plot(times, trace["actual"], color="black", lw=1.4, label="actual")
    for column, name, color, dash in (
        ("forecast", "forecast", _BLUE, "-"),
        ("last", "last value", _ORANGE, "--"),
    ):
        rmse = np.sqrt(((trace[column] - trace["actual"]) ** 2).mean())
        axes.plot(
            times, trace[column], dash, color=color, lw=1.1, label=f"{name} (RMSE {rmse:.3g})"
        )
    where = f" in {first['series']}" if "series" in trace else ""
    axes.set_title(
        f"{first['target']}{where}, {first['step']} step{'s' * int(first['step'] > 1)} ahead"
    )
    axes.set_ylabel(str(first["target"]))
    figure.legend(loc="outside lower center", ncols=4)
    return figure


@_styled
def plot_explanation(
    importance: pd.Series, input_attention: pd.DataFrame, temporal_attention: pd.DataFrame
) -> "Figure":
    """Draw the most important columns, their input attention, and the temporal attention."""
    top = importance.head(_MOST_COLUMNS)
    figure, (bars, first, second) = _pyplot().subplots(
        1, 3, figsize=(14, max(4, 1.5 + 0.22 * len(top)))
    )
    rows = np.arange(len(top))
    bars.barh(rows, top, color=_BLUE)
    bars.set_yticks(rows, [str(name) for name in top.index])
    bars.set_ylim(len(top) - 0.5, -0.5)
    shown = f" (top {len(top)} of {len(importance)})" if len(top) < len(importance) else ""
    bars.set(title=f"Importance{shown}", xlabel="rise in RMSE when shuffled")

    _heat_map(first, input_attention[top.index].T, every_row=True)
    first.set(title="Input attention", xlabel="lag")
    _heat_map(second, temporal_attention, every_row=False)
    second.set(
        title="Temporal attention",
        xlabel="lag of the encoder's state",
        ylabel="lag read by the decoder",
    )
    return figure


def _heat_map(axes: "Axes", weights: pd.DataFrame, every_row: bool) -> None:
    # From zero, so that attention that barely varies looks as flat as it is.
    image = axes.imshow(weights, aspect="auto", cmap="Blues", vmin=0, interpolation="nearest")
    axes.figure.colorbar(image, ax=axes)
    for axis, labels, every in (
        (axes.xaxis, weights.columns, False),
        (axes.yaxis, weights.index, every_row),
    ):
        stride = 1 if every else -(-len(labels) // 12)
        ticks = np.arange(len(labels))[::-stride][::-1]
        axis.set_ticks(ticks, [str(label) for label in labels[ticks]])


@_styled
def plot_history(history: Mapping[str, Sequence[float]]) -> "Figure":
    """Draw the training and validation error of each epoch, and mark the one that was kept."""
    figure, axes = _pyplot().subplots(figsize=(6, 4))
    epochs = np.arange(1, len(history["mse"]) + 1)
    axes.plot(epochs, history["mse"], ".-", color=_ORANGE, label="training")
    axes.plot(epochs, history["val_mse"], ".-", color=_BLUE, label="validation")
    axes.axvline(epochs[np.argmin(history["val_mse"])], color="grey", ls=":", label="best epoch")
    axes.set(title="Learning curve", xlabel="epoch", ylabel="mean squared error (scaled)", ylim=0)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    return figure
