"""What a user should know about how the filter went, and how much its result owes to the prior."""

import numpy as np
import pandas as pd

from spillover.data.errors import counted, listing
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import Checkpoint, FilteredSteps, History, Run

LEAST_SHARE = 0.1  # the relative effective sample size below which importance weights count as collapsed


def notes(equations: Equations, steps: FilteredSteps) -> list[str]:
    model, panel = equations.model, equations.panel
    found = ["The posterior is approximate: after each time step it is projected to one normal-gamma for each series."]
    if panel.transform.centre is not None:
        found.append("The coefficients and the noise refer to the standardised series.")
    if equations.given_parents() is None and model.parents != 0:
        found.append("The parents were selected on the same data, so the evidence is penalised for that choice.")
    links = {(child, parent) for child, row in enumerate(steps.last.state.parents.tolist()) for parent in row}
    if mutual := sum((parent, child) in links for child, parent in links) // 2:
        found.append(
            f"In {counted(mutual, 'pair')}, two series are each other's parents. Read those two coefficients together: "
            "apart, their intervals are too narrow."
        )
    if imputed := int(steps.history.imputed.sum()):
        found.append(f"Missing values and lags were drawn from the model at {counted(imputed, 'time step')}.")
    if panel.networks and model.parents is not None:
        found.append("The panel's network was not used, because the model has its own parents.")
    return found


def sampling_warnings(history: History, times: pd.Index, recouple: str) -> list[str]:
    labels = times.astype(str)
    found = []
    if (collapsed := history.effective_share < LEAST_SHARE).any():
        found.append(
            f"The weights collapsed (under {LEAST_SHARE:.0%} effective) at {listing(labels[collapsed])}, so estimates "
            "there are noisy. Use more `samples`, fewer parents, or a smaller prior variance for them."
        )
    if recouple == "exact" and history.alarmed.any():
        found.append(
            f"The determinant may change sign at {listing(labels[history.alarmed])}, where the closed form is then "
            'only an approximation. Use `recouple="auto"`.'
        )
    return found


def of_sampling(history: History) -> dict[str, str]:
    shares = history.effective_share
    sampled = shares[~np.isnan(shares)]
    found = {"Time steps that were sampled": f"{len(sampled):,} of {len(shares):,}; the rest are in closed form"}
    if len(sampled):
        found["Smallest effective share of the samples"] = f"{sampled.min():.0%}"
    return found


def prior_sensitivity(run: Run, last: Checkpoint) -> np.ndarray:
    """(Q, P): how far the last coefficients move, in posterior sds, when a new `run` counts the prior twice."""
    prior = run.state.marginals
    run.checkpoint = run.checkpoint.with_marginals(prior._replace(scale=prior.scale / 2, dof=2 * prior.dof))
    run.until(last.position)
    once, twice = last.state, run.state
    sd = np.sqrt(np.einsum("qii->qi", once.marginals.scale))
    is_comparable = (sd > 0) & (twice.parents == once.parents).all(axis=1, keepdims=True)
    shift = np.abs(twice.marginals.mean - once.marginals.mean)
    return np.divide(shift, sd, out=np.zeros(sd.shape), where=is_comparable)
