"""A pass of a filter as an `Estimate`, with its notes and warnings, and back again."""

import numpy as np
import pandas as pd
import xarray as xr

from spillover.data.errors import counted, listing
from spillover.data.panel import Panel
from spillover.filters.walks.walk import Belief
from spillover.models.base import Estimate, Evidence
from spillover.models.noises import unequal_scales
from spillover.models.spatial import passes, prediction
from spillover.models.spatial.layout import Layout
from spillover.models.spatial.learning import HYPERPARAMETERS, ROW_SUM_VARIANCE, Learned
from spillover.models.spatial.options import SAMPLED, Options
from spillover.models.spatial.prediction import Spread, Standpoint
from spillover.models.spatial.problem import Problem

_PERSISTENT, _ALIKE, _FEWEST_FOUNDERS, _MEMBERS_PER_WEIGHT = 0.5, 0.999, 30, 15
MARGINS = ("mean", "sd", "probability")


def estimate_of(learned: Learned, method: str, seed: int) -> Estimate:
    problem, layout = learned.problem, learned.problem.layout
    track = passes.run(problem, method, np.random.default_rng(seed))
    (forecast, nowcast, nowcast_sd), spread = prediction.hindsight(problem, track.coordinates)
    target, source = np.nonzero(layout.allowed)
    arrays: dict = {
        "edge_source": ("edge", source),
        "edge_target": ("edge", target),
        "centre": ("node", problem.centre),
        "last_lag": ("node", problem.lags[-1]),
        "last_mean": (("block", "slot"), track.last.mean),
        "last_covariance": (("block", "slot", "other_slot"), track.last.covariance),
        "error_covariance": (("node", "other_node"), spread.covariance),
        "log_evidence": track.log_evidence,
        "forecast": (("time", "node"), forecast),
        "nowcast": (("time", "node"), nowcast),
        "nowcast_sd": (("time", "node"), nowcast_sd),
        "occam": learned.occam,
        "is_settled": int(learned.is_settled),
        "seed": seed,
        **problem.values,
    }
    arrays |= {
        name: (("iteration" if name == "bound" else "time",)[: each.ndim], each)
        for name, each in track.diagnostics.items()
    }
    for given, margins in (("filtered", track.filtered), ("smoothed", track.smoothed)):
        for name, each in zip(MARGINS, passes.weights(problem, method, margins), strict=True):
            arrays[f"{given}_weight_{name}"] = ("time", "edge"), each
        mean, variance = (each[:, 2 * len(source) :].copy() for each in margins)
        if problem.model.order is None and problem.model.prior_mean is None and not layout.mixed:
            variance[:, 0] = _with_free_mean(problem, variance[:, 0])
        arrays[f"{given}_mean"], arrays[f"{given}_sd"] = (
            (("time", "coefficient"), mean),
            (("time", "coefficient"), np.sqrt(variance)),
        )
    state = xr.Dataset(arrays, attrs={"method": method})
    names = ["mean_row_sum", *(f"share[{name}]" for name in problem.model.basis)]
    names += [f"own_lag1[{node}]" for node in problem.panel.nodes] * problem.model.own_lag
    return Estimate(
        problem.first_row,
        {"coefficient": names},
        state,
        evidence=_evidence(problem, method, state),
        notes=_notes(problem, method),
        warnings=_data_warnings(problem) + _filter_warnings(problem, method, state),
    )


def _with_free_mean(problem: Problem, variance: np.ndarray) -> np.ndarray:
    """The row sum's variance if its prior mean, which was learned, is not taken as known."""
    at = 2 * len(problem.layout.reverse)
    first, step = (
        problem.layout.variances(each)[at] for each in (problem.walk.start.covariance, problem.walk.step_covariance)
    )
    prior = first + step * np.arange(1, len(variance) + 1)
    return 1 / (np.fmax(1 / variance - 1 / prior, 0) + 1 / (prior + ROW_SUM_VARIANCE))


def problem_of(model: Options, estimate: Estimate, panel: Panel, hidden: np.ndarray | None = None) -> Problem:
    state = estimate.state
    layout = Layout.of(model, panel, by_target=state.sizes["block"] > 1)
    values = {name: float(state[name]) for name in HYPERPARAMETERS}
    return Problem(model, panel, layout, values, state["centre"].to_numpy(), hidden)


def standpoint_of(model: Options, estimate: Estimate, panel: Panel) -> Standpoint:
    """After the last row."""
    mean, covariance, lag, errors = (
        estimate.state[name].to_numpy() for name in ("last_mean", "last_covariance", "last_lag", "error_covariance")
    )
    return Standpoint(problem_of(model, estimate, panel), Belief(mean, covariance), lag, Spread(errors, 1))


def _evidence(problem: Problem, method: str, state: xr.Dataset) -> Evidence:
    value = float(state["log_evidence"] + state["occam"])
    value += problem.panel.transform.log_jacobian((~np.isnan(problem.rows)).sum(axis=0))
    se, words = 0.0, f"one-step densities of the {method} filter"
    if method == "likelihood":
        words = "Laplace's approximation along the smoothed path"
    elif problem.model.order is not None:
        words = f"a pseudo-likelihood, of each series given the others in its row: {words}"
    if "founders" in state:  # the estimate is a mean over the first particles' families
        se = state["founders"].item() ** -0.5
        if state["founders"] < _FEWEST_FOUNDERS:  # then only another filter can show how far off it is
            se = max(se, abs(float(state["gaussian_evidence"] - state["log_evidence"])))
    se = float(state.get("ensemble_error", se))
    words += ", integrated over the hyperparameters by Laplace's approximation" * bool(state["occam"])
    return Evidence(value, se, words, is_pseudo=problem.model.order is not None)


def _notes(problem: Problem, method: str) -> list[str]:
    model, panel, missing = problem.model, problem.panel, int(np.isnan(problem.panel.values).sum())
    unused = [name for name in panel.networks if name not in (*model.basis, model.candidates)] + list(panel.covariates)
    notes = {
        "Series that move together within a row hardly show which drives which. Read an edge together with its "
        "reverse: the probability is that their sum has the sign of its mean.": not (model.symmetric or model.basis),
        "The intervals are approximate, and take the hyperparameters as known.": True,
        "The sparse prior shapes the weights and rho, but not the mean row sum or the forecasts.": passes.is_sparse(
            problem, method
        ),
        "Checks, comparisons and backtests use the Gaussian filter of the same model.": method in SAMPLED,
        "At this size each row of W has a covariance of its own, which is an approximation.": problem.is_doubled,
        "The regression form (M1) has the row on both sides. Its weights are biased, their intervals miss too "
        "often, and its forecasts use only the own lags and the covariance of past errors.": model.order is not None,
        "Each weight was smoothed on its own, which is an approximation.": method in SAMPLED,
        "Variational SMC is tuned on all rows, so its filtered weights have seen them too.": method == "variational",
        f"{counted(missing, 'missing cell')} left unscored. As a regressor or a lag, each is its nowcast, or its "
        "series' centre in the first row.": missing and (model.own_lag or model.order is not None),
        f"Not used by this model: {listing(unused)}.": unused,
    }
    return [note for note, applies in notes.items() if applies]


def _data_warnings(problem: Problem) -> list[str]:
    frame = pd.DataFrame(problem.panel.values, columns=problem.panel.nodes)
    spread, found = frame.std(), unequal_scales(problem.panel.values, problem.panel.nodes)
    standard = (frame - frame.mean()) / spread
    if not problem.model.own_lag and (memory := (standard * standard.shift()).mean().median()) > _PERSISTENT:
        found.append(
            f"The typical series has an autocorrelation of {memory:.2f}, so shared trends will pass for ties, and "
            "the intervals are too narrow. Difference the series (--transform), or add --own-lag."
        )
    overlap = np.where(problem.layout.allowed, problem.overlap, np.inf)
    if overlap.min() < len(problem.rows) / 2 and not problem.layout.mixed:
        first, second = np.unravel_index(overlap.argmin(), overlap.shape)
        found.append(
            f"'{frame.columns[first]}' and '{frame.columns[second]}' are seen together on {overlap.min():.0f} of "
            f"{len(problem.rows)} rows. Weights that the data leave free make up for the shared noise variance, and "
            "can pass for ties. Exclude the short series, or fit the rows that all share."
        )
    for first, second in np.argwhere(np.triu(frame.corr(min_periods=5).abs().to_numpy() > _ALIKE, 1))[:1]:
        found.append(
            f"'{frame.columns[first]}' and '{frame.columns[second]}' nearly repeat each other, which makes I - W "
            "all but singular. Exclude one."
        )
    return found


def _filter_warnings(problem: Problem, method: str, state: xr.Dataset) -> list[str]:
    found, weights = [], np.zeros(problem.layout.allowed.shape)
    weights[problem.layout.allowed] = state["filtered_weight_mean"][-1]
    if (radius := np.linalg.eigvals(weights).real.max()) >= 1:
        remedy = (
            "Difference the series. If they grow calmer or wilder over time, the weights take that up: fix a small "
            "--state-sd, or fit a steadier period. If it is only just past 1, try --no-sparse."
        )
        found.append(
            f"The last W has an eigenvalue of {radius:.3f}, so I - W is past being singular, and W cannot be read as "
            f"spillovers that die out. {remedy if method == 'likelihood' else 'Use the likelihood filter.'}"
        )
    if "founders" in state and state["founders"] < _FEWEST_FOUNDERS:
        found.append(
            f"The particles collapsed: all descend from about {state['founders'].item():.0f} of the first "
            f"{problem.model.particles:,}. The sds are far too small and the evidence is only a lower bound. Use the "
            "likelihood filter, or far fewer weights (--basis)."
        )
    if method == "ensemble" and problem.model.particles < _MEMBERS_PER_WEIGHT * state.sizes["slot"]:
        found.append(
            f"An ensemble of {problem.model.particles:,} is too small for {state.sizes['slot']:,} weights, and its "
            f"sds will collapse. Take {_MEMBERS_PER_WEIGHT} members a weight (--particles), or the extended filter."
        )
    if not state["is_settled"]:
        found.append(
            "The search for the hyperparameters did not settle, so the model may not suit these data. Difference "
            "and standardise the series, or fix state_sd and noise_sd."
        )
    return found
