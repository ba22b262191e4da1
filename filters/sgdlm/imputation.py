"""The update for a row with missing cells or missing lags: Vrotsos and West (2024), section 4.3, mended.

Their weights are the density of every observed series under a draw from the prior, which collapses when there
are many. Here only the missing series' own coefficients are drawn. An observed equation that involves a
missing value is integrated exactly in each draw, and one that involves none never enters the weights.
"""

from typing import NamedTuple

import numpy as np

from spillover.filters.numerics.importance_weights import Weights
from spillover.filters.runtime.compiled import Array
from spillover.filters.sgdlm import normal_gamma as ng
from spillover.filters.sgdlm.normal_gamma import Beliefs, DiscountEvolution, Draws
from spillover.filters.sgdlm.recoupling import Partial, Settings, tilt
from spillover.filters.sgdlm.system import Lags, among, cycles, dense, design, is_stable, parental

_MOST_NUMBERS = 3 * 10**8
# A Gaussian proposal must be a little wider than the t densities that it stands for.
_PROPOSAL_WIDENING = 1.25


class Cloud(NamedTuple):
    """Equally weighted draws that persist from row to row, so that imputed values form whole paths."""

    drawn: Array  # (D,) series that stay missing
    draws: Draws  # (R, D, ...) their coefficients
    origin: Beliefs  # (D, ...) the priors that those were first drawn from
    conditioned: Array  # (C,) observed series whose beliefs depend on the imputed values
    beliefs: Beliefs  # (R, C, ...)


class StepValues(NamedTuple):
    """What the equations need of one row."""

    values: Array  # (Q,) NaN where missing
    exogenous: Array  # (Q, P - K)
    recent: Array  # (1 or R, L, Q) the rows before, with draws in their missing cells
    uncertain: Array  # (L, Q) which of those are draws
    lags: Lags
    parents: Array

    def design(self, equations: Array, current: Array) -> Array:
        lags = ng.take(self.lags, equations)
        recent = self.recent if self.involves_uncertain_lag()[equations].any() else self.recent[0]
        return design(lags, self.parents[equations], self.exogenous[equations], recent, current)

    def involves_uncertain_lag(self) -> Array:
        return ((self.lags.series >= 0) & self.uncertain[self.lags.order - 1, self.lags.series]).any(axis=1)


class Imputed(NamedTuple):
    beliefs: Beliefs  # (Q, ...) projected to one normal-gamma a series
    cloud: Cloud  # resampled
    values: Array  # (R, Q) the completed row, resampled
    fitted: Array  # (R, missing) F'theta for the missing series, resampled
    ancestors: Array  # (R,)
    log_evidence: float
    log_density: Array  # (Q,) NaN for an equation that involves a missing value
    rank: Array  # (Q,) each observed value's rank in its t density
    weights: Weights


def evolve(cloud: Cloud, evolution: DiscountEvolution, rng: np.random.Generator) -> Cloud:
    return cloud._replace(
        draws=ng.evolve_draws(cloud.draws, cloud.origin, ng.take(evolution, cloud.drawn), rng),
        beliefs=ng.evolve(cloud.beliefs, ng.take(evolution, cloud.conditioned)),
    )


def _gather(prior: Beliefs, old: Cloud | None, row: StepValues, count: int, rng: np.random.Generator) -> Cloud:
    """Draws for every missing series, and beliefs in each draw for every other that involves them."""
    missing = np.isnan(row.values)
    involved = row.involves_uncertain_lag() | ((row.parents >= 0) & missing[row.parents]).any(axis=1)
    if old is not None:
        involved[old.conditioned] = True
    drawn, conditioned = np.flatnonzero(missing), np.flatnonzero(involved & ~missing)
    touched = len(drawn) + len(conditioned)
    if count * (len(conditioned) * prior.scale[0].size + touched**2) > _MOST_NUMBERS:
        raise MemoryError(f"{touched} equations involve missing cells, too many for {count} samples")
    origin = ng.take(prior, drawn)
    draws = ng.draw(origin, count, rng)
    beliefs = Beliefs(*(np.broadcast_to(part, (count, *part.shape)) for part in ng.take(prior, conditioned)))
    if old is not None:
        kept, still = np.isin(drawn, old.drawn), np.isin(old.conditioned, conditioned)
        draws, origin = ng.put(draws, np.s_[:, kept], old.draws), ng.put(origin, kept, old.origin)
        beliefs = ng.put(
            beliefs, np.s_[:, np.isin(conditioned, old.conditioned)], ng.take(old.beliefs, np.s_[:, still])
        )
    return Cloud(drawn, draws, origin, conditioned, beliefs)


def _propose(cloud: Cloud, row: StepValues, rng: np.random.Generator) -> tuple[Array, Array]:
    """The completed row in each draw, and its log density under the proposal.

    The proposal is the conditional normal given the drawn coefficients and the others' means. It is exact when
    no observed series has a missing parent.
    """
    drawn, conditioned, count = cloud.drawn, cloud.conditioned, len(cloud.draws.precision)
    current = np.tile(np.nan_to_num(row.values), (count, 1))
    if not len(drawn):
        return current, np.zeros(count)
    equations = np.concatenate([drawn, conditioned])
    coefficients = np.concatenate([cloud.draws.coefficients, cloud.beliefs.mean], axis=1)
    # Each equation's error is offset + slope @ (the missing values).
    offset = current[:, equations] - np.vecdot(row.design(equations, current[0]), coefficients)
    missing_parents = among(row.parents[equations], drawn, len(row.values))
    slope = np.eye(len(equations), len(drawn)) - dense(parental(coefficients, row.parents), missing_parents, len(drawn))
    weights = np.concatenate([cloud.draws.precision, np.zeros((count, len(conditioned)))], axis=1)
    for refinement in range(3 if (missing_parents[len(drawn) :] >= 0).any() else 1):
        if refinement:
            found = ng.predict(cloud.beliefs, row.design(conditioned, current), row.values[conditioned])
            weights[:, len(drawn) :] = (found.dof + 1) / (found.dof * found.scale + found.error**2) / _PROPOSAL_WIDENING
        weighted = (slope * weights[..., None]).mT
        precision = weighted @ slope
        current[:, drawn] = -np.linalg.solve(precision, np.matvec(weighted, offset)[..., None])[..., 0]
    root, standard = np.linalg.cholesky(precision), rng.standard_normal((count, len(drawn)))
    current[:, drawn] += np.linalg.solve(root.mT, standard[..., None])[..., 0]
    return current, (np.log(np.einsum("rii->ri", root)) - (standard**2 + np.log(2 * np.pi)) / 2).sum(axis=1)


def _recouple(
    naive: Beliefs, cloud: Cloud, logs: Array, parents: Array, stable: bool
) -> tuple[Beliefs, Cloud, Weights]:
    """Put the determinant in the weights, and tilt the observed equations by it."""
    components = cycles(parents)
    if not components:
        return naive, cloud, Weights.of(logs)
    members, size = np.concatenate(components), len(parents)
    equations = np.concatenate([cloud.drawn, cloud.conditioned])
    local, place = among(parents[members], members, size), among(equations, members, size)
    gamma = parental(np.concatenate([cloud.draws.coefficients, cloud.beliefs.mean], axis=1), parents)
    cyclic, means = place >= 0, parental(naive.mean[members], parents)
    partial = Partial(means, local, place[cyclic], gamma[:, cyclic])
    slopes = np.zeros(gamma.shape)
    slopes[:, cyclic] = partial.own_sensitivities()
    beliefs, folds = tilt(cloud.beliefs, slopes[:, len(cloud.drawn) :], folded=True)
    logs = logs + partial.log_determinants + folds.sum(axis=1)
    if stable:
        whole = np.tile(means, (len(logs), 1, 1))
        whole[:, place[cyclic]] = gamma[:, cyclic]
        allowed = is_stable(whole, local)
        logs = np.where(allowed, logs - np.log(max(allowed.mean(), 1 / len(logs))), -np.inf)
    weights = Weights.of(logs)
    slopes = partial.mean_sensitivities(weights.normalised) * ~np.isin(members, equations)[:, None]
    tilted, folds = tilt(ng.take(naive, members), slopes, folded=True)
    weights = weights._replace(log_mean=weights.log_mean + folds.sum())
    return ng.put(naive, members, tilted), cloud._replace(beliefs=beliefs), weights


def update(
    prior: Beliefs, old: Cloud | None, row: StepValues, lasting: Array, settings: Settings, rng: np.random.Generator
) -> Imputed:
    """`lasting` marks the missing series that will stay so, whose draws are to persist."""
    cloud, size = _gather(prior, old, row, settings.samples, rng), len(row.values)
    drawn, conditioned = cloud.drawn, cloud.conditioned
    plain = np.setdiff1d(np.arange(size), np.concatenate([drawn, conditioned]))
    current, log_proposal = _propose(cloud, row, rng)
    updated, found = ng.update(ng.take(prior, plain), row.design(plain, current[0]), row.values[plain])
    beliefs, each = ng.update(cloud.beliefs, row.design(conditioned, current), row.values[conditioned])
    fitted, precision = np.vecdot(row.design(drawn, current), cloud.draws.coefficients), cloud.draws.precision
    own = (np.log(precision / (2 * np.pi)) - precision * (current[:, drawn] - fitted) ** 2) / 2
    logs = own.sum(axis=1) + each.log_density().sum(axis=1) - log_proposal
    posterior, cloud, weights = _recouple(
        ng.put(prior, plain, updated), cloud._replace(beliefs=beliefs), logs, row.parents, settings.stable
    )
    posterior = ng.put(posterior, conditioned, ng.of_mixture(cloud.beliefs, weights.normalised))
    stays = lasting[drawn]
    passing = ng.take(cloud.origin, ~stays), ng.take(cloud.draws, np.s_[:, ~stays])
    posterior = ng.put(posterior, drawn[~stays], ng.reweighted(*passing, weights.normalised))
    staying = ng.take(cloud.draws, np.s_[:, stays])
    posterior = ng.put(posterior, drawn[stays], ng.of_draws(staying, weights.normalised))
    log_density, rank = np.full((2, size), np.nan)
    log_density[plain], rank[plain], rank[conditioned] = (
        found.log_density(),
        found.rank(),
        weights.normalised @ each.rank(),
    )
    chosen = weights.resample(rng)
    cloud = Cloud(
        drawn[stays],
        ng.take(staying, chosen),
        ng.take(cloud.origin, stays),
        conditioned,
        ng.take(cloud.beliefs, chosen),
    )
    evidence = weights.log_mean + log_density[plain].sum()
    return Imputed(posterior, cloud, current[chosen], fitted[chosen], chosen, evidence, log_density, rank, weights)
