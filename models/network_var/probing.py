"""What checks ask of a fitted network VAR: whether it is stable, and how much it owes to its priors."""

from dataclasses import replace

import numpy as np

from spillover.filters import kalman
from spillover.models.network_var import record
from spillover.models.network_var.learning import Round, afresh, run_passes
from spillover.models.network_var.passes import Smoother
from spillover.models.network_var.problem import Problem
from spillover.models.network_var.rolling import Simulator
from spillover.models.priors import Values
from spillover.models.summaries import long_run_factor
from spillover.models.terms import Past

_GROWTH_ROWS = 120


def growth(problem: Problem, draws: Values, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The factor by which a small disturbance grows each row in the long run, for each draw of the last row's
    coefficients: the spectral radius, by the power method. Raw lags under the log link act at the nodes' means."""
    layout, panel = problem.layout, problem.panel
    if problem.model.family == "bernoulli" or not layout.is_feedback.any():
        return np.zeros(len(states))
    coefficients = Simulator(problem, draws, len(states), rng, np.inf).by_node(problem.linear_coefficients(states))
    gain = np.nan_to_num(np.nanmean(panel.values, axis=0)) if problem.model.raw_lags else 1.0
    feedback = [
        (
            column.term,
            (np.exp(each) if layout.additive else each) * gain * (1.0 if column.nodes is None else column.nodes),
        )
        for column, each in zip(layout.columns, coefficients, strict=True)
        if column.term.is_feedback
    ]
    past, sizes = Past(layout.terms, log_lags=False, is_count=False), []
    row = next(layout.rows(len(panel.times) - 1, panel.times[-1:]))
    for _ in range(layout.first_row):
        past.push(rng.random((len(states), problem.nodes)))
    for _ in range(_GROWTH_ROWS):
        past.push(np.sum([weight * term.column(past, row) for term, weight in feedback], axis=0))
        sizes.append(np.abs(past.recent[0]).max(axis=1))
    return long_run_factor(np.array(sizes))


def sensitivity(problem: Problem, values: Values) -> dict[str, float]:
    """How far each coefficient's path and each parameter of the noise moves, in posterior sds, when every prior
    counts twice. The rows are Gaussian approximations, and the hyperparameters are at their modes."""
    shares = {"break_share": values["break_share"]} if "break_share" in values else {}
    smoother = run_passes(problem, afresh(values) | shares).smoother
    parameters = problem.parameters(online="pooling" in values)
    if np.ndim(values.get("noise_sd", 0)):  # a sampled path of volatility
        parameters.pop("noise_sd")
    current = Round(smoother, parameters)
    shifts: dict[str, float] = {}
    blocks = [current.drift(), *([current.shape()] if problem.family.shape else [])]
    modes = [(block.mode(), replace(block, prior_weight=2.0).mode()) for block in blocks]
    for block, (mode, doubled) in zip(blocks, modes, strict=True):
        moved = replace(block, values=mode).distances(doubled)
        shifts |= {name: moved[name] for name in ("noise_sd", "dof", "dispersion") if name in moved}
    once, twice = (Smoother(problem, each, smoother.rows) for each in modes[0])
    tighter = twice.dynamics._replace(covariance=twice.dynamics.covariance / 2)
    before = record.of_moments(problem, "once", once.conditional)
    after = problem.linear_coefficients(kalman.solve(*twice.lifted, tighter).smoothed.mean)
    distance = np.sqrt(np.mean(((after - before["once_mean"][1]) / before["once_sd"][1]) ** 2, axis=0))
    return dict(zip(problem.layout.names, map(float, distance), strict=True)) | shifts
