"""How often `update` says that a refit is due, when the links step up and when nothing changes, and what that costs.

python -m benchmarks.stale_updates [--panels 20] [--first-seed 1000]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import spillover as sp
from benchmarks.fair_evidence import factor, ring
from spillover.inference.results.staleness import contradiction

FITTED, ADDED, BATCH = 120, 40, 10
MODELS = {
    "spatial": sp.SpatialWeights(),
    "SGDLM": sp.SGDLM(samples=500),
    "low rank, one factor": sp.LowRankVAR(rank=1),
    "low rank, a cycle": sp.LowRankVAR(rank=2),
}
# The strength of the links before and after the fit, and the degrees of freedom of the noise.
CASES = {
    "no links": (0, 0, 1e6),
    "constant links": (0.5, 0.5, 1e6),
    "heavy tails": (0.3, 0.3, 4),
    "step": (0.1, 0.7, 1e6),
}


def simulated(name, size, before, after, dof, seed):
    rng = np.random.default_rng([seed, size])
    values = rng.standard_t(dof, (FITTED + ADDED, size))
    slopes = factor(size, rng) / 0.8 if "factor" in name else np.roll(np.eye(size), 1, axis=0)
    for row, strength in enumerate(np.repeat([before, after], [FITTED, ADDED])):
        if "low rank" not in name:
            values[row] = np.linalg.solve(np.eye(size) - strength * ring(size), values[row])
        elif row:
            values[row] += strength * slopes @ values[row - 1]
    return pd.DataFrame(values)


def outcome(name, frame):
    """Whether any of the updates warned, and the test's share of the last one's time."""
    with warnings.catch_warnings(action="ignore", category=sp.StatisticalWarning):
        fit = sp.fit(MODELS[name], frame[:FITTED], seed=1, progress=False)
        for start in range(FITTED, len(frame), BATCH):
            fit = fit.update(frame[start : start + BATCH])
    started = time.perf_counter()
    contradiction(fit._posterior.innovations(), len(fit.times) - ADDED)
    share = (time.perf_counter() - started) / fit.seconds
    return any(each.startswith("A refit is due") for each in fit.warnings), share


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--sizes", type=int, nargs="+", default=[6, 15])
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.panels)
    for size in options.sizes:
        for name in MODELS:
            for case, truth in CASES.items():
                warned, share = np.array([outcome(name, simulated(name, size, *truth, seed)) for seed in seeds]).T
                cost = f"the test adds {np.median(share):.0%} to an update"
                print(
                    f"{size} series, {name}, {case}: warned in {warned.sum():.0f} of {len(seeds)}; {cost}", flush=True
                )


if __name__ == "__main__":
    main()
