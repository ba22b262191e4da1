"""How a disturbance travels: each model's own operator, in one form that checks and analyses share.

    y_t = sum over links of scale * W^power y_{t - order} + noise,    where order 0 acts within the row

Arrays that it acts on are (draw or 1, N, k). A known network stays sparse.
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

_MOST_DENSE = 10**8  # numbers in the draws of a learned network


class Link(NamedTuple):
    order: int
    scale: np.ndarray  # (draw, 1 or N), by target
    network: str | None = None  # None for a node's own past
    power: int = 1
    stage: int = 1  # the steps that one edge of its network stands for

    @property
    def hops(self) -> int:
        return self.power * self.stage if self.network else 0


def times(matrix: Any, values: np.ndarray) -> np.ndarray:
    if not sparse.issparse(matrix):
        return matrix @ values
    count, size, width = values.shape
    return (matrix @ values.swapaxes(0, 1).reshape(size, -1)).reshape(size, count, width).swapaxes(0, 1)


def thinned(total: int, count: int) -> np.ndarray:
    """Which draws an analysis keeps when it cannot afford all."""
    return np.linspace(0, total - 1, count).astype(int)


def require_room(count: int, size: int) -> None:
    if count * size**2 > _MOST_DENSE:
        raise InputError(
            f"With {size:,} series this analysis allows {_MOST_DENSE // size**2:,} draws. Take fewer draws, or series."
        )


@dataclass(frozen=True, eq=False)
class Operator:
    """One row's dynamics under each of `count` draws."""

    size: int
    count: int
    links: Sequence[Link]
    networks: dict[str, Matrix]
    noise: Callable[[], np.ndarray]  # the (N, N) covariance
    echoes: Sequence[Link] = ()  # moving-average links, which act on the noise

    @property
    def reach(self) -> int:
        return max((link.order for link in self.links), default=0)

    @cached_property
    def multiplier(self) -> np.ndarray | None:
        """(I - Gamma)^-1 for the links within a row, if there are any."""
        if not any(link.order == 0 for link in self.links):
            return None
        identity = np.eye(self.size)[None]
        return np.linalg.inv(identity - self.apply(0, identity))

    @property
    def shared_network(self) -> sparse.csr_array | None:
        """W, if the operator is a polynomial in it, with the same coefficients for all nodes."""
        links = [*self.links, *self.echoes]
        names = {link.network for link in links} - {None}
        if len(names) > 1 or any(link.scale.shape[1] > 1 or link.stage > 1 or not link.order for link in links):
            return None
        matrix = self.networks[names.pop() or ""] if names else sparse.csr_array((self.size, self.size))
        return matrix if sparse.issparse(matrix) else None

    def along(self, link: Link, values: np.ndarray) -> np.ndarray:
        for _ in range(link.power if link.network else 0):
            values = times(self.networks[link.network or ""], values)
        return link.scale[..., None] * values

    def apply(self, order: int, values: np.ndarray) -> np.ndarray:
        zero = np.zeros((self.count, *values.shape[1:]))
        return sum((self.along(link, values) for link in self.links if link.order == order), zero)

    def settle(self, values: np.ndarray) -> np.ndarray:
        return values if self.multiplier is None else self.multiplier @ values

    def pull(self, order: int, values: np.ndarray) -> np.ndarray:
        """The transpose of `apply` followed by `settle`."""
        values = values if self.multiplier is None else self.multiplier.mT @ values
        total = 0.0
        for link in (each for each in self.links if each.order == order):
            pulled = link.scale[..., None] * values
            for _ in range(link.power if link.network else 0):
                matrix = self.networks[link.network or ""]
                pulled = times(matrix.T if sparse.issparse(matrix) else matrix.mT, pulled)
            total = total + pulled
        return np.broadcast_to(total, (self.count, *values.shape[1:]))

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Operator":
        """With this done to the first axis of every array of draws."""
        links = [each._replace(scale=change(each.scale)) for each in self.links]
        echoes = [each._replace(scale=change(each.scale)) for each in self.echoes]
        networks = {name: each if sparse.issparse(each) else change(each) for name, each in self.networks.items()}
        return replace(self, count=len(change(np.zeros(self.count))), links=links, echoes=echoes, networks=networks)

    def collapsed(self) -> "Operator":
        """On one node that is its own neighbour. By hop, its responses are the coefficients of the powers of W."""
        return replace(self, size=1, networks=dict.fromkeys(self.networks, np.ones((1, 1, 1))))


def hopped(values: np.ndarray, hops: int) -> np.ndarray:
    """Moved along the last axis, whose last place holds that many hops or more."""
    if not hops:
        return values
    kept = max(values.shape[-1] - 1 - hops, 0)
    moved = np.zeros(values.shape)
    moved[..., hops : hops + kept] = values[..., :kept]
    moved[..., -1] = values[..., kept:].sum(axis=-1)
    return moved


def responses(operators: Iterable[Operator], shock: np.ndarray, by_hop: bool = False) -> Iterator[np.ndarray]:
    """The response in the shock's row, and in each later one. With `by_hop` the last axis counts the hops."""
    recent: deque[np.ndarray] = deque()
    for ahead, operator in enumerate(operators):
        total = np.zeros((operator.count, *shock.shape[1:])) + (0 if ahead else shock)
        acting = [(link, recent[link.order - 1]) for link in operator.links if 0 < link.order <= len(recent)]
        for link, values in acting + [(link, shock) for link in operator.echoes if link.order == ahead]:
            total += hopped(operator.along(link, values), link.hops * by_hop)
        if by_hop and operator.multiplier is not None:
            for hop in range(total.shape[-1] - 1):
                total[..., hop + 1 : hop + 2] += operator.apply(0, total[..., hop : hop + 1])
            total[..., -1:] = operator.settle(total[..., -1:])
        else:
            total = operator.settle(total)
        recent.appendleft(total)
        while len(recent) > operator.reach:
            recent.pop()
        yield total


@dataclass(frozen=True, eq=False, kw_only=True)
class Propagation(ABC):
    """A fit's operators, row by row."""

    has_path: ClassVar[bool] = True  # whether a draw keeps its identity from row to row

    notes: tuple[str, ...] = ()

    @abstractmethod
    def at(self, rows: Sequence[int]) -> Iterator[Operator]:
        """For these rows of the panel, which rise."""

    @property
    def units(self) -> np.ndarray | float:
        """The cells' change for a unit of the `transformed` ones."""
        return 1.0

    def transformed(self, values: np.ndarray) -> np.ndarray:
        """The panel's cells as the operator acts on them."""
        return values


class NonlinearPropagation(Propagation):
    """Its operators are only linear approximations, so responses are simulated."""

    @abstractmethod
    def simulate(
        self, rows: Sequence[int], operators: Sequence[Operator], shock: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """(horizon, draw, N, hops) expected responses to the (N, hops) shock in the first row."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StepByStep(Propagation):
    """For a filter that has a belief at each row, and no joint one."""

    has_path = False

    operators: Callable[[Sequence[int]], Iterator[Operator]]
    notes: tuple[str, ...] = ("Each row's dynamics are filtered, and a response holds those of its shock's row.",)

    def at(self, rows: Sequence[int]) -> Iterator[Operator]:
        return self.operators(rows)


def split(order: int, matrices: np.ndarray, networks: dict[str, Matrix]) -> list[Link]:
    """(draw, N, N) coefficients as an own link and a network link; the latter's matrices go into `networks`."""
    networks[f"lag{order}"] = matrices * (1 - np.eye(matrices.shape[-1]))
    between = Link(order, np.ones((len(matrices), 1)), f"lag{order}")
    if order == 0:
        return [between]
    return [Link(order, np.einsum("dii->di", matrices).copy()), between]
