"""Updates. Revised data are fitted again. Otherwise the evidence's penalty is carried over, and new data that
contradict the fit are flagged."""

from dataclasses import replace

import numpy as np

from spillover.data.alignment.appending import revisions
from spillover.data.errors import require_whole
from spillover.data.panel import Panel
from spillover.inference.evidence import penalties
from spillover.inference.results.base import FitBase
from spillover.inference.results.estimation import Request, estimated
from spillover.inference.results.staleness import contradiction
from spillover.inference.sampling.settings import USUAL_TUNE, SamplerSettings
from spillover.models.core.innovations import HoldsHyperparameters
from spillover.models.core.posterior import Posterior

# A warning is recognised by these words, which those in files of earlier releases have too.
_OUTLYING = "far outside their forecasts"
_REFIT = "which the hyperparameters that it holds do not allow for"
# New data are flagged if their log density is this far below the usual: much more than bad luck would explain.
_SHORTFALL = 50.0
_SHORTFALL_PER_VALUE = 3.0


def _stale_hyperparameters(before: Posterior, after: Posterior) -> list[str]:
    """An earlier warning stands until the refit."""
    if earlier := [each for each in before.warnings if _REFIT in each]:
        return earlier
    if not (isinstance(after, HoldsHyperparameters) and after.evidence and (found := after.innovations())):
        return []
    if not (change := contradiction(found, after.evidence.learned_rows - after.first_step)):
        return []
    return [f"A refit is due: in the data added since the fit, {change}, {_REFIT}. Fit again on all the data."]


def _implied_request(fit: FitBase) -> Request:
    """For a fit from a file that does not say what was asked for."""
    chains = fit._chains.statistics.sizes["chain"] if fit._chains else 1
    settings = SamplerSettings(fit.draws, chains, USUAL_TUNE, 0)
    return Request(fit.model, fit.method, settings, fit.panel.outliers, fit.panel.transform.centre is not None)


def refitted[F: FitBase](fit: F, panel: Panel, seed: int | None) -> F:
    """What `spillover.fit` would give on the reports of the longer or revised `panel`."""
    fit._require_unextended("fitted again by an update")
    seed = fit.seed if seed is None else seed
    require_whole("seed", seed, 0)
    request = fit._request or _implied_request(fit)
    fields = estimated(request, panel._as_read(request.outliers, request.standardize), seed)
    notes = [f"{revisions(fit.panel, panel)} The model was fitted again."]
    if fit._request is None:
        notes.append("The fit was saved by an earlier release, so the options that it selected were kept as they were.")
    fields["_posterior"] = fields["_posterior"].with_messages(notes=notes)
    return replace(fit, **fields)


def flagged(before: Posterior, after: Posterior) -> Posterior:
    """`after`, with a warning for data that it found all but impossible, as when their units changed. Earlier such
    warnings are kept, since those data are."""
    after = penalties.carried(before, after)
    old, new = before.panel, after.panel
    warnings = [each for each in before.warnings if _OUTLYING in each]
    seen, added = ((~np.isnan(each)).sum() for each in (old.values[before.first_step :], new.values[len(old.times) :]))
    if before.evidence and after.evidence and seen:
        earlier, whole = (each.value + each.charge for each in (before.evidence, after.evidence))
        shortfall = earlier * (1 + added / seen) - whole
        if shortfall > _SHORTFALL + _SHORTFALL_PER_VALUE * added:
            first, last = new.times.astype(str)[[len(old.times), -1]]
            warnings.append(
                f"Values that an update added ({first if first == last else f'{first} to {last}'}) are {_OUTLYING}: "
                f"their log density is {shortfall:,.0f} below the usual. Check their units and their columns. If they "
                "are right, the series have changed: fit again on all the data."
            )
    warnings += _stale_hyperparameters(before, after)
    return replace(after, warnings=list(dict.fromkeys(after.warnings + warnings)))
