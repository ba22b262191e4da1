"""The adjusted model's network coefficients by the filter, with their placebos."""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from spillover.models.network_var.adjusted.placebos import Placebos, PlaceboTest
from spillover.models.network_var.filtering import diagnostics
from spillover.models.network_var.filtering.filter import Smoother

# Permutations for panels of up to so many observations. More give a finer p-value, and take longer.
_SHUFFLES = {50_000: 199, 10**6: 99, np.inf: 39}
_SHUFFLES_PER_TEST = 39  # at least this many for each coefficient, so that a p-value can reach 0.025 over their number


class AdjustedCoefficient(NamedTuple):
    """A coefficient's mean over time. The sd and the probability that it `changed` allow for overdispersion."""

    mean: float
    sd: float
    changed: float
    placebos: PlaceboTest | None  # None if its column is collinear with the other terms

    @property
    def inflation(self) -> float:
        return _inflation(self.placebos)


def _inflation(test: PlaceboTest | None) -> float:
    """Of a variance, for overdispersion."""
    return max(test.overdispersion, 1.0) if test else 1.0


def variance_given_effects(smoother: Smoother, k: int, steps: slice = slice(None)) -> float:
    """Of a coefficient's mean over these time steps, if the node effects were known."""
    space = smoother.space
    weights = np.zeros((space.length, len(space.scaling.basis)))
    weights[steps] = space.scaling.basis[k] / len(weights[steps])
    return float(np.vdot(weights[:, space.states.column_of], smoother.respond(weights)))


def time_average(smoother: Smoother, k: int) -> tuple[float, float]:
    """The posterior mean and variance of a coefficient's mean over time."""
    space, effects = smoother.space, smoother.effect_posterior
    _, eigenvalues, responses = effects.subspace
    shifts = responses.mean(axis=1) @ space.scaling.basis[k, space.states.column_of]
    variance = variance_given_effects(smoother, k) + np.sum(shifts**2 / eigenvalues)
    mean = space.linear_coefficients(smoother.conditional.mean + effects.path_shift)[:, k].mean()
    return float(mean), float(variance)


def network_coefficients(
    smoother: Smoother, rng: np.random.Generator, executor: Executor | None = None
) -> dict[str, AdjustedCoefficient]:
    design = smoother.space.design
    log_odds = diagnostics.log_odds_of_moving(smoother, design.is_network)
    shuffles = next(count for most, count in _SHUFFLES.items() if smoother.space.used.size <= most)
    found = {}
    for k in np.flatnonzero(design.is_network):
        placebos = Placebos(smoother, int(k))
        count = max(shuffles, _SHUFFLES_PER_TEST * design.is_network.sum())
        test = placebos.test(count, rng, executor) if placebos.is_identified else None
        inflation = _inflation(test)
        mean, variance = time_average(smoother, int(k))
        changed = float(expit(log_odds[k] / inflation))
        found[design.names[k]] = AdjustedCoefficient(mean, float(np.sqrt(inflation * variance)), changed, test)
    return found
