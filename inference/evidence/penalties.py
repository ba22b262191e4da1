"""The one place where a fit's evidence pays for what was read from the data without a prior."""

from dataclasses import replace
from functools import singledispatch

from spillover.data.panel import Panel
from spillover.models.core.evidence import Approximates, Correction, Evidence
from spillover.models.core.model import Model
from spillover.models.core.penalties import HasPlugIns, PlugIns, Selects, moments_charge
from spillover.models.core.posterior import Posterior
from spillover.models.latent.options import LatentOptions
from spillover.models.network_var.options import NetworkOptions
from spillover.models.network_var.plug_in import plug_ins as of_network_var
from spillover.models.network_var.results.kalman_posterior import OnlinePosterior

_LEARNED_EDGES = "its weights, rates and edge hints were learned from all the rows, without being integrated out"
_NOTICEABLE = 0.05
_LAPLACE_ERROR = 0.3  # the root mean square for counts in benchmarks/evidence_errors.py


@singledispatch
def _borrowing(model: Model, panel: Panel, fitted: Posterior | None) -> PlugIns:
    return model.plug_ins(panel) if isinstance(model, HasPlugIns) else PlugIns()


_borrowing.register(NetworkOptions, of_network_var)


@_borrowing.register
def _of_latent_network(model: LatentOptions, panel: Panel, fitted: Posterior | None) -> PlugIns:
    return PlugIns(withheld=_LEARNED_EDGES) if model.switches else of_network_var(model, panel, fitted)


@singledispatch
def _correction(posterior: Posterior) -> Correction:
    return posterior.evidence_correction() if isinstance(posterior, Approximates) else Correction(0.0, 0.0)


@_correction.register
def _of_network_filter(posterior: OnlinePosterior) -> Correction:
    return Correction(0.0, 0.0 if posterior.family.is_gaussian else _LAPLACE_ERROR)


def charged_for(evidence: Evidence, model: Model, panel: Panel, fitted: Posterior | None = None) -> Evidence:
    """The `evidence`, less what the model owes for a fit to this panel."""
    rows = panel.transform.n_standardizing_steps(panel.values)
    first = panel if rows == len(panel.times) else panel.head(rows)
    plug_ins = _borrowing(model, first, fitted)
    charge = moments_charge(plug_ins, first) - plug_ins.log_jacobian
    if isinstance(fitted, Selects):
        charge -= fitted.selection_log_prior()
    return evidence.charged(float(charge), plug_ins.withheld, len(panel.times))


def fair_evidence(posterior: Posterior) -> Evidence | None:
    """Its own, unless that has not been charged yet, as in a file of an earlier release."""
    evidence = posterior.evidence
    if evidence is None or evidence.learned_rows:
        return evidence
    return charged_for(evidence.corrected(_correction(posterior)), posterior.model, posterior.panel, posterior)


def _with_evidence(posterior: Posterior, evidence: Evidence | None) -> Posterior:
    notes = list(posterior.notes)
    if evidence and evidence.withheld:
        notes.append(f"The evidence gives no Bayes factor: {evidence.withheld}.")
    elif evidence and abs(evidence.charge) > _NOTICEABLE:
        notes.append(
            f"The log evidence was {'lowered' if evidence.charge > 0 else 'raised'} by {abs(evidence.charge):,.1f} for "
            "the means, scales or parents that were read from the data. That is an approximation."
        )
    return replace(posterior, evidence=evidence, notes=list(dict.fromkeys(notes)))


def charged(posterior: Posterior) -> Posterior:
    """After a first fit."""
    return _with_evidence(posterior, fair_evidence(posterior))


def carried(before: Posterior, after: Posterior) -> Posterior:
    """After an update, which predicts the new rows from what was read earlier, and so owes nothing more."""
    paid = fair_evidence(before)
    if paid is None or after.evidence is None:
        return charged(after)
    evidence = after.evidence.corrected(Correction(paid.correction, paid.approximation_error))
    return _with_evidence(after, evidence.charged(paid.charge, paid.withheld, paid.learned_rows))
