"""Each function of an exported navigator, in JAX."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from gekf_jax.export import carried
from gekf_jax.export.carried import Carrier, Leaves, unless_bad
from gekf_jax.export.interface import Code, Values
from gekf_jax.fields import numeric_settings
from gekf_jax.filtering.precision import in_float64
from gekf_jax.geometry import quaternion
from gekf_jax.geometry.conversions import from_euler, to_euler
from gekf_jax.ins.dynamics import ImuSample, mean_between
from gekf_jax.navigator.description import describe
from gekf_jax.navigator.model import Assembly
from gekf_jax.navigator.navigator import Navigator
from gekf_jax.navigator.settings import StartSettings
from gekf_jax.navigator.steps import Steps
from gekf_jax.screening.limits import MOST_FORCE, MOST_RATE
from gekf_jax.sensors.aiding import AidRows
from gekf_jax.sensors.capabilities import Mounted
from gekf_jax.sensors.gnss import AIDS
from gekf_jax.sensors.imu import imu_states
from gekf_jax.sensors.reading import context_of
from gekf_jax.sensors.standstill import STANDSTILL
from gekf_jax.sensors.states import blocks_of
from gekf_jax.specs import StartSpec
from gekf_jax.units import STANDARD_GRAVITY

# A vehicle's motion is not steady for longer than this, over a step or a reading's age, s.
LONGEST = 1.0
SIGMAS = ("attitude_sigma", "position_sigma", "velocity_sigma")
NO_SLIP = "no_slip"
# Tables that are part of the program, or that only a log's reader uses.
_FIXED_TABLES = ("start", "site", "vibration")


class NavigatorCalls:
    """The functions, each of which takes the settings, the filter and its inputs.

    Attributes:
        navigator: with the default settings and start.
        contexts: an example of each aid's own context, or None.
        sensors: by aid.
        blocks: the states beyond the first 21.
        keys: the table and the key of each number in the settings, by its name in the struct.
        is_mounted: whether an aid needs to know how the IMU sits in the vehicle.
        sizes: the number of components in each aid's readings.
        carrier: lays the filter out.
    """

    def __init__(
        self, navigator: Navigator, aids: Sequence[str], contexts: Mapping[str, PyTree]
    ) -> None:
        self.navigator = navigator
        self.contexts = dict(contexts) | {STANDSTILL: np.zeros(())}
        self.sensors = navigator.sensors(aids)
        self.blocks = blocks_of(self.sensors | imu_states(navigator.settings.imu))
        self.keys = {
            f"{name}.{key}": (name, key)
            for name, table in navigator.settings.tables.items()
            for key in numeric_settings(table)
            if name not in _FIXED_TABLES and getattr(table, key) is not None
        }
        self.is_mounted = any(isinstance(sensor, Mounted) for sensor in self.sensors.values())
        self.sizes = dict.fromkeys(self.sensors, 1)
        belief = jax.eval_shape(lambda: self._assembly(navigator).belief)
        for name, sensor in self.sensors.items():
            context = context_of(sensor, self.contexts[name], jnp.zeros(3))
            self.sizes[name] = jax.eval_shape(sensor.expected, belief.state, context).size
        memory = jax.eval_shape(lambda: _memory_of(self._assembly(navigator)))
        self.carrier = Carrier(belief, memory, list(self.sizes.values()), navigator.precision)

    def configured(self, settings: Values, values: Values) -> Navigator:
        """The navigator with these settings, and with the filter's mounting."""
        tables: dict[str, Any] = {}
        for name, (table, key) in self.keys.items():
            tables.setdefault(table, {})[key] = settings[name]
        tables["start"] = StartSettings(None, *np.zeros((3, 3)))
        start = self.navigator.start
        if self.is_mounted:
            mounting = values["mounting"]
            start = dataclasses.replace(start, mounting=mounting[:4], mounted=mounting[4] > 0)
        changed = self.navigator.settings.replace(**tables)
        return dataclasses.replace(self.navigator, settings=changed, start=start)

    def started(self, settings: Values, values: Values, given: Values) -> tuple:
        initial = dict(given["initial"])
        attitude = from_euler(initial["roll_pitch_yaw"])
        # Until the first prediction, the motion over a reading's age is taken as steady.
        force = quaternion.to_body(attitude, np.array([0.0, 0.0, -STANDARD_GRAVITY]))
        further = {"imu": jnp.concatenate([initial["gyro_bias"], force])}
        if self.is_mounted:
            angles = initial.pop("vehicle_mounting")
            is_known = jnp.isfinite(angles).all()
            further["mounting"] = jnp.append(from_euler(jnp.where(is_known, angles, 0.0)), is_known)
        navigator = self.configured(settings, further)
        start = dataclasses.replace(
            navigator.start,
            geodetic=initial["geodetic"],
            velocity=initial["velocity"],
            attitude=attitude,
            gyro_bias=initial["gyro_bias"],
            added_sigma=StartSpec(*(initial[name] for name in SIGMAS)),
            largest_sigma=StartSpec(*(initial[name] for name in SIGMAS)),
            states={name: initial[f"{name}."] for name in self.blocks},
        )
        assembly = self._assembly(dataclasses.replace(navigator, start=start))
        code = unless_bad(
            carried.health(assembly.belief),
            _is_place(initial["geodetic"]),
            jnp.abs(initial["roll_pitch_yaw"]) <= 4 * math.pi,
            *(initial[name] > 0 for name in SIGMAS),
            *map(jnp.isfinite, initial.values()),
        )
        return code, self.carrier.started(assembly.belief, _memory_of(assembly)) | further, {}

    def predicted(self, settings: Values, values: Values, given: Values) -> tuple:
        imu = given["imu"]
        dt = given["dt"]
        channels = jnp.concatenate([imu["gyro"], imu["accel"]])
        step = {"before": channels, "after": channels, "added_noise": imu["added_noise"]}
        step["still"] = 1.0 * (imu["at_rest"] != 0)
        filter, _, schedule = self._assembly(self.configured(settings, values), step)
        # The caller's means already hold the coning and sculling terms.
        inputs = dataclasses.replace(_first(schedule.inputs), gyro=imu["gyro"], accel=imu["accel"])
        code, values = self.carrier.predicted(filter, values, inputs, dt)
        finite = map(jnp.isfinite, imu.values())
        code = unless_bad(code, _is_step(dt), _is_possible(channels), *finite)
        return code, values | {"imu": channels}, {}

    def averaged(self, settings: Values, values: Values, given: Values) -> tuple:
        ends = [given["first"], given["second"]]
        first, second = (ImuSample(end["gyro"], end["accel"]) for end in ends)
        mean = mean_between(first, second, given["dt"])
        channels = [jnp.concatenate([end["gyro"], end["accel"]]) for end in ends]
        code = unless_bad(Code.OK, _is_step(given["dt"]), *map(_is_possible, channels))
        return code, {}, given["second"] | {"gyro": mean.gyro, "accel": mean.accel}

    def updated(self, name: str, settings: Values, values: Values, given: Values) -> tuple:
        navigator = self.configured(settings, values)
        channels = jnp.concatenate([given["imu"]["gyro"], given["imu"]["accel"]])
        channels = jnp.where(jnp.isnan(channels).all(), values["imu"], channels)
        value, sigma, context = self._reading(name, given, channels)
        age = given.get("age", 0.0)
        rows = AidRows(values["time"] - age, -age, value, sigma, channels, True, context)
        filter, _, schedule = self._assembly(navigator, readings={name: rows})
        aid = schedule.aids[name]
        code, *results = self.carrier.updated(filter, values, name, aid, _first(aid.rows()))
        late = age + navigator.sensors([name])[name].delay
        conditions = [carried.is_reading(value, sigma), _is_possible(channels)]
        conditions.append(jnp.abs(late) <= LONGEST)
        if name == AIDS[0]:
            conditions.append(_is_place(value))
        return unless_bad(code, *conditions), *results

    def _reading(self, name: str, given: Values, channels: Array) -> tuple[Array, Array, PyTree]:
        if name == NO_SLIP:
            return jnp.zeros(2), jnp.full(2, jnp.nan), None
        if name == STANDSTILL:
            # A scatter of zero is none, here.
            sigma = jnp.where(given["sigma"] == 0, jnp.nan, given["sigma"])
            return jnp.pad(given["gyro"], (3, 0)), sigma, 1.0 * (given["confirmed"] > 0)
        context = Leaves(self.contexts[name]).tree(given.get("context", {}))
        return given["value"], given["sigma"], context

    def described(self, settings: Values, values: Values, given: Values) -> tuple:
        sensors = self.configured(settings, values).sensors(self.sensors)
        beliefs = jax.tree.map(lambda leaf: leaf[None], in_float64(self.carrier.belief(values)))
        estimates, sigmas = _first(describe(sensors, beliefs))
        attitude = estimates.pop("attitude")
        solution = {
            "time": values["time"],
            "geodetic": estimates.pop("position"),
            "velocity": estimates.pop("velocity"),
            "roll_pitch_yaw": to_euler(attitude),
            "quaternion": attitude,
            "heading_sigma": sigmas["heading"][0],
        }
        solution |= {name: sigmas[name.removesuffix("_sigma")] for name in SIGMAS}
        for name, estimate in estimates.items():
            solution |= {f"{name}.": estimate, f"{name}.sigma": sigmas[name]}
        return Code.OK, {}, solution

    def _assembly(
        self, navigator: Navigator, step: Values | None = None, readings: Values | None = None
    ) -> Assembly:
        """For one step, which has this `step`'s fields and these `readings`, and else zeros."""
        rows = {}
        for name, size in self.sizes.items():
            zeros = np.zeros(size)
            rows[name] = AidRows(0.0, 0.0, zeros, zeros, np.zeros(6), False, self.contexts[name])
        fields: Values = {"before": np.zeros(6), "after": np.zeros(6)}
        fields |= {"added_noise": None, "still": 0.0}
        steps = Steps(0.0, 0.0, readings=rows | (readings or {}), **fields | (step or {}))
        return navigator.assemble(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], steps))


def _first(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], tree)


def _memory_of(assembly: Assembly) -> dict[str, PyTree]:
    return {name: aid.initial_memory() for name, aid in assembly.schedule.aids.items()}


def _is_place(geodetic: Array) -> Array:
    """False for most places whose angles are in degrees."""
    return ~(jnp.abs(geodetic[:2]) > np.array([math.pi / 2, 2 * math.pi]))


def _is_step(dt: Array) -> Array:
    return (dt >= 0) & (dt <= LONGEST)


def _is_possible(channels: Array) -> Array:
    return jnp.abs(channels) <= np.repeat([MOST_RATE, MOST_FORCE], 3)
