"""`check`: whether a fit can be believed, and what to do where it cannot.

The residuals are normal scores of the randomised one-step PIT (Dunn and Smyth 1996), which are independent standard
normals under a correct model of any family. They are tested for calibration, dispersion, tails, serial correlation and
correlation between nodes. Further checks cover convergence, explosive dynamics and sensitivity to the priors.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, listing
from spillover.inference.checking import remedies, residuals
from spillover.inference.checking.remedies import Remedy
from spillover.inference.checking.residuals import MeanTest, Residuals, mean_test, worst
from spillover.inference.display import plots
from spillover.inference.display.notebooks import Shown
from spillover.inference.results.base import Stage
from spillover.inference.results.fit import Fit
from spillover.models.core.posterior import ProbesPriors, Propagates
from spillover.models.selection.specification_tests import recent_means

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIGNIFICANCE = 0.005  # of each check, so that a dozen together rarely give a false alarm
# A significant departure fails a check only beyond these sizes, since a large panel makes any small one significant.
_TOLERANCES = {
    "calibration": 0.03,
    "coverage": 0.03,
    "dispersion": 0.15,
    "zeros": 0.015,
    "tails": 0.005,
    "changing_variance": 0.07,
    "autocorrelation": 0.05,
    "network_correlation": 0.03,
    "common_movement": 0.03,
}
_FEWEST_STEPS = 8  # for a t test over the time steps
_BURN_IN_SHARE = 0.1  # of the time steps, whose predictions mostly show the prior
_BURN_IN_BOUNDS = 2, 20  # time steps; a filter has learned its few coefficients by then
_LAGS = (1, 2, 3, 4)  # enough to see a quarterly season; more would weaken the test of each
_DECILES = (0.1, 0.3, 0.5, 0.7, 0.9)  # at which calibration is tested; neighbouring deciles would add little
_GROWTH_DRAWS = 200  # gives the probability of explosion to within about 0.03
_LIKELY_EXPLOSIVE = 0.25  # a probability at which a long forecast's interval is spoilt
_SKEWED = 0.05  # the residuals' mean less their median
_POISSON_LIKE = 1.5  # the variance of counts over their mean, at most
_SELDOM_ZERO = 3  # the mean of a Poisson count, from which its zeros are rare
_LARGE_SHIFT = 0.5  # posterior sds, by which doubling the priors' weight may move a result


class CheckResult(NamedTuple):
    check: str
    value: float
    passed: bool
    p_value: float
    finding: str
    remedy: str


@dataclass(frozen=True, eq=False, repr=False)
class Checks(Shown):
    """The result of `check`.

    Attributes
    ----------
    pit
        Each observation's randomised one-step PIT.
    notes
        What was assumed or left out.
    """

    pit: pd.DataFrame
    notes: list[str]
    _results: list[CheckResult]
    _screening: pd.DataFrame
    _fit: Fit | None

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(each.passed for each in self._results)

    def summary(self) -> pd.DataFrame:
        """One row a check.

        Returns
        -------
        pandas.DataFrame
            ``value, passed, p_value, finding, remedy``.
        """
        return pd.DataFrame(self._results).set_index("check")

    def findings(self) -> list[str]:
        """The result in plain words.

        Returns
        -------
        list of str
            One finding each.
        """
        failed = [each for each in self._results if not each.passed]
        count = len(self._results)
        headline = f"{len(failed)} of {count} checks failed." if failed else f"All {count} checks passed."
        return [headline, *(text for _, text in failures(failed))]

    def plot(self) -> "Figure":
        """Draw the PIT's histogram, and the residuals' centre and spread over time.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.residuals(self.pit)

    def __repr__(self) -> str:
        return "\n".join(self.findings())


def failures(failed: list[CheckResult]) -> list[tuple[list[str], str]]:
    """Each remedy once, after the findings that call for it; and the names of those checks."""
    groups: dict[str, list[CheckResult]] = {}
    for each in failed:
        groups.setdefault(each.remedy, []).append(each)
    return [
        ([each.check for each in group], " ".join([*(each.finding for each in group), remedy]))
        for remedy, group in groups.items()
    ]


class _Outcome(NamedTuple):
    """A check, before its remedy is chosen."""

    result: CheckResult
    candidates: list[Remedy]


def _judged(name: str, found: MeanTest, expected: float, finding: str, *candidates: Remedy) -> _Outcome:
    """A check fails only if the departure is both significant and large enough to matter."""
    passed = not (found.p_value < SIGNIFICANCE and abs(found.value) > _TOLERANCES[name])
    value = expected + found.value
    return _Outcome(CheckResult(name, value, passed, found.p_value, finding.format(value), ""), list(candidates))


def _convergence(fit: Fit) -> CheckResult:
    found, value, finding = fit.diagnostics, float(len(fit.warnings)), "The filter ran."
    if found is not None:
        value = found.max_rhat
        finding = f"The largest R-hat is {value:.3f}, with {found.divergences} divergences."
    return CheckResult("convergence", value, not fit.warnings, np.nan, finding, " ".join(fit.warnings))


def _calibration(found: Residuals) -> _Outcome:
    pit, is_skewed = found.pit, bool(np.nanmean(found.scores) > np.nanmedian(found.scores) + _SKEWED)
    tests = [mean_test((pit < share) - share + 0 * pit) for share in _DECILES]
    clearest = worst(tests)
    share = _DECILES[int(np.argmin([each.p_value for each in tests]))]
    quantile = "median" if share == 0.5 else f"{share:.0%} quantile"
    return _judged(
        "calibration", clearest, 0,
        f"{share + clearest.value:.0%} of the observations fell below the one-step forecasts' {quantile}, where "
        f"{share:.0%} should.",
        remedies.NEGATIVE_BINOMIAL, remedies.LEARNED_NOISE, *[remedies.LOGS] * is_skewed, remedies.ADJUSTED,
        remedies.HEAVY_TAILS,
    )  # fmt: skip


def _has_only_extra_zeros(counts: np.ndarray) -> bool:
    """Whether the other counts look like Poisson's, so that a dispersion parameter would not explain the zeros."""
    positive = np.where(counts > 0, counts, np.nan)
    means = np.nanmean(positive, axis=0)
    return bool(
        np.nanmedian(means) > _SELDOM_ZERO and np.nanmedian(np.nanvar(positive, axis=0) / means) < _POISSON_LIKE
    )


def _of_shape(found: Residuals, values: np.ndarray, is_count: bool) -> Iterator[_Outcome]:
    pit, scores, unseen = found.pit, found.scores, 0 * found.pit
    learned = remedies.NEGATIVE_BINOMIAL, remedies.LEARNED_NOISE, remedies.LEARNED_DRIFT
    spread = *learned, remedies.VARYING_NOISE, remedies.ADJUSTED
    yield _calibration(found)
    yield _judged(
        "coverage", mean_test((np.abs(pit - 0.5) < 0.45) - 0.9 + unseen), 0.9,
        "One-step 90% intervals cover {:.1%} of the observations.", *spread,
    )  # fmt: skip
    yield _judged(
        "dispersion", mean_test(scores**2 - 1), 1, "The residuals have {:.2f} times the predicted variance.", *spread
    )
    if is_count:
        zeros, for_more = mean_test(found.extra_zeros), [remedies.NEGATIVE_BINOMIAL, remedies.ZERO_INFLATION]
        if _has_only_extra_zeros(values):
            for_more.reverse()
        yield _judged(
            "zeros", zeros, 0, "The share of zeros differs from its prediction by {:+.3f}.",
            *for_more * (zeros.value > 0), remedies.ADJUSTED,
        )  # fmt: skip
    tails = mean_test((np.abs(scores) > 2.576 * np.sqrt(np.nanmean(scores**2))) - 0.01 + unseen)
    far = mean_test((np.abs(pit - 0.5) > 0.495) - 0.01 + unseen)
    heavy = worst([each for each in (tails, far) if each.value > 0] or [MeanTest(far.value, 1.0)])
    yield _judged(
        "tails", heavy, 0.01, "{:.1%} of the observations lie in tails that should hold 1%.",
        *learned, *[remedies.HEAVY_TAILS] * (not is_count), remedies.VARYING_NOISE, remedies.LOGS, remedies.ADJUSTED,
    )  # fmt: skip


def _of_dependence(found: Residuals) -> Iterator[_Outcome]:
    scores = found.scores
    scores = (scores - np.nanmean(scores)) / np.nanstd(scores)
    sizes = (np.abs(scores) - np.nanmean(np.abs(scores))) / np.nanstd(np.abs(scores))
    recent = recent_means(sizes)
    yield _judged(
        "changing_variance", mean_test(sizes * recent / np.nanstd(recent)), 0,
        "A residual's size has a correlation of {:.2f} with its node's recent ones.",
        remedies.NEGATIVE_BINOMIAL, remedies.VARYING_NOISE, remedies.LOGS, remedies.LOG_COUNTS, remedies.ADJUSTED,
    )  # fmt: skip
    by_lag = [mean_test(scores[lag:] * scores[:-lag]) for lag in _LAGS]
    is_lasting = all(
        each.value > _TOLERANCES["autocorrelation"] / 2 for each in by_lag[1:]
    )  # as from a node's own level
    lag = _LAGS[int(np.argmin([each.p_value for each in by_lag]))]
    yield _judged(
        "autocorrelation", worst(by_lag), 0, f"The residuals have an autocorrelation of {{:.2f}}, at lag {lag}.",
        remedies.PERSISTENCE, *[remedies.ADJUSTED] * is_lasting, remedies.OWN_LAGS, remedies.ADJUSTED,
    )  # fmt: skip
    if not np.isnan(found.linked).all():
        lagged = scores[1:] * (found.neighbours[:-1] - np.nanmean(found.neighbours)) / np.nanstd(found.neighbours)
        same, previous = mean_test(found.linked), mean_test(lagged)
        when, candidates = "at the same time", [remedies.CORRELATED_ERRORS, remedies.COPULA]
        if previous.p_value < same.p_value:
            when, candidates = "a step earlier", [remedies.NETWORK_LAG, remedies.ADJUSTED]
        yield _judged(
            "network_correlation", worst([same, previous]), 0,
            f"Residuals have an excess correlation of {{:.2f}} with their neighbours' {when}.", *candidates,
        )  # fmt: skip
    if not np.isnan(found.common).all():
        common = mean_test(found.common)
        yield _judged(
            "common_movement", common, 0,
            "Any two nodes' residuals have an excess correlation of {:.2f}.",
            remedies.COMMON_SHOCK, remedies.EQUICORRELATION, remedies.VARYING_NOISE,
        )  # fmt: skip


def _explosion(posterior: Propagates, rng: np.random.Generator) -> _Outcome:
    with np.errstate(all="ignore"):
        growth = posterior.growth(_GROWTH_DRAWS, rng)
    chance = float((growth > 1).mean())
    finding = f"Forecasts are explosive with probability {chance:.2f} (a factor of {np.median(growth):.2f} a step)."
    result = CheckResult("explosive", chance, chance < _LIKELY_EXPLOSIVE, np.nan, finding, "")
    return _Outcome(result, [remedies.DIFFERENCES, remedies.CONSTANT])


def _sensitivity(posterior: ProbesPriors) -> CheckResult:
    shifts = pd.Series(posterior.prior_sensitivity(), dtype=float).sort_values(ascending=False)
    moved = shifts.index[shifts > _LARGE_SHIFT]
    value = float(shifts.iloc[0])
    finding = f"Counting the priors twice moves {shifts.index[0]} most, by {value:.2f} posterior sds."
    remedy = f"The prior shapes {listing(moved)}. Widen it, or drop terms that the data cannot determine."
    return CheckResult("prior_sensitivity", value, not len(moved), np.nan, finding, remedy if len(moved) else "")


def burn_in(length: int) -> int:
    """How many of a fit's first time steps have predictions that mostly show the prior."""
    return int(np.clip(_BURN_IN_SHARE * length, *_BURN_IN_BOUNDS))


def check(fit: Fit, *, seed: int | None = None) -> Checks:
    """Test a fit's one-step predictions of its own data, its stability and its priors.

    Parameters
    ----------
    fit
        Of any model.
    seed
        Makes the result repeatable. By default it follows from the fit's seed.

    Returns
    -------
    Checks

    Examples
    --------
    >>> panel = sp.example("income").panel(transform="log-diff")
    >>> fit = sp.fit(sp.NetworkVAR(evolution="static"), panel, method="filter", seed=1)
    >>> list(sp.check(fit).summary())
    ['value', 'passed', 'p_value', 'finding', 'remedy']
    """
    if not isinstance(fit, Fit):
        raise InputError(f"check takes a fit, not {type(fit).__name__}. To open a run folder, use load.")
    posterior = fit._posterior
    rng = fit._rng(Stage.CHECKING, seed)
    whole = residuals.of(fit, rng)
    skipped = burn_in(len(whole.pit))
    found = Residuals(*(each[skipped:] for each in whole))
    if (rows := int((~np.isnan(found.pit)).any(axis=1).sum())) < _FEWEST_STEPS:
        raise InputError(f"Checks need {_FEWEST_STEPS} observed time steps after the first {skipped}, not {rows}.")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty time steps and series
        outcomes = [*_of_shape(found, fit.panel.values, posterior.family.is_count), *_of_dependence(found)]
    notes = [
        f"The first {skipped} time steps mostly show the prior, and were left out. The predictions come from the "
        "filter, with the hyperparameters held at their estimates from all the data."
    ]
    if isinstance(posterior, Propagates):
        outcomes.append(_explosion(posterior, rng))
    results = [_convergence(fit)]
    results += [each if each.passed else each._replace(remedy=remedies.advice(fit, tried)) for each, tried in outcomes]
    if isinstance(posterior, ProbesPriors):
        results.append(_sensitivity(posterior))
    return Checks(
        pd.DataFrame(found.pit, fit.times[skipped:], fit.panel.nodes), notes, results, fit.panel.screen(), fit
    )
