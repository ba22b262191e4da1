"""Runs in .venv-peers. Arguments: a panel's folder, and a file for Chronos-2's deciles. Prints its CPU seconds."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

DECILES = [each / 10 for each in range(1, 10)]


def chronos(design):
    """All the series go in as one group, so that each can draw on the others."""
    import torch
    from chronos import Chronos2Pipeline

    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
    torch.set_num_threads(1)

    def deciles(past, horizon):
        series = torch.tensor(past.to_numpy(dtype="float32").T)
        found = pipeline.predict_quantiles([series], prediction_length=horizon, quantile_levels=DECILES)[0][0]
        return found.numpy()[past.columns.get_indexer(design["scored"])]

    return deciles


if __name__ == "__main__":
    folder, out = sys.argv[1:]
    design = json.loads(Path(folder, "design.json").read_text())
    frame = pd.read_csv(Path(folder, "panel.csv"), index_col=0)
    forecaster = chronos(design)
    horizons = np.array(design["horizons"])
    started = time.process_time()
    ends = design["first"] + design["stride"] * np.arange(design["origins"])
    found = [forecaster(frame[:end], int(horizons.max()))[:, horizons - 1].swapaxes(0, 1) for end in ends]
    print(time.process_time() - started)
    np.save(out, np.array(found))
