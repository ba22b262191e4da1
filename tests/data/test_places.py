"""Networks and maps from polygons and coordinates."""

import json
import sys
import zipfile

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import spillover as sp
from tests.data.examples import weights

NAMES = list("abcdef")
CELLS = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 6)), columns=NAMES[::-1])
ROWS, COLUMNS = np.divmod(np.arange(6)[::-1], 3)
TOUCH = np.maximum(abs(ROWS[:, None] - ROWS), abs(COLUMNS[:, None] - COLUMNS)) == 1


@pytest.fixture
def squares():
    boxes = [shapely.box(column, row, column + 1, row + 1) for row in range(2) for column in range(3)]
    return geopandas.GeoDataFrame({"area": range(6), "label": NAMES}, geometry=boxes, crs=4326)


@pytest.mark.parametrize("file", ["map.geojson", "map.shp", "map.gpkg", "map.zip", None])
def test_borders_in_every_format(file, squares, tmp_path):
    if file == "map.zip":
        squares.to_file(tmp_path / "inner.shp")
        with zipfile.ZipFile(tmp_path / file, "w") as archive:
            for part in tmp_path.glob("inner.*"):
                archive.write(part, f"../folder/{part.name}")
    elif file:
        squares.to_file(tmp_path / file)
    panel = sp.Panel(CELLS, places=tmp_path / file if file else squares)
    np.testing.assert_array_equal(weights(panel) > 0, TOUCH)
    assert "by 'label'" in " ".join(panel.notes)


def test_the_states_borders_are_those_of_the_edge_list():
    income = sp.example("income")
    given = income.panel()
    found = sp.Panel(given.to_frame(), places=income.places)
    np.testing.assert_array_equal(weights(found), weights(given))


def test_nearest_neighbours_go_by_the_distance_on_the_globe():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"site": NAMES[::-1], "lat": rng.uniform(55, 85, 6), "lon": rng.uniform(-180, 180, 6)})
    latitude, longitude = np.radians(table[["lat", "lon"]].to_numpy().T)
    across = np.outer(np.cos(latitude), np.cos(latitude)) * np.cos(longitude[:, None] - longitude)
    ranks = (-np.outer(np.sin(latitude), np.sin(latitude)) - across).argsort(axis=1).argsort(axis=1)
    np.testing.assert_array_equal(weights(sp.Panel(CELLS, places=table, neighbours=2)) > 0, np.isin(ranks, [1, 2]))


def test_a_given_network_is_kept_and_places_are_saved(squares, tmp_path):
    panel = sp.Panel(CELLS, network=[("a", "f")], places=squares)
    assert np.count_nonzero(weights(panel)) == 1
    sp.fit(sp.NetworkVAR(evolution="static"), panel, method="filter", seed=1).save(tmp_path / "fit.nc")
    for saved, live in zip(sp.load(tmp_path / "fit.nc").panel.places, panel.places, strict=True):
        np.testing.assert_array_equal(saved, live)


def test_without_the_extra_there_is_a_message_and_nearest_neighbours_still_work(squares, tmp_path, monkeypatch):
    squares.to_file(tmp_path / "map.shp")
    collection = json.loads(squares.to_json())
    for name in ("shapely", "geopandas"):
        monkeypatch.setitem(sys.modules, name, None)
    for places in (collection, tmp_path / "map.shp"):
        with pytest.raises(sp.InputError, match=r"spillover\[geo\]"):
            sp.Panel(CELLS, places=places)
    assert np.count_nonzero(weights(sp.Panel(CELLS, places=collection, neighbours=2))) == 12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.assign(label=list("uvwxyz")), "No property"),
        (lambda table: table[1:], "no place for 'a'"),
        (lambda table: table.assign(other=NAMES[::-1]), "both 'label' and 'other'"),
    ],
)
def test_an_ambiguous_join_is_refused(change, message, squares):
    with pytest.raises(sp.InputError, match=message):
        sp.Panel(CELLS, places=change(squares))


def test_a_file_that_points_elsewhere_is_not_followed(squares, tmp_path):
    squares.to_file(tmp_path / "real.gpkg")
    pointer = f"<OGRVRTDataSource><OGRVRTLayer name='real'><SrcDataSource>{tmp_path / 'real.gpkg'}</SrcDataSource>"
    with zipfile.ZipFile(tmp_path / "map.zip", "w") as archive:
        archive.writestr("map.shp", f"{pointer}</OGRVRTLayer></OGRVRTDataSource>")
    with pytest.raises(sp.InputError, match="neither a shapefile nor a GeoPackage"):
        sp.Panel(CELLS, places=tmp_path / "map.zip")
