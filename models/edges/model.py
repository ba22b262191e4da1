"""`DynamicEdges`: the edges of a changing network as a regression with moving coefficients."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spillover.data.covariates import align_groups
from spillover.data.errors import InputError, listing
from spillover.data.network import Network, is_edge_list
from spillover.data.panel import Panel
from spillover.data.readers import read_keyed, read_networks
from spillover.data.screening.problems import Problem
from spillover.models.core.findings import Finding, Interval
from spillover.models.edges.design import ARROWS, Dyads
from spillover.models.edges.propensities import Propensity, propensities
from spillover.models.network_var.model import NetworkVAR
from spillover.models.network_var.results.posterior import NetworkPosterior
from spillover.models.options import as_tuple, with_options_of
from spillover.models.parts.evolutions import EVOLUTIONS
from spillover.models.parts.families import FAMILIES
from spillover.models.parts.terms.basic import Term


@dataclass(frozen=True)
class EdgeEffect(Finding):
    """A regressor's coefficient at the last time step."""

    name: str
    estimate: Interval
    time: str


@dataclass(frozen=True)
class InterceptRange(Finding):
    """The lowest and the highest of the nodes' propensities, or of the communities' intercepts."""

    is_by_node: bool
    extremes: list[tuple[str, Interval]]
    time: str


@dataclass(frozen=True)
class InterceptOnly(Finding):
    mean: float


def _is_network(data: Any) -> bool:
    return isinstance(data, Network) or (isinstance(data, pd.DataFrame) and is_edge_list(data))


@with_options_of(NetworkVAR)
@dataclass(frozen=True, kw_only=True, repr=False)
class DynamicEdges(NetworkVAR):
    """Section 2.6.1 of Papamichalis, Ruane and Papamichalis (2025): g(E a_ijt) = x_ijt' eta_t.

    It is a `NetworkVAR`, with the same options, whose series are the pairs of nodes. An edge depends on its own lag,
    on that of its reverse, and on the mean lags of the edges with the same source and with the same target. The
    family is ``"bernoulli"`` for whether an edge exists, or ``"poisson"``, ``"gaussian"`` and so on for its weight.

    `fit` and `update` take an edge list with a ``time`` column. Given the nodes' communities, as in `panel`, each pair
    of communities is a group, so ``by_group="intercept"`` gives it an intensity that moves.

    Parameters
    ----------
    propensities_against
        Give each other node a moving propensity to have edges, relative to this one's; with directions, one as a
        source and one as a target. With communities' intensities, name a node of each.
    """

    methods = ("filter", "nuts")
    against_variables = "its series are the edges of one network"

    family: str = "bernoulli"
    propensities_against: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "propensities_against", as_tuple(self.propensities_against))
        super().__post_init__()
        if self.propensities_against and {"all", Propensity.kind} & set(self.by_group):
            raise InputError("A node has one propensity in all groups. Name the other terms in by_group.")

    def terms(self, panel: Panel) -> list[Term]:
        if not self.propensities_against:
            return super().terms(panel)
        return [*super().terms(panel), *propensities(panel, self.propensities_against, "intercept" in self.by_group)]

    def panel(self, network: Any, covariates: Mapping[str, Any] | None = None, *, groups: Any = None) -> Panel:
        """The panel of the pairs of nodes.

        Parameters
        ----------
        network
            An edge list with a ``time`` column.
        covariates
            Networks by name, whose weights, such as distances, become regressors.
        groups
            Each node's community: a mapping, or a table or a file with the columns ``node`` and ``group``.

        Returns
        -------
        Panel
        """
        network = read_networks(network)
        dyads = Dyads.of(network)
        aligned = {
            name: each.aligned(dyads.nodes, network.times, dyads.nodes[:0])
            for name, each in read_networks(covariates or {}).items()
        }
        notes: list[str] = []
        if groups is not None:
            table = read_keyed(groups) if isinstance(groups, str | os.PathLike) else groups
            groups = align_groups(table, dyads.nodes, dyads.nodes[:0], notes)
        pairs = dyads.panel(network, network.times, self.family == "bernoulli", aligned, groups)
        pairs.input_notes += notes
        return pairs

    def remedy_for(self, problem: Problem) -> str:
        return "Check the weights in the edge list, and correct or rescale them there."

    def as_panel(self, data: Any) -> Panel:
        return self.panel(data) if _is_network(data) else super().as_panel(data)

    def as_rows(self, rows: Any, panel: Panel) -> Any:
        listed = read_keyed(rows) if isinstance(rows, str | os.PathLike) else rows
        if not _is_network(listed):
            return super().as_rows(rows, panel)
        edges = read_networks(listed).to_frame()
        is_directed = "reverse" in panel.networks
        if "time" not in edges:
            raise InputError("New edges need a 'time' column. Add it.")
        forward = edges["source"] + ARROWS[is_directed] + edges["target"]
        backward = edges["target"] + ARROWS[is_directed] + edges["source"]
        names = forward if is_directed else forward.where(forward.isin(panel.nodes), backward)
        if len(unknown := names[~names.isin(panel.nodes)]):
            raise InputError(f"The fit has no pair {listing(unknown)}. To add nodes, fit again.")
        edges = edges.assign(pair=names, weight=1.0 if self.family == "bernoulli" else edges["weight"])
        return edges.pivot_table("weight", "time", "pair", fill_value=0.0).reindex(columns=panel.nodes, fill_value=0.0)

    def adjustment(self, panel: Panel) -> None:
        """Its networks only relate edges to each other, so there is no spillover to judge."""

    def interpret(self, posterior: NetworkPosterior, level: float) -> list[Finding]:
        last = posterior.summary(level).to_dataframe()
        when = posterior.times.astype(str)[-1]
        columns = posterior.design.columns
        blocks = [each.name for each in columns if each.term.is_intercept and each.nodes is not None]
        nodes = [each.name for each in columns if isinstance(each.term, Propensity)]
        slopes = set(posterior.labels["coefficient"]) - {"intercept", *blocks, *nodes}
        ordered = sorted(slopes, key=lambda each: (each != "own_lag1", each))
        found: list[Finding] = [EdgeEffect(name, Interval.of(last.loc[name]), when) for name in ordered]
        for names in filter(None, (blocks, nodes)):
            extremes = last["mean"][names].idxmin(), last["mean"][names].idxmax()
            found.append(InterceptRange(names is nodes, [(str(k), Interval.of(last.loc[k])) for k in extremes], when))
        return found or [InterceptOnly(last["mean"].iloc[0])]

    def describe(self) -> str:
        return f"{FAMILIES[self.family].title} edges with {EVOLUTIONS[self.evolution].title}"
