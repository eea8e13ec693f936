"""From time stamps to steps: one for each IMU sample, and one for each reading between samples."""

import dataclasses
import math
import operator
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.compat.logs import columns_of
from gekf_jax.compat.models import own_models, with_own_models
from gekf_jax.devices import on_cpu_unless_chosen
from gekf_jax.filtering.gate import Trust
from gekf_jax.navigation.fixes import Fixes
from gekf_jax.navigation.inputs import require_navigable
from gekf_jax.navigation.locating import locate, speeds_of
from gekf_jax.navigation.outages import Outage, withheld
from gekf_jax.navigation.prepared import LONGEST_GAP, PreparedLog
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.navigation.stamped import Stamped, nearest
from gekf_jax.navigation.standstill import find_standstill
from gekf_jax.navigation.stated import first_guess, stated_start
from gekf_jax.navigator.settings import Settings
from gekf_jax.records import Readings, Recording
from gekf_jax.screening.clipping import find_clipping
from gekf_jax.screening.repeats import drop_repeats
from gekf_jax.sensors.aiding import AidRows
from gekf_jax.sensors.capabilities import BLOCK, Assumption, Rest, SharesAntenna
from gekf_jax.sensors.gnss import as_readings
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.site import NEEDS_SITE
from gekf_jax.sensors.standstill import STANDSTILL
from gekf_jax.transformations import FOR_LOGS, require_untransformed

# A reading this near to a sample (s) shares its step, and is extrapolated over the difference.
_NEAR = 0.002
# The IMU's rates are averaged over this long (s) around a reading, against vibration.
_SMOOTHING = 0.1


@on_cpu_unless_chosen()
def prepare(
    recording: Recording, settings: Settings | None = None, *, outages: Sequence[Outage] = ()
) -> PreparedLog:
    """Lay a recording out in filter steps, and find where it is at rest.

    Args:
        recording: the logs.
        settings: they give the sensors' delays; `Settings()` by default.
        outages: (seconds from the first fix, length) of each span whose fixes are left out.

    Returns:
        The log, for `align` and a `Navigator`.

    Raises:
        InputError: if stamps do not increase, or nothing within the IMU's log gives a start.
    """
    require_untransformed("prepare", FOR_LOGS, recording, settings)
    settings = settings or Settings()
    require_navigable(recording, settings)
    imu = recording.imu
    gnss = recording.gnss
    epoch = float(imu.time[0])
    kept = ~withheld(gnss, outages).any(axis=0)
    gnss, repeats = drop_repeats(jax.tree.map(lambda column: column[kept], gnss))
    signal = ImuSignal(imu, epoch)
    fixes = Fixes.of(gnss, settings.gnss, epoch)
    is_received = ((fixes.time >= 0) & (fixes.time <= signal.time[-1])).any()
    if len(recording.gnss.time) and not is_received:
        raise InputError(
            f"No fix{' outside the outages' if len(outages) else ''} falls within the IMU's log, "
            f"{epoch:.3f} to {imu.time[-1]:.3f} s: put both in one time base."
        )
    readings = recording.readings
    if is_received:
        readings = as_readings(gnss, np.isfinite(fixes.velocity).any()) | readings
    models = own_models(recording)
    aids = with_own_models(settings, models).aids()
    for name, sensor in aids.items():
        if name in readings and (sensor.replaces or isinstance(sensor, SharesAntenna)):
            kept = ~withheld(recording.gnss, outages, readings[name].time).any(axis=0)
            readings[name] = jax.tree.map(operator.itemgetter(kept), readings[name])
            readings = {key: log for key, log in readings.items() if key not in sensor.replaces}
    log = lay_out(epoch, signal, fixes, readings, settings, aids)
    _require_start(log, settings)
    clipping = find_clipping(imu)
    warnings = (*log.warnings, *repeats, *(clipping.warnings if clipping else ()))
    return dataclasses.replace(log, own_models=models, clipping=clipping, warnings=warnings)


def _require_start(log: PreparedLog, settings: Settings) -> None:
    if len(log.fix_steps):
        return
    if not log.is_stated(0):
        if len(log.fixes.received().time):
            raise InputError(
                f"Every fix falls in a gap of over {LONGEST_GAP:g} s in the IMU's log."
            )
        cure = (
            "Give GNSS fixes, positions, or ranges to at least three anchors, within the IMU's "
            "log. Or state start.position, or start.at_rest."
        )
        if settings.site.latitude is None:
            cure += f" All but the fixes need a site. {NEEDS_SITE}"
        raise InputError(f"Nothing gives the position to start from. {cure}")
    has_readings = any(not isinstance(sensor, Assumption) for sensor in log.aids.values())
    if not has_readings and log.stated.velocity is None and settings.start.at_rest is None:
        raise InputError(
            "Nothing gives the velocity to start from. State start.velocity, or start.at_rest, or "
            "give a sensor that shows it."
        )


def assumptions(aids: Mapping[str, Sensor], rest: Rest) -> dict[str, Stamped]:
    """The pseudo-measurements of those `aids` that are assumptions, and are switched on."""
    found = {}
    for name, sensor in aids.items():
        readings = sensor.assumed(rest) if isinstance(sensor, Assumption) else None
        if readings is not None:
            found[name] = Stamped(*columns_of(readings))
    return found


def lay_out(
    epoch: float,
    imu: ImuSignal,
    fixes: Fixes,
    readings: Mapping[str, Readings | Stamped],
    settings: Settings,
    aids: Mapping[str, Sensor],
) -> PreparedLog:
    """`prepare` without its checks. The `readings` are stamped in the log's own time base.

    `aids` are those of the `settings`, which are slow to build.
    """
    stamped = {
        name: Stamped(log.time, log.value, log.sigma, log.context) for name, log in readings.items()
    }
    warnings = []
    guess = None
    if settings.site.latitude is not None:
        guess = first_guess(settings)
        located = locate(aids, stamped, guess)
        fixes = fixes.joined(located.time - epoch, located.geodetic, located.sigma)
        if located.rival is not None and settings.start.position is None:
            warnings.append(_about_rival(settings, located.geodetic[0], located.rival))
    for name, log in stamped.items():
        context = log.context
        if context is None and type(aids[name]).context is not Sensor.context:
            context = aids[name].context(log.time, fixes.near(log.time - epoch, guess))
        stamped[name] = Stamped(log.time - epoch, log.value, log.sigma, context)
    speeds = speeds_of(aids, stamped, fixes.near(np.zeros(1), guess)[0])
    rest = find_standstill(imu, fixes, settings, speeds)
    laid = _lay_out(epoch, imu, fixes, rest, stamped, aids)
    stated = stated_start(settings, has_fixes=len(laid.fix_steps) > 0)
    sensed = tuple(one for one in speeds if np.isfinite(one.velocity).any())
    return dataclasses.replace(laid, stated=stated, speeds=sensed, warnings=tuple(warnings))


def _about_rival(settings: Settings, *places: np.ndarray) -> str:
    taken, rival = ((np.round(settings.site.to_local(place), 1) + 0.0).tolist() for place in places)
    return (
        f"The first readings fit {rival} m as well as {taken} m, as on either side of anchors that "
        "lie in one plane. The second is taken, and the bounds do not cover the first. Give a "
        "rough start.position to choose."
    )


def thin(log: PreparedLog, rate: float, settings: Settings) -> PreparedLog:
    """The same log, with the IMU's samples averaged down to no less than `rate` (Hz)."""
    stamped = {
        name: Stamped(rows.time, rows.value, rows.sigma, rows.context)
        for name, rows in log.readings.items()
        if not isinstance(log.aids[name], Assumption)
    }
    imu = ImuSignal(log.imu.thinned(rate), 0.0)
    aids = with_own_models(settings, log.own_models).aids()
    thinned = _lay_out(log.epoch, imu, log.fixes, log.rest, stamped, aids)
    return dataclasses.replace(
        thinned, stated=log.stated, own_models=log.own_models, clipping=log.clipping
    )


def _lay_out(
    epoch: float,
    imu: ImuSignal,
    fixes: Fixes,
    rest: Rest,
    stamped: Mapping[str, Stamped],
    described: Mapping[str, Sensor],
) -> PreparedLog:
    grid = _bridge_gaps(imu)
    stamped = {**stamped, **assumptions(described, rest)}
    if not stamped:  # a run needs one aid, though it be never due
        stamped[STANDSTILL] = Stamped(np.zeros(0), np.zeros((0, 6)), None, np.zeros(0))
    aids = {name: sensor for name, sensor in described.items() if name in stamped}
    readings = {}
    ends = {}
    for name, log in stamped.items():
        readings[name], ends[name] = _place(aids[name], log, grid, imu)
    time = np.unique(np.concatenate([grid, *ends.values()]))
    steps = {name: np.searchsorted(time, end) for name, end in ends.items()}
    samples = np.searchsorted(time, imu.time)
    densities = imu.gap_densities()
    return PreparedLog(epoch, time, samples, readings, steps, imu, fixes, rest, densities, aids)


def _place(
    sensor: Sensor, log: Stamped, grid: np.ndarray, imu: ImuSignal
) -> tuple[AidRows, np.ndarray]:
    """The readings that the IMU's log covers, and the end of each one's step."""
    is_assumed = isinstance(sensor, Assumption)
    stamp = grid[nearest(grid, log.time)] if is_assumed else log.time
    taken = stamp - sensor.delay
    near = grid[nearest(grid, taken)]
    # Of a burst of readings, the nearest shares the sample's step and the others keep their own.
    order = np.lexsort((np.abs(taken - near), near))
    shares = np.zeros(len(taken), bool)
    shares[order[_firsts(near[order])]] = True
    end = np.where(shares & (np.abs(taken - near) <= _NEAR), near, taken)
    before = grid[1:-1].searchsorted(end)
    bridged = (grid[before + 1] - grid[before] <= LONGEST_GAP) | (end == near)
    usable = (end >= grid[0]) & (end <= grid[-1]) & bridged & np.isfinite(log.value).any(axis=1)
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(end[rows], kind="stable")]
    rows = rows[_firsts(end[rows])]
    end = end[rows]
    half = (BLOCK if is_assumed else _SMOOTHING) / 2
    value = log.value[rows]
    sigma = np.full(value.shape, np.nan) if log.sigma is None else log.sigma[rows]
    context = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], log.context)
    around = imu.mean(end - half, end + half)
    due = np.ones(len(rows), bool)
    ahead = stamp[rows] - end
    trust = np.full(len(rows), float(Trust.USUAL))
    return AidRows(stamp[rows], ahead, value, sigma, around, due, context, trust=trust), end


def _firsts(ordered: np.ndarray) -> np.ndarray:
    """Whether each of some sorted values differs from the one before."""
    firsts = np.ones(len(ordered), bool)
    firsts[1:] = ordered[1:] != ordered[:-1]
    return firsts


def _bridge_gaps(imu: ImuSignal) -> np.ndarray:
    """The samples' times, and more at about the usual spacing across each short gap."""
    spacing = max(imu.period, 0.01)
    fills = [
        np.linspace(start, end, math.ceil((end - start) / spacing), endpoint=False)[1:]
        for start, end in zip(imu.time[imu.gaps], imu.time[imu.gaps + 1], strict=True)
        if end - start <= LONGEST_GAP
    ]
    return np.sort(np.concatenate([imu.time, *fills]))
