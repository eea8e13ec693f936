"""Fit settings to logs, keep what the data determine, and test the result on held-out data."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.compat.models import with_tables_for
from gekf_jax.devices import on_cpu_unless_chosen
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.navigation import Settings, prepare
from gekf_jax.navigation.inputs import with_logged_settings
from gekf_jax.navigation.outages import Outage
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.records import Recording
from gekf_jax.screening.stray_samples import stray_warnings
from gekf_jax.transformations import FOR_LOGS, require_untransformed
from gekf_jax.tuning.learning import learn_noise, require_learnable
from gekf_jax.tuning.objectives import (
    AnyObjective,
)
from gekf_jax.tuning.parameters import Space, default_parameters, require_effective
from gekf_jax.tuning.passes import Logs
from gekf_jax.tuning.receiver import receiver_parameters, with_receiver
from gekf_jax.tuning.requests import checked_logs, objectives_for
from gekf_jax.tuning.results import Assessment, Fitted, Tuning
from gekf_jax.tuning.search import Search
from gekf_jax.tuning.selection import at_limit, interval, select
from gekf_jax.tuning.validation import assess, objection
from gekf_jax.tuning.vibration import with_vibration

# If the fit fails its tests, these shares of the change in the noise are tried in turn.
_SHARES = (1.0, 0.5, 0.0)
_USUAL_STEPS = 15


@on_cpu_unless_chosen()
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
    outages: Sequence[Outage] = (),
    learn: Sequence[str] = (),
    progress: Callable[[float, float], None] | None = None,
) -> Tuning:
    """Fit settings to one or more recordings.

    A parameter that the data do not determine keeps its value. All of them do unless the fit is at
    least as accurate, and as well inside its bounds, in outages that it did not use.

    Args:
        recordings: all from the same sensors. A fifth of each is held out.
        settings: where to start, and the value of whatever is not fitted; `Settings()` by default.
        parameters: names such as "imu.gyro_noise" (one factor for all axes), "imu.gyro_noise.z" or
            "imu.gyro_noise.each". By default every sensor's noise and delay, and the antenna's
            lever arm.
        objective: what to minimise: one of the objectives, a JAX function from a `Trace` to a
            number, or a list to add up. By default `OutageLikelihood()`, plus
            `ReferenceLikelihood()` if every recording has a reference.
        optimizer: "lbfgs"; or "adam", which first takes steps on short windows of the logs.
        filter: as in `navigate`.
        frame: as in `navigate`.
        imu_rate: a faster IMU is averaged down to no less than this for the fit (Hz); None fits
            every sample. Before and after are always measured on every sample.
        outages: (seconds from the first fix, length) of each span whose fixes neither the fit nor
            its tests may use, in every recording.
        learn: aids, or "imu", whose noise is then learned as a function of their features. It
            trains the module that `settings.noise_models` has, or else a new `NoiseNetwork`. With
            `parameters=[]` no constant is fitted first.
        progress: called with the work done and the work in all.

    Returns:
        The settings, each parameter with its 95% interval, and the figures before and after.

    Raises:
        InputError: for an unknown or ineffective parameter, a log with too few fixes, or one on
            which the filter fails with any noise.
    """
    require_untransformed("tune", FOR_LOGS, recordings, settings)
    settings = settings or Settings()
    logs = checked_logs(recordings, settings, outages, filter, frame, imu_rate)
    recordings = logs.recordings
    if optimizer not in ("lbfgs", "adam"):
        raise InputError(f"Unknown optimizer {optimizer!r}: choose from lbfgs, adam.")
    prepared = [prepare(recording, settings, outages=outages) for recording in recordings]
    given = settings
    settings = functools.reduce(with_tables_for, recordings, settings)
    settings = functools.reduce(with_logged_settings, recordings, settings)
    learn = [learn] if isinstance(learn, str) else list(dict.fromkeys(learn))
    require_learnable(learn, settings, prepared)
    if learn:
        choices: Any = {"filter": filter, "frame": frame, "imu_rate": imu_rate, "outages": outages}
        choices |= {"parameters": parameters, "objective": objective, "optimizer": optimizer}
        return _tune_and_learn(recordings, given, learn, choices, progress)
    space, base = _space(settings, parameters, recordings, prepared, outages)
    del prepared  # they can be large
    objectives = objectives_for(objective, recordings)
    report = progress or (lambda done, total: None)

    search = Search(
        logs, objectives, space, imu_rate, lambda n: report(n, max(n + 2, _USUAL_STEPS))
    )
    search.survey()
    if optimizer == "adam":
        search.adam()
    derivatives, converged = search.descend(np.ones(len(space), bool))
    best = search.point.x
    reach, determined, free, x = select(space, search, derivatives)
    if free.any() and not free.all() and search.restart(x):
        converged &= search.descend(free)[1]
        x = search.point.x

    before = assess(logs, objectives, settings)
    fitted, after, notes = _adopt(logs, objectives, space, x, base, before)
    report(1, 1)
    table = _table(space, (fitted or base).per_axis(), best, reach, determined)
    if not converged:
        cure = "tune again from its result" if fitted else "its intervals are only rough"
        notes.append(f"The fit stopped short of an optimum: {cure}.")
    warnings = (*stray_warnings(recordings), *notes, *_warnings(space, table, best, after))
    history = tuple(search.history)
    return Tuning(fitted or given, table, before, after, bool(fitted), converged, history, warnings)


def _tune_and_learn(
    recordings: Sequence[Recording],
    settings: Settings,
    names: Sequence[str],
    choices: dict[str, Any],
    progress: Callable[[float, float], None] | None,
) -> Tuning:
    """The constants first, and then the noise models. Each counts for half of the work."""
    report = progress or (lambda done, total: None)
    logs = Logs(recordings, choices["outages"], (choices["filter"], choices["frame"]))
    objectives = objectives_for(choices["objective"], recordings)
    if choices["parameters"] is None or len(choices["parameters"]):
        tuning = tune(recordings, settings, **choices, progress=lambda a, b: report(a / b, 2))
    else:
        before = assess(logs, objectives, settings)
        tuning = Tuning(settings, {}, before, before, False, True, (), stray_warnings(recordings))
    rate = choices["imu_rate"]
    return learn_noise(tuning, names, logs, objectives, rate, lambda share: report(1 + share, 2))


def _space(
    settings: Settings,
    names: Sequence[str] | None,
    recordings: Sequence[Recording],
    logs: Sequence[PreparedLog],
    outages: Sequence[Outage],
) -> tuple[Space, Settings]:
    """The coordinates of the search, and the settings into which its result is written."""
    referenced = all(recording.reference is not None for recording in recordings)
    measured = with_receiver(settings, recordings, outages)
    base = measured or settings
    origin = measured or settings.replace(gnss={"correlated": False})
    usual = names is None
    if usual:
        stated = any(recording.gnss.position_sigma is not None for recording in recordings)
        names = receiver_parameters(default_parameters(origin, logs), referenced, stated)
        if measured and "gnss.position_sigma.down" in names:
            # The fitted sigma is then the white error itself.
            base = origin = measured.replace(gnss={"position_white_fraction": 1.0})
    names = [names] if isinstance(names, str) else list(names or ())
    origin, factors = with_vibration(origin, names, logs)
    if usual:
        names += factors
    space = Space(origin, names, referenced)
    require_effective(space.parameters, settings, logs)
    return space, base


def _adopt(
    logs: Logs,
    objectives: Sequence[AnyObjective],
    space: Space,
    x: np.ndarray,
    start: Settings,
    before: Assessment,
) -> tuple[Settings | None, Assessment, list[str]]:
    """The settings nearest to `x` that pass the tests or None, how they do, and what to say."""
    reasons: list[str] = []
    tried = [0 * x]
    for share in _SHARES:
        candidate = np.where(space.is_factor, share * x, x)
        if any(np.array_equal(candidate, other) for other in tried):
            continue
        tried.append(candidate)
        settings = space.applied(candidate, start)
        after = assess(logs, objectives, settings)
        reason = objection(before, after)
        if reason is None:
            what = "moved only half way to its optimum" if share else "unchanged"
            return settings, after, [f"The noise is {what}: in full, {r}." for r in reasons[:1]]
        reasons.append(reason)
    reason = reasons[0] if reasons else "the data determine nothing that differs from them"
    advice = (
        "If part of the log is abnormal, such as a crash or a hard landing, leave its fixes out of "
        "the fit and its tests with --outage START:SECONDS, or with `outages` in Python. The "
        "report of `gekf run` shows where the filter struggles."
    )
    notes = [f"The parameters are unchanged, because {reason}."]
    if reasons:
        notes.append(advice)
    return None, before, notes


def _table(
    space: Space, adopted: Settings, best: np.ndarray, reach: np.ndarray, determined: np.ndarray
) -> dict[str, Fitted]:
    below, above = interval(space, reach)
    # Clipped only so that a meaningless interval stays finite.
    places = np.clip([best, best - below, best + above], -100, 100).T
    table = {}
    for p, at, known in zip(space.parameters, places, determined.tolist(), strict=True):
        optimum, *ends = p.moved(p.value(space.origin), at).tolist()
        lower, upper = sorted(ends)
        table[p.name] = Fitted(p.value(space.given), p.value(adopted), optimum, lower, upper, known)
    return table


def _warnings(
    space: Space, table: dict[str, Fitted], best: np.ndarray, after: Assessment
) -> list[str]:
    found = []
    unknown = (name for name, p in table.items() if p.start == 0 and not p.determined)
    arms = [name for name in unknown if name.startswith("gnss.lever_arm")]
    if arms:
        found.append(
            f"This motion does not determine {', '.join(arms)}. Measure it: an error there goes "
            "straight into the position, and its bounds do not show it."
        )
    beyond = np.array(list(table))[at_limit(space, best)].tolist()
    if beyond:
        found.append(
            f"The best fit of {', '.join(beyond)} is too far from its start to be physical, so it "
            "is unchanged. Check the log's time base, axes and units."
        )
    sigma = table.get("gnss.position_sigma.horizontal")
    gnss = space.origin.gnss
    if sigma and sigma.value < sigma.start and gnss.correlated and gnss.has_parts:
        found.append(
            f"The fixes state no accuracy, so the bounds still allow for a slow error of about "
            f"{sigma.start:.2g} m, which only a reference can measure. If the receiver is better, "
            "set gnss.position_sigma to its accuracy in the starting settings, and tune again. In "
            "the fitted settings that key is only the white error."
        )
    for name, rows in after.aids.items():
        nis = rows.nis_per_dof(held_out=True)
        count = int(rows.held_out.sum())
        if count >= 20 and not 0.5 <= nis <= 2:
            meaning = (
                "its bounds are wider than its scatter, which is safe"
                if nis < 1
                else "its errors change along the log, or the model misses something"
            )
            found.append(
                f"The held-out NIS per degree of freedom of {name} is {nis:.3g}: {meaning}."
            )
        share = 1 - rows.used.mean() if len(rows.used) else 0.0
        if share > 0.1:
            found.append(f"The gate rejects {share:.0%} of {name}: check its time base and units.")
    return found
