"""What a user should know about how the model met their data."""

import numpy as np

from spillover.data.errors import counted, listing
from spillover.filters.cells import predictor_moments
from spillover.filters.densities import cell_terms
from spillover.models import noises
from spillover.models.network_var.passes import Smoother
from spillover.models.network_var.problem import Problem

_MOST_LOST = 0.5  # of the observed cells
_CLEAR_MISFIT, _LARGE_CHANGE, _CLEAR_SIGN, _MUCH_WIDER = 4.0, 0.25, 1.645, 2.0


def remarks(smoother: Smoother, cells_used: int) -> tuple[list[str], list[str]]:
    """Notes and warnings."""
    problem = smoother.problem
    notes, warnings = _notes(problem), _sourceless_nodes(smoother)
    observed = int((~np.isnan(problem.panel.values[problem.layout.first_row :])).sum())
    if problem.model.totals:  # these stand in missing cells, and count as used
        cells_used -= int((problem.used & np.isnan(problem.panel.values[problem.start :])).sum())
    if lost := observed - cells_used:
        remark = (
            f"{counted(lost, 'observed cell')} served only as lags, for want of their own lag, of any "
            "neighbour's, of a covariate or of a network known by then."
        )
        if lost > _MOST_LOST * observed:
            warnings.append(f"{remark} That is most of them: check that the covariates and networks cover every row.")
        else:
            notes.append(remark)
    return notes, warnings


def _notes(problem: Problem) -> list[str]:
    panel, model, noise = problem.panel, problem.model, problem.noise
    looks_counted = problem.family.is_continuous and panel.transform.is_identity
    conditions = {
        "Where a neighbour is missing, the network term is taken from the other neighbours.":
            panel.networks and np.isnan(panel.values[:-1]).any(),
        "A network has no edges, so its coefficients are only their prior.":
            any(not any(each.nnz for each in network.matrices) for network in panel.networks.values()),
        "Constant series were given the typical noise variance, not one of their own.":
            noise.by_node and not noise.by_time and panel.constant.any(),
        "The panel's noise covariance was not used; noise='given' uses it.":
            panel.noise_covariance is not None and not noise.is_given,
        "The groups were not used; by_group (--by-group) names the terms that differ by them.":
            panel.groups is not None and not model.by_group,
        "The nodes share the coefficients, so these refer to the standardised series.":
            panel.transform.centre is not None,
        "The slopes are centred, so the intercept's state_sd and its chance of moving refer to the prediction at "
        "the regressors' means.":
            model.center,
        "The copula was estimated after the margins, and shapes only the forecasts. The intervals, the evidence and "
        "joint scores take a row's cells as independent, so the intervals are too narrow.":
            model.copula,
        "A zero that may be unreported still counts as a zero in the next row's lags.":
            model.zero_inflated,
        "The evidence includes the totals of rows with missing cells.":
            model.totals,
        "The data look like counts: consider the poisson or negative-binomial family (--family).":
            looks_counted and not any(((row < 0) | (row % 1 > 0)).any() for row in panel.values),
    }  # fmt: skip
    return [note for note, holds in conditions.items() if holds]


def _sourceless_nodes(smoother: Smoother) -> list[str]:
    """A network term of zero can be far from all the others, and then a few nodes decide the coefficient.

    This takes one scoring step towards a model in which those nodes have an intercept of their own.
    """
    problem, values, layout = smoother.problem, smoother.values, smoother.problem.layout
    if layout.additive or problem.noise.is_given or "node_intercept" in problem.effects:
        return []
    for name, network in problem.panel.networks.items():
        alone = np.diff(network.matrices[-1].indptr) == 0
        if f"{name}_lag1" not in layout.names or not 1e-3 < alone.mean() < 0.5:
            continue
        k, cells = layout.names.index(f"{name}_lag1"), problem.cells_with(values)
        predictor = predictor_moments(cells, *smoother.columns).mean
        terms = cell_terms(
            problem.family.density(values), cells.response, predictor, noises.variances(values, problem.nodes)
        )
        cross = np.einsum("tkn,tn->k", cells.design[..., alone], terms.weight[:, alone])
        covariance = problem.scaling.basis[k] @ np.linalg.pinv(total := smoother.rows.information.sum(axis=0))
        information = terms.weight[:, alone].sum() - cross @ np.linalg.lstsq(total, cross)[0]
        if information <= 0:
            continue
        score, pull, variance = terms.score[:, alone].sum(), covariance @ cross, covariance @ problem.scaling.basis[k]
        change, widened = -pull * score / information, variance + pull**2 / information
        found = problem.linear_coefficients(smoother.conditional.mean)[:, k].mean()
        is_moved = score**2 > _CLEAR_MISFIT**2 * information and abs(change) > _LARGE_CHANGE * abs(found)
        loses_its_sign = found**2 / variance > _CLEAR_SIGN**2 > (found + change) ** 2 / widened
        if is_moved or (loses_its_sign and widened > _MUCH_WIDER**2 * variance):
            return [
                f"Nodes with no sources ({listing(problem.panel.nodes[alone])}) have a network term of zero, and they "
                f"pull {name}_lag1 from roughly {found + change:.2g} ± {widened**0.5:.1g} to {found:.2g}. Exclude them "
                "(--exclude), give them sources (--undirected), or give the nodes their own intercepts "
                "(--node-effects intercept)."
            ]
    return []
