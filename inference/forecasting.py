"""Forecasts: labelled joint draws of the next time steps."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from spillover.data.alignment.sums import TOTAL, Aggregates, asked_for, grouped, sums_in
from spillover.data.errors import (
    InputError,
    StatisticalWarning,
    listing,
    require_choice,
    require_level,
    require_whole,
)
from spillover.data.labels import as_names, locate
from spillover.data.panel import Panel
from spillover.data.places import Places
from spillover.data.readers import read_groups
from spillover.data.time.calendar import as_coordinate
from spillover.data.transforms import SCALES
from spillover.data.variables import Variables
from spillover.inference.display import plots
from spillover.inference.display.notebooks import Shown
from spillover.inference.executors import require_memory
from spillover.inference.forecasts import hubs
from spillover.inference.forecasts.quantiles import HUB_LEVELS, checked_levels, quantile_ranks, ranked, ranks_of
from spillover.inference.forecasts.scales import Anchor
from spillover.models.core.posterior import Posterior, explosive_harm

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL_DRAWS = 4000  # which gives a 1% quantile 40 draws
_FEWEST_DRAWS = 100  # by default, however large the panel
_USUAL_VALUES = 10**8  # draws x horizon x nodes by default: 0.8 GB
_MOST_VALUES = 10**9  # and on request: 8 GB
EXPLOSIVE = 100  # times the data's largest absolute value, which no stable path reaches
_MOST_HORIZON = 10**5  # time steps, each a turn of a Python loop however small the panel
_BYTES_PER_VALUE = 20  # at the peak: the paths, and the copies that rescale and sort them
_PLOTTED = 6  # nodes, as many as fit a screen


class Scenario(NamedTuple):
    """What a conditional forecast was given, and what it is compared with."""

    free: "Forecast"
    given: np.ndarray  # (time, node), NaN where free
    p_value: float
    unusualness: str  # in words


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Shown):
    """Joint predictive draws.

    Attributes
    ----------
    values
        (draw, time, node) as a plain array; `draws` is the same with labels.
    times, history
        The labels of the forecast time steps, and the observed data on the same `scale`.
    notes, warnings
        What was approximated, and what may make the forecast unreliable.
    nowcast
        The same draws' values in the panel's ``incomplete`` time steps, as a `Forecast` whose last horizon is 0; None
        if there are none.
    """

    values: np.ndarray
    times: pd.Index
    history: pd.DataFrame
    scale: str
    notes: list[str]
    warnings: list[str]
    _anchor: Anchor
    nowcast: "Forecast | None" = None
    _first_horizon: int = 1
    _places: Places | None = None
    _screening: pd.DataFrame | None = None
    _variables: Variables = field(default_factory=Variables)
    _scenario: Scenario | None = None
    _fit: Any = None  # the `Fit` that made it, whose warnings its page carries

    @property
    def _horizons(self) -> np.ndarray:
        return self._first_horizon + np.arange(len(self.times))

    @property
    def _is_of_nodes(self) -> bool:
        """Or else of sums of them."""
        return self.history.columns.equals(self._anchor.panel.nodes)

    def _on_original_scale(self) -> "Forecast":
        """Of the nodes, and without the comparison with a free forecast."""
        if self._anchor.is_original:
            return self
        return replace(
            self,
            values=self._anchor.to_original(self.values),
            history=self._anchor.panel.to_frame(scale="original"),
            scale="original",
            nowcast=self.nowcast and self.nowcast._on_original_scale(),
            _anchor=self._anchor._replace(scale="original"),
            _scenario=None,
        )

    @property
    def free(self) -> "Forecast":
        """The same forecast without any `given` values."""
        return self._scenario.free if self._scenario else self

    @property
    def scenario_p(self) -> float:
        """How usual the `given` values are: the share of free paths that are as far from the forecast as they."""
        return self._scenario.p_value if self._scenario else 1.0

    @property
    def draws(self) -> xr.DataArray:
        """`values`, labelled by time and node."""
        coords = {"time": np.asarray(as_coordinate(self.times)), "node": np.asarray(self.history.columns)}
        return xr.DataArray(self.values, coords, ("draw", "time", "node"), name="forecast")

    def summary(self, *, level: float = 0.9) -> pd.DataFrame:
        """Summarise the draws. The quantiles are drawn values, so those of counts are whole numbers.

        Parameters
        ----------
        level
            The probability that each central predictive interval holds.

        Returns
        -------
        pandas.DataFrame
            ``time, node, horizon, mean, median, lower, upper``.
        """
        require_level(level)
        count, horizon, nodes = self.values.shape
        quantiles = ranked(self.values, quantile_ranks(count, level))
        return pd.DataFrame(
            {
                "time": self.times.repeat(nodes),
                "node": np.tile(self.history.columns, horizon),
                "horizon": self._horizons.repeat(nodes),
                "mean": self.values.mean(axis=0).ravel(),
                **dict(zip(("median", "lower", "upper"), quantiles.reshape(-1, 3).T, strict=True)),
            }
        )

    def scenario(self, *, level: float = 0.9) -> pd.DataFrame:
        """Set a forecast with `given` values beside the free one.

        Parameters
        ----------
        level
            The probability that each central predictive interval holds.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary`; ``given``, a boolean; the free forecast's ``free_mean, free_median, free_lower,
            free_upper``; and ``difference, difference_lower, difference_upper``, the mean and the interval of the
            outcome under the scenario less ``free_mean``.
        """
        if self._scenario is None:
            raise InputError("This forecast has no scenario. Make one with forecast(horizon, given=...).")
        table, free = self.summary(level=level), self.free.summary(level=level).iloc[:, 3:]
        differences = table[["mean", "lower", "upper"]].sub(free["mean"], axis=0)
        differences.columns = ["difference", "difference_lower", "difference_upper"]
        table.insert(3, "given", ~np.isnan(self._scenario.given).ravel())
        return pd.concat([table, free.add_prefix("free_"), differences], axis=1)

    def quantiles(self, levels: Sequence[float] = HUB_LEVELS) -> pd.DataFrame:
        """The quantiles of each node and horizon, on the forecast's scale. For a hub's round, use `hub`.

        Parameters
        ----------
        levels
            Their probabilities; by default the hubs' usual 23.

        Returns
        -------
        pandas.DataFrame
            ``reference_date, target, horizon, target_end_date, location, output_type, output_type_id, value``. The
            reference date is the last observed time, and the target is ``"value"``.
            With several variables, those are the targets.
        """
        chosen = checked_levels(levels)
        for message in self._cautions_on_quantiles:
            warnings.warn(message, StatisticalWarning, stacklevel=2)
        count, horizon, nodes = self.values.shape
        variables = self._variables
        targets = np.repeat(variables.names or ["value"], nodes // variables.count * len(chosen))
        locations = variables.repeated(np.asarray(variables.nodes_of(self.history.columns)))
        return pd.DataFrame(
            {
                "reference_date": self._anchor.panel.reports.times[-1],
                "target": np.tile(targets, horizon),
                "horizon": self._horizons.repeat(nodes * len(chosen)),
                "target_end_date": self.times.repeat(nodes * len(chosen)),
                "location": np.tile(locations.repeat(len(chosen)), horizon),
                "output_type": "quantile",
                "output_type_id": np.tile(chosen, horizon * nodes),
                "value": ranked(self.values, ranks_of(count, chosen)).ravel(),
            }
        )

    @property
    def _cautions_on_quantiles(self) -> list[str]:
        if self._anchor.is_original:
            return []
        return [
            f"The quantiles are on the {self.scale} scale, and not in the data's units. Forecast with "
            '`scale="original"`, or use `hub` for a file that a hub accepts.'
        ]

    def hub(
        self,
        target: str | Mapping[str, str],
        reference_date: Any = None,
        *,
        totals: bool = False,
        groups: Any = None,
        total_name: str | None = None,
        quantiles: Sequence[float] | None = None,
        samples: int | None = None,
    ) -> pd.DataFrame:
        """The table that a hubverse hub takes, always on the original scale. Write it with ``to_csv(index=False)``.

        Counts are whole numbers, and data that are never negative get no negative values. ``attrs["notes"]`` says if
        that changed any draw.

        Parameters
        ----------
        target
            The hub's name for what is forecast. With several variables, a mapping from some of them to their targets.
        reference_date
            The last day of the time step at horizon 0; by default the first one after the data, as for FluSight. The
            table begins at horizon -1 at the earliest, which it has if that time step is incomplete or still to come.
        totals, groups
            Add the sum over all nodes, and each group's, from the same draws. Groups are as for `total`.
        total_name
            The total's location. By default that of the series that is the others' sum, even if it was excluded, or
            else ``total``.
        quantiles, samples
            The quantiles' levels, and a number of joint trajectories. With neither, the hubs' usual 23 quantiles.

        Returns
        -------
        pandas.DataFrame
            ``reference_date, target, horizon, target_end_date, location, output_type, output_type_id, value``.
        """
        if not self._is_of_nodes or self._first_horizon < 1:
            raise InputError("Call hub on the whole forecast: it adds the nowcast, and takes `totals` and `groups`.")
        notes: list[str] = []
        panel, own = self._anchor.panel, self._on_original_scale()
        values = np.concatenate([own.nowcast.values, own.values], axis=1) if own.nowcast else own.values
        sums = asked_for(panel, totals, total_name, read_groups(groups), notes)
        table = hubs.model_output(values, panel, target, reference_date, sums, quantiles, samples, notes)
        table.attrs["notes"] = notes
        return table

    def covariance(self, horizon: int = 1) -> pd.DataFrame:
        """The nodes' covariance over the draws.

        Parameters
        ----------
        horizon
            How many steps ahead.

        Returns
        -------
        pandas.DataFrame
            Node by node.
        """
        if horizon not in range(1, len(self.times) + 1):
            raise InputError(f"The horizon must be from 1 to {len(self.times)}, not {horizon}.")
        nodes = self.history.columns
        return pd.DataFrame(np.atleast_2d(np.cov(self.values[:, horizon - 1].T)), nodes, nodes)

    def total(self, groups: Any = None) -> "Forecast":
        """Sum each draw over the nodes, so that the intervals allow for their dependence.

        Parameters
        ----------
        groups
            A mapping from node to group, or a table or file of the two. By default there is one, ``total``. A series
            that is the sum of others is in none.

        Returns
        -------
        Forecast
            With a series for each group; or for each group and variable, such as ``total:gdp``.
        """
        notes: list[str] = []
        sums = list(sums_in(self._anchor.panel)) if self._is_of_nodes else []
        found = grouped(
            read_groups(groups), TOTAL, self.history.columns, sums, self._anchor.panel.excluded, self._variables, notes
        )
        if not self._anchor.is_original:
            notes.append(f'These are sums of {self.scale} values. For those of the data, use `scale="original"`.')
        return self._summed(found, notes)

    def _summed(self, sums: Aggregates, notes: list[str]) -> "Forecast":
        notes = list(dict.fromkeys(self.notes + notes))
        if (is_lost := np.isnan(self.values).all(axis=(0, 1))).any():
            notes.append(
                f"The sums leave out {listing(self.history.columns[is_lost])}, for which there is no forecast."
            )
            sums = sums._replace(
                members=[each if is_lost[each].all() else each[~is_lost[each]] for each in sums.members]
            )
        if scenario := self._scenario:
            scenario = scenario._replace(free=scenario.free._summed(sums, []), given=sums.of(scenario.given))
        return replace(
            self,
            values=sums.of(self.values),
            history=pd.DataFrame(sums.of(self.history.to_numpy()), self.history.index, sums.names),
            notes=notes,
            nowcast=self.nowcast and self.nowcast._summed(sums, []),
            _places=None,
            _scenario=scenario,
        )

    def explosion_probability(self, limit: float | None = None) -> pd.Series:
        """The share of the paths in which some node passes a limit in size.

        Parameters
        ----------
        limit
            By default 100 times the largest size in the data.

        Returns
        -------
        pandas.Series
            By horizon.
        """
        beyond = np.zeros(self.values.shape[:2], dtype=bool)
        for values, seen in zip(*map(self._variables.split, (self.values, self.history.to_numpy())), strict=True):
            most = EXPLOSIVE * (np.nanmax(np.abs(seen)) or 1.0) if limit is None else limit
            beyond |= (np.fmax.reduce(values, axis=2) > most) | (np.fmin.reduce(values, axis=2) < -most)
        return pd.Series(beyond.mean(axis=0), pd.RangeIndex(1, len(self.times) + 1, name="horizon"), name="probability")

    def plot(self, nodes: Sequence[str] | None = None, *, level: float = 0.9) -> "Figure":
        """Draw the recent past and the forecast.

        Parameters
        ----------
        nodes
            By default six, from the largest to the smallest; under a scenario, those that it moves most.
        level
            The probability that each central predictive interval holds.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if nodes is None and self._scenario:
            chosen = self._most_moved()[:_PLOTTED]
        elif nodes is None:
            order = np.argsort(-self._variables.split(self.history.mean().to_numpy())[0], kind="stable")
            ranks = np.linspace(0, len(order) - 1, max(_PLOTTED // self._variables.count, 1))
            chosen = self._variables.positions(order[np.unique(ranks.round().astype(int))], self.history.shape[1])
        else:
            names = as_names([nodes] if isinstance(nodes, str) else nodes)
            chosen = locate(names, self.history.columns, "The plot", [])
        history = self.history.iloc[:, chosen]

        def table(forecast: Forecast) -> pd.DataFrame:
            return replace(forecast, values=forecast.values[..., chosen], history=history).summary(level=level)

        drawn = pd.concat([table(each) for each in (self.nowcast, self) if each], ignore_index=True)
        return plots.fans(history, drawn, level, table(self.free) if self._scenario else None)

    def _most_moved(self) -> np.ndarray:
        """The given node that moves most, and then the others, by their largest change in the free forecast's sds."""
        assert self._scenario
        free, is_given = self.free.values, ~np.isnan(self._scenario.given).all(axis=0)
        with np.errstate(all="ignore"):
            moves = np.nan_to_num(np.abs(self.values.mean(axis=0) - free.mean(axis=0)) / free.std(axis=0)).max(axis=0)
        order = np.argsort(-moves, kind="stable")
        given = order[is_given[order]]
        return np.concatenate([given[:1], order[~is_given[order]], given[1:]])

    def __repr__(self) -> str:
        count, horizon, nodes = self.values.shape
        return f"<Forecast: {count} draws of {horizon} time steps of {nodes} nodes, on the {self.scale} scale>"


def _count_draws(draws: int | None, size: int, notes: list[str]) -> int:
    if draws is None:
        draws = min(_USUAL_DRAWS, max(_USUAL_VALUES // size, _FEWEST_DRAWS))
        if draws < _USUAL_DRAWS:
            notes.append(f"To save memory the forecast has {draws} draws, not {_USUAL_DRAWS}; set draws for more.")
    require_whole("draws", draws, 1)
    if draws * size > _MOST_VALUES:
        raise InputError(
            f"A forecast is limited to {_MOST_VALUES:,} values (draws x horizon x nodes), and this one has "
            f"{draws * size:,}. Take fewer draws or a shorter horizon."
        )
    require_memory("This forecast", draws * size * _BYTES_PER_VALUE, "Take fewer `draws` or a shorter horizon.")
    return draws


def forecast(
    posterior: Posterior,
    panel: Panel,
    horizon: int,
    scale: str,
    draws: int | None,
    rng: np.random.Generator,
    options: dict[str, Any],
    notes: list[str],
) -> Forecast:
    """The model's own paths, through any incomplete time steps and then the `horizon`. `finishing` parts the two."""
    require_whole("The horizon", horizon, 1, _MOST_HORIZON)
    horizon += panel._n_pending
    require_choice("scale", scale, SCALES)
    count = _count_draws(draws, horizon * len(panel.nodes), notes)
    with np.errstate(over="ignore", invalid="ignore"):
        paths = posterior.simulate(panel, horizon, count, rng, **options)
    values = paths.values if scale == "modelled" else panel.transform.unstandardize(paths.values)
    if scale == "original":
        unknown = np.full((horizon, len(panel.nodes)), np.nan)
        values = panel.transform.to_original(values, np.vstack([panel.original, unknown]))
    history, times, notes = panel.to_frame(scale=scale), panel.future_times(horizon), notes + paths.notes
    result = Forecast(
        values[:, -horizon:],
        times,
        history,
        scale,
        notes,
        [],
        Anchor.before(paths.values, horizon, panel, scale),
        _places=panel.places,
        _screening=panel.screen(),
        _variables=panel._variables,
    )
    if (chance := result.explosion_probability().max()) > 0:
        result.warnings.append(
            f"{chance:.2%} of the paths explode, passing {EXPLOSIVE} times the largest value in the data. "
            f"{explosive_harm(chance)} {paths.remedy}"
        )
    result.warnings.extend(paths.warnings)
    if (lost := np.isnan(result.values).any(axis=(0, 1))).any():
        result.warnings.append(
            f"No forecast for {listing(panel.nodes[lost])}: a path overflowed, or there is no recent level to add "
            "differences to. Shorten the horizon, or forecast on the transformed scale."
        )
    for message in result.warnings:
        warnings.warn(message, StatisticalWarning, stacklevel=3)
    return result
