"""Sentences on breaks in a regression's coefficients."""

from spillover.data.errors import counted
from spillover.inference.wording.base import chance, sentences, stated
from spillover.models.network_var.changepoints.findings import Break, NoDatedBreak, SmallerBreaks, Subject


def _named(subject: Subject) -> str:
    return f"{subject.name} (at the regressors' means)" if subject.is_centred else subject.name


@sentences.register
def _break(finding: Break, level: float, step: str) -> list[str]:
    lead = "Perhaps a break" if finding.is_tentative else "A break"
    verb = "rose" if finding.after > finding.before else "fell"
    first, last = finding.span
    when = "" if first == last else f"between {first} and {last}, most likely "
    return [
        f"{lead} in this fit: {_named(finding.subject)} {verb} by {stated(finding.size, level)}, from "
        f"{finding.before:.3g} to {finding.after:.3g}, {when}in {finding.likeliest} "
        f"(probability {chance(finding.probability)})."
    ]


@sentences.register
def _smaller_breaks(finding: SmallerBreaks, level: float, step: str) -> list[str]:
    return [
        f"{_named(finding.subject)} has {counted(finding.count, 'smaller break')} besides. So many may mean drift, "
        f"shocks that last one {step}, or overdispersion: compare with shrinkage, a common shock or another family."
    ]


@sentences.register
def _no_dated_break(finding: NoDatedBreak, level: float, step: str) -> list[str]:
    names = (f"{_named(subject)} ({chance(each)})" for subject, each in finding.probabilities.items())
    return [f"No break could be dated (probability of any) in: {', '.join(names)}."]
