"""What a panel's values are, for a chart's axis."""

import numpy as np

from spillover.data.panel import Panel

_SMALL = 100  # whole numbers that are never below this may be rounded amounts, and are not called counts


def unit_of(panel: Panel, scale: str = "transformed") -> str:
    """What the values are on this scale, in words."""
    if panel.variables:
        return "each variable's own scale"
    are_counts = panel._screening.parts[0].are_counts and np.nanmin(panel.original) < _SMALL
    name = panel._titles.of_values or ("count" if are_counts else "value")
    step, kind = panel.calendar.noun(panel.times), "none" if scale == "original" else panel.transform.kind
    words = {
        "none": f"count per {step}" if name == "count" else panel._titles.of_values or "the data's own units",
        "log": f"log of the {name}",
        "diff": f"change in the {name} per {step}",
        "log-diff": f"growth per {step} (0.01 is 1%)",
    }
    return words[kind] + ", in sds" * (scale == "modelled" and panel.transform.centre is not None)
