"""`Fit`: the result of every model and every engine."""

import os
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spillover.data.dialect import assuming
from spillover.data.errors import InputError, require_choice, require_level, require_whole
from spillover.data.readers import read_covariates, read_networks
from spillover.filters.runtime.compiled import Stopwatch
from spillover.inference import scenarios
from spillover.inference.display import plots
from spillover.inference.evidence import smc
from spillover.inference.finishing import finished
from spillover.inference.forecasting import Forecast, forecast
from spillover.inference.results import placebos, storage
from spillover.inference.results.base import Stage
from spillover.inference.results.components import FitWithComponents
from spillover.inference.results.inference_data import FitWithDraws
from spillover.inference.results.updating import flagged, refitted
from spillover.inference.sampling import nuts, reweighting
from spillover.inference.verdict import sentences as verdicts
from spillover.inference.verdict.decisions import SpilloverVerdict
from spillover.inference.verdict.judging import changes_in, judge, with_controls_of
from spillover.inference.verdict.sentences import MOST_UNASKED, NOT_COMPARABLE, NOT_JUDGED
from spillover.inference.wording import sentences
from spillover.models.core.evidence import Evidence
from spillover.models.core.posterior import (
    FilteredPosterior,
    Imputes,
    Posterior,
    SampledPosterior,
)
from spillover.models.core.summaries import band

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(FitWithDraws, FitWithComponents):
    """A fitted model. `spillover.fit` and `spillover.load` make one; it never changes.

    Attributes
    ----------
    model, panel, method, seed, draws
        What was fitted, and how.
    seconds
        The time of the inference alone, without start-up, compilation or diagnostics.
    """

    def smc_evidence(self, particles: int = 1000, runs: int = 4, *, seed: int | None = None) -> Evidence:
        """The model's log evidence again, by sequential Monte Carlo, to cross-check `evidence`.

        Parameters
        ----------
        particles, runs
            The size of a run, and the number of independent runs.
        seed
            Makes the result repeatable. By default it follows from the fit's seed.

        Returns
        -------
        Evidence
            Its ``value``, and its ``se`` from the spread of the runs.
        """
        self._require_unextended("sampled again by SMC")
        found = smc.evidence(self.model, self.panel, particles, runs, self._rng(Stage.CROSS_CHECKING, seed))
        return found.plus(nuts.log_jacobian(self._posterior))

    def summary(self, *, level: float = 0.9) -> pd.DataFrame:
        """Summarise the posterior.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.

        Returns
        -------
        pandas.DataFrame
            One row a parameter; those that vary over time are given at the last time step. For counts, ``rate_ratio``
            and its interval are the exponentials of the coefficients that act on the log of the mean.
        """
        require_level(level)
        return self._posterior.summary(level).to_dataframe()

    def findings(self, *, level: float = 0.9) -> list[str]:
        """The result in plain words. If the model has a known network, they include the `verdict`.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.

        Returns
        -------
        list of str
            One finding each.
        """
        require_level(level)
        step = self.panel.calendar.noun(self.panel.times)
        found = self._posterior.findings(level)
        if self._is_its_own_verdict:
            found = verdicts.beyond(self._verdict, found)
        own = [each for finding in found for each in sentences(finding, level, step)]
        if (adjustment := self.model.adjustment(self.panel)) is None:
            return own
        judged = verdicts.findings(self._verdict, level, step) if self._is_judged else [NOT_JUDGED]
        if adjustment.is_comparable:
            return [*judged, *own]
        return [*own, NOT_COMPARABLE, *judged] if self._is_judged else [*judged, *own]

    @property
    def _is_judged(self) -> bool:
        """Whether the findings hold a verdict."""
        is_affordable = self.panel.values.size <= MOST_UNASKED or "_verdict" in vars(self)
        return is_affordable and self.model.adjustment(self.panel) is not None

    @property
    def _is_its_own_verdict(self) -> bool:
        """Whether the verdict is of this very model, so that its figures replace the fit's uncorrected ones."""
        adjustment = self.model.adjustment(self.panel)
        is_comparable = bool(adjustment and adjustment.is_comparable and self._is_judged)
        return is_comparable and self._verdict.is_own and not self._verdict.obstacle

    def _caveat_on_shocks(self, level: float) -> list[str]:
        if self.model.adjustment(self.panel) is None:
            return []
        is_quick = self.panel.values.size <= verdicts.MOST_FOR_A_CAVEAT or "_verdict" in vars(self)
        return verdicts.caveat(self._verdict, level) if is_quick else [verdicts.NOT_TESTED]

    @cached_property
    def _verdict(self) -> SpilloverVerdict:
        return self._judged(None)

    def _judged(self, executor: Executor | None) -> SpilloverVerdict:
        """Kept as `_verdict`, since it is the same on any executor."""
        if "_verdict" in vars(self):
            return self._verdict
        if not self.panel.networks:
            raise InputError("A verdict on spillover needs a known network. Fit a panel that has one (`network`).")
        adjustment = self.model.adjustment(self.panel)
        specified = {}
        if adjustment and adjustment.is_comparable:
            specified = self.coefficients().groupby("coefficient", sort=False)["mean"].mean().to_dict()
        summary = self.summary()
        moved = [name for name in specified if changes_in(summary, name)]
        adjustment = adjustment or with_controls_of(self.model, self.panel)
        found = judge(self._posterior, adjustment, specified, moved, self._rng(Stage.JUDGING), executor)
        return vars(self).setdefault("_verdict", found)

    def verdict(self, *, level: float = 0.9, executor: Executor | None = None) -> pd.DataFrame:
        """Whether the neighbours' past predicts, once what they share is allowed for, and whether anything travels.

        It filters the `adjusted` model with this fit's lags, covariates and offset, and sets each network coefficient
        against shuffled maps and against the neighbours' series shifted in time. That is done on first use.

        Parameters
        ----------
        level
            The probability of the intervals. Where there is no spillover, at most about 1 - level of panels claim any.
        executor
            Runs the placebos and the specifications of `robustness`. The result is the same with any.

        Returns
        -------
        pandas.DataFrame
            One row a network coefficient. ``spillover`` is ``positive``, ``negative`` or ``unclear``. ``mean``,
            ``lower`` and ``upper`` are the adjusted coefficient's, averaged over time, and ``as_specified`` is
            this fit's own average. ``placebo_p`` is the larger of the two placebos' p-values, and ``changed`` the
            probability that the coefficient moved. ``transmission`` is ``supported`` if shared shocks and noise cannot
            explain a positive finding, or if sources lead along one-way edges, and otherwise ``unclear``. ``robust``
            says whether a finding keeps its sign throughout `robustness`. ``attrs["reasons"]`` says why any row could
            not be tested.
        """
        require_level(level)
        return self._judged(executor).table(level, executor)

    def robustness(self, *, level: float = 0.9, executor: Executor | None = None) -> pd.DataFrame:
        """The `verdict`'s coefficients under neighbouring specifications.

        Each changes one choice: one more own lag, the number of factors, the family's tails, or either half of the
        sample with all else held.

        Parameters
        ----------
        level
            The probability of the intervals.
        executor
            As for `verdict`.

        Returns
        -------
        pandas.DataFrame
            ``mean, lower, upper`` by coefficient and specification, of which the first is the verdict's own.
            ``attrs["reasons"]`` says why any could not be fitted.
        """
        require_level(level)
        return self._judged(executor).robustness(level, executor)

    def tables(self, *, level: float = 0.9, filtered: bool = False) -> dict[str, pd.DataFrame]:
        """The results that vary over time, as the command line writes them.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.
        filtered
            Condition each time step on the data up to it, and not on all the data.

        Returns
        -------
        dict of pandas.DataFrame
            In long form, by name.
        """
        require_level(level)
        return {name: self._as_frame(table) for name, table in self._posterior.tables(level, filtered).items()}

    def coefficients(self, *, level: float = 0.9, filtered: bool = False) -> pd.DataFrame:
        """The coefficients' paths.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.
        filtered
            Condition each time step on the data up to it, and not on all the data.

        Returns
        -------
        pandas.DataFrame
            ``time, coefficient, mean, sd, lower, upper`` for each time step; with ``node`` if each has its own.
        """
        tables = self.tables(level=level, filtered=filtered)
        require_choice("table", "coefficients", tables)
        return tables["coefficients"]

    def missing(self, *, level: float = 0.9, draws: int = 1000, seed: int | None = None) -> pd.DataFrame:
        """Estimate each missing value from the coefficients, the earlier data and any known totals at its time.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.
        draws
            Of each value.
        seed
            Makes the result repeatable. By default it follows from the fit's seed.

        Returns
        -------
        pandas.DataFrame
            ``time, node, mean, lower, upper``, on the transformed scale.
        """
        require_level(level)
        require_whole("draws", draws, 1)
        rows, nodes = np.nonzero(np.isnan(self.panel.values[self._posterior.first_step :]))
        if not isinstance(self._posterior, Imputes):
            raise InputError(f"{type(self.model).__name__} does not estimate missing values. Use a NetworkVAR.")
        drawn = self._posterior.impute(draws, self._rng(Stage.IMPUTING, seed))
        drawn = self.panel.transform.of_nodes(nodes).unstandardize(drawn)
        ends = dict(zip(("mean", "lower", "upper"), band(drawn, level), strict=True))
        return pd.DataFrame({"time": self.times[rows], "node": self.panel.nodes[nodes], **ends})

    def plot(self, *, level: float = 0.9, filtered: bool = False) -> "Figure":
        """Draw each coefficient's path with its interval.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.
        filtered
            Condition each time step on the data up to it, and not on all the data.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.paths(self.coefficients(level=level, filtered=filtered), level)

    def forecast(
        self,
        horizon: int = 1,
        *,
        given: Any = None,
        scale: str = "transformed",
        network: Any = None,
        covariates: Any = None,
        draws: int | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> Forecast:
        """Draw the next time steps jointly, with the noise and the coefficients' drift.

        A series that is the sum of others is forecast as their sum.

        Parameters
        ----------
        horizon
            The number of time steps, after any incomplete ones.
        given
            A scenario to condition on, on the forecast's scale: a table or file of time by node, NaN where the value is
            free, or a mapping from node to its path. The fit does not change. This is not an intervention.
        scale
            ``"transformed"`` (standardisation undone), ``"original"`` or ``"modelled"``.
        network, covariates
            Their future values, as for `read_panel`. Without one, the last network carries on.
        draws
            By default 4,000, or fewer for a large panel.
        seed
            Makes the result repeatable. By default it follows from the fit's seed.
        **options
            The model's own, such as ``damping`` and ``cap``.

        Returns
        -------
        Forecast

        Examples
        --------
        >>> panel = sp.example("income").panel(transform="log-diff")
        >>> fit = sp.fit(sp.NetworkVAR(evolution="static"), panel, method="filter", seed=1)
        >>> fit.forecast(3, scale="original").draws.sizes["time"]
        3
        """
        with assuming(dates=self.panel.date_order):
            panel = self.panel.with_future(**self._future(network, covariates))
        notes = [note for note in panel.notes if note not in self.notes] if panel is not self.panel else []
        rng = self._rng(Stage.FORECASTING, seed)
        paths = replace(forecast(self._posterior, panel, horizon, scale, draws, rng, options, notes), _fit=self)
        of_nowcast = int(rng.spawn(1)[0].integers(2**62)) if panel._n_pending else 0  # the same with any scenario
        if given is not None:
            paths = scenarios.conditioned(paths, given, self._posterior, panel, rng, options)
        return finished(paths, of_nowcast)

    def _future(self, network: Any, covariates: Any) -> dict[str, Any]:
        return {"network": read_networks(network, like=self.panel.networks), "covariates": read_covariates(covariates)}

    def update(
        self, rows: Any, *, revise: bool = False, network: Any = None, covariates: Any = None, seed: int | None = None
    ) -> "Fit":
        """Take in new time steps, and perhaps revised values of earlier ones.

        A network VAR's filter goes on learning how fast its coefficients drift. A filter holds its other
        hyperparameters, and warns "A refit is due" when the new data contradict them. NUTS draws are reweighted, and
        ``diagnostics.refit_due`` says when too few of them are still effective. If the panel has ``incomplete`` time
        steps, the rows replace them, and a filter is fitted again.

        Parameters
        ----------
        rows
            On the original scale, in any form that `Panel` takes.
        revise
            Rows that overlap the panel replace its values. The result is that of a new fit to the revised data, with
            the same options and seed, and a note says how many values changed.
        network, covariates
            Those of the new time steps, as for `read_panel`.
        seed
            Makes the result repeatable. By default it follows from the fit's seed.

        Returns
        -------
        Fit
            A new one; this one stays as it is.
        """
        with assuming(dates=self.panel.date_order):
            rows = self.model.as_rows(rows, self.panel)
            panel = self.panel.append(rows, revise=revise, **self._future(network, covariates))
        if revise or (panel.incomplete and self._chains is None):
            return refitted(self, panel, seed)._announced()
        panel = self.model.prepared(panel._complete(), since=len(self.panel.original))
        if len(panel.times) == len(self.panel.times):  # only the incomplete reports changed
            return replace(self, panel=panel)._announced()
        rng = self._rng(Stage.UPDATING, seed)
        watch = Stopwatch()
        before, chains = self._posterior, self._chains
        after: Posterior
        with watch.running():
            if isinstance(before, SampledPosterior):
                assert chains
                after, chains = reweighting.carry_forward(before, chains, panel, rng)
            else:
                assert isinstance(before, FilteredPosterior)
                after = before.advance(panel, rng)
        after = placebos.after_update(before, flagged(before, after), self.method, rng)
        updated = replace(self, panel=panel, seconds=watch.seconds, _posterior=after, _chains=chains)
        return updated._announced()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, whole or not at all. `spillover.load` reads it.

        Parameters
        ----------
        path
            A file that is there already is replaced.
        """
        storage.save(self, path)

    def __repr__(self) -> str:
        remarks = [*self.findings(), *(f"Warning: {each}" for each in self.warnings)]
        return "\n".join([f"<Fit: {self.model!r} by {self.method}>", *remarks])


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a saved fit, or the one in a run folder.

    Parameters
    ----------
    path
        A file that `Fit.save` wrote, or a folder with a ``fit.nc``.

    Returns
    -------
    Fit
        Whole, also if an earlier release saved it.
    """
    return storage.read(Fit, path)
