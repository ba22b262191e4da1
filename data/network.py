"""A sparse network that may change over time."""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.data.errors import InputError, counted, listing
from spillover.data.headers import SOURCES, TARGETS, TIME_HEADERS, is_called
from spillover.data.io import network_files
from spillover.data.io.network_files import ListedNetwork
from spillover.data.labels import (
    TO_SUBSET,
    as_names,
    as_numbers,
    as_pandas,
    find_column,
    locate,
    origin,
    positions_of,
    unique_names,
)
from spillover.data.screening.problems import Problem
from spillover.data.time.calendar import comparable, parse_times


class Network:
    """Who influences whom: an edge from source to target is ``W[target, source]``.

    Parameters
    ----------
    edges
        An edge list (a DataFrame with ``source``, ``target`` and optionally ``weight`` and ``time``, or a
        list of such tuples), a labelled square DataFrame whose rows are the targets, a networkx graph, libpysal
        weights, or an unlabelled array or SciPy sparse matrix in the order of the panel's columns.
    undirected
        Take each edge to run both ways.
    normalize
        Scale each target's weights so that their absolute values sum to one. A node with no sources keeps a zero row.
    """

    nodes: pd.Index | None
    times: pd.Index | None
    matrices: list[sparse.csr_array]
    _other_names: Sequence[pd.Index] = ()  # such as a file's labels beside its codes
    _order: np.ndarray | None = None  # these three as in `ListedNetwork`
    _implied = 0
    _is_order_doubtful = False
    is_aligned = False  # whether its nodes are a panel's series

    def __init__(self, edges: Any, *, undirected: bool = False, normalize: bool = True) -> None:
        self.undirected, self.normalize = undirected, normalize
        edges = as_pandas(edges)
        if hasattr(edges, "is_directed"):
            edges = network_files.from_graph(edges, "The network")
        elif type(edges).__module__.startswith("libpysal"):
            edges = network_files.from_weights(edges)
        self.notes: list[str] = list(edges.attrs.get("notes", [])) if isinstance(edges, pd.DataFrame) else []
        self.origin = origin(edges, "The network")
        self.nodes = self.times = None
        self.looped: list[str] = []
        if isinstance(edges, list | tuple) and not isinstance(edges, ListedNetwork):
            width = len(edges[0]) if edges else 2
            edges = pd.DataFrame(list(edges), columns=["source", "target", "weight", "time"][:width])
        if isinstance(edges, pd.DataFrame):
            matrices = self._from_edge_list(edges) if is_edge_list(edges) else [self._from_labelled(edges)]
        elif isinstance(edges, ListedNetwork):
            matrices = [self._from_listed(edges)]
        else:
            matrices = [self._from_matrix(edges)]
        self.matrices = [self._cleaned(matrix, undirected) for matrix in matrices]
        self.notes = list(dict.fromkeys(self.notes))

    def _from_edge_list(self, frame: pd.DataFrame) -> list[sparse.csr_array]:
        ends = frame[[find_column(frame, *TARGETS), find_column(frame, *SOURCES)]]
        if (blank := (ends.isna() | (ends == "")).any(axis=1)).any():
            place = f"{frame.index.name or 'row'} {blank.idxmax()}"
            raise InputError(f"{self.origin}: {place} lacks a source or a target. Complete or remove it.")
        codes, names = pd.factorize(ends.to_numpy(dtype=object).ravel())
        self.nodes = unique_names(names, self.origin)
        targets, sources = codes.reshape(-1, 2).T
        time = find_column(frame, *TIME_HEADERS)
        others = [name for name in frame.columns if name not in (*ends.columns, time)]
        weight = network_files.weight_column(frame, others, self.origin, self.notes)
        if unused := [name for name in frame.columns if name not in (*ends.columns, weight, time)]:
            self.notes.append(f"{self.origin}: {listing(unused)} not used; weights go in a column 'weight'.")
        weights = np.ones(len(frame)) if weight is None else as_numbers(frame[[weight]], self.origin)[:, 0]
        if np.isnan(weights).any():
            place = f"{frame.index.name or 'row'} {frame.index[np.isnan(weights).argmax()]}"
            raise InputError(f"{self.origin}: {place} has a missing weight. Fill it in, or remove the edge.")
        moments = np.zeros(len(frame), dtype=int)
        if time is not None and len(frame):
            moments, self.times = parse_times(frame[time], self.origin).factorize(sort=True)
        repeated = pd.MultiIndex.from_arrays([moments, targets, sources]).duplicated()
        if repeated.any() and find_column(ends, "origin", "orig") is not None:
            self.notes.append(f"{self.origin}: flows that are listed more than once were added up.")
        elif repeated.any():
            target, source = ends.iloc[repeated.argmax()]
            raise InputError(
                f"{self.origin}: the edge from '{source}' to '{target}' is listed twice. "
                "Keep one row, with the total weight."
            )
        shape = (len(names), len(names))
        groups = [moments == moment for moment in range(moments.max(initial=0) + 1)]
        return [sparse.csr_array((weights[at], (targets[at], sources[at])), shape=shape) for at in groups]

    def _from_labelled(self, frame: pd.DataFrame) -> sparse.csr_array:
        self.nodes, targets = unique_names(frame.columns, self.origin), as_names(frame.index)
        if len(targets) != len(self.nodes) or set(targets) != set(self.nodes):
            raise InputError(
                f"{self.origin} is neither an edge list (it needs columns 'source' and 'target') nor a "
                "square matrix with the same node names on its rows and its columns."
            )
        values = as_numbers(frame, self.origin)[targets.get_indexer(self.nodes)]
        np.fill_diagonal(values, np.nan_to_num(values.diagonal()))  # tables of flows leave it blank
        corner = frame.attrs.get("corner", frame.index.name)
        if is_called(corner, r"^(source|from|origin)\b"):
            self.notes.append(
                f"{self.origin}: its rows are headed '{corner}', so each was taken to influence the columns."
            )
            return sparse.csr_array(values.T)
        return self._from_matrix(values)

    def _from_listed(self, listed: ListedNetwork) -> sparse.csr_array:
        self.origin, self._order, self._implied = listed.origin, listed.order, listed.implied
        self._is_order_doubtful = listed.is_order_doubtful
        self.notes += listed.notes
        if not listed.names:
            return self._from_matrix(listed.matrix)
        self.nodes = unique_names(listed.names[0], self.origin)
        self._other_names = [each for each in listed.names[1:] if each.is_unique]
        return listed.matrix.copy()

    def _from_matrix(self, values: Any) -> sparse.csr_array:
        shape: tuple[int, ...] = getattr(values, "shape", ())
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(
                "A network must be an edge list, a square matrix or a networkx graph, not "
                f"{type(values).__name__}{shape or ''}. To read a file, use read_network."
            )
        matrix = sparse.csr_array(values, dtype=np.float64, copy=True)
        if (matrix != matrix.T).nnz:
            self.notes.append(f"{self.origin} is not symmetric: each column was taken to influence the rows.")
        return matrix

    def _cleaned(self, matrix: sparse.csr_array, undirected: bool) -> sparse.csr_array:
        if not np.isfinite(matrix.data).all():
            raise InputError(f"{self.origin} has a missing or infinite weight. Write 0 for no edge.")
        if len(loops := np.flatnonzero(matrix.diagonal())):
            self.looped += list(as_names(loops if self.nodes is None else self.nodes[loops]))
            self.notes.append(f"{self.origin}: self-loops were left out; a node's own lag is its own term.")
            matrix = matrix - sparse.diags_array(matrix.diagonal())
        matrix.eliminate_zeros()
        if (matrix.data < 0).any():
            self.notes.append(f"{self.origin}: negative weights keep their sign; rows are scaled by absolute value.")
        mutual = matrix.multiply(matrix.T != 0)
        if undirected:
            if (mutual != mutual.T).nnz:
                raise InputError(
                    f"{self.origin} gives an edge two different weights, so it cannot be undirected. "
                    "List each edge once, or read it as directed."
                )
            matrix = matrix + matrix.T - mutual
        elif matrix.nnz and not mutual.nnz:
            self.notes.append(
                f"{self.origin} lists each edge once, and was read as directed. If influence runs both "
                "ways, pass --undirected (undirected=True)."
            )
        return sparse.csr_array(matrix)

    def replaced(self, **changes: Any) -> "Network":
        """A copy with other attributes, which are not checked."""
        other = copy.copy(self)
        other.__dict__.pop("weights", None)
        other.__dict__.update(changes)
        return other

    @property
    def names(self) -> list[pd.Index]:
        """Each way in which its nodes are named."""
        return [] if self.nodes is None else [self.nodes, *self._other_names]

    def order_problems(self, nodes: pd.Index) -> list[Problem]:
        """The doubt that is left if its numbers can be laid on a panel's `nodes` in two ways."""
        if not self._is_order_doubtful or self.nodes is None or self._order is None or len(nodes) != len(self.nodes):
            return []
        if (positions_of(self.nodes, nodes) >= 0).all():
            return []
        records = network_files.record_numbers(self.nodes)
        moved = nodes[np.sort(self._order[records != np.arange(len(nodes))])]
        is_by_number = np.array_equal(np.asarray(records), self._order)
        taken = "by their numbers" if is_by_number else "in the order listed, as libpysal does"
        detail = (
            f"{self.origin} only numbers its nodes, and lists them out of order. They were matched to the series "
            f"{taken}. If the other was meant, {listing(moved)} may have the wrong neighbours, which hides spillover."
        )
        remedy = "Check a few edges, or give a network that has the series' names as `network`."
        return [Problem("network order", ", ".join(moved), "", detail, remedy)]

    def _positions(
        self, nodes: pd.Index, everyone: pd.Index, listed: pd.Index, subset: bool, notes: list[str]
    ) -> np.ndarray:
        """The positions of its nodes among `everyone`; -1 for those that are dropped."""
        size = self.matrices[0].shape[0]
        orders = [each for each in (nodes, listed) if len(each) == size]
        if self.nodes is None:
            if not orders:
                raise InputError(
                    f"{self.origin} has {size} unnamed nodes and the panel has {len(nodes)}. Give a matrix "
                    "with one row and one column for each series, or name its nodes."
                )
            return everyone.get_indexer(orders[0])
        names = max(self.names, key=lambda each: (positions_of(each, everyone) >= 0).sum())
        is_known = positions_of(names, everyone) >= 0
        is_unknown = ~is_known & (np.arange(size) < size - self._implied)
        if self._order is not None and orders:
            records = network_files.record_numbers(self.nodes)
            is_shuffled = records is None or (records != self._order).any()
            # Codes of which the panel has some are names, and the rest are then mistakes.
            if is_unknown.any() and (records is not None or not is_known.any()):
                how = ": as it lists them, and not by their numbers" if is_shuffled else ""
                notes.append(f"{self.origin} only numbers its nodes, so they were taken in the panel's order{how}.")
                return everyone.get_indexer(orders[0])[self._order]
            if records is not None and (positions_of(names, orders[0]) != self._order).any():
                notes.append(f"{self.origin}: its numbers were matched to the series' names, and not to their order.")
        if is_unknown.any() and not (subset and is_known.any()):
            return locate(names, everyone, self.origin, notes, TO_SUBSET if is_known.any() else "remove these")
        if is_unknown.any():
            notes.append(f"{self.origin}: {counted(int(is_unknown.sum()), 'node')} not in the panel, and left out.")
        positions = np.full(size, -1)
        positions[is_known] = locate(names[is_known], everyone, self.origin, notes)
        return positions

    def aligned(
        self, nodes: pd.Index, times: pd.Index, excluded: pd.Index, listed: pd.Index | None = None, subset: bool = False
    ) -> "Network":
        """The same edges in the order of a panel's `nodes`, without those of the `excluded` nodes.

        With `subset`, nodes that the panel lacks are dropped too. `listed` has the series in their order before any was
        excluded.
        """
        notes, everyone = list(self.notes), nodes.append(excluded)
        positions = self._positions(nodes, everyone, nodes if listed is None else listed, subset, notes)
        kept = np.flatnonzero(positions >= 0)
        if (is_repeated := pd.Index(positions[kept]).duplicated()).any():
            twice = everyone[positions[kept][is_repeated]]
            raise InputError(f"{self.origin} spells {listing(twice)} in two ways. Use one spelling.")
        order = sparse.csr_array((np.ones(len(kept)), (positions[kept], kept)), (len(everyone), len(positions)))
        order = order[: len(nodes)]
        matrices = [sparse.csr_array(order @ matrix @ order.T).sorted_indices() for matrix in self.matrices]
        if len(alone := nodes[sum(np.diff(matrix.indptr) for matrix in matrices) == 0]):
            notes.append(
                f"{self.origin}: {counted(len(alone), 'node')} with no sources here, and so a zero row: "
                f"{listing(alone)}."
            )
        known = None if self.times is None else comparable(self.times, times, self.origin)
        if isinstance(known, pd.PeriodIndex) and self.times is not None:
            # A network dated after the start of a period is not yet known in it, so it applies from the next.
            starts = known.to_timestamp()
            known = known + np.asarray(comparable(self.times, starts, "") > starts, dtype=int)
        return self.replaced(
            nodes=nodes,
            times=known,
            matrices=matrices,
            notes=notes,
            _other_names=(),
            _order=None,
            _implied=0,
            is_aligned=True,
        )

    def followed_by(self, later: "Network", times: pd.Index, first_new: pd.Index) -> "Network":
        """This network at `times`, then the aligned `later` from the label in `first_new`."""
        if later.times is None and (later.matrices[0] != self.matrices[-1]).nnz == 0 and self.times is None:
            return self
        starts = first_new if later.times is None else later.times
        old_starts = times[:1] if self.times is None else self.times
        first = max(int(starts.searchsorted(first_new[0], side="right")) - 1, 0)
        starts = starts[first:].where(starts[first:] >= first_new[0], first_new[0])
        kept = int(old_starts.searchsorted(starts[0]))
        matrices = self.matrices[:kept] + later.matrices[first:]
        return self.replaced(times=old_starts[:kept].append(starts), matrices=matrices, notes=later.notes)

    def until(self, time: Any) -> "Network":
        """The network as it was known at this time."""
        if self.times is None:
            return self
        known = max(int(self.times.searchsorted(time, side="right")), 1)
        return self.replaced(times=self.times[:known], matrices=self.matrices[:known])

    @cached_property
    def weights(self) -> list[sparse.csr_array]:
        """W for each of `times`, normalised unless asked not to."""
        if not self.normalize:
            return self.matrices
        totals = [abs(matrix).sum(axis=1) for matrix in self.matrices]
        return [
            sparse.csr_array(
                (matrix.data / np.repeat(total, np.diff(matrix.indptr)), matrix.indices, matrix.indptr),
                shape=matrix.shape,
            )
            for matrix, total in zip(self.matrices, totals, strict=True)
        ]

    def stage(self, steps: int) -> "Network":
        """Equal weights on the sources whose shortest path has exactly this many steps."""
        matrices = []
        for matrix in self.matrices:
            edges = sparse.csr_array(matrix != 0, dtype=float)
            reached = sparse.eye_array(matrix.shape[0], format="csr")
            for _ in range(steps):
                before, reached = reached, sparse.csr_array((reached + edges @ reached) > 0, dtype=float)
            matrices.append(sparse.csr_array(reached - before))
        return self.replaced(matrices=matrices, normalize=True)

    def at(self, times: pd.Index) -> list[sparse.csr_array | None]:
        """The latest W known by each of some times.

        Parameters
        ----------
        times
            Time labels.

        Returns
        -------
        list of scipy.sparse.csr_array
            None for a time before the first network.
        """
        if self.times is None:
            return [self.weights[0]] * len(times)
        latest = self.times.searchsorted(times, side="right") - 1
        return [self.weights[index] if index >= 0 else None for index in latest]

    def to_frame(self) -> pd.DataFrame:
        """The edge list, with the weights as they were given.

        Returns
        -------
        pandas.DataFrame
            ``source, target, weight``, and ``time`` if the network changes.
        """
        frames = []
        for index, matrix in enumerate(self.matrices):
            edges = matrix.tocoo()
            names = pd.RangeIndex(matrix.shape[0]) if self.nodes is None else self.nodes
            frame = pd.DataFrame({"source": names[edges.col], "target": names[edges.row], "weight": edges.data})
            frames.append(frame if self.times is None else frame.assign(time=self.times[index]))
        return pd.concat(frames, ignore_index=True)

    def __repr__(self) -> str:
        changing = "" if self.times is None else f" at the last of {counted(len(self.times), 'time')}"
        last = self.matrices[-1]
        return f"<Network: {counted(last.shape[0], 'node')}, {counted(last.nnz, 'edge')}{changing}>"


def is_edge_list(frame: pd.DataFrame) -> bool:
    return find_column(frame, *SOURCES) is not None and find_column(frame, *TARGETS) is not None


def mean_of(matrices: Iterable[sparse.csr_array | None]) -> sparse.csr_array | None:
    """Of several networks' weights at one time step, as far as they are known."""
    known: list[Any] = [each for each in matrices if each is not None]
    return sum(known[1:], known[0]) / len(known) if known else None
