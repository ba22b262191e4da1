"""Whole panels simulated again, from draws of the prior or of the posterior."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from spillover.models.base import Estimate, Replicas
from spillover.models.network_var import record
from spillover.models.network_var.problem import Problem
from spillover.models.network_var.rolling import Simulator, cap_for
from spillover.models.network_var.sampling import require_no_extra_term
from spillover.models.origins import NormalLaw, Simulated
from spillover.models.priors import Values
from spillover.models.terms import Spreader

if TYPE_CHECKING:
    import pymc as pm


def prior_draws(graph: "pm.Model", count: int, rng: np.random.Generator) -> xr.Dataset:
    """Of the variables that a fit reports."""
    import pymc as pm

    dims = graph.named_vars_to_dims
    kept = [each for each in graph.free_RVs + graph.deterministics if dims.get(each.name) or each.ndim == 0]
    kept = [each for each in kept if each.name not in ("volatility_steps", "volatility_start")]
    with np.errstate(all="ignore"):  # a few hundred draws take less time than compiling would
        drawn = pm.draw(kept, max(count, 2), random_seed=rng, mode="FAST_COMPILE")
    return xr.Dataset(
        {
            each.name: (("draw", *dims.get(each.name, ())), values[:count])
            for each, values in zip(kept, drawn, strict=True)
        }
    )


def both(
    problem: Problem,
    estimate: Estimate,
    drawn: xr.Dataset,
    rng: np.random.Generator,
    networks: Callable[[], Iterator[Spreader] | None] = lambda: None,
) -> Replicas:
    """What `drawn` lacks is held at the estimate's values."""
    draws = _completed(estimate, drawn)
    one_step, free = (np.stack(list(_rows(problem, draws, each, rng, networks())), axis=1) for each in (False, True))
    return Replicas(one_step, free, drawn)


def missing_cells(problem: Problem, estimate: Estimate, drawn: xr.Dataset, rng: np.random.Generator) -> np.ndarray:
    """Each path keeps the observed cells, and carries its own draws of the others into its lags."""

    def conditioned(position: int, row: Simulated) -> np.ndarray:
        seen, cells = problem.panel.values[position], row.cells
        missing = np.isnan(seen)
        if isinstance(row.law, NormalLaw):
            covariance = row.law.covariance
            cells = cells + (seen - cells)[:, ~missing] @ np.linalg.solve(
                covariance[np.ix_(~missing, ~missing)], covariance[~missing]
            )
        cells = np.where(missing, cells, seen)
        return problem.totals.imposed(position, cells, rng) if problem.totals else cells

    rows = _rows(problem, _completed(estimate, drawn), True, rng, None, conditioned)
    return np.hstack(
        [cells[:, np.isnan(seen)] for cells, seen in zip(rows, problem.panel.values[problem.start :], strict=True)]
    )


def _completed(estimate: Estimate, drawn: xr.Dataset) -> Values:
    require_no_extra_term(estimate, "simulated")
    held = {name: each[None] for name, each in record.values_of(estimate).items()}
    held = {name: each for name, each in held.items() if name != "cell_variance" or "noise_sd" not in drawn}
    return held | {str(name): each.to_numpy() for name, each in drawn.items()}


def _rows(
    problem: Problem,
    draws: Values,
    free: bool,
    rng: np.random.Generator,
    networks: Iterator[Spreader] | None,
    amend: Callable[[int, Simulated], np.ndarray] = lambda _, row: row.cells,
) -> Iterator[np.ndarray]:
    """(draw, N) each. The lags are the observed ones, or if `free` each path's own after the panel's first rows."""
    layout, panel, linear = problem.layout, problem.panel, draws["coefficients"].copy()
    linear[..., layout.is_logged] = np.log(linear[..., layout.is_logged])
    simulator = Simulator(problem, draws, len(linear), rng, cap_for(np.nanmax(panel.values)))
    sd = draws.get("noise_sd", np.ones(1))
    sd = np.sqrt(draws["cell_variance"]) if "cell_variance" in draws else sd.reshape(len(sd), -1, 1)
    past = layout.past(0)
    for values in panel.values[: problem.start]:
        past.push(np.where(np.isnan(values), np.nanmean(panel.values), values) if free else values)
    for t, row in enumerate(layout.rows(problem.start, panel.times[problem.start :])):
        row = row._replace(networks={"network": next(networks)}) if networks else row
        cells = amend(row.position, simulator.row(past, row, linear[:, t], sd[:, t % sd.shape[1]]))
        yield cells
        last = past.recent[0] if past.recent else np.nan  # stands in where a covariate or a network is unknown
        past.push(np.where(np.isnan(cells), last, cells) if free else panel.values[row.position])
