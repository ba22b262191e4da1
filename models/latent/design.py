"""A latent network's candidate edges, knots and priors on a given panel."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, ndtri, softmax

from spillover.data.errors import InputError, counted, listing, with_near_matches
from spillover.data.network import Network
from spillover.data.panel import Panel
from spillover.models.latent.options import EDGE_PARAMETERS, LatentOptions
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.parts.past import spread
from spillover.models.parts.priors import Parameter, Prior, override
from spillover.models.parts.terms import NodeTerm

# Free logits, stored weights (knots x edges), and the work of one gradient (rows x edges).
MOST_LOGITS, MOST_WEIGHTS, MOST_WORK = 50_000, 120_000, 6_000_000
_EMPTY = -1e4  # the logit of a slot without a candidate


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
        if name not in self.panel.networks:
            raise InputError(
                f"The panel has no network {with_near_matches([name], self.panel.networks)}. It has "
                f"{listing(self.panel.networks) or 'none'}; give it to the panel, as in network={{'{name}': edges}}."
            )
        if len(self.panel.networks[name].matrices) > 1:
            raise InputError(f"'{name}' changes over time; candidates and edge covariates cannot. Drop its times.")
        return self.panel.networks[name].matrices[0]

    def _covariate(self, name: str) -> np.ndarray:
        values = self._matrix(name)[self.target, self.source]
        if np.ptp(values) == 0:
            raise InputError(f"The edge covariate '{name}' is the same for every candidate edge. Drop it.")
        return values

    @cached_property
    def covariates(self) -> np.ndarray:
        """(P, E), standardised."""
        columns = [
            (each - each.mean()) / (each.std() or 1) for each in map(self._covariate, self.model.edge_covariates)
        ]
        return np.reshape(columns, (len(columns), len(self)))

    @property
    def notes(self) -> list[str]:
        notes = [
            f"The edge covariate '{name}' is not given for {counted(absent, 'candidate edge')}, and is 0 there."
            for name in self.model.edge_covariates
            if name in self.panel.networks and (absent := int((self._covariate(name) == 0).sum()))
        ]
        if unused := [
            name for name in self.panel.networks if name not in (self.model.candidates, *self.model.edge_covariates)
        ]:
            notes.append(f"The panel's {listing(unused)} was not used; candidates or edge_covariates can name it.")
        if self.model.rank is not None:
            notes.append("In forecasts and updates each low-rank logit drifts on by itself. This is an approximation.")
        return notes


class CandidateEdges(Candidates):
    """Those of a drifting network."""

    def _require_room(self, edges: int) -> None:
        self._require_at_most(edges, MOST_WEIGHTS, "candidate edges, counting for each node as many as any has")

    def _require_at_most(self, size: int, limit: int, what: str, remedy: str = "") -> None:
        if size > limit:
            raise InputError(
                f"This latent network has {size:,} {what}, and past {limit:,} sampling would not finish. Let its "
                "edges switch (rewiring='switch', --rewiring switch), which scales far better; or list fewer "
                "candidate edges (candidates, --candidates)"
                + (remedy or "; at this size low-rank logits (rank, --rank) are not enough.")
            )

    def require_feasible(self, rows: int) -> None:
        knots = len(self.knots(rows))
        rank = self.model.rank
        fewer = ", take fewer knots (knots, --knots)"
        self._require_at_most(rows * self.slots.size, MOST_WORK, "weights over all rows")
        self._require_at_most(
            knots * self.slots.size,
            MOST_WEIGHTS,
            "weights at its knots",
            f"{fewer}, or both; low-rank logits (--rank) alone are not enough.",
        )
        free = knots * len(self) if rank is None else (knots + 1) * self.nodes * rank
        self._require_at_most(free, MOST_LOGITS, "free logits", f"{fewer}, or use low-rank logits (rank, --rank).")

    def knots(self, rows: int, sampled: int | None = None) -> np.ndarray:
        """Evenly spaced over the `sampled` rows, then as densely over any later ones."""
        sampled = sampled or rows
        count = sampled if self.model.knots == "all" else min(int(self.model.knots), sampled)
        knots = np.linspace(0, sampled - 1, count).round()
        if count == 1 or rows == sampled:
            return knots
        later = int(np.ceil((rows - sampled) * (count - 1) / (sampled - 1)))
        return np.append(knots, np.linspace(sampled - 1, rows - 1, later + 1)[1:].round())

    def labels(self, knots: np.ndarray, first_step: int) -> dict[str, list[str]]:
        nodes = self.panel.nodes
        return {
            "knot": list(self.panel.times.astype(str)[first_step + knots.astype(int)]),
            "edge": list(nodes[self.source] + " -> " + nodes[self.target]),
            "edge_covariate": list(self.model.edge_covariates),
        }

    def parameters(self, rows: int) -> dict[str, Parameter]:
        found = [Parameter("logit_sd", Prior("log-normal", median=self._sparse_sd(), sigma=0.3))]
        if len(self.knots(rows)) > 1:
            found.append(Parameter("edge_drift_sd", Prior("half-normal", scale=2 / np.sqrt(rows))))
        return override(found, {name: prior for name, prior in self.model.priors.items() if name in EDGE_PARAMETERS})

    def _sparse_sd(self) -> float:
        """The sd of logits at which a typical row has `sources` effective sources, 1 / sum(w^2). A row with few
        candidates is asked for at most two thirds of them."""
        count = int(np.median(self.degree[self.degree > 1]))
        sds = np.geomspace(0.2, 10, 200)
        typical = ndtri((np.arange(count) + 0.625) / (count + 0.25))  # Blom's normal scores
        effective = 1 / (softmax(np.outer(sds, typical), axis=1) ** 2).sum(axis=1)
        return float(np.interp(-min(self.model.sources, count * 2 / 3), -effective, sds))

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
        """The panel with this network alone: (E,) weights, or (T, E) for the rows from `first_step`."""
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
    for t, (past, row) in enumerate(space.design.walk(space.start)):
        for index, term in enumerate(terms.values()):
            own[index, t] = term.own(past)
            known[index, t] = spread(row.networks["network"], own[index, t])
    return [
        NetworkColumn(k, values, np.nan_to_num(column), 1.0 if columns[k].nodes is None else columns[k].nodes)
        for k, values, column in zip(terms, own, known, strict=True)
    ]
