"""A fit's draws as the `DataTree` that ArviZ and PyMC read."""

import warnings
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, StatisticalWarning, listing
from spillover.data.time.calendar import position_of
from spillover.inference.results import groups, predictive
from spillover.inference.results.base import FitBase, Stage
from spillover.models.core.arrays import count_of, some_draws
from spillover.models.core.posterior import (
    DrawsByStep,
    HasCounterfactualDraws,
    SampledPosterior,
)

_SMALL_PANEL = 200_000  # observations, up to which `idata` includes predictive draws unasked


class FitWithDraws(FitBase):
    def __getstate__(self) -> dict[str, Any]:
        """Without `idata`, all of which would have to be computed."""
        return {name: value for name, value in vars(self).items() if name != "idata"}

    def _tree(self, found: dict[str, xr.Dataset]) -> xr.DataTree:
        return xr.DataTree.from_dict({name: self._labelled(each) for name, each in found.items() if each})

    @cached_property
    def _draws(self) -> xr.Dataset:
        if isinstance(self._posterior, SampledPosterior):
            return self._posterior.draws
        return self._posterior.draw(self.draws, self._rng(Stage.DRAWING)).expand_dims("chain")

    @property
    def _groups(self) -> dict[str, xr.Dataset]:
        """What is saved of `idata`."""
        observed = predictive.as_observed(self._posterior, self.panel.values[self._posterior.first_step :])
        found = {
            "posterior": groups.for_arviz(self._draws),
            "observed_data": xr.Dataset({"y": (("time", "node"), observed)}),
        }
        if self._chains is not None:
            found["sample_stats"] = self._chains.statistics
        return {name: self._labelled(each) for name, each in found.items()}

    @cached_property
    def idata(self) -> xr.DataTree:
        """For ArviZ and PyMC, made on first use: the draws, the observed data, the one-step log densities and,
        unless the panel is large, one-step predictions."""
        posterior, found, stream = self._posterior, self._groups, partial(self._rng, Stage.PREDICTING)
        found["posterior"] = found["posterior"].assign(groups.pymc_variables(posterior, self._draws, stream))
        found["log_prior"] = groups.log_prior(posterior, self._draws)
        if isinstance(posterior, HasCounterfactualDraws):
            # Under names of their own, so that selecting any time or node of the tree still works.
            paths = posterior.counterfactual_draws().rename(time="affected_time", node="treated")
            found["predictions"] = paths.to_dataset().expand_dims("chain")
        if not self._is_extended:
            found["log_likelihood"] = groups.log_likelihood(posterior, self._draws, stream)
            if self.panel.values.size <= _SMALL_PANEL:
                found["posterior_predictive"] = groups.posterior_predictive(posterior, self._draws, stream)
        return self._tree(found)

    def idata_at(self, times: Any = None, *, seed: int | None = None) -> xr.DataTree:
        """The posterior at any time steps, also for the models whose `idata` has only the last.

        Those are the SGDLM, spatial weights, network ARIMA and the low-rank VAR. After their filters, the draws at a
        time step are given the data up to it, and independent of those at other times.

        Parameters
        ----------
        times
            The label of a modelled time step, or several; by default all.
        seed
            Makes the result repeatable. By default it follows from the fit's seed.

        Returns
        -------
        xarray.DataTree
            With the groups ``posterior`` and ``observed_data``, along ``time``.
        """
        positions = np.arange(len(self.times))
        if times is not None:
            labels = np.atleast_1d(np.array(times, object))
            positions = np.unique([position_of(each, self.times, "The time") for each in labels])
        if not len(positions):
            raise InputError("There are no times to draw at. Give their labels, or None for all.")
        found = {name: self._groups[name] for name in ("posterior", "observed_data")}
        found = {name: each.isel(time=positions, missing_dims="ignore") for name, each in found.items()}
        if isinstance(self._posterior, DrawsByStep):
            in_panel = (positions + self._posterior.first_step).tolist()
            drawn = groups.at_times(self._posterior, in_panel, self.draws, self._rng(Stage.DRAWING, seed))
            found["posterior"] = drawn.assign_coords(time=found["observed_data"]["time"])
        return self._tree(found)

    def idata_by_observation(self) -> xr.DataTree:
        """For ArviZ's LOO checks, which need a density for each observation, all along one dimension.

        It is for ``loo_pit``, ``plot_loo_pit``, ``loo_expectations``, ``loo_metrics``, ``loo_r2`` and ``loo_score``.
        Each observation has its whole time step's density, so that is what ArviZ leaves out. Give `idata` to
        ``az.loo`` and ``az.compare``, which here would count a time step once for each node.

        Returns
        -------
        xarray.DataTree
            With the groups ``posterior``, ``observed_data``, ``posterior_predictive`` and ``log_likelihood``. The last
            three run along ``observation``, labelled by ``time`` and ``node``, without the missing or unscored ones.
            Past 5 x 10⁷ draws x observations, all have 100 draws.

        Examples
        --------
        >>> import arviz as az
        >>> panel = sp.simulate_panel(sp.simulate_network(8, seed=1), 30, seed=1).panel
        >>> fit = sp.fit(sp.NetworkVAR(), panel, method="filter", seed=1)
        >>> az.loo_pit(fit.idata_by_observation())["y"].shape
        (232,)
        """
        self._require_unextended("checked by LOO")
        posterior, draws, stream = self._posterior, self._draws, partial(self._rng, Stage.PREDICTING)
        count = groups.count_of_predictions(posterior, draws)
        if count < count_of(draws):
            draws = some_draws(draws, count, self._rng(Stage.DRAWING)).expand_dims("chain")
            densities = groups.log_likelihood(posterior, draws, stream)
        else:  # `idata` may have computed them already
            densities = self.idata["log_likelihood"].to_dataset()
        found = {
            "observed_data": self._groups["observed_data"],
            "posterior_predictive": groups.posterior_predictive(posterior, draws, stream),
            "log_likelihood": densities,
        }
        modelled = xr.Dataset({"y": (("time", "node"), posterior.modelled(self.panel)[posterior.first_step :])})
        is_scored = self._labelled(modelled)["y"].sel(time=densities["time"])
        found = {name: groups.by_observation(self._labelled(each), is_scored) for name, each in found.items()}
        return xr.DataTree.from_dict({"posterior": self._labelled(groups.for_arviz(draws))} | found)

    def predictive(self, draws: int = predictive.FEW_DRAWS, *, seed: int | None = None) -> xr.DataTree:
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
        if self._extra_factors:
            omitted = listing(self._extra_factors)
            message = f"The prior's draws and the one-step predictions leave out the extension's {omitted}."
            warnings.warn(message, StatisticalWarning, stacklevel=2)
        found = {name: each.to_dataset() for name, each in self.idata.children.items()}
        return self._tree(found | predictive.groups(self._posterior, draws, self._rng(Stage.PREDICTING, seed)))
