"""The marginal likelihood by PyMC's sequential Monte Carlo, as a cross-check that shares no draws with a fit."""

import logging
import warnings

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, require_whole
from spillover.data.panel import Panel
from spillover.inference.evidence.penalties import penalised_for
from spillover.models.core.evidence import Evidence
from spillover.models.core.model import Model

_MOST_DIMENSIONS = 300  # its Metropolis kernels use no gradient, and mix too slowly in more


def _estimates(trace: xr.DataTree, runs: int) -> np.ndarray:
    """Each run reports its stages, and the last holds the estimate."""
    reported = trace["sample_stats"]["log_marginal_likelihood"].to_numpy().reshape(runs, -1)
    stages = [np.hstack(run).astype(float) for run in reported]
    return np.array([run[~np.isnan(run)][-1] for run in stages])


def evidence(model: Model, panel: Panel, particles: int, runs: int, rng: np.random.Generator) -> Evidence:
    import pymc as pm

    require_whole("particles", particles, 50)
    require_whole("runs", runs, 2)
    graph = model.build(panel, fast=True)
    if any(isinstance(each.owner.op, pm.Flat) for each in graph.free_RVs):
        graph = model.build(panel)  # SMC starts from the prior, so it must be able to draw from it
        graph.deterministics.clear()  # or each particle would keep a panel of means
    if not 0 < (size := sum(each.size for each in graph.initial_point().values())) <= _MOST_DIMENSIONS:
        raise InputError(
            f"SMC serves for 1 to {_MOST_DIMENSIONS} unknowns, and this model has {size:,}. Cross-check "
            "with the filter's evidence."
        )
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):  # of potentials, which are the likelihood here
            options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": rng}
            kernels = {pm.smc.IMH: runs - runs // 2, pm.smc.MH: runs // 2}
            by_kernel = [
                _estimates(pm.sample_smc(particles, kernel, model=graph, chains=count, **options), count)
                for kernel, count in kernels.items()
            ]
    finally:
        logger.setLevel(level)
    values = np.concatenate(by_kernel)
    value = np.logaddexp.reduce(values) - np.log(runs)
    # Runs of a kernel that mixes badly agree with each other and are all too low. Only another kernel shows that.
    se = max(values.std(ddof=1) / np.sqrt(runs), abs(by_kernel[0].mean() - by_kernel[1].mean()) / 2)
    found = Evidence(float(value), float(se), "sequential Monte Carlo")
    return penalised_for(found, model, panel)
