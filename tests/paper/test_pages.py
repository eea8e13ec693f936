"""What the pages on equations and on users' own models promise."""

import pkgutil
import re
from pathlib import Path

import jax
import numpy as np

from gekf_jax.paper.misprints import MISPRINTS, NOTATION

DOCS = Path(__file__).parents[2] / "docs"


def test_the_own_sensor_example_is_short_and_runs_under_vmap_and_grad():
    page = (DOCS / "your-own-model.md").read_text(encoding="utf-8")
    example = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0]
    assert len(example.splitlines()) < 25 and not re.search("jac|jvp|grad", example, re.IGNORECASE)
    names = {"__name__": "example"}
    exec(example, names)

    def fit(sigma, reading):
        sensor, beacon = names["BeaconRange"](), names["beacon"]
        _, seen = names["update"](names["filter"], names["start"], sensor, reading, sigma, beacon)
        return seen.log_likelihood

    readings = np.array([97.0, 100.0, 130.0])
    slopes = jax.jit(jax.vmap(jax.grad(fit), (None, 0)))(0.5, readings)
    # The range is 100 m, with the start's 10 m and the sensor's 0.5 m of uncertainty.
    variance = 10.0**2 + 0.5**2
    expected = 0.5 * ((readings - 100) ** 2 / variance - 1) / variance
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)


def test_every_name_and_misprint_on_the_equations_page_is_real():
    page = (DOCS / "equations.md").read_text(encoding="utf-8")
    names = re.findall(r"`(\w+(?:\.\w+)+)`", page)
    assert len(names) > 40
    for name in names:
        assert callable(pkgutil.resolve_name(f"gekf_jax.{name}"))
    listed = " ".join(re.findall(r"^\| ([^|]+) \|", page.split("## Misprints")[1], re.MULTILINE))
    for equation, *_ in (*MISPRINTS, *NOTATION):
        assert equation in listed
