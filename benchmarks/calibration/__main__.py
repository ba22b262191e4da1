import argparse
import sys
import time

from benchmarks.calibration import cases
from benchmarks.calibration.ranks import judge
from spillover.inference.executors import executor_for


def main():
    parser = argparse.ArgumentParser("make calibrate", description="Simulation-based calibration.")
    parser.add_argument("names", nargs="*", help=f"cases, or their beginnings: {', '.join(cases.CASES)}")
    parser.add_argument("--runs", type=int, help="simulated panels a case; by default 100 to 400")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1, help="local processes")
    parser.add_argument("--scheduler", help="a Dask scheduler, whose workers can import this folder")
    options, surprises = parser.parse_args(), []
    if not (names := [name for name in cases.CASES if name.startswith(tuple(options.names or [""]))]):
        parser.error(f"no case begins with {' or '.join(options.names)}")
    print("| case | runs | p | 90% intervals cover | furthest from uniform | fits that warned | seconds |")
    with executor_for(options.jobs, options.scheduler) as executor:
        for name in names:
            started, (ranks, warned) = time.perf_counter(), cases.run(name, options.runs, options.seed, executor)
            found = judge(ranks)
            print(
                f"| `{name}` | {len(ranks)} | {found.p_value:.2g} | {found.coverage:.0%} | {found.worst}: "
                f"{found.worst_coverage:.0%} | {warned.mean():.0%} | {time.perf_counter() - started:.0f} |",
                flush=True,
            )
            surprises += [name] * (cases.CASES[name].expected == ("wrong" if found.is_calibrated else "exact"))
    if surprises:
        sys.exit(f"An exact method failed, or a planted error passed: {', '.join(surprises)}")


if __name__ == "__main__":
    main()
