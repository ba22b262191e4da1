"""The stochastic ensemble Kalman filter (Burgers, van Leeuwen and Evensen 1998).

An ensemble of states represents the posterior. With the noise whitened, at each time step:

1. Add an innovation to each member x, and compute its prediction f(x).
2. Estimate the gain from the ensemble: K = cov(x, f) (cov(f) + I)^-1.
3. Move each member by K (y + e - f(x)), with a standard normal e of its own.
"""

from collections.abc import Callable, Iterator

import numpy as np

from spillover.filters.runtime.compiled import Array
from spillover.filters.walks.extended import Whitener
from spillover.filters.walks.walk import Walk


def update(members: Array, errors: Array, noise: Whitener, rng: np.random.Generator) -> tuple[Array, float]:
    """Update (count, n) members on their (count, m) `errors`. Also returns the log density under a normal forecast."""
    errors = errors @ noise.whitener
    centre = errors.mean(axis=0)
    apart = (centre - errors) / (len(members) - 1)
    forecast = apart.T @ (centre - errors) + np.eye(len(centre))
    gain = np.linalg.solve(forecast, apart.T @ members)
    moved = members + (errors + rng.standard_normal(errors.shape)) @ gain
    square = centre @ np.linalg.solve(forecast, centre)
    return moved, float(noise.log_normaliser - (square + np.linalg.slogdet(forecast)[1]) / 2)


def run(
    walk: Walk,
    observe: Callable[[int, Array], tuple[Array, Whitener]],
    n_steps: int,
    count: int,
    rng: np.random.Generator,
) -> Iterator[tuple[Array, float]]:
    """Yield each time step's members and log density. `observe(t, members)` gives their errors, and the noise."""
    members = walk.first(count, rng)
    for t in range(n_steps):
        members = members + walk.innovations(count, rng)
        members, log_density = update(members, *observe(t, members), rng)
        if not np.isfinite(log_density):
            raise FloatingPointError("the ensemble overflowed")
        yield members, log_density
