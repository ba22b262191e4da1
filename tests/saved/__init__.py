"""Small fits of simulated data, saved under each format version. Those of a released version are never written again.

After raising the version, `python -m tests.saved` writes the new one's folder.
"""

import numpy as np
import pandas as pd

from tests.panels import simulated

NAMES = ["Zürich", "=1+1", "01", "a/b"]
BASE = simulated(4, 18, family="poisson", intercept=0.8)
FRAME = BASE.to_frame().set_axis(NAMES, axis=1).set_axis(pd.period_range("2020Q1", periods=18, freq="Q"))


def readings(fit):
    """What a fit holds, as its users see it. Nothing here is drawn at random."""
    tables = {"summary": fit.summary(), "cells": fit.panel.to_frame(scale="original"), **fit.tables()}
    sums = {
        f"{name}.{column}": float(np.nansum(values * np.arange(1, len(values) + 1)))
        for name, table in tables.items()
        for column, values in table.select_dtypes("number").items()
    }
    if fit.diagnostics:
        sums |= {f"posterior.{name}": float(each.sum()) for name, each in fit.idata.posterior.items()}
        sums["max_rhat"] = fit.diagnostics.max_rhat
    return sums | {"log_evidence": fit.log_evidence, "remarks": len(fit.notes + fit.warnings), "seed": fit.seed}
