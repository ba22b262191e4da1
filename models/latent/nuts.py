"""How a latent network is sampled: as its network VAR, with an extension."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spillover.filters.runtime.compiled import Stopwatch
from spillover.models.core.model import Extension, SamplingPlan
from spillover.models.latent.design import CandidateEdges
from spillover.models.latent.posterior import LatentPosterior
from spillover.models.latent.pymc_model import COORDINATES, as_extension
from spillover.models.network_var.sampling.nuts import NutsPosterior

_MANY_WEIGHTS = 5000  # at the knots, past which the draws take much memory and time
_DRAWS = 1000  # per chain, as is usual for NUTS
_FEWER_DRAWS = 500  # with many weights
_TARGET_ACCEPT = 0.85  # a little above the usual 0.8: fewer divergences, at the cost of shorter steps


def plan(edges: CandidateEdges, extend: Extension | None) -> SamplingPlan:
    watch = Stopwatch()
    with watch.running():
        pilot, latent = as_extension(edges)
    users_term = None

    def both(model: Any) -> Any:
        nonlocal users_term
        term = latent(model)
        if extend is not None:
            users_term = extend(model)
        return term if users_term is None else term + users_term

    given = edges.model.regression.plan(pilot, both)
    n_steps = len(given.model.coords["time"])

    def finish(draws: xr.Dataset, rng: np.random.Generator) -> LatentPosterior:
        logits = draws["logits"]
        normalised = np.array([edges.normalised(chain) for chain in logits.to_numpy()], dtype=np.float32)
        regression = given.finish(draws.drop_vars("logits").assign(log_weights=logits.copy(data=normalised)), rng)
        assert isinstance(regression, NutsPosterior)
        regression = replace(regression, has_extra_term=users_term is not None)
        return LatentPosterior.of(edges, regression, regression.draws, n_steps)

    labels = given.labels | edges.labels(edges.knots(n_steps), len(edges.panel.times) - n_steps)
    return given._replace(
        keep=[name for name in given.keep if edges.model.rank or name not in COORDINATES],
        coordinates=COORDINATES,
        finish=finish,
        labels=labels,
        draws=_FEWER_DRAWS if len(labels["knot"]) * len(edges) > _MANY_WEIGHTS else _DRAWS,
        target_accept=_TARGET_ACCEPT,
        evidence_by_filter=False,
        seconds=given.seconds + watch.seconds,
    )
