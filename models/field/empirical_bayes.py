"""The hyperparameters' posterior mode, found together with the sites of expectation propagation.

Each iteration is one pass of the Kalman smoother, at the present hyperparameters and sites.

1. The pass gives the exact score of the field's hyperparameters, and their average information.
2. The cavities give the score of the likelihood's own parameters. The part of it that acts like a variance added to
   every signal shares that variance's information with the field; the rest adds its outer product.
3. The hyperparameters take a damped Newton step, on the log or logit scale, and the sites are matched again.

At the mode, Laplace's approximation gives the hyperparameters' posterior and the evidence. A pass costs the cube of the
nodes, too much for the hundreds that `core.empirical_bayes` takes. So on a large graph the search first runs on small
parts of it, as if they were independent, and then on its halves, which show the long-range correlation. That only
supplies the start: the result is the whole graph's.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spillover.data.errors import InputError
from spillover.filters.field import kalman
from spillover.filters.field.kalman import Moments, Sites, State, System
from spillover.filters.field.sites import blended, correction, marginals, mismatch, tilted
from spillover.models.field.design import FieldDesign
from spillover.models.field.dynamics import Graph

_LARGE = 150  # nodes, past which a pass is so costly that the search starts on parts, and stops earlier
_PART = 80  # nodes at most; smaller parts are no quicker, and give a worse start
_MOST_PASSES = 80  # it usually takes 6 to 20
_WIDE = 2.0  # median absolute deviations in the sd of the first cavities: a little more than a normal's 1.48
_NUDGE = 1e-6  # the finite difference in a hyperparameter, for the slopes of the system and of the likelihood
_PRIOR_STEP = 1e-3  # and for the prior's slope and curvature
_LONGEST_STEP = 1.0  # on the log or logit scale, over which the quadratic model is still roughly right
_FLAT_SD = 5.0  # bounds the posterior sd of a direction without curvature
_SECANT = 0.5, 4.0  # bounds on the factor by which the last step's change in the score may correct the curvature
_UNDAMPED = 20  # passes; a search that needs more is oscillating, so it then makes only half of each move
_GROSS = 3.0  # an observation's score, beyond which its information grows linearly, as an outlier's does


class Tolerance(NamedTuple):
    step: float  # the squared length of the last Newton step, in posterior sds. That step is taken, but not checked
    sites: float  # their `mismatch`


_TIGHT = Tolerance(0.02, 1e-4)
_LOOSE = Tolerance(1.0, 1e-3)  # on a large graph
_ROUGH = Tolerance(4.0, 1e-2)  # on its parts, whose mode is a few sds off anyway


class Mode(NamedTuple):
    point: np.ndarray  # (D,) the free hyperparameters, unconstrained
    covariance: np.ndarray  # (D, D)
    sites: Sites
    signal: Moments  # (T, N) smoothed
    last: State
    log_evidence: float
    has_converged: bool


class _Pass(NamedTuple):
    log_likelihood: float
    score: np.ndarray
    information: np.ndarray
    cavity: Moments
    matched: Sites
    last: State


def _parts(graph: Graph, nodes: np.ndarray, size: int) -> list[np.ndarray]:
    """Halves by the Fiedler vector, which cuts few edges, until none is larger than `size`."""
    if len(nodes) <= size:
        return [nodes]
    links = graph.weights[nodes][:, nodes].toarray()
    links = links + links.T + _NUDGE  # joins any components, so that the first eigenvector is the constant one
    order = np.argsort(np.linalg.eigh(np.diag(links.sum(axis=1)) - links)[1][:, 1], kind="stable")
    return [part for half in np.array_split(nodes[order], 2) for part in _parts(graph, half, size)]


def _pass(design: FieldDesign, parts: list[np.ndarray], point: np.ndarray, sites: Sites) -> _Pass:
    values = design.values_at(point)
    nudged = [design.values_at(point + _NUDGE * unit) for unit in np.eye(len(point))]
    count = sum((each.field or each.name) not in ("noise_sd", "shape") for each in design.free)
    total, score, information = 0.0, np.zeros(count), np.zeros((count + 1, count + 1))
    residual, diagonal = np.empty((2, *sites.weight.shape))
    for nodes in parts:
        graph = design.graph.at(nodes) if len(parts) > 1 else design.graph
        system, loadings = graph.system(values, design.prior_sd), design.loadings[:, nodes]
        moved = (graph.system(each, design.prior_sd) for each in nudged[:count])
        slopes = [System(*((new - old) / _NUDGE for new, old in zip(each, system, strict=True))) for each in moved]
        found = kalman.smooth(system, slopes, loadings, sites.at(np.s_[:, nodes]))
        total += found.log_normaliser
        score += found.score
        information += kalman.average_information(system, slopes, loadings, found)
        residual[:, nodes], diagonal[:, nodes] = found.residual, found.diagonal
    cavity = kalman.cavities(sites, residual, diagonal)
    fitted = tilted(design.likelihood(values), cavity, sites, tuple(map(design.likelihood, nudged[count:])))
    own = np.reshape(fitted.changes, (len(point) - count, residual.size)) / _NUDGE
    of_variance = (residual**2 - diagonal).ravel() / 2
    shares = own @ of_variance / (of_variance @ of_variance)
    rest = own - np.outer(shares, of_variance)
    rest *= np.sqrt(_GROSS / np.maximum(np.abs(rest), _GROSS))
    mapping = np.zeros((len(point), count + 1))
    mapping[:count, :count], mapping[count:, count] = np.eye(count), shares
    information = mapping @ information @ mapping.T
    information[count:, count:] += rest @ rest.T
    total += correction(fitted.log_normaliser, cavity, sites)
    return _Pass(total, np.append(score, own.sum(axis=1)), information, cavity, fitted.sites, found.last)


def _prior(design: FieldDesign, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The log prior density of the point, its slopes, and the curvature that each adds to the information.

    The likelihood's curvature on the log scale also has a term in its slope, which the information lacks. That is all
    the curvature there is for an sd near zero. At the mode, the prior's slope gives its size.
    """
    found = np.zeros((len(point), 3))
    for j, each in enumerate(design.free):
        value, jacobian = each.constrain_each(point[j] + _PRIOR_STEP * np.array([-1.0, 0.0, 1.0]))
        found[j] = each.prior.log_density(value) + jacobian
    slope = (found[:, 2] - found[:, 0]) / (2 * _PRIOR_STEP)
    curvature = (2 * found[:, 1] - found[:, 0] - found[:, 2]) / _PRIOR_STEP**2
    # The second derivative over the first, of what the covariance is about linear in: a variance, or a fraction.
    bends = [
        np.tanh(abs(free) / 2) if each.is_fraction else 2 if each.name.endswith("_sd") else each.field == "shape"
        for each, free in zip(design.free, point, strict=True)
    ]
    return float(found[:, 1].sum()), slope, np.maximum(curvature + np.abs(slope) * bends, _FLAT_SD**-2)


def _newton_step(score: np.ndarray, curvature: np.ndarray, last: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
    """`last` is the previous step, and the score before it."""
    if last is not None and (expected := last[0] @ curvature @ last[0]) > 0:
        along = curvature @ last[0]
        factor = np.clip((last[1] - score) @ last[0] / expected, *_SECANT)
        curvature = curvature + (factor - 1) * np.outer(along, along) / expected
    ridge = 0.0
    while np.abs(step := np.linalg.solve(curvature + ridge * np.eye(len(score)), score)).max(initial=0) > _LONGEST_STEP:
        ridge = 2 * ridge + _FLAT_SD**-2
    return step


def _search(design: FieldDesign, parts: list[np.ndarray], point: np.ndarray, sites: Sites, limit: Tolerance) -> Mode:
    last = None
    for passes in range(_MOST_PASSES):
        found = _pass(design, parts, point, sites)
        log_prior, slope, curvature = _prior(design, point)
        score, curvature = found.score + slope, found.information + np.diag(curvature)
        if not np.isfinite(found.log_likelihood + score.sum() + curvature.sum()):
            raise np.linalg.LinAlgError("The likelihood overflowed.")
        covariance = np.linalg.inv(curvature)
        distance = score @ covariance @ score
        gap = mismatch(found.cavity, sites, found.matched)
        if has_converged := bool(distance < limit.step and gap < limit.sites):
            break
        share = 1.0 if passes < _UNDAMPED else 0.5
        step = share * _newton_step(score, curvature, last)
        point, last = point + step, (step, score)
        sites = blended(sites, tilted(design.likelihood(design.values_at(point)), found.cavity, sites).sites, share)
    log_evidence = found.log_likelihood + log_prior + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    if has_converged:
        point, log_evidence = point + covariance @ score, log_evidence + distance / 2
    signal = marginals(found.cavity, found.matched)
    return Mode(point, covariance, found.matched, signal, found.last, float(log_evidence), has_converged)


def _first_sites(design: FieldDesign, point: np.ndarray) -> Sites:
    """Continuous observations are matched to a wide cavity about their node's median, which discounts any outlier."""
    data = design.likelihood(design.values_at(point))
    if not design.family.is_continuous:
        return data.first_sites()
    values = pd.DataFrame(data.response - data.offset)
    variance = (_WIDE * (values - values.median()).abs().median()) ** 2 + float(design.scaling.unit) ** 2
    moments = values.median().fillna(0), variance.fillna(1 / data.negligible)
    return tilted(data, Moments(*(np.tile(each, (len(values), 1)) for each in moments)), data.first_sites()).sites


def learn(design: FieldDesign, earlier: Mode | None = None) -> Mode:
    """The search may go on from the mode of the panel's `earlier` time steps."""
    nodes = np.arange(len(design.panel.nodes))
    point = design.points_of(design.typical)[0] if earlier is None else earlier.point
    sites = _first_sites(design, point)
    try:
        if earlier is not None:
            sites = Sites(*(np.vstack([old, new[len(old) :]]) for old, new in zip(earlier.sites, sites, strict=True)))
        elif len(nodes) > _LARGE:
            half = (len(nodes) + 1) // 2
            for size in [_PART, half] if half > _LARGE else [_PART]:
                rough = _search(design, _parts(design.graph, nodes, size), point, sites, _ROUGH)
                point = rough.point
                sites = _first_sites(design, point) if design.family.is_gaussian else rough.sites
        return _search(design, [nodes], point, sites, _LOOSE if len(nodes) > _LARGE else _TIGHT)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "The field's filter lost all precision, as it does when series repeat each other, never vary, or differ "
            "in size by many orders of magnitude. Exclude those, or use `standardize` or a `transform`."
        ) from error
