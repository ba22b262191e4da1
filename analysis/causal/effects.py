"""The effects of an intervention: observed less counterfactual paths, on any scale, by time step or summed."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from spillover.data.errors import InputError, listing, require_choice, require_level
from spillover.data.transforms import SCALES
from spillover.inference.display.notebooks import Shown
from spillover.inference.results.fit import Fit
from spillover.models.counterfactual.posterior import InterventionPosterior

_NEAR_ZERO = 0.005  # a percentage needs all but this share of the counterfactual above zero, or it has no bounds


class Outcome(NamedTuple):
    """The treated series at one time step, on one scale."""

    observed: np.ndarray  # (treated,)
    untreated: np.ndarray  # (sample, treated) without the intervention


class Effects(Shown):
    """The tables of a `Counterfactual`, from any posterior of an intervention."""

    def __init__(self, fit: Fit) -> None:
        if not isinstance(fit._posterior, InterventionPosterior):
            raise InputError("This fit has no intervention. Make one with counterfactual().")
        self.fit = fit
        self._posterior = fit._posterior
        self._model = fit._posterior.model
        self._post_period = fit._posterior.affected
        starts, panel = fit._posterior.starts, fit.panel
        self._first = int(starts.min())
        self._is_treated = fit._posterior.is_treated
        self.treated = panel.nodes[self._is_treated]
        self.controls = panel.nodes[~self._is_treated]
        self.times = panel.times[self._first :]
        self._affected = np.arange(self._first, len(panel.times))[:, None] >= starts[self._is_treated]

    def _outcomes(self, scale: str | None, cumulative: bool) -> Iterator[Outcome]:
        """Each post-period time step's outcome. The draws are particles, so levels and sums follow their ancestors."""
        require_choice("scale", scale := scale or self._model.scale, SCALES)
        panel, chosen = self.fit.panel, self._is_treated
        transform = panel.transform.of_nodes(chosen)
        observed = panel.to_frame(scale=scale).to_numpy()[-len(self.times) :, chosen]
        known = panel.original[-len(self.times) - 1 :, chosen]
        known = np.log(known) if transform.logs else known
        level = np.tile(known[0], (self._post_period.paths.shape[1], 1))
        total = Outcome(np.zeros(len(self.treated)), np.zeros(level.shape))
        summed = np.zeros(len(self.treated), dtype=bool)
        paths, lineage = self._post_period.paths, self._post_period.ancestors
        for row, (seen, ancestors, affected) in enumerate(zip(observed, lineage, self._affected, strict=True)):
            values = paths[row] if scale == "modelled" else transform.unstandardize(paths[row])
            if scale == "original":
                level = level[ancestors] + values if transform.steps_lost else values
                level = np.where(affected | np.isnan(known[row + 1]), level, known[row + 1])
                if (lost := affected & np.isnan(level[0])).any():
                    raise InputError(
                        f"{listing(self.treated[lost])} is missing just before the intervention, so there is "
                        "no level to add its changes to. Use the transformed scale, or start a step earlier."
                    )
                with np.errstate(over="ignore"):
                    values = np.exp(level) if transform.logs else level
            counts = affected & ~np.isnan(seen)
            total = Outcome(
                total.observed + np.where(counts, seen, 0), total.untreated[ancestors] + np.where(counts, values, 0)
            )
            summed = summed | counts
            yield (
                total._replace(observed=np.where(summed, total.observed, np.nan))
                if cumulative
                else Outcome(seen, values)
            )

    def _table(self, rows: list[dict[str, np.ndarray]]) -> pd.DataFrame:
        row, node = np.nonzero(self._affected)
        columns = {name: np.array([each[name] for each in rows])[row, node] for name in rows[0]}
        return pd.DataFrame({"time": self.times[row], "node": self.treated[node], **columns})

    @cached_property
    def draws(self) -> xr.DataArray:
        """Whole counterfactual paths by draw, time and treated node, on the scale given to `counterfactual`."""
        return self._posterior.labelled_paths(np.array([each.untreated for each in self._outcomes(None, False)]))

    def paths(self, *, scale: str | None = None, level: float = 0.9) -> pd.DataFrame:
        """Each treated observation beside its counterfactual.

        Parameters
        ----------
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            ``time, node, observed, median, lower, upper``.
        """
        return self._table(
            [
                {"observed": seen, **_interval(untreated, level, "median")}
                for seen, untreated in self._outcomes(scale, False)
            ]
        )

    def effects(
        self, *, cumulative: bool = False, relative: bool = False, scale: str | None = None, level: float = 0.9
    ) -> pd.DataFrame:
        """Observed less counterfactual, at each time step.

        Parameters
        ----------
        cumulative
            Sum the observed time steps so far.
        relative
            As a fraction of the counterfactual; NaN where that may be near or below zero.
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            ``time, node, mean, lower, upper, median, probability_positive``.
        """
        rows = []
        if relative and self.fit.panel.transform.kind == "log":  # a fraction of a logarithm would mean nothing
            scale = "original"
        for seen, untreated in self._outcomes(scale, cumulative):
            rows.append(_effect(_as_fraction(seen - untreated, untreated) if relative else seen - untreated, level))
        return self._table(rows)

    def total(self, *, scale: str | None = None, level: float = 0.9) -> pd.DataFrame:
        """The cumulative effect, summed over the treated series within each draw, so as to allow for shared shocks.

        Parameters
        ----------
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            ``time, mean, lower, upper, median, probability_positive, relative``.
        """
        rows = []
        for seen, untreated in self._outcomes(scale, True):
            untreated = untreated.sum(axis=1)
            effect = np.nansum(seen) - untreated + (np.nan if np.isnan(seen).all() else 0)
            rows.append(_effect(effect, level) | {"relative": np.median(_as_fraction(effect, untreated))})
        return pd.DataFrame(rows, self.times.rename("time")).astype(float).reset_index()

    def mean_difference(self, *, level: float = 0.9) -> pd.DataFrame:
        """The effect without the observation noise: the difference between two models' fitted means.

        The outcome-adaptive model learns from the treated outcomes after the intervention. The counterfactual model
        takes them as missing.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            One row for each treated observation.
        """
        spread = self.fit.panel.transform.of_nodes(self._is_treated).spread
        return self._table(
            [_interval(draws * (1 if spread is None else spread), level) for draws in self._post_period.mean_difference]
        )

    def coefficients(self, *, level: float = 0.9) -> pd.DataFrame:
        """The filtered coefficients of both models.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            With a column ``model``: ``outcome-adaptive`` or ``counterfactual``.
        """
        require_level(level)
        both = zip(("outcome-adaptive", "counterfactual"), self._posterior.both_coefficients(level), strict=True)
        return pd.concat([self.fit._as_frame(table).assign(model=name) for name, table in both], ignore_index=True)

    def weights(self, *, level: float = 0.9) -> pd.DataFrame:
        """The donor weights of each treated series, just before its start.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            ``node, control, mean, lower, upper, share``, the heaviest first. ``mean`` is the coefficient. ``share`` is
            its size times that of the control's changes, as a fraction of all of them.
        """
        require_level(level)
        panel, table = self.fit.panel, self._posterior.both_coefficients(level)[1].to_dataframe()
        table["control"] = table["coefficient"] - len(self._posterior.equations.names)
        is_last = table["time"] + self._posterior.first_step + 1 == self._posterior.starts[table["node"]]
        is_wanted = self._is_treated[table["node"]] & table["control"].isin(np.flatnonzero(~self._is_treated))
        table = table[is_last & is_wanted]
        changes = panel.to_frame(scale=self._posterior.weight_scale)[: self._first]
        changes = changes if panel.transform.steps_lost else changes.diff()
        sizes = table["mean"].abs() * np.sqrt((changes**2).mean()).to_numpy()[table["control"]]
        table = table.assign(share=sizes / sizes.groupby(table["node"]).transform("sum"))
        table = table.sort_values(["node", "share"], ascending=[True, False], kind="stable")
        named = table.assign(node=panel.nodes[table["node"]], control=panel.nodes[table["control"]])
        return named[["node", "control", "mean", "lower", "upper", "share"]].reset_index(drop=True)

    def _observed(self, scale: str | None) -> np.ndarray:
        frame = self.fit.panel.to_frame(scale=scale or self._model.scale)
        return self._affected & frame.notna().to_numpy()[-len(self.times) :, self._is_treated]

    def summary(self, *, scale: str | None = None, level: float = 0.9) -> pd.DataFrame:
        """Each treated series' effect, summed over its observed time steps and as a fraction.

        Parameters
        ----------
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            Sorted by the size of the effect relative to its interval's width, the largest first.
        """
        last: dict[str, Any] = {"scale": scale, "level": level, "cumulative": True}
        total, share = (
            self.effects(relative=flag, **last).tail(len(self.treated)).set_index("node") for flag in (False, True)
        )
        table = total[["mean", "median", "lower", "upper", "probability_positive"]].assign(
            relative=share["median"], rows=self._observed(scale).sum(axis=0)
        )
        return table.iloc[
            np.argsort(-(table["median"] / (table["upper"] - table["lower"])).abs().to_numpy(), kind="stable")
        ]

    def _own_scale(self, scale: str | None = None) -> str:
        """By default the user's units, unless some series has no level to add its changes to."""
        if scale is not None or not self.fit.panel.transform.steps_lost:
            return scale or "original"
        try:
            for _ in self._outcomes("original", False):
                pass
        except InputError:
            return "transformed"
        return "original"

    @property
    def effective_share(self) -> float:
        """The counterfactual's effective sample size as a share of its draws, at the time step where it is least."""
        return self._posterior.effective_share

    def _fitted(self, scale: str) -> pd.DataFrame:
        """The treated series' one-step forecasts before their starts."""
        panel, values = self.fit.panel, self._posterior.fitted()
        transform = panel.transform.of_nodes(self._is_treated)
        values = values if scale == "modelled" else transform.unstandardize(values)
        if scale == "original":
            known = panel.original[:, self._is_treated]
            if transform.steps_lost:
                values = values + (np.log(known) if transform.logs else known)[:-1]
            values = np.exp(values) if transform.logs else values
        return pd.DataFrame(values, panel.times, self.treated)


def _as_fraction(effect: np.ndarray, untreated: np.ndarray) -> np.ndarray:
    return effect / np.where((untreated <= 0).mean(axis=0) < _NEAR_ZERO, np.abs(untreated), np.nan)


def _effect(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    positive = np.where(np.isnan(draws[0]), np.nan, (draws > 0).mean(axis=0))
    return _interval(draws, level) | {"median": np.median(draws, axis=0), "probability_positive": positive}


def _interval(draws: np.ndarray, level: float, centre: str = "mean") -> dict[str, np.ndarray]:
    require_level(level)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return {centre: getattr(np, centre)(draws, axis=0), "lower": lower, "upper": upper}
