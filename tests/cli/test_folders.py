"""Writing into a folder that is in use loses nothing, and leaves nothing stale."""

from pathlib import Path

import pytest

import spillover as sp
from tests.cli.commands import run
from tests.panels import simulated

FRAME = simulated(4, 32).to_frame()
FIT = "fit panel.csv --method filter --evolution static --no-report"


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).glob("[!.]*") if file.is_file()}


@pytest.fixture(autouse=True)
def fitted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, rows in {"panel": FRAME[:30], "later": FRAME[30:], "other": FRAME[:30] + 1}.items():
        rows.to_csv(f"{name}.csv")
    run(FIT)


@pytest.mark.parametrize("has_ledger", [True, False])
@pytest.mark.parametrize(
    "command", [FIT.replace("panel", "other"), "sgdlm panel.csv --parents 1 --samples 200 --no-report"]
)
def test_another_run_is_kept_whole(command, has_ledger, capsys):
    run("forecast run --no-report")
    before = contents("run")
    Path("run/mine.txt").write_text("mine")
    if not has_ledger:
        Path("run/.written.json").unlink()
    run(command)
    assert "kept in run-replaced-1" in capsys.readouterr().out
    assert contents("run-replaced-1") == before
    assert "mine.txt" in contents("run")
    assert not list(Path("run").glob("forecast.*"))


def test_a_refit_and_an_update_replace_the_run_and_move_what_is_stale():
    run(FIT + " --lags 2")
    assert not list(Path().glob("run-*"))
    run("forecast run --no-report")
    run("update run later.csv --no-report")
    assert set(contents("run-replaced-1")) == {"forecast.csv", "forecast.json"}
    assert set(contents("run")) == {"fit.nc", "summary.json", "coefficients.csv"}
    assert len(sp.load("run").panel.times) == 32


def test_a_file_that_the_user_wrote_or_edited_is_never_lost():
    Path("run/coefficients.csv").write_text("edited")
    Path("run/weights.csv").write_text("mine")
    Path("run/forecast.csv").write_text("mine too")
    run(FIT)
    run("forecast run --no-report")
    assert contents("run-replaced-1") == {"coefficients.csv": b"edited"}
    assert contents("run-replaced-2") == {"forecast.csv": b"mine too"}
    assert contents("run")["weights.csv"] == b"mine"


def test_in_the_working_directory_the_run_is_kept_within_it():
    run(FIT + " --out .")
    run(FIT.replace("panel", "other") + " --out .")
    assert set(contents("replaced-1")) == {"fit.nc", "summary.json", "coefficients.csv"}


def test_a_result_for_another_panel_keeps_the_one_that_it_replaces(capsys):
    run("forecast run --quantiles --no-report")
    run(FIT.replace("panel", "other") + " --out second")
    run("forecast second --out run --no-report")
    assert "of other data" in capsys.readouterr().out
    assert set(contents("run-replaced-1")) == {"forecast.csv", "forecast.json", "quantiles.csv"}


def test_a_file_that_cannot_be_replaced_leaves_all_as_it_was(monkeypatch):
    run("forecast run --no-report")
    before, replace = contents("run"), Path.replace

    def refusing(file, target):
        if Path(target) == Path("run/fit.nc"):
            raise PermissionError(13, "In use")
        return replace(file, target)

    monkeypatch.setattr(Path, "replace", refusing)
    run(FIT.replace("panel", "other"), code="2")
    assert contents("run") == before
    assert not list(Path().glob("run-*"))
