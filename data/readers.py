"""Reading panels, networks and their side tables from CSV files."""

import csv
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from spillover.data.errors import InputError
from spillover.data.network import Network, is_edge_list
from spillover.data.panel import Panel, is_long

type FilePath = str | os.PathLike[str]


def read_table(path: FilePath) -> pd.DataFrame:
    """A CSV file as text, indexed by line number, so that names stay as typed and errors have a place."""
    path = Path(path)
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file, strict=True)
            numbered = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the path of a CSV file.") from error
    except (UnicodeDecodeError, csv.Error) as error:
        raise InputError(f"{path} is not a CSV file in UTF-8 ({error}). Save it as 'CSV UTF-8'.") from error
    rows = {line: cells for line, cells in numbered if any(cells)}
    if not rows:
        raise InputError(f"{path} is empty. It needs a header and rows of data.")
    header = rows.pop(min(rows))
    if len(header) < 2:
        raise InputError(f"{path} starts with one column, {header[0][:60]!r}. It needs a header, with commas.")
    for line, cells in rows.items():
        if len(cells) != len(header):
            raise InputError(
                f"{path}: line {line} has {len(cells)} cells and the header has {len(header)}. "
                "Give every line the same number, with nothing between the commas for a missing value."
            )
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="line"), header, dtype=object)
    unnamed = table.columns == ""
    if (unnamed & (table != "").any().to_numpy())[1:].any():
        raise InputError(f"{path}: a column has values but no name. Name it in the header.")
    table = table.loc[:, ~unnamed | (table != "").any().to_numpy()]
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise InputError(f"{path}: the header names '{twice}' twice. Give each column its own name.")
    table.attrs["file"] = str(path)
    return table


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_index(table.columns[0]).rename_axis("row")


def _if_path(source: Any, read: Any = read_table) -> Any:
    return read(source) if isinstance(source, str | os.PathLike) else source


def read_rows(source: Any) -> Any:
    """A panel's rows: long if the columns say so, and otherwise with the times in the first column."""
    return _if_path(source, lambda path: table if is_long(table := read_table(path)) else _labelled(table))


def read_network(path: FilePath, *, undirected: bool = False, normalize: bool = True) -> Network:
    """Read an edge list (``source,target``, with ``weight`` and ``time`` optional) or a labelled matrix."""
    table = read_table(path)
    return Network(table if is_edge_list(table) else _labelled(table), undirected=undirected, normalize=normalize)


def read_networks(source: Any, like: Mapping[str, Network] | None = None, **options: bool) -> Any:
    """A network or a mapping of several, each read if it is a path, and in the way of its namesake in `like`."""
    if isinstance(source, Mapping):
        return {
            name: read_networks(each, {name: like[name]} if like and name in like else None, **options)
            for name, each in source.items()
        }
    if source is None or isinstance(source, Network):
        return source
    for earlier in (like or {}).values():
        options = {"undirected": earlier.undirected, "normalize": earlier.normalize}
    return read_network(source, **options) if isinstance(source, str | os.PathLike) else Network(source, **options)


def read_covariates(source: Any) -> Any:
    return [_if_path(each) for each in source] if isinstance(source, list | tuple) else _if_path(source)


def read_panel(
    path: FilePath,
    *,
    network: Any = None,
    covariates: Any = None,
    groups: Any = None,
    noise_covariance: Any = None,
    undirected: bool = False,
    normalize: bool = True,
    **options: Any,
) -> Panel:
    """Read a panel from a CSV file. The other inputs may be paths too; `options` go to `Panel`."""
    return Panel(
        read_rows(path),
        network=read_networks(network, undirected=undirected, normalize=normalize),
        covariates=read_covariates(covariates),
        groups=_if_path(groups),
        noise_covariance=_if_path(noise_covariance, lambda file: _labelled(read_table(file))),
        **options,
    )
