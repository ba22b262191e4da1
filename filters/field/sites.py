"""Gaussian sites in place of the observations' likelihoods, by expectation propagation (Minka 2001).

A signal's cavity is its distribution given all sites but its own. The tilted distribution is the cavity times the
observation's true likelihood. A site is right when the cavity times the site has the tilted mean and variance. With s
the slope of the log likelihood in the signal f, integration by parts gives that site without cancellation:

    weight = -Cov(f, s) / Var(f),        value = E f + E s / weight

The tilted moments come from the trapezoid rule after a sinh transform, which resolves a narrow likelihood and still
reaches the cavity's tails. At the fixed point, the marginal likelihood is approximately the sites' Z times each
observation's ratio of tilted to site normaliser (Rasmussen and Williams 2006, section 3.6). For Gaussian data all of
this is exact, and in closed form.
"""

from typing import Any, NamedTuple

import numpy as np

from spillover.filters.field.kalman import Moments, Sites, cavities, whitener
from spillover.filters.likelihoods.densities import GAUSSIAN, DensityTerms, ObservationDensity, density_terms
from spillover.filters.runtime.compiled import Array

_REACH = 6.0  # sds of the cavity that the quadrature covers
_LINEAR = 2.0  # sds of the marginal, within which the quadrature's points are about evenly spaced
_SPACING = 0.35  # of those points before the transform, which gives about five digits
_MOST_POINTS = 48  # which bounds the time where one cavity is very wide
_FARTHEST = 30.0  # sds of the cavity, beyond which an observation can only be an outlier
_WEAKEST = 1e-4  # weight x cavity variance; a heavy-tailed outlier would otherwise get a negative weight
_MOST_SWEEPS = 10  # over one time step's sites, in the online filter
_SETTLED = 1e-3  # the mean squared change in the marginals, in their sds, at which those sweeps stop


class Observations(NamedTuple):
    """Arrays of one shape, and their likelihood given ``offset + signal``."""

    response: Array  # NaN where there is none
    offset: Array
    rough: Array  # a predictor at which the likelihood is near its peak
    density: ObservationDensity
    negligible: float  # the weight of a missing observation's site, which is positive so that it has a cavity
    noise_sd: float = 1.0
    shape: float = 0.0

    def at(self, index: Any) -> "Observations":
        return self._replace(response=self.response[index], offset=self.offset[index], rough=self.rough[index])

    @property
    def is_gaussian(self) -> bool:
        return self.density is GAUSSIAN

    def terms(self, signals: Array) -> DensityTerms:
        """At signals of the observations' shape, after any further first axis. Zero where one is missing."""
        size = self.response.size
        predictor = (signals + self.offset).reshape(-1, size)
        response = np.tile(self.response.ravel(), (len(predictor), 1))
        found = density_terms(self.density.at(self.shape), response, predictor, np.full((1, size), self.noise_sd**2))
        return DensityTerms(*(each.reshape(signals.shape) for each in found))

    def sites(self, weight: Array, mean: Array, score: Array) -> Sites:
        """Those with this weight, and this slope at the mean."""
        is_seen = ~np.isnan(self.response)
        weight = np.where(is_seen, np.maximum(weight, self.negligible), self.negligible)
        return Sites(weight, np.where(is_seen, mean + score / weight, 0.0))

    def first_sites(self) -> Sites:
        """From each observation alone."""
        signals = np.nan_to_num(self.rough - self.offset)
        found = self.terms(signals)
        return self.sites(found.weight, signals, found.score)


def marginals(cavity: Moments, sites: Sites) -> Moments:
    variance = cavity.variance / (1 + sites.weight * cavity.variance)
    return Moments(cavity.mean + sites.weight * variance * (sites.value - cavity.mean), variance)


def mismatch(cavity: Moments, one: Sites, other: Sites) -> float:
    """The mean squared difference between the marginals that they give, in the marginals' sds."""
    first, second = marginals(cavity, one), marginals(cavity, other)
    apart = (first.mean - second.mean) ** 2 / first.variance + np.log(first.variance / second.variance) ** 2 / 4
    return float(apart.mean())


def blended(old: Sites, new: Sites, share: float) -> Sites:
    """This share of the way to the new sites, in their natural parameters."""
    kept, taken = (1 - share) * old.weight, share * new.weight
    return Sites(kept + taken, (kept * old.value + taken * new.value) / (kept + taken))


class Tilted(NamedTuple):
    log_normaliser: Array  # each observation's log density under its cavity; zero where it is missing
    sites: Sites
    changes: list[Array]  # in that log density, under each of the nearby likelihoods


def _normal_log_density(data: Observations, cavity: Moments) -> Array:
    variance = cavity.variance + data.noise_sd**2
    return np.nan_to_num(
        -((data.response - data.offset - cavity.mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
    )


def _even_points(low: Array, high: Array) -> tuple[Array, Array]:
    """(Q, ...) points between these ends, and their spacing."""
    count = min(int(np.ceil((high - low).max() / _SPACING)), _MOST_POINTS)
    return np.linspace(low, high, count + 1), (high - low) / count


def _about_one_peak(cavity: Moments, sites: Sites) -> tuple[Array, Array]:
    """The quadrature's points, less the marginal mean, and their widths. They are even in asinh((f - mean) / scale)."""
    centre, variance = marginals(cavity, sites)
    scale = _LINEAR * np.sqrt(variance)
    end = np.arcsinh((np.abs(centre - cavity.mean) + _REACH * np.sqrt(cavity.variance)) / scale)
    grid, spacing = _even_points(-end, end)
    return scale * np.sinh(grid), scale * spacing * np.cosh(grid)


def _about_two_peaks(data: Observations, cavity: Moments, centre: Array) -> tuple[Array, Array]:
    """The same for heavy tails, which can leave one peak at the cavity's mean and another at the observation. The
    points are even in the sum of an asinh about each."""
    sd, apart = np.sqrt(cavity.variance), np.nan_to_num(data.response - data.offset - cavity.mean)
    wide, narrow = _LINEAR * sd, _LINEAR * data.noise_sd
    seen = np.clip(apart, -_FARTHEST * sd, _FARTHEST * sd)
    ends = np.minimum(seen, 0) - _REACH * sd, np.maximum(seen, 0) + _REACH * sd
    grid, spacing = _even_points(*(np.arcsinh(end / wide) + np.arcsinh((end - apart) / narrow) for end in ends))
    growth = np.exp(grid)
    up, down = wide + narrow * growth, wide + narrow / growth
    points = wide * np.sinh(np.log(up / down) / 2 + np.arcsinh(apart / np.sqrt(up * down)))
    density = 1 / np.hypot(wide, points) + 1 / np.hypot(narrow, points - apart)
    return points + (cavity.mean - centre), spacing / density


def tilted(data: Observations, cavity: Moments, sites: Sites, nearby: tuple[Observations, ...] = ()) -> Tilted:
    """The present `sites` only place the quadrature. The `nearby` likelihoods differ slightly in their parameters."""
    if data.is_gaussian:
        found = _normal_log_density(data, cavity)
        return Tilted(found, data.first_sites(), [_normal_log_density(each, cavity) - found for each in nearby])
    centre, variance = marginals(cavity, sites)
    apart, widths = _about_two_peaks(data, cavity, centre) if data.density.has_scale else _about_one_peak(cavity, sites)
    signals = centre + apart
    terms = data.terms(signals)
    log_mass = terms.log_density - (signals - cavity.mean) ** 2 / (2 * cavity.variance)
    peak = log_mass.max(axis=0)
    mass = np.exp(log_mass - peak) * widths
    total = mass.sum(axis=0)
    mass /= total

    def expected(values: Array) -> Array:
        return np.einsum("q...,q...->...", mass, np.where(mass > 0, values, 0.0))  # a far point may have overflowed

    shift, score = expected(apart), expected(terms.score)
    apart -= shift
    with np.errstate(invalid="ignore", over="ignore"):
        spread = np.maximum(expected(apart**2), _WEAKEST * np.minimum(variance, data.noise_sd**2))
        weight = np.maximum(-expected(apart * terms.score) / spread, _WEAKEST / cavity.variance)
        changes = [expected(each.terms(signals).log_density - terms.log_density) for each in nearby]
    log_normaliser = peak + np.log(total / np.sqrt(2 * np.pi * cavity.variance))
    log_normaliser = np.where(np.isnan(data.response), 0.0, log_normaliser)
    return Tilted(log_normaliser, data.sites(weight, centre + shift, score), changes)


def correction(log_normaliser: Array, cavity: Moments, sites: Sites) -> float:
    """What takes the sites' log Z to the observations' log marginal likelihood, given the tilted normalisers."""
    widening = 1 + sites.weight * cavity.variance
    of_sites = -(np.log(widening) + sites.weight * (sites.value - cavity.mean) ** 2 / widening) / 2
    return float((log_normaliser - of_sites).sum())


def of_one_step(data: Observations, mean: Array, covariance: Array) -> tuple[Sites, float]:
    """One time step's sites, given its signals' predictive distribution alone; and its log predictive density."""
    sites = data.first_sites()
    for sweep in range(_MOST_SWEEPS):
        root, half_log_determinant = whitener(covariance, sites.weight)
        error = root @ (sites.value - mean)
        cavity = cavities(sites, error @ root, np.einsum("ij,ij->j", root, root))
        found = tilted(data, cavity, sites)
        log_density = correction(found.log_normaliser, cavity, sites) - half_log_determinant - error @ error / 2
        if data.is_gaussian or mismatch(cavity, sites, found.sites) < _SETTLED:
            return found.sites, float(log_density)
        sites = blended(sites, found.sites, 1.0 if 2 * sweep < _MOST_SWEEPS else 0.5)  # late sweeps may be oscillating
    return sites, float(log_density)
