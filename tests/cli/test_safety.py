"""A full disk, a kill or a second update leaves a run whole."""

import subprocess
import sys

import pytest

import spillover as sp
from spillover.cli import main
from tests.panels import simulated

FRAME = simulated(4, 22).to_frame()


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, rows in {"panel": FRAME[:20], "one": FRAME[20:21], "both": FRAME[20:]}.items():
        rows.to_csv(f"{name}.csv")
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "panel.csv", "--method", "filter", "--no-report"])
    return tmp_path / "run"


def update(rows, preamble=""):
    script = f"{preamble}\nfrom spillover.cli import main\nmain('update run {rows}.csv --no-report --quiet'.split())"
    return subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, text=True)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.glob("[!.]*")}


@pytest.mark.parametrize(
    ("preamble", "code"),
    [
        ("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))", 2),
        ("import os; os.fsync = lambda _: os.kill(os.getpid(), 9)", -9),
    ],
    ids=["full disk", "kill"],
)
def test_the_earlier_run_survives(run, preamble, code):
    before, process = contents(run), update("one", preamble)
    assert "Traceback" not in process.communicate()[1]
    assert (process.returncode, contents(run)) == (code, before)
    with pytest.raises(SystemExit, match="0"):
        main(["update", "run", "one.csv", "--no-report"])
    assert not list(run.glob(".writing-*"))


def test_of_two_updates_at_once_neither_loses_the_others_rows(run):
    slow = "import time, spillover as sp; load = sp.load; sp.load = lambda path: (load(path), time.sleep({}))[0]"
    for process in [update("one", slow.format(3)), update("both", slow.format(0))]:
        assert "Traceback" not in process.communicate()[1]
    assert len(sp.load(run).panel.times) == 22
