"""The scenarios that have names."""

import math
from dataclasses import replace
from math import radians

from gekf_jax.checks import InputError
from gekf_jax.sensors import Barometer, BodyVelocity
from gekf_jax.simulation.imu import ImuErrors
from gekf_jax.simulation.scenarios import Scenario
from gekf_jax.simulation.segments import Drive, Fly, Start, Steady
from gekf_jax.simulation.sensor_specs import GnssSpec, SensorSpec
from gekf_jax.specs import ImuSpec, StartSpec

_START = Start(latitude=radians(38.4), longitude=radians(-76.5), height=244.0)


def _paper() -> Scenario:
    """Section VII. docs/scenarios.md lists what we chose where the paper is silent."""
    stated = (radians(0.01) / 3600, 0.003, 150e-6, 500e-6)
    spin = radians(5) / 60
    return Scenario(
        name="paper",
        start=_START,
        segments=(Steady(1800, acceleration=(0.1, 0.1, -0.01), body_rate=(spin, spin, spin)),),
        imu=ImuSpec(math.sqrt(10) * 1e-7, 9.81e-7, math.sqrt(10) * 1e-10, 6e-5, *stated),
        imu_rate=10,
        gnss=GnssSpec(rate=10, position_sigma=5),
        start_sigma=StartSpec(radians(1 / 3), position_sigma=10, velocity_sigma=1),
        gravity="paper",
        imu_errors=ImuErrors(*stated),
    )


def _paper_misaligned() -> Scenario:
    """Figure 4: the estimate starts 10° off on each axis, with a 3σ bound of 10°."""
    paper = _paper()
    return replace(
        paper,
        name="paper-misaligned",
        start_sigma=replace(paper.start_sigma, attitude_sigma=radians(10 / 3)),
        attitude_error=(radians(10), radians(10), radians(10)),
    )


def _car() -> Scenario:
    """Five minutes of streets, a hill, a roundabout, and a fast road with a tunnel."""
    streets = (
        Steady(20),
        Drive(12, speed=13),
        Steady(10),
        Drive(7, speed=6),
        Drive(8, turn=radians(90)),
        Drive(9, speed=14),
        Drive(6, pitch_change=radians(4)),
        Drive(12, turn=radians(-35)),
        Drive(8, pitch_change=radians(-7)),
        Steady(8),
        Drive(6, pitch_change=radians(3)),
        Drive(10, speed=0),
        Steady(12),
        Drive(7, speed=6),
        Drive(20, turn=radians(-270)),
    )
    fast_road = (
        Drive(20, speed=27),
        Drive(15, turn=radians(30)),
        Steady(10),
        Drive(3, turn=radians(-4)),
        Drive(3, turn=radians(4)),
        Drive(20, turn=radians(-40)),
        Drive(16, speed=7),
        Drive(9, turn=radians(90)),
        Drive(9, speed=12),
        Drive(7, speed=5),
        Drive(14, turn=radians(-180)),
        Drive(7, speed=0),
        Steady(12),
    )
    return Scenario(
        name="car",
        start=replace(_START, yaw=radians(30)),
        segments=streets + fast_road,
        imu=ImuSpec.preset("industrial"),
        gnss=GnssSpec(5, (1, 1, 2), velocity_sigma=(0.1, 0.1, 0.2), outages=((190, 20),)),
        start_sigma=StartSpec((radians(1), radians(1), radians(3)), (1, 1, 2), 0.1),
        vehicle="car",
        level_axes="wander",
    )


def _drone() -> Scenario:
    """Three minutes: a climb, a box flown without turning, a spin, fast passes and a descent."""
    climb = (Steady(10), Fly(4, (0, 0, -3)), Steady(6), Fly(4, (0, 0, 0)))
    box = (
        Fly(5, (8, 0, 0)),
        Steady(5),
        Fly(6, (0, 8, 0)),
        Steady(5),
        Fly(6, (-8, 0, 0)),
        Steady(5),
        Fly(6, (0, -8, 0)),
        Steady(5),
        Fly(5, (0, 0, 0)),
    )
    passes = (
        Fly(12, turn=radians(360)),
        Fly(7, (10, 10, -1), turn=radians(45)),
        Steady(6),
        Fly(9, (-10, 10, 1), turn=radians(90)),
        Steady(6),
        Fly(9, (-6, -12, 0), turn=radians(110)),
        Fly(10, turn=radians(-180)),
        Fly(8, (9, -3, 0), turn=radians(-85)),
        Steady(6),
        Fly(5, (0, 0, 0)),
    )
    descent = (Fly(5, (0, 0, 2), turn=radians(20)), Steady(10), Fly(5, (0, 0, 0)), Steady(10))
    return Scenario(
        name="drone",
        start=_START,
        segments=climb + box + passes + descent,
        imu=ImuSpec.preset("industrial"),
        gnss=GnssSpec(10, (1, 1, 2), velocity_sigma=(0.1, 0.1, 0.2)),
        start_sigma=StartSpec((radians(1), radians(1), radians(3)), (1, 1, 2), 0.1),
        level_axes="wander",
    )


def _underwater() -> Scenario:
    """Fifteen minutes with no fix: rest on the sea bed, a climb, and three lanes of a survey."""
    leaving = (
        Steady(180),
        Drive(20, speed=1.5),
        Drive(10, pitch_change=radians(8)),
        Steady(20),
        Drive(10, pitch_change=radians(-8)),
    )
    lanes = (
        Steady(170),
        Drive(50, turn=radians(180)),
        Steady(170),
        Drive(50, turn=radians(-180)),
        Steady(170),
        Drive(20, speed=0),
        Steady(30),
    )
    dvl = BodyVelocity(
        sigma="1 cm/s", lever_arm=(0.6, 0, 0.2), mounting_sigma="0.2 deg", scale_sigma="0.2 %"
    )
    gauge = Barometer(sigma="5 cm", offset_walk=1e-3, datum=0.0, offset_sigma="0.3 m")
    return Scenario(
        name="underwater",
        start=Start(radians(43.0), radians(7.5), height=-60.0, yaw=radians(70)),
        segments=leaving + lanes,
        imu=ImuSpec.preset("navigation"),
        imu_rate=20,
        gnss=GnssSpec(enabled=False),
        start_sigma=StartSpec((radians(0.1), radians(0.1), radians(1)), 1.0, 0.05),
        sensors={"body_velocity": SensorSpec(dvl, rate=2), "barometer": SensorSpec(gauge, rate=2)},
    )


_BUILDERS = {
    "paper": _paper,
    "paper-misaligned": _paper_misaligned,
    "car": _car,
    "drone": _drone,
    "underwater": _underwater,
}
SCENARIO_NAMES = tuple(_BUILDERS)


def scenario(name: str) -> Scenario:
    """A built-in scenario. `logs.load_scenario` reads one from a file.

    Args:
        name: "paper", "paper-misaligned", "car", "drone" or "underwater".

    Returns:
        The scenario. `dataclasses.replace` makes a variant of it.

    Raises:
        InputError: if the name is unknown.
    """
    if name not in _BUILDERS:
        raise InputError(
            f"Unknown scenario {name!r}: choose from {', '.join(SCENARIO_NAMES)}, or read a file "
            "with gekf_jax.logs.load_scenario."
        )
    return _BUILDERS[name]()
