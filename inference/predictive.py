"""Predictive draws, as the groups that ArviZ reads."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, require_whole
from spillover.data.panel import Panel
from spillover.models.base import Estimate, Model
from spillover.models.families import FAMILIES
from spillover.models.origins import Origin, Pass

MOST_VALUES = 5 * 10**7  # draws x cells
_DIMS = ("chain", "draw", "time", "node")


def in_sample(model: Model, estimate: Estimate, panel: Panel, rng: np.random.Generator) -> Iterator[Origin]:
    return model.origins(estimate, panel, Pass(estimate.first_row, in_sample=True), rng)


def as_cells(model: Model, estimate: Estimate, panel: Panel, values: np.ndarray) -> np.ndarray:
    """Counts as integers where nothing is missing, since ArviZ picks its plots by the type."""
    is_whole = not FAMILIES[model.family_on(panel, estimate)].is_continuous and not np.isnan(panel.values).any()
    return values.astype(np.int64) if is_whole and np.isfinite(values).all() else values


def one_step(model: Model, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> xr.Dataset:
    """Each row given the rows before it."""
    rows = [next(origin.roll(1, count, rng)).cells for origin in in_sample(model, estimate, panel, rng)]
    return xr.Dataset({"y": (_DIMS, as_cells(model, estimate, panel, np.stack(rows, axis=1)[None]))})


def groups(
    model: Model, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    require_whole("draws", count, 1)
    if count * panel.values.size > MOST_VALUES:
        raise InputError(f"Predictive draws are limited to {MOST_VALUES:,} values (draws x cells). Take fewer.")

    def cells(**named: np.ndarray) -> xr.Dataset:
        return xr.Dataset({name: (_DIMS, as_cells(model, estimate, panel, each[None])) for name, each in named.items()})

    with np.errstate(all="ignore"):  # a vague prior's paths may overflow, and that is what there is to see
        prior, posterior = (model.replicate(estimate, panel, each, count, rng) for each in (True, False))
        ahead = one_step(model, estimate, panel, count, rng)
    return {
        "prior": prior.parameters.expand_dims("chain"),
        "prior_predictive": cells(y=prior.one_step, y_free=prior.free),
        "posterior_predictive": ahead.assign(cells(y_replicated=posterior.one_step, y_free=posterior.free)),
    }
