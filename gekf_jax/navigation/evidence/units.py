"""An IMU whose samples have the wrong sign or unit."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from gekf_jax.navigation.evidence.examiner import Examiner
from gekf_jax.navigation.evidence.explanation import Explanation
from gekf_jax.navigation.evidence.outcome import Outcome
from gekf_jax.navigation.spans import IMU
from gekf_jax.units import STANDARD_GRAVITY

_NEGATE_GYRO = 'gyro_unit = "-1 rad/s"'
_NEGATE_ACCEL = 'accel_unit = "-1 m/s^2"'
# By the factors that mend the gyro and the accelerometer: the key, the fault and the cure.
_SLIPS = {
    (1.0, -1.0): (
        "accel_unit",
        "The accelerometer's sign is reversed, as on iOS.",
        f"Negate its unit, as in {_NEGATE_ACCEL}.",
    ),
    (-1.0, 1.0): (
        "gyro_unit",
        "The gyros' signs are reversed.",
        f"Negate their unit, as in {_NEGATE_GYRO}.",
    ),
    (-1.0, -1.0): (
        "axes",
        "The IMU's axes are left-handed.",
        f"Negate both units, as in {_NEGATE_GYRO} and {_NEGATE_ACCEL}.",
    ),
    (math.pi / 180, 1.0): (
        "gyro_unit",
        "The angular rates are in degrees a second.",
        'Set imu.gyro_unit = "deg/s".',
    ),
    (1.0, STANDARD_GRAVITY): (
        "accel_unit",
        "The specific force is in another unit than m/s², namely g.",
        'Set imu.accel_unit = "g".',
    ),
    (math.pi / 180, STANDARD_GRAVITY): (
        "accel_unit",
        "The IMU's samples are in degrees a second and in g.",
        'Set imu.gyro_unit = "deg/s" and imu.accel_unit = "g".',
    ),
}


def mistaken(examiner: Examiner, outcome: Outcome, until: float) -> Iterator[Explanation]:
    """Each slip that leaves the specific force nearest to gravity."""
    if outcome.account.imu_factors != (1.0, 1.0):
        return
    values = outcome.log.imu.values
    force = np.median(np.linalg.norm(values[:: len(values) // 10_000 + 1, 3:], axis=1))
    is_in_g = force < math.sqrt(STANDARD_GRAVITY)
    for factors, (key, fault, advice) in _SLIPS.items():
        if is_in_g == (factors[1] == STANDARD_GRAVITY):
            account = dataclasses.replace(outcome.account, imu_factors=factors)
            tried = examiner.afresh(account, until)
            repair = "the samples are converted"
            choice = math.log(len(_SLIPS))
            yield Explanation(tried, IMU, f"{IMU}.{key}", fault, repair, advice, choice)
