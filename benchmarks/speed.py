"""Steps a second on one core, or one accelerator, with all contenders taking turns.

A step is one prediction and one position update, in float64.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from concurrent.futures import Executor

import jax
import numpy as np

import gekf_jax as gekf
from benchmarks import peers
from benchmarks.problem import Problem, problem
from gekf_jax.paper.closed_forms_filters import gekf_linearization, mekf_linearization

FILTERS = [(name, frame) for name in ("gekf", "mekf") for frame in ("ecef", "ned")]
BATCHES = (1, 4, 16, 64, 256, 1024, 4096)
CLOSED_FORMS = {"gekf": gekf_linearization, "mekf": mekf_linearization}
STEPS_PER_TURN = 64_000
# A short turn meets more of the machine's drift, so those within this time come more often.
QUICK_SECONDS, QUICK_TURNS_PER_ROUND = 0.7, 4


@dataclasses.dataclass
class Entry:
    case: str
    contender: str
    steps: int
    call: Callable[[], object] | None
    compile_seconds: float | None = None
    megabytes: float | None = None
    speeds: list[float] = dataclasses.field(default_factory=list)


def ours(task: Problem, name: str, frame: str, due=None, save=None, linearization=None, **options):
    setup = task.scenario
    how = {"linearization": linearization} if linearization else {}
    start = gekf.ins_filter(name, frame, setup.imu).start(*task.start, setup.start_sigma)

    def filter(noise, logs):
        keys = ("gyro_noise", "accel_noise", "gyro_bias_walk", "accel_bias_walk")
        imu = dataclasses.replace(setup.imu, **dict(zip(keys, noise, strict=True)))
        aid = gekf.Aid(gekf.GnssPosition(), logs.fixes, setup.gnss.position_sigma, due=due)
        schedule = gekf.Schedule(np.full(len(logs.fixes), task.dt), logs.inputs, {"gnss": aid})
        chosen = gekf.ins_filter(name, frame, imu, gravity=setup.gravity, **how)
        result = gekf.run(chosen, start, schedule, save=save, **options)
        return result.saved if save else (result.log_likelihood, result.status)

    return filter


def compiled(case: str, contender: str, steps: int, function, *arguments) -> Entry:
    arguments, began = jax.device_put(arguments), time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    seconds, memory = time.perf_counter() - began, program.memory_analysis().temp_size_in_bytes
    return Entry(case, contender, steps, lambda: program(*arguments), seconds, memory / 1e6)


def batched(case: str, contender: str, task: Problem, runs: int, function) -> Entry:
    logs, steps = task.batch(runs), runs * task.logs.fixes.shape[1]
    arguments = peers.as_arrays(logs) if contender == "dynamax" else (logs,)
    mapped = jax.vmap(function, (None, *[0] * len(arguments)))
    return compiled(case, contender, steps, mapped, peers.densities(task), *arguments)


def batch_problem(runs: int) -> Problem:
    return problem(int(np.clip(STEPS_PER_TURN // runs, 50, 18_000)))


@functools.cache
def dynamax_entries() -> list[Entry]:
    jax.config.update("jax_enable_x64", True)
    whole = problem(18_000)
    filter = peers.dynamax_filter(whole)
    arguments = peers.densities(whole), *peers.as_arrays(whole.first_run())
    found = [
        compiled("single", "dynamax", 18_000, filter, *arguments),
        compiled("gradient", "dynamax", 18_000, jax.value_and_grad(filter), *arguments),
    ]
    for runs in BATCHES:
        task = batch_problem(runs)
        found.append(batched(f"batch {runs}", "dynamax", task, runs, peers.dynamax_filter(task)))
    return found


def _describe_dynamax() -> list[Entry]:
    return [dataclasses.replace(entry, call=None) for entry in dynamax_entries()]


def _run_dynamax(index: int) -> None:
    jax.block_until_ready(dynamax_entries()[index].call())


def entries(plain: Executor):
    """`plain` is a process on the same core without our XLA options, which may not suit dynamax."""
    for index, entry in enumerate(plain.submit(_describe_dynamax).result()):
        yield dataclasses.replace(
            entry, call=lambda i=index: plain.submit(_run_dynamax, i).result()
        )
    for entry in dynamax_entries():
        yield dataclasses.replace(entry, contender="dynamax, our options")
    whole = problem(18_000)
    noise, logs = peers.densities(whole), whole.first_run()
    loop, arrays = peers.numpy_filter(whole), [np.asarray(a)[:2000] for a in peers.as_arrays(logs)]
    yield Entry("single", "NumPy loop", 2000, lambda: loop(*arrays))
    yield Entry("single", "python-ins", 100, peers.pyins_filter(problem(100, gravity="normal")))
    for runs in BATCHES:
        task = batch_problem(runs)
        for name, frame in FILTERS if runs == 64 else FILTERS[:1]:
            yield batched(f"batch {runs}", f"{name} {frame}", task, runs, ours(task, name, frame))
    for name, frame in FILTERS:
        who, function = f"{name} {frame}", ours(whole, name, frame)
        yield compiled("single", who, 18_000, function, noise, logs)
        gradient = jax.value_and_grad(function, has_aux=True)
        yield compiled("gradient", who, 18_000, gradient, noise, logs)
        task = problem(1000)
        closed = ours(task, name, frame, linearization=CLOSED_FORMS[name])
        yield batched("closed forms", who, task, 64, closed)
        task = problem(1000, rate=100)
        sparse = ours(task, name, frame, due=np.arange(1000) % 100 == 99, covariance_every=10)
        yield batched("1 Hz fixes", who, task, 64, sparse)
        yield whole_monte_carlo(name, frame)


def whole_monte_carlo(name: str, frame: str) -> Entry:
    """From the scenario to the statistics: the truth, the noise, the filter and 180 scores."""

    def study():
        return gekf.monte_carlo(gekf.scenario("paper"), name, frame=frame, runs=128).runs

    began = time.perf_counter()
    gekf.monte_carlo(dataclasses.replace(gekf.scenario("paper"), duration=300), name, frame=frame)
    return Entry("monte carlo", f"{name} {frame}", 128 * 18_000, study, time.perf_counter() - began)


def accuracy() -> dict[str, float]:
    """Each contender's RMS position error (m) on the same draws. They must agree within 10%."""
    task, errors = problem(3000), {}
    noise, logs = peers.densities(task), task.first_run()
    arrays = jax.device_get(peers.as_arrays(logs))
    for name, frame in FILTERS:
        function = ours(task, name, frame, save=lambda belief, _: belief.state.position_ecef)
        errors[f"{name} {frame}"] = task.position_error(jax.jit(function)(noise, logs))
    dynamax = jax.jit(peers.dynamax_filter(task, ["filtered_means"]))
    errors["dynamax"] = task.position_error(dynamax(noise, *arrays))
    errors["NumPy loop"] = task.position_error(peers.numpy_filter(task)(*arrays))
    normal = problem(3000, gravity="normal")
    errors["python-ins"] = normal.position_error(peers.pyins_filter(normal)())
    if not max(errors.values()) < 1.1 * min(errors.values()):
        raise SystemExit(f"The contenders do not reach the same accuracy: {errors}")
    return errors


def measure(rounds: int, plain: Executor) -> dict:
    errors, field = accuracy(), list(entries(plain))
    for turn in range(rounds * QUICK_TURNS_PER_ROUND):
        for entry in field:
            if turn % QUICK_TURNS_PER_ROUND and entry.steps > max(entry.speeds) * QUICK_SECONDS:
                continue
            began = time.perf_counter()
            jax.block_until_ready(entry.call())
            entry.speeds.append(entry.steps / (time.perf_counter() - began))
    rows = [{key: value for key, value in vars(entry).items() if key != "call"} for entry in field]
    return {"device": jax.devices()[0].device_kind, "position_error_m": errors, "entries": rows}
