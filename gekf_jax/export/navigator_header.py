"""What an exported navigator's header declares and says."""

import functools

import numpy as np

from gekf_jax.export import carried
from gekf_jax.export.interface import Call, Field, Library, Parameter, Struct
from gekf_jax.export.navigator_calls import (
    LONGEST,
    NO_SLIP,
    SIGMAS,
    NavigatorCalls,
)
from gekf_jax.fields import numeric_settings
from gekf_jax.geometry.conversions import to_euler
from gekf_jax.navigator.model import Alignment
from gekf_jax.screening.limits import MOST_FORCE, MOST_RATE
from gekf_jax.sensors.capabilities import BLOCK, Assumption
from gekf_jax.sensors.gnss import AIDS
from gekf_jax.sensors.sensor import unit_of_readings
from gekf_jax.sensors.standstill import STANDSTILL, WALK
from gekf_jax.units import parse_unit

_DOC = """An inertial navigator of {size} error states, in {precision} precision.
Its errors are those of {filter}, and it works in the {frame} frame.

Units and frames
  Units are SI, and angles are in radians.
  A place is its WGS-84 latitude, longitude and height above the ellipsoid.
  Velocities and the errors of a place are north, east and down.
  The body's axes are the IMU's: x forward, y right, z down. Turn its samples into these.
  Level and at rest, the accelerometer reads (0, 0, -9.8).
  Roll, pitch and yaw are aerospace angles. Yaw is from true north, positive towards east.

The order of calls
  1. gekf_default_initial. Give it the place and the attitude, and then call gekf_start.
  2. gekf_predict, for every sample of the IMU.
  3. After that prediction, gekf_update_... for each reading that has come in.
  4. gekf_estimate, whenever you want the answer.

The start needs the tilt to a few degrees, and the heading to about 25 degrees.
An export that takes fixes has an example.c, which levels at rest and finds the heading.

Nothing here allocates or keeps data of its own, so each thread may have its own filter.
A double must have 64 bits. Do not build with -ffast-math."""
_ZEROS = np.zeros(3)
_READINGS = {
    AIDS[0]: "the antenna's latitude, longitude (rad) and height (m). Its sigma is north, east and "
    "down (m).",
    AIDS[1]: "the antenna's velocity north, east and down (m/s).",
}
_IMU_BLOCKS = {
    "gyro_bias": "rad/s",
    "accel_bias": "m/s²",
    "gyro_scale": "a fraction",
    "accel_scale": "a fraction",
}
# The least default 1σ. A sigma of zero is refused, since it mostly means one that was forgotten.
_LEAST_SIGMA = 1e-9

_IMU = Struct(
    "gekf_imu",
    "The IMU's output in its own axes, with no bias taken off. Leave the last two fields at zero "
    "unless you have a use for them.",
    [
        Field("gyro", _ZEROS, f"rad/s, up to {MOST_RATE:g}."),
        Field("accel", _ZEROS, f"The specific force, m/s², up to {MOST_FORCE:g}."),
        Field(
            "added_noise",
            np.zeros(6),
            "Noise densities on top of the settings', as for vibration or lost samples: three of "
            "the gyro (rad/√s), then three of the accelerometer (m/s/√s).",
        ),
        Field("at_rest", 0, "1 while the vehicle is known to stand still, else 0."),
    ],
)
_DT = Parameter("dt", Field("dt", 0), f"the step's length, from 0 to {LONGEST:g} s.")
_MOTION = Parameter(
    "imu", _IMU, "its mean around the reading, or NULL for the last prediction's.", optional=True
)


def library_of(calls: NavigatorCalls, start: Alignment) -> Library:
    navigator = calls.navigator
    initial = _initial(calls, start)
    functions = [
        carried.start_call(initial, calls.started),
        Call(
            "gekf_predict",
            "Move the estimate on by one step.",
            [Parameter("imu", _IMU, "its mean over the step: increments divided by dt."), _DT],
            calls.predicted,
        ),
        Call(
            "gekf_mean_between",
            "For an IMU that gives rates at instants: the mean over the step between two samples, "
            "with the coning and sculling terms.",
            [Parameter("first", _IMU, ""), Parameter("second", _IMU, ""), _DT],
            calls.averaged,
            Parameter("mean", _IMU, "for gekf_predict. Its last two fields are those of second."),
            filter="ignores",
        ),
    ]
    for name, function in carried.update_names(list(calls.sensors)).items():
        doc, inputs = _update(calls, name, function)
        updated = functools.partial(calls.updated, name)
        functions.append(Call(function, doc, inputs, updated, calls.carrier.innovation()))
    functions.append(carried.estimate_call(_solution(calls), calls.described))
    further = [Field("imu", np.zeros(6), "That of the last prediction.")]
    if calls.is_mounted:
        further.append(Field("mounting", np.zeros(5), "Its quaternion, then 1 if it is known."))
    doc = _DOC.format(
        size=21 + sum(len(block.components) for block in calls.blocks.values()),
        filter=type(navigator.filter).__name__,
        frame=navigator.frame.upper(),
        precision=navigator.precision,
    )
    return Library(doc, _settings(calls), initial, calls.carrier.struct(further), functions)


def _in_si(unit: str) -> str:
    """How a number that files hold in `unit` is given here."""
    factor = parse_unit(unit).factor
    if unit == "1":
        return ""
    return f" In {unit}." if factor == 1 else f" In SI, in which 1 {unit} is {factor:.6g}."


def _settings(calls: NavigatorCalls) -> Struct:
    tables = calls.navigator.settings.tables
    fields = []
    for name, (table, key) in calls.keys.items():
        declared = numeric_settings(tables[table])[key]
        axes = {"xyz": " Along x, y and z.", "ned": " North, east and down."}
        # A sentence on what a log would give in its place does not apply here.
        meaning = declared.doc.partition(" By default")[0].replace("`", "")
        doc = meaning + _in_si(declared.unit) + axes.get(declared.axes or "", "")
        fields.append(Field(name, getattr(tables[table], key), doc.strip(), declared.sign))
    doc = "The configuration's numbers, each named by its table and its key. All are finite."
    return Struct("gekf_settings", doc, fields)


def _block_doc(calls: NavigatorCalls, name: str) -> str:
    block = calls.blocks[name]
    components = ", ".join(filter(None, block.components))
    return f"A sensor's own states{': ' if components else ''}{components}.{_in_si(block.unit)}"


def _initial(calls: NavigatorCalls, start: Alignment) -> Struct:
    given = calls.navigator.settings.start
    fields = [
        Field("geodetic", start.geodetic, "The IMU's latitude, longitude (rad) and height (m)."),
        Field("velocity", start.velocity, "North, east and down, m/s."),
        Field("roll_pitch_yaw", to_euler(start.attitude), "rad."),
        Field("gyro_bias", start.gyro_bias, "rad/s."),
    ]
    for name, unit in zip(SIGMAS, ("rad", "m", "m/s"), strict=True):
        sigma = getattr(given, name) + getattr(start.added_sigma, name)
        sigma = np.clip(sigma, _LEAST_SIGMA, getattr(start.largest_sigma, name))
        fields.append(Field(name, sigma, f"1σ north, east and down, {unit}. It is positive."))
    if calls.is_mounted:
        doc = (
            "The IMU's roll, pitch and yaw against the vehicle, rad, to within the setting "
            "vehicle_mounting_sigma. While it is NaN, the aids that need it are not applied."
        )
        angles = np.where(start.mounted, to_euler(start.mounting), np.nan)
        fields.append(Field("vehicle_mounting", angles, doc))
    for name, block in calls.blocks.items():
        value = start.states.get(name, 0.0) + np.zeros(len(block.components))
        fields.append(Field(f"{name}.", value, _block_doc(calls, name)))
    doc = "The first estimate. Where the export did not know a value its default is NaN: give it."
    return Struct("gekf_initial", doc, fields)


def _solution(calls: NavigatorCalls) -> Struct:
    fields = [
        Field("time", 0, "Since gekf_start, s."),
        Field("geodetic", _ZEROS, "The IMU's latitude, longitude (rad) and height (m)."),
        Field("position_sigma", _ZEROS, "North, east and down, m."),
        Field("velocity", _ZEROS, "North, east and down, m/s."),
        Field("velocity_sigma", _ZEROS),
        Field("roll_pitch_yaw", _ZEROS, "rad."),
        Field("attitude_sigma", _ZEROS, "Of the roll, the pitch and the yaw."),
        Field(
            "heading_sigma", 0, "About the vertical, rad. Unlike the yaw's, it holds at any pitch."
        ),
        Field("quaternion", np.zeros(4), "x, y, z, w (Hamilton). It turns body vectors into NED."),
    ]
    docs = {name: f"Along the body's axes, {unit}." for name, unit in _IMU_BLOCKS.items()}
    sizes = dict.fromkeys(_IMU_BLOCKS, 3)
    for name, block in calls.blocks.items():
        docs[name] = _block_doc(calls, name)
        sizes[name] = len(block.components)
    for name, size in sizes.items():
        fields.append(Field(f"{name}.", np.zeros(size), docs[name]))
        fields.append(Field(f"{name}.sigma", np.zeros(size)))
    return Struct("gekf_solution", "The estimate. Each sigma is 1σ.", fields)


def _update(calls: NavigatorCalls, name: str, function: str) -> tuple[str, list[Parameter]]:
    """The comment and the inputs of an aid's function."""
    rate = f"{1 / BLOCK:g} times a second"
    if name == NO_SLIP:
        doc = (
            f"Assume that the car neither slides nor leaves the road. Call it {rate} while the car "
            "moves. Its sigmas are meant for that rate."
        )
        return doc, [_MOTION]
    zeros = np.zeros(calls.sizes[name])
    if name == STANDSTILL:
        doc = f"Assume rest. Call it {rate} while you know that the vehicle stands still."
        sway = (
            "how far the velocity (m/s) and then that mean (rad/s) scatter on a base that rocks, "
            "or NULL."
        )
        confirmed = (
            "1 if something other than a quiet IMU shows the rest. With 0, the update is applied "
            f"only if the filter is sure that the speed is under {WALK:g} m/s."
        )
        return doc, [
            Parameter("gyro", Field("gyro", _ZEROS), f"its mean over the last {BLOCK:g} s, rad/s."),
            Parameter("sigma", Field("sigma", zeros), sway, optional=True),
            Parameter("confirmed", Field("confirmed", 0), confirmed),
            _MOTION,
        ]
    sensor = calls.sensors[name]
    components = ", ".join(sensor.columns) or "the reading"
    value = _READINGS.get(name) or f"{components}.{_in_si(unit_of_readings(sensor))}"
    sigma = "the 1σ that the sensor states, which is positive. NULL or NaN takes the setting's."
    inputs = [
        Parameter("value", Field("value", zeros), f"{value} NaN marks a missing component."),
        Parameter("sigma", Field("sigma", zeros), sigma, optional=True),
    ]
    if not isinstance(sensor, Assumption):
        age = (
            "the filter's time minus the reading's stamp, s. The sensor's delay is added to it, "
            f"and the sum is bridged by extrapolation: well up to 0.1 s, and at most {LONGEST:g} s."
        )
        inputs.append(Parameter("age", Field("age", 0), age))
    source = f"what {type(sensor).__name__} is handed with each reading, in SI."
    inputs += carried.context_parameter(function, calls.contexts[name], source)
    return f"Apply a reading of {name}, behind its gate.", [*inputs, _MOTION]
