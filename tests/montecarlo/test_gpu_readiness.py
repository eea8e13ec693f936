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


def test_each_program_of_a_monte_carlo_study(caplog):
    caplog.set_level("INFO", "gekf_jax.scalarize")
    campaign, strays = (
        Campaign.of(replace(scenario("car"), duration=1), "gekf", "ned", 0, navigator=True),
        {},
    )

    def export(program, shared, own, *static):
        def function(shared, own):
            return program.__wrapped__(shared, own, *static)

        strays[program.__name__] = calls_off_the_device(function, shared, own)
        return jax.eval_shape(function, shared, own)

    campaign.rehearse(jax.devices()[0], 8, export)
    assert "Not scalarized" not in caplog.text
    assert strays == {
        name: set()
        for name in ("initialise", "start", "simulate", "filter_window", "score_window", "account")
    }


def test_an_accelerators_chunks_fill_half_of_its_memory(monkeypatch):
    monkeypatch.setattr(batches, "free_bytes", lambda device: 10**8)
    assert batches.batch_size(jax.devices() * 2, 10**5, None, lambda size: 50_000 * size) == 1000
