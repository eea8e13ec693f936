"""A trial's functions over a chunk of runs: `vmap` on each device, `shard_map` across them."""

import contextlib
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from gekf_jax.filtering.run import Result
from gekf_jax.ins.presets import InertialFilter
from gekf_jax.montecarlo import trial
from gekf_jax.montecarlo.scoring import Score, score
from gekf_jax.montecarlo.timeline import Window
from gekf_jax.traces import kept

# On a CPU more runs than this fall out of the cache; an accelerator wants all that fit.
_RUNS_PER_CPU, _MOST_RUNS_PER_ACCELERATOR = 64, 16_384
_BYTES_PER_RUN = 200_000


def local_mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("runs",))


def chunk_size(mesh: Mesh, runs: int, limit: int | None = None) -> int:
    """A multiple of the device count that fits in memory and divides `runs` with little waste."""
    device = mesh.devices.flat[0]
    if limit is not None:
        each = max(1, limit // mesh.size)
    elif device.platform == "cpu":
        each = _RUNS_PER_CPU
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**30)
        each = max(1, min(memory // 2 // _BYTES_PER_RUN, _MOST_RUNS_PER_ACCELERATOR))
    chunks = math.ceil(runs / (each * mesh.size))
    return math.ceil(runs / chunks / mesh.size) * mesh.size


@contextlib.contextmanager
def compiling_ahead() -> Iterator[Callable]:
    """Yield a stand-in for `operator.call` on the programs below, which gives only shapes.

    Each program compiles on a thread of its own while the next one is traced.
    """
    with ThreadPoolExecutor() as pool:

        def prepare(program: Any, mesh: Mesh, *arguments: Any) -> Any:
            lowered = program.lower(mesh, *arguments)
            pool.submit(lowered.compile)  # the real call repeats any error
            each = NamedSharding(mesh, PartitionSpec("runs"))
            return jax.tree.map(lambda shape: shape.update(sharding=each), lowered.out_info)

        yield prepare


def _over_runs(function: Callable, **compiler_options: Any) -> Callable:
    """Turn f(*shared, *own, **static) into f(mesh, shared, own, **static), with `own` batched."""

    def mapped(mesh: Mesh, shared: tuple, own: tuple, stride: int | None = None) -> Any:
        static = {} if stride is None else {"stride": stride}
        on_device = jax.vmap(lambda s, o: function(*s, *o, **static), (None, 0))
        each = PartitionSpec("runs")
        specs = (PartitionSpec(), each)
        sharded = jax.shard_map(
            on_device, mesh=mesh, in_specs=specs, out_specs=each, check_vma=False
        )
        return kept(f"{function.__name__}-{stride}-{mesh.size}", sharded, shared, own)

    mapped.__name__ = function.__name__
    return jax.jit(mapped, static_argnames=("mesh", "stride"), compiler_options=compiler_options)


# These two run once for each chunk, so optimising them would cost more time than it saves.
initialise = _over_runs(trial.initialise, xla_backend_optimization_level=0)
start = _over_runs(trial.start, xla_backend_optimization_level=0)
filter_window = _over_runs(trial.filter_window)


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
    truth = trial.true_state(filter.frame, window, -1, errors, progress.belief.state)
    measured = [
        progress.totals[k] for k, sensor in navigator.sensors.items() if not sensor._assumed
    ]
    totals = sum(jnp.stack([total.nis, total.dof]) for total in measured)
    health = jnp.stack([progress.status, progress.failed_step])
    return score(filter.error, truth, progress.belief), jnp.concatenate([totals, health])
