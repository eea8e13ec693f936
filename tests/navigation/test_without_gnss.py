"""Indoors, under water and at rest. The readings are made here, with pymap3d for the geometry."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pymap3d
import pytest
from scipy.spatial.transform import Rotation

import gekf_jax as gekf
from gekf_jax.cli.app import main
from gekf_jax.navigation import compare, prepare
from gekf_jax.simulation import Drive, Fly, GnssSpec, Start, Steady

pytestmark = pytest.mark.optimised

ORIGIN = (48.26, 11.67, 520.0)
SITE = {"latitude": "48.26 deg", "longitude": "11.67 deg", "height": 520, "axes": "east-north-up"}
ANCHORS = np.array([[-3, -3, 0], [8, -3, 3], [8, 8, 0], [-3, 8, 3], [2, -3, 3], [2, 8, 0.2]])
INDOORS = gekf.Settings().replace(site=SITE, ranges={"anchors": ANCHORS})
LAP = (
    *(Fly(2, (1, 0, 0)), Steady(2), Fly(3, (0, 1, 0.1), turn=1.0), Steady(1)),
    *(Fly(3, (-1, 0, 0)), Steady(1), Fly(3, (0, -1, -0.1), turn=-0.5), Steady(2)),
    Fly(2, (0, 0, 0)),
)


@cache
def flight(grade="consumer"):
    scenario = replace(
        gekf.scenario("drone"),
        start=Start(*np.radians(ORIGIN[:2]), ORIGIN[2], yaw=1.0),
        segments=(Steady(8), Fly(3, (0, 0, -0.5)), Fly(3, (0, 0, 0)), *LAP * 4),
        imu=gekf.ImuSpec.preset(grade),
        imu_rate=50,
    )
    return gekf.simulate(scenario, seed=5)


def east_north_up(geodetic):
    return np.column_stack(
        pymap3d.geodetic2enu(*np.degrees(geodetic[:, :2].T), geodetic[:, 2], *ORIGIN)
    )


def ranges_of(log, anchors=ANCHORS, turn=0.0):
    """At 10 Hz. The site's own north has the true bearing `turn` (deg)."""
    places = east_north_up(log.truth.geodetic[::5])
    places = Rotation.from_euler("z", turn, degrees=True).apply(places)
    exact = np.linalg.norm(places[:, None] - anchors, axis=2)
    return log.truth.time[::5], exact + np.random.default_rng(1).normal(0, 0.1, exact.shape)


def with_ranges(log, time, ranges):
    return gekf.Recording(log.imu, None, sensors={"ranges": gekf.Readings(time, ranges)})


def assert_inside(*runs, share=0.97):
    for name in runs[0].error:
        inside = np.concatenate([np.abs(run.error[name]) <= 3 * run.sigma[name] for run in runs])
        assert inside.mean(axis=0).min() >= share, name


def test_ranges_alone_give_a_start_and_the_sites_coordinates():
    log = flight()
    solution = gekf.navigate(with_ranges(log, *ranges_of(log)), INDOORS)
    assert_inside(compare(solution, log.truth))
    assert not solution.warnings and solution.heading_found_time < 30
    local = solution.to_polars().select("x_m", "y_m", "z_m").to_numpy()
    assert 0.03 < np.abs(local - east_north_up(log.truth.geodetic)).max() < 0.3


@pytest.mark.parametrize(("anchor", "start", "size"), [(2, 40, 3.0), (0, -1, 3.0), (4, 50, 0.7)])
def test_a_wrong_anchor_is_named_and_does_no_harm(anchor, start, size):
    log = flight()
    time, ranges = ranges_of(log)
    ranges[(time > start) & (time < start + 15), anchor] += size
    solution = gekf.navigate(with_ranges(log, time, ranges), INDOORS)
    errors = compare(solution, log.truth)
    assert np.linalg.norm(errors.error["position"], axis=1).max() < 0.3
    assert_inside(errors)
    (finding,) = solution.findings
    assert finding.about == "ranges" and f"anchor {anchor + 1} " in finding.text
    assert [finding.start, finding.end] == pytest.approx([start, start + 15], abs=3)


def test_anchors_that_answer_in_turn():
    log = flight()
    time, ranges = ranges_of(log)
    ranges[np.arange(len(time))[:, None] % 6 != np.arange(6)] = np.nan
    errors = compare(gekf.navigate(with_ranges(log, time, ranges), INDOORS), log.truth)
    assert np.linalg.norm(errors.error["position"], axis=1).max() < 0.6
    assert_inside(errors)


def test_anchors_in_one_plane_leave_two_places_until_the_start_is_stated():
    ceiling = ANCHORS * [1, 1, 0] + [0, 0, 3]
    recording = with_ranges(flight(), *ranges_of(flight(), ceiling))
    settings = INDOORS.replace(ranges={"anchors": ceiling})
    assert "one plane" in prepare(recording, settings).warnings[0]
    for rough, found in ((1, 0), (5, 6)):
        log = prepare(recording, settings.replace(start={"position": [1, 1, rough]}))
        assert not log.warnings
        assert log.fixes.geodetic[0, 2] - ORIGIN[2] == pytest.approx(found, abs=0.5)


@pytest.mark.slow
def test_a_good_gyro_finds_the_heading_of_the_site():
    log = flight("tactical")
    settings = INDOORS.replace(imu={"preset": "tactical"})
    solution = gekf.navigate(with_ranges(log, *ranges_of(log, turn=70)), settings)
    assert solution.findings[0].setting == "site.heading"
    assert np.degrees(solution.settings.site.heading) == pytest.approx(70, abs=12)
    assert_inside(compare(solution, log.truth))


@pytest.mark.slow
def test_the_live_navigator_and_a_fit_start_from_ranges():
    log = flight()
    time, ranges = ranges_of(log)
    live = gekf.LiveNavigator(INDOORS)
    for row, stamp in enumerate(log.imu.time):
        live.add_imu(stamp, log.imu.gyro[row], log.imu.accel[row])
        if row % 5 == 0:
            live.add_reading("ranges", stamp, ranges[row // 5])
    places = east_north_up(np.array([live.estimate.geodetic, log.truth.geodetic[-1]]))
    assert live.estimate.heading_found and np.abs(places[0] - places[1]).max() < 0.3

    wrong = INDOORS.replace(ranges={"sigma": 0.3})
    fit = gekf.tune(with_ranges(log, time, ranges), wrong, parameters=["ranges.sigma"])
    assert fit.settings.ranges.sigma == pytest.approx(0.1, rel=0.05)


def rocking(grade, degrees, mast, seconds=400):
    """An IMU on a `mast` (m) above the point about which its base rocks, facing 130°."""
    time = np.arange(0, seconds, 0.04)
    step = 1e-3

    def attitude(time):
        swings = np.sin(2 * np.pi * time[:, None] / [6.0, 7.8, 10.2])
        return Rotation.from_euler("xyz", degrees * swings * [1, 0.6, 0.4] + [0, 0, 130], True)

    before, now, after = (attitude(time + side * step) for side in (-1, 0, 1))
    places = [one.apply([0, 0, -mast]) for one in (before, now, after)]
    velocity = (places[2] - places[0]) / (2 * step)
    acceleration = (places[2] - 2 * places[1] + places[0]) / step**2
    latitude = np.radians(ORIGIN[0])
    earth = 7.292115e-5 * np.array([np.cos(latitude), 0, -np.sin(latitude)])
    sine = np.sin(latitude) ** 2  # Somigliana's formula, and the free-air gradient
    gravity = 9.7803253359 * (1 + 0.00193185265241 * sine) / np.sqrt(1 - 0.00669438 * sine)
    force = acceleration + 2 * np.cross(earth, velocity) - [0, 0, gravity - 3.086e-6 * ORIGIN[2]]

    spec, draw = gekf.ImuSpec.preset(grade), np.random.default_rng(2).normal
    gyro = (before.inv() * after).as_rotvec() / (2 * step) + now.inv().apply(earth)
    gyro += spec.gyro_bias_sigma * draw(size=3) + 5 * spec.gyro_noise * draw(size=gyro.shape)
    accel = now.inv().apply(force)
    accel += spec.accel_bias_sigma * draw(size=3) + 5 * spec.accel_noise * draw(size=gyro.shape)
    settings = gekf.Settings(imu=spec).replace(site=SITE, start={"at_rest": seconds})
    geodetic = np.tile([*np.radians(ORIGIN[:2]), ORIGIN[2]], (len(time), 1))
    truth = gekf.Trajectory(time, geodetic, attitude=now.as_quat())
    return gekf.Recording(gekf.ImuLog(time, gyro, accel), None), settings, truth


@pytest.mark.parametrize(("degrees", "mast"), [(0, 0), (2, 5)])
def test_a_declared_rest_gives_north_on_a_base_that_rocks(degrees, mast):
    recording, settings, truth = rocking("navigation", degrees, mast)
    solution = gekf.navigate(recording, settings)
    errors = compare(solution, truth)
    assert not solution.warnings
    assert_inside(errors)
    # A bias of 0.01°/h hides 0.057° at this latitude. Sway also blurs the drift that shows north.
    assert 0.05 < np.degrees(errors.sigma["attitude"][-1, 2]) < (0.2 if mast else 0.15)


def test_a_poor_gyro_is_levelled_and_claims_no_heading():
    recording, settings, truth = rocking("consumer", 1, 1, seconds=100)
    solution = gekf.navigate(recording, settings)
    errors = compare(solution, truth)
    assert solution.heading_found_time is None
    assert np.degrees(np.abs(errors.error["attitude"][-1, :2])).max() < 2
    assert_inside(errors)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({}, "Nothing gives the position.*latitude"),
        ({"site": SITE}, "Nothing gives the position.*start.position"),
        ({"site": SITE, "start": {"position": [0, 0, 0]}}, "Nothing gives the velocity"),
        ({"start": {"position": [0, 0, 0]}}, "start.position is in local coordinates"),
    ],
)
def test_what_a_start_lacks_is_named(tables, message):
    with pytest.raises(gekf.InputError, match=message):
        prepare(gekf.Recording(flight().imu, None), gekf.Settings().replace(**tables))


def test_ranges_need_a_site_and_their_anchors():
    recording = with_ranges(flight(), *ranges_of(flight()))
    with pytest.raises(gekf.InputError, match="ranges is in local coordinates"):
        prepare(recording, gekf.Settings().replace(ranges={"anchors": ANCHORS}))
    with pytest.raises(gekf.InputError, match="need their anchors"):
        prepare(recording, gekf.Settings().replace(site=SITE))
    with pytest.raises(gekf.InputError, match="needs 4 column"):
        prepare(recording, INDOORS.replace(ranges={"anchors": ANCHORS[:4]}))


@pytest.mark.slow
def test_the_underwater_scenario_is_consistent():
    study = gekf.monte_carlo(gekf.scenario("underwater"), runs=128).filters["gekf"]
    assert study.nees.inside[-1]
    assert 0.5 < np.linalg.norm(study.blocks["position"].rms[-1]) < 3


@pytest.mark.slow
def test_a_depth_does_not_give_the_horizontal_position():
    """In NED a height does not depend on the place, so the Earth's curvature cannot mislead."""
    scenario = gekf.scenario("underwater")
    recording = gekf.simulate(scenario).recording
    start = {"position_sigma": [1000, 1000, 1]}
    settings = scenario.settings().replace(faults="ignore", start=start)
    ecef, ned = (gekf.navigate(recording, settings, frame=frame) for frame in ("ecef", "ned"))
    assert ned.sigma["position"][-1, :2].min() > 900
    assert ecef.sigma["position"][-1] == pytest.approx(ned.sigma["position"][-1], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("yaw", "fixes"), [(-160, slice(10)), (35, slice(10)), (80, slice(400, None))]
)
def test_a_dive_that_starts_under_way_or_has_a_late_fix(yaw, fixes):
    course = np.array([np.cos(np.radians(yaw)), np.sin(np.radians(yaw)), 0])
    scenario = replace(
        gekf.scenario("underwater"),
        start=Start(0.8, 0.1, -20.0, yaw=np.radians(yaw), velocity=tuple(1.5 * course)),
        segments=(Steady(450), Drive(20, turn=np.pi / 2), Steady(120)),
        gnss=GnssSpec(position_sigma=1.0),
    )
    settings = scenario.settings().replace(gnss={"position_sigma": 1.0})
    runs = []
    for seed in range(7, 13):
        log = gekf.simulate(scenario, seed=seed)
        gnss = gekf.GnssLog(log.gnss.time[fixes], log.gnss.geodetic[fixes])
        solution = gekf.navigate(replace(log.recording, gnss=gnss), settings)
        assert solution.findings == ()
        runs.append(compare(solution, log.truth))
    assert_inside(*runs)
    # The late fix is 600 m from the start.
    assert max(np.linalg.norm(run.error["position"][0]) for run in runs) < 200


@pytest.mark.slow
@pytest.mark.parametrize("known", [True, False])
def test_a_dvl_shows_a_mems_gyro_no_heading(known):
    scenario = replace(gekf.scenario("underwater"), imu=gekf.ImuSpec.preset("industrial"))
    log = gekf.simulate(scenario, seed=3)
    start = {"roll_pitch_yaw": [0, 0, scenario.start.yaw]} if known else {}
    solution = gekf.navigate(log.recording, scenario.settings().replace(start=start))
    assert_inside(compare(solution, log.truth))


def run(folder, imu, configuration, reference):
    (folder / "config.toml").write_text(configuration)
    files = ["--config", folder / "config.toml", "--reference", reference]
    assert main(["run", *map(str, [imu, *files, "--out", folder / "out"])]) == 0
    summary = json.loads((folder / "out" / "summary.json").read_text())
    return summary, pl.read_csv(folder / "out" / "solution.csv")


def test_the_room_as_published(recordings, tmp_path):
    room = recordings / "room"
    lines = (room / "poses.txt").read_text().splitlines(keepends=True)
    (tmp_path / "aid.txt").write_text("".join(lines[1::24]))
    configuration = """
        site = {latitude = "48.26 deg", longitude = "11.67 deg", axes = "east-north-up"}
        imu = {axes = "right-forward-up"}
        position = {file = "aid.txt", sigma = "2 cm"}
    """
    summary, solution = run(tmp_path, room / "imu.csv", configuration, room / "poses.txt")
    attitude = summary["reference"]["attitude"]
    assert (np.degrees(attitude["rms"]) < [0.4, 0.4, 1.5]).all()
    assert min(attitude["coverage"]) > 0.95 and summary["gnss"]["used"] == 0
    first = [float(cell) for cell in lines[1].split()[1:4]]
    assert solution.select("x_m", "y_m", "z_m").row(10) == pytest.approx(first, abs=0.02)


def test_a_real_ring_laser_gyro_finds_north_with_no_fix(recordings, tmp_path):
    folder = recordings / "gyrocompass"
    configuration = """
        site = {latitude = "34.246048 deg", longitude = "108.909664 deg", height = 380}
        imu = {preset = "navigation"}
        start = {at_rest = "600 s"}
    """
    _, solution = run(tmp_path, folder / "imu.csv", configuration, folder / "truth.csv")
    truth = pl.read_csv(folder / "truth.csv").filter(pl.col("time_s") > 300)
    yaw = np.interp(truth["time_s"], solution["time_s"], solution["yaw_deg"])
    assert np.abs(yaw - truth["yaw_deg"].to_numpy()).max() < 0.05
