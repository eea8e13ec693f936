import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gekf_jax as gekf
from gekf_jax.cli.app import main
from gekf_jax.export import export_navigator
from gekf_jax.geometry import earth
from gekf_jax.logs import load_config, read_recording
from gekf_jax.navigation import align, prepare

# Firmware is written against these, so they are never changed or removed.
PINNED = Path(__file__).parents[1] / "api" / "exported.txt"
CORTEX_M7 = "-mcpu=cortex-m7 -mfpu=fpv5-d16 -mfloat-abi=hard -mthumb"
# The vector table, and a reset that switches the FPU on before newlib starts.
STARTUP = """
extern void _start(void);
static void reset(void) { *(volatile unsigned *)0xE000ED88 |= 0xF << 20; _start(); }
__attribute__((section(".vectors"), used)) static const struct { void *stack; void (*reset)(void); }
    table = {(void *)0x20400000, reset};
"""


def exported(folder, recording, settings, **options):
    log = prepare(recording, settings)
    segment = align(log, settings)[0]
    steps = log.steps(segment.first, segment.stop)
    export_navigator(settings, folder, aids=list(steps.readings), start=segment.start, **options)
    return folder, gekf.Navigator(settings, segment.start, **options), steps


def gap(found, wanted):
    ends = (np.asarray(earth.geodetic_to_ecef(rows[:, :3])) for rows in (found, wanted))
    return np.linalg.norm(np.subtract(*ends), axis=1).max()


@pytest.fixture(scope="module")
def car(tmp_path_factory):
    scenario = replace(gekf.scenario("car"), duration=60, sensors={})
    log = gekf.simulate(scenario, seed=3)
    geodetic = log.gnss.geodetic.copy()
    geodetic[len(geodetic) // 2, 2] += 80  # an outlier
    geodetic[-len(geodetic) // 5 :, 2] += 100  # a lasting jump, to which the gate gives way
    recording = replace(log.recording, gnss=replace(log.gnss, geodetic=geodetic))
    start = {"roll_pitch_yaw": gekf.geometry.to_euler(log.truth.attitude[0])}
    car = {"kind": "car", "mounting": [0, 0, 0]}
    settings = scenario.settings().replace(start=start, vehicle=car)
    return exported(tmp_path_factory.mktemp("car"), recording, settings)


def test_c_follows_the_navigator_through_outliers(car, follow):
    found, wanted, statuses = follow(*car)
    assert gap(found, wanted) < 1e-5
    np.testing.assert_allclose(found[:, 3:9], wanted[:, 3:], atol=1e-6)
    assert statuses["gnss_position"].count(1) >= 4 and statuses["gnss_position"][-1] == 0
    assert statuses["no_slip"].count(0) > 100 and 0 in statuses["standstill"]


def test_its_vectors_reach_every_function_and_both_sides_of_each_gate(car, make):
    folder = car[0]
    assert "vectors match JAX" in make(folder, "test")
    reached = set(re.findall(r'{"(\w+)", \d+, GEKF_(\w+)', (folder / "vectors.h").read_text()))
    declared = re.findall(r"gekf_status (\w+)\(", (folder / "gekf.h").read_text())
    header = " ".join((folder / "gekf.h").read_text().split())
    assert [line for line in PINNED.read_text().splitlines() if line not in header] == []
    for name in declared[2:]:
        assert (name, "OK") in reached
        assert (name, "REJECTED") in reached or "update" not in name
    assert ("gekf_predict", "BAD_INPUT") in reached


def test_the_vectors_find_a_small_change_in_the_code(car, make, tmp_path):
    folder = shutil.copytree(car[0], tmp_path / "changed")
    source = (folder / "gekf.c").read_text()
    assert "7.292115e-05" in source
    (folder / "gekf.c").write_text(source.replace("7.292115e-05", "7.3e-05"))
    assert "gekf_predict" in make(folder, "test", check=False)


def test_the_example_levels_and_finds_the_heading(car, make):
    make(car[0], "example")
    printed = subprocess.run(car[0] / "example", capture_output=True, text=True, check=True).stdout
    yaw, sigma, truth = map(float, re.findall(r"\d+\.\d", printed)[-3:])
    assert abs(yaw - truth) < 3 * sigma < 10


def test_it_needs_only_math_h_and_keeps_no_data(car, make):
    make(car[0], "gekf.o")
    assert re.findall(r"#include (.*)", (car[0] / "gekf.c").read_text()) == ['"gekf.h"', "<math.h>"]
    symbols = subprocess.run(["nm", car[0] / "gekf.o"], capture_output=True, text=True).stdout
    assert " T " in symbols and not re.search(r" [bBdDC] |alloc", symbols)


@pytest.mark.parametrize(
    ("compiler", "flags"),
    [
        ("c++", "-x c++ -std=c++11 -fsyntax-only"),
        ("clang", "-std=c99 -pedantic -fsyntax-only"),
        ("clang++", "-x c++ -fsyntax-only"),
    ],
)
def test_other_compilers_have_no_warning(car, compiler, flags):
    if not shutil.which(compiler):
        pytest.skip(f"there is no {compiler}")
    command = f"{compiler} {flags} -Wall -Wextra -Werror gekf.c test.c example.c"
    subprocess.run(command.split(), cwd=car[0], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_the_sanitizers_find_nothing(car, make, compiler):
    if not shutil.which(compiler):
        pytest.skip(f"there is no {compiler}")
    flags = "-std=c99 -O1 -fsanitize=address,undefined -fno-sanitize-recover=all"
    assert "vectors match JAX" in make(car[0], f"CC={compiler}", "test", flags=flags)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["double", "mixed"])
def test_a_cortex_m7_holds_a_car_and_passes_its_vectors(tmp_path, make, precision):
    if not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")):
        pytest.skip("arm-none-eabi-gcc and qemu-system-arm are needed")
    # With every slow error of the receiver, which makes 33 states.
    gnss = {"position_white_fraction": 0.3, "position_best_sigma": 1, "velocity_slow_fraction": 0.5}
    settings = gekf.Settings().replace(vehicle={"kind": "car"}, gnss=gnss)
    export_navigator(settings, tmp_path, precision=precision)
    (tmp_path / "startup.c").write_text(STARTUP)
    linking = "startup.c --specs=rdimon.specs -Wl,--section-start=.vectors=0"
    qemu = "timeout 100 qemu-system-arm -M mps2-an500 -nographic -semihosting -kernel"
    options = "CC=arm-none-eabi-gcc", f"LDFLAGS={linking}", f"RUN={qemu}"
    printed = make(tmp_path, *options, "test", flags=f"-std=c99 -O2 {CORTEX_M7} -fstack-usage")
    assert "vectors match JAX" in printed

    # Linked alone, so that math.h's functions count.
    alone = f"arm-none-eabi-gcc {CORTEX_M7} -nostartfiles -e gekf_start gekf.o -lm -o alone"
    subprocess.run(alone.split(), cwd=tmp_path, check=True)
    sizes = subprocess.check_output(["arm-none-eabi-size", tmp_path / "alone"], text=True)
    stacks = [int(line.split()[1]) for line in (tmp_path / "gekf.su").read_text().splitlines()]
    print(sizes, max(stacks))
    assert int(sizes.split()[6]) < 256_000 and max(stacks) < 15_000


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["double", "mixed"])
def test_c_follows_the_navigator_on_the_real_drive(recordings, tmp_path, follow, precision):
    (tmp_path / "drive.toml").write_text("""
        vehicle = {kind = "car"}
        gnss = {height_offset = -21.4, lever_arm = [0.0, -0.05, 0.0], velocity_delay = "0.13 s"}
        [imu]
        columns = ["accel_x", "accel_y", "accel_z", "gyro_x", "gyro_y", "gyro_z", "time"]
        accel_unit = "g"
        gyro_unit = "deg/s"
        time_unit = "ms"
        time_offset = 1752002999.813
        axes = "back-right-up"
    """)
    config = load_config(tmp_path / "drive.toml")
    files = recordings / "drive" / "imu_1934.csv", recordings / "drive" / "gnss_1934_sf.pos"
    recording = read_recording(*files, config)
    export = exported(tmp_path, recording, config.settings(), precision=precision)
    found, wanted, statuses = follow(*export)
    print(gap(found, wanted), {name: np.bincount(codes) for name, codes in statuses.items()})
    assert gap(found, wanted) < 1e-3
    assert statuses["no_slip"].count(0) > 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "options"),
    [
        ("[odometer]\n[barometer]\n[heading]\n[magnetometer]", "--frame ned --filter mekf"),
        ("[body_velocity]\n[position]", "--filter invariant --precision mixed"),
        ("[ranges]\nanchors = [[0, 0, 0], [9, 0, 2], [0, 9, 2], [9, 9, 0]]", "--aid ranges"),
        ("[satellites]\nchannels = 6", "--aid satellites"),
    ],
)
def test_every_built_in_sensor(tmp_path, make, tables, options):
    (tmp_path / "all.toml").write_text(f"[site]\nlatitude = 0.8\nlongitude = 0.2\n{tables}")
    arguments = ["--config", tmp_path / "all.toml", "--out", tmp_path, *options.split()]
    assert main(["export", *map(str, arguments)]) == 0
    assert "vectors match JAX" in make(tmp_path, "test")
    for name in re.findall(r"^\[(\w+)\]", tables, re.MULTILINE):
        assert re.search(
            rf'"gekf_update_{name}", \d+, GEKF_OK', (tmp_path / "vectors.h").read_text()
        )
