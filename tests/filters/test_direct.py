"""Exponential smoothing and the online regressions, against sums written out and known truths."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spillover.filters import direct, perceptron, stacking
from spillover.filters.numerics import algebra, shifts, smoothing


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 5), st.floats(0.1, 1.0))
def test_exponential_means_are_weighted_means_of_the_observations_at_each_phase(seed, period, decay):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((20, 3)) < 0.3, np.nan, rng.normal(size=(20, 3)))
    found = smoothing.exponential_means(values, decay, np.maximum(np.arange(20) - period, -1))
    for t in range(20):
        chain = np.ma.masked_invalid(values[t::-period])
        expected = np.ma.average(chain, axis=0, weights=decay ** np.arange(len(chain)))
        assert_allclose(found[t], expected.filled(np.nan), atol=1e-12)


def test_a_window_holds_no_later_time_step():
    values = np.arange(8.0)[:, None] ** 2
    found = smoothing.means_around(values, np.array([-1, 0, 2, 2, 2, 4, 3, 1]), reach=2)[:, 0]
    windows = [[np.nan], [0], [4], [1, 4, 9], [0, 1, 4, 9, 16], [9, 16, 25], [1, 4, 9, 16, 25], [0, 1, 4]]
    assert_allclose(found, [np.mean(each) for each in windows])


def test_no_outcome_is_learned_before_it_has_come():
    for delay in (1, 5, 40):
        refit_schedule = list(direct.refit_schedule(300, delay))
        assert all(
            each.arrived.stop - 1 + delay <= each.served.start for each in refit_schedule if each.arrived.stop > 2
        )
        assert [each.served.start for each in refit_schedule[1:]] == [each.served.stop for each in refit_schedule[:-1]]
        assert [each.arrived.start for each in refit_schedule[1:]] == [
            each.arrived.stop for each in refit_schedule[:-1]
        ]


def test_locations_find_shared_and_own_coefficients_despite_outliers_and_ignore_later_data():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(600, 10, 3)).astype(np.float32)
    truth = np.vecdot(design, np.array([1.0, -0.5, 0.0]) + rng.normal(0, 0.1, (10, 3)))
    outcomes = truth + 0.2 * rng.standard_cauchy(truth.shape)
    outcomes[rng.random(truth.shape) < 0.1] = np.nan

    def predicted(outcomes, delay):
        return direct.locations(design, 3, outcomes, np.ones(truth.shape), delay, 300, None).predictions

    assert np.std((predicted(outcomes, 1) - truth)[400:]) < 0.08  # shared coefficients alone would leave 0.17
    found = predicted(outcomes, 3)
    outcomes[398:] = 99
    assert_array_equal(predicted(outcomes, 3)[:401], found[:401])


def test_a_positive_definite_system_is_solved_as_lapack_does():
    rng = np.random.default_rng(0)
    root, vector = rng.normal(size=(9, 6)), rng.normal(size=6)
    assert_allclose(algebra.solve_positive(root.T @ root, vector), np.linalg.solve(root.T @ root, vector))


def test_the_perceptron_finds_an_interaction_but_nothing_in_noise_and_ignores_later_data():
    rng = np.random.default_rng(0)
    inputs, ones = rng.normal(size=(700, 30, 4)).astype(np.float32), np.ones((700, 30))
    inputs[..., 0] = 1
    truth, noise = np.abs(inputs[..., 1]) * np.sign(inputs[..., 2]) / 2, 0.3 * rng.standard_t(3, ones.shape)
    outcomes = np.where(rng.random(ones.shape) < 0.1, np.nan, truth + noise)
    found = perceptron.predictions(inputs, outcomes, ones, 2)
    assert np.std((found - truth)[600:]) < 0.25  # the best linear prediction leaves 0.39
    assert np.std(perceptron.predictions(inputs, noise, ones, 2)[600:]) < 0.05
    outcomes[499:] = 99
    assert_array_equal(perceptron.predictions(inputs, outcomes, ones, 2)[:501], found[:501])


def test_shifts_are_told_from_blips_and_from_noise():
    values = np.random.default_rng(0).normal(size=(200, 4))
    values[100:, 0] += 20
    values[150:, 0] += 20
    values[100:103, 1] += 20
    values[100:, 2] *= 30
    lasting, pending, age = shifts.level_shifts(values, 0.0)
    assert_allclose(lasting[[99, 140, 199], 0], [0, 20, 40], atol=2.5)
    assert_allclose(pending[99:104, 1], [0, 20, 20, 20, 0], atol=3)
    assert not lasting[:, [1, 3]].any()
    assert not age[120:, 1:].any()


def test_spreads_follow_their_regressors():
    rng = np.random.default_rng(0)
    columns = np.stack([np.ones((400, 20)), rng.normal(size=(400, 20))], axis=-1)
    truth = np.exp(columns @ [0.3, 0.5])
    found = direct.spreads(columns, rng.exponential(truth), 1)
    assert np.std(np.log(found / truth)[200:]) < 0.04
    assert abs(np.mean(np.log(found / truth)[200:])) < 0.05


def test_stacking_finds_a_mixtures_weights():
    rng = np.random.default_rng(0)
    values = rng.normal(3 * (rng.random(5000) < 0.3))
    assert_allclose(stacking.best_weights(-((values - [[0], [3]]) ** 2) / 2), [0.7, 0.3], atol=0.02)
