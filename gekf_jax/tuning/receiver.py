"""The GNSS receiver's slow errors in a fit.

The track wanders with a slow error, so the innovations hardly show it. A fit that could shrink it
would claim an accuracy that the receiver does not have. Only a reference may do that.
"""

from collections.abc import Collection, Sequence

import numpy as np

from gekf_jax.navigation import Settings, prepare
from gekf_jax.navigation.outages import Outage
from gekf_jax.navigator.steps import main_aid
from gekf_jax.records import Recording

_WHITE = "position_white_fraction"
_SLOW = "position_slow_fraction"
_AXES = ("horizontal", "down")


def with_receiver(
    settings: Settings, recordings: Sequence[Recording], outages: Sequence[Outage]
) -> Settings | None:
    """`settings` with the parts of the fixes' error that the logs show; None if it is all white.

    They are measured once. Measured anew at each step, they would undo what the step did.
    """
    # A factor on white fixes is for the fit to correct, and is no sign of a slow error.
    as_stated = settings.replace(gnss={"position_sigma_factor": 1.0})
    for recording in recordings:
        log = prepare(recording, as_stated, outages=outages)
        if log.aids[main_aid(log.aids)].gives_position and log.receiver:
            found = dict(prepare(recording, settings, outages=outages).receiver or log.receiver)
            # This one describes a log's conditions, and not the receiver.
            found.pop("position_best_sigma", None)
            rounded = {key: np.round(value, 3) for key, value in found.items()}
            return settings.replace(gnss=settings.gnss.measured_as(rounded))
    return None


def receiver_parameters(names: Sequence[str], referenced: bool, stated: bool) -> list[str]:
    """The default parameters, given a reference or none, and whether the fixes state sigmas."""
    white = [f"gnss.{_WHITE}.{axis}" for axis in _AXES]
    if white[0] not in names:
        return list(names)
    names = [*names, "gnss.position_slow_time", "gnss.smoothing_time"]
    if referenced:
        return [*names, *(f"gnss.{_SLOW}.{axis}" for axis in _AXES)]
    return names if stated else [name.replace(_WHITE, "position_sigma") for name in names]


def with_slow_errors_of(origin: Settings, moved: Settings, fitted: Collection[str]) -> Settings:
    """`moved`, whose slow errors keep their size in `origin` though the default sigmas changed.

    A slow fraction that is among the `fitted` keys of `gnss` is left alone.
    """
    held = {}
    for kind in ("position", "velocity"):
        key = f"{kind}_slow_fraction"
        sigma = f"{kind}_sigma"
        fraction = getattr(origin.gnss, key)
        if fraction is not None and sigma in fitted and key not in fitted:
            fall = getattr(origin.gnss, sigma) / getattr(moved.gnss, sigma)
            held[key] = fraction * fall.clip(min=1.0)
    return moved.replace(gnss=held) if held else moved
