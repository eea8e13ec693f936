"""Sensors and filters that are written outside the package."""

import inspect
import re
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gekf_jax as gekf
from gekf_jax.cli.app import main
from gekf_jax.export import export_filter, export_navigator
from gekf_jax.export.text import comment, identifiers
from gekf_jax.filtering.gate import GatedAid
from gekf_jax.ins import GyroSample, StarTracker, attitude_filter, attitude_start

BEACON = """
import jax.numpy as jnp
import gekf_jax as gekf
from gekf_jax.geometry import earth

class Beacon(gekf.Sensor):
    sigma: float = gekf.setting("0.5 m", "Noise */ #error escaped /* \\\\", sign="positive")

    def states(self):
        return {"double": gekf.StateBlock(1.0, "m", ["*/ #error too ??/"])}

    def expected(self, state, context):
        offset = earth.geodetic_to_ned(state.geodetic, jnp.array([0.80001, 0.2, 90.0]))
        return jnp.linalg.norm(offset) + state["double"]
"""


def test_the_command_exports_a_range_sensor_and_its_text_stays_text(tmp_path, make):
    (tmp_path / "mine.py").write_text(BEACON)
    sensor = f"beacon={tmp_path / 'mine.py'}:Beacon"
    out = tmp_path / "c"
    assert main(["export", "--sensor", sensor, "--aid", "beacon", "--out", str(out)]) == 0
    assert "the gate rejects 1 " in make(out, "test")
    header = (out / "gekf.h").read_text()
    assert "#error escaped" in header and "double beacon_sigma;" in header


class Spring(gekf.Dynamics):
    stiffness: np.ndarray

    def rates(self, state, inputs):
        return {"x": state.v, "v": inputs["force"] - self.stiffness * state.x}

    def random_walks(self):
        return {"v": 0.1}


class Reads(gekf.Measurement):
    function: object

    def expected(self, state, context):
        return self.function(state.x, context)


def export(folder, function, precision="double"):
    state = gekf.State().with_block("x", [0.3, -0.7, 0.5]).with_block("v", np.zeros(3))
    context = np.array([[2], [0], [1]])
    value = np.array([function(state.x, row) for row in context]) + 0.01
    aid = GatedAid(Reads(function), value, 0.1, context, time=np.arange(3.0))
    schedule = gekf.Schedule(np.full(3, 0.01), {"force": np.ones((3, 3))}, {"my probe": aid})
    filter = gekf.Filter(Spring(np.array(2.0)), gekf.MultiplicativeError())
    belief = gekf.Belief.from_sigmas(state, x=0.05, v=0.1)
    return export_filter(filter, belief, schedule, folder, precision=precision)


def many_operations(x, context):
    a, b, c = x
    functions = jnp.tan, jnp.arcsin, jnp.tanh, jnp.expm1, jnp.log1p, jnp.cbrt, jax.nn.sigmoid
    halved = jax.lax.scan(lambda total, row: (total / 2 + row, total), 0.0, x, reverse=True)[1]
    parts = [
        sum(function(b) for function in functions) + jnp.arctan2(a, b) + jnp.hypot(a, c),
        jnp.sign(b) * a**-2 + c**a + jnp.clip(b, -0.5, 0.5) + (7 * b) % 0.9 + jnp.round(5 * b),
        x[context[0]] + x[np.array([2, 0])] @ jnp.cumsum(x)[1:] + x.at[1].add(a).prod(),
        jax.lax.cond(a > b, jnp.sin, jnp.cos, c) + halved.max() + jnp.floor(9 * a).astype(int),
        jax.lax.switch(context[0], [jnp.exp, jnp.abs, jnp.square], b) + jnp.cross(x, x**3).sum(),
    ]
    return jnp.stack([*parts, a, b, c])


@pytest.mark.parametrize("precision", ["double", "mixed"])
def test_any_filter_with_any_of_the_operations(tmp_path, make, precision):
    export(tmp_path, many_operations, precision)
    assert "the gate rejects 1 " in make(tmp_path, "test")
    header = (tmp_path / "gekf.h").read_text()
    assert "gekf_update_my_probe(" in header and "double dynamics_stiffness;" in header


def test_a_quaternion_has_a_shorter_residual(tmp_path, make):
    filter = attitude_filter("gekf", gyro_noise=3e-7, gyro_bias_walk=3e-10)
    belief = attitude_start([0, 0, 0, 1], attitude_sigma=0.02, gyro_bias_sigma=1e-6)
    stars = gekf.Aid(StarTracker(), np.tile([0, 0, 0, 1.0], (3, 1)), 1e-3)
    schedule = gekf.Schedule(np.ones(3), GyroSample(np.full((3, 3), 1e-3)), {"stars": stars})
    export_filter(filter, belief, schedule, tmp_path)
    assert "vectors match JAX" in make(tmp_path, "test")
    assert "const double value[4]" in (tmp_path / "gekf.h").read_text()


def sorts(x, context):
    return jnp.sort(x)


def solves(x, context):
    return jnp.linalg.solve(jnp.diag(x), x**2)


@pytest.mark.parametrize(("function", "name"), [(sorts, "sort"), (solves, "lu")])
def test_an_operation_is_refused_by_name_with_its_line(tmp_path, function, name):
    function(jnp.ones(3), None)  # JAX now holds a trace that was made elsewhere
    line = inspect.getsourcelines(function)[1] + 1
    with pytest.raises(gekf.InputError, match=f"test_own.py, line {line}: the operation `{name}`"):
        export(tmp_path, function)
    assert not list(tmp_path.iterdir())


def test_a_model_that_never_works_is_refused(tmp_path):
    with pytest.raises(gekf.InputError, match="gekf_update_my_probe gives GEKF_"):
        export(tmp_path, lambda x, context: jnp.sqrt(x - 9))


def test_a_users_makefile_is_not_replaced(tmp_path):
    (tmp_path / "Makefile").write_text("all:")
    with pytest.raises(gekf.InputError, match="Makefile would be replaced"):
        export_navigator(gekf.Settings(), tmp_path, aids=[])
    assert (tmp_path / "Makefile").read_text() == "all:"


def test_an_unknown_aid_is_named(tmp_path):
    with pytest.raises(gekf.InputError, match="'sonar' is no aid: choose from gnss_position"):
        export_navigator(gekf.Settings(), tmp_path, aids=["sonar"])


def test_any_text_is_a_comment_and_any_name_an_identifier(make):
    random = np.random.default_rng(0)
    signs = [*"*/\\?\n\r\0 a1_é温\u202e#\"'", "int", "class", "linux", "NAN"]
    texts = ["".join(random.choice(signs, random.integers(9))) for _ in range(400)]
    lines = [line for text in texts for line in comment(text)]
    members = "".join(f"double {name};" for name in identifiers(texts))
    source = "\n".join(["#include <math.h>", *lines, f"struct all {{{members}}};", ""])
    command = ["cc", "-x", "c", "-std=c99", "-Wall", "-Werror", "-"]
    subprocess.run([*command, "-fsyntax-only"], input=source, text=True, check=True)
    left = subprocess.check_output([*command, "-E", "-P"], input="\n".join(lines), text=True)
    assert not re.search(r"\S", left)
