"""The sensitivity study of Liu, Caporin and Paterlini, *Estimating time-varying networks with a state-space model*:
its Tables 2 to 5, and the norms of its Figure 3. Errors are those of the mean of W, times 10^5."""

import time
from itertools import product

import numpy as np

import spillover as sp
from spillover.filters.walks import gaussian, particle, variational
from spillover.models.spatial.empirical_bayes import learn

NODES, WEIGHT, PERTURBATION_SD = 10, 0.05, 0.01
TRUE_CORRELATIONS = (0.0, 0.05)
ASSUMED_CORRELATIONS = (0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3)
STATE_SDS = (0.001, 0.0005)
ITERATIONS, FINAL_PARTICLES = 100, 1000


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
        panels = [simulated(5000, correlation, seed) for seed in range(runs)]
        for order, prior_sd, state_sd in product((1, 2), (0.1, 0.01), STATE_SDS):
            options = {"order": order, "prior_mean": 0.2, "prior_sd": prior_sd, "state_sd": state_sd}
            errors = [
                [filtered_errors(*each, assumed, **options)[-1000:].mean() for assumed in ASSUMED_CORRELATIONS]
                for each in panels
            ]
            setting = f"true c = {correlation}, K = {order}, prior_sd = {prior_sd}, state_sd = {state_sd}"
            yield f"{setting}: {_line(errors, ASSUMED_CORRELATIONS)}"


def table_4(runs):
    """M2 by the likelihood filter and its smoother, which like the paper's variational SMC sees all the data."""
    correlations = ASSUMED_CORRELATIONS[:5]
    yield f"Table 4, at c = {correlations}"
    for correlation, state_sd in product(TRUE_CORRELATIONS, STATE_SDS):
        panels = [simulated(500, correlation, seed) for seed in range(runs)]
        options = {"prior_mean": 0.1, "prior_sd": 0.1, "state_sd": state_sd}
        errors = [[smoothed_errors(*each, assumed, **options).mean() for assumed in correlations] for each in panels]
        yield f"true c = {correlation}, state_sd = {state_sd}: {_line(errors, correlations)}"


def variational_error(rows, particles, seed):
    """Over all steps, since the method is offline. `SpatialWeights` always tunes with ten particles, so this calls the
    filter itself."""
    panel, truth = simulated(rows, 0.0, seed)
    space = state_space(panel, 0.0, prior_mean=0.1, prior_sd=0.1, state_sd=0.001)
    rng = np.random.default_rng([seed, particles])
    width = space.values.state_sd / space.values.prior_sd
    proposal, _ = variational.tune(space.walk, space.scored, rows, width, particles, ITERATIONS, rng)
    steps = particle.run(space.walk, space.log_likelihood, rows, FINAL_PARTICLES, rng, proposal)
    return squared_errors(space, [step.weights.normalised @ step.particles for step in steps], truth).mean()


def table_5(runs):
    yield "Table 5"
    for particles, rows in product((10, 100), (100, 500, 1000)):
        started = time.process_time()
        error = np.mean([variational_error(rows, particles, seed) for seed in range(runs)])
        yield f"{particles} particles, T = {rows}: {error:.0f}, {(time.process_time() - started) / runs:.0f} CPU s"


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
    yield from table_4(runs=20)
    yield from table_5(runs=1)
    yield from norms(runs=5)
    yield f"{time.process_time() - started:.0f} CPU seconds in all"


if __name__ == "__main__":
    for line in sensitivity():
        print(line, flush=True)
