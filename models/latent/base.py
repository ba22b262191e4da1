"""What every fit of a latent network has, whether its edges drift or switch: the edges' weights at each time step, and
a network VAR given one estimate of the network."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, counted
from spillover.data.panel import Panel
from spillover.models.core.learned import EdgeWeights
from spillover.models.core.origins import Origin, OriginRequest
from spillover.models.core.posterior import Paths
from spillover.models.core.summaries import of_draws
from spillover.models.latent.options import LatentOptions
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.forecasting import forecast
from spillover.models.network_var.forecasting.simulator import ForecastStart
from spillover.models.network_var.results.extended import ExtendedPosterior
from spillover.models.parts.past import Past, Spreader, StepInputs

MOMENTS = ("mean", "sd", "probability")  # the fields of `EdgeWeights` that run over time
_LIKELY = 0.1  # the probability, in some chain, from which an edge counts in the comparison of the chains
DISAGREEMENT = 0.3  # the gap between chains in an edge's probability that could change whether it is selected
_MOST_DISAGREEING = 0.02  # the share of the likely edges that may have such a gap, as some will by chance


def disagreement(probabilities: np.ndarray) -> tuple[str, list[str]]:
    """How far the chains differ on the (chain, edge) probabilities, and any warning."""
    likely = probabilities.max(axis=0) > _LIKELY
    apart = int((np.ptp(probabilities, axis=0) > DISAGREEMENT).sum())
    figure = f"{apart} of {counted(int(likely.sum()), 'likely edge')}"
    if apart <= _MOST_DISAGREEING * likely.sum():
        return figure, []
    return figure, [
        f"The chains disagree on {figure}, by over {DISAGREEMENT} in probability. Take more `draws`, or "
        "list fewer candidates; sources that move alike are hard to tell apart."
    ]


def edge_variables(edges: EdgeWeights, prefix: str) -> dict[str, Any]:
    return {f"{prefix}_{name}": (("time", "edge"), getattr(edges, name)) for name in MOMENTS}


def saved_moments(arrays: xr.Dataset, prefix: str) -> list[np.ndarray]:
    return [arrays[f"{prefix}_{name}"].to_numpy() for name in MOMENTS]


class JointDraws(NamedTuple):
    """Where a forecast's paths start."""

    space: StateSpace
    start: ForecastStart
    networks: Iterator[Spreader]  # each path's own: at the last time step, and then at each later one


@dataclass(frozen=True, eq=False, kw_only=True)
class LearnedPosterior(ExtendedPosterior):
    model: LatentOptions
    edge_weights: EdgeWeights

    @abstractmethod
    def with_network(self, panel: Panel) -> Panel:
        """With the estimated network as its own. Any later time steps keep the last one."""

    @abstractmethod
    def joint_draws(self, panel: Panel, count: int, rng: np.random.Generator) -> JointDraws: ...

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        self.regression.require_no_extra_term("forecast")
        space, start, networks = self.joint_draws(panel, count, rng)

        def drawn(steps: Iterable[StepInputs], n_incomplete: int, past: Past, rng: np.random.Generator) -> Any:
            last = next(networks)
            for t, inputs in enumerate(steps):
                yield inputs._replace(networks={"network": last if t < n_incomplete else next(networks)})

        return forecast.with_diagnostics(forecast.onward(space, start, horizon, rng, drawn, **options))

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        return super().origins(self.with_network(panel), request, rng)

    def modelled(self, panel: Panel) -> np.ndarray:
        return super().modelled(self.with_network(panel))

    def learned_network(self, filtered: bool = False) -> EdgeWeights:
        if filtered:
            remedy = '`method="filter"`' if self.model.switches else '`rewiring="switch"` and `method="filter"`'
            raise InputError(f"NUTS samples the edges given all the data, so has no filtered results. Use {remedy}.")
        return self.edge_weights

    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        self.learned_network(filtered)  # which may refuse
        return super().tables(level, filtered)

    def summary_with(self, draws: xr.Dataset, names: Iterable[str], level: float) -> xr.Dataset:
        """The regression's summary, then those of the `names` that were sampled, and the edge covariates' effects."""
        named = {name: draws[name] for name in names if name in draws}
        for index, name in enumerate(self.labels["edge_covariate"]):
            named[f"edge_effect[{name}]"] = draws["edge_effect"][..., index]
        own = [of_draws(each, level).expand_dims(parameter=[name]) for name, each in named.items()]
        return xr.concat([self.regression.summary(level), *own], "parameter")

    def to_arrays(self) -> xr.Dataset:
        return super().to_arrays().assign(edge_variables(self.edge_weights, "weight"))
