"""Static node effects, solved jointly with the path by eliminating the path.

E kinds of effect on each of N nodes add ``g'e - e'D e / 2 - sum_t x_t' C_t e`` to the log likelihood.
Each kind is normal with its own sd, and sums to zero over the nodes. The cost is cubic in E N.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from spillover.filters import kalman
from spillover.filters.compiled import Array
from spillover.filters.kalman import Dynamics


class Coupling(NamedTuple):
    cross: Array  # (T, K or S, E N) C
    information: Array  # (E N, E N) D
    potential: Array  # (E N,) g


class Marginal(NamedTuple):
    """The effects' log likelihood with the path integrated out, and how the path answers to them."""

    information: Array  # (E N, E N)
    potential: Array  # (E N,)
    response: Array  # (T, S, E N) the smoothed path's derivative in the effects


class EffectPosterior(NamedTuple):
    mean: Array  # (E N,)
    root: Array  # (E N, E N), times its transpose the covariance


def marginalise(coupling: Coupling, information: Array, potential: Array, dynamics: Dynamics) -> Marginal:
    gain = kalman.gains(information, dynamics)
    path = kalman.means(information, potential, dynamics, gain).smoothed[1:]
    centred = dynamics._replace(mean=np.zeros_like(dynamics.mean))
    crosses = np.ascontiguousarray(np.moveaxis(coupling.cross, 2, 0))
    responses = np.array([-kalman.means(information, cross, centred, gain).smoothed[1:] for cross in crosses])
    flat = crosses.reshape(len(crosses), -1)
    return Marginal(
        coupling.information + flat @ responses.reshape(flat.shape).T,
        coupling.potential - flat @ path.ravel(),
        np.moveaxis(responses, 0, 2),
    )


def _centre(values: Array, kinds: int) -> Array:
    """Take each kind's mean over the nodes out of the first axis."""
    blocks = values.reshape(kinds, -1, *values.shape[1:])
    return (blocks - blocks.mean(axis=1, keepdims=True)).reshape(values.shape)


def _whitened(marginal: Marginal, sd: Array) -> tuple[Array, Array, Array]:
    """For effects written as sd * centred standard normals: their scales, precision's root, and potential."""
    kinds, scale = len(sd), np.repeat(sd, len(marginal.potential) // len(sd))
    precision = _centre(_centre(marginal.information, kinds).T, kinds) * np.outer(scale, scale)
    root = linalg.cholesky(precision + np.eye(len(scale)), lower=True)
    return scale, root, linalg.solve_triangular(root, scale * _centre(marginal.potential, kinds), lower=True)


def log_evidence(marginal: Marginal, sd: Array) -> float:
    """Relative to effects of zero."""
    _, root, potential = _whitened(marginal, sd)
    return float(potential @ potential / 2 - np.log(np.diag(root)).sum())


def posterior(marginal: Marginal, sd: Array) -> EffectPosterior:
    scale, root, potential = _whitened(marginal, sd)
    spread = scale[:, None] * _centre(linalg.solve_triangular(root, np.eye(len(scale)), lower=True).T, len(sd))
    return EffectPosterior(spread @ potential, spread)
