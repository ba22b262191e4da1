"""`NodesAndEdges`: a network VAR whose network is modelled too, so that forecasts simulate it."""

import json
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import count as counting
from typing import Any, Self

import numpy as np
import xarray as xr

from spillover.data.covariates import Covariate
from spillover.data.errors import InputError, listing
from spillover.data.panel import Panel
from spillover.models import noises
from spillover.models.base import Estimate, Evidence, Extension, Paths, Plan, as_tuple, entries
from spillover.models.edges.dyads import Dyads
from spillover.models.edges.model import DynamicEdges
from spillover.models.evolutions import EVOLUTIONS
from spillover.models.families import FAMILIES
from spillover.models.network_var import record, simulation
from spillover.models.network_var.model import NetworkVAR
from spillover.models.network_var.rolling import Simulator, cap_for
from spillover.models.network_var.tracking import Timeline, Tracker, with_future
from spillover.models.origins import Origin, Pass
from spillover.models.priors import Values
from spillover.models.terms import Past, Row, Spreader, spread_by_path

_PREFIX, _MOST_NUMBERS = "edge_", 5 * 10**7  # draws x pairs


@dataclass(frozen=True, kw_only=True, repr=False)
class NodesAndEdges(NetworkVAR):
    """A `NetworkVAR`, with its options, joined to `DynamicEdges` for the panel's changing network. With Gaussian edges
    and ``lags=0`` this is Theorem 3.5 of Papamichalis, Ruane and Papamichalis (2025).

    A row's edges come first, and then its nodes given them, so the two posteriors are independent. The edges' is
    always the filter's. The evidence is that of the nodes given the edges.

    Parameters
    ----------
    edges
        The model of the edges.
    edge_covariates
        Names of the panel's other networks, whose weights are regressors of the edges.
    feedback
        Let an edge depend on the last values of its two nodes.
    """

    takes_irregular_rows = False

    edges: DynamicEdges = field(default_factory=DynamicEdges)
    edge_covariates: Sequence[str] = ()
    feedback: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "edge_covariates", as_tuple(self.edge_covariates))
        if not isinstance(self.edges, DynamicEdges) or EVOLUTIONS[self.edges.evolution].breaks:
            raise InputError("edges must be a DynamicEdges without breaks, such as DynamicEdges(family='poisson').")
        if self.stages is not None or self.copula == "network":
            raise InputError("Stages and the network copula need a given network. Drop them.")
        if self.link == "additive" and FAMILIES[self.edges.family].is_continuous:
            raise InputError("Gaussian edges can be negative, which the additive link cannot take. Change one of them.")

    @property
    def side_networks(self) -> Sequence[str]:
        return self.edge_covariates

    def options(self) -> dict[str, Any]:
        return super().options() | {"edges": self.edges.options()}

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Self:
        return super().from_options(options | {"edges": DynamicEdges.from_options(options["edges"])})

    def _joined(self, nodes: Estimate, panel: Panel, earlier: Estimate | None, rng: np.random.Generator) -> Estimate:
        side = Side(self, panel, earlier)
        found = (
            self.edges.advance(side.estimate, side.pairs, rng)
            if earlier
            else self.edges.filter(side.pairs, "filter", rng, None)
        )
        state = found.state.rename({name: f"{_PREFIX}{name}" for name in (*found.state.dims, *found.state)})
        assert found.evidence
        rest = {"first_row": found.first_row, "labels": found.labels, "is_directed": side.dyads.is_directed}
        rest |= {
            "evidence": [found.evidence.value, found.evidence.se, found.evidence.method],
            "warnings": found.warnings,
        }
        return replace(
            nodes,
            state=nodes.state.assign(state).assign_attrs(edges=json.dumps(rest)),
            labels=nodes.labels | {"edge_term": found.labels["coefficient"]},
            notes=[*nodes.notes, "The evidence is of the nodes given the edges, whose model was fitted by the filter."],
            warnings=nodes.warnings + [f"For the edges: {each}" for each in found.warnings],
        )

    def filter(self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None) -> Estimate:
        return self._joined(super().filter(panel, method, rng, executor), panel, None, rng)

    def train(self, panel: Panel, rng: np.random.Generator) -> Estimate:
        return self._joined(super().train(panel, rng), panel, None, rng)

    def advance(self, estimate: Estimate, panel: Panel, rng: np.random.Generator) -> Estimate:
        return self._joined(super().advance(estimate, panel, rng), panel, estimate, rng)

    def plan(self, panel: Panel, extend: Extension | None) -> Plan:
        _ = Side(self, panel, None).pairs  # refused before the wait, if at all
        plan = super().plan(panel, extend)
        return plan._replace(finish=lambda draws, rng: self._joined(plan.finish(draws, rng), panel, None, rng))

    def with_draws(self, estimate: Estimate, draws: xr.Dataset, panel: Panel) -> Estimate:
        return self._joined(super().with_draws(estimate, draws, panel), panel, estimate, np.random.default_rng(0))

    def simulate(
        self, estimate: Estimate, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any
    ) -> Paths:
        side = Side(self, panel, estimate)
        if side.network.times[-1] > panel.times[-1]:
            paths = super().simulate(estimate, panel, horizon, count, rng, **options)
            return paths._replace(notes=[*paths.notes, "The future network was given, so it was not simulated."])

        def networks(
            rows: Iterator[Row], draws: Values, waiting: int, past: Past, rng: np.random.Generator
        ) -> Iterator[Row]:
            return with_future(rows, waiting, side.future(len(panel.times), past, count, rng))

        return simulation.simulate(self, estimate, panel, horizon, count, rng, networks, **options)

    def origins(self, estimate: Estimate, panel: Panel, wanted: Pass, rng: np.random.Generator) -> Iterator[Origin]:
        timeline = Timeline(self._problem(estimate, panel), wanted.hidden)
        return Tracker(timeline, record.values_of(estimate), rng, Side(self, panel, estimate).future).origins(wanted)

    def tables(self, estimate: Estimate, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        edges = _edge_estimate(estimate)
        table = self.edges.tables(edges, level, filtered)["coefficients"].transpose("time", "coefficient")
        time, term = np.indices(table["mean"].shape).reshape(2, -1)
        time, columns = (
            time + edges.first_row - estimate.first_row,
            {str(name): each.to_numpy().ravel() for name, each in table.items()},
        )
        return super().tables(estimate, level, filtered) | {
            "edge_coefficients": entries(time=time, edge_term=term, **columns).isel(entry=time >= 0)
        }

    def findings(self, estimate: Estimate, panel: Panel, level: float) -> list[str]:
        return super().findings(estimate, panel, level) + self.edges.findings(_edge_estimate(estimate), panel, level)

    def checks(self, estimate: Estimate) -> dict[str, str]:
        evidence = _edge_estimate(estimate).evidence
        assert evidence
        return {"Log evidence of the edges": f"{evidence.value:.2f} ± {evidence.se:.2f}; the joint one is the sum"}

    def describe(self) -> str:
        return f"{super().describe()}, joined to {FAMILIES[self.edges.family].title} edges"


def _edge_estimate(estimate: Estimate) -> Estimate:
    rest, state = json.loads(estimate.state.attrs["edges"]), estimate.state
    state = state[[name for name in state if str(name).startswith(_PREFIX)]]
    state = state.rename({name: str(name).removeprefix(_PREFIX) for name in (*state.dims, *state)})
    return Estimate(
        rest["first_row"], rest["labels"], state, evidence=Evidence(*rest["evidence"]), warnings=rest["warnings"]
    )


class Side:
    """The edges' side of the joint model, on one panel."""

    def __init__(self, model: NodesAndEdges, panel: Panel, fitted: Estimate | None) -> None:
        names = [name for name in panel.networks if name not in model.edge_covariates]
        if len(names) != 1 or set(model.edge_covariates) - set(panel.networks):
            raise InputError(
                "The panel needs one network to model, beside the edge covariates; it has "
                f"{listing(panel.networks) or 'none'}."
            )
        self.model, self.panel, self.fitted = model, panel, fitted
        self.network: Any = panel.networks[names[0]]
        self.dyads = Dyads.of(self.network, json.loads(fitted.state.attrs["edges"])["is_directed"] if fitted else None)

    @cached_property
    def estimate(self) -> Estimate:
        assert self.fitted
        return _edge_estimate(self.fitted)

    def _ends(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return (
            self.dyads.ends(np.log1p(values) if FAMILIES[self.model.family].is_count else values)
            if self.model.feedback
            else {}
        )

    @cached_property
    def pairs(self) -> Panel:
        panel, shifts = self.panel, {name: self.panel.networks[name] for name in self.model.edge_covariates}
        weights = np.unique(np.concatenate([each.data for each in self.network.matrices]))
        if self.model.edges.family == "bernoulli" and (
            len(weights) > 1 or not (self.network.normalize or weights == 1)
        ):
            raise InputError(
                "Bernoulli edges cannot forecast the network's weights. Drop them, or choose poisson or gaussian edges."
            )
        if not (np.diff(np.flatnonzero(panel.times.isin(self.network.times))) == 1).any():
            raise InputError(
                "The joint model needs the network at the panel's own times, row after row. List it so, or "
                "take it as given."
            )
        pairs = self.dyads.panel(self.network, panel.times, self.model.edges.family == "bernoulli", shifts)
        pairs.covariates |= {
            name: Covariate(each, panel.times[1:]) for name, each in self._ends(panel.values[:-1]).items()
        }
        return pairs

    @cached_property
    def tracker(self) -> Tracker:
        problem = self.model.edges._problem(self.estimate, self.pairs)
        return Tracker(Timeline(problem), record.values_of(self.estimate), np.random.default_rng(0))

    def future(self, end: int, past: Past, count: int, rng: np.random.Generator) -> Iterator[Spreader]:
        """Each path's networks from the row `end` on. `past` is the nodes', which grows as they are simulated."""
        tracker, dyads = self.tracker, self.dyads
        if count > (most := _MOST_NUMBERS // len(dyads.source)):
            raise InputError(
                f"Simulating {len(dyads.source):,} pairs of nodes allows {most:,} draws. Take fewer (--draws)."
            )
        simulator = Simulator(tracker.problem, tracker.draws(end), count, rng, cap_for(tracker.timeline.largest[end]))
        known, own_past, states = (
            tracker.timeline.rows[end - 1],
            tracker.timeline.completed(end),
            tracker.states(end, count, rng),
        )
        ends = (dyads.source, dyads.target) if dyads.is_directed else (np.hstack(dyads[:2]), np.hstack(dyads[1::-1]))
        for position in counting(end):
            row = known._replace(position=position, covariates=known.covariates | self._ends(past.recent[0]))
            states = simulator.moved(states, row)
            cells = simulator.row(
                own_past, row, tracker.problem.linear_coefficients(states), noises.future_sd(simulator.draws, 1, rng)[0]
            ).cells
            own_past.push(cells)
            yield partial(spread_by_path, *ends, np.tile(cells, 2 - dyads.is_directed), self.network.normalize)
