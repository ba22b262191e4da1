"""Learning the hyperparameters when the coefficients break, and integrating over them for the evidence."""

import numpy as np
import xarray as xr

from spillover.models.core.empirical_bayes import Block
from spillover.models.core.evidence import Evidence
from spillover.models.network_var.changepoints.filter import SHORT_RUN, breaking, chain_for, rough_densities, short_run
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering.empirical_bayes import Blocks
from spillover.models.network_var.filtering.filter import BothPasses, OnlinePass, Smoother, filter_and_smooth
from spillover.models.network_var.filtering.node_effects import first_guess
from spillover.models.network_var.sampling.proposal import hyperparameter_draws
from spillover.models.parts.hyperparameters import Hyperparameters

_ROUNDS = 6  # of stochastic EM; a fixed number, since its noise defeats a test of convergence
_EVIDENCE_DRAWS = 100  # importance draws, each of which costs a pass of the mixture filter


def learn(space: StateSpace, rng: np.random.Generator) -> BothPasses:
    """Stochastic EM: sample the breaks, then update the quadratic likelihood and the other hyperparameters."""
    passes = filter_and_smooth(space, first_guess(space))
    chain = chain_for(space, _ROUNDS * SHORT_RUN, rng)
    for _ in range(_ROUNDS):
        smoother = short_run(chain, passes.smoother)
        blocks = Blocks(smoother)
        values = blocks.drift().mode_into(blocks.improved())
        passes = filter_and_smooth(space, values, smoother.state.break_share)
    return passes


def evidence(smoother: Smoother, online: OnlinePass, draws: xr.Dataset, rng: np.random.Generator) -> Evidence:
    """The mixture filter's evidence is unbiased, so it can be averaged over the innovations' hyperparameters."""
    space = smoother.space
    states = breaking(space)

    def log_likelihood(values: Hyperparameters) -> float:
        return rough_densities(space, values, online.quadratic, rng).sum()

    of_steps = [each for each in space.parameters.values() if each.name in states.sampled_apart]
    block = Block.of(of_steps, log_likelihood, smoother.values)
    integral = block.integrate_near(hyperparameter_draws(space, draws), _EVIDENCE_DRAWS, rng)
    blocks = Blocks(smoother)
    rest = blocks.drift().laplace() + blocks.log_integral()
    total = integral.log_value + rest
    method = (
        f"one-step densities of the {'' if space.is_quadratic else 'approximate '}mixture Kalman filter, "
        "integrated over the breaks' hyperparameters by importance sampling, and over any others by Laplace's "
        "approximation"
    )
    return Evidence(float(total), integral.se, method)
