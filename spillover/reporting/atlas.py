"""The report's part on single nodes: maps of the network, and the numbers from which the page charts any node."""

import base64
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.analysis.causal.counterfactual import Counterfactual
from spillover.data.errors import InputError, counted
from spillover.data.places import Places
from spillover.data.variables import Variables
from spillover.inference.display import plots
from spillover.inference.forecasting import Forecast
from spillover.inference.results.fit import Fit
from spillover.inference.wording.base import number
from spillover.models.core.posterior import HasRates
from spillover.models.selection.variables import scales_by_series
from spillover.reporting import by_node
from spillover.reporting.canvas import Canvas, canvas_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RISING = ("#f1f7fc", "#d2e3f3", "#aacfe5", "#74b0d6", "#4390c5", "#1f6fb2", "#0b4a85")
SIGNED = ("#1f6fb2", "#6aa7d2", "#bcd7ea", "#f4f4f2", "#f6cfb0", "#e8925a", "#b8470f")
# What the chart of one node can draw on, which keeps the page near a megabyte.
_MOST_VALUES = 150_000
_MOST_STEPS = 400
_MOST_LISTED = 3500  # nodes
_MOST_MODELLED = 2 * 10**6  # observations, past which predicting them again would take longer than the fit
_NO_VALUE = 255  # the byte for a missing value, as in chart.js
_TOLD = 3  # nodes named in a sentence


class Layer(NamedTuple):
    """One colour a node."""

    title: str
    caption: str
    values: list[str]
    colours: list[str]  # empty for a node without a value
    palette: tuple[str, ...]
    ends: tuple[str, str]  # of the scale
    numbers: np.ndarray  # these two as `_layer` was given them
    scale: tuple[float, float] | None
    first: int = 0  # the place of its first series among the atlas's


def _layer(title: str, caption: str, values: np.ndarray, scale: tuple[float, float] | None = None) -> Layer:
    """A `scale` is the neutral value and the least distance from it to either end."""
    known = values[np.isfinite(values)]
    low, high = np.quantile(known, [0.02, 0.98]) if len(known) else (0.0, 0.0)
    palette = RISING
    if scale is not None:
        neutral, least = scale
        reach = max(abs(low - neutral), abs(high - neutral), least)
        reach = reach or float(np.abs(known - neutral).max(initial=0))
        low, high, palette = neutral - reach, neutral + reach, SIGNED
    shares = np.nan_to_num((values - low) / (high - low) if high - low > 1e-9 * abs(high) else 0 * values + 0.5).clip(
        0, 0.999
    )
    colours = np.where(np.isfinite(values), np.array(palette)[(shares * len(palette)).astype(int)], "")
    return Layer(
        title, caption, list(map(number, values)), colours.tolist(), palette, (number(low), number(high)), values, scale
    )


@dataclass
class Atlas:
    names: pd.Index  # of the nodes that can be picked, which are those on the canvas if there is one
    canvas: Canvas | None
    edges: str  # what the lines are
    level: float
    history: pd.DataFrame
    fitted: np.ndarray | None = None  # (3, time, node)
    ahead: np.ndarray | None = None  # likewise
    future: pd.Index | None = None
    focus: int = 0
    fitted_meaning: str = "the one-step-ahead prediction"
    layers: list[Layer] = field(default_factory=list)
    hops: list[Layer] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    variables: Variables = field(default_factory=Variables)  # `names` has the canvas's nodes once for each

    @property
    def nodes(self) -> pd.Index:
        return self.variables.nodes_of(self.names)

    def maps(self, layers: list[Layer]) -> list[Layer]:
        """A map of each layer for each variable, on a scale of its own."""
        if not self.variables:
            return layers
        return [
            self._of_variable(each, name, block)
            for each in layers
            for name, block in self.variables.named_blocks(len(self.names)).items()
        ]

    def _of_variable(self, layer: Layer, name: str, block: slice) -> Layer:
        values = layer.numbers[block]
        caption = layer.caption.replace(self.leaders(layer.numbers), self.leaders(values, self.nodes))
        return _layer(f"{layer.title}: {name}", caption, values, layer.scale)._replace(first=block.start)

    def _bands(self) -> np.ndarray:
        """(3, time, node) over the history and the forecast."""
        fitted = np.full((3, *self.history.shape), np.nan) if self.fitted is None else self.fitted
        return fitted if self.ahead is None else np.concatenate([fitted, self.ahead], axis=1)

    def _times(self) -> pd.Index:
        return self.history.index if self.future is None else self.history.index.append(self.future)

    def numbers(self) -> dict[str, Any]:
        """For the page's script. A value is one byte on its node's own scale, which is finer than the chart."""
        bands = self._bands()
        data = self.history.reindex(self._times()).to_numpy()
        series = np.concatenate([data[None], bands]).transpose(2, 0, 1)
        series[~np.isfinite(series)] = np.nan
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty series
            low, high = np.nanmin(series, axis=(1, 2)), np.nanmax(series, axis=(1, 2))
            # An explosive band must not flatten the data.
            room = np.nan_to_num(3 * (np.nanmax(data, axis=0) - np.nanmin(data, axis=0)))
            room[room == 0] = np.inf
            low, high = np.fmax(low, np.nanmin(data, axis=0) - room), np.fmin(high, np.nanmax(data, axis=0) + room)
        low, high = np.nan_to_num(low), np.nan_to_num(np.where(high > low, high, low + 1), nan=1.0)
        shares = ((series - low[:, None, None]) / (high - low)[:, None, None]).clip(0, 1)
        packed = np.where(np.isnan(shares), _NO_VALUE, np.round(shares * (_NO_VALUE - 1))).astype(np.uint8)
        return {
            "times": list(self._times().astype(str)),
            "seen": len(self.history),
            "nodes": len(self.nodes),
            "scales": np.column_stack([low, high]).tolist(),
            "series": [base64.b64encode(each.tobytes()).decode() for each in packed],
            "captions": [self.caption(node) for node in range(len(self.names))],
        }

    def caption(self, node: int) -> str:
        seen = self.history.iloc[:, node].dropna()
        last = f"It was {number(seen.iloc[-1])} in {seen.index.astype(str)[-1]}." if len(seen) else "It has no data."
        if self.ahead is None or self.future is None or np.isnan(self.ahead[0, -1, node]):
            return last
        median, lower, upper = map(number, self.ahead[:, -1, node])
        return f"{last} Forecast for {self.future.astype(str)[-1]}: {median} ({lower} to {upper})."

    def plot(self) -> "Figure":
        """The node in focus, for a reader without scripts."""
        figure, (axis,) = plots.grid([self.names[self.focus]], f"The data, with medians and {self.level:.0%} intervals")
        table = pd.DataFrame(self._bands()[..., self.focus].T, columns=["median", "lower", "upper"])
        table = table.assign(time=self._times())
        plots.band(axis, table[: len(self.history)], "median")
        if self.ahead is not None:
            plots.band(axis, table[len(self.history) :], "median", SIGNED[-1])
        axis.plot(plots.time_axis(axis, self.history.index), self.history.iloc[:, self.focus], ".", color=plots.INK)
        return figure

    def add_forecast(self, forecast: Forecast, shown: np.ndarray) -> None:
        self.ahead, self.future = by_node.forecast_bands(forecast, self.level)[..., shown], forecast.times
        when = forecast.times.astype(str)[-1]
        medians = self.ahead[0, -1]
        is_whole = not np.nan_to_num(medians % 1).any()  # small counts would then all look alike
        values = forecast.values[:, -1, shown].mean(axis=0) if is_whole else medians
        caption = f"Each node's {'mean' if is_whole else 'median'}."
        self.layers.append(_layer(f"The forecast for {when}", caption, values))

    def leaders(self, values: np.ndarray, names: pd.Index | None = None) -> str:
        known = np.nan_to_num(values, nan=-np.inf)
        if np.ptp(known) <= 1e-6 * np.abs(known).max() < np.inf:
            return "It is the same for every node."
        highest = (self.names if names is None else names)[np.argsort(-known, kind="stable")[:_TOLD]]
        return f"Highest: {', '.join(highest)}."


def _blank(
    history: pd.DataFrame,
    places: Places | None,
    edges: sparse.csr_array,
    meaning: str,
    level: float,
    focus: int,
    variables: Variables,
) -> tuple[Atlas, np.ndarray]:
    """With the data alone; and the series that it shows. `meaning` says what the `edges` are."""
    size = history.shape[1] // variables.count
    canvas = canvas_of(places, edges[:size, :size], focus % size)
    nodes = np.arange(min(size, _MOST_LISTED)) if canvas is None else canvas.nodes
    shown = variables.positions(nodes, history.shape[1])
    rows = min(_MOST_VALUES // len(shown), _MOST_STEPS)
    atlas = Atlas(history.columns[shown], canvas, meaning, level, history.iloc[-rows:, shown], variables=variables)
    atlas.focus = int((shown == focus).argmax())
    if len(nodes) < size:
        which = "the first" if canvas is None else f"those nearest to {history.columns[focus]} that can be drawn"
        atlas.notes.append(f"This shows {len(nodes):,} of the {size:,} nodes: {which}.")
    if rows < len(history):
        atlas.notes.append(f"A node's chart, and how well it fits, are of the last {counted(rows, 'time step')}.")
    return atlas, shown


def _add_flows(atlas: Atlas, flows: tuple[np.ndarray, np.ndarray], hops: np.ndarray) -> None:
    summed = (
        f"{'in the same variable ' * bool(atlas.variables)}along edges, summed over {by_node.STEPS_FOLLOWED} time steps"
    )
    captions = {
        "Who gives": f"What a unit shock to a node does to all nodes {summed}.",
        "Who receives": f"What unit shocks to all nodes do to a node {summed}.",
    }
    for (title, caption), values in zip(captions.items(), flows, strict=True):
        scale = (0.0, 0.0) if values.min() < 0 else None
        atlas.layers.append(_layer(title, f"{caption} {atlas.leaders(values)}", values, scale))
    for hop, values in enumerate(hops, 1):
        if values.any():
            least = 0.0 if atlas.variables else float(np.abs(values).max())
            atlas.hops.append(_layer(f"After {counted(hop, 'hop')}", "", values, (0.0, least)))
    atlas.notes.append(
        "Shocks are on the modelled scale, under the final mean dynamics. They show prediction, not proof of "
        "cause; 'spillover impulse' and 'spillover analyze' give intervals."
    )


def _add_predictions(atlas: Atlas, fit: Fit, shown: np.ndarray) -> None:
    if fit.panel.values.size > _MOST_MODELLED:
        atlas.notes.append("The panel is large, so its predictions are left out. 'spillover forecast' gives them.")
        return
    try:
        bands, misfit = by_node.one_step(fit, len(atlas.history), atlas.level)
        atlas.fitted = bands[..., shown]
        caption = "The size of the one-step errors, where 1 is what the model expects; above that it is too sure."
        title = "Where the model fits badly"
        atlas.layers.append(_layer(title, f"{caption} {atlas.leaders(misfit[shown])}", misfit[shown], (1.0, 0.5)))
        forecast = by_node.short_forecast(fit)
        atlas.add_forecast(forecast, shown)
        atlas.notes += [f"Of the forecast: {each}" for each in forecast.warnings]
    except InputError as error:
        atlas.notes.append(f"No forecast is shown. {error}")


def _add_rates(atlas: Atlas, fit: Fit, rates: np.ndarray) -> None:
    """From the (time, node) smoothed means."""
    noun, last = "level" if fit._posterior.family.is_continuous else "rate", fit.times.astype(str)[-1]
    meaning = "Each node's expected value without its noise, per unit of any exposure, given all the data."
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # nodes without a covariate
        usual = np.nanmean(rates, axis=0)
    change = rates[-1] - usual
    atlas.layers += [
        _layer(f"The smoothed {noun} in {last}", f"{meaning} {atlas.leaders(rates[-1])}", rates[-1]),
        _layer(f"The usual {noun}", f"The same, averaged over time. {atlas.leaders(usual)}", usual),
        _layer(f"Above or below the usual in {last}", f"Their difference. {atlas.leaders(change)}", change, (0.0, 0.0)),
    ]


def of_fit(fit: Fit, level: float) -> Atlas:
    edges, meaning = by_node.edges_of(fit)
    try:
        operator, refusal = by_node.mean_operator(fit), []
    except InputError as error:
        operator, refusal = None, [f"No shock is shown. {error}"]
    with np.errstate(over="ignore", invalid="ignore"):
        flows = None if operator is None else by_node.flows(operator, fit.panel._variables)
        is_linked = flows is not None and np.isfinite(flows).all() and np.abs(flows).max() > 1e-9
    focus = int(np.abs(flows[0] if flows and is_linked else edges.sum(axis=0)).argmax())
    atlas, shown = _blank(fit.panel.to_frame(), fit.panel.places, edges, meaning, level, focus, fit.panel._variables)
    atlas.notes += refusal
    if isinstance(fit._posterior, HasRates):
        _add_rates(atlas, fit, fit._posterior.rates(level)["mean"].to_numpy()[:, shown])
    if operator and flows and is_linked:
        units = scales_by_series(fit.panel)
        hops = by_node.spread(operator, focus) * units / units[focus]
        _add_flows(atlas, (flows[0][shown], flows[1][shown]), hops[:, shown])
        atlas.notes += fit._caveat_on_shocks(level)
    _add_predictions(atlas, fit, shown)
    return atlas


def of_effects(study: Counterfactual, level: float) -> Atlas:
    panel, scale = study.fit.panel, study._own_scale()
    table = study.summary(scale=scale, level=level)
    focus, edges = panel.nodes.get_loc(table.index[0]), sparse.csr_array(study._posterior.exposure.edges.T)
    history = panel.to_frame(scale=scale)
    atlas, _ = _blank(history, panel.places, edges, "the network's edges", level, focus, panel._variables)
    paths = study.paths(scale=scale, level=level).pivot(index="time", columns="node")
    atlas.fitted = np.array([paths[each].reindex_like(atlas.history) for each in ("median", "lower", "upper")])
    atlas.fitted_meaning = "the counterfactual of a treated or exposed node"
    table, step = table.reindex(atlas.names), panel.calendar.noun(panel.times)
    caption = "During the treatment. Controls are grey, since their effect is taken to be zero."
    averages = (table["mean"] / table["rows"].where(table["rows"] > 0)).to_numpy()
    atlas.layers.append(_layer(f"The average effect per {step}", caption, averages, (0.0, 0.0)))
    if table["relative"].notna().any():
        title = "The effect as a percentage of the counterfactual"
        atlas.layers.append(_layer(title, caption, 100 * table["relative"].to_numpy(), (0.0, 0.0)))
    return atlas


def _add_differences(atlas: Atlas, forecast: Forecast, given: np.ndarray, shown: np.ndarray) -> None:
    """Given values are left blank, since they would take up the whole scale."""
    differences = np.where(np.isnan(given), forecast.values.mean(axis=0) - forecast.free.values.mean(axis=0), np.nan)
    first, last = forecast.times.astype(str)[[0, -1]]
    spans = {f"in {last}": differences[-1]}
    if len(differences) > 1:
        spans = {f"on average from {first} to {last}": differences.mean(axis=0), f"in {first}": differences[0]} | spans
    caption = "The mean under the scenario, less the free forecast's. Nodes whose values were given are blank."
    for span, values in spans.items():
        has_both_signs = (values > 0).any() and (values < 0).any()  # or else half of the colours would be unused
        scale = (0.0, 0.0) if has_both_signs else None
        atlas.layers.append(_layer(f"The scenario's difference {span}", caption, values[shown], scale))


def of_forecast(forecast: Forecast, fit: Fit | None, level: float) -> Atlas:
    size = forecast.history.shape[1]
    edges, meaning = by_node.edges_of(fit) if fit else (sparse.csr_array((size, size)), "")
    focus = int(abs(edges).sum(axis=0).argmax())
    atlas, shown = _blank(forecast.history, forecast._places, edges, meaning, level, focus, forecast._variables)
    if forecast._scenario:
        _add_differences(atlas, forecast, forecast._scenario.given, shown)
    atlas.add_forecast(forecast, shown)
    return atlas
