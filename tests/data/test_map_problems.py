"""Maps with layers, gaps, islands and unknown places. Each remedy is followed."""

import ast
import json
import re
import shlex
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import spillover as sp
from spillover.cli import main
from tests.data.examples import weights

CASES = Path(__file__).parent / "cases"


def panel(names, places, **options):
    cells = np.random.default_rng(0).normal(size=(9, len(names)))
    return sp.Panel(pd.DataFrame(cells, columns=list(names)), places=places, **options)


def squares(lefts, crs=3857):
    boxes = [shapely.box(left, 0, left + 1, 1) for left in lefts]
    return geopandas.GeoDataFrame({"name": [f"n{index}" for index in range(len(boxes))]}, geometry=boxes, crs=crs)


def remedies(found):
    (problem,) = found.input_problems
    return [{name: ast.literal_eval(value)} for name, value in re.findall(r"`(\w+)=([^`]+)`", problem.remedy)]


def edges(found):
    return np.count_nonzero(weights(found))


def test_topojson():
    assert edges(panel(["West", "East"], CASES / "topojson" / "places.json")) == 2


@pytest.mark.parametrize("cell", ["null", "NaN", '"n/a"', "7"])
def test_damaged_topojson(cell):
    text = (
        (CASES / "topojson" / "places.json").read_text().replace("[[[1, 0]", f"[[[{cell}, 0]" if cell != "7" else "[[7")
    )
    with pytest.raises(sp.InputError, match="damaged TopoJSON"):
        panel(["West", "East"], json.loads(text))


def test_quantised_topojson_with_several_objects():
    topology = json.loads((CASES / "topojson" / "places.json").read_text())
    topology["arcs"] = [np.diff(arc, axis=0, prepend=0).tolist() for arc in topology["arcs"]]
    topology["transform"] = {"scale": [0.5, 0.5], "translate": [10, 40]}
    nation = {"type": "GeometryCollection", "geometries": [{"type": "Polygon", "id": "All", "arcs": [[1, 2]]}]}
    topology["objects"] = {"nation": nation} | topology["objects"]
    topology["objects"]["areas"]["geometries"][0]["id"] = "Süd <1>"
    assert edges(panel(["Süd <1>", "East"], topology)) == 2


@pytest.mark.parametrize("file", ["map.gpkg", "map.zip"])
def test_the_layer_that_matches_is_read(file, tmp_path):
    layers = {"country": squares([0]).assign(name="All"), "regions": squares(range(3))}
    layers["districts"] = squares(range(9)).assign(name=["n0", "n1", "n2"] * 3)
    with zipfile.ZipFile(tmp_path / "map.zip", "w") as archive:
        for name, table in layers.items():
            table.to_file(tmp_path / "map.gpkg", layer=name)
            table.to_file(tmp_path / f"{name}.shp")
            for part in tmp_path.glob(f"{name}.*"):
                archive.write(part, part.name)
    assert edges(panel(["n0", "n1", "n2"], tmp_path / file)) == 4
    with pytest.raises(sp.InputError, match=r"No property.*regions"):
        panel("xyz", tmp_path / file)


@pytest.mark.parametrize("arguments", ["twenty.csv", "panel.csv", "panel.csv --exclude Town26"])
def test_every_unplaced_node_is_named(arguments, capsys, monkeypatch):
    monkeypatch.chdir(CASES / "unplaced-list-cut-short")
    command = ["inspect", *arguments.split(), "--places", "places.geojson"]
    with pytest.raises(SystemExit, match="2"):
        main(command)
    message = capsys.readouterr().err
    for remedy in re.search(r"(--subset-places).*(--exclude .*)", message).groups():
        with pytest.raises(SystemExit, match="0"):
            main([*command, *shlex.split(remedy)])
        assert "Read 12 series" in capsys.readouterr().out


def test_names_with_commas_and_spaces_can_be_pasted():
    names = ["n0", "n1", "n2", "Bonaire, Saba", "Côte d'Ivoire"]
    with pytest.raises(sp.InputError) as caught:
        panel(names, squares(range(3)))
    _, pasted = shlex.split(re.search("--exclude .*", str(caught.value))[0])
    assert list(panel(names, squares(range(3)), exclude=pasted).nodes) == names[:3]


def test_a_subset_takes_the_whole_network_and_later_rows():
    found = panel(["n0", "n1", "far"], squares(range(2)), subset_places=True, network=[("n0", "n1"), ("far", "n0")])
    assert edges(found) == 1
    assert found.append(pd.DataFrame({"n0": 1.0, "n1": 2.0, "far": 3.0}, index=found.future_times(1))).values.shape == (
        10,
        2,
    )


def test_a_sliver_is_reported_and_closed():
    def read(file, **options):
        folder = CASES / "sliver-between-polygons"
        return sp.read_panel(folder / "panel.csv", places=folder / f"{file}.geojson", **options)

    found = read("places")
    assert edges(found) == 44
    assert "2 pieces" in found.input_problems[0].detail
    mended = read("places", **remedies(found)[0])
    np.testing.assert_array_equal(weights(mended), weights(read("exact")))
    assert edges(read("places", border_tolerance=0.5)) == 44  # metres
    assert not [
        *mended.input_problems,
        *read("exact").input_problems,
        *read("places", border_tolerance=0).input_problems,
    ]


@pytest.mark.parametrize("lefts", [[0, 1, 2, 3.1, 4.1, 5.1], [0, 1, 2, 13, 14, 15], np.arange(6) * 1.05])
def test_a_map_in_pieces(lefts):
    table = squares(lefts)
    joining, keeping = remedies(panel(table.name, table))
    assert weights(panel(table.name, table, **joining))[2, 3] > 0
    assert not any(panel(table.name, table, **each).input_problems for each in (joining, keeping))


def test_islands_and_corners_that_nearly_meet_are_no_problem():
    table = squares([*range(10), 20, 21, 30])
    table.loc[13] = ["n13", shapely.box(10.001, 1.001, 11, 2)]
    found = panel(table.name[:13], table)
    assert not found.input_problems
    assert "3 pieces" in " ".join(found.notes)
    assert not panel([*table.name[:10], "n13"], table).input_problems
    income = sp.example("income")
    assert not sp.Panel(income.panel().to_frame(), places=income.places).input_problems


def test_zero_zero_is_an_unknown_place():
    folder = CASES / "zero-zero-coordinates"
    found = sp.read_panel(folder / "panel.csv", places=folder / "places.csv")
    assert edges(found) == 28
    assert found.input_problems[0].node == ", ".join(f"Unplaced{index}" for index in range(5))
    kept = sp.read_panel(folder / "panel.csv", places=folder / "places.csv", **remedies(found)[0])
    assert (len(kept.nodes), edges(kept), list(kept.input_problems)) == (7, 28, [])


@pytest.mark.parametrize("axes", [("x", "y"), ("lon", "lat")])
def test_a_grid_may_have_a_point_at_zero(axes):
    table = pd.DataFrame(np.transpose(np.divmod(range(9), 3)), columns=axes).assign(name=list("abcdefghi"))
    found = panel(table.name, table)
    assert (edges(found), list(found.input_problems)) == (36, [])


@pytest.mark.parametrize("east", [[1, 2, 3, 4, 5, 6, 9, 9, 9, 9], [1, 2, 3, 4, 5, 51, 52, 53, 54, 55]])
def test_points_in_a_heap_or_in_clusters(east):
    table = pd.DataFrame({"name": list("abcdefghij"), "lon": east, "lat": 40})
    (remedy,) = remedies(panel(table.name, table))
    assert not panel(table.name, table, **remedy).input_problems


@pytest.mark.parametrize("options", [{"border_tolerance": -1}, {"border_tolerance": np.nan}, {"subset_places": True}])
def test_the_options_are_checked(options):
    with pytest.raises(sp.InputError, match="border_tolerance"):
        panel("ab", None, **options)
