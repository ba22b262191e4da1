"""One sweep of Gibbs sampling over the pairs, each with its kind and its whole path through the periods.

Given the rest, adding a link changes two rows of the residuals and adds gamma b b' to Q. So its likelihood ratio in
each period takes a few inner products and one entry of Q^-1, and its path is a hidden Markov chain of two states.
"""

import math
from typing import NamedTuple

import numpy as np

from spillover.filters.links import inverse
from spillover.filters.links.inverse import Inverses
from spillover.filters.runtime.compiled import Array, kernel, reduction

# By kind: whether the second node's past acts on the first, and the first's on the second.
KINDS = np.array([[1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])
_LARGEST_LOG_RATIO = 300.0  # in one period; it keeps the probabilities from underflowing


class Scores(NamedTuple):
    now: Array  # (N, T)
    lagged: Array  # (N, T)
    bounds: Array  # (K + 1,) of the periods
    pairs: Array  # (P, 2) the candidates
    power: float = 1.0  # of the likelihood: the share of the time steps that count as independent


class Links(NamedTuple):
    is_present: Array  # (K, P)
    kind: Array  # (P,)


class LinkPrior(NamedTuple):
    chance: Array  # (P,) that a fresh draw is a link
    redraw: float  # the chance of one between two periods
    of_kind: Array  # (3,)


class Residuals(NamedTuple):
    """Kept in step with the links."""

    values: Array  # (N, T) e
    weighted: Array  # (N, T) Q e
    precisions: Array  # (K, N, N) Q


@reduction
def _products(own: Array, other: Array, own_weighted: Array, other_weighted: Array, lags: tuple, out: Array) -> None:
    own_lag, other_lag = lags
    a = b = c = d = e = f = g = h = 0.0
    for t in range(len(own)):
        gap = own[t] - other[t]
        a += own_weighted[t] * other_lag[t]
        b += other_weighted[t] * own_lag[t]
        c += other_lag[t] * other_lag[t]
        d += own_lag[t] * own_lag[t]
        e += gap * gap
        f += gap * other_lag[t]
        g += gap * own_lag[t]
        h += own_lag[t] * other_lag[t]
    out[0], out[1], out[2], out[3], out[4], out[5], out[6], out[7] = a, b, c, d, e, f, g, h


@kernel
def _push(scores: Scores, residuals: Residuals, k: int, target: int, source: int, size: float) -> None:
    """Take `size` times the source's lag from the target's residuals."""
    column, first, last = residuals.precisions[k, target], scores.bounds[k], scores.bounds[k + 1]
    for t in range(first, last):
        residuals.values[target, t] -= size * scores.lagged[source, t]
    for node in range(len(column)):
        if column[node] != 0:
            for t in range(first, last):
                residuals.weighted[node, t] -= column[node] * size * scores.lagged[source, t]


@kernel
def _toggle(scores: Scores, residuals: Residuals, k: int, pair: int, kind: int, beta: float, gamma: float) -> None:
    """Add a link, or with negated coefficients take it away."""
    i, j = scores.pairs[pair, 0], scores.pairs[pair, 1]
    values, weighted, precision = residuals.values, residuals.weighted, residuals.precisions[k]
    _push(scores, residuals, k, i, j, beta * KINDS[kind, 0])
    _push(scores, residuals, k, j, i, beta * KINDS[kind, 1])
    for t in range(scores.bounds[k], scores.bounds[k + 1]):
        weighted[i, t] += gamma * (values[i, t] - values[j, t])
        weighted[j, t] -= gamma * (values[i, t] - values[j, t])
    precision[i, i] += gamma
    precision[j, j] += gamma
    precision[i, j] = precision[j, i] = precision[i, j] - gamma


@kernel
def _forward(log_ratios: Array, chance: float, redraw: float, filtered: Array) -> float:
    """Write the probability of no link and of one, given the periods so far, and return the log evidence over none."""
    absent, present, total = 1 - chance, chance, 0.0
    for k in range(len(log_ratios)):
        ratio = math.exp(min(max(log_ratios[k], -_LARGEST_LOG_RATIO), _LARGEST_LOG_RATIO))
        evidence = absent + present * ratio
        filtered[k, 0], filtered[k, 1] = absent / evidence, present * ratio / evidence
        total += math.log(evidence)
        absent = (1 - redraw) * filtered[k, 0] + redraw * (1 - chance)
        present = (1 - redraw) * filtered[k, 1] + redraw * chance
    return total


@kernel
def _earlier(filtered: Array, later: int, chance: float, redraw: float) -> float:
    """The probability of a link in one period, given its `filtered` probabilities and the next period's state."""
    fresh = redraw * (chance if later else 1 - chance)
    present = filtered[1] * (fresh + (1 - redraw) * later)
    return present / max(present + filtered[0] * (fresh + (1 - redraw) * (1 - later)), 1e-300)


@kernel
def sweep(
    scores: Scores,
    links: Links,
    residuals: Residuals,
    inverses: Inverses,
    prior: LinkPrior,
    beta: float,
    gamma: float,
    uniforms: Array,
) -> Array:
    """`uniforms` is (P, K + 1). Returns each pair's (P, kind, K) conditional probabilities of being linked."""
    periods, count = links.is_present.shape
    found, sums, weights = np.empty((count, 3, periods)), np.empty(8), np.empty(3)
    log_ratios, filtered = np.empty((3, periods)), np.empty((3, periods, 2))
    values, weighted, lagged = residuals.values, residuals.weighted, scores.lagged
    for pair in range(count):
        i, j, chance = scores.pairs[pair, 0], scores.pairs[pair, 1], prior.chance[pair]
        for k in range(periods):
            spread = gamma * inverse.variance(inverses, k, i, j, -1.0)
            log_determinant = -math.log1p(-spread) if links.is_present[k, pair] else math.log1p(spread)
            if links.is_present[k, pair]:
                _toggle(scores, residuals, k, pair, links.kind[pair], -beta, -gamma)
            at = slice(scores.bounds[k], scores.bounds[k + 1])
            _products(
                values[i, at], values[j, at], weighted[i, at], weighted[j, at], (lagged[i, at], lagged[j, at]), sums
            )
            for kind in range(3):
                inward, outward = beta * KINDS[kind, 0], beta * KINDS[kind, 1]
                squares = inward * (inward * (residuals.precisions[k, i, i] + gamma) * sums[2] - 2 * sums[0])
                squares += outward * (outward * (residuals.precisions[k, j, j] + gamma) * sums[3] - 2 * sums[1])
                squares += gamma * (sums[4] - 2 * (inward * sums[5] - outward * sums[6] + inward * outward * sums[7]))
                log_ratios[kind, k] = scores.power * ((at.stop - at.start) * log_determinant - squares) / 2
        for kind in range(3):
            weights[kind] = _forward(log_ratios[kind], chance, prior.redraw, filtered[kind])
        largest, total = max(weights[0], weights[1], weights[2]), 0.0
        for kind in range(3):
            weights[kind] = prior.of_kind[kind] * math.exp(weights[kind] - largest)
            total += weights[kind]
        for kind in range(3):
            smoothed = filtered[kind, periods - 1, 1]
            found[pair, kind, periods - 1] = smoothed * weights[kind] / total
            for k in range(periods - 2, -1, -1):
                linked = _earlier(filtered[kind, k], 1, chance, prior.redraw)
                smoothed = smoothed * linked + (1 - smoothed) * _earlier(filtered[kind, k], 0, chance, prior.redraw)
                found[pair, kind, k] = smoothed * weights[kind] / total
        drawn = uniforms[pair, periods] * total
        kind = links.kind[pair] = (drawn > weights[0]) + (drawn > weights[0] + weights[1])
        probability = filtered[kind, periods - 1, 1]
        for k in range(periods - 1, -1, -1):
            is_linked = uniforms[pair, k] < probability
            if is_linked != links.is_present[k, pair]:
                inverse.add(inverses, k, i, j, -1.0, gamma if is_linked else -gamma)
                links.is_present[k, pair] = is_linked
            if is_linked:
                _toggle(scores, residuals, k, pair, kind, beta, gamma)
            probability = _earlier(filtered[kind, k - 1], int(is_linked), chance, prior.redraw)
    return found


@kernel
def move_diagonal(
    diagonal: Array, inverses: Inverses, bounds: Array, squares: Array, proposed: Array, bars: Array
) -> None:
    """A Metropolis step for each node's d in turn. `squares` are its residuals', and a step is taken if the change in
    the log likelihood passes its bar."""
    for i in range(len(diagonal)):
        change = proposed[i] - diagonal[i]
        gain = -change * squares[i] / 2
        for k in range(len(bounds) - 1):
            gain += (bounds[k + 1] - bounds[k]) * math.log1p(change * inverse.variance(inverses, k, i, i, 0.0)) / 2
        if gain > bars[i]:
            diagonal[i] = proposed[i]
            for k in range(len(bounds) - 1):
                inverse.add(inverses, k, i, i, 0.0, change)
