"""Which settings are fitted, and the coordinates that they are fitted in.

A coordinate is zero at the starting settings. For a positive quantity it is the logarithm of a
factor; for an offset it is the shift, in steps that suit its kind of unit.
"""

import dataclasses
import difflib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.fields import numeric_settings
from gekf_jax.navigation import Settings
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.sensors.sensor import Source, label_of
from gekf_jax.tuning.receiver import with_slow_errors_of
from gekf_jax.units import parse_unit

# The 1σ of the prior on every coordinate: a factor of 30, 1.7 m, 0.34 s or 19°.
PRIOR_SIGMA = math.log(30)
# In SI. An offset of any other kind moves in steps of the unit in which it is written.
_OFFSET_STEPS = {
    parse_unit(u).dimension: step for u, step in [("m", 0.5), ("s", 0.1), ("rad", 0.1)]
}
# How far a fit may go from its start, in SI. An optimum beyond that means a fault in the log.
_FACTOR_LIMIT = 1000.0
_OFFSET_LIMITS = {"lever_arm": 5.0, "delay": 1.0}
# A layout bridges this much change in a delay (s), and an alignment this factor in a noise.
_NEAR_DELAY = 0.05
_NEAR_FACTOR = 20.0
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
        return np.asarray(getattr(settings.tables[self.table], self.key))

    def value(self, settings: Settings) -> float:
        """In SI. For tied axes that differ, their root mean square."""
        values = np.atleast_1d(self.leaf(settings))[list(self.axes)]
        return float(values[0] if len(set(values)) == 1 else np.sqrt(np.mean(values**2)))

    @property
    def power(self) -> float:
        """A factor's coordinate is the logarithm of a noise. The setting goes as this power of it.

        The noise that drives a Gauss-Markov process falls with the root of its correlation time,
        and a smoothing receiver's lag error grows with the square of its time.
        """
        return 0.5 if self.key == "smoothing_time" else -2.0 if self.key.endswith("_time") else 1.0

    @property
    def limit(self) -> float:
        """The largest size of its coordinate that is physically plausible."""
        if self.unit is None:
            return math.log(_FACTOR_LIMIT) / abs(self.power)
        limits = (size for kind, size in _OFFSET_LIMITS.items() if self.key.endswith(kind))
        return next(limits, math.inf) / self.unit

    def moved(self, value: Any, coordinate: Any) -> Any:
        if self.unit is None:
            return value * math.e ** (self.power * coordinate)
        return value + coordinate * self.unit


class Space:
    """The map from coordinates to settings. `limits` holds the least and the most of each."""

    def __init__(self, settings: Settings, names: Sequence[str], referenced: bool = False) -> None:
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
        self._usual = _defaults(origin)
        self.origin = self._without_zeros(origin)
        self.given = origin
        self.is_factor = np.array([parameter.unit is None for parameter in self.parameters])
        self.limits = np.outer([-1, 1], [parameter.limit for parameter in self.parameters])
        for index, p in enumerate(self.parameters):
            # With no reference a slow error may grow, or last longer, but not the reverse.
            if numeric_settings(origin.tables[p.table])[p.key].lasting and not referenced:
                self.limits[int(p.power < 0), index] = 0.0
        self._of_gnss = {p.key for p in self.parameters if p.table == "gnss"}

    def __len__(self) -> int:
        return len(self.parameters)

    def settings(self, x: np.ndarray) -> Settings:
        """`x` may be traced."""
        tables: dict[str, dict[str, Any]] = {}
        for index, parameter in enumerate(self.parameters):
            table = tables.setdefault(parameter.table, {})
            leaf = table.get(parameter.key, parameter.leaf(self.origin))
            chosen = np.isin(range(leaf.size), parameter.axes).reshape(leaf.shape)
            table[parameter.key] = parameter.moved(leaf, chosen * x[index])
        return with_slow_errors_of(self.origin, self.origin.replace(**tables), self._of_gnss)

    def applied(self, x: np.ndarray, given: Settings) -> Settings:
        """`given` with the values where `x` is not zero. One value still serves equal axes."""
        moved = self.settings(x)
        result = given
        for p in (p for p, coordinate in zip(self.parameters, x, strict=True) if coordinate):
            leaf = p.leaf(result) * np.ones_like(p.leaf(moved))
            leaf = np.where(
                np.isin(range(leaf.size), p.axes).reshape(leaf.shape), p.leaf(moved), leaf
            )
            single = p.leaf(given).ndim == 0 and np.ptp(leaf) == 0
            result = result.replace(**{p.table: {p.key: leaf.flat[0] if single else leaf}})
        return with_slow_errors_of(given, result, self._of_gnss)

    def pull(self, x: np.ndarray) -> np.ndarray:
        """The prior's gradient."""
        return x / PRIOR_SIGMA**2

    def far_apart(self, x: np.ndarray, other: np.ndarray) -> bool:
        """Whether a log that was laid out and aligned for one point does not serve the other."""
        return any(
            change > math.log(_NEAR_FACTOR) and not p.key.endswith("_time")
            if p.unit is None
            else p.key.endswith("delay") and change * p.unit > _NEAR_DELAY
            for p, change in zip(self.parameters, np.abs(x - other), strict=True)
        )

    def defaults(self) -> np.ndarray:
        """The coordinates at which each positive quantity has the library's default."""
        usual = self._usual
        return np.array(
            [
                0.0
                if p.unit or p.leaf(usual).dtype == object or not p.value(usual)
                else math.log(p.value(usual) / p.value(self.origin)) / p.power
                for p in self.parameters
            ]
        )

    def _without_zeros(self, settings: Settings) -> Settings:
        """No factor moves a zero, so one starts from a thirtieth of the default."""
        for p in self.parameters:
            leaf = p.leaf(settings).copy()
            flat = leaf.reshape(-1)
            usual = np.atleast_1d(p.leaf(self._usual))
            zeros = [axis for axis in p.axes if p.unit is None and flat[axis] == 0]
            if zeros:
                if not usual[zeros].all():
                    raise InputError(
                        f"{p.name} is zero, and no factor moves that: give it a value."
                    )
                flat[zeros] = usual[zeros] / 30
                settings = settings.replace(**{p.table: {p.key: leaf}})
        return settings


def default_parameters(settings: Settings, logs: Sequence[PreparedLog]) -> list[str]:
    """The IMU's noise, and what each table that aids these logs declares for a fit."""
    names = [
        f"imu.{key}.each" if key.endswith("noise") else f"imu.{key}"
        for key, declared in numeric_settings(settings.imu).items()
        if declared.fit is True
    ]
    for name, table in settings.tables.items():
        if isinstance(table, Source):
            stated = {}
            for aid in table.aids(name, settings.imu):
                sigmas = [log.readings[aid].sigma for log in logs if _has(log, aid, settings)]
                if sigmas:
                    stated[aid] = any(np.isfinite(sigma).any() for sigma in sigmas)
            if stated:
                names += [f"{name}.{key}" for key in table.fitted(stated)]
    return names


def require_effective(
    parameters: Sequence[Parameter], settings: Settings, logs: Sequence[PreparedLog]
) -> None:
    """Refuse to fit a setting of an aid that no log has."""
    for p in parameters:
        table = settings.tables[p.table]
        aids = table.aids(p.table, settings.imu) if isinstance(table, Source) else {}
        # A table with several aids names each one's keys after it, as in gnss.velocity_delay.
        own = f"{p.table}_{p.key.partition('_')[0]}"
        aids = {own: aids[own]} if own in aids else aids
        if aids and not any(_has(log, aid, settings) for aid in aids for log in logs):
            label = label_of(*next(iter(aids.items())))
            raise InputError(f"{p.name} has no effect, as there are no {label} updates.")


def _has(log: PreparedLog, aid: str, settings: Settings) -> bool:
    """Whether a log has this aid, and takes its model from the settings."""
    return aid in log.readings and (aid in settings.sensors or aid not in log.own_models)


def _defaults(settings: Settings) -> Settings:
    """The library's defaults, and those that each further sensor declares."""
    sensors = {
        name: dataclasses.replace(
            sensor,
            **{
                field.name: field.default
                for field in dataclasses.fields(sensor)
                if "setting" in field.metadata and field.default is not dataclasses.MISSING
            },
        )
        for name, sensor in settings.sensors.items()
    }
    return Settings(sensors=sensors).per_axis()


def _parse(name: str, settings: Settings) -> list[Parameter]:
    known = {
        f"{table}.{key}": declared
        for table, values in settings.tables.items()
        for key, declared in numeric_settings(values).items()
        if declared.fit != "never"
    }
    table, key, suffix = [*name.split(".", 2), "", ""][:3]
    base = f"{table}.{key}"
    if base not in known:
        nearest = difflib.get_close_matches(name, known, 1, cutoff=0.0)[0]
        raise InputError(f"{name!r} is no setting that can be fitted. Did you mean {nearest!r}?")
    if getattr(settings.tables[table], key) is None:
        raise InputError(f"{base} has no value to start from: give it one.")
    is_offset = known[base].sign == "any"
    written = parse_unit(known[base].unit)
    unit = _OFFSET_STEPS.get(written.dimension, written.factor) if is_offset else None
    if np.ndim(getattr(settings.tables[table], key)) == 0:
        if suffix:
            raise InputError(f"{base} is a single value: leave out {'.' + suffix!r}.")
        return [Parameter(base, table, key, (0,), unit)]
    axes = _NED_AXES if known[base].axes == "ned" else _BODY_AXES
    if not suffix and not is_offset:
        return [Parameter(base, table, key, (0, 1, 2), unit)]
    if suffix not in ("", "each", *axes):
        raise InputError(f"{base} has no axis {suffix!r}: choose from {', '.join(axes)}, each.")
    chosen = [suffix] if suffix in axes else list(axes)[:3]
    return [Parameter(f"{base}.{axis}", table, key, axes[axis], unit) for axis in chosen]
