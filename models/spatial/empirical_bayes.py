"""The form of the filter for the size at hand, and its hyperparameters, by evidence."""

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

ROW_SUM_VARIANCE = 0.2  # a priori
_FEWEST_STEPS, _MOST_NODES = 10, 300
_USUAL_FULL, _MOST_FULL, _QUICK_FULL = 650, 2500, 200  # coordinates under one covariance
_MOST_VALUES, _MOST_SAMPLED, _MOST_STORED = 2.5e7, 2e7, 1e8


class LearnedSpace(NamedTuple):
    space: SpatialStateSpace
    occam: float  # what integrating over the learned hyperparameters adds to the log evidence
    is_settled: bool


def _require_usable(model: SpatialOptions, panel: Panel) -> None:
    rows, size = panel.values.shape
    if not 2 <= size <= _MOST_NODES:
        raise InputError(
            f"SpatialWeights takes 2 to {_MOST_NODES} series, and the panel has {size:,}. "
            + ("Give more." if size < 2 else "Exclude some, or use an SGDLM, which selects a few parents for each.")
        )
    if rows < _FEWEST_STEPS:
        raise InputError(f"SpatialWeights needs {_FEWEST_STEPS} rows, and the panel has {rows}. Give more.")
    panel.require_variation()
    if model.correlation is not None and model.correlation <= -1 / (size - 1):
        raise InputError(f"{size} series cannot all have a correlation of {model.correlation}. Raise it.")
    limits = {"weights over all rows": (rows * int(allowed_edges(model, panel).sum()), _MOST_VALUES)}
    require_within("SpatialWeights", limits, "Give candidate edges (--candidates), or fewer rows or series.")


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
        {"weights": (count, _MOST_FULL), "weights x cells": (stored, _MOST_STORED)},
        "Use the default method without symmetric, which scales further, or give candidate edges (--candidates) or "
        "known networks (--basis).",
    )
    return full


def _parameters(
    model: SpatialOptions, layout: Coordinates, cells: np.ndarray
) -> tuple[list[Parameter], dict[str, float]]:
    """Those to learn, and the values of the others. M1 keeps the paper's prior. While `prior_mean` is being learned,
    its field holds the largest row sum that it implies, mapped from (-1, 1) to (0, 1)."""
    unit = 1 / layout.mixed if layout.mixed else 1 / (layout.allowed.sum(axis=1).max() + 1)
    fixed = {"correlation": 0.0} if model.noise == "independent" else {}
    if layout.mixed:
        fixed |= {"prior_mean": 0.0, "prior_sd": unit / 2}
    elif model.order is not None:
        fixed |= {"prior_mean": unit, "prior_sd": unit}
    fixed |= {
        name: float(value) for name in SpatialHyperparameters._fields if (value := getattr(model, name)) is not None
    }
    free = {
        "noise_sd": Parameter("noise_sd", Prior("log-normal", median=0.7 * np.nanmean(cells**2) ** 0.5, sigma=1.0)),
        "prior_mean": Parameter("prior_mean", Prior("beta", a=2.0, b=2.0), is_fraction=True),
        "prior_sd": Parameter("prior_sd", Prior("log-normal", median=unit / 2, sigma=1.0)),
        "state_sd": Parameter("state_sd", Prior("log-normal", median=unit / 4 / len(cells) ** 0.5, sigma=1.5)),
        "correlation": Parameter("correlation", Prior("beta", a=1.0, b=9.0), is_fraction=True),
    }
    return [each for name, each in free.items() if name not in fixed], fixed


def _likely_row_sum(cells: np.ndarray) -> np.ndarray:
    """Mapped to (0, 1): where a common weight would give the mean of the series the variance that it has."""
    cells = np.nan_to_num(cells)
    ratio = np.mean(cells**2) / np.mean(cells.mean(axis=1) ** 2 + 1e-300) / cells.shape[1]
    return np.clip(1 - ratio**0.5 / 2, 0.4, 0.9)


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
    values, occam, is_settled = Block(parameters, log_evidence, start).coordinate_ascent()
    return LearnedSpace(replace(space_at(values), layout=layout), occam, is_settled)
