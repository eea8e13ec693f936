"""A log through the compiled navigator, in chunks of one size, so that no length compiles anew.

The search for the heading, the filter and the smoother's forward pass are all the same program.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from gekf_jax.accel.traces import kept_jit
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.run import Result
from gekf_jax.filtering.smoother import Smoothing, backward_pass, save_everything
from gekf_jax.filtering.state import Belief, Status
from gekf_jax.ins.presets import error_definition
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.navigator.description import describe
from gekf_jax.navigator.drive import drive
from gekf_jax.navigator.model import Alignment
from gekf_jax.navigator.navigator import Navigator
from gekf_jax.navigator.settings import Settings
from gekf_jax.navigator.steps import Steps

CHUNK = 1024


class Chunk(NamedTuple):
    """Steps `first` up to `stop` of a log, padded to one size."""

    first: int
    stop: int
    steps: Steps


class Filtered(NamedTuple):
    """The estimates after steps `first` up to `stop`, padded to `CHUNK` rows.

    Attributes:
        values: by name, in no frame's terms: geodetic, and north-east-down.
        sigma: their 1σ, and that of "heading", the turn about the vertical.
        result: the filter's, which has saved every belief and innovation.
        before: the run before these steps.
    """

    first: int
    stop: int
    values: dict[str, np.ndarray]
    sigma: dict[str, np.ndarray]
    result: Result
    before: Result
    smoothed: bool = False

    def fetched(self) -> "Filtered":
        """In NumPy, which waits for the device."""
        values, sigma = jax.tree.map(np.asarray, (self.values, self.sigma))
        return self._replace(values=values, sigma=sigma)


def chunks_of(log: PreparedLog, first: int, stop: int, size: int = CHUNK) -> Iterator[Chunk]:
    """Those of a run that starts at step `first`."""
    for at in range(first, stop, size):
        yield _chunk(log, at, min(at + size, stop), at == first, size)


def _chunk(log: PreparedLog, first: int, stop: int, fresh: bool, size: int = CHUNK) -> Chunk:
    return Chunk(first, stop, log.steps(first, stop, size=size, fresh=fresh))


def navigator_for(
    settings: Settings, start: Alignment, filter: str | ErrorDefinition, frame: str
) -> Navigator:
    """On the device, in the form that shares its compiled programs with the most others."""
    settings = settings.replace(gnss=settings.gnss.measured_as(start.receiver).in_one_form())
    start = dataclasses.replace(start, receiver={})
    return Navigator(
        one_form(settings), jax.device_put(start), filter=error_definition(filter), frame=frame
    )


def one_form(settings: Settings) -> Settings:
    """On the device, and without the choices that only the front end reads."""
    pitch_walk = settings.vehicle.pitch_walk
    settings = settings.per_axis().replace(
        faults="repair",
        gnss={"use_velocity": True},
        start=dict.fromkeys(("roll_pitch_yaw", "position", "velocity", "at_rest")),
        vehicle={
            "kind": "free",
            "mounting": None,
            "pitch_walk": 0.0 if pitch_walk is None else pitch_walk,
        },
        standstill={"detect": True},
    )
    return jax.device_put(settings)


def filter_chunk(
    navigator: Navigator, carry: Result | None, chunk: Chunk
) -> tuple[Result, Filtered]:
    """A step of `drive`, which starts the run if there is no `carry` yet."""
    if carry is None:
        _compile_ahead(navigator, chunk.steps)
        carry = begin_run(navigator, chunk.steps)
    result = _filter(navigator, carry, chunk.steps)
    values, sigma = _describe(navigator, tuple(chunk.steps.readings), result.saved[0])
    filtered = Filtered(chunk.first, chunk.stop, values, sigma, result, carry)
    return dataclasses.replace(result, saved=None), filtered


def filter_log(navigator: Navigator, chunks: Iterable[Chunk]) -> Iterator[Filtered]:
    for filtered in drive(functools.partial(filter_chunk, navigator), None, chunks):
        yield filtered.fetched()


def smooth_log(navigator: Navigator, log: PreparedLog, first: int, stop: int) -> Iterator[Filtered]:
    """The filtered chunks in order; then, if the run is sound, smoothed ones from last to first."""
    # The run before a chunk is all that the smoother needs to filter it again.
    checkpoints = []
    for filtered in filter_log(navigator, chunks_of(log, first, stop)):
        checkpoints.append((filtered.first, filtered.stop, filtered.before))
        yield filtered
    if int(filtered.result.status) != Status.OK:
        return

    def smooth_chunk(later: Smoothing, checkpoint: tuple) -> tuple[Smoothing, Filtered]:
        at, end, before = checkpoint
        steps = _chunk(log, at, end, fresh=at == first).steps
        result = _filter(navigator, before, steps)
        beliefs, earlier = _backward_pass(navigator, before, steps, result, later)
        values, sigma = _describe(navigator, tuple(steps.readings), beliefs)
        return earlier, Filtered(at, end, values, sigma, result, before, smoothed=True)

    size = filtered.result.belief.state.error_size
    nothing = Smoothing(np.zeros(size), np.zeros((size, size)))
    for smoothed in drive(smooth_chunk, nothing, reversed(checkpoints)):
        yield smoothed.fetched()


def _compile_ahead(navigator: Navigator, steps: Steps) -> None:
    """Where traces are kept, each program compiles while the next is traced."""
    carry = begin_run.ahead(navigator, steps)
    if carry is None:
        return
    result = _filter.ahead(navigator, carry, steps)
    if result is not None:
        _describe.ahead(navigator, tuple(steps.readings), result.saved[0])


@kept_jit
def begin_run(navigator: Navigator, steps: Steps) -> Result:
    return navigator.init(steps)


@kept_jit
def _filter(navigator: Navigator, carry: Result, steps: Steps) -> Result:
    return navigator.advance(carry, steps, save=save_everything)


@kept_jit
def _describe(navigator: Navigator, aids: tuple[str, ...], beliefs: Belief) -> tuple[dict, dict]:
    return describe(navigator.sensors(aids), beliefs)


@kept_jit
def _backward_pass(
    navigator: Navigator, before: Result, steps: Steps, result: Result, later: Smoothing
) -> tuple[Belief, Smoothing]:
    filter, _, schedule = navigator.assemble(steps)
    return backward_pass(filter, before.belief, schedule, result, later, lambda belief, _: belief)
