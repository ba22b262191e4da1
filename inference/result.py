"""`Fit`: the result of every model and every engine."""

import os
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from spillover.data.dialect import assuming
from spillover.data.errors import InputError, StatisticalWarning, require_choice, require_level, require_whole
from spillover.data.panel import Panel
from spillover.data.readers import read_covariates, read_networks
from spillover.data.time.calendar import as_coordinate, position_of
from spillover.filters.runtime.compiled import Stopwatch
from spillover.inference import groups, predictive
from spillover.inference.display import plots
from spillover.inference.display.notebooks import Shown
from spillover.inference.evidence import smc
from spillover.inference.forecasting import Forecast, forecast
from spillover.inference.sampling import nuts, reweighting
from spillover.inference.sampling.diagnostics import Diagnostics
from spillover.inference.updating import flagged
from spillover.inference.verdict import MOST_UNASKED, NOT_JUDGED, SpilloverVerdict, changes_in, judge
from spillover.inference.wording import sentences
from spillover.models.core.evidence import Evidence
from spillover.models.core.model import Adjustment, Model
from spillover.models.core.posterior import (
    DrawsByStep,
    FilteredPosterior,
    HasCounterfactualDraws,
    Imputes,
    Posterior,
    SampledPosterior,
)
from spillover.models.core.summaries import band

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each later stage has a random stream of its own, derived from the fit's seed.
_DRAWING, _FORECASTING, _UPDATING, _PREDICTING, CHECKING, _CROSS_CHECKING, ANALYSING, _IMPUTING, _JUDGING = range(1, 10)
_PREDICTIVE_DRAWS, _SMALL_PANEL = 100, 200_000  # cells


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Shown):
    """A fitted model. `spillover.fit` and `spillover.load` make one; it never changes.

    Attributes
    ----------
    model, panel, method, seed, draws
        What was fitted, and how.
    seconds
        The time of the inference alone, without start-up, compilation or diagnostics.
    """

    model: Model
    panel: Panel
    method: str
    seed: int
    draws: int
    seconds: float
    _posterior: Posterior
    _chains: nuts.Chains | None

    @property
    def times(self) -> pd.Index:
        """The labels of the modelled rows: the panel's, less those that only serve as lags."""
        return self._posterior.times

    @property
    def evidence(self) -> Evidence | None:
        """The log marginal likelihood on the transformed scale, with its `se`, `method` and `is_trusted`."""
        return self._posterior.evidence

    @property
    def log_evidence(self) -> float:
        """The value of `evidence`, or NaN if there is none."""
        return np.nan if self.evidence is None else self.evidence.value

    @property
    def diagnostics(self) -> Diagnostics | None:
        """`max_rhat`, `min_ess`, `divergences` and `refit_due` after NUTS; None after a filter."""
        return None if self._chains is None else self._chains.diagnostics

    @cached_property
    def notes(self) -> list[str]:
        """What was assumed, left out or approximated."""
        return self.panel.notes + self._posterior.notes

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the result, each with its remedy."""
        of_sampling = self.diagnostics.warnings() if self.diagnostics else []
        if of_sampling and self.model.sampling_remedy:
            of_sampling[-1] += f" {self.model.sampling_remedy}"
        return [*self.panel.warnings, *self._posterior.warnings, *of_sampling]

    def _announced(self) -> Self:
        for message in self.warnings:
            warnings.warn(message, StatisticalWarning, stacklevel=3)
        return self

    def _rng(self, stage: int, seed: int | None = None) -> np.random.Generator:
        if seed is not None:
            require_whole("seed", seed, 0)
        return np.random.default_rng([self.seed if seed is None else seed, stage])

    def __getstate__(self) -> dict[str, Any]:
        """Without `idata`, all of which would have to be computed."""
        return {name: value for name, value in vars(self).items() if name != "idata"}

    def _labelled(self, arrays: xr.Dataset) -> xr.Dataset:
        labels = {"time": as_coordinate(self.times), "node": self.panel.nodes, **self._posterior.labels}
        labels = {dim: each for dim, each in labels.items() if arrays.sizes.get(dim) == len(each)}
        labels |= {dim: np.arange(arrays.sizes[dim]) for dim in ("chain", "draw") if dim in arrays.dims}
        return arrays.assign_coords({dim: np.asarray(each) for dim, each in labels.items()})

    def _tree(self, found: dict[str, xr.Dataset]) -> xr.DataTree:
        return xr.DataTree.from_dict({name: self._labelled(each) for name, each in found.items() if each})

    @cached_property
    def _draws(self) -> xr.Dataset:
        if isinstance(self._posterior, SampledPosterior):
            return self._posterior.draws
        return self._posterior.draw(self.draws, self._rng(_DRAWING)).expand_dims("chain")

    @property
    def _groups(self) -> dict[str, xr.Dataset]:
        """What is saved of `idata`."""
        observed = predictive.as_cells(self._posterior, self.panel.values[self._posterior.first_step :])
        found = {
            "posterior": groups.for_arviz(self._draws),
            "observed_data": xr.Dataset({"y": (("time", "node"), observed)}),
        }
        if self._chains is not None:
            found["sample_stats"] = self._chains.statistics
        return {name: self._labelled(each) for name, each in found.items()}

    @cached_property
    def idata(self) -> xr.DataTree:
        """For ArviZ and PyMC, made on first use: the draws, the modelled cells, each row's one-step log density and,
        unless the panel is large, 100 one-step predictions."""
        posterior, found, stream = self._posterior, self._groups, partial(self._rng, _PREDICTING)
        found["posterior"] = found["posterior"].assign(groups.pymc_variables(posterior, self._draws, stream))
        found["log_prior"] = groups.log_prior(posterior, self._draws)
        if isinstance(posterior, HasCounterfactualDraws):
            # Under names of their own, so that selecting any row or node of the tree still works.
            paths = posterior.counterfactual_draws().rename(time="affected_time", node="treated")
            found["predictions"] = paths.to_dataset().expand_dims("chain")
        if not posterior.has_extra_term:
            found["log_likelihood"] = groups.log_likelihood(posterior, self._draws, stream)
            if self.panel.values.size <= _SMALL_PANEL:
                found["posterior_predictive"] = predictive.one_step(posterior, _PREDICTIVE_DRAWS, stream())
        return self._tree(found)

    def idata_at(self, times: Any = None, *, seed: int | None = None) -> xr.DataTree:
        """The posterior at any rows, also for the models whose `idata` has only the last.

        Those are the SGDLM, spatial weights, network ARIMA and the low-rank VAR. After their filters, each row's draws
        are given the rows up to it, and independent of the other rows'.

        Parameters
        ----------
        times
            The label of a modelled row, or several; by default all.
        seed
            Makes the result repeatable. By default it follows from the fit's seed.

        Returns
        -------
        xarray.DataTree
            With the groups ``posterior`` and ``observed_data``, along ``time``.
        """
        rows = np.arange(len(self.times))
        if times is not None:
            rows = np.unique(
                [position_of(each, self.times, "The row") for each in np.atleast_1d(np.array(times, object))]
            )
        if not len(rows):
            raise InputError("There are no rows to draw. Give their labels, or None for all.")
        found = {name: self._groups[name] for name in ("posterior", "observed_data")}
        found = {name: each.isel(time=rows, missing_dims="ignore") for name, each in found.items()}
        if isinstance(self._posterior, DrawsByStep):
            positions = (rows + self._posterior.first_step).tolist()
            drawn = groups.at_rows(self._posterior, positions, self.draws, self._rng(_DRAWING, seed))
            found["posterior"] = drawn.assign_coords(time=found["observed_data"]["time"])
        return self._tree(found)

    def predictive(self, draws: int = _PREDICTIVE_DRAWS, *, seed: int | None = None) -> xr.DataTree:
        """Draw data from the prior and from the posterior.

        Parameters
        ----------
        draws
            In each group.
        seed
            Makes the result repeatable. By default it follows from the fit's seed.

        Returns
        -------
        xarray.DataTree
            `idata` with the groups ``prior``, ``prior_predictive`` and ``posterior_predictive``. In the last two, ``y``
            is one step ahead and ``y_free`` runs on its own lags.
        """
        found = {name: each.to_dataset() for name, each in self.idata.children.items()}
        return self._tree(found | predictive.groups(self._posterior, draws, self._rng(_PREDICTING, seed)))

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
        if self._posterior.has_extra_term:
            raise InputError("A fit does not keep its extension. Run pm.sample_smc on the extended model from build().")
        found = smc.evidence(self.model, self.panel, particles, runs, self._rng(_CROSS_CHECKING, seed))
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
            One row a parameter; those that vary over time are given at the last row.
        """
        require_level(level)
        return self._posterior.summary(level).to_dataframe()

    def findings(self, *, level: float = 0.9) -> list[str]:
        """The result in plain words. If the model has a known network, they begin with the `verdict`.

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
        own = [each for finding in self._posterior.findings(level) for each in sentences(finding, level, step)]
        if self.model.adjustment(self.panel) is None:
            return own
        return [*self._verdict.findings(level), *own] if self._is_judged else [NOT_JUDGED, *own]

    @property
    def _is_judged(self) -> bool:
        """Whether the findings hold a verdict."""
        is_affordable = self.panel.values.size <= MOST_UNASKED or "_verdict" in vars(self)
        return is_affordable and self.model.adjustment(self.panel) is not None

    @cached_property
    def _verdict(self) -> SpilloverVerdict:
        if not self.panel.networks:
            raise InputError("A verdict on spillover needs a known network. Fit a panel that has one (--network).")
        adjustment = self.model.adjustment(self.panel)
        specified = {}
        if adjustment:
            specified = self.coefficients().groupby("coefficient", sort=False)["mean"].mean().to_dict()
        summary = self.summary()
        moved = [name for name in specified if changes_in(summary, name)]
        return judge(self._posterior, adjustment or Adjustment({}, self.panel), specified, moved, self._rng(_JUDGING))

    def verdict(self, *, level: float = 0.9) -> pd.DataFrame:
        """Whether there is spillover, once what neighbours share is allowed for.

        It filters the `adjusted` model with this fit's lags, covariates and offset, and sets each network coefficient
        against shuffled maps and against the neighbours' series shifted in time. That is done on first use.

        Parameters
        ----------
        level
            The probability of the intervals. Where there is no spillover, at most about 1 - level of panels claim any.

        Returns
        -------
        pandas.DataFrame
            One row a network coefficient. ``spillover`` is ``positive``, ``negative`` or ``unclear``. ``mean``,
            ``lower`` and ``upper`` are the adjusted coefficient's, averaged over the rows, and ``as_specified`` is
            this fit's own average. ``placebo_p`` is the larger of the two placebos' p-values, and ``changed`` the
            probability that the coefficient moved. ``attrs["reasons"]`` says why any row could not be tested.
        """
        require_level(level)
        return self._verdict.table(level)

    def tables(self, *, level: float = 0.9, filtered: bool = False) -> dict[str, pd.DataFrame]:
        """The results that vary over time, as the command line writes them.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.
        filtered
            Condition each row on the rows up to it, and not on all of them.

        Returns
        -------
        dict of pandas.DataFrame
            In long form, by name.
        """
        require_level(level)
        return {name: self._as_frame(table) for name, table in self._posterior.tables(level, filtered).items()}

    def _as_frame(self, table: xr.Dataset) -> pd.DataFrame:
        if "entry" in table.dims:
            frame = pd.DataFrame({name: column.to_numpy() for name, column in table.items()})
        else:
            frame = table.to_dataframe(sorted(table.dims, key=lambda dim: dim != "time")).reset_index()
        labels = {"time": self.times, "node": self.panel.nodes, **self._posterior.labels}
        return frame.assign(**{name: pd.Index(each)[frame[name]] for name, each in labels.items() if name in frame})

    def coefficients(self, *, level: float = 0.9, filtered: bool = False) -> pd.DataFrame:
        """The coefficients' paths.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.
        filtered
            Condition each row on the rows up to it, and not on all of them.

        Returns
        -------
        pandas.DataFrame
            ``time, coefficient, mean, sd, lower, upper`` for every modelled row; with ``node`` if each has its own.
        """
        tables = self.tables(level=level, filtered=filtered)
        require_choice("table", "coefficients", tables)
        return tables["coefficients"]

    def missing(self, *, level: float = 0.9, draws: int = 1000, seed: int | None = None) -> pd.DataFrame:
        """Estimate each missing cell from the coefficients, the earlier rows and any known totals of its own row.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.
        draws
            Of each cell.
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
            raise InputError(f"{type(self.model).__name__} does not estimate missing cells. Use a NetworkVAR.")
        drawn = self._posterior.impute(draws, self._rng(_IMPUTING, seed))
        transform = self.panel.transform
        if transform.centre is not None and transform.spread is not None:
            drawn = drawn * transform.spread[nodes] + transform.centre[nodes]
        ends = dict(zip(("mean", "lower", "upper"), band(drawn, level), strict=True))
        return pd.DataFrame({"time": self.times[rows], "node": self.panel.nodes[nodes], **ends})

    def plot(self, *, level: float = 0.9, filtered: bool = False) -> "Figure":
        """Draw each coefficient's path with its interval.

        Parameters
        ----------
        level
            The probability that each central credible interval holds.
        filtered
            Condition each row on the rows up to it, and not on all of them.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.paths(self.coefficients(level=level, filtered=filtered), level)

    def forecast(
        self,
        horizon: int = 1,
        *,
        scale: str = "transformed",
        network: Any = None,
        covariates: Any = None,
        draws: int | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> Forecast:
        """Draw the next rows jointly, with the noise and the coefficients' drift.

        Parameters
        ----------
        horizon
            The number of rows.
        scale
            ``"transformed"`` (standardisation undone), ``"original"`` or ``"modelled"``.
        network, covariates
            Those of the rows ahead, as for `read_panel`. Without one, the last network carries on.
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
        return forecast(self._posterior, panel, horizon, scale, draws, self._rng(_FORECASTING, seed), options, notes)

    def _future(self, network: Any, covariates: Any) -> dict[str, Any]:
        return {
            "network": read_networks(network, like=self.panel.networks),
            "covariates": read_covariates(covariates),
        }

    def update(self, rows: Any, *, network: Any = None, covariates: Any = None, seed: int | None = None) -> "Fit":
        """Take in new rows.

        A network VAR's filter learns on how fast its coefficients drift. A filter holds its other hyperparameters, and
        warns "A refit is due" when the new rows contradict them. NUTS draws are reweighted, and
        ``diagnostics.refit_due`` says when that has worn them out.

        Parameters
        ----------
        rows
            On the original scale, in any form that `Panel` takes.
        network, covariates
            Those of the new rows, as for `read_panel`.
        seed
            Makes the result repeatable. By default it follows from the fit's seed.

        Returns
        -------
        Fit
            A new one; this one stays as it is.
        """
        with assuming(dates=self.panel.date_order):
            panel = self.panel.append(self.model.as_rows(rows, self.panel), **self._future(network, covariates))
        rng = self._rng(_UPDATING, seed)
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
        updated = replace(self, panel=panel, seconds=watch.seconds, _posterior=flagged(before, after), _chains=chains)
        return updated._announced()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, whole or not at all. `spillover.load` reads it.

        Parameters
        ----------
        path
            A file that is there already is replaced.
        """
        from spillover.inference.storage import save

        save(self, path)

    def __repr__(self) -> str:
        remarks = [*self.findings(), *(f"Warning: {each}" for each in self.warnings)]
        return "\n".join([f"<Fit: {self.model!r} by {self.method}>", *remarks])
