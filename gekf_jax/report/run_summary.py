"""The figures of a navigation run, for summary.json, the terminal and the top of the report."""

import warnings
from typing import Any

import numpy as np

from gekf_jax.navigation.scoring import Comparison
from gekf_jax.navigation.solution import AidHistory, Solution
from gekf_jax.navigation.steps import GNSS_AIDS

# By quantity: its unit in reports, that unit's size in SI, and its components.
QUANTITIES = {
    "position": ("m", 1.0, ("north", "east", "down")),
    "velocity": ("m/s", 1.0, ("north", "east", "down")),
    "attitude": ("deg", np.pi / 180, ("roll", "pitch", "yaw")),
}


def summarize(solution: Solution, errors: Comparison | None) -> dict[str, Any]:
    """In SI units. `gnss` counts fixes by their positions."""
    aids = {name: _counts(history) for name, history in solution.aids.items()}
    results: dict[str, Any] = {
        "warnings": list(solution.warnings),
        "samples": len(solution.trajectory.time),
        "heading_found_time": solution.heading_found_time,
        "gnss": _counts(solution.fixes),
        "aids": aids,
        "final": {
            name: {"value": values[-1], "sigma": solution.sigma[name][-1]}
            for name, values in solution.estimates.items()
        },
        "outages": list(solution.outages),
        "outage_score": solution.outage_score,
    }
    if errors is not None:
        results["reference"] = {name: error_figures(errors, name) for name in errors.error}
    return results


def _counts(history: AidHistory) -> dict[str, Any]:
    return {
        "used": int(history.used.sum()),
        "rejected": int(history.rejected.sum()),
        "recovered": int(history.recovered.sum()),
        "nis_per_dof": history.nis_per_dof,
    }


def error_figures(errors: Comparison, name: str) -> dict[str, np.ndarray]:
    """For each component: the RMS error, the largest, and the fraction within 3σ."""
    size = np.abs(errors.error[name])
    inside = np.where(np.isnan(size), np.nan, size <= 3 * errors.sigma[name])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # an empty column
        return {
            "rms": np.sqrt(np.nanmean(size**2, axis=0)),
            "largest": np.nanmax(size, axis=0),
            "coverage": np.nanmean(inside, axis=0),
        }


def median_differences(differences: Comparison) -> dict[str, np.ndarray]:
    """The median size of each component, in SI."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # an empty column
        return {name: np.nanmedian(np.abs(d), axis=0) for name, d in differences.error.items()}


def headline_rows(solution: Solution, errors: Comparison | None) -> list[tuple[str, str]]:
    time, fixes = solution.trajectory.time, solution.fixes
    found = solution.heading_found_time
    rows = [
        ("Log", f"{len(time):,} samples over {time[-1] - time[0]:,.0f} s"),
        ("Heading found", "never" if found is None else f"after {found - time[0]:.1f} s"),
        ("Fixes", f"{fixes.used.sum():,} used, {fixes.rejected.sum():,} rejected"),
        ("Position NIS per degree of freedom", f"{fixes.nis_per_dof:.2f} (1 is right)"),
    ]
    for name, aid in solution.aids.items():
        if name not in GNSS_AIDS and not solution.sensors[name]._assumed:
            counts = f"{aid.used.sum():,} used, {aid.rejected.sum():,} rejected"
            rows.append((f"Readings of the {name}", counts))
    if "mounting" in solution.estimates and np.isfinite(solution.estimates["mounting"][-1]).all():
        pitch, yaw = np.degrees(solution.estimates["mounting"][-1])
        rows.append(("IMU against the car", f"pitch {pitch:.1f}°, yaw {yaw:.1f}°"))
    if solution.outages:
        where = "at the outages' worst" if solution.smoothed else "at the outages' ends"
        rows.append((f"RMS horizontal error {where}", f"{solution.outage_score:.2f} m"))
    for name in errors.error if errors else ():
        assert errors is not None
        (unit, size, parts), figures = QUANTITIES[name], error_figures(errors, name)
        rms = ", ".join(f"{value / size:.3g}" for value in figures["rms"])
        inside = np.fmin.reduce(figures["coverage"])
        label = f"RMS {name} error ({', '.join(parts)})"
        rows.append((label, f"{rms} {unit}; at least {inside:.1%} within 3σ"))
    return rows
