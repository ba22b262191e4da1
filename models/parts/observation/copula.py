"""A Gaussian copula between the counts of one time step (Papamichalis, Ruane and Papamichalis 2025, section 2.3.2).

Each count is the family's quantile at Phi(z_i), where the normal scores z are made of independent normals e:

    exchangeable    z = sqrt(c) common + sqrt(1 - c) e,  so that any two scores have the correlation c
    network         z = e + c W e, scaled to unit variance

Estimation has two stages. The margins are fitted as if they were independent. Then c maximises the pairwise composite
likelihood (Varin, Reid and Firth 2011), and gets a sandwich standard error that is clustered by time step.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, ndtr, ndtri, owens_t

from spillover.data.errors import InputError
from spillover.data.network import mean_of
from spillover.data.panel import Panel
from spillover.models.parts.families import TAIL, CountFamily, Family
from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.observation.base import ObservationModel, own_parameter
from spillover.models.parts.observation.predictive import IndependentPredictive, Predictive
from spillover.models.parts.past import StepInputs

STRENGTH = own_parameter("copula")
STANDARD_ERROR = own_parameter("copula_se", index=1)
_MOST_PAIRS = 100_000  # over all time steps; one parameter needs no more, and each costs a bivariate normal integral
_STRONGEST = 0.99  # the bound on c, where the copula is still not degenerate
_MOST_CORRELATION = 0.999  # of a pair, since the bivariate distribution function divides by sqrt(1 - r^2)
_TOLERANCE = 1e-3  # of the search for c; finer than its standard error
_DIFFERENCE = 0.005  # the step in c of the finite differences for the standard error
_NEAR_ZERO = 1e-9  # replaces a score of zero, by which Owen's formula would divide


def both_below(one: np.ndarray, other: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The standard bivariate normal's distribution function, by Owen's (1956) T function."""
    one = np.where(one == 0, _NEAR_ZERO, one)
    other = np.where(other == 0, _NEAR_ZERO, other)
    root = np.sqrt(1 - correlation**2)
    tails = owens_t(one, (other / one - correlation) / root) + owens_t(other, (one / other - correlation) / root)
    return (ndtr(one) + ndtr(other)) / 2 - tails - (one * other < 0) / 2


def _log_mass(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Of the standard normal between two points, taken from the nearer tail."""
    near, far = log_ndtr(np.where(start > 0, -start, end)), log_ndtr(np.where(start > 0, -end, start))
    return near + np.log(-np.expm1(far - near))


class Copula(ObservationModel, ABC):
    family: CountFamily
    weakest: ClassVar[float]  # the lower bound on c
    estimates = (STRENGTH, STANDARD_ERROR)
    note = (
        "The copula was estimated after the margins, and shapes only the forecasts. The intervals, the evidence and "
        "joint scores take contemporaneous counts as independent, so the intervals are too narrow."
    )

    def __init__(self, family: Family, panel: Panel) -> None:
        super().__init__(family, panel)
        self.nodes = len(panel.nodes)
        if self.nodes < 2:
            raise InputError("A copula needs two nodes. Give more, or drop it.")

    @abstractmethod
    def _scores(self, own: np.ndarray, c: np.ndarray, inputs: StepInputs, rng: np.random.Generator) -> np.ndarray:
        """(draw, N) normal scores, from each node's `own` independent normals."""

    @abstractmethod
    def _rows(self, c: float, nodes: np.ndarray, inputs: StepInputs) -> np.ndarray:
        """(len(nodes), N): these nodes' rows of the scores' correlation matrix."""

    @abstractmethod
    def _pairs(self, most: int, inputs: StepInputs, rng: np.random.Generator) -> np.ndarray:
        """Dependent pairs, one a column: their two nodes, and then whatever `_correlation` needs."""

    @abstractmethod
    def _correlation(self, c: float, pairs: np.ndarray) -> np.ndarray:
        """Of each pair's normal scores."""

    def sample(
        self, margins: IndependentPredictive, values: Hyperparameters, inputs: StepInputs, rng: np.random.Generator
    ) -> np.ndarray:
        own = rng.standard_normal(margins.predictor.shape)
        scores = self._scores(own, np.reshape(STRENGTH.read(values), (-1, 1)), inputs, rng)
        return self.family.quantile(ndtr(scores), np.exp(margins.predictor), margins.shape)

    def sample_given(
        self,
        simulated: np.ndarray,
        margins: Predictive,
        given: np.ndarray,
        values: Hyperparameters,
        inputs: StepInputs,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The given counts' scores are drawn in turn within their intervals, as in the GHK simulator (Keane 1994), and
        the others by Matheron's rule."""
        from scipy.stats import truncnorm

        assert isinstance(margins, IndependentPredictive)
        nodes, c = np.flatnonzero(~np.isnan(given)), float(np.mean(STRENGTH.read(values)))
        means, rows = np.exp(np.nan_to_num(margins.predictor)), self._rows(c, nodes, inputs)
        low, high = (self._normal_score(given[nodes] + shift, means[:, nodes], margins.shape) for shift in (-1, 0))
        root, normals, excess = np.linalg.cholesky(rows[:, nodes]), np.zeros(low.shape), np.zeros(len(low))
        for k, row in enumerate(root):
            start, end = ((each[:, k] - normals @ row) / row[k] for each in (low, high))
            # An interval far in a tail has no width left, and its ratio is that of the densities.
            is_narrow = end - start < _NEAR_ZERO
            end = np.where(is_narrow, start + _NEAR_ZERO / row[k], end)
            own_end = np.where(is_narrow, low[:, k] + _NEAR_ZERO, high[:, k])
            excess += _log_mass(start, end) - _log_mass(low[:, k], own_end)
            normals[:, k] = truncnorm.rvs(start, end, random_state=rng)
        scores = self._scores(rng.standard_normal(means.shape), np.full((1, 1), c), inputs, rng)
        scores += (normals @ root.T - scores[:, nodes]) @ np.linalg.solve(rows[:, nodes], rows)
        found = self.family.quantile(ndtr(scores).clip(TAIL, 1 - TAIL), means, margins.shape)
        return np.where(np.isnan(simulated), np.nan, found), excess

    def _normal_score(self, counts: np.ndarray, means: np.ndarray, shape: Any) -> np.ndarray:
        below = np.where(counts < 0, 0.0, self.family.cdf(np.maximum(counts, 0), means, shape))
        return ndtri(np.clip(below, TAIL, 1 - TAIL))

    def estimated(
        self,
        values: Hyperparameters,
        response: np.ndarray,
        predictor: Callable[[], np.ndarray],
        inputs: Iterable[StepInputs],
    ) -> Hyperparameters:
        from scipy.optimize import minimize_scalar

        rng, length = np.random.default_rng(0), len(response)
        by_step = [self._pairs(max(_MOST_PAIRS // length, 1), each, rng) for each in inputs]
        pairs = np.hstack(by_step)
        t = np.repeat(np.arange(length), [each.shape[1] for each in by_step])
        is_seen = ~np.isnan(response[t, pairs[:2].astype(int)]).any(axis=0)
        t, pairs = t[is_seen], pairs[:, is_seen]
        nodes = pairs[:2].astype(int)
        means = np.exp(predictor()[t, nodes])
        low = self._normal_score(response[t, nodes] - 1, means, values.shape)
        high = self._normal_score(response[t, nodes], means, values.shape)

        def log_likelihoods(c: float) -> np.ndarray:
            """By time step. A pair's likelihood is the probability of a rectangle of scores."""
            correlation = np.clip(self._correlation(c, pairs), -_MOST_CORRELATION, _MOST_CORRELATION)
            corners = both_below(np.array([high[0], low[0]])[:, None], np.array([high[1], low[1]]), correlation)
            box = corners[0, 0] - corners[0, 1] - corners[1, 0] + corners[1, 1]
            return np.bincount(t, np.log(np.maximum(box, TAIL)), length)

        bounds = self.weakest, _STRONGEST
        best = minimize_scalar(lambda c: -log_likelihoods(c).sum(), bounds=bounds, options={"xatol": _TOLERANCE}).x
        below, at, above = (log_likelihoods(best + step) for step in (-_DIFFERENCE, 0, _DIFFERENCE))
        curvature = abs((2 * at - below - above).sum()) / _DIFFERENCE**2
        error = np.linalg.norm(above - below) / (2 * _DIFFERENCE) / curvature if curvature else np.inf
        return values._replace(observation=(np.asarray(best if len(t) else 0.0), np.asarray(error)))


class ExchangeableCopula(Copula):
    weakest = 0.0

    def _scores(self, own: np.ndarray, c: np.ndarray, inputs: StepInputs, rng: np.random.Generator) -> np.ndarray:
        return np.sqrt(c) * rng.standard_normal((len(own), 1)) + np.sqrt(1 - c) * own

    def _rows(self, c: float, nodes: np.ndarray, inputs: StepInputs) -> np.ndarray:
        return np.where(nodes[:, None] == np.arange(self.nodes), 1.0, c)

    def _pairs(self, most: int, inputs: StepInputs, rng: np.random.Generator) -> np.ndarray:
        first = np.resize(rng.permutation(self.nodes), min(most, self.nodes * (self.nodes - 1)))
        return np.array([first, (first + rng.integers(1, self.nodes, len(first))) % self.nodes])

    def _correlation(self, c: float, pairs: np.ndarray) -> np.ndarray:
        return np.full(pairs.shape[1], c)


class NetworkCopula(Copula):
    """Along the mean of the panel's networks of these `names`."""

    weakest = -_STRONGEST

    def __init__(self, family: Family, panel: Panel, names: Sequence[str]) -> None:
        super().__init__(family, panel)
        self._names = sorted(names)

    def _weights(self, inputs: StepInputs) -> Any:
        weights = mean_of(inputs.networks[name] for name in self._names)
        return sparse.csr_array((self.nodes, self.nodes)) if weights is None else weights

    def _scores(self, own: np.ndarray, c: np.ndarray, inputs: StepInputs, rng: np.random.Generator) -> np.ndarray:
        weights = self._weights(inputs)
        return (own + c * (weights @ own.T).T) / np.sqrt(1 + c**2 * (weights * weights).sum(axis=1))

    def _rows(self, c: float, nodes: np.ndarray, inputs: StepInputs) -> np.ndarray:
        mixing = sparse.csr_array(sparse.eye_array(self.nodes) + c * self._weights(inputs))
        sds = np.sqrt((mixing * mixing).sum(axis=1))
        return (mixing[nodes] @ mixing.T).toarray() / np.outer(sds[nodes], sds)

    def _pairs(self, most: int, inputs: StepInputs, rng: np.random.Generator) -> np.ndarray:
        """After the nodes i and j: w_ij + w_ji, the product of their rows of W, and each row's squared norm."""
        weights = self._weights(inputs)
        linked = sparse.triu(weights + weights.T, 1, "coo")
        kept = rng.permutation(linked.nnz)[:most]
        first, second = linked.row[kept], linked.col[kept]
        squares = (weights * weights).sum(axis=1)
        shared = (weights[first] * weights[second]).sum(axis=1)
        return np.array([first, second, linked.data[kept], shared, squares[first], squares[second]])

    def _correlation(self, c: float, pairs: np.ndarray) -> np.ndarray:
        direct, shared, squares = pairs[2], pairs[3], pairs[4:]
        return (c * direct + c**2 * shared) / np.sqrt(np.prod(1 + c**2 * squares, axis=0))


COPULAS = ("exchangeable", "network")
