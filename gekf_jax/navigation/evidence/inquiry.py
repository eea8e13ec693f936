"""Decides between the accounts of a log, one fault at a time."""

import math
from typing import NamedTuple

import numpy as np

from gekf_jax.navigation.alignment import Stretch
from gekf_jax.navigation.evidence import (
    channels,
    exclusion,
    noise,
    north,
    offsets,
    rest,
    restarts,
    units,
)
from gekf_jax.navigation.evidence.episodes import Episode, episodes, onsets
from gekf_jax.navigation.evidence.examiner import Examiner
from gekf_jax.navigation.evidence.explanation import (
    Allowance,
    Explanation,
    finding_of,
)
from gekf_jax.navigation.evidence.outcome import (
    MARGIN,
    MEMORY,
    Outcome,
    gain,
)
from gekf_jax.navigation.evidence.stakes import (
    calls_for_repair,
    covering,
    drops_fixes,
    matters,
    tilt_of,
)
from gekf_jax.navigation.evidence.triage import HORIZON, REACH, is_grave, is_lost
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.navigation.solution import Finding
from gekf_jax.navigation.spans import IMU
from gekf_jax.navigator.settings import Settings
from gekf_jax.navigator.steps import main_aid
from gekf_jax.sensors.capabilities import BLOCK
from gekf_jax.sensors.standstill import STANDSTILL

_MOST_ROUNDS = 6


class Verdict(NamedTuple):
    """What to filter, with which starts and settings; what was found; and what to allow for."""

    log: PreparedLog
    segments: list[Stretch]
    settings: Settings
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
    inquiry = _Inquiry(examiner)
    for _ in range(_MOST_ROUNDS):
        inquiry.mend_channels()
        if not inquiry.take_round():
            break
    ranked = sorted(inquiry.faults.values(), key=lambda fault: -fault.evidence)
    findings = [fault.finding for fault in ranked]
    if examiner.first.account.settings.faults == "report":
        return _verdict(examiner.first, findings, [])
    allowances = [allowance for fault in ranked for allowance in fault.allowances]
    if noise.is_unmodelled(examiner, inquiry.outcome, inquiry.horizon):
        allowances.append(tilt_of(examiner.first, inquiry.outcome))
    return _verdict(inquiry.outcome, findings, allowances)


def _verdict(outcome: Outcome, findings: list[Finding], allowances: list[Allowance]) -> Verdict:
    return Verdict(outcome.log, outcome.segments, outcome.account.settings, findings, allowances)


class _Inquiry:
    """The best `outcome` so far, and the `faults` that were found, by their causes."""

    def __init__(self, examiner: Examiner) -> None:
        self._examiner = examiner
        self.horizon = _horizon(examiner.first)
        self._examined: list[Episode] = []
        self._is_new = True
        self.outcome = _with_own_noise(examiner, examiner.first, self.horizon)
        self.faults: dict[tuple, _Fault] = {}

    def mend_channels(self) -> None:
        """Leave out each channel that the others contradict, the best-founded first.

        It is named even if its gate kept the estimate sound, since someone can go and mend it.
        """
        while self._is_new:
            old = self.outcome
            self._examiner.judge_against(old)
            proposed = list(channels.wrong_channels(self._examiner, old))
            best = max(proposed, key=lambda one: one.evidence(old), default=None)
            if best is None or best.evidence(old) < MARGIN:
                return
            close = [one for one in proposed if one.evidence(old) > best.evidence(old) - MARGIN]
            self._repair(best, [one for one in close if _is_rival(one, best)])

    def take_round(self) -> bool:
        """Examine the strongest episode that is left. False if the inquiry is over."""
        outcome = self.outcome
        self._examiner.judge_against(outcome)
        found = episodes(outcome, REACH / 2)
        episode = next((one for one in found if not _overlaps(one, self._examined)), None)
        if episode is None and not self._is_new:
            return False
        if episode is not None and not is_grave(self._examiner, outcome, episode):
            self._examined.append(episode)
            episode = None
        proposed = self._propose(episode)
        self._is_new = False
        self._decide(proposed)
        # If the gravest episode calls for no repair, the milder ones are not searched.
        return episode is None or self.outcome is not outcome

    def _propose(self, episode: Episode | None) -> list[Explanation]:
        """For a grave `episode`; with none, what can be far off while the residuals look sound."""
        examiner = self._examiner
        outcome = self.outcome
        if episode is None and not self._is_new:
            return []
        until = self.horizon
        if episode is not None:
            until = max(until, min(episode.end, episode.start + HORIZON) + REACH)
        proposed: list[Explanation] = []
        proposed += offsets.misplaced(examiner, outcome, until)
        proposed += north.turned_site(examiner, outcome, until)
        proposed += offsets.of_clock(examiner, outcome, until)
        proposed += list(offsets.of_one_delay(examiner, outcome, proposed, until))
        proposed += rest.swinging(examiner, outcome, until)
        if episode is not None or noise.strains_imu(examiner, outcome, until):
            proposed += noise.too_small(examiner, outcome, until)
        if episode is None:
            return proposed
        proposed += rest.creeping(examiner, outcome, max(until, episode.end))
        proposed += exclusion.throughout(examiner, outcome, until)
        later = max(until, episode.end + REACH)
        for start in onsets(outcome, episode):
            rest_of_it = episode._replace(start=start)
            proposed += exclusion.for_a_while(examiner, outcome, rest_of_it, later)
            proposed += restarts.of_imu(examiner, outcome, rest_of_it, REACH, later)
        # Enough noise in the IMU explains anything. It may only hide a wrong sign or unit.
        founded = [one for one in proposed if one.evidence(outcome) > MARGIN]
        leader = max(founded, key=lambda one: gain(one.outcome, outcome), default=None)
        if is_lost(leader.outcome if leader else outcome) or (leader and leader.about == IMU):
            proposed += units.mistaken(examiner, outcome, min(until, self.horizon))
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
        mattering = [one.evidence(old) for one in proposed if matters(one.outcome, old)]
        if max(mattering, default=0.0) < MARGIN or evidence < MARGIN:
            return
        if best.about == IMU and best.keys and noise.is_within_given(self._examiner, best):
            self.outcome = self._examiner.afresh(best.outcome.account)
            return
        if calls_for_repair(best, old):
            close = [
                one for one, own in zip(proposed, odds, strict=True) if own > max(odds) - MARGIN
            ]
            self._repair(best, [one for one in close if one is not best])
        elif matters(best.outcome, old) and not drops_fixes(best, old):
            self._tolerate(best)

    def _repair(self, best: Explanation, rivals: list[Explanation]) -> None:
        old = self.outcome
        evidence = best.evidence(old)
        rivals = [one for one in rivals if matters(one.outcome, best.outcome)]
        finding = finding_of(best, old, rivals)
        undo = {key: getattr(old.account.settings.tables[best.about], key) for key in best.keys}
        earlier = self.faults.pop(best.cause, None)
        if earlier is not None and earlier.undo:
            evidence += earlier.evidence
            undo |= earlier.undo
        self._adopt(best)
        self._drop_needless()
        allowances = [self._covering(one) for one in rivals]
        allowances += [one.allowance for one in (best, *rivals) if one.allowance is not None]
        self.faults[best.cause] = _Fault(evidence, finding, allowances, undo)

    def _tolerate(self, best: Explanation) -> None:
        """Leave the estimate as it is, and widen its bounds."""
        old = self.outcome
        if best.cause in self.faults:
            return
        finding = finding_of(best, old, None)
        self.faults[best.cause] = _Fault(best.evidence(old), finding, [self._covering(best)], {})

    def _covering(self, rival: Explanation) -> Allowance:
        whole = rival.outcome
        if whole.until < whole.log.time[-1]:
            whole = self._examiner.afresh(whole.account)
        return covering(whole, self.outcome)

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
        self.outcome = _with_own_noise(self._examiner, outcome, self.horizon)
        self._is_new = True


def _horizon(outcome: Outcome) -> float:
    """When the vehicle has moved for `HORIZON` seconds since the first fix."""
    rest = outcome.log.rest
    first_fix = outcome.log.readings[main_aid(outcome.log.aids)].time[:1].sum()
    moving = rest.end[~rest.confirmed & (rest.end > first_fix)]
    return float(moving[round(HORIZON / BLOCK) :].min(initial=math.inf))


def _with_own_noise(examiner: Examiner, outcome: Outcome, until: float) -> Outcome:
    account = noise.from_log(examiner, outcome, until)
    if account is outcome.account:
        return outcome
    if all(_is_prompt(segment, outcome.log) for segment in outcome.segments):
        tighter = examiner.again(outcome, account)
    else:
        tighter = examiner.afresh(account)
    return tighter if gain(tighter, outcome) > -MARGIN else outcome


def _is_prompt(segment: Stretch, log: PreparedLog) -> bool:
    """Whether its heading showed at the first manoeuvre, so that a new search cannot do better."""
    if segment.found is None:
        return False
    blocks = (log.rest.end > log.time[segment.first]) & (log.rest.end < segment.found)
    return bool(BLOCK * np.sum(blocks & ~log.rest.confirmed) < 2 * MEMORY)


def _is_rival(one: Explanation, best: Explanation) -> bool:
    """Whether it tells of the same time."""
    return one is not best and one.span[0] <= best.span[1] and best.span[0] <= one.span[1]


def _overlaps(episode: Episode, others: list[Episode]) -> bool:
    return any(episode.start <= other.end and other.start <= episode.end for other in others)
