"""Sentences on an SGDLM."""

from spillover.data.errors import counted
from spillover.inference.wording.base import sentences, stated
from spillover.models.sgdlm.summary import ChosenDiscounts, ParentLinks


@sentences.register
def _parent_links(finding: ParentLinks, level: float, step: str) -> list[str]:
    if not finding.n_links:
        return ["No series has a parent, so these are independent dynamic linear models."]
    found = [
        f"In {finding.time}, the {level:.0%} interval excludes zero for {finding.n_credible:,} of "
        f"{counted(finding.n_links, 'simultaneous link')}, and {finding.n_on_cycles:,} of {finding.n_series:,} series "
        "lie on feedback cycles."
    ]
    for child, parent, estimate in finding.strongest:
        found.append(f"{child} moves {'with' if estimate.mean > 0 else 'against'} {parent}: {stated(estimate, level)}.")
    return found


@sentences.register
def _chosen_discounts(finding: ChosenDiscounts, level: float, step: str) -> list[str]:
    return [
        f"Of {finding.n_settings} settings, the evidence is highest for a discount of {finding.of_states:g} and a "
        f"volatility discount of {finding.of_volatility:g}."
    ]
