"""Conditional forecasts: what they gain on real panels, and what they cost."""

import warnings
from functools import partial

import numpy as np

import spillover as sp
from benchmarks.common import best_seconds, reference, simulated, verdict
from benchmarks.forecast_peers import DECILES
from benchmarks.panels import Case
from spillover.inference.executors import executor_for


def _scored(folder):
    """At each origin a random third of the nodes are given their true future. The others are scored."""
    warnings.simplefilter("ignore", sp.StatisticalWarning)  # of outliers and unusual futures, which real panels have
    case = Case(folder)
    horizon, deciles = int(case.horizons.max()), {"free": [], "given": []}
    for end in case.ends:
        size = len(case.panel.nodes)
        is_given = np.random.default_rng(end).permutation(size) < size // 3
        fit = sp.fit(sp.Auto(), case.panel.head(end), seed=end, progress=False)
        found = fit.forecast(
            horizon, given=np.where(is_given, case.panel.values[end : end + horizon], np.nan), draws=1000
        )
        for name, each in (("free", found.free), ("given", found)):
            draws = np.where(is_given, np.nan, each.values)[:, case.horizons - 1][..., case.scored]
            deciles[name].append(np.moveaxis(np.quantile(draws, DECILES, axis=0), 0, -1))
    (free, before), (given, after) = (case.scores(np.array(each)) for each in deciles.values())
    return folder.name, np.mean(given / free), before.mean(), after.mean()


def on_real_panels():
    with executor_for(2, None) as executor:
        for name, loss, before, after in executor.map(_scored, sorted(reference("../forecast").glob("*/"))):
            is_met = loss < 1 and 0.72 <= after <= 0.88
            covers = f"80% intervals cover {after:.0%} (free {before:.0%})"
            yield f"{name}: loss {loss:.2f} of the free one; {covers}: {verdict(is_met)}"


def cost():
    panel = simulated(500)
    for model in (sp.NetworkVAR(), sp.adjusted(), sp.Auto()):
        fit = sp.fit(model, panel, method="filter", seed=1, progress=False)
        path = fit.forecast(12, draws=1).values[0]
        free = best_seconds(partial(fit.forecast, 12), repeat=2)
        for count in (5, 167):
            given = np.where(np.arange(500) < count, path, np.nan)
            times = best_seconds(partial(fit.forecast, 12, given=given), repeat=2) / free
            yield f"{model!r}, {count} nodes given: {times:.1f}x of {free:.1f} s; at most 3x: {verdict(times <= 3)}"
