"""From a scenario and settings to what all runs share: hardware, beliefs, and what is due when."""

import dataclasses
import math
import operator
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from gekf_jax.checks import InputError, require_float64, require_type
from gekf_jax.devices import on_cpu
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.precision import require_precision
from gekf_jax.geometry import quaternion
from gekf_jax.ins.presets import InertialFilter, error_definition
from gekf_jax.ins.state import require_frame
from gekf_jax.montecarlo.timeline import MOST_STEPS_KEPT, Due, Part, Timeline, Window, motion_of
from gekf_jax.montecarlo.trial import PlainNavigator, World
from gekf_jax.navigation.fixes import Fixes
from gekf_jax.navigation.inputs import require_described
from gekf_jax.navigation.layout import assumptions, lay_out
from gekf_jax.navigation.locating import may_show_velocity
from gekf_jax.navigation.receiver import measure_receiver
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.navigation.stamped import Stamped
from gekf_jax.navigation.standstill import find_standstill, is_still
from gekf_jax.navigator.model import Alignment
from gekf_jax.navigator.navigator import Navigator
from gekf_jax.navigator.settings import Settings
from gekf_jax.records import GnssLog, ImuLog, Trajectory
from gekf_jax.sensors.capabilities import BLOCK, Rest
from gekf_jax.sensors.gnss import AIDS, Gnss
from gekf_jax.sensors.imu import imu_states
from gekf_jax.simulation import Scenario, SensorSpec
from gekf_jax.simulation.aiding import TrueRows
from gekf_jax.simulation.hardware import Hardware, TrueSpan
from gekf_jax.simulation.receiver import TrueFixes
from gekf_jax.simulation.runs import simulate
from gekf_jax.specs import ImuSpec, StartSpec

# The navigator finds its stops in a whole log, which takes about 400 bytes a sample.
_MOST_NAVIGATOR_STEPS = 10_000_000


class Plan:
    """A study's shared half. With `navigator` False it has the plain filter and GNSS alone.

    A reading whose delay the settings have right is taken on time, which spares the filter its
    extrapolation. With `every_delay` none is, so that other settings may filter the same steps.

    Attributes:
        scenario: without what the study leaves out.
        settings: what the filters believe.
        aids: the sensor behind each aid that they use.
        world: what the runs are drawn from.
        first: a window of the sample at time zero.
        warnings: what the study leaves out of its scenario or its settings.
    """

    @on_cpu()
    def __init__(
        self,
        scenario: Scenario,
        frame: str,
        *,
        navigator: bool | Settings = False,
        assumed: Scenario | None = None,
        stated: bool = False,
        precision: str = "double",
        timelines: dict[tuple, Timeline] | None = None,
        every_delay: bool = False,
    ) -> None:
        require_float64()
        require_frame(frame)
        require_precision(precision)
        assumed = scenario if assumed is None else assumed
        for given in (scenario, assumed):
            if not isinstance(given, Scenario):
                raise InputError(f'Expected a Scenario, such as scenario("car"), not {given!r}.')
        require_type("navigator", navigator, bool | Settings, "True, False or a Settings")
        if scenario.gnss.velocity_sigma is None and assumed.gnss.velocity_sigma is not None:
            raise InputError(
                "The filters assume GNSS velocity, but the scenario's receiver has none."
            )
        navigator = studied(scenario, navigator)
        settings = believed(assumed, frame, navigator)
        self.warnings = tuple(_left_out(scenario, navigator))
        if navigator is False:
            gnss = dataclasses.replace(scenario.gnss, delay=0.0, outlier_rate=0.0)
            scenario = dataclasses.replace(
                scenario, gnss=gnss, imu=_paper_model(scenario.imu), sensors={}
            )
        elif scenario.gravity == "paper":
            own = "series" if settings.gravity == "normal" else settings.gravity
            scenario = dataclasses.replace(scenario, gravity=own)
        timelines = {} if timelines is None else timelines
        motion = motion_of(scenario)
        if motion not in timelines:
            timelines[motion] = Timeline(scenario, frame)
        self.scenario = scenario
        self.timeline = timelines[motion]

        self._frame = frame
        self._precision = precision
        self._is_plain = navigator is False
        self._tables = _tables_by_aid(scenario, assumed, settings)
        self._senses_ground = False
        self._rest = None if self._is_plain else self._find_rest(settings)
        if settings.gnss.correlated and "gnss" in self._tables.values():
            settings = settings.replace(gnss=self._measure_receiver(settings.gnss)).per_axis()
        self.settings = settings
        described = settings.aids()
        self._assumptions = {} if self._rest is None else assumptions(described, self._rest)
        used = self._tables.keys() | self._assumptions.keys()
        self.aids = {name: sensor for name, sensor in described.items() if name in used}
        self._specs: dict[str, Any] = {"gnss": scenario.gnss} | scenario._installed
        self._every_delay = every_delay
        self._kept: list[Window] = []
        self.first = self.window(self.timeline.first)
        self.world = self._world(stated)

    def navigator(self, filter: str | ErrorDefinition | InertialFilter) -> Navigator:
        """One that starts on the truth. Only the plain filter may be a whole one."""
        settings = self.settings
        if not settings.gnss.lever_arm.any():  # which spares the filter a column of H
            settings = eqx.tree_at(lambda s: s.gnss.lever_arm, settings, None)
        choices: dict[str, Any] = {"frame": self._frame, "precision": self._precision}
        if not isinstance(filter, InertialFilter):
            kind = PlainNavigator if self._is_plain else Navigator
            return kind(settings, self._start(), filter=error_definition(filter), **choices)
        if not self._is_plain:
            raise InputError(
                "The navigator builds its own filter: give a name or an error definition."
            )
        return PlainNavigator(settings, self._start(), filter=filter.error, core=filter, **choices)

    def windows(self) -> Iterator[tuple[Part, Window]]:
        for index, part in enumerate(self.timeline.parts()):
            window = self._kept[index] if index < len(self._kept) else self.window(part)
            if index == len(self._kept) and self.timeline.steps <= MOST_STEPS_KEPT:
                self._kept.append(window)
            yield part, window

    @on_cpu()
    def window(self, part: Part) -> Window:
        """A part's steps. Those after its `length` take no time, and repeat its last truth."""
        rate = self.scenario.imu_rate
        size = len(part.truth.valid)
        samples = part.first + np.arange(size)
        valid = np.arange(size) < part.length
        truth = _rows(part.truth, np.minimum(np.arange(size), part.length - 1))
        path = truth.trajectory
        imu = np.hstack([truth.imu.gyro, truth.imu.accel])

        due = {}
        paths = {}
        sensed: dict[str, TrueRows | TrueFixes] = {}
        for table, spec in self._specs.items():
            due[table] = spec.due(samples, rate) & valid
            rows = _padded(due[table], size * spec.rate / rate)
            paths[table] = _rows(path, rows)
            if isinstance(spec, SensorSpec):
                span = max(part.first - 1, 0) / rate, path.time[-1]
                sensed[table] = TrueRows.of(spec.sensor, paths[table], imu[rows], span)
            else:
                dt = np.diff(samples[rows], prepend=spec.last_due(part.first, rate)) / rate
                antenna = _rows(truth.gnss, rows)
                dt = np.where(due[table].any(), dt, 0.0)
                sensed[table] = TrueFixes(dt, antenna.geodetic, antenna.velocity)

        aids = {
            name: _assumed(log, samples, valid, rate) for name, log in self._assumptions.items()
        }
        for name, table in self._tables.items():
            aids[name] = self._measured(name, due[table], paths[table])
        still = np.zeros(size)
        if self._rest is not None:
            still = is_still(self._rest, path.time - 0.5 / rate).astype(float)
        return Window(
            np.uint32(part.first),
            path.time,
            path.geodetic,
            path.velocity,
            path.attitude,
            TrueSpan(valid / rate, np.full(size, 1 / rate), imu, sensed),
            still,
            aids,
            {table: np.cumsum(flags) for table, flags in due.items()},
        )

    def _measured(self, name: str, due: np.ndarray, there: Trajectory) -> Due:
        sensor = self.aids[name]
        spec = self._specs[self._tables[name]]
        delay = np.array(spec.sensor.delay if isinstance(spec, SensorSpec) else spec.delay)
        context = sensor.context(there.time + delay, there.geodetic)
        latest = np.maximum(np.cumsum(due) - 1, 0)
        context = jax.tree.map(lambda leaf: np.asarray(leaf)[latest], context)
        is_on_time = sensor.delay == delay and not self._every_delay
        return Due(due, context, delay=None if is_on_time else delay)

    def _find_rest(self, settings: Settings) -> Rest:
        """As `gekf run` would on one log with the IMU's white noise. All runs share the verdict."""
        scenario = self.scenario
        line = self.timeline
        if line.steps > _MOST_NAVIGATOR_STEPS:
            raise InputError(
                f"A study of the navigator takes at most {_MOST_NAVIGATOR_STEPS:,} steps a run, "
                f"not {line.steps:,}: shorten the duration or lower the IMU's rate."
            )
        parts = [(p.truth.imu, p.truth.gnss, p.truth.has_fix) for p in (line.first, *line.parts())]
        imu, gnss, has_fix = jax.tree.map(lambda *x: np.concatenate(x)[: line.steps + 1], *parts)
        draws = np.random.default_rng(0).normal(size=(2, *imu.gyro.shape)) * scenario.imu_rate**0.5
        noise = scenario.imu.gyro_noise * draws[0], scenario.imu.accel_noise * draws[1]
        noisy = ImuSignal(ImuLog(imu.time, imu.gyro + noise[0], imu.accel + noise[1]), 0.0)
        velocity = None if gnss.velocity is None else gnss.velocity[has_fix]
        exact = GnssLog(gnss.time[has_fix], gnss.geodetic[has_fix], velocity=velocity)
        fixes = Fixes.of(exact, settings.gnss, -float(settings.gnss.position_delay))
        if (
            not any(may_show_velocity(spec.sensor) for spec in scenario.sensors.values())
            and scenario.gnss.enabled
        ):
            rest = find_standstill(noisy, fixes, settings)
        else:
            readings = simulate(scenario, frame=self._frame).recording.readings
            log = lay_out(0.0, noisy, fixes, readings, settings, settings.aids())
            rest = log.rest
            self._senses_ground = bool(log.speeds)
        return rest._replace(gyro=ImuSignal(imu, 0.0).mean(rest.end - BLOCK, rest.end)[:, :3])

    def _measure_receiver(self, gnss: Gnss) -> Gnss:
        """Likewise, with what `gekf run` would find of the fixes' errors in one log."""
        if gnss.position_slow_fraction is not None and gnss.position_white_fraction is not None:
            return gnss
        pilot = dataclasses.replace(self.scenario, sensors={})
        return gnss.measured_as(measure_receiver(Fixes.of(simulate(pilot).gnss, gnss, 0.0)))

    def _start(self) -> Alignment:
        first = self.first
        level = np.array([0.0, 0.0, 0.0, 1.0])
        pose = first.geodetic[0], first.velocity[0], first.attitude[0]
        return Alignment(
            *pose,
            np.zeros(3),
            StartSpec(0, 0, 0),
            level,
            np.array(True),
            {},
            senses_ground=self._senses_ground,
        )

    def _world(self, stated: bool) -> World:
        scenario = self.scenario
        errors = np.full((3, 3), np.nan)
        if stated and scenario.attitude_error is not None:
            turn = np.array(scenario.attitude_error)
            errors[0] = quaternion.to_reference(self.first.attitude[0], turn)
        hardware = Hardware.of(scenario, self._frame, stated)
        averaged = 0 if self._is_plain else math.ceil(BLOCK * scenario.imu_rate)
        return World(hardware, scenario.start_sigma.per_axis(), errors, averaged)


def _tables_by_aid(scenario: Scenario, assumed: Scenario, settings: Settings) -> dict[str, str]:
    """For each measured aid that the filters use, the table of the sensor that gives it."""
    with_velocity = assumed.gnss.velocity_sigma is not None and settings.gnss.use_velocity
    tables = {}
    if scenario.gnss.enabled:
        tables = dict.fromkeys(AIDS if with_velocity else AIDS[:1], "gnss")
    for name, spec in scenario.sensors.items():
        require_described(name, settings)
        tables = {aid: table for aid, table in tables.items() if aid not in spec.sensor.replaces}
        tables[name] = name
    return tables


def _rows(table: PyTree, rows: np.ndarray) -> PyTree:
    return jax.tree.map(operator.itemgetter(rows), table)


def studied(scenario: Scenario, navigator: bool | Settings) -> bool | Settings:
    """The plain filter has no aid but GNSS, so without a receiver a study is of the navigator."""
    return True if navigator is False and not scenario.gnss.enabled else navigator


def believed(assumed: Scenario, frame: str, navigator: bool | Settings) -> Settings:
    """The settings of a study's filters."""
    if navigator is False:
        settings = assumed.settings(frame).replace(
            imu=_paper_model(assumed.imu),
            start=vars(assumed.start_sigma),
            gnss={"position_delay": 0.0, "velocity_delay": 0.0, "correlated": False},
            observability_constraint=False,
            sensors={},
        )
    else:
        # `gekf simulate` writes its logs in NED.
        settings = assumed.settings("ned") if navigator is True else navigator
        if settings.site.latitude is None:
            settings = settings.replace(site=assumed._site)
    # The receiver states its sigmas, and so they take the place of the settings' own.
    sigmas = {
        "position_sigma": assumed.gnss._stated_sigma,
        "velocity_sigma": assumed.gnss.velocity_sigma,
    }
    return settings.replace(gnss={k: v for k, v in sigmas.items() if v is not None}).per_axis()


def _paper_model(imu: ImuSpec) -> ImuSpec:
    required = (field.name for field in dataclasses.fields(imu) if field.default is not None)
    return ImuSpec(**{name: getattr(imu, name) for name in required})


def _left_out(scenario: Scenario, navigator: bool | Settings) -> Iterator[str]:
    gnss = scenario.gnss
    if scenario.motion is not None:
        yield from scenario.motion._warnings
    if navigator is False:
        features = {f"its {name}": True for name in scenario.sensors} | {
            "the IMU's drift and misalignment": imu_states(scenario.imu),
            "the delay of its fixes": gnss.delay,
            "the outliers in its fixes": gnss.outlier_rate,
            "the car's no-slip constraint": scenario.vehicle == "car",
        }
        unused = [name for name, present in features.items() if present]
        if unused:
            yield (
                f"This study of the plain filter leaves out {', '.join(unused)}. To study what "
                "`gekf run` does with the scenario, give --navigator, or navigator=True."
            )
        if gnss.slow_sigma:
            yield (
                "The plain filter takes the receiver's slow error for white, so its bounds are too "
                "tight. The navigator models it: give --navigator, or navigator=True."
            )
    specs = {"receiver": gnss, **(scenario.sensors if navigator else {})}
    for name, spec in specs.items():
        if vars(spec)["rate"] > scenario.imu_rate:
            yield f"The {name} is faster than the IMU, and a study takes one reading a sample."
    if isinstance(navigator, Settings) and np.any(navigator.vehicle.mounting):
        yield "vehicle.mounting is left out: a scenario's IMU lies along its vehicle's axes."


def _padded(due: np.ndarray, expected: float) -> np.ndarray:
    """The rows that are due, with the last repeated up to the most that a window can hold."""
    rows = np.flatnonzero(due) if due.any() else np.zeros(1, int)
    return np.pad(rows, (0, min(len(due), math.ceil(expected) + 1) - len(rows)), "edge")


def _assumed(log: Stamped, samples: np.ndarray, valid: np.ndarray, rate: float) -> Due:
    """Each pseudo-measurement, at the sample nearest to it."""
    first, stop = np.searchsorted(log.time, (samples[[0, -1]] + [-0.5, 0.5]) / rate)
    rows = np.clip(
        np.round(log.time[first:stop] * rate).astype(int) - samples[0], 0, len(valid) - 1
    )

    def spread(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(samples), *values.shape[1:]), values.dtype)
        whole[rows] = values[first:stop]
        return whole

    due = spread(np.broadcast_to(True, len(log.time))) & valid
    return Due(due, *jax.tree.map(spread, (log.context, log.value, log.sigma)))
