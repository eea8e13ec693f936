"""Which settings are fitted, and the coordinates that they are fitted in.

A coordinate is zero at the starting settings. For a positive quantity it is the logarithm of a
factor; for an offset it is the shift, in the unit that `_OFFSET_UNITS` gives.
"""

import dataclasses
import difflib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.navigation import Settings
from gekf_jax.navigation.layout import PreparedLog
from gekf_jax.navigation.steps import AID_LABELS

# The 1σ of the prior on every coordinate: a factor of 30, 1.7 m, 0.34 s or 19°.
PRIOR_SIGMA = math.log(30)
_OFFSET_UNITS = {"lever_arm": 0.5, "delay": 0.1, "offset": 0.1}
# These act on the host, before the filter runs, or only as a switch.
_NO_GRADIENT = ("roll_pitch_yaw", "mounting", "gyro_threshold", "accel_threshold", "timeout")
_AID_OF_TABLE = {"vehicle": "no_slip"} | {
    name: name for name in ("standstill", "odometer", "barometer", "heading")
}
_BODY_AXES = {"x": (0,), "y": (1,), "z": (2,)}
_NED_AXES = {"north": (0,), "east": (1,), "down": (2,), "horizontal": (0, 1)}


class Parameter(NamedTuple):
    """One number to fit. It moves `axes` of a setting together; `unit` is None for a factor."""

    name: str
    table: str
    key: str
    axes: tuple[int, ...]
    unit: float | None

    def leaf(self, settings: Settings) -> np.ndarray:
        return np.asarray(getattr(getattr(settings, self.table), self.key))

    def value(self, settings: Settings) -> float:
        """In SI. For tied axes that differ, their root mean square."""
        values = np.atleast_1d(self.leaf(settings))[list(self.axes)]
        return float(values[0] if len(set(values)) == 1 else np.sqrt(np.mean(values**2)))

    def moved(self, value: Any, coordinate: Any) -> Any:
        return value * np.exp(coordinate) if self.unit is None else value + coordinate * self.unit


class Space:
    """The map from coordinates to settings."""

    def __init__(self, settings: Settings, names: Sequence[str]) -> None:
        origin = settings.per_axis()
        self.parameters = [found for name in names for found in _parse(name, origin)]
        if not self.parameters:
            raise InputError("Name at least one parameter to fit.")
        taken: dict[tuple, str] = {}
        for parameter in self.parameters:
            for slot in ((parameter.table, parameter.key, axis) for axis in parameter.axes):
                if slot in taken:
                    raise InputError(f"{taken[slot]} and {parameter.name} overlap: name only one.")
                taken[slot] = parameter.name
        self.given, self.origin = origin, self._without_zeros(origin)
        self.is_factor = np.array([parameter.unit is None for parameter in self.parameters])

    def __len__(self) -> int:
        return len(self.parameters)

    def settings(self, x: np.ndarray) -> Settings:
        tables: dict[str, dict[str, np.ndarray]] = {}
        for parameter, coordinate in zip(self.parameters, x, strict=True):
            table = tables.setdefault(parameter.table, {})
            leaf = table.setdefault(parameter.key, parameter.leaf(self.origin).copy()).reshape(-1)
            leaf[list(parameter.axes)] = parameter.moved(leaf[list(parameter.axes)], coordinate)
        return self.origin.replace(**tables)

    def applied(self, x: np.ndarray, given: Settings) -> Settings:
        """`given` with the values at `x`, and still one value wherever that serves all axes."""
        moved = self.settings(x)
        tables: dict[str, dict[str, Any]] = {}
        for p in self.parameters:
            leaf = p.leaf(moved)
            single = p.leaf(given).ndim == 0 and np.ptp(leaf) == 0
            tables.setdefault(p.table, {})[p.key] = leaf.flat[0] if single else leaf
        return given.replace(**tables)

    def gradient(self, settings: Settings, slopes: Settings) -> np.ndarray:
        """By coordinate, from the `slopes` with respect to each leaf of `settings`."""
        by_axis = (p.leaf(slopes) * (p.unit or p.leaf(settings)) for p in self.parameters)
        pairs = zip(by_axis, self.parameters, strict=True)
        return np.array([np.atleast_1d(slope)[list(p.axes)].sum() for slope, p in pairs])

    def defaults(self) -> np.ndarray:
        """The coordinates at which each positive quantity has the library's default."""
        usual = Settings().per_axis()
        return np.array(
            [
                0.0 if p.unit else math.log(p.value(usual) / p.value(self.origin))
                for p in self.parameters
            ]
        )

    def _without_zeros(self, settings: Settings) -> Settings:
        """No factor moves a zero, so one starts from a thirtieth of the default."""
        for p in self.parameters:
            leaf = p.leaf(settings).copy()
            flat, usual = leaf.reshape(-1), np.atleast_1d(p.leaf(Settings().per_axis()))
            if zeros := [axis for axis in p.axes if p.unit is None and flat[axis] == 0]:
                flat[zeros] = usual[zeros] / 30
                settings = settings.replace(**{p.table: {p.key: leaf}})
        return settings


def default_parameters(logs: Sequence[PreparedLog]) -> list[str]:
    """The noise and delay of every sensor that the logs have, and the antenna's lever arm."""
    names = ["imu.gyro_noise.each", "imu.accel_noise.each"]
    names += ["imu.gyro_bias_walk", "imu.accel_bias_walk", "gnss.lever_arm"]
    for kind in ("position", "velocity"):
        aid = f"gnss_{kind}"
        if sigmas := [log.readings[aid].sigma for log in logs if aid in log.readings]:
            stated = any(np.isfinite(sigma).any() for sigma in sigmas)
            key = f"gnss.{kind}_sigma{'_factor' if stated else ''}"
            names += [f"{key}.horizontal", f"{key}.down", f"gnss.{kind}_delay"]
    others = {
        "no_slip": ["vehicle.sideways_sigma", "vehicle.vertical_sigma"],
        "odometer": ["odometer.sigma", "odometer.delay"],
        "barometer": ["barometer.sigma", "barometer.offset_walk", "barometer.delay"],
        "heading": ["heading.sigma", "heading.offset", "heading.delay"],
    }
    for aid, more in others.items():
        names += more if any(aid in log.readings for log in logs) else []
    return names


def require_effective(parameters: Sequence[Parameter], logs: Sequence[PreparedLog]) -> None:
    """Refuse to fit a setting of an aid that no log has."""
    for parameter in parameters:
        of_velocity = parameter.name.startswith("gnss.velocity")
        aid = "gnss_velocity" if of_velocity else _AID_OF_TABLE.get(parameter.table)
        if aid and not any(aid in log.readings for log in logs):
            raise InputError(
                f"{parameter.name} has no effect, as there are no {AID_LABELS[aid]} updates."
            )


def _leaves(settings: Settings) -> list[tuple[str, dataclasses.Field]]:
    return [
        (table.name, field)
        for table in dataclasses.fields(settings)
        if not table.metadata.get("static")
        for field in dataclasses.fields(getattr(settings, table.name))
        if not field.metadata.get("static") and field.name not in _NO_GRADIENT
    ]


def _parse(name: str, settings: Settings) -> list[Parameter]:
    known = {f"{table}.{field.name}": field for table, field in _leaves(settings)}
    table, key, suffix = [*name.split(".", 2), "", ""][:3]
    if (base := f"{table}.{key}") not in known:
        nearest = difflib.get_close_matches(name, known, 1, cutoff=0.0)[0]
        raise InputError(f"{name!r} is no setting that can be fitted. Did you mean {nearest!r}?")
    is_offset = known[base].metadata.get("sign") == "any"
    unit = (
        next((v for k, v in _OFFSET_UNITS.items() if key.endswith(k)), 1.0) if is_offset else None
    )
    if np.ndim(getattr(getattr(settings, table), key)) == 0:
        if suffix:
            raise InputError(f"{base} is a single value: leave out {'.' + suffix!r}.")
        return [Parameter(base, table, key, (0,), unit)]
    axes = _BODY_AXES if table == "imu" or is_offset else _NED_AXES
    if not suffix and not is_offset:
        return [Parameter(base, table, key, (0, 1, 2), unit)]
    if suffix not in ("", "each", *axes):
        raise InputError(f"{base} has no axis {suffix!r}: choose from {', '.join(axes)}, each.")
    chosen = [suffix] if suffix in axes else list(axes)[:3]
    return [Parameter(f"{base}.{axis}", table, key, axes[axis], unit) for axis in chosen]
