"""What requirements add to the time of a study, in interleaved turns.

python -m benchmarks.requirements [--turns 7]
"""

import argparse
import statistics
import time
from dataclasses import replace

import gekf_jax as gekf
from gekf_jax.simulation import Requirement, Scenario

_RUNS = 512
AT_TIMES = (Requirement("horizontal", 2, when=100.35), Requirement("heading", 0.01))
OVER_SPANS = (
    Requirement("horizontal", 2, when=(10, 300)),
    Requirement("heading", 0.01, when=(60, 300)),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--turns", type=int, default=7)
    turns = parser.parse_args().turns
    gekf.setup(cores=2)
    for name, navigator in (("paper", False), ("car", True)):
        plain = replace(gekf.scenario(name), duration=300)
        cases = [replace(plain, requirements=own) for own in ((), AT_TIMES, OVER_SPANS)]
        seconds = []
        for _ in range(turns + 1):
            seconds.append([_time(scenario, navigator) for scenario in cases])
        for index, kind in ((1, "at times"), (2, "over spans")):
            ratios = [turn[index] / turn[0] for turn in seconds[1:]]  # the first turn compiles
            print(
                f"{name}, two requirements {kind}: {statistics.median(ratios):.3f} "
                f"({min(ratios):.3f} to {max(ratios):.3f})",
                flush=True,
            )


def _time(scenario: Scenario, navigator: bool) -> float:
    began = time.perf_counter()
    gekf.monte_carlo(scenario, runs=_RUNS, navigator=navigator)
    return time.perf_counter() - began


if __name__ == "__main__":
    main()
