"""The simulation study of Papamichalis, Ruane and Papamichalis (2025), section 4.1 and Table 2.

The paper does not give its coefficients. Those in `simulated` were chosen to give errors like its Table 1's.
"""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.data import perturbations
from spillover.data.errors import InputError, StatisticalWarning, require_choice, require_whole
from spillover.data.examples.simulators import simulate_network, simulate_panel
from spillover.data.network import Network
from spillover.data.panel import Panel
from spillover.inference.backtesting.running import backtest
from spillover.inference.display.progress import progress_line
from spillover.inference.files import staged
from spillover.models.network_var.model import NetworkVAR

GRAPHS = ("blocks", "scale-free", "latent-distance")
OBSERVED = ("oracle", "delayed", "sparsified", "permuted")
FACTORS = ["nodes", "rows", "graph", "multiplier", "observed"]
EXPLOSIVE_FROM = 1 / 0.98  # the multiplier at which the lags' coefficients can sum to one
HORIZONS = (1, 2, 4, 8)  # the paper's
_DRAWS = 250  # of each forecast; the scores average over many
_DEGREE = 8  # the networks' mean degree
_LASTING = 25  # time steps for which a network lasts; our choice, so that a panel sees several networks
_TURNOVER = 0.1  # the share of its edges that is then replaced, likewise
_MOST_OF_EACH = 10**5  # nodes, time steps or replications; one such panel or list already takes gigabytes or days


class StudyCase(NamedTuple):
    nodes: int
    rows: int
    graph: str
    multiplier: float
    observed: str
    replication: int
    seed: int

    @property
    def name(self) -> str:
        """The ending keeps a resumed study from taking up scores that were made with the network carried forward."""
        return "_".join(map(str, self)) + "_realized.csv"


def _with_sources(matrix: sparse.csr_array) -> sparse.csr_array:
    """A node that has none gets the next node, so that W is row-stochastic."""
    alone = np.flatnonzero(matrix.sum(axis=1) == 0)
    return matrix + sparse.csr_array((np.ones(len(alone)), (alone, (alone + 1) % matrix.shape[0])), matrix.shape)


def simulated(trial: StudyCase) -> Panel:
    """The lags' coefficients sum at most to 0.98 times the multiplier. That of the network jumps now and then. Trials
    that differ only in the multiplier or the observed network share their random numbers."""
    rng = np.random.default_rng([trial.seed, trial.nodes, trial.rows, GRAPHS.index(trial.graph), trial.replication])
    times = pd.RangeIndex(0, trial.rows, _LASTING, name="time")
    first, *others = (
        simulate_network(trial.nodes, kind=trial.graph, degree=_DEGREE, seed=int(each))
        for each in rng.integers(2**62, size=len(times))
    )
    matrices = first.matrices
    for other in others:
        kept = perturbations.thinned(first.replaced(matrices=matrices[-1:]), _TURNOVER, rng).matrices[0]
        matrices = [*matrices, kept.maximum(perturbations.thinned(other, 1 - _TURNOVER, rng).matrices[0])]
    jumps = rng.normal(0, 0.03, trial.rows) * (rng.random(trial.rows) < 0.03)
    lags = np.abs(np.array([0.6, 0.35]) + np.cumsum([jumps, rng.normal(0, 0.001, trial.rows)], axis=1).T)
    lags *= trial.multiplier / EXPLOSIVE_FROM / lags.sum(axis=1).max()
    network = first.replaced(matrices=[_with_sources(each) for each in matrices], times=times)
    panel = simulate_panel(
        network,
        trial.rows,
        network_lag=lags[:, 0],
        own_lag=lags[:, 1],
        drift_sd=[0.005, 0, 0],
        seed=int(rng.integers(2**62)),
    ).panel
    damage: dict[str, Callable[[Network], Network]] = {
        "oracle": lambda each: each,
        "delayed": perturbations.delayed,
        "sparsified": lambda each: perturbations.thinned(each, 0.3, rng),
        "permuted": lambda each: perturbations.permuted(each, rng),
    }
    return panel.with_networks({"network": damage[trial.observed](panel.networks["network"])})


def attempt(trial: StudyCase) -> pd.DataFrame:
    """Rolling forecasts of the last fifth of the panel. Each future step has its own observed network, so that the
    oracle's is the true one, and the others differ from it only by their damage."""
    started, moving = time.process_time(), NetworkVAR(evolution="random-walk")
    models = {
        "network": moving,
        "no network": NetworkVAR(evolution="random-walk", network_lags=0),
        "static": NetworkVAR(evolution="static"),
    }
    with warnings.catch_warnings(action="ignore", category=StatisticalWarning):
        found = backtest(
            models,
            simulated(trial),
            last=trial.rows // 5,
            horizons=HORIZONS,
            future_network="realized",
            draws=_DRAWS,
            seed=trial.seed,
            progress=False,
        )
    scores = found.scores()[["model", "horizon", "mse", "log_score", "coverage"]]
    return scores.assign(**trial._asdict(), warnings=len(found.warnings), seconds=time.process_time() - started)


def simulation_study(
    folder: str | os.PathLike[str],
    *,
    nodes: Sequence[int] = (20, 100, 500),
    rows: Sequence[int] = (200, 400),
    graphs: Sequence[str] = GRAPHS,
    multipliers: Sequence[float] = (0.6, 0.8, 1.0, 1.05, 1.1),
    observed: Sequence[str] = OBSERVED,
    replications: int = 50,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Backtest the network VAR, the same without a network, and a static one, on a simulated panel for each combination
    of the settings.

    Parameters
    ----------
    folder
        Keeps each panel's scores as they arrive, so that a second run makes only those that it lacks.
    nodes, rows
        The panels' sizes.
    graphs
        Kinds of network, as for `simulate_network`.
    multipliers
        The true lag coefficients sum at most to 0.98 times each.
    observed
        What the model is given of the true networks, the future ones included: all of it, an earlier one, some of
        its edges, or a relabelled one.
    replications
        Panels for each combination.
    seed
        Makes the result repeatable.
    executor
        A `concurrent.futures.Executor` for the independent parts. The result is the same with any.
    progress
        Show a progress line when standard error is a terminal.

    Returns
    -------
    pandas.DataFrame
        The scores of each panel and model.
    """
    for name, values, least in (
        ("nodes", nodes, 5),
        ("rows", rows, 40),
        ("replications", [replications], 1),
        ("seed", [seed], 0),
    ):
        for value in values:
            require_whole(name, value, least, None if name == "seed" else _MOST_OF_EACH)
    for name, chosen, choices in (("graph", graphs, GRAPHS), ("observed network", observed, OBSERVED)):
        for each in chosen:
            require_choice(name, each, choices)
    if not all(0 < each <= 1.1 for each in multipliers):
        raise InputError("A multiplier must lie between 0 and 1.1; from 1.02 on, the panels can explode.")
    cells = list(product(nodes, rows, graphs, map(float, multipliers), observed))
    trials, kept = (
        list(dict.fromkeys(StudyCase(*cell, each, seed) for each in range(replications) for cell in cells)),
        Path(folder, "panels"),
    )
    if not trials:
        raise InputError("Every factor of the study needs at least one level.")
    waiting = [each for each in trials if not (kept / each.name).exists()]
    futures = {executor.submit(attempt, each): each for each in waiting} if executor else {}
    arrivals = (
        ((futures[each], each.result()) for each in as_completed(futures))
        if executor
        else ((each, attempt(each)) for each in waiting)
    )
    try:
        with progress_line(progress) as report:
            for done, (trial, scores) in enumerate(arrivals, len(trials) - len(waiting) + 1):
                with staged(kept) as scratch:
                    scores.to_csv(scratch / trial.name, index=False)
                report("Simulating", done / len(trials))
    finally:
        for future in futures:
            future.cancel()
    return pd.concat([pd.read_csv(kept / each.name) for each in trials], ignore_index=True)


def gains(scores: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """The network model's paired differences from that without a network, with standard errors over the independent
    panels: those that differ only in the multiplier or the observed network count as one."""
    wide = scores.pivot(index=[*FACTORS, "replication", "horizon"], columns="model", values=["mse", "log_score"])
    apart = wide.xs("network", axis=1, level="model") - wide.xs("no network", axis=1, level="model")
    apart = apart.assign(relative_mse=apart["mse"] / wide["mse", "no network"])
    panels = (
        apart.groupby(list(dict.fromkeys([*by, "nodes", "rows", "graph", "replication"])), sort=False)
        .mean()
        .groupby(by, sort=False)
    )
    return panels.mean().join(panels.sem().add_suffix("_se")).reset_index()
