"""The public API is a promise. `python tests/api/test_public.py` adds new names to public.txt."""

import dataclasses
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path
from types import FunctionType

import typer

from gekf_jax.cli.app import build_app

PINNED = Path(__file__).with_name("public.txt")
TOPICS = (
    "geometry",
    "ins",
    "sensors",
    "simulation",
    "metrics",
    "navigation",
    "tuning",
    "audit",
    "export",
    "paper",
    "logs",
    "report",
)
MODULES = ("gekf_jax", *(f"gekf_jax.{topic}" for topic in TOPICS))
# Users are handed these and read them, but never build them.
RETURNED = (
    "filtering.run.Result",
    "filtering.run.Totals",
    "filtering.steps.Innovation",
    "ins.state.NavState",
    "ins.presets.InertialFilter",
    "metrics.consistency.Consistency",
    "montecarlo.replay.Replay",
    "montecarlo.statistics.MonteCarloResult",
    "montecarlo.statistics.FilterStatistics",
    "montecarlo.statistics.BlockStatistics",
    "montecarlo.statistics.Estimate",
    "montecarlo.statistics.NotableRun",
    "montecarlo.statistics.OutageStatistics",
    "montecarlo.verdicts.Compliance",
    "montecarlo.verdicts.RunErrors",
    "montecarlo.linear.analysis.CovarianceAnalysis",
    "metrics.percentiles.Percentile",
    "simulation.motion.Departure",
    "simulation.runs.Simulation",
    "montecarlo.simulator.SimulatedRun",
    "sensors.capabilities.Rest",
    "navigation.live.LiveEstimate",
    "navigation.solution.Solution",
    "navigation.solution.AidHistory",
    "navigation.solution.Finding",
    "navigation.solution.OutageScore",
    "navigation.scoring.Comparison",
    "navigation.alignment.Stretch",
    "navigation.layout.PreparedLog",
    *(
        f"navigation.settings.{table}Settings"
        for table in ("Gnss", "Start", "Vehicle", "Standstill", "Odometer", "Barometer", "Heading")
    ),
    "filtering.gate.Gate",
    "simulation.perfect.Truth",
    "simulation.constellation.Pseudoranges",
    "tuning.allan.AllanAnalysis",
    "tuning.allan.AllanFit",
    "tuning.allan.AllanTerm",
    "montecarlo.budget.Sensitivity",
    "tuning.objectives.Estimates",
    "tuning.results.Innovations",
    "tuning.results.Iteration",
    "audit.results.Timing",
    "tuning.results.Tuning",
    "tuning.results.Assessment",
    "tuning.objectives.Trace",
    "tuning.objectives.Residuals",
    "tuning.results.Fitted",
    "montecarlo.budget.ErrorBudget",
    "audit.conventions.Motion",
    "audit.effects.Ranking",
    "audit.effects.Difference",
    "audit.results.Audit",
    "audit.results.BlockAudit",
    "tables.Tabular",
)
# Members that only the library's own layers use, as docs/api.md says.
PLUMBING = {
    "advance",
    "apply",
    "check",
    "cost",
    "adopting",
    "displays",
    "indices",
    "initial_memory",
    "memory",
    "needs_reference",
    "of",
    "other_roles",
    "per_axis",
    "residuals",
    "roles_read",
    "rows",
    "symmetrized",
    "available",
    "files",
    "fix_times",
    "limits",
    "readings",
    "regular",
    "tables",
    "unit_of",
}
OWN = {"gekf_jax.Settings": {"aids"}, "gekf_jax.Sensor": {"aids"}, "Solution": {"sensors"}}
# Of these, only the named members are public.
PARTLY = {"PreparedLog": {"epoch", "time", "steps"}, "Stretch": {"first", "stop", "start"}}
PARTLY["gekf_jax.Navigator"] = {
    "settings",
    "start",
    "filter",
    "frame",
    "precision",
    "init",
    "advance",
}


def exported():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def parameters(path, function):
    """A line for each, so that adding an optional one changes no line that exists."""
    required = []
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        by_name = parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD)
        default = parameter.default
        plain = isinstance(default, str | int | float | None)
        yield f"{path}({'*' if by_name else place}: {parameter.name}{f' = {default!r}' * plain})"
        if default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD:
            required.append(parameter.name)
    yield f"{path} needs ({', '.join(required)})"


def members(path, cls):
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    names = {field.name for field in fields}
    is_table = path.startswith("gekf_jax.sensors.") or re.fullmatch(r"\w+Settings", path)
    is_table = is_table and cls.__module__ != "gekf_jax.sensors.capabilities"
    public = names if is_table else (names | vars(cls).keys()) - PLUMBING - OWN.get(path, set())
    for name in sorted(PARTLY.get(path, public)):
        if not name.startswith(("_", "model_")):
            yield f"{path}.{name}"
            member = vars(cls).get(name)
            if inspect.isfunction(function := getattr(member, "__func__", member)):
                yield from parameters(f"{path}.{name}", function)


def api():
    seen = set()
    for path, value in exported():
        yield path
        if value in seen:
            continue
        seen.add(value)
        if inspect.isclass(value):
            yield from members(path, value)
        if (
            inspect.isfunction(value)
            or dataclasses.is_dataclass(value)
            or hasattr(value, "model_fields")
        ):
            yield from parameters(path, value)
    for name, value in returned():
        yield from members(name, value)
    for name, command in typer.main.get_command(build_app()).commands.items():
        for option in command.params:
            yield f"gekf {name} {option.opts[0]} = {option.default}"


def test_nothing_public_has_changed_and_everything_public_is_pinned():
    pinned, present = set(PINNED.read_text(encoding="utf-8").splitlines()), set(api())
    assert sorted(pinned - present) == [], "these were promised"
    assert sorted(present - pinned) == [], "these are new: pin them, or make them private"


def returned():
    for path in RETURNED:
        module, _, name = path.rpartition(".")
        yield name, getattr(importlib.import_module(f"gekf_jax.{module}"), name)


def public_members(path, cls):
    """The names of the pinned methods and properties."""
    names = (line.removeprefix(f"{path}.") for line in members(path, cls))
    kinds = (FunctionType, classmethod, staticmethod, property)
    return [name for name in names if isinstance(vars(cls).get(name), kinds)]


def declared_doc(field):
    """A setting is described where it is declared."""
    return getattr(field.metadata.get("setting"), "doc", "") or field.metadata.get("doc")


def unexplained(value):
    """The arguments or fields that have no entry in the docstring, and that it does not name."""
    if not (text := inspect.getdoc(value)):
        return ["a docstring"]
    if inspect.isclass(value):
        text = "\n".join(base.__doc__ or "" for base in value.__mro__)
    if hasattr(value, "model_fields"):
        names = []  # the keys of a settings file, which docs/configuration.md describes
    elif dataclasses.is_dataclass(value):
        names = [f.name for f in dataclasses.fields(value) if not declared_doc(f)]
    elif inspect.isclass(value):
        names = getattr(value, "_fields", ())
    else:
        names = set(inspect.signature(value).parameters) - {"self", "cls"}
    entries = set(re.findall(r"^ +\**(\w+): \S", text, re.M) + re.findall(r"`\**(\w+)`", text))
    return sorted(name for name in names if name not in entries and not name.startswith("_"))


def undocumented():
    paths = {value: path for path, value in [*returned(), *exported()]}
    for value, path in paths.items():
        parts = {} if path in ("PreparedLog", "Stretch") else {path: value}
        for name in public_members(path, value) if inspect.isclass(value) else ():
            if callable(member := getattr(value, name)):
                parts[f"{path}.{name}"] = member
        for name, part in parts.items():
            if missing := unexplained(part):
                yield name, part, missing


def test_every_public_function_class_and_method_documents_each_argument():
    assert {name: missing for name, _, missing in undocumented()} == {}


def test_an_argument_that_is_only_alluded_to_counts_as_undocumented():
    def example(rate, time, sigma):
        """Sample at this rate until `time`.

        Args:
            sigma: m.
        """

    assert unexplained(example) == ["rate"]


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    program = """
import os, sys
import jax
before = dict(jax.config.values), dict(os.environ)
import gekf_jax
gekf_jax.simulation.Scenario, gekf_jax.navigate, gekf_jax.tune, gekf_jax.audit_jacobian
assert all(jax.config.values[key] == value for key, value in before[0].items())
assert dict(os.environ) == before[1]
heavy = {"typer", "rich", "pydantic", "polars", "pandas", "matplotlib", "plotly", "jinja2"}
assert not heavy & sys.modules.keys(), heavy & sys.modules.keys()
gekf_jax.setup(cores=3)  # which fails once JAX has made an array
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)


if __name__ == "__main__":
    kept = PINNED.read_text(encoding="utf-8").splitlines() if PINNED.exists() else []
    PINNED.write_text("\n".join(sorted({*kept, *api()})) + "\n", encoding="utf-8")
