"""Sampling a model's PyMC form by NUTS (Hoffman and Gelman 2014).

1. The model gives a `SamplingPlan`: a PyMC model, the variables to keep, and any Markov steps of its own.
2. The log density and its gradient are compiled (`graphs`), and nutpie samples them. With steps of the model's own,
   PyMC's NUTS alternates with those instead (`compound`).
3. Bridge sampling gives the evidence, and the plan turns the draws into a posterior, which is then diagnosed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from spillover.data.errors import require_within
from spillover.data.panel import Panel
from spillover.filters.runtime.compiled import Stopwatch, cores
from spillover.inference.display.progress import Reporter
from spillover.inference.evidence import bridge
from spillover.inference.sampling.diagnostics import Diagnostics
from spillover.models.core.evidence import Evidence
from spillover.models.core.model import Extension, Filterable, Samplable, SamplingPlan
from spillover.models.core.posterior import Posterior, SampledPosterior

_MOST_KEPT = 3 * 10**8  # values in the draws of the path: 2.4 GB
_NO_EVIDENCE = (
    "There is no log evidence: the chains are too short, or the model joins breaks to a latent network or an extension."
)
_ROUGH_EVIDENCE = (
    "The log evidence cannot be trusted, as its standard error shows. Compare models by ELPD or by a backtest."
)
_ARVIZ_NAMES = {
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "logp": "lp",
    "mean_tree_accept": "acceptance_rate",
}
_STATISTICS = ["diverging", "energy", "depth", "maxdepth_reached", "n_steps", "step_size", "logp", "mean_tree_accept"]


class SamplerSettings(NamedTuple):
    draws: int
    chains: int
    tune: int
    target_accept: float


@dataclass(frozen=True, eq=False)
class Chains:
    """What the sampler reported, and what updates have made of it."""

    statistics: xr.Dataset
    diagnostics: Diagnostics
    anchor: xr.Dataset | None = None  # the draws as they were sampled
    gained: np.ndarray | None = None  # the log density of the time steps since then, and its variance


def sample(
    model: Samplable,
    panel: Panel,
    extend: Extension | None,
    rng: np.random.Generator,
    watch: Stopwatch,
    report: Reporter,
    asked: SamplerSettings,
) -> tuple[SampledPosterior, Chains]:
    """The model picks the settings that are zero."""
    report("Building the model")
    # The chains are the parallelism; BLAS threads would only fight them for the cores.
    with threadpool_limits(1):
        plan = model.plan(panel, extend)
        watch.add(plan.seconds)
        settings = asked._replace(
            draws=asked.draws or plan.draws, target_accept=asked.target_accept or plan.target_accept
        )
        kept = settings.chains * settings.draws * len(panel.times) * len(plan.labels["coefficient"])
        require_within("NUTS", {"draws x time steps x coefficients": (kept, _MOST_KEPT)}, "Take fewer draws or chains.")
        report("Compiling (once for each kind of model)")
        sampler = _with_own_step if plan.own_steps else _by_nutpie
        sampled, statistics, evidence = sampler(plan, rng, watch, report, settings)
        report("Drawing the paths")
        with watch.running():
            posterior = plan.finish(sampled.drop_vars(["time", "node", *plan.labels], errors="ignore"), rng)
        if plan.evidence_by_filter and extend is None and isinstance(model, Filterable):
            posterior = replace(posterior, evidence=model.filter(panel, "filter", rng, None).evidence)
        elif evidence:
            posterior = replace(posterior, evidence=evidence.plus(log_jacobian(posterior)))
    report("Checking convergence")
    if posterior.evidence is None:
        posterior = posterior.with_messages(notes=[_NO_EVIDENCE])
    elif not posterior.evidence.is_trusted:
        posterior = posterior.with_messages(notes=[_ROUGH_EVIDENCE])
    identified = posterior.draws.drop_vars([*plan.unidentified, *plan.coordinates], errors="ignore")
    return posterior, Chains(statistics, Diagnostics.of(identified, statistics))


def log_jacobian(posterior: Posterior) -> float:
    """What takes a log density of the modelled values to the transformed scale."""
    panel = posterior.panel
    if panel.transform.centre is None:
        return 0.0
    return panel.transform.log_jacobian(posterior.modelled(panel).sum(axis=0))


def _with_own_step(
    plan: SamplingPlan, rng: np.random.Generator, watch: Stopwatch, report: Reporter, settings: SamplerSettings
) -> tuple[xr.Dataset, xr.Dataset, Evidence | None]:
    from spillover.inference.sampling.compound import Compound

    sampler = Compound(plan)
    # numba compiles on first use, and the stopwatch cannot see that in other threads.
    sampler.sample(np.random.default_rng(0), lambda _: None, **settings._replace(chains=1, tune=1, draws=2)._asdict())
    with watch.running():
        return *sampler.sample(rng, lambda done: report("Sampling", done), **settings._asdict()), None


def _by_nutpie(
    plan: SamplingPlan, rng: np.random.Generator, watch: Stopwatch, report: Reporter, settings: SamplerSettings
) -> tuple[xr.Dataset, xr.Dataset, Evidence | None]:
    from spillover.inference.sampling.density import FlatModel

    if not plan.model.free_RVs:
        shape = settings.chains, settings.draws
        statistics = xr.Dataset({"diverging": (("chain", "draw"), np.zeros(shape, dtype=bool))})
        value = float(plan.model.logp().eval(mode="FAST_COMPILE"))
        exact = Evidence(value, 0.0, "the Kalman filter, which is exact here")
        return xr.Dataset(coords={"chain": range(shape[0]), "draw": range(shape[1])}), statistics, exact
    flat = FlatModel(plan.model)
    log_density = flat.log_density_and_gradient()
    kept_at = flat.function_of([plan.model[name] for name in plan.keep])
    with watch.running():
        points, statistics = _run_chains(log_density, flat.start, rng, report, settings)
        posterior = flat.as_dataset(_at_each(points, kept_at, plan.keep))
    if plan.unidentified:  # a bridge cannot span the many equivalent modes
        return posterior, statistics, None
    report("Estimating the evidence")
    spans, lp = list(flat.spans.values()), statistics["lp"].to_numpy()
    evidence = bridge.evidence(points, lp, lambda at: _unless_undefined(log_density(at)[0]), spans, rng.spawn(1)[0])
    return posterior, statistics, evidence


def _run_chains(
    log_density: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    rng: np.random.Generator,
    report: Reporter,
    settings: SamplerSettings,
) -> tuple[np.ndarray, xr.Dataset]:
    """The (chain, draw, coordinate) unconstrained points, and the sampler's statistics. The chains are threads, and
    run side by side because `log_density` releases the interpreter's lock."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def on_progress(chains: list[Any]) -> None:
        report("Sampling", sum(each.finished_draws for each in chains) / sum(each.total_draws for each in chains))

    target = from_pyfunc(
        len(start),
        make_logp_fn=lambda: log_density,
        make_expand_fn=lambda *seeds: lambda point: {"point": point},
        expanded_dtypes=[start.dtype],
        expanded_shapes=[start.shape],
        expanded_names=["point"],
        make_initial_point_fn=lambda seed: start + np.random.default_rng(seed).uniform(-1, 1, start.shape),
    )
    trace = nutpie.sample(
        target,
        seed=int(rng.integers(2**63)),
        cores=min(settings.chains, cores()),
        save_warmup=False,
        progress_bar=False,
        progress_callback=on_progress,
        **settings._asdict(),
    )
    statistics = trace["sample_stats"].to_dataset()[_STATISTICS].rename(_ARVIZ_NAMES).drop_attrs()
    if statistics.sizes["draw"] < settings.draws or statistics["lp"].isnull().any():
        raise KeyboardInterrupt  # nutpie catches it, and hands back what it has
    return trace["posterior"]["point"].to_numpy(), statistics


def _at_each(points: np.ndarray, function: Callable[[np.ndarray], Any], names: list[str]) -> dict[str, np.ndarray]:
    """The function's outputs for all chains and draws."""
    arrays = [np.empty(points.shape[:2] + each.shape, each.dtype) for each in function(points[0, 0])]
    for index in np.ndindex(points.shape[:2]):
        for array, value in zip(arrays, function(points[index]), strict=True):
            array[index] = value
    return dict(zip(names, arrays, strict=True))


def _unless_undefined(log_density: float) -> float:
    return log_density if np.isfinite(log_density) else -np.inf
