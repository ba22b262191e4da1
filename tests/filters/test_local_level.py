"""The regression with a local level, against its dense Gaussian."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from spillover.filters import local_level
from spillover.filters.local_level import SLOPE_PERSISTENCE, StateMoments
from spillover.models.synthetic_control.specifications import PROCESSES

EARLIER, LATER = 12, 5


def problem(seed, process):
    rng, n_steps = np.random.default_rng(seed), EARLIER + LATER
    design, variances = rng.normal(size=(n_steps, 4)), np.array([2.0, 0.5, 0.0, 7.0])
    values = np.where(rng.random(EARLIER) < 0.2, np.nan, rng.normal(size=EARLIER))
    lags, sums = np.abs(np.subtract.outer(np.arange(n_steps), np.arange(n_steps))), np.tri(n_steps)
    changes = process[0] * np.eye(n_steps) + process[1] * SLOPE_PERSISTENCE**lags
    covariance = sums @ changes @ sums.T + process[2] * process[3] ** lags + design * variances @ design.T
    seen = np.flatnonzero(~np.isnan(values))
    known, cross = covariance[np.ix_(seen, seen)], covariance[EARLIER:, seen]
    later = covariance[EARLIER:, EARLIER:] - cross @ np.linalg.solve(known, cross.T)
    return design, variances, values, known, cross @ np.linalg.solve(known, values[seen]), later


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(0, len(PROCESSES) - 1))
def test_the_scores_are_the_dense_gaussians(seed, index):
    design, variances, values, known, mean, later = problem(seed, PROCESSES[index])
    seen, weights = values[~np.isnan(values)], np.arange(1.0, LATER + 1)
    found = local_level.scores(PROCESSES[[index]], variances[None], design, values, weights, 0.0)
    scale = (seen @ np.linalg.solve(known, seen) - seen[0] ** 2 / known[0, 0]) / (len(seen) - 1)
    determinant = np.linalg.slogdet(known)[1] - np.log(known[0, 0])
    assert found.scale.item() == pytest.approx(scale)
    assert found.log_evidence.item() == pytest.approx(-(determinant + (len(seen) - 1) * np.log(scale)) / 2)
    assert_allclose(found.forecasts[0, 0], mean, atol=1e-9)
    assert found.sum_variance.item() == pytest.approx(weights @ later @ weights)


@pytest.mark.parametrize("process", PROCESSES)
def test_the_filters_paths_have_the_dense_gaussians_distribution(process):
    design, variances, values, _, mean, later = problem(0, process)
    last = local_level.run(StateMoments.first(process, variances), process, design[:EARLIER], values).last
    unseen, seen = (local_level.run(last, process, design[EARLIER:], np.full(LATER, each)) for each in (np.nan, 0.0))
    assert_allclose(unseen.forecasts, mean, atol=1e-9)
    assert_allclose(unseen.variances, np.diag(later))
    root = local_level.departures(seen.gains, process, design[EARLIER:], np.diag(np.sqrt(seen.variances)))
    assert_allclose(root @ root.T, later, atol=1e-9)
