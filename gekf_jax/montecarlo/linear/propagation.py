"""The filter's covariance P along the true path, and the true covariance Σ under P's gains."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gekf_jax.accel.rewrite import scalarized
from gekf_jax.filtering.gaussian import LinearizedDynamics
from gekf_jax.filtering.state import Belief
from gekf_jax.filtering.steps import Filter, move
from gekf_jax.ins.logged import LoggedSample, for_logs
from gekf_jax.ins.observability import constrained
from gekf_jax.ins.presets import ins_filter
from gekf_jax.ins.second_order import second_order_variance
from gekf_jax.ins.state import NavState
from gekf_jax.montecarlo.linear.layout import Layout, Side, assumed_blocks
from gekf_jax.montecarlo.linear.readings import LinearReading, linear_reading
from gekf_jax.montecarlo.linear.track import GROUP, Row
from gekf_jax.navigator.model import added_noise, second_order_aid
from gekf_jax.navigator.settings import Settings
from gekf_jax.navigator.steps import Steps
from gekf_jax.sensors.states import NAVIGATION_BLOCKS, process_of


class Covariances(NamedTuple):
    """What is kept of each step.

    Attributes:
        navigation: the true covariance of the attitude, position and velocity, in NED axes.
        variance: of each true error, by block.
        assumed_variance: what the filter takes that to be.
    """

    navigation: dict[str, Float[Array, "3 3"]]
    variance: dict[str, Array]
    assumed_variance: dict[str, Array]


class _Pair(NamedTuple):
    assumed: Float[Array, "n n"]
    true: Float[Array, "N N"]


def propagate(truth: Settings, belief: Settings, rows: Row) -> Covariances:
    """At the end of each of the stacked `rows`."""
    model = _Model(Side(truth, rows.aids), Side(belief, rows.aids), _row(rows, 0))

    @jax.checkpoint
    def take_group(pair: _Pair, group: Row) -> tuple[_Pair, Covariances]:
        return jax.lax.scan(model.step, pair, group)

    groups = jax.tree.map(lambda column: column.reshape(-1, GROUP, *column.shape[1:]), rows)
    _, kept = jax.lax.scan(take_group, model.start(), groups)
    return jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:]), kept)


def _row(rows: Row, index: int) -> Row:
    return jax.tree.map(lambda column: column[index], rows)


class _Model:
    def __init__(self, truth: Side, belief: Side, first: Row) -> None:
        self._truth = truth
        self._belief = belief
        self._layout = Layout(truth, belief)
        self._first = self._layout.state(first.after)
        self._true = truth.processes(self._first, constant=assumed_blocks(truth.sensors))
        self._assumed = belief.processes(self._first)
        self._second_order = second_order_aid(belief.settings, belief.sensors)

        # Noise and decay are kept out of F, since the two sides differ in them.
        imu = jax.lax.stop_gradient(belief.settings.imu)
        filter = for_logs(ins_filter("mekf", "ecef", imu, gravity=belief.settings.gravity))
        filters: list[Filter] = [filter]
        if belief.settings.observability_constraint:
            filters.append(constrained(filter))
        for name, block in self._layout.blocks.items():
            if block.rate is not None:
                process = process_of(name, dataclasses.replace(block, walk=None))
                assert process is not None
                filters = [one.with_dynamics(process) for one in filters]
        self._filters = filters

    def start(self) -> _Pair:
        axes = self._first.ned_axes()
        assumed, true = (axes.T * side.variance @ axes for side in (self._assumed, self._true))
        return _Pair(assumed, jnp.pad(true, (0, self._layout.decaying + 3)))

    def step(self, pair: _Pair, row: Row) -> tuple[_Pair, Covariances]:
        state, axes, linearized = _geometry(self._layout, self._filters, row)
        pair = self._wander(pair, row.dt / 2)
        pair = self._move(pair, linearized, row)
        pair = self._wander(pair, row.dt / 2)
        for name in sorted(row.aids):

            def observe(pair: _Pair, name: str = name) -> _Pair:
                return self._observe(pair, name, state, row)

            pair = jax.lax.cond(row.aids[name].due, observe, lambda pair: pair, pair)
        ones = jnp.ones(self._layout.size)
        forgotten = self._layout.joined(ones, ones, 0.0)
        kept = jnp.where(row.ends_block, forgotten, 1.0)
        pair = _Pair(pair.assumed, _scaled(pair.true, kept))
        return pair, self._described(pair, state, axes)

    def _wander(self, pair: _Pair, dt: Array) -> _Pair:
        kept, gained = self._assumed.over(dt)
        true_kept, true_gained = self._true.over(dt)
        true_kept = self._layout.joined(true_kept, kept, 1.0)
        true_gained = self._layout.joined(true_gained, 0 * gained, 0.0)
        return _Pair(
            _scaled(pair.assumed, kept, gained), _scaled(pair.true, true_kept, true_gained)
        )

    def _move(self, pair: _Pair, linearized: list[LinearizedDynamics], row: Row) -> _Pair:
        """With the true F and G first, and last those that the filter uses."""
        layout = self._layout
        rows = np.array(linearized[0].rows)
        change, spread = _discretized(linearized[-1])
        spread = jnp.eye(layout.size)[:, rows] @ spread
        noise = _white_noise(self._belief.settings, row) ** 2 * row.dt
        assumed = _transformed(pair.assumed, rows, change) + spread * noise @ spread.T

        change, spread = _discretized(linearized[0])
        spread = jnp.eye(layout.size + layout.decaying)[:, rows] @ spread
        spread = jnp.vstack([spread, np.eye(3, 6)])
        noise = _white_noise(self._truth.settings, row) ** 2 * row.dt
        true = _transformed(pair.true, rows, layout.of_errors(change)) + spread * noise @ spread.T
        return _Pair(assumed, true)

    def _observe(self, pair: _Pair, name: str, state: NavState, row: Row) -> _Pair:
        layout = self._layout
        P, true = pair
        if self._second_order is not None and name == self._second_order[0]:
            terms = self._second_order[1]
            P += jnp.diag(second_order_variance(terms, Belief(state, P), row.aids[name].elapsed)[1])
        reading = linear_reading(name, self._truth, self._belief, Belief(state, P), row)
        if reading.restarts is not None:
            restarted, variance = reading.restarts
            P = _scaled(P, 1 - restarted, variance)
            true = _scaled(true, layout.joined(jnp.ones(layout.size), 1 - restarted, 1.0))
        return _updated(layout, _Pair(P, true), reading)

    def _described(self, pair: _Pair, state: NavState, axes: Array) -> Covariances:
        variance = state.split(self._layout.error_variances(pair.true))
        assumed = state.split(jnp.diagonal(pair.assumed))
        navigation = {}
        for name in NAVIGATION_BLOCKS:
            own = state.block(name).errors
            turn = axes[own, own]
            navigation[name] = turn @ pair.true[own, own] @ turn.T
            variance[name] = jnp.diagonal(navigation[name])
            assumed[name] = jnp.sum(turn @ pair.assumed[own, own] * turn, axis=1)
        return Covariances(navigation, variance, assumed)


def _geometry(
    layout: Layout, filters: list[Filter], row: Row
) -> tuple[NavState, Array, list[LinearizedDynamics]]:
    """The state at the step's end, the rotation of its errors to NED, and each filter's F and G."""

    @scalarized
    def compute(filters: list[Filter], row: Row) -> tuple:
        inputs = LoggedSample(row.mean_imu[:3], row.mean_imu[3:], None, jnp.zeros(()))
        before = layout.state(row.before)
        after = layout.state(row.after)
        linearized = [move(filter, before, inputs, row.dt)[1] for filter in filters]
        return after, after.ned_axes()[:9, :9], linearized

    return compute(filters, row._replace(aids={}))


def _discretized(step: LinearizedDynamics) -> tuple[Array, Array]:
    """In the rows that move: Φ - I, and what acts on the white noises' sums over the step."""
    A = step.F[:, np.array(step.rows)] * step.dt
    identity = jnp.eye(len(A))
    series = identity + A @ (identity / 2 + A @ (identity / 6 + A / 24))
    return series @ step.F * step.dt, series @ step.G


def _white_noise(settings: Settings, row: Row) -> Float[Array, "6"]:
    """The densities of the gyro's and then the accelerometer's noise."""
    imu = settings.imu
    own = jnp.concatenate([imu.gyro_noise * np.ones(3), imu.accel_noise * np.ones(3)])
    mean = row.mean_imu[None]
    added = added_noise(settings, Steps(None, None, mean, mean, None, None, {}), imu)
    return own if added is None else own + added[0]


def _scaled(covariance: Array, kept: Array, gained: Array | float = 0.0) -> Array:
    return covariance * kept * kept[:, None] + np.eye(len(kept)) * gained


def _transformed(covariance: Array, rows: np.ndarray, change: Array) -> Array:
    """Φ `covariance` Φᵀ, where Φ is the identity plus `change` in these `rows`."""
    place = np.eye(len(covariance))[:, rows]
    moved = change @ covariance
    half = place @ (moved + moved @ change.T @ place.T / 2)
    return covariance + half + half.T


def _updated(layout: Layout, pair: _Pair, reading: LinearReading) -> _Pair:
    """The gain comes from P. For Σ it is not the best one, so Σ takes Joseph's form."""
    cross = reading.assumed @ pair.assumed
    S = cross @ reading.assumed.T + reading.assumed_noise
    K = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(S), True), cross).T
    half = K @ cross / 2
    assumed = pair.assumed - half - half.T

    H = layout.of_errors(reading.true, reading.gyro)
    K = layout.of_estimates(K)
    cross = H @ pair.true
    half = K @ (cross - (cross @ H.T + reading.true_noise) @ K.T / 2)
    return _Pair(assumed, pair.true - half - half.T)
