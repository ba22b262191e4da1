"""Sampling a model's PyMC form by NUTS (Hoffman and Gelman 2014).

1. The model gives a `SamplingPlan`: a PyMC model, the variables to keep, and any Markov steps of its own.
2. The log density and its gradient are compiled (`graphs`), and nutpie samples them (`chains`). With steps of the
   model's own, PyMC's NUTS alternates with those instead (`compound`).
3. The plan turns the draws into a posterior, which is diagnosed. Unless the user fixed the number of draws, the chains
   go on in rounds until the diagnostics pass.
4. Bridge sampling gives the evidence.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from spillover.data.errors import require_within
from spillover.data.panel import Panel
from spillover.filters.runtime.compiled import Stopwatch
from spillover.inference.display.progress import Reporter
from spillover.inference.evidence import bridge
from spillover.inference.sampling.diagnostics import LEAST_ESS, Diagnostics
from spillover.inference.sampling.settings import SamplerSettings
from spillover.models.core.evidence import Evidence
from spillover.models.core.model import Extension, Filterable, Samplable, SamplingPlan, require_double_precision
from spillover.models.core.posterior import Posterior, SampledPosterior

_MOST_KEPT = 3 * 10**8  # values in the draws of the path: 2.4 GB
_NO_EVIDENCE = (
    "There is no log evidence: the chains are too short, or the model joins breaks to a latent network or an extension."
)
_ROUGH_EVIDENCE = (
    "The log evidence cannot be trusted, as its standard error shows. Compare models by ELPD or by a backtest."
)
MOST_DRAWS = 4000  # in each chain, at which the rounds stop
_GROWTH = 1.3, 1.7  # the least and the most by which a round lengthens the chains
_MARGIN = 1.2  # on the length that the effective sample size asks for, since that is a noisy estimate
_HOPELESS_RHAT = 1.3  # chains that are this far apart after two rounds are in different modes, and stay there
_DRAW_STEP = 50  # lengths are multiples of this


@dataclass(frozen=True, eq=False)
class Chains:
    """What the sampler reported, and what updates have made of it."""

    statistics: xr.Dataset
    diagnostics: Diagnostics
    anchor: xr.Dataset | None = None  # the draws as they were sampled
    gained: np.ndarray | None = None  # the log density of the time steps since then, and its variance


class _Round(NamedTuple):
    draws: xr.Dataset  # of the variables that the plan keeps
    statistics: xr.Dataset
    evidence: Callable[[], Evidence | None] = lambda: None
    notes: Sequence[str] = ()


class _Job(NamedTuple):
    """All that another process needs to run the same chains."""

    model: Samplable
    panel: Panel
    extend: Extension | None
    settings: SamplerSettings


type _Rounds = Callable[[int], _Round]  # gives the chains' first so many draws


def _next_length(diagnostics: Diagnostics, length: int, first: int, most: int) -> int | None:
    """None if more draws are not needed, or would not help."""
    is_hopeless = np.isnan(diagnostics.max_rhat) or (length > first and diagnostics.max_rhat > _HOPELESS_RHAT)
    if diagnostics.has_converged or is_hopeless or length >= most:
        return None
    growth = np.clip(_MARGIN * LEAST_ESS / diagnostics.min_ess, *_GROWTH)
    return min(_DRAW_STEP * int(np.ceil(growth * length / _DRAW_STEP)), most)


def sample(
    model: Samplable,
    panel: Panel,
    extend: Extension | None,
    rng: np.random.Generator,
    watch: Stopwatch,
    report: Reporter,
    asked: SamplerSettings,
    executor: Executor | None = None,
) -> tuple[SampledPosterior, Chains]:
    """The model picks the settings that are zero."""
    report("Building the model")
    require_double_precision()
    # The chains are the parallelism; BLAS threads would only fight them for the cores.
    with threadpool_limits(1):
        plan = model.plan(panel, extend)
        watch.add(plan.seconds)
        first = asked.draws or plan.draws
        per_draw = asked.chains * len(panel.times) * len(plan.labels["coefficient"])
        limits = {"draws x time steps x coefficients": (first * per_draw, _MOST_KEPT)}
        require_within("NUTS", limits, "Take fewer draws or chains.")
        most = asked.draws or max(min(MOST_DRAWS, _MOST_KEPT // max(per_draw, 1)), first)
        settings = asked._replace(draws=most, target_accept=asked.target_accept or plan.target_accept)
        report("Compiling (once for each kind of model)")
        sampler = _with_own_step if plan.own_steps else _by_nutpie
        job = _Job(model, panel, extend, settings)
        with sampler(plan, job, executor, rng, report) as rounds:
            length: int | None = first
            while length:
                with watch.running():
                    found = rounds(length)
                    report("Drawing the paths")
                    draws = found.draws.drop_vars(["time", "node", *plan.labels], errors="ignore")
                    posterior = plan.finish(draws, copy.deepcopy(rng))
                report("Checking convergence")
                identified = posterior.draws.drop_vars([*plan.unidentified, *plan.coordinates], errors="ignore")
                diagnostics = Diagnostics.of(identified, found.statistics)
                length = _next_length(diagnostics, length, first, most)
        report("Estimating the evidence")
        if plan.evidence_by_filter and extend is None and isinstance(model, Filterable):
            posterior = replace(posterior, evidence=model.filter(panel, "filter", rng, None).evidence)
        elif evidence := found.evidence():
            posterior = replace(posterior, evidence=evidence.plus(log_jacobian(posterior)))
    notes = list(found.notes)
    if posterior.evidence is None or not posterior.evidence.is_trusted:
        notes.append(_NO_EVIDENCE if posterior.evidence is None else _ROUGH_EVIDENCE)
    return posterior.with_messages(notes=notes), Chains(found.statistics, diagnostics)


def log_jacobian(posterior: Posterior) -> float:
    """What takes a log density of the modelled values to the transformed scale."""
    panel = posterior.panel
    if panel.transform.spread is None:
        return 0.0
    return panel.transform.log_jacobian(posterior.modelled(panel).sum(axis=0))


def _reporting(report: Reporter) -> Callable[[float], None]:
    return partial(report, "Sampling")


@contextmanager
def _with_own_step(
    plan: SamplingPlan, job: _Job, executor: Executor | None, rng: np.random.Generator, report: Reporter
) -> Iterator[_Rounds]:
    from spillover.inference.sampling.compound import Compound

    sampler, settings = Compound(plan), job.settings
    # numba compiles on first use, and the stopwatch cannot see that in other threads.
    sampler.chains([np.random.default_rng(0)], settings._replace(tune=1), lambda _: None)(2)
    streams = rng.spawn(settings.chains)
    here = sampler.chains(streams, settings, _reporting(report))

    def rounds(draws: int) -> _Round:
        chains = list(executor.map(partial(_compound_chain, job, draws), streams)) if executor else here(draws)
        return _Round(*sampler.stacked(chains))

    yield rounds


def _compound_chain(job: _Job, draws: int, stream: np.random.Generator) -> Any:
    from spillover.inference.sampling.compound import Compound

    with threadpool_limits(1):
        sampler = Compound(job.model.plan(job.panel, job.extend))
        return sampler.chains([copy.deepcopy(stream)], job.settings, lambda _: None)(draws)[0]


def _nutpie_chain(job: _Job, draws: int, seed: int) -> Any:
    """On a worker. It keeps no state, so a later round runs the chain again from its start."""
    from spillover.inference.sampling import chains
    from spillover.inference.sampling.density import FlatModel

    with threadpool_limits(1):
        plan = job.model.plan(job.panel, job.extend)
        flat = FlatModel(plan.model, near=plan.starts)
        target = chains.Target(flat.log_density_and_gradient(), flat.start)
        with chains.running(target, [seed], job.settings._replace(draws=draws), lambda _: None) as first:
            return first(draws)[0]


def _without_parameters(plan: SamplingPlan, chains: int, draws: int) -> _Round:
    statistics = xr.Dataset({"diverging": (("chain", "draw"), np.zeros((chains, draws), dtype=bool))})
    exact = Evidence(float(plan.model.logp().eval(mode="FAST_COMPILE")), 0.0, "the Kalman filter, which is exact here")
    return _Round(xr.Dataset(coords={"chain": range(chains), "draw": range(draws)}), statistics, lambda: exact)


@contextmanager
def _by_nutpie(
    plan: SamplingPlan, job: _Job, executor: Executor | None, rng: np.random.Generator, report: Reporter
) -> Iterator[_Rounds]:
    from spillover.inference.sampling import chains
    from spillover.inference.sampling.density import FlatModel

    if not plan.model.free_RVs:
        yield partial(_without_parameters, plan, job.settings.chains)
        return
    flat = FlatModel(plan.model, near=plan.starts)
    log_density = flat.log_density_and_gradient()
    kept_at = flat.function_of([plan.model[name] for name in plan.keep])
    target = chains.Target(log_density, flat.start)
    seeds = rng.integers(2**63, size=job.settings.chains).tolist()

    def evidence(points: np.ndarray, lp: np.ndarray) -> Evidence | None:
        if plan.unidentified:  # a bridge cannot span the many equivalent modes
            return None
        spans = list(flat.spans.values())
        return bridge.evidence(points, lp, lambda at: _unless_undefined(log_density(at)[0]), spans, rng.spawn(1)[0])

    with chains.running(target, seeds, job.settings, _reporting(report)) as here:

        def rounds(draws: int) -> _Round:
            found = list(executor.map(partial(_nutpie_chain, job, draws), seeds)) if executor else here(draws)
            points, statistics = np.array([each.points for each in found]), chains.statistics_of(found)
            kept = flat.as_dataset(_at_each(points, kept_at, plan.keep))
            return _Round(kept, statistics, partial(evidence, points, statistics["lp"].to_numpy()), target.notes)

        yield rounds


def _at_each(points: np.ndarray, function: Callable[[np.ndarray], Any], names: list[str]) -> dict[str, np.ndarray]:
    """The function's outputs for all chains and draws."""
    arrays = [np.empty(points.shape[:2] + each.shape, each.dtype) for each in function(points[0, 0])]
    for index in np.ndindex(points.shape[:2]):
        for array, value in zip(arrays, function(points[index]), strict=True):
            array[index] = value
    return dict(zip(names, arrays, strict=True))


def _unless_undefined(log_density: float) -> float:
    return log_density if np.isfinite(log_density) else -np.inf
