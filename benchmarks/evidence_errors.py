"""Each approximate evidence, against a sampler or a quadrature that shares no code with it.

python -m benchmarks.evidence_errors [--first-seed 1000] [--only spatial]
"""

import argparse
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp, softmax

import spillover as sp
from benchmarks.fair_evidence import WORLDS


def low_rank_reference(values, rank, state_sd, particles, rng):
    """With one lag and unit noise. A particle filter over V, with U integrated out by a Kalman filter for each."""
    centred = values - values.mean(axis=0)
    size = centred.shape[1]
    variance = 0.5 / np.sqrt(rank * size)
    sources = np.sqrt(variance) * rng.standard_normal((particles, size, rank))
    mean, covariance = np.zeros(sources.shape), np.tile(variance * np.eye(rank), (particles, 1, 1))
    log_weights, total = np.zeros(particles), 0.0
    for lag, row in pairwise(centred):
        if state_sd:
            sources += state_sd * np.sqrt(variance) * rng.standard_normal(sources.shape)
            covariance += state_sd**2 * variance * np.eye(rank)
        factor = lag @ sources
        pulled = np.matvec(covariance, factor)
        spread = 1 + np.vecdot(factor, pulled)
        errors = row - np.matvec(mean, factor)
        log_weights -= (size * np.log(2 * np.pi * spread) + np.vecdot(errors, errors) / spread) / 2
        gain = pulled / spread[:, None]
        mean += errors[..., None] * gain[:, None]
        covariance -= pulled[..., None] * gain[:, None]
        weights = softmax(log_weights)
        if state_sd and 1 / (weights @ weights) < particles / 4:
            total += logsumexp(log_weights) - np.log(particles)
            kept = rng.choice(particles, particles, p=weights)
            sources, mean, covariance, log_weights = sources[kept], mean[kept], covariance[kept], np.zeros(particles)
    return total + logsumexp(log_weights) - np.log(particles)


def spatial_reference(values, prior_mean, prior_sd, noise_sd, rng, chains=16, temperatures=1500):
    """With constant weights and a reciprocity of a half: annealed importance sampling, by Langevin steps."""
    centred = (values - values.mean(axis=0)) / noise_sd
    rows, size = centred.shape
    gram, is_edge = centred.T @ centred, 1 - np.eye(size)
    own, across = np.cos(np.pi / 12), np.sin(np.pi / 12)

    def scored(standard):
        system = np.eye(size) - is_edge * (prior_mean + prior_sd * (own * standard + across * standard.mT))
        pulled = system @ gram
        value = rows * np.linalg.slogdet(system)[1] - (pulled * system).sum(axis=(1, 2)) / 2
        slope = is_edge * (pulled - rows * np.linalg.inv(system).mT)
        return value, prior_sd * (own * slope + across * slope.mT)

    def square(each):
        return np.square(each).sum(axis=(1, 2)) / 2

    point = is_edge * rng.standard_normal((chains, size, size))
    value, slope = scored(point)
    strength = 3 * np.trace(gram) / size * prior_sd**2
    powers = np.expm1(np.linspace(0, np.log1p(strength), temperatures + 1)) / strength
    log_weights = np.zeros(chains)
    for power, rise in zip(powers[1:], np.diff(powers), strict=True):
        log_weights += rise * value
        step = 1.3 * size ** (-1 / 3) / np.sqrt(1 + power * strength)
        push = is_edge * rng.standard_normal(point.shape)
        half = push + step / 2 * (power * slope - point)
        tried = point + step * half
        new_value, new_slope = scored(tried)
        last = half + step / 2 * (power * new_slope - tried)
        gain = power * (new_value - value) - square(tried) - square(last) + square(point) + square(push)
        moves = np.log(rng.random(chains)) < gain
        point[moves], value[moves], slope[moves] = tried[moves], new_value[moves], new_slope[moves]
    return logsumexp(log_weights) - np.log(chains) - rows * size * np.log(2 * np.pi * noise_sd**2) / 2


def _evidence(model, values):
    with warnings.catch_warnings(action="ignore", category=sp.StatisticalWarning):
        return sp.fit(model, pd.DataFrame(values), method="filter", seed=1, progress=False)


def _told(title, evidence, reference):
    gap = evidence.value + evidence.charge - reference
    return f"{title}: off by {gap:.2f} ({gap - evidence.correction:.2f} uncorrected), reported {evidence.se:.2f}"


def low_rank(rng):
    for size, world, state_sd in (4, "noise", 0.0), (4, "factor", 0.03), (4, "factor", 0.1), (8, "factor", 0.03):
        values = WORLDS[world](rng.normal(size=(60, size)), rng)
        for rank in (1, 2, 3):
            fit = _evidence(sp.LowRankVAR(rank=rank, state_sd=state_sd, noise_sd=1.0), values)
            reference = low_rank_reference(values, rank, state_sd, 50_000, rng)
            yield _told(f"{size}x60 {world}, state_sd {state_sd}, rank {rank}", fit.evidence, reference)


def spatial(rng):
    for size, rows in (4, 60), (6, 40), (12, 100), (20, 100), (30, 100):
        for world in ("noise", "links"):
            values = WORLDS[world](rng.normal(size=(rows, size)), rng)
            learned = _evidence(sp.SpatialWeights(state_sd=0.0), values).summary()["mean"]
            held = {name: learned[name] for name in ("prior_mean", "prior_sd", "noise_sd")}
            reference = spatial_reference(values, rng=rng, **held)
            for covariance in ("full", "by-target"):
                fit = _evidence(sp.SpatialWeights(state_sd=0.0, covariance=covariance, **held), values)
                yield _told(f"{size}x{rows} {world}, {covariance}", fit.evidence, reference)


def arima_reference(values, intercept_sd):
    """Of order (1, 0, 1) with unit noise: the intercept exactly, and the two slopes on a grid."""
    centred = values - values.mean()
    grid, step = np.linspace(-1.3, 1.3, 261, retstep=True)
    lag, echo = (each.reshape(-1, 1) for each in np.meshgrid(grid, grid))
    errors, slopes = np.zeros((len(lag), values.shape[1])), np.zeros((len(lag), 1))
    squares, score, information = np.zeros((3, len(lag)))
    for before, row in pairwise(centred):
        errors = row - lag * before - echo * errors
        slopes = 1 - echo * slopes
        squares += np.vecdot(errors, errors)
        score += slopes[:, 0] * errors.sum(axis=1)
        information += slopes[:, 0] ** 2 * len(row)
    logs = score**2 / (information + intercept_sd**-2) - squares - np.log1p(information * intercept_sd**2)
    logs -= (lag**2 + echo**2)[:, 0] + (centred[1:].size + 2) * np.log(2 * np.pi)
    return logsumexp(logs[np.abs(echo[:, 0]) < 1.1] / 2) + 2 * np.log(step)


def arima(rng):
    for size, rows in (1, 60), (6, 40), (20, 100):
        for world in ("noise", "noise", "lag", "lag"):
            values = WORLDS[world](rng.normal(size=(rows, size)), rng)
            reference = arima_reference(values, 10 * np.diff(values, axis=0).std())
            yield _told(f"{size}x{rows} {world}", _evidence(sp.NetworkARIMA(noise_sd=1.0), values).evidence, reference)


def count_reference(values, family, state_sd, rng, particles=100_000):
    """A particle filter over a drifting intercept and own lag, whose priors are standard normal."""
    states, total = rng.standard_normal((particles, 2)), 0.0
    for lag, row in pairwise(values):
        states = states + state_sd * rng.standard_normal(states.shape)
        if family == "poisson":
            predictor = states[:, :1] + states[:, 1:] * np.log1p(lag)
            logs = predictor @ row - np.exp(predictor).sum(axis=1) - gammaln(row + 1).sum()
        else:
            predictor = states[:, :1] + states[:, 1:] * lag
            logs = predictor @ row - np.logaddexp(0, predictor).sum(axis=1)
        total += logsumexp(logs) - np.log(particles)
        states = states[rng.choice(particles, particles, p=softmax(logs))]
    return total


def counts(rng):
    for size in (3, 20):
        for family, mean in ("poisson", 0.2), ("poisson", 3.0), ("bernoulli", 0.2):
            values = rng.poisson(mean, (60, size)) if family == "poisson" else rng.binomial(1, mean, (60, size))
            model = sp.NetworkVAR(family=family, evolution="random-walk", state_sd=0.1, prior_sd=1)
            reference = count_reference(values, family, 0.1, rng)
            yield _told(f"{size}x60 {family}, mean {mean}", _evidence(model, values).evidence, reference)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--only", default="", help="low_rank, spatial, arima or counts")
    options = parser.parse_args()
    for part in (low_rank, spatial, arima, counts):
        if options.only in part.__name__:
            for line in part(np.random.default_rng(options.first_seed)):
                print(f"{part.__name__} {line}", flush=True)


if __name__ == "__main__":
    main()
