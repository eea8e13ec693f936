"""A trajectory in the formats of other programs: TUM for evo, and GPX for maps."""

import operator
from pathlib import Path

import jax
import numpy as np
import polars as pl
from scipy.spatial.transform import Rotation

from gekf_jax.checks import InputError
from gekf_jax.geometry.host import to_ecef
from gekf_jax.logs.outputs.folder import atomic, write_text
from gekf_jax.records import Trajectory
from gekf_jax.scratch import row_blocks

_MOST_POINTS = 20_000
# From forward-left-up to forward-right-down.
_HALF_ROLL = Rotation.from_quat([1.0, 0.0, 0.0, 0.0])


def write_tum(path: str | Path, trajectory: Trajectory, origin: np.ndarray | None = None) -> None:
    """Write lines of `time x y z qx qy qz qw`, as evo reads them, in the conventions of ROS.

    Positions are metres east, north and up from the origin. The quaternion turns the body's
    forward-left-up axes into those. Rows with no position are left out.

    Args:
        path: the file.
        trajectory: with no attitude, every quaternion is the identity.
        origin: latitude, longitude (rad) and height (m), shape (3,); by default the first row's.
            Give two trajectories the same one to compare them.

    Raises:
        InputError: if the origin is not three finite numbers.
    """
    if origin is None:
        placed = np.isfinite(trajectory.geodetic).all(axis=1)
        origin = np.nan_to_num(trajectory.geodetic[placed.argmax()])
    origin = np.asarray(origin, float)
    if origin.shape != (3,) or not np.isfinite(origin).all():
        raise InputError("origin must be a finite latitude, longitude (rad) and height (m).")
    latitude, longitude = np.degrees(origin[:2])
    place = f"{latitude:.10f} deg, {longitude:.10f} deg, {origin[2]:.4f} m"
    with atomic(path) as partial, partial.open("wb") as file:
        file.write(f"# east, north, up (m) from {place}\n".encode())
        for rows in row_blocks(len(trajectory.time)):
            poses = _poses(jax.tree.map(operator.itemgetter(rows), trajectory), origin)
            table = pl.DataFrame({str(place): column for place, column in enumerate(poses.T)})
            table.write_csv(file, include_header=False, separator=" ", float_precision=7)


def _poses(path: Trajectory, origin: np.ndarray) -> np.ndarray:
    path = jax.tree.map(operator.itemgetter(np.isfinite(path.geodetic).all(axis=1)), path)
    # Half a turn about the line between north and east makes north-east-down east-north-up.
    to_local = (_ned_to_ecef(origin) * Rotation.from_quat([1.0, 1.0, 0.0, 0.0])).inv()
    quaternions = np.tile([0.0, 0.0, 0.0, 1.0], (len(path.time), 1))
    if path.attitude is not None:
        known = np.isfinite(path.attitude).all(axis=1)
        if known.any():
            attitude = _ned_to_ecef(path.geodetic[known]) * Rotation.from_quat(path.attitude[known])
            quaternions[known] = (to_local * attitude * _HALF_ROLL).as_quat(canonical=True)
    position = (to_ecef(path.geodetic) - to_ecef(origin)) @ to_local.as_matrix().T
    return np.column_stack([path.time, position, quaternions])


def write_gpx(path: str | Path, trajectory: Trajectory, *, to_utc: float = 0.0) -> None:
    """Write a GPX 1.1 track of at most 20,000 points, with times if it is dated.

    Args:
        path: the file.
        trajectory: rows with no position are left out.
        to_utc: what to add to a stamp to give UTC in seconds since 1970.
    """
    rows = np.flatnonzero(np.isfinite(trajectory.geodetic).all(axis=1))
    rows = rows[:: len(rows) // _MOST_POINTS + 1]
    time = trajectory.time[rows] + to_utc
    latitude, longitude, height = trajectory.geodetic[rows].T
    stamps = [""] * len(rows)
    if ((time > 1e9) & (time < 4e9)).all():
        dates = np.datetime_as_string(np.round(1e3 * time).astype("datetime64[ms]"))
        stamps = [f"<time>{date}Z</time>" for date in dates]
    east = (np.degrees(longitude).round(8) + 180) % 360 - 180
    points = (
        f'<trkpt lat="{a:.8f}" lon="{b:.8f}"><ele>{h:.3f}</ele>{stamp}</trkpt>\n'
        for a, b, h, stamp in zip(np.degrees(latitude), east, height, stamps, strict=True)
    )
    write_text(
        path,
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<gpx version="1.1" creator="gekf_jax" xmlns="http://www.topografix.com/GPX/1/1">\n'
        "<trk><desc>Heights are above the WGS 84 ellipsoid.</desc><trkseg>\n"
        f"{''.join(points)}</trkseg></trk>\n</gpx>\n",
    )


def _ned_to_ecef(geodetic: np.ndarray) -> Rotation:
    return Rotation.from_euler(
        "yz", np.stack([-geodetic[..., 0] - np.pi / 2, geodetic[..., 1]], -1)
    )
