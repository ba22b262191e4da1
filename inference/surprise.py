"""New rows that a fit found all but impossible, as when their units changed."""

from dataclasses import replace

import numpy as np

from spillover.models.posterior import Posterior

_OPENING = "Rows that an update added"
_ALWAYS, _A_CELL = 50.0, 3.0  # the log density may fall this far short of the usual


def flagged(before: Posterior, after: Posterior) -> Posterior:
    """`after`, with a warning for such rows. Earlier ones are kept, since the rows are."""
    old, new = before.panel, after.panel
    warnings = [each for each in before.warnings if each.startswith(_OPENING)]
    seen, added = ((~np.isnan(each)).sum() for each in (old.values[before.first_row :], new.values[len(old.times) :]))
    if before.evidence and after.evidence and seen:
        shortfall = before.evidence.value * (1 + added / seen) - after.evidence.value
        if shortfall > _ALWAYS + _A_CELL * added:
            first, last = new.times.astype(str)[[len(old.times), -1]]
            warnings.append(
                f"{_OPENING} ({first if first == last else f'{first} to {last}'}) are far outside their forecasts: "
                f"their log density is {shortfall:,.0f} below the usual. Check their units and their columns. If they "
                "are right, the series have changed: fit again on all rows."
            )
    return replace(after, warnings=list(dict.fromkeys(after.warnings + warnings)))
