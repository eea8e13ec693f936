"""Decides between the accounts of a log, one fault at a time."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from gekf_jax.navigation.evidence import exclusion, noise, offsets, rest, restarts, units
from gekf_jax.navigation.evidence.episodes import Episode, episodes
from gekf_jax.navigation.evidence.examiner import Examiner
from gekf_jax.navigation.evidence.explanation import Allowance, Explanation, choice_of_time
from gekf_jax.navigation.evidence.outcome import (
    FALSE_ALARM,
    MARGIN,
    MEMORY,
    Outcome,
    gain,
    separation,
)
from gekf_jax.navigation.solution import Finding
from gekf_jax.navigation.spans import IMU, Span
from gekf_jax.navigator.steps import positioning
from gekf_jax.sensors.capabilities import SharesAntenna
from gekf_jax.sensors.standstill import STANDSTILL

# What holds throughout is judged on the log's first so many seconds of motion.
_HORIZON = 180.0
# A fault is taken to show within this long (s), and to have faded this long after it last shows.
_REACH = 60.0
_MOST_ROUNDS = 6


class Verdict(NamedTuple):
    """The best `outcome`, what was found on the way to it, and what its bounds must allow for."""

    outcome: Outcome
    findings: list[Finding]
    allowances: list[Allowance]


class _Fault(NamedTuple):
    """`undo` holds the values that its repair replaced in the table that it is about."""

    evidence: float
    finding: Finding
    allowances: list[Allowance]
    undo: dict[str, np.ndarray]


def inquire(examiner: Examiner) -> Verdict:
    """Repair each fault that beats doing nothing by the margin, the best-founded first."""
    faults = examiner.first.account.settings.faults
    if faults == "ignore":
        return Verdict(examiner.first, [], [])
    inquiry = _Inquiry(examiner)
    for _ in range(_MOST_ROUNDS):
        if not inquiry.take_round():
            break
    ranked = sorted(inquiry.faults.values(), key=lambda fault: -fault.evidence)
    findings = [fault.finding for fault in ranked]
    if faults == "report":
        return Verdict(examiner.first, findings, [])
    allowances = [allowance for fault in ranked for allowance in fault.allowances]
    return Verdict(inquiry.outcome, findings, allowances)


class _Inquiry:
    """The best `outcome` so far, and the `faults` that were found, by their causes."""

    def __init__(self, examiner: Examiner) -> None:
        self._examiner = examiner
        self._horizon = _horizon(examiner.first)
        self._examined: list[Episode] = []
        self._is_new = True
        self.outcome = _with_own_noise(examiner, examiner.first, self._horizon)
        self.faults: dict[tuple, _Fault] = {}

    def take_round(self) -> bool:
        """Examine the strongest episode that is left. False if there was nothing to examine."""
        outcome = self.outcome
        self._examiner.judge_against(outcome)
        found = episodes(outcome, _REACH / 2)
        episode = next((one for one in found if not _overlaps(one, self._examined)), None)
        if episode is None and not self._is_new:
            return False
        proposed = self._propose(episode)
        self._is_new = False
        self._decide(proposed)
        if episode is not None and self.outcome is outcome:
            self._examined.append(episode)
        return True

    def _propose(self, episode: Episode | None) -> list[Explanation]:
        examiner = self._examiner
        outcome = self.outcome
        until = self._horizon
        is_grave = episode is not None and _is_grave(examiner, outcome, episode)
        if episode is not None and is_grave:
            until = max(until, min(episode.end, episode.start + _HORIZON) + _REACH)
        proposed: list[Explanation] = []
        # These can be far off while every residual looks sound.
        if self._is_new or is_grave:
            proposed += offsets.misplaced(examiner, outcome, until)
            proposed += offsets.of_clock(examiner, outcome, until)
            proposed += rest.swinging(examiner, outcome, until)
        if is_grave or (self._is_new and noise.strains_imu(examiner, outcome, until)):
            proposed += noise.too_small(examiner, outcome, until)
        if episode is None or not is_grave:
            return proposed
        proposed += rest.creeping(examiner, outcome, max(until, episode.end))
        proposed += exclusion.throughout(examiner, outcome, until)
        later = max(until, episode.end + _REACH)
        proposed += exclusion.for_a_while(examiner, outcome, episode, later)
        proposed += restarts.of_imu(examiner, outcome, episode, _REACH, later)
        # Enough noise in the IMU explains anything. It may only hide a wrong sign or unit.
        founded = [one for one in proposed if one.evidence(outcome) > MARGIN]
        leader = max(founded, key=lambda one: gain(one.outcome, outcome), default=None)
        if _is_lost(leader.outcome if leader else outcome) or (leader and leader.about == IMU):
            proposed += units.mistaken(examiner, outcome, min(until, self._horizon))
        return proposed

    def _decide(self, proposed: list[Explanation]) -> None:
        old = self.outcome
        proposed = [one for one in proposed if one.evidence(old) > 0]
        if not proposed:
            return
        # Rivals are compared in one measure, which is that of the account that fits best.
        scale = min(one.outcome.dispersion for one in proposed)
        odds = [gain(one.outcome, old) / scale - one.choice for one in proposed]
        best = proposed[int(np.argmax(odds))]
        evidence = best.evidence(old)
        if best.about == STANDSTILL:
            # Rest is the navigator's own guess, and no fault of the log.
            self._adopt(best)
            return
        mattering = [one.evidence(old) for one in proposed if _matters(one.outcome, old)]
        if max(mattering, default=0.0) < MARGIN or evidence < MARGIN:
            return
        cause = best.about, best.setting or best.span
        if not _calls_for_repair(best, old):
            is_open = _matters(best.outcome, old) and not _drops_fixes(best, old)
            if is_open and cause not in self.faults:
                finding = _finding(best, old, None)
                self.faults[cause] = _Fault(evidence, finding, [_covering(best, old)], {})
            return
        rivals = [
            one
            for one, own in zip(proposed, odds, strict=True)
            if own > max(odds) - MARGIN and one.about != best.about
            if _matters(one.outcome, best.outcome)
        ]
        allowances = [_covering(one, best.outcome) for one in rivals]
        if best.allowance is not None:
            allowances.append(best.allowance)
        table = old.account.settings.tables[best.about]
        undo = {key: getattr(table, key) for key in best.keys}
        earlier = self.faults.pop(cause, None)
        if earlier is not None and earlier.undo:
            evidence += earlier.evidence
            undo = earlier.undo
        self._adopt(best)
        self._drop_needless()
        self.faults[cause] = _Fault(evidence, _finding(best, old, rivals), allowances, undo)

    def _drop_needless(self) -> None:
        """Take back each changed setting that only stood in for the fault that is now repaired."""
        for cause, fault in list(self.faults.items()):
            if fault.undo:
                account = self.outcome.account.changed(fault.finding.about, **fault.undo)
                tried = self._examiner.afresh(account)
                if gain(self.outcome, tried) < MARGIN * tried.dispersion:
                    self.outcome = tried
                    del self.faults[cause]

    def _adopt(self, explanation: Explanation) -> None:
        outcome = self._examiner.afresh(explanation.outcome.account)
        self.outcome = _with_own_noise(self._examiner, outcome, self._horizon)
        self._is_new = True


def _horizon(outcome: Outcome) -> float:
    rest = outcome.log.rest
    moving = rest.end[~rest.confirmed]
    seconds = np.cumsum(np.diff(rest.end, prepend=0.0)[~rest.confirmed])
    return float(moving[seconds > _HORIZON].min(initial=math.inf))


def _with_own_noise(examiner: Examiner, outcome: Outcome, until: float) -> Outcome:
    account = noise.from_log(examiner, outcome, until)
    if account is outcome.account:
        return outcome
    tighter = examiner.afresh(account)
    return tighter if gain(tighter, outcome) > -MARGIN else outcome


def _is_grave(examiner: Examiner, outcome: Outcome, episode: Episode) -> bool:
    """Whether the estimate there hangs on one sensor, without which the others agree better.

    Every real log has episodes. This takes a few short runs, and spares most of them a search.
    """
    if _is_lost(outcome):
        return True
    start = episode.start - MEMORY
    until = min(episode.end, start + _HORIZON) + MEMORY
    suspects = {
        name: outcome.account.without(Span(name, start, until)) for name in outcome.residuals
    }
    suspects[IMU] = noise.without_trust_in_imu(outcome.account)
    for name, account in suspects.items():
        tried = examiner.again(outcome, account, start, until)
        evidence = gain(tried, outcome) / tried.dispersion
        if isinstance(outcome.log.aids.get(name), SharesAntenna):
            # A receiver is a little wrong at every building, so only a finding's own bar will do.
            is_founded = evidence > MARGIN + 2 * choice_of_time(outcome)
            if is_founded and _contradicts(tried, outcome):
                return True
        elif evidence > MARGIN / 2 and _matters(tried, outcome):
            return True
    # Positions that step aside and back are followed with ease, and no other sensor objects.
    if any(outcome.kept(name).recovered.sum() > 1 for name in outcome.measured):
        proposed = exclusion.of_fixes(examiner, outcome, episode, until)
        return any(one.evidence(outcome) > MARGIN for one in proposed)
    return False


def _is_lost(outcome: Outcome) -> bool:
    """Whether the filter has failed, or most of its residuals are twice their sigmas."""
    return outcome.dispersion > 2**2 or not np.isfinite(outcome.track.sigma).all()


def _overlaps(episode: Episode, others: list[Episode]) -> bool:
    return any(episode.start <= other.end and other.start <= episode.end for other in others)


def _matters(new: Outcome, old: Outcome) -> bool:
    """Whether the `old` estimate is outside its 3σ bounds, if the `new` account is right.

    If not, it is an honest answer either way.
    """
    track, difference, _ = separation(new, old)
    return _exceeds(track.time, difference, 3 * track.sigma)


def _contradicts(new: Outcome, old: Outcome, columns: slice = slice(None)) -> bool:
    """Whether the two estimates are further apart than the errors of both can explain."""
    track, difference, sigma = separation(new, old)
    bound = -ndtri(FALSE_ALARM / 2) * np.hypot(track.sigma, sigma)
    return _exceeds(track.time, difference[:, columns], bound[:, columns])


def _exceeds(time: np.ndarray, difference: np.ndarray, bound: np.ndarray) -> bool:
    """For longer than a sound estimate leaves its 3σ bounds, of which a second is typical."""
    outside = ~(np.abs(difference) <= bound).all(axis=1)
    return bool(np.diff(time) @ outside[1:] > 1.0)


def _calls_for_repair(explanation: Explanation, old: Outcome) -> bool:
    """Otherwise wider bounds are enough, and they cannot harm a sound log."""
    if explanation.setting is not None and explanation.setting.endswith("position_delay"):
        # Nothing says whose clock is right, and a shift moves the track against every other log.
        return _contradicts(explanation.outcome, old, slice(3))
    drops_readings = explanation.outcome.account.left_out != old.account.left_out
    return not drops_readings or _contradicts(explanation.outcome, old)


def _drops_fixes(explanation: Explanation, old: Outcome) -> bool:
    """If so, its track strays by its own drift, which says nothing against the `old` one."""
    spans = explanation.outcome.account.left_out[len(old.account.left_out) :]
    return any(span.sensor == positioning(old.log.aids) for span in spans)


def _covering(rival: Explanation, chosen: Outcome) -> Allowance:
    """What makes the 3σ bounds of the `chosen` outcome hold the rival's too."""
    track, difference, sigma = separation(rival.outcome, chosen)
    variance = (sigma + np.abs(difference) / 3) ** 2 - track.sigma**2
    return Allowance(track.time, np.fmax(variance, 0.0))


def _finding(best: Explanation, old: Outcome, rivals: list[Explanation] | None) -> Finding:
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
    if rivals:
        others = " or ".join(dict.fromkeys(rival.about for rival in rivals))
        text += f" A fault of the {others} fits nearly as well"
        text += ", and the bounds allow for that." if applied else "."
    start, end = old.log.epoch + np.clip(best.span, 0.0, old.log.time[-1])
    text = f"{text} {best.advice}".strip()
    return Finding(best.about, best.setting, float(start), float(end), applied, text)
