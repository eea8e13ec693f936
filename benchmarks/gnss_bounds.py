"""Errors and bounds with the fixes' errors taken as white, and with the default model.

python benchmarks/gnss_bounds.py [--data ../shared/data] [--only city simulated ...]
"""

import argparse
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from gekf_jax import Settings, monte_carlo, navigate, scenario, setup, simulate, tune
from gekf_jax.logs import load_config, read_recording
from gekf_jax.navigation import compare
from gekf_jax.records import Recording
from gekf_jax.simulation import Scenario

ROOT = Path(__file__).parents[1]
CASES = ("city", "highway", "drive", "flight", "simulated", "study", "recovery")


def both(name: str, logs: Recording, settings: Settings, outages: tuple = ()) -> None:
    for model, correlated in [("white", False), ("default", True)]:
        solution = navigate(
            logs,
            settings.replace(gnss={"correlated": correlated}, faults="ignore"),
            outages=outages,
        )
        text = f"{name:28}{model:9}"
        if outages:
            worst = max(o.horizontal / o.horizontal_sigma for o in solution.outages)
            text += f"outages {solution.outage_score:.2f} m, at most {worst:.1f} sigma"
        elif logs.reference is not None:
            errors = compare(solution, logs.reference)
            error, sigma = errors.error["position"], errors.sigma["position"]
            rms, inside = (
                np.sqrt(np.mean(error**2, axis=0)),
                np.mean(abs(error) < 3 * sigma, axis=0),
            )
            text += (
                f"level {np.hypot(*rms[:2]):.2f} m, median sigma "
                f"{np.median(np.hypot(*sigma[:, :2].T)):.2f} m; height {rms[2]:.2f} m; within 3 "
                f"sigma {', '.join(f'{share:.1%}' for share in inside)}"
            )
        print(text, flush=True)


def recorded(folder: Path, reference: str) -> Recording:
    return read_recording(folder / "imu.csv", folder / "gnss.csv", reference=folder / reference)


def drive(folder: Path) -> None:
    """With the configuration that the manual gives for it."""
    page = (ROOT / "docs" / "your-own-log.md").read_text()
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "drive.toml"
        path.write_text(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0])
        config = load_config(path)
    logs = read_recording(folder / "imu_1934.csv", folder / "gnss_1934_sf.pos", config)
    for kind in ("car", "free"):
        settings = config.settings().replace(vehicle={"kind": kind})
        both(f"drive, {kind}", logs, settings, tuple((at, 15) for at in range(300, 481, 45)))


def car(white: float, slow: float | None) -> Scenario:
    usual = scenario("car")
    gnss = replace(usual.gnss, position_sigma=white, slow_sigma=slow, slow_time=60, outages=())
    return replace(usual, gnss=gnss, vehicle="free")


def simulated() -> None:
    for name, receiver, stated in [
        ("white", car(1.5, None), 1),
        ("white, stated twice over", car(1.5, None), 2),
        ("white and slow", car(0.5, 1.5), 1),
    ]:
        run = simulate(receiver)
        gnss = replace(run.gnss, position_sigma=stated * run.gnss.position_sigma)
        settings = receiver.settings().replace(
            gnss=replace(Settings().gnss, lever_arm=receiver.gnss.lever_arm)
        )
        both(name, Recording(run.imu, gnss, reference=run.truth), settings)


def study() -> None:
    slow = car(0.5, 1.5)
    told = slow.settings().replace(standstill={"detect": False})
    nees = monte_carlo(slow, navigator=told, runs=128).filters["gekf"].nees
    print(
        f"128 runs: NEES {nees.mean.min():.1f} to {nees.mean.max():.1f} on {nees.dof[-1]:.0f}, "
        f"inside its bounds {nees.inside.mean():.0%} of the time"
    )


def recovery() -> None:
    """Fit both parts to four drives with a reference, from the default settings."""
    receiver = replace(car(0.5, 1.5), imu_rate=25)
    runs = [simulate(receiver, seed) for seed in range(4)]
    fit = tune([Recording(run.imu, run.gnss, reference=run.truth) for run in runs])
    stated = runs[0].gnss.position_sigma[0, 0]
    for name, p in fit.parameters.items():
        if name.startswith(("gnss.position_white", "gnss.position_slow")):
            scale, unit = (1, "s") if name.endswith("time") else (stated, "m")
            value, lower, upper = (scale * x for x in (p.value, p.lower, p.upper))
            print(f"{name}: {value:.2f} {unit}, within {lower:.2f} to {upper:.2f}")
    print(*fit.warnings, sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    options = parser.parse_args()
    setup(cache="~/.cache/gekf_jax")
    simulations = {"simulated": simulated, "study": study, "recovery": recovery}
    for name in options.only:
        folder = options.data / name
        if name in simulations:
            simulations[name]()
        elif not folder.is_dir():
            print(f"{name}: no recording in {folder}")
        elif name == "drive":
            drive(folder)
        elif name == "flight":
            outages = tuple((at, 10) for at in range(225, 540, 30))
            both(name, recorded(folder, "onboard.csv"), Settings(), outages)
        else:
            kind = "car" if name == "city" else "free"
            both(name, recorded(folder, "truth.csv"), Settings().replace(vehicle={"kind": kind}))


if __name__ == "__main__":
    main()
