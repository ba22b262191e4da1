"""Random networks and panels with a known truth (Papamichalis, Ruane and Papamichalis 2025, section 4.1).

This code shares nothing with the models, so that it can test them.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import expit

from spillover.data.errors import InputError, require_choice, require_whole
from spillover.data.network import Network
from spillover.data.panel import Panel

_BURN_IN = 20  # time steps that are discarded, so that the panel does not start at zero
_LATENT_DISTANCE_LIMIT = 5000  # nodes; the memory for all pairwise distances grows with their square
_MOST_DENSITY = 0.99  # of a latent-distance graph, since no finite intercept gives a complete one
_BLOCKS = 4  # communities in a block graph
_WITHIN_BLOCK = 0.8  # the share of its edges that are drawn within a community; more makes them more distinct


def _blocks(nodes: int, degree: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A stochastic block model, with communities of equal size."""
    count, blocks = rng.poisson(nodes * degree / 2), min(_BLOCKS, nodes)
    sources, targets = rng.integers(nodes, size=(2, count))
    members = (nodes - 1 - sources % blocks) // blocks + 1
    inside = rng.integers(members) * blocks + sources % blocks
    return sources, np.where(rng.random(count) < _WITHIN_BLOCK, inside, targets)


def _scale_free(nodes: int, degree: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    import networkx as nx

    graph = nx.barabasi_albert_graph(nodes, min(max(round(degree / 2), 1), nodes - 1), seed=rng)
    sources, targets = np.array(graph.edges).T
    return sources, targets


def _latent_distance(nodes: int, degree: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A logistic graph on points in the plane, with the intercept that gives the mean degree."""
    from scipy.optimize import brentq
    from scipy.spatial.distance import pdist

    if nodes > _LATENT_DISTANCE_LIMIT:
        raise InputError(f"A latent-distance network is limited to {_LATENT_DISTANCE_LIMIT} nodes; use 'blocks'.")
    distances = 2 * np.sqrt(nodes / degree) * pdist(rng.standard_normal((nodes, 2)))
    density = min(degree / (nodes - 1), _MOST_DENSITY)
    intercept = brentq(lambda value: expit(value - distances).mean() - density, -100, 100)
    linked = rng.random(distances.size) < expit(intercept - distances)
    sources, targets = np.triu_indices(nodes, k=1)
    return sources[linked], targets[linked]


_GRAPHS = {"blocks": _blocks, "scale-free": _scale_free, "latent-distance": _latent_distance}


def simulate_network(nodes: int, *, kind: str = "blocks", degree: float = 4, seed: int | None = None) -> Network:
    """Simulate an undirected network.

    Parameters
    ----------
    nodes
        Their number.
    kind
        ``"blocks"``, ``"scale-free"`` or ``"latent-distance"``.
    degree
        About how many neighbours a node has.
    seed
        Makes the result repeatable.

    Returns
    -------
    Network

    Examples
    --------
    >>> sp.simulate_network(20, kind="scale-free", seed=1).weights[0].shape
    (20, 20)
    """
    require_choice("network kind", kind, _GRAPHS)
    require_whole("The number of nodes", nodes, 2)
    sources, targets = _GRAPHS[kind](nodes, degree, np.random.default_rng(seed))
    apart = sources != targets
    links = sparse.csr_array((np.ones(apart.sum()), (targets[apart], sources[apart])), shape=(nodes, nodes))
    return Network((links + links.T) > 0)


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated `panel` and the true `coefficients` at each time step."""

    panel: Panel
    coefficients: pd.DataFrame


@dataclass(frozen=True, eq=False)
class SpatialSimulation:
    """A simulated `panel` and the true `weights` at each time step, as (time, target, source)."""

    panel: Panel
    weights: np.ndarray


def simulate_spatial(
    nodes: int,
    rows: int = 500,
    *,
    scenario: str = "patterned",
    state_sd: float | None = None,
    correlation: float = 0.0,
    seed: int | None = None,
) -> SpatialSimulation:
    """Simulate ``y_t = (I - W_t)^-1 e_t`` by Algorithms 1 to 3 of Liu, Caporin and Paterlini (2022).

    Parameters
    ----------
    nodes, rows
        The numbers of nodes and of time steps.
    scenario
        ``"patterned"``: blocks of five nodes with weights from U(0, 0.3), plus fresh noise of sd 0.01 at each time.
        ``"drifting"``: the same start, then innovations of sd 0.001, with the largest row sum reset to 0.9 before each.
        ``"uniform"``: every weight is 0.05, with noise like the first.
    state_sd
        Replaces the scenario's sd.
    correlation
        Between the nodes' noise, which has unit variance.
    seed
        Makes the result repeatable.

    Returns
    -------
    SpatialSimulation
        The ``panel``, and the true ``weights`` as (time, target, source).
    """
    require_choice("scenario", scenario, ("patterned", "drifting", "uniform"))
    require_whole("The number of nodes", nodes, 2)
    require_whole("The number of time steps (rows)", rows, 1)
    if not -1 / (nodes - 1) < correlation < 1:
        raise InputError(f"{nodes} series cannot all have a correlation of {correlation}.")
    if scenario == "uniform" and nodes > 20:
        raise InputError("Weights of 0.05 sum to 1 or more past 20 nodes. Take fewer, or another scenario.")
    rng, apart, block = np.random.default_rng(seed), 1 - np.eye(nodes), np.arange(nodes) // 5
    start = apart * (0.05 if scenario == "uniform" else rng.uniform(0, 0.3, apart.shape) * (block == block[:, None]))
    state_sd = (0.001 if scenario == "drifting" else 0.01) if state_sd is None else state_sd
    weights = rng.normal(0, state_sd, (rows, nodes, nodes)) * apart
    for t in range(rows):
        before = weights[t - 1] if t else start
        weights[t] += 0.9 * before / before.sum(axis=1).max() if scenario == "drifting" else start
    noise = rng.multivariate_normal(np.zeros(nodes), np.eye(nodes) + correlation * apart, rows, method="cholesky")
    return SpatialSimulation(Panel(np.linalg.solve(np.eye(nodes) - weights, noise[..., None])[..., 0]), weights)


def _scores(copula: str, dependence: float, weights: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    require_choice("copula", copula, ("exchangeable", "network"))
    own = rng.standard_normal(weights.shape[0])
    if copula == "exchangeable":
        return np.sqrt(dependence) * rng.standard_normal() + np.sqrt(1 - dependence) * own
    return (own + dependence * (weights @ own)) / np.sqrt(1 + dependence**2 * (weights * weights).sum(axis=1))


def _dependent_counts(means: np.ndarray, family: str, dispersion: float, scores: np.ndarray) -> np.ndarray:
    from scipy import stats

    require_choice("family for a copula", family, ("poisson", "negative-binomial"))
    margin = (
        stats.poisson(means) if family == "poisson" else stats.nbinom(dispersion, dispersion / (dispersion + means))
    )
    return margin.ppf(stats.norm.cdf(scores))


def simulate_panel(
    network: Network,
    rows: int,
    *,
    intercept: ArrayLike = 0.1,
    network_lag: ArrayLike = 0.3,
    own_lag: ArrayLike = 0.3,
    drift_sd: ArrayLike = 0.0,
    family: str = "gaussian",
    noise_sd: ArrayLike = 0.5,
    dof: float = 5.0,
    dispersion: float = 5.0,
    zero_share: float = 0.0,
    copula: str | None = None,
    dependence: float = 0.3,
    seed: int | None = None,
) -> Simulation:
    """Simulate ``g(E y_t) = intercept_t + network_lag_t W f(y_{t-1}) + own_lag_t f(y_{t-1})``.

    Parameters
    ----------
    network
        Gives W and the nodes.
    rows
        The number of time steps.
    intercept, network_lag, own_lag
        A number, or one value for each time step.
    drift_sd
        Adds to the coefficients a random walk with innovations of this sd: one value or three.
    family
        As for `NetworkVAR`. Counts have the log link and f = log1p.
    noise_sd
        Of continuous data. It broadcasts to time steps x nodes.
    dof, dispersion
        The Student-t's degrees of freedom, and the negative binomial's size.
    zero_share
        The share of the observations that are reported as zero.
    copula, dependence
        For counts: ``"exchangeable"`` or ``"network"`` contemporaneous dependence, and its strength.
    seed
        Makes the result repeatable.

    Returns
    -------
    Simulation
        The ``panel``, and the true ``coefficients`` at each time step.

    Examples
    --------
    >>> network = sp.simulate_network(20, seed=1)
    >>> sp.simulate_panel(network, 100, network_lag=0.4, seed=1).panel.values.shape
    (100, 20)
    """
    rng = np.random.default_rng(seed)
    samplers = {
        "gaussian": lambda eta, sd: rng.normal(eta, sd),
        "student-t": lambda eta, sd: eta + sd * rng.standard_t(dof, eta.shape),
        "poisson": lambda eta, sd: rng.poisson(np.exp(eta)),
        "negative-binomial": lambda eta, sd: rng.poisson(rng.gamma(dispersion, np.exp(eta) / dispersion)),
        "bernoulli": lambda eta, sd: rng.binomial(1, expit(eta)),
    }
    require_choice("family", family, samplers)
    require_whole("The number of time steps (rows)", rows, 1)
    times = pd.RangeIndex(rows, name="time")
    size = network.matrices[0].shape[0]
    paths = np.column_stack([np.broadcast_to(path, rows) for path in (intercept, network_lag, own_lag)])
    paths = paths + np.cumsum(np.asarray(drift_sd) * rng.standard_normal((rows, 3)), axis=0)
    weights, scales = network.at(times), np.broadcast_to(noise_sd, (rows, size))
    if weights[0] is None:
        raise InputError("A changing network must start at time 0, the first simulated time step.")
    values, last = np.empty((rows, size)), np.zeros(size)
    for t in [0] * _BURN_IN + list(range(rows)):
        lag = np.log1p(last) if family in ("poisson", "negative-binomial") else last
        predictor = paths[t, 0] + paths[t, 1] * (weights[t] @ lag) + paths[t, 2] * lag
        if copula is None:
            last = samplers[family](predictor, scales[t])
        else:
            scores = _scores(copula, dependence, weights[t], rng)
            last = _dependent_counts(np.exp(predictor), family, dispersion, scores)
        values[t] = last = last * (rng.random(size) >= zero_share) if zero_share else last
    panel = Panel(pd.DataFrame(values, index=times, columns=network.nodes, copy=False), network=network)
    return Simulation(panel, pd.DataFrame(paths, index=times, columns=["intercept", "network_lag1", "own_lag1"]))
