"""A panel: one row a time, one column a node, validated and aligned with its network once."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spillover.data.calendar import TIME_HEADERS, Calendar, comparable, parse_times
from spillover.data.covariates import Covariate, align_covariance, align_covariates, align_groups
from spillover.data.dates import order_of
from spillover.data.errors import InputError, counted, listing, with_near_matches
from spillover.data.labels import as_names, as_numbers, find_column, locate, origin, unique_names
from spillover.data.network import Network
from spillover.data.shapes import as_wide
from spillover.data.transforms import Transform


class Panel:
    """Many time series and what is known about them. The inputs are copied, never changed.

    Parameters
    ----------
    data
        A wide DataFrame (times in the index or in a first column called ``time`` or ``date``), a long one
        (a time, a node and a value), a two-dimensional xarray object, or a time x node array.
    network
        Anything that `Network` takes, or a mapping from names to several such.
    covariates
        A DataFrame, or a list of them, with a ``time`` column, a ``node`` column or both.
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

    Attributes
    ----------
    values, times, nodes
        The modelled cells, NaN where missing, and their labels.
    notes
        What was assumed or noticed on the way in.
    """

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
    ) -> None:
        self.origin = origin(data, "The panel")
        self.input_notes: list[str] = []
        frame = _wide_frame(data, self.origin, self.input_notes)
        self.date_order: str | None = frame.attrs["dates"]  # later rows may be too few to tell
        dropped = as_names([exclude] if isinstance(exclude, str) else exclude).unique()
        self.excluded = frame.columns[locate(dropped, frame.columns, "The exclusion", self.input_notes)]
        frame = frame.drop(columns=self.excluded) if len(dropped) else frame
        if frame.empty:
            raise InputError(f"{self.origin} has no series left. Exclude fewer.")
        self.nodes: pd.Index = frame.columns.rename("node")
        self.calendar = Calendar.of(frame.index, irregular)
        times = self.calendar.without_gaps(frame.index, self.origin)
        self.transform = Transform(transform)
        self._set_rows(self._on_calendar(frame, times), times)
        if standardize:
            self.transform = self.transform.standardizing(self.original)
            self._set_rows(self.original, times)
        context = self.nodes, self.excluded
        self.networks = self._align_networks(network, undirected=undirected, normalize=normalize)
        self.covariates = align_covariates(covariates, *context, times, self.input_notes)
        self.groups = None if groups is None else align_groups(groups, *context, self.input_notes)
        self.noise_covariance = None
        if noise_covariance is not None:
            self.noise_covariance = align_covariance(noise_covariance, *context, self.input_notes)

    def _on_calendar(self, frame: pd.DataFrame, times: pd.Index) -> np.ndarray:
        if len(skipped := times.difference(frame.index)):
            self.input_notes.append(
                f"{counted(len(skipped), 'skipped period')} taken as missing rows: {listing(skipped.astype(str))}."
            )
            frame = frame.reindex(times)
        return as_numbers(frame.set_axis(frame.index.astype(str).rename("time")), origin(frame, self.origin))

    def _set_rows(self, original: np.ndarray, times: pd.Index) -> None:
        self.original, self.original_times = original, times
        if self.transform.logs and (original <= 0).any():
            raise InputError(
                f"{self._first_cell(original <= 0, original, times)}, which has no logarithm. "
                "Choose another transform, or leave the cell empty."
            )
        if len(times) <= self.transform.rows_lost:
            raise InputError(f"{self.origin} has one row, and differences need at least two.")
        self.values: np.ndarray = self.transform.apply(original)
        self.times: pd.Index = times[self.transform.rows_lost :]
        self.original.flags.writeable = self.values.flags.writeable = False

    def _first_cell(self, wrong: np.ndarray, values: np.ndarray, times: pd.Index) -> str:
        row, column = np.argwhere(wrong)[0]
        time, node = times.astype(str)[row], self.nodes[column]
        return f"{self.origin}: time {time}, column '{node}' holds {values[row, column]:g}"

    def refuse_cells(self, wrong: np.ndarray, reason: str) -> None:
        """Raise an error that names the first of the `wrong` modelled cells, if there is one."""
        if wrong.any():
            raise InputError(f"{self._first_cell(wrong, self.values, self.times)}, {reason}")

    def require_variation(self) -> None:
        if (idle := self.constant | np.isnan(self.values).all(axis=0)).any():
            raise InputError(
                f"This model can learn nothing of {listing(self.nodes[idle])}: constant or empty. Exclude them."
            )

    def _align_networks(self, networks: Any, **options: bool) -> dict[str, Network]:
        if networks is None:
            return {}
        named = networks if isinstance(networks, Mapping) else {"network": networks}
        return {
            str(name): (edges if isinstance(edges, Network) else Network(edges, **options)).aligned(
                self.nodes, self.original_times, self.excluded
            )
            for name, edges in named.items()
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
        for name, later in self._align_networks(network).items():
            _require_known("network", name, self.networks)
            other.networks[name] = self.networks[name].followed_by(later, self.times, self.future_times(1))
        found = align_covariates(covariates, self.nodes, self.excluded, self.times, other.input_notes)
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
        where = origin(rows, "The update")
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
        frame = _wide_frame(rows, where, other.input_notes).drop(columns=self.excluded, errors="ignore")
        frame.columns = unique_names(self.nodes[locate(frame.columns, self.nodes, where, other.input_notes)], where)
        frame.index = comparable(frame.index, self.times, where)
        self._require_matching_overlap(frame[frame.index <= self.times[-1]], where)
        frame = frame[frame.index > self.times[-1]]
        if frame.empty:
            raise InputError(f"{where}: no row is later than the last one fitted, {self.times.astype(str)[-1]}.")
        if len(absent := self.nodes.difference(frame.columns)):
            other.input_notes.append(f"{where}: no column for {listing(absent)}; taken as missing.")
        times = self.calendar.without_gaps(self.original_times.append(frame.index), where)
        other.origin = frame.attrs["file"] = where
        fresh = other._on_calendar(frame.reindex(columns=self.nodes), times[len(self.original) :])
        other._set_rows(np.vstack([self.original, fresh]), times)
        return other

    def _require_matching_overlap(self, overlap: pd.DataFrame, where: str) -> None:
        rows = self.original_times.get_indexer(overlap.index)
        if (rows < 0).any():
            time = overlap.index.astype(str)[rows.argmin()]
            raise InputError(f"{where}: time {time} is neither a fitted row nor a later one. Remove it.")
        old = self.original[np.ix_(rows, self.nodes.get_indexer(overlap.columns))]
        new = as_numbers(overlap, where)
        if (differs := ~np.isclose(old, new, rtol=1e-9, atol=0, equal_nan=True)).any():
            row, column = np.argwhere(differs)[0]
            raise InputError(
                f"{where}: time {overlap.index.astype(str)[row]}, column '{overlap.columns[column]}' holds "
                f"{new[row, column]:g}, but {old[row, column]:g} was fitted. To revise the past, fit again."
            )

    def head(self, rows: int) -> "Panel":
        """The panel as it stood after this many modelled rows."""
        other, end = copy.copy(self), rows + self.transform.rows_lost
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


def _wide_frame(data: Any, where: str, notes: list[str]) -> pd.DataFrame:
    """Any accepted shape as times x nodes, with parsed, sorted, distinct labels."""
    if hasattr(data, "dims"):
        data = _from_xarray(data)
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError("A panel is made from data in memory. To read a file, use read_panel.")
    try:
        frame = pd.DataFrame(data)
    except ValueError as error:
        raise InputError(f"{where} must have two dimensions, times and nodes: {error}") from error
    if frame.empty:
        raise InputError(f"{where} has no rows or no series. Give one row a time and one column a node.")
    if "node" in frame.index.names or frame.index.nlevels > 1:
        frame = frame.reset_index()
    frame.attrs = getattr(data, "attrs", {})
    frame = frame if frame.index.name == "row" else as_wide(frame, is_labelled=not _has_time_column(frame))
    notes += frame.attrs.get("notes", [])
    order = order_of(frame.index.astype(str).astype(object), where) if frame.index.dtype.kind in "OT" else None
    frame = frame.set_axis(unique_names(frame.columns, where), axis=1).set_axis(parse_times(frame.index, where))
    if frame.index.has_duplicates:
        twice = frame.index[frame.index.duplicated()].astype(str)[0]
        raise InputError(
            f"{where} has more than one row for time {twice}. Keep one. If it is a long table, name its time, "
            "node and value (--columns A,B,C), or keep only those three columns."
        )
    frame.attrs = frame.attrs | {"dates": order}
    return frame.sort_index()


def _has_time_column(frame: pd.DataFrame) -> bool:
    """Whether the times are in the first column, and the index only counts the rows."""
    first = frame.iloc[:, :1]
    is_named_so = find_column(first, *TIME_HEADERS, "unnamed: 0") is not None and first.columns[0] != "T"
    return is_named_so and frame.index.name is None and frame.index.dtype.kind == "i"


def _from_xarray(data: Any) -> pd.DataFrame:
    if hasattr(data, "data_vars"):
        arrays = list(data.data_vars.values())
        data = arrays[0] if len(arrays) == 1 and arrays[0].ndim == 2 else data.to_dataarray("node").T
    if data.ndim != 2:
        raise InputError(f"An xarray panel needs two dimensions, time and node, not {listing(data.dims)}.")
    return (data.T if data.dims[1] in TIME_HEADERS else data).to_pandas()
