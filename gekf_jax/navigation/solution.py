"""What `navigate` returns."""

import dataclasses
import functools
import math
import operator
from collections import OrderedDict
from typing import Any

import jax
import numpy as np

from gekf_jax.filtering.gate import GatedInnovation
from gekf_jax.navigation import columns
from gekf_jax.navigator.settings import Settings
from gekf_jax.navigator.steps import main_aid
from gekf_jax.records import Trajectory
from gekf_jax.sensors.sensor import Sensor
from gekf_jax.sensors.states import Display, blocks_of, displays
from gekf_jax.tables import Columns, Summary, Tabular


@dataclasses.dataclass(frozen=True)
class AidHistory:
    """The forward filter's view of each reading of one aid.

    Attributes:
        time: the reading's stamp, s.
        residual: the reading minus its prediction, shape (readings, m); zero where missing. In
            SI, and for GNSS north, east and down.
        sigma: the residual's predicted 1σ.
        nis: the normalised innovation squared.
        dof: how many components were present.
        gate_weight: what the gate gave it: 1 in full, 0 if it was rejected.
        recovered: whether the gate timed out there, and followed the sensor again.
    """

    time: np.ndarray
    residual: np.ndarray
    sigma: np.ndarray
    nis: np.ndarray
    dof: np.ndarray
    gate_weight: np.ndarray
    recovered: np.ndarray

    @property
    def used(self) -> np.ndarray:
        return (self.gate_weight > 0) & (self.dof > 0)

    @property
    def rejected(self) -> np.ndarray:
        return self.gate_weight == 0

    @property
    def nis_per_dof(self) -> float:
        """Over the readings that were used. It is near 1 when the noise settings are right."""
        dof = self.dof[self.used].sum()
        return float(self.nis[self.used].sum() / dof) if dof else math.nan


def history_columns(innovations: GatedInnovation) -> dict[str, Any]:
    """All of an `AidHistory` but its time, from stacked innovations in NumPy or in JAX."""
    return {
        "residual": innovations.residual,
        "sigma": innovations.covariance.diagonal(0, 1, 2) ** 0.5,
        "nis": innovations.nis,
        "dof": innovations.dof,
        "gate_weight": innovations.gate_weight,
        "recovered": innovations.recovered,
    }


@dataclasses.dataclass(frozen=True)
class OutageScore:
    """How far the antenna's estimate was from the fixes that an outage withheld.

    Attributes:
        start: seconds from the first fix.
        seconds: its length.
        end_time: the stamp of the last withheld fix, in the log's time base, s.
        horizontal: the error there, m.
        height: the estimate's height above that fix, m.
        horizontal_sigma: the root of the north and east variances there, m.
        largest: the largest horizontal error at any withheld fix, m.
    """

    start: float
    seconds: float
    end_time: float
    horizontal: float
    height: float
    horizontal_sigma: float
    largest: float


@dataclasses.dataclass(frozen=True)
class Finding:
    """One thing that is wrong with a log or its settings.

    Attributes:
        about: the table of settings that describes the sensor at fault, such as "odometer".
        setting: the key that would cure it, such as "gnss.lever_arm", or None.
        start: the stamp from which it is wrong, s.
        end: the stamp up to which it is, s.
        applied: whether the solution already allows for it.
        text: what is wrong, the evidence, what was done, and the cure.
    """

    about: str
    setting: str | None
    start: float
    end: float
    applied: bool
    text: str


@dataclasses.dataclass(frozen=True)
class Solution(Tabular):
    """A row for each IMU sample, in SI units and the IMU's time base.

    Rows are NaN after a failure, and between long gaps with no fix to start from. `to_polars` and
    `to_pandas` give the columns of solution.csv.

    Attributes:
        trajectory: of the IMU.
        estimates: the other states by name, each (samples, k): "gyro_bias" (rad/s), "accel_bias"
            (m/s²), "gyro_scale" and "accel_scale", in body axes; for a car "mounting" (pitch and
            yaw, rad) and "axle" (m); and each sensor's, such as "odometer_scale".
        sigma: 1σ of each of those, of "position" and "velocity" (north, east, down), and of
            "attitude" (roll, pitch, yaw). The mounting's is about the car's right and down axes.
        aids: "gnss_position" and, as the log has them, "gnss_velocity", "standstill", "no_slip",
            and each sensor by its name.
        heading_found_time: the stamp by which the data had given the heading (s), or None.
        smoothed: whether each row uses the readings after it too.
        outages: for each outage that withheld a fix.
        warnings: what reading the files, and the run, found wrong with the data or the settings.
        sensors: the `Sensor` behind each of `aids`.
        findings: the faults that the evidence shows, the gravest first. `warnings` has their texts.
        settings: those that the filter ran with, after any repair.
    """

    trajectory: Trajectory
    estimates: dict[str, np.ndarray]
    sigma: dict[str, np.ndarray]
    aids: dict[str, AidHistory]
    heading_found_time: float | None
    smoothed: bool
    outages: tuple[OutageScore, ...] = ()
    warnings: tuple[str, ...] = ()
    sensors: dict[str, Sensor] = dataclasses.field(default_factory=dict, repr=False)
    findings: tuple[Finding, ...] = ()
    settings: Settings | None = dataclasses.field(default=None, repr=False)

    @property
    def fixes(self) -> AidHistory:
        """Of the aid that says most of the position: the fixes, or else ranges or another."""
        return self.aids[main_aid(self.sensors)]

    @functools.cached_property
    def displays(self) -> dict[str, Display]:
        """How files and reports show each of `estimates`."""
        # Only their names and units are needed. Computing their sigmas would compile.
        blocks = jax.eval_shape(lambda: OrderedDict(blocks_of(self.sensors)))
        shown = displays({name: block for name, block in blocks.items() if block.shown}).items()
        return {name: display for name, display in shown if name in self.estimates}

    @property
    def outage_score(self) -> float:
        """The RMS of the horizontal errors at the ends of the outages, m.

        A smoothed solution is worst well before the end, so there it is of the largest errors.
        """
        errors = [o.largest if self.smoothed else o.horizontal for o in self.outages]
        return math.sqrt(np.mean(np.square(errors))) if errors else math.nan

    def _columns(self, rows: slice = slice(None)) -> Columns:
        path = jax.tree.map(operator.itemgetter(rows), self.trajectory)
        table = columns.position_columns(path) | columns.motion_columns(path)
        if self.settings is not None and self.settings.site.latitude is not None:
            table |= columns.axis_columns("{}_m", self.settings.site.to_local(path.geodetic))
        sigma = {name: values[rows] for name, values in self.sigma.items()}
        table |= columns.state_columns("position", sigma["position"], "sigma_")
        table |= columns.state_columns("velocity", sigma["velocity"], "sigma_")
        table |= columns.axis_columns("sigma_{}_deg", np.degrees(sigma["attitude"]), columns.ANGLES)
        for name, display in self.displays.items():
            table |= columns.state_columns(display, self.estimates[name][rows])
            table |= columns.state_columns(display, sigma[name], "sigma_")
        return table

    def _summary(self) -> Summary:
        time = self.trajectory.time
        found = self.heading_found_time
        sigma = self.sigma["position"]
        kind = "Smoothed" if self.smoothed else "Forward"
        text = f"{kind} solution of {len(time):,} samples over {time[-1] - time[0]:,.0f} s. "
        text += "No heading found." if found is None else f"Heading after {found - time[0]:.1f} s."
        sigma = sigma[np.isfinite(sigma[:, 0])]
        if len(sigma):
            level = np.median(np.hypot(*sigma[:, :2].T))
            height = np.median(sigma[:, 2])
            text += f" Median 1σ: {level:.2g} m horizontal, {height:.2g} m vertical."
        if self.outages:
            text += f" RMS horizontal error in outages: {self.outage_score:.2f} m."
        rows = [(k, h.used.sum(), h.rejected.sum(), h.nis_per_dof) for k, h in self.aids.items()]
        return Summary(text, ("Aid", "Used", "Rejected", "NIS per dof"), rows, self.warnings)
