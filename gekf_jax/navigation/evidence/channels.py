"""One channel of a sensor that is wrong for a while, such as an anchor behind a wall.

The log is filtered without each channel in turn. Its residuals are then free of its own pull.
"""

import math
from collections.abc import Iterator

import numpy as np

from gekf_jax.navigation.evidence.episodes import Episode, joined, of_scatter, of_shift
from gekf_jax.navigation.evidence.examiner import Examiner
from gekf_jax.navigation.evidence.explanation import Explanation, choice_of_time, tables_of_aids
from gekf_jax.navigation.evidence.outcome import MEMORY, Outcome, Residuals
from gekf_jax.navigation.evidence.wording import during
from gekf_jax.navigation.spans import Span, channel_of, inside
from gekf_jax.sensors.capabilities import Channels

# A fault builds up for this long (s) before its residuals stand out.
_ONSET = 1.0
# It takes three sound channels to place a vehicle, and so to contradict a fourth.
_WITNESSES = 3


def wrong_channels(examiner: Examiner, old: Outcome) -> Iterator[Explanation]:
    """Each channel whose absence lets most of the others agree."""
    for name in old.measured:
        sensor = old.log.aids[name]
        # A satellite's channel changes hands, so that no one source is to blame for its history.
        if len(sensor.groups) != 1 or sensor.replaces:
            continue
        rows = old.residuals[name]
        count = rows.residual.shape[1]
        suspect = [one for index in range(count) for one in _episodes(rows.component(index))]
        if not suspect:
            continue
        spans = [(one.start - MEMORY, one.end + MEMORY) for one in joined(suspect, 2 * MEMORY)]
        left_out = {span.sensor for span in old.account.left_out}
        for index in range(count):
            if channel_of(name, index) not in left_out:
                yield from _without(examiner, old, name, index, spans)


def _episodes(rows: Residuals) -> list[Episode]:
    rows = rows.rows(rows.dof > 0)
    return joined(of_scatter(rows) + of_shift(rows), _ONSET)


def _without(
    examiner: Examiner, old: Outcome, name: str, index: int, spans: list[tuple[float, float]]
) -> Iterator[Explanation]:
    def filtered(spans: list[tuple[float, float]]) -> Outcome:
        account = old.account.without(*(Span(channel_of(name, index), *span) for span in spans))
        return examiner.again(old, account, spans[0][0])

    usual = old.residuals[name].component(index)
    reach = MEMORY
    while True:
        free = filtered(spans).residuals[name].component(index)
        left_out = [Span(name, *span) for span in spans]
        own = _episodes(free.against(usual.sigma).rows(inside(left_out, name, free.time)))
        # A state may have taken the fault up, so that only its two ends stood out at first.
        lasting = [
            one for one in own if not inside(left_out, name, np.array([one.end + _ONSET]))[0]
        ]
        if not lasting or reach > old.log.time[-1]:
            break
        reach *= 2
        spans = [*spans, *((one.start, one.end + reach) for one in lasting)]
    if not own:
        return
    spans = [(one.start - _ONSET, one.end + _ONSET) for one in own]
    outcome = filtered(spans)
    rows = outcome.residuals[name]
    others = [other for other in range(rows.residual.shape[1]) if other != index]
    gravest = max(own, key=lambda one: one.strength)
    there = rows.rows((rows.time >= gravest.start) & (rows.time <= gravest.end))
    heard = [other for other in others if there.residual[:, other].any()]
    agreeing = [other for other in heard if not of_scatter(there.component(other))]
    if len(agreeing) < max(_WITNESSES, len(heard) / 2):
        return
    sensor = old.log.aids[name]
    channels = type(sensor) if isinstance(sensor, Channels) else Channels
    label = channels.channel_name(sensor, index)  # type: ignore[arg-type]
    table = tables_of_aids(old.account.settings).get(name, name)
    wrong = (free.time >= gravest.start) & (free.time <= gravest.end) & (free.dof > 0)
    size = np.sqrt(np.median(free.against(usual.sigma).nis[wrong]))
    fault = (
        f"In the {name} log, {label} is wrong {during(gravest.start, gravest.end)}, by "
        f"about {size:.2g} times its sigma"
    )
    fault += f", and at {len(own) - 1} other time(s)." if len(own) > 1 else "."
    choice = math.log(len(others) + 1) + 2 * len(own) * choice_of_time(old)
    span = own[0].start, own[-1].end
    repair = "it is left out there"
    yield Explanation(outcome, table, None, fault, repair, choice=choice, span=span, part=label)
