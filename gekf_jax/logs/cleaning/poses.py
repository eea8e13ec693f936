"""References in a site's coordinates, and attitudes that come as quaternions."""

import numpy as np
from scipy.spatial.transform import Rotation

from gekf_jax.checks import InputError
from gekf_jax.geometry.axes import axes_matrix, compass_matrix
from gekf_jax.logs.cleaning.stamps import clean_stamps
from gekf_jax.logs.rows import Rows
from gekf_jax.logs.settings.reading import TrajectoryFormat
from gekf_jax.logs.tabular.columns import ATTITUDE, LOCAL, LOCAL_VELOCITY, QUATERNION, VELOCITY
from gekf_jax.records import Trajectory
from gekf_jax.sensors.site import NEEDS_SITE, Site

# Even a quaternion that is rounded to two decimals is this near to unit length.
_ROUNDING = 0.02


def rotations_of(rows: Rows, format: TrajectoryFormat) -> np.ndarray | None:
    """The file's quaternions as matrices that take forward-right-down vectors; NaN if missing."""
    if not rows.columns.keys() >= {*QUATERNION}:
        return None
    quaternions = rows.stack(QUATERNION)
    length = np.linalg.norm(quaternions, axis=1)
    known = np.abs(length - 1) < _ROUNDING
    # A tracker that has lost its target writes zeros.
    wrong = ~known & (length > 0)
    if wrong.sum() > known.sum():
        row = int(wrong.argmax())
        raise InputError(
            f"{rows.place(row)}: the quaternion has a length of {length[row]:.4g}, not 1. Check "
            "the columns: a TUM file has the time, then x, y, z, qx, qy, qz and qw."
        )
    rows.warn_rows(wrong, "left out the attitude of {} whose quaternion is not of unit length.")
    if not known.any():
        return None
    matrices = np.full((len(length), 3, 3), np.nan)
    matrices[known] = Rotation.from_quat(quaternions[known]).as_matrix()
    return matrices @ axes_matrix(format.axes or "FRD").T


def as_attitude(matrices: np.ndarray) -> np.ndarray:
    """The quaternions of matrices from the body to north, east and down. NaN stays NaN."""
    known = np.isfinite(matrices).all(axis=(1, 2))
    attitude = np.full((len(matrices), 4), np.nan)
    attitude[known] = Rotation.from_matrix(matrices[known]).as_quat()
    return attitude


def local_trajectory(rows: Rows, format: TrajectoryFormat, site: Site | None) -> Trajectory:
    """Its angles, and a velocity by the compass, count from the site's own north."""
    if site is None or site.latitude is None:
        raise InputError(f"{rows.path}: it has local coordinates, which need a place. {NEEDS_SITE}")
    rows.drop(np.isnan(rows.stack(LOCAL)).any(axis=1), "with no position")
    clean_stamps(rows, format)
    geodetic = site.to_geodetic(rows.stack(LOCAL))
    to_ned = site._to_ned_axes(geodetic)
    from_compass = compass_matrix(site.axes).T

    if "vel_u" in rows.columns:
        rows.columns.setdefault("vel_d", -rows.columns["vel_u"])
    velocity = None
    if rows.columns.keys() >= {*LOCAL_VELOCITY}:
        velocity = np.einsum("nij,nj->ni", to_ned, rows.stack(LOCAL_VELOCITY))
    elif rows.columns.keys() >= {*VELOCITY}:
        velocity = np.einsum("nij,nj->ni", to_ned @ from_compass, rows.stack(VELOCITY))

    rotations = rotations_of(rows, format)
    angles = rows.stack(ATTITUDE)
    known = np.isfinite(angles).all(axis=1)
    if rotations is None and known.any():
        rotations = np.full((len(angles), 3, 3), np.nan)
        rotations[known] = from_compass @ Rotation.from_euler("xyz", angles[known]).as_matrix()
    attitude = None if rotations is None else as_attitude(to_ned @ rotations)
    return Trajectory(rows.columns["time"], geodetic, velocity, attitude)
