"""A fit saved under any format version opens whole, and carries on."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import spillover as sp
from benchmarks.spillover_designs import ring
from spillover.inference.results.storage import FORMAT_VERSION
from spillover.models import MODELS
from tests.panels import changing_network
from tests.saved import FRAME, NAMES, readings

FOLDERS = [Path(__file__).parents[1] / f"saved/format-{version}" for version in range(1, FORMAT_VERSION + 1)]
EXPECTED = {folder: json.loads((folder / "expected.json").read_text(encoding="utf-8")) for folder in FOLDERS}


def test_every_model_has_a_saved_fit():
    assert {each["model"] for fits in EXPECTED.values() for each in fits.values()} == set(MODELS)


@pytest.mark.filterwarnings("ignore::spillover.StatisticalWarning")
@pytest.mark.parametrize(
    ("folder", "name"),
    [pytest.param(each, name, id=f"{each.name}/{name}") for each in FOLDERS for name in EXPECTED[each]],
)
def test_a_saved_fit_opens_whole_and_carries_on(folder, name):
    fit, expected = sp.load(folder / f"{name}.nc"), EXPECTED[folder][name]
    assert type(fit.model).__name__ == expected["model"]
    found = readings(fit)
    assert {key: found[key] for key in expected["readings"]} == pytest.approx(expected["readings"], nan_ok=True)
    assert fit.idata.posterior.sizes["draw"] == fit.draws
    assert np.isfinite(fit.forecast(2, draws=50).values).all()
    later = {
        "edges": changing_network(NAMES, FRAME.index[16:]),
        "variables": FRAME[16:].add_suffix(":cases").join(FRAME[16:].add_suffix(":visits")),
    }
    updated = fit.update(later.get(name, FRAME[16:]))
    assert updated.times[-1] == FRAME.index[-1]


def test_early_dates_and_a_late_start_survive_saving(tmp_path):
    frame = FRAME.set_axis(pd.date_range("1500-01-01", periods=18, freq="YS", unit="s")).mask(np.eye(18, 4) > 0)
    fit = sp.fit(sp.SGDLM(parents=0), frame, seed=1)
    fit.save(tmp_path / "fit.nc")
    assert sp.load(tmp_path).times.equals(fit.times)
    assert sp.load(tmp_path).evidence == fit.evidence


def test_errors_that_followed_the_first_network_still_do(tmp_path):
    """A file of format 2 is that of today's `noise_network`, without the option."""
    panel = sp.Panel(FRAME[:16], network={"trade": ring(4), "map": ring(4, 2)})
    fit = sp.fit(sp.NetworkVAR(network_noise=True, noise_network="trade"), panel, method="filter", seed=1)
    fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        description = json.loads(file.attrs["description"])
        del description["options"]["noise_network"]
        file.attrs.update(format_version=2, description=json.dumps(description))
    assert sp.load(tmp_path).model == fit.model
    pd.testing.assert_frame_equal(sp.load(tmp_path).update(FRAME[16:]).summary(), fit.update(FRAME[16:]).summary())
