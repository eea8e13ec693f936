"""From logs to a solution: prepare, align, filter, smooth, score."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np

from gekf_jax.compat.models import with_own_models
from gekf_jax.devices import on_cpu_unless_chosen
from gekf_jax.filtering.errors import ErrorDefinition
from gekf_jax.filtering.state import Status
from gekf_jax.geometry.host import offsets
from gekf_jax.ins.presets import error_definition
from gekf_jax.ins.state import require_frame, require_latitude
from gekf_jax.navigation.alignment import Stretch, align
from gekf_jax.navigation.bank import UNKNOWN_HEADING
from gekf_jax.navigation.chunks import Filtered, chunks_of, filter_log, navigator_for, smooth_log
from gekf_jax.navigation.diagnosis import as_warning, diagnose, merged, of_cleaning
from gekf_jax.navigation.dilution import poor_geometry
from gekf_jax.navigation.evidence.account import Account
from gekf_jax.navigation.evidence.examiner import Examiner
from gekf_jax.navigation.evidence.explanation import Allowance
from gekf_jax.navigation.evidence.inquiry import Verdict, inquire
from gekf_jax.navigation.evidence.outcome import NAVIGATED
from gekf_jax.navigation.inputs import screened, with_logged_settings
from gekf_jax.navigation.layout import prepare
from gekf_jax.navigation.outages import Outage
from gekf_jax.navigation.prepared import LONGEST_GAP, PreparedLog
from gekf_jax.navigation.scoring import score_outages
from gekf_jax.navigation.solution import AidHistory, Solution, history_columns
from gekf_jax.navigation.spans import IMU, inside
from gekf_jax.navigator.model import sensors_of
from gekf_jax.navigator.settings import Settings
from gekf_jax.records import Recording, Trajectory
from gekf_jax.scratch import empty_rows, release_pages, scratch_in
from gekf_jax.sensors.imu import imu_states
from gekf_jax.transformations import FOR_LOGS, require_untransformed
from gekf_jax.units import STANDARD_GRAVITY

# An acceleration that lasts this long (s) can pass for a tilt.
_STEADY = 5.0


@on_cpu_unless_chosen()
def navigate(
    recording: Recording,
    settings: Settings | None = None,
    *,
    filter: str | ErrorDefinition = "gekf",
    frame: str = "ecef",
    smooth: bool = False,
    outages: Sequence[Outage] = (),
    progress: Callable[[float, float], None] | None = None,
    scratch: str | Path | None = None,
) -> Solution:
    """Navigate a whole log, with no initial attitude needed.

    It first looks for a wrong setting or a faulty sensor, and repairs what the evidence shows. It
    takes the IMU's noise from the log where none is stated. `settings.faults` turns both off.

    Args:
        recording: the IMU's log, and the fixes or other aids. Its reference is not used.
        settings: `Settings()` by default.
        filter: "gekf", "mekf", "mekf-reset" or "invariant", or an error definition of your own.
        frame: "ecef" or "ned".
        smooth: whether each estimate also uses the readings after it.
        outages: (seconds from the first fix, length) of each span whose fixes are withheld from
            the filter, and used to score it.
        progress: called with the work done and the work in all.
        scratch: a folder for temporary files. A long solution's arrays are then mapped from those
            files, at about 450 bytes a sample, and need not fit in memory.

    Returns:
        The estimates and their 1σ at each IMU sample, each aid's innovations, findings and
        warnings.

    Raises:
        InputError: if the logs share no time, nothing gives a start, stamps do not increase, a name
            is unknown, or `setup` has not been called.
    """
    require_untransformed("navigate", FOR_LOGS, recording, settings)
    settings = settings or Settings()
    require_frame(frame)
    filter = error_definition(filter)
    recording = screened(recording, settings)
    with scratch_in(scratch):
        log = prepare(recording, settings, outages=outages)
        settings = with_logged_settings(settings, recording)
        gnss = recording.gnss
    settings = with_own_models(settings, log.own_models)
    require_latitude(frame, log.fixes.geodetic[:, 0])
    if settings.faults == "ignore":
        verdict = Verdict(log, align(log, settings, filter=filter, frame=frame), settings, [], [])
    else:
        with scratch_in(scratch):
            verdict = inquire(Examiner(recording, outages, log, Account(settings), filter, frame))
    given = settings
    log = verdict.log
    segments = verdict.segments
    settings = verdict.settings
    allowances = [*verdict.allowances, *poor_geometry(log)]
    rows = _Rows(log, _with_hidden_bias(settings, given), allowances, scratch)
    done = 0
    for segment in segments:
        navigator = navigator_for(settings, segment.start, filter, frame)
        if smooth:
            chunks = smooth_log(navigator, log, segment.first, segment.stop)
        else:
            chunks = filter_log(navigator, chunks_of(log, segment.first, segment.stop))
        for chunk in chunks:
            rows.add(segment, chunk)
            done += chunk.stop - chunk.first
            if progress:
                progress(done, 2 * len(log) if smooth else len(log))
    values = rows.values
    path = Trajectory(
        recording.imu.time, *(values.pop(name) for name in ("position", "velocity", "attitude"))
    )
    found = [log.epoch + segment.found for segment in segments if segment.found is not None]
    solution = Solution(
        path,
        values,
        rows.sigma,
        rows.histories(),
        min(found, default=None),
        smooth,
        sensors=sensors_of(settings, log.aids, segments[0].start) | imu_states(settings.imu),
        findings=(*verdict.findings, *of_cleaning([*recording.warnings, *log.warnings], path.time)),
        settings=settings,
    )
    scores = score_outages(solution, gnss, settings.gnss, outages)
    solution = dataclasses.replace(solution, outages=scores)
    warnings = [as_warning(finding, path.time) for finding in verdict.findings]
    warnings += diagnose(solution, log, segments, settings, outages, rows.failures)
    return dataclasses.replace(solution, warnings=merged(recording.warnings, warnings))


def admit_unknown_heading(
    attitude: np.ndarray, position: np.ndarray, least: np.ndarray, found: bool, settings: Settings
) -> None:
    """Widen rows of sigmas in place: one filter cannot know how wrong its heading may be.

    `least` is the search's own heading sigma at each, and `found` whether it ever succeeds.
    """
    attitude[:, 2] = np.maximum(attitude[:, 2], least)
    # The fixes place the antenna, and the IMU may then be anywhere around it.
    swing = np.linalg.norm(settings.gnss.lever_arm) * np.minimum(least, 1.0)
    position[:, :2] = np.hypot(position[:, :2], swing[:, None])
    if not found:
        # Its drifting heading passes for turns, which would tell the tilt from the bias.
        hidden = settings.imu.accel_bias_sigma.max() / STANDARD_GRAVITY
        np.maximum(attitude[:, :2], hidden, out=attitude[:, :2])
    np.minimum(attitude, UNKNOWN_HEADING, out=attitude)


def _with_hidden_bias(used: Settings, given: Settings) -> Settings:
    """With room for a level accelerometer's bias, whose size the log has only suggested."""
    inferred = used.imu.accel_bias_sigma
    sigma = np.maximum(inferred, np.minimum(3 * inferred, given.imu.accel_bias_sigma))
    return used.replace(imu={"accel_bias_sigma": sigma})


class _Rows:
    """Gathers the chunks into a row for each IMU sample, and one for each reading."""

    def __init__(
        self,
        log: PreparedLog,
        settings: Settings,
        allowances: list[Allowance],
        scratch: str | Path | None,
    ) -> None:
        self._allowances = allowances
        self._scratch = scratch
        self._log = log
        self._settings = settings
        self._innovations: dict[str, list[dict]] = {name: [] for name in log.readings}
        self.values: dict[str, np.ndarray] = {}
        self.sigma: dict[str, np.ndarray] = {}
        self.failures: dict[int, Status] = {}

    def add(self, segment: Stretch, chunk: Filtered) -> None:
        log = self._log
        stop = chunk.stop
        status = Status(int(chunk.result.status))
        if status != Status.OK:
            failed = min(segment.first + int(chunk.result.failed_step), segment.stop - 1)
            self.failures[failed] = status
            stop = max(failed, chunk.first)
        samples = slice(*np.searchsorted(log.sample_steps, [chunk.first, stop]))
        rows = log.sample_steps[samples] - chunk.first
        for table, part in [(self.values, chunk.values), (self.sigma, chunk.sigma)]:
            for name in chunk.values:
                if name not in table:
                    with scratch_in(self._scratch):
                        table[name] = empty_rows(len(log.sample_steps), part[name].shape[1])
                table[name][samples] = part[name][rows]
        found = segment.found is not None
        least = segment.heading_sigma(log.imu.time[samples])
        spreads = self.sigma["attitude"][samples], self.sigma["position"][samples]
        if found and chunk.smoothed:
            least = np.zeros_like(least)
        admit_unknown_heading(*spreads, least, found, self._settings)
        self._allow(samples)
        self._admit_tilt(samples, least)
        self._admit_reckoning(samples, least)
        release_pages()
        if chunk.smoothed:
            return
        for name, new in chunk.result.saved[1].items():
            mine = slice(*np.searchsorted(log.reading_steps[name], [chunk.first, stop]))
            rows = log.reading_steps[name][mine] - chunk.first
            columns = history_columns(jax.tree.map(np.asarray, new))
            picked = {key: column[rows] for key, column in columns.items()}
            self._innovations[name].append(picked | {"time": log.readings[name].time[mine]})

    def _admit_tilt(self, samples: slice, least: np.ndarray) -> None:
        """A wrong heading turns a steady acceleration, and the tilt then makes up for that."""
        if not least.any():
            return
        time = self._log.imu.time[samples]
        velocity = self.values["velocity"][samples, :2] @ [1, 1j]
        edges = np.clip([time - _STEADY / 2, time + _STEADY / 2], time[0], time[-1])
        before, after = np.interp(edges, time, velocity)
        acceleration = np.abs(after - before) / np.maximum(edges[1] - edges[0], _STEADY / 2)
        tilt = np.arctan(acceleration / STANDARD_GRAVITY) * np.minimum(least, 1.0)
        sigma = self.sigma["attitude"][samples, :2]
        np.maximum(sigma, tilt[:, None], out=sigma)

    def _admit_reckoning(self, samples: slice, least: np.ndarray) -> None:
        """With no fix of late, a wrong heading turns the whole track about the last known place."""
        log = self._log
        known = log.fixes.time
        places = log.fixes.geodetic
        if log.stated.geodetic is not None:
            known = np.append(0.0, known)
            places = np.vstack([log.stated.geodetic, places])
        time = log.imu.time[samples]
        last = np.maximum(np.searchsorted(known, time, "right") - 1, 0)
        is_reckoned = np.abs(time - known[last]) > LONGEST_GAP
        if log.stated.geodetic is not None:
            is_reckoned |= last == 0
        # The chord that a turn sweeps has an RMS of √2 when the turn may be anything.
        turn = is_reckoned * np.minimum(least, math.sqrt(2))
        if not turn.any():
            return
        travelled = offsets(self.values["position"][samples], places[last])
        for name, vector in (
            ("position", travelled),
            ("velocity", self.values["velocity"][samples]),
        ):
            sigma = self.sigma[name][samples, :2]
            np.hypot(sigma, (turn * np.hypot(*vector[:, :2].T))[:, None], out=sigma)

    def _allow(self, samples: slice) -> None:
        """Widen the sigmas for what the evidence leaves open."""
        time = self._log.imu.time[samples]
        for allowance in self._allowances:
            columns = [
                np.interp(time, allowance.time, column, right=np.median(column))
                for column in allowance.variance.T
            ]
            added = np.split(np.sqrt(np.transpose(columns)), 3, axis=1)
            for name, sigma in zip(NAVIGATED, added, strict=True):
                self.sigma[name][samples] = np.hypot(self.sigma[name][samples], sigma)
        attitude = self.sigma["attitude"][samples]
        attitude[inside(self._log.left_out, IMU, time)] = UNKNOWN_HEADING
        np.minimum(attitude, UNKNOWN_HEADING, out=attitude)

    def histories(self) -> dict[str, AidHistory]:
        histories = {}
        for name, parts in self._innovations.items():
            columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            histories[name] = AidHistory(**columns | {"time": columns["time"] + self._log.epoch})
        return histories
