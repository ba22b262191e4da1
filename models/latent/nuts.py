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

_MANY_WEIGHTS = 5000  # past this, fewer draws are kept


def plan(edges: CandidateEdges, extend: Extension | None) -> SamplingPlan:
    watch = Stopwatch()
    with watch.running():
        rough, latent = as_extension(edges)
    users_term = None

    def both(model: Any) -> Any:
        nonlocal users_term
        term = latent(model)
        if extend is not None:
            users_term = extend(model)
        return term if users_term is None else term + users_term

    given = edges.model.regression.plan(rough, both)
    rows = len(given.model.coords["time"])

    def finish(draws: xr.Dataset, rng: np.random.Generator) -> LatentPosterior:
        logits = draws["logits"]
        normalised = np.array([edges.normalised(chain) for chain in logits.to_numpy()], dtype=np.float32)
        regression = given.finish(draws.drop_vars("logits").assign(log_weights=logits.copy(data=normalised)), rng)
        assert isinstance(regression, NutsPosterior)
        regression = replace(regression, has_extra_term=users_term is not None)
        return LatentPosterior.of(edges, regression, regression.draws, rows)

    labels = given.labels | edges.labels(edges.knots(rows), len(edges.panel.times) - rows)
    return given._replace(
        keep=[name for name in given.keep if edges.model.rank or name not in COORDINATES],
        coordinates=COORDINATES,
        finish=finish,
        labels=labels,
        draws=500 if len(labels["knot"]) * len(edges) > _MANY_WEIGHTS else 1000,
        target_accept=0.85,
        evidence_by_filter=False,
        seconds=given.seconds + watch.seconds,
    )
