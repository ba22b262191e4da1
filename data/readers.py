"""Reading panels, networks and their side tables from files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from spillover.data.dialect import assuming
from spillover.data.network import Network, is_edge_list
from spillover.data.panel import Panel
from spillover.data.shapes import as_wide
from spillover.data.tables import KEYS, FilePath, read_table, with_plain_numbers


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    return with_plain_numbers(table.set_index(table.columns[0]).rename_axis("row"))


def read_keyed(path: FilePath) -> pd.DataFrame:
    """A table whose columns of labels have their usual names."""
    return with_plain_numbers(read_table(path), KEYS)


def _if_path(source: Any, read: Any = read_keyed) -> Any:
    return read(source) if isinstance(source, str | os.PathLike) else source


def read_rows(source: Any) -> Any:
    """A panel's rows, in any layout."""
    return _if_path(source, lambda path: with_plain_numbers(as_wide(read_table(path), is_labelled=False)))


def read_network(path: FilePath, *, undirected: bool = False, normalize: bool = True, **settings: Any) -> Network:
    """Read a network from a file.

    Parameters
    ----------
    path
        An edge list (``source,target``, with ``weight`` and ``time`` optional) or a labelled matrix.
    undirected
        Take each edge to run both ways.
    normalize
        Scale each target's weights so that their sizes sum to one.
    **settings
        ``decimal``, ``dates`` and ``encoding``, as for `read_panel`.

    Returns
    -------
    Network
    """
    with assuming(**settings):
        table = read_table(path)
        edges = with_plain_numbers(table, KEYS) if is_edge_list(table) else _labelled(table)
        return Network(edges, undirected=undirected, normalize=normalize)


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
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    columns: Sequence[str] | None = None,
    **options: Any,
) -> Panel:
    """Read a panel from a file.

    Where the file leaves `decimal`, `dates`, `encoding` or `columns` open, an error asks for it.

    Parameters
    ----------
    path
        Delimited text, a workbook or a Parquet file, wide or long.
    network, covariates, groups, noise_covariance
        As for `Panel`, or their files.
    undirected
        Take each edge to run both ways.
    normalize
        Scale each target's weights so that their sizes sum to one.
    decimal
        ``"point"`` or ``"comma"``.
    dates
        ``"day-first"`` or ``"month-first"``.
    encoding
        Of text files, such as ``"cp1252"``.
    columns
        A long table's columns: the time's, the node's and the value's.
    **options
        Passed to `Panel`, such as ``transform``.

    Returns
    -------
    Panel
    """
    with assuming(decimal=decimal, dates=dates, encoding=encoding, columns=columns):
        return Panel(
            read_rows(path),
            network=read_networks(network, undirected=undirected, normalize=normalize),
            covariates=read_covariates(covariates),
            groups=_if_path(groups),
            noise_covariance=_if_path(noise_covariance, lambda file: _labelled(read_table(file))),
            **options,
        )
