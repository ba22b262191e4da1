"""A fitted SGDLM as tables and as words."""

import numpy as np
import xarray as xr
from scipy.special import gammaincinv, stdtrit

from spillover.data.errors import counted
from spillover.filters.sgdlm.system import cycles
from spillover.models.core.summaries import as_parameters, entries
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import FilteredSteps, History

_STRONGEST = 3
_LAST = slice(-1, None)


def coefficients(equations: Equations, history: History, level: float) -> xr.Dataset:
    """The filtered Student-t margins. With two degrees of freedom or fewer, the sd is infinite."""
    held = equations.slot_codes(history.parents)
    used = np.nonzero(held >= 0)
    time, node, _ = used
    mean, scale, dof = history.mean[used], history.scale[used], history.dof
    width = scale * stdtrit(dof, (1 + level) / 2)[time, node]
    sd = np.where(dof[time, node] > 2, scale * np.sqrt(dof / np.maximum(dof - 2, 1e-300))[time, node], np.inf)
    return entries(
        time=time, node=node, coefficient=held[used], mean=mean, sd=sd, lower=mean - width, upper=mean + width
    )


def _noise(history: History, level: float) -> xr.Dataset:
    """The sd's quantiles, from the precision's gamma distribution."""
    half = history.dof / 2
    tails = {"median": 0.5, "lower": (1 + level) / 2, "upper": (1 - level) / 2}
    sds = {name: np.sqrt(history.variance / (gammaincinv(half, tail) / half)) for name, tail in tails.items()}
    return xr.Dataset({name: (("time", "node"), sd) for name, sd in sds.items()})


def tables(equations: Equations, rows: FilteredSteps, level: float) -> dict[str, xr.Dataset]:
    history, grid = rows.history, rows.grid
    by_step = {
        "log_evidence": history.log_evidence,
        "effective_share": history.effective_share,
        "entropy": history.entropy,
        "sampled": ~np.isnan(history.effective_share),
    }
    found = {
        "coefficients": coefficients(equations, history, level),
        "noise": _noise(history, level),
        "evidence": xr.Dataset({name: ("time", each) for name, each in by_step.items()}),
        "series_evidence": xr.Dataset({"log_density": (("time", "node"), history.log_density)}),
    }
    if len(grid.evidence) > 1:
        discount, volatility = grid.discounts.T
        found["discounts"] = entries(discount=discount, volatility_discount=volatility, log_evidence=grid.evidence)
    return found


def table(equations: Equations, rows: FilteredSteps, level: float) -> xr.Dataset:
    last = coefficients(equations, rows.history.at(_LAST), level)[["mean", "sd", "lower", "upper"]]
    _, names = equations.terms(rows.history.parents[-1])
    discounts = xr.Dataset(
        {"mean": ("parameter", np.array(rows.last.discounts))}, {"parameter": ["discount", "volatility_discount"]}
    )
    return xr.concat([as_parameters(last, "entry", names), discounts], "parameter")


def _links(equations: Equations, history: History, level: float) -> list[str]:
    panel = equations.panel
    last = coefficients(equations, history.at(_LAST), level).to_dataframe()
    links = last.assign(parent=last["coefficient"] - len(equations.names)).query("parent >= 0")
    if links.empty:
        return ["No series has a parent, so these are independent dynamic linear models."]
    clear = links[(links["lower"] > 0) | (links["upper"] < 0)]
    on_cycles = sum(map(len, cycles(history.parents[-1])))
    sentences = [
        f"In {panel.times.astype(str)[-1]}, {len(clear):,} of {counted(len(links), 'simultaneous link')} are clear of "
        f"zero at the {level:.0%} level, and {on_cycles:,} of {equations.size:,} series lie on feedback cycles."
    ]
    strength = (clear["mean"] / (clear["upper"] - clear["lower"])).abs()
    for link in clear.loc[strength.nlargest(_STRONGEST).index].itertuples():
        sentences.append(
            f"{panel.nodes[link.node]} moves {'with' if link.mean > 0 else 'against'} {panel.nodes[link.parent]}: "
            f"{link.mean:.3g} ({link.lower:.3g} to {link.upper:.3g})."
        )
    return sentences


def findings(equations: Equations, rows: FilteredSteps, level: float) -> list[str]:
    sentences = _links(equations, rows.history, level)
    if (settings := len(rows.grid.evidence)) > 1:
        discount, volatility = rows.last.discounts
        sentences.append(
            f"Of {settings} settings, the evidence is highest for a discount of {discount:g} "
            f"and a volatility discount of {volatility:g}."
        )
    return sentences
