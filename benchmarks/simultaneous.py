"""The SGDLM: against NumPy importance sampling and dense solves, at ten times the size, and its coverage."""

import json
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import digamma, polygamma

import spillover as sp
from benchmarks.common import peak_gigabytes, ratio, reference
from spillover.filters.sgdlm import normal_gamma, selection
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import Run

DRAWS, BATCH = 10_000, 100


def _timed(work):
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def _stocks():
    """501 daily log returns of 400 stocks, and for each its ten best parents. Splits count as no change."""
    returns = np.log(pd.read_csv(reference("sp500_sectors") / "close.csv", index_col=0)).diff().iloc[1:502, :400]
    returns = returns.mask(returns.abs() > 0.35, 0.0)
    parents = selection.select(returns.to_numpy(), np.ones((501, 400, 1)), 10, prune=False)
    edges = [
        (returns.columns[parent], child) for child, row in zip(returns.columns, parents, strict=True) for parent in row
    ]
    return returns, sp.SGDLM(parents=edges)


def _numpy_draws(state, rng):
    mean, scale, dof, variance = state
    precision = rng.gamma(dof / 2, 2 / (dof * variance), (DRAWS, len(dof)))
    noise = rng.standard_normal((len(dof), DRAWS, mean.shape[1])) @ np.linalg.cholesky(scale).mT
    return mean + noise.swapaxes(0, 1) / np.sqrt(variance * precision)[..., None], precision


def _dense_batches(coefficients, parents):
    matrices = np.tile(np.eye(len(parents)), (BATCH, 1, 1))
    for start in range(0, DRAWS, BATCH):
        matrices[:, np.arange(len(parents))[:, None], parents] = -coefficients[start : start + BATCH, :, 1:]
        yield slice(start, start + BATCH), matrices


def _numpy_row(prior, parents, values, rng):
    """The usual step: conjugate updates, determinant weights, and the variational step."""
    naive, _ = normal_gamma.update(prior, np.column_stack([np.ones(len(values)), values[parents]]), values)
    coefficients, precision = _numpy_draws(naive, rng)
    logs = np.concatenate([np.linalg.slogdet(matrices)[1] for _, matrices in _dense_batches(coefficients, parents)])
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    expected = weights @ precision
    shares = weights[:, None] * precision / expected
    mean = np.einsum("rq,rqp->qp", shares, coefficients)
    offsets, gap = (coefficients - mean).swapaxes(0, 1), np.log(expected) - weights @ np.log(precision)
    half = 0.5 / gap
    for _ in range(5):
        half -= (np.log(half) - digamma(half) - gap) / (1 / half - polygamma(1, half))
    return mean, (offsets * shares.T[..., None]).mT @ offsets, 2 * half, 1 / expected


def _fitted_stocks():
    returns, model = _stocks()
    sp.fit(model, returns[:4], progress=False)
    fit = sp.fit(model, returns[:500], seed=1, progress=False)
    return returns, fit, fit._posterior.run(sp.Panel(returns))


def row():
    if not reference(""):
        yield "skipped: SPILLOVER_REFERENCE is not set"
        return
    returns, fit, run = _fitted_stocks()
    values, rng = returns.to_numpy()[500] - run.setup.centre, np.random.default_rng(1)
    baseline, _ = _timed(lambda: _numpy_row(run.prior().marginals, run.state.parents, values, rng))
    sampled = fit.tables()["evidence"]["sampled"].mean()
    yield f"NumPy importance sampling, {DRAWS:,} draws: {baseline:.1f} s a step"
    yield f"spillover, default settings: {1e3 * fit.seconds / 500:.1f} ms a step; {sampled:.1%} of the steps sampled"
    yield ratio(baseline / (fit.seconds / 500), 500)
    sampling = replace(fit.model, recouple="sampling", samples=DRAWS)
    ours, _ = _timed(Run(Equations(sampling, run.equations.panel), run.checkpoint).advance)
    yield f"spillover's own sampler: {ours:.1f} s a step; {ratio(baseline / ours, 1)}"


def forecast():
    if not reference(""):
        yield "skipped: SPILLOVER_REFERENCE is not set"
        return
    (_, fit, run), rng = _fitted_stocks(), np.random.default_rng(1)

    def dense():
        coefficients, precision = _numpy_draws(run.prior().marginals, rng)
        right = (coefficients[..., 0] + rng.standard_normal(precision.shape) / np.sqrt(precision))[..., None]
        return [
            np.linalg.solve(matrices, right[rows]) for rows, matrices in _dense_batches(coefficients, run.state.parents)
        ]

    fit.forecast(1, draws=10)
    (baseline, _), (ours, _) = _timed(dense), _timed(lambda: fit.forecast(1, draws=DRAWS))
    yield f"a dense solve per draw: {baseline:.1f} s; spillover: {ours:.2f} s; {ratio(baseline / ours, 10)}"


def _fit_once(size):
    rng = np.random.default_rng(1)
    edges = [
        (parent, child)
        for child in range(size)
        for parent in (child + 1 + rng.choice(size - 1, 10, replace=False)) % size
    ]
    values = rng.normal(size=(10, size)) + 0.5 * rng.normal(size=(10, 1))
    return sp.fit(sp.SGDLM(parents=edges), values, seed=1, progress=False).seconds / 10, peak_gigabytes()


def scale():
    for size in (400, 4000):
        seconds, memory = json.loads(
            subprocess.check_output([sys.executable, "-m", "benchmarks.simultaneous", str(size)])
        )
        yield f"{size:,} series in one cycle, ten parents each: {seconds:.3f} s a step, peak {memory:.2f} GB"


if __name__ == "__main__":
    print(json.dumps(_fit_once(int(sys.argv[1]))))
