"""What a column holds (its role) and in which unit, from its heading or from the configuration."""

import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gekf_jax.checks import InputError
from gekf_jax.logs.settings.toml_file import suggest
from gekf_jax.units import parse_unit

Declared = Sequence[str] | Mapping[str, str | int] | None


def triple(stem: str, axes: str = "ned") -> tuple[str, ...]:
    return tuple(f"{stem}_{axis}" for axis in axes)


TIME = ("time", "week")
GYRO = triple("gyro", "xyz")
ACCEL = triple("accel", "xyz")
POSITION = ("lat", "lon", "height")
ATTITUDE = ("roll", "pitch", "yaw")
VELOCITY = triple("vel")
SIGMA = triple("sigma")
VELOCITY_SIGMA = triple("sigma_vel")
MAGNETIC = triple("mag", "xyz")
LOCAL = ("x", "y", "z")
LOCAL_VELOCITY = triple("vel", "xyz")
QUATERNION = ("qx", "qy", "qz", "qw")
# What a receiver may say beside its fix, with the unit to assume if the file gives none. A column
# that only looks like one of these is passed over, and is never an error.
HINTS = {
    "ground_speed": "m/s",
    "course": "deg",
    "sigma_horizontal": None,
    "sigma_vertical": None,
    "sigma_speed": None,
    "sigma_course": None,
    "fix_type": "1",
    "fix_quality": "1",
    "instance": "1",
}
IMU = (*TIME, *GYRO, *ACCEL, "instance")
GNSS = (*TIME, *POSITION, *SIGMA, *VELOCITY, "vel_u", *VELOCITY_SIGMA, *HINTS)
TRAJECTORY = (*TIME, *POSITION, *VELOCITY, "vel_u", *ATTITUDE, *QUATERNION)
LOCAL_TRAJECTORY = (*TIME, *LOCAL, *LOCAL_VELOCITY, *VELOCITY, "vel_u", *ATTITUDE, *QUATERNION)

# For each configuration key, examples of the kinds of unit it takes, and the roles it covers.
UNIT_KINDS = {
    "time_unit": ("s",),
    "gyro_unit": ("deg/s", "rad"),
    "accel_unit": ("m/s^2", "m/s"),
    "lat_lon_unit": ("deg",),
    "attitude_unit": ("deg",),
    "length_unit": ("m",),
    "velocity_unit": ("m/s",),
}
UNIT_KEYS = {
    role: key
    for key, covered in {
        "time_unit": ("time",),
        "gyro_unit": GYRO,
        "accel_unit": ACCEL,
        "lat_lon_unit": ("lat", "lon"),
        "attitude_unit": (*ATTITUDE, "heading", "course", "sigma_course"),
        "length_unit": ("height", *LOCAL, *SIGMA, "sigma_horizontal", "sigma_vertical"),
        "velocity_unit": (
            *VELOCITY,
            *LOCAL_VELOCITY,
            "vel_u",
            *VELOCITY_SIGMA,
            "speed",
            "ground_speed",
            "sigma_speed",
        ),
    }.items()
    for role in covered
}


def _per_axis(role: str, axes: Mapping[str, str], stems: str) -> dict[str, str]:
    return {
        f"{role}_{axis}": " ".join(stem + end for stem in stems.split() for end in ends.split())
        for axis, ends in axes.items()
    }


_XYZ = {axis: axis for axis in "xyz"}
_NEDU = {"n": "n north", "e": "e east", "d": "d down", "u": "u up"}
_SIGMA_AXES = {"n": "n north", "e": "e east", "d": "d down u up"}
# Other people's headings, in lower case and without separators.
_SYNONYMS = {
    "time": "t timestamp stamp gpstime gpst utc utctime datetime tow gpstow sow gpssow "
    "timestampacc timestampaccel timestampgyro timestampimu timestampgnss timestampgps",
    "week": "gpsweek",
    "lat": "latitude",
    "lon": "longitude long lng",
    "height": "h ellipsoidalheight ellipsoidheight hae alt altitude gpsheight gpsaltitude gpsalt "
    "gnssheight gnssaltitude baroheight baroaltitude baroalt",
    "depth": "waterdepth",
    "roll": "",
    "pitch": "",
    "yaw": "heading",
    "heading": "yaw trueheading",
    "speed": "velocity vel odometer wheelspeed",
    "ground_speed": "speed gpsspeed gnssspeed sog speedoverground spd",
    "course": "cog courseoverground gpscourse bearing track trackangle gpsheading heading",
    "sigma_horizontal": "eph hacc horacc horizontalaccuracy accuracy haccuracy",
    "sigma_vertical": "epv vacc vertacc verticalaccuracy vaccuracy altitudeaccuracy",
    "sigma_speed": "sacc speedacc speedaccuracy",
    "sigma_course": "headacc headingacc headingaccuracy bearingaccuracy courseaccuracy",
    "fix_type": "gpsfixtype fixmode fixstatus gpsstatus status gpsfix fix",
    "fix_quality": "gpsquality gpsqual quality fixvalid valid",
    "satellite": "sat sv svid prn",
    "range": "pseudorange",
    "range_rate": "pseudorangerate",
    "cn0": "cn0dbhz cno cnodbhz snr snrdbhz",
    "instance": "i imuid imuinstance sensorid",
    **_per_axis("gyro", _XYZ, "g w gyr gyro gyroscope omega angularvelocity deltaangle dtheta"),
    **_per_axis(
        "accel",
        _XYZ,
        "a f acc accel accelerometer acceleration linearacceleration deltavelocity dvel dv",
    ),
    **_per_axis("mag", _XYZ, "m magnetometer magneticfield"),
    **{axis: f"t{axis} p{axis} pos{axis} position{axis} {axis}pos prsr{axis}" for axis in LOCAL},
    **{f"q{axis}": f"quat{axis} quaternion{axis} orientation{axis}" for axis in "xyzw"},
    **_per_axis("vel", _XYZ, "v vel velocity"),
    **_per_axis("vel", _NEDU, "v vel velocity"),
    **_per_axis("sigma", _SIGMA_AXES, "sd std sigma"),
    **_per_axis("sigma_vel", _SIGMA_AXES, "sdv stdv sigmav sigmavel velsigma"),
}


class Column(NamedTuple):
    """Where a role stands in the file (from 0), under which heading, and the unit that gives.

    `sign` is -1 for a column that counts the other way, as a depth does for a height.
    """

    position: int
    heading: str
    unit: str | None
    sign: float = 1.0


class MissingColumns(InputError):
    """A table lacks a role that was asked for, and so may hold something else."""


@functools.lru_cache(maxsize=4096)
def split_heading(heading: str) -> list[tuple[str, str | None]]:
    """Each way to take a heading as a stem and a unit: "Gyro X (deg/s)", "gyro_x_deg_s"."""
    text = unicodedata.normalize("NFKC", heading.replace("º", "°")).lower().strip(" \t\"'#%")[:200]
    bracketed = re.fullmatch(r"(.+?)[\s_]*[(\[](.*)[)\]]", text)
    if bracketed:
        return [(_stem(bracketed[1]), as_unit(bracketed[2]))]
    readings: list[tuple[str, str | None]] = [(_stem(text), None)]
    for gap in reversed(list(re.finditer(r"[\s_./,-]+", text[:80]))):
        unit = as_unit(text[gap.end() :])
        if unit:
            readings.append((_stem(text[: gap.start()]), unit))
    return readings


def _stem(text: str) -> str:
    return re.sub(r"[\W_]", "", text)


def as_unit(text: str) -> str | None:
    """The unit that a heading spells as "m/s^2", "m s^-2" or "m_s2", if it is one."""
    text = text.strip(" ()[]")
    if len(text) > 60 or text == "1":  # "[1]" is an index
        return None
    unit = text if re.search(r"-\d", text) else re.sub(r"[\s_/-]+(per[\s_-]+)?", "/", text)
    try:
        parse_unit(unit)
    except InputError:
        return None
    return unit


@functools.cache
def _synonyms(role: str) -> list[str]:
    anchor = re.fullmatch(r"range_(\d+)", role)
    if anchor:
        return [stem + anchor[1] for stem in ("r", "d", "dist", "distance", "anchor")]
    return _SYNONYMS.get(role, "").split()


def recognise(heading: str, roles: Sequence[str]) -> tuple[str, str | None, bool] | None:
    """The role and unit of a heading, and whether it uses our own name for that role."""
    for stem, unit in split_heading(heading):
        for role in roles:
            ours = stem == role.lower().replace("_", "")
            if ours or stem in _synonyms(role):
                return role, unit, ours
    return None


def check_declared(columns: object, roles: Sequence[str]) -> None:
    """Refuse a `columns` setting that could not be used on any file."""
    if isinstance(columns, Mapping):
        for role, place in columns.items():
            if role not in roles:
                raise InputError(f"Unknown column {role!r}. {suggest(role, roles)}")
            if not (isinstance(place, str) or (type(place) is int and place >= 1)):
                raise InputError(f"Give {role} a heading, or a column number counted from 1.")
    elif isinstance(columns, list | tuple) and all(isinstance(name, str) for name in columns):
        seen = set()
        for name in (name for name in columns if name not in ("", "-")):
            found = recognise(name, roles)
            if found is None:
                raise InputError(f'Unknown column {name!r}. {suggest(name, roles)} "-" skips one.')
            if found[0] in seen:
                raise InputError(f'{found[0]} is named twice. Write "-" for a column to skip.')
            seen.add(found[0])
    else:
        raise InputError('Give a list of names, or a table such as {time = "t", lat = 2}.')


def count_known(headings: Sequence[str], roles: Sequence[str], declared: Declared) -> int:
    """How much a line looks like the header."""
    named = declared.values() if isinstance(declared, Mapping) else ()
    wanted = {_fold(name) for name in named if isinstance(name, str)}
    roles = [role for role in roles if role not in HINTS]
    return sum(_fold(name) in wanted or recognise(name, roles) is not None for name in headings)


def assign(
    headings: Sequence[str],
    roles: Sequence[str],
    declared: Declared,
    known: Mapping[str, Column] | None = None,
) -> dict[str, Column]:
    """Find the roles among a file's headings, which are empty strings if it has no header.

    `known` holds the columns of a tool's own export, whose headings need no guessing.
    """
    if isinstance(declared, Sequence):
        if len(declared) != len(headings):
            raise InputError(
                f"the rows have {len(headings)} fields, but the format has {len(declared)} columns."
                ' List every column in `columns`, with "-" for one to skip.'
            )
        listed = _by_heading(declared, roles)
        return {
            role: column._replace(unit=column.unit or _unit_in(headings[column.position]))
            for role, column in listed.items()
        }
    chosen = {role: _locate(role, place, headings) for role, place in (declared or {}).items()}
    chosen = {role: column for role, column in chosen.items() if role in roles}
    if known:
        units = {column.position: column.unit for column in known.values()}
        return {**known} | {
            role: column._replace(unit=units.get(column.position) or column.unit)
            for role, column in chosen.items()
        }
    taken = {column.position for column in chosen.values()}
    others = ["" if position in taken else name for position, name in enumerate(headings)]
    found = _by_heading(
        _one_kind_of_height(others, roles), [role for role in roles if role not in chosen]
    )
    return found | chosen


def _one_kind_of_height(headings: Sequence[str], roles: Sequence[str]) -> list[str]:
    """Blank the heights that are not for this reader, and those that yield to a better one."""
    other, best = ("baro", "ellips|hae") if "lat" in roles else ("gps|gnss", "baro")
    heights = {name for name in headings if recognise(name, ["height"])}
    mine = {name for name in heights if not re.search(other, name, re.IGNORECASE)}
    chosen = {name for name in mine if re.search(best, name, re.IGNORECASE)} or mine
    return ["" if name in heights - chosen else name for name in headings]


def _by_heading(headings: Sequence[str], roles: Sequence[str]) -> dict[str, Column]:
    candidates: dict[str, list[tuple[tuple[bool, ...], Column]]] = {}
    for position, heading in enumerate(headings):
        found = recognise(heading, roles)
        if found:
            role, unit, ours = found
            # A "heading" may be a compass's, and a UTC column is seldom the clock of the IMU.
            doubtful = re.match("heading|utc", heading.lower()) is not None
            rank = (role in HINTS and not doubtful, unit is not None, ours, not doubtful)
            candidates.setdefault(role, []).append((rank, Column(position, heading, unit)))
    columns = {}
    for role, ranked in candidates.items():
        top = max(rank for rank, _ in ranked)
        columns[role], *rivals = (column for rank, column in ranked if rank == top)
        if rivals and role not in HINTS:
            first = columns[role]
            raise InputError(
                f"both {first.heading!r} and {rivals[0].heading!r} could be the {role} column. "
                f"Choose one, as in columns = {{{role} = {first.position + 1}}}."
            )
    return columns


def _locate(role: str, place: str | int, headings: Sequence[str]) -> Column:
    if isinstance(place, int):
        if place > len(headings):
            raise InputError(f"there is no column {place} for {role}: rows have {len(headings)}.")
        position = place - 1
    else:
        matches = [index for index, name in enumerate(headings) if _fold(name) == _fold(place)]
        if len(matches) != 1:
            problem = "several columns are" if matches else "no column is"
            cure = suggest(place, headings) if any(headings) and not matches else "Give a number."
            raise InputError(f"{problem} headed {place!r}, which `columns` asks for. {cure}")
        position = matches[0]
    return Column(position, headings[position] or role, _unit_in(headings[position]))


def _unit_in(heading: str) -> str | None:
    """The longest unit that a heading of any name ends in."""
    return split_heading(heading)[-1][1]


def _fold(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).lower().strip(" #%").split())
