"""A switching network's slots and priors on a given panel."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betaincinv

from spillover.data.errors import require_within
from spillover.data.network import Network
from spillover.data.panel import Panel
from spillover.filters.slots.prior import Hyperprior, fresh_chances
from spillover.filters.slots.state import Targets
from spillover.models.latent.design import Candidates
from spillover.models.latent.options import SWITCH_PARAMETERS
from spillover.models.latent.switching.edge_covariates import DERIVED_COVARIATES, PairCorrelations
from spillover.models.latent.switching.regression import NetLag
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.parts.priors import Parameter, Prior, override

_MOST_EDGE_STEPS = 3 * 10**7  # time steps x candidates, of which a fit keeps several arrays
_MOST_STATES = 32_000  # candidates of one node, since a slot's state is a 16-bit integer
_SPARE_SLOTS = 2  # beyond `sources`, so that a node can have more than is typical
_PANELS_PER_REDRAW = 5.0  # by default a slot is redrawn in one panel of so many: switches are rare a priori
_STRICT_PANELS_PER_REDRAW = 2.0  # the same under the stricter prior, but for all the slots together
_NEGLIGIBLE = 1e-3  # a mean weight below it is left out of the regression's network, which keeps that sparse

# The plain PyMC model has a fixed number of fresh draws, which must exceed any that it will meet.
_UNHEARD_OF = 1e-6  # the prior probability of a higher rate than it allows for
_FRESH_DRAWS = 6  # for each slot, at least
_SPARE_DRAWS = 20  # in all, for the chance variation of a small network


class EdgePrior(NamedTuple):
    """Numbers, or tensors."""

    occupancy: Any  # the probability that a fresh draw is a source; in results, its mean over the slots
    switch_rate: Any  # of fresh draws, per slot and time step
    edge_effect: Any  # (P,)


class SlotDesign(Candidates):
    def _require_room(self, edges: int) -> None:
        limits = {
            "time steps x candidate edges": (edges * len(self.panel.times), _MOST_EDGE_STEPS),
            "candidates of one node": (edges // self.nodes, _MOST_STATES),
        }
        require_within("A switching network", limits, "List fewer candidate edges (`candidates`).")

    @property
    def slot_count(self) -> int:
        return int(np.ceil(self.model.sources)) + _SPARE_SLOTS

    @cached_property
    def first_edge(self) -> np.ndarray:
        return np.append(0, self.degree.cumsum())

    @cached_property
    def source_of(self) -> np.ndarray:
        """(N, S): the node in each state; N in the empty one, and in those that pad."""
        return np.column_stack([np.full(self.nodes, self.nodes), self.slots.T]).astype(np.int64)

    def state_of(self, sources: np.ndarray) -> np.ndarray:
        """The inverse, for (..., N, L) nodes."""
        targets = np.arange(self.nodes)[:, None]
        edges = np.searchsorted(self.target * self.nodes + self.source, targets * self.nodes + sources)
        return np.where(sources < self.nodes, edges - self.first_edge[targets] + 1, 0).astype(np.int16)

    def most_fresh_draws(self, n_steps: int) -> int:
        """The number for which the plain PyMC model has room: far more than its prior or an ordinary fit has."""
        slots, rate = self.nodes * self.slot_count, self.parameters(n_steps)["switch_rate"]
        high = betaincinv(*map(rate.prior.arguments.get, "ab"), 1 - _UNHEARD_OF) if rate.is_free else rate.prior
        return int(min(slots * (n_steps - 1), slots * max(2 * high * n_steps, _FRESH_DRAWS) + _SPARE_DRAWS))

    def require_room_for(self, switches: int, n_steps: int) -> None:
        limits = {"switches in a draw": (switches, self.most_fresh_draws(n_steps))}
        require_within("The PyMC form of this model", limits, "Give switch_rate a prior that allows for so many.")

    def by_state(self, values: np.ndarray, empty: Any, padding: float = 0.0) -> np.ndarray:
        """(E,) values as (N, S)."""
        found = np.full(self.source_of.shape, padding)
        found[:, 0] = empty
        found[self.target, self.slot + 1] = values
        return found

    def parameters(self, n_steps: int) -> dict[str, Parameter]:
        found = [
            Parameter("occupancy", Prior("beta", a=1.0, b=1.0), is_fraction=True),
            Parameter("switch_rate", Prior("beta", a=1.0, b=_PANELS_PER_REDRAW * n_steps), is_fraction=True),
        ]
        return override(found, {name: prior for name, prior in self.model.priors.items() if name in SWITCH_PARAMETERS})

    def slot_occupancy(self, n_steps: int) -> Parameter:
        return replace(self.parameters(n_steps)["occupancy"], name="slot_occupancy", dim="slot", size=self.slot_count)

    def restrained(self, n_steps: int) -> "SlotDesign":
        """With a prior for the rate that grows with the places where a switch could be, so that the switches cannot
        make each other likely."""
        prior = Prior("beta", a=1.0, b=_STRICT_PANELS_PER_REDRAW * self.nodes * self.slot_count * n_steps)
        return SlotDesign(replace(self.model, priors={**self.model.priors, "switch_rate": prior}), self.panel)

    @cached_property
    def correlations(self) -> PairCorrelations:
        return PairCorrelations.of(self)

    def _covariate(self, name: str) -> np.ndarray:
        if name in DERIVED_COVARIATES and name not in self.panel.networks:
            return getattr(self.correlations, name)
        return super()._covariate(name)

    def _fractions(self, n_steps: int) -> list[Parameter]:
        """In the order of the sampler's vector."""
        parameters = self.parameters(n_steps)
        return [parameters["switch_rate"], *[parameters["occupancy"]] * self.slot_count]

    def hyperprior(self, n_steps: int) -> Hyperprior:
        shapes = [
            (each.prior.arguments["a"], each.prior.arguments["b"]) if each.is_free else (np.nan, np.nan)
            for each in self._fractions(n_steps)
        ]
        return Hyperprior(np.array(shapes, dtype=float), np.ascontiguousarray(self.covariates), self.first_edge)

    def first_values(self, n_steps: int) -> np.ndarray:
        return np.hstack([*(each.initial() for each in self._fractions(n_steps)), np.zeros(len(self.covariates))])

    def chances(self, prior: EdgePrior) -> np.ndarray:
        """(N, S) probabilities of a fresh draw, in a slot of the mean occupancy."""
        values = np.hstack([prior.switch_rate, np.full(self.slot_count, prior.occupancy), prior.edge_effect])
        return fresh_chances(self.hyperprior(1), values, self.source_of.shape[1])[:, 0].copy()

    def labels(self) -> dict[str, list[str]]:
        return {"edge_covariate": list(self.model.edge_covariates)}

    def thinned(self, weights: np.ndarray) -> sparse.csr_array:
        """(T, E) mean weights, without the negligible."""
        return sparse.csr_array(np.where(weights > _NEGLIGIBLE, weights, 0), dtype=float)

    def with_network(self, weights: sparse.csr_array, first_step: int) -> Panel:
        """The panel with (T, E) `weights` from `first_step` on as its only network. The last holds from then on."""
        shape, panel, matrices = (self.nodes, self.nodes), self.panel, []
        for start, end in zip(weights.indptr[:-1], weights.indptr[1:], strict=True):
            edges = weights.indices[start:end]
            starts = np.searchsorted(self.target[edges], np.arange(self.nodes + 1))
            matrices.append(sparse.csr_array((weights.data[start:end], self.source[edges], starts), shape=shape))
        times = panel.times[first_step:][: len(matrices)]
        network = Network(sparse.csr_array(([1.0], ([0], [1])), shape=shape))
        changes = {"nodes": panel.nodes, "times": times, "matrices": matrices[: len(times)], "notes": []}
        return panel.with_networks({"network": network.replaced(normalize=False, **changes)})


class NetworkTerm(NamedTuple):
    """The regression's one network term on a state space's time steps."""

    position: int
    lags: np.ndarray  # (N + 1, T) as `Targets` has them
    known: np.ndarray  # (T, N) its column under the state space's own network
    response: np.ndarray  # (N, T)

    @classmethod
    def of(cls, space: StateSpace) -> "NetworkTerm":
        position = int(space.design.is_network.argmax())
        term = space.design.columns[position].term
        assert isinstance(term, NetLag)
        lags, known = np.zeros((space.nodes + 1, space.length)), np.empty((space.length, space.nodes))
        for t, (past, inputs) in enumerate(space.design.walk(space.start)):
            lags[:-1, t], known[t] = term.net(past, inputs), term.column(past, inputs)
        return cls(position, np.nan_to_num(lags), np.nan_to_num(known), space.data.response.T.copy())

    def targets(self, design: SlotDesign, base: np.ndarray, variance: np.ndarray, slope: np.ndarray) -> Targets:
        """From the (T, N) predictor without this term, and variances that broadcast to that."""
        variance = np.broadcast_to(variance, base.shape)
        arrays = self.response, base.T.copy(), variance.T.copy()
        return Targets(*arrays, np.array(slope), self.lags, design.source_of, design.first_edge)
