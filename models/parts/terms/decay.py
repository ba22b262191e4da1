"""Network weights that fall as a power of the graph distance (Meyer and Held 2014).

    w_ij(d) = distance(i, j)^-d / total,        for distances from 1 to at most 5

The total makes each target's weights sum to one, so that W y is a mean. Under the additive link it makes each source's
sum to one instead, as in hhh4: a node's cases are then shared out among the others.

With R_r the 0/1 matrix of the pairs at distance r, W y is sum_r r^-d R_r y over the targets' totals, or the same sum
for y over the sources' totals. So no weight is ever stored, and the cost is linear in the pairs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from spillover.data.errors import InputError
from spillover.data.network import Network
from spillover.models.parts.past import TYPICAL_DECAY, Past, StepInputs
from spillover.models.parts.priors import Parameter, Prior
from spillover.models.parts.terms.basic import Lag, Route

DECAYS = ("power-law",)
# 95% of the prior is from 0.5, nearly equal weights, to 9, which leaves only the first-order neighbours.
DECAY = Parameter("decay", Prior("log-normal", median=TYPICAL_DECAY, sigma=0.75))
FARTHEST = 5  # graph distance; hhh4's usual limit, at which a decay of 2 leaves 4% of a neighbour's weight
_PAIRS_AN_EDGE = 20  # it keeps the cost linear in the edges; a map has about 15 pairs an edge within that distance
_FEW_PAIRS = 250_000  # these are cheap, whatever the number of edges

# Multiplies (..., N) values by the 0/1 matrix of one distance.
type RingProduct = Callable[[sparse.csr_array, Any], Any]

_RINGS: WeakKeyDictionary[Network, tuple[list[sparse.csr_array], bool]] = WeakKeyDictionary()


def _rings_of(matrix: sparse.csr_array) -> tuple[list[sparse.csr_array], bool]:
    """The pairs at each distance, by breadth-first search from all nodes at once; and whether it stopped for cost."""
    rings = [sparse.csr_array(matrix != 0, dtype=float)]
    reached = rings[0] + sparse.eye_array(matrix.shape[0], format="csr")
    budget = max(_PAIRS_AN_EDGE * matrix.nnz, _FEW_PAIRS)
    while len(rings) < FARTHEST:
        wider = sparse.csr_array((reached + rings[0] @ rings[-1]) > 0, dtype=float)
        if wider.nnz == reached.nnz or (len(rings) > 1 and wider.nnz > budget):
            return rings, wider.nnz > reached.nnz
        rings.append(sparse.csr_array(wider - reached))
        reached = wider
    return rings, False


def _sparse_product(ring: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    return (ring @ values.T).T


class PowerLaw:
    """A network's weights as a function of the decay, which may be one value, draws of it, or a tensor."""

    def __init__(self, network: Network, by_source: bool) -> None:
        if len(network.matrices) > 1:
            raise InputError("A distance decay needs a network that does not change. Give one, or drop `decay`.")
        if network not in _RINGS:
            _RINGS[network] = _rings_of(network.matrices[0])
        self.rings, self.is_cut_short = _RINGS[network]
        if len(self.rings) < 2:
            raise InputError(
                "No two nodes are two edges apart, so there is no decay to learn. Give a sparser network, such as "
                "the borders, or drop `decay`."
            )
        self.by_source = by_source
        self._counts = np.array([ring.sum(axis=0 if by_source else 1) for ring in self.rings])
        self._counts[0] += self._counts[0] == 0  # an isolated node has no weights to normalise

    def _kernel(self, decay: Any) -> list[Any]:
        return [distance**-decay for distance in np.arange(1.0, len(self.rings) + 1).tolist()]

    def _totals(self, kernel: list[Any], wrap: Any = np.asarray) -> Any:
        return sum(each * wrap(counts) for each, counts in zip(kernel, self._counts, strict=True))

    def of(
        self, values: np.ndarray, wrap: Any = np.asarray, product: RingProduct | None = None
    ) -> Callable[[Any], Any]:
        """W y as a function of the decay. For tensors, give ``ops.data`` and a `product` that is differentiable."""
        if not product:
            values = np.asfortranarray(values)  # or else SciPy copies them to this order for each distance
        if self.by_source:
            return partial(self._shared_out, wrap(values), wrap, product or _sparse_product)
        return partial(self._averaged, wrap(np.array([_sparse_product(ring, values) for ring in self.rings])), wrap)

    def _averaged(self, sums: Any, wrap: Any, decay: Any) -> Any:
        kernel = self._kernel(decay)
        if isinstance(decay, float) and isinstance(sums, np.ndarray):  # one pass, for the filter's many evaluations
            return np.tensordot(kernel, sums, 1) / self._totals(kernel)
        return sum(each * sums[index] for index, each in enumerate(kernel)) / self._totals(kernel, wrap)

    def _shared_out(self, sources: Any, wrap: Any, product: RingProduct, decay: Any) -> Any:
        kernel = self._kernel(decay)
        shares = sources / self._totals(kernel, wrap)
        return sum(each * product(ring, shares) for each, ring in zip(kernel, self.rings, strict=True))

    def routes(self, name: str, decay: np.ndarray) -> list[Route]:
        """One for each distance, under (draw, 1) decays."""
        kernel = self._kernel(decay)
        inverse = 1 / self._totals(kernel)
        by_target, by_source = (np.ones(inverse.shape), inverse) if self.by_source else (inverse, None)
        return [
            Route(f"{name} at distance {distance}", each * by_target, by_source, ring, distance)
            for distance, (each, ring) in enumerate(zip(kernel, self.rings, strict=True), 1)
        ]


@dataclass(frozen=True)
class DecayingLag(Lag):
    """A network lag under a `PowerLaw`. Its column is each node's own lag, which the regressor then spreads."""

    weights: PowerLaw = field(kw_only=True, compare=False)

    def column(self, past: Past, inputs: StepInputs) -> np.ndarray:
        return self.own(past)

    def regressor(self, column: np.ndarray, inputs: StepInputs) -> np.ndarray:
        decay = np.reshape(inputs.decay, (-1, 1)) if np.ndim(inputs.decay) else inputs.decay
        return self.weights.of(column)(decay)

    def routes(self, decay: Any) -> list[Route]:
        return self.weights.routes(self.network or "", np.reshape(decay, (-1, 1)))
