"""`fit.nc`: a fit as one netCDF file of arrays and JSON, with no pickle. docs/storage.md gives the format."""

import io
import json
import os
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spillover.data.errors import InputError
from spillover.data.serial import panel_from_arrays, panel_to_arrays
from spillover.inference.diagnostics import Diagnostics
from spillover.inference.files import staged
from spillover.inference.nuts import Chains
from spillover.inference.result import Fit
from spillover.models import MODELS
from spillover.models.base import Estimate, Evidence

FORMAT_VERSION = 1
# A filter's draws are saved for ArviZ's sake up to this many cells; past it they are made on demand.
_SMALL_PANEL = 10**6
_SMALL_POSTERIOR = 5 * 10**6


def _to_json(value: Any) -> str:
    return json.dumps(value, default=lambda each: np.asarray(each).tolist())


def _is_small(fit: Fit) -> bool:
    if fit.panel.values.size > _SMALL_PANEL:
        return False
    one = fit.model.draw(fit._estimate, fit.panel, 1, np.random.default_rng(0))
    return fit.draws * sum(array.size for array in one.values()) <= _SMALL_POSTERIOR


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    estimate, chains, path = fit._estimate, fit._chains, Path(path)
    if MODELS.get(type(fit.model).__name__) is not type(fit.model):
        raise InputError(f"{type(fit.model).__name__} is not a registered model, so its fit could not be loaded.")
    panel, panel_description = panel_to_arrays(fit.panel)
    groups = {"spillover/panel": panel, "spillover/state": estimate.state}
    if chains is not None or _is_small(fit):
        groups |= fit._groups
    if chains is not None and chains.anchor is not None:
        groups["spillover/anchor"] = chains.anchor
    description = {
        "model": type(fit.model).__name__,
        "options": fit.model.options(),
        "panel": panel_description,
        "fit": {name: getattr(fit, name) for name in ("method", "seed", "draws", "seconds")},
        "estimate": {name: getattr(estimate, name) for name in ("first_row", "labels", "notes", "warnings")},
        "evidence": estimate.evidence and asdict(estimate.evidence),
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


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a saved fit, or the one in a run folder."""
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
        return _from_tree(tree)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not a spillover fit ({error}). Fit again.") from error


def _from_tree(tree: xr.DataTree) -> Fit:
    description = json.loads(tree.attrs["description"])
    if description["model"] not in MODELS:
        raise InputError(f"This spillover has no model {description['model']}. Upgrade it to open this fit.")

    def group(name: str) -> xr.Dataset:
        arrays = tree[name].to_dataset().drop_encoding()
        return arrays.drop_vars(["time", "node", *description["estimate"]["labels"]], errors="ignore")

    posterior = chains = None
    if description["diagnostics"]:
        anchor = group("spillover/anchor") if "anchor" in tree["spillover"].children else None
        posterior = group("posterior")
        chains = Chains(group("sample_stats"), Diagnostics(**description["diagnostics"]), anchor)
    evidence = description["evidence"] and Evidence(**description["evidence"])
    return Fit(
        model=MODELS[description["model"]].from_options(description["options"]),
        panel=panel_from_arrays(group("spillover/panel"), description["panel"]),
        _estimate=Estimate(
            state=group("spillover/state"), posterior=posterior, evidence=evidence, **description["estimate"]
        ),
        _chains=chains,
        **description["fit"],
    )
