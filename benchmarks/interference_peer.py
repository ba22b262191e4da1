"""Runs in .venv-scspill: Cao and Dowd's direct and neighbours' average effects, for a job on standard input."""

import json
import sys

import pandas as pd
from scspill import SCSPILL

job = json.load(sys.stdin)
long = pd.DataFrame(job["values"]).rename_axis("time").melt(var_name="unit", ignore_index=False).reset_index()
long["treat"] = (long["unit"].isin(job["treated"]) & (long["time"] >= job["at"])).astype(int)
settings = {"df": long, "outcome": "value", "treat": "treat", "unitid": "unit", "time": "time", "method": "cd"}
settings |= {"affected_units": job["exposed"], "weighting": "efficient", "display_graphs": False}
fit = SCSPILL(settings | {"spillover_structure": "homogeneous"}).fit().cd
tables = {"identity": fit.effects_panel, "efficient": fit.efficient.effects_panel}
groups = job["treated"], job["exposed"]
print(json.dumps({name: [each[group].to_numpy().mean() for group in groups] for name, each in tables.items()}))
