"""`fit.nc`: a fit as one netCDF file of arrays and JSON, with no pickle. docs/storage.md gives the format."""

import io
import json
import os
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError
from spillover.data.serialization import panel_from_arrays, panel_to_arrays
from spillover.inference.files import staged
from spillover.inference.results.estimation import Request
from spillover.inference.results.groups import from_arviz
from spillover.inference.results.inference_data import FitWithDraws
from spillover.inference.sampling.diagnostics import Diagnostics
from spillover.inference.sampling.nuts import Chains
from spillover.inference.sampling.settings import SamplerSettings
from spillover.models import MODELS
from spillover.models.core.evidence import Evidence
from spillover.models.core.model import Model
from spillover.models.core.posterior import Saved
from spillover.models.network_var.adjusted.model import AdjustedVAR

FORMAT_VERSION = 3  # docs/storage.md says how earlier versions open
# A filter's draws are saved for ArviZ's sake within these limits, and past them are made on demand.
_SMALL_PANEL = 10**6  # observations
_SMALL_POSTERIOR = 5 * 10**6  # values in the draws: 40 MB


def _to_json(value: Any) -> str:
    return json.dumps(value, default=lambda each: np.asarray(each).tolist())


def _requestable() -> dict[str, type[Model]]:
    """The adjusted model is not registered, since it becomes a NetworkVAR once it has seen the data."""
    return MODELS | {AdjustedVAR.__name__: AdjustedVAR}


def _described(request: Request) -> dict[str, Any] | None:
    if type(request.model) not in _requestable().values():
        return None
    return request._asdict() | {"model": type(request.model).__name__, "options": request.model.options()}


def _restored(request: dict[str, Any]) -> Request:
    model = _requestable()[request["model"]].from_options(request["options"])
    settings = SamplerSettings(*request["settings"])
    return Request(model, request["method"], settings, request["outliers"], request["standardize"])


def _is_small(fit: FitWithDraws) -> bool:
    if fit.panel.values.size > _SMALL_PANEL:
        return False
    one = fit._posterior.draw(1, np.random.default_rng(0))
    return fit.draws * sum(array.size for array in one.values()) <= _SMALL_POSTERIOR


def save(fit: FitWithDraws, path: str | os.PathLike[str]) -> None:
    posterior, chains = fit._posterior, fit._chains
    path = Path(path)
    if MODELS.get(type(fit.model).__name__) is not type(fit.model):
        raise InputError(f"{type(fit.model).__name__} is not a registered model, so its fit could not be loaded.")
    panel, panel_description = panel_to_arrays(fit.panel)
    state = posterior.to_arrays()
    if chains is not None and chains.gained is not None:
        state = state.assign(gained=("gained_moment", chains.gained))
    groups = {"spillover/panel": panel, "spillover/state": state}
    if chains is not None or _is_small(fit):
        groups |= fit._groups
    if chains is not None and chains.anchor is not None:
        groups["spillover/anchor"] = chains.anchor
    remarks = {name: getattr(posterior, name) for name in ("labels", "notes", "warnings")}
    description = {
        "model": type(fit.model).__name__,
        "options": fit.model.options(),
        "panel": panel_description,
        "fit": {name: getattr(fit, name) for name in ("method", "seed", "draws", "seconds")},
        "estimate": {"first_row": posterior.first_step} | remarks,
        "extra_factors": fit._extra_factors,
        "request": fit._request and _described(fit._request),
        "evidence": posterior.evidence and asdict(posterior.evidence),
        "diagnostics": chains and asdict(chains.diagnostics),
    }
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "format_version": FORMAT_VERSION,
        "spillover_version": version("spillover"),
        "description": _to_json(description),
    }
    with staged(path.parent) as scratch:
        (scratch / path.name).write_bytes(_as_netcdf(tree))


def _as_netcdf(tree: xr.DataTree) -> bytes:
    """Through memory, since HDF5 does not survive a full disk. ``tree.to_netcdf`` writes the same, but first spends
    half a second importing Dask wherever that is installed."""
    image = io.BytesIO()
    with xr.backends.H5NetCDFStore.open(image, mode="w", lock=False) as root:
        for node in tree.subtree:
            store = root if node.is_root else xr.backends.H5NetCDFStore(root.ds, group=node.path, mode="w")
            node.to_dataset(inherit=False).dump_to_store(store)
    return image.getvalue()


def read[F: FitWithDraws](kind: type[F], path: str | os.PathLike[str]) -> F:
    path = Path(path, "fit.nc") if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"There is no saved fit at {path}. Give the folder that 'spillover fit --out' wrote.")
    try:  # the times come from the panel's own ticks; xarray's would overflow before 1678
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False) as opened:
            tree = opened.load()
        if (found := int(tree.attrs["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {found}; this spillover reads up to {FORMAT_VERSION}. Upgrade it."
            )
        return _from_tree(kind, tree)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not a spillover fit ({error}). Fit again.") from error


def _migrated(options: dict[str, Any], networks: list[str], saved_version: int) -> dict[str, Any]:
    """Before format 3, correlated errors and the network copula followed only the first of several networks."""
    is_dependent = options.get("network_noise") or options.get("copula") == "network"
    if saved_version < 3 and is_dependent and len(networks) > 1:
        return options | {"noise_network": networks[0]}
    return options


def _from_tree[F: FitWithDraws](kind: type[F], tree: xr.DataTree) -> F:
    description = json.loads(tree.attrs["description"])
    if description["model"] not in MODELS:
        raise InputError(f"This spillover has no model {description['model']}. Upgrade it to open this fit.")

    remarks = description["estimate"]

    def group(name: str) -> xr.Dataset:
        arrays = tree[name].to_dataset().drop_encoding()
        return arrays.drop_vars(["time", "node", *remarks["labels"]], errors="ignore")

    state = group("spillover/state")
    draws = chains = None
    if description["diagnostics"]:
        draws = from_arviz(group("posterior"))
        anchor = group("spillover/anchor") if "anchor" in tree["spillover"].children else None
        gained = state["gained"].to_numpy() if "gained" in state else None
        chains = Chains(group("sample_stats"), Diagnostics(**description["diagnostics"]), anchor, gained)
    panel = panel_from_arrays(group("spillover/panel"), description["panel"])
    options = _migrated(description["options"], list(panel.networks), int(tree.attrs["format_version"]))
    model = MODELS[description["model"]].from_options(options)
    posterior = replace(
        model.restore(panel, Saved(state, draws, remarks["labels"])),
        evidence=description["evidence"] and Evidence(**description["evidence"]),
        notes=remarks["notes"],
        warnings=remarks["warnings"],
    )
    factors = tuple(description.get("extra_factors", ()))
    request = _restored(description["request"]) if description.get("request") else None
    return kind(
        model,
        panel,
        _posterior=posterior,
        _chains=chains,
        _extra_factors=factors,
        _request=request,
        **description["fit"],
    )
