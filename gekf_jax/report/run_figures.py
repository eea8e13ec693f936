"""The panels of a navigation run's report."""

import itertools

import numpy as np

from gekf_jax.geometry.axes import compass_matrix
from gekf_jax.geometry.host import euler_angles, offsets
from gekf_jax.navigation.outages import withheld
from gekf_jax.navigation.scoring import Comparison
from gekf_jax.navigation.solution import AidHistory, Solution
from gekf_jax.records import GnssLog
from gekf_jax.report.plots import Mark, Panel, Series, TimeAxis, error_panel, limits_around, series
from gekf_jax.report.run_summary import QUANTITIES
from gekf_jax.report.style import BLACK, BLUE, GREEN, ORANGE, PALETTE, VERMILION
from gekf_jax.scratch import row_blocks
from gekf_jax.sensors import Ranges, Site
from gekf_jax.sensors.sensor import label_of

_PALE = "#B5B5B5"
_TRACK_POINTS = 16_000


def time_axis(solution: Solution, gnss: GnssLog) -> TimeAxis:
    """From the first IMU sample to the last, with the outages shaded."""
    spans = np.array([(gnss.time[0] + o.start, o.end_time) for o in solution.outages])
    outages = Mark("", "", spans.reshape(-1, 2), ORANGE)
    time = solution.trajectory.time
    return TimeAxis("Time from the first sample (s)", time[0], time[-1], [outages])


def _lines(
    time: np.ndarray,
    values: np.ndarray,
    names: tuple[str, ...],
    scale: float = 1.0,
    sigma: np.ndarray | None = None,
) -> list[Series]:
    """A line for each column."""
    sigmas = [None] * len(names) if sigma is None else sigma.T
    return [
        series(name or "estimate", time, column, sigma=own, scale=scale, color=color)
        for name, column, own, color in zip(names, values.T, sigmas, itertools.cycle(PALETTE))
    ]


def track(solution: Solution, gnss: GnssLog) -> list[Panel]:
    path = solution.trajectory
    fixes = solution.fixes
    solved = np.flatnonzero(np.isfinite(path.geodetic[:, 0]))
    origin = path.geodetic[solved[len(solved) // 2]]
    shift = offsets(path.geodetic[solved[0]], origin)
    site = site_of(solution)

    def on_map(name: str, time: np.ndarray, geodetic: np.ndarray, **look: str) -> Series:
        even = slice(None, None, len(time) // _TRACK_POINTS + 1)
        north, east, _ = (offsets(geodetic[even], origin) - shift).T
        if site is not None:
            north, east, _ = compass_matrix(site.axes) @ site.to_local(geodetic[even]).T
        return series(name, time[even], north, x=east, **look)  # type: ignore[arg-type]

    # Ranges have epochs with no fix.
    bad = np.append(fixes.time[fixes.rejected], np.inf)
    rejected = bad[np.searchsorted(bad, gnss.time - 1e-5)] < gnss.time + 1e-5
    hidden = withheld(gnss, [(o.start, o.seconds) for o in solution.outages]).any(axis=0)
    plan = []
    height = []
    for chosen, name, style, color in [
        (~rejected & ~hidden, "fixes", "dots", _PALE),
        (hidden, "withheld", "dots", ORANGE),
        (rejected, "rejected", "crosses", VERMILION),
    ]:
        if chosen.any():
            time = gnss.time[chosen]
            geodetic = gnss.geodetic[chosen]
            plan.append(on_map(name, time, geodetic, style=style, color=color))
            height.append(series(name, time, geodetic[:, 2], style=style, color=color))
    first = solved[:1]
    plan.append(on_map("solution", path.time, path.geodetic))
    plan.append(on_map("start", path.time[first], path.geodetic[first], style="ring", color=BLACK))
    height.append(series("solution", path.time, path.geodetic[:, 2]))
    if site is None:
        return [Panel("Track", plan, "map"), Panel("Ellipsoidal height (m)", height)]
    for sensor in solution.sensors.values():
        if isinstance(sensor, Ranges):
            anchors = site.to_geodetic(sensor.anchors)
            stamps = np.full(len(anchors), path.time[0])
            plan.append(on_map("anchors", stamps, anchors, style="crosses", color=GREEN))
    even = slice(None, None, len(path.time) // _TRACK_POINTS + 1)
    local = _lines(path.time[even], site.to_local(path.geodetic[even]), ("x", "y", "z"))
    return [Panel("Track in the site", plan, "map"), Panel("Site coordinates (m)", local)]


def site_of(solution: Solution) -> Site | None:
    """That of its local coordinates, if it has any."""
    settings = solution.settings
    return None if settings is None or settings.site.latitude is None else settings.site


def motion(solution: Solution) -> list[Panel]:
    path = solution.trajectory
    degrees = 180 / np.pi
    assert path.attitude is not None and path.velocity is not None
    angles = np.empty((len(path.time), 3), np.float32)
    sigma = solution.sigma["attitude"][:, 2]
    for rows in row_blocks(len(angles)):
        angles[rows] = euler_angles(path.attitude[rows])
    yaw = series("yaw", path.time, angles[:, 2], sigma=sigma, scale=degrees, color=GREEN)
    return [
        Panel("Velocity (m/s)", _lines(path.time, path.velocity, QUANTITIES["velocity"][2])),
        Panel("Tilt (deg)", _lines(path.time, angles[:, :2], ("roll", "pitch"), degrees), "angle"),
        Panel("Yaw (deg)", [yaw], "angle", limits=(-185, 185)),
    ]


def sigmas(solution: Solution) -> list[Panel]:
    return [
        Panel(
            f"{name.capitalize()} 1σ ({unit})",
            _lines(solution.trajectory.time, solution.sigma[name], parts, 1 / size),
            "log",
        )
        for name, (unit, size, parts) in QUANTITIES.items()
    ]


def calibration(solution: Solution) -> list[Panel]:
    time = solution.trajectory.time
    panels = []
    # The first bounds are so wide that they would hide the rest.
    late = slice(len(time) // 4, None, len(time) // 2000 + 1)
    for name, display in solution.displays.items():
        value = solution.estimates[name]
        sigma = solution.sigma[name]
        if np.isfinite(value).any():
            lines = _lines(time, value, display.components, display.scale, sigma)
            middle = value[late] * display.scale
            bound = 3 * sigma[late] * display.scale
            limits = limits_around(middle - bound, middle + bound)
            panels.append(Panel(display.label, lines, limits=limits))
    return panels


def innovations(solution: Solution) -> list[Panel]:
    """For each aid, its residuals in sigmas, and its NIS with a running mean."""
    panels = []
    for name, history in solution.aids.items():
        seen = np.flatnonzero(history.dof)
        if len(seen):
            sensor = solution.sensors[name]
            count = history.residual.shape[1]
            label = label_of(name, sensor)
            names = sensor.columns
            if len(names) != count:
                names = tuple(str(index + 1) for index in range(count))
            time = history.time[seen]
            scaled = history.residual[seen] / history.sigma[seen]
            if sensor.groups:  # one series for all the channels, without the idle ones
                names = tuple(sensor.groups)
                time = time.repeat(count // len(sensor.groups))
                parts = np.hsplit(np.where(scaled == 0, np.nan, scaled), len(names))
                scaled = np.column_stack([part.ravel() for part in parts])
            dots = [
                series(part, time, values, style="dots", color=color)
                for part, values, color in zip(names, scaled.T, itertools.cycle(PALETTE))
            ]
            panels.append(Panel(f"{label}: residual (σ)", dots, limits=(-6.4, 6.4)))
            panels.append(Panel(f"{label}: NIS per dof", _nis(history), "log", level=1.0))
    return panels


def _nis(history: AidHistory) -> list[Series]:
    time = history.time
    seen = history.dof > 0
    bad = history.rejected
    nis = np.maximum(history.nis / np.maximum(history.dof, 1), 1e-3)
    shown = [series("reading", time[seen], nis[seen], style="dots", color=_PALE)]
    used = np.flatnonzero(history.used)
    if len(used):
        groups = np.array_split(used, min(len(used) // 20 + 1, 300))
        means = np.array([(time[group[len(group) // 2]], nis[group].mean()) for group in groups])
        shown.append(series("local mean", *means.T, style="dots", color=BLUE))
    if bad.any():
        shown.append(series("rejected", time[bad], nis[bad], style="crosses", color=VERMILION))
    return shown


def reference_errors(errors: Comparison, noun: str = "error") -> list[Panel]:
    panels = []
    for name, error in errors.error.items():
        unit, size, parts = QUANTITIES[name]
        for part, own, sigma in zip(parts, error.T, errors.sigma[name].T, strict=True):
            title = f"{name.capitalize()} {noun}, {part} ({unit})"
            panels.append(error_panel(title, errors.time, own, sigma, 1 / size, BLUE))
    return panels
