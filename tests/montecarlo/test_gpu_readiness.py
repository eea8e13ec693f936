"""What can be checked of a GPU without one: the programs lower for CUDA and stay on the device."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest

from gekf_jax.filtering.run import run
from gekf_jax.filtering.schedule import Aid, Schedule
from gekf_jax.ins.dynamics import ImuSample
from gekf_jax.ins.gnss import GnssPosition
from gekf_jax.ins.presets import ins_filter
from gekf_jax.montecarlo import batches
from gekf_jax.montecarlo.campaign import Campaign
from gekf_jax.simulation.builtin import scenario
from gekf_jax.specs import ImuSpec


def calls_off_the_device(function, *arguments):
    """The custom calls in the CUDA program that are neither annotations nor CUDA libraries."""
    leaves, form = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*form.unflatten(leaves))))
    text = flat.trace(*leaves).lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    strays = {name for name in targets if not re.match("LayoutConstraint|Sharding|cu", name)}
    if not strays:
        checks = [jax.export.DisabledSafetyCheck.custom_call(name) for name in targets]
        exported = jax.export.export(flat, platforms=["cuda"], disabled_checks=checks)(*leaves)
        assert exported.platforms == ("cuda",)
    return strays


def test_the_check_finds_a_host_callback():
    def through_the_host(x):
        return jax.pure_callback(np.sin, x, x)

    with pytest.raises((AssertionError, ValueError, NotImplementedError)):
        assert not calls_off_the_device(through_the_host, np.ones(3))


@pytest.mark.parametrize("transform", [jax.vmap, jax.grad])
def test_the_filter_and_its_gradient(transform):
    place, inputs = np.array([0.5, 1.0, 0.0]), ImuSample(np.zeros((4, 3)), np.zeros((4, 3)))
    schedule = Schedule(
        np.ones(4), inputs, {"gnss": Aid(GnssPosition(), np.tile(place, (4, 1)), 1)}
    )

    def likelihood(noise):
        filter = ins_filter("gekf", "ecef", ImuSpec.preset("tactical", gyro_noise=noise))
        start = filter.start(place, np.zeros(3), [0, 0, 0, 1])
        return run(filter, start, schedule).log_likelihood

    assert not calls_off_the_device(transform(likelihood), np.ones(3))


def test_a_monte_carlo_window():
    campaign = Campaign.of(replace(scenario("car"), duration=1), "gekf", "ned", 0)
    mesh, line, sensors = batches.local_mesh(), campaign.timeline, campaign.true

    def window(filter, truth, indices):
        unit, errors = batches.switch_on(
            mesh, (sensors, campaign.stated, 0, line.first), (indices,)
        )
        state = batches.start(mesh, (filter, sensors, line.first), (errors,))
        unit, sensed = batches.sense(mesh, (sensors, truth), (unit,))
        shared, own = (filter, sensors, truth), (sensed, state)
        state = batches.follow(mesh, shared, own, stride=line.stride)
        return batches.judge(mesh, (filter, truth), (unit.errors, state))

    arguments = campaign.filters["gekf"], next(line.windows()), np.arange(8, dtype=np.uint32)
    assert not calls_off_the_device(window, *arguments)
