"""The evidence pays for what is read from the data, and an update says when its hyperparameters are stale."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import spillover as sp
from benchmarks import evidence_errors, fair_evidence, stale_updates
from benchmarks.fair_evidence import SURE, WORLDS, log_bayes_factors, static
from spillover.inference.results.staleness import contradiction
from spillover.models.core.innovations import Innovations
from spillover.models.core.penalties import pooling_penalty
from spillover.models.network_var.plug_in import _log_determinant

pytestmark = pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")


def world(name, size, rows, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(WORLDS[name](rng.normal(size=(rows, size)), rng))


def filtered(model, frame, **options):
    return sp.fit(model, sp.Panel(frame, **options), method="filter", seed=1)


@pytest.mark.parametrize("spread", [0.1, 1.0, 300.0])
def test_the_pooling_charge_equals_a_dense_gaussian_by_quadrature(spread):
    rng = np.random.default_rng(0)
    estimates, variances = spread * rng.normal(size=7), rng.uniform(0.01, 0.05, 7)
    contrast = np.diff(np.eye(7), axis=0)

    def density(values, extra):
        return stats.multivariate_normal.pdf(values, cov=contrast @ np.diag(variances + extra) @ contrast.T)

    def integrand(log_sd):
        sd = np.exp(log_sd)
        return density(contrast @ estimates, sd**2) * stats.halfcauchy.pdf(sd, scale=2) * sd

    grid = np.linspace(-14, 12, 500)
    expected = np.log(density(np.zeros(6), 0) / integrate.simpson([integrand(each) for each in grid], x=grid))
    assert pooling_penalty(estimates, variances, 2.0) == pytest.approx(expected, abs=0.02)


def test_the_charged_evidence_is_near_the_exact_integral_over_means_and_scales():
    frame = world("means", 8, 60) * np.exp(0.5 * np.random.default_rng(1).normal(size=8))
    values, size = frame.to_numpy(), frame.shape[1]
    rng, draws = np.random.default_rng(2), 20_000
    means, sds = values.mean(axis=0), values.std(axis=0)
    proposal = stats.t(8, np.append(means, np.log(sds)), np.append(sds / 60**0.5, np.full(size, 120**-0.5)))
    drawn = proposal.rvs((draws, 2 * size), rng)
    mean, log_sd = drawn[:, :size], drawn[:, size:]
    squares = (sds**2 + (means - mean) ** 2) / np.exp(2 * log_sd)
    logs = -30 * (squares + 2 * log_sd + np.log(2 * np.pi)).sum(axis=1) - proposal.logpdf(drawn).sum(axis=1)
    quantiles = stats.halfcauchy.ppf((np.arange(100) + 0.5) / 100)
    for each, typical, common in (mean, np.median(sds), 2.5 * values.std()), (log_sd, 1.0, 0.5):
        priors = [
            stats.multivariate_normal.logpdf(each - each.mean(), cov=(typical * sd) ** 2 * np.eye(size) + common**2)
            for sd in quantiles
        ]
        logs += special.logsumexp(priors, axis=0) - np.log(100)
    evidence = filtered(static(lags=0), frame, standardize=True).evidence
    assert evidence.charge > 20
    assert evidence.value == pytest.approx(special.logsumexp(logs) - np.log(draws), abs=1)


def test_the_within_jacobian_equals_a_dense_determinant():
    basis = np.linalg.qr(np.column_stack([np.ones(12), np.arange(12), np.sin(np.arange(12))]))[0]
    lagging = 0.5 * np.eye(12, k=-1) - 0.3 * np.eye(12, k=-3)
    expected = np.linalg.slogdet(np.eye(12) - (np.eye(12) - basis @ basis.T) @ lagging)[1]
    assert _log_determinant(basis, {1: 0.5, 3: -0.3}) == pytest.approx(expected)


@pytest.mark.parametrize("pair", fair_evidence.NULL, ids=" / ".join)
def test_the_richer_model_does_not_win_on_the_simpler_ones_data(pair):
    assert log_bayes_factors(*pair, 6, 40, 0)[0] < SURE


@pytest.mark.parametrize(
    ("richer", "size", "rows"),
    [("independent, standardized", 50, 100), ("spatial", 30, 40), ("within, season and trend", 250, 20)],
)
def test_wide_noise_fooled_the_uncharged_evidence(richer, size, rows):
    charged, uncharged = log_bayes_factors("noise", "independent", richer, size, rows, 0)
    assert charged < 0 < SURE < uncharged


@pytest.mark.parametrize("pair", fair_evidence.POWER, ids=" / ".join)
def test_the_richer_model_wins_on_its_own_data(pair):
    assert log_bayes_factors(*pair, 6, 80, 0)[0] > SURE


@pytest.mark.parametrize("model", [sp.SpatialWeights(), sp.LowRankVAR(rank=1), sp.SGDLM(parents=0)], ids=repr)
def test_means_that_two_parts_take_are_paid_for_once(model):
    frame = world("noise", 6, 60)
    frame = frame / frame.std(ddof=0) + 5 * np.arange(6)
    plain, scaled = (filtered(model, frame, standardize=flag).evidence for flag in (False, True))
    assert plain.charge > 10
    assert -0.01 < scaled.charge - plain.charge < 4  # the scales' Occam factor


@pytest.mark.parametrize("model", [static(), sp.SpatialWeights(), sp.LowRankVAR(rank=1), sp.SGDLM()], ids=repr)
def test_an_update_keeps_the_charge_through_a_file(model, tmp_path):
    frame = world("units", 5, 50)
    fit = filtered(model, frame[:40], standardize=True)
    fit.save(tmp_path / "fit.nc")
    later = sp.load(tmp_path).update(frame[40:45]).update(frame[45:])
    assert (later.evidence.charge, later.evidence.correction) == (fit.evidence.charge, fit.evidence.correction)
    assert later.evidence.se >= fit.evidence.se
    expected = stats.norm.logpdf(frame[40:], frame[:40].mean(), frame[:40].std()).sum()
    assert fit.evidence.charge > 30
    assert later.log_evidence - fit.log_evidence == pytest.approx(expected, abs=6)
    assert not [each for each in later.warnings if "far outside" in each]


def test_compare_charges_a_fit_that_has_not_paid_and_its_running_totals_agree():
    frame = world("noise", 20, 40)
    plain, scaled = (filtered(static(), frame, standardize=flag) for flag in (False, True))
    unpaid = replace(scaled, _posterior=replace(scaled._posterior, evidence=scaled.evidence.charged(0.0, "", 0)))
    assert unpaid.log_evidence > plain.log_evidence + 10
    result = sp.compare({"plain": plain, "scaled": scaled, "unpaid": unpaid})
    table = result.summary()
    assert_allclose(table["log_evidence"], [plain.log_evidence, scaled.log_evidence, scaled.log_evidence])
    assert table.loc["plain", "probability"] > 0.5
    assert_allclose(result.running.iloc[-1], table["log_evidence"])


def test_a_released_file_is_charged_when_it_is_compared():
    fit = sp.load(Path(__file__).parents[2] / "saved/format-1/spatial.nc")
    again = sp.fit(fit.model, fit.panel, method=fit.method, seed=fit.seed)
    assert fit.evidence.charge == 0 < again.evidence.charge
    table = sp.compare({"old": fit, "new": again}, last=4).summary()
    assert table.loc["old", "log_evidence"] == pytest.approx(table.loc["new", "log_evidence"], abs=0.1)


@pytest.mark.parametrize(
    ("model", "standardize"),
    [(sp.NetworkVAR(levels=True), True), (sp.Auto(), True), (sp.LatentNetwork(rewiring="switch"), False)],
    ids=["levels", "Auto", "switching"],
)
def test_what_cannot_be_charged_gets_no_bayes_factor(model, standardize):
    frame = world("noise", 6, 40)
    fit = filtered(model, frame, standardize=standardize)
    assert not fit.evidence.is_trusted
    result = sp.compare({"doubtful": fit, "plain": filtered(static(), frame)})
    table = result.summary()
    assert table[["probability", "log_bayes_factor"]].isna().all(axis=None)
    assert any(fit.evidence.withheld in each for each in result.warnings)
    assert_allclose(result.running.iloc[-1], table["elpd"])
    assert result.plot().axes


@pytest.mark.parametrize(("rank", "state_sd"), [(1, 0.0), (2, 0.0), (3, 0.0), (2, 0.03)])
def test_the_low_rank_evidence_equals_a_particle_filter(rank, state_sd):
    frame = world("factor", 4, 40)
    evidence = filtered(sp.LowRankVAR(rank=rank, state_sd=state_sd, noise_sd=1.0), frame).evidence
    expected = evidence_errors.low_rank_reference(frame.to_numpy(), rank, state_sd, 30_000, np.random.default_rng(0))
    assert evidence.value + evidence.charge == pytest.approx(expected, abs=0.25)
    assert evidence.correction > 0.25  # or the uncorrected value would pass too
    assert 0 < evidence.se < 0.5


def test_the_low_rank_evidence_with_lags_equals_a_mean_over_the_prior():
    frame, rng, draws = world("noise", 3, 14), np.random.default_rng(0), 200_000
    cells = (frame - frame.mean()).to_numpy()
    targets, sources = (0.5 / 6**0.5) ** 0.5 * rng.normal(size=(2, draws, 3, 2))
    profiles, own = 0.5**0.5 * rng.normal(size=(2, draws, 2)), 0.5 * rng.normal(size=(draws, 3))
    logs = np.zeros(draws)
    for t in range(2, 14):
        factors = profiles[0] * (cells[t - 1] @ sources) + profiles[1] * (cells[t - 2] @ sources)
        logs += stats.norm.logpdf(cells[t] - np.matvec(targets, factors) - own * cells[t - 1]).sum(axis=1)
    evidence = filtered(sp.LowRankVAR(lags=2, own_lag=True, state_sd=0.0, noise_sd=1.0), frame).evidence
    assert evidence.value + evidence.charge == pytest.approx(special.logsumexp(logs) - np.log(draws), abs=0.2)


@pytest.mark.parametrize(("name", "prior_sd", "is_trusted"), [("noise", 0.025, True), ("links", 0.13, False)])
def test_spatial_weights_report_how_far_laplace_is_from_annealing(name, prior_sd, is_trusted):
    frame, held = world(name, 12, 100), {"prior_mean": prior_sd / 3, "prior_sd": prior_sd, "noise_sd": 1.0}
    evidence = filtered(sp.SpatialWeights(state_sd=0.0, **held), frame).evidence
    expected = evidence_errors.spatial_reference(frame.to_numpy(), rng=np.random.default_rng(0), **held)
    assert abs(evidence.value + evidence.charge - expected) < 2 * evidence.se
    assert evidence.is_trusted == is_trusted


def test_the_filter_of_counts_reports_how_far_it_is_from_a_particle_filter():
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.5, (30, 4))
    evidence = filtered(
        sp.NetworkVAR(family="poisson", evolution="random-walk", state_sd=0.1, prior_sd=1), counts
    ).evidence
    assert abs(evidence.value - evidence_errors.count_reference(counts, "poisson", 0.1, rng)) < 2 * evidence.se < 1


@pytest.mark.parametrize("name", ["spatial", "SGDLM", "low rank, a cycle"])
@pytest.mark.parametrize(("case", "is_due"), [("constant links", False), ("step", True)])
def test_a_refit_is_due_when_the_ties_step_up(name, case, is_due):
    assert stale_updates.outcome(name, stale_updates.simulated(name, 6, *stale_updates.CASES[case], 0))[0] == is_due


@pytest.mark.parametrize("has_lags", [False, True])
def test_errors_that_are_unchanged_seldom_contradict(has_lags):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(100):
        errors = (rng.normal(size=(131, 8)) + 0.5 * rng.normal(size=(131, 1))) / rng.gamma(6, 1 / 6, (131, 1)) ** 0.5
        errors[rng.random(errors.shape) < 0.1] = np.nan
        alarms += bool(contradiction(Innovations(errors[1:], errors[:-1] if has_lags else None), 80))
    assert alarms <= 3
    errors[81:] *= 2
    assert "size" in contradiction(Innovations(errors[1:]), 80)
