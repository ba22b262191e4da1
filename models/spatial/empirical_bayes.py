"""Choosing the form of the filter's covariance, and estimating the hyperparameters.

1. The coordinates share one covariance while that is affordable. Otherwise each row of W has its own.
2. The hyperparameters that are not given are set to their posterior mode, by coordinate ascent on the marginal
   likelihood of the model's Gaussian filter. A large model uses the cheaper form, by row, for this search.
3. Laplace's approximation at that mode integrates them out of the evidence.

Their priors scale with `unit`, a typical weight; docs/spatial-weights.md lists them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spillover.data.errors import InputError, require_within
from spillover.data.panel import Panel
from spillover.models.core.empirical_bayes import Block
from spillover.models.parts.priors import Parameter, Prior, initial_values
from spillover.models.spatial.design import Coordinates, allowed_edges
from spillover.models.spatial.options import SAMPLED, SpatialOptions
from spillover.models.spatial.state_space import Breakdown, SpatialHyperparameters, SpatialStateSpace

ROW_SUM_VARIANCE = 0.2  # that of its prior, a beta(2, 2) on (-1, 1)
_FEWEST_STEPS = 10  # fewer can hardly tell the noise from the weights' drift
_MOST_NODES = 300  # a time step costs their cube, even with a covariance by row
# Numbers of coordinates under one covariance.
_QUICK_FULL = 200  # past this (14 series) the search for the hyperparameters uses the form by row
_USUAL_FULL = 650  # past this (26 series) so does the fit, unless `covariance` says otherwise
_MOST_FULL = 2500  # past this (50 series) it is refused
# Bounds on the memory, in array entries.
_MOST_VALUES = 2.5e7  # the weights at all time steps
_MOST_SAMPLED = 2e7  # the particles
_MOST_STORED = 1e8  # the updates that the smoother keeps
_FIRST_ROW_SUM = 0.4, 0.9  # bounds on where the search starts, mapped to (0, 1): row sums from -0.2 to 0.8


class LearnedSpace(NamedTuple):
    space: SpatialStateSpace
    occam: float  # what integrating over the learned hyperparameters adds to the log evidence
    converged: bool


def _require_usable(model: SpatialOptions, panel: Panel) -> None:
    n_steps, size = panel.values.shape
    if not 2 <= size <= _MOST_NODES:
        raise InputError(
            f"SpatialWeights takes 2 to {_MOST_NODES} series, and the panel has {size:,}. "
            + ("Give more." if size < 2 else "Exclude some, or use an SGDLM, which selects a few parents for each.")
        )
    if n_steps < _FEWEST_STEPS:
        raise InputError(f"SpatialWeights needs {_FEWEST_STEPS} time steps, and the panel has {n_steps}. Give more.")
    panel.require_variation()
    if model.correlation is not None and model.correlation <= -1 / (size - 1):
        raise InputError(f"{size} series cannot all have a correlation of {model.correlation}. Raise it.")
    limits = {"weights over all time steps": (n_steps * int(allowed_edges(model, panel).sum()), _MOST_VALUES)}
    require_within("SpatialWeights", limits, "Give candidate edges (`candidates`), or fewer time steps or series.")


def layout_for(model: SpatialOptions, panel: Panel, method: str) -> Coordinates:
    _require_usable(model, panel)
    full = Coordinates.of(model, panel, by_target=False)
    count = full.shape[1]
    is_free = not (model.symmetric or model.basis)
    stored = count * panel.values.size * (1 + (model.own_lag and model.order is None))
    if method in SAMPLED:
        limits = {"particles x weights": (count * model.particles, _MOST_SAMPLED)}
        require_within(f"The {method} filter", limits, "Take fewer particles, or use the likelihood filter.")
    separates = method in ("kalman", "extended") and model.order == 1 and model.noise == "independent"
    is_large = model.covariance == "auto" and (count > _USUAL_FULL or stored > _MOST_STORED)
    if is_free and (
        (separates and not model.reciprocity)
        or (method == "likelihood" and (is_large or model.covariance == "by-target"))
    ):
        return Coordinates.of(model, panel, by_target=True)
    require_within(
        "One covariance",
        {"weights": (count, _MOST_FULL), "weights x observations": (stored, _MOST_STORED)},
        "Use the default method without symmetric, which scales further, or give candidate edges (`candidates`) or "
        "known networks (`basis`).",
    )
    return full


def _parameters(
    model: SpatialOptions, layout: Coordinates, centred: np.ndarray
) -> tuple[list[Parameter], dict[str, float]]:
    """Those to learn, and the values of the others. M1 keeps the paper's prior. While `prior_mean` is being learned,
    its field holds the largest row sum that it implies, mapped from (-1, 1) to (0, 1)."""
    unit = 1 / layout.mixed if layout.mixed else 1 / (layout.allowed.sum(axis=1).max() + 1)
    fixed = {"correlation": 0.0} if model.noise == "independent" else {}
    if layout.mixed:
        fixed |= {"prior_mean": 0.0, "prior_sd": unit / 2}
    elif model.order is not None:
        fixed |= {"prior_mean": unit, "prior_sd": unit}
    given = {name: getattr(model, name) for name in SpatialHyperparameters._fields}
    fixed |= {name: float(value) for name, value in given.items() if value is not None}
    parameters = [
        Parameter("noise_sd", Prior("log-normal", median=0.7 * np.nanmean(centred**2) ** 0.5, sigma=1.0)),
        Parameter("prior_mean", Prior("beta", a=2.0, b=2.0), is_fraction=True),
        Parameter("prior_sd", Prior("log-normal", median=unit / 2, sigma=1.0)),
        Parameter("state_sd", Prior("log-normal", median=unit / 4 / len(centred) ** 0.5, sigma=1.5)),
        Parameter("correlation", Prior("beta", a=1.0, b=9.0), is_fraction=True),
    ]
    return [each for each in parameters if each.name not in fixed], fixed


def _likely_row_sum(centred: np.ndarray) -> np.ndarray:
    """Mapped to (0, 1): where a common weight would give the mean of the series the variance that it has."""
    centred = np.nan_to_num(centred)
    ratio = np.mean(centred**2) / np.mean(centred.mean(axis=1) ** 2 + 1e-300) / centred.shape[1]
    return np.clip(1 - ratio**0.5 / 2, *_FIRST_ROW_SUM)


def learn(model: SpatialOptions, panel: Panel, method: str) -> LearnedSpace:
    layout = pilot = layout_for(model, panel, method)
    if model.order is None and not layout.mixed and layout.shape[1] > _QUICK_FULL:
        pilot = Coordinates.of(model, panel, by_target=True)
    centre = np.nanmean(panel.values, axis=0) * model.center
    parameters, fixed = _parameters(model, layout, panel.values - centre)
    learns_mean = "prior_mean" not in fixed

    def space_at(values: SpatialHyperparameters) -> SpatialStateSpace:
        if learns_mean:
            values = values._replace(prior_mean=(2 * values.prior_mean - 1) / layout.allowed.sum(axis=1).max())
        return SpatialStateSpace(model, panel, pilot, SpatialHyperparameters(*map(float, values)), centre)

    def log_evidence(values: SpatialHyperparameters) -> float:
        try:
            tried = space_at(values)
            return tried.log_evidence([update for _, update in tried.filtered()])
        except Breakdown:
            return -np.inf

    start = initial_values(parameters, SpatialHyperparameters(**fixed))
    if learns_mean:
        start = start._replace(prior_mean=float(_likely_row_sum(panel.values - centre)))
    values, occam, converged = Block(parameters, log_evidence, start).coordinate_ascent()
    return LearnedSpace(replace(space_at(values), layout=layout), occam, converged)
