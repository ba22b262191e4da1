import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import spillover as sp


def test_a_forecast_conditions_a_missing_last_value_on_the_observed_ones():
    rng = np.random.default_rng(0)
    covariance = np.array([[1.0, 0.9], [0.9, 1.0]])
    values = np.zeros((400, 2))
    for t in range(1, 400):
        values[t] = 0.7 * values[t - 1] + rng.multivariate_normal([0, 0], covariance)
    values[-1] = 0.7 * values[-2, 0] + 3, np.nan
    panel = sp.Panel(pd.DataFrame(values, columns=["a", "b"]), noise_covariance=covariance)
    fit = sp.fit(sp.NetworkVAR(noise="given", evolution="static", intercept=False), panel, method="filter", seed=1)
    slope = fit.summary().loc["own_lag1", "mean"]
    last = slope * values[-2, 1] + 0.9 * (values[-1, 0] - slope * values[-2, 0])
    drawn = fit.forecast(1, seed=1).values[:, 0, 1]
    assert_allclose([drawn.mean(), drawn.var()], [slope * last, 1 + slope**2 * (1 - 0.9**2)], atol=0.08)
