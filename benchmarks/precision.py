"""Mixed precision against float64 on the same draws: python -m benchmarks.precision."""

import argparse

import numpy as np

import gekf_jax as gekf

SCENARIOS = ("paper", "paper-misaligned", "car", "drone")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=SCENARIOS)
    parser.add_argument("--runs", type=int, default=64)
    parser.add_argument("--frame", default="ecef")
    parser.add_argument("--navigator", action="store_true")
    parser.add_argument("--cache", help="a folder for compiled programs")
    options = parser.parse_args()
    gekf.setup(cache=options.cache)
    choices = {"runs": options.runs, "frame": options.frame, "navigator": options.navigator}
    print("| Scenario | Failed runs | Mean NEES, float64 | Mixed | Largest gap at any time |")
    print("| --- " * 5 + "|")
    for name in options.scenarios:
        double, mixed = (
            gekf.monte_carlo(gekf.scenario(name), precision=precision, **choices).filters["gekf"]
            for precision in ("double", "mixed")
        )
        gap = np.abs(mixed.nees.mean / double.nees.mean - 1).max()
        means = f"{double.nees.mean.mean():.3f} | {mixed.nees.mean.mean():.3f}"
        print(f"| {name} | {mixed.failed_runs} | {means} | {gap:.2%} |", flush=True)


if __name__ == "__main__":
    main()
