"""The live navigator's filter, which runs from one start.

It holds two runs. One is at the last step that has settled for good. The other, the head, has also
taken the newer steps, which will be taken again once the data around them are complete.
"""

import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np

from gekf_jax.filtering.gate import Trust
from gekf_jax.filtering.state import Status
from gekf_jax.navigation.chunks import begin_run
from gekf_jax.navigation.live_history import RecentInnovations
from gekf_jax.navigation.live_witnesses import doubted, with_doubts
from gekf_jax.navigation.packed import Packing, Stepper, pack_rows, pack_run, stepper
from gekf_jax.navigation.prepared import PreparedLog
from gekf_jax.navigation.recent import LiveReading
from gekf_jax.navigator.navigator import Navigator
from gekf_jax.sensors.sensor import Sensor


class Settled(NamedTuple):
    """The samples that a layout has settled: their indices in it, and their rows of outputs."""

    samples: np.ndarray
    rows: np.ndarray


class LiveFilter:
    """Starts at `time` (s) of the `log`. Call `settle` on that log first.

    Attributes:
        navigator: its settings and start.
        settled_time: the end of the last step that has settled, s.
        innovations: of the readings that have settled.
    """

    # Known from the first layout on: the head's last outputs, and a step that does nothing.
    _stepper: Stepper
    _latest: np.ndarray
    _blank: np.ndarray

    def __init__(self, navigator: Navigator, log: PreparedLog, time: float) -> None:
        first = int(np.searchsorted(log.time, time))
        begun = begin_run(navigator, log.steps(first, first + 1))
        self.navigator = navigator
        self.settled_time = -math.inf
        self.innovations = RecentInnovations()
        self._start_time = time
        self._run_packing = Packing.of((navigator, begun))
        self._step_packing: Packing | None = None
        self._settled = self._head = pack_run(navigator, begun)
        self._queue: list[np.ndarray] = []
        self._doubted: set[str] = set()

    def settle(self, log: PreparedLog, lag: float) -> Settled:
        """Settle the steps of a new layout that are older than `lag` (s), and take the rest."""
        self._queue = []
        # Just after the last settled sample, or else at the start, which is a step of no length.
        from_start = self.settled_time == -math.inf
        if from_start:
            first = int(np.searchsorted(log.time, self._start_time))
        else:
            first = int(np.searchsorted(log.time, self.settled_time, "right"))
        if first == len(log):
            self._head = self._settled
            return Settled(np.zeros(0, int), np.zeros((0, 0)))

        self._doubted = doubted(log.aids, self.innovations.is_rejected)
        log = with_doubts(log, self._doubted)
        # One row more than there are steps gives a blank one.
        steps = log.steps(first, size=len(log) - first + 1, fresh=from_start)
        self._use_form(Packing.of(steps, leading=1))
        rows = pack_rows(steps)
        self._blank = rows[-1]
        is_final = (log.sample_steps >= first) & (log.imu.time <= log.time[-1] - lag)
        samples = np.flatnonzero(is_final)
        final = log.sample_steps[samples] - first
        count = final[-1] + 1 if len(final) else 0
        self._settled, old = self._stepper.advance(self._settled, rows[:count])
        self._head, new = self._stepper.advance(self._settled, rows[count:-1])
        self._latest = new[-1] if len(new) else old[-1]
        if count:
            self.settled_time = log.time[first + count - 1]
            self._note_innovations(log, first, old)
        return Settled(samples, old[final])

    def queue_sample(self, last: np.ndarray, sample: np.ndarray) -> None:
        """A step between two samples, each of which is a time and six channels."""
        at = self._inputs
        row = self._blank.copy()
        row[at.dt] = sample[0] - last[0]
        row[at.before] = last[1:]
        row[at.after] = sample[1:]
        self._queue.append(row)

    def queue_reading(
        self, name: str, sensor: Sensor, reading: LiveReading, sample: np.ndarray, epoch: float
    ) -> bool:
        """Apply a reading at the latest `sample`, extrapolated. False if it needs a new layout."""
        at = self._inputs.readings[name]
        context = reading.context
        if context is None and at.context is not None:
            place = self._latest[None, self._stepper.outputs.values["position"]]
            context = sensor.context(np.array([reading.time]), place)
        slots = jax.tree.leaves(at.context)
        leaves = jax.tree.leaves(context)
        if len(slots) != len(leaves):
            return False
        row = self._blank.copy()
        row[at.time] = reading.time - epoch
        row[at.ahead] = reading.time - sample[0]
        row[at.due] = 1
        row[at.trust] = Trust.DOUBTED if name in self._doubted else Trust.USUAL
        row[at.value] = reading.value
        row[at.sigma] = reading.sigma
        row[at.imu] = sample[1:]
        for slot, leaf in zip(slots, leaves, strict=True):
            row[slot] = np.ravel(leaf)
        self._queue.append(row)
        return True

    def latest(self) -> np.ndarray:
        """The head's outputs, once it has taken all that is queued."""
        if self._queue:
            self._head, rows = self._stepper.advance(self._head, self._queue)
            self._latest = rows[-1]
            self._queue = []
        return self._latest

    @property
    def status(self) -> Status:
        return Status(int(self._latest[self._stepper.outputs.status][0]))

    @property
    def velocity(self) -> np.ndarray:
        """North, east and down, as last computed, m/s."""
        return self._latest[self._stepper.outputs.values["velocity"]].copy()

    @property
    def speed(self) -> float:
        """Over the ground, as last computed, m/s."""
        north, east, _ = self.velocity
        return math.hypot(north, east)

    def unpacked(self, row: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The estimates in a row of outputs, and their 1σ."""
        row = row.copy()
        outputs = self._stepper.outputs
        values = {name: row[at] for name, at in outputs.values.items()}
        return values, {name: row[outputs.sigma[name]] for name in values}

    def _use_form(self, packing: Packing) -> None:
        """The form of the steps changes when a sensor's first reading shows its context."""
        if packing != self._step_packing:
            self._step_packing = packing
            self._stepper = stepper(self._run_packing, packing)
            # A plain namespace, as reading a field of an Equinox module takes microseconds.
            self._inputs = SimpleNamespace(**vars(self._stepper.inputs))

    def _note_innovations(self, log: PreparedLog, first: int, rows: np.ndarray) -> None:
        """Of the steps from `first` on, whose outputs are `rows`."""
        for name, places in self._stepper.outputs.innovations.items():
            steps = log.reading_steps[name]
            own = slice(*np.searchsorted(steps, [first, first + len(rows)]))
            if own.stop > own.start:
                time = log.readings[name].time[own] + log.epoch
                self.innovations.add(name, _columns(rows[steps[own] - first], places, time))


def _columns(rows: np.ndarray, places: Mapping[str, slice], time: np.ndarray) -> dict:
    """Those of an `AidHistory`."""
    columns = {key: rows[:, at] for key, at in places.items()}
    for key in ("nis", "dof", "gate_weight"):
        columns[key] = columns[key][:, 0]
    columns["recovered"] = columns["recovered"][:, 0] > 0
    return columns | {"time": time}
