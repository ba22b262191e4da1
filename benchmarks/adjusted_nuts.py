"""The adjusted model by NUTS, against the same posterior in ordinary PyMC code."""

import os
import time
from functools import partial

import numpy as np

import spillover as sp
from benchmarks.common import best_seconds, ratio, verdict
from benchmarks.verdicts import real_panel

PATIENCE = float(os.environ.get("SPILLOVER_PATIENCE", "1800"))  # seconds, for each run of the baseline
_SETTINGS = os.environ.get("SPILLOVER_SETTINGS", "non-centred:diag,centred:diag,non-centred:low_rank,centred:low_rank")
_TUNE, _DRAWS, _CHAINS = 300, 300, 2


def _panel(name):
    panel = real_panel(name)
    return sp.Panel(panel.to_frame()[-300:], network=panel.networks["network"]) if name == "UK wind" else panel


def by_default(names=("US income", "GDP growth", "Chicago", "chickenpox", "UK wind")):
    for name in names:
        sp.fit(sp.adjusted(), _panel(name), draws=4, tune=20, chains=1, progress=False)  # fills the cache
        started = time.perf_counter()
        fit = sp.fit(sp.adjusted(), _panel(name), seed=1, progress=False)
        seconds = time.perf_counter() - started
        found, checks = fit.diagnostics, sp.check(fit).summary()
        failed = checks["value"][~checks["passed"]].round(3).to_dict()
        yield (
            f"{name}: R-hat {found.max_rhat:.3f}, {found.min_ess:,.0f} effective draws of {fit.draws:,} a chain, "
            f"{found.divergences} divergences, {seconds:.0f} s; fails {failed or 'no check'}"
        )


def _state_space(name):
    from spillover.models.network_var.design.state_space import StateSpace

    panel = sp.adjusted().prepared(_panel(name))
    return StateSpace.of(sp.adjusted().selected_on(panel), panel)


def gradients(names=("US income", "Chicago", "chickenpox", "UK wind")):
    """The whole density, against the fused likelihood kernel within it."""
    from spillover.inference.sampling.density import FlatModel
    from spillover.models.network_var.sampling.nuts import NutsPosterior

    for name in names:
        plan = NutsPosterior.plan(_state_space(name), None)
        flat = FlatModel(plan.model, near=plan.starts)
        whole = best_seconds(partial(flat.log_density_and_gradient(), flat.start))
        kernel = best_seconds(_likelihood_kernel(flat))
        times = f"{1e6 * whole:.0f} us, of which the kernel takes {1e6 * kernel:.0f}"
        yield f"{name}: {times}; {whole / kernel:.1f}x; target at most 2x: {verdict(whole <= 2 * kernel)}"


def _likelihood_kernel(flat):
    from pytensor.graph.traversal import ancestors

    from spillover.filters.likelihoods import fused

    calls = (each.owner for each in ancestors([flat.model["likelihood"]]) if each.owner)
    call = next(each for each in calls if getattr(type(each.op), "kernel", None) is fused.log_likelihood)
    inputs = flat.function_of(call.inputs)(flat.start)
    return partial(fused.log_likelihood, *(np.array(each, order="C") for each in inputs))


def _ordinary(space, is_centred):
    """PyMC's own distributions on standardised regressors, with a non-centred path."""
    import pymc as pm
    import pytensor.tensor as pt

    from spillover.models.network_var.filtering import empirical_bayes
    from spillover.models.network_var.sampling.pilot import Pilot
    from spillover.models.network_var.sampling.pymc_model import PlainForm

    class Ordinary(PlainForm):
        def _pooled(self, names, sds, size, messages):
            if not is_centred:
                return super()._pooled(names, sds, size, messages)
            return pt.stack([pm.ZeroSumNormal(f"{n}_raw", sd, shape=size) for n, sd in zip(names, sds, strict=True)])

        def _add_path_and_likelihood(self):
            self._reported(self._path(), "state").observe()

    form = Ordinary(Pilot(space, empirical_bayes.learn))
    return form.model, form.starts


def _baseline(space, setting):
    """CPU seconds without compiling, and the smallest ESS; or None if it runs out of patience."""
    import arviz as az
    import nutpie
    from threadpoolctl import threadpool_limits

    centring, adaptation = setting.split(":")
    model, starts = _ordinary(space, centring == "centred")
    names = [*(name for name in space.parameters if name in model.named_vars), *space.effects, "coefficients"]
    compiled = nutpie.compile_pymc_model(model, freeze_model=True, var_names=names, initial_points=starts)
    options = {"tune": _TUNE, "draws": _DRAWS, "chains": _CHAINS, "adaptation": adaptation, "seed": 1}
    with threadpool_limits(1):
        started = time.process_time()
        sampler = nutpie.sample(compiled, progress_bar=False, blocking=False, **options)
        try:
            trace = sampler.wait(timeout=PATIENCE)
        except TimeoutError:
            sampler.cancel()
            return time.process_time() - started, None
    ess = az.ess(trace, var_names=names)
    return time.process_time() - started, min(float(ess[name].min()) for name in names)


def against_pymc(name):
    """In effective draws per CPU second, with the warm-up. spillover's time is that of the whole fit."""
    sp.fit(sp.adjusted(), _panel(name), draws=4, tune=20, chains=1, progress=False)
    started = time.process_time()
    fit = sp.fit(sp.adjusted(), _panel(name), seed=1, progress=False)
    ours = time.process_time() - started
    yield f"spillover: {fit.diagnostics.min_ess:,.0f} effective draws in {ours:.0f} s"
    rates = []
    for setting in _SETTINGS.split(","):
        seconds, ess = _baseline(_state_space(name), setting)
        yield f"{setting}: {'unfinished' if ess is None else f'{ess:,.0f} effective draws'} in {seconds:.0f} s"
        rates += [ess / seconds] if ess else []
    if rates:
        yield ratio(fit.diagnostics.min_ess / ours / max(rates), 30)
