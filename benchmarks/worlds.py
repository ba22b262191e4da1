"""Panels on a true map, each with one thing that real data have and that can pass for spillover.

In every world, y = baseline + x, where x_t = own x_{t-1} + spillover W x_{t-1} + noise. Whatever varies by node varies
smoothly over the map, as it does in real panels.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import expit

import spillover as sp

_BURN_IN = 40


@dataclass
class Map:
    nodes: int
    rows: int  # with the burn-in
    rng: np.random.Generator

    def __post_init__(self):
        places = self.rng.random((self.nodes, 2))
        self.weights = np.zeros((self.nodes, self.nodes))
        self.weights[np.arange(self.nodes)[:, None], KDTree(places).query(places, 5)[1][:, 1:]] = 1 / 4
        self.time = np.arange(self.rows)[:, None]

    def along_network(self, values, rho):
        return values @ np.linalg.inv(np.eye(self.nodes) - rho * self.weights).T

    def field(self):
        values = self.along_network(self.rng.normal(size=self.nodes), 0.9)
        return (values - values.mean()) / values.std()

    def factor(self, persistence):
        path = self.rng.normal(size=(self.rows, 1))
        for t in range(1, self.rows):
            path[t] += persistence * path[t - 1]
        return path

    def noise(self):
        return self.rng.normal(size=(self.rows, self.nodes))

    def run(self, spillover, noise=None, own=0.3, second=0.0):
        x = self.noise() if noise is None else noise.copy()
        for t in range(2, self.rows):
            x[t] += own * x[t - 1] + second * x[t - 2] + spillover[t] * self.weights @ x[t - 1]
        return x


def levels(world, spillover):
    return world.run(spillover) + 2 * world.field()


def factor(world, spillover):
    return world.run(spillover) + (1 + 0.5 * world.field()) * world.factor(0.7)


def correlated_noise(world, spillover):
    return world.run(spillover, world.along_network(world.noise(), 0.6), own=0.3 + 0.15 * world.field())


def counts(world, spillover):
    level, cells, x = 2 + 0.7 * world.field(), [], np.zeros(world.nodes)
    for t in range(world.rows):
        mean = np.exp(level + 0.5 * np.sin(np.pi * t / 6) + 0.3 * x + spillover[t] * world.weights @ x)
        cells.append(world.rng.poisson(world.rng.gamma(5, mean / 5)))
        x = np.log1p(cells[-1]) - np.logaddexp(0, level)
    return np.array(cells, dtype=float)


def waves(world, spillover):
    return world.run(spillover) + (1.5 + 0.5 * world.field()) * np.sin(np.pi * world.time / 6 + 0.6 * world.field())


def trends(world, spillover):
    return world.run(spillover) + world.field() + 3 * world.field() * world.time / world.rows


def travelling_wave(world, spillover):
    """The phases go all round the cycle, so the panel's mean has no season."""
    return world.run(spillover) + 1.5 * np.sin(2 * np.pi * world.time / 7 + 3 * world.field())


def volatile(world, spillover):
    """Heavy tails, unequal nodes, and noise that triples half-way."""
    sds = np.exp(0.4 * world.field()) * np.where(world.time > (world.rows + _BURN_IN) / 2, 3, 1)
    return world.run(spillover, sds * world.rng.standard_t(4, (world.rows, world.nodes))) + world.field()


def second_lag(world, spillover):
    noise = world.along_network(world.noise(), 0.5)
    return world.run(spillover, noise, own=0.2, second=0.25 + 0.1 * np.tanh(world.field()))


def binary(world, spillover):
    level, cells = 0.8 * world.field(), [np.zeros(world.nodes)]
    shocks = 0.3 * world.factor(0.6) * (1 + 0.3 * world.field())
    for t in range(1, world.rows):
        chance = expit(level + shocks[t] + 0.8 * cells[-1] + 4 * spillover[t] * world.weights @ cells[-1] - 0.7)
        cells.append(1.0 * (world.rng.random(world.nodes) < chance))
    return np.array(cells)


def two_factors(world, spillover):
    return factor(world, spillover) + 0.5 * world.field() * world.factor(0.7)


def regions(world, spillover):
    """Four regions, each with a lasting shock of its own."""
    corners = (world.field() > 0) + 2 * (world.field() > 0)
    return world.run(spillover) + 0.5 * np.hstack([world.factor(0.7) for _ in range(4)])[:, corners]


def uneven_gaps(world, spillover):
    cells = levels(world, spillover)
    return np.where((world.time > (world.rows + _BURN_IN) / 2) & (world.rng.random(cells.shape) < 0.4), np.nan, cells)


WORLDS = {
    each.__name__.replace("_", "-"): each
    for each in (
        levels, factor, correlated_noise, counts, waves,
        trends, travelling_wave, volatile, second_lag, binary, two_factors, regions, uneven_gaps,
    )
}  # fmt: skip
GAIN = {"binary": 4}  # of the true coefficient, over `spillover`


def panel_of(name, seed, spillover=0.0, nodes=40, rows=150):
    """`spillover` is a number, or one for each time step."""
    world = Map(nodes, rows + _BURN_IN, np.random.default_rng([seed, *name.encode()]))
    path = np.pad(np.broadcast_to(spillover, rows), (_BURN_IN, 0), "edge")
    return sp.Panel(pd.DataFrame(WORLDS[name](world, path)[_BURN_IN:]), network=world.weights)
