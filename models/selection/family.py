"""Selecting the family from the values that a panel takes."""

import numpy as np

from spillover.data.errors import InputError
from spillover.data.panel import Panel
from spillover.data.screening.summaries import AMOUNTS

_MISSING_TWOS = 10  # zeros and ones are binary if Poisson counts of that mean would have had this many twos


_KINDS = {"student-t": "is continuous", "negative-binomial": "holds counts", "bernoulli": "holds zeros and ones"}


def _are_whole(values: np.ndarray) -> bool:
    return not ((values < 0).any() or (values % 1 > 0).any())


def _family_of(values: np.ndarray) -> str:
    if not _are_whole(values) or values.min() >= AMOUNTS:
        return "student-t"
    is_binary = values.max() == 1 and values.size * values.mean() ** 2 / 2 > _MISSING_TWOS
    return "bernoulli" if is_binary else "negative-binomial"


def family_of(panel: Panel) -> str:
    if not panel.transform.is_identity:
        return "student-t"
    blocks = panel._variables.named_blocks(len(panel.nodes))
    seen = {name: panel.values[:, each][~np.isnan(panel.values[:, each])] for name, each in blocks.items()}
    found = {name: _family_of(values) for name, values in seen.items() if values.size or not name}
    if len(families := set(found.values())) == 1:
        return families.pop()
    if "bernoulli" not in families and all(map(_are_whole, seen.values())):  # large counts beside small ones
        return "negative-binomial"
    kinds = ", and ".join(f"'{name}' {_KINDS[family]}" for name, family in found.items())
    raise InputError(
        f"The variables need different families, and one model has one: {kinds}. Model them all as continuous, with "
        "`standardize=True` or a `transform`; or fit each alone, with the other's lag among its `covariates`."
    )
