"""A fitted SGDLM as tables and as words."""

import numpy as np
import xarray as xr
from scipy.special import gammaincinv, stdtrit

from spillover.data.errors import counted
from spillover.data.panel import Panel
from spillover.filters.sgdlm.system import cycles
from spillover.models.base import Estimate, entries

_STRONGEST = 3


def codes(estimate: Estimate, parents: np.ndarray) -> np.ndarray:
    """Which coefficient each slot holds, for (..., Q, K) parents; -1 if none."""
    regressors = estimate.state["codes"].to_numpy()
    first_parent = len(estimate.labels["coefficient"]) - len(regressors)
    own = np.broadcast_to(regressors, (*parents.shape[:-1], regressors.shape[1]))
    return np.concatenate([own, np.where(parents >= 0, first_parent + parents, -1)], axis=-1)


def coefficients(estimate: Estimate, history: xr.Dataset, level: float) -> xr.Dataset:
    """The filtered Student-t margins. With two degrees of freedom or fewer, the sd is infinite."""
    held = codes(estimate, history["parents"].to_numpy())
    time, node, _ = used = np.nonzero(held >= 0)
    mean, scale, dof = history["mean"].to_numpy()[used], history["scale"].to_numpy()[used], history["dof"].to_numpy()
    width = scale * stdtrit(dof, (1 + level) / 2)[time, node]
    sd = np.where(dof[time, node] > 2, scale * np.sqrt(dof / np.maximum(dof - 2, 1e-300))[time, node], np.inf)
    return entries(
        time=time, node=node, coefficient=held[used], mean=mean, sd=sd, lower=mean - width, upper=mean + width
    )


def tables(estimate: Estimate, level: float) -> dict[str, xr.Dataset]:
    state = estimate.state
    tails = (
        gammaincinv(state["dof"] / 2, tail) / (state["dof"] / 2) for tail in (0.5, (1 + level) / 2, (1 - level) / 2)
    )
    noise = {
        name: np.sqrt(state["variance"] / tail) for name, tail in zip(("median", "lower", "upper"), tails, strict=True)
    }
    found = {
        "coefficients": coefficients(estimate, state, level),
        "noise": xr.Dataset(noise),
        "evidence": state[["log_evidence", "effective_share", "entropy"]].assign(
            sampled=state["effective_share"].notnull()
        ),
        "series_evidence": state[["log_density"]],
    }
    if state.sizes["grid"] > 1:
        discount, volatility = state["grid_discounts"].to_numpy().T
        found["discounts"] = entries(
            discount=discount, volatility_discount=volatility, log_evidence=state["grid_evidence"].to_numpy()
        )
    return found


def term_names(estimate: Estimate, panel: Panel, node: np.ndarray, code: np.ndarray) -> list[str]:
    return [f"{panel.nodes[j]}: {estimate.labels['coefficient'][k]}" for j, k in zip(node, code, strict=True)]


def summary(estimate: Estimate, panel: Panel, level: float) -> xr.Dataset:
    last = coefficients(estimate, estimate.state.isel(time=[-1]), level)
    names = term_names(estimate, panel, last["node"].to_numpy(), last["coefficient"].to_numpy())
    table = last[["mean", "sd", "lower", "upper"]].rename(entry="parameter").assign_coords(parameter=names)
    discounts = xr.Dataset(
        {"mean": ("parameter", estimate.state["discounts"].to_numpy())},
        {"parameter": ["discount", "volatility_discount"]},
    )
    return xr.concat([table, discounts], "parameter")


def findings(estimate: Estimate, panel: Panel, level: float) -> list[str]:
    state, size = estimate.state, len(panel.nodes)
    last, parents = coefficients(estimate, state.isel(time=[-1]), level).to_dataframe(), state["parents"].to_numpy()[-1]
    links = last.assign(parent=last["coefficient"] - len(estimate.labels["coefficient"]) + size).query("parent >= 0")
    sentences = ["No series has a parent, so these are independent dynamic linear models."]
    if len(links):
        clear = links[(links["lower"] > 0) | (links["upper"] < 0)]
        sentences = [
            f"In {panel.times.astype(str)[-1]}, {len(clear):,} of {counted(len(links), 'simultaneous link')} "
            "are clear of zero at "
            f"the {level:.0%} level, and {sum(map(len, cycles(parents))):,} of {size:,} series lie on feedback cycles."
        ]
        for link in clear.loc[
            (clear["mean"] / (clear["upper"] - clear["lower"])).abs().nlargest(_STRONGEST).index
        ].itertuples():
            sentences.append(
                f"{panel.nodes[link.node]} moves {'with' if link.mean > 0 else 'against'} {panel.nodes[link.parent]}: "
                f"{link.mean:.3g} ({link.lower:.3g} to {link.upper:.3g})."
            )
    if state.sizes["grid"] > 1:
        discount, volatility = state["discounts"].to_numpy()
        sentences.append(
            f"Of {state.sizes['grid']} settings, the evidence is highest for a discount of {discount:g} "
            f"and a volatility discount of {volatility:g}."
        )
    return sentences


def checks(estimate: Estimate) -> dict[str, str]:
    shares = estimate.state["effective_share"].to_numpy()
    sampled = shares[~np.isnan(shares)]
    found = {"Rows that were sampled": f"{len(sampled):,} of {len(shares):,}; the rest are in closed form"}
    return found | ({"Smallest effective share of the samples": f"{sampled.min():.0%}"} if len(sampled) else {})
