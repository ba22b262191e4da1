"""The joint posterior, which is the product of the nodes' and the edges'."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.models.core.findings import Finding
from spillover.models.core.origins import Origin, OriginRequest
from spillover.models.core.posterior import FilteredPosterior, Paths, SampledPosterior
from spillover.models.core.summaries import entries
from spillover.models.edges.joint.forecast import FittedEdges, NetworkSimulator
from spillover.models.network_var.filtering.rolling_origin import with_future
from spillover.models.network_var.results.extended import ExtendedPosterior, fields_around
from spillover.models.network_var.results.kalman_posterior import OnlinePosterior
from spillover.models.network_var.results.posterior import NetworkPosterior
from spillover.models.network_var.sampling.nuts import NutsPosterior
from spillover.models.parts.past import Past, StepInputs

_NOTE = "The evidence is of the nodes given the edges, whose model was fitted by the filter."


@dataclass(frozen=True, eq=False, kw_only=True)
class JointPosterior(ExtendedPosterior):
    edges: FittedEdges

    @classmethod
    def of(cls, nodes: NetworkPosterior, edges: FittedEdges, **own: Any) -> Self:
        labels = nodes.labels | {"edge_term": edges.posterior.labels["coefficient"]}
        joint = cls(**fields_around(nodes, labels=labels), edges=edges, **own)
        return joint.with_messages(notes=[_NOTE], warnings=edges.warnings)

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        simulator = NetworkSimulator(self.edges, panel)
        known_until = simulator.pairs.network.times
        if known_until is not None and known_until[-1] > panel.times[-1]:
            paths = super().simulate(panel, horizon, count, rng, **options)
            return paths._replace(notes=[*paths.notes, "The future network was given, so it was not simulated."])

        def networks(steps: Iterable[StepInputs], n_incomplete: int, past: Past, rng: np.random.Generator) -> Any:
            return with_future(steps, n_incomplete, simulator.future(len(panel.times), past, count, rng))

        return self.regression.simulate_on(networks, panel, horizon, count, rng, options)

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        return self.regression.origins(panel, request, rng, NetworkSimulator(self.edges, panel).future)

    def step_densities(self, draws: xr.Dataset, hidden: np.ndarray | None) -> np.ndarray:
        return self.regression.step_densities(draws, hidden)

    def pymc_variables(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        return self.regression.pymc_variables(draws, rng)

    def impute(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.regression.impute(count, rng)

    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        edges = self.edges.posterior
        table = edges.tables(level, filtered)["coefficients"].transpose("time", "coefficient")
        time, term = np.indices(table["mean"].shape).reshape(2, -1)
        time = time + edges.first_step - self.first_step
        columns = {str(name): each.to_numpy().ravel() for name, each in table.items()}
        of_edges = entries(time=time, edge_term=term, **columns).isel(entry=time >= 0)
        return super().tables(level, filtered) | {"edge_coefficients": of_edges}

    def findings(self, level: float) -> list[Finding]:
        return super().findings(level) + self.edges.posterior.findings(level)

    def diagnostics(self) -> dict[str, str]:
        evidence = self.edges.evidence
        return {"Log evidence of the edges": f"{evidence.value:.2f} ± {evidence.se:.2f}; the joint one is the sum"}

    def to_arrays(self) -> xr.Dataset:
        of_edges = self.edges.to_arrays()
        return super().to_arrays().assign(of_edges).assign_attrs(of_edges.attrs)


class FilteredJoint(JointPosterior, FilteredPosterior):
    regression: OnlinePosterior

    def advance(self, panel: Panel, rng: np.random.Generator) -> Self:
        nodes = replace(self.regression, evidence=self.evidence, warnings=self.warnings).advance(panel, rng)
        assert isinstance(nodes, OnlinePosterior)
        return self.of(nodes, self.edges.advance(panel, rng))


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledJoint(JointPosterior, SampledPosterior):
    regression: NutsPosterior

    def propose(self, draws: xr.Dataset, panel: Panel, rng: np.random.Generator) -> tuple[xr.Dataset, np.ndarray]:
        return self.regression.propose(draws, panel, rng)

    def log_prior(self, draws: xr.Dataset) -> xr.Dataset:
        return self.regression.log_prior(draws)

    def with_draws(self, draws: xr.Dataset, panel: Panel) -> Self:
        edges = self.edges.advance(panel, np.random.default_rng(0))
        return self.of(self.regression.with_draws(draws, panel), edges, draws=draws)
