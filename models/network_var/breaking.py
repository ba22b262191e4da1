"""What both engines do differently when the coefficients break: learn, filter online, smooth, carry draws on."""

import numpy as np
import xarray as xr

from spillover.filters import laplace
from spillover.filters.breaks import indicators, online, steps
from spillover.filters.breaks.law import MIXTURE
from spillover.filters.breaks.online import Filtered, Histories
from spillover.filters.compiled import in_threads
from spillover.filters.kalman import Dynamics
from spillover.models.base import Estimate, Evidence
from spillover.models.breaks import Chain
from spillover.models.evolutions import MOVING, STEP_PARAMETERS, LaggedThreshold, Mixture
from spillover.models.hyperparameters import Block
from spillover.models.network_var import passes, record
from spillover.models.network_var.learning import Learned, Round, afresh, run_passes
from spillover.models.network_var.passes import OnlinePass, Smoother
from spillover.models.network_var.problem import Problem
from spillover.models.priors import Values

HISTORIES, _FEW_HISTORIES, _EVIDENCE_DRAWS = 1000, 30, 100
_ROUNDS, _ROUND_LENGTH = 6, 30
_CHAINS, _TUNE, _DRAWS = 2, 60, 500  # of the smoother
_TRIES = 50
_LARGEST_DISAGREEMENT = 0.3  # between the smoother's chains, in the probability of a break within a row


def _stacked(draws: list[Values]) -> Values:
    return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}


def _settled_on(chain: Chain, smoother: Smoother) -> Values:
    """The smoother's values, with the steps' hyperparameters and the breaks' shares from a short run."""
    draws = _stacked([chain.advance(smoother.lifted) for _ in range(_ROUND_LENGTH)][_ROUND_LENGTH // 3 :])
    medians = {name: np.asarray(np.median(draws[name], axis=0)) for name in draws.keys() & STEP_PARAMETERS}
    return smoother.values | medians | {"break_share": draws["is_break"].mean(axis=0)}


def learn(problem: Problem, rng: np.random.Generator) -> Learned:
    """Stochastic EM: sample the breaks given the rows, then expand the rows and improve the rest given the breaks."""
    parameters = problem.parameters(online=True)
    learned = run_passes(problem, {name: each.initial() for name, each in parameters.items()})
    chain = Chain(problem.states, parameters, problem.length, _ROUNDS * _ROUND_LENGTH, rng)
    for _ in range(_ROUNDS):
        values = _settled_on(chain, learned.smoother)
        current = Round(Smoother(problem, values, learned.smoother.rows), parameters)
        improved = current.improved() | {
            each.name: current.drift().mode()[each.name] for each in current.drift().parameters
        }
        learned = run_passes(problem, afresh(improved) | {"break_share": values["break_share"]})
    return learned


def run_online(
    problem: Problem, values: Values, rng: np.random.Generator, before: Histories | None = None
) -> tuple[OnlinePass, Filtered]:
    """The mixture Kalman filter. Rows that are not Gaussian are expanded twice: with the breaks spread evenly, and
    again where the first pass put them. No row sees a later one."""
    states, after = problem.states, None
    values = {name: value for name, value in values.items() if name != "break_share"}
    if before is not None:
        mean = before.weight @ before.mean
        apart = before.mean - mean
        after = mean, np.tensordot(before.weight, before.covariance, 1) + (before.weight * apart.T) @ apart
    law = states.law(values, ready=before is not None)
    shares: Values = {}
    for _ in range(1 if problem.is_gaussian and "pooling" not in values else 2):
        dynamics = states.dynamics(values | shares, problem.length, after)
        expanded = passes.run_online(problem, values, dynamics)
        rows = laplace.lift(expanded.rows, states.column_of)
        found = online.run(*rows, dynamics.transition, law, before or online.start(dynamics), HISTORIES, rng)
        shares = {"break_share": np.maximum(found.recent[:, states.moves], values["break_rate"])}
    evidence = found.log_normaliser + expanded.rows.intercept + expanded.rows.normaliser
    return expanded._replace(filtered=found.moments, row_evidence=evidence), found


def arrays(problem: Problem, found: Filtered, earlier: xr.Dataset | None = None) -> record.Arrays:
    """What is kept of the online filter, after the `earlier` rows if it carried on."""
    moves = problem.states.moves
    timed = record.of_moments(problem, "filtered", found.moments) | {
        "filtered_break": (("time", MOVING), found.probability[:, moves]),
        "filtered_recent_break": (("time", MOVING), found.recent[:, moves]),
    }
    if earlier is not None:
        timed = {name: (dims, np.vstack([earlier[name], array])) for name, (dims, array) in timed.items()}
    dims = ("history", "state", "state_2")
    return timed | {f"history_{name}": (dims[: each.ndim], each) for name, each in found.last._asdict().items()}


def histories_of(estimate: Estimate) -> Histories:
    return Histories(*(np.array(estimate.state[f"history_{name}"]) for name in Histories._fields))


def smooth(problem: Problem, filtered: OnlinePass, rng: np.random.Generator) -> tuple[Smoother, xr.Dataset]:
    """Draws of the path, the breaks and their hyperparameters, given rows expanded about the smoothed path."""
    parameters, smoother = problem.parameters(online=True), Smoother(problem, filtered.values, filtered.rows)
    pilot = Chain(problem.states, parameters, problem.length, _TUNE, rng)
    for _ in range(1 if problem.is_gaussian else 3):
        values = smoother.values | {"break_share": _settled_on(pilot, smoother)["break_share"]}
        dynamics = problem.states.dynamics(values, problem.length)
        smoother = Smoother(problem, values, passes.refine(problem, values, smoother.rows, dynamics).rows)

    def sample(stream: np.random.Generator) -> Values:
        chain = Chain(problem.states, parameters, problem.length, _TUNE, stream)
        return _stacked([chain.advance(smoother.lifted) for _ in range(_TUNE + _DRAWS)][_TUNE:])

    draws = _stacked(in_threads(sample, rng.spawn(_CHAINS)))
    named = {name: draws[name] for name in ("is_break", *(each.name for each in pilot.free))}
    named |= {"coefficients": problem.coefficients(draws["path"]), "last_state": draws["path"][:, :, -1]}
    return smoother, completed(problem, record.as_draws(named, ("chain", "draw")))


def completed(problem: Problem, draws: xr.Dataset) -> xr.Dataset:
    """With what follows from the draws: the number of breaks, the last step, and the lagged rule's threshold."""
    last = draws["coefficients"].isel(time=[-2, -1]).to_numpy().copy()
    last[..., problem.layout.is_logged] = np.log(last[..., problem.layout.is_logged])
    step = (last[:, :, 1] - last[:, :, 0]) @ np.linalg.inv(problem.scaling.basis).T / problem.scaling.scale
    found = {"breaks": draws["is_break"].sum("time").to_numpy(), "last_step": step[..., problem.layout.moves]}
    if isinstance(problem.evolution, LaggedThreshold):
        values = {
            name: np.asarray(draws.get(name, each.initial())) for name, each in problem.parameters(online=True).items()
        }
        found["threshold"] = problem.evolution.threshold(values) + np.zeros(found["breaks"].shape)
    return draws.assign(record.as_draws(found, ("chain", "draw"))).assign(is_break=draws["is_break"] > 0)


def evidence(smoother: Smoother, filtered: OnlinePass, estimate: Estimate, rng: np.random.Generator) -> Evidence:
    """The mixture filter's evidence is unbiased, so it can be averaged over the steps' hyperparameters."""
    draws = record.draws_of(estimate)
    assert draws is not None
    problem, rows = smoother.problem, laplace.lift(filtered.rows, smoother.problem.states.column_of)
    parameters, start = problem.parameters(online=True), online.start(smoother.dynamics)

    def log_likelihood(values: Values) -> float:
        law = problem.states.law(values)
        return online.run(*rows, smoother.dynamics.transition, law, start, _FEW_HISTORIES, rng).log_normaliser.sum()

    block = Block.of(
        [each for each in parameters.values() if each.name in STEP_PARAMETERS], log_likelihood, smoother.values
    )
    integral, final = block.integrate_near(record.flat_draws(draws), _EVIDENCE_DRAWS, rng), Round(smoother, parameters)
    rest = sum(each.laplace() for each in (final.drift(), *final.cell_blocks().values()))
    total = integral.log_value + filtered.rows.intercept.sum() + filtered.rows.normaliser.sum() + rest
    method = (
        f"one-step densities of the {'' if problem.is_gaussian else 'approximate '}mixture Kalman filter, integrated "
        "over the breaks' hyperparameters by importance sampling, and over any others by Laplace's approximation"
    )
    return Evidence(float(total), integral.se, method)


def approximations(problem: Problem) -> list[str]:
    assert isinstance(problem.evolution, Mixture)
    notes = ["The online filter takes all hyperparameters as known, and the smoother those of the noise and the nodes."]
    if problem.evolution.rule != MIXTURE:
        notes.append("The online filter and its evidence approximate the threshold rule by Gaussian steps.")
    return notes + ["For this family the filter is a Laplace approximation; NUTS is exact."] * (not problem.is_gaussian)


def disagreement(draws: xr.Dataset) -> list[str]:
    nearby = draws["is_break"].rolling(time=min(3, draws.sizes["time"]), min_periods=1).max().mean("draw")
    if np.ptp(nearby.to_numpy(), axis=0).max() < _LARGEST_DISAGREEMENT:
        return []
    return ["The smoother's two chains disagree on where the breaks are. Fit by NUTS, with more draws if need be."]


def propose(
    problem: Problem,
    values: Values,
    rows: tuple[np.ndarray, np.ndarray],
    dynamics: Dynamics,
    last_step: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """One draw's path and breaks over new rows, and its importance weight before the true likelihood."""
    assert isinstance(problem.evolution, Mixture)
    law = problem.states.law(values, problem.evolution.is_primed(values, last_step))
    breaks, log_weight = indicators.best_of(*rows, dynamics, law, _TRIES, rng)
    walk = steps.walk(*rows, dynamics, law, breaks, rng.standard_normal((len(breaks) + 1, breaks.shape[1])), True)
    path = walk.path if np.isfinite(walk.log_weight) else np.zeros(walk.path.shape)
    return path, breaks[:, problem.states.moves], log_weight + walk.log_weight - steps.quadratic(*rows, path)
