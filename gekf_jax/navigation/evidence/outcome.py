"""A log as filtered under one account, and how two such outcomes compare."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import chdtri

from gekf_jax.filtering.run import Result
from gekf_jax.geometry.host import euler_angles, offsets, wrapped
from gekf_jax.navigation.alignment import Stretch
from gekf_jax.navigation.evidence.account import Account
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.navigation.spans import channel_of, inside
from gekf_jax.sensors.capabilities import Assumption
from gekf_jax.sensors.standstill import STANDSTILL

# The probability that a sound log leads to a given repair, if the filter's model of it is right.
FALSE_ALARM = 1e-6
# A likelihood ratio exceeds 1 / p with a probability of at most p.
MARGIN = -math.log(FALSE_ALARM)
# Residuals are taken to be independent after this long (s): a manoeuvre, or a reflection's life.
MEMORY = 5.0
# The quantities of a `Track`, in the order of its sigmas.
NAVIGATED = ("position", "velocity", "attitude")


class Residuals(NamedTuple):
    """One aid's readings as the filter saw them. The columns are those of an `AidHistory`.

    `cost` is minus the logarithm of each one's likelihood.
    """

    time: np.ndarray
    residual: np.ndarray
    sigma: np.ndarray
    nis: np.ndarray
    dof: np.ndarray
    gate_weight: np.ndarray
    recovered: np.ndarray
    cost: np.ndarray

    def rows(self, chosen: np.ndarray) -> "Residuals":
        return Residuals(*(column[chosen] for column in self))

    def component(self, index: int) -> "Residuals":
        """Of one component alone, of an aid that is gated by component."""
        own = self._replace(residual=self.residual[:, [index]])
        return own.against(self.sigma[:, [index]])

    def against(self, sigma: np.ndarray) -> "Residuals":
        """The same residuals, judged by other sigmas as independent components."""
        rows = self._replace(sigma=sigma)
        nis = np.sum(rows.scaled**2, axis=1)
        dof = np.count_nonzero(rows.residual, axis=1)
        return rows._replace(nis=nis, dof=dof, cost=_cost_of_sigmas(rows) + nis / 2)

    @property
    def scaled(self) -> np.ndarray:
        """Each residual over its sigma; zero where it is missing."""
        return np.nan_to_num(self.residual / np.where(self.sigma > 0, self.sigma, np.inf))


class Track(NamedTuple):
    """A sample of the estimates. `sigma` is of position, velocity, and roll, pitch and yaw."""

    time: np.ndarray
    geodetic: np.ndarray
    velocity: np.ndarray
    attitude: np.ndarray
    sigma: np.ndarray


class Part(NamedTuple):
    """Steps `first` up to `stop` of the thinned log, with the run after them."""

    first: int
    stop: int
    after: Result
    residuals: dict[str, Residuals]
    track: Track


@dataclasses.dataclass(frozen=True)
class Outcome:
    """The `log` under an `account`, filtered from its start up to the time `until` (s).

    `usual` holds the residuals under the account that this one challenges, if there is one.
    """

    account: Account
    log: PreparedLog
    segments: list[Stretch]
    parts: list[Part]
    until: float
    usual: dict[str, Residuals] | None

    @functools.cached_property
    def residuals(self) -> dict[str, Residuals]:
        joined = {}
        for name in self.log.readings:
            columns = zip(*(part.residuals[name] for part in self.parts), strict=True)
            joined[name] = Residuals(*map(np.concatenate, columns))
        return joined

    @functools.cached_property
    def track(self) -> Track:
        return Track(*map(np.concatenate, zip(*(part.track for part in self.parts), strict=True)))

    @property
    def measured(self) -> list[str]:
        """The aids that are no assumptions."""
        return [name for name, aid in self.log.aids.items() if not isinstance(aid, Assumption)]

    def kept(self, name: str) -> Residuals:
        """Of the readings that the account takes to be right."""
        rows = self.residuals[name]
        return rows.rows(~inside(self.log.left_out, name, rows.time) & (rows.dof > 0))

    @functools.cached_property
    def costs(self) -> dict[str, np.ndarray]:
        """Minus the log likelihood of each reading, the wrong ones included."""
        costs = {}
        for name, rows in self.residuals.items():
            wrong = inside(self.log.left_out, name, rows.time)
            if name not in self.measured:
                costs[name] = np.where(wrong, 0.0, _cost_of_assuming(rows))
                continue
            costs[name] = _cost_with_outliers(rows)
            if wrong.any():
                assert self.usual is not None
                costs[name][wrong] = _cost_of_fault(rows.rows(wrong), self.usual[name])
            for index, off in self.wrong_channels(name).items():
                assert self.usual is not None
                own = rows.component(index).rows(off & ~wrong)
                fault = _cost_of_fault(own, self.usual[name].component(index))
                costs[name][off & ~wrong] += fault - _cost_of_sigmas(own)
        return costs

    def wrong_channels(self, name: str) -> dict[int, np.ndarray]:
        """By each of an aid's components that the account leaves out, at which readings."""
        rows = self.residuals[name]
        found = {}
        for index in range(rows.residual.shape[1]) if self.log.aids[name].groups else ():
            off = inside(self.log.left_out, channel_of(name, index), rows.time)
            off &= rows.residual[:, index] != 0
            if off.any():
                found[index] = off
        return found

    @functools.cached_property
    def dispersion(self) -> float:
        """How many times the variance of the residuals' means is what the filter expects; ≥ 1.

        A likelihood overstates its evidence by this factor where errors are larger than modelled,
        or last. It is a median, so that a fault in part of the log does not count.
        """
        factors = [1.0]
        for name in self.measured:
            rows = self.kept(name)
            if len(rows.time):
                means = block_sums(rows.time, rows.scaled)
                counts = block_sums(rows.time, rows.residual != 0)
                squares = means[counts > 0] ** 2 / counts[counts > 0]
                factors.append(np.median(squares) / chdtri(1, 0.5) if len(squares) else 1.0)
        return float(max(factors))


def block_sums(time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sums of the rows in each block of `MEMORY` seconds that has any."""
    firsts = np.flatnonzero(np.diff(time // MEMORY, prepend=-np.inf))
    return np.add.reduceat(values.astype(float), firsts, axis=0)


def gain(new: Outcome, old: Outcome) -> float:
    """The log of the likelihood ratio, over the readings that both have filtered."""
    until = min(new.until, old.until)
    total = 0.0
    for name in new.residuals:
        new_time = new.residuals[name].time
        old_time = old.residuals[name].time
        new_rows = np.flatnonzero(new_time <= until)
        old_rows = np.flatnonzero(old_time <= until)
        if name in new.measured:
            _, new_rows, old_rows = np.intersect1d(
                new_time[new_rows], old_time[old_rows], assume_unique=True, return_indices=True
            )
        total += old.costs[name][old_rows].sum() - new.costs[name][new_rows].sum()
    return float(total)


def gain_from_sigmas(new: Outcome, old: Outcome) -> float:
    """The part of the `gain` that comes from smaller predicted sigmas, not smaller residuals."""
    total = 0.0
    for name in new.measured:
        new_rows = new.kept(name)
        old_rows = old.kept(name)
        _, mine, theirs = np.intersect1d(new_rows.time, old_rows.time, return_indices=True)
        saved = _cost_of_sigmas(old_rows.rows(theirs)) - _cost_of_sigmas(new_rows.rows(mine))
        total += saved[new_rows.time[mine] <= min(new.until, old.until)].sum()
    return total


def gain_with_rest(new: Outcome, old: Outcome) -> float:
    """With the standstill updates as data, for two accounts that have the same stops.

    Nothing else shows the errors of an IMU at rest.
    """
    total = gain(new, old)
    if STANDSTILL in new.residuals:
        for sign, outcome in ((-1, new), (1, old)):
            rows = outcome.kept(STANDSTILL)
            total += sign * rows.cost[rows.time <= min(new.until, old.until)].sum()
    return total


def separation(new: Outcome, old: Outcome) -> tuple[Track, np.ndarray, np.ndarray]:
    """The part of the `old` track that both cover, the `new` one minus it, and the new sigmas."""
    base = Track(*(column[old.track.time <= min(new.until, old.until)] for column in old.track))
    other = new.track
    rows = np.searchsorted(other.time, base.time - 1e-9).clip(0, len(other.time) - 1)
    travelled = other.velocity[rows] * (other.time[rows] - base.time)[:, None]
    position = offsets(other.geodetic[rows], base.geodetic) - travelled
    velocity = other.velocity[rows] - base.velocity
    angles = [euler_angles(attitude) for attitude in (other.attitude[rows], base.attitude)]
    difference = np.hstack([position, velocity, wrapped(angles[0] - angles[1])])
    return base, difference, other.sigma[rows]


def _cost_of_assuming(rows: Residuals) -> np.ndarray:
    """Only a broken assumption counts. One that holds is no data, and earns nothing."""
    limit = chdtri(np.maximum(rows.dof, 1), 0.01)
    return limit / 2 * np.log(np.fmax(rows.nis / limit, 1.0))


def _cost_with_outliers(rows: Residuals) -> np.ndarray:
    """A rejected reading costs no more than one at the gate, and a jump is paid for once."""
    rejected = rows.gate_weight == 0
    change = np.diff(rows.residual, axis=0, prepend=0.0) / np.where(
        rows.sigma > 0, rows.sigma, np.inf
    )
    nis = np.fmin(np.sum(change**2, axis=1) / 2, 3 * MARGIN)
    nis[1:][~rejected[:-1]] = 3 * MARGIN
    cost = np.where(rejected, np.fmin(rows.cost, _cost_of_sigmas(rows) + nis / 2), rows.cost)
    # A sensor that shifts for good is as rare as any other fault.
    return cost + MARGIN * rows.recovered


def _cost_of_sigmas(rows: Residuals) -> np.ndarray:
    """Of readings that were predicted exactly."""
    present = (rows.residual != 0) & (rows.sigma > 0)
    return np.log(np.where(present, math.sqrt(2 * math.pi) * rows.sigma, 1.0)).sum(axis=1)


def _cost_of_fault(rows: Residuals, usual: Residuals) -> np.ndarray:
    """Of readings whose error is unknown: a random walk under white noise, fitted to them.

    None is taken to be better known than a sound reading, which has the `usual` sigmas. So leaving
    sound readings out gains nothing.
    """
    usual = usual.rows(np.searchsorted(usual.time, rows.time).clip(0, len(usual.time) - 1))
    scatter = np.zeros(len(rows.time))
    is_steady = True
    for residual, sigma in zip(rows.residual.T, usual.sigma.T, strict=True):
        present = np.flatnonzero((residual != 0) & (sigma > 0) & np.isfinite(residual))
        if len(present):
            # An exponential mean is the best predictor of such an error.
            surprises = [
                lfilter([1.0, -1.0], [1.0, kept - 1.0], residual[present]) / sigma[present]
                for kept in (1.0, 0.3, 0.03)
            ]
            square = min((surprise**2 for surprise in surprises), key=np.median)
            variance = max(np.median(square) / chdtri(1, 0.5), 1.0)
            jumps = np.log(np.maximum(square / variance / MARGIN, 1.0))
            scatter[present] += (1 + math.log(variance)) / 2 + jumps
            is_steady &= variance < 2
    cost = _cost_of_sigmas(usual) + scatter
    # Readings that the filter followed with ease, and that are steady, cost the same left out.
    if is_steady:
        cost = np.where(usual.nis < MARGIN, usual.cost, cost)
    return np.where(np.isfinite(rows.nis) & (rows.dof > 0), cost, usual.cost)
