import os
import platform
import sys
import warnings

from benchmarks import (
    answers,
    breaks,
    checks,
    counterfactuals,
    filtering,
    forecasts,
    latent,
    panels,
    sampling,
    shocks,
    simultaneous,
    sizes,
    spatial,
    spatial_sensitivity,
    startup,
    switching,
    updates,
    verdicts,
)

BENCHMARKS = {
    "evidence": filtering.evidence,
    "scale": filtering.scale,
    "adjusted-scale": lambda: filtering.scale("adjusted", most_gigabytes=4),
    "sizes": sizes.both,
    "filter-coverage": updates.coverage,
    "update-step": updates.step,
    "update-cost": updates.cost,
    "help": startup.help_screen,
    "overhead-nuts": lambda: startup.overhead("nuts", target=2.5),
    "overhead-filter": lambda: startup.overhead("filter", target=2),
    "demo": startup.demo,
    "gaussian-20": lambda: sampling.gaussian(20, target=20),
    "gaussian-500": lambda: sampling.gaussian(500, target=200),
    "chicago": sampling.poisson,
    "gradients": sampling.gradients,
    "answer-gaussian": answers.gaussian,
    "answer-poisson": lambda: answers.counts("poisson"),
    "answer-negative-binomial": lambda: answers.counts("negative-binomial"),
    "statespace": sampling.statespace,
    "breaks-speed": breaks.speed,
    "breaks-gaussian": lambda: breaks.study("gaussian"),
    "breaks-poisson": lambda: breaks.study("poisson"),
    "latent-speed": latent.speed,
    "latent-recovery": latent.recovery,
    "latent-scale": latent.scale,
    "latent-chickenpox": latent.chickenpox,
    "switch-recovery": switching.recovery,
    "switch-rewiring": switching.rewiring,
    "switch-scale": switching.scale,
    "switch-placebos": switching.placebos,
    "switch-maps": switching.real_maps,
    "auto": forecasts.auto,
    "auto-peers": panels.against_peers,
    "auto-scale": panels.scale,
    "auto-sparse": panels.sparse_counts,
    "table-5": forecasts.table_5,
    "hhh4": forecasts.against_hhh4,
    "false-alarms": checks.false_alarms,
    "false-claims": lambda: verdicts.worlds(0.0),
    "true-claims": lambda: verdicts.worlds(verdicts.SPILLOVER),
    "true-changes": verdicts.change,
    "missing": verdicts.missing,
    "true-maps": verdicts.true_maps,
    "placebos": verdicts.placebos,
    "adjusted-nuts": verdicts.by_nuts,
    "verdict-time": verdicts.time_on_chicago,
    "spatial-table-1": spatial.table_1,
    "spatial-ensemble": lambda: spatial.table_1_sampled("ensemble", 10_000, runs=(20, 20, 2, 2)),
    "spatial-variational": lambda: spatial.table_1_sampled("variational", 1000, runs=5),
    "spatial-default": spatial.default,
    "spatial-speed": spatial.speed,
    "spatial-sensitivity": spatial_sensitivity.sensitivity,
    "spatial-banks": spatial.banks,
    "impulse-scale": shocks.scale,
    "study": shocks.study,
    "sgdlm-row": simultaneous.row,
    "sgdlm-forecast": simultaneous.forecast,
    "sgdlm-scale": simultaneous.scale,
    "real-placebos": counterfactuals.real,
    "coverage": counterfactuals.simulated,
    "counterfactual-speed": counterfactuals.speed,
}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"No benchmark {', '.join(unknown)}. Choose from {', '.join(BENCHMARKS)}.")
warnings.simplefilter("ignore")
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n{name}")
    for line in BENCHMARKS[name]():
        print(f"  {line}", flush=True)
