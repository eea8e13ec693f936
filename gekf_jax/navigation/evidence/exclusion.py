"""One aid that is wrong for a while: the log is filtered without each in turn.

Its residuals in such a run are then free of its own pull, and show when it was wrong.
"""

import math
from collections.abc import Iterator

import numpy as np

from gekf_jax.navigation.evidence import offsets
from gekf_jax.navigation.evidence.episodes import Episode, of_scatter, of_shift
from gekf_jax.navigation.evidence.examiner import Examiner
from gekf_jax.navigation.evidence.explanation import Explanation, choice_of_time, tables_of_aids
from gekf_jax.navigation.evidence.outcome import MARGIN, MEMORY, Outcome, Residuals, gain
from gekf_jax.navigation.evidence.wording import during
from gekf_jax.navigation.spans import Span
from gekf_jax.navigator.steps import main_aid
from gekf_jax.sensors.capabilities import SharesAntenna
from gekf_jax.sensors.sensor import label_of
from gekf_jax.sensors.standstill import STANDSTILL

_THROUGHOUT = (-math.inf, math.inf)
# A fault that builds up shows late, so each edge of its span is tried this much further out (s).
_WIDENINGS = (1.0, 3.0, 10.0, 30.0)
# The key that leaves an aid out for good, and its value.
_SWITCHES = {"gnss_velocity": ("gnss.use_velocity", "false"), "no_slip": ("vehicle.kind", '"free"')}


class _Suspect:
    """Some `aids` of one sensor, judged on the log up to the time `until`."""

    def __init__(self, examiner: Examiner, old: Outcome, aids: list[str], until: float) -> None:
        self.aids = aids
        self._examiner = examiner
        self._old = old
        self._until = until
        self._tried: dict[tuple[float, float], Outcome] = {}

    def on_whole_log(self) -> "_Suspect":
        if self._until >= self._old.log.time[-1]:
            return self
        return _Suspect(self._examiner, self._old, self.aids, math.inf)

    def without(self, span: tuple[float, float]) -> Outcome:
        if span not in self._tried:
            old = self._old
            account = old.account.without(*(Span(aid, *span) for aid in self.aids))
            if span[0] == -math.inf and self.aids[0] in old.measured:
                self._tried[span] = self._examiner.afresh(account, self._until)
            else:
                self._tried[span] = self._examiner.again(old, account, span[0], self._until)
        return self._tried[span]

    def gain(self, span: tuple[float, float]) -> float:
        """Over the account that keeps the readings, less the price of leaving them out."""
        return gain(self.without(span), self._old) - self._price(span)

    def _price(self, span: tuple[float, float]) -> float:
        """Of two spans that fit alike, the shorter is to be preferred."""
        dof = 0.0
        for name in self.aids:
            rows = self._old.kept(name)
            if name in self._old.measured:
                dof += rows.dof[
                    (rows.time >= span[0]) & (rows.time <= min(span[1], self._until))
                ].sum()
        return math.sqrt(dof) / 4

    def residuals(self, span: tuple[float, float]) -> Residuals:
        rows = self.without(span).residuals[self.aids[0]]
        return rows.rows((rows.time >= span[0]) & (rows.time <= span[1]) & (rows.dof > 0))

    def widened(self, span: tuple[float, float]) -> tuple[float, float]:
        """As far as the other sensors gain by it."""
        for direction in ((-1, 0), (0, 1)):
            narrow = span
            for seconds in _WIDENINGS:
                wider = narrow[0] + direction[0] * seconds, narrow[1] + direction[1] * seconds
                if (
                    wider == span
                    or wider[0] <= 0 < narrow[0]
                    or self.gain(wider) < self.gain(span) + 1
                ):
                    break
                span = wider
        return span

    def explanation(self, span: tuple[float, float]) -> Explanation:
        outcome = self.without(span)
        name = self.aids[0]
        table = tables_of_aids(outcome.account.settings).get(name, name)
        label = " and ".join(label_of(aid, outcome.log.aids[aid]) for aid in self.aids)
        fault = f"The {label} readings are wrong {during(*span)}."
        repair = "they are left out"
        if name not in outcome.measured:
            fault = f"The {label} constraint does not hold {during(*span)}."
            repair = "it is left out"
        setting = None
        advice = ""
        if span == _THROUGHOUT and name in _SWITCHES:
            setting, value = _SWITCHES[name]
            advice = f"Set {setting} = {value}."
        edges = np.isfinite(span).sum()
        choice = edges * choice_of_time(outcome) + self._price(span)
        return Explanation(outcome, table, setting, fault, repair, advice, choice, span)


def throughout(examiner: Examiner, old: Outcome, until: float) -> Iterator[Explanation]:
    """Each aid that the others do better without, and what of it would be enough to leave out."""
    for name in _dispensable(old):
        suspect = _Suspect(examiner, old, [name], until)
        if suspect.gain(_THROUGHOUT) > 0:
            without = suspect.without(_THROUGHOUT)
            suspect, span = _followed_up(suspect, _THROUGHOUT)
            found = suspect.explanation(span)
            yield found
            if name in old.measured:
                yield from offsets.from_left_out(examiner, old, without, found.about, until)


def for_a_while(
    examiner: Examiner, old: Outcome, episode: Episode, until: float
) -> Iterator[Explanation]:
    """Each aid's best span from the start of the `episode`."""
    onward = episode.start, math.inf
    for name in _dispensable(old):
        suspect, span = _followed_up(_Suspect(examiner, old, [name], until), onward)
        if suspect.gain(span) > 0 and not _is_most(old.kept(name), span):
            yield suspect.explanation(suspect.widened(span))
    yield from of_fixes(examiner, old, episode, until)


def of_fixes(
    examiner: Examiner, old: Outcome, episode: Episode, until: float
) -> Iterator[Explanation]:
    """The positions, alone or with the receiver's other readings, up to where they come back."""
    onward = episode.start, math.inf
    fixes = main_aid(old.log.aids)
    if not old.log.aids[fixes].gives_position:
        return
    shared = [name for name in _dispensable(old) if isinstance(old.log.aids[name], SharesAntenna)]
    for aids in [[fixes], [fixes, *shared]] if shared else [[fixes]]:
        suspect = _Suspect(examiner, old, aids, until)
        spans = [(episode.start, end) for end in _returns(suspect.residuals(onward))]
        # One lasting shift is followed. Positions that go on leaving the velocity behind are not.
        later = old.residuals[fixes].time >= episode.start
        if shared and len(aids) == 1 and old.residuals[fixes].recovered[later].sum() > 2:
            spans.append(onward)
        best = max(spans, key=suspect.gain, default=None)
        if best is not None and suspect.gain(best) > 0:
            yield suspect.explanation(suspect.widened(best))


def _dispensable(outcome: Outcome) -> list[str]:
    needed = main_aid(outcome.log.aids), STANDSTILL
    return [
        name for name in outcome.residuals if name not in needed and len(outcome.kept(name).time)
    ]


def _followed_up(
    suspect: _Suspect, span: tuple[float, float]
) -> tuple[_Suspect, tuple[float, float]]:
    """The trimmed span. A fault that outlasts the part that was judged is followed to its end."""
    trimmed = _trimmed(suspect, span)
    if trimmed[1] == math.inf and suspect.gain(trimmed) > MARGIN:
        suspect = suspect.on_whole_log()
        trimmed = _trimmed(suspect, span)
    return suspect, trimmed


def _trimmed(suspect: _Suspect, span: tuple[float, float]) -> tuple[float, float]:
    """The part of a span in which the readings are off, unless the rest is wrong as well."""
    rows = suspect.residuals(span)
    scattered = of_scatter(rows)
    for found in (scattered, scattered + of_shift(rows)):
        if not found:
            continue
        start = min(episode.start for episode in found)
        end = max(episode.end for episode in found)
        start = span[0] if start < rows.time[0] + MEMORY else start
        end = span[1] if end > rows.time[-1] - MEMORY else end
        is_most = span == _THROUGHOUT and _is_most(rows, (start, end))
        if not is_most and suspect.gain((start, end)) > suspect.gain(span) - MARGIN:
            return start, end
    return span


def _is_most(rows: Residuals, span: tuple[float, float]) -> bool:
    """Whether a sensor that is wrong in a span is better called wrong throughout."""
    return bool(np.mean((rows.time >= span[0]) & (rows.time <= span[1])) > 0.75)


def _returns(rows: Residuals) -> list[float]:
    """The last stamps before positions that were left out come back to the track."""
    if len(rows.time) < 2:
        return []
    ends = []
    # A step that undoes the first one shows even after the track has drifted far.
    steps = np.diff(rows.residual, axis=0, prepend=0.0)
    first = np.linalg.norm(steps[rows.time < rows.time[0] + MEMORY], axis=1).argmax()
    remainder = np.linalg.norm(steps + steps[first], axis=1) / np.linalg.norm(steps[first])
    if remainder.min() < 0.5:
        ends.append(rows.time[max(remainder.argmin() - 1, 0)])
    size = np.linalg.norm(rows.residual, axis=1)
    # Otherwise, where the residual has fallen to a fraction of its peak and is inside its bounds.
    is_back = (size < np.maximum.accumulate(size) / 4) & (rows.nis < MARGIN)
    if is_back.any():
        ends.append(rows.time[is_back.argmax() - 1])
    return ends
