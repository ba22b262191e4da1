"""Reading large files, against pandas' own reader, which is told their dialect and checks nothing."""

import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import spillover as sp

NODES = 2000
ROWS = 5000
REPEATS = 2  # the quickest counts, since the first also pays for fresh memory


def _seconds(read, path):
    return min(timeit.repeat(partial(read, path), timer=time.process_time, repeat=REPEATS, number=1))


def _files():
    """Each file's description, its frame, and how it is written."""
    rng = np.random.default_rng(1)
    days = pd.date_range("2000-01-01", periods=ROWS, name="date").astype(str)
    names = pd.Index([f"area {node}" for node in range(NODES)], name="area")
    plain = pd.DataFrame(rng.normal(size=(ROWS, NODES)).round(3), days, names)
    yield "plain", plain, "", {}
    gappy = plain.mask(rng.random(plain.shape) < 0.02).rename(columns=lambda name: f"{name}; north")
    yield "title, quotes, NA and decimal commas", gappy, "Sales by area\n\n", {"sep": ";", "decimal": ","}


def large_files():
    for kind, frame, title, dialect in _files():
        for layout in ("wide", "long"):
            table = frame if layout == "wide" else frame.melt(ignore_index=False)
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "panel.csv")
                path.write_text(title)
                table.to_csv(path, mode="a", na_rep="NA", **dialect)
                ours = _seconds(sp.read_panel, path)
                theirs = _seconds(partial(pd.read_csv, skiprows=title.count("\n"), **dialect), path)
            yield f"{layout}, {kind}, {frame.size:,} values: {ours:.1f} CPU s, {ours / theirs:.1f}x"
