"""Runs in .venv-peers. Arguments: a peer, a panel's folder, and a file for its deciles. Prints its CPU seconds."""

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


def ets(design):
    from statsforecast.models import AutoETS

    def of_series(series, horizon):
        values = series.interpolate(limit_direction="both").to_numpy(dtype=float)
        found = AutoETS(season_length=design["season"]).forecast(values, horizon, level=[20, 40, 60, 80])
        names = ["lo-80", "lo-60", "lo-40", "lo-20", "mean", "hi-20", "hi-40", "hi-60", "hi-80"]
        return np.transpose([found[name] for name in names])

    return lambda past, horizon: np.array([of_series(past[node], horizon) for node in design["scored"]])


if __name__ == "__main__":
    peer, folder, out = sys.argv[1:]
    design = json.loads(Path(folder, "design.json").read_text())
    frame = pd.read_csv(Path(folder, "panel.csv"), index_col=0)
    forecaster = {"Chronos-2": chronos, "AutoETS": ets}[peer](design)
    horizons = np.array(design["horizons"])
    started = time.process_time()
    ends = design["first"] + design["stride"] * np.arange(design["origins"])
    found = [forecaster(frame[:end], int(horizons.max()))[:, horizons - 1].swapaxes(0, 1) for end in ends]
    print(time.process_time() - started)
    np.save(out, np.array(found))
