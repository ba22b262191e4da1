"""The groups of `Fit.idata` that follow from its draws. Those that take a pass over the rows are made when read."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from spillover.data.errors import require_within
from spillover.data.time.calendar import as_coordinate
from spillover.inference.results.predictive import MOST_VALUES
from spillover.models.core.arrays import as_one_chain, count_of
from spillover.models.core.lazy import by_chain, deferred, deferred_from
from spillover.models.core.origins import OriginRequest
from spillover.models.core.posterior import DrawsByStep, FitsPymcModel, HasLogPrior, Posterior, ScoresDraws

_TIE_BREAK = 1e-9
_PREQUENTIAL = (
    "Prequential: each row's log density given the earlier rows and a draw of the hyperparameters, on the transformed "
    f"scale. ArviZ refuses equal draws, so they are spread by up to {_TIE_BREAK:g} of a row's value."
)

type Stream = Callable[[], np.random.Generator]  # gives the same numbers at each call


def for_arviz(draws: xr.Dataset) -> xr.Dataset:
    """With indicators as 0 and 1, since ArviZ cannot summarise booleans."""
    return draws.assign({name: each.astype(np.int8) for name, each in draws.items() if each.dtype == bool})


def from_arviz(draws: xr.Dataset) -> xr.Dataset:
    return draws.assign({name: each.astype(bool) for name, each in draws.items() if each.dtype == np.int8})


def pymc_variables(posterior: Posterior, draws: xr.Dataset, stream: Stream) -> xr.Dataset:
    if not isinstance(posterior, FitsPymcModel):
        return xr.Dataset()
    return by_chain(posterior.pymc_variables(as_one_chain(draws), stream()), draws.sizes["chain"])


def log_prior(posterior: Posterior, draws: xr.Dataset) -> xr.Dataset:
    if not isinstance(posterior, HasLogPrior):
        return xr.Dataset()
    return by_chain(deferred_from(posterior.log_prior, as_one_chain(draws)), draws.sizes["chain"])


def log_likelihood(posterior: Posterior, draws: xr.Dataset, stream: Stream) -> xr.Dataset:
    """A panel's first row is never scored, so that models with one lag and with none score the same rows."""
    panel, first, count = posterior.panel, posterior.first_step, count_of(draws)
    cells = posterior.modelled(panel).copy()
    hidden = None
    if cells[0].any():
        hidden = np.zeros(cells.shape, dtype=bool)
        hidden[0] = True
        cells[0] = False
    rows = np.flatnonzero(cells.any(axis=1))

    def densities() -> xr.Dataset:
        if isinstance(posterior, ScoresDraws):
            found = posterior.step_densities(as_one_chain(draws), hidden)
        else:
            origins = posterior.origins(panel, OriginRequest(first, True, hidden), stream())
            found = np.array([[each.log_density for each in origins]])
        found = found[:, rows - first] + [panel.transform.log_jacobian(each) for each in cells[rows]]
        if posterior.evidence:
            found = found - posterior.evidence.charge / len(rows)
        spread = _TIE_BREAK * np.maximum(np.abs(found).mean(axis=0), 1) * np.linspace(-1, 1, count)[:, None]
        return xr.Dataset({"y": (("draw", "time"), found + spread)})

    example = xr.Dataset({"y": (("draw", "time"), np.zeros((1, len(rows))))})
    found = by_chain(deferred(example, count, densities), draws.sizes["chain"])
    return found.assign_coords(time=as_coordinate(panel.times[rows])).assign_attrs(description=_PREQUENTIAL)


def at_rows(posterior: DrawsByStep, rows: Sequence[int], count: int, rng: np.random.Generator) -> xr.Dataset:
    """A coefficient that a row lacks, such as that of a parent which has gone, is zero there."""
    found = []
    for each in posterior.draw_at(rows, count, rng):
        size = len(rows) * sum(array.size for array in each.values())
        require_within("Drawing", {"draws x rows x parameters": (size, 4 * MOST_VALUES)}, "Take fewer rows or draws.")
        found.append(each)
    joined = xr.concat(found, "time", join="outer", fill_value=0.0, data_vars="all")
    return joined.transpose("draw", "time", ...).expand_dims("chain")
