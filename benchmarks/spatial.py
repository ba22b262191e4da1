"""`SpatialWeights`: Table 1 of Liu, Caporin and Paterlini, speed against the ensemble, and the banks."""

import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context

import numpy as np

import spillover as sp
from benchmarks.common import best_seconds, peak_gigabytes, ratio, reference, verdict
from benchmarks.designs import adjusted_rand, european_banks, weight_errors
from spillover.filters.walks import ensemble
from spillover.models.spatial.empirical_bayes import learn

CELLS = [(10, "patterned"), (10, "drifting"), (20, "patterned"), (20, "drifting")]
PUBLISHED = {
    "kalman": (0.00477, 0.00497, 0.00182, 0.00184),
    "extended": (0.00336, 0.00371, 0.00143, 0.00150),
    "ensemble": (0.00336, 0.00371, 0.00143, 0.00150),
    "variational": (0.00373, 0.00425, 0.00202, 0.00208),
}


def _papers(nodes, **options):
    return sp.SpatialWeights(
        state_sd=1e-3, noise_sd=1, prior_mean=1 / nodes, prior_sd=1 / nodes, center=False, **options
    )


def _errors(model, method, nodes, scenario, seed):
    simulated = sp.simulate_spatial(nodes, scenario=scenario, seed=seed)
    fit = sp.fit(model, simulated.panel, method=method, seed=seed, progress=False)
    table = sp.LearnedNetwork(fit).weights(every=25)
    truth = simulated.weights
    if scenario == "patterned":  # each time step's own perturbation cannot be learned
        truth = np.broadcast_to(truth.mean(axis=0), truth.shape)
    truth = truth[table["time"], table["target"].astype(int), table["source"].astype(int)]
    covered = (np.abs(table["mean"] - truth) < 1.645 * table["sd"]).mean()
    return *weight_errors(fit, simulated.weights), covered, fit.seconds


def _cells(model_for, method, runs, aims):
    for (nodes, scenario), count, aim in zip(CELLS, np.broadcast_to(runs, len(CELLS)).tolist(), aims, strict=True):
        found = np.array(sp.run_study(partial(_errors, model_for(nodes), method, nodes, scenario), count, seed=1))
        filtered, smoothed, covered, seconds = found.mean(axis=0)
        yield (
            f"D = {nodes}, {scenario}, {method}: "
            f"filtered {filtered:.5f} ± {found[:, 0].std() / (count - 1) ** 0.5:.5f}, "
            f"smoothed {smoothed:.5f}; aim {aim:.5f}: {verdict(filtered <= aim)}. Covers {covered:.0%}, {seconds:.1f} s"
        )


def table_1():
    for method in ("kalman", "extended"):
        yield from _cells(_papers, method, 20, 1.15 * np.array(PUBLISHED[method]))


def table_1_sampled(method, particles, runs):
    yield from _cells(partial(_papers, particles=particles), method, runs, 1.15 * np.array(PUBLISHED[method]))


def default():
    aims = np.array(PUBLISHED["extended"]) * [0.8, 0.8, 0.9, 0.9]
    yield from _cells(lambda nodes: sp.SpatialWeights(), "likelihood", 20, aims)


def speed():
    """One filtering pass each, at the paper's hyperparameters."""
    for nodes, order, target in ((10, 2, 100), (20, None, 10)):
        panel, model = sp.simulate_spatial(nodes, seed=1).panel, _papers(nodes, order=order)
        ours = learn(model, panel, model.gaussian_method).space
        seconds = best_seconds(lambda ours=ours: sum(1 for _ in ours.filtered()), repeat=3)
        space = learn(replace(model, order=2), panel, "ensemble").space
        started = time.perf_counter()
        sum(1 for _ in ensemble.run(space.walk, space.errors, 500, 10_000, np.random.default_rng(1)))
        slow = time.perf_counter() - started
        yield f"D = {nodes}: {seconds:.3f} s against {slow:.1f} s; {ratio(slow / seconds, target)}"


def _largest(count):
    frame = sp.example("banks").frame
    fit = sp.fit(sp.SpatialWeights(), sp.Panel(frame.iloc[:, :count], transform="diff", standardize=True), seed=1)
    return fit.seconds, peak_gigabytes(), fit.warnings


def banks():
    panel, countries = european_banks(reference(""))
    for method, options in (("likelihood", {}), ("likelihood", {"own_lag": True}), ("extended", {})):
        fit = sp.fit(sp.SpatialWeights(**options), panel, method=method, seed=1)
        for filtered in (True, False):
            labels = sp.LearnedNetwork(fit, filtered=filtered).communities()["community"].to_numpy().reshape(-1, 18)
            index = np.mean([adjusted_rand(each, countries) for each in labels[200:]])
            yield f"18 banks, {method} {options}, filtered={filtered}: {index:.3f}; aim 0.8: {verdict(index >= 0.8)}"
    for count in (12, 24, 48, 96):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            seconds, memory, doubts = fresh.submit(_largest, count).result()
        yield f"{count} banks: {seconds:.1f} s, {memory:.2f} GB {' '.join(doubts)}"
