"""A VAR with two variables a node, simulated from its equations and without the package's models."""

import numpy as np
import pandas as pd

NAMES = ["gdp", "prices"]
UNITS = np.array([0.01, 30.0])  # far apart, so that a result on the wrong scale cannot pass
OWN = np.array([[0.4, -0.2], [0.15, 0.5]])  # by target and source, for variables whose noise has an sd of 1
NETWORK = np.array([[0.25, 0.0], [0.2, 0.1]])
LEVELS = np.array([1.0, -3.0])


def edges(nodes: int, seed: int = 0) -> pd.DataFrame:
    """Each node has three sources."""
    rng = np.random.default_rng(seed)
    pairs = [
        (f"n{source}", f"n{target}")
        for target in range(nodes)
        for source in rng.choice(np.delete(np.arange(nodes), target), 3, replace=False)
    ]
    return pd.DataFrame(pairs, columns=["source", "target"])


def weights(nodes: int) -> np.ndarray:
    matrix = np.zeros((nodes, nodes))
    for source, target in edges(nodes).to_numpy():
        matrix[int(target[1:]), int(source[1:])] = 1 / 3
    return matrix


def in_units(coefficients: np.ndarray) -> np.ndarray:
    return coefficients * UNITS[:, None] / UNITS


def as_table(values: np.ndarray) -> pd.DataFrame:
    """From (time, variable, node) values."""
    length, _, nodes = values.shape
    keys = {"time": np.arange(length).repeat(nodes), "node": [f"n{each}" for each in range(nodes)] * length}
    return pd.DataFrame(keys | {name: values[:, index].ravel() for index, name in enumerate(NAMES)})


def simulate(nodes=12, length=80, own=OWN, network=NETWORK, common=0.0, seed=0) -> pd.DataFrame:
    """`common` is the sd of a persistent factor that moves both variables at all nodes."""
    rng, matrix = np.random.default_rng(seed), weights(nodes)
    values, factor = np.zeros((length + 50, 2, nodes)), 0.0
    for t in range(1, len(values)):
        factor = 0.7 * factor + common * rng.standard_normal()
        lagged = own @ values[t - 1] + network @ values[t - 1] @ matrix.T
        values[t] = LEVELS[:, None] + lagged + factor + rng.standard_normal((2, nodes))
    return as_table(values[50:] * UNITS[:, None])


def simulate_counts(nodes=12, length=150, seed=0) -> pd.DataFrame:
    """The second is a tenth of the first, one time step later, plus a half."""
    rng, matrix = np.random.default_rng(seed), weights(nodes)
    values = np.full((length, 2, nodes), 20)
    for t in range(1, length):
        first = values[t - 1, 0]
        values[t] = rng.poisson([2 + 0.7 * first + 0.2 * matrix @ first, 0.5 + 0.1 * first])
    return as_table(values)
