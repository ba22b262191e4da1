"""Polygons and points from GeoJSON, TopoJSON, shapefiles, GeoPackages and tables of coordinates."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data import headers
from spillover.data.errors import InputError, listing
from spillover.data.headers import is_called
from spillover.data.io.formats import ZIP, decoded, opened_zip, read_bytes
from spillover.data.io.tables import read_table, with_plain_numbers
from spillover.data.labels import as_numbers, as_pandas, find_column, origin
from spillover.data.places.joining import best_score
from spillover.data.places.shapes import NEEDS_GEO, Features, Rings

_MOST_BYTES = 2**29  # of a map, whose parsed coordinates take many times that memory
_SHAPEFILE = b"\x00\x00\x27\x0a"  # the first bytes of one
_GEOPACKAGE = b"SQLite format 3\x00"  # likewise
_SIDECARS = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".gpkg")
_DEPTHS = {"Point": 0, "MultiPoint": 1, "LineString": 1, "MultiLineString": 2, "Polygon": 2, "MultiPolygon": 3}

type Score = Callable[[pd.DataFrame], tuple[int, int]]  # how well a layer's properties name the nodes


class _Layer(NamedTuple):
    file: Path
    name: str
    title: str  # as the user knows it


def _are_degrees(rings: list[Rings]) -> bool:
    sizes = np.max([np.abs(ring).max(axis=0) for each in rings for ring in each], axis=0)
    return bool((sizes <= (360, 90)).all())


def _rings(geometry: Mapping[str, Any] | None) -> Iterator[np.ndarray]:
    if not geometry:
        return
    if geometry["type"] == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _rings(part)
        return
    parts, depth = [geometry["coordinates"]], _DEPTHS[geometry["type"]]
    for _ in range(depth - 1):
        parts = [inner for each in parts for inner in each]
    for part in filter(len, parts):
        ring = np.atleast_2d(np.array(part, dtype=float))[:, [0, 1]]
        if not np.isfinite(ring).all():
            raise ValueError("a coordinate is not a finite number")
        yield ring if "Polygon" in geometry["type"] else ring.mean(axis=0, keepdims=True)


def _of_collection(collection: Mapping[str, Any], where: str, is_geographic: bool | None = None) -> Features:
    if "features" not in collection:
        raise InputError(f"{where} is JSON, but neither a GeoJSON feature collection nor TopoJSON. Save it as one.")
    try:
        features = collection["features"]
        rings = [list(_rings(each["geometry"])) for each in features]
        listed = [dict(each.get("properties") or {}) for each in features]
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RecursionError) as error:
        raise InputError(f"{where} is not a GeoJSON feature collection ({error!r}). Save it as one.") from error
    if not any(rings):
        raise InputError(f"{where} has no polygons or points. Give a file that has.")
    properties = pd.DataFrame(listed, dtype=object)
    ids = [each.get("id") for each in features]
    # Ids that only count the features would match any panel whose nodes are numbered.
    if None not in ids and list(map(str, ids)) != list(map(str, range(len(ids)))):
        properties["feature id"] = pd.Series(ids, dtype=object)
    return Features(properties, rings, _are_degrees(rings) if is_geographic is None else is_geographic, where)


def _of_geometries(table: Any, where: str) -> Features:
    """A GeoDataFrame, or anything else that can be converted to GeoJSON."""
    crs = getattr(table, "crs", None)
    return _of_collection(table.__geo_interface__, where, None if crs is None else crs.is_geographic)


def _by_gdal(files: Mapping[Path, str], where: str, score: Score) -> Features:
    """The layer that scores best, or the first of equals. Each file has the name that it had in an archive, or none."""
    try:
        import geopandas
        from shapely.errors import ShapelyError
    except ImportError:
        raise InputError(f"Reading {where} {NEEDS_GEO}, or save it as GeoJSON.") from None

    def read(layer: _Layer, **options: bool) -> Any:
        return geopandas.read_file(layer.file, layer=layer.name, **options)

    try:
        layers = [
            _Layer(file, name, title if file.suffix == ".shp" and title else name)
            for file, title in files.items()
            for name in geopandas.list_layers(file).dropna()["name"]  # a plain table has no type of geometry
        ]
        if not layers:
            raise InputError(f"{where} has no polygons or points. Give a file that has.")
        if len(layers) == 1:
            return _of_geometries(read(layers[0]), where)
        best = max(layers, key=lambda each: score(read(each, ignore_geometry=True)))
        titles = listing((each.title for each in layers), len(layers))
        note = f"{where} has the layers {titles}. The one that best matches a panel is read; here '{best.title}'."
        return _of_geometries(read(best), where)._replace(notes=(note,))
    except (RuntimeError, OSError, AttributeError, ShapelyError) as error:
        advice = " A shapefile needs its .shx and .dbf beside it." * any(each.suffix == ".shp" for each in files)
        raise InputError(f"Cannot read {where} ({error}).{advice or ' Save it again.'}") from error


def _checked(path: Path, where: str) -> Path:
    """Read a file only if it begins as a shapefile or a GeoPackage does: other formats can point GDAL at addresses."""
    with path.open("rb") as file:
        if not file.read(16).startswith((_SHAPEFILE, _GEOPACKAGE)):
            raise InputError(f"{where} is neither a shapefile nor a GeoPackage. Save it again.")
    return path.resolve()


def _of_topology(topology: Mapping[str, Any], where: str, score: Score) -> Features:
    """TopoJSON. GDAL gets only its shapes, and no text that could make it take the file for XML."""
    try:  # GDAL would read a coordinate that is no number as 0
        is_sound = all(np.isfinite(np.array(arc, dtype=float)).all() for arc in topology["arcs"])
    except (KeyError, TypeError, ValueError):
        is_sound = False
    if not is_sound:
        raise InputError(f"{where} is damaged TopoJSON: its arcs are not all lists of numbers. Save it again.")
    shapes = {key: topology[key] for key in ("type", "transform", "objects", "arcs") if key in topology}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "places.topojson")
        file.write_text(json.dumps(shapes).replace("<", r"\u003c"), encoding="ascii")
        return _by_gdal({file: ""}, where, score)


def _of_archive(content: bytes, path: Path, score: Score) -> Features | None:
    """An archive's shapefiles and GeoPackages, the largest first, unpacked under names of our own."""
    with opened_zip(content, path, _MOST_BYTES) as archive, tempfile.TemporaryDirectory() as folder:
        members = {PurePosixPath(each.filename.lower()): each for each in archive.infolist()}
        mains = [name for name in members if name.suffix in (".shp", ".gpkg") and not name.name.startswith("._")]
        files = {}
        for index, main in enumerate(sorted(mains, key=lambda name: -members[name].file_size)):
            if (
                index
                and main.suffix == ".shp"
                and not {main.with_suffix(".shx"), main.with_suffix(".dbf")} <= set(members)
            ):
                continue
            for suffix in (each for each in _SIDECARS if main.with_suffix(each) in members):
                target = Path(folder, f"places{index}{suffix}")
                with archive.open(members[main.with_suffix(suffix)]) as packed, target.open("wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked)
            files[_checked(Path(folder, f"places{index}{main.suffix}"), str(path))] = members[main].filename
        return _by_gdal(files, str(path), score) if files else None


def _of_json(content: Mapping[str, Any], where: str, score: Score) -> Features:
    return _of_topology(content, where, score) if content.get("type") == "Topology" else _of_collection(content, where)


def _of_table(table: pd.DataFrame) -> Features:
    where = origin(table, "The table of places")
    degrees = [
        next((name for name in table if is_called(name, each)), None) for each in (headers.LONGITUDE, headers.LATITUDE)
    ]
    axes = [find_column(table, "x", "easting"), find_column(table, "y", "northing")] if None in degrees else degrees
    if None in axes:
        raise InputError(
            f"{where} needs a column of names, and 'latitude' and 'longitude' or 'x' and 'y'; it has "
            f"{listing(table.columns)}. Or give polygons, as GeoJSON, a shapefile or a GeoPackage."
        )
    points = as_numbers(with_plain_numbers(table[axes]) if "is_plain" in table.attrs else table[axes], where)
    rings = [[] if np.isnan(point).any() else [point[None]] for point in points]
    if not any(rings) or (axes == degrees and not _are_degrees(rings)):
        raise InputError(f"{where}: '{axes[0]}' and '{axes[1]}' are empty or out of range. Check which is which.")
    properties = table.drop(columns=axes)
    is_counted = table.index.name == "line" or (table.index.name is None and table.index.dtype.kind == "i")
    return Features(properties.reset_index(drop=is_counted), rings, axes == degrees, where)


def _is_json(content: bytes) -> bool:
    return content[:100].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")


def _of_file(path: Path, score: Score) -> Features:
    content = read_bytes(path, _MOST_BYTES)
    if content.startswith((_SHAPEFILE, _GEOPACKAGE)):
        return _by_gdal({_checked(path, str(path)): ""}, str(path), score)
    if content.startswith(ZIP) and (found := _of_archive(content, path, score)):
        return found
    if not _is_json(content):
        return _of_table(read_table(path))
    try:
        collection = json.loads(decoded(content, path, []))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged JSON ({error}). Save it again.") from error
    return _of_json(collection, str(path), score)


def is_map(path: Path) -> bool:
    content = read_bytes(path)
    if content.startswith(ZIP):
        with opened_zip(content, path) as archive:
            return any(name.lower().endswith((".shp", ".gpkg")) for name in archive.namelist())
    return content.startswith((_SHAPEFILE, _GEOPACKAGE)) or _is_json(content)


def _of_source(source: Any, score: Score) -> Features | None:
    source = as_pandas(source)
    if isinstance(source, str | os.PathLike):
        return _of_file(Path(source), score)
    if hasattr(source, "__geo_interface__"):
        return _of_geometries(source, "The map")
    if isinstance(source, pd.DataFrame):
        return _of_table(source)
    if isinstance(source, Mapping) and ("features" in source or "arcs" in source):
        return _of_json(source, "The map", score)
    return None


def read_features(source: Any, nodes: pd.Index | None = None) -> Features:
    """The features in a file or an object. A mapping from a property to either says to join by that property.

    Of several layers, the one that has the most of the `nodes` is read.
    """
    name = None
    if isinstance(source, Mapping) and len(source) == 1 and "features" not in source:
        ((name, source),) = source.items()

    def score(properties: pd.DataFrame) -> tuple[int, int]:
        allowed = properties if name is None else properties.filter([name])
        return (0, 0) if nodes is None else best_score(allowed, nodes)

    if (found := _of_source(source, score)) is None:
        raise InputError("Places are a file, a GeoDataFrame, GeoJSON, or a DataFrame of names and coordinates.")
    if name is None:
        return found
    if name not in found.properties:
        raise InputError(f"{found.origin} has no property '{name}'. It has {listing(found.properties.columns, 20)}.")
    return found._replace(properties=found.properties[[name]])
