"""A panel's inputs name its nodes. Once aligned with those, they are repeated for each variable."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.data.covariates import Covariate, align_groups
from spillover.data.network import Network
from spillover.data.variables import Variables


def stacked_network(network: Network, variables: Variables) -> Network:
    if not variables:
        return network
    matrices = [sparse.csr_array(sparse.block_diag([each] * variables.count)) for each in network.matrices]
    return network.replaced(
        nodes=None if network.nodes is None else variables.series_of(network.nodes), matrices=matrices
    )


def network_of_nodes(network: Network, variables: Variables) -> Network:
    """The inverse of `stacked_network`. One that names nodes stays as it is."""
    if network.nodes is None or not (variables and network.is_aligned and variables.are_series(network.nodes)):
        return network
    nodes = variables.nodes_of(network.nodes)
    return network.replaced(nodes=nodes, matrices=[each[: len(nodes), : len(nodes)] for each in network.matrices])


def stacked_covariates(covariates: Mapping[str, Covariate], variables: Variables) -> dict[str, Covariate]:
    return {
        name: Covariate(variables.repeated(each.values), each.times) if each.values.shape[1] > 1 else each
        for name, each in covariates.items()
    }


def covariate_tables(covariates: Mapping[str, Covariate], nodes: pd.Index) -> list[pd.DataFrame]:
    """The inverse of `stacked_covariates`, as tables."""
    return [
        Covariate(each.values[:, : len(nodes)], each.times).to_frame(name, nodes) for name, each in covariates.items()
    ]


def stacked_groups(groups: pd.Index, variables: Variables) -> pd.Index:
    return groups[variables.repeated(np.arange(len(groups)))]


def groups_of_series(
    groups: Any, default: str, series: pd.Index, excluded: pd.Index, variables: Variables, notes: list[str]
) -> pd.Index:
    """Each series' group, named ``group:variable`` so that none mixes variables. With no `groups` of the nodes, all are
    in the `default` one."""
    nodes = variables.nodes_of(series)
    member = pd.Index([default] * len(nodes)) if groups is None else align_groups(groups, nodes, excluded, notes)
    return variables.series_of(member)
