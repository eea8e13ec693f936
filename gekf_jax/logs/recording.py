"""All the files of one run, read and checked against each other."""

import dataclasses
from pathlib import Path

import numpy as np

from gekf_jax.checks import InputError, require_type
from gekf_jax.geometry.host import level_track
from gekf_jax.logs import readers, sources
from gekf_jax.logs.cleaning import aids, records, stamps, timing
from gekf_jax.logs.cleaning.fixes import has_any_fix
from gekf_jax.logs.formats import robotics
from gekf_jax.logs.formats.messages import AIDS
from gekf_jax.logs.formats.ros import settle_stamps
from gekf_jax.logs.rows import Rows
from gekf_jax.logs.satellites import read_satellites
from gekf_jax.logs.settings.config import Config
from gekf_jax.logs.tabular.columns import POSITION, MissingColumns
from gekf_jax.navigation.inputs import columns_of_sensor, require_site
from gekf_jax.records import GnssLog, ImuLog, Readings, Recording, Trajectory, no_fixes
from gekf_jax.screening.clock_offset import ClockFit, find_clock
from gekf_jax.screening.repeats import drop_repeats
from gekf_jax.sensors import Site


@dataclasses.dataclass(frozen=True)
class Loaded:
    """A recording, and what else reading it found.

    Attributes:
        clock: what was added to the fixes' stamps.
        onboard: the vehicle's own estimate, if the log has one.
        to_utc: added to a stamp, it gives UTC in seconds since 1970; None if no fix is dated.
    """

    recording: Recording
    clock: ClockFit
    onboard: Trajectory | None
    to_utc: float | None = None


def read_recording(
    imu: str | Path,
    gnss: str | Path | None,
    config: Config | None = None,
    reference: str | Path | None = None,
) -> Recording:
    """Read an IMU's log and a file of fixes, and check them against each other.

    Args:
        imu: a table, a native log or a folder.
        gnss: the fixes, in any format that `read_gnss` takes. With None it is as `read_log`.
        config: how to read the files, and any further ones.
        reference: a trajectory to compare with.

    Returns:
        The logs on the IMU's clock, with each fix once, and warnings of what was wrong.

    Raises:
        InputError: naming the cause, if a file is unreadable or the files share no time.
    """
    return load(imu, gnss, config, reference).recording


def read_log(
    path: str | Path, config: Config | None = None, reference: str | Path | None = None
) -> Recording:
    """Read one log that holds the IMU's samples, and the fixes unless `config` has a site.

    A native log's magnetometer, barometer, wheel speed, dual-antenna heading and lever arm come
    with it.

    Args:
        path: a PX4, ArduPilot or u-blox log, a ROS bag, a folder or zip of tables, or one table.
        config: how to read the log, and any further files.
        reference: the file of a trajectory to compare with.

    Returns:
        The logs on the IMU's clock, and warnings of what was wrong with them.

    Raises:
        InputError: if the log is unreadable, or lacks IMU samples or fixes.
    """
    return load(path, None, config, reference).recording


def load(
    imu: str | Path,
    gnss: str | Path | None,
    config: Config | None = None,
    reference: str | Path | None = None,
    least_offset: float = 0.0,
) -> Loaded:
    """As `read_recording`, or with no `gnss` as `read_log`.

    Clocks that differ by less than `least_offset` (s) are left as they are.
    """
    config = config or Config()
    require_type("config", config, Config, "a Config, such as load_config(path)")
    settings = config.settings()
    require_site(config.files, settings)
    imu = robotics.imu_file(Path(imu)) or Path(imu)
    streams, warnings = _streams(imu, None if gnss is None else Path(gnss), config)
    logged = aids.logged_settings(streams, config)
    onboard = streams.pop("onboard", None)
    settle_stamps(streams)
    parts: dict[str, Rows] = {
        name: streams.pop(name) for name in ("imu", "gyro", "accel") if name in streams
    }
    files = config.files
    rows = streams.pop("gnss", None)
    names = (
        str(next(iter(parts.values())).path),
        str(rows.path if rows else files.get("satellites")),
    )
    samples, found = records.imu_from(parts, config.imu)
    warnings += found
    sensors: dict[str, Readings] = {}
    table = files.pop("satellites", None)
    fixes = no_fixes()
    if table:
        ranges, fixes, found = read_satellites(
            table, config.satellites, settings.tables["satellites"]
        )
        # As late as the settings take fixes to be.
        late = settings.gnss.position_delay - settings.tables["satellites"].delay
        fixes = dataclasses.replace(fixes, time=fixes.time + late)
        warnings = warnings + found
    if rows:
        fixes, repeats = drop_repeats(records.gnss_from(rows, config.gnss))
        warnings += rows.warnings + repeats
    clock = ClockFit()
    if len(fixes.time):
        fixes, clock, found = _on_imu_clock(samples, fixes, config, names, least_offset)
        warnings += found
    if table:  # one receiver stamps both
        time = ranges.time + clock.shift(ranges.time)
        sensors["satellites"] = dataclasses.replace(ranges, time=time)
        warnings += timing.check_overlap(samples.time, time, names[0], str(table)) if rows else []

    for name, own in streams.items():
        readings = aids.own_readings(name, own, getattr(config, name), config.imu)
        if readings is not None:
            sensors[name] = readings
        warnings += own.warnings
    for name, path in files.items():
        columns = columns_of_sensor(settings.tables[name])
        sensors[name], found = readers.read_sensor(path, getattr(config, name), columns, name)
        warnings += found + timing.check_overlap(
            samples.time, sensors[name].time, names[0], str(path)
        )
    if "magnetometer" in sensors and rows:
        sensor = settings.tables["magnetometer"]
        sensors["magnetometer"] = aids.with_field(sensors["magnetometer"], sensor, fixes, rows)
    truth = None
    if reference is not None:
        truth, found = read_reference(reference, config, settings.site)
        if _shares_clock(truth, fixes, clock):
            truth = dataclasses.replace(truth, time=truth.time + clock.shift(truth.time))
            found.append(f"{reference} is on the clock of the fixes, and is shifted with them.")
        warnings += found + timing.check_overlap(samples.time, truth.time, names[0], str(reference))
    told = tuple(stamps.without_repeated_gaps(dict.fromkeys(warnings)))
    return Loaded(
        Recording(
            samples, fixes, sensors=sensors, reference=truth, warnings=told, logged_settings=logged
        ),
        clock,
        aids.onboard_trajectory(onboard, config.imu, config.gnss.height_offset)
        if onboard
        else None,
        None if not rows or rows.to_utc is None else rows.to_utc - clock.offset,
    )


def read_reference(path: str | Path, config: Config, site: Site) -> tuple[Trajectory, list[str]]:
    """A data set's poses are those of its IMU, in the axes of that one's file."""
    format = config.reference
    if format.axes is None:
        format = format.model_copy(update={"axes": config.imu.axes})
    return readers.read_trajectory(path, format, site=site)


def _streams(imu: Path, gnss: Path | None, config: Config) -> tuple[dict[str, Rows], list[str]]:
    wanted = ["imu", *(name for name in AIDS if name not in config.files)]
    needs_fixes = gnss is None and "satellites" not in config.files
    if needs_fixes:
        wanted.append("gnss")
    log = sources.open_log(imu, {name: getattr(config, name) for name in wanted})
    streams = (log.rows if log else {}) | readers.imu_rows(imu, config.imu, log)
    streams = {name: rows for name, rows in streams.items() if name != "gnss" or needs_fixes}
    has_wheel = "imu" in streams and "speed" in streams["imu"].columns  # as KF-GINS has it
    if has_wheel and "odometer" in wanted and config.odometer.source != "none":
        streams["odometer"] = streams["imu"].part(["speed"])
    warnings = log.warnings if log else []
    try:
        if gnss is not None:
            streams["gnss"] = readers.stream_rows(gnss, "gnss", config.gnss, POSITION)
        elif needs_fixes and log is not None:
            sources.require_stream(log, "gnss", POSITION)
        elif needs_fixes:
            streams["gnss"] = sources.read_table(imu, config.gnss, POSITION)
    except MissingColumns as error:
        if gnss is not None:
            raise InputError(f"{error} Local coordinates belong in the table [position].") from None
        if config.site.latitude is None:
            cure = "" if log else " If the fixes are in another file, give that too."
            raise InputError(f"{error}{cure} With no GNSS, configure a [site].") from None
        streams.pop("gnss", None)
    is_optional = gnss is None and config.site.latitude is not None
    if is_optional and "gnss" in streams and not has_any_fix(streams["gnss"]):  # as indoors
        del streams["gnss"]
    if "gnss" not in streams:
        return streams, warnings
    if "imu" in streams and streams["imu"].path == streams["gnss"].path:
        streams["imu"].shared = streams["gnss"].shared = True
    return streams, warnings


def _on_imu_clock(
    imu: ImuLog, gnss: GnssLog, config: Config, names: tuple[str, str], least: float
) -> tuple[GnssLog, ClockFit, list[str]]:
    """The fixes with their stamps corrected, the correction, and what is still amiss."""
    timing.check_overlap(imu.time, gnss.time, *names)
    delays = config.gnss.position_delay or 0.0, config.gnss.velocity_delay or 0.0
    usable = gnss if config.gnss.use_velocity is not False else GnssLog(gnss.time, gnss.geodetic)
    clock = None if config.gnss.align_clock is False else find_clock(imu, usable, delays, least)
    shifted = clock.applied(gnss) if clock else gnss
    turns = timing.check_motion(imu, shifted, *names)
    warnings = [timing.describe_clock(clock, imu.time[0], *names)] if clock else []
    overlap = timing.check_overlap(imu.time, shifted.time, *names)
    return shifted, clock or ClockFit(), warnings + overlap + turns


def _shares_clock(reference: Trajectory, fixes: GnssLog, clock: ClockFit) -> bool:
    """Whether a reference lies closer to the shifted fixes once it is shifted like them."""
    if not (clock.offset or clock.drift):
        return False
    track = level_track(np.vstack([reference.geodetic, fixes.geodetic]))
    path, seen = np.split(track, [len(reference.time)])

    def distance(time: np.ndarray) -> float:
        inside = (fixes.time >= time[0]) & (fixes.time <= time[-1])
        if not inside.any():
            return np.inf
        return float(np.mean(np.abs(np.interp(fixes.time, time, path) - seen)[inside]))

    return distance(reference.time + clock.shift(reference.time)) < distance(reference.time)
