"""The report's part on single nodes: maps of the network, and the numbers from which the page charts any node."""

import base64
import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.analysis.causal.counterfactual import Counterfactual
from spillover.data.errors import InputError, counted
from spillover.data.io.titles import Titles
from spillover.data.panel import Panel
from spillover.data.variables import Variables
from spillover.inference.display import plots
from spillover.inference.forecasting import Forecast
from spillover.inference.results.fit import Fit
from spillover.inference.wording.base import number
from spillover.models.core.posterior import HasRates
from spillover.models.selection.variables import scales_by_series
from spillover.reporting.maps import by_node
from spillover.reporting.maps.canvas import Canvas, canvas_of
from spillover.reporting.maps.layers import SIGNED, Layer
from spillover.reporting.units import unit_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What the chart of one node can draw on, which keeps the page near a megabyte.
_MOST_VALUES = 150_000
_MOST_STEPS = 400
_MOST_LISTED = 3500  # nodes
_MOST_MODELLED = 2 * 10**6  # observations, past which predicting them again would take longer than the fit
_NO_VALUE = 255  # the byte for a missing value, as in chart.js
_MOST_FORECASTS = 40_000  # nodes x horizons that are given as numbers
_TAME = 5  # times the largest observation, which no path that has exploded stays below
_RECENT = 52  # time steps at least before a forecast, in the chart on its page
_SMALL_COUNT = 2  # a typical median below which the medians of counts hide most differences
_TOLD = 3  # nodes named in a sentence


@dataclass
class Atlas:
    names: pd.Index  # of the nodes that can be picked, which are those on the canvas if there is one
    canvas: Canvas | None
    edges: str  # what the lines are
    level: float
    history: pd.DataFrame
    unit: str
    titles: Titles
    variables: Variables  # `names` has the canvas's nodes once for each
    fitted: np.ndarray | None = None  # (3, time, node)
    ahead: np.ndarray | None = None  # likewise
    future: pd.Index | None = None
    focus: int = 0
    fitted_meaning: str = "the one-step-ahead prediction"
    forecast_name: str = "The forecast"
    layers: list[Layer] = field(default_factory=list)
    hops: list[Layer] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def nodes(self) -> pd.Index:
        """As a reader knows them."""
        return self.variables.nodes_of(self.names).map(self.titles)

    def choices(self) -> list[tuple[int, str]]:
        """Each series' place and name, in the order of the names. A code is kept beside its name."""
        names = [name if self.titles(name) == name else f"{self.titles(name)}, code {name}" for name in self.names]
        return sorted(enumerate(names), key=lambda each: each[1].zfill(12 * each[1].isdecimal()).casefold())

    def maps(self, layers: list[Layer]) -> list[Layer]:
        """A map of each layer for each variable, on a scale of its own."""
        return [
            replace(
                each, title=each.title + f": {name}" * bool(name), values=each.values[..., block], first=block.start
            )
            for each in layers
            for name, block in self.variables.named_blocks(len(self.names)).items()
        ]

    def highest(self, layer: Layer) -> str:
        known = np.nan_to_num(layer.values, nan=-np.inf)
        if np.isfinite(known).all() and np.ptp(known) <= 1e-6 * np.abs(known).max():
            return "It is the same for every node."
        return f"Highest: {', '.join(self.nodes[np.argsort(-known, kind='stable')[:_TOLD]])}."

    def table(self) -> pd.DataFrame:
        """``map, time, node, value`` of all that the maps show."""
        named = {"name": self.names.map(self.titles)} if self.titles.of_nodes else {}
        tables = [
            pd.DataFrame({"map": layer.title, "time": time, "node": self.names, **named, "value": values})
            for layer in self.layers + self.hops
            for time, values in zip(layer.times or [""], layer.frames, strict=True)
        ]
        return pd.concat(tables or [pd.DataFrame(columns=["map", "time", "node", "value"])], ignore_index=True)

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
            "names": list(self.nodes),
            "centres": self.canvas.centres if self.canvas else [],
            "neighbours": self.canvas.neighbours if self.canvas else [],
            "layers": [
                {"palette": each.palette, "shades": each.shades, "texts": each.texts}
                for each in (self.maps(self.layers + self.hops) if self.canvas else [])
            ],
            "horizons": self._horizon_labels(),
            "forecasts": [self.forecast_of(node) for node in range(len(self.names))],
        }

    def _horizons(self) -> np.ndarray:
        """All of them, unless that would swell the page."""
        count = 0 if self.future is None else len(self.future)
        most = max(_MOST_FORECASTS // len(self.names), 2)
        return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))

    def _horizon_labels(self) -> list[str]:
        return [] if self.future is None else list(self.future.astype(str)[self._horizons()])

    def forecast_of(self, node: int) -> list[list[str]]:
        """The median and the interval's ends, by horizon."""
        if self.ahead is None:
            return []
        return [list(map(number, each)) for each in self.ahead[:, self._horizons(), node].T]

    def caption(self, node: int) -> str:
        seen, name = self.history.iloc[:, node].dropna(), self.titles(self.names[node])
        if seen.empty:
            return f"{name} has no data."
        return f"{name} was at {number(seen.iloc[-1])} in {seen.index.astype(str)[-1]}."

    def plot(self) -> "Figure":
        """The node in focus, for a reader without scripts."""
        figure, (axis,) = plots.grid(
            [self.titles(self.names[self.focus])], f"The data, with medians and {self.level:.0%} intervals"
        )
        table = pd.DataFrame(self._bands()[..., self.focus].T, columns=["median", "lower", "upper"])
        table = table.assign(time=self._times())
        plots.band(axis, table[: len(self.history)], "median")
        if self.ahead is not None:
            plots.band(axis, table[len(self.history) :], "median", SIGNED[-1])
        axis.plot(plots.time_axis(axis, self.history.index), self.history.iloc[:, self.focus], ".", color=plots.INK)
        return figure

    def add_forecast(self, forecast: Forecast, shown: np.ndarray) -> None:
        self.ahead, self.future = by_node.forecast_bands(forecast, self.level)[..., shown], forecast.times
        kept, labels = self._horizons(), self._horizon_labels()
        values, centre = self.ahead[0, kept], "median"
        # The medians of small counts would all look alike. But explosive paths spoil the means.
        are_small = not np.nan_to_num(values % 1).any() and np.median(np.nan_to_num(values)) < _SMALL_COUNT
        is_tame = np.nanmax(forecast.values) <= _TAME * max(forecast.history.max(axis=None), 1)
        if are_small and is_tame and not forecast.warnings:
            values, centre = forecast.values.mean(axis=0)[kept][:, shown], "mean"
        self.layers.append(
            Layer(self.forecast_name, f"Each node's {centre}. Units: {self.unit}.", values, times=labels)
        )
        if exposure := by_node.exposure_of(forecast):
            name, sizes = exposure
            rates = values / sizes[kept][:, shown]
            per = 10 ** max(int(np.ceil(-np.log10(np.nanmean(rates) or 1))), 0)
            caption = f"Each node's {centre}, per {f'{per:,}' if per > 1 else 'unit'} of {name}."
            self.layers.insert(-1, Layer(f"{self.forecast_name} as a rate", caption, per * rates, times=labels))
        if len(kept) < len(forecast.times):
            self.notes.append(f"The maps and a node's table show {len(kept)} of the {len(forecast.times):,} horizons.")


def _blank(
    panel: Panel, history: pd.DataFrame, scale: str, edges: sparse.csr_array, meaning: str, level: float, focus: int
) -> tuple[Atlas, np.ndarray]:
    """With the `history` alone; and the series that it shows. `meaning` says what the `edges` are."""
    variables, size = panel._variables, len(panel._sites)
    canvas = canvas_of(panel.places, edges[:size, :size], focus % size)
    nodes = np.arange(min(size, _MOST_LISTED)) if canvas is None else canvas.nodes
    shown = variables.positions(nodes, history.shape[1])
    rows = min(_MOST_VALUES // len(shown), _MOST_STEPS)
    wording = unit_of(panel, scale), panel._titles, variables
    atlas = Atlas(history.columns[shown], canvas, meaning, level, history.iloc[-rows:, shown], *wording)
    atlas.focus = int((shown == focus).argmax())
    if len(nodes) < size:
        which = "the first" if canvas is None else f"those nearest to {panel._titled[focus]} that can be drawn"
        atlas.notes.append(f"This shows {len(nodes):,} of the {size:,} nodes: {which}.")
    if rows < len(history):
        atlas.notes.append(f"A node's chart, and how well it fits, are of the last {counted(rows, 'time step')}.")
    return atlas, shown


def _add_flows(atlas: Atlas, flows: tuple[np.ndarray, np.ndarray], hops: np.ndarray) -> None:
    summed = (
        f"{'in the same variable ' * bool(atlas.variables)}along edges, summed over {by_node.STEPS_FOLLOWED} time steps"
    )
    captions = {
        "Total effect of a shock here": f"What a unit shock to a node does to all nodes {summed}.",
        "Total effect here of shocks everywhere": f"What unit shocks to all nodes do to a node {summed}.",
    }
    for (title, caption), values in zip(captions.items(), flows, strict=True):
        atlas.layers.append(Layer(title, caption, values, (0.0, 0.0) if values.min() < 0 else None, names_highest=True))
    for hop, values in enumerate(hops, 1):
        if values.any():
            least = 0.0 if atlas.variables else float(np.abs(values).max())
            atlas.hops.append(Layer(f"After {counted(hop, 'hop')}", "", values, (0.0, least)))
    atlas.notes.append(
        "Shocks are on the modelled scale, and follow every edge by its weight, at the last time step's mean "
        "coefficients. 'spillover impulse' and 'spillover analyze' average over the posterior instead, with intervals."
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
        atlas.layers.append(Layer(title, caption, misfit[shown], (1.0, 0.5), names_highest=True))
        forecast = by_node.short_forecast(fit)
        atlas.forecast_name = f"A rough forecast ({len(forecast.values)} paths)"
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
        Layer(f"The smoothed {noun} in {last}", meaning, rates[-1], names_highest=True),
        Layer(f"The usual {noun}", "The same, averaged over time.", usual, names_highest=True),
        Layer(f"Above or below the usual in {last}", "Their difference.", change, (0.0, 0.0), names_highest=True),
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
    atlas, shown = _blank(fit.panel, fit.panel.to_frame(), "transformed", edges, meaning, level, focus)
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
    atlas, _ = _blank(panel, history, scale, edges, "the network's edges", level, focus)
    paths = study.paths(scale=scale, level=level).pivot(index="time", columns="node")
    atlas.fitted = np.array([paths[each].reindex_like(atlas.history) for each in ("median", "lower", "upper")])
    atlas.fitted_meaning = "the counterfactual of a treated or exposed node"
    table, step = table.reindex(atlas.names), panel.calendar.noun(panel.times)
    caption = "During the treatment. Controls are grey, since their effect is taken to be zero."
    averages = (table["mean"] / table["rows"].where(table["rows"] > 0)).to_numpy()
    atlas.layers.append(Layer(f"The average effect per {step}", caption, averages, (0.0, 0.0)))
    if table["relative"].notna().any():
        title = "The effect as a percentage of the counterfactual"
        atlas.layers.append(Layer(title, caption, 100 * table["relative"].to_numpy(), (0.0, 0.0)))
    return atlas


def _add_differences(atlas: Atlas, forecast: Forecast, given: np.ndarray, shown: np.ndarray) -> None:
    """Given values are left blank, since they would take up the whole scale."""
    differences = np.where(np.isnan(given), forecast.values.mean(axis=0) - forecast.free.values.mean(axis=0), np.nan)
    has_both_signs = (differences > 0).any() and (differences < 0).any()  # or else half of the colours would be unused
    scale, times = (0.0, 0.0) if has_both_signs else None, atlas._horizon_labels()
    caption = "The mean under the scenario, less the free forecast's. Nodes whose values were given are blank."
    layers = [Layer("The scenario's difference", caption, differences[atlas._horizons()][:, shown], scale, times)]
    if len(differences) > 1:
        first, last = forecast.times.astype(str)[[0, -1]]
        title = f"The scenario's difference on average from {first} to {last}"
        layers.insert(0, Layer(title, caption, differences.mean(axis=0)[shown], scale))
    atlas.layers[:0] = layers


def of_forecast(forecast: Forecast, level: float) -> Atlas:
    panel = forecast._anchor.panel
    edges, meaning = (
        by_node.edges_of(forecast._fit) if forecast._fit else (sparse.csr_array((len(panel.nodes),) * 2), "")
    )
    focus, recent = (
        int(abs(edges).sum(axis=0).argmax()),
        forecast.history.iloc[-max(_RECENT, 4 * len(forecast.times)) :],
    )
    atlas, shown = _blank(panel, recent, forecast.scale, edges, meaning, level, focus)
    atlas.add_forecast(forecast, shown)
    if forecast._scenario:
        _add_differences(atlas, forecast, forecast._scenario.given, shown)
    return atlas
