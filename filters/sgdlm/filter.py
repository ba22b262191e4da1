"""One row of the SGDLM filter, and forecasts from its state. A batch run is only the loop over `advance`."""

from typing import NamedTuple

import numpy as np

from spillover.filters.compiled import Array, in_threads
from spillover.filters.sgdlm import beliefs as ng
from spillover.filters.sgdlm import imputation
from spillover.filters.sgdlm.beliefs import Beliefs, Draws, Evolution
from spillover.filters.sgdlm.imputation import Cloud, Imputed, Row
from spillover.filters.sgdlm.recoupling import Settings, recouple
from spillover.filters.sgdlm.system import Lags, design, is_stable, parental, solve
from spillover.filters.weights import Weights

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


def evolve(state: State, evolution: Evolution, rng: np.random.Generator) -> State:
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
    row, missing = Row(values, exogenous, prior.recent, prior.uncertain, lags, prior.parents), np.isnan(values)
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


def simulate(
    prior: State,
    exogenous: Array,
    lags: Lags,
    evolution: Evolution | None,
    count: int,
    stable: bool,
    rng: np.random.Generator,
) -> Array:
    """(count, H, Q) paths for (H, Q, P - K) `exogenous`, the first row of which has this `prior`."""
    beliefs, parents = prior.beliefs, prior.parents
    paths, regressors = np.empty((count, *exogenous.shape[:2])), exogenous.shape[2]
    root, size = ng.roots(beliefs.scale), max(_CHUNK // beliefs.mean.size // _FEWEST_IN_CHUNK, 1) * _FEWEST_IN_CHUNK

    def fill(chunk: Array, rng: np.random.Generator) -> None:
        draws = ng.draw(beliefs, len(chunk), rng, root)
        recent = prior.recent[rng.integers(len(prior.recent), size=len(chunk))]
        for step, known in enumerate(exogenous):
            if step:
                assert evolution is not None
                draws = ng.evolve_draws(draws, beliefs, evolution, rng)
            if stable:
                chosen = _stable_draws(draws, parents, rng)
                draws, recent, chunk[:, :step] = ng.take(draws, chosen), recent[chosen], chunk[chosen, :step]
            columns = design(lags, parents[:, :0], known, recent, recent[:, 0])
            right = np.einsum("rqp,rqp->rq", columns, draws.coefficients[..., :regressors])
            right += rng.standard_normal(right.shape) / np.sqrt(draws.precision)
            chunk[:, step] = solve(parental(draws.coefficients, parents), parents, right, np.sqrt(beliefs.variance))
            recent = _pushed(recent, chunk[:, step])

    chunks = np.split(paths, range(size, count, size))
    in_threads(fill, chunks, rng.spawn(len(chunks)))
    return paths


def _stable_draws(draws: Draws, parents: Array, rng: np.random.Generator) -> Array:
    allowed = is_stable(parental(draws.coefficients, parents), parents)
    return Weights.of(np.where(allowed, 0.0, -np.inf)).resample(rng)
