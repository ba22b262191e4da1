"""The SGDLM update when values or lags are missing: a Rao-Blackwellised form of Vrotsos and West (2024), section 4.3.

Their importance weights are the density of every observed series under a draw from the prior, and degenerate when
there are many series. Here:

1. Draw the coefficients and precisions of the missing series only.
2. Propose the missing values from a normal approximation to their conditional distribution.
3. In each draw, update exactly every observed equation that involves a missing value. An equation that involves none
   is updated once, and its density never enters the weights.
4. Weight each draw by those equations' densities, the missing values' own and |det(I - Gamma)|, over the proposal's.
5. Project the weighted draws on a product of normal-gammas, and resample.
"""

from typing import NamedTuple

import numpy as np

from spillover.filters.numerics.importance_weights import Weights
from spillover.filters.runtime.compiled import Array
from spillover.filters.sgdlm import normal_gamma as ng
from spillover.filters.sgdlm.normal_gamma import DiscountEvolution, Draws, NormalGamma
from spillover.filters.sgdlm.recoupling import Partial, Settings, tilt
from spillover.filters.sgdlm.system import Lags, among, cycles, dense, design, is_stable, parental

_MOST_NUMBERS = 3 * 10**8  # in the draws' matrices, or 2.4 GB; a larger update is refused
_PROPOSAL_WIDENING = 1.25  # of the variance: a normal proposal must be a little wider than the t that it approximates
_PROPOSAL_ROUNDS = 3  # of reweighted least squares for the proposal's centre; more cost time, and even out the weights


class ImputedParticles(NamedTuple):
    """Equally weighted draws that persist over time, so that imputed values form whole paths."""

    drawn: Array  # (D,) series that stay missing
    draws: Draws  # (R, D, ...) their coefficients
    origin: NormalGamma  # (D, ...) the priors that those were first drawn from
    conditioned: Array  # (C,) observed series whose posteriors depend on the imputed values
    marginals: NormalGamma  # (R, C, ...)


class StepValues(NamedTuple):
    """One time step's values, and what else the equations need to form their regressors."""

    values: Array  # (Q,) NaN where missing
    exogenous: Array  # (Q, P - K)
    recent: Array  # (1 or R, L, Q) the previous values, with draws for those that are missing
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
    marginals: NormalGamma  # (Q, ...) projected to one normal-gamma a series
    particles: ImputedParticles  # resampled
    values: Array  # (R, Q) the observed and imputed values, resampled
    fitted: Array  # (R, missing) F'theta for the missing series, resampled
    ancestors: Array  # (R,)
    log_evidence: float
    log_density: Array  # (Q,) NaN for an equation that involves a missing value
    rank: Array  # (Q,) each observed value's probability integral transform under its t density
    weights: Weights


def evolve(particles: ImputedParticles, evolution: DiscountEvolution, rng: np.random.Generator) -> ImputedParticles:
    return particles._replace(
        draws=ng.evolve_draws(particles.draws, particles.origin, ng.take(evolution, particles.drawn), rng),
        marginals=ng.evolve(particles.marginals, ng.take(evolution, particles.conditioned)),
    )


def _gather(
    prior: NormalGamma, old: ImputedParticles | None, inputs: StepValues, count: int, rng: np.random.Generator
) -> ImputedParticles:
    """Draws for every missing series, and in each draw a normal-gamma prior for every equation that involves them."""
    missing = np.isnan(inputs.values)
    involved = inputs.involves_uncertain_lag() | ((inputs.parents >= 0) & missing[inputs.parents]).any(axis=1)
    if old is not None:
        involved[old.conditioned] = True
    drawn, conditioned = np.flatnonzero(missing), np.flatnonzero(involved & ~missing)
    touched = len(drawn) + len(conditioned)
    if count * (len(conditioned) * prior.scale[0].size + touched**2) > _MOST_NUMBERS:
        raise MemoryError(f"{touched} equations involve missing values, too many for {count} samples")
    origin = ng.take(prior, drawn)
    draws = ng.draw(origin, count, rng)
    marginals = NormalGamma(*(np.broadcast_to(part, (count, *part.shape)) for part in ng.take(prior, conditioned)))
    if old is not None:
        kept, still = np.isin(drawn, old.drawn), np.isin(old.conditioned, conditioned)
        draws, origin = ng.put(draws, np.s_[:, kept], old.draws), ng.put(origin, kept, old.origin)
        marginals = ng.put(
            marginals, np.s_[:, np.isin(conditioned, old.conditioned)], ng.take(old.marginals, np.s_[:, still])
        )
    return ImputedParticles(drawn, draws, origin, conditioned, marginals)


def _propose(particles: ImputedParticles, inputs: StepValues, rng: np.random.Generator) -> tuple[Array, Array]:
    """The completed values in each draw, and their log density under the proposal.

    The proposal is the conditional normal given the drawn coefficients and the others' means. It is exact when
    no observed series has a missing parent.
    """
    drawn, conditioned, count = particles.drawn, particles.conditioned, len(particles.draws.precision)
    current = np.tile(np.nan_to_num(inputs.values), (count, 1))
    if not len(drawn):
        return current, np.zeros(count)
    equations = np.concatenate([drawn, conditioned])
    coefficients = np.concatenate([particles.draws.coefficients, particles.marginals.mean], axis=1)
    # Each equation's error is offset + slope @ (the missing values).
    offset = current[:, equations] - np.vecdot(inputs.design(equations, current[0]), coefficients)
    missing_parents = among(inputs.parents[equations], drawn, len(inputs.values))
    slope = np.eye(len(equations), len(drawn)) - dense(
        parental(coefficients, inputs.parents), missing_parents, len(drawn)
    )
    weights = np.concatenate([particles.draws.precision, np.zeros((count, len(conditioned)))], axis=1)
    for refinement in range(_PROPOSAL_ROUNDS if (missing_parents[len(drawn) :] >= 0).any() else 1):
        if refinement:
            found = ng.predict(particles.marginals, inputs.design(conditioned, current), inputs.values[conditioned])
            weights[:, len(drawn) :] = (found.dof + 1) / (found.dof * found.scale + found.error**2) / _PROPOSAL_WIDENING
        weighted = (slope * weights[..., None]).mT
        precision = weighted @ slope
        current[:, drawn] = -np.linalg.solve(precision, np.matvec(weighted, offset)[..., None])[..., 0]
    root, standard = np.linalg.cholesky(precision), rng.standard_normal((count, len(drawn)))
    current[:, drawn] += np.linalg.solve(root.mT, standard[..., None])[..., 0]
    return current, (np.log(np.einsum("rii->ri", root)) - (standard**2 + np.log(2 * np.pi)) / 2).sum(axis=1)


def _recouple(
    naive: NormalGamma, particles: ImputedParticles, logs: Array, parents: Array, stable: bool
) -> tuple[NormalGamma, ImputedParticles, Weights]:
    """Put the determinant in the weights, and tilt the observed equations by it."""
    components = cycles(parents)
    if not components:
        return naive, particles, Weights.of(logs)
    members, size = np.concatenate(components), len(parents)
    equations = np.concatenate([particles.drawn, particles.conditioned])
    local, place = among(parents[members], members, size), among(equations, members, size)
    gamma = parental(np.concatenate([particles.draws.coefficients, particles.marginals.mean], axis=1), parents)
    cyclic, means = place >= 0, parental(naive.mean[members], parents)
    partial = Partial(means, local, place[cyclic], gamma[:, cyclic])
    slopes = np.zeros(gamma.shape)
    slopes[:, cyclic] = partial.own_sensitivities()
    marginals, folds = tilt(particles.marginals, slopes[:, len(particles.drawn) :], folded=True)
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
    return ng.put(naive, members, tilted), particles._replace(marginals=marginals), weights


def update(
    prior: NormalGamma,
    old: ImputedParticles | None,
    inputs: StepValues,
    lasting: Array,
    settings: Settings,
    rng: np.random.Generator,
) -> Imputed:
    """Update on one time step. `lasting` marks the missing series that will stay so, whose draws are to persist."""
    particles, size = _gather(prior, old, inputs, settings.samples, rng), len(inputs.values)
    drawn, conditioned = particles.drawn, particles.conditioned
    plain = np.setdiff1d(np.arange(size), np.concatenate([drawn, conditioned]))
    current, log_proposal = _propose(particles, inputs, rng)
    updated, found = ng.update(ng.take(prior, plain), inputs.design(plain, current[0]), inputs.values[plain])
    marginals, each = ng.update(particles.marginals, inputs.design(conditioned, current), inputs.values[conditioned])
    fitted, precision = (
        np.vecdot(inputs.design(drawn, current), particles.draws.coefficients),
        particles.draws.precision,
    )
    own = (np.log(precision / (2 * np.pi)) - precision * (current[:, drawn] - fitted) ** 2) / 2
    logs = own.sum(axis=1) + each.log_density().sum(axis=1) - log_proposal
    posterior, particles, weights = _recouple(
        ng.put(prior, plain, updated), particles._replace(marginals=marginals), logs, inputs.parents, settings.stable
    )
    posterior = ng.put(posterior, conditioned, ng.of_mixture(particles.marginals, weights.normalised))
    stays = lasting[drawn]
    passing = ng.take(particles.origin, ~stays), ng.take(particles.draws, np.s_[:, ~stays])
    posterior = ng.put(posterior, drawn[~stays], ng.reweighted(*passing, weights.normalised))
    staying = ng.take(particles.draws, np.s_[:, stays])
    posterior = ng.put(posterior, drawn[stays], ng.of_draws(staying, weights.normalised))
    log_density, rank = np.full((2, size), np.nan)
    log_density[plain], rank[plain] = found.log_density(), found.rank()
    rank[conditioned] = weights.normalised @ each.rank()
    chosen = weights.resample(rng)
    particles = ImputedParticles(
        drawn[stays],
        ng.take(staying, chosen),
        ng.take(particles.origin, stays),
        conditioned,
        ng.take(particles.marginals, chosen),
    )
    evidence = weights.log_mean + log_density[plain].sum()
    return Imputed(posterior, particles, current[chosen], fitted[chosen], chosen, evidence, log_density, rank, weights)
