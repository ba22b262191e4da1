"""Networks in the formats of spatial and graph software. Each becomes `ListedNetwork` edges or a bare matrix."""

import io
import re
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.data import headers
from spillover.data.errors import InputError, counted, listing, require_within
from spillover.data.headers import is_called
from spillover.data.io.formats import Lines, decoded, read_bytes
from spillover.data.labels import are_numbers, as_names, as_numbers, find_column, is_number

_MOST_XML = 2**28  # bytes of GraphML, whose parsed tree takes many times that memory
_MOST_NODES = 10**7  # that a file's header may declare, since memory is allocated for each
_SAMPLED_BYTES = 2000  # inspected to recognise the format
_SHUFFLED = 0.25  # of the entries out of place: sorting a table moves more, and editing a file fewer
_NAME_KEYS = ("name", "label")
_DISTANCE = r"dist|length|\bkm|mile"
_NOT_WEIGHTS = r"^(suid|key|osmid|start|end)$|\b(label|colou?r)$"  # what graph editors keep on an edge


class ListedNetwork(NamedTuple):
    """A network as a file or a library gives it: its edges, and all its nodes, whether or not they have any."""

    matrix: sparse.csr_array  # by target and source
    names: list[pd.Index]  # each way in which the file names its nodes; none if they are only in an order
    origin: str
    notes: tuple[str, ...] = ()
    order: np.ndarray | None = None  # each node's position among the panel's series, should the names not match
    implied: int = 0  # how many of the last nodes are known only from a header's count
    is_order_doubtful: bool = False  # whether the ids' values and the order of their entries disagree


def from_pairs(ids: Any, targets: Any, sources: Any, weights: Any, where: str) -> ListedNetwork:
    names = as_names(dict.fromkeys([*ids, *targets, *sources]))
    places = names.get_indexer(as_names(targets)), names.get_indexer(as_names(sources))
    if (is_repeated := pd.MultiIndex.from_arrays(places).duplicated()).any():
        at = is_repeated.argmax()
        raise InputError(f"{where}: the edge from '{sources[at]}' to '{targets[at]}' is listed twice. Keep one.")
    matrix = sparse.csr_array((np.asarray(weights, dtype=float), places), shape=(len(names),) * 2)
    return ListedNetwork(matrix, [names], where)


def weight_column(edges: pd.DataFrame, others: list[Any], where: str, notes: list[str]) -> Any:
    """The column called weight, or else the only one of the `others` that holds amounts."""
    if (named := find_column(edges, "weight")) is not None:
        return named
    numeric = [name for name in others if str(name) and not is_called(name, headers.CODE, r"^unnamed")]
    numeric = [name for name in numeric if len(edges) and are_numbers(edges[name])]
    numeric = [name for name in numeric if is_called(name, r"^weights$")] or numeric
    if len(numeric) != 1:
        return None
    caveat = ", so the farther a source the more it counts" if is_called(numeric[0], _DISTANCE) else ""
    notes.append(f"{where}: '{numeric[0]}' was taken as the weight{caveat}.")
    return numeric[0]


def _spatial_header(lines: list[list[str]]) -> tuple[int, bool]:
    """The number of nodes, and whether it names no column of ids, so that they may be the records' numbers."""
    header = lines[0]
    return int(header[0 if len(header) == 1 else 1]), len(header) < 4 or header[-1] == "Unknown"  # libpysal's blank


def record_numbers(names: pd.Index) -> np.ndarray | None:
    """The names as positions from 0, if they count from 0 or 1 in any order."""
    if not len(names) or not names.str.fullmatch(r"\d{1,9}").all():
        return None
    numbers = names.astype(int).to_numpy()
    is_count = numbers.min() <= 1 and np.ptp(numbers) == len(set(numbers)) - 1 == len(numbers) - 1
    return numbers - numbers.min() if is_count else None


def _numbered(found: ListedNetwork, listed: list[str]) -> ListedNetwork:
    """With the order of ids that only count the records. `listed` has those with an entry, as the file runs.

    A table that was sorted keeps its old numbers, and libpysal writes them in the table's new order, which then counts.
    But published files also have a few entries out of place, or all sorted as text, and there the numbers count.
    """
    names = found.names[0]
    if (records := record_numbers(names)) is None:
        return found
    if listed in (sorted(listed), sorted(listed, key=int)):
        return found._replace(order=records)
    if len(listed) < len(names):  # an id without an entry could stand anywhere, so only the numbers are left
        return found._replace(order=records, is_order_doubtful=True)
    positions = pd.Index(listed).get_indexer(names)
    is_shuffled = (positions != records).mean() > _SHUFFLED
    return found._replace(order=positions if is_shuffled else records, is_order_doubtful=True)


def _gal(lines: list[list[str]], where: str) -> ListedNetwork:
    """A GAL file: after the header, each node and its number of neighbours, and then those neighbours."""
    (size, is_ordered), words = _spatial_header(lines), iter([word for line in lines[1:] for word in line])
    ids, targets, sources = [], [], []
    for node in words:
        ids.append(node)
        for _ in range(int(next(words))):
            sources.append(next(words))
            targets.append(node)
    if len(ids) != size:
        raise ValueError(f"it lists {len(ids)} nodes, and its header says {size}")
    found = from_pairs(ids, targets, sources, np.ones(len(targets)), where)
    return _numbered(found, ids) if is_ordered else found


def _unlisted(ids: set[str], size: int, first: int) -> list[str]:
    """The records' numbers that no line has. They count from `first`, unless the ids show otherwise."""
    first = 0 if "0" in ids else 1 if str(size) in ids else first
    absent = [name for name in map(str, range(first, first + size)) if name not in ids]
    return absent if len(absent) + len(ids) == size else []


def _gwt(lines: list[list[str]], where: str) -> ListedNetwork:
    """A GWT file: after the header, a node, a neighbour and a value on each line. An island has no line."""
    size, is_ordered = _spatial_header(lines)
    require_within(where, {"nodes": (size, _MOST_NODES)}, "Check the line that gives its size.")
    targets, sources, values = zip(*lines[1:], strict=True)
    ids = dict.fromkeys([*targets, *sources])
    islands = _unlisted(set(ids), size, first=int(lines[0][-1] != "Unknown")) if is_ordered else []
    found = from_pairs([*ids, *islands], targets, sources, list(map(float, values)), where)
    notes = []
    if len(set(values)) > 1:
        notes.append(f"{where}: its third column was taken as the weights, which is wrong if it holds distances.")
    if islands:
        notes.append(f"{where} counts {size} nodes and has no line for {listing(islands)}, taken as without edges.")
    found = found._replace(notes=tuple(notes), implied=len(islands))
    runs = [node for node, _ in groupby(targets)]
    # Lines that are not grouped by node have no order of their own.
    return _numbered(found, runs if len(runs) == len(set(runs)) else []) if is_ordered else found


def _matrix_market(content: bytes, where: str) -> ListedNetwork:
    from scipy.io import mminfo, mmread

    rows, columns, entries, *_ = mminfo(io.BytesIO(content))
    limits = {"nodes": (max(rows, columns), _MOST_NODES), "entries, for its length": (entries, len(content))}
    require_within(where, limits, "Check the line that gives its size.")
    if rows != columns:
        raise ValueError(f"it has {rows} rows and {columns} columns")
    return ListedNetwork(sparse.csr_array(mmread(io.BytesIO(content), spmatrix=False), dtype=float), [], where)


def _graph_weights(graph: Any, where: str, notes: list[str]) -> np.ndarray | None:
    """The edges' weights, by the rule for an edge list's columns, or None if they have none."""
    defaults = graph.graph.get("edge_default", {})
    edges = pd.DataFrame([defaults | each for *_, each in graph.edges(data=True)], dtype=object).rename_axis("edge")
    numeric = [name for name in edges if are_numbers(edges[name]) and not is_called(name, headers.CODE, _NOT_WEIGHTS)]
    numeric = [name for name in numeric if not edges[name].map(lambda each: isinstance(each, bool | np.bool_)).any()]
    # Graphs often carry lengths and dates beside plain edges.
    amounts = [name for name in numeric if edges[name].notna().all() and not is_called(name, _DISTANCE, headers.TIME)]
    name = weight_column(edges, amounts, where, notes)
    if name is None:
        if numeric:
            notes.append(f"{where}: {listing(numeric)} not used; weights go in an edge attribute 'weight'.")
        return None
    weights = as_numbers(edges[[name]], where)[:, 0]
    is_absent = np.array([name not in each and name not in defaults for *_, each in graph.edges(data=True)])
    if is_absent.any():
        notes.append(f"{where}: {counted(int(is_absent.sum()), 'edge')} without a '{name}', taken as 1.")
    return np.where(is_absent, 1.0, weights)


def from_graph(graph: Any, where: str, merges_repeats: bool = False) -> ListedNetwork:
    """A networkx graph. Parallel edges add up, or with `merges_repeats` count once if they have no weights."""
    import networkx as nx

    if not len(graph):
        raise InputError(f"{where} has no nodes. Add them, or leave the network out.")
    names = [as_names(graph.nodes)]
    texts = [key for key, value in next(iter(graph.nodes.values())).items() if isinstance(value, str)]
    for key in dict.fromkeys([*_NAME_KEYS, *texts]):
        if len(labels := nx.get_node_attributes(graph, key)) == len(graph):
            names.append(as_names(labels.values()))
    notes: list[str] = []
    weights = _graph_weights(graph, where, notes)
    plain = nx.MultiDiGraph() if graph.is_directed() else nx.MultiGraph()
    plain.add_nodes_from(graph)
    values = np.ones(graph.number_of_edges()) if weights is None else weights
    plain.add_weighted_edges_from((*ends, value) for ends, value in zip(graph.edges(), values, strict=True))
    matrix = sparse.csr_array(nx.to_scipy_sparse_array(plain, dtype=float).T)
    return ListedNetwork(matrix.sign() if merges_repeats and weights is None else matrix, names, where, tuple(notes))


def _graphml(content: bytes, path: Path) -> ListedNetwork:
    import networkx as nx

    require_within(str(path), {"bytes of XML": (len(content), _MOST_XML)}, "Save it as an edge list.")
    text = re.sub(r"\A\s*<\?xml[^>]*>", "", decoded(content, path, []))
    if "<!DOCTYPE" in text or "<!ENTITY" in text:  # entities can multiply without bound, or name other files
        raise InputError(f"{path} has a DOCTYPE, which GraphML does not need and we do not read. Remove it.")
    return from_graph(nx.parse_graphml(text), str(path), merges_repeats=True)


def _census(text: str, where: str) -> ListedNetwork:
    """The US Census's county adjacency file: a county's name and code, then a neighbour's.

    Older files give the first two only on a county's first line.
    """
    is_barred = "|" in text.partition("\n")[0]
    rows = [line.split("|" if is_barred else "\t")[:4] for line in text.splitlines()[is_barred:] if line.strip()]
    table = pd.DataFrame(rows, dtype=object).map(lambda cell: (cell or "").strip('" '))
    table[1] = table[1].mask(table[1] == "").ffill()
    names = pd.concat([table[[1, 0]], table[[3, 2]].set_axis([1, 0], axis=1)])
    names = names[names[0] != ""].drop_duplicates(1).set_index(1)[0]
    edges = table[(table[1] != table[3]) & (table[3] != "")].drop_duplicates([1, 3])
    found = from_pairs(table[1], edges[1].to_list(), edges[3].to_list(), np.ones(len(edges)), where)
    return found._replace(names=[*found.names, as_names(names.reindex(found.names[0]))])


def from_weights(weights: Any) -> ListedNetwork:
    """libpysal's `W` or `Graph`. It aligns data with the order of its ids, whatever their values."""
    ids = pd.Index(weights.id_order if hasattr(weights, "id_order") else weights.unique_ids)
    found = ListedNetwork(sparse.csr_array(weights.sparse, dtype=float), [as_names(ids)], "The network")
    if ids.dtype.kind in "iu":
        return found._replace(order=np.arange(len(ids)))
    return _numbered(found, list(found.names[0]))  # numbers as text are those of a file that libpysal read


def bare_matrix(lines: Lines, where: str) -> ListedNetwork | None:
    """A square of numbers with no labels at all."""
    rows = [cells for cells in lines.cells.values() if any(cells)]
    if not any(cells[-1] for cells in rows):  # each line ends with a separator
        rows = [cells[:-1] for cells in rows]
    if len(rows) < 2 or any(len(cells) != len(rows) for cells in rows) or not is_number(pd.Series(rows[0])).all():
        return None
    is_coded = all(cell.isdecimal() for cell in rows[0]) and len(set(rows[0])) == len(rows) > 4
    if is_coded and int(rows[0][0]) and rows[0] == [cells[0] for cells in rows]:
        return None  # they are labels, with a number in the corner
    try:
        values = np.char.replace(np.array(rows), ",", ".").astype(float)
    except ValueError:
        return None
    note = f"{where} has no labels, so its rows and columns were taken in the order of the panel's series."
    return ListedNetwork(sparse.csr_array(values), [], where, (*lines.notes, note))


def read_special(path: Path) -> ListedNetwork | None:
    """The network in a file of one of these formats, or None if the file is a plain table."""
    content, where = read_bytes(path), str(path)
    kind, start = path.name.lower().removesuffix(".gz").rpartition(".")[2], content[:_SAMPLED_BYTES].replace(b"\0", b"")
    try:
        if start.lstrip(b"\xef\xbb\xbf").startswith(b"%%MatrixMarket"):
            kind = "MatrixMarket"
            return _matrix_market(content.removeprefix(b"\xef\xbb\xbf"), where)
        if kind == "graphml" or b"<graphml" in start:
            kind = "GraphML"
            return _graphml(content, path)
        if re.match(rb'\W{0,3}County Name\|County GEOID\||"[^"\n]+"\t\d{5}\t"[^"\n]+"\t\d{5}\s', start):
            kind = "adjacency"
            return _census(decoded(content, path, []), where)
        if kind in ("gal", "gwt", "kwt"):
            lines = [line.split() for line in decoded(content, path, []).splitlines() if line.strip()]
            return (_gal if kind == "gal" else _gwt)(lines, where)
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        reason = str(error) or "it ends too soon"
        raise InputError(f"{path} is a damaged {kind} file ({reason}). Save it again, or as an edge list.") from error
    return None
