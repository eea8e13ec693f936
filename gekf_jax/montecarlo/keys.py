"""A scenario's settings by the keys of its file, such as "imu.gyro_noise"."""

import dataclasses
from typing import Any

from gekf_jax.checks import InputError
from gekf_jax.fields import keys_of
from gekf_jax.specs import ImuSpec, StartSpec

# The keys of a scenario's file that are elsewhere in a `Scenario`.
_FIELDS = {
    "imu.rate": "imu_rate",
    "vehicle.kind": "vehicle",
    "start.attitude_error": "attitude_error",
}
_FIELDS |= {f"start.{name}": f"start_sigma.{name}" for name in vars(StartSpec())}


def changed(scenario: Any, key: str, value: Any) -> Any:
    """The scenario with another value for a key."""
    if key == "imu.preset":
        return dataclasses.replace(scenario, imu=ImuSpec.preset(value))
    for table, name in reversed(_route(scenario, key)):
        if isinstance(table, dict):
            value = table | {name: value}
        else:
            value = dataclasses.replace(table, **{name: value})
    return value


def holder(scenario: Any, key: str) -> tuple[Any, str]:
    """The table that holds a key, and its name there."""
    return _route(scenario, key)[-1]


def _route(scenario: Any, key: str) -> list[tuple[Any, str]]:
    """Each table on the way to a key, and the name to follow in it."""
    names = _FIELDS.get(key, key).split(".")
    route: list[tuple[Any, str]] = []
    table = scenario
    if names[0] == "start" and scenario.motion is not None:
        raise InputError(f"{key} has no effect: the scenario starts where its trajectory does.")
    if names[0] in scenario.sensors:
        route += [(scenario, "sensors"), (dict(scenario.sensors), names[0])]
        table = scenario.sensors[names.pop(0)]
        if names and names[0] in keys_of(table.sensor):
            names.insert(0, "sensor")
    for name in names:
        known = (
            [f.name for f in dataclasses.fields(table)] if dataclasses.is_dataclass(table) else []
        )
        if name not in known:
            known += (
                keys_of(table.sensor) if hasattr(table, "sensor") else getattr(table, "sensors", ())
            )
            raise InputError(
                f"There is no setting {name!r} to vary: choose from {', '.join(known)}."
            )
        route.append((table, name))
        table = getattr(table, name)
    return route
