"""From a scenario and settings to what all runs share: hardware, beliefs, and what is due when."""

import dataclasses
import math
import operator
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from gekf_jax.checks import InputError, require_float64, require_type
from gekf_jax.filtering.precision import require_precision
from gekf_jax.geometry import quaternion
from gekf_jax.ins.state import IMU_BLOCKS, require_frame
from gekf_jax.montecarlo.timeline import MOST_STEPS_KEPT, Due, Part, Timeline, Window, motion_of
from gekf_jax.montecarlo.trial import Hardware, Navigator
from gekf_jax.navigation.fixes import Fixes
from gekf_jax.navigation.inputs import require_described
from gekf_jax.navigation.layout import Aiding
from gekf_jax.navigation.model import Alignment
from gekf_jax.navigation.receiver import measure_receiver
from gekf_jax.navigation.sampling import ImuSignal
from gekf_jax.navigation.settings import Settings
from gekf_jax.navigation.standstill import find_standstill, is_still
from gekf_jax.records import GnssLog, ImuLog, Readings, Trajectory
from gekf_jax.sensors.gnss import Gnss
from gekf_jax.sensors.imu import imu_states
from gekf_jax.sensors.sensor import BLOCK, Blocks, Sensor
from gekf_jax.simulation import Scenario, SensorSpec
from gekf_jax.simulation.aiding import Simulator, TrueRows
from gekf_jax.simulation.runs import simulate
from gekf_jax.specs import ImuSpec, StartSpec

# The navigator finds its stops in a whole log, which takes about 400 bytes a sample.
_MOST_NAVIGATOR_STEPS = 10_000_000


class Plan:
    """A study's shared half. With `navigator` False it has the plain filter and GNSS alone.

    Attributes:
        first: a window of the sample at time zero.
        warnings: what the study leaves out of its scenario or its settings.
    """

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
        settings = _believed(assumed, frame, navigator)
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
        if (motion := motion_of(scenario)) not in timelines:
            timelines[motion] = Timeline(scenario, frame)
        self.scenario, self.timeline = scenario, timelines[motion]

        delays = {"gnss_position": scenario.gnss.delay}
        if assumed.gnss.velocity_sigma is not None and settings.gnss.use_velocity:
            delays["gnss_velocity"] = scenario.gnss.delay
        for name, spec in scenario.sensors.items():
            require_described(name, settings)
            delays = {k: v for k, v in delays.items() if k not in spec.sensor.replaces}
            delays[name] = float(spec.sensor.delay)
        self._blocks = None if navigator is False else self._find_rest(settings)
        if settings.gnss.correlated and "gnss_position" in delays:
            settings = settings.replace(gnss=self._measure_receiver(settings.gnss)).per_axis()
        self._assumptions = (
            {} if self._blocks is None else Aiding(settings, {}).assumptions(self._blocks)
        )
        delays |= dict.fromkeys(self._assumptions, 0.0)
        self._sensors = {k: s for k, s in settings.aids({}).items() if k in delays}
        self.first = self.window(self.timeline.first)
        self._kept: list[Window] = []
        wrong = {
            k: None if s.delay == delays[k] else np.array(delays[k])
            for k, s in self._sensors.items()
        }
        if not settings.gnss.lever_arm.any():  # which spares the filter a column of H
            settings = eqx.tree_at(lambda s: s.gnss.lever_arm, settings, None)
        self.navigator = Navigator(
            settings, self._start(), wrong, frame, navigator is not False, precision
        )
        self.hardware = self._hardware(frame, stated)

    def windows(self) -> Iterator[tuple[Part, Window]]:
        for index, part in enumerate(self.timeline.parts()):
            window = self._kept[index] if index < len(self._kept) else self.window(part)
            if index == len(self._kept) and self.timeline.steps <= MOST_STEPS_KEPT:
                self._kept.append(window)
            yield part, window

    def window(self, part: Part) -> Window:
        """A part's steps. Those after its `length` take no time, and repeat its last truth."""
        scenario, size = self.scenario, len(part.truth.valid)
        samples, valid = part.first + np.arange(size), np.arange(size) < part.length
        truth = jax.tree.map(lambda x: x[np.minimum(np.arange(size), part.length - 1)], part.truth)
        path, rate = truth.trajectory, scenario.imu_rate
        specs: dict[str, Any] = {"gnss_position": scenario.gnss, "gnss_velocity": scenario.gnss}
        specs |= scenario._installed
        due = {name: spec.due(samples, rate) & valid for name, spec in specs.items()}
        rows = {name: _padded(due[name], size * spec.rate / rate) for name, spec in specs.items()}
        aids, truths, imu = {}, {}, np.hstack([truth.imu.gyro, truth.imu.accel])
        for name, sensor in self._sensors.items():
            if name in self._assumptions:
                aids[name] = _assumed(self._assumptions[name], samples, valid, rate)
                continue
            there = jax.tree.map(operator.itemgetter(rows[name]), path)
            delay = specs[name].sensor.delay if name in scenario.sensors else sensor.delay
            aids[name] = _measured(sensor, due[name], there, delay)
            if name in scenario.sensors:
                since = max(part.first - 1, 0) / rate
                true = TrueRows.of(specs[name].sensor, there, imu[rows[name]], since)
                truths[name] = true, np.array(path.time[-1] - there.time[-1])
        fixes = jax.tree.map(operator.itemgetter(rows["gnss_position"]), truth.gnss)
        blocks = self._blocks
        still = np.zeros(size) if blocks is None else 1.0 * is_still(blocks, path.time - 0.5 / rate)
        motion = path.geodetic, path.velocity, path.attitude, fixes.geodetic, fixes.velocity
        return Window(
            np.uint32(part.first), path.time, valid / rate, imu, *motion, still, aids, truths
        )

    def _find_rest(self, settings: Settings) -> Blocks:
        """As `gekf run` would on one log with the IMU's white noise. All runs share the verdict."""
        scenario, line = self.scenario, self.timeline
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
        blocks = find_standstill(noisy, fixes, settings)
        return blocks._replace(gyro=ImuSignal(imu, 0.0).mean(blocks.end - BLOCK, blocks.end)[:, :3])

    def _measure_receiver(self, gnss: Gnss) -> Gnss:
        """Likewise, with what `gekf run` would find of the fixes' errors in one log."""
        if gnss.position_slow_fraction is not None and gnss.position_white_fraction is not None:
            return gnss
        pilot = dataclasses.replace(self.scenario, sensors={})
        return gnss._completed(measure_receiver(Fixes.of(simulate(pilot).gnss, gnss, 0.0)))

    def _start(self) -> Alignment:
        first, level = self.first, np.array([0.0, 0.0, 0.0, 1.0])
        pose = first.geodetic[0], first.velocity[0], first.attitude[0]
        return Alignment(*pose, np.zeros(3), StartSpec(0, 0, 0), level, np.array(True), {})

    def _hardware(self, frame: str, stated: bool) -> Hardware:
        scenario, gnss, errors = self.scenario, self.scenario.gnss, np.full((7, 3), np.nan)
        if stated and scenario.attitude_error is not None:
            turn = np.array(scenario.attitude_error)
            errors[0] = quaternion.to_reference(self.first.attitude[0], turn)
        if stated and scenario.imu_errors is not None:
            errors[3:] = [getattr(scenario.imu_errors, name) for name in IMU_BLOCKS]
        velocity = None if gnss.velocity_sigma is None else np.array(gnss.velocity_sigma)
        outliers = np.array(gnss.outlier_rate), np.array(gnss.outlier_size)
        further = {name: SensorSpec(sensor) for name, sensor in imu_states(scenario.imu).items()}
        wander = np.array(gnss.slow_sigma), np.array(gnss.slow_time)
        return Hardware(
            scenario.imu.per_axis(),
            scenario.start_sigma.per_axis(),
            errors,
            (np.array(gnss.position_sigma), velocity),
            outliers if gnss.outlier_rate else None,
            wander if gnss.slow_sigma and "gnss_position" in self._sensors else None,
            {
                name: Simulator.of(spec, stated)
                for name, spec in (further | dict(scenario.sensors)).items()
            },
            np.ones(()),
            frame,
            averaged=0 if self._blocks is None else math.ceil(BLOCK * scenario.imu_rate),
        )


def _believed(assumed: Scenario, frame: str, navigator: bool | Settings) -> Settings:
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
    if navigator is False:
        features = {f"its {name}": True for name in scenario.sensors} | {
            "the IMU's drift and misalignment": imu_states(scenario.imu),
            "the delay of its fixes": gnss.delay,
            "the outliers in its fixes": gnss.outlier_rate,
            "the car's no-slip constraint": scenario.vehicle == "car",
        }
        if unused := [name for name, present in features.items() if present]:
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


def _measured(sensor: Sensor, due: np.ndarray, there: Trajectory, delay: Any) -> Due:
    context = sensor.context(there.time + delay, there.geodetic)
    latest = np.maximum(np.cumsum(due) - 1, 0)
    return Due(due, jax.tree.map(lambda leaf: np.asarray(leaf)[latest], context))


def _assumed(log: Readings, samples: np.ndarray, valid: np.ndarray, rate: float) -> Due:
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
