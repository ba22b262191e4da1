"""Published models that `NetworkVAR` nests (Papamichalis, Ruane and Papamichalis 2025, section 2.7.2), and the BVAR."""

from collections.abc import Sequence
from typing import Any

from spillover.data.errors import require_choice, require_whole
from spillover.models.network_var.model import NetworkVAR


def gnar(lags: int = 1, stages: int | Sequence[int] = 1, **options: Any) -> NetworkVAR:
    """GNAR (Knight, Leeming, Nason and Nunes 2020): constant coefficients and no intercept.

    Parameters
    ----------
    lags
        The order.
    stages
        The number of neighbour stages: one for all lags, or one for each.
    **options
        `NetworkVAR`'s. They override the preset's.

    Returns
    -------
    NetworkVAR

    Examples
    --------
    >>> sp.gnar(2, [2, 1]).stages
    (2, 1)
    """
    require_whole("lags", lags, 1)
    each = tuple(stages) if isinstance(stages, Sequence) else (stages,) * lags
    preset: dict[str, Any] = {"evolution": "static", "intercept": False, "lags": lags, "stages": each}
    return NetworkVAR(**preset | options)


def pnar(lags: int = 1, form: str = "linear", **options: Any) -> NetworkVAR:
    """The Poisson network autoregression (Armillotta and Fokianos 2024).

    Parameters
    ----------
    lags
        The order.
    form
        ``"linear"`` or ``"log-linear"``.
    **options
        `NetworkVAR`'s. They override the preset's.

    Returns
    -------
    NetworkVAR
    """
    require_choice("form", form, ("linear", "log-linear"))
    link = "additive" if form == "linear" else "log"
    preset: dict[str, Any] = {"family": "poisson", "evolution": "static", "link": link, "lags": lags}
    return NetworkVAR(**preset | options)


def minnesota(lags: int = 1, tightness: float | None = None, **options: Any) -> NetworkVAR:
    """A Bayesian VAR on the network: constant coefficients under the Minnesota prior (Litterman 1986).

    It shrinks each series towards a random walk, or towards white noise if the panel's transform takes differences.

    Parameters
    ----------
    lags
        The order.
    tightness
        The prior sd of the first own lag, by default 0.2. Network lags have half of it, and lag l has 1 / l of it.
    **options
        `NetworkVAR`'s. They override the preset's.

    Returns
    -------
    NetworkVAR

    Examples
    --------
    >>> sp.minnesota(4).lag_prior
    'minnesota'
    """
    preset: dict[str, Any] = {"evolution": "static", "lag_prior": "minnesota", "lags": lags, "tightness": tightness}
    return NetworkVAR(**preset | options)
