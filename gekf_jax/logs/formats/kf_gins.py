"""The columns of KF-GINS's text files, which have no header."""

from gekf_jax.logs.settings.reading import GnssFormat, ImuFormat, TableFormat, TrajectoryFormat
from gekf_jax.logs.tabular.columns import ACCEL, ATTITUDE, GYRO, SIGMA, VELOCITY, VELOCITY_SIGMA
from gekf_jax.logs.tabular.layout import first_lines

_FIX = ("time_s", "lat_deg", "lon_deg", "height_m")
_SIGMA = tuple(f"{role}_m" for role in SIGMA)
_VELOCITY = tuple(f"{role}_m_s" for role in VELOCITY)
_IMU = ("time_s", *(f"{role}_rad" for role in GYRO), *(f"{role}_m_s" for role in ACCEL))
_LAYOUTS = {
    ImuFormat: (_IMU, (*_IMU, "speed_m_s")),
    GnssFormat: (
        (*_FIX, *_SIGMA),
        (*_FIX, *_VELOCITY, *_SIGMA, *(f"{role}_m_s" for role in VELOCITY_SIGMA)),
    ),
    TrajectoryFormat: (("week", *_FIX, *_VELOCITY, *(f"{role}_deg" for role in ATTITUDE)),),
}


def columns(text: bytes, format: TableFormat) -> tuple[str, ...]:
    """Of the layouts for this kind of file, the one as wide as its rows."""
    layouts = next(layouts for kind, layouts in _LAYOUTS.items() if isinstance(format, kind))
    widths = [len(line.replace(",", " ").split()) for line in first_lines(text)]
    return max(layouts, key=lambda layout: widths.count(len(layout)))
