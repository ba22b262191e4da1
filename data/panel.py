"""The panel: time series by node, aligned once with their networks, covariates, groups and places."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from spillover.data.alignment import appending, assembly, stacking
from spillover.data.covariates import (
    Context,
    Covariate,
    align_covariance,
    align_covariates,
    align_groups,
    require_chosen,
)
from spillover.data.dialect import Layout, assuming
from spillover.data.errors import InputError, counted, listing, require_choice, require_whole, with_near_matches
from spillover.data.io import frames
from spillover.data.io.layouts import Wide
from spillover.data.io.titles import Titles
from spillover.data.labels import as_names, positions_of
from spillover.data.network import Network
from spillover.data.places import Places
from spillover.data.screened import ScreenedSeries
from spillover.data.series import Omissions
from spillover.data.time.calendar import Calendar
from spillover.data.transforms import Transform, transform_of
from spillover.data.variables import Variables


class Panel(ScreenedSeries):
    """Many time series and what is known about them. The inputs are copied, never changed.

    Parameters
    ----------
    data
        A wide DataFrame (times in the index or in a first column called ``time`` or ``date``), a long one
        (a time, a node and a value), either in Polars, a two-dimensional xarray object, or a time x node array.
    network
        Anything that `Network` takes, or a mapping from names to several such.
    covariates
        A DataFrame, or a list of them, with a ``time`` column, a ``node`` column or both. One that is laid out
        like the panel is one covariate, which a mapping can name.
    places, neighbours
        Polygons or points, for maps: a file, a GeoDataFrame, GeoJSON, or a DataFrame of names and coordinates. They
        give the network too, by ``"borders"`` or by a number of nearest nodes, unless there is one already or
        `neighbours` is ``"none"``.
    border_tolerance
        Outlines that come this near are neighbours: in metres for longitudes and latitudes, else in the map's units.
    subset_places
        Keep only the series that have a place.
    groups
        Each node's group, for coefficients that differ by group.
    noise_covariance
        A node x node covariance on the modelled scale, for ``NetworkVAR(noise="given")``.
    transform, standardize
        ``"log"``, ``"diff"`` or ``"log-diff"``, then mean 0 and sd 1 by node. Forecasts undo both. A mapping gives each
        of several `variables` its own transform.
    exclude
        Nodes to leave out, with their edges.
    irregular
        Allow unevenly spaced times, and insert no skipped periods. Coefficients drift in proportion to each gap.
    undirected, normalize
        As for `Network`, unless the network is one already.
    subset_network
        Keep only the panel's nodes of a network or a covariate table.
    columns
        A long table's time, node and value; ``"year+week"`` joins two. Or the time and the series to keep, or with the
        nodes in rows, the columns that name them.
    where
        Keep only the rows with this value, or one of these, in each of some columns.
    fill
        The value of the cells that a long table has no row for, or that a wide one leaves blank.
    nodes_in
        ``"rows"`` or ``"columns"``, if the table does not show it.
    missing_values
        Further numbers or marks that stand for a missing value, such as ``[-99.99, "n.d."]``; in covariates too.
    cumulative
        The values are running totals, and their differences are modelled as new counts. The first time step is lost.
    incomplete
        How many of the last time steps are still being reported. They count as missing, and `append` may revise them.
        A fit ends before them, and its forecasts `nowcast` them.
    covariate_columns
        The columns to use, of the covariate tables that have any of them.
    outliers
        ``"missing"`` takes the wild values that `screen` finds as missing, for every model, and ``"keep"`` keeps them
        for every one. By default `adjusted`, the verdict, `Auto` and `SyntheticControl` leave them out, and say so.
    variables
        Several variables a node: columns of values in a long table, or labels in one of its columns. Each series is
        named ``node:variable``, while the network and the other inputs name nodes. With one, the panel is a plain one.

    Attributes
    ----------
    values, times, nodes
        The modelled observations, NaN where missing, and their labels.
    notes
        What was assumed or noticed while reading the inputs.
    is_cumulative, incomplete
        As given.
    """

    # Defaults for a panel saved by an earlier version.
    places: Places | None = None
    layout = Layout()
    is_subset = False
    covariate_columns: Sequence[str] = ()
    warnings: Sequence[str] = ()
    _indicators: Mapping[str, pd.DataFrame] = MappingProxyType({})  # the 0/1 columns of the table that was read last

    def __init__(
        self,
        data: Any,
        *,
        network: Any = None,
        covariates: Any = None,
        groups: Any = None,
        noise_covariance: Any = None,
        transform: str | Mapping[str, str] = "none",
        standardize: bool = False,
        exclude: Iterable[str] = (),
        irregular: bool = False,
        undirected: bool = False,
        normalize: bool = True,
        places: Any = None,
        neighbours: str | int | None = None,
        border_tolerance: float | None = None,
        subset_network: bool = False,
        subset_places: bool = False,
        columns: Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        fill: float | None = None,
        nodes_in: str | None = None,
        missing_values: Any = None,
        cumulative: bool = False,
        incomplete: int = 0,
        covariate_columns: Sequence[str] | None = None,
        outliers: str | None = None,
        variables: Sequence[str] | None = None,
    ) -> None:
        require_whole("incomplete", incomplete, 0)
        self.is_cumulative, self.incomplete = bool(cumulative), int(incomplete)
        chosen = [covariate_columns] if isinstance(covariate_columns, str) else covariate_columns
        self.covariate_columns = list(map(str, () if chosen is None else chosen))
        layout = Layout(columns, where, fill, nodes_in, missing_values, variables=variables).checked()
        wide, self.date_order = frames.with_parsed_times(data, layout, "The panel", irregular)
        self.origin, self.layout, self.is_subset = wide.origin, wide.layout, subset_network
        self._variables = stack = Variables.of(wide.layout.variables)
        self.input_notes, self.warnings = wide.notes, wide.warnings
        self._indicators, self.input_problems = wide.indicators, wide.problems
        with assuming(dates=self.date_order):
            networks = assembly.as_networks(network, undirected=undirected, normalize=normalize)
        mapping = assembly.MapOptions(places, neighbours, border_tolerance, subset_places)
        frame, self.excluded, listed = assembly.select_nodes(wide, stack, exclude, networks, covariates, mapping)
        self.nodes = frame.columns.rename("node")
        self.calendar = Calendar.of(frame.index, irregular)
        times = self.calendar.without_gaps(frame.index, self.origin)
        self.transform = transform_of(transform, self.layout.variables)
        values = assembly.on_calendar(frame, times, self.layout.fill, self.input_notes)
        self._set_reports(
            appending.unfilled_totals(values, self.layout.fill, wide.notes) if cumulative else values, times
        )
        require_choice("handling of outliers", outliers or "keep", ("missing", "keep"))
        self._clean(outliers, standardize)
        self._total_name = assembly.excluded_total(listed, frame.iloc[:, : len(self._sites)], self.excluded)
        self.places, derived = assembly.geography(mapping, self._sites, bool(networks), normalize, listed)
        self._titles = Titles.found_in(listed.aliases, self._sites, "" if stack else wide.value_header)
        self.networks = self._aligned(networks | derived, listed.frame.columns)
        with assuming(dates=self.date_order, missing_values=self.layout.missing_values):
            self.covariates = self._aligned_covariates(covariates, times)
        require_chosen(self.covariate_columns, self.covariates, covariates)
        self.groups = None if groups is None else self._aligned_groups(groups, self.input_notes, subset_network)
        known = self.nodes, stack.series_of(self.excluded), self.input_notes
        self.noise_covariance = None if noise_covariance is None else align_covariance(noise_covariance, *known)

    def _clean(self, outliers: str | None, standardize: bool) -> None:
        self.outliers = outliers
        if outliers == "missing":
            self.__dict__.update(self._omitting(self._screening.wild).__dict__)
        if standardize:
            self.transform = self.transform.standardizing(self.original)
            self._set_values(self.original, self.original_times)

    def _as_read(self, outliers: str | None, standardize: bool) -> "Panel":
        """Its reports as if they were read afresh with these options, without what a model has left out or scaled."""
        other = copy.copy(self)
        other._omissions, other.transform = Panel._omissions, self.transform.unscaled
        other._set_reports(*self.reports)
        other._clean(outliers, standardize)
        return other

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables, if there are several. `nodes` then names the series, variable by variable."""
        return self._variables.names

    @property
    def _sites(self) -> pd.Index:
        """The nodes, each once however many variables it has."""
        return self._variables.nodes_of(self.nodes)

    @property
    def _titled(self) -> pd.Index:
        """The series' names for a reader."""
        return self.nodes.map(self._titles) if self._titles.of_nodes else self.nodes

    def _aligned_groups(self, groups: Any, notes: list[str], subset: bool = False) -> pd.Index:
        return stacking.stacked_groups(align_groups(groups, self._sites, self.excluded, notes, subset), self._variables)

    def _aligned_covariates(self, tables: Any, times: pd.Index) -> dict[str, Covariate]:
        context = Context(self._sites, self.excluded, times, self.input_notes, self.is_subset, self.covariate_columns)
        return stacking.stacked_covariates(align_covariates(tables, context), self._variables)

    def _aligned(self, networks: Any, listed: pd.Index | None = None) -> dict[str, Network]:
        found = {}
        for name, each in assembly.as_networks(networks).items():
            given = stacking.network_of_nodes(each, self._variables)
            aligned = given.aligned(self._sites, self.original_times, self.excluded, listed, self.is_subset)
            found[name] = stacking.stacked_network(aligned, self._variables)
        return found

    def with_future(self, *, network: Any = None, covariates: Any = None) -> "Panel":
        """The same observations, with networks and covariates for the time steps that follow them."""
        if network is None and covariates is None:
            return self
        other = copy.copy(self)
        other.input_notes = list(self.input_notes)
        other.networks, other.covariates = dict(self.networks), dict(self.covariates)
        if network is not None and not isinstance(network, Mapping) and len(self.networks) == 1:
            network = {next(iter(self.networks)): network}
        first_new = self.calendar.after(self.reports.times, 1)
        for name, later in self._aligned(network).items():
            _require_known("network", name, self.networks)
            other.networks[name] = self.networks[name].followed_by(later, self.times, first_new)
        with assuming(missing_values=self.layout.missing_values):
            found = other._aligned_covariates(covariates, self.times)
        for name, covariate in found.items():
            _require_known("covariate", name, self.covariates)
            other.covariates[name] = self.covariates[name].extended(covariate, self.times, name)
        return other

    def append(self, rows: Any, *, revise: bool = False, network: Any = None, covariates: Any = None) -> "Panel":
        """Add later observations.

        Parameters
        ----------
        rows
            The new time steps, on the original scale, or as running totals if the panel is cumulative. Any that
            overlap the panel's must match, unless they replace its incomplete ones.
        revise
            Let them replace any earlier values. One that a long table has no row for stays as it is.
        network, covariates
            Those of the new time steps.

        Returns
        -------
        Panel
            A longer one; this one stays as it is.
        """
        if isinstance(rows, Panel):
            if covariates is None:
                covariates = stacking.covariate_tables(rows.covariates, rows._sites)
            network = (rows.networks or None) if network is None else network
            given = rows.reports if rows.is_cumulative <= self.is_cumulative else (rows.original, rows.original_times)
            rows = Wide(pd.DataFrame(*given, rows.nodes), "The update", Layout())
        elif isinstance(rows, pd.Series):
            rows = rows.to_frame().T
        elif isinstance(rows, np.ndarray):
            rows = np.atleast_2d(rows)
            if rows.shape[1:] != (len(self.nodes),):
                raise InputError(f"New rows in an array need {len(self.nodes)} columns, in the panel's order.")
            rows = pd.DataFrame(rows, index=self.calendar.after(self.reports.times, len(rows)), columns=self.nodes)
        other = copy.copy(self.with_future(network=network, covariates=covariates))
        other.input_notes = list(other.input_notes)
        layout = Layout() if isinstance(rows, Wide) else self.layout_for(frames.as_table(rows, "The update"))
        with assuming(dates=self.date_order):
            wide = frames.with_parsed_times(rows, layout, "The update", self.calendar.is_irregular, self.times).wide
        other.origin, other._indicators = wide.origin, wide.indicators
        if revise:  # what was wild may have been corrected
            other._omissions = Panel._omissions
        other._set_reports(*appending.joined(self, wide, self._variables.series_of(self.excluded), revise))
        other.input_notes += wide.notes
        other.warnings = list(dict.fromkeys([*self.warnings, *wide.warnings]))
        other.input_problems = list(dict.fromkeys([*self.input_problems, *wide.problems]))
        return other

    def layout_for(self, table: pd.DataFrame) -> Layout:
        """The layout for a table of later data: the panel's own if the table fits it, and otherwise unspecified."""
        columns, where, fill, nodes_in, marks, fills_blanks, variables = self.layout
        names = as_names([*table.columns.get_level_values(0), *table.columns.names, *table.index.names, "prefix"])
        is_wide = nodes_in != "columns" and (positions_of(names, self.nodes) >= 0).sum() >= len(self.nodes) / 2
        known = set(names.str.casefold())
        needed = [each.casefold() for each in (*(columns or ()), *(where or ()))]
        has_all = all(name in known or set(name.split("+")) <= known for name in needed)
        if has_all and not (is_wide and (variables or not needed)):
            return self.layout
        return Layout(fill=fill if fills_blanks else None, missing_values=marks)

    def _indicator(self, name: str) -> np.ndarray | None:
        """A covariate or a long table's 0/1 column, by original time step and node; None if there is no such one."""
        if name in self.covariates:
            return np.broadcast_to(self.covariates[name].at(self.original_times), self.original.shape)
        if name not in self._indicators:
            return None
        frame = self._indicators[name]
        columns = positions_of(self.nodes, frame.columns)
        return np.where(columns >= 0, frame.reindex(self.original_times).to_numpy()[:, columns], np.nan)

    def with_networks(self, networks: dict[str, Network]) -> "Panel":
        """A copy with other networks, which must be aligned already."""
        other = copy.copy(self)
        other.networks = networks
        return other

    def with_covariate(self, name: str, values: np.ndarray) -> "Panel":
        """A copy with one more covariate, which has a value for each modelled time step and node."""
        other = copy.copy(self)
        other.covariates = self.covariates | {name: Covariate(values, self.times)}
        return other

    def _excluding(self, positions: list[int], reason: str) -> "Panel":
        """A copy without the nodes of these series, as if `exclude` had named them."""
        sites = self._sites
        is_kept = ~np.isin(np.arange(len(sites)), np.mod(positions, len(sites)))
        kept = self._variables.repeated(is_kept)
        other = self._of_series(kept, self.transform.of_nodes(kept), self._variables)
        other.excluded, other.input_notes = self.excluded.append(sites[~is_kept]), [*self.input_notes, reason]
        other.places = self.places and self.places.of_nodes(is_kept)
        return other

    def _by_variable(self) -> list["Panel"]:
        """A plain panel for each variable, on the same modelled time steps. The series keep their names."""
        if not self._variables:
            return [self]
        parts = []
        members, blocks = self._variables.members(len(self.nodes)) > 0, self._variables.blocks(len(self.nodes))
        for index, block in enumerate(blocks):
            part = self._of_series(members[index], self.transform.of_variable(index, block), Variables())
            part.values, part.times = self.values[:, block], self.times
            vars(part)["_screening"] = self._screening.parts[index]
            parts.append(part)
        return parts

    def _of_series(self, kept: np.ndarray, transform: Transform, variables: Variables) -> "Panel":
        """A copy with the series under this mask."""
        other = copy.copy(self)
        other.nodes, other.transform, other._variables = self.nodes[kept], transform, variables
        steps, nodes, values = (each[kept[self._omissions.nodes]] for each in self._omissions)
        other._omissions = Omissions(steps, (kept.cumsum() - 1)[nodes], values)
        other._reports = self._reports and self._reports._replace(values=self._reports.values[:, kept])
        other._set_values(self.original[:, kept], self.original_times)
        other.networks = {
            name: each.replaced(nodes=other.nodes, matrices=[matrix[kept][:, kept] for matrix in each.matrices])
            for name, each in self.networks.items()
        }
        other.covariates = {
            name: Covariate(each.values[:, kept], each.times) if each.values.shape[1] > 1 else each
            for name, each in self.covariates.items()
        }
        other.groups = None if self.groups is None else self.groups[kept]
        other.noise_covariance = None if self.noise_covariance is None else self.noise_covariance[kept][:, kept]
        return other

    def differenced(self, order: int) -> "Panel":
        """The modelled values differenced `order` times, on the same networks."""
        if not order:
            return self
        frame = pd.DataFrame(np.diff(self.values, order, axis=0), self.times[order:], self.nodes)
        return Panel(frame).with_networks(self.networks)

    @property
    def notes(self) -> list[str]:
        """What was assumed or noticed while reading the inputs."""
        notes = self.input_notes + [note for network in self.networks.values() for note in network.notes]
        if self.calendar.unit == "trading-day":
            notes.append("The dates skip weekends, so they were taken as consecutive trading days.")
        if self.calendar.is_irregular:
            notes.append("The times are irregular: a lag is the previous value, and forecasts step by the median gap.")
        if self.is_cumulative:
            notes.append("The running totals were differenced into new counts, so the first time step was lost.")
        if self.incomplete:
            last = listing(self.reports.times[-self.incomplete :].astype(str))
            notes.append(
                f"Still being reported, and so not fitted: {last}. A forecast nowcasts them, and starts after."
            )
        if missing := int(np.isnan(self.original).sum()):
            notes.append(f"Missing: {missing:,} of {counted(self.original.size, 'observation')}.")
        if len(self.times) > 2:
            if len(constant := self.nodes[self.constant]):
                notes.append(f"Constant series: {listing(constant)}.")
            fingerprints = pd.Index([hash(series.tobytes()) for series in self.values.T])
            is_twin = fingerprints.duplicated(keep=False) & ~self.constant
            # The screening names most of them, with a remedy.
            if is_twin.any() and len(twins := self.nodes[is_twin & ~self._noiseless]):
                notes.append(f"Series that duplicate another: {listing(twins)}.")
        return list(dict.fromkeys(notes))

    @classmethod
    def restore(cls, original: np.ndarray, times: pd.Index, **parts: Any) -> "Panel":
        """Put a panel back together from parts that were validated before they were saved."""
        panel = cls.__new__(cls)
        panel.__dict__.update(parts, origin="The panel")
        panel._variables = Variables.of(panel.layout.variables)
        panel._set_values(original, times)
        return panel

    def describe(self) -> str:
        """What was read.

        Returns
        -------
        str
            The numbers of series, time steps and edges, and the first and last time, before any transform.
        """
        first, last = self.original_times[:1].append(self.reports.times[-1:]).astype(str)
        step = self.calendar.describe(self.original_times)
        edges = sum(each.matrices[-1].nnz for each in self.networks.values()) // self._variables.count
        joined = counted(edges, "edge") if self.networks else "no network"
        if len(self.networks) > 1:
            joined += f" in {len(self.networks)} networks"
        if any(each.times is not None for each in self.networks.values()):
            joined += " at the last time"
        size = f"{counted(len(self.nodes), 'series')} by {counted(len(self.original) + self._n_pending, 'time step')}"
        if self.variables:
            size += f" ({listing(self.variables)} at {counted(len(self._sites), 'node')})"
        return f"{size}, from {first} to {last}, {step}, and {joined}"

    def __repr__(self) -> str:
        first, last = self.times[[0, -1]].astype(str)
        variables = f" with {len(self.variables)} variables" if self.variables else ""
        nodes = counted(len(self._sites), "node") + variables
        return (
            f"<Panel: {nodes}, {counted(len(self.times), 'time step')} from {first} to "
            f"{last}, {counted(len(self.networks), 'network')}, {counted(len(self.covariates), 'covariate')}>"
        )


def _require_known(kind: str, name: str, known: Mapping[str, Network | Covariate]) -> None:
    if name not in known:
        raise InputError(
            f"The fit has no {kind} {with_near_matches([name], known)}; it has {listing(known) or 'none'}. "
            f"To add a {kind}, fit again."
        )
