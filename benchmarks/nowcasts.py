"""Nowcasts of FluSight's admissions, from reports that are simulated as a part of each week's published counts."""

import warnings

import numpy as np

import spillover as sp
from benchmarks.common import reference
from spillover.inference.forecasts.nowcasting import nowcast
from spillover.inference.forecasts.quantiles import HUB_LEVELS

LEVELS = np.array(HUB_LEVELS)[:, None]
REPORTING = [(0.3, 0.1), (0.7, 0), (0.7, 0.1), (0.7, 0.4), (0.9, 0.1), (1, 0)]  # the mean share, and its correlation


def _scores(draws, outcome):
    """The pinball loss of square roots and the coverage of 80% intervals: of the states, and then of their total."""
    draws, outcome = draws[:, ~np.isnan(outcome)], outcome[~np.isnan(outcome)]
    for drawn, seen in ((draws, outcome), (draws.sum(axis=1, keepdims=True), outcome.sum())):
        quantiles = np.quantile(drawn, HUB_LEVELS, axis=0, method="inverted_cdf")
        errors = np.sqrt(seen) - np.sqrt(quantiles)
        yield np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()
        yield np.mean((quantiles[3] <= seen) & (seen <= quantiles[-4]))


def on_flusight():
    warnings.simplefilter("ignore", sp.StatisticalWarning)
    frame = sp.read_panel(reference("../raw/flusight.csv"), exclude=["US"]).to_frame()
    ends = range(100, 226, 4)
    paths = [sp.fit(sp.Auto(), frame[:end], seed=1, progress=False).forecast(1, draws=1000).values for end in ends]
    outcomes = frame.to_numpy()[ends]
    alone = np.mean([list(_scores(each[:, 0], seen)) for each, seen in zip(paths, outcomes, strict=True)], axis=0)
    for share, rho in REPORTING:
        rng, found = np.random.default_rng(0), []
        for drawn, seen in zip(paths, outcomes, strict=True):
            shares = rng.beta(share * (1 / rho - 1), (1 - share) * (1 / rho - 1), len(seen)) if rho else share
            reports = np.where(np.isnan(seen), np.nan, rng.binomial(np.nan_to_num(seen).astype(int), shares))[None]
            both = nowcast(drawn, reports, True, rng), np.fmax(drawn, reports)
            found.append([list(_scores(each[:, 0], seen)) for each in both])
        for name, row in zip(("nowcast", "floor only"), np.mean(found, axis=0), strict=True):
            yield (
                f"share {share}, correlation {rho}, {name}: states' loss {row[0] / alone[0]:.2f} of the model's own, "
                f"coverage {row[1]:.0%}; the total's {row[2] / alone[2]:.2f}, {row[3]:.0%}"
            )
