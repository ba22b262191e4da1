"""The marginal likelihood by PyMC's sequential Monte Carlo, as a cross-check that shares no draws with a fit."""

import logging
import warnings

import numpy as np

from spillover.data.errors import InputError, require_whole
from spillover.data.panel import Panel
from spillover.models.base import Model
from spillover.models.evidence import Evidence

_MOST_DIMENSIONS = 300


def evidence(model: Model, panel: Panel, particles: int, runs: int, rng: np.random.Generator) -> Evidence:
    import pymc as pm

    require_whole("particles", particles, 50)
    require_whole("runs", runs, 2)
    graph = model.build(panel, fast=True)
    if any(isinstance(each.owner.op, pm.Flat) for each in graph.free_RVs):
        graph = model.build(panel)  # SMC starts from the prior, so it must be able to draw from it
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
            trace = pm.sample_smc(particles, model=graph, chains=runs, **options)
    finally:
        logger.setLevel(level)
    # Each run reports its stages, and the last holds the estimate.
    stages = [
        np.hstack(run).astype(float)
        for run in trace["sample_stats"]["log_marginal_likelihood"].to_numpy().reshape(runs, -1)
    ]
    values = np.array([run[~np.isnan(run)][-1] for run in stages])
    value = np.logaddexp.reduce(values) - np.log(runs)
    return Evidence(float(value), float(values.std(ddof=1) / np.sqrt(runs)), "sequential Monte Carlo")
