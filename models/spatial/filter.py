"""One pass of any of the six filters for spatial weights (Liu, Caporin and Paterlini 2022).

The state x_t holds the weights and any own lags, and follows a random walk. The observation equation is one of

    M2:  y_t = a_t y_{t-1} + (I - W_t)^-1 e_t                    likelihood, particle, variational
    M1:  y_t = a_t y_{t-1} + (W_t + ... + W_t^K) y_t + e_t       kalman, extended, ensemble

The three Gaussian filters expand each time step's log likelihood to a quadratic in x_t, and have a Kalman smoother. The
three sampling filters are summarised by their moments at each time step, and each weight is smoothed on its own.

All give the same marginals. `weights` turns those into each edge's mean, sd and probability. The data identify a link,
the mean of an edge and its reverse, far better than its direction, so the probability is that of the link's sign.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from spillover.data.errors import InputError
from spillover.filters.spatial.sparsity import Margins, sharpen
from spillover.filters.walks import ensemble, gaussian, particle, variational
from spillover.filters.walks.particle import Proposal
from spillover.filters.walks.walk import GaussianState, smooth_margins
from spillover.models.spatial.state_space import SpatialStateSpace

_TUNING_PARTICLES = 10  # of variational SMC's ascent; in the paper's table 5, more do not help
_LEAST_OVERLAP = 5  # time steps at which two series are both observed, below which their link gets a probability of 0.5
_TRIAL_RUNS = 4  # of small ensembles, whose spread shows the evidence's Monte Carlo error
_TRIAL_SHRINKAGE = 20  # each is this many times smaller, so that together they add little to the cost
_LEAST_TRIAL = 10  # members, the fewest that the model allows

type Watcher = Callable[[int, GaussianState], None]  # is called with each time step's filtered state


class SamplerDiagnostics(NamedTuple):
    """Each is None unless the filter has it."""

    ensemble_error: np.ndarray | None = None  # of the log evidence
    effective_share: np.ndarray | None = None  # (T,) of the particles
    founders: np.ndarray | None = None  # the effective number of first particles with descendants
    gaussian_evidence: np.ndarray | None = None  # the Gaussian filter's, to set the particles' against
    bound: np.ndarray | None = None  # (iteration,) of variational SMC


class SpatialPass(NamedTuple):
    """The marginals are of the layout's means: (T, 2 E + K)."""

    filtered: Margins
    smoothed: Margins
    coordinates: np.ndarray  # (T, B, n) filtered
    log_evidence: float
    last: GaussianState
    diagnostics: SamplerDiagnostics = SamplerDiagnostics()


def _by_gaussian(space: SpatialStateSpace, rng: np.random.Generator, watch: Watcher) -> SpatialPass:
    layout, walk = space.layout, space.walk
    updates: list[Any] = []
    variances = []
    for state, update in space.filtered():
        watch(len(updates), state)
        updates.append(update)
        variances.append(layout.variances(state.covariance))
    coordinates = np.array([update.mean for update in updates])
    smoothed = Margins(
        layout.means(gaussian.smooth(walk, updates).means),
        gaussian.smooth_variances(walk, updates, state, lambda _, each: layout.variances(each)),
    )
    filtered = Margins(layout.means(coordinates), np.array(variances))
    return SpatialPass(filtered, smoothed, coordinates, space.log_evidence(updates), state)


def _tuned(space: SpatialStateSpace, rng: np.random.Generator) -> tuple[Proposal, np.ndarray]:
    """As in the paper, the first state is proposed as narrowly as an innovation."""
    if not space.values.state_sd:
        raise InputError("Variational SMC shifts the state's innovations, so `state_sd` cannot be 0. Raise it.")
    if space.model.own_lag and space.has_gaps.any():
        sum(1 for _ in space.filtered())  # fills the missing lags
    width = min(space.values.state_sd / space.values.prior_sd, 1.0)
    iterations = space.model.iterations
    return variational.tune(space.walk, space.scored, len(space.observed), width, _TUNING_PARTICLES, iterations, rng)


def _from_samples(space: SpatialStateSpace, samples: Iterable[tuple[np.ndarray, float]], watch: Watcher) -> SpatialPass:
    """From each time step's equally weighted members, and its log density."""
    layout = space.layout
    found = []
    for t, (members, log_density) in enumerate(space.explained(iter(samples))):
        state = GaussianState.of_sample(members)
        watch(t, state)
        space.fill_lags(t, state.mean)
        found.append((state.mean, layout.variances(state.covariance), log_density))
    coordinates, variances, log_densities = map(np.array, zip(*found, strict=True))
    filtered = Margins(layout.means(coordinates), variances)
    smoothed = Margins(*smooth_margins(*filtered, layout.variances(space.walk.step_covariance)))
    return SpatialPass(filtered, smoothed, coordinates, float(log_densities.sum()), state)


def _by_ensemble(space: SpatialStateSpace, rng: np.random.Generator, watch: Watcher) -> SpatialPass:
    def run(count: int) -> Iterator[tuple[np.ndarray, float]]:
        return ensemble.run(space.walk, space.errors, len(space.observed), count, rng)

    count = space.model.particles
    found = _from_samples(space, run(count), watch)
    few = max(count // _TRIAL_SHRINKAGE, _LEAST_TRIAL)
    totals = [sum(log_density for _, log_density in space.explained(run(few))) for _ in range(_TRIAL_RUNS)]
    return found._replace(diagnostics=SamplerDiagnostics(ensemble_error=np.std(totals, ddof=1) * np.sqrt(few / count)))


def _by_particles(
    space: SpatialStateSpace, rng: np.random.Generator, watch: Watcher, is_tuned: bool = False
) -> SpatialPass:
    count = space.model.particles
    founders = np.arange(count)
    shares = []
    bound = None

    def samples() -> Iterator[tuple[np.ndarray, float]]:
        nonlocal founders, bound
        proposal, bound = _tuned(space, rng) if is_tuned else (None, None)
        for step in particle.run(space.walk, space.log_likelihood, len(space.observed), count, rng, proposal):
            founders = founders[step.survivors]
            shares.append(step.weights.effective_share)
            yield step.particles[step.survivors], step.weights.log_mean

    found = _from_samples(space, samples(), watch)
    diagnostics = SamplerDiagnostics(
        effective_share=np.array(shares),
        founders=np.array(count**2 / np.square(np.bincount(founders)).sum()),
        gaussian_evidence=np.array(space.log_evidence([each for _, each in space.filtered()])),
        bound=bound,
    )
    return found._replace(diagnostics=diagnostics)


_FILTERS: dict[str, Callable[[SpatialStateSpace, np.random.Generator, Watcher], SpatialPass]] = {
    **dict.fromkeys(("likelihood", "kalman", "extended"), _by_gaussian),
    "ensemble": _by_ensemble,
    "particle": _by_particles,
    "variational": partial(_by_particles, is_tuned=True),
}


def run(
    space: SpatialStateSpace, method: str, rng: np.random.Generator, watch: Watcher = lambda t, state: None
) -> SpatialPass:
    with np.errstate(over="ignore", invalid="ignore"):
        return _FILTERS[method](space, rng, watch)


def is_sparse(space: SpatialStateSpace, method: str) -> bool:
    return space.model.sparse and method == "likelihood" and not space.layout.mixed


def weights(space: SpatialStateSpace, method: str, margins: Margins) -> np.ndarray:
    """(3, T, E) in single precision: each edge's mean and sd, and the probability of its link's sign."""
    reverse, values = space.layout.reverse, space.values
    count = len(reverse)
    edges = np.arange(count)
    links, link_of = np.unique(np.minimum(edges, reverse), return_inverse=True)
    reciprocity = np.where(reverse == edges, 1.0, space.reciprocity)[links]
    parts = np.array([1 + reciprocity, 1 - reciprocity]) / 2
    sign = np.where(edges <= reverse, 1, -1)
    repeats = 1 + (space.model.order is not None)  # M1 meets each correlation in two equations
    is_judged = (space.overlap[space.layout.allowed] >= _LEAST_OVERLAP) | bool(space.layout.mixed)
    found = np.empty((3, len(margins.mean), count), np.float32)
    for t, (means, variances) in enumerate(zip(*margins, strict=True)):
        initial = parts * values.prior_sd**2
        drifted = parts * (t + 1) * values.state_sd**2
        mean, variance = means[:count], variances[:count]
        mutual = Margins(means[count + links], variances[count + links])
        apart = (variance + variance[reverse])[links] / 2 - mutual.variance
        if space.is_doubled:  # it learns nothing about directions
            apart = initial[1] + drifted[1]
            mean, variance = mutual.mean[link_of], (mutual.variance + apart)[link_of]
        if is_sparse(space, method):
            direction = Margins(mean[links] - mutual.mean, apart)
            mutual, direction, probability = sharpen(
                mutual, direction, values.prior_mean, initial, drifted, parts[1] > 0
            )
            mean = mutual.mean[link_of] + sign * direction.mean[link_of]
            variance = (mutual.variance + direction.variance)[link_of]
        else:
            with np.errstate(divide="ignore"):
                probability = ndtr(np.abs(mutual.mean) / np.sqrt(repeats * mutual.variance))
        found[:, t] = mean, np.sqrt(variance), np.where(is_judged, probability[link_of], 0.5)
    return found
