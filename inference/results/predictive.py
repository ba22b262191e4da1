"""Predictive draws, as the groups that ArviZ reads."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, require_whole
from spillover.models.core.origins import Origin, OriginRequest
from spillover.models.core.posterior import Posterior, Replicates

MOST_VALUES = 5 * 10**7  # draws x observations in each of five groups: 2 GB in all
FEW_DRAWS = 100  # enough for ArviZ's predictive plots; each is a whole panel
_DIMS = ("chain", "draw", "time", "node")


def in_sample(posterior: Posterior, rng: np.random.Generator) -> Iterator[Origin]:
    return posterior.origins(posterior.panel, OriginRequest(posterior.first_step, in_sample=True), rng)


def as_observed(posterior: Posterior, values: np.ndarray) -> np.ndarray:
    """Counts as integers where nothing is missing, since ArviZ picks its plots by the type."""
    is_whole = not posterior.family.is_continuous and not np.isnan(posterior.panel.values).any()
    return values.astype(np.int64) if is_whole and np.isfinite(values).all() else values


def one_step(posterior: Posterior, count: int, rng: np.random.Generator) -> xr.Dataset:
    """Each time step given those before it."""
    rows = [next(origin.roll(1, count, rng)).values for origin in in_sample(posterior, rng)]
    return xr.Dataset({"y": (_DIMS, as_observed(posterior, np.stack(rows, axis=1)[None]))})


def groups(posterior: Posterior, count: int, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    require_whole("draws", count, 1)
    if count * posterior.panel.values.size > MOST_VALUES:
        raise InputError(f"Predictive draws are limited to {MOST_VALUES:,} values (draws x observations). Take fewer.")
    if not isinstance(posterior, Replicates):
        raise InputError(f"{type(posterior.model).__name__} cannot replicate its data. fit.idata has its predictions.")

    def cells(**named: np.ndarray) -> xr.Dataset:
        return xr.Dataset({name: (_DIMS, as_observed(posterior, each[None])) for name, each in named.items()})

    with np.errstate(all="ignore"):  # a vague prior's paths may overflow, and that is what there is to see
        from_prior = posterior.replicate(True, count, rng)
        from_posterior = posterior.replicate(False, count, rng)
        ahead = one_step(posterior, count, rng)
    return {
        "prior": from_prior.parameters.expand_dims("chain"),
        "prior_predictive": cells(y=from_prior.one_step, y_free=from_prior.free),
        "posterior_predictive": ahead.assign(cells(y_replicated=from_posterior.one_step, y_free=from_posterior.free)),
    }
