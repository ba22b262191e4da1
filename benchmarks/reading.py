"""Reading large files, against pandas' own reader, which knows their layout and checks nothing."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import spillover as sp


def _seconds(read, path):
    started = time.process_time()
    read(path)
    return time.process_time() - started


def large_files():
    for layout in ("wide", "long"):
        for rows in (500, 5000):
            days = pd.date_range("2000-01-01", periods=rows, name="date")
            names = pd.Index([f"area {node}" for node in range(2000)], name="area")
            frame = pd.DataFrame(np.random.default_rng(1).normal(size=(rows, len(names))).round(3), days, names)
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "panel.csv")
                (frame if layout == "wide" else frame.stack().rename("value")).to_csv(path)
                ours, theirs = (_seconds(read, path) for read in (sp.read_panel, pd.read_csv))
            yield f"{layout}, {frame.size:,} cells: {ours:.1f} CPU s, against {theirs:.2f}; {ours / theirs:.0f}x"
