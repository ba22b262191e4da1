"""Each series' equation on a given panel: its regressors, and its parents."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, counted, listing, require_within, with_near_matches
from spillover.data.labels import as_names, locate
from spillover.data.panel import Panel
from spillover.filters.sgdlm.system import Lags
from spillover.models.sgdlm.options import SGDLMOptions

MOST_SERIES = 10_000  # selecting parents takes the products of all pairs of series
MOST_STABLE_SERIES = 100  # under `stable` every importance sample needs the eigenvalues of a dense matrix


class Predictor(NamedTuple):
    name: str
    kind: str  # intercept, lags or covariates
    series: int = -1
    order: int = 1


class Equations:
    def __init__(self, model: SGDLMOptions, panel: Panel) -> None:
        self.model = model
        self.panel = panel
        self.size = len(panel.nodes)
        limit = MOST_STABLE_SERIES if model.stable else MOST_SERIES
        require_within("This SGDLM", {"series": (self.size, limit)}, "Exclude some.")
        self.positions(model.by_series, "by_series")
        self.options = [model.of_series(name) for name in panel.nodes]
        self.regressors = [self._regressors(j, options) for j, options in enumerate(self.options)]
        self.width = max(1, *map(len, self.regressors))
        self.names = list(dict.fromkeys(each.name for row in self.regressors for each in row))
        code = {name: index for index, name in enumerate(self.names)}
        self.lags = Lags(self._table(lambda each: each.series, -1), self._table(lambda each: each.order, 1))
        self.codes = self._table(lambda each: code[each.name], -1)
        self.first_step = int((self.lags.order * (self.lags.series >= 0)).max())
        self.has_intercept = self._table(lambda each: each.kind == "intercept", 0)[:, 0] > 0

    def _table(self, entry: Callable[[Predictor], int], padding: int) -> np.ndarray:
        return np.array(
            [[*map(entry, row), *[padding] * (self.width - len(row))] for row in self.regressors], dtype=int
        )

    def positions(self, names: Iterable[str], where: str) -> np.ndarray:
        return locate(as_names(names), self.panel.nodes, where, [])

    def _regressors(self, j: int, options: SGDLMOptions) -> list[Predictor]:
        panel = self.panel
        found = [Predictor("intercept", "intercept")] if options.intercept else []
        found += [Predictor(f"own_lag{order}", "lags", j, order) for order in range(1, options.own_lags + 1)]
        lagged = dict.fromkeys(self.positions(options.lagged, "The list of lagged series")) if options.lagged else {}
        found += [Predictor(f"lag1[{panel.nodes[k]}]", "lags", k) for k in lagged if k != j or not options.own_lags]
        covariates = list(panel.covariates) if options.covariates is None else options.covariates
        if unknown := [name for name in covariates if name not in panel.covariates]:
            raise InputError(f"The panel has no covariate {with_near_matches(unknown, panel.covariates)}. Add it.")
        if clash := set(covariates) & {each.name for each in found}:
            raise InputError(f"Two terms are called {listing(clash)}. Rename the covariate.")
        return found + [Predictor(name, "covariates") for name in covariates]

    def exogenous(self, times: pd.Index) -> np.ndarray:
        """The intercept and the covariates at these times, (T, Q, regressors); zero in the lags' places."""
        values = np.zeros((len(times), self.size, self.width))
        values[:, self.has_intercept, 0] = 1
        for code, name in enumerate(self.names):
            series, slots = np.nonzero((self.codes == code) & (self.lags.series < 0))
            if name == "intercept" or not len(series):
                continue
            known = np.broadcast_to(self.panel.covariates[name].at(times), values.shape[:2])[:, series]
            if (unknown := np.isnan(known).any(axis=1)).any():
                raise InputError(
                    f"The covariate '{name}' is missing or incomplete at {unknown.sum()} of the "
                    f"{counted(len(times), 'time step')} that need it: {listing(times[unknown].astype(str))}. "
                    "Give those values (`covariates`), or leave it out."
                )
            values[:, series, slots] = known
        return values

    def columns(self, end: int) -> np.ndarray:
        """All regressors at the modelled time steps before `end`, NaN where a lag is missing."""
        positions, lags = np.arange(self.first_step, end), self.lags
        lagged = self.panel.values[positions[:, None, None] - lags.order, lags.series]
        return np.where(lags.series >= 0, lagged, self.exogenous(self.panel.times[positions]))

    def given_parents(self) -> np.ndarray | None:
        """The model's graph, or else the panel's network, as (Q, K); None if they are to be selected."""
        edges, networks = self.model.parents, list(self.panel.networks.values())
        if edges is None and networks:
            if len(networks) > 1 or networks[0].times is not None:
                raise InputError("An SGDLM takes one fixed network as its parents. Give that one as parents.")
            if networks[0].looped:
                raise InputError(f"{listing(networks[0].looped)} cannot be its own parent. Remove that edge.")
            children, parents = networks[0].matrices[0].nonzero()
        elif isinstance(edges, tuple):
            edges = [edge for edge in edges if not set(edge) & set(self.panel.excluded)]
            parents, children = (self.positions((edge[end] for edge in edges), "The parental graph") for end in (0, 1))
        else:
            return None
        if (parents == children).any():
            raise InputError(f"{listing(self.panel.nodes[parents[parents == children]])} cannot be its own parent.")
        children, parents = np.unique(np.array([children, parents], dtype=int), axis=1)
        table = np.full((self.size, np.bincount(children, minlength=1).max()), -1)
        table[children, np.arange(len(children)) - np.searchsorted(children, children)] = parents
        return table

    @property
    def covariate_names(self) -> list[str]:
        return list(dict.fromkeys(each.name for row in self.regressors for each in row if each.kind == "covariates"))

    @property
    def coefficient_names(self) -> list[str]:
        """What the codes stand for: the regressors, then each series as a parent."""
        return self.names + [f"parent[{name}]" for name in self.panel.nodes]

    def slot_codes(self, parents: np.ndarray) -> np.ndarray:
        """Which coefficient each slot holds, for (..., Q, K) parents; -1 if none."""
        own = np.broadcast_to(self.codes, (*parents.shape[:-1], self.width))
        return np.concatenate([own, np.where(parents >= 0, len(self.names) + parents, -1)], axis=-1)

    def terms(self, parents: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """For (Q, K) parents: which slots hold a coefficient, and each such one's name with its series'."""
        codes = self.slot_codes(parents)
        names = self.coefficient_names
        return codes >= 0, [f"{self.panel.nodes[j]}: {names[codes[j, k]]}" for j, k in np.argwhere(codes >= 0)]
