"""One time step of the SGDLM filter (Gruber and West 2016), and forecasts from its state.

The state is a product of normal-gamma distributions, one for each series. `evolve` discounts it from a posterior to the
next prior, and `update` takes in the observations:

1. Update each equation on its own, by conjugacy. This gives the naive posterior.
2. Recouple: multiply by |det(I - Gamma)|, the part of the likelihood that does not factorise.
3. Decouple: project back on a product of normal-gammas. `recoupling` does steps 2 and 3.

If a value or a lag is missing, `imputation` does all three. A forecast draws the coefficients, the precisions and the
errors, and solves (I - Gamma) y = mu + error at each step ahead.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spillover.filters.numerics.importance_weights import Weights
from spillover.filters.runtime.compiled import Array, in_threads
from spillover.filters.sgdlm import imputation
from spillover.filters.sgdlm import normal_gamma as ng
from spillover.filters.sgdlm.imputation import Imputed, ImputedParticles, StepValues
from spillover.filters.sgdlm.normal_gamma import DiscountEvolution, Draws, NormalGamma
from spillover.filters.sgdlm.recoupling import Settings, recouple
from spillover.filters.sgdlm.system import Lags, design, is_stable, parental, solve

_CHUNK = 2**19  # coefficients simulated at a time, to stay in the processor's cache
_FEWEST_IN_CHUNK = 16  # draws; a chunk holds a multiple of this, so that loops over draws vectorise


class State(NamedTuple):
    marginals: NormalGamma
    parents: Array  # (Q, K)
    recent: Array  # (1 or R, L, Q) the latest values, newest first, with draws for those that are missing
    uncertain: Array  # (L, Q) which of those are draws
    particles: ImputedParticles | None = None


class Step(NamedTuple):
    """The one-step predictive results and the diagnostics of one update."""

    log_evidence: float
    log_density: Array  # (Q,) each series given its parents
    rank: Array  # (Q,) each value's probability integral transform under that density
    samples: list[Weights]  # none when all was in closed form
    alarmed: bool  # whether the determinant's sign was uncertain
    imputed: Imputed | None = None


def evolve(state: State, evolution: DiscountEvolution, rng: np.random.Generator) -> State:
    """From one time step's posterior to the next one's prior."""
    particles = state.particles and imputation.evolve(state.particles, evolution, rng)
    return state._replace(marginals=ng.evolve(state.marginals, evolution), particles=particles)


def update(
    prior: State,
    values: Array,
    exogenous: Array,
    lags: Lags,
    settings: Settings,
    rng: np.random.Generator,
    lasting: Array | None = None,
) -> tuple[State, Step]:
    """Update on a time step's values, NaN where missing. Series marked `lasting` stay missing, and get whole paths."""
    inputs, missing = (
        StepValues(values, exogenous, prior.recent, prior.uncertain, lags, prior.parents),
        np.isnan(values),
    )
    recent, particles = prior.recent, None
    if missing.all() and lasting is None:
        current = np.zeros((1, len(values)))
        if (lags.series >= 0).any():
            current = simulate(prior, exogenous[None], lags, None, settings.samples, settings.stable, rng)[:, 0]
        marginals, step = prior.marginals, Step(0.0, values, values, [], False)
    elif missing.any() or inputs.involves_uncertain_lag().any():
        stays = np.zeros(len(values), dtype=bool) if lasting is None else lasting
        found = imputation.update(prior.marginals, prior.particles, inputs, stays, settings, rng)
        marginals, current, particles = found.marginals, found.values, found.particles if stays.any() else None
        recent = recent[found.ancestors] if len(recent) > 1 else recent
        step = Step(found.log_evidence, found.log_density, found.rank, [found.weights], False, found)
    else:
        naive, predicted = ng.update(prior.marginals, inputs.design(np.arange(len(values)), values), values)
        marginals, log_factor, samples, alarmed = recouple(prior.marginals, naive, prior.parents, settings, rng)
        densities, current = predicted.log_density(), values[None]
        step = Step(densities.sum() + log_factor, densities, predicted.rank(), samples, alarmed)
    uncertain = np.vstack([missing & np.isin(np.arange(len(values)), lags.series), prior.uncertain[:-1]])
    recent = _pushed(recent, current) if uncertain.any() else _pushed(recent[:1], current[:1])
    return State(marginals, prior.parents, recent, uncertain, particles), step


def _pushed(recent: Array, current: Array) -> Array:
    out = np.empty((max(len(recent), len(current)), *recent.shape[1:]))
    out[:, 0], out[:, 1:] = current, recent[:, :-1]
    return out


class SimulatedStep(NamedTuple):
    values: Array  # (count, Q)
    draws: Draws
    right: Array  # (count, Q) each equation's mean without its parents
    kept: Array | slice  # which of the paths so far these continue


def roll(
    prior: State,
    exogenous: Array,
    lags: Lags,
    evolution: DiscountEvolution | None,
    count: int,
    stable: bool,
    rng: np.random.Generator,
    root: Array | None = None,
) -> Iterator[SimulatedStep]:
    """Simulate a time step for each of the (H, Q, P - K) `exogenous`; `prior` is that of the first."""
    marginals, parents = prior.marginals, prior.parents
    draws, recent = ng.draw(marginals, count, rng, root), prior.recent[rng.integers(len(prior.recent), size=count)]
    for step, known in enumerate(exogenous):
        if step:
            assert evolution is not None
            draws = ng.evolve_draws(draws, marginals, evolution, rng)
        kept = _stable_draws(draws, parents, rng) if stable else slice(None)
        draws, recent = ng.take(draws, kept), recent[kept]
        columns = design(lags, parents[:, :0], known, recent, recent[:, 0])
        right = np.einsum("rqp,rqp->rq", columns, draws.coefficients[..., : exogenous.shape[2]])
        shocked = right + rng.standard_normal(right.shape) / np.sqrt(draws.precision)
        values = solve(parental(draws.coefficients, parents), parents, shocked, np.sqrt(marginals.variance))
        yield SimulatedStep(values, draws, right, kept)
        recent = _pushed(recent, values)


def simulate(
    prior: State,
    exogenous: Array,
    lags: Lags,
    evolution: DiscountEvolution | None,
    count: int,
    stable: bool,
    rng: np.random.Generator,
) -> Array:
    """The draws of `roll` as (count, H, Q) paths, made in chunks on all cores."""
    paths, root = np.empty((count, *exogenous.shape[:2])), ng.roots(prior.marginals.scale)
    size = max(_CHUNK // prior.marginals.mean.size // _FEWEST_IN_CHUNK, 1) * _FEWEST_IN_CHUNK

    def fill(chunk: Array, rng: np.random.Generator) -> None:
        for step, simulated in enumerate(roll(prior, exogenous, lags, evolution, len(chunk), stable, rng, root)):
            if stable:
                chunk[:, :step] = chunk[simulated.kept, :step]
            chunk[:, step] = simulated.values

    chunks = np.split(paths, range(size, count, size))
    in_threads(fill, chunks, rng.spawn(len(chunks)))
    return paths


def _stable_draws(draws: Draws, parents: Array, rng: np.random.Generator) -> Array:
    allowed = is_stable(parental(draws.coefficients, parents), parents)
    return Weights.of(np.where(allowed, 0.0, -np.inf)).resample(rng)
