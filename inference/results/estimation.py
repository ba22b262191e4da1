"""Running an engine on a panel, for a first fit and for a refit on revised data."""

from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.filters.runtime.compiled import Stopwatch
from spillover.inference.display.progress import progress_line
from spillover.inference.evidence import penalties
from spillover.inference.results import placebos
from spillover.inference.results.extensions import WatchedExtension
from spillover.inference.sampling import nuts
from spillover.inference.sampling.settings import SamplerSettings
from spillover.models.core.model import Extension, Filterable, Model, Samplable
from spillover.models.core.posterior import Posterior

FILTER_DRAWS = 1000  # independent ones, which give a 90% interval to within about 0.07 sd


class Request(NamedTuple):
    """What the user asked for, before anything was selected from the data. A refit starts from it again."""

    model: Model
    method: str | None
    settings: SamplerSettings  # zero where the choice is left to the engine
    outliers: str | None  # the panel's options that a model may override
    standardize: bool


def estimated(
    request: Request,
    panel: Panel,
    seed: int,
    extend: Extension | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> dict[str, Any]:
    """The fields of a `Fit`."""
    panel = request.model.prepared(panel._complete())
    model, method = request.model.selected_on(panel).resolve_method(request.method)
    if extend is not None and method != "nuts":
        raise InputError("An extension is written in PyMC, so it needs method='nuts'.")
    rng = np.random.default_rng(seed)
    watch = Stopwatch()
    watched = None if extend is None else WatchedExtension(extend)
    draws = request.settings.draws or FILTER_DRAWS
    sampled = None
    posterior: Posterior
    with progress_line(progress) as report:
        if method == "nuts":
            assert isinstance(model, Samplable)
            posterior, sampled = nuts.sample(model, panel, watched, rng, watch, report, request.settings, executor)
            draws = sampled.statistics.sizes["draw"]
        else:
            assert isinstance(model, Filterable)
            report("Filtering (slow only the first time, to compile)")
            with watch.running():
                posterior = model.filter(panel, method, rng, executor)
        posterior = placebos.with_placebo(posterior, request.model, method, rng, report)
    return {
        "model": model,
        "panel": panel,
        "method": method,
        "seed": int(seed),
        "draws": int(draws),
        "seconds": watch.seconds,
        "_posterior": penalties.penalised(posterior),
        "_chains": sampled,
        "_extra_factors": tuple(sorted(watched.factors)) if watched else (),
        "_request": request,
    }
