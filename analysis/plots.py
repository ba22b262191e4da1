"""Figures of structure and of causal effects, drawn from their tables."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spillover.inference.plots import ACCENT, INK, MUTED, band, grid, time_axis, zero_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 40
_MOST_FACTORS = 6
_CONTRAST = "#c05621"


def matrix(frame: pd.DataFrame, caption: str) -> "Figure":
    figure, (axis,) = grid([""], caption)
    figure.set_figheight(6.5)
    size = float(np.abs(frame.to_numpy()).max()) or 1.0
    figure.colorbar(axis.imshow(frame, cmap="RdBu", vmin=-size, vmax=size), shrink=0.6)
    if len(frame) <= _MOST_LABELS:
        axis.set_xticks(range(len(frame)), frame.columns, rotation=90, parse_math=False)
        axis.set_yticks(range(len(frame)), frame.index, parse_math=False)
    return figure


def factors(table: pd.DataFrame, level: float) -> "Figure":
    founders = table.groupby("founder", sort=False)["singular_value"].mean().nlargest(_MOST_FACTORS).index
    figure, axes = grid(
        [f"Founded by {name}" for name in founders], f"The strongest factors: plug-in value and {level:.0%} interval"
    )
    for axis, name in zip(axes, founders, strict=True):
        band(axis, table[table["founder"] == name], "value")
    return figure


def effects(history: pd.DataFrame, paths: pd.DataFrame, cumulative: pd.DataFrame, level: float) -> "Figure":
    titles = [title for node in history.columns for title in (node, f"{node}: cumulative effect")]
    figure, axes = grid(
        titles,
        f"Observed in black; the counterfactual's and the effect's median and {level:.0%} interval in blue",
        columns=2,
    )
    for node, left, right in zip(history.columns, axes[::2], axes[1::2], strict=True):
        own = paths[paths["node"] == node]
        recent = history[node].iloc[-max(4 * len(own), 40) :]
        band(left, own, "median")
        left.plot(time_axis(left, recent.index), recent, color=INK, linewidth=1.1)
        left.axvline(time_axis(left, own["time"])[0], color=MUTED, linewidth=0.7, linestyle="--")
        band(right, cumulative[cumulative["node"] == node], "median")
        zero_line(right)
    return figure


def by_node(table: pd.DataFrame, nodes: list[str], caption: str) -> "Figure":
    figure, axes = grid(nodes, caption)
    for axis, node in zip(axes, nodes, strict=True):
        band(axis, table[table["node"] == node], "mean")
        zero_line(axis)
    return figure


def both_models(table: pd.DataFrame, node: str) -> "Figure":
    own = table[table["node"] == node]
    names = list(own["coefficient"].unique())[-6:]
    figure, axes = grid(
        [f"{node}: {name}" for name in names], "Counterfactual model in blue, outcome-adaptive model in orange"
    )
    for axis, name in zip(axes, names, strict=True):
        for model, color in (("outcome-adaptive", _CONTRAST), ("counterfactual", ACCENT)):
            band(axis, own[(own["coefficient"] == name) & (own["model"] == model)], "mean", color=color)
    return figure


def monitors(readings: dict[str, pd.DataFrame]) -> "Figure":
    figure, (axis,) = grid([""], "The probability of the outcome-adaptive model, from even odds")
    for (name, table), color in zip(readings.items(), (ACCENT, _CONTRAST), strict=True):
        axis.plot(
            time_axis(axis, table["time"]), table["probability"], marker=".", color=color, label=f"against the {name}"
        )
    axis.set_ylim(-0.03, 1.03)
    axis.legend(frameon=False, fontsize=9)
    return figure
