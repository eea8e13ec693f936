"""The loosest sensors that meet a scenario's requirements: by gradient, checked by Monte Carlo."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gekf_jax.checks import InputError
from gekf_jax.devices import on_cpu
from gekf_jax.metrics.percentiles import ranks, runs_to_decide
from gekf_jax.montecarlo.campaign import Campaign
from gekf_jax.montecarlo.linear.loosest import Evaluation, Key, Problem, keys_to_vary
from gekf_jax.montecarlo.statistics import MonteCarloResult
from gekf_jax.montecarlo.timeline import Timeline
from gekf_jax.montecarlo.verdicts import Compliance
from gekf_jax.navigator.settings import Settings
from gekf_jax.runtime import JaxThreads
from gekf_jax.simulation import Requirement, Scenario
from gekf_jax.simulation.requirements import QUANTITIES

_MOST_ROUNDS = 6
# A round aims the upper end of the interval at this share of the limit. A design that passes is
# loosened again if every requirement's is below the second share.
_AIM = 0.98
_NEAR_ENOUGH = 0.92
# The factors on each key at which the report shows the requirements.
TRADE_FACTORS = (1 / 3, 1.0, 3.0)
# Stops are judged from this much of the log on either side, s.
_MARGIN = 2.0


class Round(NamedTuple):
    """One design, what the analysis says of it, and what a study does."""

    x: NDArray
    values: list[NDArray]
    analysis: Evaluation
    study: MonteCarloResult

    @property
    def verdicts(self) -> tuple[Compliance, ...]:
        return next(iter(self.study.filters.values())).requirements

    @property
    def passes(self) -> bool:
        return all(one.verdict == "pass" for one in self.verdicts)

    @property
    def reach(self) -> NDArray:
        """The upper end of each requirement's interval, over its limit."""
        return np.array([one.upper / one.requirement.below for one in self.verdicts])


@dataclasses.dataclass(frozen=True)
class Design:
    """The `chosen` round is the loosest that passed, or else the nearest to passing.

    Attributes:
        scenario: the whole one, with the chosen values.
        navigator: what its navigator believes.
        time: of the analysis's steps, s.
        trades: for each key, the analysis at `TRADE_FACTORS` times its value; none if none passed.
        at_limit: the keys that are as loose as the search goes.
        is_tightest: whether all keys are as tight as the search goes.
    """

    scenario: Scenario
    navigator: bool | Settings
    keys: list[Key]
    rounds: list[Round]
    chosen: Round
    time: NDArray
    trades: list[list[Evaluation]]
    at_limit: list[str]
    is_tightest: bool


def design(
    scenario: Scenario,
    costs: Mapping[str, float],
    settings: Settings | None,
    runs: int,
    seed: int,
    say: Callable[[Round], object],
) -> Design:
    """Vary the keys of `costs`. Every round studies the same `runs`, and `say` is told of it."""
    if not scenario.requirements:
        raise InputError(
            f"{scenario.name} has no requirement to design for. Add a [[requirements]] table with "
            'its quantity, when, percentile and below, such as "horizontal", "outages", 95, "2 m".'
        )
    limits = np.array([one.below for one in scenario.requirements])
    aims = limits * [_margin(one, runs) for one in scenario.requirements]
    keys = keys_to_vary(scenario, costs)
    short = _until_last_requirement(scenario)
    timelines: dict[tuple, Timeline] = {}
    problem = Problem(short, settings, keys, timelines)

    def campaign_of(point: Scenario) -> Campaign:
        navigator = problem.navigator(point)
        return Campaign.of(point, "gekf", "ecef", seed, navigator=navigator, timelines=timelines)

    rounds: list[Round] = []
    with JaxThreads(1) as thread:
        compiling = thread.submit(campaign_of(short).prepare, runs)
        with on_cpu():
            floor = problem.evaluate(problem.lowest).values
        x = np.zeros(len(keys))
        while len(rounds) < _MOST_ROUNDS:
            is_out_of_reach = np.any(floor > (aims if rounds else limits))
            with on_cpu():
                if is_out_of_reach:
                    x = problem.lowest
                else:
                    # Close to the floor, the keys would fall without end to gain anything.
                    x = problem.solve(np.maximum(aims, floor / _AIM), x)
                analysis = problem.evaluate(x)
            values = [key.rounded_down(own) for key, own in zip(keys, x, strict=True)]
            compiling.result()
            rounds.append(
                Round(x, values, analysis, campaign_of(problem.scenario(values)).run(runs))
            )
            say(rounds[-1])
            if _is_settled(rounds[-1], problem):
                break
            aims = _next_aims(rounds)
    with on_cpu():
        return _conclude(scenario, problem, rounds)


def _margin(requirement: Requirement, runs: int) -> float:
    """The share of the limit at which a Gaussian error's interval would just clear it."""
    from scipy.special import chdtri  # slow to import

    _, upper = ranks(runs, requirement.percentile)
    if upper > runs:
        raise InputError(
            f"{runs} runs cannot show the {requirement}. Give --runs "
            f"{runs_to_decide(1, 1, requirement.percentile)} or more."
        )
    axes = QUANTITIES[requirement.quantity].axes
    tails = [1 - requirement.percentile / 100, 1 - upper / (runs + 1)]
    at_percentile, at_upper = chdtri(axes.stop - axes.start, tails)
    return _AIM * math.sqrt(at_percentile / at_upper)


def _until_last_requirement(scenario: Scenario) -> Scenario:
    """What comes later changes no verdict."""
    last = max(steps[-1] for steps in Timeline(scenario, "ecef").required) / scenario.imu_rate
    return dataclasses.replace(scenario, duration=min(last + _MARGIN, scenario.end_time))


def _is_settled(latest: Round, problem: Problem) -> bool:
    if latest.passes:
        return latest.reach.max() > _NEAR_ENOUGH or np.allclose(latest.x, problem.highest)
    return np.allclose(latest.x, problem.lowest)


def _next_aims(rounds: list[Round]) -> NDArray:
    """For each requirement, the analysis's percentile at which a study should just pass.

    That is interpolated between a round that fell short of the aim and one that went beyond it.
    Until there are both, the study is taken to stay in proportion to the analysis.
    """
    analysed = np.log([one.analysis.values for one in rounds]).T
    misses = np.log(np.clip([one.reach / _AIM for one in rounds], 0.1, 10)).T
    aims = []
    for values, miss in zip(analysed, misses, strict=True):
        if miss.min() < 0 < miss.max():
            inside = np.where(miss < 0, miss, -np.inf).argmax()
            beyond = np.where(miss > 0, miss, np.inf).argmin()
            aims.append(np.interp(0, miss[[inside, beyond]], values[[inside, beyond]]))
        else:
            aims.append(values[-1] - miss[-1])
    return np.exp(aims)


def _conclude(scenario: Scenario, problem: Problem, rounds: list[Round]) -> Design:
    keys = list(problem.keys)
    passing = [one for one in rounds if one.passes]
    trades = []
    if passing:
        chosen = max(passing, key=lambda one: one.x @ [key.cost for key in keys])
        for direction in np.eye(len(keys)):
            trades.append(
                [problem.evaluate(chosen.x + direction * math.log(f)) for f in TRADE_FACTORS]
            )
    else:
        chosen = min(reversed(rounds), key=lambda one: one.reach.max())
    designed = problem.scenario(chosen.values, scenario)
    at_limit = [key.name for key, x in zip(keys, chosen.x, strict=True) if x > key.highest - 1e-3]
    is_tightest = np.allclose(rounds[-1].x, problem.lowest)
    navigator = problem.navigator(designed)
    return Design(
        designed, navigator, keys, rounds, chosen, problem.time, trades, at_limit, is_tightest
    )
