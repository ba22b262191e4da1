"""The evidence that each coefficient moves at all."""

import numpy as np
from scipy.special import expit, logsumexp

from spillover.filters import messages
from spillover.models.evolutions import drift_prior
from spillover.models.network_var.passes import Smoother

_GRID = np.linspace(-9, 6, 61)  # log step sds, about the prior's scale


def probability_of_moving(smoother: Smoother) -> np.ndarray:
    """P(step sd > 0) at even prior odds, with the other hyperparameters held at their estimates.

    The alternative is the random walk's default prior, whatever the evolution: a shrinkage prior has so much
    mass near zero that it could hardly ever lose to zero. NaN where the step sd was not learned,
    and where breaks are counted instead.
    """
    problem, values = smoother.problem, smoother.values
    probability = np.full(len(problem.layout.columns), np.nan)
    parameter = problem.parameters(online=True).get("state_sd")
    if parameter is None or not parameter.is_free or problem.evolution.breaks:
        return probability

    def log_likelihood(index: int, sd: float) -> float:
        state_sd = values["state_sd"].copy()
        state_sd[index] = sd
        dynamics = problem.states.dynamics(values | {"state_sd": state_sd}, len(smoother.rows.potential))
        return messages.log_normaliser(*smoother.lifted, dynamics)

    for index, column in enumerate(np.flatnonzero(problem.layout.moves)):
        prior = drift_prior(problem.scaling.unit / problem.scaling.scale[column])
        grid = prior.typical() * np.exp(_GRID)
        log_weights = prior.log_density(grid, values) + np.log(grid)
        moving = logsumexp(log_weights + [log_likelihood(index, sd) for sd in grid]) - logsumexp(log_weights)
        probability[column] = expit(moving - log_likelihood(index, 0.0))
    return probability
