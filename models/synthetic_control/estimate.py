"""The synthetic control of each treated series: Bayesian model averaging over dynamic regressions on its donors.

    treated series = a weighted mean of the donors + their shrunk departures from it + an error with a local level

1. Each control is predicted from the others over the post-period, under every specification (`placebos`). Its true
   effect is zero, so these placebos show which specifications to trust on this panel, and how much to widen them.
2. Each treated series weighs the specifications by its pre-period marginal likelihood and by the placebos (`filter`).
3. Counterfactual paths are drawn from that mixture, with shocks that are correlated across series (`dependence`).

The idea of a donor pool is that of Abadie, Diamond and Hainmueller (2010), and the state-space regression that of
Brodersen and others (2015). Nothing is learned from a treated series after its start. An exposed series is analysed as
a treated one.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from spillover.models.synthetic_control import dependence, placebos
from spillover.models.synthetic_control.counts import as_counts
from spillover.models.synthetic_control.design import Study
from spillover.models.synthetic_control.filter import Average, Discounts
from spillover.models.synthetic_control.placebos import ControlPlacebos
from spillover.models.synthetic_control.rings import Rings


class Averaged(NamedTuple):
    fitted: np.ndarray  # (time, treated) one-step forecasts before each start, on the modelled scale
    slopes: np.ndarray  # (2, 2, treated, node) as in `Average.slopes`; NaN for a node that is not a donor


class Estimate(NamedTuple):
    """Time runs over the post-period, and values are on the modelled scale."""

    paths: np.ndarray  # (time, draw, treated) without the intervention
    mean_difference: np.ndarray  # (time, draw, treated) the effect without its noise
    densities: np.ndarray  # (time, model, node) as in `Average.log_densities`
    averaged: Averaged
    placebos: ControlPlacebos


def _unobserved_moves(study: Study, series: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """(time, draw). Where no donor was observed they may have moved as far as a random walk with the series' own
    changes, tied down where they are observed again."""
    start, is_blind = study.starts[series], study.lacks_donors(series)
    moves = np.zeros((len(is_blind) + 1, count))
    size = np.sqrt(np.nanmean(np.diff(study.levels[:start, series]) ** 2)) if is_blind[start:].any() else 0.0
    for first, end in np.flatnonzero(np.diff(is_blind, prepend=False, append=False)).reshape(-1, 2):
        walk = np.nan_to_num(size) * rng.standard_normal((end - first + 1, count)).cumsum(axis=0)
        if end < len(is_blind):
            walk -= np.arange(1, len(walk) + 1)[:, None] / len(walk) * walk[-1]
        moves[first:end] = walk[:-1]
    return moves[start:-1]


def _summarised(study: Study, averages: list[Average]) -> Averaged:
    fitted = np.full((len(study.levels), len(averages)), np.nan)
    slopes = np.full((2, 2, len(averages), study.levels.shape[1]), np.nan)
    for index, (series, average) in enumerate(zip(study.treated, averages, strict=True)):
        before = np.append(np.nan, study.with_offset(series, study.levels[: len(average.fitted) - 1, series], 0))
        fitted[: len(before), index] = study.as_modelled(series, study.with_offset(series, average.fitted, 0), before)
        donors = study.donors(series)
        slopes[:, :, index, donors] = average.slopes() * study.sizes(np.array([series])) / study.sizes(donors)
    return Averaged(fitted[study.panel.transform.steps_lost :], slopes)


def estimate(study: Study, rings: Rings, discounts: Discounts, count: int, rng: np.random.Generator) -> Estimate:
    """Within a draw, the treated series share the kind of specification and the error in their scale."""
    calibration, of_controls = placebos.run(study)
    averages = [Average(study, series, calibration, discounts) for series in study.treated]
    length, nodes = study.levels[study.first :].shape
    root = np.linalg.cholesky(dependence.covariance(study, rings, calibration, averages))
    picks, scale_ranks = rng.random((2, count))
    shocks = rng.standard_normal((length, count, len(averages))) @ root.T
    paths, differences = np.empty(shocks.shape), np.zeros(shocks.shape)
    densities = np.zeros((length, 3, nodes))
    for index, (series, average) in enumerate(zip(study.treated, averages, strict=True)):
        start = study.starts[series]
        own = slice(start - study.first, None)
        widths = np.sqrt(average.dof / 2 / gammaincinv(average.dof / 2, scale_ranks))
        known = np.where(np.isnan(study.levels[:start, series]), average.fitted, study.levels[:start, series])
        drawn = average.paths(picks, shocks[own, :, index].T * widths[:, None])
        drawn = study.with_offset(series, drawn + _unobserved_moves(study, series, count, rng), start)
        drawn = as_counts(drawn, rng) if study.is_count else drawn
        levels = np.vstack([np.tile(study.with_offset(series, known, 0)[study.first - 1 :, None], count), drawn])
        paths[..., index] = study.as_modelled(series, levels[1:], levels[:-1])
        gaps = average.mean_difference(count, rng)
        gaps = np.pad(gaps if study.panel.transform.logs else study.with_offset(series, gaps, start), ((1, 0), (0, 0)))
        zero = study.as_modelled(series, gaps[0], gaps[0])
        differences[own, :, index] = study.as_modelled(series, gaps[1:], gaps[:-1]) - zero
        densities[own, :, series] = average.log_densities().T
    return Estimate(paths, differences, densities, _summarised(study, averages), of_controls)
