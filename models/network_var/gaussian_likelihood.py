"""The likelihood of Gaussian cells as a function of the noise and the node effects, after one pass over the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spillover.models.network_var.correlated_noise import residuals
from spillover.models.network_var.state_space import StateSpace
from spillover.models.parts.hyperparameters import Hyperparameters


class StateRows(NamedTuple):
    information: Any  # (T, S, S)
    potential: Any  # (T, S)
    constant: Any  # the log likelihood where the path is zero


def gaussian_likelihood(
    space: StateSpace, wrap: Callable[[Any], Any] = np.asarray, xp: Any = np
) -> Callable[[Hyperparameters], StateRows]:
    """For NumPy values, or with ``wrap=ops.data`` and ``xp=pytensor.tensor`` for tensors."""
    return (_by_node if space.noise.by_node else _with_one_variance)(space, wrap, xp)


def _with_one_variance(space: StateSpace, wrap: Any, xp: Any) -> Callable[[Hyperparameters], StateRows]:
    """The cells are summed once, at unit noise."""
    column_of, neutral = space.states.column_of, space.neutral_values
    variance = space.variances(neutral)
    rows = space.expand(neutral, variance)
    counts = wrap(space.used.sum(axis=1))
    information = wrap(rows.information.take(column_of, 1).take(column_of, 2))
    bare_potential = wrap(rows.potential.take(column_of, 1))
    bare_intercept = wrap(rows.intercept.sum())
    normaliser = wrap(rows.normaliser.sum())
    if space.effects:
        coupling = space.coupling(neutral, variance, np.zeros(rows.potential.shape))
        cross = wrap(coupling.cross.take(column_of, 1).reshape(-1, len(coupling.potential)))
        effect_information = wrap(coupling.information)
        effect_potential = wrap(coupling.potential)

    def at(values: Hyperparameters) -> StateRows:
        potential, intercept = bare_potential, bare_intercept
        if space.effects:
            effects = xp.concatenate(list(values.effects))
            potential = potential - (cross @ effects).reshape(potential.shape)
            intercept = intercept + effects @ (effect_potential - effect_information @ effects / 2)
        sd = values.noise_sd
        constant = normaliser + intercept / sd**2 - counts.sum() * xp.log(sd)
        return StateRows(information / sd**2, potential / sd**2, constant)

    return at


def _by_node(space: StateSpace, wrap: Any, xp: Any) -> Callable[[Hyperparameters], StateRows]:
    size = len(space.states.column_of)
    lifted = space.cells.design.take(space.states.column_of, axis=1)
    regressors = wrap(lifted)
    products = wrap(np.einsum("tan,tbn->tabn", lifted, lifted).reshape(-1, space.nodes))
    bare_errors = wrap(residuals(space.cells))
    of_effects = [wrap(each) for each in (space.effect_loading @ space.cells.design).swapaxes(0, 1)]
    row_counts = wrap(space.used.sum(axis=1))
    node_counts = wrap(space.used.sum(axis=0))
    normaliser = wrap(-space.used.sum() * np.log(2 * np.pi) / 2)

    def at(values: Hyperparameters) -> StateRows:
        errors = bare_errors
        for regressor, effect in zip(of_effects, values.effects, strict=True):
            errors = errors - regressor * effect
        row_sd = values.noise_sd * xp.ones_like(row_counts)
        node_sd = values.node_noise
        weighted = errors / node_sd**2 / row_sd[:, None] ** 2
        information = (products @ node_sd**-2).reshape((-1, size, size)) / row_sd[:, None, None] ** 2
        log_sds = (row_counts * xp.log(row_sd)).sum() + (node_counts * xp.log(node_sd)).sum()
        constant = normaliser - (weighted * errors).sum() / 2 - log_sds
        return StateRows(information, (regressors * weighted[:, None]).sum(axis=-1), constant)

    return at
