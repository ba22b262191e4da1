"""On a machine's first fit, a second process compiles the kernels that the fit will need last.

numba compiles on one core. The two processes meet only in the cache, so the fit never waits for the helper, and
compiles for itself whatever the helper has not reached.
"""

import atexit
import subprocess
import sys
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from spillover.filters.gaussian import flat, kalman, messages, pooled, transport
from spillover.filters.likelihoods import densities, expansion, fused
from spillover.filters.runtime import cache
from spillover.filters.runtime.compiled import cores

type Engine = Literal["filter", "marginal", "transported"]


def start(engine: Engine, states: int) -> None:
    """Start a helper, unless one has been started for this kind of fit before."""
    marker = cache.folder() / f"ahead-{engine}-{len(flat.zeros_for(states))}"
    if marker.exists() or cores() < 2 or getattr(sys, "frozen", False) or not cache.is_writable():
        return
    with suppress(OSError):
        marker.touch(exist_ok=False)
        command = [sys.executable, "-P", "-m", __name__, engine, str(states)]
        quiet = subprocess.DEVNULL
        atexit.register(_stop, subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))


def _stop(helper: subprocess.Popen) -> None:
    helper.terminate()
    helper.wait()


def _load(kernel: Any, ndims: list[int], *constants: Any) -> None:
    """Compile a kernel for float arrays with these numbers of dimensions, followed by the `constants`."""
    kernel.load(*(np.empty((1,) * ndim) for ndim in ndims), *constants)


def compile_for(engine: str, states: int) -> None:
    zeros = flat.zeros_for(states)
    if engine == "marginal":
        _load(flat.log_normaliser, [3, 2, 1, 2, 2], zeros)
    if engine == "transported":
        forward = [2, 1, 2, 2, 3, 2, 3, 2]
        _load(flat.transport, forward, zeros)
        _load(flat.transport_pullback, [*forward, 2, 2, 3, 3, 1, 2, 1], zeros)
        _load(fused.log_likelihood, [2, 2, 1, 2, 1, 1, 1, 1, 2, 2, 3, 2, 1, 2, 2, 2, 1, 1, 1])
        _load(pooled.standardised, [1, 2, 2, 2])
        _load(pooled.pullback, [1, 2, 2, 2, 2, 2, 1])
    information, potential = np.ones((1, states, states)), np.ones((1, states))
    dynamics = kalman.Dynamics(np.ones(states), potential, np.zeros(states), np.eye(states))
    kalman.solve(information, potential, dynamics)
    transport.draw_paths(information, potential, dynamics, 1, np.random.default_rng(0))
    messages.log_normaliser(information, potential, dynamics)
    one = np.ones((1, 1))
    densities.density_terms(densities.GAUSSIAN.at(), one, one, one)
    expansion.predictor_moments(expansion.RegressionData(one, one[None], one, one[None], one, one), one, one[None])


if __name__ == "__main__":
    compile_for(sys.argv[1], int(sys.argv[2]))
