"""`spillover example`."""

from pathlib import Path
from typing import Annotated

import typer

from spillover.data.errors import InputError, as_typed

_FIT_OPTIONS = {
    "income": "--transform log-diff --preset adjusted",
    "chicago": "--preset adjusted --method filter",
    "gvar": "--transform diff --preset adjusted --method filter",
    "germany": "--transform log-diff --exclude Greece",
    "banks": "--transform diff",
}


def example(
    name: Annotated[
        str,
        typer.Argument(help="income (bundled), or chicago, germany, gvar or banks (downloaded).", metavar="NAME"),
    ],
    out: Annotated[Path | None, typer.Option(help="The folder to write; NAME by default.", metavar="FOLDER")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that hold other data.")] = False,
) -> None:
    """Write an example data set as CSV files."""
    import spillover as sp
    from spillover.inference.files import staged

    data, folder = sp.example(name), out or Path(name)
    tables = {"panel": data.frame.reset_index(), "edges": data.edges, **data.tables}
    files = {f"{stem}.csv": table.to_csv(index=False).encode() for stem, table in tables.items() if table is not None}
    if data.places:
        files["places.geojson"] = data.places.read_bytes()
    files["SOURCE.txt"] = f"{data.credit}\n".encode()
    with staged(folder) as scratch:
        for file, content in files.items():
            if not force and (folder / file).is_file() and (folder / file).read_bytes() != content:
                raise InputError(f"{folder / file} exists and holds other data. Choose another --out, or pass --force.")
            (scratch / file).write_bytes(content)
    words = [
        "spillover",
        "sgdlm" if data.edges is None else "fit",
        str(folder / "panel.csv"),
        *_FIT_OPTIONS.get(name, "").split(),
    ]
    words += [] if data.edges is None else ["--network", str(folder / "edges.csv")]
    words += ["--places", str(folder / "places.geojson")] if data.places else []
    words += ["--parents", str(folder / "parents.csv")] if "parents" in data.tables else []
    print(f"{data.credit}\nWrote {', '.join(files)} to {folder}.\nTry: {as_typed(*words)} --out run")
