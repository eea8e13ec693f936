"""Which sensor a live navigator should doubt, from what the others have said so far."""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from gekf_jax.filtering.gate import Trust
from gekf_jax.navigation.evidence.explanation import tables_of_aids
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.navigation.solution import AidHistory, Finding
from gekf_jax.navigator.settings import Settings
from gekf_jax.sensors.capabilities import Assumption
from gekf_jax.sensors.sensor import Sensor, label_of
from gekf_jax.sensors.states import NAVIGATION_BLOCKS


def doubted(sensors: Mapping[str, Sensor], is_rejected: Mapping[str, bool]) -> set[str]:
    """The aids that the gate must not give way to, since every other one agrees with the filter.

    Args:
        sensors: by aid.
        is_rejected: whether its latest reading was, for each aid that has had one.
    """
    witnesses = [name for name in is_rejected if not isinstance(sensors[name], Assumption)]
    found = set()
    for name in witnesses:
        others = [is_rejected[other] for other in witnesses if other != name]
        if _would_drag(sensors[name]) and others and not any(others):
            found.add(name)
    return found


def with_doubts(log: PreparedLog, names: set[str]) -> PreparedLog:
    readings = dict(log.readings)
    for name in names & readings.keys():
        trust = np.full(len(readings[name].time), float(Trust.DOUBTED))
        readings[name] = readings[name]._replace(trust=trust)
    return dataclasses.replace(log, readings=readings)


def contradicted(
    histories: Mapping[str, AidHistory], settings: Settings, epoch: float
) -> Iterator[Finding]:
    """For each aid, its latest run of readings that the gate refused for longer than it waits."""
    sensors = settings.aids()
    for name, history in histories.items():
        sensor = sensors[name]
        if isinstance(sensor, Assumption) or not _would_drag(sensor):
            continue
        refused = history.rejected & ~history.recovered
        edges = np.flatnonzero(np.diff(refused, prepend=False, append=False)).reshape(-1, 2)
        spans = np.column_stack([history.time[edges[:, 0]], history.time[edges[:, 1] - 1]])
        spans = spans[spans[:, 1] - spans[:, 0] > 2 * sensor.gate(settings.gate).timeout]
        if len(spans):
            start, end = spans[-1].tolist()
            text = (
                f"The {label_of(name, sensor)} readings are wrong from {start - epoch:.0f} to "
                f"{end - epoch:.0f} s into the log. The other sensors agree with each other, so "
                "they are left out."
            )
            yield Finding(tables_of_aids(settings)[name], None, start, end, True, text)


def _would_drag(sensor: Sensor) -> bool:
    """Whether following it would bend the track. A position or a state of its own just jumps."""
    has_own_state = any(block not in NAVIGATION_BLOCKS for block in sensor.jumps)
    return not (has_own_state or sensor.gives_position or sensor.groups)
