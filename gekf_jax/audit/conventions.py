"""Another filter's error states, as linear functions of the physical errors."""

import ctypes
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from gekf_jax.checks import InputError
from gekf_jax.geometry import earth, quaternion
from gekf_jax.ins.state import NavState
from gekf_jax.units import parse_unit

# By block: its SI unit, and the axes that it may have, of which the first is the default.
_BLOCKS = {
    "attitude": ("rad", ("ned", "enu", "ecef", "body")),
    "position": ("m", ("ned", "enu", "ecef", "geodetic")),
    "velocity": ("m/s", ("ned", "enu", "ecef")),
    "gyro_bias": ("rad/s", ("body",)),
    "accel_bias": ("m/s^2", ("body",)),
    "gyro_scale": ("1", ("body",)),
    "accel_scale": ("1", ("body",)),
}
_NED_TO_ENU = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
# Room for a C function that takes its matrix to be larger than it is.
_ROOM = 64 * 64


@dataclasses.dataclass(frozen=True)
class ErrorStates:
    """Some consecutive error states of your filter.

    Attributes:
        block: "attitude", "position", "velocity", "gyro_bias", "accel_bias", "gyro_scale" or
            "accel_scale".
        axes: "ned" (the default), "enu" or "ecef". The attitude may also be in "body" axes, as the
            IMU's errors always are. A "geodetic" position is latitude, longitude and height.
        unit: in which your filter holds them, such as "deg" or "mg"; by default SI. For a geodetic
            position it is that of the two angles, and the height is in metres.
        sign: 1 for truth minus estimate, -1 for the reverse; or one for each component. With 1,
            the attitude error is the small rotation that takes the estimated body to the true one.
        components: which of the three axes you have, in your order, counted from 0.

    Raises:
        InputError: for a block, axes or a unit that do not fit.
    """

    block: str
    axes: str | None = None
    unit: str | None = None
    sign: float | Sequence[float] = 1
    components: Sequence[int] = (0, 1, 2)

    def __post_init__(self) -> None:
        if self.block not in _BLOCKS:
            raise InputError(f"{self.block!r} is no block: choose from {', '.join(_BLOCKS)}.")
        unit, choices = _BLOCKS[self.block]
        object.__setattr__(self, "axes", self.axes or choices[0])
        if self.axes not in choices:
            raise InputError(f"The axes of {self.block} are one of {', '.join(choices)}.")
        unit = "rad" if self.axes == "geodetic" else unit
        object.__setattr__(self, "unit", self.unit or unit)
        if parse_unit(self.unit).dimension != parse_unit(unit).dimension:
            raise InputError(f"The unit of {self.block} must be like {unit}, not {self.unit}.")
        count = len(self.components)
        if not count or len({0, 1, 2} & set(self.components)) != count:
            raise InputError(f"The components of {self.block} must be some of 0, 1 and 2.")
        if np.shape(self.sign) not in ((), (count,)) or (np.abs(self.sign) != 1).any():
            raise InputError(f"The sign of {self.block} is 1 or -1, or one for each component.")


class Motion(NamedTuple):
    """The estimate at which your F is evaluated, in SI. Its biases are zero.

    Attributes:
        geodetic: latitude, longitude (rad) and ellipsoidal height (m).
        velocity: north, east and down (m/s).
        body_to_ned: the rotation matrix, shape (3, 3).
        gyro: the angular rate in body axes (forward, right, down), the Earth's included.
        accel: the specific force in those axes.
    """

    geodetic: NDArray
    velocity: NDArray
    body_to_ned: NDArray
    gyro: NDArray
    accel: NDArray


def described(states: Sequence[ErrorStates | str]) -> list[ErrorStates]:
    if isinstance(states, str) or not len(states):
        raise InputError('List your error states in order, as in ["position", "velocity", ...].')
    parts = [part if isinstance(part, ErrorStates) else ErrorStates(part) for part in states]
    taken = [(part.block, component) for part in parts for component in part.components]
    if len(set(taken)) < len(taken) or len({(p.block, p.axes) for p in parts}) > len(dict(taken)):
        raise InputError("An error state is listed twice, or one block has two kinds of axes.")
    return parts


def frame_of(parts: Sequence[ErrorStates]) -> str:
    """The frame against which these errors are taken."""
    axes = {part.axes for part in parts} - {"body"}
    if "ecef" in axes and len(axes) > 1:
        raise InputError('If one block has "ecef" axes, give them to all three of navigation.')
    return "ecef" if "ecef" in axes else "ned"


def from_physical(parts: Sequence[ErrorStates], state: NavState) -> Array:
    """The matrix that turns the 21 physical errors into these, at a state in their frame."""
    rows = []
    for part in parts:
        turn = jnp.eye(3)
        if part.block == "attitude" and part.axes != "body":
            turn = quaternion.to_matrix(state.attitude).T
        factor = np.full(3, parse_unit(part.unit).factor)
        if part.axes == "enu":
            turn = _NED_TO_ENU @ turn
        if part.axes == "geodetic":
            turn = jnp.diag(1 / earth.metres_per_unit(state.geodetic))
            factor[2] = 1.0
        chosen = (turn / factor[:, None])[np.array(part.components)]
        columns = np.eye(state.error_size)[state.block(part.block).errors]
        rows.append(np.reshape(part.sign, (-1, 1)) * chosen @ columns)
    return jnp.concatenate(rows)


def as_python(matrix: Callable[..., Any], size: int) -> Callable[[Motion], Any]:
    """`matrix`, which may be a C function that takes a `Motion`'s five arrays and then F."""
    if not isinstance(matrix, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        return matrix
    pointer = ctypes.POINTER(ctypes.c_double)
    parameters = [pointer for _ in (*Motion._fields, "F")]
    signature = ctypes.CFUNCTYPE(None, *parameters)
    function = ctypes.cast(matrix, signature)

    def call(motion: Motion) -> NDArray:
        F = np.zeros(_ROOM)
        arrays = [*(np.array(part, float, order="C") for part in motion), F]
        function(*(array.ctypes.data_as(pointer) for array in arrays))
        if F[size * size :].any():
            raise InputError(f"The C function writes more than the {size} by {size} entries of F.")
        return F[: size * size].reshape(size, size)

    return call
