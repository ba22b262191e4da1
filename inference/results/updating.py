"""What an update owes its user: the charge on the evidence, and a warning if the new rows contradict the fit."""

from dataclasses import replace

import numpy as np

from spillover.inference.evidence import penalties
from spillover.inference.results.staleness import contradiction
from spillover.models.core.innovations import HoldsHyperparameters
from spillover.models.core.posterior import Posterior

_OPENING = "Rows that an update added"
_REFIT = "A refit is due: in the rows added since the fit"
_ALWAYS, _A_CELL = 50.0, 3.0  # the log density may fall this far short of the usual


def _stale_hyperparameters(before: Posterior, after: Posterior) -> list[str]:
    """An earlier warning stands until the refit."""
    if earlier := [each for each in before.warnings if each.startswith(_REFIT)]:
        return earlier
    if not (isinstance(after, HoldsHyperparameters) and after.evidence and (found := after.innovations())):
        return []
    if not (change := contradiction(found, after.evidence.learned_rows - after.first_step)):
        return []
    return [f"{_REFIT}, {change}, which the hyperparameters that it holds do not allow for. Fit again on all rows."]


def flagged(before: Posterior, after: Posterior) -> Posterior:
    """`after`, with a warning for rows that it found all but impossible, as when their units changed. Earlier ones are
    kept, since the rows are."""
    after = penalties.carried(before, after)
    old, new = before.panel, after.panel
    warnings = [each for each in before.warnings if each.startswith(_OPENING)]
    seen, added = ((~np.isnan(each)).sum() for each in (old.values[before.first_step :], new.values[len(old.times) :]))
    if before.evidence and after.evidence and seen:
        earlier, whole = (each.value + each.charge for each in (before.evidence, after.evidence))
        shortfall = earlier * (1 + added / seen) - whole
        if shortfall > _ALWAYS + _A_CELL * added:
            first, last = new.times.astype(str)[[len(old.times), -1]]
            warnings.append(
                f"{_OPENING} ({first if first == last else f'{first} to {last}'}) are far outside their forecasts: "
                f"their log density is {shortfall:,.0f} below the usual. Check their units and their columns. If they "
                "are right, the series have changed: fit again on all rows."
            )
    warnings += _stale_hyperparameters(before, after)
    return replace(after, warnings=list(dict.fromkeys(after.warnings + warnings)))
