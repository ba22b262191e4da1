"""`Spillovers`: where a shock goes, for any model that gives its propagation operator."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import repeat
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spillover.analysis import plots
from spillover.analysis.shocks import aggregation, connectedness, impulses
from spillover.analysis.shocks.aggregation import Aggregation
from spillover.analysis.shocks.connectedness import Connectedness, ResidualCorrelation
from spillover.analysis.shocks.impulses import Impulse, Response
from spillover.analysis.shocks.rewiring import Rewiring
from spillover.data.covariates import align_groups
from spillover.data.errors import InputError, require_level, require_whole
from spillover.data.labels import as_names, locate
from spillover.data.time.calendar import position_of
from spillover.inference.checking.checks import burn_in
from spillover.inference.display.notebooks import Shown
from spillover.inference.results import predictive
from spillover.inference.results.base import Stage
from spillover.inference.results.fit import Fit
from spillover.models.core import spectra
from spillover.models.core.posterior import HasParents, LearnsNetwork, Propagates
from spillover.models.core.propagation import NonlinearPropagation, Operator, require_room, thinned
from spillover.models.core.summaries import band

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL_DRAWS = 400  # enough for a 90% interval
_SIMULATED_DRAWS = 100  # where each draw's response is itself simulated
_FEWEST_DRAWS = 20  # the least that has a 5% quantile
# The default draws are cut so that one array has at most this many numbers, which keeps an analysis to seconds.
_BY_NODE = 10**7
_BY_PAIR = 10**6
_MEAN_DRAWS = 200  # for each one-step mean, whose error is then small beside the residual
_MOST_RESPONSES = 10**7  # nodes x hops x horizons in an impulse's table
_MOST_COMMUNITIES = 100  # since the reduced model has a coefficient for each pair


class Spillovers(Shown):
    """What a fit implies about shocks.

    Parameters
    ----------
    fit
        Of a model through which shocks can be followed.
    level
        The probability that each central credible interval holds.
    draws
        Of the posterior, for the bands: 400, or fewer where that would be slow, as ``notes`` then says.
    seed
        Makes the result repeatable. By default it follows from the fit's seed.

    Examples
    --------
    >>> panel = sp.example("income").panel(transform="log-diff")
    >>> fit = sp.fit(sp.NetworkVAR(evolution="static"), panel, method="filter", seed=1)
    >>> sp.Spillovers(fit).impulse("Texas", 2).total().shape
    (144, 5)
    """

    def __init__(self, fit: Fit, *, level: float = 0.9, draws: int | None = None, seed: int | None = None) -> None:
        if not isinstance(fit, Fit):
            raise InputError(f"Spillovers takes a fit, not {type(fit).__name__}. To open a run folder, use load.")
        require_level(level)
        require_whole("draws", _USUAL_DRAWS if draws is None else draws, 1)
        posterior = fit._posterior
        if not isinstance(posterior, Propagates):
            raise InputError(f"{type(fit.model).__name__} does not say how a shock travels. Fit a NetworkVAR.")
        self.fit = fit
        self.level = level
        self._draws = draws
        self._seed = seed
        self._size = len(fit.panel.nodes)
        self._first = posterior.first_step
        is_dense = isinstance(posterior, LearnsNetwork | HasParents)
        self._count = self._affordable(self._size**2 / _BY_NODE if is_dense else 1 / _USUAL_DRAWS)
        self._propagation = posterior.propagation(self._count, fit._rng(Stage.ANALYSING, seed))
        self._is_linear = not isinstance(self._propagation, NonlinearPropagation)
        self.notes: list[str] = list(self._propagation.notes)

    def __repr__(self) -> str:
        return f"<Spillovers: {self._size:,} nodes; see impulse, effects, connectedness and stability>"

    def _affordable(self, share: float) -> int:
        """Draws, if each takes this `share` of what is usual."""
        return self._draws or int(np.clip(1 / share, _FEWEST_DRAWS, _USUAL_DRAWS))

    def _operators(self, positions: Sequence[int], share: float, purpose: str) -> Iterator[Operator]:
        count = min(self._affordable(share), self._count)
        if (
            count < _USUAL_DRAWS
            and not self._draws
            and (note := f"To save time, {purpose} {count} draws.") not in self.notes
        ):
            self.notes.append(note)
        return (each.mapped(itemgetter(thinned(self._count, count))) for each in self._propagation.at(positions))

    def _position(self, time: Any) -> int:
        return self._first + (
            len(self.fit.times) - 1 if time is None else position_of(time, self.fit.times, "The time")
        )

    def _positions(self, every: int) -> list[int]:
        require_whole("every", every, 1)
        return list(range(self._position(None), self._first - 1, -every))[::-1]

    @property
    def _units(self) -> np.ndarray:
        spread = self.fit.panel.transform.spread
        return np.ones(self._size) if spread is None else spread

    @cached_property
    def _values(self) -> np.ndarray:
        values = self._propagation.transformed(self.fit.panel.values)
        if np.isnan(values).any():
            self.notes.append("In averages, remainders and sensitivities, a missing value is its series' mean.")
        return pd.DataFrame(values).pipe(lambda frame: frame.fillna(frame.mean().fillna(np.nanmean(values)))).to_numpy()

    def _bands(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(("mean", "lower", "upper"), band(draws, self.level).reshape(3, -1), strict=True))

    def _by_node(self, named: dict[str, np.ndarray], kind: str) -> pd.DataFrame:
        keys = {"node": self.fit.panel.nodes.repeat(len(named)), kind: np.tile(list(named), self._size)}
        return pd.DataFrame(keys | self._bands(np.stack(list(named.values()), axis=-1)))

    def impulse(
        self, node: str, horizon: int = 8, *, time: Any = None, cut: Iterable[Any] = (), network: Any = None
    ) -> Impulse:
        """The response to a unit shock. It follows the later coefficients, and past the panel's end holds the last.

        Parameters
        ----------
        node
            Where the shock falls.
        horizon
            The number of time steps to follow it for.
        time
            A time step's label; by default the last.
        cut
            Nodes whose edges to remove, or single ``(source, target)`` edges. The others are not scaled up.
        network
            Replaces all the edges.

        Returns
        -------
        Impulse
        """
        require_whole("The horizon", horizon, 0)
        panel, source = self.fit.panel, self._propagation
        first = self._position(time)
        place = locate(as_names([node]), panel.nodes, "The shock", self.notes)[0]
        rewire = Rewiring(panel, cut, network, self.notes)
        positions = [min(first + ahead * source.has_path, self._position(None)) for ahead in range(horizon + 1)]
        operators = self._along(positions)
        hops = impulses.hops_by(operators[0], horizon)
        changed = list(map(rewire, operators, positions)) if rewire else operators
        shock = np.zeros((self._size, hops[-1] + 1))
        shock[place, 0] = 1 / self._units[place]
        rewire.require_effect(operators, changed)

        def respond(these: list[Operator]) -> Iterator[Response]:
            if not isinstance(source, NonlinearPropagation):
                return impulses.linear(these, shock, self._units)
            found = source.simulate(positions, these, shock, self.fit._rng(Stage.ANALYSING, self._seed))
            return (Response(each, np.ones(shock.shape)) for each in found)

        with np.errstate(over="ignore", invalid="ignore"):
            before = respond(operators) if rewire else repeat(None)
            invariant = aggregation.invariant_weights(operators[0])
            tables = impulses.tables(respond(changed), before, hops, panel.nodes, invariant, self.level)
        if not np.isfinite(tables["aggregate"]["mean"]).all():
            raise InputError("The response overflows, since the model is explosive. Shorten the horizon.")
        notes = list(self.notes)
        if operators[0].is_simultaneous or hops[-1] == impulses.MOST_HOPS:
            notes.append(f"The last hop, {hops[-1]}, stands for that many or more.")
        bounds = partial(
            impulses.bounds, changed, operators if rewire else None, self._units.max() / self._units[place], self.level
        )
        return Impulse(
            panel.nodes[place], panel.times.astype(str)[first], self.level, notes, self._is_linear, tables, bounds
        )

    def _along(self, positions: list[int]) -> list[Operator]:
        """For a response over these time steps, which may repeat."""
        distinct, horizon = sorted(set(positions)), len(positions) - 1
        sample = next(self._propagation.at(positions[:1]))
        width = self._size * (impulses.hops_by(sample, horizon)[-1] + 1)
        if width * len(positions) > _MOST_RESPONSES:
            raise InputError(f"An impulse is limited to {_MOST_RESPONSES:,} nodes x hops x steps. Shorten the horizon.")
        share = width * max(min(sample.reach, horizon), 1) / _BY_NODE if sample.shared_network is None else 1e-9
        share = share if self._is_linear else max(width * horizon / _BY_NODE, 1 / _SIMULATED_DRAWS)
        known = dict(zip(distinct, self._operators(distinct, share, "the response has"), strict=True))
        return [known[row] for row in positions]

    def _dense(self, positions: Sequence[int], purpose: str) -> Iterator[Operator]:
        share = self._size**2 * max(len(positions) / 10, 1) / _BY_PAIR
        require_room(2 * min(self._affordable(share), self._count), self._size)
        return self._operators(positions, share, purpose)

    def effects(self, horizon: int = 10, *, time: Any = None) -> pd.DataFrame:
        """Each node's unit shock, summed to a horizon under one time step's dynamics.

        Parameters
        ----------
        horizon
            The number of time steps to sum.
        time
            A time step's label; by default the last.

        Returns
        -------
        pandas.DataFrame
            ``node, effect, mean, lower, upper``. The effects are ``direct`` on itself, ``indirect`` on all others,
            their ``total``, and what it ``received`` from theirs.
        """
        require_whole("The horizon", horizon, 0)
        operator = next(self._dense([self._position(time)], "the effects have"))
        return self._by_node(connectedness.effects(operator, horizon, self._units * self._propagation.units), "effect")

    def connectedness(self, horizon: int = 10, *, every: int = 1) -> Connectedness:
        """Diebold and Yilmaz's connectedness, through time. It includes the residuals' contemporaneous correlation.

        Parameters
        ----------
        horizon
            That of the forecast errors.
        every
            Take only every so many time steps, counted back from the last.

        Returns
        -------
        Connectedness
        """
        require_whole("The horizon", horizon, 1)
        positions, nodes, totals, flows = self._positions(every), self.fit.panel.nodes, [], []
        correlation = None
        for row, operator in zip(positions, self._dense(positions, "connectedness has"), strict=True):
            covariance = None
            if not operator.is_simultaneous:  # contemporaneous links account for the correlation themselves
                correlation = correlation or self._residual_correlation(operator)
                covariance = correlation.covariance(operator.noise())
            shares = connectedness.variance_shares(operator, horizon, covariance)
            found = connectedness.flows(shares)
            totals.append(found["received"].mean(axis=1))
            flows.append(self._by_node(found, "flow").assign(time=self.fit.panel.times[row]))
        by_node = pd.concat(flows, ignore_index=True)[["time", "node", "flow", "mean", "lower", "upper"]]
        matrix = pd.DataFrame(shares.mean(axis=0), nodes.rename("target"), nodes.rename("source"))
        return Connectedness(self._over_time(positions, totals), by_node, matrix, horizon, self.level)

    def _residual_correlation(self, operator: Operator) -> ResidualCorrelation:
        fit, transformed = self.fit, self._propagation.transformed
        rng = fit._rng(Stage.ANALYSING, self._seed)
        origins = predictive.in_sample(fit._posterior, rng)
        means = np.array([next(each.roll(1, _MEAN_DRAWS, rng)).distribution.mean.mean(axis=0) for each in origins])
        errors = transformed(fit.panel.values[self._first :]) - transformed(means)
        last = next(self._propagation.at([self._position(None)]))
        found = ResidualCorrelation(errors[burn_in(len(errors)) :], last.noise(), operator.count, rng)
        note = (
            "Connectedness includes the residuals' contemporaneous correlation, as Diebold and Yilmaz's does, so "
            "shared shocks count as well as spillover."
        )
        if note not in self.notes:
            self.notes.append(note)
        return found

    def _over_time(self, positions: list[int], draws: Sequence[np.ndarray], **more: Any) -> pd.DataFrame:
        return pd.DataFrame({"time": self.fit.panel.times[positions], **self._bands(np.transpose(draws)), **more})

    def stability(self, *, every: int = 1) -> pd.DataFrame:
        """The ``spectral_radius`` and the ``operator_norm`` of each time step's dynamics.

        Parameters
        ----------
        every
            Take only every so many time steps, counted back from the last.

        Returns
        -------
        pandas.DataFrame
            ``time, measure, mean, lower, upper, probability``. The last is the probability of passing 1, which for the
            radius is that of being explosive.
        """
        positions = self._positions(every)
        operators = self._operators(positions, 3 * self._size * len(positions) / _BY_PAIR, "stability has")
        found = np.array([(spectra.spectral_radius(each), spectra.operator_norm(each)) for each in operators])
        tables = [
            self._over_time(positions, list(draws), probability=(draws > 1 + 1e-6).mean(axis=1), measure=name)
            for name, draws in zip(("spectral_radius", "operator_norm"), found.swapaxes(0, 1), strict=True)
        ]
        return pd.concat(tables, ignore_index=True)[["time", "measure", "mean", "lower", "upper", "probability"]]

    def _lags(self, operator: Operator, row: int) -> np.ndarray:
        return self._values[np.maximum(row - 1 - np.arange(operator.reach), 0)]

    def aggregate(self, groups: Any = None, *, every: int = 1) -> Aggregation:
        """Reduce the model to one for averages of the series.

        Parameters
        ----------
        groups
            A mapping from node to group, for each group's mean. By default there is one series, weighted by the last
            network's invariant distribution.
        every
            Take only every so many time steps, counted back from the last.

        Returns
        -------
        Aggregation
        """
        panel, positions = self.fit.panel, self._positions(every)
        member = (
            pd.Index(["all"] * self._size)
            if groups is None
            else align_groups(groups, panel.nodes, panel.excluded, self.notes)
        )
        if len(names := member.unique()) > _MOST_COMMUNITIES:
            raise InputError(f"Aggregation takes up to {_MOST_COMMUNITIES} groups, not {len(names):,}. Merge some.")
        members = np.array([member == name for name in names], dtype=float)
        averaging = members / members.sum(axis=1, keepdims=True)
        if groups is None:
            averaging = aggregation.invariant_weights(next(self._propagation.at(positions[-1:])))[None]
        operators = self._operators(positions, averaging.size * len(positions) / _BY_NODE / 5, "aggregation has")
        found = [
            aggregation.reduce(each, averaging, members, self._lags(each, row))
            for row, each in zip(positions, operators, strict=True)
        ]
        keys = pd.MultiIndex.from_product([panel.times[positions], names, names], names=["time", "target", "source"])
        summed = np.stack([each.coefficients.sum(axis=1) for each in found], axis=1)
        return Aggregation(
            pd.DataFrame({"group": member, "weight": averaging.sum(axis=0)}, panel.nodes),
            pd.DataFrame(self._values @ averaging.T, panel.times, names),
            keys.to_frame(index=False)[["time", "source", "target"]].assign(**self._bands(summed)),
            self._over_time(positions, [each.remainder for each in found], bound=[each.bound.mean() for each in found]),
            self.level,
        )

    def sensitivity(self, network: Any = None, *, cut: Iterable[Any] = (), every: int = 1) -> pd.DataFrame:
        """How far the one-step predictor shifts if another network is plugged in.

        Parameters
        ----------
        network
            The approximate network.
        cut
            Nodes whose edges to remove, or single ``(source, target)`` edges. The others are not scaled up.
        every
            Take only every so many time steps, counted back from the last.

        Returns
        -------
        pandas.DataFrame
            ``time, mean, lower, upper, bound``: the norm of the shift, and the mean of Theorem 3.11's bound on it.
        """
        if network is None and not cut:
            raise InputError("Sensitivity needs another network, or edges to cut. Give one.")
        positions = self._positions(every)
        change = Rewiring(self.fit.panel, cut, network, self.notes)
        measure = impulses.Measure()
        shifts, bounds = [], []
        for row, one in zip(
            positions,
            self._operators(positions, self._size * len(positions) / _BY_NODE / 5, "sensitivity has"),
            strict=True,
        ):
            if one.is_simultaneous:
                raise InputError("Sensitivity is defined for lagged networks. Use an impulse with edges cut instead.")
            other, lags = change(one, row), self._lags(one, row)[:, None, :, None]
            shift = np.zeros((one.count, self._size, 1))
            for order, lag in enumerate(lags, 1):
                shift += one.apply(order, lag) - other.apply(order, lag)
            limits = list(impulses.link_bounds(one, other, measure))[: len(one.terms)]
            shifts.append(np.linalg.norm(shift[..., 0], axis=1))
            bounds.append(np.mean(sum(moved * np.linalg.norm(lags[term.order - 1]) for term, _, moved in limits)))
        return self._over_time(positions, shifts, bound=bounds)

    def plot(self, *, every: int = 1) -> "Figure":
        """Draw the stability through time.

        Parameters
        ----------
        every
            Take only every so many time steps, counted back from the last.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.stability(self.stability(every=every), self.level)
