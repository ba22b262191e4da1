"""The script that a PyMC user would write: from the two CSV files to draws and their effective number."""

import argparse
import json
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd

from benchmarks import peers

parser = argparse.ArgumentParser()
for name in ("panel", "--network", "--family", "--draws", "--out"):
    parser.add_argument(name)
given = parser.parse_args()

panel, edges = pd.read_csv(given.panel, index_col=0), pd.read_csv(given.network, dtype={"source": str, "target": str})
weights = edges.pivot(index="target", columns="source", values="weight")
weights = weights.reindex(index=panel.columns, columns=panel.columns).fillna(0).to_numpy()
values = panel.to_numpy(float)
lags = values[:-1] if given.family == "gaussian" else np.log1p(values[:-1])
design = np.stack([np.ones_like(lags), lags @ weights.T, lags], axis=-1)

compiled = nutpie.compile_pymc_model(peers.non_centred(design, values[1:], given.family), freeze_model=True)
_, ess, divergences = peers.measure(compiled, int(given.draws))
Path(given.out).write_text(json.dumps({"min_ess": ess, "divergences": divergences}))
