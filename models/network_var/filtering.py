"""The filter engine: fit, carry forward, and draw from the stored moments."""

from dataclasses import replace

import numpy as np
import xarray as xr

from spillover.data.errors import listing
from spillover.data.panel import Panel
from spillover.filters import ahead
from spillover.filters.cells import Rows
from spillover.models.base import Estimate
from spillover.models.network_var import breaking, learning, record
from spillover.models.network_var.options import Options
from spillover.models.network_var.passes import OnlinePass, Smoother, refine, run_online
from spillover.models.network_var.problem import Problem
from spillover.models.network_var.remarks import remarks

_AVERAGE_DRAWS = 500
_WIDEST_LOG_SD = 2.5
_UNSETTLED = (
    "The filter's search for a mode did not settle, so its approximation may be poor. Fit by NUTS "
    "(method='nuts'), or hold more coefficients static."
)
_ROUGH_EVIDENCE = (
    "The weights of the integral over the hyperparameters collapsed, so the log evidence cannot be trusted. "
    "Hold more coefficients static, or fix state_sd."
)


def fit(model: Options, panel: Panel, rng: np.random.Generator) -> Estimate:
    problem = Problem(model, panel)
    ahead.start("filter", len(problem.states.column_of))
    counts = problem.used.sum(axis=0)
    if problem.evolution.breaks:
        learned = breaking.learn(problem, rng)
        online, found = breaking.run_online(problem, learning.afresh(learned.smoother.values), rng)
        estimate = _with_breaks(problem, online, breaking.arrays(problem, found), counts, rng)
        evidence = breaking.evidence(learned.smoother, online, estimate, rng)
    else:
        learned = learning.learn(problem)
        estimate = estimate_of(learned.online, learned.smoother, counts, learned.settled, rng)
        evidence = learning.evidence(learned, rng)
    evidence = replace(evidence, value=evidence.value + panel.transform.log_jacobian(counts))
    return replace(
        estimate, evidence=evidence, warnings=estimate.warnings + [_ROUGH_EVIDENCE] * (not evidence.is_trusted)
    )


def train(model: Options, panel: Panel, rng: np.random.Generator) -> Estimate:
    """The hyperparameters alone."""
    problem = Problem(model, panel)
    learned = breaking.learn(problem, rng) if problem.evolution.breaks else learning.learn(problem)
    state = xr.Dataset(record.of_settings(learned.smoother))
    return Estimate(problem.start, problem.labels, state, warnings=[] if learned.settled else [_UNSETTLED])


def advance(model: Options, estimate: Estimate, panel: Panel, rng: np.random.Generator) -> Estimate:
    """Filter the new rows only, with the hyperparameters as they were; then smooth all rows again."""
    state, values, scaling = estimate.state, record.values_of(estimate), record.scaling_of(estimate)
    fresh = Problem(model, panel, scaling, estimate.first_row + state.sizes["time"])
    if fresh.evolution.breaks:
        new, found = breaking.run_online(fresh, values, rng, breaking.histories_of(estimate))
    else:
        last = state["last_filtered_mean"].to_numpy(), state["last_filtered_covariance"].to_numpy()
        new = run_online(fresh, values, fresh.states.dynamics(values, fresh.length, after=last))
    problem, counts = Problem(model, panel, scaling), fresh.used.sum(axis=0)
    rows = Rows(*map(np.concatenate, zip(record.rows_of(estimate, "online"), new.rows, strict=True)))
    if "cell_variance" in values:
        new.values["cell_variance"] = np.vstack([values["cell_variance"], new.values["cell_variance"]])
    used = state["cells_used"].to_numpy() + counts
    if fresh.evolution.breaks:
        arrays = breaking.arrays(fresh, found, earlier=state)
        advanced = _with_breaks(problem, new._replace(rows=rows), arrays, used, rng)
    else:
        whole = Smoother(problem, new.values, rows)
        smoothed, settled = refine(problem, new.values, rows, whole.dynamics)
        online = new._replace(rows=rows, filtered=whole.solution.filtered)
        advanced = estimate_of(
            online, Smoother(problem, new.values, smoothed), used, settled and not new.unsettled, rng
        )
    assert estimate.evidence
    gained = float(new.row_evidence.sum()) + panel.transform.log_jacobian(counts)
    evidence = replace(estimate.evidence, value=estimate.evidence.value + gained)
    lasting = [warning for warning in estimate.warnings if warning in (_UNSETTLED, _ROUGH_EVIDENCE)]
    return replace(advanced, evidence=evidence, warnings=list(dict.fromkeys(lasting + advanced.warnings)))


def _with_breaks(
    problem: Problem, online: OnlinePass, filtered: record.Arrays, cells_used: np.ndarray, rng: np.random.Generator
) -> Estimate:
    """A path with breaks is not Gaussian, so its smoother samples, and the estimate keeps the draws."""
    smoother, draws = breaking.smooth(problem, online, rng)
    state = record.common(smoother, online.filtered, cells_used) | record.of_rows("online", online.rows)
    notes, warnings = remarks(smoother, int(cells_used.sum()))
    notes += breaking.approximations(problem)
    warnings += [_UNSETTLED] * bool(online.unsettled) + breaking.disagreement(draws)
    state |= filtered | record.of_draws(draws)
    return Estimate(problem.start, problem.labels, xr.Dataset(state), notes=notes, warnings=warnings)


def estimate_of(
    online: OnlinePass, smoother: Smoother, cells_used: np.ndarray, settled: bool, rng: np.random.Generator
) -> Estimate:
    problem, filtered = smoother.problem, online.filtered
    state = (
        record.common(smoother, filtered, cells_used)
        | record.of_moments(problem, "smoothed", smoother.moments())
        | record.of_rows("online", online.rows)
        | record.of_rows("refined", smoother.rows)
        | {
            "average_draws": (
                ("sample", "coefficient"),
                problem.coefficients(smoother.draw(_AVERAGE_DRAWS, rng)[0]).mean(axis=1),
            ),
            "last_filtered_mean": ("state", filtered.mean[-1]),
            "last_filtered_covariance": (("state", "state_2"), filtered.covariance[-1]),
        }
    )
    notes, warnings = remarks(smoother, int(cells_used.sum()))
    if any(each.is_free for each in problem.parameters(online=True).values()):
        notes.append("The filter's intervals take the learned hyperparameters as known; NUTS does not.")
    if not problem.is_gaussian:
        notes.append("For this family the filter is a Laplace approximation; NUTS is exact.")
    warnings += [] if settled else [_UNSETTLED]
    if (vague := problem.layout.is_logged & (state["smoothed_sd"][1].max(axis=0) > _WIDEST_LOG_SD)).any():
        warnings.append(
            f"At times the data say almost nothing of {listing(np.array(problem.layout.names)[vague])}, so the "
            "filter's log-normal approximation overstates the mean and the upper bound. Hold it static "
            "(--static), drop it, or choose the mean-reverting evolution."
        )
    return Estimate(problem.start, problem.labels, xr.Dataset(state), notes=notes, warnings=warnings)


def smoother_of(model: Options, estimate: Estimate, panel: Panel) -> Smoother:
    problem = Problem(model, panel, record.scaling_of(estimate))
    return Smoother(problem, record.values_of(estimate), record.rows_of(estimate, "refined"))


def draw(model: Options, estimate: Estimate, panel: Panel, count: int, rng: np.random.Generator) -> xr.Dataset:
    if (drawn := record.draws_of(estimate)) is not None:
        return record.some_draws(drawn, count, rng)
    smoother = smoother_of(model, estimate, panel)
    paths, effects = smoother.draw(count, rng)
    return record.as_draws({"coefficients": smoother.problem.coefficients(paths), **effects}, ("draw",))
