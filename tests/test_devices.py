"""Where work goes when JAX has a GPU. A stand-in takes the GPU's place as the default device."""

import contextlib
import os
import sys
from dataclasses import replace
from types import SimpleNamespace

import jax
import pytest

import gekf_jax as gekf
from gekf_jax import devices
from gekf_jax.cli import app, cluster
from gekf_jax.montecarlo import batches
from gekf_jax.runtime import JaxThreads
from gekf_jax.simulation import truth

CARD = SimpleNamespace(platform="gpu")


@pytest.fixture
def cpu(monkeypatch):
    """The CPU of a host that has two cards."""
    real = jax.local_devices(backend="cpu")

    def local_devices(backend=None):
        return real if backend == "cpu" else [CARD, CARD]

    monkeypatch.setattr(jax, "local_devices", local_devices)
    return real[0]


def test_sequential_work_goes_to_the_cpu_and_so_do_its_threads(cpu):
    with JaxThreads(1) as pool:
        with devices.on_cpu_unless_chosen():
            assert devices.current_device() is cpu
            assert pool.submit(devices.current_device).result() is cpu
        assert devices.current_device() is CARD
        assert pool.submit(devices.current_device).result() is CARD


def test_a_chosen_card_holds_except_for_what_the_host_waits_for(cpu, monkeypatch):
    monkeypatch.setattr(devices, "chosen_device", lambda: CARD)
    with devices.on_cpu_unless_chosen():
        assert jax.config.jax_default_device is None
    with devices.on_cpu():
        assert jax.config.jax_default_device is cpu


def test_work_stays_on_the_card_if_jax_may_not_use_the_cpu(monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return [CARD]

    monkeypatch.setattr(jax, "local_devices", local_devices)
    with devices.on_cpu():
        assert devices.current_device() is CARD


def test_the_truth_is_integrated_on_the_cpu(cpu, monkeypatch):
    places = []
    follow = truth.follow

    def watched(*arguments):
        places.append(devices.current_device())
        return follow(*arguments)

    monkeypatch.setattr(truth, "follow", watched)
    next(truth.truth_windows(replace(gekf.scenario("paper"), duration=1)))
    assert set(places) == {cpu}


@pytest.mark.parametrize("by_name", [False, True])
def test_a_study_takes_every_card_unless_the_cpu_is_chosen(cpu, by_name):
    assert batches.devices() == [CARD, CARD]
    with jax.default_device("cpu" if by_name else cpu):
        assert set(batches.devices()) == {cpu}


@pytest.mark.parametrize(
    ("command", "asked", "expected"),
    [
        ("run", None, "cpu"),
        ("tune", None, "cpu"),
        ("run", "cuda", "cuda"),
        ("montecarlo", None, None),
        ("design", None, None),
    ],
)
def test_only_a_studys_command_opens_the_card(monkeypatch, command, asked, expected):
    environment = {"GEKF_CACHE": ""} | ({"JAX_PLATFORMS": asked} if asked else {})
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(sys, "argv", ["gekf", command])
    monkeypatch.setattr(app, "main", lambda: 0)
    monkeypatch.setattr(app, "gc", SimpleNamespace(set_threshold=max, freeze=list))
    with pytest.raises(SystemExit):
        app.run_and_exit()
    assert environment.get("JAX_PLATFORMS") == expected


def test_processes_on_one_host_each_take_their_own_card(monkeypatch, tmp_path):
    cards = [SimpleNamespace(platform="gpu", id=number) for number in range(2)]
    monkeypatch.setattr(jax, "local_devices", lambda: cards)
    monkeypatch.setattr(jax, "default_device", contextlib.nullcontext)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: None)
    hosts = ["a", "b", "a", "c", "b"]
    for _ in range(2):  # the second time all have arrived, as they have once they meet
        taken = []
        for index, host in enumerate(hosts):
            monkeypatch.setattr(cluster.socket, "gethostname", lambda host=host: host)
            with cluster.Cluster.join("a:1", len(hosts), index, tmp_path).own_card() as card:
                taken.append(card and card.id)
    assert taken == [0, 0, 1, None, 1]
