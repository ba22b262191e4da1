"""Sentences on a dynamic field."""

from spillover.inference.wording.base import sentences, stated
from spillover.models.field.findings import Diffusion, SharedShocks


@sentences.register
def _diffusion(finding: Diffusion, level: float, step: str) -> list[str]:
    estimate = finding.estimate
    if estimate is None:
        return ["This model assumes that nothing travels. To test that, fit it with `diffusion` too, and compare."]
    if finding.is_fixed:
        return [f"The diffusion is fixed at {estimate.mean:.3g}."]
    if estimate.lower <= 0 <= estimate.upper:
        return [
            f"Once shared shocks and noise are allowed for, there is no clear diffusion: {stated(estimate, level)}."
        ]
    source = "mean" if finding.is_of_mean else "weighted sum"
    return [
        f"Beyond shared shocks and noise, the diffusion is {stated(estimate, level)}: the part of its neighbours' "
        f"{source} deviation that a node takes on by the next {step}. A regional influence that outlasts the local "
        "ones would look the same."
    ]


@sentences.register
def _shared_shocks(finding: SharedShocks, level: float, step: str) -> list[str]:
    found = [f"A node keeps {stated(finding.persistence, level)} of its own deviation from one {step} to the next."]
    if finding.correlation is not None:
        found.append(
            f"Beside the common shock, neighbours' shocks have a correlation of {stated(finding.correlation, level)}."
        )
    return found
