"""A latent network's candidate edges, knots and priors on a given panel."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, ndtri, softmax

from spillover.data.errors import InputError, counted, listing, require_within
from spillover.data.network import Network
from spillover.data.panel import Panel
from spillover.models.latent.options import EDGE_PARAMETERS, LatentOptions
from spillover.models.latent.tails import gaussian_warnings
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.options import named_network
from spillover.models.parts.past import spread
from spillover.models.parts.priors import Parameter, Prior, override
from spillover.models.parts.terms.basic import NodeTerm

# Past these sizes NUTS would not finish on a drifting network.
MOST_LOGITS = 50_000  # free parameters
MOST_WEIGHTS = 120_000  # stored for each draw: knots x edges
MOST_WORK = 6_000_000  # of one gradient: time steps x edges

_EMPTY = -1e4  # the logit of a slot without a candidate, whose weight is then exactly zero
_LOGIT_SD_SIGMA = 0.3  # of the log-normal prior about the sd that `sources` implies; narrow, so that `sources` matters
_TOTAL_DRIFT = 2  # the prior's scale for a logit's drift over the whole panel, which is enough to replace a source
_MOST_SOURCES_SHARE = 2 / 3  # of a node's candidates; asking for all of them would force equal weights
_SD_GRID = np.geomspace(0.2, 10, 200)  # of the logits, from nearly equal weights to a single source
_TOO_LARGE = (
    'Past that, sampling would not finish. Let the edges switch (`rewiring="switch"`), which scales far better; or '
    "list fewer `candidates`"
)


class Candidates(ABC):
    """The E candidates, ordered by target and then by source. The kernels hold them in (C, N) slots."""

    def __init__(self, model: LatentOptions, panel: Panel) -> None:
        self.model = model
        self.panel = panel
        self.nodes = len(panel.nodes)
        if self.nodes < 3:
            raise InputError("A latent network needs at least three series, so that a node has sources to choose from.")
        if model.candidates is None:
            self._require_room(self.nodes * (self.nodes - 1))
        allowed = 1 - np.eye(self.nodes) if model.candidates is None else self._matrix(model.candidates)
        self.target, self.source = sparse.csr_array(allowed).sorted_indices().nonzero()
        self.degree = np.bincount(self.target, minlength=self.nodes)
        if self.degree.max() < 2:
            raise InputError("No node has two candidate sources, so there is nothing to learn. Use NetworkVAR.")
        self._require_room(int(self.degree.max()) * self.nodes)
        self.slot = np.arange(len(self.target)) - (self.degree.cumsum() - self.degree)[self.target]
        self.slots = np.full((self.degree.max(), self.nodes), float(self.nodes))
        self.slots[self.slot, self.target] = self.source

    @abstractmethod
    def _require_room(self, edges: int) -> None:
        """Refuse so many candidates, if they are too many."""

    def __len__(self) -> int:
        return len(self.target)

    def _matrix(self, name: str) -> sparse.csr_array:
        return named_network(self.panel, name).matrices[0]

    def _covariate(self, name: str) -> np.ndarray:
        values = self._matrix(name)[self.target, self.source]
        if np.ptp(values) == 0:
            raise InputError(f"The edge covariate '{name}' is the same for every candidate edge. Drop it.")
        return values

    @cached_property
    def covariates(self) -> np.ndarray:
        """(P, E), standardised."""
        given = map(self._covariate, self.model.edge_covariates)
        columns = [(each - each.mean()) / (each.std() or 1) for each in given]
        return np.reshape(columns, (len(columns), len(self)))

    @cached_property
    def warnings(self) -> list[str]:
        return gaussian_warnings(self.panel) if self.model.family == "gaussian" else []

    @property
    def notes(self) -> list[str]:
        notes = [
            f"The edge covariate '{name}' is not given for {counted(absent, 'candidate edge')}, and is 0 there."
            for name in self.model.edge_covariates
            if name in self.panel.networks and (absent := int((self._covariate(name) == 0).sum()))
        ]
        if unused := [name for name in self.panel.networks if name not in self.model.named_networks]:
            notes.append(f"The panel's {listing(unused)} was not used; `candidates` or `edge_covariates` can name it.")
        if self.model.rank is not None:
            notes.append("In forecasts and updates each low-rank logit drifts on by itself. This is an approximation.")
        return notes


def _require_at_most(
    size: int, limit: int, what: str, remedy: str = "; low-rank logits (`rank`) are not enough."
) -> None:
    require_within("A drifting latent network", {what: (size, limit)}, _TOO_LARGE + remedy)


class CandidateEdges(Candidates):
    """Those of a drifting network."""

    def _require_room(self, edges: int) -> None:
        _require_at_most(edges, MOST_WEIGHTS, "candidate edges, counting for each node as many as any has")

    def require_feasible(self, n_steps: int) -> None:
        knots, rank = len(self.knots(n_steps)), self.model.rank
        _require_at_most(n_steps * self.slots.size, MOST_WORK, "weights over all time steps")
        remedy = ", take fewer `knots`, or both; low-rank logits (`rank`) alone are not enough."
        _require_at_most(knots * self.slots.size, MOST_WEIGHTS, "weights at its knots", remedy)
        free = knots * len(self) if rank is None else (knots + 1) * self.nodes * rank
        _require_at_most(free, MOST_LOGITS, "free logits", ", take fewer `knots`, or use low-rank logits (`rank`).")

    def knots(self, n_steps: int, sampled: int | None = None) -> np.ndarray:
        """Evenly spaced over the `sampled` time steps, then as densely over any later ones."""
        sampled = sampled or n_steps
        count = sampled if self.model.knots == "all" else min(int(self.model.knots), sampled)
        knots = np.linspace(0, sampled - 1, count).round()
        if count == 1 or n_steps == sampled:
            return knots
        later = int(np.ceil((n_steps - sampled) * (count - 1) / (sampled - 1)))
        return np.append(knots, np.linspace(sampled - 1, n_steps - 1, later + 1)[1:].round())

    def labels(self, knots: np.ndarray, first_step: int) -> dict[str, list[str]]:
        nodes = self.panel.nodes
        return {
            "knot": list(self.panel.times.astype(str)[first_step + knots.astype(int)]),
            "edge": list(nodes[self.source] + " -> " + nodes[self.target]),
            "edge_covariate": list(self.model.edge_covariates),
        }

    def parameters(self, n_steps: int) -> dict[str, Parameter]:
        found = [Parameter("logit_sd", Prior("log-normal", median=self._sparse_sd(), sigma=_LOGIT_SD_SIGMA))]
        if len(self.knots(n_steps)) > 1:
            found.append(Parameter("edge_drift_sd", Prior("half-normal", scale=_TOTAL_DRIFT / np.sqrt(n_steps))))
        return override(found, {name: prior for name, prior in self.model.priors.items() if name in EDGE_PARAMETERS})

    def _sparse_sd(self) -> float:
        """The sd of the logits at which a typical row of W has `sources` effective sources, 1 / sum(w^2)."""
        count = int(np.median(self.degree[self.degree > 1]))
        typical = ndtri((np.arange(count) + 0.625) / (count + 0.25))  # Blom's normal scores
        effective = 1 / (softmax(np.outer(_SD_GRID, typical), axis=1) ** 2).sum(axis=1)
        return float(np.interp(-min(self.model.sources, count * _MOST_SOURCES_SHARE), -effective, _SD_GRID))

    @cached_property
    def _edge_in_slot(self) -> np.ndarray:
        edge = np.zeros(self.slots.shape, dtype=int)
        edge[self.slot, self.target] = np.arange(len(self))
        return edge

    def to_slots(self, logits: Any) -> Any:
        """(..., E) to (..., C, N); arrays and tensors alike."""
        is_filled = self.slots < self.nodes
        if is_filled.all():
            return logits.reshape((*logits.shape[:-1], self.nodes, len(self.slots))).swapaxes(-1, -2)
        return logits[..., self._edge_in_slot] * (1.0 * is_filled) + _EMPTY * ~is_filled

    def normalised(self, logits: np.ndarray) -> np.ndarray:
        """(..., E) logits as log weights."""
        return logits - logsumexp(self.to_slots(logits), axis=-2)[..., self.target]

    def with_weights(self, weights: np.ndarray, first_step: int = 0) -> Panel:
        """The panel with this network alone: (E,) weights, or (T, E) for the time steps from `first_step`."""
        shape, panel = (self.nodes, self.nodes), self.panel
        matrices = [sparse.csr_array((row, (self.target, self.source)), shape=shape) for row in np.atleast_2d(weights)]
        times = panel.times[first_step:][: len(weights)] if weights.ndim > 1 else None
        network = Network(matrices[0]).replaced(nodes=panel.nodes, times=times, matrices=matrices, notes=[])
        return panel.with_networks({"network": network})


class NetworkColumn(NamedTuple):
    position: int
    values: np.ndarray  # (T, N) what each node contributes as a source
    known: np.ndarray  # (T, N) the column under the state space's own network
    nodes: Any  # 1 for the members of its group


def network_columns(space: StateSpace) -> list[NetworkColumn]:
    """The columns of the regression that the latent network changes."""
    columns = space.design.columns
    terms = {k: each.term for k, each in enumerate(columns) if isinstance(each.term, NodeTerm) and each.term.network}
    own, known = np.empty((2, len(terms), space.length, space.nodes))
    for t, (past, inputs) in enumerate(space.design.walk(space.start)):
        for index, term in enumerate(terms.values()):
            own[index, t] = term.own(past)
            known[index, t] = spread(inputs.networks["network"], own[index, t])
    return [
        NetworkColumn(k, values, np.nan_to_num(column), 1.0 if columns[k].nodes is None else columns[k].nodes)
        for k, values, column in zip(terms, own, known, strict=True)
    ]
