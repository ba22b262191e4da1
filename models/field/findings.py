"""What a dynamic field found, and its notes and warnings."""

from dataclasses import dataclass

import numpy as np

from spillover.data.errors import counted, listing
from spillover.models.core.findings import Finding, Interval
from spillover.models.field.design import FieldDesign
from spillover.models.parts.noises import unequal_scales


@dataclass(frozen=True)
class Diffusion(Finding):
    """The share of its neighbours' latent deviation that a node takes on by the next time step."""

    estimate: Interval | None  # None if the model has none
    is_of_mean: bool  # of the neighbours, or else of their weighted sum
    is_fixed: bool


@dataclass(frozen=True)
class SharedShocks(Finding):
    persistence: Interval
    correlation: Interval | None  # of neighbours' innovations; None without edges


def notes(design: FieldDesign) -> list[str]:
    panel, graph, name = design.panel, design.graph, design.network_name
    found = []
    if name is None or not graph.is_linked.any():
        found.append("There are no edges, so the nodes share only the common shock.")
    else:
        given = panel.networks[name].matrices[0]
        if abs(given - given.T).max() > 0:
            follows = " Diffusion follows the edges' direction." if design.model.diffusion else ""
            found.append(
                "The network is directed. A correlation has no direction, so two nodes share shocks by the mean of "
                f"the weights between them.{follows}"
            )
        if len(alone := panel.nodes[graph.is_linked == 0]):
            found.append(f"Without edges, and so with a field of their own: {listing(alone)}.")
    if lost := int((np.isnan(design.observations.response) & ~np.isnan(panel.values)).sum()):
        found.append(f"Left out for want of a covariate: {counted(lost, 'observation')}.")
    return found


def warnings(design: FieldDesign) -> list[str]:
    return unequal_scales(design.panel.values, design.panel.nodes) if design.family.is_continuous else []
