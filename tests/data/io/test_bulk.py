"""A large file is parsed by pandas, and must give just what the careful reading gives."""

import gzip

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from spillover.data import readers
from spillover.data.io import bulk

DAYS = pd.date_range("2020-01-01", periods=60, name="date")
VALUES = np.random.default_rng(0).normal(size=(60, 4)) * [1, 1e-30, 1e3, 1e25]
VALUES[30, 1] = np.nan
WIDE = pd.DataFrame(VALUES, DAYS, pd.Index(["NA", "01001", "Köln; Süd", "a, b"], name="area"))
LONG = WIDE.melt(ignore_index=False)
CODED = LONG.assign(area=np.repeat(["1", "02", "3.10", "4"], 60))
TEXTS = {
    "wide": WIDE.to_csv(),
    "long": LONG.to_csv(na_rep=".."),
    "nodes in rows": WIDE.T.to_csv(),
    "an index": LONG.reset_index().to_csv(),
    "codes past the sample": CODED.to_csv(),
    "decimal commas": LONG.to_csv(sep=";", decimal=",", lineterminator="\r\n"),
    "a title and a note": "Sales, by area\n\n" + WIDE.to_csv(sep="\t", na_rep="***") + "\nSource: invented\n",
    "quoted": WIDE.to_csv(quoting=1),
}


def outcome(path):
    try:
        panel = sp.read_panel(path)
    except sp.InputError as error:
        return str(error)
    return panel.original.tobytes(), list(panel.nodes), list(panel.times), panel.notes


def force(monkeypatch):
    monkeypatch.setattr(bulk, "SMALLEST", 0)
    monkeypatch.setattr(bulk, "_SAMPLED_LINES", 10)
    monkeypatch.setattr(bulk, "_ROWS_AT_ONCE", 50)


@pytest.mark.parametrize("kind", TEXTS)
def test_ordinary_files_are_read_alike_to_the_last_bit(kind, tmp_path, monkeypatch):
    path = tmp_path / "panel.csv.gz"
    path.write_bytes(gzip.compress(TEXTS[kind].encode()))
    careful = outcome(path)
    assert careful[0] == VALUES.tobytes()
    force(monkeypatch)
    monkeypatch.delattr(readers, "read_lines")
    assert outcome(path) == careful


@pytest.mark.parametrize(
    "cells",
    [
        "1,2,3",
        "1,2,3,4,5",
        "1,oops,3,4",
        "1,inf,3,4",
        "1,4.4 b,3,4",
        '1,"2,000.5",3,4',
        "1,2_0,3,4",
        '1,"2,3,4',
        "1,2,3,4\n,,,,",
        "1,2,3,4\n\ndate,a,b,c,d",
    ],
)
def test_a_row_that_departs_from_the_sample_is_read_carefully(cells, tmp_path, monkeypatch):
    lines = TEXTS["wide"].splitlines()
    lines[25] = f"2020-01-25,{cells}"
    (path := tmp_path / "panel.csv").write_text("\n".join(lines), encoding="utf-8")
    careful = outcome(path)
    force(monkeypatch)
    assert outcome(path) == careful


def test_a_mark_that_the_sample_lacks_is_not_guessed(tmp_path, monkeypatch):
    rows = [f"{time};{'1.250' if time == 30 else time % 7};5" for time in range(60)]
    (path := tmp_path / "panel.csv").write_text("\n".join(["time;a;b", *rows]))
    force(monkeypatch)
    assert sp.read_panel(path).original[30, 0] == 1250
