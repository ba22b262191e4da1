"""Selecting the family from the values that a panel takes."""

import numpy as np

from spillover.data.panel import Panel
from spillover.data.screening.summaries import AMOUNTS

_MISSING_TWOS = 10  # zeros and ones are binary if Poisson counts of that mean would have had this many twos


def family_of(panel: Panel) -> str:
    values = panel.values[~np.isnan(panel.values)]
    if not panel.transform.is_identity or (values < 0).any() or (values % 1 > 0).any() or values.min() >= AMOUNTS:
        return "student-t"
    is_binary = values.max() == 1 and values.size * values.mean() ** 2 / 2 > _MISSING_TWOS
    return "bernoulli" if is_binary else "negative-binomial"
