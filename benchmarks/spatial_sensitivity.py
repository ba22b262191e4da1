"""The sensitivity study of Liu, Caporin and Paterlini, *Estimating time-varying networks with a state-space model*:
its Tables 2 to 5, the ensemble sizes of its Figure 5, and the norms of its Figure 3. Errors are mean squared errors of
W, times 10^5."""

import time
from itertools import product
from typing import NamedTuple

import numpy as np

import spillover as sp
from spillover.filters.walks import ensemble, gaussian, particle, variational
from spillover.models.spatial.empirical_bayes import learn

NODES, WEIGHT, PERTURBATION_SD = 10, 0.05, 0.01
TRUE_CORRELATIONS = (0.0, 0.05)
ASSUMED_CORRELATIONS = (0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3)
STATE_SDS = (0.001, 0.0005)
PRIOR = {"prior_mean": 0.1, "prior_sd": 0.1}  # of a first weight, in Tables 4 and 5 and Figure 5
M1_ROWS, SCORED_ROWS = 5000, 1000  # M1 is scored on the last time steps, when it has forgotten its prior
M2_ROWS = 500  # of Table 4
ITERATIONS = 100  # of variational SMC's ascent; the paper's section 4 has 200
TUNING_PARTICLES = 10  # in that ascent, except where Table 5 varies them
FINAL_PARTICLES = 1000  # in the run with the tuned proposal; the paper's section 3 has 10,000
ENSEMBLE_SIZES = (100, 200, 300, 400, 500, 1000)
BEST_CORRELATIONS = {1: 0.1, 2: 0.0}  # for each order K of M1, from Table 2


class VariationalErrors(NamedTuple):
    """Averaged over all time steps, since the method is offline."""

    mean: float  # of the particles' weighted mean at each time step
    path: float  # of one final particle's line of ancestors, averaged over the final particles


def simulated(rows, correlation, seed):
    """The paper's Algorithm 3: the panel, and the true W at each time."""
    rng = np.random.default_rng(seed)
    identity = np.eye(NODES)
    weights = rng.normal(WEIGHT, PERTURBATION_SD, (rows, NODES, NODES)) * (1 - identity)
    noise = rng.standard_normal((rows, NODES)) @ np.linalg.cholesky(correlation + (1 - correlation) * identity).T
    return sp.Panel(np.linalg.solve(identity - weights, noise[..., None])[..., 0]), weights


def state_space(panel, correlation, **options):
    """With every hyperparameter given, and independent weights, as in the paper."""
    noise = {"noise": "equicorrelated", "correlation": correlation} if correlation else {}
    model = sp.SpatialWeights(noise_sd=1, center=False, reciprocity=0, sparse=False, **noise, **options)
    return learn(model, panel, model.gaussian_method).space


def squared_errors(space, means, truth):
    """At each time, over all the entries of W."""
    weights = space.layout.states(np.reshape(means, (len(truth), -1))) * (1 - np.eye(NODES))
    return 1e5 * np.mean((weights - truth) ** 2, axis=(1, 2))


def filtered_errors(panel, truth, correlation, **options):
    space = state_space(panel, correlation, **options)
    return squared_errors(space, [belief.mean.copy() for belief, _ in space.filtered()], truth)


def smoothed_errors(panel, truth, correlation, **options):
    space = state_space(panel, correlation, **options)
    return squared_errors(space, gaussian.smooth(space.walk, [update for _, update in space.filtered()]).means, truth)


def _line(errors, correlations):
    """From (run, correlation) errors."""
    means = np.mean(errors, axis=0)
    return f"{' '.join(f'{each:4.0f}' for each in means)}; best at c = {correlations[means.argmin()]}"


def tables_2_and_3(runs):
    """M1's Gaussian filters, over the last 1,000 of 5,000 time steps."""
    yield f"Tables 2 and 3, at c = {ASSUMED_CORRELATIONS}"
    for correlation in TRUE_CORRELATIONS:
        panels = [simulated(M1_ROWS, correlation, seed) for seed in range(runs)]
        for order, prior_sd, state_sd in product((1, 2), (0.1, 0.01), STATE_SDS):
            options = {"order": order, "prior_mean": 0.2, "prior_sd": prior_sd, "state_sd": state_sd}
            errors = [
                [filtered_errors(*each, assumed, **options)[-SCORED_ROWS:].mean() for assumed in ASSUMED_CORRELATIONS]
                for each in panels
            ]
            setting = f"true c = {correlation}, K = {order}, prior_sd = {prior_sd}, state_sd = {state_sd}"
            yield f"{setting}: {_line(errors, ASSUMED_CORRELATIONS)}"


def ensemble_error(space, truth, size, seed):
    steps = ensemble.run(space.walk, space.errors, len(truth), size, np.random.default_rng([seed, size]))
    return squared_errors(space, [members.mean(axis=0) for members, _ in steps], truth)[-SCORED_ROWS:].mean()


def ensemble_sizes(runs):
    """Section 4.1.2, beside the Gaussian filter of the same model on the same panels."""
    yield f"Mean ± standard error of {runs} panels"
    panels = [simulated(M1_ROWS, 0.0, seed) for seed in range(runs)]
    for order, correlation in BEST_CORRELATIONS.items():
        options = {"order": order, "state_sd": 0.001, **PRIOR}
        spaces = [(state_space(panel, correlation, **options), truth) for panel, truth in panels]
        for size in ENSEMBLE_SIZES:
            started = time.process_time()
            errors = [ensemble_error(*each, size, seed) for seed, each in enumerate(spaces)]
            yield f"K = {order}, {size} members: {_mean_and_cost(errors, started)}"
        started = time.process_time()
        errors = [filtered_errors(*each, correlation, **options)[-SCORED_ROWS:].mean() for each in panels]
        yield f"K = {order}, Gaussian filter: {_mean_and_cost(errors, started)}"


def _mean_and_cost(errors, started):
    seconds = (time.process_time() - started) / len(errors)
    return f"{np.mean(errors):.0f} ± {np.std(errors, ddof=1) / len(errors) ** 0.5:.0f}, {seconds:.1f} CPU s a panel"


def variational_errors(panel, truth, correlation, state_sd, seed, particles=TUNING_PARTICLES):
    """`SpatialWeights` always tunes with ten particles and keeps no paths, so this calls the filter itself."""
    space = state_space(panel, correlation, state_sd=state_sd, **PRIOR)
    rng = np.random.default_rng([seed, particles])
    rows, width = len(truth), space.values.state_sd / space.values.prior_sd
    proposal, _ = variational.tune(space.walk, space.scored, rows, width, particles, ITERATIONS, rng)
    steps = particle.run(space.walk, space.log_likelihood, rows, FINAL_PARTICLES, rng, proposal)
    means, path_totals = [], np.zeros(FINAL_PARTICLES)
    for step, weights in zip(steps, truth, strict=True):
        means.append(step.weights.normalised @ step.particles)
        errors = squared_errors(space, step.particles, np.broadcast_to(weights, (FINAL_PARTICLES, NODES, NODES)))
        path_totals = (path_totals + errors)[step.survivors]
    return VariationalErrors(squared_errors(space, means, truth).mean(), path_totals.mean() / rows)


def walk_variance(state_sd, rows):
    """What one random-walk path adds to the error: t state_sd^2 at time t, in each entry off the diagonal."""
    return 1e5 * (1 - 1 / NODES) * state_sd**2 * (rows + 1) / 2


def table_4(runs):
    """M2 by variational SMC, and on the same panels by the likelihood filter's smoother, which draws nothing."""
    started = time.process_time()
    correlations = ASSUMED_CORRELATIONS[:5]
    yield f"Table 4, at c = {correlations}; panels: {runs}"
    for correlation, state_sd in product(TRUE_CORRELATIONS, STATE_SDS):
        panels = [simulated(M2_ROWS, correlation, seed) for seed in range(runs)]
        sampled = [
            [variational_errors(*each, assumed, state_sd, seed) for assumed in correlations]
            for seed, each in enumerate(panels)
        ]
        smoothed = [
            [smoothed_errors(*each, assumed, state_sd=state_sd, **PRIOR).mean() for assumed in correlations]
            for each in panels
        ]
        yield f"true c = {correlation}, state_sd = {state_sd}"
        yield f"  variational, mean: {_line([[each.mean for each in run] for run in sampled], correlations)}"
        yield f"  variational, path: {_line([[each.path for each in run] for run in sampled], correlations)}"
        yield f"  smoother:          {_line(smoothed, correlations)}"
        yield f"  variance of one random-walk path: {walk_variance(state_sd, M2_ROWS):.1f}"
    yield f"{time.process_time() - started:.0f} CPU seconds in all"


def table_5(runs):
    yield "Table 5"
    state_sd = 0.001
    for particles, rows in product((10, 100), (100, 500, 1000)):
        started = time.process_time()
        found = [
            variational_errors(*simulated(rows, 0.0, seed), 0.0, state_sd, seed, particles) for seed in range(runs)
        ]
        error, seconds = np.mean([each.mean for each in found]), (time.process_time() - started) / runs
        yield (
            f"{particles} particles, T = {rows}: {error:.0f}, {seconds:.0f} CPU s; "
            f"variance of one random-walk path: {walk_variance(state_sd, rows):.1f}"
        )


def norms(runs):
    """The mean Frobenius norm of the filtered W after time 200, in the patterned scenario with Table 1's settings."""
    model = sp.SpatialWeights(state_sd=1e-3, noise_sd=1, prior_mean=1 / NODES, prior_sd=1 / NODES, center=False)
    simulations = [sp.simulate_spatial(NODES, scenario="patterned", seed=seed) for seed in range(runs)]
    yield f"Frobenius norm, true: {np.mean([np.linalg.norm(each.weights, axis=(1, 2)) for each in simulations]):.2f}"
    for method in ("kalman", "extended", "likelihood"):
        fits = [sp.fit(model, each.panel, method=method, seed=1, progress=False) for each in simulations]
        found = [sp.LearnedNetwork(fit, filtered=True).frobenius_norm().iloc[200:] for fit in fits]
        yield f"Frobenius norm, {method}: {np.mean(found):.2f}"


def sensitivity():
    started = time.process_time()
    yield from tables_2_and_3(runs=2)
    yield from table_5(runs=1)
    yield from norms(runs=5)
    yield f"{time.process_time() - started:.0f} CPU seconds in all"


if __name__ == "__main__":
    for line in sensitivity():
        print(line, flush=True)
