"""Figures of structure and of causal effects, drawn from their tables."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spillover.inference.display.plots import ACCENT, CONTRAST, INK, MUTED, band, grid, time_axis, zero_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What a figure shows at most, so that it stays legible.
_MOST_LABELS = 40
_MOST_ROWS = 60  # of a figure that has one for each node
_LONGEST = 16  # characters of a label
_MOST_FACTORS = 6
_MOST_DONORS = 10
_MOST_PIXELS = 150  # past so many nodes, a sparse matrix's cells are too small to see


def matrices(frames: dict[str, pd.DataFrame], caption: str) -> "Figure":
    """Square matrices under their titles, on one colour scale."""
    figure, axes = grid(list(frames), caption, columns=min(len(frames), 2))
    figure.set_figheight(6.5 if len(frames) == 1 else 0.5 + 3.8 * -(-len(frames) // 2))
    size = max(float(np.abs(frame.to_numpy()).max()) for frame in frames.values()) or 1.0
    is_signed = any((frame.to_numpy() < 0).any() for frame in frames.values())
    for axis, frame in zip(axes, frames.values(), strict=True):
        image = axis.imshow(frame, cmap="RdBu" if is_signed else "Blues", vmin=-size * is_signed, vmax=size)
        if len(frame) > _MOST_PIXELS and len(edges := np.argwhere(frame.to_numpy())) < 20 * len(frame):
            axis.scatter(*edges.T[::-1], s=9, c=frame.to_numpy()[*edges.T], cmap=image.cmap, norm=image.norm)
        if len(frame) <= _MOST_LABELS / min(len(frames), 2):
            names = [name if len(name) <= _LONGEST else name[: _LONGEST - 1] + "…" for name in map(str, frame.index)]
            axis.set_xticks(range(len(frame)), names, rotation=90, parse_math=False, fontsize=8)
            axis.set_yticks(range(len(frame)), names, parse_math=False, fontsize=8)
        axis.label_outer()
    figure.colorbar(image, ax=axes, shrink=0.6)
    return figure


def edges(tables: dict[str, pd.DataFrame]) -> "Figure":
    figure, axes = grid(list(tables), "The strongest edges and those that change most: mean weight, and one sd")
    for axis, table in zip(axes, tables.values(), strict=True):
        band(axis, table.assign(lower=table["mean"] - table["sd"], upper=table["mean"] + table["sd"]), "mean")
        zero_line(axis)
    return figure


def communities(table: pd.DataFrame) -> "Figure":
    """A ``time, node, community`` table as one stripe a node, ordered by the final communities."""
    from matplotlib import colormaps

    wide = table.pivot(index="node", columns="time", values="community").loc[table["node"].unique()]
    wide = wide.sort_values(wide.columns[-1], kind="stable")
    figure, (axis,) = grid([""], "Each node's community over time: one colour a community")
    figure.set_figheight(1.5 + 0.16 * len(wide) if len(wide) <= _MOST_ROWS else 6.5)
    colours = colormaps["tab20"]((2 * wide.to_numpy() - 2) % 19)
    axis.pcolormesh(time_axis(axis, wide.columns), np.arange(len(wide)), colours, shading="nearest", rasterized=True)
    if len(wide) <= _MOST_ROWS:
        axis.set_yticks(range(len(wide)), wide.index, parse_math=False)
    return figure


def rho(values: pd.Series) -> "Figure":
    figure, (axis,) = grid([""], "rho: the largest row sum of the mean weights")
    axis.plot(time_axis(axis, values.index), values, color=ACCENT, linewidth=1.5)
    zero_line(axis)
    return figure


def influence(table: pd.DataFrame, measure: str = "sums of weights") -> "Figure":
    """A ``node, given, received`` table, from the largest giver down."""
    table = table.nlargest(_MOST_ROWS, "given")[::-1]
    figure, (axis,) = grid([""], f"The nodes that give most: {measure}")
    figure.set_figheight(1.5 + 0.18 * len(table))
    for column, color in (("given", ACCENT), ("received", CONTRAST)):
        axis.plot(table[column], range(len(table)), "o", color=color, markersize=4, label=column)
    axis.set_yticks(range(len(table)), table["node"], parse_math=False)
    axis.margins(x=0.05)
    figure.legend(loc="outside upper left", ncols=2, frameon=False, fontsize=9)
    return figure


def over_time(tables: dict[str, pd.DataFrame], caption: str) -> "Figure":
    """A panel for each ``time, mean, lower, upper`` table."""
    figure, axes = grid(list(tables), caption)
    for axis, table in zip(axes, tables.values(), strict=True):
        band(axis, table, "mean")
    return figure


def stability(table: pd.DataFrame, level: float) -> "Figure":
    tables = {str(name).replace("_", " ").capitalize(): each for name, each in table.groupby("measure", sort=False)}
    figure = over_time(
        tables, f"Mean and {level:.0%} interval. A radius above 1 is explosive; a norm below 1 rules out growth"
    )
    for axis in figure.axes:
        axis.axhline(1, color=CONTRAST, linewidth=0.8, linestyle="--")
    return figure


def _bars_by_hop(axis: Any, aggregate: pd.DataFrame, is_generalized: bool) -> None:
    from matplotlib import colormaps

    hops = aggregate[aggregate["series"].str.startswith("hop")].pivot(index="horizon", columns="series", values="mean")
    hops = hops[[f"hop {hop}" for hop in range(hops.shape[1])]].fillna(0)
    hops = hops.T.groupby(np.minimum(np.arange(hops.shape[1]), 3)).sum().T
    for hop, heights in hops.items():
        before = hops.loc[:, : int(str(hop)) - 1]
        base = np.where(heights > 0, before.clip(lower=0).sum(axis=1), before.clip(upper=0).sum(axis=1))
        label = "own" if not (hop or is_generalized) else "3+ hops" if hop == 3 else f"{hop} hop" + "s" * (hop != 1)
        axis.bar(hops.index, heights, bottom=base, color=colormaps["Blues"](0.9 - 0.2 * int(str(hop))), label=label)
    axis.use_sticky_edges = False  # or the base of a stacked bar would be the axis's limit
    time_axis(axis, hops.index)
    axis.legend(frameon=False, fontsize=8)


def impulse(
    aggregates: dict[str, pd.DataFrame], totals: dict[str, pd.DataFrame], level: float, is_generalized: bool
) -> "Figure":
    """From each variable's tables."""
    count = 5 if len(totals) == 1 else 3
    nodes = {
        name: total["mean"].abs().groupby(total["node"], sort=False).sum().nlargest(count).index
        for name, total in totals.items()
    }
    sums = {name: f"Sum of {name} over the nodes, by hop" if name else "Sum over the nodes, by hop" for name in totals}
    kind = "Generalised response" if is_generalized else "Response to one node's shock"
    titles = [title for name in totals for title in (sums[name], *nodes[name])]
    figure, axes = grid(titles, f"{kind}: mean and {level:.0%} interval, by horizon")
    unused = iter(axes)
    for name, total in totals.items():
        _bars_by_hop(next(unused), aggregates[name], is_generalized)
        for node, axis in zip(nodes[name], unused, strict=False):
            band(axis, total[total["node"] == node].rename(columns={"horizon": "time"}), "mean")
            zero_line(axis)
    return figure


def impacts(tables: dict[str, pd.DataFrame], level: float) -> "Figure":
    """A panel for each covariate's ``horizon, effect, median, lower, upper`` table."""
    figure, axes = grid(list(tables), f"The effects of a lasting unit rise: median and {level:.0%} interval")
    for axis, table in zip(axes, tables.values(), strict=True):
        for (horizon, rows), shift, color in zip(
            table.groupby("horizon", sort=False), (-0.1, 0.1), (ACCENT, CONTRAST), strict=True
        ):
            places = np.arange(len(rows)) + shift
            axis.vlines(places, rows["lower"], rows["upper"], color=color)
            axis.plot(places, rows["median"], "o", color=color, markersize=4, label=horizon)
        axis.set_xticks(range(len(rows)), rows["effect"])
        axis.margins(x=0.15)
        zero_line(axis)
    axes[0].legend(frameon=False, fontsize=9)
    return figure


def gains(table: pd.DataFrame) -> "Figure":
    figure, (axis,) = grid([""], "The MSE less that without a network, by horizon, with two standard errors")
    for name, own in table.groupby("observed", sort=False):
        axis.errorbar(own["horizon"], own["mse"], 2 * own["mse_se"].fillna(0), marker="o", capsize=3, label=name)
    zero_line(axis)
    axis.margins(x=0.05)
    axis.legend(frameon=False, fontsize=9)
    return figure


def factors(table: pd.DataFrame, level: float) -> "Figure":
    founders = table.groupby("founder", sort=False)["singular_value"].mean().nlargest(_MOST_FACTORS).index
    figure, axes = grid(
        [f"Founded by {name}" for name in founders], f"The strongest factors: plug-in value and {level:.0%} interval"
    )
    for axis, name in zip(axes, founders, strict=True):
        band(axis, table[table["founder"] == name], "value")
    return figure


def effects(
    history: pd.DataFrame,
    fitted: pd.DataFrame,
    paths: pd.DataFrame,
    cumulative: pd.DataFrame,
    placebos: pd.DataFrame,
    level: float,
) -> "Figure":
    """The `placebos` are in half widths of their own last intervals."""
    titles = [title for node in history.columns for title in (node, f"{node}: cumulative effect")]
    caption = f"Observed in black; in blue the earlier fit (dashed), and medians with {level:.0%} intervals"
    if not placebos.empty:
        caption += "\nIn grey the controls' placebos, each rescaled to have as wide an interval where it ends"
    figure, axes = grid(titles, caption, columns=2)
    for node, left, right in zip(history.columns, axes[::2], axes[1::2], strict=True):
        own, summed = paths[paths["node"] == node], cumulative[cumulative["node"] == node]
        recent = history[node].iloc[-max(4 * len(own), 40) :]
        band(left, own, "median")
        left.plot(time_axis(left, recent.index), recent, color=INK, linewidth=1.1)
        earlier = fitted[node].reindex(recent.index)
        left.plot(time_axis(left, earlier.index), earlier, color=ACCENT, linewidth=1, linestyle="--")
        left.axvline(time_axis(left, own["time"])[0], color=MUTED, linewidth=0.7, linestyle="--")
        if not placebos.empty:
            last = summed[summed["time"] <= placebos.index[-1]].iloc[-1]
            half_width = (last["upper"] - last["lower"]) / 2
            right.plot(time_axis(right, placebos.index), placebos * half_width, color=MUTED, alpha=0.35, linewidth=0.7)
        band(right, summed, "median")
        zero_line(right)
    return figure


def by_ring(tables: dict[str, pd.DataFrame], unit: str, level: float) -> "Figure":
    """Each period's `by_exposure` table: its averages, and its sums."""
    titles = [f"Average effect per series and {unit}", "Summed over the series and the time"]
    figure, axes = grid(titles, f"Means with {level:.0%} intervals, by distance from the treated series", columns=2)
    for axis, columns in zip(axes, (["mean", "lower", "upper"], ["sum", "sum_lower", "sum_upper"]), strict=True):
        for index, (period, table) in enumerate(tables.items()):
            places, color = np.arange(len(table)) + 0.2 * index - 0.1 * (len(tables) - 1), (ACCENT, CONTRAST)[index]
            mean, lower, upper = table[columns].to_numpy().T
            axis.vlines(places, lower, upper, color=color)
            axis.plot(places, mean, "o", color=color, markersize=5, label=f"{period} the treatment")
        axis.set_xticks(range(len(table)), table.index)
        axis.margins(x=0.15)
        zero_line(axis)
    if len(tables) > 1:
        axes[0].legend(frameon=False, fontsize=9)
    return figure


def event_study(table: pd.DataFrame, unit: str, level: float) -> "Figure":
    title = f"Average effect on the treated series, by {unit}s since the start"
    caption = f"Means with {level:.0%} intervals. In grey the held-out leads, which should be near zero"
    figure, (axis,) = grid([title], caption)
    for part, color in ((table[table.index < 0], MUTED), (table[table.index >= 0], ACCENT)):
        if len(part):
            band(axis, part.assign(time=part.index), "mean", color, marker="." if len(table) < _MOST_LABELS * 2 else "")
    axis.axvline(-0.5, color=MUTED, linewidth=0.7, linestyle="--")
    zero_line(axis)
    return figure


def donors(table: pd.DataFrame, nodes: list[str], level: float) -> "Figure":
    figure, axes = grid(nodes, f"The coefficients of the heaviest controls, with {level:.0%} intervals", len(nodes))
    for axis, node in zip(axes, nodes, strict=True):
        own = table[table["node"] == node].head(_MOST_DONORS)[::-1]
        places = np.arange(len(own))
        axis.hlines(places, own["lower"], own["upper"], color=ACCENT, alpha=0.4, linewidth=3)
        axis.plot(own["mean"], places, "o", color=ACCENT, markersize=4)
        axis.set_yticks(places, [str(name)[:_LONGEST] for name in own["control"]], parse_math=False)
        axis.axvline(0, color=MUTED, linewidth=0.7, linestyle=":")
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
        for model, color in (("outcome-adaptive", CONTRAST), ("counterfactual", ACCENT)):
            band(axis, own[(own["coefficient"] == name) & (own["model"] == model)], "mean", color=color)
    return figure


def monitors(readings: dict[str, pd.DataFrame]) -> "Figure":
    figure, (axis,) = grid(
        [""], "The probability that the regressions changed, against each of two models in which they did not"
    )
    for (name, table), color in zip(readings.items(), (ACCENT, CONTRAST), strict=True):
        axis.plot(
            time_axis(axis, table["time"]), table["probability"], marker=".", color=color, label=f"against the {name}"
        )
    axis.set_ylim(-0.03, 1.03)
    axis.legend(frameon=False, fontsize=9)
    return figure
