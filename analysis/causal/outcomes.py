"""Observed and counterfactual outcomes, on any scale: by time step, or summed over groups of observations."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, listing, require_choice, require_level
from spillover.data.transforms import SCALES
from spillover.inference.display.notebooks import Shown
from spillover.inference.results.fit import Fit
from spillover.models.counterfactual.posterior import InterventionPosterior

PERIODS = ("during", "after", "all")
LEFT_OUT = -1  # the label of an observation that is in no group
_NEAR_ZERO = 0.005  # a percentage needs all but this share of the counterfactual above zero, or it has no bounds


class Outcome(NamedTuple):
    """The treated and exposed series at one time step, on one scale."""

    observed: np.ndarray  # (series,)
    untreated: np.ndarray  # (sample, series) without the intervention


class Sums(NamedTuple):
    """Over each of some groups of observations, within each draw."""

    observed: np.ndarray  # (group,) NaN for a group with no observation
    untreated: np.ndarray  # (sample, group)
    counts: np.ndarray  # (group,) of observations
    nodes: np.ndarray  # (group,) how many series they are from

    @property
    def effects(self) -> np.ndarray:
        return self.observed - self.untreated

    @property
    def averages(self) -> np.ndarray:
        return self.effects / np.maximum(self.counts, 1)

    @property
    def relative(self) -> np.ndarray:
        """(group,) the median effect as a fraction of the counterfactual."""
        return np.median(as_fraction(self.effects, self.untreated), axis=0)

    def joined(self, other: "Sums") -> "Sums":
        return Sums(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))


class Outcomes(Shown):
    """From any posterior of an intervention. Its arrays run over the post-period, and the treated and exposed nodes."""

    def __init__(self, fit: Fit) -> None:
        if not isinstance(fit._posterior, InterventionPosterior):
            raise InputError("This fit has no intervention. Make one with counterfactual().")
        self.fit = fit
        self._posterior = fit._posterior
        self._model = fit._posterior.model
        self._post_period = fit._posterior.affected
        panel, exposure = fit.panel, fit._posterior.exposure
        self._first = exposure.first
        self._is_affected = fit._posterior.is_affected
        self._nodes = panel.nodes[self._is_affected]
        self._hops = exposure.hops[:, self._is_affected]
        self._affected = self._hops <= self._model.reach
        self._is_during = exposure.is_during[:, self._is_affected]
        self.treated = self._nodes[self._hops[-1] == 0]
        self.exposed = self._nodes[self._hops[-1] > 0]
        self.controls = panel.nodes[~self._is_affected]
        self.times = panel.times[self._first :]

    def _in_period(self, period: str) -> np.ndarray:
        require_choice("period", period, PERIODS)
        if period == "after" and not self._has_ended:
            raise InputError("No treatment ends within these data, so nothing comes after it. Give its end (`until`).")
        return self._affected & (True if period == "all" else self._is_during == (period == "during"))

    @property
    def _has_ended(self) -> bool:
        return bool((self._affected & ~self._is_during).any())

    def _outcomes(self, scale: str | None) -> Iterator[Outcome]:
        """Each time step's. The draws are particles, so levels follow their ancestors."""
        require_choice("scale", scale := scale or self._model.scale, SCALES)
        panel, chosen = self.fit.panel, self._is_affected
        transform = panel.transform.of_nodes(chosen)
        observed = panel.to_frame(scale=scale).to_numpy()[-len(self.times) :, chosen]
        known = panel.original[-len(self.times) - 1 :, chosen]
        known = np.log(known) if transform.logs else known
        level = np.tile(known[0], (self._post_period.paths.shape[1], 1))
        paths, lineage = self._post_period.paths, self._post_period.ancestors
        for row, (seen, ancestors, affected) in enumerate(zip(observed, lineage, self._affected, strict=True)):
            values = paths[row] if scale == "modelled" else transform.unstandardize(paths[row])
            if scale == "original":
                level = level[ancestors] + values if transform.steps_lost else values
                level = np.where(affected | np.isnan(known[row + 1]), level, known[row + 1])
                if (lost := affected & np.isnan(level[0])).any():
                    raise InputError(
                        f"{listing(self._nodes[lost])} is missing just before the intervention, so there is "
                        "no level to add its changes to. Use the transformed scale, or start a step earlier."
                    )
                with np.errstate(over="ignore"):
                    values = np.exp(level) if transform.logs else level
            yield Outcome(seen, values)

    def _running_sums(self, scale: str | None, counted: np.ndarray) -> Iterator[Outcome]:
        """Of the `counted` observations so far."""
        total = Outcome(np.zeros(len(self._nodes)), np.zeros(self._post_period.paths.shape[1:]))
        summed = np.zeros(len(self._nodes), dtype=bool)
        steps = zip(self._outcomes(scale), self._post_period.ancestors, counted, strict=True)
        for (seen, untreated), ancestors, is_counted in steps:
            counts = is_counted & ~np.isnan(seen)
            total = Outcome(
                total.observed + np.where(counts, seen, 0), total.untreated[ancestors] + np.where(counts, untreated, 0)
            )
            summed = summed | counts
            yield total._replace(observed=np.where(summed, total.observed, np.nan))

    def _sums(self, scale: str | None, labels: np.ndarray, size: int) -> Sums:
        """Over the observations that have each of the (time, series) `labels`, from 0 up to the `size`."""
        samples = self._post_period.paths.shape[1]
        observed, untreated = np.zeros(size), np.zeros((size, samples))
        counts = np.zeros((size, len(self._nodes)), dtype=int)
        for (seen, draws), lineage, own in zip(self._outcomes(scale), self._post_period.lineage, labels, strict=True):
            whole = draws[lineage].T
            for series in np.flatnonzero((own != LEFT_OUT) & ~np.isnan(seen)):
                observed[own[series]] += seen[series]
                untreated[own[series]] += whole[series]
                counts[own[series], series] += 1
        observed[~counts.any(axis=1)] = np.nan
        return Sums(observed, untreated.T, counts.sum(axis=1), (counts > 0).sum(axis=1))

    def _of_fractions(self, scale: str | None) -> str:
        """A fraction of a logarithm would mean nothing."""
        return "original" if self.fit.panel.transform.kind == "log" else scale or self._model.scale

    def _with_relative(self, sums_on: Callable[[str], Sums], scale: str | None) -> tuple[Sums, np.ndarray]:
        """The sums on a scale, and their relative effects, which may need sums on another."""
        scale, of_fractions = scale or self._model.scale, self._of_fractions(scale)
        sums = sums_on(scale)
        return sums, (sums if of_fractions == scale else sums_on(of_fractions)).relative

    def _own_scale(self, scale: str | None = None) -> str:
        """By default the user's units, unless some series has no level to add its changes to."""
        if scale is not None or not self.fit.panel.transform.steps_lost:
            return scale or "original"
        try:
            for _ in self._outcomes("original"):
                pass
        except InputError:
            return "transformed"
        return "original"

    def _fitted(self, scale: str) -> pd.DataFrame:
        """The series' one-step forecasts before their starts."""
        panel, values = self.fit.panel, self._posterior.fitted()
        transform = panel.transform.of_nodes(self._is_affected)
        values = values if scale == "modelled" else transform.unstandardize(values)
        if scale == "original":
            known = panel.original[:, self._is_affected]
            if transform.steps_lost:
                values = values + (np.log(known) if transform.logs else known)[:-1]
            values = np.exp(values) if transform.logs else values
        return pd.DataFrame(values, panel.times, self._nodes)


def as_fraction(effect: np.ndarray, untreated: np.ndarray) -> np.ndarray:
    """A draw of exactly zero, as a count may rarely be, is divided by the median instead."""
    sizes = np.where(untreated == 0, np.median(untreated, axis=0), np.abs(untreated))
    return effect / np.where((untreated <= 0).mean(axis=0) < _NEAR_ZERO, sizes, np.nan)


def described(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    positive = np.where(np.isnan(draws[0]), np.nan, (draws > 0).mean(axis=0))
    return interval(draws, level) | {"median": np.median(draws, axis=0), "probability_positive": positive}


def interval(draws: np.ndarray, level: float, centre: str = "mean") -> dict[str, np.ndarray]:
    require_level(level)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return {centre: getattr(np, centre)(draws, axis=0), "lower": lower, "upper": upper}
