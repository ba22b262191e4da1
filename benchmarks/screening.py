"""The screening: what it finds in real panels, as they are and with a blemish planted, and in clean simulated ones."""

import numpy as np
import pandas as pd

import spillover as sp
from benchmarks.common import reference
from benchmarks.screening_designs import BLEMISHES, CLEAN, clean_panel

_TIDY = {
    "chicago_burglary": ["counts"],
    "german_reunification": ["gdp"],
    "global_bank_volatility": ["banks_daily", "banks_weekly_log", "bonds_daily"],
    "gvar": ["inflation", "log_real_gdp"],
    "hungary_chickenpox": ["counts"],
    "sp500_sectors": ["close"],
    "uk_wind": ["log_wind_speed"],
}


def _real_panels():
    files = [
        each for kind in ("controls", "forecast", "placebo") for each in reference(f"../{kind}").glob("*/panel.csv")
    ]
    files += [reference(folder) / f"{name}.csv" for folder, names in _TIDY.items() for name in names]
    for file in sorted(files):
        edges = file.with_name("edges.csv")
        yield f"{file.parent.name}/{file.stem}", sp.read_panel(file, network=edges if edges.exists() else None)


def as_they_are():
    for name, panel in _real_panels():
        for row in panel.screen().itertuples():
            yield f"{name}: {row.problem}: {row.detail.partition('. ')[0]}"


def _is_found(frame, problem, plant, known, rng):
    found = sp.Panel(plant(frame.copy(), rng)).screen().query("problem == @problem")
    return bool(len(set(zip(found["node"], found["time"], strict=True)) - known)) or (
        len(found) and problem != "outlier"
    )


def planted(tries=10):
    rates = {}
    for name, panel in _real_panels():
        frame = panel.to_frame().reset_index(drop=True)
        known = {(each.node, each.time) for each in sp.Panel(frame).screen().itertuples()}
        for blemish, (problem, plant, suits) in BLEMISHES.items():
            if suits is None or suits(frame):
                rng = np.random.default_rng(1)
                rates[blemish, name] = np.mean(
                    [bool(_is_found(frame, problem, plant, known, rng)) for _ in range(tries)]
                )
    for blemish, own in pd.Series(rates).groupby(level=0, sort=False):
        weak = ", ".join(f"{name} {rate:.0%}" for (_, name), rate in own[own < 0.7].items())
        yield f"{blemish}: {own.mean():.0%} in {len(own)} panels" + (f"; {weak}" if weak else "")


def clean(panels=200):
    """Each has a ring for its network."""
    for kind in CLEAN:
        frames = (clean_panel(kind, 1000 + seed) for seed in range(panels))
        rings = ((each, np.roll(np.eye(each.shape[1]), 1, axis=1)) for each in frames)
        rate = np.mean([len(sp.Panel(each, network=ring + ring.T).screen()) > 0 for each, ring in rings])
        yield f"{kind}: {rate:.1%}"
