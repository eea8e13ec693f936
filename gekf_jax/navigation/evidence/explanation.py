"""A proposed account of what is wrong, with its outcome and its words."""

import math
from typing import NamedTuple

import numpy as np

from gekf_jax.navigation.evidence.outcome import MEMORY, Outcome, gain
from gekf_jax.navigation.solution import Finding
from gekf_jax.navigator.settings import Settings
from gekf_jax.sensors.sensor import Source


class Allowance(NamedTuple):
    """A variance to add at some times (s): of position, velocity, and roll, pitch and yaw.

    Its median holds after the last of them.
    """

    time: np.ndarray
    variance: np.ndarray


class Explanation(NamedTuple):
    """One fault, and the log's `outcome` once it is repaired.

    Attributes:
        about: the table of settings that describes the sensor at fault.
        setting: the key that would cure it, if there is one.
        fault: a sentence that says what is wrong.
        repair: a clause that says what the account does about it.
        advice: a sentence that says how to cure it, or nothing.
        choice: the log of the number of such accounts from which this one was picked.
        span: when it is wrong, in seconds from the first IMU sample.
        allowance: for what the data leave open about the repair.
        keys: those of the table that it changes.
        part: the channel at fault, if it is not the whole sensor.
    """

    outcome: Outcome
    about: str
    setting: str | None
    fault: str
    repair: str
    advice: str = ""
    choice: float = 0.0
    span: tuple[float, float] = (-math.inf, math.inf)
    allowance: Allowance | None = None
    keys: tuple[str, ...] = ()
    part: str = ""

    @property
    def cause(self) -> tuple:
        """The same for two explanations of one fault."""
        return self.about, self.setting or self.part or self.span

    @property
    def culprit(self) -> str:
        return self.part or f"the {self.about}"

    def evidence(self, old: Outcome) -> float:
        """The log of its odds against the `old` account."""
        return gain(self.outcome, old) / self.outcome.dispersion - self.choice


def choice_of_time(outcome: Outcome) -> float:
    """The log of the number of moments in the log at which a fault may begin, or end."""
    return math.log(1 + outcome.log.time[-1] / MEMORY)


def tables_of_aids(settings: Settings) -> dict[str, str]:
    """The table that describes each aid. The model of a `SensorLog` has none."""
    tables: dict[str, str] = {}
    for name, table in settings.tables.items():
        if isinstance(table, Source):
            tables |= dict.fromkeys(table.aids(name, settings.imu), name)
    return tables


def finding_of(best: Explanation, old: Outcome, rivals: list[Explanation] | None) -> Finding:
    """`rivals` is None for a fault that is not repaired."""
    digits = best.evidence(old) / math.log(10)
    text = f"{best.fault} The log is 10^{digits:.0f} times as likely that way"
    applied = old.account.settings.faults == "repair"
    if not applied:
        text += ', but the solution does not allow for it, since faults = "report".'
    elif rivals is None:
        text += ". It moves the estimate little, so only the bounds are widened."
    else:
        text += f", so {best.repair}."
    others = dict.fromkeys(rival.culprit for rival in rivals or () if rival.culprit != best.culprit)
    if others:
        text += f" A fault of {' or '.join(others)} fits nearly as well"
        text += ", and the bounds allow for that." if applied else "."
    start, end = old.log.epoch + np.clip(best.span, 0.0, old.log.time[-1])
    text = f"{text} {best.advice}".strip()
    return Finding(best.about, best.setting, float(start), float(end), applied, text)
