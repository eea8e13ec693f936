"""Loose against tight coupling, and fitted against learned noise, on a drive through a city.

    python -m benchmarks.city FOLDER [--out DIR] [--fit-only]

FOLDER holds imu.csv, gnss.csv, satellites.csv and truth.csv. Every fit sees the first half of the
log and never the truth. The forward filter then runs through the whole log, and its second half is
scored. Each fit is kept in DIR, and is made again only if it is missing there.
"""

import argparse
import dataclasses
import operator
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from gekf_jax import Recording, Settings, navigate, setup, tune
from gekf_jax.logs import Config, dump_config, load_config, read_recording, save_noise_models
from gekf_jax.navigation import compare
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.sensors import sky

LOOSE = Settings().replace(vehicle={"kind": "car"})
# No fix is applied here, and leaving their model out lets all the fits share their programs.
TIGHT = LOOSE.replace(gnss={"correlated": False})
SIGMAS = [f"satellites.{key}" for key in ("sigma", "rate_sigma", "slow_sigma")]
WEIGHTS = ["satellites.elevation_weight", "satellites.cn0_weight"]
# The canyons, in which all but the three highest satellites are taken away: their starts in
# seconds into the second half, and their length.
STARTS, SECONDS = (40.0, 170.0, 300.0), 60.0
IMU_RATE = 10.0


def first_part(recording: Recording, end: float) -> Recording:
    """With no truth, and with the IMU averaged down for a quick fit."""

    def cut(log):
        return jax.tree.map(operator.itemgetter(log.time < end), log)

    sensors = {name: cut(log) for name, log in recording.sensors.items()}
    return Recording(
        ImuSignal(cut(recording.imu), 0.0).thinned(IMU_RATE), cut(recording.gnss), sensors=sensors
    )


def in_canyons(recording: Recording, starts: np.ndarray) -> Recording:
    """With the least-squares fixes made anew, so that nothing of the hidden satellites is left."""
    table = sky.as_table(recording.sensors["satellites"])
    kept = np.ones(len(table["time"]), bool)
    for start in starts:
        inside = (table["time"] >= start) & (table["time"] < start + SECONDS)
        numbers, elevation = table["satellite"][inside], table["elevation"][inside]
        highest = sorted(set(numbers), key=lambda n: np.median(elevation[numbers == n]))[-3:]
        kept[inside] = np.isin(numbers, highest)
    readings, fixes = TIGHT.satellites.readings({name: x[kept] for name, x in table.items()})
    return dataclasses.replace(recording, gnss=fixes, sensors={"satellites": readings})


def kept_fit(folder: Path, fit: Callable) -> Settings:
    if not (folder / "config.toml").exists():
        result = fit()
        print(folder.name, *result.warnings, sep="\n  ", flush=True)
        if result.learning:
            print("  held-out loss:", *(f"{held:.0f}" for _, held in result.learning.history))
        for name, parameter in result.parameters.items():
            print(f"  {name}: {parameter.start:.3g} to {parameter.value:.3g}", flush=True)
        folder.mkdir(parents=True, exist_ok=True)
        if models := result.settings.noise_models:
            save_noise_models(folder / "noise.npz", models)
        config = Config(noise_file="noise.npz" if models else None).with_settings(result.settings)
        (folder / "config.toml").write_text(dump_config(config))
    return load_config(folder / "config.toml").settings()


def figures(recording: Recording, settings: Settings, spans: list, outages: tuple = ()) -> str:
    """Over the truth's rows in the `spans`: horizontal RMS, 95th percentile, 1σ, and coverage."""
    settings = settings.replace(faults="ignore")
    errors = compare(navigate(recording, settings, outages=outages), recording.reference)
    rows = np.any([(errors.time >= first) & (errors.time < stop) for first, stop in spans], axis=0)
    error, sigma = errors.error["position"][rows], errors.sigma["position"][rows]
    level, bound = np.hypot(*error[:, :2].T), np.median(np.hypot(*sigma[:, :2].T))
    inside = ", ".join(f"{100 * share:.0f}" for share in np.mean(abs(error) <= 3 * sigma, axis=0))
    cells = np.sqrt(np.mean(level**2)), np.quantile(level, 0.95), bound
    height = np.sqrt(np.mean(error[:, 2] ** 2))
    return " | ".join([*(f"{cell:.2f}" for cell in (*cells, height)), inside, f"{rows.sum():,}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("out/city"))
    parser.add_argument("--fit-only", action="store_true")
    options = parser.parse_args()
    setup(cache=options.out / "cache")
    imu, gnss, truth = (options.folder / f"{name}.csv" for name in ("imu", "gnss", "truth"))
    loose = read_recording(imu, gnss, reference=truth)
    ranges = Config(satellites={"file": options.folder / "satellites.csv"})
    tight = read_recording(imu, None, ranges, truth)
    middle = loose.imu.time[[0, -1]].mean()

    half = first_part(tight, middle)

    # Each fit moves the receiver's noise alone, so that all rows share one model of the IMU.
    def fitted(name: str, start: Settings, **choices) -> Settings:
        return kept_fit(options.out / name, lambda: tune(half, start, **choices))

    flat = TIGHT.replace(satellites={"elevation_weight": 0.0, "cn0_weight": 0.0})
    usual = fitted("weighted", TIGHT, parameters=SIGMAS + WEIGHTS)
    learned = fitted("learned", usual, parameters=[], learn=["satellites"])
    contenders = {
        "Loose": (loose, LOOSE),
        "Tight, constant sigmas, fitted": (tight, fitted("flat", flat, parameters=SIGMAS)),
        "Tight, weighted, defaults": (tight, TIGHT),
        "Tight, weighted, fitted": (tight, usual),
        "Tight, learned": (tight, learned),
    }
    if options.fit_only:
        return
    header = (
        "| Filter | Horizontal RMS (m) | 95th percentile (m) | Median horizontal σ (m) | "
        f"Height RMS (m) | Inside 3σ: north, east, down (%) | Epochs |\n{'| --- ' * 7}|"
    )
    print(f"\nThe second half\n\n{header}")
    for name, (recording, settings) in contenders.items():
        print(f"| {name} | {figures(recording, settings, [(middle, np.inf)])} |", flush=True)

    starts = middle + np.array(STARTS)
    spans, three = [(start, start + SECONDS) for start in starts], in_canyons(tight, starts)

    def with_none(recording: Recording, settings: Settings) -> str:
        outages = tuple((start - recording.gnss.time[0], SECONDS) for start in starts)
        return figures(recording, settings, spans, outages)

    print(f"\nThree satellites for {SECONDS:g} s, {len(starts)} times\n\n{header}")
    for name, (recording, settings) in contenders.items():
        row = with_none(loose, settings) if recording is loose else figures(three, settings, spans)
        print(f"| {name} | {row} |", flush=True)
    print(f"| Tight, defaults, with no satellite | {with_none(tight, TIGHT)} |")


if __name__ == "__main__":
    main()
