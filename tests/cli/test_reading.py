"""Commands say what they read."""

import json
from pathlib import Path

import pandas as pd
import pytest

import spillover as sp
from spillover.cli import main
from tests.cli.commands import run

CASES = Path(__file__).parents[1] / "data" / "cases"
QUICK = "--method filter --evolution static --no-report --seed 1"


def said(capsys):
    return " ".join(capsys.readouterr().out.split())


def test_every_command_opens_with_what_it_read(files, capsys):
    read = "Read 5 series by 40 time steps, from 0 to 39, every step, and 9 edges."
    for command in (f"fit panel.csv --network edges.csv {QUICK}", "forecast run --no-report", "check run --no-report"):
        run(command)
        assert said(capsys).startswith(read), command


def test_inspect_shows_cells_and_what_was_left_out_and_writes_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(CASES / "year-week-columns-as-nodes")
    before = set(Path().iterdir())
    run("inspect panel.csv --network edges.csv")
    text = said(capsys)
    assert text.startswith("Read 4 series by 60 time steps, from 2020-01-06 to 2021-02-22, every week, and 8 edges.")
    assert "2020-01-06 5 6 9 3" in text
    assert "'year', 'week' left out" in text
    assert set(Path().iterdir()) == before


def test_places_give_the_network_and_the_map(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run("example income --out data")
    run("fit data/panel.csv --places data/places.geojson --transform log-diff --method filter --evolution static")
    assert "and 214 edges" in said(capsys)
    run("forecast run")
    for page in ("report", "forecast"):
        assert 'class="map outlines"' in Path(f"run/{page}.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["Alder, North", '"Alder, North"'])
def test_a_treated_name_with_a_comma(name, tmp_path):
    words = ["counterfactual", CASES / "comma-in-name/panel.csv", "--treated", name, "--at", 30, "--no-report"]
    with pytest.raises(SystemExit, match="0"):
        main([*map(str, words), "--out", str(tmp_path)])
    assert set(pd.read_csv(tmp_path / "effects.csv")["node"]) == {"Alder, North"}


def test_an_empty_series_is_left_out_of_the_average(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("panel.csv").write_bytes((CASES / "blank-forecast-sentence/panel.csv").read_bytes())
    run(f"fit panel.csv --transform log-diff {QUICK}")
    run("forecast run --scale original --no-report")
    means = pd.read_csv("run/forecast.csv").query("horizon == 1")["mean"]
    assert means.isna().sum() == 1
    assert json.loads(Path("run/forecast.json").read_text())["average"][0]["mean"] == pytest.approx(means.mean())


def test_a_file_that_cannot_be_replaced_leaves_the_run_as_it_was(files, monkeypatch, capsys):
    run(f"fit panel.csv {QUICK}")
    before, replace = {each.name: each.read_bytes() for each in Path("run").iterdir()}, Path.replace

    def refuse(file, target):
        if Path(target).name == "summary.json" and ".earlier" not in file.parts:
            raise PermissionError(13, "The file is in use")
        return replace(file, target)

    monkeypatch.setattr(Path, "replace", refuse)
    run("fit panel.csv --network edges.csv --method filter", code="2")
    assert "Cannot replace run/summary.json" in " ".join(capsys.readouterr().err.split())
    assert {each.name: each.read_bytes() for each in Path("run").iterdir()} == before
    assert not sp.load("run/fit.nc").panel.networks


def test_help_starts_with_the_few_options_that_a_newcomer_needs(capsys):
    run("fit --help")
    text = said(capsys)
    assert text.index("To start with") < text.index("--places") < text.index("--evolution")
