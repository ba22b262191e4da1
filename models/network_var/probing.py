"""How much a fitted network VAR owes to its priors."""

from dataclasses import replace

import numpy as np

from spillover.filters import kalman
from spillover.models.network_var import record
from spillover.models.network_var.learning import Round, afresh, run_passes
from spillover.models.network_var.passes import Smoother
from spillover.models.network_var.problem import Problem
from spillover.models.priors import Values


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
    blocks = [current.drift(), *([current.shape()] if problem.shapes else [])]
    modes = [(block.mode(), replace(block, prior_weight=2.0).mode()) for block in blocks]
    for block, (mode, doubled) in zip(blocks, modes, strict=True):
        moved = replace(block, values=mode).distances(doubled)
        shifts |= {name: moved[name] for name in ("noise_sd", "dof", "dispersion", "zero_share") if name in moved}
    once, twice = (Smoother(problem, each, smoother.rows) for each in modes[0])
    tighter = twice.dynamics._replace(covariance=twice.dynamics.covariance / 2)
    before = record.of_moments(problem, "once", once.conditional)
    after = problem.linear_coefficients(kalman.solve(*twice.lifted, tighter).smoothed.mean)
    distance = np.sqrt(np.mean(((after - before["once_mean"][1]) / before["once_sd"][1]) ** 2, axis=0))
    return dict(zip(problem.layout.names, map(float, distance), strict=True)) | shifts
