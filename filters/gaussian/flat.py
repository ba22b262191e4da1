"""The Kalman and transport kernels with arrays in and arrays out, as a tensor library wants.

The initial state has a mean of zero. The last argument, `zeros`, is that mean as `zeros_for` gives it. A scalar is
passed as an array of length one.
"""

from typing import Any

import numpy as np
from numba.extending import overload

from spillover.filters.gaussian import kalman, messages
from spillover.filters.gaussian import transport as mapping
from spillover.filters.gaussian.kalman import Dynamics, Gains
from spillover.filters.gaussian.transport import Roots, Transported
from spillover.filters.runtime.compiled import Array, kernel

type Zeros = tuple[float, ...]


def zeros_for(states: int) -> Zeros:
    """Empty unless `kalman.unrolled` would make a tuple of the mean."""
    return (0.0,) * states if states in kalman.UNROLLED else ()


def _mean(zeros: Zeros, states: int) -> Any:
    return zeros or np.zeros(states)


@overload(_mean, strict=False)
def _compiled_mean(zeros: Any, states: Any) -> Any:
    """The two cases differ in type, so one is chosen at compilation."""
    return (lambda zeros, states: zeros) if len(zeros) else (lambda zeros, states: np.zeros(states))


@kernel
def log_normaliser(
    information: Array, potential: Array, transition: Array, step_sd: Array, covariance: Array, zeros: Zeros
) -> tuple[Array, ...]:
    """log Z, then its gradients in the first four inputs."""
    dynamics = Dynamics(transition, step_sd, _mean(zeros, len(transition)), covariance)
    out = messages.gradient(information, potential, dynamics)
    total = np.empty(1)
    total[0] = out.log_normaliser
    return total, out.information, out.potential, out.transition, out.step_sd


@kernel
def transport(
    potential: Array,
    transition: Array,
    step_sd: Array,
    noise: Array,
    information: Array,
    covariance: Array,
    information_root: Array,
    covariance_root: Array,
    zeros: Zeros,
) -> tuple[Array, ...]:
    """The path and its log ratio, then what the pullback needs of this pass."""
    dynamics = Dynamics(transition, step_sd, _mean(zeros, len(transition)), covariance)
    gain = kalman.gains(information, dynamics)
    roots = Roots(information_root, covariance_root)
    path, score = mapping.transport(information, potential, dynamics, gain, roots, noise)
    log_ratio = np.empty(1)
    log_ratio[0] = mapping.log_ratio(information, potential, dynamics, path)
    return path, log_ratio, score, gain.covariance, gain.root, gain.log_determinant


@kernel
def transport_pullback(
    potential: Array,
    transition: Array,
    step_sd: Array,
    noise: Array,
    information: Array,
    covariance: Array,
    information_root: Array,
    covariance_root: Array,
    path: Array,
    score: Array,
    filtered: Array,
    root: Array,
    log_determinant: Array,
    of_path: Array,
    of_ratio: Array,
    zeros: Zeros,
) -> tuple[Array, ...]:
    """The gradients in the first four inputs. The path's first entry, the initial state, has no cotangent."""
    out = mapping.pullback(
        information,
        potential,
        Dynamics(transition, step_sd, _mean(zeros, len(transition)), covariance),
        Gains(filtered, root, log_determinant),
        Roots(information_root, covariance_root),
        noise,
        Transported(path, score),
        of_path[1:],
        of_ratio[0],
    )
    return out.potential, out.transition, out.step_sd, out.noise
