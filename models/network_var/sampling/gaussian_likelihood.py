"""The Gaussian likelihood as a function of the noise and the node effects, from sums that are computed once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spillover.filters.gaussian.laplace import lift
from spillover.filters.likelihoods.expansion import residuals
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.parts.hyperparameters import Hyperparameters


class StateLikelihood(NamedTuple):
    information: Any  # (T, S, S)
    potential: Any  # (T, S)
    constant: Any  # the log likelihood where the path is zero


def gaussian_likelihood(
    space: StateSpace, wrap: Callable[[Any], Any] = np.asarray, xp: Any = np
) -> Callable[[Hyperparameters], StateLikelihood]:
    """For NumPy values, or with ``wrap=ops.data`` and ``xp=pytensor.tensor`` for tensors."""
    return (_by_observation if space.noise.by_node or space.effects else _summed)(space, wrap, xp)


def _summed(space: StateSpace, wrap: Any, xp: Any) -> Callable[[Hyperparameters], StateLikelihood]:
    """With one variance, the observations are summed once, at unit noise."""
    neutral = space.neutral_values
    quadratic = space.expand(neutral, space.variances(neutral))
    information, potential = map(wrap, lift(quadratic, space.states.column_of))
    counts = wrap(space.used.sum(axis=1))
    intercept = wrap(quadratic.intercept.sum())
    normaliser = wrap(quadratic.normaliser.sum())

    def at(values: Hyperparameters) -> StateLikelihood:
        sd = values.noise_sd
        constant = normaliser + intercept / sd**2 - counts.sum() * xp.log(sd)
        return StateLikelihood(information / sd**2, potential / sd**2, constant)

    return at


def _by_observation(space: StateSpace, wrap: Any, xp: Any) -> Callable[[Hyperparameters], StateLikelihood]:
    size = len(space.states.column_of)
    data = space.data_with(space.neutral_values)
    lifted = data.design.take(space.states.column_of, axis=1)
    regressors = wrap(lifted)
    if space.noise.by_node:
        products = wrap(np.einsum("tan,tbn->tabn", lifted, lifted).reshape(-1, space.nodes))
    else:
        grams = wrap(lifted @ lifted.mT)
    bare_errors = wrap(residuals(data))
    of_effects = [wrap(each) for each in (space.effect_loading @ data.design).swapaxes(0, 1)]
    step_counts = wrap(space.used.sum(axis=1))
    node_counts = wrap(space.used.sum(axis=0))
    normaliser = wrap(space.whitening.log_scales.sum() - space.used.sum() * np.log(2 * np.pi) / 2)

    def at(values: Hyperparameters) -> StateLikelihood:
        errors = bare_errors
        for regressor, effect in zip(of_effects, values.effects, strict=True):
            errors = errors - regressor * effect
        sd_by_step = values.noise_sd * xp.ones_like(step_counts)
        node_sd = values.node_noise
        weighted = errors / node_sd**2 / sd_by_step[:, None] ** 2
        by_step = (products @ node_sd**-2).reshape((-1, size, size)) if space.noise.by_node else grams
        information = by_step / sd_by_step[:, None, None] ** 2
        log_sds = (step_counts * xp.log(sd_by_step)).sum() + (node_counts * xp.log(node_sd)).sum()
        constant = normaliser - (weighted * errors).sum() / 2 - log_sds
        return StateLikelihood(information, (regressors * weighted[:, None]).sum(axis=-1), constant)

    return at
