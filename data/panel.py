"""A panel: one row a time, one column a node, validated and aligned with its network once."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spillover.data.covariates import Context, Covariate, align_covariance, align_covariates, align_groups, named_tables
from spillover.data.dialect import Layout, assuming
from spillover.data.errors import InputError, counted, listing, with_near_matches
from spillover.data.io import frames
from spillover.data.io.layouts import Wide
from spillover.data.io.network_files import Listed
from spillover.data.io.place_files import read_features
from spillover.data.labels import as_names, locate, positions_of, unique_names, whole_names
from spillover.data.network import Network
from spillover.data.places import Places, placed
from spillover.data.time.calendar import Calendar, comparable
from spillover.data.transforms import Transform


class Panel:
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
    groups
        Each node's group, for coefficients that differ by group.
    noise_covariance
        A node x node covariance on the modelled scale, for ``NetworkVAR(noise="given")``.
    transform, standardize
        ``"log"``, ``"diff"`` or ``"log-diff"``, then mean 0 and sd 1 by node. Forecasts undo both.
    exclude
        Nodes to leave out, with their edges.
    irregular
        Take the rows as they come, and put in none for skipped periods. Coefficients drift in proportion to each gap.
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
        The value of the cells that a long table has no row for.
    nodes_in
        ``"rows"`` or ``"columns"``, if the table does not show it.

    Attributes
    ----------
    values, times, nodes
        The modelled cells, NaN where missing, and their labels.
    notes
        What was assumed or noticed on the way in.
    """

    # What a panel from an earlier file lacks.
    places: Places | None = None
    layout = Layout()
    is_subset = False
    warnings: Sequence[str] = ()

    def __init__(
        self,
        data: Any,
        *,
        network: Any = None,
        covariates: Any = None,
        groups: Any = None,
        noise_covariance: Any = None,
        transform: str = "none",
        standardize: bool = False,
        exclude: Iterable[str] = (),
        irregular: bool = False,
        undirected: bool = False,
        normalize: bool = True,
        places: Any = None,
        neighbours: str | int | None = None,
        subset_network: bool = False,
        columns: Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        fill: float | None = None,
        nodes_in: str | None = None,
    ) -> None:
        wide, self.date_order = frames.rows_of(
            data, Layout(columns, where, fill, nodes_in).checked(), "The panel", irregular
        )
        self.origin, self.layout, self.is_subset = wide.origin, wide.layout, subset_network
        self.input_notes, self.warnings = wide.notes, wide.warnings
        with assuming(dates=self.date_order):
            networks = _as_networks(network, undirected=undirected, normalize=normalize)
        frame = self._series_of(wide, exclude, networks, covariates)
        self.nodes: pd.Index = frame.columns.rename("node")
        self.calendar = Calendar.of(frame.index, irregular)
        times = self.calendar.without_gaps(frame.index, self.origin)
        self.transform = Transform(transform)
        self._set_rows(self._on_calendar(frame, times, self.layout.fill), times)
        if standardize:
            self.transform = self.transform.standardizing(self.original)
            self._set_rows(self.original, times)
        networks |= self._place(
            places, "none" if networks and neighbours is None else neighbours, bool(networks), normalize
        )
        self.networks = self._aligned(networks, wide.frame.columns)
        with assuming(dates=self.date_order):
            self.covariates = align_covariates(covariates, self._context(times))
        known = self.nodes, self.excluded, self.input_notes
        self.groups = None if groups is None else align_groups(groups, *known, subset_network)
        self.noise_covariance = None if noise_covariance is None else align_covariance(noise_covariance, *known)

    def _series_of(
        self, wide: Wide, exclude: Iterable[str], networks: dict[str, Network], covariates: Any
    ) -> pd.DataFrame:
        """As numbers, without those that are `excluded`. One may be named that only a network or a covariate has."""
        series, left_out = wide.frame.columns, as_names(wide.left_out)
        asked = as_names(whole_names(exclude, series) if isinstance(exclude, str) else exclude).unique()
        others = [left_out, *(names for each in networks.values() for names in each.names)]
        if len(unknown := asked[positions_of(asked, series) < 0]):
            tables = [table for _, table in named_tables(covariates) if isinstance(table, pd.DataFrame)]
            others += [
                as_names(each) for table in tables for each in (table.columns, *map(pd.unique, table.to_numpy().T))
            ]
            unknown = unknown[positions_of(unknown, left_out.append(others).unique()) >= 0]
        dropped = series[locate(asked.drop(unknown), series, "The exclusion", self.input_notes)].unique()
        frame = wide.frame.drop(columns=dropped) if len(dropped) else wide.frame
        if frame.empty:
            raise InputError(f"{self.origin} has no series left. Exclude fewer.")
        frame = frames.numeric(frame, self.origin)
        totals = frames.totals(frame, self.origin, self.input_notes)
        self.excluded = dropped.append([unknown, left_out, totals]).unique()
        return frame.drop(columns=totals) if len(totals) else frame

    def _place(self, places: Any, neighbours: Any, has_network: bool, normalize: bool) -> dict[str, Network]:
        """Set the `places`, and give any network that follows from them."""
        if places is None:
            if neighbours not in (None, "none"):
                raise InputError("--neighbours (neighbours=) finds them from places. Give those too (--places).")
            return {}
        features = read_features(places)
        self.places, edges = placed(features, self.nodes, neighbours, self.input_notes)
        if edges is None:
            return {}
        derived = Network(Listed(edges, [self.nodes], features.origin), normalize=normalize)
        return {"neighbours" if has_network else "network": derived.replaced(notes=[])}

    def _context(self, times: pd.Index) -> Context:
        return Context(self.nodes, self.excluded, times, self.input_notes, self.is_subset)

    def _on_calendar(self, frame: pd.DataFrame, times: pd.Index, fill: float | None) -> np.ndarray:
        if len(skipped := times.difference(frame.index)):
            taken = "taken as missing rows" if fill is None else f"filled with {fill:g}"
            self.input_notes.append(
                f"{counted(len(skipped), 'skipped period')} {taken}: {listing(skipped.astype(str))}."
            )
            frame = frame.reindex(times, fill_value=np.nan if fill is None else fill)
        return np.ascontiguousarray(frame.to_numpy())

    def _set_rows(self, original: np.ndarray, times: pd.Index) -> None:
        self.original, self.original_times = original, times
        if self.transform.logs and (original <= 0).any():
            raise InputError(
                f"{self._first_cell(original <= 0, original, times)}, which has no logarithm. "
                "Choose another transform, or leave the cell empty."
            )
        if len(times) <= self.transform.steps_lost:
            raise InputError(f"{self.origin} has one row, and differences need at least two.")
        self.values: np.ndarray = self.transform.apply(original)
        self.times: pd.Index = times[self.transform.steps_lost :]
        self.original.flags.writeable = self.values.flags.writeable = False

    def _first_cell(self, wrong: np.ndarray, values: np.ndarray, times: pd.Index) -> str:
        row, column = np.argwhere(wrong)[0]
        time, node = times.astype(str)[row], self.nodes[column]
        return f"{self.origin}: time {time}, column '{node}' holds {values[row, column]:g}"

    def refuse_values(self, wrong: np.ndarray, reason: str) -> None:
        """Raise an error that names the first of the `wrong` modelled cells, if there is one."""
        if wrong.any():
            raise InputError(f"{self._first_cell(wrong, self.values, self.times)}, {reason}")

    def require_variation(self) -> None:
        if (idle := self.constant | np.isnan(self.values).all(axis=0)).any():
            raise InputError(
                f"This model can learn nothing of {listing(self.nodes[idle])}: constant or empty. Exclude them."
            )

    def _aligned(self, networks: Any, listed: pd.Index | None = None) -> dict[str, Network]:
        return {
            name: each.aligned(self.nodes, self.original_times, self.excluded, listed, self.is_subset)
            for name, each in _as_networks(networks).items()
        }

    def with_future(self, *, network: Any = None, covariates: Any = None) -> "Panel":
        """The same rows, with networks and covariates for the rows that follow them."""
        if network is None and covariates is None:
            return self
        other = copy.copy(self)
        other.input_notes = list(self.input_notes)
        other.networks, other.covariates = dict(self.networks), dict(self.covariates)
        if network is not None and not isinstance(network, Mapping) and len(self.networks) == 1:
            network = {next(iter(self.networks)): network}
        for name, later in self._aligned(network).items():
            _require_known("network", name, self.networks)
            other.networks[name] = self.networks[name].followed_by(later, self.times, self.future_times(1))
        found = align_covariates(covariates, other._context(self.times))
        for name, covariate in found.items():
            _require_known("covariate", name, self.covariates)
            other.covariates[name] = self.covariates[name].extended(covariate, self.times, name)
        return other

    def append(self, rows: Any, *, network: Any = None, covariates: Any = None) -> "Panel":
        """Add later rows.

        Parameters
        ----------
        rows
            On the original scale. Any that overlap the panel's must match.
        network, covariates
            Those of the new rows.

        Returns
        -------
        Panel
            A longer one; this one stays as it is.
        """
        if isinstance(rows, Panel):
            if covariates is None:
                covariates = [each.to_frame(name, rows.nodes) for name, each in rows.covariates.items()]
            network, rows = (rows.networks or None) if network is None else network, rows.to_frame(scale="original")
        elif isinstance(rows, pd.Series):
            rows = rows.to_frame().T
        elif isinstance(rows, np.ndarray):
            rows = np.atleast_2d(rows)
            if rows.shape[1:] != (len(self.nodes),):
                raise InputError(f"New rows in an array need {len(self.nodes)} columns, in the panel's order.")
            rows = pd.DataFrame(rows, index=self.future_times(len(rows)), columns=self.nodes)
        other = copy.copy(self.with_future(network=network, covariates=covariates))
        other.input_notes = list(other.input_notes)
        layout = Layout() if isinstance(rows, Wide) else self.layout_for(frames.as_table(rows, "The update"))
        with assuming(dates=self.date_order):
            wide = frames.rows_of(rows, layout, "The update", self.calendar.is_irregular, self.times).wide
        where, fill = wide.origin, wide.layout.fill
        other.input_notes += wide.notes
        other.warnings = list(dict.fromkeys([*self.warnings, *wide.warnings]))
        frame = frames.numeric(wide.frame.drop(columns=self.excluded, errors="ignore"), where)
        frame.columns = unique_names(self.nodes[locate(frame.columns, self.nodes, where, other.input_notes)], where)
        frame.index = comparable(frame.index, self.times, where)
        self._require_matching_overlap(frame[frame.index <= self.times[-1]], where)
        frame = frame[frame.index > self.times[-1]]
        if frame.empty:
            raise InputError(f"{where}: no row is later than the last one fitted, {self.times.astype(str)[-1]}.")
        if len(absent := self.nodes.difference(frame.columns)):
            other.input_notes.append(
                f"{where}: no column for {listing(absent)}; taken as {'missing' if fill is None else fill}."
            )
        times = self.calendar.without_gaps(self.original_times.append(frame.index), where)
        other.origin = where
        frame = frame.reindex(columns=self.nodes, fill_value=np.nan if fill is None else fill)
        fresh = other._on_calendar(frame, times[len(self.original) :], fill)
        other._set_rows(np.vstack([self.original, fresh]), times)
        return other

    def layout_for(self, table: pd.DataFrame) -> Layout:
        """Its own, if this table of later rows is of the same kind; and otherwise one that is read from the table."""
        columns, where, _, nodes_in = self.layout
        names = as_names([*table.columns.get_level_values(0), *table.columns.names, *table.index.names, "prefix"])
        is_wide = nodes_in != "columns" and (positions_of(names, self.nodes) >= 0).sum() >= len(self.nodes) / 2
        known = set(names.str.casefold())
        needed = [each.casefold() for each in (*(columns or ()), *(where or ()))]
        has_all = all(name in known or set(name.split("+")) <= known for name in needed)
        return self.layout if has_all and not (is_wide and not needed) else Layout()

    def _require_matching_overlap(self, overlap: pd.DataFrame, where: str) -> None:
        rows = self.original_times.get_indexer(overlap.index)
        if (rows < 0).any():
            time = overlap.index.astype(str)[rows.argmin()]
            raise InputError(f"{where}: time {time} is neither a fitted row nor a later one. Remove it.")
        old = self.original[np.ix_(rows, self.nodes.get_indexer(overlap.columns))]
        new = overlap.to_numpy()
        if (differs := ~np.isclose(old, new, rtol=1e-9, atol=0, equal_nan=True)).any():
            row, column = np.argwhere(differs)[0]
            raise InputError(
                f"{where}: time {overlap.index.astype(str)[row]}, column '{overlap.columns[column]}' holds "
                f"{new[row, column]:g}, but {old[row, column]:g} was fitted. To revise the past, fit again."
            )

    def head(self, rows: int) -> "Panel":
        """The panel as it stood after this many modelled rows."""
        other, end = copy.copy(self), rows + self.transform.steps_lost
        other._set_rows(self.original[:end], self.original_times[:end])
        return other

    def without(self, cells: np.ndarray) -> "Panel":
        """With these modelled cells missing."""
        other = copy.copy(self)
        other.values = np.where(cells, np.nan, self.values)
        return other

    def with_networks(self, networks: dict[str, Network]) -> "Panel":
        """With other networks, which are aligned already."""
        other = copy.copy(self)
        other.networks = networks
        return other

    def with_covariate(self, name: str, values: np.ndarray) -> "Panel":
        """With one more, which has a value for each modelled cell."""
        other = copy.copy(self)
        other.covariates = self.covariates | {name: Covariate(values, self.times)}
        return other

    def differenced(self, order: int) -> "Panel":
        """The modelled cells after so many differences, on the same networks."""
        if not order:
            return self
        frame = self.to_frame(scale="modelled")
        return Panel(
            pd.DataFrame(np.diff(self.values, order, axis=0), frame.index[order:], frame.columns)
        ).with_networks(self.networks)

    def standardized_on(self, rows: int) -> "Panel":
        """If the panel is standardised, the same with the means and sds of its first `rows` alone."""
        if self.transform.centre is None:
            return self
        other = copy.copy(self)
        other.transform = Transform(self.transform.kind).standardizing(self.head(max(rows, 1)).original)
        other._set_rows(self.original, self.original_times)
        return other

    @property
    def gaps(self) -> np.ndarray:
        """The time before each row, in typical gaps."""
        return np.append(1.0, self.calendar.gaps(self.times))

    def future_times(self, count: int) -> pd.Index:
        return self.calendar.after(self.times, count)

    def to_frame(self, *, scale: str = "transformed") -> pd.DataFrame:
        """The cells with their labels.

        Parameters
        ----------
        scale
            ``"transformed"`` (standardisation undone), ``"original"`` or ``"modelled"``.

        Returns
        -------
        pandas.DataFrame
            One row a time, and one column a node.
        """
        if scale == "original":
            return pd.DataFrame(self.original, index=self.original_times, columns=self.nodes, copy=True)
        values = self.values if scale == "modelled" else self.transform.unstandardize(self.values)
        return pd.DataFrame(values, index=self.times, columns=self.nodes, copy=True)

    @property
    def constant(self) -> np.ndarray:
        """Which series never vary, to within rounding."""
        low, high = np.fmin.reduce(self.values), np.fmax.reduce(self.values)
        return high - low <= 1e-9 * np.fmax(np.abs(low), np.abs(high))

    @property
    def notes(self) -> list[str]:
        """What was assumed or noticed on the way in."""
        notes = self.input_notes + [note for network in self.networks.values() for note in network.notes]
        if self.calendar.unit == "trading-day":
            notes.append("The dates skip weekends, so rows were taken as consecutive trading days.")
        if self.calendar.is_irregular:
            notes.append("The rows are irregular: a lag is the row before, and forecasts step by the median gap.")
        if missing := int(np.isnan(self.original).sum()):
            notes.append(f"Missing: {missing:,} of {counted(self.original.size, 'cell')}.")
        if len(self.times) > 2:
            if len(constant := self.nodes[self.constant]):
                notes.append(f"Constant series: {listing(constant)}.")
            fingerprints = pd.Index([hash(series.tobytes()) for series in self.values.T])
            if len(twins := self.nodes[fingerprints.duplicated(keep=False) & ~self.constant]):
                notes.append(f"Series that duplicate another: {listing(twins)}.")
        return list(dict.fromkeys(notes))

    @classmethod
    def restore(cls, original: np.ndarray, times: pd.Index, **parts: Any) -> "Panel":
        """Put a panel back together from parts that were validated before they were saved."""
        panel = cls.__new__(cls)
        panel.__dict__.update(parts, origin="The panel")
        panel._set_rows(original, times)
        return panel

    def describe(self) -> str:
        """What was read.

        Returns
        -------
        str
            The numbers of series, rows and edges, and the first and last time, before any transform.
        """
        first, last = self.original_times[[0, -1]].astype(str)
        step = self.calendar.describe(self.original_times)
        edges = sum(each.matrices[-1].nnz for each in self.networks.values())
        joined = f"{counted(edges, 'edge')}" if self.networks else "no network"
        if len(self.networks) > 1:
            joined += f" in {len(self.networks)} networks"
        if any(each.times is not None for each in self.networks.values()):
            joined += " at the last time"
        size = f"{counted(len(self.nodes), 'series')} by {counted(len(self.original), 'row')}"
        return f"{size}, from {first} to {last}, {step}, and {joined}"

    def __repr__(self) -> str:
        first, last = self.times[[0, -1]].astype(str)
        return (
            f"<Panel: {counted(len(self.nodes), 'node')}, {counted(len(self.times), 'row')} from {first} to "
            f"{last}, {counted(len(self.networks), 'network')}, {counted(len(self.covariates), 'covariate')}>"
        )


def _require_known(kind: str, name: str, known: Mapping[str, Network | Covariate]) -> None:
    if name not in known:
        raise InputError(
            f"The fit has no {kind} {with_near_matches([name], known)}; it has {listing(known) or 'none'}. "
            f"To add a {kind}, fit again."
        )


def _as_networks(networks: Any, **options: bool) -> dict[str, Network]:
    named = {} if networks is None else networks if isinstance(networks, Mapping) else {"network": networks}
    return {str(name): each if isinstance(each, Network) else Network(each, **options) for name, each in named.items()}
