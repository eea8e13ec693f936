"""The gradient of a fit against central differences.  python -m benchmarks.tuning_gradients

The log has a standstill, missing fixes, missing heights, and outliers that the gate rejects in full
and in part. The test suite checks the GEKF on it; this checks all four filters.
"""

import dataclasses
import math
import sys

import numpy as np

from gekf_jax.geometry import earth
from gekf_jax.navigation import Settings
from gekf_jax.records import GnssLog, Recording
from gekf_jax.runtime import setup
from gekf_jax.simulation import GnssSpec
from gekf_jax.simulation.builtin import scenario
from gekf_jax.simulation.runs import simulate
from gekf_jax.specs import ImuSpec
from gekf_jax.tuning import OutageLikelihood
from gekf_jax.tuning.loss import Loss
from gekf_jax.tuning.parameters import Space
from gekf_jax.tuning.problem import Problem
from gekf_jax.tuning.programs import Method

IMU = ImuSpec.preset("consumer", gyro_noise=math.radians(2) / 60, accel_noise=0.008)
NAMES = (
    *("imu.gyro_noise", "imu.accel_noise", "imu.gyro_bias_walk", "imu.accel_bias_walk"),
    *("imu.accel_bias_sigma", "start.attitude_sigma", "standstill.velocity_sigma"),
    *("gnss.position_sigma_factor", "gnss.position_delay", "gnss.lever_arm.x"),
)


def clean_log(seed: int = 0, sigma: float = 0.05) -> Recording:
    """Positions only, 110 ms late, from an antenna 1 m ahead."""
    gnss = GnssSpec(5, sigma, lever_arm=(1.0, 0.0, 0.0), delay=0.11)
    flight = dataclasses.replace(scenario("drone"), imu=IMU, imu_rate=25, gnss=gnss, duration=110)
    run = simulate(flight, seed)
    return Recording(run.imu, run.gnss, reference=run.truth)


def faulty_log() -> Recording:
    # The nanometre to which a position rounds must be lost in its sigma, or differences fail.
    log = clean_log(sigma=2.0)
    jumps = np.zeros_like(log.gnss.geodetic)
    jumps[60::20, 0] = np.geomspace(8, 30, len(jumps[60::20]))
    geodetic = np.array(earth.ned_to_geodetic(jumps, log.gnss.geodetic))
    geodetic[7::31], geodetic[11::13, 2] = np.nan, np.nan
    return Recording(log.imu, GnssLog(log.gnss.time, geodetic, log.gnss.position_sigma))


def faulty_loss(filter: str) -> Loss:
    settings = Settings(IMU).replace(gnss={"lever_arm": (0.2, 0, 0), "position_delay": 0.2})
    # Clear of the corner where a standstill's sigma is the larger of the noise and the scatter.
    space = Space(settings.replace(imu={"gyro_noise": 3 * IMU.gyro_noise}), NAMES)
    problem = Problem([faulty_log()], [OutageLikelihood()], space, Method(filter), None)
    return problem.loss(np.zeros(len(space)))


def differences(loss: Loss, x: np.ndarray, step: float = 3e-3) -> np.ndarray:
    """Of fourth order, with a step well above the rounding of an ECEF position."""

    def central(nudge: np.ndarray) -> float:
        return (loss.at(x + nudge).value - loss.at(x - nudge).value) / 2

    return np.array([8 * central(e) - central(2 * e) for e in step * np.eye(len(x))]) / (6 * step)


def main(filters: list[str]) -> None:
    for filter in filters:
        loss, x = faulty_loss(filter), np.zeros(len(NAMES))
        point = loss.at(x)
        fixes = loss.tracks[0].trace(point.played[0].recorded, False).innovations["gnss_position"]
        gradient = loss.gradient(point)
        error = np.abs(gradient - differences(loss, x))
        print(
            f"{filter:11} error {np.linalg.norm(error) / np.linalg.norm(gradient):.1e} of the "
            f"gradient; worst entry {np.max(error / np.maximum(np.abs(gradient), 1)):.1e}; "
            f"{np.sum(fixes.gate_weight == 0)} fixes rejected, "
            f"{np.sum((fixes.gate_weight > 0) & (fixes.gate_weight < 1))} weakened",
            flush=True,
        )


if __name__ == "__main__":
    setup()
    main(sys.argv[1:] or ["gekf", "mekf", "mekf-reset", "invariant"])
