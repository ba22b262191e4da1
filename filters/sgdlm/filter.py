"""One row of the SGDLM filter, and forecasts from its state. A batch run is only the loop over `advance`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spillover.filters.numerics.importance_weights import Weights
from spillover.filters.runtime.compiled import Array, in_threads
from spillover.filters.sgdlm import imputation
from spillover.filters.sgdlm import normal_gamma as ng
from spillover.filters.sgdlm.imputation import Cloud, Imputed, StepValues
from spillover.filters.sgdlm.normal_gamma import Beliefs, DiscountEvolution, Draws
from spillover.filters.sgdlm.recoupling import Settings, recouple
from spillover.filters.sgdlm.system import Lags, design, is_stable, parental, solve

_CHUNK, _FEWEST_IN_CHUNK = 2**19, 16  # coefficients and draws at a time, to stay in the cache


class State(NamedTuple):
    beliefs: Beliefs
    parents: Array  # (Q, K)
    recent: Array  # (1 or R, L, Q) the last rows, newest first, with draws in their missing cells
    uncertain: Array  # (L, Q) which of those are draws
    cloud: Cloud | None = None


class Step(NamedTuple):
    """What one row showed."""

    log_evidence: float
    log_density: Array  # (Q,) each series given its parents
    rank: Array  # (Q,) each value's rank in that density
    samples: list[Weights]  # none when all was in closed form
    alarmed: bool  # whether the determinant's sign was in doubt
    imputed: Imputed | None = None


def evolve(state: State, evolution: DiscountEvolution, rng: np.random.Generator) -> State:
    """From one row's posterior to the next row's prior."""
    cloud = state.cloud and imputation.evolve(state.cloud, evolution, rng)
    return state._replace(beliefs=ng.evolve(state.beliefs, evolution), cloud=cloud)


def update(
    prior: State,
    values: Array,
    exogenous: Array,
    lags: Lags,
    settings: Settings,
    rng: np.random.Generator,
    lasting: Array | None = None,
) -> tuple[State, Step]:
    """Take in a row, NaN where missing. The series marked `lasting` stay missing, and get whole paths."""
    row, missing = StepValues(values, exogenous, prior.recent, prior.uncertain, lags, prior.parents), np.isnan(values)
    recent, cloud = prior.recent, None
    if missing.all() and lasting is None:
        current = np.zeros((1, len(values)))
        if (lags.series >= 0).any():
            current = simulate(prior, exogenous[None], lags, None, settings.samples, settings.stable, rng)[:, 0]
        beliefs, step = prior.beliefs, Step(0.0, values, values, [], False)
    elif missing.any() or row.involves_uncertain_lag().any():
        stays = np.zeros(len(values), dtype=bool) if lasting is None else lasting
        found = imputation.update(prior.beliefs, prior.cloud, row, stays, settings, rng)
        beliefs, current, cloud = found.beliefs, found.values, found.cloud if stays.any() else None
        recent = recent[found.ancestors] if len(recent) > 1 else recent
        step = Step(found.log_evidence, found.log_density, found.rank, [found.weights], False, found)
    else:
        naive, predicted = ng.update(prior.beliefs, row.design(np.arange(len(values)), values), values)
        beliefs, log_factor, samples, alarmed = recouple(prior.beliefs, naive, prior.parents, settings, rng)
        densities, current = predicted.log_density(), values[None]
        step = Step(densities.sum() + log_factor, densities, predicted.rank(), samples, alarmed)
    uncertain = np.vstack([missing & np.isin(np.arange(len(values)), lags.series), prior.uncertain[:-1]])
    recent = _pushed(recent, current) if uncertain.any() else _pushed(recent[:1], current[:1])
    return State(beliefs, prior.parents, recent, uncertain, cloud), step


def _pushed(recent: Array, current: Array) -> Array:
    out = np.empty((max(len(recent), len(current)), *recent.shape[1:]))
    out[:, 0], out[:, 1:] = current, recent[:, :-1]
    return out


class Rolled(NamedTuple):
    values: Array  # (count, Q)
    draws: Draws
    right: Array  # (count, Q) each equation's mean without its parents
    kept: Array | slice  # which of the earlier rows' paths these continue


def roll(
    prior: State,
    exogenous: Array,
    lags: Lags,
    evolution: DiscountEvolution | None,
    count: int,
    stable: bool,
    rng: np.random.Generator,
    root: Array | None = None,
) -> Iterator[Rolled]:
    """Simulated rows for (H, Q, P - K) `exogenous`, the first of which has this `prior`."""
    beliefs, parents = prior.beliefs, prior.parents
    draws, recent = ng.draw(beliefs, count, rng, root), prior.recent[rng.integers(len(prior.recent), size=count)]
    for step, known in enumerate(exogenous):
        if step:
            assert evolution is not None
            draws = ng.evolve_draws(draws, beliefs, evolution, rng)
        kept = _stable_draws(draws, parents, rng) if stable else slice(None)
        draws, recent = ng.take(draws, kept), recent[kept]
        columns = design(lags, parents[:, :0], known, recent, recent[:, 0])
        right = np.einsum("rqp,rqp->rq", columns, draws.coefficients[..., : exogenous.shape[2]])
        shocked = right + rng.standard_normal(right.shape) / np.sqrt(draws.precision)
        values = solve(parental(draws.coefficients, parents), parents, shocked, np.sqrt(beliefs.variance))
        yield Rolled(values, draws, right, kept)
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
    """The same as (count, H, Q) paths, made in chunks on all cores."""
    paths, root = np.empty((count, *exogenous.shape[:2])), ng.roots(prior.beliefs.scale)
    size = max(_CHUNK // prior.beliefs.mean.size // _FEWEST_IN_CHUNK, 1) * _FEWEST_IN_CHUNK

    def fill(chunk: Array, rng: np.random.Generator) -> None:
        for step, row in enumerate(roll(prior, exogenous, lags, evolution, len(chunk), stable, rng, root)):
            if stable:
                chunk[:, :step] = chunk[row.kept, :step]
            chunk[:, step] = row.values

    chunks = np.split(paths, range(size, count, size))
    in_threads(fill, chunks, rng.spawn(len(chunks)))
    return paths


def _stable_draws(draws: Draws, parents: Array, rng: np.random.Generator) -> Array:
    allowed = is_stable(parental(draws.coefficients, parents), parents)
    return Weights.of(np.where(allowed, 0.0, -np.inf)).resample(rng)
