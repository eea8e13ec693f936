import ctypes
import shutil
import subprocess

import jax
import numpy as np
import pytest

from gekf_jax.navigator.description import describe


@pytest.fixture(scope="session")
def make():
    """Runs make in an export's folder, with warnings as errors, and gives what it printed."""
    if not (shutil.which("make") and shutil.which("cc")):
        pytest.skip("make and a C compiler are needed")

    def run(folder, *arguments, flags="-std=c99 -pedantic -O0", check=True):
        command = ["make", "-s", "-B", "-C", folder, f"CFLAGS={flags} -Wall -Wextra -Werror"]
        done = subprocess.run([*command, *arguments], capture_output=True, text=True)
        assert (done.returncode == 0) == check, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


def _for_c(value):
    if value is None:
        return None
    return np.ascontiguousarray(value, float).ctypes if np.ndim(value) else ctypes.c_double(value)


@pytest.fixture(scope="session")
def follow(make):
    """Feeds a navigator's steps to its export, and gives each step's estimate from C and JAX."""

    def run(folder, navigator, steps):
        command = "cc -O1 -shared -fPIC gekf.c -o gekf.so -lm"
        subprocess.run(command.split(), cwd=folder, check=True)
        library = ctypes.CDLL(str(folder / "gekf.so"))
        filter, initial, solution = (np.zeros(2000) for _ in range(3))

        def call(name, *arguments):
            status = getattr(library, f"gekf_{name}")(*map(_for_c, arguments))
            assert status >= 0, (name, status, arguments[1:])
            return status

        inputs = jax.device_get(navigator.assemble(steps).schedule.inputs)
        added = np.zeros((len(steps.dt), 6)) if inputs.added_noise is None else inputs.added_noise
        imu = np.column_stack([inputs.gyro, inputs.accel, added, inputs.still])
        call("default_initial", initial)
        call("start", filter, None, initial)
        found = []
        statuses = {name: [] for name in steps.readings}
        for k, dt in enumerate(steps.dt):
            call("predict", filter, imu[k], dt)
            for name, rows in sorted(steps.readings.items()):
                if not rows.due[k] or np.isnan(rows.value[k]).all():
                    continue
                reading = rows.value[k], rows.sigma[k], -rows.ahead[k]
                if name == "standstill":
                    reading = rows.value[k, 3:], rows.sigma[k], rows.context[k]
                reading = () if name == "no_slip" else reading
                motion = [*rows.imu[k], *np.zeros(7)]
                statuses[name].append(call(f"update_{name}", filter, *reading, motion, None))
            call("estimate", filter, solution)
            found.append(solution[1:19].copy())

        sensors = navigator.sensors(steps.readings)

        def save(belief, innovations):
            values, sigmas = describe(sensors, jax.tree.map(lambda leaf: leaf[None], belief))
            return values["position"][0], sigmas["position"][0], values["velocity"][0]

        result = jax.jit(lambda s: navigator.advance(navigator.init(s), s, save=save))(steps)
        return np.array(found), np.hstack(result.saved), statuses

    return run
