"""The figures of a navigation run, for summary.json, the terminal and the top of the report."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from gekf_jax.navigation.scoring import Comparison
from gekf_jax.navigation.solution import AidHistory, Finding, Solution
from gekf_jax.navigation.whiteness import whiteness
from gekf_jax.navigator.steps import main_aid
from gekf_jax.sensors.capabilities import Assumption, SharesAntenna
from gekf_jax.sensors.gnss import SLOW
from gekf_jax.sensors.sensor import label_of

# By quantity: its unit in reports, that unit's size in SI, and its components.
QUANTITIES = {
    "position": ("m", 1.0, ("north", "east", "down")),
    "velocity": ("m/s", 1.0, ("north", "east", "down")),
    "attitude": ("deg", np.pi / 180, ("roll", "pitch", "yaw")),
}
# With less than this share of a component's errors within 3σ, a reference contradicts the bounds.
_COVERED = 0.95
_NO_FIXES = {"used": 0, "rejected": 0, "recovered": 0, "nis_per_dof": None, "whiteness_ratio": None}


def summarize(solution: Solution, errors: Comparison | None) -> dict[str, Any]:
    """In SI units. `gnss` counts fixes by their positions."""
    aids = {name: _counts(history) for name, history in solution.aids.items()}
    results: dict[str, Any] = {
        "warnings": [*filter(None, [contradiction(errors)]), *solution.warnings],
        "findings": [dataclasses.asdict(finding) for finding in solution.findings],
        "samples": len(solution.trajectory.time),
        "heading_found_time": solution.heading_found_time,
        "gnss": _counts(solution.fixes) if _is_received(solution) else _NO_FIXES,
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


def _is_received(solution: Solution) -> bool:
    """Whether its main aid is a GNSS receiver's."""
    sensor = solution.sensors[main_aid(solution.sensors)]
    return isinstance(sensor, SharesAntenna) or bool(sensor.replaces)


def _counts(history: AidHistory) -> dict[str, Any]:
    return {
        "used": int(history.used.sum()),
        "rejected": int(history.rejected.sum()),
        "recovered": int(history.recovered.sum()),
        "nis_per_dof": history.nis_per_dof,
        "whiteness_ratio": whiteness(history).ratio,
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


def _uncovered(errors: Comparison | None) -> list[str]:
    """For each quantity that leaves its bounds, its worst component and how much is inside."""
    found = []
    for name in errors.error if errors else ():
        assert errors is not None
        coverage = np.nan_to_num(error_figures(errors, name)["coverage"], nan=1.0)
        if coverage.min() < _COVERED:
            part = QUANTITIES[name][2][coverage.argmin()]
            found.append(f"{int(100 * coverage.min())}% of the {name} errors ({part})")
    return found


def contradiction(errors: Comparison | None) -> str | None:
    """What to tell first if a reference's errors lie outside the solution's bounds; else None."""
    uncovered = _uncovered(errors)
    if not uncovered:
        return None
    return (
        f"The reference contradicts the bounds: only {' and '.join(uncovered)} lie within 3σ, "
        "where 99.7% should. Unless the reference is at fault, do not rely on these sigmas."
    )


def verdict(solution: Solution, errors: Comparison | None) -> str:
    """The first sentences of a report: how good the position is, and whether to believe that."""
    sigma = solution.sigma["position"][:: len(solution.trajectory.time) // 10_000 + 1]
    sigma = sigma[np.isfinite(sigma[:, 0])]
    if not len(sigma):
        return "The filter failed at its first step: see the warnings."
    level = np.median(np.hypot(*sigma[:, :2].T))
    height = np.median(sigma[:, 2])
    size = (
        f"The position's 1σ is typically {level:.2g} m horizontally and {height:.2g} m in height."
    )
    first = contradiction(errors)
    if first is not None:
        return f"{first} {size}"
    if errors is not None:
        return f"{size} The errors against the reference lie within the bounds."
    name = main_aid(solution.sensors)
    sensor = solution.sensors[name]
    if isinstance(sensor, Assumption):
        return f"{size} No sensor but the IMU is there to check that."
    fixes = "fixes" if _is_received(solution) else f"{label_of(name, sensor)} readings"
    nis = solution.fixes.nis_per_dof
    white = whiteness(solution.fixes)
    if not nis <= 2:
        return (
            f"{size} The {fixes} scatter more than the filter expects, so the real error is larger."
        )
    if white.correlated and (white.lasting_nis > 4 or SLOW not in solution.estimates):
        return (
            f"{size} The residuals of the {fixes} are correlated in time, so the real error may be "
            "larger."
        )
    if SLOW in solution.estimates:
        return (
            f"{size} It includes the fixes' slow error, which is taken from their sigmas: only a "
            "reference can check it."
        )
    if nis < 0.5:
        return f"{size} The {fixes} scatter less than the filter expects."
    return f"{size} The {fixes} scatter about as much as the filter expects."


def _finding_row(finding: Finding, time: np.ndarray) -> tuple[str, str]:
    when = f"from {finding.start - time[0]:.0f} to {finding.end - time[0]:.0f} s"
    done = "allowed for" if finding.applied else "not allowed for"
    return f"Fault: {finding.setting or finding.about}", f"{when}, {done}"


def headline_rows(solution: Solution, errors: Comparison | None) -> list[tuple[str, str]]:
    time = solution.trajectory.time
    fixes = solution.fixes
    found = solution.heading_found_time
    # Where errors are correlated, the filter leaves room for more scatter than most fixes have.
    right = "up to 1" if SLOW in solution.estimates else "1"
    rows = [
        *(("Bounds contradicted", f"only {text} within 3σ") for text in _uncovered(errors)),
        *(_finding_row(finding, time) for finding in solution.findings),
        ("Log", f"{len(time):,} samples over {time[-1] - time[0]:,.0f} s"),
        ("Heading found", "never" if found is None else f"after {found - time[0]:.1f} s"),
    ]
    is_received = _is_received(solution)
    if is_received:
        rows.append(("Fixes", f"{fixes.used.sum():,} used, {fixes.rejected.sum():,} rejected"))
        nis = f"{fixes.nis_per_dof:.2f} ({right} is right)"
        rows.append(("Position NIS per degree of freedom", nis))
    for name, aid in solution.aids.items():
        sensor = solution.sensors[name]
        if not (aid is fixes and is_received) and not isinstance(sensor, Assumption):
            counts = f"{aid.used.sum():,} used, {aid.rejected.sum():,} rejected"
            if aid is fixes:
                counts += f"; NIS per degree of freedom {aid.nis_per_dof:.2f} (1 is right)"
            label = label_of(name, sensor)
            rows.append((f"{label[0].upper()}{label[1:]} readings", counts))
    if "mounting" in solution.estimates and np.isfinite(solution.estimates["mounting"][-1]).all():
        pitch, yaw = np.degrees(solution.estimates["mounting"][-1])
        rows.append(("IMU mounting in the car", f"pitch {pitch:.1f}°, yaw {yaw:.1f}°"))
    if solution.outages:
        where = "at the outages' worst" if solution.smoothed else "at the outages' ends"
        rows.append((f"RMS horizontal error {where}", f"{solution.outage_score:.2f} m"))
    for name in errors.error if errors else ():
        assert errors is not None
        unit, size, parts = QUANTITIES[name]
        figures = error_figures(errors, name)
        rms = ", ".join(f"{value / size:.3g}" for value in figures["rms"])
        inside = np.fmin.reduce(figures["coverage"])
        label = f"RMS {name} error ({', '.join(parts)})"
        rows.append((label, f"{rms} {unit}; at least {inside:.1%} within 3σ"))
    return rows
