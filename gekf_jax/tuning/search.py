"""The search for the optimum: a survey, then rounds of descent."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gekf_jax.checks import InputError
from gekf_jax.tuning import descent
from gekf_jax.tuning.loss import Curvature, Point
from gekf_jax.tuning.problem import Problem
from gekf_jax.tuning.results import Iteration

Z_95 = 1.96
# A coordinate is determined if its 95% interval reaches no further than this.
DETERMINED = math.log(2)
# Each round takes the curvature anew, and the layout of the logs too if that is out of date.
ROUNDS, _LBFGS_STEPS, _ADAM_STEPS = 8, 6, 40
_STALE = 0.2
# A round that gains less than this has ended well within the error bars.
_SETTLED = 0.1


class Search:
    """One problem's search. `loss` is that of its latest layout."""

    def __init__(self, problem: Problem, optimizer: str, report: Callable[[float], None]) -> None:
        self.history: list[Iteration] = []
        self._problem, self._optimizer, self._report = problem, optimizer, report
        self._began, self._random = time.perf_counter(), np.random.default_rng(0)
        self._laid_out_at = np.zeros(len(problem.space))
        self.loss = problem.loss(self._laid_out_at)

    def run(self) -> tuple[np.ndarray, Curvature, bool]:
        """The best coordinates, the curvature there, and whether they are an optimum."""
        with ThreadPoolExecutor(1) as pool:
            tape = self.loss.tracks[0].tape
            compiled = pool.submit(tape.compile_rewind, self._problem.space.origin)
            point = self._survey()
            curvature, converged = self.loss.curvature(point), False
            compiled.result()
        for number in range(ROUNDS):
            self._report(number)
            last, (point, converged) = point, self._descend(point, curvature)
            converged = converged or last.value - point.value < _SETTLED
            moved = np.abs(point.x - self._laid_out_at)
            stale = (moved > _STALE) & (moved**2 * np.diag(curvature.hessian) > Z_95**2)
            if stale.any() and number < ROUNDS - 2:
                point, converged = self._lay_out(point), False
            elif converged:
                flat = Z_95 * curvature.sigma() > DETERMINED
                found = descent.escape(self.loss, point, flat)
                point, converged = found, found is point
            if point is not last:
                curvature = self.loss.curvature(point)
            if converged:
                break
        return point.x, curvature, converged and self._is_near_optimum(point, curvature)

    def _is_near_optimum(self, point: Point, curvature: Curvature) -> bool:
        """A search also stops gaining when it is stuck. Then Newton's step is still a long one."""
        gradient = self.loss.gradient(point)
        step = np.linalg.solve(curvature.hessian, gradient)
        return bool((np.abs(step) < Z_95 * curvature.sigma()).all())

    def _survey(self) -> Point:
        point = self.loss.at(self._laid_out_at)
        self._record(point)
        # Poor settings may have given a poor alignment, and that a poor survey.
        for _ in range(2):
            last, point = point, descent.survey(self.loss, point)
            if point is last:
                break
            point = self._lay_out(point)
            self._record(point)
        if not np.isfinite(point.value):
            raise InputError(
                "The filter fails on this log, or the objective is not finite, with any noise: "
                "run it once with these settings and see to its warnings."
            )
        return point

    def _lay_out(self, point: Point) -> Point:
        loss = self._problem.loss(point.x)
        if not np.isfinite((anew := loss.at(point.x)).value):
            return point
        self.loss, self._laid_out_at = loss, point.x
        return anew

    def _descend(self, point: Point, curvature: Curvature) -> tuple[Point, bool]:
        if self._optimizer == "adam":
            return descent.adam(self.loss, point, _ADAM_STEPS, self._record, self._random), False
        return descent.lbfgs(self.loss, point, curvature.hessian, _LBFGS_STEPS, self._record)

    def _record(self, point: Point) -> None:
        effort, seconds = self._problem.effort, time.perf_counter() - self._began
        self.history.append(Iteration(point.value, effort.runs, effort.gradients, seconds))
