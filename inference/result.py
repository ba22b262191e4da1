"""`Fit`: the result of every model and every engine."""

import os
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from spillover.data.calendar import as_coordinate
from spillover.data.dialect import assuming
from spillover.data.errors import InputError, StatisticalWarning, require_choice, require_level, require_whole
from spillover.data.panel import Panel
from spillover.data.readers import read_covariates, read_networks
from spillover.filters.compiled import Stopwatch
from spillover.inference import nuts, plots, predictive, reweighting, smc
from spillover.inference.diagnostics import Diagnostics
from spillover.inference.forecasting import Forecast, forecast
from spillover.inference.surprise import flagged
from spillover.models.base import Estimate, Evidence, Model
from spillover.models.summaries import band

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each later stage has a random stream of its own, derived from the fit's seed.
_DRAWING, _FORECASTING, _UPDATING, _PREDICTING, CHECKING, _CROSS_CHECKING, ANALYSING, _IMPUTING = range(1, 9)
_PREDICTIVE_DRAWS, _SMALL_PANEL = 100, 200_000  # cells


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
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
    _estimate: Estimate
    _chains: nuts.Chains | None

    @property
    def times(self) -> pd.Index:
        """The labels of the modelled rows: the panel's, less those that only serve as lags."""
        return self.panel.times[self._estimate.first_row :]

    @property
    def evidence(self) -> Evidence | None:
        """The log marginal likelihood on the transformed scale, with its `se`, `method` and `is_trusted`."""
        return self._estimate.evidence

    @property
    def log_evidence(self) -> float:
        return np.nan if self.evidence is None else self.evidence.value

    @property
    def diagnostics(self) -> Diagnostics | None:
        """`max_rhat`, `min_ess`, `divergences` and `refit_due` after NUTS; None after a filter."""
        return None if self._chains is None else self._chains.diagnostics

    @cached_property
    def notes(self) -> list[str]:
        """What was assumed, left out or approximated."""
        return self.panel.notes + self._estimate.notes

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the result, each with its remedy."""
        return self._estimate.warnings + (self.diagnostics.warnings() if self.diagnostics else [])

    def _announced(self) -> Self:
        for message in self.warnings:
            warnings.warn(message, StatisticalWarning, stacklevel=3)
        return self

    def _rng(self, stage: int, seed: int | None = None) -> np.random.Generator:
        if seed is not None:
            require_whole("seed", seed, 0)
        return np.random.default_rng([self.seed if seed is None else seed, stage])

    def _labelled(self, arrays: xr.Dataset) -> xr.Dataset:
        labels = {"time": as_coordinate(self.times), "node": self.panel.nodes, **self._estimate.labels}
        labels |= {dim: np.arange(arrays.sizes[dim]) for dim in ("chain", "draw") if dim in arrays.dims}
        return arrays.assign_coords({dim: np.asarray(each) for dim, each in labels.items() if dim in arrays.dims})

    @cached_property
    def _groups(self) -> dict[str, xr.Dataset]:
        """What is saved of `idata`."""
        posterior = self._estimate.posterior
        if posterior is None:
            posterior = self.model.draw(self._estimate, self.panel, self.draws, self._rng(_DRAWING)).expand_dims(
                "chain"
            )
        observed = xr.Dataset(
            {
                "y": (
                    ("time", "node"),
                    predictive.as_cells(
                        self.model, self._estimate, self.panel, self.panel.values[self._estimate.first_row :]
                    ),
                )
            }
        )
        groups = {"posterior": posterior, "observed_data": observed}
        if self._chains is not None:
            groups["sample_stats"] = self._chains.statistics
        return {name: self._labelled(group) for name, group in groups.items()}

    @cached_property
    def idata(self) -> xr.DataTree:
        """For ArviZ, made on first use: the draws, the modelled cells and, unless the panel is large, 100 one-step
        predictions of them."""
        groups = dict(self._groups)
        if self.panel.values.size <= _SMALL_PANEL and not self._estimate.state.get("has_extra_term", False):
            ahead = predictive.one_step(
                self.model, self._estimate, self.panel, _PREDICTIVE_DRAWS, self._rng(_PREDICTING)
            )
            groups["posterior_predictive"] = self._labelled(ahead)
        return xr.DataTree.from_dict(groups)

    def predictive(self, draws: int = _PREDICTIVE_DRAWS, *, seed: int | None = None) -> xr.DataTree:
        """`idata` with the groups ``prior``, ``prior_predictive`` and ``posterior_predictive``. In the last two, ``y``
        is one step ahead and ``y_free`` runs on its own lags."""
        groups = predictive.groups(self.model, self._estimate, self.panel, draws, self._rng(_PREDICTING, seed))
        return xr.DataTree.from_dict(self._groups | {name: self._labelled(each) for name, each in groups.items()})

    def smc_evidence(self, particles: int = 1000, runs: int = 4, *, seed: int | None = None) -> Evidence:
        """The model's log evidence again, by sequential Monte Carlo, to cross-check `evidence`."""
        if self._estimate.state.get("has_extra_term", False):
            raise InputError("A fit does not keep its extension. Run pm.sample_smc on the extended model from build().")
        found = smc.evidence(self.model, self.panel, particles, runs, self._rng(_CROSS_CHECKING, seed))
        return replace(found, value=found.value + nuts.log_jacobian(self.model, self._estimate, self.panel))

    def summary(self, *, level: float = 0.9) -> pd.DataFrame:
        """One row a parameter; those that vary over time are given at the last row."""
        require_level(level)
        return self.model.summary(self._estimate, self.panel, level).to_dataframe()

    def findings(self, *, level: float = 0.9) -> list[str]:
        """The result in plain words."""
        require_level(level)
        return self.model.findings(self._estimate, self.panel, level)

    def tables(self, *, level: float = 0.9, filtered: bool = False) -> dict[str, pd.DataFrame]:
        """The results that vary over time, in long form, as the command line writes them.

        They are given all rows, or with `filtered`, each given the rows up to its own.
        """
        require_level(level)
        return {
            name: self._as_frame(table) for name, table in self.model.tables(self._estimate, level, filtered).items()
        }

    def _as_frame(self, table: xr.Dataset) -> pd.DataFrame:
        if "entry" in table.dims:
            frame = pd.DataFrame({name: column.to_numpy() for name, column in table.items()})
        else:
            frame = table.to_dataframe(sorted(table.dims, key=lambda dim: dim != "time")).reset_index()
        labels = {"time": self.times, "node": self.panel.nodes, **self._estimate.labels}
        return frame.assign(**{name: pd.Index(each)[frame[name]] for name, each in labels.items() if name in frame})

    def coefficients(self, *, level: float = 0.9, filtered: bool = False) -> pd.DataFrame:
        """``time, coefficient, mean, sd, lower, upper`` for every modelled row; with ``node`` if each has its own."""
        tables = self.tables(level=level, filtered=filtered)
        require_choice("table", "coefficients", tables)
        return tables["coefficients"]

    def missing(self, *, level: float = 0.9, draws: int = 1000, seed: int | None = None) -> pd.DataFrame:
        """``time, node, mean, lower, upper`` for each missing cell, given the coefficients, the earlier rows and any
        known totals of its own row. They are on the transformed scale."""
        require_level(level)
        require_whole("draws", draws, 1)
        rows, nodes = np.nonzero(np.isnan(self.panel.values[self._estimate.first_row :]))
        drawn, transform = (
            self.model.impute(self._estimate, self.panel, draws, self._rng(_IMPUTING, seed)),
            self.panel.transform,
        )
        if transform.centre is not None and transform.spread is not None:
            drawn = drawn * transform.spread[nodes] + transform.centre[nodes]
        ends = dict(zip(("mean", "lower", "upper"), band(drawn, level), strict=True))
        return pd.DataFrame({"time": self.times[rows], "node": self.panel.nodes[nodes], **ends})

    def plot(self, *, level: float = 0.9, filtered: bool = False) -> "Figure":
        """Each coefficient's path with its interval."""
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
        """Joint predictive draws of the next `horizon` rows, with the noise and the coefficients' drift.

        `scale` is ``"transformed"`` (standardisation undone), ``"original"`` or ``"modelled"``. A future
        `network` and `covariates` are given as to `read_panel`; without one, the last network carries on.
        `options` are the model's own, such as ``damping`` and ``cap``.
        """
        with assuming(dates=self.panel.date_order):
            panel = self.panel.with_future(**self._future(network, covariates))
        notes = [note for note in panel.notes if note not in self.notes] if panel is not self.panel else []
        return forecast(
            self.model, self._estimate, panel, horizon, scale, draws, self._rng(_FORECASTING, seed), options, notes
        )

    def _future(self, network: Any, covariates: Any) -> dict[str, Any]:
        return {
            "network": read_networks(network, like=self.panel.networks),
            "covariates": read_covariates(covariates),
        }

    def update(self, rows: Any, *, network: Any = None, covariates: Any = None, seed: int | None = None) -> "Fit":
        """A new fit that has also seen `rows`, which are on the original scale.

        A filter carries on with its hyperparameters as they were. NUTS draws are reweighted, and
        ``diagnostics.refit_due`` says when that has worn them out.
        """
        with assuming(dates=self.panel.date_order):
            panel = self.panel.append(self.model.as_rows(rows, self.panel), **self._future(network, covariates))
        rng, watch, chains = self._rng(_UPDATING, seed), Stopwatch(), None
        with watch.running():
            if self._chains is None:
                estimate = self.model.advance(self._estimate, panel, rng)
            else:
                estimate, chains = reweighting.carry_forward(self.model, self._estimate, self._chains, panel, rng)
        estimate = flagged(self._estimate, estimate, self.panel, panel)
        return replace(self, panel=panel, seconds=watch.seconds, _estimate=estimate, _chains=chains)._announced()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, whole or not at all. `spillover.load` reads it."""
        from spillover.inference.storage import save

        save(self, path)

    def __repr__(self) -> str:
        remarks = [*self.findings(), *(f"Warning: {each}" for each in self.warnings)]
        return "\n".join([f"<Fit: {self.model!r} by {self.method}>", *remarks])
