"""Tight coupling, on ranges that are made here in NumPy, with pymap3d for the geometry."""

import dataclasses
import math

import numpy as np
import pymap3d
import pytest
from scipy.spatial.transform import Rotation

from gekf_jax import InputError, LiveNavigator, Recording
from gekf_jax.navigation import compare, navigate
from gekf_jax.sensors import Satellites
from gekf_jax.sensors.componentwise import places
from gekf_jax.simulation import Drive
from gekf_jax.tuning.parameters import Space

LEVER_ARM = np.array([0.8, -0.3, -1.2])
RECEIVER = Satellites(sigma=0.5, rate_sigma=0.03, slow_sigma=0.3, common_sigma=0.1, channels=8)
# Azimuth and elevation, in degrees. The last is the worst, and more than the channels hold.
SKY = [(0, 80), (40, 35), (160, 40), (280, 45), (100, 25), (220, 30), (330, 20), (70, 60), (190, 8)]
MILLISECOND = 299_792.458


@pytest.fixture(scope="module")
def logs(make_logs):
    turns = [Drive(10, turn=math.radians(angle)) for angle in (90, -120, 0, 150, -90, 60)]
    return make_logs([Drive(5), Drive(8, speed=12), *turns])


@pytest.fixture(scope="module")
def table(logs):
    """Rates are differences of the ranges, which share nothing with the sensor's own model."""
    path, draw = logs.truth, np.random.default_rng(1).normal
    place = (*np.degrees(path.geodetic[:, :2]).T, path.geodetic[:, 2])
    north, east, down = Rotation.from_quat(np.array(path.attitude)).apply(LEVER_ARM).T
    antenna = np.column_stack(pymap3d.ned2ecef(north, east, down, *place))
    clock, rows, parts = 2e6 + 330 * path.time, np.arange(10, len(path.time) - 1, 10), []
    for number, (azimuth, elevation) in enumerate(SKY):
        velocity = 2000 * draw(size=3)
        position = pymap3d.aer2ecef(azimuth, elevation, 2.2e7, *(x[0] for x in place))
        position = position + velocity * path.time[:, None]
        exact = np.linalg.norm(position - antenna, axis=1) + clock
        noise = draw(size=(2, len(exact))) / math.sin(math.radians(elevation))
        ranges, rates = exact + 0.5 * noise[0], np.gradient(exact, path.time) + 0.03 * noise[1]
        constant = np.tile([*velocity, number + 1], (len(exact), 1))
        parts.append(np.column_stack([path.time, ranges, rates, position, constant])[rows])
    names = ("time", "range", "range_rate", "x", "y", "z", "vx", "vy", "vz", "satellite")
    return dict(zip(names, np.vstack(parts).T, strict=True))


def run(logs, table, keep=slice(None), receiver=RECEIVER, **options):
    settings = logs.settings.replace(satellites=receiver, gnss={"lever_arm": LEVER_ARM})
    readings, fixes = RECEIVER.readings({name: column[keep] for name, column in table.items()})
    solution = navigate(
        Recording(logs.imu, fixes, sensors={"satellites": readings}), settings, **options
    )
    return solution, compare(solution, logs.truth)


def worst(errors, since=25.0):
    return np.linalg.norm(errors.error["position"][errors.time > since], axis=1).max()


@pytest.fixture(scope="module")
def clean(logs, table):
    return run(logs, table)


def test_ranges_alone_give_the_path_and_the_clock(clean, inside):
    solution, errors = clean
    assert not {"gnss_position", "gnss_velocity"} & solution.aids.keys()
    assert solution.warnings == () and worst(errors) < 0.8 and inside(errors) > 0.97
    assert 0.85 < solution.aids["satellites"].nis_per_dof < 1.15
    clock = 2e6 + 330 * solution.trajectory.time[-1]
    assert solution.estimates["clock_bias"][-1, 0] == pytest.approx(clock, abs=0.6)
    assert solution.estimates["clock_drift"][-1, 0] == pytest.approx(330, abs=0.15)


def test_a_reflected_signal_costs_only_itself(logs, table, clean):
    reflected = (table["satellite"] == 1) & (table["time"] > 30) & (table["time"] < 50)
    solution, errors = run(logs, table | {"range": table["range"] + 40 * reflected})
    history = solution.aids["satellites"]
    during = (history.time > 30.1) & (history.time < 49.9)
    assert np.median(history.gate_weight[during]) == pytest.approx(15 / 16)
    assert not history.recovered.any() and worst(errors) < worst(clean[1]) + 0.5


@pytest.mark.slow
def test_a_lasting_error_in_the_rates_does_not_add_up(logs, table):
    # As from an antenna that sinks at 0.1 m/s.
    sine = np.sin(np.radians(np.array(SKY)[table["satellite"].astype(int) - 1, 1]))
    biased = table | {"range_rate": table["range_rate"] + 0.1 * sine}
    (_, blind), (solution, errors) = (
        run(logs, biased, receiver=dataclasses.replace(RECEIVER, common_rate_sigma=np.full(3, x)))
        for x in (0.0, 0.1)
    )
    np.testing.assert_allclose(solution.estimates["common_rate_error"][-1], [0, 0, 0.1], atol=0.02)
    assert worst(errors) < 1 and worst(blind) > 2


@pytest.mark.parametrize("jump", [MILLISECOND, -30.0])
def test_a_clock_jump_moves_the_clock_alone(logs, table, clean, jump):
    solution, errors = run(logs, table | {"range": table["range"] + jump * (table["time"] > 40)})
    moved = solution.estimates["clock_bias"][-1] - clean[0].estimates["clock_bias"][-1]
    assert moved == pytest.approx(jump, abs=0.3) and worst(errors) < worst(clean[1]) + 0.2
    assert solution.aids["satellites"].gate_weight.min() > 0.9


@pytest.mark.slow
def test_three_satellites_drift_less_than_none_and_one_does_no_harm(logs, table, inside):
    late = table["time"] >= 30
    ends = {}
    for count in (0, 1, 3):
        _, errors = run(logs, table, ~late | (table["satellite"] <= count))
        ends[count] = np.linalg.norm(errors.sigma["position"][-1]), worst(errors)
        assert inside(errors) > 0.97
    assert 1.3 * ends[3][0] < ends[1][0] < ends[0][0] and ends[3][1] < ends[0][1]


def test_an_outage_withholds_the_ranges(logs, table):
    solution, _ = run(logs, table, outages=[(40, 20)])
    assert np.diff(solution.aids["satellites"].time).max() == pytest.approx(20.2)
    assert solution.outages[0].horizontal_sigma > 1


def test_a_filter_that_is_lost_follows_the_ranges_again(logs, table):
    # A false 12 m/s, so smooth that it passes for neither clipping nor vibration.
    bump = np.exp(-(((logs.imu.time - 35) / 0.3) ** 2))
    accel = logs.imu.accel + np.outer(bump, [0, 22.6, 0])
    logs = dataclasses.replace(logs, settings=logs.settings.replace(faults="ignore"))
    solution, errors = run(logs.changed("imu", accel=accel), table)
    assert solution.aids["satellites"].recovered.any() and worst(errors, since=60) < 3


@pytest.mark.slow
def test_a_channel_forgets_its_last_satellite_also_when_smoothed(logs, table, inside):
    swapped = (table["satellite"] == 2) & (table["time"] > 45)
    table = table | {"satellite": np.where(swapped, 77, table["satellite"])}
    table["range"] = table["range"] + 1.2 * (table["satellite"] == 2) - 1.2 * swapped
    (forward, _), (smoothed, errors) = (run(logs, table, smooth=flag) for flag in (False, True))
    channel = list(RECEIVER.readings(table)[0].context["satellite"][-1]).index(77)
    before, after = np.searchsorted(forward.trajectory.time, [44.9, 45.3])
    sigma = forward.sigma["range_error"][:, channel]
    assert sigma[after] > 1.15 * sigma[before]
    slow = smoothed.estimates["range_error"][:, channel]
    assert slow[before] > 1 and slow[after] < -1 and inside(errors) > 0.95


def test_the_best_signals_get_the_channels_and_keep_them(table):
    hidden = (table["satellite"] == 3) & (abs(table["time"] - 20) < 1)
    readings, _ = RECEIVER.readings({name: column[~hidden] for name, column in table.items()})
    tracked = readings.context["satellite"]
    assert set(tracked[0]) == set(range(1, 9)) and (tracked[0] == tracked[-1]).all()
    assert 9 in tracked[np.searchsorted(readings.time, 20)] and readings.context["new"].sum() == 2
    stated = [SKY[int(number) - 1][1] for number in tracked[0]]
    np.testing.assert_allclose(np.degrees(readings.context["elevation"][0]), stated, atol=0.01)


def test_the_slow_errors_size_follows_a_fade_but_not_a_flicker(table):
    flicker = np.random.default_rng(2).integers(2, size=len(table["time"])) - 0.5
    readings, _ = RECEIVER.readings(table | {"cn0": 45 + flicker - 20 * (table["time"] > 30)})
    white, _, slow = np.log(RECEIVER.sigmas(readings.context)[:, 0]).T
    early, late = readings.time < 30, readings.time > 45
    assert 0.05 < np.diff(slow[early]).std() / np.diff(white[early]).std() < 0.1
    assert slow[late].mean() - slow[early].mean() == pytest.approx(math.log(10), abs=0.05)


def test_without_a_reference_no_fit_shrinks_a_lasting_error(logs, table):
    settings = logs.settings.replace(satellites=RECEIVER)
    names = [f"satellites.{key}" for key in ("sigma", "slow_sigma", "common_rate_sigma")]
    assert (Space(settings, names).limits[0] < 0).tolist() == [True, False, False]
    assert (Space(settings, names, referenced=True).limits[0] < 0).all()
    context = RECEIVER.readings(table)[0].context
    halved = dataclasses.replace(RECEIVER, noise_model=lambda features: 0.5)
    for receiver, slow in [(halved, 0.5), (halved.without_reference(), 1.0)]:
        ratio = receiver.sigmas(context) / RECEIVER.sigmas(context)
        np.testing.assert_allclose(ratio[0, 0], [0.5, 0.5, slow])


def test_places_are_those_of_a_stable_sort():
    values = np.array([2.0, np.nan, -1.0, 2.0, 0.5, np.nan, 2.0])
    np.testing.assert_array_equal(np.argsort(places(values)), np.argsort(values, kind="stable"))


def test_least_squares_fixes_state_their_errors_and_shrug_off_an_outlier(logs, table):
    wild = table | {"range": table["range"] + 200 * (table["satellite"] == 5)}
    _, fixes = RECEIVER.readings(wild)
    rows = np.searchsorted(logs.truth.time, fixes.time)
    true, found = (
        (*np.degrees(x[:, :2]).T, x[:, 2]) for x in (logs.truth.geodetic[rows], fixes.geodetic)
    )
    arm = Rotation.from_quat(np.array(logs.truth.attitude[rows])).apply(LEVER_ARM)
    scaled = (np.column_stack(pymap3d.geodetic2ned(*found, *true)) - arm) / fixes.position_sigma
    assert 0.6 < np.sqrt(np.mean(scaled**2)) < 1.2


def test_what_cannot_be_navigated_is_refused(logs, table):
    with pytest.raises(InputError, match="four satellites"):
        run(logs, table, table["satellite"] < 4)
    with pytest.raises(InputError, match="Check their units"):
        RECEIVER.readings(table | {name: table[name] / 1000 for name in "xyz"})
    with pytest.raises(InputError, match="check 'rate'"):
        RECEIVER.readings(table | {"rate": table["time"]})
    with pytest.raises(InputError, match="takes no satellite ranges"):
        LiveNavigator(sensors=["satellites"])
    readings, fixes = dataclasses.replace(RECEIVER, channels=5).readings(table)
    with pytest.raises(InputError, match="not laid out for 16 channels"):
        navigate(Recording(logs.imu, fixes, sensors={"satellites": readings}))


@pytest.mark.slow
def test_four_satellites_with_uncorrected_ranges_have_wide_bounds(logs, table):
    receiver = dataclasses.replace(RECEIVER, common_sigma=Satellites().common_sigma)
    # The ionosphere delays a low satellite most, and these four are all in one half of the sky.
    elevation = np.radians([SKY[int(number) - 1][1] for number in table["satellite"]])
    delayed = table | {"range": table["range"] + 4 / np.sin(elevation)}
    _, many = run(logs, delayed, receiver=receiver)
    _, few = run(logs, delayed, np.isin(table["satellite"], (1, 2, 5, 8)), receiver=receiver)
    assert (np.abs(few.error["position"][-1]) < 3 * few.sigma["position"][-1]).all()
    assert (few.sigma["position"][-1] > 2 * many.sigma["position"][-1]).any()
    assert (many.sigma["position"][-1] < 1.5 * receiver.common_sigma).all()
