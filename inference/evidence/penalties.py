"""The one place where a fit's evidence is penalised for plug-in estimates.

Means and scales that were estimated from the data, and parents that were selected, have no prior, so the marginal
likelihood has not been penalised for them. `models.core.penalties` gives the amounts, which are approximations. They
are subtracted once, after the first fit, and are reported as `Evidence.charge`.
"""

from dataclasses import replace
from functools import singledispatch

from spillover.data.panel import Panel
from spillover.models.core.evidence import Approximates, Correction, Evidence
from spillover.models.core.model import Model
from spillover.models.core.penalties import HasPlugIns, PlugIns, Selects, moments_penalty
from spillover.models.core.posterior import Posterior
from spillover.models.latent.options import LatentOptions
from spillover.models.network_var.options import NetworkOptions
from spillover.models.network_var.plug_in import plug_ins as of_network_var
from spillover.models.network_var.results.kalman_posterior import OnlinePosterior

_LEARNED_EDGES = "its weights, rates and edge covariates were estimated from all the data, and not integrated out"
_LAPLACE_ERROR = 0.3  # the root mean square for counts in benchmarks/evidence_errors.py


@singledispatch
def _plug_ins(model: Model, panel: Panel, fitted: Posterior | None) -> PlugIns:
    return model.plug_ins(panel) if isinstance(model, HasPlugIns) else PlugIns()


_plug_ins.register(NetworkOptions, of_network_var)


@_plug_ins.register
def _of_latent_network(model: LatentOptions, panel: Panel, fitted: Posterior | None) -> PlugIns:
    return PlugIns(withheld=_LEARNED_EDGES) if model.switches else of_network_var(model, panel, fitted)


@singledispatch
def _correction(posterior: Posterior) -> Correction:
    return posterior.evidence_correction() if isinstance(posterior, Approximates) else Correction(0.0, 0.0)


@_correction.register
def _of_network_filter(posterior: OnlinePosterior) -> Correction:
    return Correction(0.0, 0.0 if posterior.family.is_gaussian else _LAPLACE_ERROR)


def penalised_for(evidence: Evidence, model: Model, panel: Panel, fitted: Posterior | None = None) -> Evidence:
    """The `evidence`, less the model's complexity penalty on this panel."""
    length = panel.transform.n_standardizing_steps(panel.values)
    first = panel if length == len(panel.times) else panel.head(length)
    plug_ins = _plug_ins(model, first, fitted)
    charge = moments_penalty(plug_ins, first) - plug_ins.log_jacobian
    if isinstance(fitted, Selects):
        charge -= fitted.selection_log_prior()
    return evidence.charged(float(charge), plug_ins.withheld, len(panel.times))


def penalised_evidence(posterior: Posterior) -> Evidence | None:
    """Its own, unless that has no penalty yet, as in a file of an earlier release."""
    evidence = posterior.evidence
    if evidence is None or evidence.learned_rows:
        return evidence
    return penalised_for(evidence.corrected(_correction(posterior)), posterior.model, posterior.panel, posterior)


def _with_evidence(posterior: Posterior, evidence: Evidence | None) -> Posterior:
    notes = list(posterior.notes)
    if evidence and evidence.withheld:
        notes.append(f"The evidence gives no Bayes factor: {evidence.withheld}.")
    return replace(posterior, evidence=evidence, notes=list(dict.fromkeys(notes)))


def penalised(posterior: Posterior) -> Posterior:
    """After a first fit."""
    return _with_evidence(posterior, penalised_evidence(posterior))


def carried(before: Posterior, after: Posterior) -> Posterior:
    """After an update, which predicts the new data from the earlier plug-in estimates, and so adds no penalty."""
    earlier = penalised_evidence(before)
    if earlier is None or after.evidence is None:
        return penalised(after)
    evidence = after.evidence.corrected(Correction(earlier.correction, earlier.approximation_error))
    return _with_evidence(after, evidence.charged(earlier.charge, earlier.withheld, earlier.learned_rows))
