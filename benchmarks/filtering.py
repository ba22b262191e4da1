"""The filter: against statsmodels, and against itself at ten times the size."""

import json
import subprocess
import sys
import time

import numpy as np
from statsmodels.tsa.statespace import kalman_filter as peer

import spillover as sp
from benchmarks.common import best_seconds, peak_gigabytes, ratio, regression, simulated, verdict
from spillover.filters.gaussian import kalman, messages

_METHODS = {
    "conventional": peer.FILTER_CONVENTIONAL,
    "univariate": peer.FILTER_UNIVARIATE,
    "collapsed": peer.FILTER_CONVENTIONAL | peer.FILTER_COLLAPSED,
    "collapsed univariate": peer.FILTER_UNIVARIATE | peer.FILTER_COLLAPSED,
}


def evidence():
    design, response = regression(simulated(500, 201))
    dynamics = kalman.unrolled(kalman.Dynamics(np.ones(3), np.full((200, 3), 0.02), np.zeros(3), np.eye(3)))

    def one_pass():
        return design.swapaxes(1, 2) @ design, (response[:, None] @ design)[:, 0], np.vdot(response, response)

    information, potential, squares = one_pass()

    def ours():
        found = messages.gradient(information / 0.25, potential / 0.25, dynamics)
        return found.log_normaliser - squares / 0.5 - response.size * np.log(2 * np.pi * 0.25) / 2

    times = {}
    for name, method in _METHODS.items():
        model = peer.KalmanFilter(500, 3, filter_method=method, conserve_memory=peer.MEMORY_CONSERVE)
        model.bind(np.ascontiguousarray(response))
        model["design"], model["obs_cov"] = design.transpose(1, 2, 0), 0.25 * np.eye(500)
        model["transition"], model["selection"], model["state_cov"] = (
            np.eye(3),
            np.eye(3),
            0.02**2 * np.eye(3),
        )
        model.initialize_known(np.zeros(3), (1 + 0.02**2) * np.eye(3))
        np.testing.assert_allclose(model.loglike(), ours(), rtol=1e-8)
        times[name] = best_seconds(model.loglike, repeat=3)
        yield f"statsmodels, {name}, value only: {1e3 * times[name]:.1f} ms"
    seconds = best_seconds(ours)
    yield f"spillover, value and gradient: {1e6 * seconds:.0f} us"
    yield f"spillover, the one pass over the data before it: {1e6 * best_seconds(one_pass):.0f} us"
    yield ratio(min(times.values()) / seconds, 100)


def _fit_once(nodes, name):
    """In a process of its own, so that the peak memory is this fit's, with its panel and the imports."""
    model = getattr(sp, name)()
    sp.fit(model, simulated(10), method="filter", progress=False)
    panel = sp.simulate_panel(sp.simulate_network(nodes, degree=10, seed=1), 100, drift_sd=0.005, seed=1).panel
    times = []
    while len(times) < 3 and sum(times) < 20:
        started = time.perf_counter()
        sp.fit(model, panel, method="filter", seed=1, progress=False)
        times.append(time.perf_counter() - started)
    return min(times), peak_gigabytes()


def scale(model="NetworkVAR", most_gigabytes=2):
    found = {}
    for nodes in (10_000, 100_000):
        command = [sys.executable, "-m", "benchmarks.filtering", str(nodes), model]
        found[nodes] = json.loads(subprocess.check_output(command))
        yield f"N = {nodes:,}: {found[nodes][0]:.2f} s, peak {found[nodes][1]:.2f} GB"
    growth = found[100_000][0] / found[10_000][0]
    met = growth <= 12 and found[100_000][1] < most_gigabytes
    yield f"{growth:.1f}x the time; target at most 12x and under {most_gigabytes} GB: {verdict(met)}"


if __name__ == "__main__":
    print(json.dumps(_fit_once(int(sys.argv[1]), sys.argv[2])))
