"""The calls that prove an exported navigator: every function, and both sides of each gate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

from gekf_jax.export import carried
from gekf_jax.export.carried import Leaves
from gekf_jax.export.interface import Code, Values
from gekf_jax.export.navigator_calls import NO_SLIP, NavigatorCalls
from gekf_jax.export.vectors import Recorder
from gekf_jax.navigator.model import Alignment
from gekf_jax.navigator.settings import Settings
from gekf_jax.sensors.reading import context_of
from gekf_jax.sensors.standstill import STANDSTILL
from gekf_jax.units import STANDARD_GRAVITY

_ANYWHERE = np.array([0.8, 0.2, 100.0])
_ANGLES = np.array([0.05, -0.08, 2.0])
_BODY = Rotation.from_euler("xyz", _ANGLES)
_FORCE = _BODY.inv().apply([0, 0, -STANDARD_GRAVITY])
_TURNING = {"gyro": np.array([0.01, -0.02, 0.03]), "accel": _FORCE + np.array([0.3, 0.1, -0.05])}
_STEADY = {"gyro": np.zeros(3), "accel": _FORCE}
# In sigmas of the residual. The further ones are for a gate that is set wide.
_OUTLIERS = (15, 100, 1000)


def place_of(settings: Settings, start: Alignment) -> np.ndarray:
    """Where the vectors are made: near the start or the site, and on no anchor."""
    site = settings.site
    if site.latitude is not None:
        return np.asarray(site.to_geodetic(np.array([1.3, 0.7, 0.4])))
    geodetic = np.asarray(start.geodetic)
    return geodetic if np.isfinite(geodetic).all() else _ANYWHERE


class Script:
    """Makes the calls. Readings are those that the sensors would give near the estimate."""

    def __init__(self, calls: NavigatorCalls) -> None:
        self._calls = calls
        self._functions = carried.update_names(list(calls.sensors))
        self._simulated = jax.jit(self._reading, static_argnums=0)

    def __call__(self, call: Recorder) -> None:
        self._start(call, [5.0, 0.0, 0.0])
        call("gekf_start", initial=self._initial([0.0, 0.0, np.nan]))
        _, mean = call("gekf_mean_between", first=_STEADY, second=_TURNING, dt=0.02)
        call("gekf_predict", imu=mean | {"added_noise": 1e-3}, dt=0.02)
        call("gekf_predict", imu=_TURNING, dt=-0.02)
        read = [name for name in self._functions if name not in (NO_SLIP, STANDSTILL)]
        for name in read:
            self._exercise(call, name)
        call("gekf_estimate")

        # Other settings than the defaults must reach the code too.
        call.settings = {name: 0.9 * value for name, value in call.settings.items()}
        call.settings = jax.tree.map(np.asarray, call.settings)
        if NO_SLIP in self._functions:
            for velocity in ([10.0, 0.1, 0.0], [0.0, 30.0, 0.0]):
                self._start(call, velocity)
                call(self._functions[NO_SLIP])
        self._start(call, [0.0, 0.0, 0.0])
        if STANDSTILL in self._functions:
            function = self._functions[STANDSTILL]
            call(function, gyro=0.0, confirmed=1)
            call(function, gyro=1.0, sigma=0.01, confirmed=0, imu=_STEADY)
        for name in read:
            self._update(call, name, 0.0, age=0.0)
        call("gekf_predict", imu=_STEADY | {"at_rest": 1}, dt=0.1)
        call("gekf_estimate")

    def _initial(self, velocity: list[float]) -> Values:
        initial = {
            "geodetic": self._calls.navigator.start.geodetic,
            "velocity": _BODY.apply(velocity),
            "roll_pitch_yaw": _ANGLES,
            "attitude_sigma": np.array([0.02, 0.02, 0.05]),
            "position_sigma": 1.0,
            "velocity_sigma": 0.2,
        }
        return initial | ({"vehicle_mounting": 0.01} if self._calls.is_mounted else {})

    def _start(self, call: Recorder, velocity: list[float]) -> None:
        call("gekf_start", initial=self._initial(velocity))
        call("gekf_predict", imu=_TURNING, dt=0.01)

    def _exercise(self, call: Recorder, name: str) -> None:
        _, seen = self._update(call, name, 0.0, age=0.01)
        size = self._calls.sizes[name]
        self._update(call, name, np.inf, age=0.01)
        # Signs alternate, since a clock or a bias would take up an error that all components share.
        sigma = seen["sigma"][:size] * (-1) ** np.arange(size)
        _, seen = self._update(call, name, 0.1 * sigma, age=0.0, imu=_TURNING)
        sigma = np.copysign(seen["sigma"][:size], sigma)
        for far in _OUTLIERS:
            code, _ = self._update(call, name, far * sigma, age=0.0)
            if code != Code.OK:
                break

    def _update(self, call: Recorder, name: str, noise: object, **given: object) -> tuple:
        context = self._calls.contexts[name]
        noise = np.broadcast_to(np.asarray(noise), self._calls.sizes[name]) * 1.0
        value = self._simulated(name, call.settings, call.filter, np.nan_to_num(noise, posinf=0))
        value = np.where(np.isinf(noise), noise, value)
        own = Leaves(context).values(context)
        return call(self._functions[name], value=value, context=own, **given)

    def _reading(self, name: str, settings: Values, values: Values, noise: jax.Array) -> jax.Array:
        calls = self._calls
        sensor = calls.configured(settings, values).sensors([name])[name]
        context = context_of(sensor, calls.contexts[name], jnp.asarray(_TURNING["gyro"]))
        state: Any = calls.carrier.belief(values).state
        return sensor.simulated(state, context, noise)
