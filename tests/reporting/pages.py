"""Fits whose pages the tests read."""

import numpy as np
import pandas as pd

import spillover as sp

AWKWARD = ["</script><script>alert(1)</script>", '"><img src=x onerror=alert(2)>', "<!--", "$x$", "=1+1", "a&b"]


def chain_fit(names, places=None, rows=60):
    """The first node drives the second, that one the third, and so on."""
    rng, size = np.random.default_rng(0), len(names)
    values = rng.normal(size=(rows, size))
    for row in range(1, rows):
        values[row, 1:] += 0.6 * values[row - 1, :-1]
    panel = sp.Panel(pd.DataFrame(values, columns=names), network=np.eye(size, k=-1), places=places)
    return sp.fit(sp.NetworkVAR(evolution="static"), panel, method="filter", seed=1)


def squares(names):
    def feature(place, name):
        x, y = divmod(place, 3)
        ring = [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]]
        return {"properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": [ring]}}

    return {"features": [feature(place, name) for place, name in enumerate(names)]}
