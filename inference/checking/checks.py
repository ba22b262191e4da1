"""`check`: whether a fit can be believed, and what to do where it cannot."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, listing
from spillover.inference.checking import residuals
from spillover.inference.checking.residuals import Residuals, Trial, trial, worst
from spillover.inference.display import plots
from spillover.inference.display.notebooks import Shown
from spillover.inference.results.base import Stage
from spillover.inference.results.fit import Fit
from spillover.models.core.posterior import ProbesPriors, Propagates
from spillover.models.parts.families import Family
from spillover.models.selection.specification_tests import recent_means

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIGNIFICANCE = 0.005  # of each check, so that a dozen rarely cry wolf
_FEWEST_STEPS, _LEARNING = 8, 0.1
_LAGS = (1, 2, 3, 4)
_GROWTH_DRAWS, _LIKELY_EXPLOSIVE, _LARGE_SHIFT = 200, 0.25, 0.5


class Verdict(NamedTuple):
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
        Each cell's randomised one-step PIT.
    notes
        What was assumed or left out.
    """

    pit: pd.DataFrame
    notes: list[str]
    _verdicts: list[Verdict]

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(each.passed for each in self._verdicts)

    def summary(self) -> pd.DataFrame:
        """One row a check.

        Returns
        -------
        pandas.DataFrame
            ``value, passed, p_value, finding, remedy``.
        """
        return pd.DataFrame(self._verdicts).set_index("check")

    def findings(self) -> list[str]:
        """The result in plain words.

        Returns
        -------
        list of str
            One finding each.
        """
        failed = [each for each in self._verdicts if not each.passed]
        headline = (
            f"{len(failed)} of {len(self._verdicts)} checks failed."
            if failed
            else f"All {len(self._verdicts)} checks passed."
        )
        return [headline, *(f"{each.finding} {each.remedy}" for each in failed)]

    def plot(self) -> "Figure":
        """Draw the PIT's histogram, and the residuals' centre and spread over time.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.residuals(self.pit)

    def __repr__(self) -> str:
        return "\n".join(self.findings())


def _judged(name: str, found: Trial, expected: float, tolerance: float, finding: str, remedy: str) -> Verdict:
    """A check fails only if the departure is both clear and large enough to matter."""
    passed = not (found.p_value < SIGNIFICANCE and abs(found.value) > tolerance)
    value = expected + found.value
    return Verdict(name, value, passed, found.p_value, finding.format(value), "" if passed else remedy)


def _convergence(fit: Fit) -> Verdict:
    found = fit.diagnostics
    finding = (
        "The filter ran."
        if found is None
        else f"The largest R-hat is {found.max_rhat:.3f}, with {found.divergences} divergences."
    )
    value = len(fit.warnings) if found is None else found.max_rhat
    return Verdict("convergence", value, not fit.warnings, np.nan, finding, " ".join(fit.warnings))


def _of_shape(found: Residuals, is_count: bool) -> Iterator[Verdict]:
    pit, scores, unseen = found.pit, found.scores, 0 * found.pit
    spread = "Use the negative-binomial family" if is_count else "Let the noise be learned, or vary (--noise)"
    deciles = worst([trial((pit < share) - share + unseen) for share in (0.1, 0.3, 0.5, 0.7, 0.9)])
    yield _judged(
        "calibration", deciles, 0, 0.03, "The share of outcomes below one of the forecasts' deciles is off by {:+.3f}.",
        "Mend any other failed check first. Then try another family, a transform, or a moving intercept.",
    )  # fmt: skip
    yield _judged(
        "coverage", trial((np.abs(pit - 0.5) < 0.45) - 0.9 + unseen), 0.9, 0.03,
        "One-step 90% intervals cover {:.1%} of the cells.", f"{spread}; and free any fixed state_sd.",
    )  # fmt: skip
    yield _judged(
        "dispersion", trial(scores**2 - 1), 1, 0.15, "The residuals have {:.2f} times the predicted variance.",
        f"{spread}. If it is below 1, the model's noise or drift is too large.",
    )  # fmt: skip
    if is_count:
        yield _judged(
            "zeros", trial(found.extra_zeros), 0, 0.015, "The share of zeros is {:+.3f} from that predicted.",
            "Use the negative-binomial family. If zeros may be unreported periods, add --zero-inflated.",
        )  # fmt: skip
    tails = trial((np.abs(scores) > 2.576 * np.sqrt(np.nanmean(scores**2))) - 0.01 + unseen)
    far = trial((np.abs(pit - 0.5) > 0.495) - 0.01 + unseen)
    heavy = worst([each for each in (tails, far) if each.value > 0] or [Trial(far.value, 1.0)])
    yield _judged(
        "tails", heavy, 0.01, 0.005, "{:.1%} of the cells lie in tails that should hold 1%.",
        "Use the negative-binomial family." if is_count else "Use the student-t family, and look for outliers.",
    )  # fmt: skip


def _of_dependence(found: Residuals, family: Family) -> Iterator[Verdict]:
    scores = found.scores
    scores = (scores - np.nanmean(scores)) / np.nanstd(scores)
    sizes = (np.abs(scores) - np.nanmean(np.abs(scores))) / np.nanstd(np.abs(scores))
    recent = recent_means(sizes)
    varying = "Let the noise vary by node and time (--noise stochastic)."
    if family.is_count:
        varying = (
            "Use the negative-binomial family. Its dispersion is the same for all cells; where that fails too, and no "
            "count is zero, model the logs (--family gaussian --transform log --noise stochastic)."
        )
    elif not family.is_continuous:
        varying = "Give each node its own level (--preset adjusted)."
    yield _judged(
        "changing_variance", trial(sizes * recent / np.nanstd(recent)), 0, 0.07,
        "A residual's size has a correlation of {:.2f} with its node's recent ones.",
        varying,
    )  # fmt: skip
    yield _judged(
        "autocorrelation", worst([trial(scores[lag:] * scores[:-lag]) for lag in _LAGS]), 0, 0.05,
        "The residuals' clearest autocorrelation, up to lag 4, is {:.2f}.",
        "Give each node its own level, lags and season (--preset adjusted), or add lags (--lags).",
    )  # fmt: skip
    if not np.isnan(found.linked).all():
        lagged = scores[1:] * (found.neighbours[:-1] - np.nanmean(found.neighbours)) / np.nanstd(found.neighbours)
        same_row, last_row = trial(found.linked), trial(lagged)
        if last_row.p_value < same_row.p_value:
            row, remedy = "last", "Add network lags (--network-lags), or let each node differ (--preset adjusted)."
        elif family.is_continuous:
            row, remedy = "same", "Correlate the noise along the network (--network-noise)."
        elif family.is_count:
            row, remedy = "same", "Make neighbours' counts dependent (--copula network)."
        else:
            row, remedy = "same", "No binary model has such dependence, so take the intervals as too narrow."
        yield _judged(
            "network_correlation", worst([same_row, last_row]), 0, 0.03,
            f"Residuals have an excess correlation of {{:.2f}} with their neighbours' in the {row} row.", remedy,
        )  # fmt: skip
    if not np.isnan(found.common).all():
        common = trial(found.common)
        remedy = (
            "Add a common shock (--common-shock)." if common.value > 0
            else "The model expects more common movement than there is: let the noise vary (--noise stochastic), "
            "or add a common shock (--common-shock), so that the coefficients need not jump."
        )  # fmt: skip
        yield _judged(
            "common_movement", common, 0, 0.03,
            "Any two nodes' residuals have an excess correlation of {:.2f}.",
            f"Intervals for totals are wrong. {remedy}",
        )  # fmt: skip


def _explosion(posterior: Propagates, rng: np.random.Generator) -> Verdict:
    with np.errstate(all="ignore"):
        growth = posterior.growth(_GROWTH_DRAWS, rng)
    chance = float((growth > 1).mean())
    finding = (
        f"A disturbance is multiplied by {np.median(growth):.2f} each row, and grows with probability {chance:.2f}."
    )
    remedy = "Difference the data (--transform), or choose mean-reverting coefficients. To forecast, use --auto."
    passed = chance < _LIKELY_EXPLOSIVE
    return Verdict("explosive", chance, passed, np.nan, finding, "" if passed else remedy)


def _sensitivity(posterior: ProbesPriors) -> Verdict:
    shifts = pd.Series(posterior.prior_sensitivity(), dtype=float).sort_values(ascending=False)
    moved = shifts.index[shifts > _LARGE_SHIFT]
    value = float(shifts.iloc[0])
    finding = f"Counting the priors twice moves {shifts.index[0]} most, by {value:.2f} posterior sds."
    remedy = f"The prior shapes {listing(moved)}. Widen it, or drop terms that the data cannot determine."
    return Verdict("prior_sensitivity", value, not len(moved), np.nan, finding, remedy if len(moved) else "")


def learning_rows(rows: int) -> int:
    """How many of a fit's first rows have predictions that mostly show the prior."""
    return int(np.clip(_LEARNING * rows, 2, 20))


def check(fit: Fit, *, seed: int | None = None) -> Checks:
    """Test a fit's one-step predictions of its own rows, its stability and its priors.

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
    skipped = learning_rows(len(whole.pit))
    found = Residuals(*(each[skipped:] for each in whole))
    if (rows := int((~np.isnan(found.pit)).any(axis=1).sum())) < _FEWEST_STEPS:
        raise InputError(
            f"Checks need {_FEWEST_STEPS} observed rows after the first {skipped}, and this fit has {rows}."
        )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty rows and series
        verdicts = [
            *_of_shape(found, posterior.family.is_count),
            *_of_dependence(found, posterior.family),
        ]
    notes = [
        f"The first {skipped} rows mostly show the prior, and were left out. The predictions come from the filter, "
        "with whatever the fit learned from all the rows held fixed."
    ]
    if fit.model.remedies and fit.model.has_options:
        notes.append(f"The remedies name the options of 'fit'. {fit.model.remedies}")
    verdicts = [_convergence(fit), *verdicts]
    if isinstance(posterior, Propagates):
        verdicts.append(_explosion(posterior, rng))
    if isinstance(posterior, ProbesPriors):
        verdicts.append(_sensitivity(posterior))
    if not fit.model.has_options:
        verdicts = [each if each.passed else each._replace(remedy=fit.model.remedies) for each in verdicts]
    return Checks(pd.DataFrame(found.pit, fit.times[skipped:], fit.panel.nodes), notes, verdicts)
