"""Panels in which neighbours share shocks, and nothing travels unless `spillover` is given.

Each has a latent field x_t = own x_{t-1} + spillover W x_{t-1} + shock, whose shocks have a correlation that falls with
distance. The worlds differ in how it is observed.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import spillover as sp

_BURN_IN = 40


@dataclass
class Field:
    nodes: int
    length: int  # with the burn-in
    spillover: float
    rng: np.random.Generator
    one_way: bool = False  # edges then run from west to east

    def __post_init__(self):
        self.places = self.rng.random((self.nodes, 2))
        links = np.zeros((self.nodes, self.nodes))
        links[np.arange(self.nodes)[:, None], KDTree(self.places).query(self.places, 5)[1][:, 1:]] = 1
        self.links = np.maximum(links, links.T)
        if self.one_way:
            self.links *= self.places[:, None, 0] > self.places[:, 0]
        self.weights = self.links / np.maximum(self.links.sum(axis=1, keepdims=True), 1)

    def noise(self, substeps=1):
        return self.rng.normal(size=(self.length * substeps, self.nodes))

    def shared(self, reach=0.25, substeps=1):
        return self.noise(substeps) @ np.linalg.cholesky(np.exp(-cdist(self.places, self.places) / reach)).T

    def run(self, shocks, own=0.6, share=1.0):
        """With this `share` of the spillover."""
        x = shocks.copy()
        for t in range(1, len(x)):
            x[t] += own * x[t - 1] + share * self.spillover * self.weights @ x[t - 1]
        return x


def noisy(field):
    return field.run(field.shared()) + 0.5 * field.noise()


def counted(field):
    return field.rng.poisson(np.exp(field.rng.normal(2.5, 0.5, field.nodes) + 0.3 * field.run(field.shared())))


def sparse_counts(field):
    return field.rng.poisson(np.exp(field.rng.normal(0, 0.5, field.nodes) + 0.5 * field.run(field.shared())))


def late_reports(field):
    late = 0.5 * field.noise()
    return field.run(field.shared()) + np.roll(late, 1, axis=0) - late


def summed(field):
    """Three steps of the field make one observation."""
    return field.run(field.shared(substeps=3), 0.7, 1 / 3).reshape(field.length, 3, field.nodes).sum(axis=1)


def uneven_persistence(field):
    """It rises from west to east, along any one-way edges."""
    return field.run(field.shared(), 0.1 + 0.6 * field.places[:, 0])


def uneven_noise(field):
    """Likewise."""
    return field.run(field.shared()) + 1.5 * field.places[:, 0] * field.noise()


def lasting_shocks(field):
    """Regions share a slow shock, and each node's own is short-lived."""
    return field.run(field.noise(), 0.3) + field.run(0.4 * field.shared(0.4), 0.85, 0)


def passing_shocks(field):
    """The reverse."""
    return field.run(field.noise()) + field.run(field.shared(), 0.2, 0)


def independent(field):
    """No shock is shared."""
    return field.run(field.noise()) + 0.5 * field.noise()


WORLDS = {
    each.__name__.replace("_", "-"): each
    for each in (
        noisy, counted, sparse_counts, late_reports, summed,
        uneven_persistence, uneven_noise, lasting_shocks, passing_shocks, independent,
    )
}  # fmt: skip


def panel_of(name, seed, spillover=0.0, nodes=40, length=150, one_way=False):
    field = Field(nodes, length + _BURN_IN, spillover, np.random.default_rng([seed, *name.encode()]), one_way)
    return sp.Panel(pd.DataFrame(WORLDS[name](field)[_BURN_IN:]), network=field.links)
