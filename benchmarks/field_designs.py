"""Panels from a latent field, simulated without any of the model's code."""

import numpy as np
import pandas as pd
from scipy.linalg import fractional_matrix_power
from scipy.spatial import cKDTree

import spillover as sp

TRUTH = {
    "persistence": 0.6,
    "diffusion": 0.0,
    "field_sd": 0.3,
    "field_rho": 0.8,
    "smoothness": 1.0,
    "common_persistence": 0.5,
    "common_sd": 0.1,
    "baseline_sd": 0.5,
}


def nearest(nodes, rng, directed=False):
    """Random places, and links by target from each one's four nearest."""
    places, links = rng.random((nodes, 2)), np.zeros((nodes, nodes))
    np.put_along_axis(links, cKDTree(places).query(places, 5)[1][:, 1:], 1, axis=1)
    return places, links if directed else np.maximum(links, links.T)


def row_normalised(links):
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1e-300)


def innovation_covariance(links, values):
    """For links of weight 1. A node without any has the average variance."""
    both = (links + links.T) / 2
    linked, rho = both.any(axis=1), values["field_rho"]
    precision = ((1 - rho) * np.eye(len(both)) + rho * (np.diag(both.sum(axis=1)) - both))[np.ix_(linked, linked)]
    among, covariance = fractional_matrix_power(precision, -values["smoothness"]).real, np.eye(len(both))
    covariance[np.ix_(linked, linked)] = among / np.diag(among).mean()
    return values["field_sd"] ** 2 * covariance


def signals(links, steps, values, rng, covariance=None):
    """(T, N): the field, the common shock and the baselines."""
    nodes, own, shared = len(links), values["persistence"], values["common_persistence"]
    root = np.linalg.cholesky(innovation_covariance(links, values) if covariance is None else covariance)
    transition = own * np.eye(nodes) + values["diffusion"] * row_normalised(links)
    field = root @ rng.normal(size=nodes) / np.sqrt(1 - own**2)
    common, path = rng.normal(0, values["common_sd"]) / np.sqrt(1 - shared**2), []
    for _ in range(steps):
        path.append(field + common)
        field = transition @ field + root @ rng.normal(size=nodes)
        common = shared * common + rng.normal(0, values["common_sd"])
    return np.array(path) + rng.normal(0, values["baseline_sd"], nodes)


def counts(seed, nodes=40, steps=100, level=2.0, directed=False, by_distance=False, **changes):
    """Poisson counts. If `by_distance`, the shocks' correlation decays with distance, which no field on a graph has."""
    rng, values = np.random.default_rng(seed), TRUTH | changes
    places, links = nearest(nodes, rng, directed)
    apart = np.linalg.norm(places[:, None] - places, axis=-1)
    covariance = values["field_sd"] ** 2 * np.exp(-apart / 0.25) if by_distance else None
    rates = np.exp(level + signals(links, steps, values, rng, covariance))
    return sp.Panel(pd.DataFrame(rng.poisson(rates)), network=links), rates


def contagious(seed, nodes=40, steps=100, spillover=0.15):
    """Negative-binomial counts that follow their own and their neighbours' last counts, with nothing latent."""
    rng = np.random.default_rng(seed)
    links = nearest(nodes, rng)[1]
    level, lag, rows = 2 + rng.normal(0, 0.5, nodes), np.zeros(nodes), []
    for _ in range(steps + 30):
        mean = np.exp(level + rng.normal(0, 0.1) + 0.4 * lag + spillover * row_normalised(links) @ lag)
        rows.append(rng.negative_binomial(10, 10 / (10 + mean)))
        lag = np.log1p(rows[-1]) - np.log1p(np.exp(level))
    return sp.Panel(pd.DataFrame(rows[30:]), network=links)
