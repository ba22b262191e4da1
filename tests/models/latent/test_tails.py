"""A Gaussian latent network says when the data's tails would pass for edges."""

import re

import numpy as np
import pytest

import spillover as sp
from spillover.models.latent.tails import gaussian_warnings

SHAPE = 80, 12


@pytest.mark.parametrize(
    "values",
    [np.random.default_rng(1).poisson(0.05, SHAPE), np.random.default_rng(2).lognormal(0, 1.2, SHAPE)],
    ids=["sparse counts", "log-normal"],
)
def test_the_warning_lasts_and_its_remedies_leave_no_edges(values, tmp_path):
    def fitted(family="gaussian", **options):
        model = sp.LatentNetwork(rewiring="switch", family=family)
        return sp.fit(model, sp.Panel(values, **options), method="filter", seed=1)

    with pytest.warns(sp.StatisticalWarning, match="edges cannot be trusted"):
        fitted().update(values[:2]).save(tmp_path / "fit.nc")
    (warning,) = [each for each in sp.load(tmp_path / "fit.nc").warnings if "trusted" in each]
    remedies = re.findall(r'`(\w+)="([\w-]+)"`', warning)
    assert remedies
    for name, value in remedies:
        mended = fitted(**{name: value})
        assert "trusted" not in " ".join(mended.warnings)
        assert sp.LearnedNetwork(mended).discoveries().empty


@pytest.mark.parametrize("shape", [(10, 3), (25, 4), SHAPE])
def test_gaussian_panels_are_not_warned_of(shape):
    rng = np.random.default_rng(0)
    for _ in range(20):
        assert not gaussian_warnings(sp.Panel(rng.normal(size=shape) * rng.lognormal(0, 2, shape[1])))


def test_standardised_counts_are_sent_back_to_counts():
    panel = sp.Panel(np.random.default_rng(1).poisson(0.1, SHAPE), standardize=True)
    assert "negative-binomial" in gaussian_warnings(panel)[0]
