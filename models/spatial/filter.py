"""One pass of any of the six filters, to the same filtered and smoothed margins."""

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

_TUNING_PARTICLES, _LEAST_OVERLAP = 10, 5

type Watcher = Callable[[int, GaussianState], None]  # is shown each row's filtered belief


class SamplerDiagnostics(NamedTuple):
    """Each is None unless the filter has it."""

    ensemble_error: np.ndarray | None = None  # of the log evidence
    effective_share: np.ndarray | None = None  # (T,) of the particles
    founders: np.ndarray | None = None  # the effective number of first particles with descendants
    gaussian_evidence: np.ndarray | None = None  # the Gaussian filter's, to set the particles' against
    bound: np.ndarray | None = None  # (iteration,) of variational SMC


class SpatialPass(NamedTuple):
    """The margins are of the layout's means: (T, 2 E + K)."""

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
    for belief, update in space.filtered():
        watch(len(updates), belief)
        updates.append(update)
        variances.append(layout.variances(belief.covariance))
    coordinates = np.array([update.mean for update in updates])
    smoothed = Margins(
        layout.means(gaussian.smooth(walk, updates).means),
        gaussian.smooth_variances(walk, updates, belief, lambda _, each: layout.variances(each)),
    )
    filtered = Margins(layout.means(coordinates), np.array(variances))
    return SpatialPass(filtered, smoothed, coordinates, space.log_evidence(updates), belief)


def _tuned(space: SpatialStateSpace, rng: np.random.Generator) -> tuple[Proposal, np.ndarray]:
    """As in the paper, the first state is proposed as narrowly as a step."""
    if not space.values.state_sd:
        raise InputError("Variational SMC shifts the state's steps, so state_sd cannot be 0. Raise it.")
    if space.model.own_lag and space.has_gaps.any():
        sum(1 for _ in space.filtered())  # fills the missing lags
    width = min(space.values.state_sd / space.values.prior_sd, 1.0)
    iterations = space.model.iterations
    return variational.tune(space.walk, space.scored, len(space.rows), width, _TUNING_PARTICLES, iterations, rng)


def _from_samples(space: SpatialStateSpace, samples: Iterable[tuple[np.ndarray, float]], watch: Watcher) -> SpatialPass:
    """From each row's equally weighted members, and its log density."""
    layout = space.layout
    rows = []
    for t, (members, log_density) in enumerate(space.explained(iter(samples))):
        belief = GaussianState.of_sample(members)
        watch(t, belief)
        space.remember(t, belief.mean)
        rows.append((belief.mean, layout.variances(belief.covariance), log_density))
    coordinates, variances, log_densities = map(np.array, zip(*rows, strict=True))
    filtered = Margins(layout.means(coordinates), variances)
    smoothed = Margins(*smooth_margins(*filtered, layout.variances(space.walk.step_covariance)))
    return SpatialPass(filtered, smoothed, coordinates, float(log_densities.sum()), belief)


def _by_ensemble(space: SpatialStateSpace, rng: np.random.Generator, watch: Watcher) -> SpatialPass:
    def run(count: int) -> Iterator[tuple[np.ndarray, float]]:
        return ensemble.run(space.walk, space.errors, len(space.rows), count, rng)

    count = space.model.particles
    found = _from_samples(space, run(count), watch)
    few = max(count // 20, 10)  # smaller ensembles show the evidence's Monte Carlo error
    totals = [sum(log_density for _, log_density in space.explained(run(few))) for _ in range(4)]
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
        for step in particle.run(space.walk, space.log_likelihood, len(space.rows), count, rng, proposal):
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
    space: SpatialStateSpace, method: str, rng: np.random.Generator, watch: Watcher = lambda t, belief: None
) -> SpatialPass:
    with np.errstate(over="ignore", invalid="ignore"):
        return _FILTERS[method](space, rng, watch)


def is_sparse(space: SpatialStateSpace, method: str) -> bool:
    return space.model.sparse and method == "likelihood" and not space.layout.mixed


def weights(space: SpatialStateSpace, method: str, margins: Margins) -> np.ndarray:
    """(3, T, E) in single precision: each edge's mean and sd, and the probability of its tie's sign."""
    reverse, values = space.layout.reverse, space.values
    count = len(reverse)
    edges = np.arange(count)
    ties, tie_of = np.unique(np.minimum(edges, reverse), return_inverse=True)
    reciprocity = np.where(reverse == edges, 1.0, space.reciprocity)[ties]
    parts = np.array([1 + reciprocity, 1 - reciprocity]) / 2
    sign = np.where(edges <= reverse, 1, -1)
    repeats = 1 + (space.model.order is not None)  # M1 meets each correlation in two equations
    is_judged = (space.overlap[space.layout.allowed] >= _LEAST_OVERLAP) | bool(space.layout.mixed)
    found = np.empty((3, len(margins.mean), count), np.float32)
    for t, (means, variances) in enumerate(zip(*margins, strict=True)):
        initial = parts * values.prior_sd**2
        drifted = parts * (t + 1) * values.state_sd**2
        mean, variance = means[:count], variances[:count]
        mutual = Margins(means[count + ties], variances[count + ties])
        apart = (variance + variance[reverse])[ties] / 2 - mutual.variance
        if space.is_doubled:  # it learns nothing about directions
            apart = initial[1] + drifted[1]
            mean, variance = mutual.mean[tie_of], (mutual.variance + apart)[tie_of]
        if is_sparse(space, method):
            direction = Margins(mean[ties] - mutual.mean, apart)
            mutual, direction, chance = sharpen(mutual, direction, values.prior_mean, initial, drifted, parts[1] > 0)
            mean = mutual.mean[tie_of] + sign * direction.mean[tie_of]
            variance = (mutual.variance + direction.variance)[tie_of]
        else:
            with np.errstate(divide="ignore"):
                chance = ndtr(np.abs(mutual.mean) / np.sqrt(repeats * mutual.variance))
        found[:, t] = mean, np.sqrt(variance), np.where(is_judged, chance[tie_of], 0.5)
    return found
