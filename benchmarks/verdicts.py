"""Does the verdict claim spillover when there is some, and only then?"""

import os
import tempfile
import warnings
from functools import partial

import numpy as np
import pandas as pd

import spillover as sp
from benchmarks import shared_shocks
from benchmarks.common import COMMAND, process_seconds, reference, verdict, written
from benchmarks.worlds import GAIN, WORLDS, panel_of
from spillover.data import perturbations
from spillover.inference.executors import executor_for

PANELS = int(os.environ.get("SPILLOVER_PANELS", "100"))  # of each of the first five worlds; the others get 40%
SPILLOVER = 0.15
# Each one's series and edges, under the reference folder, and its transform.
REAL = {
    "Chicago": ("chicago_burglary", "counts", "edges", "none"),
    "UK wind": ("uk_wind", "log_wind_speed", "edges", "none"),
    "GDP growth": ("gvar", "log_real_gdp", "trade_weights_static", "diff"),
    "chickenpox": ("hungary_chickenpox", "counts", "edges", "none"),
    **{
        name: (f"../forecast/{name}", "panel", "edges", "none")
        for name in ("italy_covid", "la_traffic", "aus_retail", "germany_pm10", "newengland_load", "us_flu_admissions")
    },
}


def real_panel(name):
    if name == "US income":
        return sp.example("income").panel(transform="log-diff")
    folder, series, edges, transform = REAL[name]
    return sp.read_panel(
        reference(folder) / f"{series}.csv", network=reference(folder) / f"{edges}.csv", transform=transform
    )


def _fitted(panel, seed):
    """The verdict does not depend on the fit's evolution, so the quickest is taken."""
    with warnings.catch_warnings(action="ignore"):
        return sp.fit(sp.NetworkVAR(evolution="static"), panel, method="filter", seed=seed, progress=False)


def judged(panel, seed):
    return _fitted(panel, seed).verdict().iloc[0]


def _in_world(name, spillover, seed):
    return judged(panel_of(name, seed, spillover), seed)


def _study(work, count, executor):
    return pd.DataFrame(sp.run_study(work, count, seed=1, executor=executor))


def worlds(spillover, names=WORLDS):
    claims = []
    with executor_for(2, None) as executor:
        for place, name in enumerate(names):
            count = PANELS if place < 5 else PANELS * 2 // 5
            found = _study(partial(_in_world, name, spillover), count, executor)
            truth = spillover * GAIN.get(name, 1)
            claims.append((found["spillover"] == "positive" if spillover else found["spillover"] != "unclear").mean())
            covers = ((found["lower"] < truth) & (truth < found["upper"])).mean()
            yield (
                f"{name}: claimed in {claims[-1]:.0%}; bias {found['mean'].mean() - truth:+.3f}; covers {covers:.0%}; "
                f"a change claimed in {(found['changed'] >= 0.9).mean():.0%}; "
                f"as specified {found['as_specified'].mean():.2f}"
            )
    yield f"claimed in {np.mean(claims):.1%} on average over the worlds"


def _transmits(name, spillover, one_way, seed):
    """The table's other columns would take most of the time."""
    found = _fitted(shared_shocks.panel_of(name, seed, spillover, one_way=one_way), seed)._verdict
    predicts = found.spillover("network_lag1", 0.9) == "positive"
    return {"predicts": predicts, "supported": found.ground("network_lag1", 0.9).supports}


def transmission():
    cases = [(name, False) for name in shared_shocks.WORLDS]
    cases += [(name, True) for name in ("noisy", "uneven-persistence", "uneven-noise")]
    with executor_for(2, None) as executor:
        for name, one_way in cases:
            none, some = (
                _study(partial(_transmits, name, spillover, one_way), PANELS * 2 // 5, executor).mean()
                for spillover in (0.0, SPILLOVER)
            )
            yield (
                f"{name}{', one way' * one_way}: with none, positive in {none['predicts']:.0%} and supported in "
                f"{none['supported']:.0%}; with {SPILLOVER}, {some['predicts']:.0%} and {some['supported']:.0%}"
            )


def controls():
    """Real panels whose answer follows from physics."""
    for folder in sorted(reference("../controls").glob("*/")):
        row = judged(sp.read_panel(folder / "panel.csv", network=folder / "edges.csv"), 1)
        yield f"{folder.name}: {row['spillover']}, {row['mean']:.3f}; transmission {row['transmission']}"


def change():
    """The coefficient steps from 0.1 to 0.4 half-way."""
    with executor_for(2, None) as executor:
        for name in ("levels", "factor", "volatile"):
            found = _study(partial(_in_world, name, np.repeat([0.1, 0.4], 75)), PANELS // 5, executor)
            yield f"{name}: the change is found in {(found['changed'] >= 0.9).sum()} of {len(found)}"


def _with_gaps(share, seed):
    panel = sp.simulate_panel(sp.simulate_network(40, seed=seed), 150, network_lag=0.4, seed=seed).panel
    frame = panel.to_frame().mask(np.random.default_rng([seed, 1]).random(panel.values.shape) < share)
    panel = sp.Panel(frame, network=panel.networks["network"])
    own = sp.fit(sp.NetworkVAR(evolution="static"), panel, method="filter", seed=seed, progress=False)
    rows = {"as specified": own.summary().loc["network_lag1"], "adjusted": own.verdict().iloc[0]}
    return pd.concat({name: row[["mean", "lower", "upper"]].astype(float) for name, row in rows.items()})


def missing():
    with executor_for(2, None) as executor:
        for share in (0.1, 0.3):
            study = _study(partial(_with_gaps, share), PANELS, executor)
            for model in study.columns.unique(0):
                found = study[model]
                covers = ((found["lower"] < 0.4) & (found["upper"] > 0.4)).mean()
                yield f"{share:.0%} missing, {model}: bias {found['mean'].mean() - 0.4:+.3f}; covers {covers:.0%}"


def true_maps():
    for name in ["US income", *REAL]:
        fit = _fitted(real_panel(name), 1)
        row, others = fit.verdict().iloc[0], fit.robustness()["mean"].iloc[1:]
        yield (
            f"{name}: {row['spillover']}, {row['mean']:.3f} ({row['lower']:.3f} to {row['upper']:.3f}); placebo p "
            f"{row['placebo_p']:.3f}; changed {row['changed']:.2f}; as specified {row['as_specified']:.2f}; "
            f"transmission {row['transmission']}; robust {row['robust']}, {others.min():.3f} to {others.max():.3f}"
        )


def _placebo(name, kind, seed):
    panel, rng = real_panel(name), np.random.default_rng(seed)
    frame, network = panel.to_frame().iloc[-300:], panel.networks["network"]
    if kind == "maps":
        network = perturbations.permuted(network, rng)
    else:
        frame[:] = rng.permuted(frame.to_numpy(), axis=0)
    return judged(sp.Panel(frame, network=network), seed)


def placebos():
    """On each panel's last 300 time steps."""
    with executor_for(2, None) as executor:
        for kind in ("maps", "rows"):
            claims = {
                name: int(
                    (_study(partial(_placebo, name, kind), PANELS // 10, executor)["spillover"] != "unclear").sum()
                )
                for name in ["US income", *REAL]
            }
            yield f"shuffled {kind}: {sum(claims.values())} claims of {len(claims) * (PANELS // 10)} {claims}"


def time_on_chicago():
    """A model without network lags has no verdict, so its command stands for the plain fit's."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [
            COMMAND,
            "fit",
            *written(real_panel("Chicago"), scratch),
            "--family",
            "poisson",
            "--method",
            "filter",
        ]
        command += ["--no-report", "--out", scratch]
        whole = min(process_seconds(*command) for _ in range(3))
        plain = min(process_seconds(*command, "--network-lags", "0") for _ in range(3))
    yield f"with the verdict {whole:.1f} s, without {plain:.1f} s"
    yield f"{whole / plain:.1f}x; target at most 5x: {verdict(whole <= 5 * plain)}"
