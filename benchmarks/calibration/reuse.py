"""Compiling takes fifty times as long as sampling a small panel, so a case's runs share one compiled model."""

from contextlib import contextmanager
from unittest import mock

import numpy as np

_COMPILED = {}


@contextmanager
def compiling_once(name):
    """All data become shared variables. Compiled code is reused only if the graph is otherwise the same."""
    import nutpie
    from pytensor.compile import SharedVariable
    from pytensor.graph.basic import Constant, equal_computations
    from pytensor.graph.traversal import graph_inputs

    compile_afresh = nutpie.compile_pymc_model

    def compiled(model, var_names):
        outputs = [model.logp(), *model.replace_rvs_by_values([model[each] for each in var_names])]
        inputs = [each for each in graph_inputs(outputs) if not isinstance(each, Constant)]
        shared = {f"data_{k}": each for k, each in enumerate(inputs) if isinstance(each, SharedVariable)}
        for key, each in shared.items():
            each.name = key
        for old_outputs, old_inputs, old in _COMPILED.setdefault(name, []):
            is_alike = [each.type for each in inputs] == [each.type for each in old_inputs]
            if is_alike and equal_computations(outputs, old_outputs, inputs, old_inputs):
                used = {each.name for each in old.shared_var_keys}
                assert used <= shared.keys()
                return old.with_data(**{key: each.get_value() for key, each in shared.items() if key in used})
        _COMPILED[name].append((outputs, inputs, compile_afresh(model, var_names=var_names, freeze_model=False)))
        return _COMPILED[name][-1][-1]

    def fixed(transform, resolution, power):
        """PyMC cannot put a shared variable in a transform. This scale shapes only the sampler's coordinates."""
        transform.resolution, transform.power = np.asarray(0.1**power), power

    with (
        mock.patch("spillover.models.ops.SHARED_FROM", 0),
        mock.patch("spillover.models.variables.SoftPower.__init__", fixed),
        mock.patch("nutpie.compile_pymc_model", compiled),
    ):
        yield
