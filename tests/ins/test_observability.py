"""The reset of the observability constraint, against pymap3d's geometry."""

import jax
import numpy as np
import pymap3d
import pytest

from gekf_jax.ins.observability import constrained
from gekf_jax.ins.presets import ins_filter
from gekf_jax.ins.state import nav_state
from gekf_jax.specs import ImuSpec

PLACE = np.array([0.8, 0.1, -20.0])


def height(position):
    return pymap3d.ecef2geodetic(*position)[2]


def east(metres):
    return np.array(pymap3d.enu2uvw(metres, 0, 0, *PLACE[:2], deg=False))


def test_a_level_error_stays_level_where_a_correction_moves_the_estimate():
    core = ins_filter("gekf", "ecef", ImuSpec.preset("navigation"))
    error = constrained(core, senses_height=True).error
    estimate = nav_state("ecef", PLACE, np.array([1.5, 0, 0]), np.array([0.0, 0, 0, 1]))
    correction = np.zeros(estimate.error_size)
    correction[3:6] = east(1000)
    corrected, reset = jax.jit(lambda: error.correct(estimate, correction))()

    def climb(offset):
        return (height(corrected.position + offset) - height(corrected.position - offset)) / 2

    assert climb(east(500)) == pytest.approx(500 * 1000 / 6.39e6, rel=0.01)
    assert abs(climb(reset[3:6, 3:6] @ east(500))) < 0.01 * climb(east(500))
