"""The Kalman and transport kernels with arrays of any layout in and arrays out, as a tensor library wants.

The inputs are copied, which costs little and lets one compiled version of each kernel serve every caller.
"""

import numpy as np

from spillover.filters import kalman
from spillover.filters import transport as mapping
from spillover.filters.compiled import Array, kernel
from spillover.filters.kalman import Dynamics, Gains
from spillover.filters.transport import Roots, Transported


@kernel
def _scalar(value: float) -> Array:
    return np.array(value)


@kernel
def log_normaliser(
    information: Array, potential: Array, transition: Array, step_sd: Array, covariance: Array
) -> tuple[Array, ...]:
    """log Z, then its gradients in the first four inputs."""
    dynamics = Dynamics(transition.copy(), step_sd.copy(), np.zeros(len(transition)), covariance.copy())
    out = kalman.gradient(information.copy(), potential.copy(), dynamics)
    return _scalar(out.log_normaliser), out.information, out.potential, out.transition, out.step_sd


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
) -> tuple[Array, ...]:
    """The path and its log ratio, then what the pullback needs of this pass."""
    dynamics = Dynamics(transition.copy(), step_sd.copy(), np.zeros(len(transition)), covariance.copy())
    rows, roots = (
        (information.copy(), potential.copy()),
        Roots(information_root.copy(), covariance_root.copy()),
    )
    gain = kalman.gains(rows[0], dynamics)
    path, pull = mapping.transport(*rows, dynamics, gain, roots, noise.copy())
    log_ratio = mapping.log_ratio(*rows, dynamics, gain, path)
    return path, _scalar(log_ratio), pull, gain.covariance, gain.root, gain.log_determinant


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
    pull: Array,
    filtered: Array,
    root: Array,
    log_determinant: Array,
    of_path: Array,
    of_ratio: Array,
) -> tuple[Array, ...]:
    """The gradients in the first four inputs. The path's first entry, before any row, has no cotangent."""
    out = mapping.pullback(
        information.copy(),
        potential.copy(),
        Dynamics(transition.copy(), step_sd.copy(), np.zeros(len(transition)), covariance.copy()),
        Gains(filtered, root, log_determinant),
        Roots(information_root.copy(), covariance_root.copy()),
        noise.copy(),
        Transported(path, pull),
        of_path[1:].copy(),
        of_ratio.item(),
    )
    return out.potential, out.transition, out.step_sd, out.noise
