import subprocess
import sys

import pytest

from gekf_jax.checks import InputError
from gekf_jax.cli import app, console, options


@pytest.fixture
def run(monkeypatch, capsys):
    """Run `gekf` with one more command, `probe`, which does `action`."""

    def run(action, *arguments):
        def probe(filter: options.Filter = "gekf"):
            action()

        extended = build_app()
        extended.command()(probe)
        monkeypatch.setattr(app, "build_app", lambda: extended)
        return app.main(["probe", *arguments]), *capsys.readouterr()

    build_app = app.build_app
    return run


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (InputError("a.csv, line 3: [bad] \x1b[2J"), 2, "error: a.csv, line 3: [bad] ?[2J"),
        (OSError(28, "No space left on device", "out/a.csv"), 2, "error: out/a.csv: No space"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_a_failure_is_one_line_and_an_exit_code(run, error, code, message):
    def fail():
        raise error

    exit_code, out, err = run(fail)
    assert (exit_code, out) == (code, "")
    assert err.startswith(message)
    assert len(err.strip().splitlines()) == bool(message)


def test_a_wrong_option_lists_the_choices(run):
    code, _, err = run(pytest.fail, "--filter", "ukf")
    assert code == 2
    assert "mekf-reset" in err


def test_only_results_go_to_standard_output(run):
    def work():
        with console.progress("Working") as report:
            report(1, 2)
        console.warn("careful")
        console.table(["file", "error"], [["[red]a.csv", 1.23456]])

    code, out, err = run(work)
    assert code == 0
    assert out.splitlines()[-1].split() == ["[red]a.csv", "1.235"]
    assert err == "Working ...\nwarning: careful\n"


def test_start_up_turns_on_float64_and_leaves_the_heavy_work_for_later():
    script = """
import runpy, sys, jax
sys.argv = ["gekf", "--help"]
try:
    runpy.run_module("gekf_jax", run_name="__main__")
except SystemExit as stop:
    assert stop.code == 0
assert jax.config.jax_enable_x64
assert not {"matplotlib", "polars"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # refused once the backend has started
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Usage: gekf" in done.stdout
