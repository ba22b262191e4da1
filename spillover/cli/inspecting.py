"""`spillover inspect`."""

from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any

import typer

from spillover.cli import options as opt
from spillover.cli.flags import with_flags
from spillover.data.errors import InputError, counted

_SHOWN = 5  # rows and columns, enough to see how a file was read


def _of_panel(panel: Any) -> tuple[str, Any, list[str]]:
    cells = panel.to_frame(scale="original").iloc[:_SHOWN, :_SHOWN]
    notes = panel.notes + ([f"Covariates: {', '.join(panel.covariates)}."] if panel.covariates else [])
    return panel.describe(), cells.set_axis(cells.index.astype(str)).reset_index(allow_duplicates=True), notes


def _of_network(network: Any) -> tuple[str, Any, list[str]]:
    return (
        f"a network of {repr(network).strip('<>').removeprefix('Network: ')}",
        network.to_frame()[:_SHOWN],
        network.notes,
    )


def _of_places(features: Any) -> tuple[str, Any, list[str]]:
    kind = "polygon" if any(len(ring) > 2 for each in features.rings for ring in each) else "point"
    note = f"Give it as --places. Its properties are {', '.join(map(str, features.properties.columns))}."
    return (
        f"places: {counted(len(features.rings), kind)}",
        features.properties.iloc[:_SHOWN, :_SHOWN],
        [*features.notes, note],
    )


def _of_side_table(table: Any) -> tuple[str, Any, list[str]]:
    size = f"{counted(len(table), 'row')} by {counted(table.shape[1], 'column')}"
    note = "It has no times, so it is no panel. If it describes the nodes, give it as --covariates or --groups."
    return f"a table of {size}", table.iloc[:_SHOWN, :_SHOWN], [*table.attrs["notes"], note]


def inspect(
    file: Annotated[Path, typer.Argument(help="A panel, a network or places.", metavar="FILE")],
    network: opt.Networks = None,
    covariates: opt.Covariates = None,
    transform: opt.Transform = "none",
    standardize: opt.Standardize = False,
    exclude: opt.Exclude = None,
    undirected: opt.Undirected = False,
    irregular: opt.Irregular = False,
) -> None:
    """Show how a file is read, what is left out of it, and what the screening finds, without fitting anything."""
    import spillover as sp
    from spillover.cli.output import show_reading
    from spillover.data.io.place_files import is_map, read_features
    from spillover.data.readers import is_network_file, read_keyed
    from spillover.data.time.calendar import NotTimes
    from spillover.inference.screening import told_once

    if is_map(file):
        return show_reading(*_of_places(read_features(file)))
    if is_network_file(file):
        return show_reading(*_of_network(sp.read_network(file, undirected=undirected)))
    options: dict[str, Any] = {
        "covariates": covariates,
        "exclude": exclude,
        "undirected": undirected,
        "irregular": irregular,
    }
    options |= {"transform": transform, "standardize": standardize}
    try:
        panel = opt.read_panel(file, network=opt.networks(network), derives_network=True, **options)
    except InputError as error:
        if not (isinstance(error, NotTimes) and error.is_worded and str(file) in str(error)):
            raise
        return show_reading(*_of_side_table(read_keyed(file)))
    extent, cells, notes = _of_panel(panel)
    problems = [each for each in panel._problems() if each.message not in panel.warnings]
    found = [with_flags(told_once(list(alike))) for _, alike in groupby(problems, attrgetter("problem"))]
    notes += [] if found or panel.warnings else ["The screening found no problem in the values."]
    return show_reading(extent, cells, notes, [*map(with_flags, panel.warnings), *found])
