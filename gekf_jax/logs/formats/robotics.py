"""The EuRoC and TUM files in which robotics keeps its data sets.

A pose is a position in local axes, and the Hamilton quaternion that turns the body's axes into
those. Neither format says which way its axes point.
"""

from pathlib import Path

from gekf_jax.logs.formats.messages import Message, vector
from gekf_jax.logs.tabular.columns import ACCEL, GYRO, LOCAL, LOCAL_VELOCITY, QUATERNION

# The columns of a TUM file, which often has no header.
TUM = ("timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw")
_IN_NANOSECONDS = {"timestamp [ns]": "time ns"}
# EuRoC's ground truth leaves the unit out.
_EUROC_TIME = _IN_NANOSECONDS | {"timestamp": "time ns"}
_TUM_TIME = _IN_NANOSECONDS | dict.fromkeys(("timestamp (s)", "timestamp", "time"), "time s")

MESSAGES = (
    Message(
        "imu",
        ("w_RS_S_x [rad s^-1]", "a_RS_S_x [m s^-2]"),
        _EUROC_TIME
        | vector("w_RS_S_{} [rad s^-1]", "xyz", GYRO, "rad/s")
        | vector("a_RS_S_{} [m s^-2]", "xyz", ACCEL, "m/s^2"),
    ),
    Message(
        "position",
        ("p_RS_R_x [m]",),
        _EUROC_TIME
        | vector("p_RS_R_{} [m]", "xyz", LOCAL, "m")
        | vector("q_RS_{} []", "xyzw", QUATERNION, "1")
        | vector("v_RS_R_{} [m s^-1]", "xyz", LOCAL_VELOCITY, "m/s"),
    ),
    Message(
        "position",
        ("tx|x", "ty|y", "tz|z", "qw"),
        _TUM_TIME
        | vector("t{}", "xyz", LOCAL, "m")
        | vector("{}", "xyz", LOCAL, "m")
        | vector("q{}", "xyzw", QUATERNION, "1"),
    ),
)


def imu_file(folder: Path) -> Path | None:
    """The IMU's table, if the folder is a EuRoC sequence."""
    places = (folder / "mav0" / "imu0" / "data.csv", folder / "imu0" / "data.csv")
    return next((place for place in places if place.is_file()), None)
