"""Undirected links: real maps beside partial correlations, simulations, cost, and every learned network's placebo."""

import json
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import sparse

import spillover as sp
from benchmarks.common import peak_gigabytes, reference
from benchmarks.designs import auc
from benchmarks.switching import switched
from spillover.inference.executors import executor_for

MAPS = {
    "italy_covid": ("../forecast/italy_covid", "panel.csv"),
    "us_flu_admissions": ("../forecast/us_flu_admissions", "panel.csv"),
    "germany_pm10": ("../forecast/germany_pm10", "panel.csv"),
    "la_traffic": ("../forecast/la_traffic", "panel.csv"),
    "uk_wind": ("uk_wind", "log_wind_speed.csv"),
}
# These played no part in the model's design.
OTHER_MAPS = {
    "colorado_rain": ("../controls/colorado_rain", "panel.csv"),
    "colorado_tmin": ("../controls/colorado_tmin", "panel.csv"),
    "chicago_brown_line": ("../forecast/chicago_brown_line", "panel.csv"),
    "newengland_load": ("../forecast/newengland_load", "panel.csv"),
    "chicago_burglary": ("chicago_burglary", "counts.csv"),
}
UNLINKED = {
    "banks": ("global_bank_volatility", "banks_weekly_log.csv", "none"),
    "wind": ("uk_wind", "log_wind_speed.csv", "none"),
    "GDP growth": ("gvar", "log_real_gdp.csv", "diff"),
    "stock returns": ("sp500_sectors", "close.csv", "log-diff"),
    "influenza": ("../forecast/us_flu_admissions", "panel.csv", "none"),
}


def _are_counts(frame):
    return bool((frame.fillna(0) % 1 == 0).all(axis=None))


def latent(frame, **options):
    family = "negative-binomial" if _are_counts(frame) else "gaussian"
    return sp.LatentNetwork(**{"rewiring": "switch", "family": family} | options)


def timed(model, panel, method="filter", **settings):
    """The fit, and its CPU seconds with its placebos."""
    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=sp.StatisticalWarning):
        fit = sp.fit(model, panel, method=method, progress=False, **{"seed": 1} | settings)
    return fit, time.process_time() - started


def probabilities(fit):
    links, nodes = sp.LearnedNetwork(fit).links(), fit.panel.nodes
    found = np.zeros((len(nodes), len(nodes)))
    found[nodes.get_indexer(links["source"]), nodes.get_indexer(links["target"])] = links["probability"]
    return found + found.T


def partial_correlations(frame):
    """The baseline: each pair's correlation within the time step, plus the mean of its two lagged ones. All are given
    the target's two lags and the panel's mean, now and lagged."""
    values = np.log1p(frame.clip(0).interpolate(limit_direction="both").to_numpy())
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    mean, residuals, lagged = values.mean(axis=1), [], []
    for own in values.T:
        given = np.column_stack([np.ones(len(own) - 2), own[1:-1], own[:-2], mean[2:], mean[1:-1]])
        both = np.column_stack([own[2:], values[1:-1]])
        both -= given @ np.linalg.lstsq(given, both)[0]
        both /= np.maximum(np.linalg.norm(both, axis=0), 1e-9)
        residuals.append(both[:, 0])
        lagged.append(both[:, 0] @ both[:, 1:])
    return np.corrcoef(residuals) + (np.array(lagged) + np.transpose(lagged)) / 2


def precision(scores, truth):
    """Among as many top pairs as there are true ones."""
    upper = np.triu_indices(len(truth), 1)
    return truth[upper][np.argsort(-scores[upper])[: truth[upper].sum()]].mean()


def _on_map(case):
    name, (folder, file) = case
    panel = sp.read_panel(reference(folder) / file, network=reference(folder) / "edges.csv")
    edges, frame = panel.networks["network"].matrices[0].toarray(), panel.to_frame()
    truth, row = edges + edges.T > 0, {}
    scores = {"correlations": partial_correlations(frame)}
    for form in ["undirected"] + ["directed"] * (name in MAPS):
        model = latent(frame, undirected=form == "undirected")
        timed(model, frame.iloc[:60, :5])  # loads the compiled kernels
        fit, row["CPU with placebos", form] = timed(model, frame)
        scores[form], row["seconds", form] = probabilities(fit), fit.seconds
        row["placebo warns", form] = any("shifted in time" in each for each in fit.warnings)
    row |= {("AUC", form): auc(each, truth) for form, each in scores.items()}
    return pd.Series(row | {("precision", form): precision(each, truth) for form, each in scores.items()}, name=name)


def real_maps():
    for maps in (MAPS, OTHER_MAPS):
        table = pd.DataFrame(map(_on_map, maps.items())).astype(float)
        table.loc["mean"] = table.mean()
        yield from table.sort_index(axis=1).round(3).to_string().splitlines()


def linked(seed, lagged=0.6, same_step=0.6, nodes=50, rows=300, is_count=False):
    """A network VAR on a random undirected graph of mean degree three, with unequal weights, whose noise is a spatial
    autoregression. That is not the model's own form."""
    rng = np.random.default_rng(seed)
    weights = np.triu(rng.random((nodes, nodes)) < 3 / nodes, 1) * rng.uniform(0.7, 1.3, (nodes, nodes))
    weights += weights.T
    spread = weights / np.maximum(weights.sum(axis=1), 1)[:, None]
    noise = np.linalg.solve(np.eye(nodes) - same_step * spread, rng.normal(size=(nodes, rows + 20))).T
    values = np.zeros(noise.shape)
    for t in range(1, len(values)):
        values[t] = lagged * spread @ values[t - 1] + 0.2 * values[t - 1] + noise[t]
    values = rng.poisson(np.exp(3 + 0.4 * values)) if is_count else values
    return pd.DataFrame(values[20:]), weights > 0


def simulated(panels=10):
    designs = {"both": {}, "lagged only": {"same_step": 0}, "same step only": {"lagged": 0}}
    designs |= {"counts": {"is_count": True}, "neither": {"lagged": 0, "same_step": 0}}
    for name, design in designs.items():
        rows = []
        for seed in range(panels):
            frame, truth = linked(100 + seed, **design)
            fit, _ = timed(latent(frame, undirected=True), frame, seed=seed)
            found = sp.LearnedNetwork(fit)._discoveries()
            is_true = truth[found["source"].astype(int), found["target"].astype(int)] & (name != "neither")
            false = (~is_true).sum() / max(len(found), 1)
            rows.append((auc(probabilities(fit), truth), false, is_true.sum() / truth.sum(), bool(fit.warnings)))
        area, false, power, warned = np.mean(rows, axis=0)
        yield (
            f"{name}: AUC {area:.3f}, at least {np.min(rows, axis=0)[0]:.3f}; false-discovery rate {false:.1%}; "
            f"{power:.0%} of the links found; {warned:.0%} warn"
        )


def _large(is_undirected):
    frame, truth, _, edges = switched(2000, 1, candidates=30)
    model = latent(frame, family="poisson", undirected=is_undirected)
    timed(model, frame.iloc[:40, :10])  # loads the compiled kernels
    model = latent(frame, family="poisson", undirected=is_undirected, candidates="network")
    fit, seconds = timed(model, sp.Panel(frame, network=edges))
    memory, among = peak_gigabytes(), sparse.csr_array(edges + edges.T).toarray() > 0
    return fit.seconds, seconds, memory, auc(probabilities(fit), truth + truth.T, among)


def scale():
    for form in ("directed", "undirected"):
        output = subprocess.check_output([sys.executable, "-W", "ignore", "-m", __name__, form])
        yield "{}: {:.0f} s, {:.0f} CPU s with the placebo, peak {:.2f} GB, AUC {:.3f}".format(
            form, *json.loads(output)
        )


def unlinked(name, seed, nodes=12, rows=200):
    """Real series, each from a stretch of time of its own where the panel is long enough, or else turned round."""
    folder, file, transform = UNLINKED[name]
    frame, rng = sp.read_panel(reference(folder) / file, transform=transform).to_frame(), np.random.default_rng(seed)
    offsets = (rng.permutation(nodes) * len(frame) // nodes + rng.integers(len(frame))) % len(frame)
    chosen = rng.choice(frame.shape[1], nodes, replace=False)
    return pd.DataFrame(
        {k: np.roll(frame.iloc[:, k], offset)[:rows] for k, offset in zip(chosen, offsets, strict=True)}
    )


LEARNERS = {
    "SpatialWeights": lambda frame: (sp.SpatialWeights(), None, {}),
    "LowRankVAR": lambda frame: (sp.LowRankVAR(), "filter", {}),
    "LowRankVAR(own_lag=True)": lambda frame: (sp.LowRankVAR(own_lag=True), "filter", {}),
    "switch": lambda frame: (latent(frame), "filter", {}),
    "undirected": lambda frame: (latent(frame, undirected=True), "filter", {}),
    "drift": lambda frame: (latent(frame, rewiring="drift"), "nuts", {"draws": 300, "chains": 1}),
}


def _has_links(case):
    learner, name, seed = case
    frame = unlinked(name, seed)
    model, method, settings = LEARNERS[learner](frame)
    fit, _ = timed(model, frame, method, seed=seed, **settings)
    network = sp.LearnedNetwork(fit)
    has_links = bool(len(network.edges()) or len(network._discoveries()))
    return has_links, has_links and not any("shifted in time" in each for each in fit.warnings)


def placebos(learners=tuple(LEARNERS)):
    with executor_for(2, None) as executor:
        for learner in learners:
            seeds = range(1 if learner == "drift" else 4)
            cases = [(learner, name, seed) for name in UNLINKED for seed in seeds]
            has_links, is_unwarned = np.sum(list(executor.map(_has_links, cases)), axis=0)
            yield f"{learner}: of {len(cases)} panels, {has_links} have links, and {is_unwarned} no placebo's warning"


if __name__ == "__main__":
    print(json.dumps(_large(sys.argv[1] == "undirected")))
