"""The low-rank VAR under NUTS: its PyMC model, and what is made of draws of the factors at the knots."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from spillover.models.base import Estimate
from spillover.models.nonlinear import passes
from spillover.models.nonlinear.model import Start
from spillover.models.nonlinear.passes import Learned
from spillover.models.nonlinear.system import Memory, System
from spillover.models.priors import Parameter, Values
from spillover.models.propagation import Operator, Propagation, thinned

if TYPE_CHECKING:
    import pymc as pm

_SUMMARISED = 1000  # draws
_NOTE = "The factors are not identified, so R-hat is of their product. The evidence and the checks are the filter's."


def _between(rows: int, sampled_rows: int, knots: int) -> np.ndarray:
    """(T, knots): evenly spaced over the rows first sampled, and then one for each later row."""
    places = np.append(np.linspace(0, sampled_rows - 1, knots - (rows - sampled_rows)), np.arange(sampled_rows, rows))
    return np.array([np.interp(np.arange(rows), places.astype(float), unit) for unit in np.eye(knots)]).T


def graph(
    system: System, parameters: dict[str, Parameter], pilot: Estimate, knots: int | str, *, flat: bool = False
) -> "pm.Model":
    """Missing lags are the `pilot` filter's forecasts. The observed cells are a vector if any is missing; if `flat`
    they always are, so that all panels share one compiled graph."""
    import pymc as pm
    import pytensor.tensor as pt

    from spillover.models import variables
    from spillover.models.ops import data

    held, cells = {name: pilot.state[name].to_numpy() for name in parameters}, system.cells[system.first_row :]
    lags = np.array([step.before.lags for step in passes.steps(system, held, pilot.state["reference"].to_numpy())])
    count, prior_sd = len(cells) if knots == "all" else min(int(knots), len(cells)), system.walk(held).initial_sd[0]
    with pm.Model(coords={"knot": range(count), "slot": range(len(prior_sd))}) as model:
        values = {name: variables.hyperparameter(each, {}) for name, each in parameters.items()}
        path = pm.Normal("first", dims="slot") * pt.sqrt(1 + values["state_sd"] ** 2) * np.ones((count, 1))
        if parameters["state_sd"].is_free or held["state_sd"]:
            steps = pm.Normal("steps", shape=(count - 1, len(prior_sd))) * values["state_sd"]
            path = path + np.tri(count, count - 1, -1) * np.sqrt((len(cells) - 1) / (count - 1)) @ steps
        states = _between(len(cells), len(cells), count) @ pm.Deterministic(
            "factors", path * prior_sd, dims=("knot", "slot")
        )
        mean = system.mean(states, Memory(tuple(map(data, lags.swapaxes(0, 1))), ())) + data(system.centre)
        observed, seen = cells + system.centre, ~np.isnan(cells)
        if flat or not seen.all():
            mean, observed = mean[seen], observed[seen]
        pm.Normal("y", mean, values["noise_sd"], observed=data(observed))
    return model


def matrix(system: System, states: np.ndarray, dims: tuple[str, ...], name: str = "weights") -> xr.Dataset:
    size, nodes = len(system.level), np.array(system.panel.nodes, dtype=object)
    found = system.readings(states.reshape(-1, states.shape[-1]))[:, -(size**2) :].reshape(
        *states.shape[:-1], size, size
    )
    return xr.Dataset({name: ((*dims, "target", "source"), found)}, {"target": nodes, "source": nodes})


def _at_rows(estimate: Estimate, posterior: xr.Dataset, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows' weights on the knots, and so many (draw, knot, n) draws."""
    flat = posterior["factors"].to_numpy().reshape(-1, *posterior["factors"].shape[2:])
    between = _between(estimate.state.sizes["time"], int(estimate.state["sampled_rows"]), flat.shape[1])
    return between, flat[thinned(len(flat), count)]


def concluded(system: System, filtered: Estimate, draws: xr.Dataset) -> Estimate:
    """The filter's estimate, with what is given all rows taken from the draws."""
    between, knots = _at_rows(filtered, draws, _SUMMARISED)
    moments = np.array(
        [(each.mean(axis=0), each.std(axis=0)) for each in (system.readings(row @ knots) for row in between)]
    )
    dims, ends = ("time", "reading"), draws["factors"].to_numpy()
    state = filtered.state.assign(smoothed_mean=(dims, moments[:, 0]), smoothed_sd=(dims, moments[:, 1]))
    for name, knot in (("first_weights", 0), ("weights", -1)):
        draws = draws.assign(matrix(system, ends[:, :, knot], ("chain", "draw"), name))
    warnings = [each for each in filtered.warnings if "by NUTS" not in each]  # those were the filter's own
    return replace(filtered, state=state, posterior=draws, notes=[_NOTE, *filtered.notes[1:]], warnings=warnings)


def last(system: System, held: Values, posterior: xr.Dataset) -> Start:
    states = posterior["factors"].to_numpy()[:, :, -1].reshape(-1, posterior.sizes["slot"])
    noise_sd, state_sd = (
        np.broadcast_to(np.reshape(np.asarray(posterior.get(name, held[name])), (-1, 1)), (len(states), 1))
        for name in ("noise_sd", "state_sd")
    )
    return Start(states, noise_sd, state_sd * system.walk(held).initial_sd)


def propose(
    system: System, learned: Learned, estimate: Estimate, draws: xr.Dataset, rng: np.random.Generator
) -> tuple[xr.Dataset, np.ndarray]:
    """Each draw walks on by its prior, with a knot at every new row."""
    start, added, first = (
        last(system, learned.values, draws),
        [],
        system.first_row + int(estimate.state["sampled_rows"]),
    )
    log_weights = np.zeros(len(start.states))
    for position, step in enumerate(passes.steps(system, learned.values, learned.reference), system.first_row):
        if position >= first:
            start = start.moved(rng)
            added.append(start.states.reshape(draws.sizes["chain"], draws.sizes["draw"], 1, -1))
            log_weights += start.row(system, step.before, rng).law.log_density(system.panel.values[position])[1]
    longer = draws["factors"].dims, np.concatenate([draws["factors"], *added], axis=2)
    return draws.drop_vars("factors").assign(factors=longer), log_weights


@dataclass(eq=False)
class Sampled(Propagation):
    system: System
    estimate: Estimate
    count: int

    def at(self, rows: Sequence[int]) -> Iterator[Operator]:
        assert self.estimate.posterior is not None
        between, knots = _at_rows(self.estimate, self.estimate.posterior, self.count)
        for row in rows:
            yield self.system.operator(
                between[row - self.system.first_row] @ knots, self.estimate.state["noise_sd"].item()
            )
