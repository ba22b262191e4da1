"""A learned network's edges over time, which of them are selected, and the findings on those."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
from scipy import stats

from spillover.models.core.findings import Finding

N_NAMED = 4  # edges or changes that a finding names; the tables have them all

# What an edge's probability is of: its sign, its having more than an equal share of its target's weight, or its
# presence.
type Criterion = Literal["sign", "share", "presence"]

DISCOVERY_RATE = 0.05  # the conventional false-discovery rate, at which edges are selected
ADD_OWN_LAG = "Each series' own persistence can pass for links: add `own_lag`."  # the remedy, where that is an option
ONE_WAY = 0.9  # the probability from which an undirected link is said to run one way
_ABSENT = 0.2  # the probability below which an edge counts as absent; the gap to selection ignores small fluctuations
_CHANGE_QUANTILES = np.array([0.5, 0.05, 0.95])  # a change's date, and the ends of its 90% interval


def discovery_threshold(probabilities: np.ndarray, rate: float) -> float:
    """The lowest threshold, from one half, at which the selected edges' expected false-discovery rate is at most
    `rate`. If there is none, a threshold that no edge reaches."""
    ordered = -np.sort(-probabilities[probabilities >= 0.5]).astype(float)
    is_last_of_ties = np.diff(ordered, append=0) < 0
    holds = is_last_of_ties & ((1 - ordered).cumsum() <= rate * np.arange(1, len(ordered) + 1))
    return float(ordered[holds][-1]) if holds.any() else 1 - rate / 2


class EdgeChange(NamedTuple):
    edge: int
    appeared: bool  # or else it disappeared
    position: int  # the time step by which its probability has made half of the move
    earliest: int  # the time steps between which it makes nine tenths of the move
    latest: int


class EdgeWeights(NamedTuple):
    """A learned network's E edges over T time steps."""

    source: np.ndarray  # (E,)
    target: np.ndarray  # (E,)
    mean: np.ndarray  # (T, E)
    sd: np.ndarray  # (T, E)
    probability: np.ndarray  # (T, E) that the edge is present, in the model's sense
    threshold: float  # the probability from which an edge is selected
    reverse: np.ndarray | None = None  # (E,) each edge's reverse, if only the sum of the two is identified
    is_of_sign: bool = False  # whether the probability is that of the weight's sign, and so at least a half
    one_way: np.ndarray | None = None  # (E,) the probability that an undirected link acts in this direction alone

    @classmethod
    def by_discovery_rate(cls, source: np.ndarray, target: np.ndarray, *moments: np.ndarray) -> "EdgeWeights":
        """From the mean, the sd and the probability. An edge is judged at the time when it is most likely."""
        mean, sd, probability = moments
        threshold = discovery_threshold(probability.max(axis=0), DISCOVERY_RATE)
        return cls(source, target, mean, sd, probability, threshold)

    @property
    def is_upstream(self) -> np.ndarray:
        """(E,): whether it is the reverse of a link that clearly runs one way."""
        if self.one_way is None or self.reverse is None:
            return np.zeros(len(self.source), dtype=bool)
        return self.one_way[self.reverse] >= ONE_WAY

    def discoveries(self, rate: float = DISCOVERY_RATE) -> np.ndarray:
        """The edges that are selected at some time, at this false-discovery rate.

        The probability of presence at some time is at least the highest at any one. But a sign that is sure at one of
        many time steps may be luck. So signs become p-values, which Simes' (1986) rule combines over time, and
        Benjamini and Hochberg's (1995) procedure over the edges.
        """
        between = np.flatnonzero(self.source != self.target)
        if not self.is_of_sign:
            highest = self.probability.max(axis=0)[between]
            return between[(highest >= discovery_threshold(highest, rate)) & ~self.is_upstream[between]]
        ordered = np.sort(2 * (1 - self.probability[:, between]), axis=0)
        combined = (ordered * (len(ordered) / np.arange(1, len(ordered) + 1))[:, None]).min(axis=0)
        return between[stats.false_discovery_control(combined.clip(0, 1)) <= rate]

    def count_links(self, edges: np.ndarray) -> int:
        """Of these edges; one and its reverse count once if only their sum is identified."""
        return len(edges if self.reverse is None else np.unique(np.minimum(edges, self.reverse[edges])))

    def changes(self) -> Iterator[EdgeChange]:
        """Each passage of an edge between being selected and being clearly absent."""
        is_clear, is_absent = self.probability >= self.threshold, self.probability <= _ABSENT
        is_changing = is_clear.any(axis=0) & is_absent.any(axis=0) & (self.source != self.target)
        for edge in np.flatnonzero(is_changing).tolist():
            decided = np.flatnonzero(is_clear[:, edge] | is_absent[:, edge])
            turns = decided[1:][np.diff(is_clear[decided, edge])]
            bounds = [0, *((turns[:-1] + turns[1:] + 1) // 2), len(is_clear)]
            for turn, start, end in zip(turns, bounds, bounds[1:], strict=False):
                appeared = bool(is_clear[turn, edge])
                rising = self.probability[start:end, edge] * (1 if appeared else -1)
                low, high = rising[: turn - start + 1].argmin(), turn - start + rising[turn - start :].argmax()
                passed = np.maximum.accumulate(rising[low : high + 1])
                positions = start + low + np.searchsorted(passed, passed[0] + _CHANGE_QUANTILES * np.ptp(passed))
                yield EdgeChange(edge, appeared, *positions.tolist())

    def identified_mean(self, positions: np.ndarray) -> np.ndarray:
        """The part of the mean weights at these time steps that the data determine."""
        mean = self.mean[positions]
        return mean if self.reverse is None or self.one_way is not None else (mean + mean[:, self.reverse]) / 2

    @property
    def _between(self) -> Iterator[np.ndarray]:
        return (weights * (self.source != self.target) for weights in self.mean)

    def received(self, nodes: int) -> np.ndarray:
        """(T, N): the row sums of W, without its diagonal."""
        return np.array([np.bincount(self.target, weights, nodes) for weights in self._between])

    def given(self, nodes: int) -> np.ndarray:
        """(T, N): the column sums, likewise."""
        return np.array([np.bincount(self.source, weights, nodes) for weights in self._between])


@runtime_checkable
class LearnsNetwork(Protocol):
    def learned_network(self, filtered: bool = False) -> EdgeWeights:
        """The network at each time step given all the data, or if `filtered` given the data up to then."""


@dataclass(frozen=True)
class SelectedEdges(Finding):
    n_selected: int
    n_candidates: int
    criterion: Criterion
    threshold: float  # the probability from which an edge is selected
    time: str | None  # None for selected at any time step, with weights averaged over time
    are_pairs: bool  # an edge and its reverse count once, with the sum of their weights
    strongest: list[tuple[str, str, float]]  # source, target and weight

    @classmethod
    def of(cls, edges: EdgeWeights, nodes: pd.Index, criterion: Criterion, last_time: str | None = None) -> Self:
        """At the last time step if its label is given, and otherwise at any."""
        span = slice(None if last_time is None else -1, None)
        probability, weight = edges.probability[span].max(axis=0), edges.mean[span].mean(axis=0)
        is_candidate, are_pairs = edges.source != edges.target, edges.reverse is not None
        if edges.reverse is not None:
            index = np.arange(len(weight))
            is_candidate &= index >= edges.reverse
            weight = weight + weight[edges.reverse] * (index != edges.reverse)
        selected = np.flatnonzero(is_candidate & (probability >= edges.threshold))
        named = selected[np.argsort(-np.abs(weight[selected]))[:N_NAMED]]
        strongest = list(zip(nodes[edges.source[named]], nodes[edges.target[named]], weight[named], strict=True))
        return cls(len(selected), int(is_candidate.sum()), criterion, edges.threshold, last_time, are_pairs, strongest)


@dataclass(frozen=True)
class Rewiring(Finding):
    """How many edges credibly changed, and the clearest of those changes."""

    n_changes: int
    switches: Sequence[tuple[str, bool, str]] = ()  # the edge, whether it appeared or disappeared, and when
    drifts: Sequence[tuple[str, list[tuple[float, str]]]] = ()  # the edge, and its weight at two times

    @classmethod
    def of_switches(cls, edges: EdgeWeights, nodes: pd.Index, times: pd.Index) -> Self:
        """The clearest changes are those that are dated most precisely."""
        changes = sorted(edges.changes(), key=lambda each: each.latest - each.earliest)
        joint, labels = "->" if edges.reverse is None else "and", times.astype(str)
        if edges.reverse is not None:
            changes = [each for each in changes if each.edge > edges.reverse[each.edge]]
        switches = [
            (f"{nodes[edges.source[edge]]} {joint} {nodes[edges.target[edge]]}", appeared, labels[position])
            for edge, appeared, position, *_ in changes[:N_NAMED]
        ]
        return cls(len(changes), switches)
