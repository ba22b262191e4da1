"""How well breaks are dated, and what that costs."""

import numpy as np
from scipy import special, stats

import spillover as sp
from benchmarks.common import regression, verdict
from benchmarks.designs import BREAKS, with_breaks

PANELS = range(1, 21)
RULES = ("threshold", "mixture", "lagged-threshold")


def _fit(panel, family, evolution, method):
    return sp.fit(sp.NetworkVAR(family=family, evolution=evolution), panel, method=method, seed=1, progress=False)


def speed():
    for family in ("gaussian", "poisson"):
        panel = with_breaks(1, family).panel
        base = _fit(panel, family, "shrinkage", "nuts").seconds
        for rule in RULES:
            fit = _fit(panel, family, rule, "nuts")
            yield (
                f"{family}, {rule}: {fit.seconds:.1f} s against {base:.1f} s, {fit.seconds / base:.1f}x; target 10x: "
                f"{verdict(fit.seconds <= 10 * base)}. R-hat {fit.diagnostics.max_rhat:.3f}, "
                f"{fit.diagnostics.min_ess:.0f} effective draws"
            )


def _error(fit, truth):
    table = fit.coefficients().query("coefficient == 'network_lag1'")
    return np.sqrt(np.mean((table["mean"].to_numpy() - truth["network_lag1"][1:]) ** 2))


def _oracle_places(simulation, family):
    """Knowing everything but the dates, each within 30 time steps of the truth."""
    design, response = regression(simulation.panel, np.asarray if family == "gaussian" else np.log1p)
    chances = []
    for row in BREAKS:
        before, after = (design @ simulation.coefficients.iloc[at].to_numpy() for at in (row - 1, row))
        if family == "gaussian":
            gain = stats.norm.logpdf(response, before, 0.5) - stats.norm.logpdf(response, after, 0.5)
        else:
            gain = response * (before - after) - np.exp(before) + np.exp(after)
        chances.append(special.softmax(gain.sum(axis=1).cumsum()[row - 32 : row + 29])[29:32].sum())
    return min(chances) > 0.9


def study(family):
    """A break is claimed where the report says so: a span of time steps holds one with probability 0.9. The panels
    without breaks are always fitted by the filter, whose smoother runs the same chain."""
    broken, calm = ([with_breaks(seed, family, step) for seed in PANELS] for step in (0.6, 0))
    walk = np.array([_error(_fit(each.panel, family, "random-walk", "filter"), each.coefficients) for each in broken])
    yield (
        f"oracle: placed in {sum(_oracle_places(each, family) for each in broken)}; random walk's error "
        f"{walk.mean():.3f}"
    )
    for rule, method in (("mixture", "filter"), ("lagged-threshold", "filter"), ("threshold", "nuts")):
        placed, claimed, errors, rhats = 0, 0, [], []
        for simulation, quiet in zip(broken, calm, strict=True):
            fit, other = _fit(simulation.panel, family, rule, method), _fit(quiet.panel, family, rule, "filter")
            table = fit.tables()["breaks"].query("coefficient == 'network_lag1'").set_index("time")
            placed += (table.loc[list(BREAKS), "probability_nearby"] > 0.9).all()
            claimed += any(line.startswith(("Spillover changed", "A break")) for line in other.findings())
            errors.append(_error(fit, simulation.coefficients))
            rhats += [fit.diagnostics.max_rhat] if fit.diagnostics else []
        yield (
            f"{rule} by {method}: placed in {placed} of {len(PANELS)} (target 15), claimed without one in {claimed} "
            f"(target 1); error {np.mean(errors):.3f}, below the random walk's in {(errors < walk).sum()}"
            + (
                f"; R-hat below 1.01 in {np.less(rhats, 1.01).sum()} of {len(rhats)}, worst {max(rhats):.3f}"
                if rhats
                else ""
            )
        )
