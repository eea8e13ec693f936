"""Which episodes are worth a search for their cause."""

import numpy as np

from gekf_jax.navigation.evidence import exclusion, noise
from gekf_jax.navigation.evidence.episodes import Episode
from gekf_jax.navigation.evidence.examiner import Examiner
from gekf_jax.navigation.evidence.explanation import choice_of_time
from gekf_jax.navigation.evidence.outcome import (
    MARGIN,
    MEMORY,
    Outcome,
    gain,
)
from gekf_jax.navigation.evidence.stakes import contradicts, matters
from gekf_jax.navigation.spans import IMU, Span
from gekf_jax.navigator.steps import main_aid
from gekf_jax.sensors.capabilities import SharesAntenna

# What holds throughout is judged on the log's first so many seconds of motion.
HORIZON = 180.0
# A fault is taken to show within this long (s), and to have faded this long after it last shows.
REACH = 60.0


def is_grave(examiner: Examiner, outcome: Outcome, episode: Episode) -> bool:
    """Whether the estimate there hangs on one sensor, without which the others agree better.

    Every real log has episodes. This takes a few short runs, and spares most of them a search.
    """
    if is_lost(outcome):
        return True
    start = episode.start - MEMORY
    until = min(episode.end, start + HORIZON) + MEMORY
    suspects = {}
    for name in outcome.residuals:
        suspects[name] = outcome.account.without(Span(name, start, until))
    suspects[IMU] = noise.without_trust_in_imu(outcome.account)
    for name, account in suspects.items():
        tried = examiner.again(outcome, account, start, until)
        evidence = gain(tried, outcome) / tried.dispersion
        if not isinstance(outcome.log.aids.get(name), SharesAntenna):
            if evidence > MARGIN / 2 and matters(tried, outcome):
                return True
        elif name == main_aid(outcome.log.aids):
            # Leaving the positions out explains any jump, but only those that return are a fault.
            if evidence > 0:
                returning = exclusion.of_fixes(examiner, outcome, episode, until)
                if any(one.evidence(outcome) > MARGIN for one in returning):
                    return True
        # A receiver is a little wrong at every building, so only a finding's own bar will do.
        elif evidence > MARGIN + 2 * choice_of_time(outcome) and contradicts(tried, outcome):
            return True
    return False


def is_lost(outcome: Outcome) -> bool:
    """Whether the filter has failed, or most of its residuals are twice their sigmas."""
    return outcome.dispersion > 2**2 or not np.isfinite(outcome.track.sigma).all()
