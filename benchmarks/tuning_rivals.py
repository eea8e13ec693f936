"""L-BFGS through the filter against Nelder-Mead and random search.

    python -m benchmarks.tuning_rivals [RUNS]

All three minimise the same compiled loss of 11 parameters from noise 3 times too large, until they
are within half a nat of the optimum (one standard error) or have used RUNS runs of the filter.
"""

import contextlib
import sys
import time
from collections.abc import Callable

import numpy as np
import scipy.optimize

from benchmarks.tuning_coverage import TRUTH, recording, wrong_by
from gekf_jax.runtime import setup
from gekf_jax.tuning import OutageLikelihood, descent
from gekf_jax.tuning.loss import Effort, Loss, Point
from gekf_jax.tuning.parameters import Space
from gekf_jax.tuning.problem import Problem
from gekf_jax.tuning.programs import Method

Watch = Callable[[Point], float]


def lbfgs(loss: Loss, watch: Watch) -> None:
    point, converged = loss.at(np.zeros(len(loss.space))), False
    for _ in range(12):
        if not converged:
            point, converged = descent.lbfgs(loss, point, loss.curvature(point).hessian, 6, watch)


def nelder_mead(loss: Loss, watch: Watch) -> None:
    """With the coefficients for many dimensions, restarted whenever the simplex collapses."""
    x = np.zeros(len(loss.space))
    while True:
        options = {"adaptive": True, "initial_simplex": x + np.eye(len(x) + 1, len(x))}
        found = scipy.optimize.minimize(
            lambda x: watch(loss.at(x)), x, method="Nelder-Mead", options=options
        )
        x = found.x


def random_search(loss: Loss, watch: Watch) -> None:
    """Gaussian steps from the best point so far, sized by the one-fifth success rule."""
    random, best, size = np.random.default_rng(0), loss.at(np.zeros(len(loss.space))), 0.5
    while True:
        trial = loss.at(best.x + size * random.standard_normal(len(best.x)))
        better = watch(trial) < best.value
        best, size = (trial, size * 1.5) if better else (best, size * 1.5**-0.25)


class Finished(Exception):
    pass


def race(search: Callable, loss: Loss, goal: float, most_runs: int) -> tuple[Effort, float, float]:
    """The effort and the CPU seconds spent, and the least loss seen."""
    loss, seen, began = Loss(loss.tracks, loss.space), [np.inf], time.process_time()

    def watch(point: Point) -> float:
        seen.append(point.value)
        if point.value <= goal or loss.effort.runs >= most_runs:
            raise Finished
        return point.value

    with contextlib.suppress(Finished):
        search(loss, watch)
    return loss.effort, time.process_time() - began, min(seen)


def main(most_runs: int) -> None:
    space = Space(wrong_by(3), list(TRUTH))
    problem = Problem([recording(0)], [OutageLikelihood()], space, Method(), None)
    loss = problem.loss(np.zeros(len(space)))
    optimum = race(lbfgs, loss, -np.inf, most_runs)[2]  # which also compiles everything
    print(f"{'':14}{'runs':>6}{'gradients':>11}{'seconds':>9}{'above optimum':>15}")
    for search in (lbfgs, nelder_mead, random_search):
        effort, seconds, least = race(search, loss, optimum + 0.5, most_runs)
        print(
            f"{search.__name__:14}{effort.runs:6.0f}{effort.gradients:11.0f}{seconds:9.1f}"
            f"{least - optimum:15.2f}",
            flush=True,
        )


if __name__ == "__main__":
    setup()
    main(int(sys.argv[1]) if sys.argv[1:] else 1500)
