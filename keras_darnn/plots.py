"""Pictures of forecasts, attention, importance and training. Each function returns its figure."""

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ParamSpec

import numpy as np
import pandas as pd

from keras_darnn._validation import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# More bars or ticks than these cannot be read.
_MAX_COLUMNS = 25
_MAX_TICKS = 12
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
    """Draw in the package's style, and leave the user's own settings as they were."""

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
    times = _as_local_times(trace["time"])
    _draw_band(axes, times, trace)
    axes.plot(times, trace["actual"], color="black", lw=1.4, label="actual")

    def draw_with_rmse(forecast: pd.Series, name: str, line_style: str, color: str) -> None:
        rmse = np.sqrt(((forecast - trace["actual"]) ** 2).mean())
        label = f"{name} (RMSE {rmse:.3g})"
        axes.plot(times, forecast, line_style, color=color, lw=1.1, label=label)

    draw_with_rmse(trace["forecast"], "forecast", "-", _BLUE)
    draw_with_rmse(trace["last"], "last value", "--", _ORANGE)

    first_row = trace.iloc[0]
    axes.set_title(_forecast_title(first_row))
    axes.set_ylabel(str(first_row["target"]))
    figure.legend(loc="outside lower center", ncols=4)
    return figure


@_styled
def plot_prediction(past: pd.Series, ahead: pd.DataFrame) -> "Figure":
    """Draw one target and series: its recent values by time, and the rows of `predict`."""
    figure, axes = _pyplot().subplots(figsize=(10, 4))
    times = _as_local_times(ahead["time"])
    _draw_band(axes, times, ahead)
    axes.plot(_as_local_times(past.index), past, color="black", lw=1.4, label="observed")
    axes.plot(times, ahead["forecast"], ".-", color=_BLUE, lw=1.4, label="forecast")

    last_row = ahead.iloc[-1]
    axes.set_title(_forecast_title(last_row))
    axes.set_ylabel(str(last_row["target"]))
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def _as_local_times(times: Any) -> pd.Index:
    """Convert to local times or seconds. Matplotlib would show UTC, or nanoseconds."""
    times = pd.Index(times)
    if isinstance(times, pd.TimedeltaIndex):
        return times.total_seconds()
    return times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times


def _draw_band(axes: "Axes", times: pd.Index, forecasts: pd.DataFrame) -> None:
    """Shade between the outermost quantiles, if there are two or more."""
    quantile_columns = [name for name in forecasts.columns if re.match(r"q\d", str(name))]
    if len(quantile_columns) < 2:
        return
    low, high = quantile_columns[0], quantile_columns[-1]
    style: dict[str, Any] = {"color": _BLUE, "alpha": 0.2, "label": f"{low} to {high}"}
    if len(times) == 1:  # A band over one time has no area.
        axes.vlines(times, forecasts[low], forecasts[high], lw=8, **style)
    else:
        axes.fill_between(times, forecasts[low], forecasts[high], lw=0, **style)


def _forecast_title(row: pd.Series) -> str:
    in_series = f" in {row['series']}" if "series" in row else ""
    steps = "steps" if row["step"] > 1 else "step"
    return f"{row['target']}{in_series}, {row['step']} {steps} ahead"


@_styled
def plot_explanation(
    importance: pd.Series | None,
    input_attention: pd.DataFrame | None,
    temporal_attention: pd.DataFrame | None,
) -> "Figure":
    """Draw the most important columns, their input attention, and the temporal attention.

    Whichever is `None` is left out.
    """
    count = sum(part is not None for part in (importance, input_attention, temporal_attention))
    figure, grid = _pyplot().subplots(1, count, squeeze=False)
    panels, lines = iter(grid.flat), 0

    if importance is not None:
        axes, top = next(panels), importance.head(_MAX_COLUMNS)
        lines = len(top)
        axes.barh(range(lines), top, color=_BLUE)
        axes.set_yticks(range(lines), [str(name) for name in top.index])
        axes.set_ylim(lines - 0.5, -0.5)  # The first on top, in line with the heat map's rows.
        shown = f" (top {lines} of {len(importance)})" if lines < len(importance) else ""
        axes.set(title=f"Importance{shown}", xlabel="rise in error when shuffled")

    if input_attention is not None:
        order = input_attention.mean().sort_values(ascending=False, kind="stable").index
        if importance is not None and set(order) <= set(importance.index):
            order = importance.index[importance.index.isin(list(order))]
        axes, weights = next(panels), input_attention[order[:_MAX_COLUMNS]].T
        lines = max(lines, len(weights))
        _heat_map(axes, weights, max_row_ticks=len(weights))
        axes.set(title="Input attention", xlabel="lag")

    if temporal_attention is not None:
        axes = next(panels)
        _heat_map(axes, temporal_attention, max_row_ticks=_MAX_TICKS)
        rows = temporal_attention.index.name
        axes.set(title="Temporal attention", xlabel="lag of the state attended to", ylabel=rows)

    # In inches. The height has the margins, and a line for each column.
    figure.set_size_inches(14 * count / 3, max(4, 1.5 + 0.22 * lines))
    return figure


@_styled
def plot_attribution(
    inputs: pd.DataFrame, values: pd.DataFrame, title: str, count: int
) -> "Figure":
    """Draw the `count` series that mattered most, above a map of their signed `values`.

    Both tables have a row for each lag, the oldest first, and a column for each series.
    """
    order = np.argsort(-values.abs().sum().to_numpy(), kind="stable")
    order[:count] = sorted(order[:count], key=lambda k: -abs(values.iloc[:, k].sum()))
    shown, rest = values.iloc[:, order[:count]], values.iloc[:, order[count:]]
    drawn = inputs.iloc[:, order[:count]].dropna(how="all", axis=1)
    if rest.shape[1]:
        others = rest.sum(axis=1, min_count=1).rename(f"{rest.shape[1]} others")
        shown = pd.concat([shown, others], axis=1)
    heights = [0.5] * drawn.shape[1] + [0.6 + 0.28 * shown.shape[1]]
    figure, grid = _pyplot().subplots(
        len(heights), squeeze=False, sharex=True, height_ratios=heights
    )
    figure.set_size_inches(10, 1 + sum(heights))
    figure.suptitle(title, x=0.01, ha="left")
    *upper, lower = grid.flat
    for axes, (name, series) in zip(upper, drawn.items(), strict=True):
        axes.plot(series.to_numpy(), ".-", color="black", lw=1, ms=3)
        axes.set_ylabel(str(name), rotation=0, ha="right", va="center")
        axes.yaxis.tick_right()
        axes.ticklabel_format(axis="y", useOffset=False, style="plain")
        axes.tick_params(labelsize=8, bottom=False)
        axes.spines[:].set_visible(False)

    limit = np.nanmax(abs(shown.to_numpy())) or 1
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "interpolation": "nearest"}
    image = lower.imshow(shown.T, aspect="auto", **style)
    figure.colorbar(image, ax=lower, label="lowered ← → raised", pad=0.01)
    totals = [f"{name} ({total:+.3g})" for name, total in shown.sum().items()]
    lower.set_yticks(range(len(totals)), totals)
    _set_ticks(lower.xaxis, shown.index.astype("string").fillna("none"), _MAX_TICKS)
    lower.set_xlabel("lag")
    return figure


def _heat_map(axes: "Axes", weights: pd.DataFrame, max_row_ticks: int) -> None:
    # From zero, so that attention that barely varies looks as flat as it is.
    image = axes.imshow(weights, aspect="auto", cmap="Blues", vmin=0, interpolation="nearest")
    axes.figure.colorbar(image, ax=axes)
    _set_ticks(axes.xaxis, weights.columns, _MAX_TICKS)
    _set_ticks(axes.yaxis, weights.index, max_row_ticks)


def _set_ticks(axis: "Axis", labels: pd.Index, limit: int) -> None:
    """Show up to `limit` evenly spaced labels, always with the last: the most recent lag."""
    stride = math.ceil(len(labels) / limit)
    ticks = sorted(range(len(labels) - 1, -1, -stride))
    axis.set_ticks(ticks, [str(label) for label in labels[ticks]])


@_styled
def plot_history(history: Mapping[str, Sequence[float]], monitor: str = "val_mse") -> "Figure":
    """Draw the training and validation error of each epoch, and mark the one that was kept."""
    if not history:
        raise ValueError("There is no learning curve: the network was not trained by this fit.")
    figure, axes = _pyplot().subplots(figsize=(6, 4))
    epochs = np.arange(1, len(history["mse"]) + 1)
    axes.plot(epochs, history["mse"], ".-", color=_ORANGE, label="training")
    axes.plot(epochs, history["val_mse"], ".-", color=_BLUE, label="validation")
    best_epoch = epochs[np.argmin(history[monitor])]
    axes.axvline(best_epoch, color="grey", ls=":", label="best epoch")
    axes.set(title="Learning curve", xlabel="epoch", ylabel="mean squared error (scaled)", ylim=0)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    return figure
