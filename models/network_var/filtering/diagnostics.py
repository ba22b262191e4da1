"""Diagnostics of a fitted network VAR: notes and warnings on its data, the probability that each coefficient moves, and
its sensitivity to the priors."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logsumexp

from spillover.data.errors import counted, listing
from spillover.filters.gaussian import kalman, messages
from spillover.filters.likelihoods.densities import density_terms
from spillover.models.network_var.design.state_space import StateSpace
from spillover.models.network_var.filtering import spillover_checks
from spillover.models.network_var.filtering.empirical_bayes import Blocks
from spillover.models.network_var.filtering.filter import Smoother
from spillover.models.parts.evolutions import drift_prior
from spillover.models.selection.variables import scales_of

_MOST_LOST = 0.5  # the share of observations left unmodelled from which a note becomes a warning
_GRID = np.linspace(-9, 6, 61)  # log innovation sds about the prior's scale, which hold over 99% of its mass

# When nodes without sources earn a warning. The bars are high, so that it is rare where the model is right.
_FEWEST_ALONE = 1e-3  # their share of the nodes, below which the test is skipped
_CLEAR_MISFIT = 4.0  # the z score of an intercept of their own
_LARGE_CHANGE = 0.25  # the relative change that it would make in the network coefficient
_CLEAR_SIGN = 1.645  # the z score at which a 90% interval excludes zero
_MUCH_WIDER = 2.0  # the factor by which that intercept would widen the interval


def notes_and_warnings(smoother: Smoother, cells_used: int) -> tuple[list[str], list[str]]:
    """Notes and warnings."""
    space = smoother.space
    notes, warnings = spillover_checks.notes_and_warnings(smoother)
    notes = _notes(space) + notes
    warnings += _sourceless_nodes(smoother)
    observed = int((~np.isnan(space.panel.values[space.design.first_step :])).sum())
    cells_used -= int((space.used & np.isnan(space.panel.values[space.start :])).sum())  # pseudo-observations
    if lost := observed - cells_used:
        remark = (
            f"{counted(lost, 'observation')} served only as lags, for want of a covariate or "
            "of a network known by then."
        )
        if lost > _MOST_LOST * observed:
            warnings.append(f"{remark} That is most of them: check that the covariates and networks cover all times.")
        else:
            notes.append(remark)
    return notes, warnings


def _on_variables(space: StateSpace) -> str:
    panel = space.panel
    if not panel.variables:
        return ""
    first, second = panel.variables[:2]
    note = (
        f"A coefficient's brackets name the variable that it explains: in a name such as own_{second}_lag1[{first}], a "
        f"node's last {second} explains its {first}. The errors of different variables are taken to be independent, so "
        "one moves another only from the next time step."
    )
    if ((scales := scales_of(panel)) == 1).all():
        return note
    sizes = ", ".join(f"{name} {scale:.3g}" for name, scale in zip(panel.variables, scales, strict=True))
    return (
        f"{note} The coefficients are in the variables' own units. The noise, the common shocks and the node effects "
        f"are in units of each variable's typical error: {sizes}."
    )


def _notes(space: StateSpace) -> list[str]:
    panel, model, noise = space.panel, space.model, space.noise
    looks_counted = space.family.is_continuous and panel.transform.is_identity
    counted_variables = [
        name
        for name, each in zip(panel.variables, panel._by_variable(), strict=False)
        if space.family.is_continuous and each.transform.kind == "none" and each._own_screening.are_counts
    ]
    conditions = {
        "A missing lag was replaced by its expectation under a linear approximation of the model, which the intervals "
        "take as known.":
            space.design.node_terms and np.isnan(panel.values[:-1]).any(),
        "The determinant of the noise along the network is approximate, and so is the log evidence.":
            not space.whitening.is_exact,
        space.design.lag_transform.note: True,
        "A network has no edges, so its coefficients are only their prior.":
            any(not any(each.nnz for each in network.matrices) for network in panel.networks.values()),
        "Constant, straight or copied series were given the typical noise variance, not one of their own.":
            noise.by_node and not noise.by_time and panel._noiseless.any(),
        "The panel's noise covariance was not used; `noise=\"given\"` uses it.":
            panel.noise_covariance is not None and not noise.is_given,
        "The groups were not used; `by_group` names the terms that differ by them.":
            panel.groups is not None and not model.by_group,
        "The nodes share the coefficients, so these refer to the standardised series.":
            panel.transform.centre is not None,
        "The slopes are centred, so the intercept's state_sd and its probability of moving refer to the prediction at "
        "the regressors' means.":
            model.center,
        _on_variables(space): True,
        space.observation.note: True,
        "The data look like counts: consider the poisson or negative-binomial family (`family`).":
            looks_counted and not any(((y < 0) | (y % 1 > 0)).any() for y in panel.values),
        f"The values of {listing(counted_variables)} look like counts, and were modelled as continuous, since one "
        "model has one family.":
            counted_variables,
    }  # fmt: skip
    return [note for note, holds in conditions.items() if note and holds]


def _sourceless_nodes(smoother: Smoother) -> list[str]:
    """A network term of zero can be far from all the others, and then a few nodes decide the coefficient.

    This takes one scoring step towards a model in which those nodes have an intercept of their own.
    """
    space, design = smoother.space, smoother.space.design
    if not design.link.is_linear or space.noise.is_given or "node_intercept" in space.effects:
        return []
    for name, network in space.panel.networks.items():
        alone = np.diff(network.matrices[-1].indptr) == 0
        if f"{name}_lag1" not in design.names or not _FEWEST_ALONE < alone.mean() < 0.5:
            continue
        k = design.names.index(f"{name}_lag1")
        data = space.data_with(smoother.values)
        density = space.observation.density(smoother.values)
        terms = density_terms(density, data.response, smoother.predictor().mean, smoother.variance)
        cross = np.einsum("tkn,tn->k", data.design[..., alone], terms.weight[:, alone])
        total = smoother.quadratic.information.sum(axis=0)
        information = terms.weight[:, alone].sum() - cross @ np.linalg.lstsq(total, cross)[0]
        if information <= 0:
            continue
        covariance = space.scaling.basis[k] @ np.linalg.pinv(total)
        variance = covariance @ space.scaling.basis[k]
        score = terms.score[:, alone].sum()
        shift = covariance @ cross
        change = -shift * score / information
        widened = variance + shift**2 / information
        found = space.linear_coefficients(smoother.conditional.mean)[:, k].mean()
        is_moved = score**2 > _CLEAR_MISFIT**2 * information and abs(change) > _LARGE_CHANGE * abs(found)
        loses_its_sign = found**2 / variance > _CLEAR_SIGN**2 > (found + change) ** 2 / widened
        if is_moved or (loses_its_sign and widened > _MUCH_WIDER**2 * variance):
            return [
                f"Nodes with no sources ({listing(space.panel.nodes[alone])}) have a network term of zero, and they "
                f"pull {name}_lag1 from roughly {found + change:.2g} ± {widened**0.5:.1g} to {found:.2g}. Exclude them "
                "(`exclude`), give them sources (`undirected`), or give the nodes their own intercepts "
                '(`node_effects=["intercept"]`).'
            ]
    return []


def probability_of_moving(smoother: Smoother) -> np.ndarray:
    return expit(log_odds_of_moving(smoother, smoother.space.design.moves))


def log_odds_of_moving(smoother: Smoother, is_asked: np.ndarray) -> np.ndarray:
    """The log Bayes factor for an innovation sd above 0, for the (K,) coefficients that are asked about. The other
    hyperparameters are held at their estimates.

    The alternative is the random walk's default prior, whatever the evolution: a shrinkage prior has so much
    mass near zero that it could hardly ever lose to zero. NaN where the sd was not learned, and where breaks are
    counted instead.
    """
    space, values = smoother.space, smoother.values
    log_odds = np.full(len(space.design.columns), np.nan)
    parameter = space.parameters.get("state_sd")
    if parameter is None or not parameter.is_free or parameter.name in space.states.sampled_apart:
        return log_odds

    def log_likelihood(index: int, sd: float) -> float:
        state_sd = values.state_sd.copy()
        state_sd[index] = sd
        return messages.log_normaliser(*smoother.lifted, smoother.dynamics_at(values._replace(state_sd=state_sd)))

    for index, column in enumerate(np.flatnonzero(space.design.moves)):
        if not is_asked[column]:
            continue
        prior = drift_prior(space.scaling.unit / space.scaling.scale[column])
        grid = prior.typical() * np.exp(_GRID)
        log_weights = prior.log_density(grid) + np.log(grid)
        moving = logsumexp(log_weights + [log_likelihood(index, sd) for sd in grid]) - logsumexp(log_weights)
        log_odds[column] = moving - log_likelihood(index, 0.0)
    return log_odds


def prior_sensitivity(smoother: Smoother) -> dict[str, float]:
    """How far each coefficient's path and each parameter of the noise moves, in posterior sds, when every prior
    counts twice. The likelihood is its quadratic approximation, and the hyperparameters are at their modes."""
    space = smoother.space
    blocks = Blocks(smoother)
    chosen = [blocks.drift(), blocks.shape()] if space.shapes else [blocks.drift()]
    modes = [(block.mode(), replace(block, prior_weight=2.0).mode()) for block in chosen]
    reported = ["noise_sd", *(each.name for each in space.shapes)]
    shifts: dict[str, float] = {}
    for block, (mode, doubled) in zip(chosen, modes, strict=True):
        moved = replace(block, values=mode).distances(doubled)
        shifts |= {name: moved[name] for name in reported if name in moved}
    once, twice = (replace(smoother, values=each) for each in modes[0])
    tighter = twice.dynamics._replace(covariance=twice.dynamics.covariance / 2)
    before = space.marginals(once.conditional)
    after = space.linear_coefficients(kalman.solve(*twice.lifted, tighter).smoothed.mean)
    distance = np.sqrt(np.mean(((after - before.mean) / before.sd) ** 2, axis=0))
    return dict(zip(space.design.names, map(float, distance), strict=True)) | shifts
