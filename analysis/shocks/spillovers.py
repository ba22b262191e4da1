"""`Spillovers`: where a shock goes, for any model that gives its propagation operator."""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import repeat
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spillover.analysis import plots
from spillover.analysis.shocks import aggregation, connectedness, impacts, impulses, sizing
from spillover.analysis.shocks.aggregation import Aggregation
from spillover.analysis.shocks.base import BY_NODE, BY_PAIR, MOST_HORIZON, SpilloversBase
from spillover.analysis.shocks.connectedness import Connectedness
from spillover.analysis.shocks.impulses import Impulse, Response
from spillover.analysis.shocks.rewiring import Rewiring
from spillover.data.alignment.stacking import groups_of_series
from spillover.data.errors import InputError, StatisticalWarning, counted, require_whole
from spillover.data.labels import as_names, locate
from spillover.inference.checking.checks import burn_in
from spillover.inference.results.base import Stage
from spillover.models.core import spectra
from spillover.models.core.propagation import NonlinearPropagation, Operator
from spillover.models.selection.variables import scales_by_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COMMUNITIES = 100  # since the reduced model has a coefficient for each pair


class Spillovers(SpilloversBase):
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

    def __repr__(self) -> str:
        return f"<Spillovers: {self._size:,} nodes; see impulse, effects, impacts, connectedness and stability>"

    def impulse(
        self,
        node: str,
        horizon: int = 8,
        *,
        size: sizing.Size = 1,
        generalized: bool = False,
        time: Any = None,
        cut: Iterable[Any] = (),
        network: Any = None,
    ) -> Impulse:
        """The response to a shock. It follows the later coefficients, and past the panel's end holds the last.

        Parameters
        ----------
        node
            Where the shock falls; with several variables a series, such as ``"US:gdp"``.
        horizon
            The number of time steps to follow it for.
        size
            In the data's transformed units, or ``"sd"`` for one standard deviation of the node's error.
        generalized
            Let the other nodes' errors move with this one as the model's covariance says (Pesaran and Shin).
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
        panel, source = self.fit.panel, self._propagation
        sizing.require_valid(size, generalized, source)
        first = self._position(time)
        if panel.variables and node in panel._sites:
            raise InputError(
                f"A shock falls on one of a node's variables. Name it, as in '{node}:{panel.variables[0]}'."
            )
        place = locate(as_names([node]), panel.nodes, "The shock", self.notes)[0]
        rewire = Rewiring(panel, cut, network, self.notes)
        positions = self._ahead(first, horizon)
        operators = self._along(positions)
        hops = impulses.hops_by(operators[0], horizon)
        changed = list(map(rewire, operators, positions)) if rewire else operators
        start = sizing.shock_to(
            place, size, generalized, operators[0], source, self._units[place], lambda: self._neighbours_correlation
        )
        shock = start.noise[..., None] * np.eye(1, hops[-1] + 1)
        shock = shock[0] if len(shock) == 1 else shock
        rewire.require_effect(operators, changed)

        def respond(these: list[Operator]) -> Iterator[Response]:
            if not isinstance(source, NonlinearPropagation):
                return impulses.linear(these, shock, self._units)
            found = source.simulate(positions, these, shock, self.fit._rng(Stage.ANALYSING, self._seed))
            return (Response(each, np.ones(shock.shape)) for each in found)

        with np.errstate(over="ignore", invalid="ignore"):
            before = respond(operators) if rewire else repeat(None)
            invariant = aggregation.invariant_weights(operators[0])
            tables = impulses.tables(
                respond(changed), before, hops, panel.nodes, place, invariant, self.level, panel._variables
            )
        if not np.isfinite(tables["aggregate"]["mean"]).all():
            raise InputError("The response overflows, since the model is explosive. Shorten the horizon.")
        notes = [*self.notes, *self.fit._caveat_on_shocks(self.level), start.note]
        if operators[0].is_simultaneous or hops[-1] == impulses.MOST_HOPS:
            notes.append(f"The last hop, {hops[-1]}, stands for that many or more.")
        scale = self._units.max() * np.linalg.norm(start.noise, axis=1)
        return Impulse(
            node=panel.nodes[place],
            time=panel.times.astype(str)[first],
            size=size,
            is_generalized=bool(generalized),
            level=self.level,
            notes=notes,
            is_linear=self._is_linear,
            _leaves_out_correlation=start.leaves_out_correlation,
            _panel=panel,
            _fit=self.fit,
            _tables=tables,
            _bounds=partial(impulses.bounds, changed, operators if rewire else None, scale, self.level),
            _variables=panel._variables,
        )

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
            their ``total``, and what it ``received`` from theirs. With several variables, each is of a variable on
            itself, by way of all of them.
        """
        require_whole("The horizon", horizon, 0, MOST_HORIZON)
        operator = next(self._dense([self._position(time)], "the effects have"))
        units = self._units * self._propagation.units
        found = connectedness.effects(
            operator, horizon, units, self._propagation.is_sized_on_impact, self.fit.panel._variables
        )
        return self._by_node(found, "effect")

    def impacts(self, covariate: str, *, time: Any = None) -> pd.DataFrame:
        """LeSage and Pace's effects of a lasting unit rise in a covariate, averaged over the nodes.

        Parameters
        ----------
        covariate
            Its name. Its spatial Durbin terms are included.
        time
            A time step's label, whose coefficients are held fixed; by default the last.

        Returns
        -------
        pandas.DataFrame
            ``horizon, effect, mean, lower, upper, median, explosive``, for the ``short run`` (the same time step) and
            the ``long run``. The effect on a node is ``direct`` from its own covariate, ``indirect`` from all the
            others', or their ``total``. ``explosive`` is the share of draws left out for having no long run. If that
            is half or more, the long run is NaN. Several variables each have their rows, named in ``variable``.
        """
        operator = self._with_covariate(covariate, self._position(time))
        rng = self.fit._rng(Stage.ANALYSING, self._seed)
        found = impacts.table(
            operator, covariate, self._units * self._propagation.units, self.level, rng, self.fit.panel._variables
        )
        if not self._is_linear:
            self._note(
                f"Under the {self.fit._posterior.link} link, impacts are slopes of the expected observation at the "
                "nodes' means. They hold for small changes, and the long run only roughly."
            )
        if caution := impacts.caution(found, covariate):
            warnings.warn(caution, StatisticalWarning, stacklevel=2)
        return found

    def connectedness(self, horizon: int = 10, *, every: int = 1, discount: float | None = None) -> Connectedness:
        """Diebold and Yilmaz's connectedness, through time. It includes the residuals' contemporaneous correlation.

        Parameters
        ----------
        horizon
            That of the forecast errors.
        every
            Take only every so many time steps, counted back from the last.
        discount
            The weight that the residuals' covariance keeps on its past at each time step; 1 holds it constant. By
            default it is selected by how well it predicts, and is 1 unless the covariance clearly moves.

        Returns
        -------
        Connectedness
        """
        require_whole("The horizon", horizon, 1, MOST_HORIZON)
        positions = self._positions(every)
        skipped = burn_in(len(self.fit.times))
        if not self._propagation.has_path:
            latest = next(self._propagation.at(positions[-1:]))
            skipped = max(skipped, connectedness.learning_steps(latest, len(self.fit.times)))
            positions = [each for each in positions if each >= self._first + skipped] or positions[-1:]
            self._note(f"Connectedness leaves out the filter's burn-in, the first {counted(skipped, 'time step')}.")
        rng = self.fit._rng(Stage.ANALYSING, self._seed)
        decomposition = connectedness.Decomposition(self.fit.panel, horizon, discount)
        last = next(self._dense(positions[-1:], "connectedness has", len(positions)))
        ends = [each + 1 - self._first - skipped for each in positions]
        operators = self._dense(positions, "connectedness has", len(positions))
        steps = decomposition.steps(operators, last, self._errors[skipped:], ends, rng)
        found = decomposition.result(steps, self.fit.panel.times[positions], self.level)
        for note in decomposition.notes:
            self._note(note)
        return found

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
        operators = self._operators(positions, 3 * self._size * len(positions) / BY_PAIR, "stability has")
        found = np.array([(spectra.spectral_radius(each), spectra.operator_norm(each)) for each in operators])
        tables = [
            self._over_time(positions, list(draws), probability=(draws > 1 + 1e-6).mean(axis=1), measure=name)
            for name, draws in zip(("spectral_radius", "operator_norm"), found.swapaxes(0, 1), strict=True)
        ]
        return pd.concat(tables, ignore_index=True)[["time", "measure", "mean", "lower", "upper", "probability"]]

    def aggregate(self, groups: Any = None, *, every: int = 1) -> Aggregation:
        """Reduce the model to one for averages of the series.

        Parameters
        ----------
        groups
            A mapping from node to group, for each group's mean. By default there is one series, weighted by the last
            network's invariant distribution. Each of several variables has its own.
        every
            Take only every so many time steps, counted back from the last.

        Returns
        -------
        Aggregation
        """
        panel, positions = self.fit.panel, self._positions(every)
        member = groups_of_series(groups, "all", panel.nodes, panel.excluded, panel._variables, self.notes)
        if len(names := member.unique()) > _MOST_COMMUNITIES:
            raise InputError(f"Aggregation takes up to {_MOST_COMMUNITIES} groups, not {len(names):,}. Merge some.")
        members = np.array([member == name for name in names], dtype=float)
        averaging = members / members.sum(axis=1, keepdims=True)
        if groups is None:
            averaging = (
                aggregation.invariant_weights(next(self._propagation.at(positions[-1:]))) * members * len(members)
            )
        operators = self._operators(positions, averaging.size * len(positions) / BY_NODE / 5, "aggregation has")
        found = [
            aggregation.reduce(each, averaging, members, self._lags(each, row))
            for row, each in zip(positions, operators, strict=True)
        ]
        keys = pd.MultiIndex.from_product([panel.times[positions], names, names], names=["time", "target", "source"])
        units = members @ scales_by_series(panel) / members.sum(axis=1)
        summed = np.stack([each.coefficients.sum(axis=1) for each in found], axis=1) * (units[:, None] / units)
        return Aggregation(
            pd.DataFrame({"group": member, "weight": averaging.sum(axis=0)}, panel.nodes),
            pd.DataFrame(self._values @ averaging.T * units, panel.times, names),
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
            self._operators(positions, self._size * len(positions) / BY_NODE / 5, "sensitivity has"),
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
