"""Rows of positions: checked, and with what a receiver says beside its fix put to use."""

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.geometry.host import level_track
from gekf_jax.logs.rows import Rows
from gekf_jax.logs.tabular.columns import SIGMA, VELOCITY, VELOCITY_SIGMA
from gekf_jax.screening import limits

# From below the deepest trench to the edge of space, m.
_LOWEST = -12e3
_HIGHEST = 100e3
_ORBITAL_SPEED = 3e3  # m/s
_AT_REST = 0.1  # m/s; receivers give no course when they barely move
_BASELINE = 4.0  # s
_STATUS = ("fix_type", "fix_quality")


def drop_without_fix(rows: Rows) -> None:
    """Skip the rows that a status column marks as having no fix."""
    unwanted = _lacks_fix(rows)
    for role in _STATUS:
        rows.columns.pop(role, None)
    rows.drop(unwanted, "that the receiver marks as having no 3D fix")


def has_any_fix(rows: Rows) -> bool:
    return not _lacks_fix(rows).all()


def _lacks_fix(rows: Rows) -> np.ndarray:
    kind, quality = (rows.columns.get(role, np.full(1, np.nan)) for role in _STATUS)
    if np.isin(kind, (3, 6)).any():  # as MAVLink, u-blox and GSA count
        none = kind < 3
    elif (kind < 0).any() or not (kind > 0).any():  # as ROS counts, where 0 is a fix
        none = kind < 0
    else:
        none = kind == 0
    return np.broadcast_to(none | (quality <= 0), rows.lines.shape)


def check_positions(rows: Rows, *, unit_given: bool) -> None:
    places = rows.stack(("lat", "lon"))
    degrees = np.degrees(places)
    latitude, longitude = np.abs(degrees).T
    impossible = limits.is_off_the_earth(*places.T)
    if impossible.mean() > 0.5:
        row = int(impossible.argmax())
        raise InputError(
            f"{rows.place(row)}: latitude {degrees[row, 0]:.8g}°, longitude {degrees[row, 1]:.8g}° "
            'is not on Earth. Check the columns, and lat_lon_unit ("deg", "rad" or "1e-7 deg").'
        )
    zeros = limits.is_zeros(*places.T)
    if not zeros.all() and not limits.is_near_origin(places[~zeros]):
        impossible |= zeros
    rows.drop(impossible, "with a position of 0°, 0° or off the Earth")
    if not unit_given and 0.1 < np.median(latitude) < np.pi / 2 and np.median(longitude) < np.pi:
        rows.warn('the positions are at sea near 0°, 0°. For radians, set lat_lon_unit = "rad".')


def check_heights(rows: Rows) -> None:
    """Refuse heights at which only a spacecraft could be, unless it moves like one."""
    height = rows.columns["height"]
    time = rows.columns["time"]
    absurd = (height < _LOWEST) | (height > _HIGHEST)
    if absurd.sum() > np.isfinite(height).sum() / 2:
        travel = np.abs(np.diff(level_track(rows.stack(("lat", "lon")))))
        if not len(travel) or np.median(travel / np.diff(time)) < _ORBITAL_SPEED / 10:
            row = int(absurd.argmax())
            raise InputError(
                f"{rows.place(row)}: a height of {height[row] / 1e3:,.0f} km is not believable. If "
                'the heights are millimetres or centimetres, set length_unit = "mm" or "cm".'
            )


def use_hints(rows: Rows) -> None:
    """Fill in the velocity from speed and course, and the sigmas from stated accuracies."""
    columns = rows.columns
    absent = np.full(len(rows.lines), np.nan)
    for role, hint in zip(SIGMA, ("sigma_horizontal",) * 2 + ("sigma_vertical",), strict=True):
        if hint in columns:
            columns.setdefault(role, columns[hint])
    if "sigma_horizontal" in columns and "sigma_d" not in columns:
        columns["sigma_d"] = 2 * columns["sigma_horizontal"]  # as the satellites' geometry has it
    along = across = columns.get("sigma_speed", absent)
    course = np.zeros(len(absent))
    if {"ground_speed", "course"} <= columns.keys() and "vel_n" not in columns:
        speed = columns["ground_speed"]
        course = columns["course"]
        # Programs write -1, or a value beyond a turn, for a course that they lack.
        lacking = ~(np.abs(course) <= 2.001 * np.pi) | (course == np.radians(-1))
        course = np.where(lacking, 0.0, course)
        speed = np.where(lacking, np.where(speed < _AT_REST, 0 * speed, np.nan), speed)
        speed[columns["ground_speed"] < 0] = np.nan
        columns |= {"vel_n": speed * np.cos(course), "vel_e": speed * np.sin(course)}
        across = np.fmax(along, speed * columns.get("sigma_course", absent)) + 0 * along
        rows.never_given = (*rows.never_given, "vel_d")
    elif "course" in columns:
        rows.velocity_doubt = ""
    if "sigma_speed" in columns and "vel_n" in columns:
        north = np.cos(course)
        east = np.sin(course)
        sigmas = np.hypot(along * north, across * east), np.hypot(along * east, across * north)
        for role, sigma in zip(VELOCITY_SIGMA, (*sigmas, along), strict=True):
            columns.setdefault(role, sigma)
    if not rows.velocity_doubt or "vel_n" not in columns:
        return
    misfit = _against_track(rows)
    if misfit:
        rows.warn(f"{rows.velocity_doubt} are not used as velocity: they are {misfit}.")
        rows.columns = {r: c for r, c in columns.items() if r not in VELOCITY + VELOCITY_SIGMA}


def _against_track(rows: Rows) -> str:
    """How the velocity differs from that of the positions, if it clearly does."""
    track = level_track(rows.stack(("lat", "lon")))
    stated = rows.stack(("vel_n", "vel_e")) @ [1, 1j]
    usable = np.isfinite(stated) & np.append(True, np.diff(track) != 0)
    time = rows.columns["time"][usable]
    track = track[usable]
    stated = stated[usable]
    if len(time) < 2:
        return ""
    travel = np.append(0, np.cumsum((stated[1:] + stated[:-1]) / 2 * np.diff(time)))
    marks = np.unique(time // _BASELINE, return_index=True)[1]
    moved, told, seconds = (np.diff(values[marks]) for values in (track, travel, time))
    brisk = (np.maximum(np.abs(moved), np.abs(told)) > seconds) & (seconds < 3 * _BASELINE)
    brisk = brisk & (moved != 0)
    if brisk.sum() < 5:
        return ""
    ratio = told[brisk] / moved[brisk]
    angle = np.angle(ratio)
    size = np.abs(ratio)
    errors = [7 * np.median(np.abs(x - np.median(x))) / np.sqrt(len(x)) for x in (angle, size)]
    fast = np.median(np.abs(moved[brisk]) / seconds[brisk]) > 3 and np.median(size) > 0.5
    if abs(np.median(angle)) > np.radians(3) + errors[0] or (
        fast and np.median(np.abs(angle)) > 0.5
    ):
        return f"typically {np.degrees(np.median(np.abs(angle))):.0f}° off the track"
    if abs(np.median(size) - 1) > 0.1 + errors[1] and np.median(size) > 0.15:
        return f"{np.median(size):.2g} times as fast as the track"
    return ""
