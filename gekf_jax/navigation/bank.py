"""A bank of filters, one for each guess of the heading, weighed by likelihood.

Each is levelled so that the measured specific force matches the one that the fixes imply.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.run import Result
from gekf_jax.navigation.chunks import Chunk, Filtered, filter_chunk, navigator_for
from gekf_jax.navigator.drive import drive
from gekf_jax.navigator.model import Alignment
from gekf_jax.navigator.navigator import Navigator
from gekf_jax.navigator.settings import Settings
from gekf_jax.navigator.steps import Steps

HYPOTHESES = 12
# Half the spacing of the guesses, so that neighbours overlap.
GUESS_SIGMA = math.pi / HYPOTHESES
# The 1σ of a heading that is equally likely to be anything.
UNKNOWN_HEADING = math.pi / math.sqrt(3)
# The bank is looked at after every so many steps.
_LOOKS = slice(7, None, 8)
# By chance, the IMU's noise fits the fixes' noise better at some headings than at others. That
# false evidence grows as the root of time, and is about 1 after this long (s).
_CHANCE_TIME = 10.0
# Poor positions alone show the heading so slowly that each filter is linearised about large errors
# all the while. Their sigmas then come out too small by up to this factor.
_SLOW_FACTOR = 2.0
LEARNING = math.radians(45)
_DOWN = np.array([0.0, 0.0, 1.0])


class Hypothesis(NamedTuple):
    """One hypothesis at each look, or with a further leading axis, all of them.

    Attributes:
        log_likelihood: of the readings since the last look.
        nis_level: the largest of the gates' recent NIS per degree of freedom.
        attitude: the quaternion from NED to the body.
        heading_sigma: rad.
        velocity: north, east and down, m/s.
        gyro_bias: rad/s.
        turned: the readings' corrections to the attitude since the last look, in body axes, rad.
    """

    log_likelihood: np.ndarray
    nis_level: np.ndarray
    attitude: np.ndarray
    heading_sigma: np.ndarray
    velocity: np.ndarray
    gyro_bias: np.ndarray
    turned: np.ndarray


class Bank:
    """The hypotheses, with their history. `time` holds the times of the looks.

    `by_position` says that no velocity or compass helps them.
    """

    def __init__(
        self,
        settings: Settings,
        starts: Sequence[Alignment],
        filter: str | ErrorDefinition,
        frame: str,
        by_position: bool = False,
    ) -> None:
        self._by_position = by_position
        sigma = np.append(np.radians([5.0, 5.0]), GUESS_SIGMA)
        settings = settings.replace(start={"attitude_sigma": sigma})
        self._guesses = Rotation.from_quat([start.attitude for start in starts])
        navigator = navigator_for(settings, starts[0], filter, frame)
        self._navigators = [_from(navigator, start) for start in starts]
        self._parts: list[Hypothesis] = []
        self.time = np.zeros(0)
        self.seconds_moving = np.zeros(0)

    def search(self, chunks: Iterable[Chunk]) -> Iterator[int]:
        """Every hypothesis takes each chunk, whose `stop` is then yielded. Stop when satisfied."""
        unstarted: list[Result | None] = [None for _ in self._navigators]
        for chunk, tracks in drive(self._advance, unstarted, chunks, ahead=0):
            self._add(chunk.steps, tracks)
            yield chunk.stop

    def _advance(self, carries: list, chunk: Chunk) -> tuple[list, tuple[Chunk, list[Hypothesis]]]:
        # They take turns in the filter's own program. Under `vmap` they would need another, which
        # costs more to compile than a search does to run.
        pairs = zip(self._navigators, carries, strict=True)
        results = [filter_chunk(navigator, carry, chunk) for navigator, carry in pairs]
        tracks = [_track(filtered.fetched()) for _, filtered in results]
        return [carry for carry, _ in results], (chunk, tracks)

    def _add(self, steps: Steps, tracks: list[Hypothesis]) -> None:
        self._parts.append(Hypothesis(*map(np.stack, zip(*tracks, strict=True))))
        self.tracks = Hypothesis(
            *(np.concatenate(x, axis=1) for x in zip(*self._parts, strict=True))
        )
        moving = self.seconds_moving[-1:].sum() + np.cumsum(steps.dt * (1 - steps.still))
        self.time = np.append(self.time, steps.time[_LOOKS])
        self.seconds_moving = np.append(self.seconds_moving, moving[_LOOKS])
        self._weights = self._weigh()
        self.best = int(self._weights[:, -1].argmax())

    def _weigh(self) -> np.ndarray:
        """The probabilities at each look, discounted for chance and for an inflated NIS."""
        total = np.cumsum(self.tracks.log_likelihood, axis=1)
        leader = total.argmax(axis=0), np.arange(len(self.time))
        level = np.fmax(self.tracks.nis_level[leader], 1.0)
        chance = np.sqrt(1 + self.seconds_moving / _CHANCE_TIME)
        odds = np.exp((total - total[leader]) / (level * chance))
        return odds / odds.sum(axis=0)

    def spread(self) -> np.ndarray:
        """The RMS error of the best hypothesis's heading at each look, by the evidence up to it."""
        cosine = np.abs(np.sum(self.tracks.attitude * self.tracks.attitude[self.best], axis=-1))
        square = (2 * np.arccos(np.minimum(cosine, 1.0))) ** 2 + self.tracks.heading_sigma**2
        mean_square = np.where(self._weights > 0, self._weights * square, 0.0).sum(axis=0)
        return np.fmin(np.sqrt(mean_square), UNKNOWN_HEADING)

    def heading_sigma(self) -> np.ndarray:
        """`spread`, widened where the filters' own sigmas cannot be taken at their word."""
        sigma = self.spread()
        if self._by_position:
            slow = np.cumsum(np.diff(self.seconds_moving, prepend=0.0) * (sigma < 2 * LEARNING))
            level = np.fmax(self.tracks.nis_level[self.best], 1.0)
            sigma *= np.minimum(np.sqrt(1 + slow / _CHANCE_TIME), _SLOW_FACTOR) * np.sqrt(level)
        return np.fmin(sigma, UNKNOWN_HEADING)

    def angle_to(self, attitude: np.ndarray) -> np.ndarray:
        """From the best hypothesis at each look to a filter's attitude after each step, rad."""
        cosine = np.abs(np.sum(attitude[_LOOKS] * self.tracks.attitude[self.best], axis=-1))
        return 2 * np.arccos(np.fmin(np.nan_to_num(cosine), 1.0))

    def best_track(self) -> Hypothesis:
        return Hypothesis(*(rows[self.best] for rows in self.tracks))

    def levelled(self, until: float) -> Rotation:
        """Each guess, with the tilt that its own filter has found in it by the time `until` (s)."""
        guesses = []
        for index, guess in enumerate(self._guesses):
            rows = self.time <= max(until, self.time[0])
            attitude = self.tracks.attitude[index, rows]
            turn = np.zeros(3)
            if np.isfinite(attitude).all():
                turn = Rotation.from_quat(attitude).apply(self.tracks.turned[index, rows]).sum(0)
            guesses.append(Rotation.from_rotvec(np.nan_to_num(turn) * [1, 1, 0]) * guess)
        return Rotation.concatenate(guesses)

    def refined(self, start: Alignment, until: float, axis: np.ndarray = _DOWN) -> Alignment:
        """The best guess, with the heading and gyro bias that the readings up to `until` give it.

        A filter that starts there stays near the truth, where its linearisation holds. The heading
        turns about the `axis` that the guesses do.
        """
        track = Hypothesis(*(rows[self.time <= until] for rows in self.best_track()))
        guess = self._guesses[self.best]
        if not (len(track.attitude) and np.isfinite(track.attitude).all()):
            return dataclasses.replace(start, attitude=guess.as_quat())
        # Part of the corrections only undid the drift from a gyro bias that was not yet known.
        moving = np.diff(self.seconds_moving[: len(track.attitude)], prepend=0.0)[:, None]
        turned = track.turned + (track.gyro_bias[-1] - track.gyro_bias) * moving
        about_down = Rotation.from_quat(track.attitude).apply(turned)[:, 2].sum()
        attitude = Rotation.from_rotvec(about_down * axis / axis[2]) * guess
        return dataclasses.replace(
            start, attitude=attitude.as_quat(), gyro_bias=track.gyro_bias[-1]
        )


def _from(navigator: Navigator, start: Alignment) -> Navigator:
    """The same navigator from a start that differs in its attitude and velocity alone."""
    attitude, velocity = jax.device_put((start.attitude, start.velocity))
    moved = dataclasses.replace(navigator.start, attitude=attitude, velocity=velocity)
    return dataclasses.replace(navigator, start=moved)


def _track(chunk: Filtered) -> Hypothesis:
    innovations = chunk.result.saved[1].values()

    def since_last_look(rows: list[np.ndarray]) -> np.ndarray:
        total = np.sum(rows, axis=0)
        return total.reshape(-1, _LOOKS.step, *total.shape[1:]).sum(axis=1)

    likelihood = since_last_look([np.asarray(new.log_likelihood) for new in innovations])
    level = max(float(memory.level) for memory in chunk.result.memory.values())
    return Hypothesis(
        np.where(np.isfinite(likelihood) & (int(chunk.result.status) == 0), likelihood, -1e100),
        np.full(len(likelihood), level),
        chunk.values["attitude"][_LOOKS],
        chunk.sigma["heading"][_LOOKS, 0],
        chunk.values["velocity"][_LOOKS],
        chunk.values["gyro_bias"][_LOOKS],
        since_last_look([np.asarray(new.correction)[:, :3] for new in innovations]),
    )
