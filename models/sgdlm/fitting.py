"""Fitting an SGDLM: choosing its discounts, and what its `Estimate` says about how the filter went."""

import itertools
from concurrent.futures import Executor
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from spillover.data.errors import counted, listing
from spillover.models.base import Estimate, Evidence
from spillover.models.sgdlm.equations import Equations
from spillover.models.sgdlm.run import Run
from spillover.models.sgdlm.setup import Barred, Setup, prepare

LEAST_SHARE = 0.1


def _evidence(
    equations: Equations, setup: Setup, seed: int, barred: Barred, end: int, discounts: tuple[float, float]
) -> float:
    return sum(row["log_evidence"] for row in Run.start(equations, setup, discounts, seed, barred).until(end).rows)


def train(
    equations: Equations, end: int, seed: int, executor: Executor | None, barred: Barred = None
) -> tuple[Run, xr.Dataset]:
    """Settle everything from the rows before `end`, and filter them. Also gives the grid of discounts."""
    model, setup = equations.model, prepare(equations, end, barred)
    grid = list(itertools.product(np.atleast_1d(model.discount), np.atleast_1d(model.volatility_discount)))
    scores = np.zeros(1)
    if len(grid) > 1:
        scores = np.array(
            list((executor.map if executor else map)(partial(_evidence, equations, setup, seed, barred, end), grid))
        )
    table = xr.Dataset(
        {"grid_discounts": (("grid", "grid_kind"), np.array(grid, dtype=float)), "grid_evidence": ("grid", scores)}
    )
    return Run.start(equations, setup, grid[scores.argmax()], seed, barred).until(end), table


def sampling_warnings(history: xr.Dataset, times: list[str], method: str) -> list[str]:
    found, labels = [], np.array(times)
    if (collapsed := history["effective_share"].to_numpy() < LEAST_SHARE).any():
        found.append(
            f"The weights collapsed (under {LEAST_SHARE:.0%} effective) at {listing(labels[collapsed])}. Use "
            "more samples (--samples), fewer parents, or a smaller prior variance for them."
        )
    if method == "exact" and (alarmed := history["alarmed"].to_numpy()).any():
        found.append(
            f"The determinant may change sign at {listing(labels[alarmed])}, where the closed form is then "
            "only an "
            "approximation. Use --recouple auto."
        )
    return found


def estimate_of(run: Run, history: xr.Dataset, grid: xr.Dataset) -> Estimate:
    equations, model, panel = run.equations, run.equations.model, run.equations.panel
    scores, cells = grid["grid_evidence"].to_numpy(), ~np.isnan(panel.values[equations.first_row :])
    total = history["log_evidence"].sum().item() + logsumexp(scores - scores.max()) - np.log(len(scores))
    method = "one-step densities of the decoupled filter" + ", averaged over the grid of discounts" * (len(scores) > 1)
    evidence = Evidence(
        float(total + panel.transform.log_jacobian(cells.sum(axis=0))),
        history["evidence_variance"].sum().item() ** 0.5,
        method,
    )
    notes = [
        "After each row the SGDLM's posterior is projected to one normal-gamma a series, which is an approximation."
    ]
    if panel.transform.centre is not None:
        notes.append("The coefficients and the noise refer to the standardised series.")
    if equations.given_parents() is None and model.parents != 0:
        notes.append("The parents were selected on these same rows, which flatters the evidence.")
    links = {(child, parent) for child, row in enumerate(run.state.parents.tolist()) for parent in row}
    if mutual := sum((parent, child) in links for child, parent in links) // 2:
        notes.append(
            f"In {counted(mutual, 'pair')}, two series are each other's parents. Read those two coefficients together: "
            "apart, their intervals are too narrow."
        )
    if imputed := int(history["imputed"].sum()):
        notes.append(f"Missing cells and lags were drawn from the model in {counted(imputed, 'row')}.")
    if panel.networks and model.parents is not None:
        notes.append("The panel's network was not used, because the model has its own parents.")
    state = history.assign(run.to_arrays()).assign(grid).assign(codes=(("node", "regressor"), equations.codes))
    warnings = sampling_warnings(history, list(panel.times[equations.first_row :].astype(str)), model.recouple)
    return Estimate(
        equations.first_row, {"coefficient": equations.coefficient_names}, state, None, evidence, notes, warnings
    )
