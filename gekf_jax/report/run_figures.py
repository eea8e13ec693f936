"""The figures of a navigation run. Time counts from the first IMU sample."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from gekf_jax.navigation.fixes import offsets
from gekf_jax.navigation.outages import withheld
from gekf_jax.navigation.scoring import Comparison, euler_angles
from gekf_jax.navigation.solution import Solution
from gekf_jax.records import GnssLog
from gekf_jax.report.run_summary import QUANTITIES
from gekf_jax.report.style import BLUE, GREY, ORANGE, PALETTE, VERMILION, envelope_rows, new_figure
from gekf_jax.sensors.sensor import label_of

_POINTS = 3000
_TIME = "Time from the first sample (s)"


def _thinned(solution: Solution, points: int = _POINTS) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spread rows that have an estimate, and their times."""
    time = solution.trajectory.time
    rows = np.flatnonzero(np.isfinite(solution.trajectory.geodetic[:, 0]))
    rows = rows[:: len(rows) // points + 1]
    return rows, time[rows] - time[0]


def _legend(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(
            loc="lower right", bbox_to_anchor=(1, 0.98), ncols=5, frameon=False, borderpad=0
        )


def _shade_outages(axes: Axes, solution: Solution, gnss_start: float) -> None:
    for outage in solution.outages:
        start = gnss_start - solution.trajectory.time[0] + outage.start
        axes.axvspan(
            start, outage.end_time - solution.trajectory.time[0], color=ORANGE, alpha=0.18, lw=0
        )


def track(solution: Solution, gnss: GnssLog) -> Figure:
    figure, grid = new_figure(1, 2, height=4.8)
    (plan, height), (rows, time) = grid[0], _thinned(solution, 10_000)
    path, fixes = solution.trajectory.geodetic[rows], solution.aids["gnss_position"]
    origin = path[len(path) // 2]
    shift = offsets(path[0], origin)

    def draw(geodetic: np.ndarray, time: np.ndarray, *style: str, **options: object) -> None:
        north, east, _ = (offsets(geodetic, origin) - shift).T
        plan.plot(east, north, *style, **options)
        height.plot(time, geodetic[:, 2], *style, **options)

    rejected = np.zeros(len(gnss.time), bool)
    rejected[np.searchsorted(gnss.time, fixes.time[fixes.rejected] - 1e-5)] = True
    hidden = withheld(gnss, [(o.start, o.seconds) for o in solution.outages]).any(axis=0)
    for chosen, label, marker, color, size in [
        (~rejected & ~hidden, "fixes", ".", "#BBBBBB", 5),
        (hidden, "withheld", ".", ORANGE, 6),
        (rejected, "rejected", "x", VERMILION, 6),
    ]:
        if len(picked := np.flatnonzero(chosen)[:: chosen.sum() // _POINTS + 1]):
            since = gnss.time[picked] - solution.trajectory.time[0]
            draw(gnss.geodetic[picked], since, marker, color=color, ms=size, label=label)
    draw(path, time, color=BLUE, lw=1, label="solution")
    plan.plot(0, 0, "o", color="black", mfc="white", label="start")
    plan.set(xlabel="East (m)", ylabel="North (m)")
    plan.set_aspect("equal", adjustable="datalim")
    height.set(xlabel=_TIME, ylabel="Ellipsoidal height (m)")
    figure.legend(
        *plan.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    return figure


def motion(solution: Solution) -> Figure:
    figure, grid = new_figure(3, sharex=True)
    (rows, time), path = _thinned(solution), solution.trajectory
    assert path.attitude is not None and path.velocity is not None
    angles = np.degrees(euler_angles(Rotation.from_quat(path.attitude[rows])))
    angles[1:][np.abs(np.diff(angles, axis=0)) > 180] = np.nan  # no line across a wrap
    grid[0, 0].plot(time, path.velocity[rows], lw=1, label=QUANTITIES["velocity"][2])
    grid[1, 0].plot(time, angles[:, :2], lw=1, label=("roll", "pitch"))
    grid[2, 0].plot(time, angles[:, 2], lw=1, color=PALETTE[2])
    bound = 3 * np.degrees(solution.sigma["attitude"][rows, 2])
    band = (angles[:, 2] - bound, angles[:, 2] + bound)
    grid[2, 0].fill_between(time, *band, color=PALETTE[2], alpha=0.2, lw=0)
    grid[2, 0].set(xlabel=_TIME, ylim=(-185, 185), yticks=range(-180, 181, 90))
    for axes, label in zip(grid[:, 0], ("Velocity (m/s)", "Tilt (deg)", "Yaw (deg)"), strict=True):
        axes.set_ylabel(label)
        _legend(axes)
    return figure


def sigmas(solution: Solution, gnss_start: float) -> Figure:
    figure, grid = new_figure(3, sharex=True)
    time = solution.trajectory.time
    for axes, (name, (unit, size, parts)) in zip(grid[:, 0], QUANTITIES.items(), strict=True):
        for sigma, part in zip(solution.sigma[name].T, parts, strict=True):
            rows = envelope_rows(sigma, _POINTS // 2)
            axes.semilogy(time[rows] - time[0], sigma[rows] / size, lw=1, label=part)
        axes.set_ylabel(f"{name.capitalize()} 1σ ({unit})")
        _shade_outages(axes, solution, gnss_start)
        _legend(axes)
    grid[-1, 0].set_xlabel(_TIME)
    return figure


def calibration(solution: Solution) -> Figure:
    rows, time = _thinned(solution, _POINTS // 3)
    displays = solution.displays
    names = [name for name in displays if np.isfinite(solution.estimates[name]).any()]
    figure, grid = new_figure((len(names) + 1) // 2, 2)
    for axes, name in zip(grid.flat, names, strict=False):
        label, size, parts = (
            displays[name].label,
            1 / displays[name].scale,
            displays[name].components,
        )
        value, bound = solution.estimates[name][rows] / size, 3 * solution.sigma[name][rows] / size
        for i, part in enumerate(parts):
            axes.plot(time, value[:, i], lw=1.2, color=PALETTE[i % len(PALETTE)], label=part)
            band = (value[:, i] - bound[:, i], value[:, i] + bound[:, i])
            axes.fill_between(time, *band, color=PALETTE[i % len(PALETTE)], alpha=0.15, lw=0)
        # The first bounds are so wide that they would hide the rest.
        late = slice(len(time) // 4, None)
        _limit(axes, (value - bound)[late], (value + bound)[late])
        axes.set_ylabel(label)
        _legend(axes)
    for axes in grid.flat[len(names) :]:
        axes.set_visible(False)
    figure.supxlabel(_TIME, fontsize="medium")
    return figure


def _limit(axes: Axes, low: np.ndarray, high: np.ndarray) -> None:
    bottom, top = (
        np.fmin.reduce(low, None, initial=np.inf),
        np.fmax.reduce(high, None, initial=-np.inf),
    )
    if top > bottom:
        axes.set_ylim(bottom - 0.15 * (top - bottom), top + 0.15 * (top - bottom))


def innovations(solution: Solution) -> Figure:
    """For each aid, its residuals in sigmas, and its NIS with a running mean."""
    aids = {name: history for name, history in solution.aids.items() if history.dof.any()}
    figure, grid = new_figure(len(aids), 2, sharex=True)
    for (left, right), (name, history) in zip(grid, aids.items(), strict=True):
        time, seen = history.time - solution.trajectory.time[0], np.flatnonzero(history.dof)
        rows = seen[:: len(seen) // _POINTS + 1]
        scaled = np.clip(history.residual[rows] / history.sigma[rows], -6, 6)
        sensor, count = solution.sensors[name], scaled.shape[1]
        labels = sensor.columns if 1 < count == len(sensor.columns) else [None] * count
        for part, label in zip(scaled.T, labels, strict=False):
            left.plot(time[rows], part, ".", ms=2.5, label=label)
        left.set(
            ylabel=f"{label_of(name, sensor)}\nresidual (σ)",
            ylim=(-6.4, 6.4),
            yticks=(-6, -3, 0, 3, 6),
        )
        nis = np.maximum(history.nis / np.maximum(history.dof, 1), 1e-3)
        right.semilogy(time[rows], nis[rows], ".", ms=2.5, color="#BBBBBB")
        if len(used := np.flatnonzero(history.used)):
            groups = np.array_split(used, min(len(used) // 20 + 1, 150))
            means = np.array([(time[group].mean(), nis[group].mean()) for group in groups])
            right.plot(*means.T, "o", ms=3, color=BLUE, label="local mean")
        if len(bad := np.flatnonzero(history.rejected)[:: history.rejected.sum() // _POINTS + 1]):
            right.plot(time[bad], nis[bad], "x", ms=5, color=VERMILION, label="rejected")
        right.axhline(1, color=GREY, lw=1)
        right.set_ylabel("NIS per dof")
        _legend(left)
        _legend(right)
    figure.supxlabel(_TIME, fontsize="medium")
    return figure


def reference_errors(errors: Comparison, start: float) -> Figure:
    figure, grid = new_figure(len(errors.error), 3, sharex=True)
    for row, name in zip(grid, errors.error, strict=True):
        unit, size, parts = QUANTITIES[name]
        for i, axes in enumerate(row):
            error, bound = errors.error[name][:, i] / size, 3 * errors.sigma[name][:, i] / size
            rows = envelope_rows(np.nan_to_num(error), _POINTS // 3)
            time = errors.time[rows] - start
            axes.fill_between(time, -bound[rows], bound[rows], color=GREY, alpha=0.25, lw=0)
            axes.plot(time, error[rows], lw=0.9)
            reach = np.percentile(np.fmax(np.abs(error), bound)[rows], 80, keepdims=True)
            _limit(axes, -1.5 * reach, 1.5 * reach)
            axes.set_title(parts[i], fontsize="medium")
        row[0].set_ylabel(f"{name.capitalize()} error ({unit})")
    figure.supxlabel(_TIME, fontsize="medium")
    return figure
