"""A panel as plain arrays and a JSON description, and back. Users' names never become variable names."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from spillover.data.covariates import Covariate
from spillover.data.dialect import Layout
from spillover.data.io.titles import Titles
from spillover.data.labels import as_names
from spillover.data.network import Network
from spillover.data.panel import Panel
from spillover.data.places import Places
from spillover.data.screening.problems import Problem
from spillover.data.series import Omissions, Reports
from spillover.data.time.calendar import Calendar
from spillover.data.transforms import transform_of


def panel_to_arrays(panel: Panel) -> tuple[xr.Dataset, dict[str, Any]]:
    def ticks(times: pd.Index | None) -> np.ndarray | None:
        return None if times is None else np.asarray(getattr(times, "asi8", times))

    arrays = {
        "original": panel.original,
        "times": ticks(panel.original_times),
        "reports": None if panel._reports is None else panel._reports.values,
        "report_times": None if panel._reports is None else ticks(panel._reports.times),
        "nodes": panel.nodes,
        "centre": panel.transform.centre,
        "spread": panel.transform.spread,
        "groups": panel.groups,
        "noise_covariance": panel.noise_covariance,
    }
    if len(panel._omissions.steps):
        arrays |= {f"omitted_{name}": each for name, each in panel._omissions._asdict().items()}
    if panel.places is not None:
        arrays |= {f"place_{name}": each for name, each in panel.places._asdict().items()}
    for index, network in enumerate(panel.networks.values()):
        stacked = sparse.vstack(network.matrices, format="csr")
        arrays |= {f"network{index}_{part}": getattr(stacked, part) for part in ("data", "indices", "indptr")}
        arrays[f"network{index}_times"] = ticks(network.times)
    for index, covariate in enumerate(panel.covariates.values()):
        arrays[f"covariate{index}_values"] = covariate.values
        arrays[f"covariate{index}_times"] = ticks(covariate.times)
    description = {
        "time_type": str(panel.times.dtype),
        "calendar": asdict(panel.calendar),
        "transform": panel.transform.option,
        "date_order": panel.date_order,
        "excluded": list(panel.excluded),
        "notes": panel.input_notes,
        "warnings": list(panel.warnings),
        "problems": list(panel.input_problems),
        "layout": {key: each for key, each in panel.layout._asdict().items() if each or key != "variables"},
        "outliers": panel.outliers,
        "is_subset": panel.is_subset,
        "total_name": panel._total_name,
        "titles": asdict(panel._titles),
        "is_cumulative": panel.is_cumulative,
        "incomplete": panel.incomplete,
        "covariate_columns": list(panel.covariate_columns),
        "networks": {
            name: {"normalize": each.normalize, "undirected": each.undirected, "notes": each.notes}
            for name, each in panel.networks.items()
        },
        "covariates": list(panel.covariates),
    }
    present = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    variables = {name: ([f"{name}_{axis}" for axis in range(array.ndim)], array) for name, array in present.items()}
    return xr.Dataset(variables), description


def panel_from_arrays(dataset: xr.Dataset, description: dict[str, Any]) -> Panel:
    arrays = {str(name): array.to_numpy() for name, array in dataset.items()}
    nodes, dtype = as_names(arrays["nodes"]).rename("node"), pd.api.types.pandas_dtype(description["time_type"])

    def times(name: str) -> pd.Index | None:
        if name not in arrays:
            return None
        if isinstance(dtype, pd.PeriodDtype):
            return pd.PeriodIndex.from_ordinals(arrays[name], freq=dtype.freq, name="time")
        return pd.Index(arrays[name].astype(dtype), name="time")

    networks = {}
    for index, (name, settings) in enumerate(description["networks"].items()):
        data, indices, indptr = (arrays[f"network{index}_{part}"] for part in ("data", "indices", "indptr"))
        stacked = sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, len(nodes)))
        stacked.check_format()
        matrices = [stacked[start : start + len(nodes)] for start in range(0, stacked.shape[0], len(nodes))]
        networks[name] = Network([]).replaced(
            matrices=matrices, nodes=nodes, is_aligned=True, times=times(f"network{index}_times"), **settings
        )
    omitted = [arrays[f"omitted_{name}"] for name in Omissions._fields if f"omitted_{name}" in arrays]
    layout = Layout(**description.get("layout", {}))
    transform = transform_of(description["transform"], layout.variables)
    return Panel.restore(
        arrays["original"],
        times("times"),
        nodes=nodes,
        date_order=description["date_order"],
        excluded=as_names(description["excluded"]),
        calendar=Calendar(**description["calendar"]),
        transform=replace(transform, centre=arrays.get("centre"), spread=arrays.get("spread")),
        input_notes=description["notes"],
        warnings=description.get("warnings", []),
        input_problems=[Problem(*each) for each in description.get("problems", [])],
        layout=layout,
        outliers=description.get("outliers"),
        _omissions=Omissions(*omitted) if omitted else Panel._omissions,
        is_subset=description.get("is_subset", False),
        _total_name=description.get("total_name"),
        _titles=Titles(**description.get("titles", {})),
        is_cumulative=description.get("is_cumulative", False),
        incomplete=description.get("incomplete", 0),
        _reports=Reports(arrays["reports"], times("report_times")) if "reports" in arrays else None,
        covariate_columns=description.get("covariate_columns", []),
        places=Places(*(arrays[f"place_{name}"] for name in Places._fields)) if "place_centres" in arrays else None,
        networks=networks,
        covariates={
            name: Covariate(arrays[f"covariate{index}_values"], times(f"covariate{index}_times"))
            for index, name in enumerate(description["covariates"])
        },
        groups=as_names(arrays["groups"]) if "groups" in arrays else None,
        noise_covariance=arrays.get("noise_covariance"),
    )
