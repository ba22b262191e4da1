"""`Spillovers`: where a shock goes, for any model that gives its propagation operator."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import repeat
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.analysis import aggregation, connectedness, impulses, plots
from spillover.analysis.aggregation import Aggregation
from spillover.analysis.connectedness import Connectedness
from spillover.analysis.impulses import Impulse, Response
from spillover.data.calendar import row_of
from spillover.data.covariates import align_groups
from spillover.data.errors import InputError, listing, require_level, require_whole
from spillover.data.labels import as_names, locate
from spillover.data.readers import read_networks
from spillover.inference.result import ANALYSING, Fit
from spillover.models import spectra
from spillover.models.propagation import Matrix, Operator, require_room, thinned
from spillover.models.summaries import band

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL_DRAWS, _FEWEST_DRAWS = 400, 20
_BY_NODE, _BY_PAIR = 10**7, 10**6  # numbers in one array of draws, where the default draws are cut to fit
_MOST_NUMBERS, _MOST_COMMUNITIES = 10**8, 100


class Spillovers:
    """What a fit implies about shocks. Bands come from `draws` of its posterior: 400, or fewer where that would be
    slow, as `notes` then says. `every` counts rows back from the last."""

    def __init__(self, fit: Fit, *, level: float = 0.9, draws: int | None = None, seed: int | None = None) -> None:
        if not isinstance(fit, Fit):
            raise InputError(f"Spillovers takes a fit, not {type(fit).__name__}. To open a run folder, use load.")
        require_level(level)
        require_whole("draws", _USUAL_DRAWS if draws is None else draws, 1)
        self.fit, self.level, self._draws, self._seed = fit, level, draws, seed
        self._size, self._first = len(fit.panel.nodes), fit._estimate.first_row
        count = draws or (
            _USUAL_DRAWS
            if fit.model.weights(fit._estimate) is None and fit.model.simultaneous(fit._estimate) is None
            else self._affordable(self._size**2 / _BY_NODE)
        )
        self._propagation = fit.model.propagation(fit._estimate, fit.panel, count, fit._rng(ANALYSING, seed))
        self._count = count
        self.notes: list[str] = list(self._propagation.notes)

    def _affordable(self, share: float) -> int:
        """Draws, if each takes this `share` of what is usual."""
        return self._draws or int(np.clip(1 / share, _FEWEST_DRAWS, _USUAL_DRAWS))

    def _operators(self, rows: Sequence[int], share: float, purpose: str) -> Iterator[Operator]:
        count = min(self._affordable(share), self._count)
        if (
            count < _USUAL_DRAWS
            and not self._draws
            and (note := f"To save time, {purpose} {count} draws.") not in self.notes
        ):
            self.notes.append(note)
        return (each.mapped(itemgetter(thinned(self._count, count))) for each in self._propagation.at(rows))

    def _row(self, time: Any) -> int:
        return self._first + (len(self.fit.times) - 1 if time is None else row_of(time, self.fit.times, "The time"))

    def _rows(self, every: int) -> list[int]:
        require_whole("every", every, 1)
        return list(range(self._row(None), self._first - 1, -every))[::-1]

    @property
    def _units(self) -> np.ndarray:
        spread = self.fit.panel.transform.spread
        return np.ones(self._size) if spread is None else spread

    @cached_property
    def _cells(self) -> np.ndarray:
        values = self._propagation.transformed(self.fit.panel.values)
        if np.isnan(values).any():
            self.notes.append("In averages, remainders and sensitivities, a missing cell is its series' mean.")
        return pd.DataFrame(values).pipe(lambda frame: frame.fillna(frame.mean().fillna(np.nanmean(values)))).to_numpy()

    def _bands(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(("mean", "lower", "upper"), band(draws, self.level).reshape(3, -1), strict=True))

    def _by_node(self, named: dict[str, np.ndarray], kind: str) -> pd.DataFrame:
        keys = {"node": self.fit.panel.nodes.repeat(len(named)), kind: np.tile(list(named), self._size)}
        return pd.DataFrame(keys | self._bands(np.stack(list(named.values()), axis=-1)))

    def _changer(self, cut: Iterable[Any], network: Any) -> Any:
        """What takes a row's operator to that with other edges."""
        panel, cut = self.fit.panel, [cut] if isinstance(cut, str) else list(cut)
        pairs = [each for each in cut if isinstance(each, tuple | list)]
        if any(len(each) != 2 for each in pairs):
            raise InputError("A cut is a node, or an edge as (source, target).")
        sources, targets, alone = (
            locate(as_names(names), panel.nodes, "The cut", self.notes)
            for names in (
                [each[0] for each in pairs],
                [each[1] for each in pairs],
                [each for each in cut if each not in pairs],
            )
        )
        named = read_networks(network, like=panel.networks) if network is not None else {}
        named = named if isinstance(named, Mapping) else {next(iter(panel.networks), "network"): named}
        given = panel._align_networks(named)
        done: dict[str, tuple[Matrix, Matrix]] = {}  # rows that share a network share its change

        def without(matrix: Matrix) -> Matrix:
            edges = sparse.coo_array(matrix if sparse.issparse(matrix) else np.ones(matrix.shape[1:]))
            is_cut = np.isin(edges.row * np.int64(self._size) + edges.col, targets * self._size + sources)
            kept = ~(is_cut | np.isin(edges.row, alone) | np.isin(edges.col, alone))
            found = sparse.csr_array((edges.data * kept, edges.coords), edges.shape)
            return found if sparse.issparse(matrix) else matrix * found.toarray()

        def change(operator: Operator, row: int) -> Operator:
            used = {link.network for link in (*operator.links, *operator.echoes) if link.network}
            if any(link.stage > 1 for link in operator.links):
                raise InputError("Edges cannot be changed under neighbour stages. Fit with hops instead.")
            if unknown := [name for name in given if name not in used or not sparse.issparse(operator.networks[name])]:
                raise InputError(f"This model takes no given network {listing(unknown)}. Cut edges instead.")
            networks = {}
            for name, matrix in operator.networks.items():
                other = given[name].at(panel.times[[row]])[0] if name in given else None
                matrix = matrix if other is None else other
                if name not in done or done[name][0] is not matrix:
                    done[name] = matrix, without(matrix) if cut else matrix
                networks[name] = done[name][1]
            if cut and not given and not any(abs(networks[name] - operator.networks[name]).sum() for name in used):
                raise InputError(
                    f"The model has no edge to cut at {listing(cut)}. Check the direction: source, target."
                )
            return replace(operator, networks=networks)

        return change

    def impulse(
        self, node: str, horizon: int = 8, *, time: Any = None, cut: Iterable[Any] = (), network: Any = None
    ) -> Impulse:
        """The response to a unit shock at this `time`, by default the last. It follows the coefficients of the later
        rows, and past the last holds them. `cut` removes nodes' edges or single ``(source, target)`` edges, without
        scaling the others up, and `network` replaces them all."""
        require_whole("The horizon", horizon, 0)
        panel, source, first = self.fit.panel, self._propagation, self._row(time)
        place = locate(as_names([node]), panel.nodes, "The shock", self.notes)[0]
        rows = [min(first + ahead * source.has_path, self._row(None)) for ahead in range(horizon + 1)]
        sample = next(source.at(rows[:1]))
        hops = [impulses.hops_by(sample, ahead) for ahead in range(horizon + 1)]
        width = self._size * (hops[-1] + 1)
        if width * (horizon + 1) > _MOST_NUMBERS / 5:
            raise InputError(
                f"An impulse is limited to {_MOST_NUMBERS // 5:,} nodes x hops x rows. Shorten the horizon."
            )
        share = width * max(min(sample.reach, horizon), 1) / _BY_NODE if sample.shared_network is None else 1e-9
        share = share if source.is_linear else max(width * horizon / _BY_NODE, 0.01)
        distinct = sorted(set(rows))
        known = dict(zip(distinct, self._operators(distinct, share, "the response has"), strict=True))
        operators, shock = [known[row] for row in rows], np.zeros((self._size, hops[-1] + 1))
        shock[place, 0] = 1 / self._units[place]
        is_changed, changed = bool(cut) or network is not None, operators
        if is_changed:
            change = self._changer(cut, network)
            changed = [change(each, row) for each, row in zip(operators, rows, strict=True)]

        def respond(these: list[Operator]) -> Iterator[Response]:
            if source.is_linear:
                return impulses.linear(these, shock, self._units)
            found = source.simulate(rows, these, shock, self.fit._rng(ANALYSING, self._seed))
            return (Response(each, np.ones(shock.shape)) for each in found)

        def bounds() -> pd.DataFrame:
            if not source.is_linear:
                raise InputError("The bounds hold for linear models, and this family's responses are simulated.")
            pairs = {"uncertainty": [each.mapped(lambda draws: draws.mean(axis=0, keepdims=True)) for each in changed]}
            pairs |= {"change": operators} if is_changed else {}
            scale, upper = self._units.max() / self._units[place], (1 + self.level) / 2
            found = {
                name: scale * np.quantile(impulses.difference_bounds(changed, each), upper, axis=1, method="higher")
                for name, each in pairs.items()
            }
            return pd.DataFrame({"horizon": range(horizon + 1), **found})

        invariant = aggregation.invariant_weights(operators[0])
        with np.errstate(over="ignore", invalid="ignore"):
            tables = impulses.tables(
                respond(changed),
                respond(operators) if is_changed else repeat(None),
                hops,
                panel.nodes,
                invariant,
                self.level,
            )
        notes = [f"The last hop, {hops[-1]}, stands for that many or more."] * (
            sample.multiplier is not None or hops[-1] == impulses.MOST_HOPS
        )
        return Impulse(
            panel.nodes[place],
            panel.times.astype(str)[first],
            self.level,
            self.notes + notes,
            source.is_linear,
            tables,
            bounds,
        )

    def _dense(self, rows: Sequence[int], purpose: str) -> Iterator[Operator]:
        share = self._size**2 * max(len(rows) / 10, 1) / _BY_PAIR
        require_room(2 * min(self._affordable(share), self._count), self._size)
        return self._operators(rows, share, purpose)

    def effects(self, horizon: int = 10, *, time: Any = None) -> pd.DataFrame:
        """``node, effect, mean, lower, upper``, of a unit shock summed to the horizon under that row's dynamics:
        ``direct`` on itself, ``indirect`` on all others, their ``total``, and what it ``received`` from theirs."""
        require_whole("The horizon", horizon, 0)
        operator = next(self._dense([self._row(time)], "the effects have"))
        return self._by_node(connectedness.effects(operator, horizon, self._units), "effect")

    def connectedness(self, horizon: int = 10, *, every: int = 1) -> Connectedness:
        """Diebold and Yilmaz's, through time."""
        require_whole("The horizon", horizon, 1)
        rows, nodes, totals, flows = self._rows(every), self.fit.panel.nodes, [], []
        for row, operator in zip(rows, self._dense(rows, "connectedness has"), strict=True):
            shares = connectedness.variance_shares(operator, horizon)
            found = connectedness.flows(shares)
            totals.append(found["received"].mean(axis=1))
            flows.append(self._by_node(found, "flow").assign(time=self.fit.panel.times[row]))
        by_node = pd.concat(flows, ignore_index=True)[["time", "node", "flow", "mean", "lower", "upper"]]
        matrix = pd.DataFrame(shares.mean(axis=0), nodes.rename("target"), nodes.rename("source"))
        return Connectedness(self._over_time(rows, totals), by_node, matrix, horizon, self.level)

    def _over_time(self, rows: list[int], draws: Sequence[np.ndarray], **more: Any) -> pd.DataFrame:
        return pd.DataFrame({"time": self.fit.panel.times[rows], **self._bands(np.transpose(draws)), **more})

    def stability(self, *, every: int = 1) -> pd.DataFrame:
        """``time, measure, mean, lower, upper, probability`` for the ``spectral_radius`` and the ``operator_norm``;
        the last column is the probability of passing 1, which for the radius is that of being explosive."""
        rows = self._rows(every)
        operators = self._operators(rows, 3 * self._size * len(rows) / _BY_PAIR, "stability has")
        found = np.array([(spectra.spectral_radius(each), spectra.operator_norm(each)) for each in operators])
        tables = [
            self._over_time(rows, list(draws), probability=(draws > 1 + 1e-6).mean(axis=1), measure=name)
            for name, draws in zip(("spectral_radius", "operator_norm"), found.swapaxes(0, 1), strict=True)
        ]
        return pd.concat(tables, ignore_index=True)[["time", "measure", "mean", "lower", "upper", "probability"]]

    def _lags(self, operator: Operator, row: int) -> np.ndarray:
        return self._cells[np.maximum(row - 1 - np.arange(operator.reach), 0)]

    def aggregate(self, groups: Any = None, *, every: int = 1) -> Aggregation:
        """To one series, weighted by the last network's invariant distribution; or to the mean of each group in a
        mapping from node to group."""
        panel, rows = self.fit.panel, self._rows(every)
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
            averaging = aggregation.invariant_weights(next(self._propagation.at(rows[-1:])))[None]
        operators = self._operators(rows, averaging.size * len(rows) / _BY_NODE / 5, "aggregation has")
        found = [
            aggregation.reduce(each, averaging, members, self._lags(each, row))
            for row, each in zip(rows, operators, strict=True)
        ]
        keys = pd.MultiIndex.from_product([panel.times[rows], names, names], names=["time", "target", "source"])
        summed = np.stack([each.coefficients.sum(axis=1) for each in found], axis=1)
        return Aggregation(
            pd.DataFrame({"group": member, "weight": averaging.sum(axis=0)}, panel.nodes),
            pd.DataFrame(self._cells @ averaging.T, panel.times, names),
            keys.to_frame(index=False)[["time", "source", "target"]].assign(**self._bands(summed)),
            self._over_time(rows, [each.remainder for each in found], bound=[each.bound.mean() for each in found]),
            self.level,
        )

    def sensitivity(self, network: Any = None, *, cut: Iterable[Any] = (), every: int = 1) -> pd.DataFrame:
        """``time, mean, lower, upper, bound``: the norm of the shift in the one-step predictor if an approximate
        `network` is plugged in, and the mean of Theorem 3.11's bound on it."""
        if network is None and not cut:
            raise InputError("Sensitivity needs another network, or edges to cut. Give one.")
        rows, change, measure = self._rows(every), self._changer(cut, network), impulses.Measure()
        shifts, bounds = [], []
        for row, one in zip(
            rows, self._operators(rows, self._size * len(rows) / _BY_NODE / 5, "sensitivity has"), strict=True
        ):
            if one.multiplier is not None:
                raise InputError("Sensitivity is defined for lagged networks. Use an impulse with edges cut instead.")
            other, lags = change(one, row), self._lags(one, row)[:, None, :, None]
            shift = np.zeros((one.count, self._size, 1))
            for order, lag in enumerate(lags, 1):
                shift += one.apply(order, lag) - other.apply(order, lag)
            limits = list(impulses.link_bounds(one, other, measure))[: len(one.links)]
            shifts.append(np.linalg.norm(shift[..., 0], axis=1))
            bounds.append(np.mean(sum(moved * np.linalg.norm(lags[link.order - 1]) for link, _, moved in limits)))
        return self._over_time(rows, shifts, bound=bounds)

    def plot(self, *, every: int = 1) -> "Figure":
        """Stability through time."""
        return plots.stability(self.stability(every=every), self.level)
