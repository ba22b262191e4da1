"""Forecasts given assumed values of some nodes. This is conditioning: the other nodes move as they would be expected
to if those values were seen, whatever had caused them. The fit does not change.

continuous values   the free draws are shifted by Matheron's rule; see `models.core.conditioning`
discrete values     the given values are imposed as the paths are simulated, and the paths are weighted by their
                    probability and resampled
a copula            the normal scores are regressed on the given ones; see `models.auto.conditioning`
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from spillover.data.errors import InputError, StatisticalWarning, require_within
from spillover.data.panel import Panel
from spillover.data.scenarios import read_scenario
from spillover.filters.numerics.importance_weights import Weights
from spillover.inference.forecasting import Forecast, Scenario
from spillover.models.core import conditioning
from spillover.models.core.conditioning import Given
from spillover.models.core.posterior import HasCopula, Posterior, Propagates
from spillover.models.core.propagation import Operator

CONDITIONING = (
    "A scenario conditions; it does not intervene. It says what to expect of the other series if the given values are "
    "seen, whatever causes them, and not what setting them would do. An impulse response gives the effect of a shock."
)
UNUSUAL = 0.01  # the share of free paths as far from the forecast, below which a scenario earns a warning
_LEAST_EFFECTIVE = 200  # draws, which put ten beyond each end of a 90% interval
_MOST_COVARIANCES = 3 * 10**8  # between the given values and all values: 2.4 GB
_CHEAP_COVARIANCES = 4 * 10**6  # over all draws of the dynamics, which then cost about as much as the free forecast
_DYNAMICS_DRAWS = 30, 100  # the fewest that are worth using one by one, and the most


class _Conditioned(NamedTuple):
    values: np.ndarray
    notes: list[str]
    warnings: list[str]


def _refuse(free: Forecast, table: np.ndarray, is_wrong: np.ndarray, reason: str) -> None:
    if (is_wrong := is_wrong & ~np.isnan(table)).any():
        step, node = np.argwhere(is_wrong)[0]
        where = f"'{free.history.columns[node]}' in {free.times.astype(str)[step]}"
        raise InputError(f"The scenario gives {table[step, node]:g} for {where}, but {reason}")


def _require_possible(free: Forecast, table: np.ndarray, posterior: Posterior, is_logged: np.ndarray) -> None:
    family = posterior.family
    _refuse(free, table, np.isinf(table), "a value must be finite. Correct it.")
    if not family.is_continuous:
        _refuse(free, table, (table < 0) | (table % 1 > 0), "counts are whole numbers from 0. Correct it.")
    _refuse(free, table, family.is_bounded & (table > 1), "the model's values are 0 or 1. Correct it.")
    _refuse(free, table, is_logged & (table <= 0), "the model is of logarithms, so it must be positive. Correct it.")
    given = Given.of(table)
    is_lost = np.zeros(table.shape, dtype=bool)
    is_lost[given.steps, given.nodes] = ~np.isfinite(given.within(free.values)).all(axis=0)
    _refuse(free, table, is_lost, "the model has no forecast there to condition. Leave it free.")


def _unusualness(free: Forecast, given: Given, scaled: Callable[[np.ndarray], np.ndarray]) -> tuple[float, str]:
    """The share of free paths that are as far from the forecast as the scenario, and a sentence on that. The distance
    is the sum of squared standardised differences, which the paths themselves calibrate."""
    draws, values = scaled(given.within(free.values)), scaled(given.values)
    centre = draws.mean(axis=0)
    draws -= centre
    precision = 1 / np.maximum(np.einsum("dg,dg->g", draws, draws) / len(draws), np.finfo(float).eps)
    squares = (values - centre) ** 2 * precision
    beyond = int((np.einsum("dg,dg,g->d", draws, draws, precision) >= squares.sum()).sum())
    worst = int(squares.argmax())
    step, node, gap = given.steps[worst], given.nodes[worst], values[worst] - centre[worst]
    share = f"{beyond / len(draws):.0%}" if beyond >= UNUSUAL * len(draws) else f"Only {beyond}" if beyond else "None"
    return (1 + beyond) / (1 + len(draws)), (
        f"{share} of the {len(draws):,} free paths are as far from the forecast as the scenario is. Its most extreme "
        f"value, '{free.history.columns[node]}' in {free.times.astype(str)[step]}, is {np.sqrt(squares[worst]):.1f} "
        f"standard deviations {'above' if gap > 0 else 'below'} it."
    )


def _dynamics(posterior: Posterior, size: int, draws: int, rng: np.random.Generator) -> Operator | None:
    """At the last time step: as many draws as `size` covariances each allow, or else their mean."""
    fewest, most = _DYNAMICS_DRAWS
    count = min(_CHEAP_COVARIANCES // size, _CHEAP_COVARIANCES // len(posterior.panel.nodes) ** 1.5, most, draws)
    if isinstance(posterior, Propagates):
        with suppress(InputError):  # some forms have no dynamics to give
            propagation = posterior.propagation(int(max(count, fewest)), rng)
            found = next(propagation.at([len(posterior.panel.times) - 1]))
            return found if count >= fewest else found.mapped(lambda each: each.mean(axis=0, keepdims=True))
    return None


def _linear(
    posterior: Posterior, paths: np.ndarray, given: Given, scale: str, is_summed: np.ndarray, rng: np.random.Generator
) -> _Conditioned:
    count, horizon, nodes = paths.shape
    size = horizon * nodes * len(given.steps)
    limits = {"given values x nodes x horizon": (size, _MOST_COVARIANCES)}
    require_within("A scenario", limits, "Give fewer values, or shorten the horizon.")
    operator = _dynamics(posterior, size, count, rng)
    notes = [] if posterior.family.is_gaussian else ["The noise is conditioned as if it were normal: an approximation."]
    if operator is None:
        covariances = conditioning.by_sample(paths, given)
        notes.append("The other series' responses are estimated from the free paths; more `draws` make them precise.")
        return _Conditioned(conditioning.shifted(paths, given, covariances), notes, [])
    transform = posterior.panel.transform
    unit = np.ones(nodes) if scale == "modelled" or transform.spread is None else transform.spread
    covariances = conditioning.by_operator(operator, given, horizon, unit, is_summed)
    if operator.count == 1:
        notes.append("The scenario is large, so the given values are passed on by the coefficients' posterior means.")
    found = conditioning.shifted(paths, given, covariances)
    return _Conditioned(conditioning.corrected(found, paths, given, covariances, rng), notes, [])


def _weighted(values: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> _Conditioned:
    """If the weights collapse they are tempered, since a few repeated paths would be no forecast at all."""
    if not np.isfinite(log_weights).all():
        raise InputError("The model gives the scenario no probability on some paths. Choose less extreme values.")

    def effective(power: float) -> float:
        return Weights.of(power * log_weights).effective_share * len(values)

    least, power, warned = min(_LEAST_EFFECTIVE, len(values) / 2), 1.0, []
    if effective(1) < least:
        power = brentq(lambda each: effective(each) - least, 0, 1)
        warned.append(
            f"The scenario's importance weights collapsed, to {effective(1):.0f} effective paths of {len(values):,}, "
            f"and were tempered (power {power:.2g}). The given values are still passed on to later time steps, but "
            "what they say of shared shocks and of earlier time steps is understated. Give fewer or milder values, or "
            "take more `draws`."
        )
    chosen = rng.permutation(Weights.of(power * log_weights).resample(rng))
    notes = [f"The paths were resampled by the scenario's probability; {effective(power):,.0f} of them are effective."]
    return _Conditioned(values[chosen], notes, warned)


def _shifted(
    posterior: Posterior,
    panel: Panel,
    free: Forecast,
    table: np.ndarray,
    is_logged: np.ndarray,
    rng: np.random.Generator,
) -> _Conditioned:
    """A series without a forecast stays as it is."""
    is_summed = panel.transform.differenced(len(panel.nodes)) & (free.scale == "original")
    paths, table = free.values, table.copy()
    if is_logged.any():
        paths = paths.copy()
        with np.errstate(divide="ignore"):
            paths[..., is_logged], table[:, is_logged] = np.log(paths[..., is_logged]), np.log(table[:, is_logged])
    if (is_lost := ~np.isfinite(paths.sum(axis=0))).any():
        paths = np.where(is_lost, 0.0, paths)
    if isinstance(posterior, HasCopula):
        note = "The scenario conditions the forecast's Gaussian copula, by regression on past errors: an approximation."
        found = _Conditioned(posterior.conditioned_by_copula(panel, paths, table, is_summed, rng), [note], [])
    else:
        found = _linear(posterior, paths, Given.of(table), free.scale, is_summed, rng)
    with np.errstate(over="ignore"):
        found.values[..., is_logged] = np.exp(found.values[..., is_logged])
    found.values[:, is_lost] = free.values[:, is_lost]
    return found


def conditioned(
    free: Forecast, assumed: Any, posterior: Posterior, panel: Panel, rng: np.random.Generator, options: dict[str, Any]
) -> Forecast:
    """The `free` forecast, given the `assumed` values."""
    notes = [CONDITIONING, *free.notes]
    table = read_scenario(assumed, panel, free.times[panel._n_pending :], notes)
    table = np.pad(table, ((panel._n_pending, 0), (0, 0)), constant_values=np.nan)
    if not len((given := Given.of(table)).steps):
        scenario = Scenario(free, table, 1.0, "The scenario gives no value, so this is the free forecast.")
        return replace(free, notes=notes, _scenario=scenario)
    is_logged = panel.transform.logged(len(panel.nodes)) & (free.scale == "original")
    _require_possible(free, table, posterior, is_logged)
    if posterior.family.is_continuous or isinstance(posterior, HasCopula):
        found = _shifted(posterior, panel, free, table, is_logged, rng)
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            paths = posterior.simulate(panel, len(table), len(free.values), rng, given=table, **options)
        found = _weighted(paths.values, np.asarray(paths.log_weights), rng)
        found.warnings.extend(f"Under the scenario: {each}" for each in paths.warnings if each not in free.warnings)
    found.values[:, given.steps, given.nodes] = given.values

    def scaled(values: np.ndarray) -> np.ndarray:
        if not posterior.family.is_continuous:
            return np.sqrt(values)
        return np.log(values, out=values.copy(), where=is_logged[given.nodes]) if is_logged.any() else values

    p_value, sentence = _unusualness(free, given, scaled)
    if p_value < UNUSUAL:
        check = "" if panel.transform.kind == "none" else f" Check that the values are on the {free.scale} scale."
        found.warnings.insert(
            0,
            f"The scenario is unusual under the model. {sentence} The other series' responses are extrapolated from "
            f"smaller movements, so read them as rough.{check}",
        )
    for message in found.warnings:
        warnings.warn(message, StatisticalWarning, stacklevel=3)
    result = replace(free, values=found.values, notes=notes + found.notes, warnings=found.warnings + free.warnings)
    return replace(result, _scenario=Scenario(free, table, p_value, sentence))
