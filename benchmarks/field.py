"""`DynamicField`: what it recovers, what `compare` makes of it, the error of its evidence, and its speed."""

import time
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

import spillover as sp
from benchmarks.calibration.fields import PRIOR_SD, PRIORS, Field
from benchmarks.common import chicago, ratio, verdict
from benchmarks.field_designs import TRUTH, contagious, counts, nearest, row_normalised, signals

_PANELS = 20
_SEEDS = range(1000, 1000 + _PANELS)
_WORLDS = {
    "no diffusion": {},
    "0.15": {"diffusion": 0.15},
    "0.15, directed": {"diffusion": 0.15, "directed": True},
    "0.15, one count on average": {"diffusion": 0.15, "level": -0.2},
    "no diffusion, a large and lasting common shock": {"common_sd": 0.4, "common_persistence": 0.9},
    "no diffusion, shocks correlated by distance": {"by_distance": True},
    "0.15, shocks correlated by distance": {"diffusion": 0.15, "by_distance": True},
}


def _two_fields(seed):
    """A lasting regional field beside a short-lived local one. Nothing travels."""
    rng = np.random.default_rng(seed)
    links = nearest(40, rng)[1]
    regional = TRUTH | {"persistence": 0.9, "field_sd": 0.1, "field_rho": 0.9, "smoothness": 2}
    local = TRUTH | {"persistence": 0.4, "field_rho": 0.1, "common_sd": 0, "baseline_sd": 0}
    logs = 2 + signals(links, 100, regional, rng) + signals(links, 100, local, rng)
    return sp.Panel(rng.poisson(np.exp(logs)), network=links)


def _recovered(name, truth, panels):
    fits = [sp.fit(sp.DynamicField(diffusion=True), each, seed=1) for each in panels]
    found = pd.DataFrame([fit.summary().loc["diffusion"] for fit in fits])
    covered, positive = (found["lower"] < truth) & (truth < found["upper"]), found["lower"] > 0
    return (
        f"{name}: mean {found['mean'].mean():.3f}, sd {found['mean'].std():.3f}, posterior sd {found['sd'].mean():.3f};"
        f" of {len(found)}, {covered.sum()} cover, {positive.sum()} are above zero, "
        f"{sum(bool(fit.warnings) for fit in fits)} warn"
    )


def recovery():
    for name, world in _WORLDS.items():
        yield _recovered(name, world.get("diffusion", 0), (counts(seed, **world)[0] for seed in _SEEDS))
    yield _recovered("no diffusion, a lasting regional field and a brief local one", 0, map(_two_fields, _SEEDS))


def comparison():
    models = {"field": sp.DynamicField(), "adjusted": sp.adjusted()}
    for truth, simulate in {"field": lambda seed: counts(seed)[0], "adjusted": contagious}.items():
        leads = []
        for panel in map(simulate, _SEEDS[:10]):
            table = sp.compare({name: sp.fit(each, panel, method="filter", seed=1) for name, each in models.items()})
            leads.append(
                table.summary().loc[truth, ["log_evidence", "elpd"]]
                - table.summary().drop(truth).iloc[0][["log_evidence", "elpd"]]
            )
        evidence, elpd = np.array(leads, dtype=float).T
        yield (
            f"true {truth}: the evidence picks it in {(evidence > 0).sum()} of {len(leads)}, by {evidence.min():.0f} to"
            f" {evidence.max():.0f}; the ELPD in {(elpd > 0).sum()}"
        )


def on_chicago():
    panel = chicago()
    models = {"adjusted": sp.adjusted(), "field": sp.DynamicField(), "diffusion": sp.DynamicField(diffusion=True)}
    fits = {name: sp.fit(model, panel, method="filter", seed=1) for name, model in models.items()}
    for name, fit in fits.items():
        slower = fit.seconds / fits["adjusted"].seconds
        yield f"{name}: {fit.seconds:.1f} s, {slower:.1f}x the adjusted filter; target 10x: {verdict(slower <= 10)}"
    yield from fits["diffusion"].findings()
    yield sp.compare(fits, last=12).summary().drop(columns="method").round(1).to_string()


@dataclass(frozen=True, kw_only=True, repr=False)
class _Bridged(sp.DynamicField):
    def plan(self, panel, extend):
        return super().plan(panel, extend)._replace(unidentified=())


def evidence():
    """The filter's against bridge sampling, on panels from the prior."""
    design, errors = Field("poisson", "nuts"), []
    bridged = _Bridged(**{each.name: getattr(design.model, each.name) for each in fields(design.model)})
    for seed in _SEEDS[:8]:
        panel = design.simulate(np.random.default_rng(seed))[0]
        exact = sp.fit(bridged, panel, method="nuts", chains=2, draws=1000, seed=1, progress=False).evidence
        if exact.is_trusted:
            errors.append(sp.fit(design.model, panel, seed=1).log_evidence - exact.value)
    size = np.mean(np.square(errors)) ** 0.5
    yield f"where the bridge is trusted, {len(errors)} of 8: {np.round(errors, 2)}, root mean square {size:.2f}"


def _by_hand(panel, is_centred):
    """With the Laplacian's eigenvectors computed once, and the centred form without a loop."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    links, (steps, nodes) = panel.networks["network"].matrices[0].toarray(), panel.values.shape
    eigenvalues, vectors = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)
    weights = row_normalised(links)
    with pm.Model() as model:
        given = {name: getattr(pm, each.in_pymc()[0])(name, **each.in_pymc()[1]) for name, each in PRIORS.items()}
        own, shared = given["persistence"], given["common_persistence"]
        diffusion, beta = pm.Normal("diffusion", 0, PRIOR_SD), pm.Normal("beta", 0, PRIOR_SD, shape=2)
        relative = (1 + given["field_rho"] * (eigenvalues - 1)) ** -given["smoothness"]
        sd = given["field_sd"] * pt.sqrt(relative / relative.mean())
        widening = pt.concatenate([[(1 - own**2) ** -0.5], np.ones(steps - 1)])[:, None]
        transition = own * np.eye(nodes) + diffusion * weights
        if is_centred:
            field = pm.Flat("field", shape=(steps, nodes))
            innovations = pt.concatenate([field[:1], field[1:] - field[:-1] @ transition.T]) @ vectors
            pm.Potential("prior", pm.logp(pm.Normal.dist(0, widening * sd), innovations).sum())
        else:
            innovations = (pm.Normal("z", shape=(steps, nodes)) * widening * sd) @ vectors.T
            step = lambda innovation, last, matrix: matrix @ last + innovation  # noqa: E731
            path = pytensor.scan(step, [innovations], [pt.zeros(nodes)], [transition], return_updates=False)
            field = pm.Deterministic("field", path)
        shocks = given["common_sd"] * pm.Normal("shocks", shape=steps)
        shocks *= pt.concatenate([[(1 - shared**2) ** -0.5], np.ones(steps - 1)])
        lags = np.subtract.outer(np.arange(steps), np.arange(steps))
        common = ((shared ** np.arange(steps))[np.abs(lags)] * (lags >= 0)) @ shocks
        baseline = pm.Normal("baseline", beta[0], given["baseline_sd"], shape=nodes)
        known = np.log(panel.covariates["size"].values) + beta[1] * panel.covariates["x"].values
        pm.Poisson("y", pt.exp(known + baseline + common[:, None] + field), observed=panel.values)
    return model


def _speed(name, runs):
    """From each run's seconds, draws and divergences: the effective draws a second, and a line that says so."""
    import arviz as az

    seconds, draws, divergences = zip(*runs, strict=True)
    sizes = [az.ess(each.to_dataset()[[*PRIORS, "diffusion", "baseline", "field"]]) for each in draws]
    fewest = [round(min(float(each.min()) for each in size.values())) for size in sizes]
    speed = sum(fewest) / sum(seconds)
    return speed, f"{name}: {speed:.1f} a second ({fewest} in {sum(seconds):.1f} s, {sum(divergences)} divergences)"


def by_nuts(nodes=30, steps=50, draws=1000, seeds=(1, 2, 3, 4)):
    """The fewest effective draws over the hyperparameters, the baselines and the field, in single chains."""
    import nutpie

    def ours(seed):
        model = Field("poisson", "nuts").model
        fit = sp.fit(model, panel, method="nuts", chains=1, draws=draws, seed=seed, progress=False)
        return fit.seconds, fit.idata.posterior, fit.diagnostics.divergences

    def theirs(compiled, seed):
        started = time.perf_counter()
        trace = nutpie.sample(compiled, draws=draws, tune=300, chains=1, seed=seed, progress_bar=False)
        return time.perf_counter() - started, trace.posterior, int(trace.sample_stats["diverging"].sum())

    plain, x = (
        counts(1, nodes, steps, level=1.0, diffusion=0.15)[0],
        np.random.default_rng(0).normal(size=(steps, nodes)),
    )
    covariates = {"x": pd.DataFrame(x), "size": pd.DataFrame(np.full(x.shape, np.e))}
    panel = sp.Panel(plain.to_frame(), network=plain.networks["network"], covariates=covariates)
    found = [_speed("spillover", map(ours, seeds))]
    for name, is_centred in (("non-centred", False), ("centred", True)):
        # A jittered diffusion can make the field explosive, and the non-centred chain then never moves.
        model = _by_hand(panel, is_centred)
        compiled = nutpie.compile_pymc_model(model, jitter_rvs=set(model.free_RVs) - {model["diffusion"]})
        found.append(_speed(name, [theirs(compiled, seed) for seed in seeds]))
    speeds, lines = zip(*found, strict=True)
    yield from lines
    yield ratio(speeds[0] / max(speeds[1:]), 10)
