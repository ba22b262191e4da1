"""`LatentNetwork`: speed against plain PyMC, recovery of a known network, growth with N, and real counts."""

import time

import numpy as np
import pandas as pd
from scipy import stats

import spillover as sp
from benchmarks.common import ratio, reference
from benchmarks.designs import auc, hidden_network


def _fit(frame, family="poisson", **options):
    return sp.fit(sp.LatentNetwork(family=family, **options), frame, seed=1, progress=False)


def _line(fit):
    found = fit.diagnostics
    return (
        f"{fit.seconds:.0f} s, R-hat {found.max_rhat:.3f}, {found.min_ess:.0f} effective draws, "
        f"{found.divergences} divergences, {found.saturated} saturated"
    )


def _plain(frame, logit_sd, drift_sd):
    """Zero-sum logits interpolated between five knots, non-centred, with our priors and constant coefficients."""
    import pymc as pm
    import pytensor.tensor as pt

    lags, nodes = np.log1p(frame.to_numpy()[:-1]), frame.shape[1]
    others = np.array([np.delete(np.arange(nodes), node) for node in range(nodes)])
    knots = np.linspace(0, len(lags) - 1, 5)
    between = np.array([np.interp(np.arange(len(lags)), knots, unit) for unit in np.eye(5)]).T
    with pm.Model() as model:
        level = pm.LogNormal("logit_sd", np.log(logit_sd), 0.3) * pm.ZeroSumNormal("level", shape=others.shape)
        steps = (
            pm.HalfNormal("drift_sd", drift_sd) * knots[1] ** 0.5 * pm.ZeroSumNormal("steps", shape=(4, *others.shape))
        )
        logits = pt.concatenate([level[None], level + steps.cumsum(axis=0)])
        pm.Deterministic("weights", pt.special.softmax(logits, axis=-1))
        weights = pt.special.softmax(pt.tensordot(between, logits, 1), axis=-1)
        slopes, centre = pm.Normal("slopes", 0, 3, shape=2), lags.mean()
        predictor = slopes[0] * ((weights * lags[:, others]).sum(axis=-1) - centre) + slopes[1] * (lags - centre)
        pm.Poisson("y", pt.exp(pm.Normal("intercept", centre, 1.5) + predictor), observed=frame.to_numpy()[1:])
    return model


def speed():
    import arviz as az
    import nutpie

    frame, truth, _ = hidden_network(1)
    compiled = nutpie.compile_pymc_model(_plain(frame, 1.9, 2 / np.sqrt(199)), freeze_model=True)
    started = time.perf_counter()
    trace = nutpie.sample(compiled, draws=1000, tune=300, chains=4, cores=2, seed=1, progress_bar=False)
    seconds = time.perf_counter() - started
    ess = min(float(each.min()) for each in az.ess(trace, var_names=["~level", "~steps"]).values())
    yield (
        f"plain PyMC: {seconds:.0f} s, {ess:.0f} effective draws, {int(trace.sample_stats['diverging'].sum())} "
        "divergences"
    )
    for evolution in ("static", "shrinkage"):
        fit = _fit(frame, evolution=evolution)
        yield f"{evolution}: {_line(fit)}, AUC {auc(sp.LearnedNetwork(fit).matrix(100), truth):.3f}"
        yield ratio(fit.diagnostics.min_ess / fit.seconds / (ess / seconds), 3)


def _held_out(fit, frame):
    """The mean log score a node, one step ahead, with the draws carried forward by `update`."""
    scores = []
    for label in frame.index[len(fit.panel.times) :]:
        draws = fit.forecast(1, draws=20000).values[:, 0]
        scores.append(np.log(((draws == frame.loc[label].to_numpy()).sum(axis=0) + 0.5) / len(draws)).mean())
        fit = fit.update(frame.loc[[label]])
    return np.mean(scores)


def recovery():
    for name, design in {"constant": {}, "rewired": {"rewired": 4}, "no network": {"network_lag": 0.0}}.items():
        frame, before, after = hidden_network(2, rows=215, **design)
        fit, plain = _fit(frame[:200]), sp.fit(sp.NetworkVAR(family="poisson"), frame[:200], method="filter", seed=1)
        learned = sp.LearnedNetwork(fit)
        first, last = learned.matrix(1).to_numpy(), learned.matrix().to_numpy()
        confident = learned.weights().groupby(["source", "target"])["probability"].max() >= 0.9
        yield (
            f"{name}: {_line(fit)}; AUC first {auc(first, before):.3f}, last {auc(last, after):.3f}; "
            f"{confident.sum()} confident edges"
        )
        if design.get("rewired"):
            gained, lost = after > before, after < before
            yield (
                f"  new edges {first[gained].mean():.2f} to {last[gained].mean():.2f}, "
                f"dropped ones {first[lost].mean():.2f} to {last[lost].mean():.2f}"
            )
        yield (
            f"  log score, next 15 steps {_held_out(fit, frame):.3f}; without a network {_held_out(plain, frame):.3f}"
        )


def scale():
    for nodes, options in ((25, {}), (50, {}), (50, {"rank": 8})):
        frame, truth, _ = hidden_network(1, nodes)
        fit = _fit(frame, **options)
        yield f"N = {nodes} {options}: {_line(fit)}, AUC {auc(sp.LearnedNetwork(fit).matrix(100), truth):.3f}"


def chickenpox():
    folder = reference("hungary_chickenpox")
    panel, borders = sp.read_panel(folder / "counts.csv"), pd.read_csv(folder / "edges.csv").query("source != target")
    real = set(zip(borders["source"], borders["target"], strict=True))
    usual = {"season": 52.18, "node_effects": "intercept", "common_shock": True, "evolution": "static"}
    for name, options in {
        "season, node intercepts, common shock": usual,
        "nothing added": {"evolution": "static"},
    }.items():
        fit = _fit(panel, "negative-binomial", **options)
        weights = sp.LearnedNetwork(fit).weights().groupby(["source", "target"])["mean"].mean()
        is_border = np.array([edge in real for edge in weights.sort_values(ascending=False).index])
        yield f"{name}: {_line(fit)}"
        for count in (20, 40):
            chance = stats.hypergeom(len(weights), len(real), count)
            found = is_border[:count].sum()
            yield (
                f"  {found} of the {count} strongest are borders; chance {chance.mean():.1f}, p = "
                f"{chance.sf(found - 1):.3f}"
            )
