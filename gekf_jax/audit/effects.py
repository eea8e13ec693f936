"""Audit a hand-written inertial F by what each of its differences would cost."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from gekf_jax import checks
from gekf_jax.audit import conventions
from gekf_jax.audit.conventions import ErrorStates, Motion
from gekf_jax.audit.evaluation import compiled
from gekf_jax.audit.slips import likely_slip
from gekf_jax.checks import InputError
from gekf_jax.filtering.steps import error_dynamics
from gekf_jax.geometry import earth, quaternion
from gekf_jax.ins.dynamics import ImuSample
from gekf_jax.ins.presets import InertialFilter, ins_filter
from gekf_jax.ins.state import nav_state
from gekf_jax.specs import ImuSpec, StartSpec
from gekf_jax.units import STANDARD_GRAVITY

if TYPE_CHECKING:
    from gekf_jax.simulation import Scenario

# An independent error of this share of the IMU's own adds 0.5% to it, which no test would show.
_LARGE = 0.1
# Below this share a difference is rounding error.
_ROUNDING = 1e-9
# A block is taken as right, or as exactly some slip, to this share of its largest entry.
_SLIP_TOLERANCE = 1e-3
# The motion is sampled at this rate (Hz), within these counts.
_RATE = 5
_FEWEST_STEPS = 100
_MOST_STEPS = 5000
# What a filter with fixes knows at best: a heading without gyrocompassing (rad), m and m/s.
_MANOEUVRE_HEADING = math.radians(1)
_POSITION = 1.0
_VELOCITY = 0.05


@dataclasses.dataclass(frozen=True)
class Difference:
    """One block in which your F differs, and the error by which your filter would be misled.

    Each error is the largest RMS over the time, with every other block right.

    Attributes:
        name: "row/column".
        slip: how it differs.
        attitude: rad.
        position: m.
        velocity: m/s.
        share: the largest of those three, each over what the IMU's own errors cause in that time.
    """

    name: str
    slip: str
    attitude: float
    position: float
    velocity: float
    share: float

    @property
    def large(self) -> bool:
        """Whether its `share` is over a tenth."""
        return self.share > _LARGE


@dataclasses.dataclass(frozen=True)
class Ranking:
    """The differences of one F. Print it, or look one up: `ranking["row/column"]`.

    Attributes:
        differences: the worst first.
        seconds: the time without aiding.
        imu_errors: the attitude (rad), position (m) and velocity (m/s) error that the IMU causes.
    """

    differences: tuple[Difference, ...]
    seconds: float
    imu_errors: tuple[float, float, float]

    def __getitem__(self, name: str) -> Difference:
        return {difference.name: difference for difference in self.differences}[name]

    def __str__(self) -> str:
        if not self.differences:
            return f"Every block agrees over {self.seconds:g} s of this motion."

        def cells(attitude: float, position: float, velocity: float) -> str:
            return f"{math.degrees(attitude):9.2g} {position:9.2g} {velocity:9.2g}"

        title = f"Errors in {self.seconds:g} s"
        lines = [f"{title:26} {'deg':>9} {'m':>9} {'m/s':>9} {'Share':>9}"]
        lines.append(f"{'From the IMU itself':26} {cells(*self.imu_errors)}")
        for one in self.differences:
            errors = cells(one.attitude, one.position, one.velocity)
            verdict = "large" if one.large else "small"
            lines.append(f"{one.name:26} {errors} {one.share:9.2g}  {verdict}: {one.slip}")
        return "\n".join(lines)


class _Linearized(NamedTuple):
    """By step: F and G of the physical errors, the maps to and from the user's, and their F."""

    F: NDArray
    G: NDArray
    inward: NDArray
    outward: NDArray
    right: NDArray


def audit_by_effect(
    matrix: Callable[..., Any],
    states: Sequence[ErrorStates | str],
    scenario: "Scenario",
    *,
    seconds: float = 60.0,
    begin: float = 0.0,
    imu: ImuSpec | None = None,
    start: StartSpec | None = None,
) -> Ranking:
    """Rank the differences of your inertial F from the exact one by the errors that they cause.

    Args:
        matrix: your continuous-time F, (n, n), as a function of a `Motion`. It may also be a
            function from `ctypes.CDLL`, which takes the `Motion`'s five arrays and then fills F,
            all as pointers to doubles, row by row.
        states: your error states in order. A block's name alone takes the defaults.
        scenario: gives the motion.
        seconds: how long the filter goes without aiding.
        begin: when in the scenario that starts, s.
        imu: its errors; by default the scenario's.
        start: the errors at `begin`. By default they are those of a filter that is aligned as well
            as this IMU allows.

    Returns:
        The blocks that differ, the worst first. Print it for a table.

    Raises:
        InputError: if F does not fit `states`, or the time is not within the scenario.
    """
    from gekf_jax.simulation import Scenario
    from gekf_jax.simulation.truth import truth_at

    checks.require_type("scenario", scenario, Scenario, 'a Scenario, such as scenario("car")')
    if not 0 <= begin < begin + seconds <= scenario.end_time:
        raise InputError(
            f"begin and seconds must give a time within the scenario's {scenario.end_time:g} s."
        )
    parts = conventions.described(states)
    frame = conventions.frame_of(parts)
    imu = imu or scenario.imu
    filter = ins_filter("mekf", frame, imu, gravity=scenario.gravity)
    steps = int(np.clip(seconds * _RATE, _FEWEST_STEPS, _MOST_STEPS))
    dt = seconds / steps
    truth = truth_at(scenario, begin + dt * (np.arange(steps) + 0.5), frame)
    path: Any = truth.trajectory
    places = path.geodetic, path.velocity, path.attitude
    model = _linearized(filter, parts, places, ImuSample(truth.imu.gyro, truth.imu.accel))
    rotation = np.asarray(quaternion.to_matrix(path.attitude)).mT
    motion = Motion(path.geodetic, path.velocity, rotation, truth.imu.gyro, truth.imu.accel)
    claimed = _claimed(matrix, motion, model.right.shape[1])

    geodetic, velocity, attitude = (np.asarray(column)[0] for column in places)
    aligned = filter.start(geodetic, velocity, attitude, start or _aligned(imu, geodetic[0]))
    exact = filter.start(geodetic, velocity, attitude, StartSpec(0.0, 0.0, 0.0))
    densities = (imu.gyro_noise, imu.accel_noise, imu.gyro_bias_walk, imu.accel_bias_walk)
    driven = model.G * np.concatenate([np.broadcast_to(density, 3) for density in densities])
    noise = driven @ driven.mT
    own = _largest_errors(model.F, noise, np.asarray(exact.covariance), dt)
    if not own.all():
        raise InputError(
            "The IMU needs errors in its gyro, since each effect is held against them."
        )

    differences = []
    for (row, rows), (column, columns) in itertools.product(_indices(parts).items(), repeat=2):
        here = ..., rows[:, None], columns
        gap = model.outward[:, :, rows] @ (claimed - model.right)[here] @ model.inward[:, columns]
        if not gap.any():
            continue
        errors = _misleading(model.F, gap, noise, np.asarray(aligned.covariance), dt)
        share = float(np.max(errors / own))
        if share > _ROUNDING:
            slip = _slip(claimed[here], model.right[here])
            differences.append(Difference(f"{row}/{column}", slip, *[*errors.tolist(), share]))
    differences.sort(key=lambda difference: -difference.share)
    return Ranking(tuple(differences), seconds, tuple(own.tolist()))


def _linearized(
    filter: InertialFilter, parts: Sequence[ErrorStates], places: tuple, inputs: ImuSample
) -> _Linearized:
    def at(place: tuple, inputs: ImuSample) -> tuple:
        state = nav_state(filter.frame, *place)
        rates = filter.dynamics.rates(state, inputs)
        F, G = error_dynamics(filter, state, inputs)
        inward, rate = jax.jvp(
            lambda time: conventions.from_physical(parts, state.advance(rates, time)),
            (0.0,),
            (1.0,),
        )
        return F, G, inward, rate

    F, G, inward, rate = jax.device_get(compiled(jax.vmap(at))(places, inputs))
    # The rows of `inward` are orthogonal.
    outward = (inward / np.sum(inward**2, axis=2, keepdims=True)).mT
    return _Linearized(F, G, inward, outward, (inward @ F + rate) @ outward)


def _claimed(matrix: Callable[..., Any], motion: Motion, size: int) -> NDArray:
    function = conventions.as_python(matrix, size)
    rows = zip(*map(np.array, motion), strict=True)
    claimed = np.array([np.array(function(Motion(*row)), float) for row in rows])
    if claimed.shape[1:] != (size, size):
        raise InputError(f"F has shape {claimed.shape[1:]}, but {size} error states are listed.")
    for step, row, column in np.argwhere(~np.isfinite(claimed)):
        raise InputError(f"F[{row}, {column}] is {claimed[step, row, column]} on this motion.")
    return claimed


def _indices(parts: Sequence[ErrorStates]) -> dict[str, NDArray]:
    names = np.array([part.block for part in parts for _ in part.components])
    return {part.block: np.flatnonzero(names == part.block) for part in parts}


def _aligned(imu: ImuSpec, latitude: float) -> StartSpec:
    """The accelerometer's bias hides a tilt, and the gyro's a heading."""
    tilt = np.max(imu.accel_bias_sigma) / STANDARD_GRAVITY
    heading = np.max(imu.gyro_bias_sigma) / (earth.ROTATION_RATE * math.cos(latitude))
    return StartSpec(np.array([tilt, tilt, min(heading, _MANOEUVRE_HEADING)]), _POSITION, _VELOCITY)


def _misleading(F: NDArray, gap: NDArray, noise: NDArray, P: NDArray, dt: float) -> NDArray:
    """The errors x follow F, but F + `gap` makes x + d of them: ḋ = (F + gap) d + gap x."""
    both = np.block([[F + gap, gap], [0 * F, F]])
    before = len(P), 0
    return _largest_errors(both, np.pad(noise, ((0, 0), before, before)), np.pad(P, before), dt)


def _largest_errors(F: NDArray, noise: NDArray, P: NDArray, dt: float) -> NDArray:
    """The largest RMS of the first three blocks: the attitude, position and velocity."""
    from scipy.linalg import expm  # slow to import

    largest = np.zeros(3)
    # A wrong unit can make the errors outgrow any number.
    with np.errstate(over="ignore", invalid="ignore"):
        for transition, density in zip(expm(F * dt), noise, strict=True):
            P = transition @ (P + density * dt / 2) @ transition.T + density * dt / 2
            largest = np.maximum(largest, np.diagonal(P)[:9].reshape(3, 3).sum(axis=1))
    return np.sqrt(np.where(np.isnan(largest), np.inf, largest))


def _slip(claimed: NDArray, right: NDArray) -> str:
    scale = np.full(right.shape, max(np.abs(right).max(), np.abs(claimed).max()))
    if (np.abs(claimed - right) <= _SLIP_TOLERANCE * scale).all():
        return f"it differs by under {_SLIP_TOLERANCE:.1%}"
    return likely_slip(claimed, right, scale, _SLIP_TOLERANCE)
