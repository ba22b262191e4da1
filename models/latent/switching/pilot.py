"""A first fit by stochastic EM: draws of the slots, in turn with the network VAR's filter under the latest draw.

It is the filter method's estimate from the first rows, and it gives the exact sampler its start and its coordinates.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spillover.filters import slots as kernels
from spillover.filters.compiled import in_threads
from spillover.filters.densities import Density, cell_terms
from spillover.filters.regressions import NodeRegressions
from spillover.filters.slots import Slots, Targets
from spillover.models.latent.switching.design import EFFECT_SD, EdgePrior, NetworkTerm, SlotDesign
from spillover.models.latent.switching.tally import Tally, edge_weights
from spillover.models.network_var.posterior import NetworkPosterior
from spillover.models.network_var.state_space import StateSpace
from spillover.models.parts import factors
from spillover.models.posterior import EdgeWeights

_ROUNDS, _SWEEPS, _KEPT_SWEEPS, _FULL_SWEEPS = 2, 20, 60, 2
_TALLIED_EVERY = 6
_CHUNKS = 4  # of nodes, each with its own random numbers, so that the cores do not matter
_RARE_STATES, _PROMISE = 2.0, 3.0  # in a pool; and the inclusion that a unit of probability earns
_CLEAR = 3.5  # a t statistic


def _first_slots(design: SlotDesign, term: NetworkTerm, is_count: bool, rng: np.random.Generator) -> Slots:
    """Each target starts with the candidate that best predicts what its own past and the panel leave."""
    is_seen = ~np.isnan(term.cells.T)
    cells = factors.filled(np.log1p(term.cells.T) if is_count else term.cells.T)
    lags = term.lags[:-1].T
    mean = np.broadcast_to(cells.mean(axis=1, keepdims=True), cells.shape)
    errors = is_seen * NodeRegressions(np.stack([lags, mean], axis=1), is_seen).residuals(cells)
    errors, lags = (each / np.maximum(np.linalg.norm(each, axis=0), 1e-300) for each in (errors, lags))
    statistics = np.zeros(design.source_of.shape)
    for state, sources in enumerate(design.source_of.T):
        statistics[:, state] = np.einsum("tn,nt->n", errors, np.pad(lags.T, ((0, 1), (0, 0)))[sources])
    statistics *= np.sqrt(len(cells))
    # All share one coefficient, so the sign is that of the clear ones.
    statistics *= np.sign(statistics[np.abs(statistics) > _CLEAR].sum()) or 1.0
    paths = np.zeros((design.nodes, design.slot_count, len(cells)), dtype=np.int16)
    paths[:, 0] = statistics.argmax(axis=1)[:, None]
    return Slots(paths, rng.standard_gamma(kernels.WEIGHT_SHAPE, paths.shape[:2]))


def weights_of(design: SlotDesign, slots: Slots) -> sparse.csr_array:
    """(T, E) of one draw."""
    shares = slots.weights[..., None] * (slots.paths > 0)
    node, slot, row = np.nonzero(shares)
    edges = design.first_edge[node] + slots.paths[node, slot, row] - 1
    values = shares[node, slot, row] / shares.sum(axis=1)[node, row]
    return sparse.csr_array((values, (row, edges)), shape=(slots.paths.shape[2], len(design)))


def targets_under(
    design: SlotDesign, regression: NetworkPosterior, space: StateSpace, coefficients: np.ndarray
) -> tuple[Targets, Density]:
    """On the rows of `space`, at these (T, K) coefficients and the regression's estimates of the rest."""
    term, values, scaling = NetworkTerm.of(space), regression.values, space.scaling
    states = np.linalg.solve(scaling.basis, coefficients.T).T - scaling.reference
    predictor = space.predictor(values, states)
    variance = space.variances(values, regression.state.discounted)[-space.length :]
    if (widening := space.observations.whitening.widening) is not None:
        variance = variance * widening**2
    slope = coefficients[:, term.position]
    return term.targets(design, predictor - slope[:, None] * term.known, variance, slope), space.family.density(values)


def log_prior_of_paths(counts: np.ndarray, chances: np.ndarray, rate: float, starts: int) -> float:
    """From their `transitions`, of which `starts` entries are at the first row."""
    entered, kept = counts
    is_used = entered > 0
    own = chances[is_used]
    switches = entered.sum() - starts
    return float(entered[is_used] @ np.log(own) + kept[is_used] @ np.log1p(rate * (own - 1)) + switches * np.log(rate))


def _next_prior(design: SlotDesign, slots: Slots, prior: EdgePrior, rng: np.random.Generator) -> EdgePrior:
    """By a random-walk Metropolis step for each hyperparameter."""
    counts, parameters = (
        kernels.transitions(slots.paths, design.source_of.shape[1]),
        design.parameters(slots.paths.shape[2]),
    )

    def log_posterior(values: EdgePrior) -> float:
        total = log_prior_of_paths(counts, design.chances(values), values.switch_rate, slots.weights.size)
        for each in parameters.values():
            if each.is_free:
                total += each.prior.log_density(each.read(values)) + np.log(each.read(values) * (1 - each.read(values)))
        return total - values.edge_effect @ values.edge_effect / (2 * EFFECT_SD**2)

    current, size = log_posterior(prior), 3 / np.sqrt(slots.weights.size)
    steps = {"occupancy": 1.5 * size, "switch_rate": 0.5, "edge_effect": size / 2}
    free = [name for name, each in parameters.items() if each.is_free] + ["edge_effect"] * len(prior.edge_effect)
    for name in free * 2:
        value = getattr(prior, name)
        move = steps[name] * rng.standard_normal(np.shape(value))
        moved = value + move if name == "edge_effect" else 1 / (1 + (1 / value - 1) * np.exp(-move))
        if np.log(rng.random()) < (tried := log_posterior(prior._replace(**{name: moved}))) - current:
            prior, current = prior._replace(**{name: moved}), tried
    return prior


def _with_next_slope(targets: Targets, density: Density, slots: Slots, rng: np.random.Generator) -> Targets:
    """Shifted by a draw from Laplace's approximation. Held fixed, it would keep up edges that only chance had made."""
    column = kernels.column(slots, targets.lags, targets.source_of)
    _, score, weight = cell_terms(density, targets.cells, targets.base + targets.slope * column, targets.variance)
    information = np.sum(weight * column**2) + 1
    shift = (np.sum(score * column) - targets.slope.mean()) / information + rng.standard_normal() / np.sqrt(information)
    return targets._replace(slope=targets.slope + shift)


class Pilot:
    def __init__(self, design: SlotDesign, rng: np.random.Generator) -> None:
        self.design, self.rng = design, rng
        model = design.model.regression
        empty = sparse.csr_array((1, len(design)))
        space = StateSpace.of(model, design.with_network(empty, 0))
        self.first_row = space.start
        self.slots = _first_slots(design, NetworkTerm.of(space), space.family.is_count, rng)
        parameters = design.parameters(space.length)
        occupancy, rate = (float(each.initial()) for each in parameters.values())
        self.prior = EdgePrior(occupancy, rate, np.zeros(len(design.covariates)))
        self._promise = np.zeros(design.source_of.shape)  # each state's highest chance so far
        for _ in range(_ROUNDS):
            self.fit_regression()
            for index in range(_SWEEPS):
                self.sweep(is_full=index < _FULL_SWEEPS)
                if index % _TALLIED_EVERY == _FULL_SWEEPS:
                    tally = Tally(design, space.length, 1)
                    tally.add(self.density, self.targets, self.slots, self.prior, _CHUNKS)
                    self._promise = np.maximum(self._promise, design.by_state(tally.expected[1].max(axis=1), 1))
        self.fit_regression()

    def fit_regression(self) -> None:
        """Under the latest draw."""
        self.network = weights_of(self.design, self.slots)
        panel = self.design.with_network(self.network, self.first_row)
        regression = self.design.model.regression.filter(panel, "filter", self.rng, None)
        assert isinstance(regression, NetworkPosterior)
        self.regression = regression
        coefficients = regression.smoothed_table(0.9)["mean"].to_numpy()
        self.targets, self.density = targets_under(self.design, regression, regression.state_space(panel), coefficients)

    @property
    def inclusion(self) -> np.ndarray:
        """(N, S): the states that have shown promise are always in a pool, with a few of the others."""
        found = np.minimum(_RARE_STATES / np.maximum(self.design.degree, 1)[:, None] + _PROMISE * self._promise, 1)
        found[:, 0] = 1
        return found

    def sweep(self, is_full: bool = False) -> None:
        design, slots, chances = self.design, self.slots, self.design.chances(self.prior)
        inclusion = np.ones(chances.shape) if is_full else self.inclusion

        def of_chunk(nodes: np.ndarray, rng: np.random.Generator) -> None:
            kernels.sweep(self.density, self.targets, slots, chances, self.prior.switch_rate, inclusion, nodes, rng)

        in_threads(of_chunk, np.array_split(np.arange(design.nodes), _CHUNKS), self.rng.spawn(_CHUNKS))
        self.prior = _next_prior(design, slots, self.prior, self.rng)
        self.targets = _with_next_slope(self.targets, self.density, slots, self.rng)

    def averaged(self) -> "Averages":
        """Over some more sweeps."""
        design, slots = self.design, self.slots
        tally = Tally(design, slots.paths.shape[2], _TALLIED_EVERY)
        chances, weights, priors = np.zeros((*slots.weights.shape, design.source_of.shape[1])), 0 * slots.weights, []
        for _ in range(_KEPT_SWEEPS):
            self.sweep()
            tally.add(self.density, self.targets, slots, self.prior, _CHUNKS)
            chances[*np.indices(weights.shape), slots.paths[..., -1]] += 1 / _KEPT_SWEEPS
            weights += slots.weights / _KEPT_SWEEPS
            priors.append(self.prior)
        prior = EdgePrior(*(np.mean(each, axis=0) for each in zip(*priors, strict=True)))
        edges = edge_weights([tally])
        self._promise = np.maximum(self._promise, design.by_state(edges.probability.max(axis=0), 1))
        return Averages(edges, chances, weights, prior)


class Averages(NamedTuple):
    edges: EdgeWeights
    chances: np.ndarray  # (N, L, S) at the last row
    weights: np.ndarray  # (N, L)
    prior: EdgePrior
