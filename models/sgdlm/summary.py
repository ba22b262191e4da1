"""A fitted SGDLM as tables and as findings."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import gammaincinv, stdtrit

from spillover.filters.sgdlm.system import cycles
from spillover.models.core.findings import Finding, Interval
from spillover.models.core.summaries import as_parameters, entries, point_estimates
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import FilteredSteps, History

_N_NAMED = 3  # links, each of which gets a sentence
_LAST = slice(-1, None)


@dataclass(frozen=True)
class ParentLinks(Finding):
    """The contemporaneous links at the last time step."""

    time: str
    n_links: int
    n_credible: int  # whose interval excludes zero
    n_series: int
    n_on_cycles: int  # series
    strongest: list[tuple[str, str, Interval]]  # child, parent and coefficient, by its size relative to its interval


@dataclass(frozen=True)
class ChosenDiscounts(Finding):
    n_settings: int
    of_states: float
    of_volatility: float


def coefficients(equations: Equations, history: History, level: float) -> xr.Dataset:
    """The filtered Student-t marginals. With two degrees of freedom or fewer, the sd is infinite."""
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


def tables(equations: Equations, steps: FilteredSteps, level: float) -> dict[str, xr.Dataset]:
    history, grid = steps.history, steps.grid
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


def table(equations: Equations, steps: FilteredSteps, level: float) -> xr.Dataset:
    last = coefficients(equations, steps.history.at(_LAST), level)[["mean", "sd", "lower", "upper"]]
    _, names = equations.terms(steps.history.parents[-1])
    discounts = point_estimates(dict(zip(("discount", "volatility_discount"), steps.last.discounts, strict=True)))
    return xr.concat([as_parameters(last, "entry", names), discounts], "parameter")


def findings(equations: Equations, steps: FilteredSteps, level: float) -> list[Finding]:
    nodes, time = equations.panel.nodes, equations.panel.times.astype(str)[-1]
    last = coefficients(equations, steps.history.at(_LAST), level).to_dataframe()
    links = last.assign(parent=last["coefficient"] - len(equations.names)).query("parent >= 0")
    credible = links[(links["lower"] > 0) | (links["upper"] < 0)]
    strength = (credible["mean"] / (credible["upper"] - credible["lower"])).abs()
    named = credible.loc[strength.nlargest(_N_NAMED).index].to_dict("records")
    strongest = [(nodes[link["node"]], nodes[link["parent"]], Interval.of(link)) for link in named]
    n_on_cycles = sum(map(len, cycles(steps.history.parents[-1])))
    found: list[Finding] = [ParentLinks(time, len(links), len(credible), len(nodes), n_on_cycles, strongest)]
    if (n_settings := len(steps.grid.evidence)) > 1:
        found.append(ChosenDiscounts(n_settings, *steps.last.discounts))
    return found
