"""An IMU that is wrong for a while, after which the state is searched for afresh.

The same account covers a heading that went wrong with no cause in sight.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from gekf_jax.navigation.bank import UNKNOWN_HEADING
from gekf_jax.navigation.evidence.episodes import Episode
from gekf_jax.navigation.evidence.examiner import Examiner
from gekf_jax.navigation.evidence.explanation import Allowance, Explanation, choice_of_time
from gekf_jax.navigation.evidence.outcome import MARGIN, MEMORY, Outcome, gain
from gekf_jax.navigation.evidence.wording import during
from gekf_jax.navigation.spans import IMU, Span
from gekf_jax.sensors.capabilities import BLOCK

# The span is found to within this, s.
_RESOLUTION = 2.0
# A fault is tried as ending this long (s) after it first shows, and when its episode ends.
_LENGTHS = (_RESOLUTION, MEMORY, 4 * MEMORY)


def of_imu(
    examiner: Examiner, old: Outcome, episode: Episode, reach: float, until: float
) -> Iterator[Explanation]:
    """The best span for an `episode`, whose cause may lie up to `reach` seconds before it."""
    piece = next(
        old.log.time[[first, stop - 1]]
        for first, stop in old.log.pieces[::-1]
        if first == 0 or old.log.time[first] <= episode.start
    )
    earliest = max(piece[0] + MEMORY, episode.start - reach)
    # A fresh start needs some fixes.
    fixes = old.log.time[old.log.fix_steps]
    latest = fixes[fixes <= min(piece[1], until)].max(initial=0.0) - MEMORY

    def without(start: float, end: float) -> Outcome:
        account = old.account.without(Span(IMU, start, end))
        account = dataclasses.replace(account, restarts=(*account.restarts, end))
        return examiner.again(old, account, start, until)

    def explanation(outcome: Outcome, fault: str, since: float) -> Explanation:
        """The heading may have been wrong `since` that time, though nothing showed it yet."""
        _, start, end = outcome.account.left_out[-1]
        since = min(since, start)
        return Explanation(
            outcome,
            IMU,
            None,
            f"{fault} {during(since, end)}.",
            "the attitude counts as unknown there, and is found afresh after it",
            choice=2 * choice_of_time(old),
            span=(since, end),
            allowance=_unknown_heading(since, end),
        )

    frozen = _frozen(old, earliest, min(episode.end, latest))
    if frozen is not None and frozen[1] < latest:
        yield explanation(without(*frozen), "The IMU's samples are frozen", frozen[0])
    start = episode.start - _RESOLUTION
    ends = [episode.start + seconds for seconds in _LENGTHS] + [episode.end]
    tried = [without(start, end) for end in dict.fromkeys(ends) if earliest <= end <= latest]
    best = max(tried, key=lambda outcome: gain(outcome, old), default=None)
    if best is None or gain(best, old) < MARGIN:
        return
    # A wrong heading shows only at the next manoeuvre. It may have been wrong ever since the
    # earliest time from which a fresh start does as well.
    sound = best.account.restarts[-1]
    unsound = earliest
    while sound - unsound > _RESOLUTION:
        middle = (sound + unsound) / 2
        if gain(without(middle - _RESOLUTION, middle), best) > -MARGIN:
            sound = middle
        else:
            unsound = middle
    yield explanation(best, "The IMU loses the attitude at some time", unsound - _RESOLUTION)


def _unknown_heading(start: float, end: float) -> Allowance:
    time = np.array([start - BLOCK, start, end, end + BLOCK, end + 2 * BLOCK])
    variance = np.zeros((len(time), 9))
    variance[1:3, -1] = UNKNOWN_HEADING**2
    return Allowance(time, variance)


def _frozen(outcome: Outcome, start: float, end: float) -> tuple[float, float] | None:
    """The longest time for which some channel holds one value, of those that begin in a span."""
    imu = outcome.log.imu
    rows = slice(np.searchsorted(imu.time, start), None)
    time = imu.time[rows]
    longest = None
    seconds = _RESOLUTION / 4
    for channel in imu.values[rows].T:
        changes = np.flatnonzero(np.diff(channel, prepend=np.nan, append=np.nan) != 0)
        first = time[changes[:-1]]
        last = time[np.minimum(changes[1:], len(time) - 1)]
        lengths = np.where((first <= end) & (np.diff(changes) > 2), last - first, 0.0)
        if lengths.max(initial=0.0) > seconds:
            seconds = lengths.max()
            longest = first[lengths.argmax()], last[lengths.argmax()]
    return longest
