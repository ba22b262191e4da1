"""The NUTS engine's side of the model: what to sample, how to finish it, and how to carry it forward."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.filters import ahead, transport
from spillover.filters.cells import Rows, log_likelihood, predictor_moments
from spillover.filters.compiled import Stopwatch
from spillover.filters.kalman import Dynamics, solve
from spillover.filters.laplace import lift, loading
from spillover.models.base import Estimate, Extension, Plan
from spillover.models.network_var import breaking, record
from spillover.models.network_var.gaussian import GaussianRows
from spillover.models.network_var.layout import Layout
from spillover.models.network_var.learning import expected_squares, run_passes
from spillover.models.network_var.options import Options
from spillover.models.network_var.passes import refine, run_online
from spillover.models.network_var.pilot import log_sd_by_row
from spillover.models.network_var.problem import Problem
from spillover.models.network_var.remarks import remarks
from spillover.models.priors import Values

_WIDE = 200  # states over all rows
_SAMPLE_DIMS = ("chain", "draw")


def plan(model: Options, panel: Panel, extend: Extension | None) -> Plan:
    Layout(model, panel).require_samplable(is_integrated=model.family == "gaussian" and extend is None)
    watch = Stopwatch()
    with watch.running():
        problem = Problem(model, panel)
    ahead.start("marginal" if problem.is_gaussian and extend is None else "transported", len(problem.states.column_of))
    from spillover.models.network_var.graph import Graph

    graph = Graph(problem, fast=True, extend=extend)
    own_step = graph.own_step() if graph.is_conditional else None
    names = [variable.name for variable in graph.model.free_RVs + graph.model.deterministics]
    helpers = {
        "path",
        "path_noise",
        "volatility_noise",
        *(f"{name}_standard" for name in ("node_noise", *problem.effects)),
    }

    def finish(posterior: xr.Dataset, rng: np.random.Generator) -> Estimate:
        if graph.is_marginal:
            posterior = posterior.assign(_draw_paths(problem, posterior, rng))
        else:
            last = posterior["last_state"]
            posterior = posterior.assign(last_state=last.rename({last.dims[-1]: "state"}))
        estimate = conclude(problem, breaking.completed(problem, posterior) if own_step else posterior)
        return replace(estimate, state=estimate.state.assign(has_extra_term=graph.extra_term is not None))

    keep = [name for name in names if name not in helpers]
    # Paths drawn afterwards are independent. Sampled ones are not, and the largest R-hat of thousands is judged.
    # Hundreds of near-normal coordinates keep the steps short anyway, and are crossed fastest at a low acceptance.
    is_near_normal = extend is None and not (problem.effects or problem.noise.by_node or problem.layout.additive)
    is_wide = not graph.is_marginal and problem.length * len(problem.states.column_of) >= _WIDE
    settings = {
        "draws": 1000 if graph.is_marginal else 1500,
        "target_accept": 0.65 if is_near_normal and is_wide else 0.85,
    }
    if own_step:
        settings = {"draws": 1000, "target_accept": 0.8}
    seconds = watch.seconds + graph.pilot.watch.seconds
    return Plan(graph.model, keep, finish, problem.labels, settings, seconds, own_step)


def hyperparameter_draws(problem: Problem, posterior: xr.Dataset) -> Values:
    """The model's own values but for the path, fixed ones too, with one entry a draw."""
    draws, count = record.flat_draws(posterior), posterior.sizes["chain"] * posterior.sizes["draw"]
    parameters = problem.parameters(online=False)
    fixed = {name: np.repeat(each.initial()[None], count, axis=0) for name, each in parameters.items()}
    return fixed | {name: draws[name] for name in (*parameters, *problem.effects, "node_noise") if name in draws}


def _one(draws: Values, index: int) -> Values:
    return {name: values[index, ...] for name, values in draws.items()}


def _path_variables(problem: Problem, paths: np.ndarray, like: xr.Dataset) -> xr.Dataset:
    paths = paths.reshape(like.sizes["chain"], like.sizes["draw"], *paths.shape[1:])
    return record.as_draws(
        {"coefficients": problem.coefficients(paths), "last_state": paths[:, :, -1].copy()}, _SAMPLE_DIMS
    )


def _draw_paths(problem: Problem, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """One exact path for each draw of the hyperparameters."""
    rows, draws = GaussianRows(problem), hyperparameter_draws(problem, posterior)
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    paths = np.empty((count, problem.length, len(problem.states.column_of)))
    for index in range(count):
        values = _one(draws, index)
        information, potential, _ = rows(values)
        paths[index] = transport.draw_paths(
            information, potential, problem.states.dynamics(values, problem.length), 1, rng
        )[0]
    return _path_variables(problem, paths, posterior)


def _medians(draws: Values) -> Values:
    return {name: np.asarray(np.median(values, axis=0)) for name, values in draws.items()}


def conclude(problem: Problem, posterior: xr.Dataset) -> Estimate:
    """Add what the filter can tell at the posterior medians: filtered moments, and which coefficients move."""
    values, breaks = _medians(hyperparameter_draws(problem, posterior)), {}
    if problem.evolution.breaks:
        online, found = breaking.run_online(problem, values, np.random.default_rng(0))
        values["break_share"] = posterior["is_break"].mean(_SAMPLE_DIMS).to_numpy()
        smoother, breaks = run_passes(problem, values).smoother, breaking.arrays(problem, found)
    else:
        online, smoother, _ = run_passes(problem, values)
    state = xr.Dataset(record.common(smoother, online.filtered, problem.used.sum(axis=0)) | breaks)
    notes, warnings = remarks(smoother, int(problem.used.sum()))
    return Estimate(problem.start, problem.labels, state, posterior, None, notes, warnings)


def require_no_extra_term(estimate: Estimate, action: str) -> None:
    if estimate.state.get("has_extra_term", False):
        raise InputError(
            f"This fit's extension adds a term whose future values are unknown, so it cannot be {action}. "
            "Give the term as a covariate, or work on the PyMC model from build()."
        )


def _approximate(fresh: Problem, values: Values, last: np.ndarray) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Gaussian rows for the new cells, and under stochastic volatility the same for their log sds."""
    spread = np.atleast_2d(np.cov(last.T, bias=True))
    dynamics = fresh.states.dynamics(values, fresh.length, after=(last.mean(axis=0), spread))
    to_columns, information, log_sd = loading(fresh.states.column_of), np.zeros(0), np.zeros(0)
    if fresh.noise.by_time:
        values = values | {"noise_sd": values["noise_sd"][-1]}
    for _ in range(4 if fresh.noise.by_time else 1):
        rows = refine(fresh, values, run_online(fresh, values, dynamics).rows, dynamics).rows
        if fresh.noise.by_time and fresh.used.any():
            mean, covariance = solve(*lift(rows, fresh.states.column_of), dynamics).smoothed
            moments = mean @ to_columns, to_columns.T @ covariance @ to_columns
            squares = expected_squares(fresh, values, predictor_moments(fresh.cells_with(values), *moments))
            information, log_sd = log_sd_by_row(squares / values["node_noise"] ** 2, values)
            values = values | {"noise_sd": np.exp(log_sd)}
        elif fresh.noise.by_time:
            information = log_sd = np.zeros(fresh.length)
    return rows, information, log_sd


def propose(
    model: Options,
    estimate: Estimate,
    posterior: xr.Dataset,
    panel: Panel,
    rng: np.random.Generator,
    shift: Callable[[int, np.ndarray], np.ndarray] | None = None,
) -> tuple[xr.Dataset, np.ndarray]:
    """Continue each draw's path over the new rows from a Gaussian approximation, and weigh it exactly. `shift`
    gives what a draw, with these coefficients, adds to the predictor."""
    require_no_extra_term(estimate, "updated")
    fresh = Problem(model, panel, record.scaling_of(estimate), estimate.first_row + posterior.sizes["time"])
    flat = record.flat_draws(posterior)
    draws, last = hyperparameter_draws(fresh, posterior), flat["last_state"]
    rows, information, log_sd = _approximate(fresh, _medians(draws), last)
    lifted, to_columns = lift(rows, fresh.states.column_of), loading(fresh.states.column_of)
    volatility_rows = information.reshape(-1, 1, 1), (information * log_sd).reshape(-1, 1)
    paths, noise_sd = np.empty((len(last), fresh.length, last.shape[1])), np.empty((len(last), fresh.length))
    log_weights, is_break = np.zeros(len(last)), np.zeros((*noise_sd.shape, fresh.layout.moves.sum()), dtype=bool)
    for index, state in enumerate(last):
        values = _one(draws, index)
        if fresh.noise.by_time:
            steps = np.full((fresh.length, 1), values["volatility_sd"])
            walk = Dynamics(np.ones(1), steps, np.log(values["noise_sd"][-1:]), np.zeros((1, 1)))
            logs, log_weights[index] = transport.propose_path(*volatility_rows, walk, rng)
            values["noise_sd"] = noise_sd[index] = np.exp(logs[:, 0])
        dynamics = fresh.states.dynamics(values, fresh.length, after=(state, np.zeros((len(state),) * 2)))
        if fresh.evolution.breaks:
            last_step = flat["last_step"][index]
            paths[index], is_break[index], log_ratio = breaking.propose(fresh, values, lifted, dynamics, last_step, rng)
        else:
            paths[index], log_ratio = transport.propose_path(*lifted, dynamics, rng)
        columns = paths[index] @ to_columns
        if shift:
            values["shift"] = shift(index, fresh.coefficients(paths[index]))
        log_weights[index] += log_ratio + log_likelihood(fresh.expand(values, columns), columns)
    new = _path_variables(fresh, paths, posterior)
    if fresh.noise.by_time:
        new["noise_sd"] = ((*_SAMPLE_DIMS, "time"), noise_sd.reshape(new["coefficients"].shape[:3]))
    if fresh.evolution.breaks:
        new["is_break"] = (posterior["is_break"].dims, is_break.reshape(*new["coefficients"].shape[:3], -1))
    timed = [name for name in posterior if "time" in posterior[name].dims]
    if stranded := [str(name) for name in timed if name not in new]:
        raise InputError(f"The extension's '{stranded[0]}' varies over time and cannot be carried on. Fit again.")
    longer = xr.concat([posterior[timed], new[timed]], "time")
    posterior = posterior.drop_vars(timed).assign(longer).assign(last_state=new["last_state"])
    return breaking.completed(fresh, posterior) if fresh.evolution.breaks else posterior, log_weights
