"""The configured navigator in C."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from gekf_jax import checks
from gekf_jax.checks import InputError
from gekf_jax.export import files
from gekf_jax.export.navigator_calls import NavigatorCalls
from gekf_jax.export.navigator_header import library_of
from gekf_jax.export.navigator_vectors import Script, place_of
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.geometry.conversions import from_euler
from gekf_jax.ins.presets import error_definition
from gekf_jax.navigation.inputs import require_site
from gekf_jax.navigation.locating import may_show_velocity
from gekf_jax.navigation.stated import stated_start
from gekf_jax.navigator.model import Alignment
from gekf_jax.navigator.navigator import Navigator
from gekf_jax.navigator.settings import Settings
from gekf_jax.sensors import BUILT_IN
from gekf_jax.sensors.gnss import AIDS
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.standstill import STANDSTILL
from gekf_jax.specs import StartSpec


def export_navigator(
    settings: Settings,
    folder: str | Path,
    *,
    aids: Sequence[str] | None = None,
    start: Alignment | None = None,
    contexts: Mapping[str, PyTree] | None = None,
    filter: str | ErrorDefinition = "gekf",
    frame: str = "ecef",
    precision: str = "double",
) -> list[Path]:
    """Write the navigator as C99, with a Makefile whose `test` replays vectors from JAX.

    Args:
        settings: its numbers become the defaults of `gekf_settings`.
        folder: where the files go.
        aids: which get a function. By default: the receiver's, the standstill, a car's no-slip
            constraint, and each sensor that the settings add or change.
        start: what `align` found in a log. It gives the default start, a car's mounting and the
            receiver's slow errors.
        contexts: by aid, one reading's context, for a sensor whose readings bring their own.
        filter: as for a `Navigator`.
        frame: "ecef" or "ned".
        precision: "double", or "mixed" for a float covariance under a double state.

    Returns:
        The files.

    Raises:
        InputError: for an unknown aid, or an operation that has no form in C, which is named with
            its line.
    """
    checks.require_type("settings", settings, Settings, "a Settings")
    aids = list(dict.fromkeys(usual_aids(settings) if aids is None else aids))
    described = settings.aids()
    contexts = dict(contexts or {})
    for name in (*aids, *contexts):
        if name not in described:
            raise InputError(f"{name!r} is no aid: choose from {', '.join(described)}.")
    require_site(set(aids) & set(settings.tables), settings)
    if start is None:
        start = _stated(settings, [described[name] for name in aids])
    measured = settings.replace(gnss=settings.gnss.measured_as(start.receiver)).per_axis()
    # The program takes its start as an argument, so any will do to trace it.
    somewhere = dataclasses.replace(
        start, geodetic=place_of(settings, start), attitude=from_euler(np.zeros(3))
    )
    error = error_definition(filter)
    navigator = Navigator(measured, somewhere, filter=error, frame=frame, precision=precision)
    for name, sensor in navigator.sensors(aids).items():
        if name not in contexts:
            rows = sensor.context(np.zeros(1), somewhere.geodetic[None])
            contexts[name] = jax.tree.map(lambda leaf: np.asarray(leaf)[0], rows)
    calls = NavigatorCalls(navigator, aids, contexts)
    examples = ["example.c"] if AIDS[0] in aids else []
    return files.write(library_of(calls, start), Script(calls), folder, examples)


def usual_aids(settings: Settings) -> list[str]:
    """The aids that these settings speak of."""
    aids = list(AIDS if settings.gnss.use_velocity else AIDS[:1])
    aids.append(STANDSTILL)
    if settings.vehicle.kind == "car":
        aids.append("no_slip")
    for name, table in settings.tables.items():
        is_changed = name in BUILT_IN and str(table) != str(BUILT_IN[name]())
        if is_changed or name in settings.sensors:
            aids += table.aids(name, settings.imu)
    return aids


def _stated(settings: Settings, sensors: Sequence[Sensor]) -> Alignment:
    """What the settings say of the start, with NaN for what the user must give."""
    unknown = np.full(3, np.nan)
    stated = stated_start(settings, has_fixes=True)
    angles = settings.start.roll_pitch_yaw
    mounting = settings.vehicle.mounting
    return Alignment(
        geodetic=unknown if stated.geodetic is None else stated.geodetic,
        velocity=np.zeros(3) if stated.velocity is None else stated.velocity,
        attitude=from_euler(unknown if angles is None else angles),
        gyro_bias=np.zeros(3),
        added_sigma=StartSpec(*np.zeros((3, 3))),
        mounting=from_euler(np.zeros(3) if mounting is None else mounting),
        mounted=np.array(mounting is not None),
        states={},
        senses_ground=any(map(may_show_velocity, sensors)),
    )
