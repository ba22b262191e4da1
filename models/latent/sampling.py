"""The latent network in PyMC, and its draws carried over new rows.

The network VAR is built on a rough fixed network. The difference that the latent one makes is then added to its
predictor, so the rough one shapes only the sampler's coordinates and the default priors' scale.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spillover.data.panel import Panel
from spillover.filters import softmax
from spillover.filters.compiled import Stopwatch
from spillover.models.base import Estimate, Extension, Plan
from spillover.models.latent.edges import Edges
from spillover.models.latent.options import LatentOptions
from spillover.models.network_var import record, sampling
from spillover.models.network_var.problem import Problem
from spillover.models.terms import NodeTerm, spread

_MANY_WEIGHTS = 5000  # past this, fewer draws are kept
_MOMENTS = ("mean", "sd", "probability")


class _NetworkColumn(NamedTuple):
    position: int
    values: np.ndarray  # (T, N) what each node contributes as a source
    rough: np.ndarray  # (T, N) the column under the problem's network
    nodes: Any  # 1 for the members of its group


def _network_columns(problem: Problem) -> list[_NetworkColumn]:
    layout, past = problem.layout, problem.layout.past(problem.start)
    terms = {
        k: each.term for k, each in enumerate(layout.columns) if isinstance(each.term, NodeTerm) and each.term.network
    }
    own, rough = np.empty((2, len(terms), problem.length, problem.nodes))
    for t, row in enumerate(layout.rows(problem.start, problem.panel.times[problem.start :])):
        for index, term in enumerate(terms.values()):
            own[index, t] = term.own(past)
            rough[index, t] = spread(row.networks["network"], own[index, t])
        past.push(problem.panel.values[row.position])
    return [
        _NetworkColumn(
            k, values, np.nan_to_num(column), 1.0 if layout.columns[k].nodes is None else layout.columns[k].nodes
        )
        for k, values, column in zip(terms, own, rough, strict=True)
    ]


def _rough_weights(edges: Edges) -> np.ndarray:
    """Each node's non-negative ridge regression on its candidates' lags, with a tenth of the weight spread evenly."""
    from scipy.optimize import nnls

    problem = Problem(edges.model.regression, edges.with_weights(np.ones(len(edges))))
    edges.require_feasible(problem.length)

    def centred(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num(values - np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1))

    lags, weights = centred(_network_columns(problem)[0].values), np.empty(len(edges))
    response = centred(np.log1p(problem.cells.response) if problem.family.is_count else problem.cells.response)
    for node in np.flatnonzero(edges.degree):
        own, design = edges.target == node, lags[:, edges.source[edges.target == node]]
        both = np.column_stack([response[:, node], design])
        both -= np.outer(lags[:, node], lags[:, node] @ both) / (lags[:, node] @ lags[:, node] or 1)
        ridge = np.sqrt(own.sum()) * design.std() * np.eye(own.sum())
        found = nnls(np.vstack([both[:, 1:], ridge]), np.append(both[:, 0], np.zeros(own.sum())))[0]
        weights[own] = 0.9 * found / (found.sum() or 1) + 0.1 / own.sum()
    return weights


def _walk_basis(knots: np.ndarray) -> np.ndarray:
    """(G, G - 1): turns standard normals into a random walk at the knots, less its mean. The columns are its
    principal components, which the data tell apart best."""
    centring = np.eye(len(knots)) - 1 / len(knots)
    variances, shapes = np.linalg.eigh(centring @ np.minimum.outer(knots, knots) @ centring)
    return shapes[:, 1:] * np.sqrt(variances[1:])


def _logits(edges: Edges, rows: int) -> Any:
    """(G, E), added to the model in context."""
    import pymc as pm

    from spillover.models import variables
    from spillover.models.ops import data

    knots, rank = edges.knots(rows), edges.model.rank
    values = {name: variables.hyperparameter(each, {}) for name, each in edges.parameters(rows).items()}
    size = len(edges) if rank is None else edges.nodes * rank
    logits = values["logit_sd"] * pm.Normal("logit_level", shape=(1, size))
    if len(knots) > 1:
        drift = data(_walk_basis(knots)) @ pm.Normal("logit_drift", shape=(len(knots) - 1, size))
        logits = logits + values["edge_drift_sd"] * drift
    if rank is not None:
        loading = pm.Normal("logit_loading", shape=(edges.nodes, rank))[edges.source] / np.sqrt(rank)
        logits = (logits.reshape((len(knots), edges.nodes, rank))[:, edges.target] * loading).sum(axis=-1)
    if len(edges.covariates):
        logits = logits + pm.Normal("edge_effect", 0, 2, dims="edge_covariate") @ data(edges.covariates)
    return logits


def _labels(edges: Edges, knots: np.ndarray, first_row: int) -> dict[str, list[str]]:
    nodes, times = edges.panel.nodes, edges.panel.times.astype(str)
    return {
        "knot": list(times[first_row + knots.astype(int)]),
        "edge": [
            f"{source} -> {target}" for source, target in zip(nodes[edges.source], nodes[edges.target], strict=True)
        ],
        "edge_covariate": list(edges.model.edge_covariates),
    }


def as_extension(model: LatentOptions, panel: Panel) -> tuple[Panel, Extension]:
    """The panel with the rough network, and the extension that replaces that by the latent one."""
    import pymc as pm

    from spillover.models import ops

    edges = Edges(model, panel)
    problem = Problem(model.regression, edges.with_weights(_rough_weights(edges)))
    knots = edges.knots(problem.length)

    def extend(graph: Any) -> Any:
        graph.add_coords({name: each for name, each in _labels(edges, knots, problem.start).items() if each})
        logits = edges.to_slots(pm.Deterministic("logits", _logits(edges, problem.length), dims=("knot", "edge")))
        return sum(
            graph["coefficients"][:, each.position, None]
            * (ops.mix(logits, knots, edges.slots, each.values) - ops.data(each.rough))
            * each.nodes
            for each in _network_columns(problem)
        )

    return problem.panel, extend


def plan(model: LatentOptions, panel: Panel, extend: Extension | None) -> Plan:
    watch, edges, added = Stopwatch(), Edges(model, panel), []
    with watch.running():
        rough, latent = as_extension(model, panel)

    def both(graph: Any) -> Any:
        term = latent(graph)
        added.append(None if extend is None else extend(graph))
        return term if added[0] is None else term + added[0]

    given = sampling.plan(model.regression, rough, both)

    def finish(posterior: xr.Dataset, rng: np.random.Generator) -> Estimate:
        logits = posterior["logits"]
        weights = logits.copy(data=np.array([edges.normalised(chain) for chain in logits.to_numpy()], dtype=np.float32))
        estimate = given.finish(posterior.drop_vars("logits").assign(log_weights=weights), rng)
        assert estimate.posterior is not None
        state = {"has_extra_term": added[0] is not None, "sampled_rows": estimate.posterior.sizes["time"]}
        return conclude(model, replace(estimate, state=estimate.state.assign(state)), estimate.posterior, panel)

    keep = [name for name in given.keep if name not in ("logit_level", "logit_drift", "logit_loading")]
    rows = len(given.model.coords["time"])
    labels = given.labels | _labels(edges, edges.knots(rows), len(panel.times) - rows)
    is_large = len(labels["knot"]) * len(edges) > _MANY_WEIGHTS
    settings = {"draws": 500 if is_large else 1000, "target_accept": 0.85}
    return Plan(given.model, keep, finish, labels, settings, given.seconds + watch.seconds, given.own_step)


def conclude(model: LatentOptions, earlier: Estimate, posterior: xr.Dataset, panel: Panel) -> Estimate:
    """Sum up the weights row by row. What the filter adds is then given their means."""
    edges, rows = Edges(model, panel), posterior.sizes["time"]
    knots = edges.knots(rows, int(earlier.state["sampled_rows"]))
    logits = edges.to_slots(record.flat_draws(posterior[["log_weights"]])["log_weights"])
    moments = softmax.moments(logits, knots, edges.slots, rows)
    moments = moments[:, edges.slot, edges.target].mT
    problem = Problem(model.regression, edges.with_weights(moments[0], earlier.first_row), record.scaling_of(earlier))
    estimate = sampling.conclude(problem, posterior)
    state: record.Arrays = {
        f"weight_{name}": (("time", "edge"), each) for name, each in zip(_MOMENTS, moments, strict=True)
    }
    state |= {"edge_source": (("edge",), edges.source), "edge_target": (("edge",), edges.target)}
    return replace(
        estimate,
        labels=estimate.labels | _labels(edges, knots, earlier.first_row),
        state=estimate.state.assign(state).assign(earlier.state[["has_extra_term", "sampled_rows"]]),
        notes=estimate.notes + edges.notes,
    )


def drift_sd(edges: Edges, estimate: Estimate, draws: dict[str, np.ndarray]) -> np.ndarray:
    """(draw, 1): the sd of a logit's step."""
    parameter = edges.parameters(int(estimate.state["sampled_rows"])).get("edge_drift_sd")
    return np.reshape(draws.get("edge_drift_sd", parameter.initial() if parameter else 0.0), (-1, 1))


def with_last_weights(edges: Edges, estimate: Estimate) -> Panel:
    return edges.with_weights(estimate.state["weight_mean"][int(estimate.state["sampled_rows"]) - 1].to_numpy())


def propose(
    model: LatentOptions, estimate: Estimate, posterior: xr.Dataset, panel: Panel, rng: np.random.Generator
) -> tuple[xr.Dataset, np.ndarray]:
    """The logits walk on by their prior, and the coefficients as under a known network."""
    edges, sampled, draws = Edges(model, panel), posterior.sizes["time"], record.flat_draws(posterior)
    rough = with_last_weights(edges, estimate)
    fresh = Problem(model.regression, rough, record.scaling_of(estimate), estimate.first_row + sampled)
    knots = edges.knots(sampled + fresh.length, sampled)[posterior.sizes["knot"] - 1 :]
    steps = np.sqrt(np.diff(knots))[:, None] * rng.standard_normal(
        (len(draws["log_weights"]), len(knots) - 1, len(edges))
    )
    walked = np.pad(drift_sd(edges, estimate, draws)[..., None] * steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    logits, columns = edges.normalised(draws["log_weights"][:, -1:] + walked), _network_columns(fresh)

    def shift(index: int, coefficients: np.ndarray) -> Any:
        slots, total = np.ascontiguousarray(edges.to_slots(logits[index])), 0.0
        for each in columns:  # the first knot stands one row before the new ones
            mixed = softmax.mix(
                slots, knots - knots[0], edges.slots, softmax.arranged(np.pad(each.values, ((1, 0), (0, 0))))
            )[0].T[1:]
            total = total + coefficients[:, each.position, None] * (mixed - each.rough) * each.nodes
        return total

    proposed, log_weights = sampling.propose(model.regression, estimate, posterior, rough, rng, shift)
    old = posterior["log_weights"]
    longer = np.concatenate([old, logits[:, 1:].reshape(*old.shape[:2], -1, len(edges))], axis=2, dtype=np.float32)
    return proposed.drop_vars("log_weights").assign(log_weights=(old.dims, longer)), log_weights
