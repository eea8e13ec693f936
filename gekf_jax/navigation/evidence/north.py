"""A site whose axes are turned from where they are said to point.

Only a sensor that shows north can tell. Without one the site's own north serves as well.
"""

import math
from collections.abc import Iterator

import numpy as np

from gekf_jax.geometry import earth
from gekf_jax.geometry.host import wrapped
from gekf_jax.navigation.bank import HYPOTHESES
from gekf_jax.navigation.evidence import offsets
from gekf_jax.navigation.evidence.examiner import Examiner
from gekf_jax.navigation.evidence.explanation import Explanation
from gekf_jax.navigation.evidence.outcome import MARGIN, Outcome, gain
from gekf_jax.sensors.capabilities import OnSite, SharesAntenna

# The step between the headings that are tried shrinks to a third so many times: from 30° to 0.4°.
_REFINEMENTS = 4


def turned_site(examiner: Examiner, old: Outcome, until: float) -> Iterator[Explanation]:
    """The heading of the site that fits best, if that is not the given one."""
    if not _can_tell(old):
        return
    given = float(old.account.settings.site.heading)
    tried = {0.0: old}

    def gain_at(turn: float) -> float:
        if turn not in tried:
            # The start turns with the site, so each heading needs a search of its own.
            account = old.account.changed("site", heading=wrapped(np.array(given + turn)))
            tried[turn] = examiner.afresh(account, until)
        return gain(tried[turn], old)

    step = 2 * math.pi / HYPOTHESES
    best = max(step * np.arange(HYPOTHESES), key=gain_at)
    for _ in range(_REFINEMENTS):
        step /= 3
        best = max(best, best - step, best + step, key=gain_at)
    if gain_at(best) > MARGIN:
        heading = offsets.Offset("site", ("heading",), 1, offsets.ANY_ANGLE)
        yield offsets.fitted(examiner, old, tried[best], heading, until)


def _can_tell(outcome: Outcome) -> bool:
    sensors = [outcome.log.aids[name] for name in outcome.measured]
    if not any(isinstance(sensor, OnSite) for sensor in sensors):
        return False
    if outcome.account.settings.imu.gyro_bias_sigma.min() < earth.ROTATION_RATE:
        return True
    return any(sensor.gives_heading or isinstance(sensor, SharesAntenna) for sensor in sensors)
