"""A first fit of a switching network, by stochastic EM (Celeux and Diebolt 1985).

1. Start each target with the candidates that have the largest lagged partial correlations.
2. Fit the network VAR by its filter, given the current draw of the slots.
3. Sample the slots for a while, given that fit. Repeat from 2.
4. If the slots then switch all the time, start again under a stricter prior for their rate.

It is the filter method's estimate from the data of the first fit, and it gives the exact sampler its start and its
coordinates.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from spillover.filters.likelihoods.densities import Density, density_terms
from spillover.filters.slots.state import WEIGHT_SHAPE, Slots, Targets
from spillover.models.core.learned import EdgeWeights
from spillover.models.latent.switching.chain import SlotChain
from spillover.models.latent.switching.design import EdgePrior, NetworkTerm, SlotDesign
from spillover.models.latent.switching.edge_moments import EdgeSums, edge_weights
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.results.posterior import NetworkPosterior

# The lengths of the run trade the estimate's noise against time.
_ROUNDS = 2  # of steps 2 and 3
_STEPS = 30  # of the sampler in a round
_SEARCHING_STEPS = 4  # the first of those, which visit all the candidates often
_KEPT_STEPS = 100  # after the rounds, which are averaged
_SWEEPS = 3  # of the slots in a step
_SUMMED_EVERY = 10  # steps, between the costly sums of all edges' conditional probabilities
_THREADS = 4  # for those sums

_FIRST_SOURCES = 2  # a lone one has all the weight, and might be dropped for fitting worse than none
_LARGEST_T = 3.5  # t statistics are capped here in the first proposals, so that no candidate takes them all
_FAR_CLEARER = 1.5  # the ratio of negative to positive squared correlations from which the effect starts negative
# Per slot over the panel, past which the prior is tightened. Rewiring every node once takes under 2.
_MOST_REDRAWS = 2.5
_RESTRAINED = (
    "Left free, the edges switched all the time, as they do when they absorb noise that the model lacks. So "
    "switch_rate has a stricter prior, which keeps only the clearest switches. To use another, give it in priors."
)
_UNSURE_SIGN = (
    "The sign of the network's effect is unclear. The fit began from a positive one, though nodes opposed their best "
    "candidates a little more clearly than they followed them. If it may be negative, compare with `adjust=False`."
)


class Averages(NamedTuple):
    edges: EdgeWeights
    chances: np.ndarray  # (N, L, S) state probabilities at the last time step
    weights: np.ndarray  # (N, L)
    prior: EdgePrior


def _opposition(design: SlotDesign) -> float:
    """How much clearer the targets' best opposing candidates are than their best following ones."""
    lagged = design.correlations.lagged
    following, opposing = (np.sum(design.by_state(each, 0).max(axis=1) ** 2) for each in (lagged, -lagged))
    return opposing / max(following, 1e-300)


def _first_chain(design: SlotDesign, term: NetworkTerm, rng: np.random.Generator) -> SlotChain:
    """Each target starts with the candidates that best predict what its own past and the panel leave."""
    n_steps = len(term.known)
    # Net of the panel's mean, following some nodes is much like opposing the others, and following is the commoner.
    sign = -1 if _opposition(design) > _FAR_CLEARER else 1
    statistics = sign * design.correlations.lagged * np.sqrt(n_steps)
    paths = np.zeros((design.nodes, design.slot_count, n_steps), dtype=np.int16)
    best = np.argsort(-design.by_state(statistics, 0, -np.inf), axis=1)[:, :_FIRST_SOURCES]
    paths[:, :_FIRST_SOURCES] = np.where(best <= design.degree[:, None], best, 0)[..., None]
    slots = Slots(paths, rng.standard_gamma(WEIGHT_SHAPE, paths.shape[:2]))
    return SlotChain(design, term, slots, np.exp(statistics.clip(0, _LARGEST_T) ** 2 / 2), rng)


def weights_of(design: SlotDesign, slots: Slots) -> sparse.csr_array:
    """(T, E) of one draw."""
    shares = slots.weights[..., None] * (slots.paths > 0)
    node, slot, t = np.nonzero(shares)
    edges = design.first_edge[node] + slots.paths[node, slot, t] - 1
    values = shares[node, slot, t] / shares.sum(axis=1)[node, t]
    return sparse.csr_array((values, (t, edges)), shape=(slots.paths.shape[2], len(design)))


def targets_under(
    design: SlotDesign, regression: NetworkPosterior, space: StateSpace, coefficients: np.ndarray
) -> tuple[Targets, Density]:
    """On the time steps of `space`, at these (T, K) coefficients and the regression's estimates of the rest."""
    term, values, scaling = NetworkTerm.of(space), regression.values, space.scaling
    states = np.linalg.solve(scaling.basis, coefficients.T).T - scaling.reference
    predictor = space.predictor(values, states)
    variance = space.variances(values, regression.state.discounted)[-space.length :]
    if (widening := space.whitening.widening) is not None:
        variance = variance * widening**2
    slope = coefficients[:, term.position]
    targets = term.targets(design, predictor - slope[:, None] * term.known, variance, slope)
    return targets, space.observation.density(values)


def _with_next_slope(targets: Targets, density: Density, column: np.ndarray, rng: np.random.Generator) -> Targets:
    """With the coefficient redrawn by Laplace's approximation. Held fixed, it would sustain edges that chance made."""
    _, score, weight = density_terms(density, targets.response, targets.base + targets.slope * column, targets.variance)
    information = np.sum(weight * column**2) + 1
    shift = (np.sum(score * column) - targets.slope.mean()) / information + rng.standard_normal() / np.sqrt(information)
    return targets._replace(slope=targets.slope + shift)


def _add_matched(slots: Slots, counts: np.ndarray, weights: np.ndarray) -> None:
    """Add a draw's last states and weights to (N, L, S) and (N, L) sums. A slot's place means nothing, so each goes
    where its state has been most. Otherwise every slot would average to the same blend of the sources."""
    for node, states in enumerate(slots.paths[..., -1]):
        places, drawn = linear_sum_assignment(counts[node][:, states] ** 2, maximize=True)
        counts[node, places, states[drawn]] += 1
        weights[node, places] += slots.weights[node, drawn]


class Pilot:
    def __init__(self, design: SlotDesign, rng: np.random.Generator) -> None:
        self.design, self.rng = design, rng
        self.notes = [_UNSURE_SIGN] if 1 < _opposition(design) <= _FAR_CLEARER else []
        space = StateSpace.of(design.model.regression, design.with_network(sparse.csr_array((1, len(design))), 0))
        self.first_step = space.start
        term = NetworkTerm.of(space)
        first_numbers = rng.bit_generator.state
        self._search(term)
        if "switch_rate" not in design.model.priors and self.chain.prior.switch_rate * space.length > _MOST_REDRAWS:
            self.design = design.restrained(space.length)
            self.notes.append(_RESTRAINED)
            rng.bit_generator.state = first_numbers  # as if the model had come with that prior
            self._search(term)
        self.fit_regression()

    def _search(self, term: NetworkTerm) -> None:
        self.chain = _first_chain(self.design, term, self.rng)
        for _ in range(_ROUNDS):
            self.fit_regression()
            expected = np.zeros((2, len(term.known), len(self.design)), dtype=np.float32)
            for index in range(_STEPS):
                self._step(is_searching=index < _SEARCHING_STEPS)
                if index % _SUMMED_EVERY == _SEARCHING_STEPS:
                    self.chain.add_chances(expected, _THREADS)
                    self.chain.favour(expected[1].max(axis=0))

    def fit_regression(self) -> None:
        """Under the latest draw."""
        self.network = weights_of(self.design, self.chain.slots)
        panel = self.design.with_network(self.network, self.first_step)
        regression = self.design.model.regression.filter(panel, "filter", self.rng, None)
        assert isinstance(regression, NetworkPosterior)
        self.regression = regression
        coefficients = regression.smoothed_table(0.9)["mean"].to_numpy()
        self.targets, self.density = targets_under(self.design, regression, regression.state_space(panel), coefficients)

    def _step(self, is_searching: bool = False) -> None:
        self.chain.advance(self.density, self.targets, _SWEEPS, is_tuning=True, is_searching=is_searching)
        self.targets = _with_next_slope(self.targets, self.density, self.chain.column, self.rng)

    def averaged(self) -> Averages:
        """Over some more steps."""
        design, slots = self.design, self.chain.slots
        sums = EdgeSums(self.chain, _SUMMED_EVERY)
        chances, weights, priors = np.zeros((*slots.weights.shape, design.source_of.shape[1])), 0 * slots.weights, []
        for _ in range(_KEPT_STEPS):
            self._step()
            sums.add(self.chain, _THREADS)
            _add_matched(slots, chances, weights)
            priors.append(self.chain.prior)
        prior = EdgePrior(*(np.mean(each, axis=0) for each in zip(*priors, strict=True)))
        edges = edge_weights(design, [sums])
        self.chain.favour(edges.probability.max(axis=0))
        return Averages(edges, chances / _KEPT_STEPS, weights / _KEPT_STEPS, prior)


def reference_pilot(design: SlotDesign) -> Pilot:
    """The one whose network gives the PyMC model its coordinates, and so the same for every seed."""
    return Pilot(design, np.random.default_rng(0))
