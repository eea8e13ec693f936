"""Settings that shift what a sensor should read: a clock, a lever arm, an offset.

Each is moved a little, which gives the slopes of the residuals, and from those its score and
Fisher's information. Only where the score objects do Gauss-Newton steps follow.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gekf_jax.fields import numeric_settings
from gekf_jax.navigation.evidence.account import Account
from gekf_jax.navigation.evidence.examiner import Examiner
from gekf_jax.navigation.evidence.explanation import Allowance, Explanation, tables_of_aids
from gekf_jax.navigation.evidence.outcome import MARGIN, Outcome, gain, gain_from_sigmas, separation
from gekf_jax.navigation.evidence.wording import assignment
from gekf_jax.navigator.settings import Settings
from gekf_jax.records import GnssLog
from gekf_jax.screening.clock_offset import LEAST_OFFSET
from gekf_jax.screening.motion_match import likely_shifts
from gekf_jax.sensors.gnss import AIDS
from gekf_jax.units import parse_unit

# The 1σ of an error that nobody stated, in SI: the size of a vehicle, a host's clock, any angle.
# For any other kind it is the unit in which the setting is written.
ANY_ANGLE = 2.0
_SIZES = {"m": 1.0, "s": 2.0, "rad": ANY_ANGLE}
_PRIORS = {parse_unit(unit).dimension: size for unit, size in _SIZES.items()}
# As a fraction of that 1σ.
_NUDGE = 1e-4
# The noise in the estimates passes for motion, and seems to show an offset to a few tenths of that
# 1σ. A direction counts as seen if it is known to one tenth.
_LEAST_INFORMATION = 100.0
_MOST_STEPS = 8
_PROPOSALS = 2


class Offset(NamedTuple):
    """The `keys` of a `table`, which move together, with `size` components of 1σ `prior`."""

    table: str
    keys: tuple[str, ...]
    size: int
    prior: float

    def moved(self, account: Account, step: np.ndarray) -> Account:
        """By a `step` in units of the prior."""
        table = account.settings.tables[self.table]
        shift = self.prior * (step if self.size > 1 else step[0])
        return account.changed(self.table, **{k: getattr(table, k) + shift for k in self.keys})


class _Slopes(NamedTuple):
    """By an offset's components: the score, Fisher's information, and the track's slopes."""

    score: np.ndarray
    information: np.ndarray
    time: np.ndarray
    track: np.ndarray

    def seen(self) -> "_Slopes":
        """Without the directions that the motion hardly shows, and that noise would decide."""
        sizes, directions = np.linalg.eigh(self.information)
        shown = directions[:, sizes >= min(_LEAST_INFORMATION, sizes.max())]
        onto = shown @ shown.T
        return self._replace(score=onto @ self.score, information=onto @ self.information @ onto)


def offsets_of(outcome: Outcome) -> list[Offset]:
    """Each setting of a sensor that may have either sign. A sensor's delays share one clock."""
    settings = outcome.account.settings
    tables = tables_of_aids(settings)
    found = []
    for name in dict.fromkeys(tables[aid] for aid in outcome.measured if aid in tables):
        table = settings.tables[name]
        delays = _delays(table)
        for key, declared in numeric_settings(table).items():
            value = getattr(table, key)
            if key in delays:
                continue
            if declared.sign == "any" and declared.fit != "never" and value is not None:
                unit = parse_unit(declared.unit)
                found.append(
                    Offset(name, (key,), value.size, _PRIORS.get(unit.dimension, unit.factor))
                )
        if delays:
            found.append(Offset(name, delays, 1, _PRIORS[parse_unit("s").dimension]))
    return found


def misplaced(examiner: Examiner, outcome: Outcome, until: float) -> Iterator[Explanation]:
    """The offsets that the log objects to, each at its best value."""
    for offset in offsets_of(outcome):
        slopes = _slopes(examiner, outcome, offset, until)
        information = slopes.information + np.eye(offset.size)
        foreseen = slopes.score @ np.linalg.solve(information, slopes.score) / 2
        # Far from the best value, the score foresees only a part of the gain.
        if foreseen > (np.linalg.slogdet(information)[1] + MARGIN / 2) / 2:
            yield fitted(examiner, outcome, outcome, offset, until, slopes)


def from_left_out(
    examiner: Examiner, old: Outcome, without: Outcome, table: str, until: float
) -> Iterator[Explanation]:
    """The offsets of a sensor, from its residuals in a run `without` it.

    A sensor that is far off drags the filter along, and then hides its own offset.
    """
    for offset in offsets_of(old):
        if offset.table == table and not offset.keys[0].endswith("delay"):
            current = without
            total = np.zeros(offset.size)
            for _ in range(2):
                slopes = _slopes(examiner, current, offset, until, robust=False)
                step = np.linalg.solve(slopes.information + np.eye(offset.size), slopes.score)
                total += step
                current = examiner.again(current, offset.moved(current.account, step), until=until)
            start = examiner.afresh(offset.moved(old.account, total), until)
            if gain(start, old) > MARGIN:
                yield fitted(examiner, old, start, offset, until)


def of_clock(examiner: Examiner, old: Outcome, until: float) -> Iterator[Explanation]:
    """The offsets of the receiver's clock that a match of the motions proposes.

    Far from the right one the filter makes up for it with a wrong heading, and its score misleads.
    """
    recording = examiner.recording
    gnss = old.account.settings.gnss
    clocks = [one for one in offsets_of(old) if one.keys[0] == "position_delay"]
    fixes = recording.gnss
    if not gnss.use_velocity or any(span.sensor in AIDS for span in old.account.left_out):
        fixes = GnssLog(fixes.time, fixes.geodetic)
    for clock in clocks:
        for late in likely_shifts(recording.imu, fixes, float(gnss.position_delay), _PROPOSALS):
            # A smaller one is within the reach of the score.
            if abs(late) > LEAST_OFFSET:
                account = clock.moved(old.account, np.array([late / clock.prior]))
                start = examiner.afresh(account, until)
                if gain(start, old) > 0:
                    yield fitted(examiner, old, start, clock, until)


def of_one_delay(
    examiner: Examiner, old: Outcome, proposed: list[Explanation], until: float
) -> Iterator[Explanation]:
    """One of a sensor's delays alone, where it beats the `proposed` offset of their common clock.

    A receiver that smooths its velocity makes that later than its position.
    """
    for clock in offsets_of(old):
        rivals = [one for one in proposed if (one.about, one.keys) == (clock.table, clock.keys)]
        common = max(rivals, key=lambda one: one.evidence(old), default=None)
        if len(clock.keys) == 1 or common is None or common.evidence(old) < MARGIN:
            continue
        shifted = common.outcome.account.settings.tables[clock.table]
        for key in clock.keys:
            account = old.account.changed(clock.table, **{key: getattr(shifted, key)})
            start = examiner.afresh(account, until)
            if gain(start, common.outcome) > 0:
                alone = fitted(examiner, old, start, clock._replace(keys=(key,)), until)
                if alone.evidence(old) > common.evidence(old) + MARGIN:
                    yield alone


def fitted(
    examiner: Examiner,
    old: Outcome,
    best: Outcome,
    offset: Offset,
    until: float,
    slopes: _Slopes | None = None,
) -> Explanation:
    """Gauss-Newton steps from the account of `best`, whose `slopes` may be known."""
    total = np.zeros(offset.size)
    for _ in range(_MOST_STEPS):
        slopes = slopes or _slopes(examiner, best, offset, until)
        covariance = np.linalg.inv(slopes.information + np.eye(offset.size))
        pull = slopes.score - total
        step = covariance @ pull
        last = slopes
        if step @ pull < 1:
            break
        tried = examiner.again(best, offset.moved(best.account, step), until=until)
        if gain(tried, best) <= step @ (total + step / 2):
            break
        best = tried
        total += step
        slopes = None
    variance = np.einsum("itq,ij,jtq->tq", last.track, covariance, last.track)
    names = [f"{offset.table}.{key}" for key in offset.keys]
    cure = " and ".join(assignment(best.account.settings, name) for name in names)
    fault = _fault(offset, old.account.settings, best.account.settings)
    repair = "the best value is used"
    if np.diag(covariance).max() > 0.5:
        repair += ", with wider bounds for the part of it that this motion does not show"
    # The share of the prior's range that fits the data.
    choice = (total @ total - np.linalg.slogdet(covariance)[1]) / 2
    # Where sigmas are too large, a wrong offset can gain by shrinking them. That is no evidence.
    # The further the old residuals outgrow their sigmas, the less that can be the cause.
    choice += max(gain_from_sigmas(best, old), 0.0) / old.dispersion
    allowance = Allowance(last.time, variance)
    return Explanation(
        best,
        offset.table,
        names[0],
        fault,
        repair,
        f"Set {cure}.",
        choice,
        allowance=allowance,
        keys=offset.keys,
    )


def _fault(offset: Offset, before: Settings, after: Settings) -> str:
    """The sentence that says what is wrong with the settings from `before`."""
    key = offset.keys[0]
    if not key.endswith("delay"):
        return f"The readings do not fit {assignment(before, f'{offset.table}.{key}')}."
    table = before.tables[offset.table]
    late = getattr(after.tables[offset.table], key) - getattr(table, key)
    amount = f"{abs(late):.2f} s {'late' if late > 0 else 'early'}"
    if len(offset.keys) < len(_delays(table)):
        reading = key.removesuffix("delay").replace("_", " ")
        return f"The {offset.table} {reading}readings are {amount}, unlike its others."
    return (
        f"The motion shows an offset between the clocks: the {offset.table} stamps are "
        f"{amount} against the IMU's."
    )


def _delays(table: Any) -> tuple[str, ...]:
    return tuple(key for key in numeric_settings(table) if key.endswith("delay"))


def _slopes(
    examiner: Examiner, outcome: Outcome, offset: Offset, until: float, robust: bool = True
) -> _Slopes:
    """If they are `robust`, readings that are left out or far off count for little."""
    nudged = [
        examiner.again(outcome, offset.moved(outcome.account, _NUDGE * axis), until=until)
        for axis in np.eye(offset.size)
    ]
    score = np.zeros(offset.size)
    information = np.zeros((offset.size, offset.size))
    for name in outcome.measured:
        others = [other.residuals[name] for other in nudged]
        rows = outcome.residuals[name]
        rows = rows.rows(rows.time <= until)
        count = len(rows.time)
        if any(len(other.time) < count for other in others):
            continue
        sigma = np.where(rows.sigma > 0, rows.sigma, np.inf)
        changes = np.array([other.residual[:count] - rows.residual for other in others])
        jacobian = np.nan_to_num(changes / sigma / _NUDGE)
        weight = np.ones(count)
        if robust:
            weight = np.isin(rows.time, outcome.kept(name).time) / np.fmax(rows.nis / MARGIN, 1.0)
        score -= np.einsum("inm,n,nm->i", jacobian, weight, rows.scaled)
        information += np.einsum("inm,n,jnm->ij", jacobian, weight, jacobian)
    if robust:
        # The residuals' sigmas move too, which only the likelihood itself shows.
        score = np.array([gain(other, outcome) / _NUDGE for other in nudged])
    moved = [separation(other, outcome) for other in nudged]
    track = np.nan_to_num([difference / _NUDGE for _, difference, _ in moved])
    return _Slopes(score, information, moved[0][0].time, track).seen()
