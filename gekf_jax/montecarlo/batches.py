"""A trial's functions over a batch of runs, and the devices that take a batch each."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from gekf_jax.accel.traces import kept
from gekf_jax.devices import chosen_device, current_device
from gekf_jax.filtering.run import Result
from gekf_jax.montecarlo import tally, trial
from gekf_jax.montecarlo.scoring import Score, score
from gekf_jax.montecarlo.timeline import Window
from gekf_jax.navigator.navigator import Navigator
from gekf_jax.runtime import JaxThreads
from gekf_jax.sensors.capabilities import Assumption
from gekf_jax.simulation.hardware import TrueErrors

# On a CPU this many runs make the cost of each launch small.
_RUNS_PER_CPU = 128
# On an H100, twice as many made a float64 study 11% slower, and a mixed one only 9% faster.
_MOST_RUNS_PER_ACCELERATOR = 32_768
# For how many runs the programs are compiled to find their memory.
_PROBE_RUNS = 256


def devices() -> list[Any]:
    """The device of each batch in a chunk.

    Every GPU takes one, unless the caller has chosen a device. One CPU device stands for them all,
    so that each program compiles once. What different threads launch on it runs side by side.
    """
    device = current_device()
    if device.platform == "cpu":
        return [device] * jax.local_device_count("cpu")
    if chosen_device() is not None:
        return [device]
    return jax.local_devices()


@contextlib.contextmanager
def side_by_side(count: int) -> Iterator[Callable]:
    """A `map` over `count` items, which gives each position a thread of its own."""
    with contextlib.ExitStack() as stack:
        threads = [stack.enter_context(JaxThreads(1)) for _ in range(count - 1)]

        def each(function: Callable, items: Sequence) -> list:
            others = zip(threads, items[1:], strict=True)
            jobs = [thread.submit(function, item) for thread, item in others]
            return [function(items[0]), *(job.result() for job in jobs)]

        yield each


def placed(tree: PyTree, device: Any) -> PyTree:
    """On the device. A benchmark may compile for one that is not there, with shapes alone."""
    if device.platform == "cpu" or device in jax.local_devices():
        return jax.device_put(tree, device)
    return _on(device, jax.eval_shape(lambda: tree))


def _on(device: Any, shapes: PyTree) -> PyTree:
    sharding = jax.sharding.make_single_device_sharding(device)
    return jax.tree.map(lambda shape: shape.update(sharding=sharding), shapes)


def free_bytes(device: Any) -> int | None:
    """The memory that a device has to spare, or None for a CPU."""
    if device.platform == "cpu":
        return None
    memory = device.memory_stats() or {}
    return memory.get("bytes_limit", 2**30) - memory.get("bytes_in_use", 0)


def batch_size(
    devices: Sequence[Any], runs: int, limit: int | None, bytes_for: Callable[[int], int]
) -> int:
    """How many runs each device takes at once: they fit in memory, and divide `runs` evenly.

    `limit` is the most for all devices together. `bytes_for` gives the memory of a batch.
    """
    count = len(devices)
    free = free_bytes(devices[0])
    if limit is not None:
        most = max(1, limit // count)
    elif free is None:
        most = _RUNS_PER_CPU
    else:
        probe = min(_PROBE_RUNS, math.ceil(runs / count))
        # Half is left for the results that wait to be fetched, and for fragmentation.
        most = max(1, min(free // 2 * probe // bytes_for(probe), _MOST_RUNS_PER_ACCELERATOR))
    chunks = math.ceil(runs / (most * count))
    return math.ceil(runs / chunks / count)


def compile_ahead(device: Any, calls: Callable[[Callable], object]) -> list[Any]:
    """Compile the programs below that `calls` runs through its stand-in for `operator.call`.

    That gives only shapes. Each program compiles on a thread of its own while the next is traced.
    """
    jobs = []
    with ThreadPoolExecutor() as pool:

        def prepare(program: Any, *arguments: Any) -> Any:
            lowered = program.lower(*arguments)
            jobs.append(pool.submit(lowered.compile))
            return _on(device, lowered.out_info)

        calls(prepare)
    return [job.result() for job in jobs]


def peak_bytes(programs: list[Any]) -> int:
    """A bound on a device's memory: every program's results, and the most working memory."""
    uses = [program.memory_analysis() for program in programs]
    return sum(use.output_size_in_bytes for use in uses) + max(u.temp_size_in_bytes for u in uses)


def _over_runs(
    function: Callable, combine: Callable = lambda x: x, **compiler_options: Any
) -> Callable:
    """Turn f(*shared, *own, **static) into f(shared, own, **static), with `own` batched.

    `combine` acts on the batch's results.
    """

    def mapped(shared: tuple, own: tuple, stride: int | None = None) -> Any:
        static = {} if stride is None else {"stride": stride}
        batched = jax.vmap(lambda s, o: function(*s, *o, **static), (None, 0))
        name = f"{function.__name__}-{stride}"
        return kept(name, lambda *both: combine(batched(*both)), shared, own)

    mapped.__name__ = function.__name__
    return jax.jit(mapped, static_argnames="stride", compiler_options=compiler_options)


# These two run once for each chunk, so optimising them would cost more time than it saves.
initialise = _over_runs(trial.initialise, xla_backend_optimization_level=0)
start = _over_runs(trial.start, xla_backend_optimization_level=0)
filter_window = _over_runs(trial.filter_window)
watch_window = _over_runs(trial.watch_window)


def _sum_terms(accounts: tally.Account) -> tally.Account:
    return accounts._replace(terms=jax.tree.map(lambda term: term.sum(axis=0), accounts.terms))


account = _over_runs(tally.account, _sum_terms)


@_over_runs
def simulate(world: trial.World, window: Window, before: trial.Realisation) -> tuple:
    return trial.simulate(world, window, before)[:2]


@_over_runs
def score_window(
    navigator: Navigator,
    window: Window,
    errors: TrueErrors,
    progress: Result,
) -> tuple[Score, Array]:
    """The score at the window's end; and the NIS, its degrees, the status and the failed step."""
    truth = trial.true_state(navigator, window, -1, errors, progress.belief.state)
    sensors = navigator.sensors(window.aids).items()
    measured = [progress.totals[k] for k, sensor in sensors if not isinstance(sensor, Assumption)]
    totals = sum(jnp.stack([total.nis, total.dof]) for total in measured)
    health = jnp.stack([progress.status, progress.failed_step])
    return score(navigator.filter, truth, progress.belief), jnp.concatenate([totals, health])
