"""Panels with a contemporaneous lag, a distance decay or exposures, simulated by dense algebra that shares no code with
the models. The tests use them too."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

import spillover as sp

_BURN_IN = 30


def ring(nodes, step=1):
    return (np.roll(np.eye(nodes), step, axis=1) + np.roll(np.eye(nodes), -step, axis=1)) / 2


def grid(rows, columns):
    """The 0/1 matrix of a lattice in which each cell has up to four neighbours."""
    one, other = (sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(size, size)) for size in (rows, columns))
    return sparse.csr_array(sparse.kron(one, sparse.eye_array(columns)) + sparse.kron(sparse.eye_array(rows), other))


def normalised(links):
    links = links.toarray() if sparse.issparse(links) else links
    return links / links.sum(axis=1, keepdims=True)


def as_panel(values, network, **covariates):
    names = [f"n{index:02}" for index in range(values.shape[1])]
    tables = {name: pd.DataFrame(each, columns=names) for name, each in covariates.items()}
    return sp.Panel(pd.DataFrame(values, columns=names), network=network, covariates=tables or None)


def spatial_panel(
    weights, length, seed, *, rho=0.5, own=0.3, lagged=0.0, slope=None, durbin=0.0, in_errors=False, **more
):
    """y = rho W y + own y(-1) + lagged W y(-1) + slope x + durbin W x + levels + noise. `rho` may be a path, and may
    act `in_errors` instead. `more` has the sd of the nodes' `levels`, and the share of values that are `missing`."""
    rng, nodes = np.random.default_rng(seed), len(weights)
    path = np.pad(np.broadcast_to(rho, length), (_BURN_IN, 0), mode="edge")
    covariate, values = rng.normal(size=(len(path), nodes)), np.zeros((len(path), nodes))
    levels = rng.normal(0, more.get("levels", 0.0), nodes)
    for t in range(1, len(path)):
        multiplier = np.linalg.inv(np.eye(nodes) - path[t] * weights)
        mean = levels + own * values[t - 1] + lagged * weights @ values[t - 1]
        mean += (slope or 0.0) * covariate[t] + durbin * weights @ covariate[t]
        values[t] = (mean if in_errors else multiplier @ mean) + multiplier @ rng.normal(size=nodes)
    values[rng.random(values.shape) < more.get("missing", 0.0)] = np.nan
    return as_panel(values[_BURN_IN:], weights, **({} if slope is None else {"x": covariate[_BURN_IN:]}))


def power_law(links, decay, by_source):
    distance = shortest_path(sparse.csr_array(links), unweighted=True)
    weights = np.where((distance > 0) & (distance <= 5), np.maximum(distance, 1) ** -decay, 0.0)
    return weights / weights.sum(axis=0 if by_source else 1, keepdims=True)


def decaying_panel(links, length, seed, decay=1.5, counts=False, modifier=0.0):
    """Gaussian data, or counts under the additive link. The covariate z scales the network lag by `modifier`."""
    rng, nodes = np.random.default_rng(seed), links.shape[0]
    weights = power_law(links, decay, by_source=counts)
    z, values = rng.normal(size=(length, nodes)), np.zeros((length, nodes))
    for t in range(1, length):
        own, neighbours = values[t - 1], weights @ values[t - 1]
        if counts:
            values[t] = rng.poisson(0.3 + 0.3 * own + 0.5 * np.exp(modifier * z[t]) * neighbours)
        else:
            values[t] = 0.2 * own + (0.6 + modifier * z[t]) * neighbours + rng.normal(size=nodes)
    return as_panel(values, links, z=z)


def incidence_panel(nodes, length, seed, persistence=0.9):
    """Counts whose log rate per head is an autoregression, in populations from 0.5 to 40 million."""
    rng = np.random.default_rng(seed)
    population = np.geomspace(5e5, 4e7, nodes)
    log_rate = np.zeros((length, nodes))
    for t in range(1, length):
        log_rate[t] = persistence * log_rate[t - 1] + rng.normal(0, 0.3, nodes)
    counts = rng.poisson(1e-4 * population * np.exp(log_rate))
    return as_panel(counts, ring(nodes), population=np.tile(population, (length, 1)))


def by_spreg(panel, durbin):
    """spreg's maximum likelihood estimates and errors, for the stacked time steps with the lags as regressors."""
    from libpysal.weights import WSP
    from spreg import ML_Lag

    weights, values, x = panel.networks["network"].weights[0], panel.values, panel.covariates["x"].values[1:]
    columns = {"network_lag1": (weights @ values[:-1].T).T, "own_lag1": values[:-1], "x": x}
    columns |= {"network_x": (weights @ x.T).T} if durbin else {}
    stacked = WSP(sparse.csr_matrix(sparse.kron(sparse.eye_array(len(x)), weights))).to_W(silence_warnings=True)
    regressors = np.column_stack([each.ravel() for each in columns.values()])
    found = ML_Lag(values[1:].reshape(-1, 1), regressors, stacked, method="LU", spat_diag=False, spat_impacts=None)
    return pd.DataFrame({"mean": found.betas.ravel(), "sd": found.std_err}, ["intercept", *columns, "network_lag0"])
