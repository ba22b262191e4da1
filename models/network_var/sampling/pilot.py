"""Rough estimates from the filter, which shape the coordinates that NUTS moves in. They never change the
posterior, only how fast it is explored."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spillover.filters.numerics import products
from spillover.filters.runtime.compiled import Stopwatch
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering.empirical_bayes import Blocks
from spillover.models.network_var.filtering.filter import BothPasses, Smoother
from spillover.models.parts.families import ContinuousFamily
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.priors import Parameter

_PRIOR_COUNT = 0.1  # observations at the typical variance, which keep the log sd finite where there are none
_MOST_COUPLED = 40  # directions; each costs a product with all the effects at every gradient
_COUPLING_ITERATIONS = 3  # rough directions will do
_LEAST_COUPLING = 0.15  # a squared correlation, below which NUTS is hardly slowed


class GivenLoading(NamedTuple):
    """A node's log likelihood in its loading l and its other effects e, up to a constant:

    direct_potential l - direct_information l^2 / 2 + sum_k (potential_k u_k - information_k u_k^2 / 2)

    where u_k = e_k + ratio_k l. The first four are (E - 1, N), and the others (N,).
    """

    information: np.ndarray
    potential: np.ndarray
    cross: np.ndarray  # information * ratio
    ratio: np.ndarray
    direct_information: np.ndarray
    direct_potential: np.ndarray


class Pilot:
    """It runs `learn` only when an estimate needs it."""

    def __init__(self, space: StateSpace, learn: Callable[[StateSpace], BothPasses]) -> None:
        self.space = space
        self.watch = Stopwatch()
        self._learn = learn

    @cached_property
    def smoother(self) -> Smoother:
        with self.watch.running():
            return self._learn(self.space.for_filter()).smoother

    def drift_resolution(self) -> np.ndarray:
        """About the smallest innovation sd of each moving coefficient that the data could tell from zero."""
        space, scaling = self.space, self.space.scaling
        if space.is_quadratic:
            rough = space.neutral_values._replace(noise_sd=scaling.unit)
            quadratic = space.expand(rough, space.variances(rough))
        else:
            quadratic = self.smoother.quadratic
        information = np.einsum("tkk->k", quadratic.information) + 1 / scaling.unit**2
        return (1 / np.sqrt(space.length * information) / scaling.scale)[space.design.moves]

    def resolution(self, parameter: Parameter) -> np.ndarray:
        """A size below which the data say little about this sd: half of its estimate, or else a quarter of a typical
        value under its prior."""
        if parameter.name in self.smoother.space.parameters:
            return parameter.read(self.smoother.values) / 2
        return parameter.initial() / 4

    @cached_property
    def _squares(self) -> np.ndarray:
        return Blocks(self.smoother).squares

    def _by_step(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return log_sd_by_row(self.space, self.smoother.values, squares)

    @cached_property
    def _node_sd(self) -> np.ndarray:
        squares = self._squares
        if self.space.noise.by_time:
            squares = squares / np.exp(2 * self._by_step(squares)[1])[:, None]
        own = self.space.has_own_noise
        logs = self._by_step(squares.T)[1]
        return np.exp(np.where(own, logs - logs[own].mean(), 0)) if own.any() else np.ones(len(own))

    def node_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """The information and the potential of the nodes' log noise multipliers."""
        own = self.space.has_own_noise
        information = self._by_step(self._squares.T)[0]
        return information[None, own], (information * np.log(self._node_sd))[None, own]

    def step_noise(self) -> tuple[np.ndarray, np.ndarray]:
        return self._by_step(self._squares / self._node_sd**2)

    def node_effects(self) -> tuple[np.ndarray, np.ndarray]:
        """The (E, N) information and potential of the node effects."""
        sds = np.array(self.smoother.values.effect_sds)
        information = self.smoother.coupling.messages(sds)[0]
        return information, (information + 1 / sds[:, None] ** 2) * self.smoother.values.effects

    def given_loading(self) -> GivenLoading:
        """The node effects' likelihood, with the loading's correlation with each of the others."""
        linked, sds = self.smoother.coupling, np.array(self.smoother.values.effect_sds)
        loading, others = int(self.space.is_loading.argmax()), np.flatnonzero(~self.space.is_loading)
        information, potential = self.node_effects()
        covariances = linked.covariances(sds)
        slope = (covariances[:, others, loading] / covariances[:, loading, loading, None]).T
        variance = covariances[:, others, others].T - slope * covariances[:, others, loading].T
        own = np.maximum(1 / variance - 1 / sds[others, None] ** 2, 0)
        cross = -slope / variance
        ratio = np.divide(cross, own, out=np.zeros_like(own), where=own > 0)
        given = linked.effects[others] / variance + cross * linked.effects[loading]
        passed = ratio / (1 + own * sds[others, None] ** 2)
        direct = np.maximum(information[loading] - (passed * cross).sum(axis=0), 0)
        return GivenLoading(own, given, cross, ratio, direct, potential[loading] - (passed * given).sum(axis=0))

    def path_coupling(self) -> tuple[np.ndarray, np.ndarray]:
        """How the path's potentials follow the node effects, as (R, E N) directions and their (R, T, K) changes.

        The exact map would cost two more passes over the observations. But the effects and the path are strongly
        correlated in only a few directions, which subspace iteration finds.
        """
        linked = self.smoother.coupling
        roots = np.linalg.cholesky(linked.covariances(np.array(self.smoother.values.effect_sds)))

        def change(standard: np.ndarray) -> np.ndarray:
            effects = np.einsum("nef,fn->en", roots, standard.reshape(linked.effects.shape))
            return -products.step_sums(linked.design, linked.node_factor, linked.weigh(linked.of_effects(effects)))

        def there_and_back(standard: np.ndarray) -> np.ndarray:
            pulled = linked.onto_effects(linked.weigh(linked.of_states(linked.respond(change(standard)))))
            return -np.einsum("nef,en->fn", roots, pulled).ravel()

        images = np.random.default_rng(0).standard_normal(
            (min(_MOST_COUPLED, linked.effects.size), linked.effects.size)
        )
        for _ in range(_COUPLING_ITERATIONS):
            basis = np.linalg.qr(images.T)[0].T
            images = np.array(list(map(there_and_back, basis)))
        squared_correlations, rotation = np.linalg.eigh(basis @ images.T)
        # At least two, so that every panel's graph has the same form.
        kept = rotation[:, -max(int((squared_correlations > _LEAST_COUPLING).sum()), 2) :].T @ basis
        directions = np.einsum("nfe,rfn->ren", np.linalg.inv(roots), kept.reshape(-1, *linked.effects.shape))
        return directions.reshape(len(kept), -1), np.array(list(map(change, kept)))


def log_sd_by_row(space: StateSpace, values: Hyperparameters, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a matrix of squared errors, the Fisher information about its log sd, and an estimate of that."""
    assert isinstance(space.family, ContinuousFamily)
    counts = (~np.isnan(squares)).sum(axis=1)
    totals = np.nansum(squares, axis=1)
    typical = np.median(totals[counts > 0] / counts[counts > 0])
    information = space.family.log_sd_information(values.shape) * counts
    return information, np.log((totals + _PRIOR_COUNT * typical) / (counts + _PRIOR_COUNT)) / 2
