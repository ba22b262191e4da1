"""The form of the filter for the size at hand, and its hyperparameters, by evidence."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spillover.data.errors import InputError, require_within
from spillover.data.panel import Panel
from spillover.models.hyperparameters import Block
from spillover.models.priors import Parameter, Prior, Values
from spillover.models.spatial.layout import Layout, allowed_edges
from spillover.models.spatial.options import SAMPLED, Options
from spillover.models.spatial.problem import Breakdown, Problem

HYPERPARAMETERS = ("noise_sd", "correlation", "state_sd", "prior_mean", "prior_sd")
ROW_SUM_VARIANCE = 0.2  # a priori
_FEWEST_ROWS, _MOST_NODES = 10, 300
_USUAL_FULL, _MOST_FULL, _QUICK_FULL = 650, 2500, 200  # coordinates under one covariance
_MOST_VALUES, _MOST_SAMPLED, _MOST_STORED = 2.5e7, 2e7, 1e8


class Learned(NamedTuple):
    problem: Problem
    occam: float  # what integrating over the learned hyperparameters adds to the log evidence
    is_settled: bool


def _require_usable(model: Options, panel: Panel) -> None:
    rows, size = panel.values.shape
    if not 2 <= size <= _MOST_NODES:
        raise InputError(
            f"SpatialWeights takes 2 to {_MOST_NODES} series, and the panel has {size:,}. "
            + ("Give more." if size < 2 else "Exclude some, or use an SGDLM, which selects a few parents for each.")
        )
    if rows < _FEWEST_ROWS:
        raise InputError(f"SpatialWeights needs {_FEWEST_ROWS} rows, and the panel has {rows}. Give more.")
    panel.require_variation()
    if model.correlation is not None and model.correlation <= -1 / (size - 1):
        raise InputError(f"{size} series cannot all have a correlation of {model.correlation}. Raise it.")
    limits = {"weights over all rows": (rows * int(allowed_edges(model, panel).sum()), _MOST_VALUES)}
    require_within("SpatialWeights", limits, "Give candidate edges (--candidates), or fewer rows or series.")


def layout_for(model: Options, panel: Panel, method: str) -> Layout:
    _require_usable(model, panel)
    full = Layout.of(model, panel, by_target=False)
    count, is_free = full.shape[1], not (model.symmetric or model.basis)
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
        return Layout.of(model, panel, by_target=True)
    require_within(
        "One covariance",
        {"weights": (count, _MOST_FULL), "weights x cells": (stored, _MOST_STORED)},
        "Use the default method without symmetric, which scales further, or give candidate edges (--candidates) or "
        "known networks (--basis).",
    )
    return full


def _parameters(model: Options, layout: Layout, cells: np.ndarray) -> tuple[list[Parameter], Values]:
    """Those to learn, and the values of the others. M1 keeps the paper's prior; ``row_sum``, stretched to (-1, 1), sets
    `prior_mean`."""
    unit = 1 / layout.mixed if layout.mixed else 1 / (layout.allowed.sum(axis=1).max() + 1)
    fixed = {"correlation": 0.0} if model.noise == "independent" else {}
    if layout.mixed:
        fixed |= {"prior_mean": 0.0, "prior_sd": unit / 2}
    elif model.order is not None:
        fixed |= {"prior_mean": unit, "prior_sd": unit}
    fixed |= {name: float(value) for name in HYPERPARAMETERS if (value := getattr(model, name)) is not None}
    free = {
        "noise_sd": Parameter("noise_sd", Prior("log-normal", median=0.7 * np.nanmean(cells**2) ** 0.5, sigma=1.0)),
        "prior_mean": Parameter("row_sum", Prior("beta", a=2.0, b=2.0), is_fraction=True),
        "prior_sd": Parameter("prior_sd", Prior("log-normal", median=unit / 2, sigma=1.0)),
        "state_sd": Parameter("state_sd", Prior("log-normal", median=unit / 4 / len(cells) ** 0.5, sigma=1.5)),
        "correlation": Parameter("correlation", Prior("beta", a=1.0, b=9.0), is_fraction=True),
    }
    return [each for name, each in free.items() if name not in fixed], fixed


def learn(model: Options, panel: Panel, method: str) -> Learned:
    layout = pilot = layout_for(model, panel, method)
    if not layout.mixed and (layout.shape[1] > _QUICK_FULL if model.order is None else False):
        pilot = Layout.of(model, panel, by_target=True)
    centre = np.nanmean(panel.values, axis=0) * model.center
    parameters, fixed = _parameters(model, layout, panel.values - centre)

    def problem(values: Values) -> Problem:
        mean = (
            {"prior_mean": (2 * values["row_sum"] - 1) / layout.allowed.sum(axis=1).max()}
            if "row_sum" in values
            else {}
        )
        return Problem(model, panel, pilot, {name: float((values | mean)[name]) for name in HYPERPARAMETERS}, centre)

    def log_evidence(values: Values) -> float:
        try:
            tried = problem(values)
            return tried.log_evidence([update for _, update in tried.filtered()])
        except Breakdown:
            return -np.inf

    start = {each.name: each.initial() for each in parameters}
    if "row_sum" in start:  # where a common weight would give the mean of the series the variance that it has
        cells = np.nan_to_num(panel.values - centre)
        start["row_sum"] = np.clip(
            1 - (np.mean(cells**2) / np.mean(cells.mean(axis=1) ** 2 + 1e-300) / len(centre)) ** 0.5 / 2, 0.4, 0.9
        )
    values, occam, is_settled = Block(parameters, log_evidence, fixed | start).climb()
    return Learned(replace(problem(values), layout=layout), occam, is_settled)
