"""The arguments that `tune` and `Loss` share, checked before any work is done."""

import math
from collections.abc import Sequence
from typing import Any

from gekf_jax.checks import InputError
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.ins.presets import ins_filter
from gekf_jax.ins.state import require_latitude
from gekf_jax.navigation import Settings
from gekf_jax.navigation.inputs import screened
from gekf_jax.navigation.outages import Outage
from gekf_jax.records import Recording
from gekf_jax.tuning.objectives import (
    AnyObjective,
    Objective,
    OutageLikelihood,
    ReferenceLikelihood,
)
from gekf_jax.tuning.passes import Logs


def checked_logs(
    recordings: Recording | Sequence[Recording],
    settings: Settings,
    outages: Sequence[Outage],
    filter: str | ErrorDefinition,
    frame: str,
    imu_rate: float | None,
) -> Logs:
    recordings = list(recordings) if isinstance(recordings, Sequence) else [recordings]
    if not recordings or not all(isinstance(recording, Recording) for recording in recordings):
        raise InputError("A fit takes a Recording(imu, gnss), or a list of them.")
    if imu_rate is not None and not 5 <= imu_rate < math.inf:
        raise InputError(f"imu_rate must be at least 5 Hz, or None, not {imu_rate}.")
    recordings = [screened(recording, settings) for recording in recordings]
    ins_filter(filter, frame, settings.imu)  # refuses an unknown name
    for recording in recordings:
        require_latitude(frame, recording.gnss.geodetic[:, 0])
    return Logs(recordings, outages, (filter, frame))


def objectives_for(objective: Any, recordings: Sequence[Recording]) -> Sequence[AnyObjective]:
    referenced = all(recording.reference is not None for recording in recordings)
    if objective is None:
        usual: list[AnyObjective] = [OutageLikelihood()]
        if referenced:
            usual.append(ReferenceLikelihood())
        return usual
    objectives = objective if isinstance(objective, Sequence) else [objective]
    if not objectives or not all(map(callable, objectives)):
        raise InputError("objective must be an objective, a function of a Trace, or a list.")
    for one in objectives:
        if isinstance(one, Objective) and one.needs_reference and not referenced:
            raise InputError(f"{type(one).__name__} needs a reference for every log.")
    return objectives
