"""How a disturbance travels: each model's linear operator, in one form that checks and analyses share.

    y_t = sum over the terms of diag(scale) W^power y_{t - order} + e_t + moving-average terms in e

Terms of order 0 are contemporaneous, and sum to a matrix Gamma. With A_k the sum of the terms of order k, and M_k that
of the moving-average ones, `responses` computes the impulse response (Lütkepohl 2005) by the recursion

    r_h = (I - Gamma)^-1 (sum_k A_k r_{h-k} + M_h shock),    M_0 = I

It can split each response by the number of edges crossed (Papamichalis, Ruane and Papamichalis 2025, Theorem 3.4).
Operators act on (draw or 1, N, k) arrays. A known network stays sparse.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from spillover.data.errors import InputError

type Matrix = sparse.csr_array | np.ndarray  # one for all draws, or (draw, N, N)

_MOST_DENSE = 10**8  # entries in the draws of a learned network: 0.8 GB


class OperatorTerm(NamedTuple):
    order: int
    scale: np.ndarray  # (draw, 1 or N), by target
    network: str | None = None  # None for a node's own past
    power: int = 1
    stage: int = 1  # the graph distance that one edge of its network represents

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
    noise: Callable[[], np.ndarray]  # the (N, N) covariance
    ma_terms: Sequence[OperatorTerm] = ()  # moving-average terms, which act on the errors

    @property
    def reach(self) -> int:
        return max((term.order for term in self.terms), default=0)

    @cached_property
    def multiplier(self) -> np.ndarray | None:
        """(I - Gamma)^-1 for the contemporaneous terms, if there are any."""
        if not any(term.order == 0 for term in self.terms):
            return None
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

    def along(self, term: OperatorTerm, values: np.ndarray) -> np.ndarray:
        for _ in range(term.power if term.network else 0):
            values = times(self.networks[term.network or ""], values)
        return term.scale[..., None] * values

    def apply(self, order: int, values: np.ndarray) -> np.ndarray:
        zero = np.zeros((self.count, *values.shape[1:]))
        return sum((self.along(term, values) for term in self.terms if term.order == order), zero)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """With the contemporaneous effects included."""
        return values if self.multiplier is None else self.multiplier @ values

    def apply_transpose(self, order: int, values: np.ndarray) -> np.ndarray:
        """The transpose of `apply` followed by `solve`."""
        values = values if self.multiplier is None else self.multiplier.mT @ values
        total = 0.0
        for term in (each for each in self.terms if each.order == order):
            pulled = term.scale[..., None] * values
            for _ in range(term.power if term.network else 0):
                matrix = self.networks[term.network or ""]
                pulled = times(matrix.T if sparse.issparse(matrix) else matrix.mT, pulled)
            total = total + pulled
        return np.broadcast_to(total, (self.count, *values.shape[1:]))

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Operator":
        """With `change` applied along the first axis of every array of draws."""
        terms = [each._replace(scale=change(each.scale)) for each in self.terms]
        ma_terms = [each._replace(scale=change(each.scale)) for each in self.ma_terms]
        networks = {name: each if sparse.issparse(each) else change(each) for name, each in self.networks.items()}
        return replace(self, count=len(change(np.zeros(self.count))), terms=terms, ma_terms=ma_terms, networks=networks)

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
        if by_hop and operator.multiplier is not None:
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

    notes: tuple[str, ...] = ()

    @abstractmethod
    def at(self, positions: Sequence[int]) -> Iterator[Operator]:
        """For these increasing positions in the panel."""

    @property
    def units(self) -> np.ndarray | float:
        """The change in the observations per unit of the `transformed` ones."""
        return 1.0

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
