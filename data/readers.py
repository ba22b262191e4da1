"""Reading panels, networks and their side tables from files."""

import gc
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from spillover.data import dialect
from spillover.data.dialect import Layout, assuming
from spillover.data.errors import InputError, TooLarge
from spillover.data.io import bulk, flow_tables, network_files
from spillover.data.io.formats import read_lines
from spillover.data.io.layouts import Wide
from spillover.data.io.tables import KEYS, FilePath, read_table, table_of, with_plain_numbers
from spillover.data.io.time_columns import DATED, time_likeness
from spillover.data.io.variables import as_stacked
from spillover.data.labels import header_key, is_number
from spillover.data.network import Network, is_edge_list
from spillover.data.panel import Panel


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    table.attrs = table.attrs | {"corner": table.columns[0]}
    return with_plain_numbers(table.set_index(table.columns[0]).rename_axis("row"))


def read_keyed(path: FilePath) -> pd.DataFrame:
    """A table whose columns of labels have their usual names."""
    return with_plain_numbers(read_table(path), KEYS)


def _if_path(source: Any, read: Any = read_keyed) -> Any:
    return read(source) if isinstance(source, str | os.PathLike) else source


def read_groups(source: Any) -> Any:
    """A file's cells stay as they were typed, since both of its columns are labels."""
    return _if_path(source, read_table)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause garbage collection: searching a file's millions of lists for cycles would take most of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collecting()
def read_in_layout(path: Path, layout_of: Callable[[pd.DataFrame], Layout]) -> Wide:
    """A small file of observations, made wide by the layout that its table is found to have."""
    table = table_of(read_lines(path), path, may_have_levels=True)
    return _with_plain_numbers(as_stacked(table, layout_of(table), is_file=True))


def read_observations(source: Any, like: Panel | None = None) -> Any:
    """A file of observations in any layout, made wide. Later data are taken to be laid out `like` a panel's."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = Path(source)
    if (sample := bulk.sample_of(path)) is not None and (wide := _in_bulk(sample, path, like)) is not None:
        return wide
    return _with_plain_numbers(_made_wide(table_of(read_lines(path), path, may_have_levels=True), like))


def _made_wide(table: pd.DataFrame, like: Panel | None) -> Wide:
    layout = dialect.current().layout
    if like:
        marks = [*(like.layout.missing_values or ()), *(layout.missing_values or ())]
        layout = like.layout_for(table) if layout._replace(missing_values=None) == Layout() else layout
        layout = layout._replace(missing_values=marks or None)
    with assuming(missing_values=layout.missing_values):
        return as_stacked(table, layout, is_file=True)


def _with_plain_numbers(wide: Wide) -> Wide:
    wide.frame.attrs = wide.frame.attrs | {"notes": []}
    wide.frame = with_plain_numbers(wide.frame)
    wide.notes += wide.frame.attrs["notes"]
    return wide


def _in_bulk(sample: bulk.Sample, path: Path, like: Panel | None, labels: Sequence[Any] = ()) -> Wide | None:
    """None if the file must be read cell by cell, as it must for an error to quote it."""
    kept = {header_key(name) for each in (dialect.current(), like and like.layout) if each for name in each.where or ()}
    labels = [*labels, *(name for name in sample.table.columns if header_key(name) in kept)]
    try:
        if (table := bulk.table_of(sample, path, labels)) is None:
            return None
        wide = _made_wide(table, like)
    except TooLarge:
        raise
    except InputError:
        return None
    parsed = set(table.select_dtypes(float).columns)
    if mistaken := parsed & {wide.time_header, *wide.named_by}:  # labels stay as typed
        return _in_bulk(sample, path, like, [*labels, *mistaken])
    kinds = {dtype.kind == "f" for dtype in set(wide.frame.dtypes)}
    is_mixed = False in kinds and wide.absent is None and bool(parsed)  # the decimal mark is chosen from all the values
    return None if is_mixed else _with_plain_numbers(wide)


def _edges(path: Path) -> Any:
    if (found := network_files.read_special(path)) is not None:
        return found
    lines = read_lines(path)
    if (found := network_files.bare_matrix(lines, str(path))) is not None:
        return found
    if (flows := flow_tables.matrix_of(lines, str(path))) is not None:
        return _labelled(flows)
    table = table_of(lines, path)
    if is_edge_list(table):
        return with_plain_numbers(table, KEYS)
    if len(table) == table.shape[1] and is_number(table.iloc[:, 0]).all():  # names above, and none beside
        return with_plain_numbers(table.set_axis(table.columns.rename("row")))
    return _labelled(table)


def is_network_file(path: Path) -> bool:
    sample = bulk.sample_of(path)
    if sample and not is_edge_list(table := sample.table) and (likeness := time_likeness(table.iloc[:, 0])):
        is_matrix = table.iloc[:, 0].isin(table.columns).any() or is_number(table.columns.to_series()).any()
        if likeness == DATED or not is_matrix:
            return False  # which spares reading all of a large panel twice
    try:
        edges = _edges(path)
    except InputError:
        return network_files.read_special(path) is not None
    return not isinstance(edges, pd.DataFrame) or is_edge_list(edges) or set(edges.index) == set(edges.columns)


def read_network(path: FilePath, *, undirected: bool = False, normalize: bool = True, **settings: Any) -> Network:
    """Read a network from a file.

    Parameters
    ----------
    path
        An edge list (``source,target``, with ``weight`` and ``time`` optional), a matrix, or a GAL, GWT,
        MatrixMarket, GraphML or US Census adjacency file.
    undirected
        Take each edge to run both ways.
    normalize
        Scale each target's weights so that their absolute values sum to one.
    **settings
        ``decimal``, ``dates`` and ``encoding``, as for `read_panel`.

    Returns
    -------
    Network
    """
    with assuming(**settings):
        return Network(_edges(Path(path)), undirected=undirected, normalize=normalize)


def read_networks(source: Any, like: Mapping[str, Network] | None = None, **options: bool) -> Any:
    """A network or a mapping of several, each read if it is a path, with the options of its namesake in `like`."""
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
    if isinstance(source, Mapping):
        return {name: _if_path(each) for name, each in source.items()}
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
    where: Mapping[str, Any] | None = None,
    fill: float | None = None,
    nodes_in: str | None = None,
    missing_values: Any = None,
    variables: Sequence[str] | None = None,
    **options: Any,
) -> Panel:
    """Read a panel from a file.

    Where the file leaves a setting open, an error asks for it.

    Parameters
    ----------
    path
        Delimited text, a workbook, a Parquet or a Stata file, packed or not; wide, long, or with the nodes in rows.
    network, covariates, groups, noise_covariance
        As for `Panel`, or their files.
    undirected
        Take each edge to run both ways.
    normalize
        Scale each target's weights so that their absolute values sum to one.
    decimal
        ``"point"`` or ``"comma"``.
    dates
        ``"day-first"`` or ``"month-first"``; or for times that are only digits, ``"months"``, ``"weeks"``,
        ``"epiweeks"``, ``"quarters"``, ``"fiscal-years"``, ``"serial-days"`` or ``"numbers"``.
    encoding
        Of text files, such as ``"cp1252"``.
    columns, where, fill, nodes_in, missing_values, variables
        The table's layout, its codes and its variables, as for `Panel`.
    **options
        Passed to `Panel`, such as ``transform``, ``cumulative``, ``places`` and ``subset_network``.

    Returns
    -------
    Panel
    """
    layout = Layout(columns, where, fill, nodes_in, missing_values, variables=variables).checked()
    with assuming(decimal=decimal, dates=dates, encoding=encoding, **layout.settings):
        return Panel(
            read_observations(path),
            network=read_networks(network, undirected=undirected, normalize=normalize),
            covariates=read_covariates(covariates),
            groups=read_groups(groups),
            noise_covariance=_if_path(noise_covariance, lambda file: _labelled(read_table(file))),
            **options,
        )
