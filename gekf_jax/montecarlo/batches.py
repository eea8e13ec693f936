"""A trial's functions over a chunk of runs: `vmap` on each device, `shard_map` across them."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from gekf_jax.filtering.run import Result
from gekf_jax.ins.presets import InertialFilter
from gekf_jax.montecarlo import tally, trial
from gekf_jax.montecarlo.scoring import Score, score
from gekf_jax.montecarlo.timeline import Window
from gekf_jax.traces import kept

# On a CPU this many runs make the cost of each launch small. An accelerator wants all that fit.
_RUNS_PER_CPU, _MOST_RUNS_PER_ACCELERATOR = 128, 65_536
# For how many runs on each device the programs are compiled to find their memory.
_PROBE_RUNS = 256


def local_mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("runs",))


def free_bytes(mesh: Mesh) -> int | None:
    """The memory that each device has to spare, or None for a CPU."""
    if (device := mesh.devices.flat[0]).platform == "cpu":
        return None
    memory = device.memory_stats() or {}
    return memory.get("bytes_limit", 2**30) - memory.get("bytes_in_use", 0)


def chunk_size(mesh: Mesh, runs: int, limit: int | None, bytes_for: Callable[[int], int]) -> int:
    """A multiple of the device count that fits in memory and divides `runs` with little waste.

    `bytes_for` gives the memory that a chunk of some size takes on each device.
    """
    if limit is not None:
        each = max(1, limit // mesh.size)
    elif (free := free_bytes(mesh)) is None:
        each = _RUNS_PER_CPU
    else:
        probe = min(_PROBE_RUNS, math.ceil(runs / mesh.size))
        # Half is left for the results that wait to be fetched, and for fragmentation.
        fitting = free // 2 * probe // bytes_for(probe * mesh.size)
        each = max(1, min(fitting, _MOST_RUNS_PER_ACCELERATOR))
    chunks = math.ceil(runs / (each * mesh.size))
    return math.ceil(runs / chunks / mesh.size) * mesh.size


def compile_ahead(calls: Callable[[Callable], object]) -> list[Any]:
    """Compile the programs below that `calls` runs through its stand-in for `operator.call`.

    That gives only shapes. Each program compiles on a thread of its own while the next is traced.
    """
    jobs = []
    with ThreadPoolExecutor() as pool:

        def prepare(program: Any, mesh: Mesh, *arguments: Any) -> Any:
            lowered = program.lower(mesh, *arguments)
            jobs.append(pool.submit(lowered.compile))
            each = NamedSharding(mesh, PartitionSpec("runs"))
            return jax.tree.map(lambda shape: shape.update(sharding=each), lowered.out_info)

        calls(prepare)
    return [job.result() for job in jobs]


def peak_bytes(programs: list[Any]) -> int:
    """A bound on each device's memory: every program's results, and the most working memory."""
    uses = [program.memory_analysis() for program in programs]
    return sum(use.output_size_in_bytes for use in uses) + max(u.temp_size_in_bytes for u in uses)


def _over_runs(
    function: Callable, combine: Callable = lambda x: x, **compiler_options: Any
) -> Callable:
    """Turn f(*shared, *own, **static) into f(mesh, shared, own, **static), with `own` batched.

    `combine` acts on the results of each device's runs.
    """

    def mapped(mesh: Mesh, shared: tuple, own: tuple, stride: int | None = None) -> Any:
        static = {} if stride is None else {"stride": stride}
        on_device = jax.vmap(lambda s, o: function(*s, *o, **static), (None, 0))
        each = PartitionSpec("runs")
        specs = (PartitionSpec(), each)
        sharded = jax.shard_map(
            lambda *both: combine(on_device(*both)),
            mesh=mesh,
            in_specs=specs,
            out_specs=each,
            check_vma=False,
        )
        return kept(f"{function.__name__}-{stride}-{mesh.size}", sharded, shared, own)

    mapped.__name__ = function.__name__
    return jax.jit(mapped, static_argnames=("mesh", "stride"), compiler_options=compiler_options)


# These two run once for each chunk, so optimising them would cost more time than it saves.
initialise = _over_runs(trial.initialise, xla_backend_optimization_level=0)
start = _over_runs(trial.start, xla_backend_optimization_level=0)
filter_window = _over_runs(trial.filter_window)


def _sum_terms(results: tuple) -> tuple:
    ledger, terms, sizes = results
    return ledger, jax.tree.map(lambda term: term.sum(axis=0, keepdims=True), terms), sizes


# Each device adds up its own runs, so that none waits for another.
account = _over_runs(tally.account, _sum_terms)


@_over_runs
def simulate(true: trial.Hardware, window: Window, before: trial.Realisation) -> tuple:
    return trial.simulate(true, window, before)[:2]


@_over_runs
def score_window(
    filter: InertialFilter,
    navigator: trial.Navigator,
    window: Window,
    errors: trial.Errors,
    progress: Result,
) -> tuple[Score, Array]:
    """The score at the window's end; and the NIS, its degrees, the status and the failed step."""
    truth = trial.true_state(navigator, window, -1, errors, progress.belief.state)
    measured = [
        progress.totals[k] for k, sensor in navigator.sensors.items() if not sensor._assumed
    ]
    totals = sum(jnp.stack([total.nis, total.dof]) for total in measured)
    health = jnp.stack([progress.status, progress.failed_step])
    return score(filter.error, truth, progress.belief), jnp.concatenate([totals, health])
