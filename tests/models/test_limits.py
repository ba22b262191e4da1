"""Past a limit of docs/limits.md, each model refuses before it takes the memory."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spillover as sp
from spillover.models import MODELS

SPARE = 400 * 2**20  # bytes of address space beyond the input


def noise(rows, nodes, **options):
    return sp.Panel(np.random.default_rng(0).poisson(3, (rows, nodes)), **options)


def changing(rows, nodes):
    ring = np.arange(nodes)
    return pd.DataFrame({"source": np.tile(ring, rows), "target": np.tile(np.roll(ring, 1), rows)}).assign(
        time=np.arange(rows).repeat(nodes)
    )


def oversized():
    """Each model, its input, its method, and the limit that the message must name."""
    wide, long = noise(100, 20_000), noise(20_000, 3)
    yield sp.NetworkVAR(lags=60), wide, "filter", "100,000,000 observations x coefficients"
    yield sp.NetworkVAR(lags=60), long, "filter", "10,000,000 time steps x squared"
    yield sp.NetworkVAR(lags=300, season=400, harmonics=150), long, "filter", "500 coefficients"
    yield sp.NetworkVAR(lags=3, evolution="threshold"), long, "filter", "50,000 time steps x coefficients"
    yield sp.NetworkVAR(lags=3), long, "nuts", "50,000 time steps x coefficients"
    yield sp.NetworkVAR(lags=6, family="poisson"), wide, "nuts", "10,000,000 observations x coefficients"
    yield sp.NetworkVAR(lags=9, noise="node"), wide, "nuts", "100,000,000 observations x squared"
    yield sp.Auto(), noise(200, 20_000), None, "3,000,000 observations"
    yield sp.DynamicField(), wide, None, "1,500 nodes"
    yield sp.DynamicField(), noise(200, 1000), None, "100,000,000 time steps x squared nodes"
    yield sp.DynamicField(), long, "nuts", "50,000 observations"
    yield sp.LatentNetwork(), wide, None, "120,000"
    yield sp.SpatialWeights(), wide, None, "300 series"
    yield sp.SpatialWeights(), noise(2000, 200), None, "25,000,000 weights"
    yield sp.LowRankVAR(), wide, None, "1,200 factor entries"
    yield sp.NetworkARIMA(order=(30, 0, 0)), wide, None, "50,000,000 observations x unknowns"
    yield sp.DynamicEdges(), changing(5, 200), None, "150 nodes"
    yield sp.DynamicEdges(), changing(1000, 150), None, "20,000,000 pairs x time steps"
    yield sp.NodesAndEdges(), noise(10, 200, network=changing(10, 200)), "filter", "150 nodes"
    yield sp.SGDLM(), wide, None, "10,000 series"
    yield sp.SGDLM(parents=200), noise(100, 2000), None, "50,000,000 series x squared"
    yield sp.SGDLM(parents=50), noise(1000, 1000), None, "50,000,000 observations x coefficients"
    for name in ("Intervention", "SyntheticControl"):
        yield MODELS[name](at=100, treated=list(map(str, range(400)))), noise(300, 500), None, "200,000,000"


def refuse_all():
    import resource

    import pytensor  # noqa: F401, loaded before the cap

    tried, (_, most) = set(), resource.getrlimit(resource.RLIMIT_AS)
    for model, data, method, limit in oversized():
        taken = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (taken + SPARE, most))
        with pytest.raises(sp.InputError, match=limit):
            sp.fit(model, data, method=method)
        resource.setrlimit(resource.RLIMIT_AS, (most, most))
        tried.add(type(model).__name__)
    assert tried == set(MODELS)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_every_model_refuses_under_a_cap_on_memory():
    script = "from tests.models.test_limits import refuse_all; refuse_all()"
    done = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sp.NetworkVAR, {"lags": 10**9}),
        (sp.NetworkVAR, {"hops": 10**9}),
        (sp.SGDLM, {"own_lags": 10**9}),
        (sp.SpatialWeights, {"order": 10**9}),
        (sp.NetworkARIMA, {"order": (1, 0, 10**9)}),
    ],
)
def test_a_mistyped_order_is_refused(model, options):
    with pytest.raises(sp.InputError, match="is limited to"):
        model(**options)
