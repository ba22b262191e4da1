"""How a disturbance travels: each model's linear operator, in one form that checks and analyses share.

    y_t = sum over the terms of diag(scale) W^power y_{t - order} + e_t + moving-average terms in e
          + sum over each covariate's terms of diag(scale) W^power x_t

Terms of order 0 are contemporaneous, and sum to a matrix Gamma. With A_k the sum of the terms of order k, and M_k that
of the moving-average ones, `responses` computes the impulse response (Lütkepohl 2005) by the recursion

    r_h = (I - Gamma)^-1 (sum_k A_k r_{h-k} + M_h shock),    M_0 = I

It can split each response by the number of edges crossed (Papamichalis, Ruane and Papamichalis 2025, Theorem 3.4).
Operators act on (draw or 1, N, k) arrays. A known network stays sparse: on a large one, (I - Gamma)^-1 is applied by
Jacobi iteration, and by a sparse LU factorisation for any draw under which that does not converge.

The spatial Durbin model y_t = rho W y_t + phi y_{t-1} + beta x_t + gamma W x_t + e_t, with (draw, 1) coefficients, is

    terms = [OperatorTerm(0, rho, "network"), OperatorTerm(1, phi)]
    covariates = {"x": [OperatorTerm(0, beta), OperatorTerm(0, gamma, "network")]}

and its `noise` is the covariance of e_t, before any feedback.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from spillover.data.errors import InputError

type Matrix = sparse.csr_array | np.ndarray  # one for all draws, or (draw, N, N)

_MOST_DENSE = 10**8  # entries in the draws of a learned network: 0.8 GB
_MOST_INVERTED = 60  # nodes, up to which a dense inverse for each draw is quicker than iterating
_MOST_ITERATIONS = 500  # enough for a spatial lag of 0.95; beyond that a factorisation is quicker
_TOLERANCE = 1e-10  # the relative change at which they stop, far below any posterior uncertainty


class OperatorTerm(NamedTuple):
    order: int
    scale: np.ndarray  # (draw, 1 or N), by target
    network: str | None = None  # None for a node's own past
    power: int = 1
    stage: int = 1  # the graph distance that one edge of its network represents
    source_scale: np.ndarray | None = None  # (draw, N), by source
    gathering: sparse.csr_array | None = None  # takes another variable's values to each series of its node, before W

    @property
    def hops(self) -> int:
        return self.power * self.stage if self.network else 0


def times(matrix: Any, values: np.ndarray) -> np.ndarray:
    if not sparse.issparse(matrix):
        return matrix @ values
    count, size, width = values.shape
    return (matrix @ values.swapaxes(0, 1).reshape(size, -1)).reshape(size, count, width).swapaxes(0, 1)


def thinned(total: int, count: int) -> np.ndarray:
    """Evenly spaced indices of the draws that an analysis keeps when it cannot afford all."""
    return np.linspace(0, total - 1, count).astype(int)


def require_room(count: int, size: int) -> None:
    if count * size**2 > _MOST_DENSE:
        raise InputError(
            f"With {size:,} series this analysis allows {_MOST_DENSE // size**2:,} draws. Take fewer draws, or series."
        )


@dataclass(frozen=True, eq=False)
class Operator:
    """One time step's dynamics under each of `count` draws."""

    size: int
    count: int
    terms: Sequence[OperatorTerm]
    networks: dict[str, Matrix]
    noise: Callable[[], np.ndarray]  # the (N, N) covariance of e_t
    ma_terms: Sequence[OperatorTerm] = ()  # moving-average terms, which act on the errors
    # Each covariate's terms, of order 0: one on the node's own value, and one for each network (Durbin terms).
    covariates: Mapping[str, Sequence[OperatorTerm]] = field(default_factory=dict)
    noise_product: Callable[[np.ndarray], np.ndarray] | None = None  # `noise` times an (N,) vector, with nothing dense
    tolerance: float = _TOLERANCE  # of `solve`, where it iterates

    @property
    def reach(self) -> int:
        return max((term.order for term in self.terms), default=0)

    @property
    def is_simultaneous(self) -> bool:
        """Whether it has contemporaneous terms."""
        return any(term.order == 0 for term in self.terms)

    @cached_property
    def multiplier(self) -> np.ndarray:
        """The dense (draw, N, N) (I - Gamma)^-1. `solve` applies it without forming it."""
        identity = np.eye(self.size)[None]
        return np.linalg.inv(identity - self.apply(0, identity))

    @property
    def shared_network(self) -> sparse.csr_array | None:
        """W, if the operator is a polynomial in it, with the same coefficients for all nodes."""
        terms = [*self.terms, *self.ma_terms]
        names = {term.network for term in terms} - {None}
        if len(names) > 1 or any(term.scale.shape[1] > 1 or term.stage > 1 or not term.order for term in terms):
            return None
        matrix = self.networks[names.pop() or ""] if names else sparse.csr_array((self.size, self.size))
        return matrix if sparse.issparse(matrix) else None

    def along_transpose(self, term: OperatorTerm, values: np.ndarray) -> np.ndarray:
        values = term.scale[..., None] * values
        for _ in range(term.power if term.network else 0):
            matrix = self.networks[term.network or ""]
            values = times(matrix.T if sparse.issparse(matrix) else matrix.mT, values)
        if term.gathering is not None:
            values = times(term.gathering.T, values)
        return values if term.source_scale is None else term.source_scale[..., None] * values

    def along(self, term: OperatorTerm, values: np.ndarray) -> np.ndarray:
        if term.source_scale is not None:
            values = term.source_scale[..., None] * values
        if term.gathering is not None:
            values = times(term.gathering, values)
        for _ in range(term.power if term.network else 0):
            values = times(self.networks[term.network or ""], values)
        return term.scale[..., None] * values

    def apply(self, order: int, values: np.ndarray) -> np.ndarray:
        zero = np.zeros((self.count, *values.shape[1:]))
        return sum((self.along(term, values) for term in self.terms if term.order == order), zero)

    def solve(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """With the contemporaneous effects included: (I - Gamma)^-1, or its transpose, times the values."""
        if not self.is_simultaneous:
            return values
        used = [self.networks[term.network] for term in self.terms if term.network and not term.order]
        is_wide = 2 * values.shape[-1] >= self.size  # the values are then as large as the inverse
        if self.size <= _MOST_INVERTED or is_wide or not all(map(sparse.issparse, used)):
            return (self.multiplier.mT if transpose else self.multiplier) @ values
        solution, has_converged = self._iterated(values, transpose)
        for draw in np.flatnonzero(~has_converged):
            solution[draw] = self.mapped(itemgetter([draw]))._factorised(values[draw % len(values)], transpose)
        return solution

    def _iterated(self, values: np.ndarray, transpose: bool) -> tuple[np.ndarray, np.ndarray]:
        """Jacobi's solution, and whether each draw's has converged."""
        along = self.along_transpose if transpose else self.along
        within = [term for term in self.terms if not term.order]
        diagonal = 1 - sum((term.scale for term in within if not term.network), np.zeros((self.count, 1)))
        between = [term for term in within if term.network]
        with np.errstate(all="ignore"):
            step = values / diagonal[..., None]
            solution = step.copy()
            limit = self.tolerance * np.abs(step).max(axis=(1, 2))
            for _ in range(_MOST_ITERATIONS if between else 0):
                step = np.add.reduce([along(term, step) for term in between]) / diagonal[..., None]
                solution += step
                is_small = np.abs(step).max(axis=(1, 2)) <= limit
                if is_small.all():
                    break
        return solution, is_small if between else np.ones(self.count, dtype=bool)

    def _factorised(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        """The solution for the (N, k) values of an operator with one draw."""
        from scipy.sparse.linalg import matrix_power, splu

        system = sparse.eye_array(self.size, format="csr")
        for term in (each for each in self.terms if not each.order):
            scale = sparse.diags_array(np.broadcast_to(term.scale[0], self.size))
            system -= scale @ matrix_power(self.networks[term.network], term.power) if term.network else scale
        return splu(system.tocsc()).solve(np.array(values), "T" if transpose else "N")

    def noise_times(self, vectors: np.ndarray) -> np.ndarray:
        """The noise's covariance times each of the (draw or 1, N) vectors."""
        if self.noise_product is None:
            return vectors @ self.noise()
        return np.array([self.noise_product(each) for each in vectors])

    def apply_transpose(self, order: int, values: np.ndarray) -> np.ndarray:
        """The transpose of `apply` followed by `solve`."""
        values = self.solve(values, transpose=True)
        total = sum(self.along_transpose(term, values) for term in self.terms if term.order == order)
        return np.broadcast_to(total, (self.count, *values.shape[1:]))

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Operator":
        """With `change` applied along the first axis of every array of draws."""

        def changed(terms: Sequence[OperatorTerm]) -> list[OperatorTerm]:
            terms = [each._replace(scale=change(each.scale)) for each in terms]
            return [
                each if each.source_scale is None else each._replace(source_scale=change(each.source_scale))
                for each in terms
            ]

        networks = {name: each if sparse.issparse(each) else change(each) for name, each in self.networks.items()}
        return replace(
            self,
            count=len(change(np.zeros(self.count))),
            terms=changed(self.terms),
            ma_terms=changed(self.ma_terms),
            covariates={name: changed(terms) for name, terms in self.covariates.items()},
            networks=networks,
        )

    def collapsed(self) -> "Operator":
        """On one node that is its own neighbour. By hop, its responses are the coefficients of the powers of W."""
        return replace(self, size=1, networks=dict.fromkeys(self.networks, np.ones((1, 1, 1))))


def hopped(values: np.ndarray, hops: int) -> np.ndarray:
    """Shifted along the last axis, which counts hops. Its last entry collects all greater counts."""
    if not hops:
        return values
    kept = max(values.shape[-1] - 1 - hops, 0)
    moved = np.zeros(values.shape)
    moved[..., hops : hops + kept] = values[..., :kept]
    moved[..., -1] = values[..., kept:].sum(axis=-1)
    return moved


def responses(operators: Iterable[Operator], shock: np.ndarray, by_hop: bool = False) -> Iterator[np.ndarray]:
    """The response on impact, and at each later time step. With `by_hop` the last axis counts the hops."""
    recent: deque[np.ndarray] = deque()
    for ahead, operator in enumerate(operators):
        total = np.zeros((operator.count, *shock.shape[1:])) + (0 if ahead else shock)
        acting = [(term, recent[term.order - 1]) for term in operator.terms if 0 < term.order <= len(recent)]
        for term, values in acting + [(term, shock) for term in operator.ma_terms if term.order == ahead]:
            total += hopped(operator.along(term, values), term.hops * by_hop)
        if by_hop and operator.is_simultaneous:
            for hop in range(total.shape[-1] - 1):
                total[..., hop + 1 : hop + 2] += operator.apply(0, total[..., hop : hop + 1])
            total[..., -1:] = operator.solve(total[..., -1:])
        else:
            total = operator.solve(total)
        recent.appendleft(total)
        while len(recent) > operator.reach:
            recent.pop()
        yield total


@dataclass(frozen=True, eq=False, kw_only=True)
class Propagation(ABC):
    """A fit's operators, one for each time step."""

    has_path: ClassVar[bool] = True  # whether a draw keeps its identity over time
    # Under contemporaneous terms, whether a shock's size is the node's own move on impact, or else that of its noise.
    is_sized_on_impact: ClassVar[bool] = True

    notes: tuple[str, ...] = ()

    @abstractmethod
    def at(self, positions: Sequence[int]) -> Iterator[Operator]:
        """For these increasing positions in the panel."""

    @property
    def units(self) -> np.ndarray | float:
        """The change in the observations per unit of the `transformed` ones."""
        return 1.0

    @property
    def nonlinear_covariates(self) -> Mapping[str, str]:
        """The covariates whose effect the operators' terms do not hold in full, each with the reason as a clause."""
        return {}

    def transformed(self, values: np.ndarray) -> np.ndarray:
        """The panel's observations as the operator acts on them."""
        return values


class NonlinearPropagation(Propagation):
    """Its operators are only linear approximations, so responses are simulated."""

    @abstractmethod
    def simulate(
        self, positions: Sequence[int], operators: Sequence[Operator], shock: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """(horizon, draw, N, hops) expected responses to the (N, hops) shock at the first of these time steps."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StepByStep(Propagation):
    """For a filter that has a posterior at each time step, but no joint posterior of the path."""

    has_path = False
    is_sized_on_impact = False

    operators: Callable[[Sequence[int]], Iterator[Operator]]
    notes: tuple[str, ...] = ("The dynamics are filtered, and a response holds them as they were at its shock.",)

    def at(self, positions: Sequence[int]) -> Iterator[Operator]:
        return self.operators(positions)


def split(order: int, matrices: np.ndarray, networks: dict[str, Matrix]) -> list[OperatorTerm]:
    """(draw, N, N) coefficients as an own term and a network term. The latter's matrices go into `networks`."""
    networks[f"lag{order}"] = matrices * (1 - np.eye(matrices.shape[-1]))
    between = OperatorTerm(order, np.ones((len(matrices), 1)), f"lag{order}")
    if order == 0:
        return [between]
    return [OperatorTerm(order, np.einsum("dii->di", matrices).copy()), between]
