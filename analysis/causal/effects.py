"""The effects of an intervention: observed less counterfactual paths, on any scale, by time step or summed."""

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from spillover.analysis.causal.outcomes import LEFT_OUT, Outcomes, Sums, as_fraction, described, interval
from spillover.data.errors import require_level


class Effects(Outcomes):
    """The tables of a `Counterfactual`, from any posterior of an intervention."""

    def _table(self, rows: list[dict[str, np.ndarray]]) -> pd.DataFrame:
        row, node = np.nonzero(self._affected)
        columns = {name: np.array([each[name] for each in rows])[row, node] for name in rows[0]}
        return pd.DataFrame({"time": self.times[row], "node": self._nodes[node], **columns})

    @cached_property
    def draws(self) -> xr.DataArray:
        """Whole counterfactual paths by draw, time and affected node, on the scale given to `counterfactual`."""
        return self._posterior.labelled_paths(np.array([each.untreated for each in self._outcomes(None)]))

    def paths(self, *, scale: str | None = None, level: float = 0.9) -> pd.DataFrame:
        """Each treated or exposed observation beside its counterfactual.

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
            [{"observed": seen, **interval(untreated, level, "median")} for seen, untreated in self._outcomes(scale)]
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
        scale = self._of_fractions(scale) if relative else scale
        for seen, untreated in self._running_sums(scale, self._affected) if cumulative else self._outcomes(scale):
            rows.append(described(as_fraction(seen - untreated, untreated) if relative else seen - untreated, level))
        return self._table(rows)

    def total(self, *, scale: str | None = None, level: float = 0.9) -> pd.DataFrame:
        """The cumulative effect, summed over the treated series within each draw, so as to allow for shared shocks.

        `by_exposure` adds the effects on their neighbours.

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
        for seen, untreated in self._running_sums(scale, self._hops == 0):
            untreated = untreated.sum(axis=1)
            effect = np.nansum(seen) - untreated + (np.nan if np.isnan(seen).all() else 0)
            rows.append(described(effect, level) | {"relative": np.median(as_fraction(effect, untreated))})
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
            One row for each treated or exposed observation.
        """
        spread = self.fit.panel.transform.of_nodes(self._is_affected).spread
        return self._table(
            [interval(draws * (1 if spread is None else spread), level) for draws in self._post_period.mean_difference]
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
        """The donor weights of each treated or exposed series, just before its start.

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
        is_wanted = self._is_affected[table["node"]] & table["control"].isin(np.flatnonzero(~self._is_affected))
        table = table[is_last & is_wanted]
        changes = panel.to_frame(scale=self._posterior.weight_scale)[: self._first]
        changes = changes if panel.transform.steps_lost else changes.diff()
        sizes = table["mean"].abs() * np.sqrt((changes**2).mean()).to_numpy()[table["control"]]
        table = table.assign(share=sizes / sizes.groupby(table["node"]).transform("sum"))
        table = table.sort_values(["node", "share"], ascending=[True, False], kind="stable")
        named = table.assign(node=panel.nodes[table["node"]], control=panel.nodes[table["control"]])
        return named[["node", "control", "mean", "lower", "upper", "share"]].reset_index(drop=True)

    def _by_series(self, scale: str | None, counted: np.ndarray) -> Sums:
        return self._sums(scale, np.where(counted, np.arange(len(self._nodes)), LEFT_OUT), len(self._nodes))

    def summary(self, *, period: str = "during", scale: str | None = None, level: float = 0.9) -> pd.DataFrame:
        """Each treated or exposed series' effect, summed over its observed time steps and as a fraction.

        Parameters
        ----------
        period
            ``"during"`` the treatment, ``"after"`` its end, or ``"all"``.
        scale
            ``"transformed"``, ``"original"`` or ``"modelled"``; by default the one given to `counterfactual`.
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            Sorted by the size of the effect relative to its interval's width, the largest first. With exposed series
            there is a column ``hop``, by which it is sorted first.
        """
        # A treated series' earlier time as a neighbour is no part of its treatment's effect.
        counted = self._in_period(period) & ((self._hops == 0) | (self._hops[-1] > 0))
        sums, relative = self._with_relative(lambda each: self._by_series(each, counted), scale)
        table = pd.DataFrame(described(sums.effects, level), self._nodes.rename("node"))
        table = table[["mean", "median", "lower", "upper", "probability_positive"]].assign(
            relative=relative, rows=sums.counts
        )
        if len(self.exposed):
            table["hop"] = self._hops[-1].astype(int)
        clearness = (table["median"] / (table["upper"] - table["lower"])).abs().to_numpy()
        return table.iloc[np.lexsort([-clearness, self._hops[-1]])]

    @property
    def effective_share(self) -> float:
        """The counterfactual's effective sample size as a share of its draws, at the time step where it is least."""
        return self._posterior.effective_share
