"""How far to trust a result: its fit's warnings and failed checks, and what they mean for this answer."""

from enum import Enum, auto

from spillover.data.errors import InputError, counted
from spillover.inference.checking.checks import CheckResult, Checks, check, failures
from spillover.inference.results import placebos
from spillover.inference.results.fit import Fit
from spillover.reporting.digest import Standing, Trust

MOST_CHECKED = 500_000  # observations, past which the checks would take longer than the fit
# These can bias a coefficient. The others concern the predictive distribution, and so only the width of an interval.
_BIASING = ("autocorrelation", "prior_sensitivity")
_GRAVEST = ("explosive", *_BIASING, "calibration", "coverage", "dispersion")  # in order; the rest follow


class Answer(Enum):
    """What a page reports."""

    VERDICT = auto()  # of the fitted model itself
    OTHER_VERDICT = auto()  # of the adjusted model, which the fit is not
    ESTIMATE = auto()
    LINKS = auto()
    FORECAST = auto()
    SHOCK = auto()


def answer_of(fit: Fit) -> Answer:
    """What its own page leads with."""
    adjustment = fit.model.adjustment(fit.panel)
    if fit._is_judged and adjustment and adjustment.is_comparable and not fit._verdict.obstacle:
        return Answer.VERDICT if fit._verdict.is_own else Answer.OTHER_VERDICT
    return Answer.LINKS if placebos.messages_among(fit.notes) else Answer.ESTIMATE


def checks_of(fit: Fit | None, is_asked: bool) -> Checks | str:
    """Or else why they were not run."""
    if fit is None:
        return "this result was copied without its fit."
    if not is_asked:
        return "'spillover check' runs them."
    if fit.panel.values.size > MOST_CHECKED:
        return "the panel is large. 'spillover check' runs them."
    try:
        return check(fit)
    except InputError as error:
        return str(error)


def ranked_warnings(fit: Fit | None) -> list[str]:
    """A failure of the inference voids everything, so it comes before doubts about the model, and those about the
    data."""
    if fit is None:
        return []
    own, of_data = fit._posterior.warnings, [*fit.panel.warnings, *fit._screened.warnings]
    return sorted(dict.fromkeys(fit.warnings), key=lambda each: 2 * (each in of_data) + (each in own))


def of_warnings(warnings: list[str], otherwise: str, standing: Standing = Standing.SOUND) -> Trust:
    if not warnings:
        return Trust(standing, otherwise)
    return Trust(Standing.UNRELIABLE, f"Do not rely on this until you have read the {_noun(warnings)} below.")


def _noun(warnings: list[str]) -> str:
    return "warning" if len(warnings) == 1 else f"{len(warnings)} warnings"


def failed_checks(checks: Checks) -> list[CheckResult]:
    """The gravest first. That of convergence only repeats the warnings."""
    failed = [each for each in checks._results if not each.passed and each.check != "convergence"]
    return sorted(failed, key=lambda each: (*_GRAVEST, each.check).index(each.check))


def _meaning(answer: Answer, names: set[str]) -> str:
    """Of these failed checks."""
    is_biased = bool(names & set(_BIASING))
    if answer is Answer.OTHER_VERDICT:
        return "That answer stands, since it is from the adjusted model, fitted beside yours. Doubt your own fit"
    if answer is Answer.FORECAST and (is_biased or names & {"explosive", "calibration"}):
        return "The forecast may be off, as well as its intervals"
    if answer is Answer.FORECAST:
        return "The medians stand, but doubt the intervals"
    if is_biased or (answer is Answer.SHOCK and "explosive" in names):
        return "Treat the estimates with care, since they may be biased"
    if answer is Answer.LINKS:
        return "The links stand, since they were tested against placebos. Doubt the forecasts' intervals"
    if answer is Answer.VERDICT:
        return "The verdict stands, since it was tested against placebos. Doubt the forecasts' intervals"
    return "The estimates stand, but their intervals may be too narrow"


def of_result(answer: Answer, checks: Checks | str, warnings: list[str]) -> Trust:
    if isinstance(checks, str):
        return of_warnings(warnings, f"The model's checks were not run: {checks}", Standing.UNTESTED)
    failed, count = failed_checks(checks), len(checks._results)
    if not failed:
        return of_warnings(warnings, f"The model passed all {counted(count, 'check')} of its fit to these data.")
    meaning = _meaning(answer, {each.check for each in failed})
    sentence = f"{meaning}: the model fails {len(failed)} of its {count} checks."
    listed = tuple(f"({', '.join(names)}): {text}" for names, text in failures(failed))
    return of_warnings(warnings, sentence, Standing.QUALIFIED)._replace(failures=listed)
