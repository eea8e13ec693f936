"""How some settings do on data that a fit did not score, and whether they may replace others."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import PyTree
from scipy.ndimage import binary_opening
from scipy.special import stdtrit

from gekf_jax.navigation import Settings
from gekf_jax.navigator.steps import main_aid
from gekf_jax.sensors.capabilities import SharesAntenna
from gekf_jax.tuning.derivatives import residuals, score
from gekf_jax.tuning.objectives import (
    AnyObjective,
    OutageLikelihood,
    ReferenceLikelihood,
    Residuals,
    Trace,
)
from gekf_jax.tuning.passes import Logs, Pass, trace_of
from gekf_jax.tuning.results import Accuracy, Assessment, Departure, Heights, Innovations
from gekf_jax.tuning.runs import record

# Two RMS errors this near to each other count as equal.
_TIE = 1.02
# No more coverage than this is asked for, since bounds that are too wide have the most.
_ENOUGH = 0.95
# A fit may make the gate shut out this much more of an aid's readings.
_SHUT_OUT = 0.02
# The probability that the test of the height refuses a fit that is as good, for independent errors.
_FALSE_ALARM = 0.05
_IN_OUTAGES = "at the ends of held-out outages"
_AT_REFERENCE = "against the reference"


class _Earlier(OutageLikelihood):
    """Outages that fall between those of `OutageLikelihood()`."""

    def _cut(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super()._cut(time + self.seconds)


class _Later(OutageLikelihood):
    def _cut(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super()._cut(np.maximum(time - self.seconds, 0.0))


def _unscored(trace: Trace) -> float:
    """Any plain function is handed the estimates too."""
    return 0.0


def assess(logs: Logs, objectives: Sequence[AnyObjective], settings: Settings) -> Assessment:
    """Run `settings` on every sample, as `navigate` would."""
    referenced = all(recording.reference is not None for recording in logs.recordings)
    checks: Any = [ReferenceLikelihood() if referenced else _unscored, _Earlier(), _Later()]
    plain, earlier, later, *groups = logs.passes(settings, [*checks, *objectives], None)

    def run(passes: Sequence[Pass]) -> list[tuple[Pass, Any]]:
        return list(zip(passes, record(passes, [settings])[0], strict=True))

    fitted = zip(*run([one for group in groups for one in group]), strict=True)
    whole = run(plain)
    passes, recorded = fitted
    ends = []
    for one, own in run(earlier + later):
        name = main_aid(one.log.aids)
        if one.log.aids[name].gives_position and name in one.rows:
            ends.append((_all_rows(one, own).innovations[name], one.rows[name].ends_outage))
    reference = [
        (residuals(checks[0], _all_rows(one, own))["position"], True)
        for one, own in whole
        if referenced
    ]
    innovations = _innovations(whole)
    sensors = {name: sensor for one in plain for name, sensor in one.log.aids.items()}
    received = [rows for k, rows in innovations.items() if isinstance(sensors[k], SharesAntenna)]
    received = received or list(innovations.values())
    nis = np.nan
    if received:
        nis = Innovations(*map(np.concatenate, zip(*received, strict=True))).nis_per_dof(True)
    return Assessment(
        score(passes, recorded),
        score(passes, recorded, held_out=True),
        innovations,
        _accuracy(ends),
        _accuracy(reference) if referenced else None,
        nis,
        any(sensors[name].gives_position for name in innovations),
        {_IN_OUTAGES: _heights(ends), _AT_REFERENCE: _heights(reference)},
        _departure(whole),
    )


def objection(before: Assessment, after: Assessment) -> str | None:
    """Why `after` may not replace `before`, as the end of a sentence; None if it may."""
    if not (after.loss < before.loss and after.held_out_loss <= before.held_out_loss):
        return "the fit does not beat them on both the fitted and the held-out part of the log"
    if not np.isfinite(before.loss):
        return None
    if after._has_fixes and not after.outages.samples:
        return "the log is too short to test a fit in outages"
    for where, old, new in [
        (_IN_OUTAGES, before.outages, after.outages),
        (_AT_REFERENCE, before.reference, after.reference),
    ]:
        if old is None or new is None or not new.samples:
            continue
        if not new.horizontal_rms <= _TIE * old.horizontal_rms:
            return (
                f"the fit raises the horizontal error {where} from {old.horizontal_rms:.3g} to "
                f"{new.horizontal_rms:.3g} m"
            )
        if not new.coverage >= min(old.coverage, _ENOUGH):
            return (
                f"the fit lowers the share of errors inside 3σ {where} from {old.coverage:.0%} to "
                f"{new.coverage:.0%}"
            )
    reason = _height_objection(before, after) or _departure_objection(before, after)
    if reason is not None:
        return reason
    # The loss forgives outliers, so it can favour noise that is too small for the hard moments.
    for name in sorted(before.aids.keys() & after.aids.keys()):
        share = _shut_out(after.aids[name])
        if share > _shut_out(before.aids[name]) + _SHUT_OUT:
            return f"the fit makes the gate reject {share:.0%} of {name}, in unbroken runs"
    return None


def _height_objection(before: Assessment, after: Assessment) -> str | None:
    """A paired test. Against the fixes, it allows for a rise as in `_departure_objection`."""
    for where, heights in before._heights.items():
        shared = [key for key in heights if key in after._heights[where]]
        old = np.array([heights[key] for key in shared])
        new = np.array([after._heights[where][key] for key in shared])
        if len(shared) < 2 or not _rms(new) > _TIE * _rms(old):
            continue
        rises = new**2 - old**2
        allowed = stdtrit(len(rises) - 1, 1 - _FALSE_ALARM) * rises.std(ddof=1) / len(rises) ** 0.5
        if where == _IN_OUTAGES and before._departure is not None:
            allowed += before._departure.sigma[1] ** 2
        if rises.mean() > allowed:
            return (
                f"the fit raises the error of the height {where} from {_rms(old):.3g} to "
                f"{_rms(new):.3g} m"
            )
    return None


def _departure_objection(before: Assessment, after: Assessment) -> str | None:
    """A filter that drifts can blame the receiver's slow error, and predict the fixes no worse.

    A better estimate also moves away from the fixes. But even going from the fixes to the truth
    adds only their variance to the mean square of that distance.
    """
    if before.reference is not None or before._departure is None or after._departure is None:
        return None
    sizes = zip(before._departure.rms, after._departure.rms, before._departure.sigma, strict=True)
    for what, (old, new, sigma) in zip(("track", "height"), sizes, strict=True):
        if new > math.hypot(old, sigma):
            return (
                f"the fit moves the {what} from {old:.3g} to {new:.3g} m RMS away from fixes that "
                f"are accurate to {sigma:.3g} m"
            )
    return None


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _shut_out(rows: Innovations) -> float:
    """The share of readings in runs of three or more rejections, which lone outliers are not."""
    return binary_opening(~rows.used, np.ones(3)).sum() / max(len(rows.used), 1)


def _all_rows(one: Pass, recorded: PyTree) -> Any:
    rows = {name: own._replace(held_out=own.held_out & False) for name, own in one.rows.items()}
    return trace_of(rows, recorded.rows)


def _counted(rows: Residuals, chosen: Any) -> np.ndarray:
    return chosen & (rows.weight > 0) & (rows.dof >= 2)


def _heights(parts: Sequence[tuple[Residuals, Any]]) -> Heights:
    """Of the chosen rows of position residuals."""
    errors = {}
    for index, (rows, chosen) in enumerate(parts):
        for row in np.flatnonzero(_counted(rows, chosen)):
            errors[index, round(rows.time[row], 6)] = rows.residual[row, 2]
    return errors


def _level_and_height(rows: np.ndarray) -> np.ndarray:
    """The horizontal and the vertical RMS of rows of north, east and down."""
    north, east, down = np.mean(rows**2, axis=0)
    return np.sqrt([north + east, down])


def _departure(runs: Sequence[tuple[Pass, Any]]) -> Departure | None:
    """None without fixes. With no slow error in their model, the estimate follows them."""
    errors = []
    sigmas = []
    for one, recorded in runs:
        name = main_aid(one.log.aids)
        sensor: Any = one.navigator(one.settings).sensors([name])[name]
        if sensor.gives_position:
            state, _ = recorded.rows["estimate"]
            counted = one.rows["estimate"].weight > 0
            slow = sum((state[block] for block in sensor.states()), np.zeros((len(counted), 3)))
            errors.append(slow[counted])
            stated = one.log.readings[name].sigma
            sigmas.append(np.where(np.isfinite(stated), stated, np.asarray(sensor.sigma)))
    if not errors:
        return None
    return Departure(_level_and_height(np.vstack(errors)), _level_and_height(np.vstack(sigmas)))


def _accuracy(parts: Sequence[tuple[Residuals, Any]]) -> Accuracy:
    """Over the chosen rows of position residuals, north, east and down."""
    error, sigma = np.zeros((2, 0, 3))
    for rows, chosen in parts:
        chosen = _counted(rows, chosen)
        error = np.vstack([error, rows.residual[chosen]])
        sigma = np.vstack([sigma, np.sqrt(np.abs(rows.covariance[chosen].diagonal(0, 1, 2)))])
    if not len(error):
        return Accuracy(np.nan, np.nan, np.nan, 0)
    rms, bound = (float(np.sqrt(2 * np.mean(part[:, :2] ** 2))) for part in (error, sigma))
    return Accuracy(
        rms, bound, float(np.mean(np.abs(error) <= 3 * sigma, axis=0).min()), len(error)
    )


def _innovations(runs: Sequence[tuple[Pass, Any]]) -> dict[str, Innovations]:
    parts: dict[str, list[Innovations]] = {}
    elapsed = 0.0
    for one, recorded in runs:
        first, last = one.log.time[[one.first, one.stop - 1]]
        offset = max(elapsed - first, 0.0)
        for name in sorted(one.rows.keys() - {"estimate"}):
            rows = one.rows[name]
            residual, covariance, dof, gate_weight = recorded.rows[name]
            if (
                covariance.ndim == 2
            ):  # as in a solution, an outlier counts as if on the gate's limit
                variance = np.maximum(covariance, residual**2 / one.settings.gate.limits(1)[1])
                covariance = variance[..., None] * np.eye(variance.shape[1])
            sound = np.isfinite(covariance).all(axis=(1, 2))
            inverse = np.linalg.pinv(np.where(sound[:, None, None], covariance, 0.0))
            nis = np.where(sound, np.einsum("ni,nij,nj->n", residual, inverse, residual), np.nan)
            used = (gate_weight > 0) & np.isfinite(nis)
            columns = (rows.time + offset, nis, dof, used, rows.held_out)
            real = (rows.weight > 0) & (dof > 0)
            parts.setdefault(name, []).append(Innovations(*(column[real] for column in columns)))
        elapsed = last + offset
    return {
        name: Innovations(*map(np.concatenate, zip(*pieces, strict=True)))
        for name, pieces in parts.items()
    }
