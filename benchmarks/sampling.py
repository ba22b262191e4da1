"""NUTS, in effective draws a second: the fewest over hyperparameters and paths, warm-up included."""

import json
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import spillover as sp
from benchmarks.common import best_seconds, chicago, ratio, regression, simulated


def _line(name, seconds, ess, divergences):
    return f"{name}: {ess / seconds:,.2f} a second ({ess:,.0f} in {seconds:.2f} s, {divergences} divergences)"


def _ours(panel, family):
    from benchmarks.peers import CHAINS

    fit = sp.fit(sp.NetworkVAR(family=family), panel, chains=CHAINS, draws=1000, seed=1, progress=False)
    return fit.seconds, fit.diagnostics.min_ess, fit.diagnostics.divergences


def _against_non_centred(panel, family, target):
    import nutpie

    from benchmarks import peers

    ours = _ours(panel, family)
    yield _line("spillover", *ours)
    lag = np.log1p if family == "poisson" else np.asarray
    compiled = nutpie.compile_pymc_model(peers.non_centred(*regression(panel, lag), family), freeze_model=True)
    seconds, ess, divergences = peers.measure(compiled, 1000)
    yield _line("non-centred PyMC", seconds, ess, divergences)
    yield ratio(ours[1] / ours[0] / (ess / seconds), target)


def gaussian(nodes, target):
    yield from _against_non_centred(simulated(nodes), "gaussian", target)


def poisson():
    yield from _against_non_centred(chicago(), "poisson", 100)


def gradients():
    """One evaluation of the density that NUTS samples, against the hand-written model's."""
    from benchmarks import peers
    from spillover.inference.sampling.density import FlatModel

    def microseconds(model):
        flat = FlatModel(model)
        return 1e6 * best_seconds(partial(flat.log_density_and_gradient(), flat.start))

    income = sp.example("income").panel(transform="log-diff")
    demo = sp.NetworkVAR(evolution="mean-reverting").build(income, fast=True)
    yield f"the demo, mean-reverting: {microseconds(demo):.0f} us"
    panels = {"gaussian": simulated(500), "student-t": simulated(500)}
    for family, panel in (panels | dict.fromkeys(["poisson", "negative-binomial"], chicago())).items():
        ours = microseconds(sp.NetworkVAR(family=family).build(panel, fast=True))
        by_hand = peers.non_centred(*regression(panel, np.asarray if family in panels else np.log1p), family)
        function = by_hand.logp_dlogp_function(ravel_inputs=True)
        function.set_extra_values({})
        theirs = 1e6 * best_seconds(partial(function, FlatModel(by_hand).start))
        yield f"{family}, {panel.values.size:,} values: {ours:.0f} us; by hand {theirs:,.0f} us; {theirs / ours:.1f}x"


def statespace():
    """The baseline is spared drawing its paths, which spillover's time includes."""
    panel = simulated(20)
    ours = _ours(panel, "gaussian")
    yield _line("spillover", *ours)
    with tempfile.TemporaryDirectory() as scratch:
        design, response = regression(panel)
        np.savez(path := Path(scratch, "panel.npz"), design=design, response=response)
        output = subprocess.check_output([".venv-extras/bin/python", "-W", "ignore", "benchmarks/peers.py", path])
    seconds, ess, divergences = json.loads(output.splitlines()[-1])
    yield _line("pymc-extras", seconds, ess, divergences)
    yield f"ratio {ours[1] / ours[0] / (ess / seconds):,.0f}x"
