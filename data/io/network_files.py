"""Networks in the formats of spatial and graph software. Each becomes `ListedNetwork` edges or a bare matrix."""

import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.data.errors import InputError, require_within
from spillover.data.io.formats import Lines, decoded, read_bytes
from spillover.data.labels import as_names, is_number

_MOST_XML = 2**28  # bytes of GraphML, whose parsed tree takes many times that memory
_MOST_NODES = 10**7  # that a matrix's header may declare, since memory is allocated for each
_SAMPLED_BYTES = 2000  # inspected to recognise the format
_NAME_KEYS = ("name", "label")


class ListedNetwork(NamedTuple):
    """A network as a file or a library gives it: its edges, and all its nodes, whether or not they have any."""

    matrix: sparse.csr_array  # by target and source
    names: list[pd.Index]  # each way in which the file names its nodes; none if they are only in an order
    origin: str
    notes: tuple[str, ...] = ()
    is_ordered: bool = False  # whether names that only count the nodes may be taken as the panel's order


def from_pairs(ids: Any, targets: Any, sources: Any, weights: Any, where: str) -> ListedNetwork:
    names = as_names(dict.fromkeys([*ids, *targets, *sources]))
    places = names.get_indexer(as_names(targets)), names.get_indexer(as_names(sources))
    if (is_repeated := pd.MultiIndex.from_arrays(places).duplicated()).any():
        at = is_repeated.argmax()
        raise InputError(f"{where}: the edge from '{sources[at]}' to '{targets[at]}' is listed twice. Keep one.")
    matrix = sparse.csr_array((np.asarray(weights, dtype=float), places), shape=(len(names),) * 2)
    return ListedNetwork(matrix, [names], where)


def _spatial_header(lines: list[list[str]]) -> tuple[int, bool]:
    """The number of nodes, and whether their ids are only the records' numbers."""
    return int(lines[0][0 if len(lines[0]) == 1 else 1]), len(lines[0]) < 4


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
    return from_pairs(ids, targets, sources, np.ones(len(targets)), where)._replace(is_ordered=is_ordered)


def _gwt(lines: list[list[str]], where: str) -> ListedNetwork:
    """A GWT file: after the header, a node, a neighbour and a value on each line."""
    targets, sources, values = zip(*lines[1:], strict=True)
    found = from_pairs((), targets, sources, list(map(float, values)), where)
    note = f"{where}: its third column was taken as the weights, which is wrong if it holds distances."
    return found._replace(is_ordered=_spatial_header(lines)[1], notes=(note,) if len(set(values)) > 1 else ())


def _matrix_market(content: bytes, where: str) -> ListedNetwork:
    from scipy.io import mminfo, mmread

    rows, columns, entries, *_ = mminfo(io.BytesIO(content))
    limits = {"nodes": (max(rows, columns), _MOST_NODES), "entries, for its length": (entries, len(content))}
    require_within(where, limits, "Check the line that gives its size.")
    if rows != columns:
        raise ValueError(f"it has {rows} rows and {columns} columns")
    return ListedNetwork(sparse.csr_array(mmread(io.BytesIO(content), spmatrix=False), dtype=float), [], where)


def from_graph(graph: Any, where: str) -> ListedNetwork:
    import networkx as nx

    if not len(graph):
        raise InputError(f"{where} has no nodes. Add them, or leave the network out.")
    names = [as_names(graph.nodes)]
    for key in _NAME_KEYS:
        if len(labels := nx.get_node_attributes(graph, key)) == len(graph):
            names.append(as_names(labels.values()))
    return ListedNetwork(sparse.csr_array(nx.to_scipy_sparse_array(graph, dtype=float).T), names, where)


def _graphml(content: bytes, path: Path) -> ListedNetwork:
    import networkx as nx

    require_within(str(path), {"bytes of XML": (len(content), _MOST_XML)}, "Save it as an edge list.")
    text = re.sub(r"\A\s*<\?xml[^>]*>", "", decoded(content, path, []))
    if "<!DOCTYPE" in text or "<!ENTITY" in text:  # entities can multiply without bound, or name other files
        raise InputError(f"{path} has a DOCTYPE, which GraphML does not need and we do not read. Remove it.")
    graph = nx.parse_graphml(text)
    if graph.is_multigraph() and not nx.get_edge_attributes(graph, "weight"):
        graph = (nx.DiGraph if graph.is_directed() else nx.Graph)(graph)
    return from_graph(graph, str(path))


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
    """libpysal's `W` or `Graph`."""
    names = as_names(weights.id_order if hasattr(weights, "id_order") else weights.unique_ids)
    return ListedNetwork(sparse.csr_array(weights.sparse, dtype=float), [names], "The network", is_ordered=True)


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
