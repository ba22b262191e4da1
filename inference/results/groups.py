"""The groups of `Fit.idata` that follow from its draws. Those that take a pass over the data are made when read."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from spillover.data.errors import require_within
from spillover.data.panel import Panel
from spillover.data.time.calendar import as_coordinate
from spillover.inference.results.predictive import FEW_DRAWS, MOST_VALUES, one_step
from spillover.models.core.arrays import as_one_chain, count_of
from spillover.models.core.lazy import by_chain, deferred, deferred_from
from spillover.models.core.origins import OriginRequest
from spillover.models.core.posterior import DrawsByStep, FitsPymcModel, HasLogPrior, Posterior, ScoresDraws

_TIE_BREAK = 1e-9  # relative; far below any Monte Carlo error
_PREQUENTIAL = (
    "Prequential: each time step's log density given the earlier ones and a draw of the hyperparameters, on the "
    f"original scale. ArviZ refuses equal draws, so they are spread by up to {_TIE_BREAK:g} of their value."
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


def count_of_predictions(posterior: Posterior, draws: xr.Dataset) -> int:
    """As many as the `draws`, which ArviZ's LOO checks need, if they fit in memory."""
    count = count_of(draws)
    return min(FEW_DRAWS, count) if count * posterior.panel.values.size > MOST_VALUES else count


def posterior_predictive(posterior: Posterior, draws: xr.Dataset, stream: Stream) -> xr.Dataset:
    count = count_of_predictions(posterior, draws)
    chains = draws.sizes["chain"] if count == count_of(draws) else 1

    def predictions(count: int) -> xr.Dataset:
        return one_step(posterior, count, stream()).isel(chain=0)

    # Only a trial shows whether all are whole numbers.
    return by_chain(deferred(predictions(2), count, lambda: predictions(count)), chains)


def _log_jacobian_of_logs(panel: Panel, scored: np.ndarray) -> np.ndarray:
    """(T,) what takes each time step's density from the transformed scale to the original. Given the past, a
    difference is only a shift."""
    if not panel.transform.logs:
        return np.zeros(len(scored))
    is_logged = scored & panel.transform.logged(len(panel.nodes))
    return -np.log(np.where(is_logged, panel.original[panel.transform.steps_lost :], 1.0)).sum(axis=1)


def log_likelihood(posterior: Posterior, draws: xr.Dataset, stream: Stream) -> xr.Dataset:
    """A panel's first time step is never scored, so that models with one lag and with none score the same ones."""
    panel, first, count = posterior.panel, posterior.first_step, count_of(draws)
    scored = posterior.modelled(panel).copy()
    hidden = None
    if scored[0].any():
        hidden = np.zeros(scored.shape, dtype=bool)
        hidden[0] = True
        scored[0] = False
    positions = np.flatnonzero(scored.any(axis=1))
    to_original = _log_jacobian_of_logs(panel, scored)[positions]

    def densities() -> xr.Dataset:
        if isinstance(posterior, ScoresDraws):
            found = posterior.step_densities(as_one_chain(draws), hidden)
        else:
            origins = posterior.origins(panel, OriginRequest(first, True, hidden), stream())
            found = np.array([[each.log_density for each in origins]])
        found = found[:, positions - first] + [panel.transform.log_jacobian(each) for each in scored[positions]]
        found = found + to_original
        if posterior.evidence:
            found = found - posterior.evidence.charge / len(positions)
        spread = _TIE_BREAK * np.maximum(np.abs(found).mean(axis=0), 1) * np.linspace(-1, 1, count)[:, None]
        return xr.Dataset({"y": (("draw", "time"), found + spread)})

    example = xr.Dataset({"y": (("draw", "time"), np.zeros((1, len(positions))))})
    found = by_chain(deferred(example, count, densities), draws.sizes["chain"])
    found = found.assign_attrs(description=_PREQUENTIAL, scale="original", log_jacobian=float(to_original.sum()))
    return found.assign_coords(time=as_coordinate(panel.times[positions]))


def by_observation(group: xr.Dataset, is_kept: xr.DataArray) -> xr.Dataset:
    """The kept (time, node) cells along one dimension. What a whole time step has is repeated for its nodes."""
    # Not `stack`, since ArviZ warns of its MultiIndex, and no file can hold one.
    time, node = (xr.Variable("observation", each) for each in np.nonzero(is_kept.to_numpy()))
    cells = group.sel(time=is_kept["time"]).isel(time=time, node=node, missing_dims="ignore").drop_attrs()
    return cells.assign_coords(is_kept.isel(time=time, node=node).coords).assign_coords(observation=range(time.size))


def at_times(posterior: DrawsByStep, positions: Sequence[int], count: int, rng: np.random.Generator) -> xr.Dataset:
    """A coefficient that a time step lacks, such as that of a parent which has gone, is zero there."""
    found = []
    for each in posterior.draw_at(positions, count, rng):
        size = len(positions) * sum(array.size for array in each.values())
        require_within("Drawing", {"draws x times x parameters": (size, 4 * MOST_VALUES)}, "Take fewer times or draws.")
        found.append(each)
    joined = xr.concat(found, "time", join="outer", fill_value=0.0, data_vars="all")
    return joined.transpose("draw", "time", ...).expand_dims("chain")
