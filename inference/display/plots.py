"""Figures of fits and forecasts, drawn from their tables. matplotlib is imported only when one is made."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK = "#1f2933"
ACCENT = "#1f6fb2"
CONTRAST = "#c05621"
MUTED = "#7b8794"
_ENDEMIC = "#c3cad1"
_MOST_PANELS = 12  # in one figure, so that each stays legible


def grid(titles: list[str], caption: str, columns: int | None = None) -> tuple["Figure", list[Any]]:
    """Small multiples."""
    from spillover.inference.display.figure import new_figure

    columns = columns or (1 if len(titles) <= 3 else 2)
    rows = -(-len(titles) // columns)
    figure = new_figure(figsize=(8.5, 0.5 + (2.6 if rows == 1 else 1.9) * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for axis, title in zip(axes, titles, strict=True):
        axis.set_title(title, loc="left", fontsize=11, color=INK, parse_math=False)
        axis.spines[["top", "right"]].set_visible(False)
        axis.spines[["left", "bottom"]].set_color(MUTED)
        axis.tick_params(labelsize=9, color=MUTED)
        axis.margins(x=0.01)
    figure.supxlabel(caption, fontsize=9, color=MUTED)
    return figure, axes


def time_axis(axis: Any, labels: Any) -> np.ndarray:
    """The labels as matplotlib takes them, with ticks that suit them."""
    from matplotlib import dates, ticker

    times = pd.Index(labels)
    if times.dtype.kind == "i":
        axis.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
        return times.to_numpy()
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axis.xaxis.set_major_locator(locator)
    axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return (times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times).to_numpy()


def band(axis: Any, table: pd.DataFrame, centre: str, color: str = ACCENT, **style: Any) -> None:
    times = time_axis(axis, table["time"])
    if len(times) == 1:
        axis.vlines(times, table["lower"], table["upper"], color=color, alpha=0.3, linewidth=6)
    axis.fill_between(times, table["lower"], table["upper"], color=color, alpha=0.22, linewidth=0)
    axis.plot(times, table[centre], color=color, linewidth=1.5, **style)


def zero_line(axis: Any) -> None:
    axis.axhline(0, color=MUTED, linewidth=0.7, linestyle=":")


def paths(table: pd.DataFrame, level: float) -> "Figure":
    """One panel for each coefficient of a ``time, coefficient, mean, lower, upper`` table."""
    keys = [key for key in ("node", "coefficient") if key in table]
    last, caption = table[table["time"] == table["time"].iloc[-1]], f"Posterior mean and {level:.0%} interval"
    if len(last) > _MOST_PANELS:
        caption += f"; the {_MOST_PANELS} of {len(last):,} coefficients that move, or else end clearest of zero"
        spans = table.groupby(keys, sort=False)["mean"].transform(np.ptp)[last.index]
        widths = last["upper"] - last["lower"]
        order = pd.DataFrame({"moves": spans > 1e-6 * widths, "clearness": (last["mean"] / widths).abs()})
        last = last.loc[order.sort_values(list(order), ascending=False).index[:_MOST_PANELS].sort_values()]
    table = table.merge(last[keys])
    table = table.assign(coefficient=table[keys[0]].str.cat(table[keys[1:]], sep=": ") if keys[1:] else table[keys[0]])
    names = list(table["coefficient"].unique())
    figure, axes = grid(names, caption)
    for axis, name in zip(axes, names, strict=True):
        band(axis, table[table["coefficient"] == name], "mean")
        zero_line(axis)
    return figure


def breaks(table: pd.DataFrame) -> "Figure":
    """One panel for each coefficient of a ``time, coefficient, probability`` table, if it is among the most broken."""
    totals = table.groupby("coefficient", sort=False)["probability"].sum()
    names = list(totals.index[totals.index.isin(totals.nlargest(_MOST_PANELS).index)])
    figure, axes = grid(names, "The probability of a break, at the first time that has the new value")
    for axis, name in zip(axes, names, strict=True):
        own = table[table["coefficient"] == name]
        axis.vlines(time_axis(axis, own["time"]), 0, own["probability"], color=ACCENT, linewidth=2)
        axis.set_ylim(0, 1.03)
    return figure


def fans(history: pd.DataFrame, table: pd.DataFrame, level: float, free: pd.DataFrame | None = None) -> "Figure":
    """Each column's recent `history`, then its rows of a forecast's summary, over those of the `free` forecast."""
    caption = f"Observed, then the {'forecast' if free is None else 'scenario'}'s median and {level:.0%} interval"
    figure, axes = grid(list(history.columns), caption + ("" if free is None else "; in grey, the free forecast's"))
    recent = history.iloc[-max(36, 4 * table["horizon"].max()) :]
    for axis, name in zip(axes, history.columns, strict=True):
        axis.plot(time_axis(axis, recent.index), recent[name], color=INK, linewidth=1, marker=".", markersize=3)
        if free is not None:
            band(axis, free[free["node"] == name], "median", MUTED, linestyle="--")
        band(axis, table[table["node"] == name], "median", marker=".", markersize=4)
    return figure


def over_nodes(frame: pd.DataFrame) -> pd.DataFrame:
    """``time, mean, lower, upper``: the mean over the nodes, and the range of the middle 90% of them."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # time steps with no value
        lower, upper = np.nanquantile(frame, [0.05, 0.95], axis=1)
    return pd.DataFrame({"time": frame.index, "mean": frame.mean(axis=1).to_numpy(), "lower": lower, "upper": upper})


def spread(table: pd.DataFrame) -> "Figure":
    """A panel at a glance, from `over_nodes`."""
    figure, (axis,) = grid([""], "The mean over the nodes, and the range of the middle 90% of them")
    band(axis, table, "mean")
    return figure


def _lines(axis: Any, positions: Any, frame: pd.DataFrame, **style: Any) -> list[Any]:
    """One line a column, in colours that stay the same from panel to panel."""
    return [
        axis.plot(positions, frame[name], color=f"C{index % 10}", linestyle="-" if index < 10 else "--", **style)[0]
        for index, name in enumerate(frame)
    ]


def _legend(figure: "Figure", lines: list[Any], names: Any) -> None:
    columns = 4 if max(map(len, names)) < 22 else 2
    legend = figure.legend(lines, list(names), loc="outside upper left", ncols=columns, frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.set_parse_math(False)


def stacked(observed: pd.DataFrame, means: list[np.ndarray], names: list[str]) -> "Figure":
    """One panel for each `observed` series, with its (time, component) fitted means."""
    figure, axes = grid(list(observed.columns), "The fitted mean by component, and the observations as dots")
    colors = [_ENDEMIC, ACCENT, *(f"C{1 + index % 9}" for index in range(len(names) - 2))]
    for axis, (_, series), parts in zip(axes, observed.items(), means, strict=True):
        times = time_axis(axis, observed.index)
        areas = axis.stackplot(times, np.maximum(parts, 0).T, colors=colors, linewidth=0)
        axis.stackplot(times, np.minimum(parts, 0).T, colors=colors, linewidth=0)
        axis.plot(times, series, ".", color=INK, markersize=3)
    _legend(figure, areas, names)
    return figure


def residuals_by_time(pit: pd.DataFrame) -> pd.DataFrame:
    from scipy.special import ndtri

    scores = pd.DataFrame(ndtri(pit.to_numpy()))
    return pd.DataFrame({"time": pit.index, "mean": scores.mean(axis=1), "rms": (scores**2).mean(axis=1) ** 0.5})


def residuals(pit: pd.DataFrame) -> "Figure":
    titles = ["PIT: flat if the model is right", "Mean residual: about 0", "Root mean square residual: about 1"]
    figure, (shape, centre, size) = grid(titles, "One step ahead; a residual is the normal score of the PIT")
    shape.hist(pit.stack().dropna(), 20, range=(0, 1), density=True, color=ACCENT, alpha=0.7)
    table = residuals_by_time(pit)
    for axis, values in ((centre, table["mean"]), (size, table["rms"])):
        axis.plot(time_axis(axis, pit.index), values, color=ACCENT, linewidth=1)
    for axis, expected in ((shape, 1), (centre, 0), (size, 1)):
        axis.axhline(expected, color=INK, linewidth=0.8, linestyle=":")
    return figure


def pool(table: pd.DataFrame) -> "Figure":
    """The heaviest few of a ``time, candidate, weight`` table."""
    wide = table.pivot(index="time", columns="candidate", values="weight")
    wide = wide[wide.mean().nlargest(4).index]
    figure, (axis,) = grid([""], "The weights of the four heaviest specifications, after each time step")
    figure.set_figheight(4)
    _legend(figure, _lines(axis, time_axis(axis, wide.index), wide), wide.columns)
    return figure


def running(totals: pd.DataFrame) -> "Figure":
    figure, (axis,) = grid([""], "Cumulative one-step log density, less that of the model that ends best")
    figure.set_figheight(4)
    relative = totals.sub(totals[totals.iloc[-1].idxmax()], axis=0)
    _legend(figure, _lines(axis, time_axis(axis, totals.index), relative), totals.columns)
    return figure


def backtest(scores: pd.DataFrame, pit: pd.DataFrame, by_target: pd.DataFrame, loss: str) -> "Figure":
    """`pit` and the mean log scores `by_target` are those of the shortest horizon. `loss` is a column of `scores`."""
    label = {"crps": "CRPS", "scaled_pinball": "scaled pinball loss"}[loss]
    names, is_alone = list(by_target.columns), by_target.shape[1] == 1
    titles = ["Log score by horizon", f"{label[0].upper()}{label[1:]} by horizon", "PIT: flat is calibrated"]
    titles.append("Log score by target" if is_alone else "Running log score, less the first model's")
    figure, axes = grid(
        titles, f"A higher log score is better, and a lower {label}. The lower two are at the shortest horizon"
    )
    figure.set_figheight(6.5)
    for axis, score in zip(axes, ("log_score", loss), strict=False):
        wide = scores.pivot(index="horizon", columns="model", values=score)[names]
        lines = _lines(axis, wide.index, wide, marker="o", markersize=4)
        axis.set_xticks(wide.index)
        axis.margins(x=0.05)
    if scores[loss].max() > 10 * scores[loss].min() > 0:
        axes[1].set_yscale("log")
    shares = pit.pivot(index="upper", columns="model", values="share")[names]
    _lines(axes[2], shares.index - shares.index[0] / 2, shares, marker=".")
    axes[2].set_ylim(bottom=0)
    gains = by_target if is_alone else by_target.sub(by_target.iloc[:, 0], axis=0).cumsum()
    _lines(axes[3], time_axis(axes[3], gains.index), gains)
    _legend(figure, lines, names)
    return figure


def intervals(table: pd.DataFrame, caption: str) -> "Figure":
    """One line for each row of a ``difference, lower, upper`` table."""
    figure, (axis,) = grid([""], caption)
    figure.set_figheight(1.2 + 0.3 * len(table))
    places = -np.arange(len(table))
    axis.hlines(places, table["lower"], table["upper"], color=ACCENT)
    axis.plot(table["difference"], places, "o", color=ACCENT)
    axis.axvline(0, color=MUTED, linewidth=0.7, linestyle=":")
    axis.set_yticks(places, table.index, parse_math=False)
    return figure
