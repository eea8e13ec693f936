"""Fit settings to logs by gradient through the filter."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.ins.presets import ins_filter
from gekf_jax.ins.state import require_latitude
from gekf_jax.navigation import Settings, prepare
from gekf_jax.records import Recording
from gekf_jax.tuning import descent
from gekf_jax.tuning.objectives import AnyObjective, OutageLikelihood, ReferenceLikelihood
from gekf_jax.tuning.parameters import Space, default_parameters, require_effective
from gekf_jax.tuning.problem import Problem
from gekf_jax.tuning.programs import Method
from gekf_jax.tuning.results import Assessment, Fitted, Tuning
from gekf_jax.tuning.search import DETERMINED, ROUNDS, Z_95, Search


def tune(
    recordings: Recording | Sequence[Recording],
    settings: Settings | None = None,
    *,
    parameters: Sequence[str] | None = None,
    objective: AnyObjective | Sequence[AnyObjective] | None = None,
    optimizer: Literal["lbfgs", "adam"] = "lbfgs",
    filter: str | ErrorDefinition = "gekf",
    frame: str = "ecef",
    imu_rate: float | None = 40.0,
    progress: Callable[[float, float], None] | None = None,
) -> Tuning:
    """Fit settings to one or more recordings. The result is never worse than `settings`.

    Args:
        recordings: all from the same sensors. A fifth of each is held out.
        settings: where to start, and the value of whatever is not fitted; `Settings()` by default.
        parameters: names such as "imu.gyro_noise" (one factor for all axes), "imu.gyro_noise.z" or
            "imu.gyro_noise.each". By default every sensor's noise and delay, and the antenna's
            lever arm.
        objective: what to minimise: one of the objectives, a JAX function from a `Trace` to a
            number, or a list to add up. By default `OutageLikelihood()`, plus
            `ReferenceLikelihood()` if every recording has a reference.
        optimizer: "lbfgs", or "adam" for steps on short windows of many or long logs.
        filter: as in `navigate`.
        frame: as in `navigate`.
        imu_rate: a faster IMU is averaged down to no less than this for the fit (Hz); None fits
            every sample. Before and after are always measured on every sample.
        progress: called with the work done and the work in all.
    """
    settings = settings or Settings()
    recordings = list(recordings) if isinstance(recordings, Sequence) else [recordings]
    _check(recordings, optimizer, imu_rate)
    logs = [prepare(recording, settings) for recording in recordings]
    settings = functools.reduce(Settings.adopting, recordings, settings)
    ins_filter(filter, frame, settings.imu)  # refuses an unknown name before any work
    for recording in recordings:
        require_latitude(frame, recording.gnss.geodetic[:, 0])
    if parameters is None:
        parameters = default_parameters(settings, logs)
    space = Space(settings, [parameters] if isinstance(parameters, str) else parameters)
    require_effective(space.parameters, settings, logs)
    del logs  # they can be large
    if objective is None:
        referenced = all(recording.reference is not None for recording in recordings)
        objective = [OutageLikelihood(), *[ReferenceLikelihood()] * referenced]
    objectives = objective if isinstance(objective, Sequence) else [objective]
    problem = Problem(recordings, objectives, space, Method(filter, frame), imu_rate)
    report = progress or (lambda done, total: None)

    search = Search(problem, optimizer, lambda done: report(1 + done, ROUNDS + 2))
    best, curvature, converged = search.run()
    before = problem.assess(settings)
    reach = Z_95 * curvature.sigma()
    x = _only_proven_offsets(space, best, reach, curvature.hessian)
    below = _reach_below(space, reach)
    x = descent.err_high(search.loss, search.loss.at(x), below > DETERMINED).x
    fitted = space.applied(x, settings)
    after = problem.assess(fitted)
    improved = after.loss < before.loss and after.held_out_loss <= before.held_out_loss
    if not improved:
        fitted, after = settings, before
    report(ROUNDS + 2, ROUNDS + 2)

    table = _table(space, fitted.per_axis(), best, below, reach)
    warnings = tuple(_warnings(table, after, improved, converged))
    return Tuning(
        fitted, table, before, after, improved, converged, tuple(search.history), warnings
    )


def _reach_below(space: Space, reach: np.ndarray) -> np.ndarray:
    """A noise adds its variance to others', so its lower limit is taken in the variance.

    In the logarithm, a noise that chance alone had raised from nothing would seem well known.
    """
    return np.where(space.is_factor, -np.log(np.maximum(1 - 2 * reach, 1e-100)) / 2, reach)


def _table(
    space: Space, adopted: Settings, best: np.ndarray, below: np.ndarray, above: np.ndarray
) -> dict[str, Fitted]:
    table = {}
    for p, middle, down, up in zip(space.parameters, best, below, above, strict=True):
        # Clipped only so that a meaningless interval stays finite.
        places = np.clip([middle, middle - down, middle + up], -100, 100)
        found, lower, upper = p.moved(p.value(space.origin), places).tolist()
        start, value = p.value(space.given), p.value(adopted)
        table[p.name] = Fitted(start, value, found, lower, upper, bool(down < DETERMINED))
    return table


def _only_proven_offsets(
    space: Space, best: np.ndarray, reach: np.ndarray, hessian: np.ndarray
) -> np.ndarray:
    """A measured lever arm is better than a fitted one that does not contradict it.

    Offsets go back to their start, the least significant first, while the others make up for it
    and the start lies within their interval.
    """
    x, covariance = best.copy(), np.linalg.inv(hessian)
    inflation, free = reach / np.sqrt(np.diag(covariance)), list(np.flatnonzero(~space.is_factor))
    while free:
        evidence = np.abs(x[free]) / (inflation[free] * np.sqrt(np.diag(covariance)[free]))
        if evidence.min() > 1:
            break
        index = free.pop(evidence.argmin())
        gain = covariance[index] / covariance[index, index]
        x[free] -= gain[free] * x[index]
        x[index], covariance = 0.0, covariance - np.outer(gain, covariance[index])
    return x


def _check(recordings: Sequence[Recording], optimizer: str, imu_rate: float | None) -> None:
    if not recordings or not all(isinstance(recording, Recording) for recording in recordings):
        raise InputError("tune takes a Recording(imu, gnss), or a list of them.")
    if optimizer not in ("lbfgs", "adam"):
        raise InputError(f"Unknown optimizer {optimizer!r}: choose from lbfgs, adam.")
    if imu_rate is not None and not 5 <= imu_rate < math.inf:
        raise InputError(f"imu_rate must be at least 5 Hz, or None, not {imu_rate}.")


def _warnings(
    table: dict[str, Fitted], after: Assessment, improved: bool, converged: bool
) -> list[str]:
    found = []
    if not improved:
        found.append(
            "The fit did not beat the starting settings on both the fitted and the held-out part "
            "of the log, so they are unchanged."
        )
    if not converged:
        found.append("The fit stopped short of an optimum: tune again from its result.")
    unknown = (name for name, p in table.items() if p.start == 0 and not p.determined)
    if arms := [name for name in unknown if name.startswith("gnss.lever_arm")]:
        found.append(
            f"This motion does not determine {', '.join(arms)}. Measure it: an error there goes "
            "straight into the position, and its bounds do not show it."
        )
    sigmas = [p for name, p in table.items() if name.startswith("gnss.position_sigma")]
    if improved and any(not p.determined and p.value < p.start / 10 for p in sigmas):
        found.append(
            "The fixes show no noise of their own, as when a receiver smooths them. Position "
            "bounds from these settings are about its track: add its own accuracy to them."
        )
    for name, rows in after.aids.items():
        nis, count = rows.nis_per_dof(held_out=True), int(rows.held_out.sum())
        if count >= 20 and not 0.5 <= nis <= 2:
            found.append(
                f"The held-out NIS per degree of freedom of {name} is {nis:.3g}, not near 1: its "
                "errors change along the log, or the model misses something."
            )
        if len(rows.used) and (share := 1 - rows.used.mean()) > 0.1:
            found.append(f"The gate rejects {share:.0%} of {name}: check its time base and units.")
    return found
