"""The gate on a cart that rolls along a line."""

import jax
import numpy as np
import pytest

from gekf_jax.checks import InputError
from gekf_jax.filtering.errors import MultiplicativeError
from gekf_jax.filtering.gate import Gate, GatedAid
from gekf_jax.filtering.models import Dynamics, Measurement
from gekf_jax.filtering.run import run
from gekf_jax.filtering.schedule import Schedule
from gekf_jax.filtering.state import Belief, State
from gekf_jax.filtering.steps import Filter

TIME = 0.1 * np.arange(1, 2001)
NOISE = np.random.default_rng(0).normal(size=len(TIME))


class Cart(Dynamics):
    def rates(self, state, inputs):
        return {"position": state.velocity}

    def random_walks(self):
        return {"velocity": 0.01}


class Ruler(Measurement):
    def expected(self, state, context):
        return state.position


@jax.jit
def track(readings, gate):
    state = State().with_block("position", 0.0).with_block("velocity", 0.0)
    aid = GatedAid(
        Ruler(), readings[:, None], 0.1, time=TIME, gate=gate, jumps=("position", "velocity")
    )
    return run(
        Filter(Cart(), MultiplicativeError()),
        Belief.from_sigmas(state, position=1.0, velocity=1.0),
        Schedule(np.full(len(TIME), 0.1), None, {"ruler": aid}),
        save=lambda belief, innovations: (belief.state, innovations["ruler"]),
    )


def test_an_outlier_counts_as_a_missing_reading():
    spoilt, missing = (np.where(TIME[500] == TIME, x, 0.1 * NOISE) for x in (100.0, np.nan))
    (state, seen), (expected, _) = track(spoilt, Gate()).saved, track(missing, Gate()).saved
    assert np.flatnonzero(seen.gate_weight == 0).tolist() == [500]
    np.testing.assert_allclose(state.position, expected.position, atol=1e-14)


def test_probability_sets_how_many_pass_in_full():
    assert 0.92 < np.mean(track(0.1 * NOISE, Gate(0.95)).saved[1].gate_weight == 1) < 0.98
    assert (track(100.0 * (TIME > 50), Gate(1)).saved[1].gate_weight == 1).all()
    with pytest.raises(InputError, match="probability"):
        Gate(95)


@pytest.mark.parametrize("timeout", [1.0, 5.0])
def test_a_lasting_jump_moves_only_the_position(timeout):
    state, seen = track(0.1 * NOISE + 3 * (TIME > 50), Gate(timeout=timeout)).saved
    assert TIME[np.asarray(seen.recovered)] == pytest.approx([50.1 + timeout], abs=0.11)
    assert np.abs(state.position[52 + timeout < TIME] - 3).max() < 0.15
    assert np.abs(state.velocity[TIME > 20]).max() < 0.1


def test_a_diverged_filter_comes_back():
    state, _ = track(0.1 * NOISE + 20 * np.maximum(TIME - 50, 0), Gate()).saved
    assert np.abs(state.velocity[TIME > 60] - 20).max() < 0.2


def test_sigmas_far_too_small_do_not_lock_it_out():
    assert np.mean(track(3 * NOISE, Gate()).saved[1].gate_weight[200:] == 0) < 0.02


def test_a_worse_outlier_is_never_more_likely():
    sizes = np.geomspace(0.2, 1e3, 15)
    results = [track(np.where(TIME[-1] == TIME, size, 0.0), Gate()) for size in sizes]
    assert (np.diff([result.log_likelihood for result in results]) < 0).all()
